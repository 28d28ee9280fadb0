"""Variables that a formula takes from `env`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spsur_py as sp
from spsur_py.design.from_formula import formula_inputs, from_formula
from spsur_py.design.model import DesignSpec
from tests.design.test_formulas import columns, table

DATA = table()
BLOCK = DATA[["x", "z"]]


def built(formula, data, **env):
    own = from_formula(formula, data, DesignSpec(env=env)).system.equations[0]
    return pd.DataFrame(own.x, columns=[regressor.name for regressor in own.regressors])


@pytest.mark.parametrize(
    ("right", "env", "names"),
    [
        ("a + b", {"a": DATA["x"], "b": DATA["z"].tolist()}, ["a", "b"]),
        ("X", {"X": BLOCK}, ["Xx", "Xz"]),
        ("X", {"X": BLOCK.to_numpy()}, ["X1", "X2"]),
        ("as.matrix(X)", {"X": BLOCK}, ["as.matrix(X)x", "as.matrix(X)z"]),
        ("X + z", {"X": BLOCK[["x"]], "z": "a column comes first"}, ["X", "z"]),
        ("d$x + d[['z']]", {"d": DATA}, ["d$x", 'd[["z"]]']),
        ("X[,1] + X[, 'z']", {"X": BLOCK}, ["X[, 1]", 'X[, "z"]']),
        ("I(x * k) + d$z", {"k": 1, "d": dict(DATA), "unused": print}, ["I(x * k)", "d$z"]),
    ],
)
def test_outside_variables_get_rs_names(right, env, names):
    found = built(f"y ~ {right}", DATA, **env)
    assert list(found) == ["(Intercept)", *names]
    assert_allclose(found[names], BLOCK)


def test_there_need_be_no_data():
    found = built("d$y ~ log(d$p) + g", None, d=DATA, g=DATA["g"].to_numpy())
    assert_allclose(found, columns("y ~ log(p) + g", DATA))
    fit = sp.spsurml("y ~ X", env={"y": DATA["y"].to_numpy(), "X": BLOCK.to_numpy()})
    assert_allclose(fit.predict(), sp.spsurml("y ~ x + z", DATA).predict())


def test_labelled_values_follow_their_rows():
    named = DATA.set_axis([f"r{at}" for at in range(36)])
    part = named.sort_values("z")[:30]
    assert_allclose(built("y ~ a", part, a=named["x"])["a"], part["x"])
    with pytest.raises(sp.DataError, match=r"through .loc\[data.index\]"):
        built("y ~ a", DATA[::-1], a=DATA["x"])
    with pytest.raises(sp.DataError, match="row labels of a are not the data's"):
        built("y ~ a", named[1:], a=named["x"][:-1])


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("short", "it has 3, for 36 rows"),
        ("I(x * short)", "have 36 and 3 values"),
        ("d$xx", "d has no column 'xx'. Did you mean 'x'"),
        ("d[, 99]", "columns of d are 1 to 15"),
        ("d[1, 2]", "a whole column"),
        ("d", "only columns of numbers"),
        ("short$x", "short is a vector"),
        ("run", "is of type builtin_function_or_method"),
        ("run(x)", "not a function that a formula may call"),
        ("d$x(1)", "needs an operator"),
        ("shrt", "Did you mean 'short'"),
    ],
)
def test_a_bad_outside_variable_is_explained(right, message):
    with pytest.raises(sp.SpsurError, match=message):
        built(f"y ~ {right}", DATA, short=[1, 2, 3], d=DATA, run=print)


def test_the_inputs_are_listed_and_cut_down():
    env = {"d": DATA, "k": 2, "unused": print}
    spec = DesignSpec(env=env, durbin="~ x", extras={"instruments": "~ log(p)"})
    names, kept = formula_inputs("y ~ x + poly(d$z, k) + slag(n, W)", DATA, spec)
    assert names == ["y", "x", "p", "n"]
    assert (list(kept), list(kept["d"])) == (["d", "k"], ["z"])


def test_prediction_never_pairs_new_rows_with_the_fits_values():
    env = {"a": DATA["p"].to_numpy(), "X": BLOCK, "d": DATA}
    fit = sp.spsurml("y ~ a + X + d$n", DATA[["y"]], env=env)
    fit = pickle.loads(pickle.dumps(fit))
    plain = sp.spsurml("y ~ p + x + z + n", DATA)
    assert_allclose(fit.predict(DATA[["y"]]), plain.predict())
    new = DATA[::-1].assign(x=np.arange(36.0), n=5)
    assert_allclose(fit.predict(new.assign(a=new["p"])), plain.predict(new))
    with pytest.raises(sp.DataError, match="a came from env.*Give it the column 'a'"):
        fit.predict(new)
