"""The absorbed effects, their standard errors, and the tests that they are needed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spsur_py._types import Array, Indices
from spsur_py.design.model import Model
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.spillovers import Dynamics

_MOST_PROBES = 500


def unit_shocks(units: int) -> Array:
    """Z with E(ZZ′) = I, so that the rows of MZ have M's row sums of squares.

    It is I itself for few units. Otherwise it is seeded signs, good to 3% of a standard error.
    """
    if units <= _MOST_PROBES:
        return np.eye(units)
    signs: Array = np.random.default_rng(0).choice([-1.0, 1.0], (units, _MOST_PROBES))
    return signs / math.sqrt(_MOST_PROBES)


@dataclass(frozen=True)
class _Equation:
    """The effects and the error are together y − columns @ values[places]."""

    y: Array
    columns: Array
    places: Indices
    error: float
    filtered_ones: Array  # B·1, through which a period's effect reaches the innovations


class FixedEffects:
    """A model's effects at its estimates. With both kinds, the time effects sum to zero."""

    def __init__(self, model: Model, estimates: Estimates[Any]) -> None:
        self._system, self._panel, self._estimates = model.system, model.panel, estimates

    @cached_property
    def _equations(self) -> list[_Equation]:
        system, lags, found = self._system, self._estimates.positions("spatial lag"), []
        for g, (equation, error) in enumerate(
            zip(system.equations, self._estimates.error, strict=True)
        ):
            columns, places = equation.x, np.flatnonzero(system.equation_of == g)
            if len(lags):
                columns = np.column_stack([columns, system.lag(equation.y)])
                places = np.append(places, lags[g])
            ones = self._filtered(np.ones(self._panel.units), error)
            found.append(_Equation(equation.y, columns, places, float(error), ones))
        return found

    def _filtered(self, values: Array, error: float) -> Array:
        weights = self._system.error_weights
        return values - error * weights._lag(values) if error and weights is not None else values

    def _of_periods(self, own: _Equation, values: Array) -> Array:
        """Each period's mean by generalised least squares."""
        blocks = self._panel.complete_grid(self._filtered(values, own.error))
        means = np.tensordot(blocks, own.filtered_ones, (1, 0)) / (own.filtered_ones**2).sum()
        return np.asarray(means - means.mean(axis=0) if self._panel.unit_effects else means)

    def at(self, values: Array) -> tuple[Array, Array]:
        """The unit and the time effects that go with these estimates; zeros for those not there."""
        system = self._system
        units, periods = (
            np.zeros((self._panel.units, system.size)),
            np.zeros((self._panel.periods, system.size)),
        )
        for g, own in enumerate(self._equations):
            left = own.y - own.columns @ values[own.places]
            if self._panel.unit_effects:
                units[:, g] = self._panel.unit_means(left)
            if self._panel.time_effects:
                periods[:, g] = self._of_periods(own, left)
        return units, periods

    def period_noise(self, g: int) -> float:
        """The variance that equation g's errors leave in one period's effect."""
        return float(self._estimates.sigma[g, g] / (self._equations[g].filtered_ones ** 2).sum())

    def std_errors(self, covariance: Array, of_units: bool) -> Array:
        """From the errors' own mean, and from the estimates that were taken out."""
        system, found = self._system, []
        for g, own in enumerate(self._equations):
            if of_units:
                means, noise = self._panel.unit_means(own.columns), np.ones(1)
                if own.error:
                    spread = Dynamics(system.error_weights, self._panel.units, own.error)
                    noise = np.square(spread.respond(unit_shocks(self._panel.units))).sum(axis=1)
                noise = noise * self._estimates.sigma[g, g] / self._panel.periods
            else:
                means = self._of_periods(own, own.columns)
                noise = np.array(
                    self.period_noise(g) * (1 - self._panel.unit_effects / system.panel.periods)
                )
            block = covariance[np.ix_(own.places, own.places)]
            found.append(np.sqrt(noise + ((means @ block) * means).sum(axis=1)))
        return np.column_stack(found)

    def test(self, covariance: Array, of_units: bool, spread: float = 1) -> tuple[float, int, int]:
        """Wald's test that the effects are all equal, as an F statistic with its two df.

        For one equation without spatial terms it is the textbook F test. `spread` is the mean
        square of the units' variances over their squared mean, by which ln F varies more.
        """
        system, estimates = self._system, self._estimates
        gaps, slopes = [], []
        for own in self._equations:
            both = np.column_stack(
                [own.y - own.columns @ estimates.values[own.places], own.columns]
            )
            ones = own.filtered_ones / np.linalg.norm(own.filtered_ones)
            if of_units:
                means = self._filtered(self._panel.unit_means(both), own.error)
                means = (means - np.outer(ones, ones @ means)) * self._panel.periods**0.5
            else:
                means = self._of_periods(own, both) * np.linalg.norm(own.filtered_ones)
                means = means - means.mean(axis=0)
            gaps.append(means[:, 0])
            slopes.append(means[:, 1:])
        places = np.concatenate([own.places for own in self._equations])
        owner = np.repeat(np.arange(system.size), [len(own.places) for own in self._equations])
        gap, slope, precision = (
            np.column_stack(gaps),
            np.hstack(slopes),
            np.linalg.inv(estimates.sigma),
        )
        # The effects' covariance is Σ⊗I plus a part of low rank, which Woodbury's formula inverts.
        shared = (slope * (gap @ precision)[:, owner]).sum(axis=0)
        block, products = (
            covariance[np.ix_(places, places)],
            slope.T @ slope * precision[np.ix_(owner, owner)],
        )
        wald = np.vdot(gap, gap @ precision)
        cells = self._panel.rows - self._panel.rank
        spare, count = system.size * cells - len(places), system.size * (len(gap) - 1)
        # Σ's divisor has not allowed for the coefficients, and its inverse is too large on average.
        unbiased = (spare - system.size * (system.size - 1)) / estimates.observations
        variance, added = 2 / count + 2 / spare, 0.0
        if of_units and len(estimates.positions("time lag")):
            # A past response's mean holds the errors' own, so the estimates' error moves ln F in
            # the first order. The delta method gives that variance.
            inside = self._within_products(np.asarray(precision, dtype=float), owner)
            gradient = 2 * (inside / estimates.observations - shared / wald)
            added = gradient @ block @ gradient
            wald *= count / (count + np.vdot(block, products))
        else:
            wald -= shared @ block @ np.linalg.solve(np.eye(len(places)) + products @ block, shared)
        power = math.sqrt(variance / (spread * variance + added))  # gives ln F its usual variance
        return float((wald * unbiased / count) ** power), count, spare

    def _within_products(self, precision: Array, owner: Indices) -> Array:
        """Of each column with its equation's innovations times Σ⁻¹, once the effects are out."""
        filtered = [
            self._panel.remove_effects(
                self._filtered(np.column_stack([each.y, each.columns]), each.error)
            )
            for each in self._equations
        ]
        innovations = np.column_stack(
            [
                both @ np.r_[1, -self._estimates.values[each.places]]
                for both, each in zip(filtered, self._equations, strict=True)
            ]
        )
        columns = np.hstack([both[:, 1:] for both in filtered])
        return np.asarray((columns * (innovations @ precision)[:, owner]).sum(axis=0))
