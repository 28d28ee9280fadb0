"""The defects of R's spsur, and the notes in which a printout says where R differs."""

from __future__ import annotations

from collections.abc import Sequence

from spsur_py.errors import Note, option, phrase

DIFFERS = "r-differs"  # the code of a note on one of R's defects
# By the defect's name in docs/differences-from-r.md.
R_DEFECTS = {
    "sarar-se": "R prints other standard errors: its information matrix for this type is wrong.",
    "error-se": "R prints another standard error for the spatial error: it transposes a trace.",
    "3sls-se": "R prints other standard errors: its formula needs one set of instruments for all "
    "equations, and structural residuals.",
    "lmm": "R prints another LMM and p-value: it transposes traces and miscounts the degrees of "
    "freedom.",
    "fdhess-se": "With fdHess, R prints other standard errors and another Breusch-Pagan "
    "statistic; these are the analytic ones.",
    "paper-lm": "spsur 1.0.0.4 prints other values for the last four tests; later versions "
    "mended them.",
    "local-peak": "R prints other estimates: it climbs from zero, and ends on a lower peak.",
    "false-bound": "R prints other estimates: it stops at the end of a fixed interval.",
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
_AS_IN_R = {"3sls-se": ("vcov", "textbook"), "false-bound": ("interval", (-1, 1))}
# The fields that a defect of a fit touches, where that is not all of them.
_FIELDS_AFFECTED = {
    "sarar-se": "the standard errors",
    "error-se": "the spatial error's standard error",
    "3sls-se": "the standard errors",
    "lmm": "LMM",
    "demean-counts": "the standard errors",
    "fdhess-se": "the standard errors and Breusch-Pagan",
}


def explanation(defect: str) -> str:
    """What R does, and the argument that gives its numbers if there is one."""
    if defect in _AS_IN_R:
        return f"{R_DEFECTS[defect]} {option(*_AS_IN_R[defect])} gives them."
    return R_DEFECTS[defect]


def difference(defect: str) -> Note:
    """One line for a printout."""
    return Note(DIFFERS, f"{explanation(defect)} [{defect}]", defect=defect)


def in_brief(notes: Sequence[Note]) -> list[Note]:
    """A fit's notes, with one line in place of all those that say why R differs."""
    noted = {note.values["defect"] for note in notes if note.code == DIFFERS}
    if not noted:
        return list(notes)
    defects = [name for name in R_DEFECTS if name in noted]
    fields = dict.fromkeys(_FIELDS_AFFECTED.get(name, "the estimates") for name in defects)
    tags = " ".join(f"[{name}]" for name in defects)
    where = phrase("see fit.notes", "the notes in --format json say why")
    line = Note("r-in-brief", f"R's spsur differs on {' and '.join(fields)}: {where}. {tags}")
    return [*(note for note in notes if note.code != DIFFERS), line]
