"""What a score must lose to have mean zero.

With v = Σ⁻¹ε, the score of a parameter of equation g is Σ v_g·(r − d·ε_g) over units and periods,
where r is its regressor. If r depends on ε_g, the right share d gives it mean zero for any Σ:

- Maximum likelihood takes d = tr(P)/N for a spatial parameter.
- Under heteroskedasticity each unit needs its own, d_i = P_ii (Liu and Yang 2015).
- Unit means tie every period's past y to ε, which adds a term to the shares of the spatial lag and
  the time lags (Yu, de Jong and Lee 2008; Yang 2018).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spsur_py._types import Array
from spsur_py.design.panel import diagonal_before_centring
from spsur_py.estimators.spillovers import Dynamics, Spillover, through_filter
from spsur_py.estimators.sur.likelihood import Likelihood

_STEP = 1e-6
# Unit by unit, the dynamic terms are fitted by P(a) and P(a)² at these shares of the interval.
_BASIS_POINTS = np.array([-0.5, 0.0, 0.5, 0.8])
# A path of finite length is smooth in w even where the long run is not.
_USUAL_REACH = 0.9


@dataclass(frozen=True)
class Share:
    """One parameter's d: a number, or one a unit. Places count β, the G lags and the G errors."""

    place: int
    equation: int
    value: Any
    slopes: dict[int, Any]  # by the place of the parameter that moves it


class Centring:
    """The shares of every parameter whose regressor depends on the innovations."""

    def __init__(self, likelihood: Likelihood, het: bool, corrected: bool, start: Array) -> None:
        self._likelihood, self._start = likelihood, start
        self._system = system = likelihood.moments.system
        self.het, self.corrected = het, corrected
        count, structure = len(system.regressors), likelihood.structure
        # For each equation, the places of its lag, time lag, space-time lag and error, or None.
        self.places: list[list[int | None]] = [
            [count + g if structure.lag else None, None, None, None] for g in range(system.size)
        ]
        self._gains = np.zeros(system.size)
        for at, (column, g) in enumerate(zip(system.regressors, system.equation_of, strict=True)):
            if column.role or column.gain:
                self.places[g][1 + column.is_spatial_lag] = at
                self._gains[g] = column.gain
        for g in range(system.size if structure.error else 0):
            self.places[g][3] = count + system.size + g

    def _values(self, theta: Array, g: int) -> Array:
        return np.array([0.0 if at is None else theta[at] for at in self.places[g]])

    def _in_levels(self, g: int, values: Array) -> tuple[float, float, float]:
        """The lag and the two time lags. Growth on its starting level is a model of that level."""
        (lag, time_lag, space_time_lag), gain = values[:3].tolist(), float(self._gains[g])
        if not gain:
            return lag, time_lag, space_time_lag
        return lag, 1 + gain * time_lag, gain * space_time_lag - lag

    def shares(self, theta: Array) -> list[Share]:
        """At these values of β, the lags and the errors."""
        spatial = self._spatial_shares(theta[len(self._system.regressors) :])
        found = []
        for g, places in enumerate(self.places):
            dynamic = (
                self._dynamic_shares(g, self._values(theta, g)[:3]) if self.corrected else None
            )
            for kind, place in enumerate(places):
                if place is None:
                    continue
                value, slope = spatial.get(place, (0.0, 0.0))
                slopes = {place: slope}
                if dynamic is not None and kind < 3:
                    value = value + dynamic[0, kind]
                    for other, change in zip(places[:3], dynamic[1:, kind], strict=True):
                        if other is not None:
                            slopes[other] = slopes.get(other, 0.0) + change
                found.append(Share(place, g, value, slopes))
        return found

    def _spatial_shares(self, deltas: Array) -> dict[int, tuple[Any, Any]]:
        likelihood, system = self._likelihood, self._system
        present = np.flatnonzero(likelihood.selector.any(axis=1))
        if not len(present):
            return {}
        if self.het:
            lost = -likelihood.lost_logdet(deltas)[1:] if system.panel.lost_units else 0 * deltas
            rows = self._diagonals(deltas[present], lost[..., present])
        else:
            rows = -likelihood.jacobian(deltas)[1:, present] / system.panel.observations
        return dict(
            zip((len(system.regressors) + present).tolist(), zip(*rows, strict=True), strict=True)
        )

    def _diagonals(self, values: Array, lost: Array) -> Array:
        """The units' shares for each P(a) and its slope P(a)², whose traces have `lost` so much."""
        operator, units = self._likelihood.operators[0], self._system.panel.units
        diagonals = operator.diagonal(values)
        if not self._system.panel.lost_units:
            return diagonals
        # JP has the diagonal of P less its column sums over N. In a large W their mean will do.
        sums = np.repeat(lost[:, :, None], units, axis=2)
        for at, value in enumerate(values.tolist() if operator.is_moderate else ()):
            reached, solver = np.ones((units, 1)), operator.solver(value)
            for power in range(2):
                reached = solver.solve(operator.matrix.T @ reached, True)
                sums[power, at] += reached[:, 0] - reached.mean()
        return diagonal_before_centring(diagonals - sums / units)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Nodes and weights for the trace of a function of W, less what time effects take."""
        system, structure = self._system, self._likelihood.structure
        in_space = any(places[2] is not None for places in self.places)
        if not (structure.lag or structure.error or in_space):
            return np.zeros(1), np.array([float(system.panel.effective_units)])
        operator = self._likelihood.operators[0]
        values = np.array([self._values(self._start, g) for g in range(system.size)])
        lag, time_lag, space_time_lag = np.transpose(
            [self._in_levels(g, row) for g, row in enumerate(values)]
        )
        error = values[:, 3]
        long_run = np.abs(lag + space_time_lag) / np.maximum(1 - time_lag, 1e-3) * operator.norm
        nearest = np.abs([lag, error]).max() * operator.norm
        # The correction moves the lags a little, so leave them some room.
        reach = max(nearest + 0.1 * (1 - nearest), min(long_run.max(), _USUAL_REACH))
        nodes, weights = operator.quadrature(reach)
        if system.panel.lost_units:
            lost, shares = self._likelihood.lost_spectrum
            return np.append(nodes, lost), np.append(weights, -shares.mean(axis=0))
        return nodes, weights

    def _responses(self, g: int, values: Array) -> Array:
        """3 × periods × nodes: how Wy, past y and past Wy answer a shock 0, 1, … periods ago."""
        nodes, periods = self._spectrum[0], self._system.panel.periods
        lag, time_lag, space_time_lag = self._in_levels(g, values)
        now = 1 / (1 - lag * nodes)
        path = now * ((time_lag + space_time_lag * nodes) * now) ** np.arange(periods)[:, None]
        past = np.vstack([0 * now, path[:-1]])
        if self._gains[g]:
            path, past = path - past, self._gains[g] * past
        return np.array([nodes * path, past, nodes * past])

    def _dynamic_shares(self, g: int, values: Array) -> Array:
        """The terms that unit means add to the three shares; then their slopes in each value."""
        periods = self._system.panel.periods
        pairs = np.arange(periods - 1, 0, -1) / (periods * (periods - 1))  # of periods so far apart

        def at(point: Array) -> Array:
            return np.asarray(-pairs @ self._responses(g, point)[:, 1:])

        slopes = [(at(values + h) - at(values - h)) / (2 * _STEP) for h in _STEP * np.eye(3)]
        functions = np.array([at(values), *slopes])
        means = (functions @ self._spectrum[1]).real / self._system.panel.effective_units
        if not (self.het and self._likelihood.structure.lag):
            return np.asarray(means)
        fit, deviations = self._basis
        return np.asarray(means[..., None] + (functions @ fit).real @ deviations)

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        """Least squares from a function at the nodes to P(a) and P(a)², and their shares."""
        operator, nodes = self._likelihood.operators[0], self._spectrum[0]
        points = _BASIS_POINTS / operator.norm
        ratios = nodes / (1 - points[:, None] * nodes) / operator.norm
        fit = np.linalg.pinv(np.vstack([np.ones(len(nodes)), ratios, ratios**2]), 1e-5)
        shares = self._diagonals(points, np.zeros((2, len(points))))
        shares = shares / operator.norm ** np.array([1, 2])[:, None, None]
        shares = shares.reshape(-1, self._system.panel.units)
        return fit[:, 1:], shares - shares.mean(axis=1, keepdims=True)

    def mutual_traces(self, theta: Array, shares: list[Share]) -> Array:
        """tr(F̃F̃) for each pair of shares, where F̃ = M(F − d) and M removes the unit means.

        For normal errors of one variance, it is what the scores' covariance has beyond the
        cross-products of their regressors. Different equations have none.
        """
        (nodes, weights), periods = self._spectrum, self._system.panel.periods
        traces = np.zeros((len(shares),) * 2)
        for g, places in enumerate(self.places):
            values = self._values(theta, g)
            error = np.outer(np.arange(periods) == 0, nodes / (1 - values[3] * nodes))
            kept = [at is not None for at in places]
            responses = np.array([*self._responses(g, values), error])[kept]
            own = [at for at, share in enumerate(shares) if share.equation == g]
            responses[:, 0] -= np.array([shares[at].value for at in own])[:, None]
            # Each F is a lower triangular Toeplitz matrix in time, so sums give the traces.
            row_sums = responses.cumsum(axis=1)
            first, totals = responses[:, 0], row_sums.sum(axis=1)
            crossed = np.einsum("ktw,ltw,w->kl", row_sums[:, ::-1], row_sums, weights)
            block = periods * (first * weights) @ first.T - (crossed + crossed.T) / periods
            traces[np.ix_(own, own)] = (block + (totals * weights) @ totals.T / periods**2).real
        return traces

    def spillovers(self, theta: Array) -> list[Spillover]:
        """Each share's F."""
        system, found = self._system, []
        for g, places in enumerate(self.places):
            values = self._values(theta, g)
            dynamics = Dynamics(system.weights, system.panel.units, *self._in_levels(g, values))
            kinds, error = [(True, False), (False, True), (True, True)], float(values[3])
            own = [dynamics.spillover(*kind) for kind in kinds]
            if self._gains[g]:
                own = _of_growth(own, float(self._gains[g]))
            own = [through_filter(spillover, system, error) for spillover in own]
            own.append(
                Dynamics(system.error_weights, system.panel.units, error).spillover(True, False)
            )
            found += [each for each, place in zip(own, places, strict=True) if place is not None]
        return found


def _of_growth(of_level: list[Spillover], gain: float) -> list[Spillover]:
    """To W times the growth, to the starting level, and to its spatial lag."""
    in_space, in_time, in_both = of_level
    return [
        lambda shocks, transpose: in_space(shocks, transpose) - in_both(shocks, transpose),
        lambda shocks, transpose: gain * in_time(shocks, transpose),
        lambda shocks, transpose: gain * in_both(shocks, transpose),
    ]
