"""Baltagi and Pirotte (2010), sections 4 and 5: the accuracy of estimates and of forecasts.

Two equations, N = 50 units on a circle with one neighbour on each side, T = 10 periods and five
more to forecast. All coefficients and variances are 1. The regressors are drawn anew in each
replication. Every figure is for the first equation.

An estimate's RMSE is the paper's quantile form. For a standard error the truth is that of GLS at
the true parameters. The forecast RMSE of year h is each unit's over years 1 to h, averaged over
units and replications, and "average" is the mean of the five. Estimates may differ from the paper's
by 15%, and forecasts by 1%.

Where the moments put a moving average on its bound, `spsurpanel` warns and uses that equation's
maximum-likelihood estimate. The paper does not say what it did there.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import spsur_py as sp
from replication.study import Study, Target

UNITS, PERIODS, HORIZON = 50, 10, 5
_PLAIN = {"errors": None, "method": "gm"}
# The paper's numbers for its estimators, and the options of spsurpanel that give them.
ESTIMATORS: dict[int, dict[str, Any]] = {
    1: {"effects": "pooled", **_PLAIN, "diagonal": True},
    2: {**_PLAIN, "diagonal": True},
    3: {"effects": "fixed", **_PLAIN, "diagonal": True},
    4: {"effects": "pooled", **_PLAIN},
    5: {"effects": "fixed", **_PLAIN, "LeeYu": False},
    6: {"errors": None},
    7: _PLAIN,
    8: {"errors": "sar"},
    9: {"errors": "sma"},
    10: {"effects": "fixed", "errors": "sar", "LeeYu": False},
    11: {"effects": "fixed", "errors": "sma", "LeeYu": False},
    12: {"errors": "sar", "method": "gm", "moments": "anova"},
    13: {"errors": "sma", "method": "gm", "moments": "anova"},
    14: {"effects": "averaged", **_PLAIN, "diagonal": True},
    15: {"effects": "averaged", "errors": "sar", "method": "gm"},
    16: {"effects": "averaged", "errors": "sma", "method": "gm"},
    17: {"errors": "sar", "method": "gm", "moments": "averaged"},
    18: {"errors": "sma", "method": "gm", "moments": "averaged"},
}
# By table: the process, the first equation's spatial parameter, and the equations' correlation.
_DESIGNS = {
    1: ("sar", 0.5, 0.5),
    2: ("sma", 0.5, 0.5),
    3: ("sar", 0.8, 0.5),
    4: ("sma", 0.8, 0.5),
    5: ("sar", 0.5, 0.5),
    6: ("sma", 0.5, 0.5),
    13: ("sar", 0.5, 0.9),
}
_SECOND_PARAMETER = {0.5: 0.3, 0.8: 0.5}
# Table, estimator, quantity, the printed RMSE.
_PUBLISHED = [
    (1, 3, "slope", 0.02019),
    (1, 3, "slope se", 0.00832),
    (1, 5, "remainder variance", 0.39753),
    (1, 7, "slope", 0.01577),
    (1, 8, "slope", 0.01140),
    (1, 8, "spatial error", 0.03544),
    (1, 8, "effect variance", 0.21047),
    (1, 10, "remainder variance", 0.12174),
    (1, 12, "spatial error", 0.03761),
    (1, 13, "spatial error", 0.10315),
    (1, 15, "slope", 0.01855),
    (2, 9, "slope", 0.01044),
    (2, 13, "spatial error", 0.05005),
    (3, 1, "slope", 0.05013),
    (4, 9, "slope", 0.00580),
    (4, 13, "spatial error", 0.07528),
    (13, 8, "slope", 0.00614),
    (5, 1, "forecast year 1", 1.3768),
    (5, 1, "forecast year 5", 1.5959),
    (5, 3, "forecast average", 1.1696),
    (5, 8, "forecast average", 1.1644),
    (6, 9, "forecast average", 0.9940),
]


@cache
def circle() -> sp.Weights:
    """One neighbour ahead and one behind."""
    ahead = np.roll(np.eye(UNITS), 1, axis=1)
    return sp.Weights((ahead + ahead.T) / 2)


def _covariance(correlation: float) -> Any:
    return np.array([[1, correlation], [correlation, 1]])


def generate(rng: np.random.Generator, process: Any, spatial: float, correlation: float) -> Any:
    """Equations 31 to 35, for the sample and the years to forecast."""
    return sp.dgp_spsurpanel(
        circle(),
        PERIODS + HORIZON,
        Sigma_mu=_covariance(correlation),
        Sigma_v=_covariance(correlation),
        errors=process,
        spatial_error=[spatial, _SECOND_PARAMETER[spatial]],
        seed=rng,
    )


def exact_standard_error(sample: pd.DataFrame, process: str, spatial: float, rho: float) -> float:
    """That of the first slope, by GLS at the true parameters."""
    columns = []
    for name, a in (("x1", spatial), ("x2", _SECOND_PARAMETER[spatial])):
        step = a * circle().toarray()
        inverse = np.eye(UNITS) - step if process == "sar" else np.linalg.inv(np.eye(UNITS) + step)
        x = sample[name].to_numpy().reshape(PERIODS, UNITS)
        columns += [np.ones_like(x) @ inverse.T, x @ inverse.T]
    filtered = np.array(columns)
    # With equal covariances Ω₁ = (1 + T)·Ωv, so one partial demeaning serves both equations.
    filtered -= (1 - (1 + PERIODS) ** -0.5) * filtered.mean(axis=1, keepdims=True)
    flat, precision = filtered.reshape(4, -1), np.linalg.inv(_covariance(rho))
    return float(np.linalg.inv(flat @ flat.T * np.kron(precision, np.ones((2, 2))))[1, 1] ** 0.5)


def estimate(data: pd.DataFrame, process: str, spatial: float, correlation: float) -> Any:
    """What the tables print for this design, with every estimator on the same sample."""
    sample, future = data.iloc[: UNITS * PERIODS], data.iloc[UNITS * PERIODS :]
    fits: dict[int, Any] = {}
    found: dict[str, dict[str, float]] = {}
    for table, number, quantity, _ in _PUBLISHED:
        if _DESIGNS[table] != (process, spatial, correlation):
            continue
        if number not in fits:
            options = ESTIMATORS[number]
            fits[number] = sp.spsurpanel(
                "y1 | y2 ~ x1 | x2", sample, ("unit", "time"), circle(), **options
            )
        value = _quantity(fits[number], quantity, future)
        if quantity == "slope se":
            value -= exact_standard_error(sample, process, spatial, correlation)
        found.setdefault(f"estimator {number}", {})[quantity] = value
    return found


def _quantity(fit: Any, quantity: str, future: pd.DataFrame) -> float:
    if quantity.startswith("forecast"):
        misses = (fit.predict(future)["y1"] - future["y1"]).to_numpy().reshape(HORIZON, UNITS)
        so_far = np.cumsum(misses**2, axis=0) / np.arange(1, HORIZON + 1)[:, None]
        by_year = np.sqrt(so_far).mean(axis=1)
        return float(by_year.mean() if "average" in quantity else by_year[int(quantity[-1]) - 1])
    field, place = {
        "slope": ("coefficients", "x1_1"),
        "slope se": ("rest.se", "x1_1"),
        "spatial error": ("spatial_error", "lambda_1"),
        "effect variance": ("Sigma_mu", ("y1", "y1")),
        "remainder variance": ("Sigma_v", ("y1", "y1")),
    }[quantity]
    return float(fit[field].loc[place])


def _targets() -> Iterator[Target]:
    for table, number, quantity, published in _PUBLISHED:
        cell = dict(zip(("process", "spatial", "correlation"), _DESIGNS[table], strict=True))
        forecast = quantity.startswith("forecast")
        yield Target(
            str(table),
            cell,
            quantity,
            published,
            allowed=published * (0.01 if forecast else 0.15),
            measure="mean_estimate" if forecast else "rmse_quantile",
            label=f"estimator {number}",
        )


STUDY = Study(
    name="baltagi-pirotte",
    title="Baltagi and Pirotte: RMSE of the first equation's estimates and forecasts",
    replications=1000,
    seed=2011,
    generate=generate,
    estimate=estimate,
    targets=list(_targets()),
    truth={
        "slope": 1,
        "slope se": 0,
        "spatial error": "spatial",
        "effect variance": 1,
        "remainder variance": 1,
    },
)
