"""Baltagi, Song, Jung and Koh (2007): size and power of the joint and conditional tests.

The paper calls the spatial error λ and the serial correlation ρ; here they are `error` and `psi`.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import spsur_py as sp
from replication.study import Study, rejection_rate

REPLICATIONS = 1000
_SIDE, _PERIODS = 5, 7
_VARIANCE = 20  # of the unit effect and the innovation together; eta is the effect's share
# Table, test, spatial error, psi, eta, and the rates of LM and LR.
_PUBLISHED = [
    (1, "J", 0, 0, 0, 0.039, 0.023),
    (1, "J", 0, 0.2, 0, 0.500, 0.416),
    (1, "J", 0.2, 0, 0, 0.325, 0.283),
    (2, "C.1", 0.2, 0.4, 0.5, 0.434, 0.442),
    (3, "C.2", 0.4, 0, 0, 0.073, 0.053),
    (3, "C.2", 0.4, 0.2, 0.5, 0.477, 0.482),
    (4, "C.3", 0.4, 0.4, 0, 0.045, 0.025),
    (4, "C.3", 0.4, 0.4, 0.5, 0.734, 0.833),
    (5, "C.4", 0.2, 0.2, 0.5, 0.638, 0.647),
    (6, "C.5", 0, 0.4, 0, 0.049, 0.025),
    (6, "C.5", 0.2, 0.4, 0.2, 0.436, 0.453),
    (7, "C.6", 0.4, 0.2, 0, 0.552, 0.508),
]


@cache
def lattice() -> sp.Weights:
    """Row-standardised rook contiguity."""
    return sp.nb2listw(sp.cell2nb(_SIDE, _SIDE))


def generate(rng: np.random.Generator, error: float, psi: float, eta: float) -> pd.DataFrame:
    """y = 5 + 0.5x + u, with a trending autoregressive x drawn anew for each replication."""
    shocks = rng.uniform(-0.5, 0.5, (_PERIODS + 1, _SIDE**2))
    x = [5 + 10 * shocks[0]]
    for period in range(1, _PERIODS + 1):
        x.append(0.1 * period + 0.5 * x[-1] + shocks[period])
    return sp.dgp_spreml(
        lattice(),
        _PERIODS,
        [5, 0.5],
        spatial_error=error,
        psi=psi,
        sigma2_mu=_VARIANCE * eta,
        sigma2_e=_VARIANCE * (1 - eta),
        X=np.reshape(x[1:], (-1, 1)),
        seed=rng,
    )


def estimate(data: pd.DataFrame, test: str) -> dict[str, object]:
    """Both forms of one test, on the same sample. The authors refer all to the plain χ²."""
    panel = "y ~ x1", data, ("unit", "time"), lattice()
    tests: dict[str, Any] = {form: sp.bsjktest(*panel, test, form.lower()) for form in ("LM", "LR")}
    return {form: replace(found, distribution="chi2") for form, found in tests.items()}


STUDY = Study(
    name="baltagi-song-jung-koh",
    title="Baltagi, Song, Jung and Koh: rejection rates at the 5% level, N = 25, T = 7",
    replications=REPLICATIONS,
    seed=2007,
    generate=generate,
    estimate=estimate,
    targets=[
        rejection_rate(
            table, {"test": test, "error": error, "psi": psi, "eta": eta}, form, rate, REPLICATIONS
        )
        for table, test, error, psi, eta, *rates in _PUBLISHED
        for form, rate in zip(("LM", "LR"), rates, strict=True)
    ],
)
