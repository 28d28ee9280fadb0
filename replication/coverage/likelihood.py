"""Durbin models with unit and time effects, static and dynamic."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import spsur_py as sp
from replication.coverage.design import Design, covered, nearest_weights, true_impacts

_UNITS = 200
# One value an equation. A single equation takes the first.
_BETAS, _THETAS, _LAGS = (1.0, -0.5, 0.8), (0.5, 0.3, -0.4), (0.3, 0.4, 0.2)
_TIME_LAGS, _SPACE_TIME_LAGS = (0.5, 0.3, 0.4), (-0.1, 0.1, 0.15)


def _panel(size: int, periods: int, dynamic: bool) -> Design:
    weights = nearest_weights(_UNITS)[0]
    past, past_lag = (np.array(own[:size]) * dynamic for own in (_TIME_LAGS, _SPACE_TIME_LAGS))
    truth: dict[str, float] = {}
    dense = weights.toarray()
    for g in range(size):
        x, slopes, lag = f"x{g + 1}_{g + 1}", (_BETAS[g], _THETAS[g]), _LAGS[g]
        truth |= {x: slopes[0], f"lag.{x}": slopes[1], f"rho_{g + 1}": lag}
        truth |= {f"tau_{g + 1}": past[g], f"eta_{g + 1}": past_lag[g]}
        truth |= true_impacts(dense, x, slopes, lag)
        truth |= true_impacts(dense, f"long-run {x}", slopes, lag + past_lag[g], 1 - past[g])
    sides = (" | ".join(f"{letter}{g + 1}" for g in range(size)) for letter in "yx")
    formula = " ~ ".join(sides)

    def generate(rng: np.random.Generator) -> Any:
        return sp.dgp_panel(
            weights,
            periods + dynamic,
            Betas=_BETAS[:size],
            Thetas=_THETAS[:size],
            spatial_lag=_LAGS[:size],
            time_lag=past,
            space_time_lag=past_lag,
            effects="twoways",
            seed=rng,
        )

    def judge(data: Any, rng: np.random.Generator) -> dict[str, dict[str, float]]:
        model: dict[str, Any] = {"type": "sdm", "effects": "twoways", "dynamic": dynamic}
        fit = sp.spsurml(formula, data, listw=weights, index=("unit", "time"), **model)
        return {"covers": covered(fit, truth, int(rng.integers(2**32)))}

    call = "`spsurml`, two-way" + ", dynamic" * dynamic
    return Design(call, f"SDM, T = {periods}, G = {size}", generate, judge)


DESIGNS = {
    f"{'dynamic' if dynamic else 'static'}-{periods}-{size}": partial(
        _panel, size, periods, dynamic
    )
    for dynamic, periods in [(False, 2), (False, 5), (True, 5), (True, 10), (True, 30)]
    for size in (1, 3)
}
