"""How far a sampled determinant may have moved the estimates, and refining it if too far."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from spsur_py.design.system import System
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.sur.likelihood import Likelihood, Point
from spsur_py.estimators.sur.ml import MLEstimate

_SAMPLING_ERRORS = 3  # that must fit within the accuracy
_MOST_REFINEMENTS = 2
_SAMPLED = "Traces of the weights are estimated from seeded random vectors, with an error of about"


def refined_maximum(
    likelihood: Likelihood, maximise: Callable[[Likelihood], MLEstimate]
) -> tuple[MLEstimate, float]:
    """The estimates, and their greatest sampling error as a share of a standard error.

    The default tolerance falls short where a lag and an error can stand in for each other.
    """
    found, finer = maximise(likelihood), likelihood
    error = _sampling_error(likelihood, found)
    if not error:
        return found, 0.0
    wanted = max(operator.accuracy for operator in likelihood.operators) / _SAMPLING_ERRORS
    for _ in range(_MOST_REFINEMENTS):
        if error <= wanted:
            break
        finer = copy(finer)
        finer.tolerance /= 2 ** math.ceil(math.log2(2 * error / wanted))
        found = maximise(finer)
        error = _sampling_error(finer, found)
    # Likelihood ratios need all fits on one scale, which is that of the default tolerance.
    deltas = np.concatenate([found.lag, found.error])
    shift = float((likelihood.jacobian(deltas) - finer.jacobian(deltas))[0].sum())
    return replace(found, loglik=found.loglik + shift), error


def _sampling_error(likelihood: Likelihood, found: MLEstimate) -> float:
    """An error in the score moves the estimates by their covariance times that error."""
    moments, selector = likelihood.moments, likelihood.selector
    if not selector.size:
        return 0.0
    pairs = zip(likelihood.operators, (found.lag, found.error), strict=True)
    errors = np.concatenate([own.slope_errors(at, likelihood.tolerance) for own, at in pairs])
    if not errors.any():
        return 0.0
    deltas = np.concatenate([found.lag, found.error])
    precision = likelihood.precision(found.sigma / np.outer(moments.scale, moments.scale))
    x = np.concatenate([Point(moments, deltas, precision).phi, deltas[selector.argmax(axis=0)]])
    covariance = np.linalg.pinv(-likelihood.concentrated(x, False)[2], hermitian=True)
    moved = np.abs(covariance[:, moments.free :]) @ (
        moments.system.panel.periods * errors @ selector
    )
    return float((moved / np.sqrt(np.abs(covariance.diagonal()) + 1e-300)).max())


def sampling_notes(in_estimates: float, in_traces: float = 0.0) -> list[str]:
    """The summary's line on sampling, if there was any."""
    parts = []
    if in_estimates:
        parts.append(f"{in_estimates:.0e} of a standard error in the estimates")
    if in_traces:
        parts.append(f"{in_traces:.0e} of the traces in the standard errors")
    if not parts:
        return []
    return [f"{_SAMPLED} {', and '.join(parts)}. control={{'exact_traces': True}} avoids it."]


def with_sampling_note(system: System, estimates: Estimates[Any]) -> Estimates[Any]:
    """For the panel likelihoods, which sample only where the weights cannot be factorised."""
    errors, moved = estimates.std_errors, 0.0
    places = np.r_[estimates.positions("spatial lag"), estimates.positions("spatial error")]
    for kind, weights in dict.fromkeys((term.kind, term.weights) for term in system.terms):
        at = places[[(term.kind, term.weights) == (kind, weights) for term in system.terms]]
        if errors is not None:
            slopes = system.panel.periods * weights._operator.slope_errors(estimates.values[at])
            moved = max(moved, float(np.nan_to_num(slopes * errors[at]).max()))
    if not moved:
        return estimates
    note = f"{_SAMPLED} {moved:.0e} of a standard error in the estimates."
    return replace(estimates, notes=(*estimates.notes, note))
