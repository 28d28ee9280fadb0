"""The steps that every maximum-likelihood call shares: options, fit, warnings and notes."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from spsur_py.design.model import Model
from spsur_py.errors import (
    ConvergenceWarning,
    DataError,
    SpsurError,
    choose,
    flag,
    listing,
    suggestion,
    warn,
    whole_number,
)
from spsur_py.estimators.likelihood import Likelihood, Structure
from spsur_py.estimators.ml import MLEstimate, Search, maximise_likelihood
from spsur_py.estimators.moments import Moments
from spsur_py.inference.information import Information, information_at
from spsur_py.inference.lm import breusch_pagan, marginal_test
from spsur_py.results.call import Call
from spsur_py.results.estimates import Estimates, MLSettings
from spsur_py.results.fit import SpsurFit
from spsur_py.results.spelling import TYPES

_CONTROLS = ("tol", "maxit", "trace", "fdHess", "mle", "exact_traces")
# spatialreg's settings for its log-determinants and optimisers, which have no counterpart here.
_IGNORED_CONTROLS = (
    *("tol_opt", "tol_solve", "optimHess", "optimHessMethod", "compiled_sse", "Imult", "cheb_q"),
    *("MC_p", "MC_m", "super", "spamPivot", "in_coef", "type", "correct", "trunc", "SE_method"),
    *("nrho", "interpn", "small_asy", "small", "SElndet", "LU_order", "pre_eig", "returnHcov"),
    *("pWOrder", "OrdVsign"),
)
METHODS = (
    *("eigen", "Matrix", "Matrix_J", "spam", "spam_update", "LU", "Chebyshev", "MC", "moments"),
    *("SE_classic", "SE_whichMin", "SE_interp"),
)
_NO_MAXIMUM = (
    "With demean=True this likelihood has no maximum. Demeaned periods sum to zero, so Σ is "
    "singular once their coefficients are equal."
)
_INSTEAD = (
    "For unit effects use spsurpanel(effects='fixed'), or take the periods' errors as "
    "uncorrelated with diagonal=True."
)


def controls(call: Call) -> dict[str, Any]:
    """The call's `control`, checked."""
    given = call.get("control", {})
    if isinstance(given, list | tuple) and not given:
        return {}  # R's list()
    if not isinstance(given, Mapping):
        raise SpsurError(f"control must be a dict, such as {{'tol': 0.01}}, not {given!r}.")
    control = {str(key).replace(".", "_"): value for key, value in given.items()}
    for key in control:
        if key not in _CONTROLS + _IGNORED_CONTROLS:
            raise SpsurError(
                f"control has no setting {key!r}.{suggestion(key, _CONTROLS)} "
                f"The settings are {listing(_CONTROLS)}."
            )
    return {key: value for key, value in control.items() if value is not None}


def settings_for(call: Call, kind: str, method: Any = None) -> MLSettings:
    """How this call's spelling and options say to climb."""
    control, spelling = controls(call), call.spelling
    tolerance = control.get("tol", spelling.tolerance)
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not float(tolerance) > 0:
        raise SpsurError(f"control's tol must be a positive number, not {tolerance!r}.")
    exact = flag("control's mle", control.get("mle"))
    two_steps = not (TYPES[kind].lag or TYPES[kind].error or spelling.is_paper or exact)
    most_rounds = whole_number("control's maxit", control.get("maxit", 200))
    search = Search(
        tolerance=float(tolerance),
        most_rounds=1 if two_steps else most_rounds,
        fixed_rounds=two_steps,
        exact=exact,
        interval=_interval(call, choose("method", method or "eigen", METHODS)),
    )
    exact_traces = flag("control's exact_traces", control.get("exact_traces"))
    return MLSettings(search, flag("cov", call.get("cov", True)), exact_traces)


def _interval(call: Call, method: str) -> tuple[float, float] | None:
    given = call.get("interval")
    if given is not None:
        try:
            low, high = (float(end) for end in given)
        except (TypeError, ValueError):
            low = high = np.nan
        if isinstance(given, str) or not low < high:
            raise SpsurError(f"interval must be two numbers, the lower first, not {given!r}.")
        return low, high
    if call.spelling.is_paper:
        return -1.0, 1.0
    # R's fixed interval suits only row-standardised weights; others get the stable one.
    weights = [call.arguments[name] for name in ("listw", "listw2") if name in call.arguments]
    fixed = method != "eigen" and all(matrix._is_row_standardised for matrix in weights)
    return (-1.0, 0.999) if fixed else None


def structure_for(call: Call, kind: str) -> Structure:
    """The type's spatial terms, with the call's `common` and `diagonal`."""
    switches, common = TYPES[kind], call.get("common")
    if common is not None:
        choose("common", common, ("lag", "error", "both"))
    ties = {"lag": common in ("lag", "both"), "error": common in ("error", "both")}
    for name, tied in ties.items():
        if tied and not getattr(switches, name):
            raise SpsurError(
                f"common={common!r} needs a spatial {name}, and type={kind!r} has none."
            )
    diagonal = flag("diagonal", call.get("diagonal"))
    return Structure(switches.lag, switches.error, ties["lag"], ties["error"], diagonal)


def fit_ml(
    call: Call, kind: str, model: Model, structure: Structure, settings: MLSettings
) -> SpsurFit:
    """Fit `model`, label the result as `call` spells it, and warn of a doubtful maximum."""
    fit, problems = fit_with_problems(call, kind, model, structure, settings)
    for problem in problems:
        warn(problem, ConvergenceWarning)
    return fit


def fit_with_problems(
    call: Call, kind: str, model: Model, structure: Structure, settings: MLSettings
) -> tuple[SpsurFit, list[str]]:
    """The fit and the text of its warnings, for callers that must say which model they concern."""
    system = model.system
    # The marginal test needs the columns of the spatial term that the model leaves out.
    both = settings.covariance and (structure.lag or structure.error)
    with system.blas_threads():
        moments = Moments(system, structure.lag or both, structure.error or both)
        likelihood = Likelihood(moments, structure)
        estimate = _maximised(model, likelihood, settings.search)
    if flag("trace", call.get("trace", controls(call).get("trace"))):
        _print_rounds(estimate, likelihood)
    problems = _problems(call, estimate, settings.search, structure)
    notes = list(problems)
    information: Information | None = None
    diagonality = marginal = None
    if settings.covariance:
        deltas = np.concatenate([estimate.lag, estimate.error])
        with system.blas_threads():
            information = information_at(likelihood, deltas, estimate.sigma, settings.exact_traces)
        diagonality = breusch_pagan(information.residual_correlation, system.rows)
        if information.deltas is not None:
            marginal = marginal_test(information.deltas, structure)
        if information.sampling_error:
            notes.append(
                "Part of a trace in the standard errors is estimated from seeded random vectors, "
                f"to a relative standard error of {information.sampling_error:.0e}. "
                "control={'exact_traces': True} computes it exactly."
            )
    if settings.search.exact:
        notes.append("R has no exact MLE: it divides Σ by N·Tm − 1 and stops at a tolerance.")
    estimates = Estimates(
        "ml",
        structure,
        estimate.beta,
        estimate.lag,
        estimate.error,
        estimate.sigma,
        covariance=None if information is None else information.covariance,
        breusch_pagan=diagonality,
        loglik=estimate.loglik,
        marginal=marginal,
        converged=estimate.converged,
        unbounded=estimate.unbounded,
        iterations=len(estimate.rounds) - 1,
        information=information,
        settings=settings,
        defects=(
            *design_defects(call, model),
            *_inference_defects(call, model, structure, settings),
        ),
        notes=tuple(notes),
    )
    return SpsurFit(call, kind, model, estimates), problems


def _maximised(model: Model, likelihood: Likelihood, search: Search) -> MLEstimate:
    summing_to_zero = model.by_period and model.recipe.demean and not likelihood.structure.diagonal
    try:
        return maximise_likelihood(likelihood, search, summing_to_zero)
    except DataError as error:
        if summing_to_zero and "linearly dependent" in str(error):
            raise DataError(f"{_NO_MAXIMUM} {_INSTEAD}") from None
        raise


def _unbounded(structure: Structure) -> str:
    biased = " With few periods the spatial parameters are biased towards zero."
    return (
        f"{_NO_MAXIMUM} R's iteration draws them together, until rounding sets its digits; "
        "here Σ is kept invertible. The log-likelihood, and any test across periods, means nothing."
        f"{biased * (structure.lag or structure.error)} {_INSTEAD}"
    )


def _print_rounds(estimate: MLEstimate, likelihood: Likelihood) -> None:
    structure = likelihood.structure
    for number, step in enumerate(estimate.rounds):
        line = f"{f'Iteration {number}' if number else 'Initial point'}: log_lik: {step.loglik:.3f}"
        kinds = zip(("lag", "error"), np.split(step.deltas, 2), strict=True)
        for name, values in (pair for pair in kinds if getattr(structure, pair[0])):
            line += f"  spatial {name}: {' '.join(f'{value:.3f}' for value in values)}"
        print(line)


def _problems(call: Call, estimate: MLEstimate, search: Search, structure: Structure) -> list[str]:
    problems = []
    if estimate.unbounded:
        problems.append(_unbounded(structure))
    elif not estimate.converged:
        problems.append(
            f"The fit did not converge in {len(estimate.rounds) - 1} iterations. Raise control's "
            f"maxit (now {search.most_rounds}) or tol (now {search.tolerance:g})."
        )
    size, values = len(estimate.lag), np.concatenate([estimate.lag, estimate.error])
    names = (f"spatial lag {call.spelling.lag}", f"spatial error {call.spelling.error}")
    held = [
        f"{names[at // size]}_{at % size + 1} = {values[at]:.4g}"
        for at in np.flatnonzero(estimate.at_bound)
    ]
    if held:
        problems.append(
            f"On the bound of the search interval: {listing(held)}. Standard errors and tests do "
            "not hold there. Try a wider interval=, or a simpler type."
        )
    if estimate.higher_peak is not None:
        problems.append(
            f"The likelihood has a higher peak ({estimate.higher_peak:.3f}) than this one "
            f"({estimate.loglik:.3f}), which is the one reached from zero. "
            "control={'mle': True} gives the highest."
        )
    return problems


def design_defects(call: Call, model: Model) -> list[str]:
    """R's faults in building this model, whichever estimator follows."""
    defects = []
    if model.recipe.durbin is not False and not call.spelling.is_paper:
        if call.function == "spsurtime" or not model.codings:
            defects.append("missing-durbin")
        elif len(model.sample.periods) > 1:
            defects.append("panel-durbin")
    if model.recipe.durbin is not False and call.spelling.is_paper:
        swept = call.function == "spsurtime" and model.recipe.demean
        if swept or not all(coding.terms.intercept for coding in model.codings):
            defects.append("demean-durbin")
    if model.imposed is not None and not model.imposed.only_equalities:
        defects.append("restrictions")
    return defects


def _inference_defects(
    call: Call, model: Model, structure: Structure, settings: MLSettings
) -> list[str]:
    beyond_r = structure.common_lag or structure.common_error or structure.diagonal
    if not settings.covariance or settings.search.exact or beyond_r or "listw2" in call.arguments:
        return []
    if not (structure.lag or structure.error):
        return []
    if flag("control's fdHess", controls(call).get("fdHess")):
        return ["fdhess-se"]
    if structure.lag and structure.error:
        return ["sarar-se"]
    if structure.error:
        return ["error-se", "lmm"]
    return ["lmm"] if model.system.size > 1 else []
