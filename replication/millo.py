"""Millo: size and power of the AR_OD and AR_FE tests for serial correlation."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse

import spsur_py as sp
from replication.study import Study, rejection_rate

REPLICATIONS = 1000
# T, psi, the variance of the unit effects, both spatial parameters, and the rates of OD and FE.
_PUBLISHED = [
    (4, 0, 0, 0, 0.062, 0.030),
    (4, 0.3, 0, 0, 0.459, 0.276),
    (4, 0, 1, 0.5, 0.061, 0.042),
    (4, 0.3, 1, 0.5, 0.460, 0.261),
    (4, 0.8, 1, 0.5, 0.996, 0.961),
    (10, 0, 1, 0.5, 0.060, 0.038),
    (10, 0.3, 1, 0.5, 0.998, 0.998),
    (15, 0, 1, 0.5, 0.051, 0.051),
]


@cache
def states() -> sp.Weights:
    """The 48 states, row-standardised. Two are neighbours if any of their counties touch."""
    counties, touching = sp.datasets.load_ncovr()
    names = sorted(set(counties["STATE_NAME"]) - {"District of Columbia"})
    inside = sparse.csr_array(np.equal.outer(counties["STATE_NAME"].to_numpy(), names), dtype=float)
    borders = (inside.T @ touching.sparse @ inside).toarray() > 0
    np.fill_diagonal(borders, False)
    return sp.Weights(borders / borders.sum(axis=1, keepdims=True), ids=names)


def generate(
    rng: np.random.Generator, T: int, psi: float, effects: float, spatial: float
) -> pd.DataFrame:
    """The regressors are drawn anew each time. The intercept, which the paper omits, is 1."""
    rows = states().n * T
    return sp.dgp_spreml(
        states(),
        T,
        [1, 0.5, 10],
        spatial_lag=spatial,
        spatial_error=spatial,
        psi=psi,
        sigma2_mu=effects,
        X=np.column_stack([rng.uniform(-7.5, 7.5, rows), rng.standard_normal(rows)]),
        seed=rng,
    )


def estimate(data: pd.DataFrame) -> dict[str, object]:
    """Both tests, on the same sample, allowing for a spatial lag and a spatial error."""
    tests: dict[str, object] = {}
    for transform in ("od", "fe"):
        test = sp.serialtest("y ~ x1 + x2", data, ("unit", "time"), states(), transform, lag=True)
        # Millo takes the Hessian's standard error, however short the panel.
        statistic = (test.psi - test.psi_null) / test.fit.bse["psi"]
        tests[f"AR_{transform.upper()}"] = replace(test, statistic=statistic)
    return tests


STUDY = Study(
    name="millo",
    title="Millo: rejection rates at the 5% level, 48 states",
    replications=REPLICATIONS,
    seed=48,
    generate=generate,
    estimate=estimate,
    targets=[
        rejection_rate(
            table,
            {"T": T, "psi": psi, "effects": effects, "spatial": spatial},
            term,
            rate,
            REPLICATIONS,
        )
        for T, psi, effects, spatial, *rates in _PUBLISHED
        for table, term, rate in zip((1, 2), ("AR_OD", "AR_FE"), rates, strict=True)
    ],
)
