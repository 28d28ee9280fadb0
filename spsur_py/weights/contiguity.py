"""Which shapes touch, from their boundary points alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spsur_py._types import Array, Indices
from spsur_py.weights.neighbours import Neighbours
from spsur_py.weights.points import places_of

DEFAULT_SNAP = float(np.sqrt(np.finfo(float).eps))


def touching(
    corners: Array,
    owners: Indices,
    units: int,
    snap: float = DEFAULT_SNAP,
    queen: bool = True,
    ids: Any = None,
) -> Neighbours:
    """Shapes that share one boundary point (queen) or more than one (rook), to within `snap`."""
    order, places = places_of(corners)
    distinct = corners[order[np.flatnonzero(np.diff(places, prepend=-1))]]
    size = len(distinct)
    holds = sparse.csr_array((np.ones(len(order), bool), (owners[order], places)), (units, size))
    one, other = KDTree(distinct).query_pairs(snap, output_type="ndarray").T
    close = sparse.csr_array((np.ones(len(one), bool), (one, other)), shape=(size, size))
    is_near = holds + holds @ (close + close.T)
    shared = holds.astype(np.int32) @ is_near.T.astype(np.int32)
    links = sparse.triu(shared.maximum(shared.T) >= (1 if queen else 2), k=1)
    return Neighbours(links + links.T, ids)


def lattice(rows: int, columns: int, queen: bool, torus: bool) -> Neighbours:
    """The cells of a grid, row after row."""

    def line(length: int) -> Any:
        cells = np.arange(length if torus else length - 1)
        ends = cells, (cells + 1) % length
        forward = sparse.csr_array((np.ones(len(cells)), ends), shape=(length, length))
        return forward + forward.T

    down, across = line(rows), line(columns)
    links = sparse.kronsum(across, down, format="csr")
    if queen:
        links = links + sparse.kron(down, across, format="csr")
    links = sparse.triu(links, k=1)  # on a narrow torus a cell meets itself
    return Neighbours(links + links.T)
