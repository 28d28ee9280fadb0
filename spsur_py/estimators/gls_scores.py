"""The scores of a Gaussian panel likelihood, row by row, for its sandwich covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spsur_py._types import Array
from spsur_py.estimators.influence import Influence, Products, QuadraticScore
from spsur_py.estimators.spillovers import Spillover


@dataclass(frozen=True)
class Score:
    """One parameter's score is Σ v·(regressor − share·ε) in its equation, with v = Ω⁻¹ε."""

    equation: int
    regressor: Array
    share: float = 0.0  # gives the score mean zero
    spillover: Spillover | None = None  # where other units' ε reach the regressor


def gls_influence(bread: Array, scores: Sequence[Score], innovations: Array, v: Array) -> Influence:
    """Ω ties a unit's periods together, so they always count as one."""
    columns, quadratic = np.empty((len(v), len(scores))), []
    for at, own in enumerate(scores):
        pair = v[:, own.equation], innovations[:, own.equation]
        columns[:, at] = own.regressor - own.share * pair[1]
        if own.spillover is not None:
            quadratic.append(QuadraticScore(at, *pair, own.spillover))
    unknown = np.isnan(np.diag(bread))
    bread = np.nan_to_num(bread)
    bread[unknown] = np.nan
    source = np.array([score.equation for score in scores])
    return Influence(bread, columns * v[:, source], quadratic, True, Products(columns, v, source))
