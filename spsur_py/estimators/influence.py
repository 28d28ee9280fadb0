"""What a sandwich covariance needs from an estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from spsur_py._types import Array, Indices
from spsur_py.errors import SpsurError
from spsur_py.estimators.spillovers import Spillover


class NoScoresError(SpsurError):
    """This fit has no sandwich."""


@dataclass(frozen=True)
class QuadraticScore:
    """A column of the scores that holds v′Fε, through which two units' rows are correlated."""

    column: int
    weighted: Array  # v
    innovations: Array  # ε
    spillover: Spillover  # F


@dataclass(frozen=True)
class Products:
    """Scores as regressors times errors: `columns * noise[:, source]`."""

    columns: Array
    noise: Array
    source: Indices


@dataclass(frozen=True)
class Influence:
    """The estimates' error is `bread` times the sum of the rows of `scores`."""

    bread: Array  # one row a parameter; NaN for one that this cannot serve
    scores: Array  # one row a unit and period
    quadratic: Sequence[QuadraticScore] = ()
    by_unit: bool = False  # whether a unit's rows are correlated even when its errors are not
    products: Products | None = None  # the factors of `scores`, which give the rows' leverage
    bias: Array | None = None  # a further error that the regressors fix; intervals count its square
