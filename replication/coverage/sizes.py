"""The tests of `spsurml`'s models and residuals, each where its null is true."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import spsur_py as sp
from replication.coverage.design import Design, nearest_weights, rejected
from replication.coverage.robust import by_neighbours
from spsur_py._types import Array

_INDEX = "unit", "time"
# x3 has no part in the responses.
_SYSTEM, _WIDER = "y1 | y2 ~ x1 | x2", "y1 | y2 ~ x1 + x3 | x2 + x3"
_STRONG = 0.8


def _sampler(
    weights: Any,
    periods: int = 1,
    lag: float = 0.0,
    error: float = 0.0,
    correlation: float = 0.5,
    time_lag: float = 0.0,
    effects: float = 0.0,
) -> Any:
    """Two equations with their own spatially correlated regressors. `effects` is their size."""
    units, dense = weights.n, weights.toarray()
    spread, filtering, smooth = (
        np.linalg.inv(np.eye(units) - a * dense) for a in (lag, error, 0.5)
    )
    root = np.linalg.cholesky([[1, correlation], [correlation, 1]])
    drawn = periods + (20 if time_lag else 0)

    def generate(rng: np.random.Generator) -> pd.DataFrame:
        x = smooth @ rng.standard_normal((drawn, units, 3))
        y: Array = 1 + x[..., :2] + filtering @ rng.standard_normal((drawn, units, 2)) @ root.T
        y += effects * (rng.standard_normal((units, 2)) + rng.standard_normal((drawn, 1, 2)))
        for t in range(drawn):
            y[t] = spread @ (y[t] + (time_lag * y[t - 1] if t else 0))
        values = np.concatenate([y, x], axis=2)[-periods:].reshape(-1, 5)
        data = pd.DataFrame(values, columns=["y1", "y2", "x1", "x2", "x3"])
        return data.assign(
            unit=np.tile(range(units), periods), time=np.repeat(range(periods), units)
        )

    return generate


def _settings(weights: Any, periods: int) -> dict[str, Any]:
    panel = {"index": _INDEX, "effects": "twoways"} if periods > 1 else {"order": "rows"}
    return {"listw": weights, **panel}


def _title(model: str, periods: int) -> str:
    return f"{model}, two-way, T = {periods}" if periods > 1 else model


def _of_residuals(fit: Any) -> dict[str, Any]:
    table = fit.diagnostics()
    tests = {
        f"{row.test}, {row.response}": row for row in table.itertuples() if row.response != "y2"
    }
    tests["moran_test"] = sp.moran_test(fit.residuals()["residuals_eq2"], fit.call.get("listw"))
    if fit.Tm > 2:
        tests["CD"] = sp.pcdtest(fit)["y1"]
    return tests


def _no_spatial_terms(periods: int) -> Design:
    weights = nearest_weights(150 if periods == 1 else 100)[0]
    settings = _settings(weights, periods)

    def judge(data: Any) -> dict[str, dict[str, float]]:
        tests = {test.method: test for test in sp.lmtestspsur(_SYSTEM, data, **settings)}
        tests |= {test.method: test for test in sp.lrtestspsur(_SYSTEM, data, **settings)}
        return {"rejects": rejected(tests | _of_residuals(sp.spsurml(_SYSTEM, data, **settings)))}

    call = "`lmtestspsur`, `lrtestspsur`, `moran_test`, `diagnostics`"
    generate = _sampler(weights, periods, effects=periods > 1)
    return Design(call, _title("SIM", periods), generate, judge)


def _spatial(kind: str, periods: int) -> Design:
    """One strong spatial parameter in both equations, whose errors are uncorrelated."""
    weights = nearest_weights(150 if periods == 1 else 100)[0]
    settings: dict[str, Any] = _settings(weights, periods) | {"type": kind}
    symbol, term = ("rho", "lag") if kind == "slm" else ("lambda", "error")

    def judge(data: Any) -> dict[str, dict[str, float]]:
        fit, wider = (sp.spsurml(formula, data, **settings) for formula in (_SYSTEM, _WIDER))
        tests = {
            "wald_betas": sp.wald_betas(fit, "x1_1 = x2_2"),
            "wald_deltas": sp.wald_deltas(fit, f"{symbol}_1 = {_STRONG}"),
            "lr_betas": sp.lr_betas(fit, "x1_1 = x2_2"),
            "BP": sp.HypothesisTest("BP", fit["BP"], 1, ""),
            "LMM": sp.HypothesisTest("LMM", fit["LMM"], 2, ""),
            **{f"constancy, {form}": sp.constancytest(fit, form) for form in ("lm", "lr", "wald")},
            **{f"diagonality, {form}": sp.diagonalitytest(fit, form) for form in ("lm", "lr")},
        }
        found = rejected(tests | _of_residuals(fit))
        return {"rejects": found | {"anova": float(sp.anova(fit, wider)["p.val"].iloc[1] < 0.05)}}

    generate = _sampler(weights, periods, correlation=0, effects=periods > 1, **{term: _STRONG})
    call = "Wald and LR tests, `anova`, `constancytest`, `diagonalitytest`, BP, LMM, residuals"
    return Design(call, _title(f"{kind.upper()} at {_STRONG}", periods), generate, judge)


def _common_factor() -> Design:
    weights = nearest_weights(200)[0]

    def judge(data: Any) -> dict[str, dict[str, float]]:
        tests = sp.lrtestspsur(_SYSTEM, data, **_settings(weights, 1))
        return {"rejects": rejected({tests[at].method: tests[at] for at in (4, 6)})}

    generate = _sampler(weights, error=_STRONG)
    return Design("`lrtestspsur`: SARAR and COMFAC", f"SEM at {_STRONG}", generate, judge)


def _instrumented() -> Design:
    weights = nearest_weights(200)[0]
    lag_only, both = _sampler(weights, lag=_STRONG), _sampler(weights, lag=_STRONG, error=0.4)
    settings = _settings(weights, 1)

    def generate(rng: np.random.Generator) -> Any:
        first, z = lag_only(rng), rng.standard_normal(weights.n)
        # x1 is measured with error, and z is another such measurement.
        noisy = first.assign(
            x=first["x1"] + rng.standard_normal(weights.n) / 2, z=first["x1"] + z / 2
        )
        return noisy, both(rng)

    def judge(samples: Any) -> dict[str, dict[str, float]]:
        fits = {
            "3SLS": sp.spsur3sls(_SYSTEM, samples[0], type="slm", **settings),
            "GS3SLS": sp.spsurgs3sls(_SYSTEM, samples[1], type="sarar", **settings),
            "Endogenous x": sp.spsurgs3sls(
                "y1 | y2 ~ 1 | x2",
                samples[0],
                type="slm",
                endog="~ x | .",
                instruments="~ z | .",
                lag_instr=True,
                **settings,
            ),
            "ML": sp.spsurml(_SYSTEM, samples[1], type="sarar", **settings),
            "ML, het": sp.spsurml(_SYSTEM, samples[0], type="slm", het=True, **settings),
        }
        return {
            "rejects": rejected(
                {
                    name: sp.moran_test(fit.residuals()["residuals_eq1"], weights)
                    for name, fit in fits.items()
                }
            )
        }

    return Design(
        "`moran_test` after other estimators", f"SLM and SARAR at {_STRONG}", generate, judge
    )


def _dynamic() -> Design:
    weights = nearest_weights(100)[0]
    settings: dict[str, Any] = _settings(weights, 6) | {"type": "slm", "dynamic": True}

    def judge(data: Any) -> dict[str, dict[str, float]]:
        fit = sp.spsurml(_SYSTEM, data, **settings)
        tests = {
            "wald_betas": sp.wald_betas(fit, "x1_1 = 1"),
            "wald_deltas": sp.wald_deltas(fit, "tau_1 = 0.5"),
            "BP": sp.HypothesisTest("BP", fit["BP"], 1, ""),
            "constancy": sp.constancytest(fit),
            "diagonality": sp.diagonalitytest(fit),
            "CD": sp.pcdtest(fit)["y1"],
        }
        return {"rejects": rejected(tests)}

    generate = _sampler(weights, 6, lag=0.3, correlation=0, time_lag=0.5, effects=1)
    call = "Wald tests, `constancytest`, `diagonalitytest`, BP, `pcdtest`"
    return Design(call, _title("Dynamic SLM", 5), generate, judge)


def _panel_tests(periods: int, dynamic: bool) -> Design:
    """A lag model with no effects, and then with random effects, for Hausman's test."""
    weights, lag = nearest_weights(100)[0], 0.3 if dynamic else _STRONG
    pooled = _sampler(weights, periods + dynamic, lag=lag, time_lag=0.5 if dynamic else 0)
    spread = np.linalg.inv(np.eye(weights.n) - lag * weights.toarray())
    model: dict[str, Any] = {"listw": weights, "index": _INDEX, "type": "slm", "dynamic": dynamic}

    def generate(rng: np.random.Generator) -> Any:
        data = pooled(rng)
        return data.assign(y3=data["y1"] + (spread @ rng.standard_normal(weights.n))[data["unit"]])

    def judge(data: Any) -> dict[str, dict[str, float]]:
        effects = sp.effectstest(sp.spsurml(_SYSTEM, data, effects="twoways", **model))
        tests: dict[str, Any] = {f"{test.method} effects": test for test in effects}
        fixed = sp.spsurml("y1 ~ x1" if dynamic else "y3 ~ x1", data, effects="unit", **model)
        tests["CD"] = sp.pcdtest(fixed)
        if dynamic:
            tests |= {row.test: row for row in fixed.diagnostics().itertuples()}
        else:
            tests["Hausman"] = sp.hausmantest(fixed)
        return {"rejects": rejected(tests)}

    call = f"`effectstest`, `pcdtest`, `{'diagnostics' if dynamic else 'hausmantest'}`"
    title = "Dynamic SLM" if dynamic else f"SLM at {lag}"
    return Design(call, f"{title}, T = {periods}", generate, judge)


def _lm_tests() -> Design:
    weights, draw = by_neighbours(500)

    def generate(rng: np.random.Generator) -> Any:
        x, errors = (drawn[0] for drawn in draw(rng, (1, weights.n, 2)))
        y = x + errors + errors[:, ::-1] / 2
        return pd.DataFrame(np.hstack([y, x]), columns=["y1", "y2", "x1", "x2"])

    def judge(data: Any) -> dict[str, dict[str, float]]:
        tests = sp.lmtestspsur(_SYSTEM, data, listw=weights, het=True)
        return {"rejects": rejected({test.method: test for test in tests})}

    return Design("`lmtestspsur(het=True)`", "Variance grows with the neighbours", generate, judge)


def _variable() -> Design:
    weights = nearest_weights(100)[0]

    def judge(values: Array, rng: np.random.Generator) -> dict[str, dict[str, float]]:
        tests = {
            "moran_test": sp.moran_test(values, weights, order="rows"),
            "moran_mc": sp.moran_mc(values, weights, 100, order="rows", seed=rng),
        }
        return {"rejects": rejected(tests)}

    def generate(rng: np.random.Generator) -> Any:
        return rng.exponential(size=weights.n)

    return Design("`moran_test`, `moran_mc`", "A skewed variable", generate, judge)


DESIGNS = {
    "sim-tests-1": partial(_no_spatial_terms, 1),
    "sim-tests-3": partial(_no_spatial_terms, 3),
    "lag-tests-2": partial(_spatial, "slm", 2),
    "error-tests-1": partial(_spatial, "sem", 1),
    "common-factor": _common_factor,
    "moran-estimators": _instrumented,
    "moran-variable": _variable,
    "dynamic-tests": _dynamic,
    "panel-tests": partial(_panel_tests, 4, False),
    "dynamic-panel-tests": partial(_panel_tests, 5, True),
    "lm-tests": _lm_tests,
}
