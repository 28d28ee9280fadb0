"""Average impacts at any horizon, in a system with any feedback, and whether it is stable."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np

from spsur_py._types import Array, Mask
from spsur_py.errors import SpsurError
from spsur_py.inference.average_impacts import MOST_REDRAWS, average_impacts, standard_normal
from spsur_py.inference.multiplier import Multiplier
from spsur_py.linalg import covariance_root
from spsur_py.weights.matrix import Weights

Horizon = int | Literal["long"]

_CELLS_AT_ONCE = 2_000_000
_DIRECTIONS = np.exp(1j * np.linspace(0, np.pi, 9))


class Stability:
    """Judged at a few eigenvalues on the rim of W's spectrum, and on the real line between."""

    def __init__(self, multiplier: Multiplier, weights: Weights | None, values: Array) -> None:
        self._multiplier, self._weights = multiplier, weights
        self._nodes, self._ends = np.zeros(1), (0.0, 0.0)
        if weights is None or not any(term.space_order for term in multiplier.feedback):
            return
        operator = weights._operator
        if operator.is_moderate:
            spectrum = operator.quadrature()[0]
            rim = spectrum[np.unique((spectrum[:, None] / _DIRECTIONS).real.argmax(axis=0))]
            real = spectrum.real[np.abs(spectrum.imag) < 1e-9]
            self._ends = float(real.min(initial=0)), float(real.max(initial=0))
            self._nodes = np.concatenate([rim, np.linspace(*self._ends, 5) * multiplier.is_coupled])
            return
        # The lowest eigenvalue of a large W is costly, and matters only if its bound does.
        self._set_ends(-operator.norm, 1 / operator.safe_interval[1])
        with np.errstate(all="ignore"):
            roots = multiplier.largest_roots(values[None], self._nodes)[0]
        known = operator._norm_is_eigenvalue and roots[-1] >= roots.max()
        if known and self.is_solvable(values[None])[0]:
            self._set_ends(-operator.norm, operator.norm)
        else:
            self._set_ends(*(1 / end for end in operator.stable_interval))

    def _set_ends(self, low: float, high: float) -> None:
        self._ends, self._nodes = (low, high), np.linspace(low, high, 5)

    def is_solvable(self, values: Array) -> Mask:
        """Whether the feedback within one period settles."""
        return self._multiplier.is_solvable(values, *self._ends)

    def largest_root(self, values: Array) -> Array:
        """The model is stable over time if this is below one."""
        return np.asarray(self._multiplier.largest_roots(values, self._nodes).max(axis=1))

    def allows(self, values: Array, horizon: Horizon) -> Mask:
        """Which rows have impacts at this horizon."""
        allowed = self.is_solvable(values)
        if horizon == "long":
            allowed[allowed] = self.largest_root(values[allowed]) < 1
        return allowed


def stable_draws(
    stability: Stability,
    horizon: Horizon,
    values: Array,
    covariance: Array,
    count: int,
    generator: np.random.Generator,
    empirical: bool,
) -> tuple[Array, int]:
    """Normal draws that have impacts at the horizon, and how many others were replaced."""
    root, rejected = covariance_root(covariance), 0
    draws = values + standard_normal(count, len(values), generator, empirical) @ root
    bad = np.flatnonzero(~stability.allows(draws, horizon))
    while len(bad):
        rejected += len(bad)
        if rejected > MOST_REDRAWS * count // 10:
            raise SpsurError("Almost no draw is stable. Ask for the impacts without draws.")
        draws[bad] = values + generator.standard_normal((len(bad), len(values))) @ root
        bad = bad[~stability.allows(draws[bad], horizon)]
    return draws, rejected


@dataclass(frozen=True)
class Response:
    """A multiplier with its weights, and the estimates followed by any draws of them."""

    multiplier: Multiplier
    weights: Weights | None
    values: Array

    def at(self, horizon: Horizon) -> Array:
        """Direct, indirect and total impacts: 3 × rows × equations × names."""
        if self.weights is not None and self.multiplier.is_first_order and horizon in (0, "long"):
            return self._by_traces(self.weights, horizon)
        return np.asarray(self._by_nodes(horizon, every=False)[0])

    def path(self, periods: int) -> Array:
        """`at` each horizon from 0 to `periods`."""
        return self._by_nodes(periods, every=True)

    def _by_traces(self, weights: Weights, horizon: Horizon) -> Array:
        """In the short and the long run the equation is a static one, whose impacts are exact."""
        tables = self.multiplier.coefficients(self.values, np.array([0.0, 1.0]))
        feedback, inputs = (own.sum(axis=0) if horizon == "long" else own[0] for own in tables)
        found = []
        for g in range(self.multiplier.size):
            own, lagged = feedback[:, 0, g, [g]], np.diff(feedback[:, :, g, g])
            static = np.hstack([inputs[:, 0, g], inputs[:, 1, g] - inputs[:, 0, g], lagged])
            found.append(average_impacts(weights, static / (1 - own)))
        return np.stack(found, axis=2)

    def _by_nodes(self, horizon: Horizon, every: bool) -> Array:
        nodes, means = self._quadratures(horizon)
        multiplier = self.multiplier
        cells = len(nodes) * multiplier.size * (multiplier.size + len(multiplier.names))

        def responses(values: Array) -> Iterable[Array]:
            if horizon == "long":
                return [multiplier.long_run(values, nodes)]
            return islice(multiplier.responses(values, nodes), 0 if every else horizon, horizon + 1)

        def averaged(values: Array) -> Iterator[Array]:
            for response in responses(values):
                direct, total = np.einsum("rwgk,mw->mrgk", response, means, optimize=True).real
                yield np.array([direct, total - direct, total])

        batches = np.array_split(self.values, 1 + len(self.values) * cells // _CELLS_AT_ONCE)
        return np.concatenate([list(averaged(own)) for own in batches if len(own)], axis=2)

    def _quadratures(self, horizon: Horizon) -> tuple[Array, Array]:
        """Nodes, and two rows of weights: for the mean of the diagonal, and of the row sums."""
        multiplier, weights = self.multiplier, self.weights
        terms = (*multiplier.feedback, *multiplier.inputs)
        if weights is None or not any(term.space_order for term in terms):
            return np.zeros(1), np.ones((2, 1))
        nodes, shares = weights._operator.quadrature(self._reach(weights, horizon))
        mean = np.full((weights.n, 1), 1 / weights.n)
        sum_nodes, (sum_shares,) = weights._operator.row_sum_quadrature(mean)
        means = np.zeros((2, len(nodes) + len(sum_nodes)), dtype=np.result_type(shares, sum_shares))
        means[0, : len(nodes)], means[1, len(nodes) :] = shares / weights.n, sum_shares
        return np.concatenate([nodes, sum_nodes]), means

    def _reach(self, weights: Weights, horizon: Horizon) -> float:
        """The largest spatial lag in effect, as a share of what the weights allow."""
        norm = weights._operator.norm
        table = self.multiplier.coefficients(self.values, np.array([0.0, -norm, norm]))[0]
        reaches = []
        for feedback in (table[0], table.sum(axis=0)):
            plain = np.eye(self.multiplier.size) - feedback[:, :1]
            spatial = np.linalg.pinv(plain) @ (feedback[:, 1:] - feedback[:, :1])
            reaches.append(float(np.abs(np.linalg.eigvals(spatial)).max()))
        # Over a finite horizon the long run's poles are only approached.
        return max(reaches[0], reaches[1] if horizon == "long" else min(reaches[1], 0.95))
