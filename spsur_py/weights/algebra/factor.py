"""The one factory of `Factor`s. It picks the method, so that no caller has to."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from itertools import combinations, combinations_with_replacement
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from spsur_py._types import Array, Indices, Sparse
from spsur_py.linalg import cholesky, invert_triangle
from spsur_py.resources import check_fits, memory_limit, reserved, side_by_side
from spsur_py.weights.algebra.factor_methods import (
    CholeskyFactor,
    DenseFactor,
    Factor,
    IterativeFactor,
    LUFactor,
)
from spsur_py.weights.algebra.fill import Fill, fill_reducing_positions, predict_fill

__all__ = ["Factor", "Pencil"]
Kept = TypeVar("Kept")
Multiples = Sequence[float] | Array

_COMPLEX_STEP = 1e-30
_FEW_UNITS, _FULL_SHARE = 100, 0.3
# Bytes for each entry of a triangular factor, with the copy that reading the pivots makes.
_BYTES = {"cholesky": 36, "lu": 50, "complex": 85}
# Beyond this many entries a factorisation takes many minutes, and strains 32-bit indices.
_MOST_ENTRIES = 3e8
_MOST_ENTRIES_KEPT = 3e7  # larger solvers are not kept for their analysis
_ADVICE = "lmtestspsur and spsurgs3sls(type='slm') factorise nothing."


class Pencil:
    """Linear combinations of some sparse matrices, which share the analysis of their pattern.

    `symmetric` holds the terms as symmetric matrices DTD⁻¹, and D's diagonal. `like` is a pencil
    whose pattern, symmetrised, is the same.
    """

    def __init__(
        self,
        terms: Sequence[Sparse],
        dense: bool | None = None,
        symmetric: Callable[[], tuple[Sequence[Sparse], Array] | None] | None = None,
        like: Pencil | None = None,
    ) -> None:
        self._terms = [sparse.csr_array(term) for term in terms]
        self.size: int = terms[0].shape[0]
        if dense is None:
            full = max(term.nnz for term in self._terms) > _FULL_SHARE * self.size**2
            dense = full or self.size <= _FEW_UNITS
        self.dense, self._like = dense, like
        self._symmetric = symmetric or self._symmetric_as_given
        self._kept: dict[str, Any] = {}
        self._analysing = threading.RLock()
        self._idle: list[Any] = []

    def _once(self, name: str, make: Callable[[], Kept]) -> Kept:
        """An analysis, made by the first thread that needs it."""
        if name not in self._kept:
            with self._analysing:
                if name not in self._kept:
                    self._kept[name] = make()
        kept: Kept = self._kept[name]
        return kept

    @property
    def fill(self) -> Fill:
        if self.dense:
            return Fill(self.size**2 / 2, False)
        if self._like is not None:
            return self._like.fill
        return self._once("fill", lambda: predict_fill(self._terms))

    @property
    def can_be_factorised(self) -> bool:
        """Whether that takes reasonable time and memory."""
        most = min(_MOST_ENTRIES, memory_limit() / 2 / _BYTES["cholesky"])
        return self.dense or not (self.fill.is_heavy or self.fill.entries > most)

    def combine(self, multiples: Multiples) -> Any:
        """The terms times `multiples`, as a matrix to multiply by."""
        if self.dense:
            stacked = self._once("dense", self._dense_terms)
            return (np.asarray(multiples, dtype=float) @ stacked).reshape(self.size, self.size)
        return _combination(multiples, self._terms)

    def factor(
        self, multiples: Multiples, iterate: bool = False, tolerance: float = 1e-14
    ) -> Factor:
        """M, the terms times `multiples`.

        Its solves are iterative, to the relative `tolerance`, if nothing can be factorised or the
        caller knows that it pays to `iterate`.
        """
        if self.dense or (self.can_be_factorised and not iterate):
            return self._factor(multiples)
        terms = self._once("local", lambda: [self.fill.local(term) for term in self._terms])
        local = _combination(multiples, terms)
        return IterativeFactor(local, self.fill, tolerance, lambda: self._factor(multiples))

    def _factor(self, multiples: Multiples) -> Factor:
        if self.dense:
            check_fits(8 * self.size**2, "Factorising the weights", _ADVICE)
            return DenseFactor(self.combine(multiples))
        if self._once("symmetric", self._symmetric) is not None:
            terms, scale = self._kept["symmetric"]
            idle = self._idle if self.fill.entries <= _MOST_ENTRIES_KEPT else []
            # Without pivoting only a positive definite matrix is safe. Others go on to the LU.
            with self._memory("cholesky"), suppress(np.linalg.LinAlgError):
                upper = self._once("upper", lambda: _Aligned([sparse.triu(t) for t in terms]))
                return CholeskyFactor(upper.combine(multiples), scale, idle)
        with self._memory("lu"):
            return self._lu(multiples)

    def _memory(self, method: str) -> AbstractContextManager[None]:
        return reserved(_BYTES[method] * self.fill.entries, "Factorising the weights", _ADVICE)

    def _lu(self, multiples: Any) -> LUFactor:
        aligned = self._ordered
        return LUFactor(aligned.combine(multiples), aligned.order, aligned.position)

    @property
    def _ordered(self) -> _Aligned:
        def positions(pattern: Sparse) -> Indices:
            return self._like._ordered.position if self._like else fill_reducing_positions(pattern)

        return self._once("ordered", lambda: _Aligned(self._terms, positions))

    def _dense_terms(self) -> Array:
        check_fits(8 * (len(self._terms) + 1) * self.size**2, "The dense weights", _ADVICE)
        stacked = np.empty((len(self._terms), self.size, self.size))
        for term, target in zip(self._terms, stacked, strict=True):
            term.toarray(out=target)
        return stacked.reshape(len(stacked), -1)

    def _symmetric_as_given(self) -> tuple[Sequence[Sparse], Array] | None:
        if any((term != term.T).nnz for term in self._terms):
            return None
        return self._terms, np.ones(self.size)

    def solver(self, multiples: Multiples) -> Callable[[Array, bool], Array]:
        """A function that applies M⁻¹, or its transpose."""
        return self.factor(multiples).solve

    def logdet(self, multiples: Multiples) -> float:
        """ln|M|."""
        return self._factor(multiples).logdet()

    def trace(self, multiples: Multiples, direction: Multiples) -> float:
        """tr(M⁻¹D), where D is the terms times `direction`."""
        if self.dense:
            return float(self._factor(multiples).solve(self.combine(direction)).trace())
        # It is the slope of ln|M + tD| at zero: take a complex step (Squire and Trapp 1998).
        with self._memory("complex"):
            pivots = self._lu(np.add(multiples, 1j * _COMPLEX_STEP * np.array(direction))).pivots()
        return float((pivots.imag / pivots.real).sum() / _COMPLEX_STEP)

    def expansion(
        self, multiples: Array, directions: Array, steps: Array, paired: int
    ) -> tuple[Callable[[Array], Array], float, Array, Array]:
        """A function that applies M⁻¹; ln|M|; each tr(M⁻¹Dᵢ); and tr(M⁻¹DᵢM⁻¹Dⱼ) for i, j < paired.

        M must be symmetric and positive definite. Sparse traces are differences of ln|M| over these
        `steps`, which cost less than the complex factorisations of exact ones.
        """
        if self.dense:
            # The transpose is in LAPACK's order already.
            half = invert_triangle(cholesky(self.combine(multiples).T).T)
            inverse = half @ half.T
            ratios = [inverse @ self.combine(row) for row in directions[:paired]]
            single = directions @ (self._kept["dense"] @ inverse.ravel())
            double = np.empty((paired, paired))
            for i, j in combinations_with_replacement(range(paired), 2):
                double[i, j] = double[j, i] = np.einsum("ij,ji", ratios[i], ratios[j])
            return inverse.__matmul__, -2 * float(np.log(half.diagonal()).sum()), single, double
        moves, pairs = directions * steps[:, None], list(combinations(range(paired), 2))
        moves = np.vstack([moves, *(moves[i] + moves[j] for i, j in pairs)])
        found = side_by_side(self.logdet, [*(multiples + moves), *(multiples - moves)], "traces")
        centre = side_by_side(self._factor, [multiples], "traces")[0]
        ahead, behind = np.reshape(found, (2, -1)) - centre.logdet()
        bends, count = ahead + behind, len(steps)
        double = np.diag(bends[:paired])
        for (i, j), bend in zip(pairs, bends[count:], strict=True):
            double[i, j] = double[j, i] = (bend - bends[i] - bends[j]) / 2
        single = (ahead - behind)[:count] / (2 * steps)
        double /= -np.outer(steps[:paired], steps[:paired])
        return centre.solve, centre.logdet(), single, double


def _combination(multiples: Multiples, terms: Sequence[Sparse]) -> Sparse:
    parts = [float(m) * term for m, term in zip(multiples, terms, strict=True)]
    return sum(parts[1:], parts[0])


class _Aligned:
    """Sparse matrices on one pattern, so that a combination is a product with their values."""

    def __init__(
        self, terms: Sequence[Sparse], positions: Callable[[Sparse], Indices] | None = None
    ) -> None:
        """`positions` gives, from the pattern, where each row and column is to go."""
        size = terms[0].shape[0]
        terms = [_canonical(term) for term in terms]
        union = _canonical(sum((abs(term) for term in terms), sparse.eye_array(size, format="csc")))
        self._values = np.zeros((len(terms), union.nnz))
        keys = _keys(union)
        for values, term in zip(self._values, terms, strict=True):
            values[np.searchsorted(keys, _keys(term))] = term.data
        if positions is not None:
            self.position = positions(union)
            self.order = np.argsort(self.position)
            # Permuting a matrix of entry numbers tells where each entry goes.
            numbers = np.arange(union.nnz), self.position[union.indices], union.indptr
            union = sparse.csc_array(numbers, union.shape)[:, self.order]
            union.sort_indices()
            self._values = self._values.take(union.data, axis=1)
        self._rows, self._starts = union.indices.astype(np.int32), union.indptr.astype(np.int32)

    def combine(self, multiples: Any) -> Sparse:
        values = np.real(multiples) @ self._values
        if np.iscomplexobj(multiples):
            values = values + 1j * (np.imag(multiples) @ self._values)
        size = len(self._starts) - 1
        matrix = sparse.csc_matrix((values, self._rows, self._starts), (size, size))
        matrix.has_canonical_format = True
        return matrix


def _canonical(matrix: Sparse) -> Sparse:
    copy = sparse.csc_array(matrix, copy=True)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    return copy


def _keys(matrix: Sparse) -> Indices:
    """One rising number for each entry."""
    size = matrix.shape[0]
    starts = np.repeat(np.arange(size, dtype=np.int64) * size, np.diff(matrix.indptr))
    return np.asarray(starts + matrix.indices)
