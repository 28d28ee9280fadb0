"""LU factorisations: determinants, solves, and exact traces without an inverse."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spilu, splu

from spsur_py._types import Array, Indices, Sparse

_COMPLEX_STEP = 1e-30
# Reading U's diagonal copies both factors. Taking turns keeps one copy alive at a time.
_copying = threading.Lock()
# Symmetric mode follows the order given. Without it, nearest neighbours can take hours.
_SUPERLU = {"relax": 1, "panel_size": 4, "options": {"SymmetricMode": True}}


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


def _pivots(factor: Any) -> Any:
    with _copying:
        return factor.U.diagonal()


class Pencil:
    """Linear combinations of some sparse matrices, sharing one fill-reducing order."""

    def __init__(self, terms: Sequence[Sparse], position: Indices | None = None) -> None:
        """`position` reuses the order of a pencil whose pattern, symmetrised, is the same."""
        size = terms[0].shape[0]
        terms = [_canonical(term) for term in terms]
        union = _canonical(sum((abs(term) for term in terms), sparse.eye_array(size, format="csc")))
        self.position = _fill_reducing_positions(union) if position is None else position
        self.order = np.argsort(self.position)
        # Permuting a matrix of entry numbers tells where each entry goes.
        numbered = sparse.csc_array(
            (np.arange(union.nnz), self.position[union.indices], union.indptr), union.shape
        )[:, self.order]
        numbered.sort_indices()
        self._rows = numbered.indices.astype(np.int32)
        self._starts = numbered.indptr.astype(np.int32)
        self.entries: int = union.nnz
        self._values = np.zeros((len(terms), union.nnz))
        keys = _keys(union)
        for values, term in zip(self._values, terms, strict=True):
            values[np.searchsorted(keys, _keys(term))] = term.data
            values[:] = values[numbered.data]

    def _factor(self, multiples: Sequence[complex]) -> Any:
        values = np.real(multiples) @ self._values
        if np.iscomplexobj(multiples):
            values = values + 1j * (np.imag(multiples) @ self._values)
        matrix = sparse.csc_array((values, self._rows, self._starts), (len(self.order),) * 2)
        matrix.has_canonical_format = True
        return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.01, **_SUPERLU)

    def logdet(self, multiples: Sequence[float]) -> float:
        """ln|M|, where M is the terms times `multiples`."""
        return float(np.log(np.abs(_pivots(self._factor(multiples)))).sum())

    def trace(self, multiples: Sequence[float], direction: Sequence[float]) -> float:
        """tr(M⁻¹D): the slope of ln|M + tD| at zero, by a complex step (Squire and Trapp 1998)."""
        stepped = [m + 1j * _COMPLEX_STEP * d for m, d in zip(multiples, direction, strict=True)]
        pivots = _pivots(self._factor(stepped))
        return float((pivots.imag / pivots.real).sum() / _COMPLEX_STEP)

    def solver(self, multiples: Sequence[float]) -> Callable[[Array, bool], Array]:
        """A function that applies M⁻¹, or its transpose."""
        factor = self._factor(multiples)

        def solve(right: Array, transpose: bool) -> Array:
            solution: Array = factor.solve(right[self.order], "T" if transpose else "N")
            return solution[self.position]

        return solve


def _fill_reducing_positions(pattern: Sparse) -> Indices:
    """Minimum degree. SciPy offers it only inside a factorisation, so ask for an empty one."""
    columns = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    values = np.where(pattern.indices == columns, 1.0, 1e-12)
    indices = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    dominant = sparse.csc_array((values, *indices), pattern.shape)
    empty = spilu(dominant, 0.5, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, **_SUPERLU)
    return np.array(empty.perm_c)


class DensePencil:
    """`Pencil`'s determinants and solves, for small or full matrices."""

    def __init__(self, terms: Sequence[Sparse]) -> None:
        self._terms = [term.toarray() for term in terms]

    def _factor(self, multiples: Sequence[float]) -> Any:
        matrix = sum(m * term for m, term in zip(multiples, self._terms, strict=True))
        # The transpose is in LAPACK's order already.
        return linalg.lapack.dgetrf(np.transpose(matrix), overwrite_a=True)[:2]

    def logdet(self, multiples: Sequence[float]) -> float:
        return float(np.log(np.abs(np.diag(self._factor(multiples)[0]))).sum())

    def solver(self, multiples: Sequence[float]) -> Callable[[Array, bool], Array]:
        factor, pivots = self._factor(multiples)

        def solve(right: Array, transpose: bool) -> Array:
            solution: Array = linalg.lapack.dgetrs(factor, pivots, right, int(not transpose))[0]
            return solution

        return solve
