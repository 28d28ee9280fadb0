"""A Monte Carlo experiment: its cells, the user's two functions, and one replication of them."""

from __future__ import annotations

import inspect
import itertools
import json
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from spsur_py.errors import SpsurError, listing, suggestion, warn
from spsur_py.workers import CONDITIONS, message_of, replication_generator

# --------------------------------------------------------------------------------------------------
# The cells of an experiment.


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


# --------------------------------------------------------------------------------------------------
# Whatever an estimator returns, as rows of named numbers.

FIGURES = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
# A label (the keys of the dicts around it), a term, then the FIGURES.
Reading = tuple[str, str, float, float, float, float, float, float]
_NAN = math.nan


def read(returned: Any) -> list[Reading]:
    """One row for each estimate or test."""
    rows = _read(returned, ())
    if not rows:
        raise SpsurError(f"estimate returned an empty {type(returned).__name__}.")
    if len({row[:2] for row in rows}) < len(rows):
        names = [row[:2] for row in rows]
        twice = next(name for name in names if names.count(name) > 1)
        raise SpsurError(
            f"estimate returned two results called {twice[1]!r}. Return a dict that gives each "
            "its own key."
        )
    return rows


def _read(value: Any, path: tuple[str, ...]) -> list[Reading]:
    if isinstance(value, Real | np.bool_) or (value is None and path):
        return [_single(path, "value", {"estimate": value})]
    if isinstance(value, Mapping):
        if value and _is_one_result(value):
            return [_single(path, "value", value)]
        return [row for key, part in value.items() for row in _read(part, (*path, str(key)))]
    if hasattr(value, "tidy"):
        return _read_result(value, path)
    if hasattr(value, "pvalue") and hasattr(value, "statistic"):  # SciPy's tests
        return [_single(path, "test", {"statistic": value.statistic, "p_value": value.pvalue})]
    if hasattr(value, "columns") and hasattr(value, "index"):
        return _read_frame(value, path)
    if hasattr(value, "to_dict") and hasattr(value, "index"):
        if value.index.is_unique:
            return _read(value.to_dict(), path)
        return [row for key, part in value.items() for row in _read(part, (*path, str(key)))]
    if hasattr(value, "_asdict"):
        return _read(value._asdict(), path)
    if isinstance(value, np.ndarray | list | tuple):
        if isinstance(value, np.ndarray) and value.ndim == 0:
            return _read(value.item(), path)
        name = path[-1] if path else "value"
        parts = enumerate(np.asarray(value) if isinstance(value, np.ndarray) else value)
        return [row for at, part in parts for row in _read(part, (*path[:-1], f"{name}[{at}]"))]
    if value is None:
        raise SpsurError("estimate returned None. Does it end with a return statement?")
    where = f" under {'.'.join(path)!r}" if path else ""
    raise SpsurError(
        f"estimate returned a {type(value).__name__}{where}. It may return a fit, a test, a "
        "number, a Series, or a dict of these."
    )


def _is_one_result(figures: Mapping[Any, Any]) -> bool:
    return set(figures) <= set(FIGURES) and all(isinstance(v, Real) for v in figures.values())


def _single(path: tuple[str, ...], default: str, figures: Mapping[str, Any]) -> Reading:
    """One result takes its name from its key."""
    return _row(path[:-1], path[-1] if path else default, [figures.get(f) for f in FIGURES])


def _row(path: tuple[str, ...], term: Any, figures: Any) -> Reading:
    a, b, c, d, e, f = (_NAN if figure is None else float(figure) for figure in figures)
    return ".".join(path), str(term), a, b, c, d, e, f


def _read_result(result: Any, path: tuple[str, ...]) -> list[Reading]:
    # Tests are read directly: a frame for each replication would cost more than many a test does.
    if hasattr(type(result), "stat_names"):
        return [row for test in result for row in _read_result(test, (*path, test.method))]
    if hasattr(type(result), "p_value") and hasattr(result, "method"):
        figures = {"statistic": result.statistic, "p_value": result.p_value}
        return [_single(path, result.method, figures)]
    return _read_frame(result.tidy(), path)


def _read_frame(frame: Any, path: tuple[str, ...]) -> list[Reading]:
    columns = dict(zip(frame.columns, frame.to_numpy(dtype=object).T.tolist(), strict=True))
    if not len(frame):
        return []
    if not {"estimate", "p_value"} & columns.keys():
        return [
            row
            for name, column in columns.items()
            for term, part in zip(frame.index, column, strict=True)
            for row in _read(part, (*path, str(name), str(term)))
        ]
    figures = zip(*(columns.get(name, [None] * len(frame)) for name in FIGURES), strict=True)
    terms = _row_names(columns) or frame.index
    return [_row(path, term, row) for term, row in zip(terms, figures, strict=True)]


def _row_names(columns: Mapping[Any, list[Any]]) -> list[str]:
    """The terms, with such other text as tells equal ones apart: 'x_1 direct', 'x_1 total'."""
    names = columns.get("term") or columns.get("test") or []
    for heading, column in columns.items():
        if heading == "equation" or isinstance(column[0], str):
            pairs = zip(names or [""] * len(column), column, strict=True)
            longer = [f"{name} {part}".strip() for name, part in pairs]
            if len(set(longer)) > len(set(names)):
                names = longer
    return names


# --------------------------------------------------------------------------------------------------
# The user's two functions, and one replication of them.

Task = tuple[int, int]  # a cell's position from 0, and a replication's number from 1


class Record(NamedTuple):
    """What one replication gave."""

    cell: int
    replication: int
    readings: Sequence[Reading]
    failure: Sequence[str] | None  # the stage, the error's class and its message
    warnings: Sequence[Sequence[str]]  # each one's class and message

    @property
    def task(self) -> Task:
        return self.cell, self.replication


@dataclass(frozen=True)
class Step:
    """A function, and which of the grid's values it asks for."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    unset: tuple[str, ...] = ()  # arguments that a tuple of data must fill

    def __call__(self, leading: Sequence[Any], settings: dict[str, Any]) -> Any:
        if self.unset:
            if not isinstance(leading[0], tuple):
                raise SpsurError(
                    f"estimate needs {self.unset[0]!r}, which the grid does not set. Add it to "
                    "the grid, or let generate return a tuple of estimate's arguments."
                )
            leading = leading[0]
        return self.function(*leading, **{name: settings[name] for name in self.names})


def read_step(role: str, function: Any, names: Collection[str], first: str | None) -> Step:
    """Match a function's arguments, after the one called `first`, with the grid's names."""
    if not callable(function):
        raise SpsurError(
            f"{role} must be a function, not a {type(function).__name__}. Pass the function "
            "itself, without calling it."
        )
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return Step(function, ())
    if first is not None:
        takes_first = parameters and parameters[0].kind <= inspect.Parameter.VAR_POSITIONAL
        if not takes_first or parameters[0].name in names:
            raise SpsurError(f"{role} must take {first} as its first argument.")
        parameters = parameters[1:]
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)
    asked = [name for name in names if takes_all or name in {p.name for p in named}]
    if role == "estimate" and any(p.name == "rng" for p in named):
        asked.append("rng")
    unset = [p.name for p in named if p.default is p.empty and p.name not in asked]
    if unset and role != "estimate":
        has = f"The grid sets {listing(names)}." if names else "There is no grid."
        raise SpsurError(
            f"{role} needs {unset[0]!r}, which the grid does not set."
            f"{suggestion(unset[0], names)} {has}"
        )
    return Step(function, tuple(asked), tuple(unset))


@dataclass(frozen=True)
class Experiment:
    """All that a worker needs."""

    generate: Step
    estimate: Step
    cells: Sequence[Cell]
    seed: int

    def attempt(self, position: int, replication: int, stages: list[str]) -> list[Reading]:
        """One replication. If it raises an error, the last of `stages` says where."""
        cell = self.cells[position]
        rng = cell.generator(self.seed, replication)
        settings = {**cell.values, "rng": rng}
        untouched = _position(rng)
        stages.append("generate")
        data = self.generate([rng], settings)
        if data is None:
            raise SpsurError("generate returned None. Does it end with a return statement?")
        stages.append("estimate")
        readings = read(self.estimate([data], settings))
        if _position(rng) == untouched:
            warn(
                "Nothing was drawn from rng, so montecarlo's seed does not govern this run. In "
                "generate, write rng.normal(...) or dgp_spsur(..., seed=rng)."
            )
        return readings

    def record(self, task: Task) -> Record:
        """One replication, with its errors and warnings noted."""
        position, replication = task
        stages: list[str] = []
        readings, failure = [], None
        with CONDITIONS.listening() as heard:
            try:
                readings = self.attempt(position, replication, stages)
            except Exception as error:
                failure = (stages[-1], type(error).__name__, message_of(error))
        return Record(position, replication, readings, failure, tuple(heard))


def _position(rng: Any) -> object:
    return rng.bit_generator.state, rng.bit_generator.seed_seq.n_children_spawned
