"""Whether a reading that no label settles is taken, replaced by another or refused."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from spsur_py._types import Indices
from spsur_py.design.rows.clues import Clues, is_text
from spsur_py.design.rows.evidence import Evidence, Score, are_scattered
from spsur_py.design.rows.grid import Grid, stacked
from spsur_py.design.rows.order import (
    SORTS,
    Order,
    in_order,
    numbers_in,
    serial_numbers,
    sorting,
)
from spsur_py.design.rows.readings import (
    WORDS,
    Choice,
    Reading,
    asked_by,
    key_words,
    original_readings,
)
from spsur_py.errors import DataError
from spsur_py.weights.matrix import Weights

# Log Bayes factors: about 12 to 1 to support a reading, and 90 to 1 to speak against one.
_SUPPORTS, _OVERTURNS = 2.5, 4.5
_MOST_ID_COLUMNS, _MOST_SHOWN = 3, 3
# Sorting more names or codes than this takes longer than a fit, so it waits for a cause.
_QUICK_TO_SORT = 20_000
_GLANCE = 200
_UNCONFIRMED = "which no label or spatial pattern confirms"
_REMEDY = "Weights that carry the units' own ids, as from W.with_ids(ids), leave no doubt."


def judge(
    clues: Clues, grid: Grid, weights: Weights, order: Order, choice: Choice, evidence: Evidence
) -> tuple[Reading, str]:
    """The reading to use, and the text of a warning or "".

    A rival that some label speaks for must be clearly beaten. Any other must clearly win. While
    a rival stands the rows are refused; with none, a lack of pattern can only draw a warning.
    """
    reading, suspicion, rivals = choice.reading, choice.suspicion, choice.rivals
    used = weights if reading.kept is None else weights._subset(reading.kept)
    scorer = cache(partial(evidence.scorer, used))
    ours = cache(lambda closely: scorer(closely)(reading.rows))
    unvouched = False
    if reading.kept is None:
        ids = _look_at_ids(clues, grid, weights, reading, lambda: ours(False).spatial > _OVERTURNS)
        earlier = _by_row_order(clues, grid, reading, order, weights, ids.vouch)
        rivals = [*rivals, *earlier, *ids.rivals]
        unvouched = ids.exist and not ids.vouch
        if len(grid.rows) > 1 and clues.is_pdata_frame:
            suspicion = "R's pdata.frame sorts its units, and nothing says that the weights do."
        elif unvouched and grid.declared and not (grid.is_regular or _labels_moved(clues)):
            suspicion = "The rows are shuffled, and nothing says that the weights are sorted."
        elif not ids.vouch and evidence.is_sorted_by_response(reading.rows):
            suspicion = "The rows are sorted by a response, as weights seldom are."
    rivals = _distinct(rivals, reading)
    if not (rivals or suspicion or choice.doubt or unvouched):
        return reading, ""

    for closely in (False, True)[: 1 + evidence.is_long]:
        own = ours(closely)
        scored = [(scorer(closely)(rival.rows), rival) for rival in rivals]
        scored.sort(key=lambda pair: -pair[0].total)
        for best, rival in scored[:1]:
            if rival.labelled and min(best.total - own.total, best.spatial) > _OVERTURNS:
                return replace(rival, words=f"{rival.words}, as the spatial pattern confirms"), ""
        open_rivals = [rival for theirs, rival in scored if _stays_open(rival, theirs, own)]
        if own.spatial > _SUPPORTS and not (open_rivals or choice.doubt):
            return reading, ""
    mirrors = [rival for rival in open_rivals if _is_mirror_image(rival, reading, used)]
    if mirrors and len(mirrors) == len(open_rivals) and not choice.doubt:
        return mirrors[0] if mirrors[0].labelled else reading, ""
    if _layout_is_open(clues, grid, order):
        reading = replace(reading, argument="order=('rows', 'by_period')")
    if open_rivals or choice.doubt:
        raise DataError(_message(choice.doubt, reading, open_rivals[:_MOST_SHOWN], evidence, used))
    cause = suspicion or (_objection_to_no_pattern(clues, reading, used, own) if unvouched else "")
    if cause:
        return reading, _message(cause, reading, [], evidence, used)
    return replace(reading, words=f"{reading.words}, {_UNCONFIRMED}") if unvouched else reading, ""


def _is_mirror_image(rival: Reading, reading: Reading, weights: Weights) -> bool:
    """Whether both give every row the same neighbours, as on a grid that is read backwards."""
    places = pd.Index(reading.rows[0]).get_indexer(rival.rows[0])
    same_units = np.array_equal(reading.rows[:, places], rival.rows)
    return same_units and weights._reordered(places)._same_values(weights)


def _labels_moved(clues: Clues) -> bool:
    return clues.row_numbers is not None and not clues.data.index.is_monotonic_increasing


def _objection_to_no_pattern(clues: Clues, reading: Reading, weights: Weights, score: Score) -> str:
    """A lost order looks like a lag of zero. Real data seldom has no pattern in any variable."""
    if clues.points is not None and are_scattered(clues.points[reading.rows[0]], weights):
        return (
            "No variable shows a spatial pattern, and the units' neighbours do not lie near them."
        )
    if score.rules_out_lag:
        return (
            "The data has ids that the weights lack, and no variable shows a spatial pattern, "
            "which is what a wrong order looks like."
        )
    return ""


def _stays_open(rival: Reading, theirs: Score, ours: Score) -> bool:
    lead = theirs.total - ours.total
    if rival.conflicts:
        return min(ours.spatial, -lead) <= _SUPPORTS
    return min(lead, max(theirs.spatial, theirs.temporal)) > _OVERTURNS


class _Ids(NamedTuple):
    """What the table's ids, named by the user or not, have to say."""

    exist: bool
    vouch: bool  # they count the units in the very order of the reading, which names cannot do
    rivals: list[Reading]


def _look_at_ids(
    clues: Clues, grid: Grid, weights: Weights, reading: Reading, is_clear: Callable[[], bool]
) -> _Ids:
    columns, many = _id_columns(clues, grid), weights.n > _QUICK_TO_SORT
    if many and not grid.declared:
        rising = [is_text(column) and _rises_at_a_glance(column, grid) for column in columns]
        if any(rising):
            return _Ids(True, True, [])
    numbers = [_counting(column, grid) for column in columns]
    order = slice(None) if reading.rows is grid.rows else grid.places[reading.rows[0]]
    vouching = [ranks is not None and in_order(ranks[order]) for ranks in numbers]
    exist = False
    rivals: list[Reading] = []
    for column, ranks, vouches in zip(columns, numbers, vouching, strict=True):
        if (vouches and column.dtype.kind in "iuf") or (ranks is None and many and is_clear()):
            continue
        labels = _labels(column, grid)
        mixed = labels.inferred_type.startswith("mixed")
        if ranks is not None or (labels.is_unique and not labels.hasnans and not mixed):
            exist = True
            conflicts = grid.declared or (ranks is not None and not any(vouching))
            for rival in _by_sorting(grid, labels, reading, conflicts, weights):
                counts = ranks is not None and not grid.declared
                rivals.append(replace(rival, labelled=rival.labelled or counts))
    return _Ids(exist, any(vouching), rivals)


def _id_columns(clues: Clues, grid: Grid) -> list[pd.Series]:
    if grid.units is not None:
        return [pd.Series(grid.units, copy=False)]
    return clues.id_columns(grid.rows)[:_MOST_ID_COLUMNS]


def _rises_at_a_glance(column: pd.Series, grid: Grid) -> bool:
    """Whether a spread of the ids are numbered in the order of the rows."""
    rows = grid.rows[0] if grid.units is None else np.arange(len(column))
    for count in (8, _GLANCE):  # a few rule out most names
        some = column.array.take(rows[:: len(rows) // count]).tolist()
        numbers = numbers_in(some) if all(isinstance(own, str) for own in some) else None
        if numbers is None or not in_order(numbers):
            return False
    return True


def _counting(column: pd.Series, grid: Grid) -> Indices | None:
    one_period = len(grid.rows) == 1
    return serial_numbers(column.array if one_period else _labels(column, grid))


def _labels(column: pd.Series, grid: Grid) -> pd.Index:
    if grid.units is not None:
        return grid.units
    return pd.Index(column.array.take(grid.rows[0]), name=column.name, tupleize_cols=False)


def _by_row_order(
    clues: Clues, grid: Grid, reading: Reading, order: Order, weights: Weights, vouched: bool
) -> Iterator[Reading]:
    """The rows as they are or were, and a panel stacked the other way."""
    layouts: tuple[str, ...] = (order.layout or "by_period",)
    if _layout_is_open(clues, grid, order):
        layouts = ("by_period", "by_unit")
        rows = stacked(np.arange(grid.rows.size), grid.rows.shape[1], "by_unit")
        yield Reading(rows, "unit after unit", "order='by_unit'")
    elif _is_stacked_by_rule(grid, order) and clues.unit_columns(grid.rows.shape[1]):
        grid = replace(grid, keyed=True)
    numbers = clues.row_numbers if len(grid.rows) == 1 else None
    restored = numbers is not None and not in_order(numbers) and in_order(numbers[reading.rows[0]])
    earlier = [] if restored else list(original_readings(clues, grid, layouts))
    restored = restored or any(np.array_equal(own.rows, reading.rows) for own in earlier)
    # Ids that only count are weak labels, but the user named them, so nothing conflicts.
    conflicts = not restored and not (grid.declared and weights.ids is not None)
    for rival in earlier:
        # Row numbers say no more than ids that count the units as the reading has them.
        yield replace(rival, conflicts=conflicts and not vouched, labelled=not grid.declared)
    if grid.units is not None and reading.rows is not grid.rows:
        # Shuffled periods have no one order of units to set against ids that count or were named.
        conflicts = conflicts and (grid.is_regular or not (vouched or grid.declared))
        yield Reading(grid.rows, WORDS["rows"], "order='rows'", conflicts=conflicts)


def _is_stacked_by_rule(grid: Grid, order: Order) -> bool:
    return len(grid.rows) > 1 and not grid.keyed and not order.layout


def _layout_is_open(clues: Clues, grid: Grid, order: Order) -> bool:
    """Whether nothing but the documented rule says that the rows come period after period."""
    by_rule = _is_stacked_by_rule(grid, order) and not grid.dated
    return by_rule and not clues.unit_columns(grid.rows.shape[1])


def _by_sorting(
    grid: Grid, labels: pd.Index, reading: Reading, conflicts: bool, weights: Weights
) -> Iterator[Reading]:
    if weights.ids is not None and grid.declared:
        return
    textual = labels.inferred_type in ("string", "categorical")
    named = {} if grid.units is not None or labels.name is None else {"index": labels.name}
    unmoved = np.array_equal(reading.rows, grid.rows)
    for way in SORTS if textual else SORTS[:1]:
        if reading.argument == f"order={way!r}":
            continue
        rows = grid.rows[:, sorting(labels, way)]
        # Rows in R's sorted order say that the weights are not in Python's.
        spoken = conflicts and not (way == "unicode" and unmoved and grid.declared)
        accents = way == "unicode" and grid.declared and not "".join(map(str, labels)).isascii()
        words = WORDS[way].format(key_words(labels.name))
        rival = Reading(rows, words, columns=(labels.name,), conflicts=spoken, labelled=accents)
        yield asked_by(rival, **named, order=way)


def _distinct(rivals: list[Reading], reading: Reading) -> list[Reading]:
    """Each other reading once, under its first name and with all that speaks for it."""
    found: list[Reading] = []
    for rival in rivals:
        if rival.kept is not None or np.array_equal(rival.rows, reading.rows):
            continue
        for at, same in enumerate(found):
            if np.array_equal(same.rows, rival.rows):
                conflicts = same.conflicts or rival.conflicts
                labelled = same.labelled or rival.labelled
                found[at] = replace(same, conflicts=conflicts, labelled=labelled)
                break
        else:
            found.append(rival)
    return found


def _message(
    cause: str, reading: Reading, rivals: list[Reading], evidence: Evidence, weights: Weights
) -> str:
    figures = evidence.figures(reading.rows, weights)
    responses = "responses" if "," in figures else "response"
    parts = ["The rows may not meet the right weights.", cause]
    if figures:
        parts.append(
            f"Matching them {reading.words} gives the {responses} a Moran's I of {figures}."
        )
    for rival in rivals:
        figures = evidence.figures(rival.rows, weights)
        outcome = f" gives {figures}; for that," if figures else " is possible too; for that,"
        parts.append(f"Matching them {rival.words}{outcome} pass {rival.argument}.")
    parts += [f"If they go {reading.words}, pass {reading.argument}.", _REMEDY]
    return " ".join(filter(None, parts))
