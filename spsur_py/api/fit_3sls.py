"""The steps that every three-stage call shares: options, fit, warnings and notes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spsur_py._types import Array
from spsur_py.api.fit_ml import controls, design_defects, structure_for
from spsur_py.design.model import Model
from spsur_py.design.system import System
from spsur_py.errors import SpsurError, flag, listing, warn, whole_number
from spsur_py.estimators.three_stage import spatial_three_stage
from spsur_py.inference.lm import breusch_pagan
from spsur_py.linalg import correlation
from spsur_py.results.call import Call
from spsur_py.results.estimates import Estimates
from spsur_py.results.fit import SpsurFit

_PAPER_SIGMA = (
    "As in spsur 1.0.0.4, Σ comes from y − Ẑθ, with Wy replaced by its first-stage fit. "
    "The current spelling (formula=, listw=) uses y − Zθ."
)
_MERGED = (
    "As in R, tied regressors give one instrument between them, which can cost the spatial lags "
    "much precision. spsurgs3sls() keeps each equation's instruments."
)
_NOT_MERGED = (
    "R merges the instruments of tied regressors, which here would leave too few. Each equation "
    "keeps its own."
)
_OWN_INSTRUMENTS = (
    "These are R's standard errors. With other regressors in each equation, they are too small if "
    "a spatial lag is strong and the errors are correlated. Those of spsurgs3sls() hold."
)
_FEWEST_EQUATIONS_THAT_STOP_R = 10
_HIGHEST_POWER = 20


def check_lag_type(kind: str) -> str:
    """`kind`, if 3SLS can fit it."""
    if kind not in ("slm", "sdm"):
        raise SpsurError(
            f"Three-stage least squares fits type='slm' or 'sdm', not {kind!r}. Fit this type by "
            "maximum likelihood, or see spsurgs3sls()."
        )
    return kind


def fit_3sls(call: Call, kind: str, model: Model) -> SpsurFit:
    """Fit `model`, and label the result as `call` spells it."""
    system, paper, structure = model.system, call.spelling.is_paper, structure_for(call, kind)
    highest = whole_number("maxlagW", call.get("maxlagW", 3 if kind == "sdm" and not paper else 2))
    if highest > _HIGHEST_POWER:
        raise SpsurError(
            f"maxlagW must be {_HIGHEST_POWER} or less, not {highest}: high powers of W only "
            "repeat each other. Two or three is usual."
        )
    trace = flag("trace", call.get("trace", controls(call).get("trace")))
    with_errors = flag("cov", call.get("cov", True))
    one_beta = model.by_period and len(model.listed) < len(model.slots)
    ties = system.restrictions is not None and system.restrictions.only_equalities and not one_beta
    with system.blas_threads():
        estimate = spatial_three_stage(system, structure, highest, ties, projected_sigma=paper)
    if trace:
        print(f"Instruments in each equation: {listing(estimate.instruments, 30)}")
    beta, lag = np.split(estimate.theta, [len(system.regressors)])
    notes = [*unstable_lags(call, system, lag), *saturated(system, estimate.instruments)]
    for problem in notes:
        warn(problem)
    if ties:
        notes.append(_MERGED if estimate.merged else _NOT_MERGED)
    if paper:
        notes.append(_PAPER_SIGMA)
    elif with_errors and not structure.diagonal and _regressors_differ(system):
        notes.append(_OWN_INSTRUMENTS)
    estimates = Estimates(
        "3sls",
        structure,
        beta,
        lag,
        np.zeros(system.size),
        estimate.sigma,
        covariance=np.pad(estimate.covariance, (0, system.size)) if with_errors else None,
        breusch_pagan=breusch_pagan(correlation(estimate.sigma), system.rows),
        highest_power=highest,
        defects=_defects(call, model),
        notes=tuple(notes),
    )
    return SpsurFit(call, kind, model, estimates)


def _regressors_differ(system: System) -> bool:
    first = system.equations[0].x
    return not all(np.array_equal(first, equation.x) for equation in system.equations[1:])


def _defects(call: Call, model: Model) -> tuple[str, ...]:
    defects = design_defects(call, model)
    if model.system.periods > 1:
        defects.append("panel-3sls")
    if model.by_period and call.function == "spsur3sls":
        defects.append("crash")
    papers_periods = call.spelling.is_paper and call.function == "spsurtime"
    stops = model.system.size >= _FEWEST_EQUATIONS_THAT_STOP_R
    if model.imposed is not None and (papers_periods or stops):
        defects.append("restrictions")
    return tuple(dict.fromkeys(defects))


def unstable_lags(call: Call, system: System, lag: Array) -> list[str]:
    """A warning's text, if any lag lies outside the stable interval."""
    if system.weights is None or not lag.any():
        return []
    operator = system.weights._operator
    if np.abs(lag).max() * operator.norm < 1:
        return []
    outside = np.flatnonzero(np.logical_not(operator.is_stable(lag)))
    if not len(outside):
        return []
    named = listing(f"{call.spelling.lag}_{g + 1} = {lag[g]:.4g}" for g in outside)
    return [
        f"The spatial lag lies outside the stable interval of these weights: {named}. Three-stage "
        "least squares does not bound it, and impacts and predictions mean nothing there. The "
        "instruments may be weak; maximum likelihood stays inside the interval."
    ]


def saturated(system: System, instruments: Sequence[int]) -> list[str]:
    """A warning's text, if some first stage fits perfectly."""
    full = [system.describe(g) for g, count in enumerate(instruments) if count >= system.rows]
    if not full:
        return []
    return [
        f"There are as many instruments as observations in {listing(full)}, so the first stage "
        "changes nothing and the estimates keep the bias of least squares. Use fewer instruments."
    ]
