"""What every fit answers, whichever estimator made it."""

import copy
import io
import pickle
import pickletools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spsur_py as sp
from tests.support import rook, simulated

INDEX = ("unit", "time")
W = sp.Weights(rook(6))
DATA, SYSTEM = simulated(rook(6), [0.4, 0.2], [0.3, 0.1], periods=5, seed=3)
DATA["y1"] += np.tile(np.random.default_rng(1).normal(size=36), 5)
DATA["y2"] += np.tile(np.random.default_rng(2).normal(size=36), 5)
DATA["spare"], DATA["secret"] = np.cos(np.arange(180.0)), "a name that must not travel"
ONE = "y1 ~ x1 + z1"
CALLS = {
    "ml": (sp.spsurml, SYSTEM, {"type": "sarar"}),
    "periods": (sp.spsurtime, ONE, {"type": "slm"}),
    "3sls": (sp.spsur3sls, SYSTEM, {}),
    "gs3sls": (sp.spsurgs3sls, SYSTEM, {"type": "sarar"}),
    "serial": (sp.spreml, ONE, {"errors": "srre", "lag": True}),
    "components": (sp.spsurpanel, SYSTEM, {}),
    "within": (sp.spsurpanel, SYSTEM, {"effects": "fixed"}),
    "moments": (sp.spsurpanel, SYSTEM, {"method": "gm"}),
}
WITHOUT_LIKELIHOOD = {"3sls", "gs3sls", "moments"}
WITHOUT_SPILLOVERS = {"components", "within", "moments"}


def make(name, data=DATA):
    function, formula, options = CALLS[name]
    return function(formula, data, index=INDEX, listw=W, **options)


@pytest.fixture(scope="module", params=CALLS)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def fit(name):
    return make(name)


def test_the_tables_agree_with_each_other(fit):
    assert isinstance(fit, sp.Fit)
    table = fit.tidy().set_index("term").loc[fit.params.index]
    for column, values in {
        "estimate": fit.coef(),
        "std_error": fit.bse,
        "statistic": fit.tvalues,
        "p_value": fit.pvalues,
        "conf_low": fit.confint().iloc[:, 0],
        "conf_high": fit.conf_int()[1],
    }.items():
        assert list(values.index) == list(table.index)
        assert_allclose(table[column], values, rtol=1e-12)
    assert_allclose(np.diag(fit.vcov()), fit.bse**2)
    assert all(term in fit.summary() for term in fit.coefficients.index)
    assert len(fit.summary().coef_table) == fit.G
    assert len(fit.plot(viewplot=False).lplbetas) == fit.G
    assert all(fit[key] is not NotImplemented for key in fit)


def test_glance_gives_the_sizes_and_the_measures(name, fit):
    (row,) = fit.glance().to_dict("records")
    assert (row["G"], row["N"], row["Tm"]) == (fit.G, 36, fit.Tm)
    assert row["nobs"] == fit.nobs == fit.G * fit.N * (fit.Tm - (name == "within"))
    assert 0.5 < row["r_squared"] == fit.R2["R2_pool"] < 1
    if name in WITHOUT_LIKELIHOOD:
        assert fit.LL is None
        assert np.isnan([row["logLik"], row["AIC"]]).all()
    else:
        assert row["AIC"] == 2 * fit.parameters - 2 * fit.LL


def test_predictions_follow_the_rows_of_new_data(name, fit):
    shuffled = DATA.sample(frac=1, random_state=1)
    own, new = fit.predict(), fit.predict(shuffled)
    assert_allclose(new.sort_index(), own)
    assert np.corrcoef(own.iloc[:, 0], DATA["y1"][: len(own)])[0, 1] > 0.7


def test_impacts_are_given_or_refused_with_the_reason(name, fit):
    if name in WITHOUT_SPILLOVERS:
        with pytest.raises(sp.SpsurError, match="nothing spills over"):
            fit.impacts()
        return
    impacts = fit.impacts(50, seed=1)
    expected = fit.coefficients.iloc[1] / (1 - fit.spatial_lag.iloc[0])
    assert impacts.total.iloc[0] == pytest.approx(expected)
    assert (impacts.tidy()["std_error"] > 0).all()


def test_restrictions_are_tested_and_imposed(name, fit):
    first, second, *_ = (label for label in fit.coefficients.index if "Intercept" not in label)
    text = f"{first} + 2*{second} = 0.1"
    restricted, wald = fit.update(R=text), sp.wald_betas(fit, text)
    assert restricted.coefficients[[first, second]] @ [1, 2] == pytest.approx(0.1)
    assert restricted.parameters == fit.parameters - 1
    gap = fit.coefficients[[first, second]] @ [1, 2] - 0.1
    variance = fit.vcov().loc[[first, second], [first, second]].to_numpy() @ [1, 2] @ [1, 2]
    assert wald.statistic == pytest.approx(gap**2 / variance)
    if name in WITHOUT_LIKELIHOOD:
        with pytest.raises(sp.SpsurError, match="needs a likelihood"):
            sp.lr_betas(fit, text)
        return
    ratio = sp.lr_betas(fit, text).statistic
    assert ratio == pytest.approx(sp.anova(restricted, fit)["LRtest"].iloc[1])
    assert ratio == pytest.approx(2 * (fit.LL - restricted.LL))


def test_equations_are_compared(name, fit):
    if fit.G == 1:
        for test in (sp.constancytest, sp.diagonalitytest):
            with pytest.raises(sp.SpsurError, match="has only one"):
                test(fit)
        return
    labels = fit.deltas.index.to_numpy().reshape(-1, fit.G)
    steps = np.kron(np.eye(len(labels)), np.diff(np.eye(fit.G), axis=0))
    gaps = steps @ fit.deltas
    variance = steps @ fit.vcov().loc[labels.ravel(), labels.ravel()].to_numpy() @ steps.T
    wald = sp.constancytest(fit, "wald")
    assert_allclose([wald.statistic, wald.df], [gaps @ np.linalg.solve(variance, gaps), len(gaps)])
    if name in WITHOUT_LIKELIHOOD:
        for test in (sp.constancytest, sp.diagonalitytest):
            with pytest.raises(sp.SpsurError, match="needs a likelihood"):
                test(fit)
        return
    # The values of these two are checked against dense likelihoods in tests/inference.
    assert [sp.constancytest(fit, kind).df for kind in ("lm", "lr")] == [len(gaps)] * 2
    exact = {"control": {"mle": True}} if name in ("ml", "periods") else {}
    apart, together = fit.update(diagonal=True, **exact), fit.update(**exact)
    score, ratio = sp.diagonalitytest(fit), sp.diagonalitytest(fit, "lr")
    assert score.df == ratio.df == together.parameters - apart.parameters
    assert ratio.statistic == pytest.approx(2 * (together.LL - apart.LL))
    # Breusch and Pagan's statistic, summed over the independent parts of the innovations.
    residuals = apart.residuals().to_numpy().reshape(fit.Tm, 36, fit.G)
    parts = [(residuals, 36 * fit.Tm)]
    if name in ("components", "within"):
        means = residuals.mean(axis=0)
        parts = [(residuals - means, 36 * (fit.Tm - 1))]
        if name == "components":  # the predicted effects shrink each equation's means alike
            parts.append((means, 36))
    expected = 0
    for part, count in parts:
        columns = part.reshape(-1, fit.G)
        columns = columns / np.linalg.norm(columns, axis=0)
        expected += count * np.square(np.triu(columns.T @ columns, 1)).sum()
    assert score.statistic == pytest.approx(expected)


def test_a_saved_fit_names_no_class_and_holds_only_its_columns(fit):
    saved = pickle.dumps(fit)
    listing = io.StringIO()
    pickletools.dis(saved, listing)
    ours = {word for word in listing.getvalue().split("'") if word.startswith("spsur_py.")}
    assert ours == {"spsur_py.storage"}
    assert b"must not travel" not in saved
    restored = pickle.loads(saved)
    assert str(restored) == str(fit)
    pd.testing.assert_frame_equal(restored.predict(), fit.predict())
    pd.testing.assert_series_equal(restored.update().coef(), fit.coef())
    wider = copy.deepcopy(fit).update(". ~ . + spare")
    for own in (restored, restored.update(". ~ . - z1")):
        with pytest.raises(sp.DataError, match="leave out spare.*data=data"):
            own.update(". ~ . + spare")
    pd.testing.assert_series_equal(restored.update(". ~ . + spare", data=DATA).coef(), wider.coef())


def test_a_fit_never_sees_later_edits(name, fit):
    arrays = {column: DATA[column].to_numpy(copy=True) for column in DATA}
    own = make(name, pd.DataFrame(arrays, copy=False))
    for column in ("x1", "y1", "spare"):
        arrays[column] *= 3
    assert_allclose(own.predict(DATA), fit.predict(DATA))
    assert_allclose(own.update(". ~ . + spare").coef(), fit.update(". ~ . + spare").coef())


def test_criteria_are_refused_or_left_out_where_anova_refuses():
    random, within = make("components"), make("within")
    logged = random.update("I(2 * y1) | y2 ~ .")
    for other in (within, logged):
        with pytest.raises(sp.DataError, match="cannot be compared"):
            sp.anova(random, other)
        for criterion in (sp.AIC, sp.BIC):
            with pytest.raises(sp.DataError, match="cannot be compared"):
                criterion(random, other)
        table = str(sp.model_table(random, other))
        assert "Likelihoods are left out" in " ".join(table.split())
        assert not any(row in table for row in ("Log-likelihood", "AIC", "BIC"))
    assert "AIC" in str(sp.model_table(random, random.update(errors=None)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(sp.AIC(random, random.update(errors=None))) == 2


def test_a_result_from_a_newer_release_is_refused():
    from spsur_py import storage

    restore, (version, plain) = make("3sls").__reduce_ex__(4)
    with pytest.raises(sp.SpsurError, match="newer spsur_py"):
        restore(storage.FORMAT + 1, plain)
    plain["estimates"]["unheard_of"] = 1
    with pytest.raises(sp.SpsurError, match="'unheard_of' from a newer"):
        restore(version, plain)
