"""Moran's and the CD test of residuals, and LR tests on a boundary, against dense formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import spsur_py as sp
from spsur_py.inference.distributions import boundary_p_value
from tests.support import nearest, shared

UNITS, PERIODS, INDEX = 40, 4, ("unit", "time")
W = nearest(UNITS).toarray()
PANEL = sp.dgp_panel(W, PERIODS, spatial_lag=0.5, effects="twoways", seed=3)
FIRST = PANEL[PANEL["time"] == PANEL["time"].min()]
PLAIN = {"listw": W, "order": "rows"}


def annihilator(columns):
    basis = linalg.null_space(columns.T)
    return basis @ basis.T


def test_moran_has_the_digits_of_lm_morantest():
    data, weights = shared("produc")
    formula = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
    fit = sp.spsurml(formula, data[data["year"] == 1970].sort_values("state"), listw=weights)
    assert_allclose(sp.moran_test(fit).estimate, [0.274317977948, -0.050010789591, 0.008307196374])
    for given in (fit, fit.residuals, fit.residuals(), sp.residuals(fit)["residuals_eq1"]):
        assert sp.moran_test(given, weights).statistic == pytest.approx(3.558428413022)
    assert fit.diagnostics()["statistic"].iloc[-1] == pytest.approx(3.558428413022)


@pytest.mark.parametrize("kind", ["slm", "sem", "sarar"])
@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("estimator", [sp.spsurml, sp.spsurgs3sls])
@pytest.mark.parametrize("periods", [1, PERIODS])
def test_moran_after_a_spatial_fit(kind, periods, estimator):
    data, panel = (FIRST, {}) if periods == 1 else (PANEL, {"index": INDEX, "effects": "twoways"})
    fit = estimator("y1 ~ x1", data, type=kind, **PLAIN, **panel)
    lag, error = (fit.params.get(name, 0) for name in ("rho_1", "lambda_1"))
    big, identity = np.kron(np.eye(periods), W), np.eye(len(data))
    y, filtering = data["y1"].to_numpy(), identity - error * big
    x = np.column_stack([np.ones(len(data)), data["x1"]])
    if periods > 1:
        x = np.column_stack([x, *(pd.get_dummies(data[name]) for name in INDEX)])
    left = annihilator(filtering @ x)
    count = np.trace(left)
    e = left @ filtering @ (y - lag * big @ y)
    sigma = np.sqrt(e @ e / count)
    terms = [(big, big @ e)]
    if kind != "sem":
        terms.append((big @ np.linalg.inv(identity - lag * big), filtering @ big @ y))
    if kind != "slm":
        spillover = big @ np.linalg.inv(filtering)
        terms.append((spillover, spillover @ e))
    forms = [left @ (f + f.T) @ left / 2 for f, _ in terms]
    forms = [form - np.trace(form) / count * left for form in forms]
    linear = np.array([left @ (column - f @ e) / sigma for f, column in terms])
    scores = np.array([e @ form @ e for form in forms]) / sigma**2 + linear @ e / sigma
    variance = np.array([[2 * np.sum(a * b) for a in forms] for b in forms]) + linear @ linear.T
    row = np.linalg.inv(variance)[0]
    expected = row @ scores / np.sqrt(row[0] * count / (count + 2))
    if periods > 1:
        products = (lambda by_unit: by_unit.T @ by_unit)(e.reshape(periods, UNITS))
        apart, sizes = ~np.eye(UNITS, dtype=bool), np.diag(products)
        alike = (products[apart] ** 2).sum() / np.outer(sizes, sizes)[apart].sum()
        expected /= np.sqrt((periods - 1) * alike)
    assert sp.moran_test(fit).statistic == pytest.approx(expected, abs=1e-7)


def test_moran_after_instruments_allows_for_the_endogenous_coefficient():
    z, v, noise = np.random.default_rng(0).standard_normal((3, UNITS))
    x = z + v
    data = pd.DataFrame({"y": x + v + noise + 2 * W @ noise, "x": x, "z": z})
    fit = sp.spsurgs3sls("y ~ 1", data, type="sim", endog="~ x", instruments="~ z", **PLAIN)
    left, count = annihilator(np.ones((UNITS, 1))), UNITS - 1
    form = left @ (W + W.T) @ left / 2
    form -= np.trace(form) / count * left
    variance = 2 * np.sum(form**2) / (count * (count + 2))

    def distance(slope):
        e = left @ (data["y"] - slope * x)
        moved = (slope - fit.params["x_1"]) / fit.bse["x_1"]
        return (e @ form @ e / (e @ e)) ** 2 / variance + moved**2

    least = optimize.minimize_scalar(distance, fit.params["x_1"] + np.array([-0.01, 0.01])).fun
    assert sp.moran_test(fit).statistic ** 2 == pytest.approx(least, rel=1e-5)


def test_only_unchanged_residuals_stand_for_their_fit():
    fit = sp.spsurml("y1 ~ x1", FIRST, type="slm", **PLAIN)
    column = fit.residuals()["residuals_eq1"]
    assert sp.moran_test(column, W).statistic == pytest.approx(sp.moran_test(fit).statistic)
    assert "randomisation" in sp.moran_test(column**2, W, order="rows").method
    assert b"x1" not in pickle.dumps(column)
    with pytest.raises(sp.SpsurError, match=r"use moran_test\(fit\)"):
        sp.moran_mc(column, W)


def test_cd_after_time_effects_does_not_depend_on_rows_or_spelling():
    fit = sp.spsurml("y1 ~ x1", PANEL, index=INDEX, effects="twoways")
    test = sp.pcdtest(fit)
    assert "Juodis" in test.method
    others = (
        fit.update(data=PANEL.sample(frac=1, random_state=0)),
        fit.update("y1 ~ x1 + factor(time)", effects="unit"),
    )
    assert_allclose([sp.pcdtest(other).statistic for other in others], test.statistic)


@pytest.mark.parametrize(
    ("periods", "loading", "low", "high"), [(6, 0, 0.01, 0.1), (60, 2, 0.9, 1)]
)
def test_cd_after_time_effects_has_size_and_power(periods, loading, low, high):
    generator, rejections = np.random.default_rng(0), []
    cells = pd.MultiIndex.from_product([range(periods), range(30)], names=INDEX[::-1]).to_frame(
        False
    )
    for _ in range(10 if loading else 100):
        x, errors = generator.standard_normal((2, len(cells)))
        common = np.outer(generator.standard_normal(periods), generator.standard_normal(30))
        data = cells.assign(x=x, y=x + errors + loading * common.ravel())
        fit = sp.spsurml("y ~ x", data, index=INDEX, effects="twoways")
        rejections.append(sp.pcdtest(fit).p_value < 0.05)
    assert low <= np.mean(rejections) <= high


def test_lr_test_of_random_effects_allows_for_the_boundary():
    fits = (sp.spreml("y1 ~ x1", PANEL, INDEX, W, errors=errors) for errors in ("ols", "re"))
    row = sp.anova(*fits).iloc[1]
    assert row["p.val"] == pytest.approx(stats.chi2.sf(row["LRtest"], 1) / 2, abs=0)
    # The weights for 2 × 2 matrices (Kuriki 1993).
    edge = (2 - np.sqrt(2)) / 4
    expected = stats.chi2.sf(6, [1, 2, 3]) @ [np.sqrt(2) / 4, np.sqrt(2) / 4, edge]
    assert boundary_p_value(6, 3, 2, diagonal=False) == pytest.approx(expected, rel=0.02)


def test_normality_in_two_periods_is_that_of_the_differences():
    data = PANEL[PANEL["time"] <= PANEL["time"].min() + 1]
    fit = sp.spsurml("y1 ~ x1", data, index=INDEX, effects="unit")
    row = fit.diagnostics().set_index("test").loc["Normality (Jarque-Bera)"]
    changes = np.diff(fit.residuals().to_numpy().reshape(2, UNITS), axis=0)
    kurtosis = np.mean(changes**4) / np.mean(changes**2) ** 2
    assert_allclose([row["statistic"], row["df"]], [UNITS * (kurtosis - 3) ** 2 / 24, 1])


def test_unit_effects_of_a_dynamic_model_have_a_standard_deviate():
    def deviate(effects, seed):
        data = sp.dgp_panel(W, 8, time_lag=0.4, effects=effects, seed=seed)
        fit = sp.spsurml("y1 ~ x1", data, index=INDEX, effects="unit", dynamic=True)
        return stats.norm.isf(sp.effectstest(fit)["unit"].p_value)

    null = [deviate("pooled", seed) for seed in range(50)]
    assert abs(np.mean(null)) < 0.4
    assert 0.75 < np.std(null) < 1.25
    assert deviate("unit", 0) > 3


@pytest.mark.parametrize("function", [sp.lmtestspsur, sp.lrtestspsur])
def test_periods_that_become_equations_are_said(function):
    said = "Each of the 4 periods is an equation"
    assert said in " ".join(function("y1 ~ x1", PANEL, index=INDEX, **PLAIN).notes)
    assert said not in " ".join(
        function("y1 ~ x1", PANEL, index=INDEX, effects="unit", **PLAIN).notes
    )


def test_unit_effects_follow_a_robust_covariance():
    generator = np.random.default_rng(0)
    sizes, deviates = np.where(PANEL["unit"].factorize()[0] % 4, 1, 4), []
    for _ in range(60):
        data = PANEL.assign(y1=PANEL["x1"] + sizes * generator.standard_normal(len(PANEL)))
        fit = sp.spsurml("y1 ~ x1", data, index=INDEX, effects="unit", vcov="robust")
        deviates.append(stats.norm.isf(sp.effectstest(fit)["unit"].p_value))
    assert 0.75 < np.std(deviates) < 1.25


def test_each_equation_is_tested_with_its_own_weights():
    data = sp.dgp_panel(W, PERIODS, G=2, spatial_error=0.4, seed=1)
    both = [W, nearest(UNITS, 7, seed=1).toarray()]
    options = {"effects": "fixed", "diagonal": True, "order": "sorted"}
    joint = sp.spsurpanel("y1 | y2 ~ x1 | x2", data, INDEX, both, **options)
    alone = [sp.spsurpanel(f"y{g} ~ x{g}", data, INDEX, both[g - 1], **options) for g in (1, 2)]

    def in_diagnostics(fit):
        return fit.diagnostics().query("test.str.contains('Moran')")["statistic"].tolist()

    expected = [in_diagnostics(fit)[0] for fit in alone]
    assert_allclose(in_diagnostics(joint), expected, atol=1e-4)
    assert_allclose([test.statistic for test in sp.moran_test(joint)], expected, atol=1e-4)
