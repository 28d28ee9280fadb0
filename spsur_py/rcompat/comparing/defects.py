"""Which fields each of R's defects reaches. It excuses a difference in those, and in no others."""

from __future__ import annotations

from collections.abc import Iterable

from spsur_py.rcompat.comparing.figures import ERRORS, ESTIMATES

_WALD = ["statistic", "p.value", "stat", "p_val"]
_PAPER_IMPACTS = [f"{a}_{b}_eff" for a in ("table", "sim") for b in ("dir", "ind", "tot")]
_EFFECTS = ["direct", "indirect", "total"]
# What later calls compute from a fit's covariance, and from its estimates.
_FROM_ERRORS = [*_WALD, *_PAPER_IMPACTS, *(f"{e}.{of}" for e in _EFFECTS for of in ("se", "draws"))]
_FROM_ESTIMATES = [*_EFFECTS, "discr", "llik_unr", "llik_res", "by_equation"]
_FROM_ESTIMATES += ["logLik", "AIC", "BIC", "LRtest", "p.val"]
_WHOLE_FIT = [*ESTIMATES, *ERRORS, "BP", "LMM", "residuals_head", *_FROM_ERRORS, *_FROM_ESTIMATES]
_COUNTS = ["p", "parameters", "df.residual", "df"]

# By the defect's name in docs/differences-from-r.md.
FIELDS_OF = {
    "sarar-se": [*ERRORS, *_FROM_ERRORS],
    "error-se": ["deltas.se", "se_deltas", "resvar", "cov", *_WALD],
    "3sls-se": [*ERRORS, *_FROM_ERRORS],
    "lmm": ["LMM"],
    "fdhess-se": [*ERRORS, "BP", "LMM", *_FROM_ERRORS],
    "paper-lm": ["stat"],
    "local-peak": _WHOLE_FIT,
    "false-bound": [*_WHOLE_FIT, "interval"],
    "demean-counts": [
        *("LL", "llsur", "Sigma", "Sigma_inv", "BP", "LMM", "df.residual"),
        *(*ERRORS, *_FROM_ERRORS, *_FROM_ESTIMATES[len(_EFFECTS) :]),
    ],
    "panel-3sls": _WHOLE_FIT,
    "panel-durbin": _WHOLE_FIT,
    "missing-durbin": [*_WHOLE_FIT, *_COUNTS],
    "demean-durbin": [*_WHOLE_FIT, *_COUNTS],
    "pooled-periods": [*_WHOLE_FIT, *_COUNTS, "G", "N"],
    "restrictions": [*_WHOLE_FIT, *_COUNTS],
    "gs3sls": _WHOLE_FIT,
    "gs3sls-steps": _WHOLE_FIT,
    "bic": ["BIC"],
    "impact-se": ["total.se"],
    "impact-rows": ["indirect", "total", "indirect.draws", "total.draws"],
    "impact-draws": _PAPER_IMPACTS,
    "sim-tot-eff": ["sim_tot_eff"],
    "fitted-split": ["by_equation"],
    "lognormal": ["error_moments"],
    "crash": [],
}
# The defects that can stop R with an error.
STOPPING = ("crash", "restrictions")


def reaching(field: str, defects: Iterable[str]) -> str | None:
    """The first of the defects that reaches the field."""
    return next((defect for defect in defects if field in FIELDS_OF[defect]), None)
