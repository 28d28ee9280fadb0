"""Models with responses among their regressors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import spsur_py as sp
from replication.coverage.design import Design, holds, nearest_weights, rejected
from spsur_py._types import Array

_UNITS, _CORRELATION, _INDEX = 200, 0.6, ("unit", "time")


def _covers(fit: Any, truth: Mapping[str, float]) -> dict[str, float]:
    return holds(fit.confint().loc[list(truth)], truth)


def _chain(weights: Array, lags: tuple[float, float], square: float) -> Callable[..., Any]:
    """y1 explains y2, and their errors are correlated."""
    first, second = (np.linalg.inv(np.eye(_UNITS) - lag * weights) for lag in lags)

    def generate(rng: np.random.Generator) -> pd.DataFrame:
        x1, x2, e1, e2 = rng.standard_normal((4, _UNITS))
        e2 = _CORRELATION * e1 + (1 - _CORRELATION**2) ** 0.5 * e2
        y1 = first @ (1.5 * x1 + e1)
        y2 = second @ (1 + 0.5 * y1 + square * y1**2 + x2 + e2)
        return pd.DataFrame({"y1": y1, "y2": y2, "x1": x1, "x2": x2})

    return generate


def _recursive(function: str, square: float) -> Design:
    weights = nearest_weights(_UNITS)[0]
    formula = "y1 | y2 ~ x1 | y1 + x2" + (" + I(y1^2)" if square else "")
    truth = {"x1_1": 1.5, "y1_2": 0.5, "x2_2": 1.0, "rho_1": 0.7, "rho_2": 0.4}
    truth |= {"I(y1^2)_2": square} if square else {}

    def judge(data: pd.DataFrame) -> dict[str, dict[str, float]]:
        fit = getattr(sp, function)(formula, data, listw=weights, type="slm")
        return {"covers": _covers(fit, truth)}

    title = "SLM, `y1` and its square explain `y2`" if square else "SLM, `y1` explains `y2`"
    return Design(f"`{function}`", title, _chain(weights.toarray(), (0.7, 0.4), square), judge)


def _recursive_tests() -> Design:
    weights = nearest_weights(_UNITS)[0]

    def judge(data: pd.DataFrame) -> dict[str, dict[str, float]]:
        tests = sp.lmtestspsur("y1 | y2 ~ x1 | y1 + x2", data, listw=weights)
        return {"rejects": rejected({test.method: test for test in tests})}

    generate = _chain(weights.toarray(), (0.0, 0.0), 0.0)
    return Design("`lmtestspsur`", "`y1` explains `y2`", generate, judge)


def _regimes() -> Design:
    weights = nearest_weights(_UNITS)[0]
    regime = np.arange(_UNITS) % 2
    inverse = np.linalg.inv(np.eye(_UNITS) - (0.3 + 0.3 * regime)[:, None] * weights.toarray())

    def generate(rng: np.random.Generator) -> pd.DataFrame:
        x, e = rng.standard_normal((2, _UNITS))
        return pd.DataFrame({"y": inverse @ (1 + 2 * x + regime + e), "x": x, "D": regime})

    def judge(data: pd.DataFrame) -> dict[str, dict[str, float]]:
        fit = sp.spsur3sls("y ~ x + D + slag(y):D", data, listw=weights)
        return {"covers": _covers(fit, {"x_1": 2.0, "D_1": 1.0, "D:slag(y)_1": 0.3, "rho_1": 0.3})}

    return Design("`spsur3sls`", "SLM with `slag(y):D`", generate, judge)


def _past(function: str, formula: str, truth: Mapping[str, float], eta: float = 0.0) -> Design:
    weights = nearest_weights(_UNITS)[0]

    def generate(rng: np.random.Generator) -> Any:
        lags: dict[str, Any] = {"spatial_lag": [0.3], "time_lag": [0.5], "space_time_lag": [eta]}
        return sp.dgp_panel(weights, 6, Betas=[1.0], seed=rng, **lags)

    def judge(data: pd.DataFrame) -> dict[str, dict[str, float]]:
        model = {"type": "slm", "effects": "unit", "index": _INDEX}
        fit = getattr(sp, function)(formula, data, listw=weights, **model)
        return {"covers": _covers(fit, {"x1_1": 1.0, "rho_1": 0.3, **truth})}

    return Design(f"`{function}`, unit effects", f"SLM, `{formula}`, 6 periods", generate, judge)


def _periods() -> Design:
    weights = nearest_weights(_UNITS)[0]
    inverse = np.linalg.inv(np.eye(_UNITS) - 0.4 * weights.toarray())
    unit, time = np.tile(np.arange(_UNITS), 4), np.arange(4).repeat(_UNITS)

    def generate(rng: np.random.Generator) -> pd.DataFrame:
        x, y = rng.standard_normal((2, 4, _UNITS))
        errors = rng.standard_normal((4, _UNITS)) + rng.standard_normal(_UNITS)
        for t in range(1, 4):
            y[t] = inverse @ (0.5 * y[t - 1] + 2 * x[t] + errors[t])
        return pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "unit": unit, "time": time})

    def judge(data: pd.DataFrame) -> dict[str, dict[str, float]]:
        fit = sp.spsurtime("y ~ x + lag(y)", data, index=_INDEX, listw=weights, type="slm")
        values = {"x": 2.0, "lag(y)": 0.5, "rho": 0.4}
        return {"covers": _covers(fit, {f"{k}_{t}": v for k, v in values.items() for t in (2, 3)})}

    return Design("`spsurtime`", "SLM, `y ~ x + lag(y)`, correlated errors", generate, judge)


DESIGNS: dict[str, Callable[[], Design]] = {
    "recursive-ml": partial(_recursive, "spsurml", 0.0),
    "recursive-square-ml": partial(_recursive, "spsurml", 0.1),
    "recursive-square-3sls": partial(_recursive, "spsur3sls", 0.1),
    "recursive-lm": _recursive_tests,
    "regimes-3sls": _regimes,
    "past-ml": partial(_past, "spsurml", "y1 ~ x1 + lag(y1)", {"tau_1": 0.5}),
    "past-3sls": partial(_past, "spsur3sls", "y1 ~ x1 + lag(y1)", {"lag(y1)_1": 0.5}),
    "past-growth": partial(_past, "spsurml", "diff(y1) ~ x1 + lag(y1)", {"lag(y1)_1": -0.5}, -0.3),
    "past-periods": _periods,
}
