"""The cells of an experiment."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spsur_py.errors import SpsurError
from spsur_py.workers import replication_generator


@dataclass(frozen=True)
class Cell:
    """One combination of settings: what the functions get, and what the tables show."""

    values: Mapping[str, Any]
    labels: Mapping[str, Any]

    @cached_property
    def key(self) -> str:
        """The same for equal labels, whatever their order and whether 1 is written 1.0."""
        return json.dumps({k: _canonical(v) for k, v in self.labels.items()}, sort_keys=True)

    def generator(self, seed: int, replication: int) -> np.random.Generator:
        """Keyed by the labels, so that other cells change nothing."""
        return replication_generator(seed, self.key, replication)


def describe(labels: Mapping[str, Any]) -> str:
    """'N=49, rho=0.5'."""
    return ", ".join(f"{name}={value}" for name, value in labels.items())


def read_grid(grid: Any) -> list[Cell]:
    """A dict of lists gives every combination; a list of dicts or a frame gives its rows."""
    if grid is None:
        return [Cell({}, {})]
    if hasattr(grid, "columns") and hasattr(grid, "to_dict"):
        grid = grid.to_dicts() if hasattr(grid, "to_dicts") else grid.to_dict("records")
    if isinstance(grid, Mapping):
        names = list(grid)
        rows = list(itertools.product(*(_levels(name, grid[name]) for name in names)))
    elif isinstance(grid, list | tuple) and all(isinstance(row, Mapping) for row in grid):
        names = list(grid[0]) if grid else []
        for number, row in enumerate(grid, 1):
            if set(row) != set(names):
                raise SpsurError(
                    f"Cell {number} of the grid sets {list(row)}, but cell 1 sets {names}. "
                    "Every cell needs the same names."
                )
        columns = [_labelled(name, [row[name] for row in grid]) for name in names]
        rows = list(zip(*columns, strict=True))
    else:
        raise SpsurError(
            "grid must be a dict of lists, such as {'N': [25, 49], 'rho': [0, 0.5]}, a list of "
            f"dicts, or a DataFrame, not a {type(grid).__name__}."
        )
    if not all(isinstance(name, str) for name in names):
        raise SpsurError(f"The grid's names must be text, not {names}.")
    if not rows:
        raise SpsurError("The grid has no cells: it, or one of its lists, is empty.")
    cells: dict[str, Cell] = {}
    for pairs in rows:
        cell = Cell(
            {name: value for name, (_, value) in zip(names, pairs, strict=True)},
            {name: label for name, (label, _) in zip(names, pairs, strict=True)},
        )
        if cells.setdefault(cell.key, cell) is not cell:
            raise SpsurError(f"The grid holds the cell {describe(cell.labels)} twice.")
    return list(cells.values())


def _levels(name: str, given: Any) -> list[tuple[Any, Any]]:
    if isinstance(given, Mapping):
        return [(_plain(label, str(label)), value) for label, value in given.items()]
    if isinstance(given, set | frozenset):
        return _labelled(name, sorted(given, key=repr))
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return _labelled(
        name, list(given) if several and getattr(given, "ndim", None) != 0 else [given]
    )


def _labelled(name: str, values: list[Any]) -> list[tuple[Any, Any]]:
    """A value that cannot stand in a table, such as a matrix, is shown by its number."""
    numbers: dict[int, int] = {}
    return [
        (_plain(value, f"{name} {numbers.setdefault(id(value), len(numbers) + 1)}"), value)
        for value in values
    ]


def _plain(value: Any, otherwise: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.ndim <= 1:
        value = value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple) and len(value) <= 12:
        parts = tuple(_plain(part, ...) for part in value)
        return otherwise if ... in parts else parts
    return otherwise


def _canonical(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_canonical(part) for part in label]
    return int(label) if isinstance(label, float) and label.is_integer() else label
