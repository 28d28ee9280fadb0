"""Which rows belong to one unit, and which to one period, before any weights are met."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Indices
from spsur_py.design.rows.calendar import period_codes
from spsur_py.design.rows.clues import Clues, holds_years, looks_like_time, named_as_time
from spsur_py.design.rows.order import Order, in_order
from spsur_py.errors import DataError, counted, listing
from spsur_py.weights.matrix import Weights


@dataclass(frozen=True)
class Grid:
    """A balanced panel, with its units in the order in which they first appear."""

    rows: Indices  # periods × units: positions in the data
    periods: pd.Index
    units: pd.Index | None = None  # the ids, if the user or the row labels give them
    declared: bool = False  # whether they must be the weights' ids too
    keyed: bool = False  # whether some label, not position, says which rows are one unit's
    timing: str = ""  # where the periods came from, in words
    columns: tuple[Any, ...] = ()
    doubt: str = ""  # why it cannot be trusted
    dated: bool = False  # whether labels gave the periods

    @cached_property
    def places(self) -> Indices:
        """The unit of each row."""
        places = np.empty(self.rows.size, dtype=np.intp)
        places[self.rows] = np.arange(self.rows.shape[1])
        return places

    @property
    def is_regular(self) -> bool:
        """Whether every period has its units in the same order."""
        return in_order(self.rows.T)


def labelled_index(data: pd.DataFrame, weights: Sequence[Weights]) -> tuple[Any, ...] | None:
    """The names of the unit and the period, if the row labels hold them. A name may be None."""
    keys = Clues(data).panel_labels
    if keys is None:
        return None
    size = weights[0].n if weights else None
    unit, period = sorted(keys, key=lambda key: (key.nunique() != size, looks_like_time(key)))
    return unit.name, period.name


def default_index(data: pd.DataFrame, weights: Sequence[Weights]) -> tuple[Any, ...] | None:
    """By the row labels, or else as in splm: the first two columns. None leaves it to `lay_out`."""
    names = labelled_index(data, weights)
    if names is not None and None not in names:
        return names
    return None if names and weights else tuple(data.columns[:2])


def _numbered(count: int) -> pd.Index:
    return pd.RangeIndex(1, count + 1, name="period")


def is_numbered(periods: pd.Index) -> bool:
    """Whether the periods have no labels of the user's, and are only counted."""
    return isinstance(periods, pd.RangeIndex) and periods.name == "period"


def by_position(
    clues: Clues,
    weights: Sequence[Weights],
    moment: pd.Series | None,
    count: int | None,
    order: Order,
) -> Grid:
    """Rows stacked as stated or documented, or in their order within each given period."""
    size = len(clues.data)
    if moment is not None:
        codes, labels = period_codes(moment)
        counts = np.bincount(codes)
        units = weights[0].n if weights else int(np.bincount(counts).argmax())
        if (counts != units).any():
            odd = [f"{p} has {c:,}" for p, c in zip(labels, counts, strict=True) if c != units]
            source = "the weights have" if weights else "most periods have"
            raise DataError(
                f"The panel must be balanced, and {source} {counted(units, 'unit')}, but period "
                f"{listing(odd)}. With index=(unit, time), this message names the units."
            )
        rows = stacked(np.argsort(codes, kind="stable"), units, "by_period")
        return Grid(rows, labels, timing=_timing(moment), columns=_names(clues, moment), dated=True)
    units = weights[0].n if weights else size // (count or 1)
    if not units or size % units or (not weights and size != units * (count or 1)):
        raise size_error(size, weights[0] if weights else None, count)
    layout = order.layout or "by_period"
    rows = stacked(np.arange(size), units, layout)
    return Grid(rows, _numbered(len(rows)), timing=LAYOUT_WORDS[layout] * (len(rows) > 1))


LAYOUT_WORDS = {
    "by_period": "the rows come period after period",
    "by_unit": "the rows come unit after unit",
}


def stacked(rows: Indices, units: int, layout: str) -> Indices:
    """A sequence of rows as periods × units."""
    return rows.reshape(-1, units) if layout == "by_period" else rows.reshape(units, -1).T


def size_error(rows: int, weights: Weights | None, count: int | None = None) -> DataError:
    """For data whose length does not fit."""
    size = f"Tm={count}" if weights is None else f"the weights have {counted(weights.n, 'unit')}"
    advice = ""
    if weights is not None and weights.ids is not None:
        advice = " For a subsample, name the column that holds the weights' ids with index=."
    elif weights is not None and rows < weights.n:
        advice = (
            " For a subsample, give the weights ids, or pass order='original' if the row labels "
            "are still the rows' numbers in the weights, from 0."
        )
    return DataError(
        f"The data has {counted(rows, 'row')}, but {size}. The data needs one row for each unit "
        f"and period.{advice}"
    )


def _timing(moment: pd.Series) -> str:
    return "periods by " + ("their labels" if moment.name is None else repr(moment.name))


def _names(clues: Clues, *keys: pd.Series) -> tuple[Any, ...]:
    return tuple(key.name for key in keys if key.name in clues.data.columns)


def by_keys(clues: Clues, unit: pd.Series, moment: pd.Series | None, order: Order) -> Grid:
    """From each row's unit and, if it is given, its period."""
    codes, distinct = pd.factorize(unit)
    labels = pd.Index(distinct, name=unit.name, tupleize_cols=False)
    if moment is not None:
        times, periods = period_codes(moment)
        rows = _cells(codes, labels, times, periods)
        used = _names(clues, unit, moment)
        return Grid(
            rows, periods, labels, keyed=True, timing=_timing(moment), columns=used, dated=True
        )
    counts = np.bincount(codes)
    usual = int(np.bincount(counts).argmax())
    if (counts != usual).any():
        odd = [f"{u} has {c}" for u, c in zip(labels, counts, strict=True) if c != usual]
        raise DataError(
            f"Units are repeated unevenly, so the panel is unbalanced: most have "
            f"{counted(usual, 'row')}, but {listing(odd)}."
        )
    by_unit = codes if usual == 1 else np.argsort(codes, kind="stable")
    rows = stacked(by_unit, len(labels), "by_unit")
    timing = "each unit's rows are in time order" * (usual > 1)
    grid = Grid(
        rows, _numbered(usual), labels, keyed=True, timing=timing, columns=_names(clues, unit)
    )
    return in_time(clues, grid, None, order, unit.name)


def in_time(
    clues: Clues, grid: Grid, moment: pd.Series | None, order: Order, unit_name: Any = None
) -> Grid:
    """With no periods given, a unit's rows are taken as in time order unless the table objects."""
    rows, count = grid.rows, len(grid.rows)
    only_whole_periods = bool(order.layout) or not grid.keyed
    if count == 1 or moment is not None or (only_whole_periods and not order.needs_time):
        return grid
    columns = clues.time_columns(grid.places, count)
    agreeing = [own for own in columns if np.ptp(pd.factorize(own)[0][rows], axis=1).max() == 0]
    columns = agreeing if only_whole_periods else columns
    dated = [own for own in columns if looks_like_time(own)]
    if dated and (not agreeing or agreeing[0] is dated[0]):
        try:
            times, periods = period_codes(dated[0])
        except DataError:
            if not agreeing:
                raise
            return grid
        times, periods = _within_years(clues, times, periods)
        if agreeing and in_order(times[rows[:, 0]]) and not order.needs_time:
            return grid
        rows = np.take_along_axis(rows, np.argsort(times[rows], axis=0), axis=0)
        used = (*grid.columns, *_names(clues, dated[0]))
        return replace(
            grid, rows=rows, periods=periods, timing=_timing(dated[0]), columns=used, dated=True
        )
    if only_whole_periods or (agreeing and not dated):
        return grid
    numbers = clues.row_numbers
    resorted = numbers is not None and clues.data.index.is_unique and not in_order(numbers[rows])
    if numbers is not None and order.units == "original":
        rows = np.take_along_axis(rows, np.argsort(numbers[rows], axis=0, kind="stable"), axis=0)
        return replace(grid, rows=rows, timing="periods by the original row numbers")
    in_blocks = (rows[1:].min(axis=1) > rows[:-1].max(axis=1)).all()
    if columns:
        cause = f"column {columns[0].name!r} gives them in another order"
    elif resorted:
        cause = "the row labels show that they have been sorted since"
    elif not (in_blocks or grid.is_regular):
        cause = "the rows come neither period after period nor unit after unit"
    else:
        return grid
    unit = "unit" if unit_name is None else repr(unit_name)
    time = repr(columns[0].name) if columns else "time"
    remedy = f"Name the periods with index=({unit}, {time})."
    if resorted and not columns:
        remedy = f"If they were in time order before, pass order='original'. {remedy}"
    return replace(
        grid,
        doubt=f"Each unit's rows should be in time order, but {cause}. {remedy} If the rows are "
        "in time order, pass order='by_unit'.",
    )


def _within_years(clues: Clues, times: Indices, periods: pd.Index) -> tuple[Indices, pd.Index]:
    """Months 11, 12, 1, 2 are in time order if a column of years says so."""
    for column in filter(holds_years, clues.columns.values()):
        years = np.empty(len(periods))
        years[times] = values = column.to_numpy(dtype=float, na_value=np.nan)
        if named_as_time(column.name) and (years[times] == values).all():
            order = np.argsort(years, kind="stable")
            return np.argsort(order)[times], periods[order]
    return times, periods


def _cells(units: Indices, labels: pd.Index, periods: Indices, period_labels: pd.Index) -> Indices:
    cells = periods.astype(np.int64) * len(labels) + units
    order = np.argsort(cells, kind="stable")
    ranked, total = cells[order], len(labels) * len(period_labels)

    def named(found: Indices, count: int) -> str:
        pairs = [
            f"{labels[c % len(labels)]} in {period_labels[c // len(labels)]}" for c in found[:8]
        ]
        return ", ".join(pairs) + (f" and {count - 8:,} more" if count > 8 else "")

    repeated = np.unique(ranked[1:][ranked[1:] == ranked[:-1]])
    if len(repeated):
        raise DataError(f"A unit and period is repeated: {named(repeated, len(repeated))}.")
    if len(cells) < total:
        absent = np.setdiff1d(np.arange(min(total, len(cells) + 8)), cells)
        raise DataError(
            f"The panel is unbalanced. There is no row for {named(absent, total - len(cells))}."
        )
    return order.reshape(len(period_labels), len(labels))
