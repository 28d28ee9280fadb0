"""A test whose null distribution was drawn, by permuting the data."""

from __future__ import annotations

import pandas as pd

from spsur_py import report
from spsur_py.report import Heading, Line, Summary
from spsur_py.results.hypothesis import HypothesisTest

_TIE = 1e-12  # Equal statistics, summed in another order, differ by rounding.


class PermutationTest(HypothesisTest):
    """`res` holds the drawn statistics, then the observed one, whose rank is `parameter`."""

    @property
    def p_value(self) -> float:
        """The share of `res` that is at least as extreme as the observed statistic."""
        gaps = self.details["res"] - self.statistic
        tails = {"greater": float((gaps >= -_TIE).mean()), "less": float((gaps <= _TIE).mean())}
        return tails.get(self.alternative, min(1.0, 2 * min(tails.values())))

    def summary(self) -> Summary:
        """The printout."""
        figures = (
            f"statistic = {report.number(self.statistic, 5)}, observed rank = {self.parameter} of "
            f"{len(self.details['res'])}, p-value = {report.p_value(self.p_value)}, "
            f"alternative: {self.alternative}"
        )
        lines = [Line(f"Null hypothesis: {self.null}"), Line(figures)]
        return Summary([Heading(self.method), *lines, *report.note_lines(self.notes)])

    def tidy(self) -> pd.DataFrame:
        """One row: test, statistic, df (there are none), p_value, null."""
        return super().tidy().assign(df=float("nan"))
