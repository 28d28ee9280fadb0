"""Eigenvalues of W, and the interval on which I − aW stays invertible."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from spsur_py._types import Array, Sparse
from spsur_py.weights.matrix import same_links


def similar_symmetric(matrix: Sparse) -> Sparse | None:
    """A symmetric matrix with the same eigenvalues, if scaling the rows makes `matrix` symmetric.

    That holds for every row-standardised symmetric matrix (Ord 1975).
    """
    from scipy.sparse import csgraph

    mirror = matrix.T.tocsr()
    mirror.sort_indices()
    if not same_links(matrix, mirror):
        return None
    ratios = matrix.data / mirror.data
    if (ratios <= 0).any():
        return None
    # The scales must satisfy s_j / s_i = w_ij / w_ji. A spanning forest fixes them; then check.
    size = matrix.shape[0]
    rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
    steps = np.log(ratios)
    if steps.any():
        roots = np.unique(csgraph.connected_components(matrix, False)[1], return_index=True)[1]
        links = sparse.csr_array((np.ones(len(rows)), matrix.indices, matrix.indptr), matrix.shape)
        parent = csgraph.dijkstra(links, indices=roots, min_only=True, return_predecessors=True)[1]
        parent[roots] = roots
        scale = np.zeros(size)
        in_forest = (parent[matrix.indices] == rows) & (matrix.indices != rows)
        scale[matrix.indices[in_forest]] = steps[in_forest]
        while (parent != parent[parent]).any():
            scale, parent = scale + scale[parent], parent[parent]
        if np.abs(scale[matrix.indices] - scale[rows] - steps).max() > 1e-11:
            return None
    values = np.sign(matrix.data) * np.sqrt(matrix.data * mirror.data)
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def all_eigenvalues(matrix: Sparse, symmetric: Sparse | None) -> Array:
    """Every eigenvalue; complex only if some are."""
    if symmetric is not None:
        return np.asarray(linalg.eigvalsh(symmetric.toarray(), overwrite_a=True))
    return np.asarray(np.linalg.eigvals(matrix.toarray()))


def real_extreme(eigenvalues: Array, sign: int) -> float:
    """The real eigenvalue furthest in the direction of `sign`, or 0."""
    size = np.abs(eigenvalues).max()
    # Rounding can split a repeated real eigenvalue into a complex pair.
    real = sign * eigenvalues.real[np.abs(eigenvalues.imag) <= 1e-7 * size]
    furthest = float(real.max(initial=0))
    return sign * furthest if furthest > 1e-9 * size else 0.0


def extreme_eigenvalue(matrix: Sparse, symmetric: Sparse | None, sign: int) -> float:
    """`real_extreme` for a large matrix, by ARPACK."""
    from scipy.sparse.linalg import ArpackError, eigs, eigsh

    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    settings = {"v0": start, "tol": 1e-10, "return_eigenvectors": False, "maxiter": 3000}
    try:
        if symmetric is not None:
            found = eigsh(symmetric, 1, which="LA" if sign > 0 else "SA", ncv=40, **settings)
        else:
            found = eigs(matrix, 6, which="LR" if sign > 0 else "SR", ncv=60, **settings)
    except ArpackError:
        return 0.0
    # If none of these is real, the real ones lie further in, so this one's real part is safe.
    return real_extreme(found, sign) or real_extreme(found.real, sign)
