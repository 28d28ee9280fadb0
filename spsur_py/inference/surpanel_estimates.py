"""Run the estimator that a SUR panel's options name, and put its results in the data's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spsur_py._types import Array, Mask
from spsur_py.design.system import System
from spsur_py.errors import DataError
from spsur_py.estimators import surpanel_gm as gm
from spsur_py.estimators.surpanel_columns import Columns, unit_means
from spsur_py.estimators.surpanel_ml import maximum_likelihood
from spsur_py.estimators.surpanel_process import ErrorProcess, Specification
from spsur_py.inference.surpanel import likelihood_covariance, moment_covariance
from spsur_py.resources import step_done


@dataclass(frozen=True)
class PanelEstimates:
    """Unlabelled numbers, in the order of the `System`."""

    beta: Array
    beta_covariance: Array
    error: Array  # zeros if the model has no spatial error
    error_covariance: Array  # NaN where there is no standard error
    covariances: Array  # Ωv, and under random effects Ω₁ = Ωv + TΩμ
    at_bound: Mask
    pooled: int = 0  # combinations of the effects whose variance was negative
    converged: bool = True
    loglik: float | None = None


def estimate_panel(
    system: System, process: ErrorProcess, options: Specification, periods: Sequence[object]
) -> PanelEstimates:
    """The estimates and their covariances. Messages use the labels in `periods`."""
    if options.effects == "averaged":
        return _averaged(system, process, options, periods)
    columns = Columns(system, process, options)
    error_covariance = np.full((system.size,) * 2, np.nan)
    precisions = None
    if options.method == "ml":
        solution = maximum_likelihood(columns)
        if process.kind:
            error_covariance = likelihood_covariance(columns, solution)
    elif process.kind is None:
        solution = gm.feasible_gls(columns, np.zeros(system.size), [])
    elif options.moments == "averaged":
        means = _averaged(replace(system, restrictions=None), process, options, periods)
        solution = replace(gm.feasible_gls(columns, means.error, []), at_bound=means.at_bound)
    else:
        moments = gm.spatial_moments(columns)
        # A cross-section's moments give only the spatial parameter, and two-step SUR the rest.
        own_variances = options.moments != "anova" and options.effects != "pooled"
        error = np.array([own.error for own in moments])
        solution = gm.feasible_gls(columns, error, moments if own_variances else [])
        solution = replace(solution, at_bound=np.array([own.at_bound for own in moments]))
        error_covariance = moment_covariance(columns, solution, moments)
        if options.effects == "fixed" and not options.lee_yu:
            precisions = gm.regression_precisions(columns, solution)
    components = solution.components
    error_covariance[solution.at_bound] = error_covariance[:, solution.at_bound] = np.nan
    return PanelEstimates(
        columns.beta(solution.theta),
        columns.beta_covariance(
            solution.products, components.precisions if precisions is None else precisions
        ),
        solution.error,
        error_covariance,
        components.covariances * np.outer(columns.scales, columns.scales),
        solution.at_bound,
        components.pooled,
        solution.converged,
        solution.loglik,
    )


def _averaged(
    system: System, process: ErrorProcess, options: Specification, periods: Sequence[object]
) -> PanelEstimates:
    """The mean of one fit a period. Its covariance takes the periods as independent."""
    alone = replace(options, effects="pooled", moments="initial")
    fits = []
    for t, period in enumerate(periods):
        rows = slice(t * system.units, (t + 1) * system.units)
        equations = tuple(replace(eq, y=eq.y[rows], x=eq.x[rows]) for eq in system.equations)
        try:
            fits.append(
                estimate_panel(replace(system, equations=equations, periods=1), process, alone, ())
            )
        except DataError as error:
            raise DataError(f"Each period is fitted alone, and in {period}: {error}") from None
        step_done("periods")
    return PanelEstimates(
        np.mean([fit.beta for fit in fits], axis=0),
        np.mean([fit.beta_covariance for fit in fits], axis=0) / len(fits),
        np.mean([fit.error for fit in fits], axis=0),
        np.mean([fit.error_covariance for fit in fits], axis=0) / len(fits),
        np.mean([fit.covariances for fit in fits], axis=0),
        np.logical_or.reduce([fit.at_bound for fit in fits]),
        converged=all(fit.converged for fit in fits),
    )


def unit_effects(
    system: System, process: ErrorProcess, options: Specification, estimates: PanelEstimates
) -> Array:
    """What each unit adds to Xβ in every period: its fixed effect, or the BLUP of Hμ."""
    if options.effects in ("pooled", "averaged"):
        return np.zeros((system.units, system.size))
    means = unit_means(system.y - system.linear_part(estimates.beta), system.periods)
    if options.effects == "fixed":
        return means
    remainder, between = estimates.covariances
    scales = np.sqrt(np.diag(between))
    kept = np.linalg.solve(
        between / np.outer(scales, scales), (between - remainder) / scales[:, None]
    )
    return process.spread(process.filtered(means, estimates.error) / scales @ kept, estimates.error)
