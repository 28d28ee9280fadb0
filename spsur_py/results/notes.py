"""The lines in which a printout describes its sample and says where R differs."""

from __future__ import annotations

from spsur_py.design.sample import Sample
from spsur_py.errors import counted, listing

# By the defect's name in docs/differences-from-r.md.
R_DEFECTS = {
    "sarar-se": "R prints other standard errors: its information matrix for this type is wrong.",
    "error-se": "R prints another standard error for the spatial error: it transposes a trace.",
    "lmm": "R prints another LMM and p-value: it transposes traces and miscounts the degrees of "
    "freedom.",
    "fdhess-se": "With fdHess, R prints other standard errors and another Breusch-Pagan "
    "statistic; these are the analytic ones.",
    "paper-lm": "spsur 1.0.0.4 prints other values for the last four tests; later versions "
    "mended them.",
    "local-peak": "R's optimiser can stop on another peak of this likelihood.",
    "panel-3sls": "R prints other estimates: with Tm > 1 it puts Wy in other equations' rows.",
    "panel-durbin": "R prints other estimates: with Tm > 1 it gives every period one period's WX.",
    "missing-durbin": "R leaves the lagged regressors out of this call; they are included here.",
    "restrictions": "R does not impose these restrictions correctly: it handles only pairwise "
    "equalities, and in 3SLS not all of those.",
    "demean-durbin": "spsur 1.0.0.4 prints other estimates: without an intercept, as after "
    "demeaning, it leaves out the lag of the first regressor.",
    "crash": "R stops with an error on this call.",
    "gs3sls": "R prints other estimates: it lets an endogenous regressor instrument itself.",
    "gs3sls-steps": "R prints other estimates: its steps are not Kelejian and Prucha's (2004).",
    "lr-sdm-df": "R prints other p-values for the two SDM tests: it gives them G degrees of "
    "freedom, not the number of lagged regressors.",
    "impact-se": "R prints other standard errors for the total impacts: it takes them from a "
    "least-squares formula, not from this fit's covariance.",
    "impact-rows": "R prints other total and indirect impacts: it takes every row of W to sum to "
    "one.",
    "impact-draws": "spsur 1.0.0.4 prints other impacts for a 3SLS fit.",
    "bic": "R prints another BIC: it takes G, not G·N·Tm, as the sample size.",
}


def difference(defect: str) -> str:
    """One line for a printout."""
    return f"{R_DEFECTS[defect]} [{defect}]"


def sample_lines(sample: Sample) -> list[str]:
    """The weights' style, units without neighbours, and what was dropped."""
    lines = []
    distinct = list(dict.fromkeys(sample.weights))
    for number, weights in enumerate(distinct, 1):
        name = "Weights" if len(distinct) == 1 else f"Weights {number}"
        count = len(weights.islands)
        islands = f"; {counted(count, 'unit')} without neighbours" if count else ""
        lines.append(f"{name}: {weights._description}{islands}")
    if len(sample.dropped):
        rows = counted(len(sample.dropped) * len(sample.periods), "row")
        again = any(weights._is_row_standardised for weights in distinct)
        lines.append(
            f"Dropped for missing values: {counted(len(sample.dropped), 'unit')} ({rows}): "
            f"{listing(sample.dropped)}." + (" The weights were standardised again." * again)
        )
    return lines
