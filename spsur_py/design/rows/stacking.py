"""A table's own unit and time columns, where they contradict the stacking of rows by position."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Indices
from spsur_py.design.rows.clues import (
    Clues,
    balanced_codes,
    is_text,
    looks_like_time,
    named_as_id,
    named_as_time,
)
from spsur_py.design.rows.grid import Grid, by_keys, by_position, stacked
from spsur_py.design.rows.order import Order, ordering, serial_numbers
from spsur_py.errors import DataError, WeightsError, counted
from spsur_py.weights.matrix import Weights

_FEWEST_PLACES, _ROWS_LOOKED_AT = 3, 50


def restacked(clues: Clues, grid: Grid, moment: pd.Series | None, order: Order) -> Grid:
    """The grid that the table's columns give, if position puts different units' rows together.

    Where they show that position is wrong but not what is right, the grid has a doubt.
    """
    periods, units = grid.rows.shape
    if periods == 1 or grid.keyed or order.layout:
        return grid
    columns = clues.unit_columns(units)
    codes: list[Any] = [balanced_codes(column, units) for column in columns]
    if any(_is_steady(unit, grid.rows) for unit in codes):
        return grid
    # Of several columns that name the units, one that counts them says most and reveals least.
    counting = [serial_numbers(column.unique()) is not None for column in columns]
    for at in np.argsort(np.logical_not(counting), kind="stable"):
        column, times = columns[at], clues.time_columns(codes[at], periods)
        timed = moment is not None or (bool(times) and looks_like_time(times[0]))
        coded = column.name is not None and (is_text(column) or counting[at])
        if named_as_id(column.name) or (timed and coded):
            return by_keys(clues, column, moment, order)

    by_unit = stacked(np.arange(grid.rows.size), units, "by_unit")
    mixed = None if grid.dated else _mixed_periods(clues, grid)
    if mixed is not None and _is_steady(pd.factorize(mixed)[0], by_unit.T):
        return by_position(clues, (), mixed, None, order)
    if order.units == "original" or not (columns or mixed is not None):
        return grid

    if columns:
        name = columns[0].name
        source = "the row labels" if name is None else repr(name)
        cause = f"different units meet the same row of the weights, going by {source}"
        times = [] if grid.dated else clues.time_columns(codes[0], periods)
        keys = (name, times[0].name) if times else name
        argument = "order='original'" if name is None else f"index={keys!r}"
        labels, axes = codes[0], (0, 1)
    else:
        assert mixed is not None
        cause, argument = f"{mixed.name!r} mixes the periods", f"index=(unit, {mixed.name!r})"
        labels, axes = pd.factorize(mixed)[0], (1, 0)
    if not grid.dated and _is_steady(labels, by_unit.transpose(axes)):
        argument = "order='by_unit'"
    elif not grid.dated and clues.row_numbers is not None:
        for layout, words in (("by_unit", "('original', 'by_unit')"), ("by_period", "'original'")):
            earlier = stacked(ordering(clues.row_numbers), units, layout)
            if _is_steady(labels, earlier.transpose(axes)):
                argument = f"order={words}"
    return replace(
        grid,
        doubt=f"The rows should hold the units in the same order in each period ({grid.timing}), "
        f"but then {cause}. Pass {argument}. If the rows are right as they are, pass "
        "order='by_period'.",
    )


def _is_steady(codes: Indices, rows: Indices) -> bool:
    """Whether each column of `rows` has one code."""
    return bool((codes[rows] == codes[rows[0]]).all())


def _mixed_periods(clues: Clues, grid: Grid) -> pd.Series | None:
    """A column of periods that the grid's periods do not follow, unless another one does."""
    mixed = []
    for column in clues.columns.values():
        codes = balanced_codes(column, len(grid.rows)) if named_as_time(column.name) else None
        if codes is not None:
            if _is_steady(codes, grid.rows.T):
                return None
            mixed.append(column)
    return mixed[0] if mixed else None


def refuse_other_panel(clues: Clues, grid: Grid, weights: Weights) -> None:
    """Stop at a panel of other units, whose rows happen to fill the weights."""
    if grid.dated or clues.panel_columns is None:
        return
    unit, period = clues.panel_columns
    times, labels = pd.factorize(period)
    if len(labels) == len(grid.rows) or len(times) % weights.n:
        return
    links = weights._matrix.tocoo()
    if len(grid.rows) == 1 and (times[links.row] == times[links.col]).all():
        return  # the weights hold one block for each period
    raise DataError(
        f"The rows make {counted(len(grid.rows), 'period')} of the weights' "
        f"{weights.n:,} units, but {unit.name!r} and {period.name!r} show {len(labels):,} periods "
        f"of {len(times) // len(labels):,}. For a subsample, give the weights ids and pass "
        f"index={(unit.name, period.name)!r}. If the rows are right as they are, pass "
        "order='by_period'."
    )


def refuse_links_across_periods(clues: Clues, rows: Indices, weights: Weights, escape: str) -> None:
    """Stop at weights built from all rows of a long panel. `rows` follow the weights.

    There a row's neighbours are its own unit, or another unit, in several periods.
    """
    points = None if weights._origin is None else weights._origin.points
    periods = [column for column in clues.columns.values() if looks_like_time(column)]
    if points is None and not periods:
        return
    ids = [c for c in clues.columns.values() if is_text(c) or named_as_id(c.name)]
    candidates = [(column.name, column.array, rows) for column in ids] if periods else []
    if points is None and clues.points is not None:
        points = clues.points[rows]
    if points is not None:
        candidates.append((None, points[:, 0] + 1j * points[:, 1], np.arange(weights.n)))
    centres, members = _neighbourhoods(weights)
    for name, labels, positions in candidates:
        with suppress(TypeError):  # cells that are lists
            if _are_distinct_pairs(centres, _codes(labels.take(positions[members]))):
                continue
            units = _codes(labels.take(positions))
            # Households may share their village's place, but then each has an id.
            even = name is None and weights.ids is None and np.ptp(np.bincount(units)) == 0
            nameless = even and not any(column.is_unique for column in ids)
            dated = any(_make_a_panel(units, _codes(time.array.take(rows))) for time in periods)
            if units.max() + 1 >= _FEWEST_PLACES and (nameless or dated):
                example = "" if name is None else f", as in data.drop_duplicates({name!r})"
                raise WeightsError(
                    f"The weights seem to be built from all {weights.n:,} rows of a panel of "
                    f"{units.max() + 1:,} units, so units are linked to themselves or their "
                    f"neighbours in other periods. Build them from one row a unit{example}. If "
                    f"these links are meant, pass {escape}."
                )


def _neighbourhoods(weights: Weights) -> tuple[Indices, Indices]:
    """A spread of rows, each paired with itself and with its neighbours."""
    some = np.arange(0, weights.n, 1 + weights.n // _ROWS_LOOKED_AT)
    links = weights._matrix[some].tocoo()
    apart = some[links.row] != links.col
    return np.r_[some, some[links.row[apart]]], np.r_[some, links.col[apart]]


def _codes(labels: Any) -> Indices:
    codes: Indices = pd.factorize(labels, use_na_sentinel=False)[0]
    return codes


def _are_distinct_pairs(first: Indices, second: Indices) -> bool:
    return bool(pd.Index(first * (second.max() + 1) + second).is_unique)


def _make_a_panel(units: Indices, times: Indices) -> bool:
    """Whether units recur, once a period, and fill at least a third of the cells."""
    count, rows = units.max() + 1, len(units)
    filled = 3 * count <= 2 * rows and count * (times.max() + 1) <= 3 * rows
    return bool(filled) and _are_distinct_pairs(units, times)
