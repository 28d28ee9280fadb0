"""The user's two functions, and one replication of them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from spsur_py.errors import SpsurError, listing, suggestion, warn
from spsur_py.simulation.grid import Cell
from spsur_py.simulation.readings import Reading, read
from spsur_py.workers import CONDITIONS, message_of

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
