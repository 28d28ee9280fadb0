"""Periods written as text are read in calendar order."""

import pandas as pd
import pytest

import spsur_py as sp
from spsur_py.design.rows.order import period_codes
from spsur_py.design.usable import check_no_gaps

MONTHS = pd.date_range("2019-01-01", periods=24, freq="MS")
QUARTERS = [(year, quarter) for year in (1999, 2000, 2001) for quarter in (1, 2, 3, 4)]
WEEKS = [day.isocalendar()[:2] for day in pd.date_range("2020-11-02", periods=20, freq="7D")]
DAYS = pd.date_range("2019-12-20", periods=30)
BY_MONTH = ("{0.month}/{0.year}", "M{0.month} {0.year}", "{0.year}m{0.month}", "{0:%m-%Y}")
BY_NAME = ("{0:%b-%y}", "{0:%y-%b}", "{0:%B %Y}", "{0:%Y %b}", "{0:%m/%y}", "{0:%d%b%Y}")
SPELLINGS = [
    *([form.format(month) for month in MONTHS] for form in BY_MONTH + BY_NAME),
    *([f.format(*own) for own in QUARTERS] for f in ("{0}Q{1}", "Q{1} {0}", "{1}T{0}", "{0}-{1}")),
    [f"{quarter}Q{year % 100:02}" for year, quarter in QUARTERS],
    *([f.format(*own) for own in WEEKS] for f in ("{0}-W{1:02}", "week {1}, {0}", "{1}/{0}")),
    *([f"{day:{form}}" for day in DAYS] for form in ("%d/%m/%Y", "%m/%d/%Y", "%b %d, %Y", "%F")),
    [f"{day:%b-%d}" for day in DAYS[12:] + pd.Timedelta(days=20)],
    ["Jan", "Feb", "Mar", "Apr"],
    ["wave 9", "wave 10", "wave 11", "wave 12"],
    ["2018/19", "2019/20", "2020/21", "2021/22"],
]


@pytest.mark.parametrize("labels", SPELLINGS, ids=lambda labels: labels[0])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_calendar_order(labels, dtype):
    column = pd.Series(labels, dtype=dtype).sample(frac=1, random_state=0)
    codes, periods = period_codes(column)
    assert list(periods) == labels
    assert list(codes) == list(column.index)
    check_no_gaps(periods)
    if "/2" not in labels[-1][4:7] or len(labels) > 4:
        with pytest.raises(sp.DataError, match="gaps in time"):
            check_no_gaps(periods.delete(2))


@pytest.mark.parametrize(
    "labels",
    [["01/02/2020", "02/01/2020"], ["01/02", "02/01"], ["Nov", "Dec", "Jan"], ["19-Dec", "20-Jan"]],
)
def test_ambiguous_periods_are_refused(labels):
    with pytest.raises(sp.DataError, match="order is ambiguous"):
        period_codes(pd.Series(labels))


def test_levels_keep_the_order_that_they_were_given():
    labels = ["Nov", "Dec", "Jan"]
    assert list(period_codes(pd.Series(pd.Categorical(labels, labels)))[1]) == labels
