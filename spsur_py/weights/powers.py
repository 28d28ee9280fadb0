"""Traces of the powers of a sparse matrix."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spsur_py._types import Array, Sparse
from spsur_py.resources import step_done

_BLOCK_ENTRIES = 2**22
_DENSE_SHARE = 0.1


def power_traces(matrix: Sparse, most: int) -> Array:
    """tr(W), ... tr(W^most), from a block of rows of W^a and of W′^b at a time."""
    units, transposed = matrix.shape[0], sparse.csr_array(matrix.T)
    traces, start, width = np.zeros(most), 0, max(1, _BLOCK_ENTRIES // units)
    while start < units:
        width = min(width, units - start)
        sides = [sparse.eye_array(width, units, k=start, format="csr")] * 2
        for power in range(most):
            sides[power % 2] = sides[power % 2] @ (transposed if power % 2 else matrix)
            if sparse.issparse(sides[0]) and sides[0].nnz > _DENSE_SHARE * width * units:
                sides = [side.toarray() for side in sides]
            traces[power] += (sides[0] * sides[1]).sum()
        start += width
        filled = max(side.size for side in sides)
        width = max(1, min(4 * width, width * _BLOCK_ENTRIES // max(filled, 1)))
        step_done("traces")
    return traces


def estimated_power_traces(
    matrix: Sparse, most: int, probes: int, generator: np.random.Generator
) -> Array:
    """Hutchinson's estimate from random signs. The first two traces are cheap, and exact."""
    traces = np.zeros(most)
    for _ in range(probes):
        signs = moved = generator.choice([-1.0, 1.0], matrix.shape[0])
        for power in range(most):
            moved = matrix @ moved
            traces[power] += signs @ moved / probes
    traces[:2] = [matrix.diagonal().sum(), matrix.multiply(matrix.T).sum()][:most]
    return traces
