"""Maximum likelihood: R's alternation between Σ and the rest, and the exact maximum."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spsur_py._types import Array, Mask
from spsur_py.errors import DataError, SpsurError
from spsur_py.estimators.newton import Peak, maximise
from spsur_py.estimators.sur.likelihood import Likelihood, Point
from spsur_py.resources import step_done

# Peaks closer than this share of the interval are one peak.
_SAME_PEAK = 0.02
_CRITICAL = 1.96
_STEPS_ALONG_RIDGE = 1.25 ** np.arange(1, 12)  # in halves of the usual interval
_SETTLED, _MOST_ROUNDS_TO_SETTLE = 1e-8, 2000
_MOST_EQUATIONS_TO_SWAP_SINGLY = 8


@dataclass(frozen=True)
class Search:
    """When the search stops, and where it looks."""

    tolerance: float = 1e-3
    most_rounds: int = 200
    fixed_rounds: bool = False  # run `most_rounds` and call that converged
    exact: bool = False
    interval: tuple[float, float] | None = None  # cut down to the stable interval
    start: tuple[float, ...] | None = None  # a refit's deltas, if there can be only one peak


@dataclass(frozen=True)
class Round:
    """One maximisation at a fixed Σ."""

    loglik: float
    deltas: Array


@dataclass(frozen=True)
class MLEstimate:
    """The estimates. `sigma` is in the data's units."""

    beta: Array
    lag: Array
    error: Array
    sigma: Array
    loglik: float
    rounds: tuple[Round, ...]
    converged: bool
    at_bound: Mask  # for the lags, then the errors
    left_lower_peak: bool = False  # whether a climb from zero, which R takes, ends lower


def maximise_likelihood(likelihood: Likelihood, search: Search) -> MLEstimate:
    """Climb from zero. With both lag and error, also look for other peaks, and take the highest."""
    maximiser = _Maximiser(likelihood, search)
    point, rounds, converged = maximiser.alternate(None)
    several_peaks = likelihood.structure.lag and likelihood.structure.error
    if not (search.exact or several_peaks):
        return maximiser.estimate(point, rounds, converged)
    nearest = maximiser.nearest_maximum(maximiser.coordinates(point))
    best = maximiser.highest(nearest) if several_peaks else nearest
    if search.exact:
        point = likelihood.point_at(best.x)
        rounds = [*rounds, Round(best.value, point.deltas)]
        return maximiser.estimate(point, rounds, best.converged)
    if best is nearest:
        return maximiser.estimate(point, rounds, converged)
    # R never gets here, so there are no digits of its early stop to keep.
    maximiser.search = replace(search, tolerance=_SETTLED, most_rounds=_MOST_ROUNDS_TO_SETTLE)
    on_top = maximiser.alternate(likelihood.point_at(best.x))
    return replace(maximiser.estimate(*on_top), left_lower_peak=True)


def ridge_covariance(
    likelihood: Likelihood, search: Search, found: MLEstimate, covariance: Array
) -> Array | None:
    """For intervals, where a lag and an error stand in for each other along a flat ridge.

    The curvature at the peak then overstates what is known. The covariance is stretched until each
    lag's 95% interval holds all that the LR test accepts. None if it nearly does so already.
    """
    maximiser, moments = _Maximiser(likelihood, search), likelihood.moments
    deltas = np.concatenate([found.lag, found.error])
    start = np.concatenate([moments.phi(found.beta, found.lag), deltas[maximiser.first]])
    peak, stretched = maximiser.nearest_maximum(start), covariance
    for free, g in enumerate(maximiser.first[maximiser.first < moments.size].tolist()):
        place = len(found.beta) + g
        half_width = _CRITICAL * covariance[place, place] ** 0.5
        reach = max(maximiser.reach(peak, free, side * half_width) for side in (-1, 1))
        wanted, column = reach**2 * covariance[place, place], stretched[place]
        if reach > 1 and wanted > column[place]:
            stretched = (
                stretched + np.outer(column, column) * (wanted / column[place] - 1) / column[place]
            )
    return None if stretched is covariance else stretched


class _Maximiser:
    def __init__(self, likelihood: Likelihood, search: Search) -> None:
        self.likelihood, self.search = likelihood, search
        self.moments = likelihood.moments
        size = self.moments.size
        self.first = likelihood.selector.argmax(axis=0)  # a delta for each free parameter
        self.operators = [likelihood.operators[at // size] for at in self.first]
        self.interpolated = any(operator.eigenvalues is None for operator in self.operators)
        self.wanted = search.interval or (-np.inf, np.inf)
        self.widened = False
        self._set_bounds([operator.safe_interval for operator in self.operators])
        if (self.lower >= self.upper).any():
            self._widen()
        if (self.lower >= self.upper).any():
            low, high = self.operators[int(np.argmax(self.lower >= self.upper))].stable_interval
            raise SpsurError(
                f"interval={search.interval} lies outside ({low:.4g}, {high:.4g}), where a model "
                "with these weights is stable."
            )

    def _set_bounds(self, intervals: list[tuple[float, float]]) -> None:
        ends = np.reshape(intervals, (-1, 2))
        self.lower = np.maximum(ends[:, 0], self.wanted[0])
        self.upper = np.minimum(ends[:, 1], self.wanted[1])

    def _widen(self) -> None:
        self.widened = True
        self._set_bounds([operator.full_interval for operator in self.operators])

    def _maximise(
        self, objective: Callable[..., tuple[float, Array, Array]], start: Array, rough: bool
    ) -> Peak:
        """Within the interval known to be safe; within the true one only if that binds."""
        unbounded = np.full(len(start) - len(self.first), np.inf)
        # A climb's error is about the square of its last step, and refits need no twelve digits.
        last_step = 1e-6 if self.search.start is None else 5e-4
        peak = maximise(
            partial(objective, rough=rough),
            start,
            np.concatenate([-unbounded, self.lower]),
            np.concatenate([unbounded, self.upper]),
            tolerance=2e-3 if rough else last_step,
            most_steps=40 if rough else 200,
        )
        free = peak.x[len(unbounded) :]
        held = ((free <= self.lower) & (self.lower > self.wanted[0])) | (
            (free >= self.upper) & (self.upper < self.wanted[1])
        )
        if held.any() and self.interpolated and not self.widened:
            self._widen()
            return self._maximise(objective, peak.x, rough)
        return peak

    def alternate(self, start: Point | None) -> tuple[Point, list[Round], bool]:
        """R's scheme: Σ from the residuals, then the rest at that Σ, until ℓ settles."""
        likelihood, moments, search = self.likelihood, self.moments, self.search
        free = np.zeros(len(self.first))
        point = Point(moments, np.zeros(2 * moments.size), np.diag(moments.scale**2))
        self._check_identified(point)
        if start is not None:
            free, point = start.deltas[self.first], start
        elif search.start is not None:
            free = np.clip(np.array(search.start)[self.first], self.lower, self.upper)
            point = Point(moments, likelihood.selector @ free, np.diag(moments.scale**2))
        rounds: list[Round] = []
        # R's ℓ counts the period that demeaning costs, and its tolerance is for that.
        tolerance = (
            search.tolerance * moments.system.panel.effective_periods / moments.system.panel.periods
        )
        # The exact maximum is left to Newton's method, which needs only a fair start.
        for _ in range(1 + (min(search.most_rounds, 3) if search.exact else search.most_rounds)):
            precision = likelihood.precision(likelihood.sigma(point, centred=not search.exact))
            objective = partial(likelihood.given_sigma, precision=precision)
            if self.interpolated and not rounds and not free.any():
                free = self._maximise(objective, free, rough=True).x
            peak = self._maximise(objective, free, rough=False)
            free = peak.x
            point = Point(moments, likelihood.selector @ free, precision)
            rounds.append(Round(peak.value, point.deltas))
            step_done("likelihood")
            if len(rounds) > 1 and abs(peak.value - rounds[-2].loglik) < tolerance:
                return point, rounds, peak.converged
        return point, rounds, search.fixed_rounds

    def _check_identified(self, start: Point) -> None:
        """Wy needs something of its own: a lag of y among the regressors leaves it none."""
        moments, system = self.moments, self.moments.system
        self.likelihood.precision(self.likelihood.sigma(start, centred=False))
        own = np.diag(moments.plain)[moments.width : moments.width + moments.size] / moments.rows
        explained = own <= 1e-20 * np.square(moments.lag_on_q).sum(axis=0)
        if self.likelihood.structure.lag and system.restrictions is None and explained.any():
            raise DataError(
                f"In {system.describe(int(explained.argmax()))} the regressors already hold the "
                "spatial lag of the response. The model adds it itself, so take it out."
            )

    def coordinates(self, point: Point) -> Array:
        return np.concatenate([point.phi, point.deltas[self.first]])

    def nearest_maximum(self, start: Array, rough: bool = False) -> Peak:
        """The exact maximum nearest to `start`."""
        return self._maximise(self.likelihood.concentrated, start, rough)

    def highest(self, own: Peak) -> Peak:
        """The best of `own` and the peaks reached from the other starting points of `_starts`."""
        likelihood, split = self.likelihood, self.moments.free
        # What a rough log-determinant can get wrong.
        margin = 2e-3 * self.moments.rows * self.moments.size if self.interpolated else 1e-2
        seen, best, searched = [own.x[split:]], own, None
        while searched is not best:
            searched, centre = best, likelihood.point_at(best.x)
            precision = likelihood.precision(likelihood.sigma(centre, centred=False))
            for free in self._starts(centre.deltas, spread=best is own):
                if self._is_among(free, seen):
                    continue
                start = self.coordinates(Point(self.moments, likelihood.selector @ free, precision))
                try:
                    peak = self.nearest_maximum(start, rough=True)
                    step_done("other peaks")
                    if self._is_among(peak.x[split:], seen):
                        continue
                    seen.append(peak.x[split:])
                    if peak.value > best.value - margin:
                        peak = self.nearest_maximum(peak.x)
                except DataError:
                    continue  # this start ran into a singular Σ, which is no peak
                if peak.converged and peak.value > best.value + 1e-6:
                    best = peak if not self._is_among(peak.x[split:], [best.x[split:]]) else best
        return best

    def reach(self, peak: Peak, free: int, step: float) -> float:
        """How many steps one spatial parameter can take before the LR test rejects it, or 0."""
        at, x, reach, last_drop = self.moments.free + free, peak.x, 0.0, 0.0
        others = np.delete(np.arange(len(x)), at)
        unbounded = np.full(self.moments.free, np.inf)
        lower, upper = np.r_[-unbounded, self.lower], np.r_[unbounded, self.upper]

        def profile(rest: Array) -> tuple[float, Array, Array]:
            value, gradient, hessian = self.likelihood.concentrated(np.insert(rest, at, held), True)
            return value, gradient[others], hessian[np.ix_(others, others)]

        top = self.likelihood.concentrated(x, True)[0]
        for steps in _STEPS_ALONG_RIDGE:
            held = peak.x[at] + steps * step
            if not lower[at] < held < upper[at]:
                break
            try:
                ridge = maximise(profile, x[others], lower[others], upper[others], 1e-3, 40)
            except DataError:
                break  # Σ is singular there
            x, drop = np.insert(ridge.x, at, held), max(2 * (top - ridge.value), 0) ** 0.5
            if drop > _CRITICAL:
                between = (_CRITICAL - last_drop) / (drop - last_drop)
                return reach and reach + (steps - reach) * between
            reach, last_drop = steps, drop
        return reach

    def _is_among(self, free: Array, others: list[Array]) -> bool:
        gaps = np.abs(np.array(others) - free) / (self.upper - self.lower)
        return bool((gaps.max(axis=1) < _SAME_PEAK).any())

    def _starts(self, deltas: Array, spread: bool) -> Iterator[Array]:
        """A lag and an error can stand in for each other, so peaks come in near mirror images."""
        size, selector = self.moments.size, self.likelihood.selector
        mirror = np.roll(deltas, size)
        starts = [mirror]
        if 1 < size <= _MOST_EQUATIONS_TO_SWAP_SINGLY:
            starts += [
                np.where(np.arange(2 * size) % size == g, mirror, deltas) for g in range(size)
            ]
        for start in starts:
            yield np.clip(start @ selector / selector.sum(axis=0), self.lower, self.upper)
        for lag_high in (True, False) if spread else ():
            share = np.where((self.first < size) == lag_high, 0.9, 0.2)
            yield self.lower + share * (self.upper - self.lower)

    def estimate(self, point: Point, rounds: list[Round], converged: bool) -> MLEstimate:
        moments, free = self.moments, point.deltas[self.first]
        sigma = self.likelihood.sigma(point, centred=not self.search.exact)
        edge = 1e-6 * (self.upper - self.lower)
        at_bound = (free <= self.lower + edge) | (free >= self.upper - edge)
        return MLEstimate(
            beta=moments.beta(point.phi, point.lag),
            lag=point.lag,
            error=point.error,
            sigma=sigma * np.outer(moments.scale, moments.scale),
            loglik=rounds[-1].loglik,
            rounds=tuple(rounds),
            converged=converged,
            at_bound=self.likelihood.selector @ at_bound > 0,
        )
