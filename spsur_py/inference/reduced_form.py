"""Solve a system for its responses, with its feedback in space, time and across equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spsur_py._types import Array
from spsur_py.design.system import System
from spsur_py.errors import DataError
from spsur_py.inference.multiplier import Term
from spsur_py.weights.matrix import Weights, from_unit_rows, to_unit_rows


def _own_lags_inverse(weights: Weights | None, values: Array) -> Callable[[Array], Array]:
    """Column g times (I − values[g]·W)⁻¹, with the factors kept."""
    if weights is None:
        return np.copy
    solvers = {g: weights._operator.solver(a) for g, a in enumerate(values.tolist()) if a}

    def solve(columns: Array) -> Array:
        solved = columns.copy()
        for g, solver in solvers.items():
            by_unit = solver.solve(to_unit_rows(columns[:, g], weights.n))
            solved[:, g] = from_unit_rows(by_unit, (len(columns),))
        return solved

    return solve


def spatial_filter_inverse(system: System, error: Array) -> Callable[[Array], Array]:
    """From innovations to spatially correlated errors."""
    return _own_lags_inverse(system.error_weights, error)


class ReducedForm:
    """y = (the `terms` of y) + shocks. Rows stack period after period, and y starts from zero."""

    def __init__(self, system: System, terms: Sequence[Term], values: Array) -> None:
        self._weights, self._units, self._size = system.weights, system.panel.units, system.size
        self._values = values
        self._current = [term for term in terms if not term.time_order]
        self._past = [term for term in terms if term.time_order]

    def _in_space(self, values: Array, order: int) -> Array:
        for _ in range(order):
            assert self._weights is not None
            values = self._weights._lag(values)
        return values

    def column(self, term: Term, y: Array) -> Array:
        """The regressor that a term makes of the responses."""
        gone = term.time_order * self._units
        source = np.concatenate([np.zeros(gone), y[: len(y) - gone, term.source]])
        return self._in_space(source, term.space_order)

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        size, units, weights = self._size, self._units, self._weights
        if all(own.source == own.equation and own.space_order == 1 for own in self._current):
            lags = np.zeros(size)
            for term in self._current:
                lags[term.equation] += self._values[term.place]
            return _own_lags_inverse(weights, lags)
        matrix = sparse.eye_array(size * units, format="csc")
        for term in self._current:
            power = sparse.eye_array(units, format="csr")
            for _ in range(term.space_order):
                assert weights is not None
                power = weights._matrix @ power
            cell = np.zeros((size, size))
            cell[term.equation, term.source] = self._values[term.place]
            matrix = matrix - sparse.kron(power, cell, format="csc")
        try:
            factor = splu(sparse.csc_matrix(matrix), permc_spec="MMD_AT_PLUS_A")
        except RuntimeError:
            raise DataError("The equations cannot be solved for the responses.") from None
        return lambda shocks: factor.solve(shocks.reshape(-1, units * size).T).T.reshape(
            shocks.shape
        )

    def __call__(self, shocks: Array) -> Array:
        """The responses, one column an equation."""
        if not self._past:
            return self._solve(shocks)
        path = shocks.reshape(-1, self._units, self._size).copy()
        for t, now in enumerate(path):
            for term in self._past:
                if term.time_order <= t:
                    before = self._in_space(
                        path[t - term.time_order, :, term.source], term.space_order
                    )
                    now[:, term.equation] += self._values[term.place] * before
            now[:] = self._solve(now)
        return path.reshape(shocks.shape)
