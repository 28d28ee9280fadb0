"""Dynamic panels: impacts at each horizon and forecasts, against dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spsur_py as sp
from spsur_py.weights.algebra import operator
from tests.support import nearest, rook

INDEX, UNITS = ("unit", "time"), 36
WEIGHTS = {
    "rook": sp.Weights(rook(6)),
    "directed": sp.Weights(nearest(UNITS)),
    "islands": sp.Weights(nearest(UNITS, islands=2)),
    "uneven": sp.Weights((rook(6) > 0) / 4),
}


def fitted(name="rook", formula="y1 | y2 ~ x1 | x2", periods=12, **options):
    weights = WEIGHTS[name]
    truth = {"spatial_lag": [0.3, 0.2], "time_lag": 0.5, "space_time_lag": -0.1}
    data = sp.dgp_panel(weights, periods + 3, effects="twoways", seed=1, **truth)
    settings = {"type": "sdm", "effects": "twoways", "dynamic": True, "zero_policy": True}
    old, new = data[data["time"] <= periods], data[data["time"] > periods]
    return sp.spsurml(formula, old, listw=weights, index=INDEX, **settings | options), old, new


def matrices(fit, dense):
    values, identity = fit.coef(), np.eye(UNITS)
    inverse = np.linalg.inv(identity - values["rho_1"] * dense)
    step = inverse @ (values["tau_1"] * identity + values["eta_1"] * dense)
    return inverse, step, inverse @ (values["x1_1"] * identity + values["lag.x1_1"] * dense)


@pytest.mark.parametrize("name", WEIGHTS)
def test_impacts_at_each_horizon(name):
    fit = fitted(name)[0]
    _, step, short = matrices(fit, WEIGHTS[name].toarray())
    three = sum(np.linalg.matrix_power(step, k) for k in range(4)) @ short
    long = np.linalg.solve(np.eye(UNITS) - step, short)
    for horizon, effect in [("short", short), (0, short), (3, three), ("long", long), (300, long)]:
        found = fit.impacts(horizon=horizon)[0].res.iloc[0]
        assert_allclose(found[["direct", "total"]], [effect.trace() / UNITS, effect.sum() / UNITS])
    path = pickle.loads(pickle.dumps(fit.impacts(20, seed=1))).response(3)
    last = path[path["horizon"] == 3].drop(columns="horizon").reset_index(drop=True)
    pd.testing.assert_frame_equal(last, fit.impacts(20, seed=1, horizon=3).tidy())
    assert fit.update("y1 ~ x1").largest_root == pytest.approx(
        np.abs(np.linalg.eigvals(matrices(fit.update("y1 ~ x1"), fit.W.toarray())[1])).max(), 1e-3
    )


def test_lags_of_a_regressor_add_up_in_the_long_run():
    fit = fitted(formula="y1 ~ x1 + lag(x1)", type="sim", effects="unit")[0]
    assert (fit.Tm, fit.space_time_lag) == (11, None)
    tau, now, before = fit.coef()
    assert fit.impacts().total.tolist() == pytest.approx([now])
    assert fit.impacts(horizon=1).total.tolist() == pytest.approx([now * (1 + tau) + before])
    assert fit.impacts(horizon="long").total.tolist() == pytest.approx([(now + before) / (1 - tau)])


@pytest.mark.parametrize("name", ["rook", "directed"])
@pytest.mark.parametrize("het", [False, True])
def test_the_methods_for_large_weights_agree(monkeypatch, name, het):
    def figures():
        monkeypatch.setitem(WEIGHTS, name, sp.Weights(WEIGHTS[name].sparse))
        # Under time effects, het=True drops a term of order 1/N above a thousand units.
        fit = fitted(name, het=het, effects="unit" if het else "twoways", periods=30)[0]
        return fit.coef(), fit.bse, fit.impacts(horizon=4).res, fit.largest_root

    exact = figures()
    monkeypatch.setattr(operator, "SMALL", 10)
    monkeypatch.setattr(operator, "MODERATE", 10)
    for found, expected in zip(figures(), exact, strict=True):
        assert_allclose(found, expected, atol=2e-3 if het else 2e-4)


def test_an_unstable_model_has_no_long_run():
    generator, weights = np.random.default_rng(0), WEIGHTS["rook"]
    x = generator.normal(size=(12, UNITS))
    y = np.zeros((12, UNITS))
    for t in range(1, 12):
        y[t] = 1.15 * y[t - 1] + x[t] + generator.normal(size=UNITS)
    keys = {"unit": np.tile(np.arange(UNITS), 12), "time": np.arange(12).repeat(UNITS)}
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel()} | keys)
    options = {"listw": weights, "index": INDEX, "order": "sorted", "type": "slm"}
    fit = sp.spsurml("y ~ x", data, dynamic="time", **options)
    assert (fit.stable, fit.effects, fit.space_time_lag) == (False, "pooled", None)
    assert "not stable" in fit.summary()
    with pytest.raises(sp.SpsurError, match="largest root is 1.1.*no long-run"):
        fit.impacts(horizon="long")
    assert len(fit.impacts(10, seed=1, horizon=2).plot_response(4, viewplot=False).axes) == 1


def test_without_a_root_the_estimate_is_the_turning_point_of_the_score():
    weights = WEIGHTS["rook"]
    options = {"listw": weights, "index": INDEX, "effects": "unit", "dynamic": True}
    data = sp.dgp_panel(weights, 4, Betas=[0.0], time_lag=0.97, seed=4)
    fit = sp.spsurml("y1 ~ 1", data, order="sorted", **options)
    assert "no root" in fit.summary()
    y = data["y1"].to_numpy().reshape(4, UNITS)
    now, past = (part - part.mean(axis=0) for part in (y[1:], y[:-1]))

    def score(tau):
        residuals = now - tau * past
        return np.vdot(past + residuals * (2 + tau) / 6, residuals)

    tau = fit.time_lag.iloc[0]
    assert 0 < score(tau) < min(score(tau - 1e-3), score(tau + 1e-3))
    # The interval ends where the score has risen by 1.96 of its standard deviations.
    variance, share = fit.Sigma.iloc[0, 0], (2 + tau) / 6
    spillover = (np.eye(3) - 1 / 3) @ np.array([[share, 0, 0], [1, share, 0], [tau, 1, share]])
    spread = variance * np.square(past + share * (now - tau * past)).sum()
    spread += variance**2 * UNITS * np.trace(spillover @ spillover)
    rise = score(tau - 1.96 * fit.bse["tau_1"]) - score(tau)
    assert rise / spread**0.5 == pytest.approx(1.96, rel=1e-3)
    assert fit.update(vcov="robust").bse["tau_1"] == pytest.approx(fit.bse["tau_1"], rel=0.2)


@pytest.mark.parametrize("name", ["directed", "uneven"])
def test_forecasts_chain_and_ignore_the_future_responses(name):
    fit, old, new = fitted(name)
    inverse, step, short = matrices(fit, WEIGHTS[name].toarray())
    level = inverse @ (fit.unit_effects["y1"] + fit.time_effects["y1"].iloc[-1])
    y, expected = old["y1"].to_numpy()[-UNITS:], []
    for x in new["x1"].to_numpy().reshape(3, UNITS):
        y = step @ y + short @ x + level
        expected.append(y)
    shuffled = new.sample(frac=1, random_state=1)
    assert_allclose(fit.predict(shuffled).sort_index()["y1"], np.ravel(expected))
    whole = fit.predict(pd.concat([old, new]))
    assert whole[:UNITS].isna().all(axis=None)
    assert_allclose(whole, pd.concat([fit.predict(), fit.predict(new)]))
    held = new.assign(**{name: np.tile(old[name][-UNITS:], 3) for name in ("x1", "x2")})
    for kind in ("confidence", "prediction"):
        assert_allclose(fit.predict(steps=3, interval=kind), fit.predict(held, interval=kind))
    with pytest.raises(sp.DataError, match="gaps in time"):
        fit.predict(new[UNITS:])


def test_forecast_intervals_cover():
    weights, hits = sp.Weights(rook(12)), []
    for seed in range(6):
        data = sp.dgp_panel(
            weights, 13, spatial_lag=0.3, spatial_error=0.3, time_lag=0.5, seed=seed
        )
        old, new = data[data["time"] <= 9], data[data["time"] > 9]
        fit = sp.spsurml(
            "y1 ~ x1 + lag(x1)",
            old,
            listw=weights,
            index=INDEX,
            type="sarar",
            effects="unit",
            dynamic=True,
        )
        table = fit.predict(new, interval="prediction", level=0.9)
        hits.append(
            new["y1"].between(table["y1_low"], table["y1_high"]).groupby(new["time"]).mean()
        )
    assert_allclose(np.mean(hits, axis=0), 0.9, atol=0.03)


def test_restrictions_and_tests_leave_the_time_lags_alone():
    fit = fitted(R=[[1, 0, -1, 0]])[0]
    assert list(fit.coefficients.index) == ["x1_1", "lag.x1_1", "x2_2", "lag.x2_2"]
    assert fit.coefficients["x1_1"] == fit.coefficients["x2_2"]
    assert list(fit.time_lag.index) == ["tau_1", "tau_2"]
    assert sp.wald_deltas(fit, "equal(tau)").df == 1
    assert sp.wald_deltas(fit, [[1, -1]]).statistic == pytest.approx(
        sp.constancytest(fit, "wald").statistic
    )
    for test in (sp.lr_betas, lambda fit: sp.anova(fit, fit.update(R=None))):
        with pytest.raises(sp.SpsurError, match="maximum is biased.*wald_betas"):
            test(fit)


def test_the_root_is_found_where_a_whole_step_overshoots():
    weights = sp.Weights(nearest(60))
    truth = {"spatial_lag": 0.3, "spatial_error": 0.4, "time_lag": 0.4, "Sigma": [[3.0]]}
    data = sp.dgp_panel(weights, 6, seed=2, **truth)
    options = {"type": "sarar", "effects": "unit", "dynamic": True, "order": "sorted"}
    fit = sp.spsurml("y1 ~ x1", data, listw=weights, index=INDEX, **options)
    assert not [note for note in fit.notes if "no root" in note]
    assert (abs(fit.time_lag - 0.4) < 2 * fit.bse["tau_1"]).all()
