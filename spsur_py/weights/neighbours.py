"""Lists of neighbours, kept in two flat arrays and indexed like lists."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray
from scipy import sparse

from spsur_py._types import Array, Indices, Sparse
from spsur_py.errors import WeightsError, counted
from spsur_py.storage import Stored
from spsur_py.weights.ids import Origin, with_id_source
from spsur_py.weights.matrix import _checked_ids


class Ragged(Stored):
    """One short array a unit, laid end to end."""

    def __init__(self, starts: Indices, values: NDArray[Any]) -> None:
        self._starts, self._values = starts, values

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, position: Any) -> Any:
        at = range(len(self))[position]
        if isinstance(at, range):
            return [self[unit] for unit in at]
        return self._values[self._starts[at] : self._starts[at + 1]].copy()

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return (self[unit] for unit in range(len(self)))

    @property
    def card(self) -> Indices:
        """Each unit's number of neighbours, as spdep's `card` gives."""
        return np.diff(self._starts)

    @property
    def _owners(self) -> Indices:
        return np.repeat(np.arange(len(self)), self.card)


class LinkValues(Ragged, NDArrayOperatorsMixin):
    """One number a link. Arithmetic acts on them all, so `1 / distances` is a `glist`."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.nout != 1:
            return NotImplemented
        flat = [part._values if isinstance(part, LinkValues) else part for part in inputs]
        return LinkValues(self._starts, ufunc(*flat))

    def __repr__(self) -> str:
        return f"<Values of {counted(len(self._values), 'link')} of {counted(len(self), 'unit')}>"


class Neighbours(Ragged):
    """spdep's `nb`. `nb[i]` holds the positions of unit i's neighbours, from 0 and in order."""

    _origin: Origin | None = None

    def __init__(self, links: Sparse, ids: Any = None) -> None:
        pattern = sparse.csr_array(links != 0)
        pattern.sort_indices()
        super().__init__(pattern.indptr, pattern.indices)
        self.ids = None if ids is None else _checked_ids(ids, len(self))
        self._origin = with_id_source(None, ids)

    def _built_from(self, origin: Origin | None, ids: Any = None) -> Neighbours:
        """Finish new neighbours by recording their table, and the column of their ids."""
        self._origin = with_id_source(origin, ids)
        return self

    @classmethod
    def from_pairs(cls, rows: Indices, columns: Indices, units: int, ids: Any = None) -> Neighbours:
        """From the two ends of each link. A repeated link counts once."""
        marks = np.ones(len(rows), dtype=bool)
        return cls(sparse.csr_array((marks, (rows, columns)), shape=(units, units)), ids)

    @property
    def sparse(self) -> Sparse:
        """The links as a SciPy CSR array of ones."""
        return self._with_values(np.ones(len(self._values)))

    def _with_values(self, values: Array) -> Sparse:
        parts = values, self._values, self._starts
        return sparse.csr_array(parts, shape=(len(self), len(self)), copy=True)

    def __repr__(self) -> str:
        alone = int((self.card == 0).sum())
        return (
            f"<Neighbours: {counted(len(self), 'unit')}, {counted(len(self._values), 'link')}"
            + (f", {alone:,} with no neighbours>" if alone else ">")
        )


@dataclass(frozen=True, eq=False, repr=False)
class NearestNeighbours(Stored):
    """spdep's `knn`. Row i of `nn` holds the positions of unit i's neighbours, nearest first."""

    nn: Indices
    ids: Any = None
    _origin: Origin | None = None

    @property
    def k(self) -> int:
        """The number of neighbours a unit."""
        return int(self.nn.shape[1])

    def __repr__(self) -> str:
        return f"<The {self.k} nearest neighbours of {counted(len(self.nn), 'unit')}>"


def from_lists(lists: Any) -> Ragged:
    """Flatten one sequence of numbers a unit, keeping their order."""
    try:
        parts = [np.asarray([] if part is None else part, dtype=float).ravel() for part in lists]
        values = np.concatenate(parts)
    except (TypeError, ValueError):
        raise WeightsError("Expected one list of numbers for each unit.") from None
    return Ragged(np.cumsum([0, *map(len, parts)]), values)


def higher_orders(first: Neighbours, most: int) -> list[Neighbours]:
    """The units whose shortest path is 1, 2, ... `most` links long."""
    step = first.sparse.astype(bool)
    reached = step + sparse.eye_array(len(first), dtype=bool, format="csr")
    orders, edge = [first], step
    for _ in range(most - 1):
        edge = (edge @ step) > reached
        reached = reached + edge
        orders.append(Neighbours(edge, first.ids)._built_from(first._origin))
    return orders
