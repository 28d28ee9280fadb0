"""A SUR panel with error components: its scores and residuals, for tests and covariances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from spsur_py._types import Array
from spsur_py.design.model import Model
from spsur_py.estimators.components.columns import Columns
from spsur_py.estimators.components.fit import fit_components, process_of, specification_of
from spsur_py.estimators.components.ml import Likelihood
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.gls_scores import Score, gls_influence
from spsur_py.estimators.influence import Influence, NoScoresError
from spsur_py.estimators.options import Options
from spsur_py.estimators.spillovers import Dynamics
from spsur_py.estimators.sur.likelihood import Structure
from spsur_py.inference.estimate import Family
from spsur_py.inference.resampling import with_changes
from spsur_py.linalg import solve_positive


def _at_estimates(
    model: Model, options: Options, estimates: Estimates[Array]
) -> tuple[Columns, Array]:
    """The columns, and θ by GLS at the estimated spatial parameters and covariances."""
    columns = Columns(model.system, process_of(model, options), specification_of(options))
    precisions = np.linalg.inv(estimates.details / np.outer(columns.scales, columns.scales))
    return columns, columns.gls(columns.products(estimates.error), precisions)


def _constancy_score(
    model: Model, options: Options, estimates: Estimates[Array], free: Structure
) -> float:
    """From the observed information. NaN if the free likelihood is not concave there."""
    columns, theta = _at_estimates(model, replace(options, structure=free), estimates)
    _, score, hessian = Likelihood(columns)(np.concatenate([theta, estimates.error]))
    try:
        return float(score @ solve_positive(-hessian, score))
    except np.linalg.LinAlgError:
        return float("nan")


def _residual_products(
    model: Model, options: Options, estimates: Estimates[Array]
) -> list[tuple[Array, int]]:
    columns, theta = _at_estimates(model, options, estimates)
    strata = columns.anova(columns.products(estimates.error), columns.gamma(theta))
    counts = columns.counts.astype(int).tolist()
    if options.panel.effects == "fixed":  # the unit means cost a period, whatever LeeYu says
        counts = [model.panel.rows - model.panel.units]
    return list(zip(strata, counts, strict=True))


def _innovations(model: Model, options: Options, estimates: Estimates[Array]) -> Array:
    """H⁻¹ times the errors, less the unit means if those are fixed effects."""
    system = model.system
    errors = system.y - system.linear_part(estimates.beta)
    filtered = process_of(model, options).filtered(errors, estimates.error)
    return system.panel.within(filtered) if options.panel.effects == "fixed" else filtered


def _influence(model: Model, options: Options, estimates: Estimates[Array]) -> Influence:
    system, process, panel = model.system, process_of(model, options), options.panel
    if panel.effects == "averaged" or (panel.method == "gm" and process.kind):
        raise NoScoresError(
            "A sandwich covariance needs one likelihood, or GLS without a spatial error. For this "
            "fit use vcov='bootstrap'; or use method='ml', with effects other than 'averaged'."
        )
    innovations = _innovations(model, options, estimates)
    deviations = system.panel.within(innovations) if panel.effects == "random" else innovations
    precisions = np.linalg.inv(estimates.details)
    v = deviations @ precisions[0] + (innovations - deviations) @ precisions[-1]
    scores = []
    for g, equation in enumerate(system.equations):
        own = replace(process, weights=process.weights[g : g + 1])
        x = system.panel.within(equation.x) if panel.effects == "fixed" else equation.x
        scores += [Score(g, own.filtered(col[:, None], estimates.error[[g]])[:, 0]) for col in x.T]
    shares = -process.logdet(estimates.error)[1] / system.panel.units
    for g, weights in enumerate(process.weights if process.kind else ()):
        dynamics = Dynamics(weights, system.panel.units, process.sign * estimates.error[g])
        spillover = dynamics.spillover(in_space=True, in_time=False)
        scores.append(Score(g, spillover(innovations[:, g], False), shares[g], spillover))
    # The inverse of the information that goes with these scores.
    columns = _at_estimates(model, options, estimates)[0]
    scaled = precisions * np.outer(columns.scales, columns.scales)
    count, covariance = len(system.regressors), estimates.covariance
    assert covariance is not None
    on_beta = columns.beta_covariance(columns.products(estimates.error), scaled)
    bread = linalg.block_diag(on_beta, covariance[count:, count:]).reshape(covariance.shape)
    influence = gls_influence(bread, scores, innovations, v)
    return replace(influence, by_unit=panel.effects != "pooled")


def _resampler(
    model: Model, options: Options, estimates: Estimates[Array]
) -> Callable[[Array], Model]:
    process, innovations = process_of(model, options), _innovations(model, options, estimates)
    return lambda multiples: with_changes(
        model, process.spread(innovations * (multiples - 1)[:, None], estimates.error)
    )


COMPONENTS = Family(fit_components, _influence, _resampler, _constancy_score, _residual_products)
