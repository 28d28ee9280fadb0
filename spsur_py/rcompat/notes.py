"""The lines in which a printout describes its sample and says where R differs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from spsur_py.design.model import Model
from spsur_py.design.sample import Sample
from spsur_py.errors import Note, counted, listing
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.options import Options
from spsur_py.estimators.sur.fit import MLOptions
from spsur_py.results.call import Call

DIFFERS = "r-differs"  # the code of a note on one of R's defects
_FEWEST_EQUATIONS_THAT_STOP_R = 10
# By the defect's name in docs/differences-from-r.md.
R_DEFECTS = {
    "sarar-se": "R prints other standard errors: its information matrix for this type is wrong.",
    "error-se": "R prints another standard error for the spatial error: it transposes a trace.",
    "3sls-se": "R prints other standard errors: its formula needs one set of instruments for all "
    "equations, and structural residuals. vcov='textbook' gives them.",
    "lmm": "R prints another LMM and p-value: it transposes traces and miscounts the degrees of "
    "freedom.",
    "fdhess-se": "With fdHess, R prints other standard errors and another Breusch-Pagan "
    "statistic; these are the analytic ones.",
    "paper-lm": "spsur 1.0.0.4 prints other values for the last four tests; later versions "
    "mended them.",
    "local-peak": "R prints other estimates: it climbs from zero, and ends on a lower peak.",
    "false-bound": "R prints other estimates: it stops at the end of a fixed interval. "
    "interval=(-1, 1) gives them.",
    "demean-counts": "R prints another Σ, log-likelihood and standard errors: it does not count "
    "the period that the unit means cost.",
    "panel-3sls": "R prints other estimates: with Tm > 1 it puts Wy in other equations' rows.",
    "panel-durbin": "R prints other estimates: with Tm > 1 it gives every period one period's WX.",
    "missing-durbin": "R leaves the lagged regressors out of this call; they are included here.",
    "pooled-periods": "R prints other estimates: with G = 1, or without Tm, it takes all periods "
    "as one cross-section.",
    "restrictions": "R does not impose these restrictions correctly: it handles only pairwise "
    "equalities, and in 3SLS not all of those.",
    "demean-durbin": "spsur 1.0.0.4 prints other estimates: without an intercept, it "
    "leaves out the lag of the first regressor.",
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
# The fields that a defect of a fit touches, where that is not all of them.
_FIELDS_AFFECTED = {
    "sarar-se": "the standard errors",
    "error-se": "the spatial error's standard error",
    "3sls-se": "the standard errors",
    "lmm": "LMM",
    "demean-counts": "the standard errors",
    "fdhess-se": "the standard errors and Breusch-Pagan",
}


def difference(defect: str) -> Note:
    """One line for a printout."""
    return Note(DIFFERS, f"{R_DEFECTS[defect]} [{defect}]", defect=defect)


def in_brief(notes: Sequence[str]) -> list[str]:
    """A fit's notes, with one line in place of all those that say why R differs."""
    defects = [name for name in R_DEFECTS if difference(name) in notes]
    if not defects:
        return list(notes)
    fields = dict.fromkeys(_FIELDS_AFFECTED.get(name, "the estimates") for name in defects)
    tags = " ".join(f"[{name}]" for name in defects)
    line = f"R's spsur differs on {' and '.join(fields)}: see fit.notes. {tags}"
    return [*(note for note in notes if note not in map(difference, defects)), line]


def design_defects(call: Call, model: Model) -> list[str]:
    """R's faults in building this model, whichever estimator follows."""
    defects = []
    if model.recipe.durbin is not False and not call.spelling.is_paper:
        if call.function == "spsurtime" or not model.codings:
            defects.append("missing-durbin")
        elif len(model.sample.periods) > 1:
            defects.append("panel-durbin")
    lacks_intercept = not all(coding.terms.intercept for coding in model.codings)
    if model.recipe.durbin is not False and call.spelling.is_paper and lacks_intercept:
        defects.append("demean-durbin")
    if model.system.panel.unit_effects:
        defects.append("demean-counts")
    by_formula = call.function == "spsurml" and model.codings and not call.spelling.is_paper
    if by_formula and model.by_period and (call.get("G") == 1 or call.get("Tm") is None):
        # With a spatial term, or our own index, R has no such fit.
        defects += ["pooled-periods"] * (call.get("type", "sim") == "sim" and not call.get("index"))
    if model.imposed is not None and not model.imposed.only_equalities:
        defects.append("restrictions")
    return defects


def fit_defects(
    call: Call, model: Model, options: Options, estimates: Estimates[Any]
) -> tuple[str, ...]:
    """The keys of `R_DEFECTS` that R's own fit of this call would show."""
    if model.effects is not None or (options.het and isinstance(options, MLOptions)):
        return ()  # R has no such fit
    if isinstance(options, MLOptions):
        defects = design_defects(call, model) + _likelihood_defects(call, model, options)
        fixed = call.spelling.fixed_interval(call.method)
        deltas = np.concatenate([estimates.lag, estimates.error])
        if fixed and options.search.interval is None and (deltas.clip(*fixed) != deltas).any():
            defects.append("false-bound")
        if estimates.details.left_lower_peak:
            defects.append("local-peak")
        return tuple(defects)
    if not options.is_instrumental:
        return ()
    if call.function != "spsurgs3sls":
        defects = design_defects(call, model) + _three_stage_defects(call, model)
        in_r = not (options.ties.common_lag or options.ties.diagonal)
        if in_r and estimates.details.beyond_textbook and estimates.covariance_kind == "classical":
            defects.append("3sls-se")
        return tuple(dict.fromkeys(defects))
    endogenous = any(model.extras.get("endog", ()))
    defects = ["gs3sls"] if endogenous else [] if options.type == "sim" else ["gs3sls-steps"]
    return (*defects, *["missing-durbin"] * (model.recipe.durbin is True))


def _likelihood_defects(call: Call, model: Model, options: MLOptions) -> list[str]:
    ties = options.ties
    beyond_r = ties.common_lag or ties.common_error or ties.diagonal
    if (
        beyond_r
        or options.covariance.kind not in (None, "classical")
        or options.search.exact
        or len(model.recipe.weights) > 1
    ):
        return []
    if not (options.standard_errors and model.system.terms):
        return []
    if dict(call.get("control", {})).get("fdHess"):
        return ["fdhess-se"]
    if model.system.has_error:
        return ["sarar-se"] if model.system.has_lag else ["error-se", "lmm"]
    return ["lmm"] if model.system.size > 1 else []


def _three_stage_defects(call: Call, model: Model) -> list[str]:
    defects = []
    if model.panel.periods > 1:
        defects.append("panel-3sls")
    if model.by_period and call.function == "spsur3sls":
        defects.append("crash")
    early = call.spelling.lists_tied_once  # These versions ignore them or stop.
    stops = model.system.size >= _FEWEST_EQUATIONS_THAT_STOP_R
    if model.imposed is not None and (early or stops):
        defects.append("restrictions")
    return defects


def sample_lines(sample: Sample) -> list[str]:
    """How rows met the weights, what those are like, and what was dropped."""
    lines = [sample.matched] if sample.matched else []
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
    return [*lines, *sample.notes]
