"""LU factorisations: determinants, solves, and exact traces without an inverse."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from spsur_py._types import Array, Indices, Sparse

_COMPLEX_STEP = 1e-30
# Reading U's diagonal copies both factors. Taking turns keeps one copy alive at a time.
_copying = threading.Lock()


def _superlu(matrix: Sparse, order: str) -> Any:
    # Symmetric mode follows the order given. Without it, the pattern of nearest neighbours can
    # take a thousand times longer.
    return splu(
        matrix,
        permc_spec=order,
        diag_pivot_thresh=0.01,
        relax=1,
        panel_size=4,
        options={"SymmetricMode": True},
    )


def _pivots(factor: Any) -> Any:
    with _copying:
        return factor.U.diagonal()


class Pencil:
    """Linear combinations of some sparse matrices, sharing one fill-reducing order."""

    def __init__(self, terms: Sequence[Sparse]) -> None:
        size = terms[0].shape[0]
        pattern = sparse.csc_array(sum(abs(term) for term in terms) + sparse.eye_array(size))
        pattern.data[:] = 1
        self.position = _fill_reducing_positions(pattern)
        self.order = np.argsort(self.position)
        keys = [self._keys(sparse.coo_array(term)) for term in terms]
        union = np.sort(self._keys(pattern.tocoo()))
        self._rows = (union % size).astype(np.int32)
        self._starts = np.searchsorted(union, np.arange(size + 1) * size).astype(np.int32)
        self._values = np.zeros((len(terms), len(union)))
        for values, term, where in zip(self._values, terms, keys, strict=True):
            entries = sparse.coo_array(term).data
            np.add.at(values, np.searchsorted(union, where[entries != 0]), entries[entries != 0])

    def _keys(self, matrix: Sparse) -> Indices:
        rows, columns = self.position[matrix.row], self.position[matrix.col]
        keys: Indices = columns.astype(np.int64) * len(self.position) + rows
        return keys

    def _factor(self, multiples: Sequence[complex]) -> Any:
        values = sum(m * row for m, row in zip(multiples, self._values, strict=True))
        shape = (len(self.order),) * 2
        return _superlu(sparse.csc_array((values, self._rows, self._starts), shape), "NATURAL")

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
    from scipy.sparse.linalg import spilu

    dominant = sparse.csc_array(pattern + sparse.eye_array(pattern.shape[0]) * 1e12)
    empty = spilu(
        dominant,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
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
