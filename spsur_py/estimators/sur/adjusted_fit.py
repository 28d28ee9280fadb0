"""Fits that leave the likelihood's maximum: for heteroskedasticity, and for dynamic panels."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from spsur_py.design.system import System
from spsur_py.errors import DataError, SpsurError
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.influence import Influence
from spsur_py.estimators.moments import Moments
from spsur_py.estimators.parameters import SurDetails, present_places, sur_estimates
from spsur_py.estimators.sur.adjusted import AdjustedScores
from spsur_py.estimators.sur.information import breusch_pagan
from spsur_py.estimators.sur.likelihood import Likelihood, Structure
from spsur_py.estimators.sur.ml import MLEstimate
from spsur_py.estimators.sur.turning_point import secant_jacobian, turning_point
from spsur_py.linalg import correlation

if TYPE_CHECKING:
    from spsur_py.estimators.sur.fit import MLOptions

_NO_ROOT = (
    "The bias-corrected equations have no root, as happens near a unit root or in a short panel. "
    "The estimates are where they come nearest to it, and the intervals invert the score test."
)


def adjusted_estimates(
    likelihood: Likelihood, options: MLOptions, plain: MLEstimate, corrected: bool, notes: list[str]
) -> Estimates[SurDetails]:
    """The root of the adjusted scores that lies nearest to the likelihood's maximum."""
    system, scale = likelihood.moments.system, likelihood.moments.scale
    if system.has_error and system.error_weights is not system.lag_weights:
        raise SpsurError(
            "het=True and the bias correction of dynamic=True need one weights matrix for the lag "
            "and the error. Leave out listw2, or keep it with vcov='robust' or "
            "bias_correction=False."
        )
    theta = np.concatenate([plain.beta, plain.lag, plain.error])
    scores = AdjustedScores(likelihood, theta, options.het, corrected=False)
    found = base = scores.root() if options.het else scores.at(scores.start)
    if found is None or base is None:
        raise DataError(
            "The equations of het=True have no root near the maximum-likelihood estimates. The "
            "spatial parameters may be weakly identified or on a bound. Try a simpler type, or "
            "spsurgs3sls(het=True)."
        )
    correction: Literal["root", "no root"] | None = None
    jacobian = base.jacobian
    if corrected:
        scores = AdjustedScores(likelihood, base.theta, options.het, corrected=True)
        root = scores.root()
        if root is None:
            found, correction = turning_point(scores), "no root"
            jacobian = secant_jacobian(scores, found)
            notes.append(_NO_ROOT)
        else:
            found, correction, jacobian = root, "root", root.jacobian
    covariance = None
    if options.standard_errors and not options.het:
        bread = scores.slopes @ np.linalg.inv(jacobian)
        covariance = bread @ scores.normal_variance(found) @ bread.T
        covariance = (covariance + covariance.T) / 2
    notes.append("The log-likelihood is that of the maximum, from which these estimates depart.")
    diagonality = breusch_pagan(correlation(found.point.products), system.panel.observations)
    details, sigma = (
        SurDetails(diagonality, correction=correction),
        found.sigma * np.outer(scale, scale),
    )
    estimates = sur_estimates(system, options, [found.theta], covariance, sigma, details, notes)
    return replace(estimates, loglik=plain.loglik, converged=plain.converged)


def likelihood_influence(
    system: System, options: MLOptions, estimates: Estimates[SurDetails]
) -> Influence:
    """For a maximum of the likelihood, or a root of its adjusted scores."""
    structure, correction = Structure.of(system, options.ties), estimates.details.correction
    moments = Moments(system, structure.lag, structure.error)
    likelihood = Likelihood(moments, structure, options.exact_traces, estimates.error)
    theta = np.concatenate([estimates.beta, estimates.lag, estimates.error])
    scores = AdjustedScores(likelihood, theta, options.het, corrected=correction is not None)
    found = scores.at(scores.start)
    jacobian = secant_jacobian(scores, found) if correction == "no root" else found.jacobian
    bread = scores.slopes[present_places(system)] @ np.linalg.inv(jacobian)
    return scores.influence(found, bread)
