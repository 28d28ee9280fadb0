"""C = B′B for the error filter B = I − error·W, and M = I + κC, which unit effects bring in."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, sparse

from spsur_py._types import Array
from spsur_py.linalg import cholesky
from spsur_py.weights.factor import Pencil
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
    """Combinations of I, W + W′ and W′W: arrays if W is small or full, and otherwise sparse.

    Derivatives come in the order: value, κ, error, κκ, κ·error, error·error.
    """

    def __init__(self, weights: Weights) -> None:
        self._operator = weights._operator
        self.n, self.dense = weights.n, self._operator.dense
        if self.dense:
            w = weights.toarray()
            self._terms: Any = np.array([np.eye(self.n), w + w.T, w.T @ w])
        else:
            w = weights._matrix
            self._terms = [sparse.eye_array(self.n, format="csr"), w + w.T, (w.T @ w).tocsr()]

    def combine(self, multiples: Array) -> Any:
        """The matrix with these multiples of the three terms."""
        if self.dense:
            return (multiples @ self._terms.reshape(3, -1)).reshape(self.n, self.n)
        return sum(m * term for m, term in zip(multiples.tolist(), self._terms, strict=True))

    @cached_property
    def _term_traces(self) -> Array:
        """The trace of each product of two terms."""
        return np.array([[(a * b).sum() for a in self._terms] for b in self._terms])

    @cached_property
    def _pencil(self) -> Pencil:
        return self._operator.map(Pencil, [self._terms], "ordering")[0]

    def between(self, kappa: float, error: float, columns: Array) -> tuple[Array, Array]:
        """The derivatives of columns′·CM⁻¹·columns, and those of ln|M|."""
        multiples = square_multiples(error)
        square, slope, bend = map(self.combine, multiples)
        if kappa == 0 or error == 0:
            solve, logdet = self._scalar(kappa, multiples)
        elif self.dense:
            solve, logdet = self._by_inverse(kappa, square, slope, bend)
        else:
            solve, logdet = self._by_factors(kappa, error)
        solved = solve(columns)
        weighted, moved = square @ solved, slope @ solved
        twice = solve(weighted)
        mixed = moved.T @ twice
        forms = [
            columns.T @ weighted,
            -weighted.T @ weighted,
            solved.T @ moved,
            2 * weighted.T @ (square @ twice),
            -mixed - mixed.T,
            solved.T @ (bend @ solved) - 2 * kappa * moved.T @ solve(moved),
        ]
        return np.array(forms), logdet

    def _scalar(self, kappa: float, multiples: Array) -> tuple[Callable[[Array], Array], Array]:
        """M is (1 + κ)·I."""
        share = 1 / (1 + kappa)
        single = share * multiples @ self._term_traces[0]
        double = share**2 * multiples @ self._term_traces @ multiples.T
        logdet = self.n * np.log1p(kappa)
        return lambda right: share * right, _from_traces(kappa, logdet, single, double)

    def _by_inverse(
        self, kappa: float, square: Array, slope: Array, bend: Array
    ) -> tuple[Callable[[Array], Array], Array]:
        factor = cholesky(self._terms[0] + kappa * square)
        half = linalg.lapack.dtrtri(factor, lower=True)[0]
        inverse = half.T @ half
        first, second = inverse @ square, inverse @ slope
        single = np.array([first.trace(), second.trace(), np.vdot(inverse, bend)])
        mixed = np.vdot(first, second)  # M⁻¹C is symmetric
        double = np.array([[np.vdot(first, first), mixed], [mixed, (second * second.T).sum()]])
        logdet = 2 * np.log(factor.diagonal()).sum()
        return inverse.__matmul__, _from_traces(kappa, logdet, single, double)

    def _by_factors(self, kappa: float, error: float) -> tuple[Callable[[Array], Array], Array]:
        """Seven real factorisations cost less than the complex ones that exact traces need."""
        pencil = self._pencil
        along = _STEP * (1 + kappa)
        across = _STEP / max(1.0, abs(error)) * min(1.0, 3 / self._operator.norm)

        def multiples(move: tuple[int, int]) -> list[float]:
            square = square_multiples(error + move[1] * across)[0]
            return list(_IDENTITY + (kappa + move[0] * along) * square)

        moves = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
        found = self._operator.map(lambda m: pencil.logdet(multiples(m)), moves, "unit effects")
        up, down, right, left, ahead, behind = np.array(found[1:]) - found[0]
        logdet = [
            found[0],
            (up - down) / (2 * along),
            (right - left) / (2 * across),
            (up + down) / along**2,
            (ahead + behind - up - down - right - left) / (2 * along * across),
            (right + left) / across**2,
        ]
        solver = self._operator.map(pencil.solver, [multiples((0, 0))], "unit effects")[0]
        return lambda columns: solver(columns, False), np.array(logdet)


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
