"""Which of the keys, labels and positions that a table offers lay its rows out."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spsur_py.design.rows.grid import Grid, by_keys, by_position, in_time, restacked
from spsur_py.design.rows.id_columns import Clues, index_names, key_column, looks_like_time
from spsur_py.design.rows.order import SORTS, Order, counts_rows
from spsur_py.design.rows.readings import links_to, same_places
from spsur_py.errors import DataError, SpsurError, WeightsError, option
from spsur_py.weights.ids import match_ids
from spsur_py.weights.matrix import Weights


def lay_out(
    clues: Clues, weights: Sequence[Weights], index: Any, time: Any, count: int | None, order: Order
) -> Grid:
    """By the keys that the user named; else by any labels that settle it; else by position."""
    data, names = clues.data, index_names(index)
    keys = [key_column(data, name, "index") for name in names]
    moment = keys[1] if len(keys) == 2 else None
    if time is not None:
        given = key_column(data, time, "time")
        if moment is not None and not _same_groups(moment, given):
            raise DataError(f"time and the index column {names[1]!r} give different periods.")
        moment = given
    if keys:
        return replace(by_keys(clues, keys[0], moment, order), declared=True)

    known = next((matrix for matrix in weights if matrix.ids is not None), None)
    grid = _by_panel_labels(clues, weights, known, moment, count, order)
    if grid is not None:
        return grid
    label = clues.row_names
    if order.units in SORTS:
        if label is not None:
            return by_keys(clues, label, moment, order)
        with suppress(DataError):
            grid = restacked(
                clues, by_position(clues, weights, moment, count, order), moment, order
            )
        if grid is None or grid.units is None:
            raise DataError(
                f"{option('order', order.units)} sorts the units' ids. Name their column with "
                f"{option('index')}, or make them the row labels."
            )
        return grid
    if known is not None and not order.units and label is not None and _are_ids(clues, known):
        return replace(by_keys(clues, label, moment, order), declared=True)

    failure: SpsurError | None = None
    try:
        grid = by_position(clues, weights, moment, count, order)
    except DataError as error:
        failure = error
        if moment is not None and weights and weights[0].n == len(data):
            failure = WeightsError(
                "The weights have a unit for each row of the panel. Build them from one row a unit."
            )
    labelled = [
        matrix for matrix in weights if matrix.ids is not None or matrix._origin is not None
    ]
    for matrix in () if order.overrules else labelled:
        places = None if grid is None else grid.places
        for link in links_to(clues, matrix, places):
            if link.sure and link.places.min() >= 0:
                if grid is not None and same_places(link.places, places):
                    return in_time(clues, replace(grid, keyed=True), moment, order)
                if isinstance(failure, WeightsError) and len(np.unique(link.places)) == matrix.n:
                    raise failure
                named = len(link.columns) == 1 and link.columns[0] in clues.columns
                unit = clues.columns[link.columns[0]] if named else pd.Series(link.places + 1)
                return replace(by_keys(clues, unit, moment, order), units=None)
    if known is not None and not order.units and label is None and _are_ids(clues, known):
        return replace(by_keys(clues, data.index.to_series(), moment, order), declared=True)
    if grid is None:
        assert failure is not None
        remembers = weights and weights[0]._origin and weights[0]._origin.labels is not None
        if (remembers or order.units == "original") and moment is None and count in (None, 1):
            with suppress(DataError):  # a subsample, which its row labels may yet place
                if weights and len(data) < weights[0].n:
                    return by_position(clues, (), None, 1, order)
        raise failure
    by_columns = restacked(clues, grid, moment, order)
    return in_time(clues, grid, moment, order) if by_columns is grid else by_columns


def _same_groups(first: Any, second: Any) -> bool:
    return np.array_equal(pd.factorize(first)[0], pd.factorize(second)[0])


def _are_ids(clues: Clues, weights: Weights) -> bool:
    """The frame's own index counts as ids when it is not 0, 1, 2, ... and the weights know it."""
    index, known = clues.data.index, weights.ids
    plain = isinstance(index, pd.RangeIndex) and index.start == 0
    if plain or index.nlevels > 1 or index.hasnans:
        return False
    labels = index.unique()
    whole = pd.api.types.is_integer_dtype(labels.dtype)
    if whole and labels.min() == 0 and labels.max() == len(labels) - 1:
        # Such labels are ids only under the name of the weights' own.
        source = weights._origin and weights._origin.id_name
        return index.name is not None and index.name == source
    if clues.row_numbers is None and len(labels) == len(known):
        return True
    if clues.row_numbers is not None:
        # pandas counts rows from 0 and R from 1, so a subsample's numbers could be off by one.
        fewer = len(labels) < len(known) and counts_rows(known)
        if len(labels) > len(known) or fewer:
            return False
    return bool((match_ids(labels, known) >= 0).mean() > 0.5)


def _by_panel_labels(
    clues: Clues,
    weights: Sequence[Weights],
    known: Weights | None,
    moment: pd.Series | None,
    count: int | None,
    order: Order,
) -> Grid | None:
    """By a two-level row index, either way round."""
    if clues.panel_labels is None:
        return None
    pairs = [clues.panel_labels, clues.panel_labels[::-1]]
    pairs.sort(key=lambda pair: looks_like_time(pair[0]) and not looks_like_time(pair[1]))
    if moment is not None:
        pairs = [(unit, moment) for unit, _ in pairs if not _same_groups(unit, moment)]
    sizes = [(unit.nunique(), period.nunique()) for unit, period in pairs]
    for (unit, period), (units, periods) in zip(pairs, sizes, strict=True):
        if known is not None and (match_ids(unit.unique(), known.ids) >= 0).mean() > 0.5:
            other_fits = any(size == known.n for size, _ in sizes)
            complete = units * periods <= 2 * len(unit)
            by_chance = len(unit) == known.n and counts_rows(known.ids)
            if units == known.n or (complete and not other_fits and not by_chance):
                return replace(by_keys(clues, unit, period, order), declared=True)
    for (unit, period), (units, periods) in zip(pairs, sizes, strict=True):
        if weights:
            remembers = weights[0]._origin is not None and units * periods == len(unit)
            subsample = remembers and units < weights[0].n and len(unit) % weights[0].n
            fits = periods > 1 and (units == weights[0].n < len(unit) or bool(subsample))
        else:
            fits = periods > 1 and (periods == count or moment is not None)
            fits = fits and units * periods == len(unit)
        if fits:
            return by_keys(clues, unit, period, order)
    return None
