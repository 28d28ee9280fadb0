"""Mur, López and Herrera (2010), section 4: size and power of the spatial SUR tests.

The paper's equations are periods, so its T is our G and its R our N.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

import spsur_py as sp
from replication.outcome import R_DEFAULT
from replication.study import Study, Target, rejection_rate

REPLICATIONS = 2000
_DECAY = {1: 1e6, 2: 20.0, 3: 0.2}  # Σ_k has the elements 0.95^(s_k·|i − j|)
# The paper takes its tests at the null's maximum likelihood, and R one GLS step from OLS. Under Σ_3
# the two part ways, so both are shown.
_TERMS = {
    "diagonal": ["LM diagonal", "LR diagonal"],
    "spatial": ["LM-SUR-SEM", "LM*-SUR-SEM", "LM-SUR-SLM", "LM*-SUR-SLM", "LM-SUR-SARAR"],
    "constancy": ["LM constancy"],
}
# Table, T, R, k of Σ_k, process, its parameter in the first period and in the rest, the rates.
_PUBLISHED = [
    (1, 10, 81, 1, "sim", 0, 0, [0.058, 0.088]),
    (1, 2, 81, 1, "slm", 0.5, 0.5, [0.173, 0.186]),
    (1, 4, 81, 1, "sem", 0.5, 0.5, [0.164, 0.185]),
    (2, 2, 49, 1, "sim", 0, 0, [0.045, 0.048, 0.056, 0.055, 0.043]),
    (2, 4, 81, 2, "sim", 0, 0, [0.050, 0.053, 0.054, 0.056, 0.051]),
    (2, 10, 49, 3, "sim", 0, 0, [0.038, 0.040, 0.070, 0.075, 0.056]),
    (3, 2, 81, 1, "slm", 0.1, 0.1, [0.079, 0.049, 0.545, 0.523, 0.424]),
    (3, 2, 81, 3, "sem", 0.1, 0, [0.755, 0.637, 0.253, 0.082, 0.665]),
    (4, 4, 81, 3, "sem", 0.2, 0.2, [0.359, 0.349, 0.070, 0.069, 0.291]),
    (4, 4, 81, 1, "slm", 0.1, 0, [0.055, 0.042, 0.180, 0.161, 0.119]),
    (5, 10, 81, 1, "sem", 0.2, 0.2, [0.536, 0.419, 0.120, 0.058, 0.398]),
    (5, 10, 81, 1, "sem", 0.5, 0, [0.550, 0.445, 0.145, 0.059, 0.422]),
    (6, 2, 49, 1, "slm", 0.5, 0.5, [0.052]),
    (6, 4, 81, 2, "sem", 0.5, 0.5, [0.045]),
    (6, 4, 81, 3, "slm", 0.2, 0.2, [0.046]),
    (7, 2, 81, 1, "slm", 0.2, 0, [0.601]),
    (7, 4, 81, 1, "sem", 0.4, 0, [0.436]),
    (7, 2, 81, 3, "sem", 0.1, 0, [0.493]),
]


@cache
def lattice(units: int) -> sp.Weights:
    """Row-standardised rook contiguity on a square."""
    side = round(units**0.5)
    return sp.nb2listw(sp.cell2nb(side, side))


def generate(
    rng: np.random.Generator, T: int, R: int, Sigma: int, process: str, first: float, rest: float
) -> Any:
    """Equations 36 and 37, with x drawn anew for each period and replication."""
    apart = np.abs(np.subtract.outer(np.arange(T), np.arange(T)))
    values = [first] + [rest] * (T - 1)
    return sp.dgp_spsur(
        0.95 ** (_DECAY[Sigma] * apart),
        Betas=[2, 3] * T,
        rho=values if process == "slm" else None,
        lambda_=values if process == "sem" else None,
        listw=lattice(R),
        seed=rng,
    )


def estimate(data: Any, T: int, R: int, Sigma: int, process: str, tests: str) -> Any:
    """Each period has its own intercept and slope, as in the paper's model 2."""
    sample = {"Y": data["Y"], "X": data["X"], "G": T, "listw": lattice(R)}
    if tests == "spatial":
        exact = sp.lmtestspsur(**sample, control={"mle": True})
        found = {test.method: test for test in exact}
        return (
            found | {R_DEFAULT: sp.lmtestspsur(**sample, control={"mle": False})}
            if Sigma == 3
            else found
        )
    if tests == "diagonal":
        fit = sp.spsurml(**sample, type="sim", cov=False, control={"mle": True})
        return {
            "LM diagonal": sp.diagonalitytest(fit, "lm"),
            "LR diagonal": sp.diagonalitytest(fit, "lr"),
        }
    if process == "slm":
        fit = sp.spsurml(**sample, type="slm", common="lag", control={"mle": True})
    else:
        fit = sp.spsurml(**sample, type="sem", common="error", control={"mle": True})
    return {"LM constancy": sp.constancytest(fit)}


def _targets() -> Iterator[Target]:
    for table, *design, rates in _PUBLISHED:
        tests = "diagonal" if table == 1 else "spatial" if table <= 5 else "constancy"
        names = ("T", "R", "Sigma", "process", "first", "rest")
        cell = {**dict(zip(names, design, strict=True)), "tests": tests}
        for term, published in zip(_TERMS[tests], rates, strict=True):
            target = rejection_rate(table, cell, term, published, REPLICATIONS)
            yield target
            if tests == "spatial" and cell["Sigma"] == 3:
                yield replace(target, label=R_DEFAULT)


STUDY = Study(
    name="mur-lopez-herrera",
    title="Mur, López and Herrera: rejection rates at the 5% level",
    replications=REPLICATIONS,
    seed=2010,
    generate=generate,
    estimate=estimate,
    targets=list(_targets()),
)
