"""The ways in which a grid's units could follow one weights matrix."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Indices
from spsur_py.design.rows.clues import Clues
from spsur_py.design.rows.grid import Grid, size_error, stacked
from spsur_py.design.rows.links import (
    Link,
    by_checksums,
    id_name,
    label_places,
    links_to,
    only_counts,
    positions_of,
    remembered,
)
from spsur_py.design.rows.order import SORTS, Order, counts_rows, in_order, ordering, sorting
from spsur_py.errors import DataError, WeightsError, counted
from spsur_py.weights.ids import match_ids
from spsur_py.weights.matrix import Weights
from spsur_py.weights.origin import Origin

WORDS = {
    "rows": "by position",
    "sorted": "in the sorted order of {}",
    "natural": "in the natural order of {} (2 before 10)",
    "unicode": "in Python's sorted order of {} (Z before a)",
    "original": "by their original row numbers",
}


@dataclass(frozen=True)
class Reading:
    """One way to match rows to weights."""

    rows: Indices  # periods × units, in the weights' order
    words: str
    argument: str = ""  # what the user passes to have it
    kept: Indices | None = None  # the weights' units that the data has, if not all
    columns: tuple[Any, ...] = ()
    conflicts: bool = False  # some label speaks for it, so the documented reading needs support
    labelled: bool = False  # labels give it, so clear evidence is enough to take it
    keywords: dict[str, Any] = field(default_factory=dict)  # `argument`, for new data


@dataclass(frozen=True)
class Choice:
    """The documented reading, and how open the matter is."""

    reading: Reading
    settled: bool = True
    rivals: list[Reading] = field(default_factory=list)
    suspicion: str = ""  # why it needs support, even with no rival in sight
    doubt: str = ""  # why it is refused, whatever the evidence


def first_choice(clues: Clues, grid: Grid, weights: Weights, order: Order) -> Choice:
    """By labels on both sides; else as the user stated; else by the documented rule."""
    units = grid.units
    if weights.ids is not None and units is not None and not order.as_in_r:
        overruled = order.units and only_counts(weights)
        if not overruled and (grid.declared or (match_ids(units, weights.ids) >= 0).all()):
            return _by_ids(clues, grid, weights, order)
    if order.overrules:
        return Choice(stated(clues, grid, weights, order))

    origin = weights._origin
    if grid.declared and origin is not None and units is not None:
        links = remembered(clues, origin, units.name)
    elif weights.ids is None and origin is None:
        links = []
    else:
        links = links_to(clues, weights, grid.places)
    rivals = []
    for link in links:
        reading = linked(grid, link, weights.n)
        if reading is not None and link.sure:
            return Choice(reading, doubt=link.doubt)
        if reading is not None:
            argument = f"index={link.columns[0]!r}"
            rivals.append(replace(reading, argument=argument, conflicts=True, labelled=True))

    by_labels = _by_row_labels(clues, grid, weights)
    if by_labels is not None and origin is not None and _labels_settle(clues, origin, by_labels):
        return Choice(by_labels)
    if grid.rows.shape[1] != weights.n and not order.units:
        if by_labels is None or counts_rows(clues.data.index):
            raise _size_error(clues, grid, weights)
        suspicion = "Only the row labels say which of the weights' units these are."
        return Choice(by_labels, False, suspicion=suspicion)
    way = "sorted" if units is not None and (grid.declared or not grid.is_regular) else "rows"
    reading = stated(clues, grid, weights, replace(order, units=order.units or way))
    summed = None if origin is None else by_checksums(clues, origin, reading.rows[0])
    if summed:
        return Choice(reading)
    if origin is not None and way != "rows" and by_checksums(clues, origin, grid.rows[0]):
        return Choice(stated(clues, grid, weights, Order("rows")))
    if by_labels is not None:
        # A plain 0, 1, 2, ... says nothing against ids that were given by hand.
        seen = origin is not None and origin.labels is not None
        moved = seen or not clues.data.index.is_monotonic_increasing
        if _is_cut_from_the_table(clues, origin) and way == "rows":
            reading, by_labels = by_labels, reading
        rivals.append(replace(by_labels, conflicts=moved, labelled=moved))
    doubt = "The table's values are not in the order that the weights or the fit remember."
    unmoved = by_labels is None or np.array_equal(by_labels.rows, reading.rows)
    settled = bool(order.units) and unmoved and summed is None
    return Choice(reading, settled, rivals, doubt=doubt if summed is False else "")


def _is_cut_from_the_table(clues: Clues, origin: Origin | None) -> bool:
    """A lone column, sorted since, most likely comes from the table that gave the coordinates."""
    lone = len(clues.columns) <= 1 and not clues.data.index.is_monotonic_increasing
    return lone and origin is not None and bool(origin.point_names)


def _size_error(clues: Clues, grid: Grid, weights: Weights) -> Exception:
    if grid.units is None:
        return size_error(len(clues.data), weights)
    advice = ""
    if weights.n == grid.rows.size:
        advice = " That is one for each row of the panel. Build them from one row a unit."
    elif len(grid.units) < weights.n:
        advice = " For a subsample, give the weights ids, as in W.with_ids(ids)."
    return WeightsError(
        f"The data has {counted(len(grid.units), 'unit')}, but the weights have {weights.n:,}."
        + advice
    )


def key_words(name: Any) -> str:
    """How a message refers to the column of ids."""
    return "the row labels" if name is None else repr(name)


def _by_ids(clues: Clues, grid: Grid, weights: Weights, order: Order) -> Choice:
    assert grid.units is not None
    name = grid.units.name
    words = f"by the ids in {key_words(name)}"
    reading = _placed(grid, positions_of(grid.units, weights), weights.n, words)
    if order.units == "rows" and not grid.declared:
        return Choice(stated(clues, grid, weights, order))
    if order.units or not only_counts(weights) or (name is not None and name == id_name(weights)):
        return Choice(reading)
    # Such ids may only number the rows of the map.
    if reading.kept is None:
        argument = f"order={'sorted' if grid.units.dtype.kind in 'iuf' else 'natural'!r}"
        return Choice(replace(reading, argument=argument), False)
    if counts_rows(grid.units):
        suspicion = (
            "The data numbers its units from the start, as the weights do, but has fewer: they "
            "may have been numbered afresh."
        )
        argument = "weights cut with W.subset(ids)"
        return Choice(replace(reading, argument=argument), False, suspicion=suspicion)
    return Choice(reading)


def _placed(grid: Grid, places: Indices, size: int, words: str) -> Reading:
    """From the position in the weights of each of the grid's units."""
    if in_order(places):
        return Reading(grid.rows, words, kept=None if len(places) == size else places)
    order = ordering(places)
    return Reading(grid.rows[:, order], words, kept=None if len(places) == size else places[order])


def linked(grid: Grid, link: Link, size: int) -> Reading | None:
    """None unless the link gives each unit one place of its own. Some periods may lack it."""
    if link.places is grid.places and size == grid.rows.shape[1]:
        return Reading(grid.rows, link.words, columns=link.columns)
    found = link.places[grid.rows]
    places = found.max(axis=0)
    agreed = places.min() >= 0 and ((found == places) | (found < 0)).all()
    if not agreed or np.bincount(places).max() > 1:
        return None
    return replace(_placed(grid, places, size, link.words), columns=link.columns)


def _by_row_labels(clues: Clues, grid: Grid, weights: Weights) -> Reading | None:
    """By the row labels that the weights remember, or that libpysal has made their ids."""
    labels = None if weights._origin is None else weights._origin.labels
    if weights.ids is not None and weights.ids.dtype.kind in "iu" and labels is None:
        labels = pd.Index(weights.ids) if weights.ids.min() == 0 else None
    if labels is None:
        return None
    reading = linked(grid, Link(label_places(clues, labels), "by their row labels"), weights.n)
    return reading and replace(reading, argument="order='original'")


def _labels_settle(clues: Clues, origin: Origin, reading: Reading) -> bool:
    """Any two tables share the labels 0 to n − 1, so those need a second witness."""
    if reading.kept is not None:
        return clues.row_numbers is None
    if by_checksums(clues, origin, reading.rows[0]):
        return True
    labels = origin.labels
    if labels is None or len(labels) < len(clues.data):
        return False
    unmoved = in_order(reading.rows[0]) and not labels.is_monotonic_increasing
    return unmoved or not counts_rows(labels)


def stated(clues: Clues, grid: Grid, weights: Weights | None, order: Order) -> Reading:
    """The reading that `order=` names."""
    way, argument = order.units, f"order={order.units!r}"
    if way == "original":
        reading = None if weights is None else _by_row_labels(clues, grid, weights)
        reading = reading or _by_row_numbers(clues, grid, weights, order.layout or "by_period")
        return replace(reading, argument=argument)
    if weights is not None and grid.rows.shape[1] != weights.n:
        raise _size_error(clues, grid, weights)
    if way in SORTS and grid.units is not None:
        words = WORDS[way].format(key_words(grid.units.name))
        return Reading(grid.rows[:, sorting(grid.units, way)], words, argument)
    return Reading(grid.rows, WORDS["rows"], argument)


def _by_row_numbers(clues: Clues, grid: Grid, weights: Weights | None, layout: str) -> Reading:
    numbers, rows = clues.row_numbers, grid.rows
    if numbers is None:
        raise DataError("order='original' needs the row numbers that pandas keeps as row labels.")
    if weights is not None and rows.shape[1] != weights.n:
        first = numbers[rows].min(axis=0)
        places = np.where(first < weights.n, first, -1)
        reading = linked(grid, Link(places[grid.places], WORDS["original"]), weights.n)
        if reading is None:
            raise _size_error(clues, grid, weights)
        return reading
    if grid.keyed:
        return Reading(rows[:, ordering(numbers[rows].min(axis=0))], WORDS["original"])
    if grid.columns or grid.dated or not clues.data.index.is_unique:
        rows = np.take_along_axis(rows, np.argsort(numbers[rows], axis=1, kind="stable"), axis=1)
    else:
        rows = stacked(ordering(numbers), rows.shape[1], layout)
    return Reading(rows, WORDS["original"])


def original_readings(clues: Clues, grid: Grid, layouts: tuple[str, ...]) -> Iterator[Reading]:
    """As the rows were before a sort, if their labels show one."""
    if clues.row_numbers is not None and not clues.data.index.is_monotonic_increasing:
        for layout in layouts:
            reading = _by_row_numbers(clues, grid, None, layout)
            if layout == "by_unit":
                words = f"{reading.words}, unit after unit"
                yield asked_by(replace(reading, words=words), order=("original", "by_unit"))
            else:
                yield asked_by(reading, order="original")


def asked_by(reading: Reading, **keywords: Any) -> Reading:
    """The reading with the arguments that choose it."""
    argument = ", ".join(f"{name}={value!r}" for name, value in keywords.items())
    return replace(reading, argument=argument, keywords=keywords)
