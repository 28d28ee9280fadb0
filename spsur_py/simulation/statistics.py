"""What replications say of an estimator or test, each figure with its simulation error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spsur_py._types import Array, Mask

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
