"""constancytest and diagonalitytest."""

import pickle

import numpy as np
import pytest

import spsur_py as sp
from spsur_py.weights.algebra.operator import SMALL
from tests.oracles.dense_sur import DenseSUR
from tests.support import nearest, simulated

EXACT = {"mle": True}
W = nearest(45, seed=1)
DATA, FORMULA = simulated(W, [0.4, 0.3, 0.1], [0.2, 0.4, 0.1], seed=3)
TIED_SLOPES = np.array([[0, 1, 0, 0, -1, 0, 0, 0, 0], [1, 0, 0, -1, 0, 0, 0, 0, 0]])


def fit(kind, **options):
    return sp.spsurml(FORMULA, DATA, listw=W, type=kind, **options)


@pytest.mark.parametrize(
    ("kind", "which", "options"),
    [
        ("slm", "lag", {}),
        ("sem", "error", {}),
        ("sdm", "lag", {}),
        ("sdem", "error", {"diagonal": True}),
        ("slm", "lag", {"R": TIED_SLOPES}),
        ("sarar", "both", {}),
        ("sarar", "lag", {}),
        ("sarar", "error", {"listw2": nearest(45, k=3, seed=5)}),
        ("gnm", "both", {"listw2": nearest(45, k=3, seed=5)}),
    ],
)
def test_constancy_against_the_dense_model(kind, which, options):
    small = fit(kind, common=which, control=EXACT, **options)
    large = fit(kind, control=EXACT, **options)
    dense = DenseSUR(DATA, 3, W, options.get("listw2"), durbin=kind in ("sdm", "sdem", "gnm"))
    terms = [
        "free" if own is not None else None for own in (large.spatial_lag, large.spatial_error)
    ]
    directions = dense.directions(*terms, options.get("diagonal"), options.get("R"))
    expected = {
        "lm": dense.score_test(dense.theta(small), directions),
        "lr": 2 * (dense.loglik(dense.theta(large)) - dense.loglik(dense.theta(small))),
    }
    for given in (fit(kind, cov=False, **options), small):
        for statistic, value in expected.items():
            test = sp.constancytest(given, statistic, which=which)
            assert test.statistic == pytest.approx(value, rel=1e-5)
            assert test.df == large.parameters - small.parameters


def test_constancy_on_the_sparse_path():
    weights = nearest(SMALL + 1, seed=4)
    data, formula = simulated(weights, [0.4, 0.3], [0.2, 0.4], seed=3)
    small = sp.spsurml(formula, data, listw=weights, type="sarar", common="both", control=EXACT)
    dense = DenseSUR(data, 2, weights)
    expected = dense.score_test(dense.theta(small), dense.directions("free", "free"))
    assert sp.constancytest(small).statistic == pytest.approx(expected, rel=1e-5)


def test_untested_parameter_stays_common():
    small = fit("sarar", common="both", control=EXACT)
    dense = DenseSUR(DATA, 3, W)
    expected = dense.score_test(dense.theta(small), dense.directions("common", "free"))
    for given in (small, fit("sarar", common="lag")):
        test = sp.constancytest(given, which="error")
        assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-5), 2)
    assert sp.constancytest(fit("sarar", common="lag")).null.startswith("the spatial lag (rho) is")


@pytest.mark.parametrize(
    ("which", "text"),
    [("lag", "equal(rho)"), ("error", "equal(lambda)"), ("both", "equal(rho), equal(lambda)")],
)
def test_wald_form_is_wald_deltas(which, text):
    expected = sp.wald_deltas(fit("sarar"), text)
    for given in (fit("sarar"), fit("sarar", cov=False), fit("sarar", common=which)):
        test = sp.constancytest(given, "wald", which=which)
        assert (test.statistic, test.df) == (pytest.approx(expected.statistic), expected.df)


@pytest.mark.parametrize(
    ("kind", "options", "terms"),
    [
        ("sim", {}, (None, None)),
        ("slm", {"R": TIED_SLOPES}, ("free", None)),
        ("sdem", {}, (None, "free")),
        ("sarar", {"common": "lag"}, ("common", "free")),
    ],
)
def test_diagonality_against_the_dense_model(kind, options, terms):
    small = fit(kind, diagonal=True, control=EXACT, **options)
    large = fit(kind, control=EXACT, **options)
    dense = DenseSUR(DATA, 3, W, durbin=kind == "sdem")
    expected = {
        "lm": dense.score_test(dense.theta(small), dense.directions(*terms, R=options.get("R"))),
        "lr": 2 * (dense.loglik(dense.theta(large)) - dense.loglik(dense.theta(small))),
    }
    for given in (fit(kind, cov=False, **options), fit(kind, diagonal=True, **options)):
        for statistic, value in expected.items():
            test = sp.diagonalitytest(given, statistic)
            assert (test.statistic, test.df) == (pytest.approx(value, rel=1e-5), 3)


def test_the_papers_spelling_changes_only_the_names():
    paper = sp.spsurml(Form=FORMULA, data=DATA, W=W, type="slm")
    test = sp.constancytest(paper)
    assert test.statistic == pytest.approx(sp.constancytest(fit("slm")).statistic)
    assert "spatial lag (lambda)" in test.null
    assert pickle.loads(pickle.dumps(test)).p_value == test.p_value


def test_a_traced_fit_is_refitted_in_silence(capsys):
    given = fit("slm", control={"trace": True})
    capsys.readouterr()
    sp.constancytest(given, "lr")
    assert not capsys.readouterr().out


def test_a_refit_on_the_bound_is_named():
    with pytest.warns(sp.ConvergenceWarning):
        given = fit("slm", interval=(-0.1, 0.1))
    with pytest.warns(sp.ConvergenceWarning, match="In the restricted model: On the bound"):
        assert "On the bound" in sp.constancytest(given).notes[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.constancytest(fit("slx")), "type='slx' has neither"),
        (lambda: sp.constancytest(fit("slm"), which="error"), "needs a spatial error"),
        (lambda: sp.constancytest(fit("sem"), which="both"), "needs a spatial lag"),
        (lambda: sp.constancytest(fit("slm"), which="rho"), "which='rho' is not known"),
        (lambda: sp.constancytest(fit("slm"), "LM"), "Did you mean 'lm'"),
        (lambda: sp.diagonalitytest(fit("slm"), "wald"), "The choices are 'lm', 'lr'"),
        (lambda: sp.constancytest(FORMULA), "needs a fit from spsurml"),
        (lambda: sp.diagonalitytest(sp.spsurml("y1 ~ x1", DATA)), "this fit has only one"),
    ],
)
def test_errors(call, message):
    with pytest.raises(sp.SpsurError, match=message):
        call()
