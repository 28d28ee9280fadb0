"""Unit and period means, and what is left without them. Rows stack period after period."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spsur_py._types import Array, Mask
from spsur_py.weights.matrix import Weights


@dataclass(frozen=True)
class Absorbed:
    """The fixed effects that are taken out, and what that costs (Lee and Yu 2010)."""

    unit: bool = False
    time: bool = False
    lee_yu: bool = True  # count the means as lost observations; splm's direct approach does not

    @property
    def name(self) -> str:
        """As the argument `effects` says it."""
        return ("pooled", "unit", "time", "twoways")[self.unit + 2 * self.time]

    @property
    def lost_periods(self) -> int:
        return int(self.unit and self.lee_yu)

    @property
    def lost_units(self) -> int:
        return int(self.time and self.lee_yu)

    def remove(self, values: Array, periods: int) -> Array:
        """The values less the means that are absorbed."""
        values = within(values, periods) if self.unit else values
        return across(values, periods) if self.time else values


class FilteredMean:
    """What a period's effect costs under the filter B = I − bW, if W's row sums differ.

    The effect reaches the innovations ε along d = B·1, so they must lose that direction and not
    the constant. d lies in the plane of the constant and of w, the row sums' deviations from their
    mean. Turning that plane until d is constant gives back the usual case: ε loses its period
    means, and only its coordinate along w changes, to the one at right angles to d.
    """

    def __init__(self, weights: Weights) -> None:
        sums, root = weights._row_sums, weights.n**0.5
        self.mean, self.spread = float(sums.mean()), float(sums.std())
        self.direction: Array = (sums - self.mean) / (self.spread * root)  # w, of length one
        plane = np.column_stack([self.direction, np.full(weights.n, 1 / root)])
        self._probes = np.vstack([self.direction, weights._lag(plane, transpose=True).T])

    def coordinates(self, values: Array) -> Array:
        """3 × periods × columns: of z along w, of Wz along w, and of Wz along the constant."""
        blocks = values.reshape(-1, len(self.direction), values.shape[1])
        return np.asarray((self._probes @ blocks).swapaxes(0, 1))

    def turned(self, coordinates: Array, error: Array) -> tuple[Array, Array, Array]:
        """For z without period means: Bz's coordinate along w, minus its slope, its curvature."""
        plain, lagged, lagged_mean = coordinates
        length = np.hypot(1 - error * self.mean, error * self.spread)
        cos, sin = (1 - error * self.mean) / length, error * self.spread / length
        along, constant = plain - error * lagged, -error * lagged_mean
        kept, lost = cos * along + sin * constant, cos * constant - sin * along
        speed = self.spread / length**2  # of the turn, as b grows
        acceleration = 2 * speed * (cos * self.mean - sin * self.spread) / length
        slope = cos * lagged + sin * lagged_mean - speed * lost
        curvature = acceleration * lost - speed**2 * kept
        return kept, slope, curvature + 2 * speed * (sin * lagged - cos * lagged_mean)


def period_means(values: Array, periods: int) -> Array:
    """Each period's mean over the units."""
    means: Array = values.reshape(periods, len(values) // periods, *values.shape[1:]).mean(axis=1)
    return means


def across(values: Array, periods: int) -> Array:
    """The deviations from `period_means`."""
    means = period_means(values, periods)
    blocks = values.reshape(periods, len(values) // periods, *values.shape[1:])
    deviations: Array = (blocks - means[:, None]).reshape(values.shape)
    return deviations


def diagonal_before_centring(target: Array) -> Array:
    """The diagonal matrix D for which JDJ has the diagonal `target`, where J removes the mean."""
    units = target.shape[-1]
    shift = target.sum(axis=-1, keepdims=True) / (units * (units - 1))
    return np.asarray((target - shift) * units / (units - 2))


def unit_means(values: Array, periods: int) -> Array:
    """Each unit's mean over time."""
    means: Array = values.reshape(periods, len(values) // periods, *values.shape[1:]).mean(axis=0)
    return means


def within(values: Array, periods: int) -> Array:
    """The deviations from `unit_means`."""
    means = unit_means(values, periods)
    deviations: Array = (values.reshape(periods, *means.shape) - means).reshape(values.shape)
    return deviations


def is_rounding(left: Array, values: Array, share: float = 1e-14) -> Mask:
    """Of which columns of `values` no more than rounding is `left`."""
    return np.asarray(np.abs(left).max(axis=0) <= share * np.abs(values).max(axis=0))


def time_invariant(values: Array, periods: int) -> Mask:
    """Which columns no unit changes."""
    return is_rounding(within(values, periods), values)
