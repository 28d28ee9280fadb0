"""The periods that lags leave, and the units that are complete in them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spsur_py._types import Indices, Mask
from spsur_py.design.formula.evaluate import Evaluator, reach
from spsur_py.design.formula.lags import Layout, lags_in_space, lags_in_time
from spsur_py.design.formula.syntax import Node
from spsur_py.design.formula.values import level_label
from spsur_py.design.sample import Sample
from spsur_py.design.spacing import check_no_gaps
from spsur_py.errors import DataError, counted, listing

USED_UP = "(used up)"  # the state that lists the periods that a formula's lags took


def without_periods(
    sample: Sample, first: int, last: int = 0, *, cause: str, least: int = 1
) -> Sample:
    """The sample less the first and last periods, which `cause` uses up, with a note.

    Refuses gaps in time, and a panel that would have fewer than `least` periods left.
    """
    count = len(sample.periods)
    if count - first - last < least:
        undated = count == 1 and isinstance(sample.periods, pd.RangeIndex)
        advice = " Name a panel's units and periods with index=(unit, time)." if undated else ""
        raise DataError(
            f"There are too few periods: {cause} uses up {first + last:,}, so it needs at least "
            f"{first + last + least:,}, and the data has {count:,}.{advice}"
        )
    check_no_gaps(sample.periods, cause)
    if not first + last:
        return sample
    kept = slice(first, count - last)
    gone = [level_label(period) for period in sample.periods.delete(np.arange(count)[kept])]
    note = f"Dropped {counted(len(gone), 'period')} that {cause} uses up: {listing(gone)}."
    return replace(
        sample, rows=sample.rows[kept], periods=sample.periods[kept], notes=(*sample.notes, note)
    )


def usable_periods(sample: Sample, nodes: Sequence[Node], evaluator: Evaluator) -> Sample:
    """The sample in the periods for which every variable has a value."""
    reaches = {node.text: reach(node, evaluator) for node in nodes if lags_in_time(node)}
    if not reaches:
        return sample
    first, last = map(max, zip(*reaches.values(), strict=True))
    cause = max(reaches, key=lambda text: sum(reaches[text]))
    if sum(reaches[cause]) < first + last:
        ends = (max(reaches, key=lambda text: reaches[text][end]) for end in (0, 1))
        cause = " with ".join(ends)
    if len(sample.periods) <= first + last and evaluator.replaying:
        raise DataError(
            f"The new data has too few periods: {cause} needs {counted(first + last, 'period')} "
            "besides those to predict. Include their rows, for every unit."
        )
    usable = without_periods(sample, first, last, cause=cause)
    if not evaluator.replaying:
        evaluator.states[USED_UP] = {
            "periods": sample.periods[~sample.periods.isin(usable.periods)]
        }
    return usable


def usable_units(
    every_period: Sample,
    sample: Sample,
    nodes: Sequence[Node],
    evaluator: Evaluator,
    missing_in: Callable[[int, Indices], Mask],
    equations: int,
) -> Sample:
    """The sample less its incomplete units, with the evaluator placed on those that stay.

    `missing_in(g, rows)` marks the rows that equation g lacks, given those of its evaluator that
    are in use. slag() changes whenever a unit leaves, so it is computed until none does.
    """
    spatial = any(map(lags_in_space, nodes))
    provisional, period_rows = spatial, sample.rows
    while True:
        units = sample.kept
        weights = sample.weights[0] if sample.weights else None
        complete = len(units) == len(every_period.units)
        rows = every_period.rows if complete else every_period.rows[:, units]
        evaluator.place(Layout(rows, units, weights, provisional))
        missing = np.zeros(len(evaluator.data), dtype=bool)
        for g in range(equations):
            if evaluator.periods:
                missing[period_rows[g]] = missing_in(g, units)
            else:
                missing |= missing_in(g, sample.rows.ravel())
        before, sample = len(sample.units), sample.without(missing)
        if not spatial or (len(sample.units) == before and not provisional):
            return sample
        provisional = False
