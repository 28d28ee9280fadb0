"""What an estimator hands to `SpsurFit`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from spsur_py._types import Array
from spsur_py.estimators.likelihood import Structure
from spsur_py.estimators.ml import Search
from spsur_py.inference.information import Information


@dataclass(frozen=True)
class MLSettings:
    """Enough to fit another model in the same way."""

    search: Search
    covariance: bool = True
    exact_traces: bool = False


@dataclass(frozen=True)
class Estimates:
    """Unlabelled numbers, in the order of the fit's `System`."""

    estimator: Literal["ml", "3sls", "gs3sls"]
    structure: Structure
    beta: Array
    lag: Array  # one an equation; zeros if the model has none
    error: Array
    sigma: Array
    covariance: Array | None  # of β, the G lags and the G errors
    breusch_pagan: float | None = None
    loglik: float | None = None
    marginal: float | None = None
    converged: bool = True
    unbounded: bool = False  # the likelihood has no maximum, so `loglik` compares with nothing
    iterations: int = 0
    information: Information | None = None
    settings: MLSettings | None = None
    highest_power: int | None = None  # of W, in the instruments
    defects: tuple[str, ...] = ()  # keys of R_DEFECTS that apply
    notes: tuple[str, ...] = ()
