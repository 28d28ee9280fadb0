"""anova, and its judgement of which models are nested."""

import numpy as np
import pytest
from scipy import stats

import spsur_py as sp
from tests.support import nearest, simulated

W, OTHER = nearest(60, seed=1), nearest(60, seed=2)
UNEVEN = (W + W.T) / 2
DATA, FORMULA = simulated(W, [0.4, 0.3], [0.2, 0.4], seed=3)
DATA["far"] = DATA["x1"] + 1e6
DATA["other_far"] = DATA["z1"] + 1e6
PANEL, PANEL_FORMULA = simulated(W, [0, 0], [0.3, 0.3], periods=4)
PANEL[["y1", "y2"]] += np.tile(np.random.default_rng(5).normal(size=(60, 2)), (4, 1))
INDEX = ("unit", "time")


def fit(type, formula=FORMULA, data=DATA, listw=W, **options):
    return sp.spsurml(formula, data, listw=listw, type=type, control={"mle": True}, **options)


def spreml(errors, lag=False):
    return sp.spreml("y1 ~ x1 + z1", PANEL, INDEX, W, errors, lag)


def panel(listw=W, **options):
    return sp.spsurpanel(PANEL_FORMULA, PANEL, INDEX, listw, **options)


@pytest.mark.parametrize(
    "pair",
    [
        lambda: (fit("sim", listw=None), fit("gnm")),
        lambda: (fit("sem"), fit("sdm")),
        lambda: (fit("sem"), fit("sarar", listw=OTHER, listw2=W)),
        lambda: (fit("sem", common="error"), fit("sdm", common="lag")),
        lambda: (fit("sem", R="x1_1 = 2"), fit("sdm", R="x1_1 = 2")),
        lambda: (fit("slm", common="lag", diagonal=True), fit("slm")),
        lambda: (fit("sdm", Durbin="~ x1 | ."), fit("sdm")),
        lambda: (fit("slm", R="x1_1 = 2, x2_2 = 2"), fit("slm", R="x1_1 + x2_2 = 4")),
        lambda: (fit("slm", "y1 | y2 ~ x1 | x2 + z2"), fit("sarar", R="z1_1 = 0")),
        lambda: (fit("slm", "y1 | y2 ~ I(far + z1) | x2"), fit("slm")),
        lambda: (spreml("re"), spreml("sem2re", lag=True)),
        lambda: (panel(effects="pooled", errors=None), panel()),
        lambda: (panel(effects="fixed", diagonal=True), panel([W, W], effects="fixed")),
    ],
)
def test_nested_fits_in_either_order(pair):
    small, large = pair()
    statistic, df = 2 * (large.logLik() - small.logLik()), large.parameters - small.parameters
    for table in (sp.anova(small, large), sp.anova(large, small)):
        assert table["LRtest"].iloc[1] == pytest.approx(statistic)
        assert table["p.val"].iloc[1] == pytest.approx(stats.chi2.sf(statistic, df))


@pytest.mark.parametrize(
    "pair",
    [
        lambda: (fit("slm"), fit("sem")),
        lambda: (fit("slm"), fit("sdem")),
        lambda: (fit("sarar"), fit("sdm")),
        lambda: (fit("slm"), fit("sdm", listw=OTHER)),
        lambda: (fit("slm"), fit("sdm", common="lag")),
        lambda: (fit("slm"), fit("sdm", diagonal=True)),
        lambda: (fit("slm"), fit("sdm", R="x1_1 = x2_2")),
        lambda: (fit("slm", R="x1_1 = 1"), fit("sdm", R="x1_1 = 2")),
        lambda: (fit("sem"), fit("sdm", Durbin="~ x1 | x2")),
        lambda: (fit("sem", R="x1_1 = 2"), fit("sdm", R="lag.x1_1 = 0")),
        lambda: (fit("sem", listw=UNEVEN), fit("sdm", listw=UNEVEN)),
        lambda: (fit("sim", "y1 | y2 ~ far"), fit("sim", "y1 | y2 ~ other_far + x2")),
        lambda: (spreml("semre"), spreml("sem2re", lag=True)),
        lambda: (spreml("sr"), spreml("semre")),
        lambda: (panel(errors="sma", diagonal=True), panel()),
        lambda: (panel(diagonal=True), panel([W, OTHER])),
    ],
)
def test_other_pairs_get_no_p_value(pair):
    fits = pair()
    with pytest.warns(sp.SpsurWarning, match="There is no LR test for models 1 and 2"):
        assert sp.anova(*fits)[["LRtest", "p.val"]].isna().all(axis=None)


def test_table():
    fits = [fit(kind) for kind in ("sim", "slm", "sarar")]
    table = sp.anova(*fits)
    assert list(table) == ["logLik", "df", "AIC", "BIC", "LRtest", "p.val"]
    assert list(table.index) == ["model 1: sim", "model 2: slm", "model 3: sarar"]
    np.testing.assert_allclose(table[["AIC", "BIC"]], [[f.AIC(), f.BIC()] for f in fits])
    np.testing.assert_allclose(table["LRtest"], 2 * table["logLik"].diff())
    for short in (sp.anova(fits[0]), sp.anova(fit("slm"), fit("sem"), lrtest=False)):
        assert list(short) == ["logLik", "df", "AIC", "BIC"]


def test_fits_of_different_estimators_are_tested_with_a_warning():
    with pytest.warns(sp.SpsurWarning, match="cannot be checked"):
        table = sp.anova(fit("sim", PANEL_FORMULA, PANEL), panel())
    assert table["p.val"].iloc[1] < 0.001


def test_a_larger_model_below_its_maximum_is_reported():
    small = fit("slm", R=f"x1_1 = {fit('slm').coefficients['x1_1']}")
    with pytest.warns(sp.SpsurWarning, match="the larger has the lower likelihood"):
        table = sp.anova(small, sp.spsurml(FORMULA, DATA, listw=W, type="slm"))
    assert np.isnan(table["p.val"].iloc[1])


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        (lambda: (fit("sim"), fit("slm", data=DATA.assign(y1=DATA["y1"] * 2))), "responses differ"),
        (lambda: (fit("sim"), fit("sim", data=DATA[:50], listw=None)), "120 and 100 observations"),
        (lambda: (panel(), panel(effects="fixed")), "fixed effects take out"),
        (lambda: (fit("sim"), sp.spsur3sls(FORMULA, DATA, listw=W)), "3SLS fit has no likelihood"),
        (lambda: (fit("sim"), "slm"), "argument 2 is str"),
    ],
)
def test_errors(pair, message):
    fits = pair()
    with pytest.raises(sp.SpsurError, match=message):
        sp.anova(*fits)
