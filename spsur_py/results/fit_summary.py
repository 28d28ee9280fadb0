"""A fit's printout, in R's layout."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py.errors import counted
from spsur_py.inference.distributions import chi2_p_value
from spsur_py.results import report
from spsur_py.results.notes import sample_lines
from spsur_py.results.report import Block, Heading, Line, Summary

if TYPE_CHECKING:
    from spsur_py.results.fit import SpsurFit

_ESTIMATORS = {
    "ml": "maximum likelihood",
    "3sls": "three-stage least squares",
    "gs3sls": "generalised spatial three-stage least squares",
}
_MOST_EQUATIONS_TO_PRINT_SIGMA = 12
_R_COLUMNS = {
    "estimate": "Estimate",
    "std_error": "Std. Error",
    "statistic": "t value",
    "p_value": "Pr(>|t|)",
}


class FitSummary(Summary):
    """The printout. As in R, it also has the fit's fields, and `coef_table`."""

    def __init__(self, fit: SpsurFit, more: Sequence[Block] = ()) -> None:
        super().__init__(
            [*_opening(fit), *_equations(fit), *_closing(fit), *more, *report.note_lines(fit.notes)]
        )
        self._fit = fit

    @property
    def coef_table(self) -> list[pd.DataFrame]:
        """One table an equation, under R's column names."""
        table = self._fit.tidy().set_index("term").rename_axis(None)
        shown = table[list(_R_COLUMNS)].rename(columns=_R_COLUMNS)
        return [shown[table["equation"].to_numpy() == g + 1] for g in range(self._fit.G)]

    def __getitem__(self, name: str) -> Any:
        return self.coef_table if name == "coef_table" else self._fit[name]


def _opening(fit: SpsurFit) -> Iterator[Block]:
    estimates, spelling = fit._estimates, fit.call.spelling
    structure = estimates.structure
    yield Heading("Call:")
    yield Line(repr(fit.call))
    yield Heading(f"Spatial SUR model type: {fit.type}")
    exact = "exact " if estimates.settings and estimates.settings.search.exact else ""
    yield Line(
        f"{counted(fit.G, 'equation')}, {counted(fit.N, 'unit')}, {counted(fit.Tm, 'period')}; "
        f"fitted by {exact}{_ESTIMATORS[estimates.estimator]}"
    )
    yield from map(Line, sample_lines(fit._model.sample))
    for present, common, name, meaning in [
        (structure.lag, structure.common_lag, spelling.lag, "spatial lag (of the response)"),
        (structure.error, structure.common_error, spelling.error, "spatial error"),
    ]:
        if present:
            yield Line(f"{name} is the {meaning}" + ", the same in all equations" * common)
    if fit._model.imposed is not None:
        yield Line(f"Under {counted(fit._model.imposed.count, 'linear restriction')}")
    if len(fit._model.listed) < len(fit._model.slots):
        yield Line("Coefficients that equations share are listed once")
    if fit.demean:
        yield Line("Each unit's mean over time is removed")
    if structure.diagonal:
        yield Line("The equations' errors are taken as uncorrelated")


def _equations(fit: SpsurFit) -> Iterator[Block]:
    table, fits = fit.tidy(), fit.R2
    for g, equation in enumerate(fit._system.equations, 1):
        rows = table[table["equation"] == g]
        figures = [rows[name].to_numpy() for name in ("estimate", "std_error", "p_value")]
        yield Heading(f"Equation {g}: {equation.response}")
        if len(rows):
            yield report.coefficient_table(
                list(rows["term"]), *figures[: 1 if fit._errors is None else 3]
            )
        yield Line(f"R-squared: {report.number(fits.iloc[g])}")
    if fit._errors is not None:
        yield Line()
        yield Line(report.SIGNIFICANCE_CODES)


def _closing(fit: SpsurFit) -> Iterator[Block]:
    names = [f"eq{g + 1}" for g in range(fit.G)]
    if fit.G > _MOST_EQUATIONS_TO_PRINT_SIGMA:
        pairs = fit.Sigma_corr.to_numpy()[np.triu_indices(fit.G, 1)]
        yield Heading("Correlations of inter-equation residuals:")
        yield Line(
            f"From {pairs.min():.3f} to {pairs.max():.3f}, with median {np.median(pairs):.3f}. "
            "The fields Sigma and Sigma_corr hold the matrices."
        )
    else:
        yield Heading("Variance-Covariance Matrix of inter-equation residuals:")
        yield report.matrix_table(fit.Sigma.to_numpy(), names)
        if fit.G > 1:
            yield Heading("Correlation Matrix of inter-equation residuals:")
            rows = np.char.mod("%.7f", fit.Sigma_corr.to_numpy()).tolist()
            yield report.Table(
                ["", *names], [[n, *row] for n, row in zip(names, rows, strict=True)]
            )
    yield Line()
    yield Line(f"R-sq. pooled: {report.number(fit.R2.iloc[0])}")
    if fit.LL is not None:
        yield Line(f"Log-Likelihood: {fit.LL:.3f}")
    if fit.BP is not None and fit.G > 1:
        yield _test_line("Breusch-Pagan", fit.BP, 4, fit.G * (fit.G - 1) // 2, "no correlation")
    if fit.LMM is not None:
        omitted = "error" if fit._estimates.structure.lag else "lag"
        yield _test_line("LMM", fit.LMM, 5, fit.G, f"no spatial {omitted}")


def _test_line(name: str, statistic: float, digits: int, df: int, null: str) -> Line:
    p_value = report.p_value(chi2_p_value(statistic, df))
    return Line(
        f"{name}: {report.number(statistic, digits)}  p-value: ({p_value})  df: {df}  H0: {null}"
    )
