"""A fit with endogenous regressors, and the checks on its instruments."""

from __future__ import annotations

import math
from collections.abc import Iterator

import pandas as pd

from spsur_py import report
from spsur_py.estimators.parameters import InstrumentChecks
from spsur_py.report import Block, Heading, Line, Table
from spsur_py.results.fits.sur import SpsurFit
from spsur_py.results.hypothesis import HypothesisTest, HypothesisTests

_FIRST_STAGE = ["equation", "partial_R2", "F", "df1", "df2", "p_value", "conditional_F"]


class Gs3slsFit(SpsurFit):
    """The result of `spsurgs3sls`: an `SpsurFit`, with `first_stage`, `overid` and `het`."""

    _instead_of_lm_tests = "They take every regressor as exogenous. Try moran_test(fit, W)."

    @property
    def _checks(self) -> InstrumentChecks:
        checks = self._estimates.details.instruments
        assert checks is not None
        return checks

    def keys(self) -> list[str]:
        """The fields' names."""
        return [*super().keys(), "first_stage", "overid", "het"]

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the excluded instruments, one row an endogenous term.

        `conditional_F` allows for the equation's other endogenous terms. Below 10 is weak.
        """
        found = self._checks.strengths
        rows = [
            (g + 1, s.partial_r2, s.statistic, s.excluded, s.residual_df, s.p_value, s.conditional)
            for _, g, s in found
        ]
        return pd.DataFrame(rows, index=[label for label, _, _ in found], columns=_FIRST_STAGE)

    @property
    def overid(self) -> HypothesisTests:
        """Tests that the instruments are valid: "system", then "eq1", "eq2" and so on.

        They follow the fit's covariance. A statistic is NaN with no instrument to spare, or with
        more of them than the clusters or periods can test.
        """
        second, null = self._checks.denominator_df, "the instruments are valid"
        tests = [
            HypothesisTest(name, statistic, df, null, "F", denominator_df=second[name])
            if second and df
            else HypothesisTest(name, statistic, df, null)
            for name, statistic, df in self._checks.overidentification
        ]
        return HypothesisTests(f"Over-identification ({self._overid_name})", tests)

    @property
    def _overid_name(self) -> str:
        if self._checks.denominator_df:
            return "F, under the fit's covariance"
        return "Hansen's J" if self._checks.heteroskedastic else "Sargan"

    def _blocks(self) -> Iterator[Block]:
        yield from super()._blocks()
        if self.het:
            yield Line("Standard errors and instrument tests allow for heteroskedasticity")
        strengths = self._checks.strengths
        if not strengths:
            return
        yield Heading("First stage (a conditional F below 10 is weak):")
        yield Table(
            ["", "Partial R-sq.", "F", "DF", "p-value", "Conditional F"],
            [
                [
                    label,
                    f"{s.partial_r2:.4f}",
                    f"{s.statistic:.2f}",
                    f"{s.excluded}, {round(s.residual_df, 1)}",
                    report.p_value(s.p_value),
                    f"{s.conditional:.2f}",
                ]
                for label, _, s in strengths
            ],
        )
        yield Heading(f"Over-identification ({self._overid_name}), H0: the instruments are valid")
        rows = [
            [t.method, f"{t.statistic:.4f}", t._df_text, report.p_value(t.p_value)]
            for t in self.overid
            if t.parameter
        ]
        if rows:
            yield Table(["", "Statistic", "DF", "p-value"], rows)
        else:
            yield Line("No instrument is spare, so this cannot be tested.")
        if self._checks.denominator_df and any(math.isnan(s.statistic) for *_, s in strengths):
            yield Line(
                "The covariance has too few degrees of freedom to test so many instruments. "
                "Where F is NaN, the conditional F allows only for heteroskedasticity."
            )
