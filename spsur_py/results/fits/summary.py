"""A fit's printout, in R's layout."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py import report
from spsur_py.errors import counted
from spsur_py.inference.distributions import chi2_p_value
from spsur_py.rcompat.notes import in_brief, sample_lines
from spsur_py.report import Block, Heading, Line, Summary
from spsur_py.results.fits.diagnostics import covariance_lines
from spsur_py.results.fits.greek import SWAPPED

if TYPE_CHECKING:
    from spsur_py.results.fits.fit import Fit
    from spsur_py.results.fits.sur import SpsurFit

_MOST_EQUATIONS_TO_PRINT_SIGMA = 12
_EFFECTS = {
    "pooled": "The periods are pooled, without fixed effects",
    "unit": "Unit fixed effects",
    "time": "Time fixed effects",
    "twoways": "Unit and time fixed effects",
}
_R_COLUMNS = {
    "estimate": "Estimate",
    "std_error": "Std. Error",
    "statistic": "t value",
    "p_value": "Pr(>|t|)",
}


class FitSummary(Summary):
    """The printout. As in R, it also has the fit's fields, and `coef_table`."""

    def __init__(self, fit: Fit) -> None:
        call = Heading("Call:"), Line(fit.call._text())
        notes = report.note_lines(in_brief(fit.notes))
        super().__init__([*call, *fit._blocks(), *covariance_lines(fit), *notes])
        self._fit = fit

    @property
    def coef_table(self) -> list[pd.DataFrame]:
        """One table an equation, under R's column names."""
        table = self._fit.tidy().set_index("term").rename_axis(None)
        shown = table[list(_R_COLUMNS)].rename(columns=_R_COLUMNS)
        return [shown[table["equation"].to_numpy() == g + 1] for g in range(self._fit.G)]

    def __getitem__(self, name: str) -> Any:
        return self.coef_table if name == "coef_table" else self._fit[name]


def sizes_line(fit: Fit, method: str) -> Line:
    sizes = counted(fit.G, "equation"), counted(fit.N, "unit"), counted(fit.Tm, "period")
    return Line(f"{', '.join(sizes)}; fitted by {method}")


def criteria_line(fit: Fit, of: str = "") -> Line:
    return Line(f"Log-Likelihood{of}: {fit.LL:.3f}  AIC: {fit.AIC():.3f}  BIC: {fit.BIC():.3f}")


def estimates_table(rows: pd.DataFrame, statistic: str, errors: bool = True) -> Block:
    """Some rows of `tidy()`."""
    estimates, *tests = rows[["estimate", "std_error", "p_value"]].to_numpy(dtype=float).T
    if not errors:
        return report.coefficient_table(list(rows["term"]), estimates)
    return report.coefficient_table(list(rows["term"]), estimates, tests[0], tests[1], statistic)


def equation_tables(fit: Fit, statistic: str) -> Iterator[Block]:
    """Each equation's estimates and R²."""
    table, fits, errors = fit.tidy(), fit.R2, fit._estimates.covariance is not None
    within = None if fit._model.within is fit._system else fit._r_squared(fit._model.within.y)
    for g, response in enumerate(fit._responses, 1):
        rows = table[table["equation"] == g]
        yield Heading(f"Equation {g}: {response}")
        if len(rows):
            yield estimates_table(rows, statistic, errors)
        net = "" if within is None else f" with the effects, {report.number(within.iloc[g])} within"
        yield Line(f"R-squared: {report.number(fits.iloc[g])}{net}")
    if errors:
        yield from (Line(), Line(report.SIGNIFICANCE_CODES))


def sur_blocks(fit: SpsurFit) -> Iterator[Block]:
    """The printout of R's spsur."""
    yield from (*_opening(fit), *equation_tables(fit, "t"), *_closing(fit))


def _heading(fit: SpsurFit) -> Iterator[Block]:
    if fit.deltas is not None or any(own.is_spatial_lag for own in fit._system.regressors):
        yield Heading(f"Spatial SUR model type: {fit.type}")
        return
    yield Heading(f"SUR model type: {fit.type} (no spatial term)")
    if fit._model.recipe.weights and "type" not in fit.call.arguments:
        yield Line(
            "The weights play no part in this model. For one that uses them, add "
            "type='slm' or type='sem'."
        )


def _opening(fit: SpsurFit) -> Iterator[Block]:
    options, spelling, ties = fit._options, fit.call.spelling, fit._options.ties
    yield from _heading(fit)
    yield sizes_line(fit, options.method_in_words(fit._system))
    yield from map(Line, sample_lines(fit._model.sample))
    for present, common, name, meaning in [
        (fit._system.has_lag, ties.common_lag, spelling.lag, "spatial lag (of the response)"),
        (fit._system.has_error, ties.common_error, spelling.error, "spatial error"),
    ]:
        if present:
            yield Line(f"{name} is the {meaning}" + ", the same in all equations" * common)
    if spelling.is_paper and fit._system.terms and "spsur_version" not in fit.call.arguments:
        yield Line(SWAPPED)
    yield from _panel_lines(fit)
    if fit._model.imposed is not None:
        yield Line(f"Under {counted(fit._model.imposed.count, 'linear restriction')}")
    if fit._model.shares_coefficients:
        yield Line("Coefficients that equations share are listed once")
        if len(fit._model.sample.periods) > 1:
            yield Line("Each period is an equation, as in R. For a single one, add effects=.")
    if fit.demean:
        yield Line("Each unit's mean over time is removed")
    if ties.diagonal:
        yield Line("The equations' errors are taken as uncorrelated")


def _panel_lines(fit: SpsurFit) -> Iterator[Block]:
    panel = fit._model.panel
    if fit._model.effects is None:
        return
    how = ", by Lee and Yu's transformation" if panel.observations < panel.rows else ""
    yield Line(_EFFECTS[panel.effects] + how)
    if fit.time_lag is not None:
        both = "" if fit.space_time_lag is None else ", and eta its space-time lag"
        corrected = "; the estimates are bias-corrected" * bool(fit._estimates.details.correction)
        yield Line(f"tau is the response's time lag{both}{corrected}")
        verdict = "stable" if fit.stable else "not stable, and has no long run"
        yield Line(f"The model is {verdict}: its largest root is {fit.largest_root:.4g}")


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
        omitted = "error" if fit._system.has_lag else "lag"
        yield _test_line("LMM", fit.LMM, 5, fit.G, f"no spatial {omitted}")


def _test_line(name: str, statistic: float, digits: int, df: int, null: str) -> Line:
    p_value = report.p_value(chi2_p_value(statistic, df))
    return Line(
        f"{name}: {report.number(statistic, digits)}  p-value: ({p_value})  df: {df}  H0: {null}"
    )
