"""Errors that break the classical intervals, each fitted with the option meant for it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import spsur_py as sp
from replication.coverage.design import SEED, Design, covered, nearest_weights, true_impacts
from spsur_py._types import Array

_BETAS, _LAGS, _TIME_LAG = (1.0, -0.5), (0.4, 0.25), 0.4
_RUN_IN = 30
# Gives the two equations' errors a correlation of 0.5.
_MIXING = np.linalg.cholesky([[1, 0.5], [0.5, 1]]).T
# Draws x and the errors, as periods × units × equations.
_Draw = Callable[[np.random.Generator, tuple[int, int, int]], tuple[Array, Array]]


def _ncovr() -> Design:
    """The README's fit is the truth, and each county keeps its residuals, with a random sign."""
    data, weights = sp.datasets.load_ncovr()
    formula = "HR80 | DV80 | FP79 ~ PS80 + UE80 | PS80 + UE80 + SOUTH | PS80"
    true: Any = sp.spsurml(formula, data, listw=weights, type="slm")
    impacts = true.impacts(0).res.stack()
    truth = true.coef().to_dict() | {" ".join(key): value for key, value in impacts.items()}
    responses, lags = ["HR80", "DV80", "FP79"], true.spatial_lag.to_numpy()
    residuals = np.asarray(true.residuals).reshape(3, -1).T
    y = data[responses].to_numpy()
    explained = y - lags * (weights.sparse @ y) - residuals
    solvers = [splu(sparse.csc_array(sparse.eye(weights.n) - a * weights.sparse)) for a in lags]

    def generate(rng: np.random.Generator) -> Any:
        shocks = explained + residuals * rng.choice([-1, 1], (weights.n, 1))
        return data.assign(**{responses[g]: solvers[g].solve(shocks[:, g]) for g in range(3)})

    def judge(sample: Any) -> dict[str, dict[str, float]]:
        fit = sp.spsurml(formula, sample, listw=weights, type="slm", het=True)
        return {"covers": covered(fit, truth)}

    return Design("`spsurml(het=True)`", "NCOVR's own residuals", generate, judge)


def _lag_model(
    title: str,
    weights: Any,
    periods: int,
    draw: _Draw,
    option: tuple[str, Mapping[str, Any]],
    estimator: Callable[..., Any] = sp.spsurml,
    dynamic: bool = False,
) -> Design:
    """Two equations with a spatial lag, and with unit effects if there are several periods."""
    dense, past = weights.toarray(), _TIME_LAG * dynamic
    truth: dict[str, float] = {}
    for g, (beta, lag) in enumerate(zip(_BETAS, _LAGS, strict=True), 1):
        x = f"x{g}_{g}"
        truth |= {f"(Intercept)_{g}": 0.0, x: beta, f"rho_{g}": lag, f"tau_{g}": past}
        truth |= true_impacts(dense, x, (beta, 0), lag)
        truth |= true_impacts(dense, f"long-run {x}", (beta, 0), lag, 1 - past)
    inverses = [np.linalg.inv(np.eye(weights.n) - lag * dense) for lag in _LAGS]
    kept = periods + dynamic
    model: dict[str, Any] = {"type": "slm", "index": ("unit", "time")}
    model |= ({"effects": "unit"} if periods > 1 else {}) | ({"dynamic": "time"} if dynamic else {})

    def generate(rng: np.random.Generator) -> Any:
        x, errors = draw(rng, (kept + _RUN_IN * dynamic, weights.n, 2))
        y = x * _BETAS + errors @ _MIXING + rng.standard_normal((weights.n, 2)) * (periods > 1)
        for t, g in np.ndindex(len(y), 2):
            y[t, :, g] = inverses[g] @ (y[t, :, g] + (past * y[t - 1, :, g] if t else 0))
        columns = np.concatenate([y, x], axis=2)[-kept:].reshape(-1, 4)
        time, unit = np.divmod(np.arange(len(columns)), weights.n)
        return pd.DataFrame(columns, columns=["y1", "y2", "x1", "x2"]).assign(
            unit=unit + 1, time=time
        )

    def judge(data: Any) -> dict[str, dict[str, float]]:
        fit = estimator("y1 | y2 ~ x1 | x2", data, listw=weights, **model, **option[1])
        return {"covers": covered(fit, truth)}

    return Design(f"`{estimator.__name__}({option[0]})`", title, generate, judge)


def by_neighbours(units: int) -> tuple[Any, _Draw]:
    """Towns in a distance band, crowded in one corner. The variance follows their neighbours."""
    points = np.random.default_rng(SEED).random((units, 2)) ** 1.5
    distances = np.linalg.norm(points[:, None] - points, axis=2) + 2 * np.eye(units)
    nearest = np.sort(distances, axis=1)[:, [1]]
    links = (distances < (1.5 / units) ** 0.5) | (distances <= nearest)
    counts = links.sum(axis=1, keepdims=True)
    spread = np.sqrt(counts / counts.mean())

    def draw(rng: np.random.Generator, shape: tuple[int, int, int]) -> tuple[Array, Array]:
        return rng.standard_normal(shape) * spread, rng.standard_normal(shape) * spread

    return sp.mat2listw(links / counts), draw


def _neighbours() -> Design:
    weights, draw = by_neighbours(500)
    title = "Variance that grows with the neighbours"
    return _lag_model(title, weights, 1, draw, ("het=True", {"het": True}))


def _neighbours_dynamic() -> Design:
    weights, draw = by_neighbours(150)
    title = "The same, in a dynamic panel"
    return _lag_model(title, weights, 6, draw, ("het=True", {"het": True}), dynamic=True)


def _serial() -> Design:
    def draw(rng: np.random.Generator, shape: tuple[int, int, int]) -> tuple[Array, Array]:
        series = rng.standard_normal((shape[0], 2, *shape[1:]))
        for t in range(1, shape[0]):
            series[t] = 0.8 * series[t - 1] + 0.6 * series[t]
        return series[:, 0], series[:, 1]

    option = 'vcov="cluster"', {"vcov": "cluster"}
    return _lag_model("Serial correlation within units", nearest_weights(200)[0], 10, draw, option)


def _heavy_tails() -> Design:
    def draw(rng: np.random.Generator, shape: tuple[int, int, int]) -> tuple[Array, Array]:
        return rng.standard_normal(shape), rng.standard_t(3, shape) / 3**0.5

    option = 'vcov="robust"', {"vcov": "robust"}
    return _lag_model("Heavy tails", nearest_weights(500)[0], 1, draw, option)


def _near_in_space() -> Design:
    weights, points = nearest_weights(1500)
    near = np.linalg.norm(points[:, None] - points, axis=2) < 0.025
    smoother = sparse.csr_array(near / np.sqrt(near.sum(axis=1, keepdims=True)))

    def draw(rng: np.random.Generator, shape: tuple[int, int, int]) -> tuple[Array, Array]:
        x, errors = (smoother @ rng.standard_normal(shape[1:]) for _ in range(2))
        return (x + rng.standard_normal(shape)) / 2**0.5, errors[None]

    option = 'vcov="hac"', {"vcov": "hac", "coords": points, "cutoff": 0.05, "kernel": "uniform"}
    return _lag_model(
        "Errors correlated in space, by GS3SLS", weights, 1, draw, option, sp.spsurgs3sls
    )


def _common_shocks() -> Design:
    weights = nearest_weights(100)[0]
    loadings = np.random.default_rng(SEED).standard_normal((weights.n, 1))

    def draw(rng: np.random.Generator, shape: tuple[int, int, int]) -> tuple[Array, Array]:
        x, errors = (
            rng.standard_normal(shape) + loadings * rng.standard_normal((shape[0], 1, 2))
            for _ in range(2)
        )
        return x, errors

    option = 'vcov="driscoll-kraay"', {"vcov": "driscoll-kraay"}
    return _lag_model(
        "Shocks common to all units, by GS3SLS", weights, 100, draw, option, sp.spsurgs3sls
    )


DESIGNS = {
    "ncovr": _ncovr,
    "neighbours": _neighbours,
    "neighbours-dynamic": _neighbours_dynamic,
    "serial": _serial,
    "heavy-tails": _heavy_tails,
    "near-in-space": _near_in_space,
    "common-shocks": _common_shocks,
}
