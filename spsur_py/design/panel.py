"""Which unit and period each row is, and the projection that removes their fixed effects.

References
----------
Lee and Yu (2010), for what the effects cost in observations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from spsur_py._types import Array, Indices, Mask
from spsur_py.errors import DataError

Effects = Literal["pooled", "unit", "time", "twoways"]


@dataclass(frozen=True, eq=False)
class Panel:
    """N units over T periods. Rows are the observed cells, stacked period after period.

    The methods take one column or several, with the rows on the first axis.
    """

    units: int
    periods: int
    effects: Effects = "pooled"
    lee_yu: bool = True  # count the effects as lost observations; splm's direct approach does not
    observed: Mask | None = None  # periods × units. None if all cells are
    row_weights: Array | None = None  # positive, one a row. None if all are one

    # Rows and cells

    @property
    def rows(self) -> int:
        return self.units * self.periods if self.observed is None else len(self._cells)

    @property
    def _cells(self) -> Indices:
        """Each row's place in the flattened grid."""
        return np.arange(self.rows) if self.observed is None else np.flatnonzero(self.observed)

    @property
    def unit_of(self) -> Indices:
        """Each row's unit."""
        return self._cells % self.units

    @property
    def period_of(self) -> Indices:
        """Each row's period."""
        return self._cells // self.units

    @property
    def is_complete(self) -> bool:
        """Whether every cell is observed, and all count the same."""
        return self.row_weights is None and self.rows == self.units * self.periods

    def grid(self, values: NDArray[Any], fill: float = np.nan) -> NDArray[Any]:
        """As periods × units × columns, with `fill` in the cells that are not observed."""
        shape = self.periods, self.units, *values.shape[1:]
        if self.observed is None:
            return values.reshape(shape)
        cells = np.full(shape, fill, dtype=np.result_type(values, fill))
        cells[self.observed] = values
        return cells

    def complete_grid(self, values: NDArray[Any]) -> NDArray[Any]:
        """`grid`, for Kronecker algebra: it holds only if no cell is missing or weighted."""
        if not self.is_complete:
            raise DataError("This needs every unit in every period, and no observation weights.")
        return self.grid(values)

    def from_grid(self, cells: NDArray[Any]) -> NDArray[Any]:
        """Undo `grid`."""
        if self.observed is None:
            return cells.reshape(self.rows, *cells.shape[2:])
        return np.asarray(cells[self.observed])

    def repeat_units(self, values: NDArray[Any]) -> NDArray[Any]:
        """One value a unit, as one a row."""
        if self.observed is None:
            return np.tile(values, (self.periods, *[1] * (values.ndim - 1)))
        return np.asarray(values[self.unit_of])

    def repeat_periods(self, values: NDArray[Any]) -> NDArray[Any]:
        """One value a period, as one a row."""
        counts = self.units if self.observed is None else self.observed.sum(axis=1)
        return np.repeat(values, counts, axis=0)

    def split_periods(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """Each period's rows."""
        counts = np.bincount(self.period_of, minlength=self.periods)
        return np.split(values, counts.cumsum()[:-1])

    def in_periods(self, kept: slice) -> Panel:
        """The panel of some of the periods."""
        periods = np.arange(self.periods)[kept]
        observed, weights = self.observed, self.row_weights
        return replace(
            self,
            periods=len(periods),
            observed=None if observed is None else observed[kept],
            row_weights=None if weights is None else weights[np.isin(self.period_of, periods)],
        )

    # Sums and means

    def unit_sums(self, values: Array) -> Array:
        """Each unit's sum over time, unweighted."""
        return np.asarray(self.grid(values, 0).sum(axis=0))

    def unit_means(self, values: Array) -> Array:
        """Each unit's weighted mean over time; NaN for one that is never observed."""
        return self._means(values, axis=0)

    def period_means(self, values: Array) -> Array:
        """Each period's weighted mean over the units; NaN for one that has none."""
        return self._means(values, axis=1)

    def _means(self, values: Array, axis: int) -> Array:
        if self.is_complete:
            return np.asarray(self.grid(values).mean(axis=axis))
        weights = np.expand_dims(self._cell_weights, tuple(range(2, values.ndim + 1)))
        with np.errstate(invalid="ignore"):
            return np.asarray((weights * self.grid(values, 0)).sum(axis) / weights.sum(axis))

    @cached_property
    def _cell_weights(self) -> Array:
        return self.grid(np.ones(self.rows) if self.row_weights is None else self.row_weights, 0)

    def within(self, values: Array) -> Array:
        """The deviations from `unit_means`."""
        return self.from_grid(self.grid(values) - self.unit_means(values))

    def across(self, values: Array) -> Array:
        """The deviations from `period_means`."""
        return self.from_grid(self.grid(values) - self.period_means(values)[:, None])

    def time_invariant(self, values: Array) -> Mask:
        """Which columns no unit changes."""
        return is_rounding(self.within(values), values)

    # Fixed effects

    @property
    def unit_effects(self) -> bool:
        return self.effects in ("unit", "twoways")

    @property
    def time_effects(self) -> bool:
        return self.effects in ("time", "twoways")

    def with_effects(self, effects: Effects, lee_yu: bool = True) -> Panel:
        return replace(self, effects=effects, lee_yu=lee_yu)

    def remove_effects(self, values: Array) -> Array:
        """v − D(D′ΔD)⁻D′Δv, where D holds the effects' dummies and Δ the rows' weights."""
        if self.unit_effects:
            values = self.within(values)
        if not self.time_effects:
            return values
        if self.is_complete or not self.unit_effects:
            return self.across(values)
        # By Frisch and Waugh, regress what is left on the period dummies less their unit means.
        weights, free = self._cell_weights, self._free_periods
        totals = weights.sum(axis=0)
        shares = weights / np.where(totals > 0, totals, 1)
        normal = np.diag(weights.sum(axis=1)) - shares @ weights.T
        sums = np.einsum("ti,ti...->t...", weights, self.grid(values, 0))
        time_effects = np.zeros_like(sums)
        time_effects[free] = np.linalg.solve(normal[np.ix_(free, free)], sums[free])
        return values - self.within(self.repeat_periods(time_effects))

    @cached_property
    def _free_periods(self) -> Indices:
        """Those with an effect beside the units': all but one of each set that units link."""
        from scipy.sparse.csgraph import connected_components

        seen = np.sign(self._cell_weights)
        linked = connected_components(seen @ seen.T, directed=False)[1]
        return np.delete(np.arange(self.periods), np.unique(linked, return_index=True)[1])

    @property
    def rank(self) -> int:
        """Of the effects' dummies."""
        units, periods = self.units, self.periods
        if self.observed is not None:
            units, periods = (int(self.observed.any(axis=axis).sum()) for axis in (0, 1))
        if self.effects == "twoways":
            return units + (periods - 1 if self.observed is None else len(self._free_periods))
        return units if self.unit_effects else periods if self.time_effects else 0

    @property
    def observations(self) -> int:
        """What the rows are worth, once the effects are out."""
        return self.rows - self.rank if self.lee_yu else self.rows

    @property
    def sample_divisor(self) -> int:
        """For a sample covariance: R's rows − 1, unless the effects have taken the mean."""
        return self.observations - (self.effects == "pooled")

    # Lee and Yu's transformation leaves a complete panel of N − 1 units, or of T − 1 periods.

    @property
    def lost_units(self) -> int:
        return int(self.time_effects and self.lee_yu)

    @property
    def lost_periods(self) -> int:
        return int(self.unit_effects and self.lee_yu)

    @property
    def effective_units(self) -> int:
        return self.units - self.lost_units

    @property
    def effective_periods(self) -> int:
        return self.periods - self.lost_periods


def is_rounding(left: Array, values: Array, share: float = 1e-14) -> Mask:
    """Of which columns of `values` no more than rounding is `left`."""
    return np.asarray(np.abs(left).max(axis=0) <= share * np.abs(values).max(axis=0))


def diagonal_before_centring(target: Array) -> Array:
    """The diagonal matrix D for which JDJ has the diagonal `target`, where J removes the mean."""
    units = target.shape[-1]
    shift = target.sum(axis=-1, keepdims=True) / (units * (units - 1))
    return np.asarray((target - shift) * units / (units - 2))
