"""The printout of a fitted SUR panel."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from spsur_py.errors import counted
from spsur_py.results import report
from spsur_py.results.notes import sample_lines
from spsur_py.results.report import Block, Heading, Line, Summary

if TYPE_CHECKING:
    from spsur_py.results.surpanel import SurPanelFit

_EFFECTS = {
    "random": "random effects",
    "fixed": "fixed effects",
    "pooled": "pooled, without unit effects",
    "averaged": "the mean of one fit a period",
}
_PROCESSES = {
    "sar": "autoregressive (SAR): u = lambda·Wu + e",
    "sma": "a moving average (SMA): u = e + lambda·We",
}


def summarise(fit: SurPanelFit) -> Summary:
    return Summary([*_model(fit), *_estimates(fit), *report.note_lines(fit.notes)])


def _model(fit: SurPanelFit) -> Iterator[Block]:
    options, imposed = fit._options, fit._model.imposed
    method = "maximum likelihood" if fit.method == "ml" else "feasible GLS"
    if fit.method == "gm" and fit.errors:
        method = f"generalised moments ({options.moments}) and {method}"
    sizes = counted(fit.G, "equation"), counted(fit.N, "unit"), counted(fit.Tm, "period")
    yield from (Heading("Call:"), Line(repr(fit.call)))
    yield Heading(f"SUR panel: {_EFFECTS[fit.effects]}")
    yield Line(f"{', '.join(sizes)}; fitted by {method}")
    yield from map(Line, sample_lines(fit._model.sample))
    if fit.errors:
        yield Line(f"lambda is the spatial error, which is {_PROCESSES[fit.errors]}")
    else:
        yield Line("There is no spatial error")
    if imposed is not None:
        yield Line(f"Under {counted(imposed.count, 'linear restriction')}")
    if options.diagonal and fit.G > 1:
        yield Line("The equations are taken as uncorrelated")


def _estimates(fit: SurPanelFit) -> Iterator[Block]:
    for (number, response), rows in fit.tidy().groupby(["equation", "response"]):
        yield Heading(f"Equation {number}: {response}")
        estimates, errors, p_values = rows[["estimate", "std_error", "p_value"]].to_numpy().T
        yield report.coefficient_table(list(rows["term"]), estimates, errors, p_values, "z")
    yield from (Line(), Line(report.SIGNIFICANCE_CODES))
    remainder = "remainders" if fit.effects in ("random", "fixed") else "errors"
    for what, matrix in [
        ("unit effects (Sigma_mu)", fit.Sigma_mu),
        (f"{remainder} (Sigma_v)", fit.Sigma_v),
    ]:
        if matrix is not None:
            yield Heading(f"Covariance of the {what}:")
            yield report.matrix_table(matrix.to_numpy(), list(matrix), digits=5)
    if fit.LL is not None:
        of = " of the demeaned data" * (fit.effects == "fixed")
        yield Line()
        yield Line(f"Log-Likelihood{of}: {fit.LL:.3f}  AIC: {fit.AIC():.3f}  BIC: {fit.BIC():.3f}")
