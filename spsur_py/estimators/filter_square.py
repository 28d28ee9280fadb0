"""C = B′B for the error filter B = I − error·W, and M = I + κC, which unit effects bring in."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from spsur_py._types import Array
from spsur_py.weights.algebra.factor import Pencil
from spsur_py.weights.matrix import Weights

# For differences of ln|M|: truncation and rounding then both stay near 1e-7 of a curvature.
_STEP = 2e-4
_IDENTITY = np.array([1.0, 0.0, 0.0])
_known: WeakKeyDictionary[Weights, FilterSquare] = WeakKeyDictionary()


def square_multiples(error: float) -> Array:
    """Rows: C and its two derivatives, as multiples of I, W + W′ and W′W."""
    return np.array([[1.0, -error, error * error], [0.0, -1.0, 2 * error], [0.0, 0.0, 2.0]])


def filter_square(weights: Weights) -> FilterSquare:
    """The one that belongs to these weights, so that later fits reuse its work."""
    if weights not in _known:
        _known[weights] = FilterSquare(weights)
    return _known[weights]


class FilterSquare:
    """Combinations of I, W + W′ and W′W.

    Derivatives come in the order: value, κ, error, κκ, κ·error, error·error.
    """

    def __init__(self, weights: Weights) -> None:
        self._operator = weights._operator
        self.n, self.dense = weights.n, self._operator.dense
        w, product = weights._matrix, sparse.csr_array(weights._multiplier.T @ weights._multiplier)
        # Made symmetric to the last bit, so that the pencil sees that a Cholesky will do.
        self._terms = [sparse.eye_array(self.n, format="csr"), w + w.T, (product + product.T) / 2]
        self._pencil = Pencil(self._terms, self.dense)

    def combine(self, multiples: Array) -> Any:
        """The matrix with these multiples of the three terms."""
        return self._pencil.combine(multiples)

    @cached_property
    def _term_traces(self) -> Array:
        """The trace of each product of two terms."""
        return np.array([[(a * b).sum() for a in self._terms] for b in self._terms])

    def between(
        self, kappa: float, error: float, columns: Array
    ) -> tuple[Array, Callable[[Array], Array], Array]:
        """columns′·CM⁻¹·columns; a function that multiplies by its derivatives; those of ln|M|."""
        multiples = square_multiples(error)
        square, slope, bend = map(self.combine, multiples)
        if kappa == 0 or error == 0:
            solve, logdet = self._scalar(kappa, multiples)
        else:
            solve, logdet = self._factorised(kappa, error, multiples)
        solved = solve(columns)
        weighted = square @ solved
        form = columns.T @ weighted

        def derivatives_times(vectors: Array) -> Array:
            plain, once = solved @ vectors, weighted @ vectors
            moved = slope @ plain
            twice, moved_back = solve(once), solve(moved)
            return np.array(
                [
                    form @ vectors,
                    -(weighted.T @ once),
                    solved.T @ moved,
                    2 * (weighted.T @ (square @ twice)),
                    -(solved.T @ (slope @ twice)) - weighted.T @ moved_back,
                    solved.T @ (bend @ plain - 2 * kappa * (slope @ moved_back)),
                ]
            )

        return form, derivatives_times, logdet

    def _scalar(self, kappa: float, multiples: Array) -> tuple[Callable[[Array], Array], Array]:
        """M is (1 + κ)·I."""
        share = 1 / (1 + kappa)
        single = share * multiples @ self._term_traces[0]
        double = share**2 * multiples @ self._term_traces @ multiples.T
        logdet = self.n * np.log1p(kappa)
        return lambda right: share * right, _from_traces(kappa, logdet, single, double)

    def _factorised(
        self, kappa: float, error: float, multiples: Array
    ) -> tuple[Callable[[Array], Array], Array]:
        norm = self._operator.norm
        across = 1 / (norm * max(1.0, abs(error) * norm))
        steps = _STEP * (1 + kappa) * np.array([1, across, across**2 / 100])
        solve, logdet, single, double = self._pencil.expansion(
            _IDENTITY + kappa * multiples[0], multiples, steps, paired=2
        )
        return solve, _from_traces(kappa, logdet, single, double)


def _from_traces(kappa: float, logdet: float, single: Array, double: Array) -> Array:
    """ln|M|'s derivatives, from tr(M⁻¹Cᵢ) and tr(M⁻¹CᵢM⁻¹Cⱼ) over C's own derivatives."""
    return np.array(
        [
            logdet,
            single[0],
            kappa * single[1],
            -double[0, 0],
            single[1] - kappa * double[0, 1],
            kappa * single[2] - kappa**2 * double[1, 1],
        ]
    )
