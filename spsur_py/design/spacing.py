"""Whether a panel's periods follow each other at equal steps, as an AR(1) process needs."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from numbers import Real

import numpy as np
import pandas as pd

from spsur_py._types import Array
from spsur_py.design.rows.order import calendars
from spsur_py.errors import DataError, listing, warn

# A year, then its month or quarter: 2001Q4, 2001-12, 2001m12, 200112, 20014.
_IN_A_YEAR = re.compile(r"((?:1[5-9]|2[01])\d\d)[-_/:. ]?[QqMm]?(\d{1,2})")
_DAY = re.compile(r"((?:1[5-9]|2[01])\d\d)[-/.]?(\d\d)[-/.]?(\d\d)([ T]\d\d:\d\d.*)?")
_NUMBERED = re.compile(r"(\D*)(\d+(?:\.\d+)?)(\D*)")
# Counts of weeks or months stay far below this count of days.
_FIRST_DAY = datetime.date(1700, 1, 1).toordinal()


def check_no_gaps(periods: pd.Index, cause: str = "Serial correlation") -> None:
    """Refuse periods that are unevenly spaced on every calendar that their labels could mean.

    Labels that say nothing about distance, such as "spring", are taken as consecutive.
    """
    if len(periods) < 3:
        return
    fewest = None
    for positions in _readings(periods):
        steps = np.diff(np.asarray(positions, dtype=float))
        if not steps.min() > 0:
            continue
        # The slack lets through months written as rounded fractions of a year.
        whole = bool((steps % 1 == 0).all())
        gaps = np.flatnonzero(steps > steps.min() * (1.001 if whole else 1.25))
        if fewest is None or len(gaps) < len(fewest):
            fewest = gaps
    shown = [str(label).removesuffix(" 00:00:00") for label in periods]
    if fewest is None and shown == sorted(shown, key=str.casefold):
        warn(
            f"The periods are text, taken in alphabetical order: {listing(shown, 5)}. If that is "
            "not their order in time, give numbers, dates or an ordered categorical."
        )
    if fewest is not None and len(fewest):
        where = listing((f"from {shown[at]} to {shown[at + 1]}" for at in fewest), 5)
        raise DataError(
            f"There are gaps in time: {periods.name or 'the period'} jumps {where}. {cause} "
            "needs equally spaced periods. Keep an unbroken run of them or, if they do "
            "follow each other, number them 1, 2, 3, ..."
        )


def _readings(periods: pd.Index) -> Iterator[Array]:
    """The periods' positions on each time axis that fits their labels."""
    labels = periods.tolist()
    if isinstance(periods, pd.PeriodIndex | pd.TimedeltaIndex):
        yield periods.asi8
    elif all(isinstance(label, datetime.date) for label in labels):
        yield from _calendars(pd.DatetimeIndex(labels))
    elif all(isinstance(label, Real) for label in labels):
        yield np.array(labels)
        yield from _from_text([str(label).removesuffix(".0") for label in labels])
    else:
        yield from _from_text([str(label) for label in labels])


def _from_text(labels: list[str]) -> Iterator[Array]:
    def parts(pattern: re.Pattern[str]) -> list[tuple[str, ...]]:
        found = [match.groups("") for match in map(pattern.fullmatch, labels) if match]
        return found if len(found) == len(labels) else []

    for times in calendars(labels):
        yield times.astype(float)
        if times.min() > _FIRST_DAY:
            yield from _calendars(pd.DatetimeIndex(map(datetime.date.fromordinal, times.tolist())))
    numbered = parts(_NUMBERED)
    if len({(before, after) for before, _, after in numbered}) == 1:
        yield np.array([float(number) for _, number, _ in numbered])
    if dated := parts(_IN_A_YEAR):
        years, within = np.array(dated, dtype=int).T
        for count in (4, 12, 52):
            if within.min() >= 1 and within.max() <= count:
                yield years * count + within
    if days := parts(_DAY):
        with suppress(ValueError):
            yield from _calendars(pd.DatetimeIndex([f"{y}-{m}-{d}{at}" for y, m, d, at in days]))


def _calendars(moments: pd.DatetimeIndex) -> Iterator[Array]:
    """Elapsed time, clock time, months and working days."""
    yield np.asarray((moments - moments[0]).total_seconds())
    clock = moments.tz_localize(None)
    yield np.asarray((clock - clock[0]).total_seconds())
    yield np.asarray(clock.year * 12 + clock.month)
    days = clock.to_numpy().astype("datetime64[D]")
    if np.is_busday(days).all():
        yield np.busday_count(days[0], days)
