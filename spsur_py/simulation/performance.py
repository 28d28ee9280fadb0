"""Judge estimators and tests against the true values, with the simulation's error."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from spsur_py._types import Array, Mask
from spsur_py.errors import SpsurError, listing, suggestion, warn
from spsur_py.simulation.experiment import read_step

# --------------------------------------------------------------------------------------------------
# The true values against which estimates and tests are judged.

# By term, by (label, term), or under None for every term.
Truth = Mapping[Any, float]


def read_truth(truth: Any, settings: Sequence[Mapping[str, Any]]) -> list[Truth]:
    """Each cell's true values."""
    if truth is None:
        return [{} for _ in settings]
    if callable(truth):
        step = read_step("truth", truth, list(settings[0]), None)
        return [_numbers(step([], dict(cell)), cell) for cell in settings]
    return [_numbers(truth, cell) for cell in settings]


def _numbers(truth: Any, cell: Mapping[str, Any]) -> Truth:
    found = {}
    for key, given in truth.items() if hasattr(truth, "items") else [(None, truth)]:
        value = cell.get(given, given) if isinstance(given, str) else given
        if not isinstance(value, Real):
            which = "truth" if key is None else f"The truth of {key!r}"
            raise SpsurError(
                f"{which} must be a number or the name of a number in the grid, not {value!r}."
                f"{suggestion(value, cell)} Write, for example, truth={{'x_1': 2, 'rho_1': 'rho'}}."
            )
        found[key] = float(value)
    return found


def true_value(truth: Truth, cell: Mapping[str, Any], label: str, term: str) -> float:
    """The most specific entry; failing that, the grid's value of the same name."""
    for key in ((label, term), term, None):
        if key in truth:
            return truth[key]
    value = cell.get(term)
    return float(value) if isinstance(value, Real) else float("nan")


def warn_of_unknown_terms(truths: Sequence[Truth], found: Collection[tuple[str, str]]) -> None:
    """A warning and not an error, so that a misspelt name does not cost a whole run."""
    terms = dict.fromkeys(term for _, term in found)
    named = dict.fromkeys(key for truth in truths for key in truth if key is not None)
    unknown = [key for key in named if key not in terms and key not in found]
    if unknown:
        warn(
            f"truth names {listing(map(repr, unknown))}, which estimate never returned."
            f"{suggestion(unknown[0], terms)} The terms are {listing(terms, 20)}."
        )


# --------------------------------------------------------------------------------------------------
# What replications say of an estimator or test, each figure with its simulation error.

_NORMAL_IQR = 1.35
_RESAMPLES = 2000


class Figure(NamedTuple):
    """A summary of replications, and its Monte Carlo standard error."""

    value: float = math.nan
    error: float = math.nan


def mean(values: Array) -> Figure:
    if len(values) < 2:
        return Figure(float(values[0])) if len(values) else Figure()
    return Figure(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)))


def rate(events: Mask) -> Figure:
    if not len(events):
        return Figure()
    share = float(events.mean())
    return Figure(share, math.sqrt(share * (1 - share) / len(events)))


def root_mean_square(deviations: Array) -> Figure:
    """The error is by the delta method."""
    square = mean(deviations**2)
    root = math.sqrt(square.value)
    return Figure(root, square.error / (2 * root) if root else square.error)


def standard_deviation(values: Array) -> Figure:
    if len(values) < 2:
        return Figure()
    return root_mean_square((values - values.mean()) * math.sqrt(len(values) / (len(values) - 1)))


def quantile_rmse(deviations: Array) -> Figure:
    """√(median² + (IQR/1.35)²), as Baltagi and Pirotte use; it needs no finite moments.

    The error is a bootstrap's. A resample's quartiles are the sample's quantiles at three
    uniform order statistics, whose gaps are Dirichlet, so no resample has to be built.
    """
    count = len(deviations)
    if not count:
        return Figure()
    levels = np.array([[0.25, 0.5, 0.75]])
    if count > 1:
        gaps = np.random.default_rng(0).dirichlet([(count + 1) / 4] * 4, _RESAMPLES)
        levels = np.vstack([levels, gaps.cumsum(axis=1)[:, :3]])
    low, median, high = np.interp(levels.T * (count - 1), np.arange(count), np.sort(deviations))
    values = np.hypot(median, (high - low) / _NORMAL_IQR)
    return Figure(float(values[0]), float(values[1:].std(ddof=1)) if count > 1 else math.nan)
