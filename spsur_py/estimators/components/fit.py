"""A SUR panel with spatial error components, by likelihood or by moments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from spsur_py._types import Array, Mask
from spsur_py.design.model import Model
from spsur_py.design.system import System
from spsur_py.errors import DataError, Note, counted, listing
from spsur_py.estimators.cautions import refuse_past_responses, refuse_recursion
from spsur_py.estimators.components import gm
from spsur_py.estimators.components.columns import Columns
from spsur_py.estimators.components.information import likelihood_covariance, moment_covariance
from spsur_py.estimators.components.ml import Likelihood, maximum_likelihood
from spsur_py.estimators.components.process import (
    ErrorProcess,
    Method,
    MomentSet,
    Specification,
)
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.gls_scores import Score, gls_influence
from spsur_py.estimators.influence import Influence, NoScoresError
from spsur_py.estimators.options import Options, ProcessKind, Resampler, UnitEffects
from spsur_py.estimators.parameters import covariance_count, system_parameters
from spsur_py.estimators.reduced_form import with_changes
from spsur_py.estimators.sampling import with_sampling_note
from spsur_py.estimators.spillovers import Dynamics
from spsur_py.estimators.sur.likelihood import Structure, Ties
from spsur_py.linalg import solve_positive
from spsur_py.resources import step_done


@dataclass(frozen=True, kw_only=True)
class ComponentsOptions(Options):
    """A SUR panel with error components."""

    effects: UnitEffects = "pooled"
    process: ProcessKind = "sar"
    by_moments: bool = False
    moments: MomentSet = "initial"
    lee_yu: bool = False  # whether removing the unit means costs a period

    def fit(self, model: Model) -> Estimates[Array]:
        return fit_components(model, self)

    def residuals(self, model: Model, estimates: Estimates[Array]) -> Array:
        """H⁻¹ times the errors less the unit effects: the estimate of v."""
        errors = model.system.y - model.system.linear_part(estimates.beta)
        errors = errors - model.panel.repeat_units(unit_effects(model, self, estimates))
        return process_of(model, self).filtered(errors, estimates.error)

    def influence(self, model: Model, estimates: Estimates[Array]) -> Influence:
        return _components_influence(model, self, estimates)

    def resampler(self, model: Model, estimates: Estimates[Array]) -> Resampler:
        process, innovations = process_of(model, self), _innovations(model, self, estimates)
        return lambda multiples: with_changes(
            model, process.spread(innovations * (multiples - 1)[:, None], estimates.error)
        )

    def constancy_score(self, model: Model, estimates: Estimates[Array], free: Ties) -> float:
        """From the observed information. NaN if the free likelihood is not concave there."""
        columns, theta = _at_estimates(model, replace(self, ties=free), estimates)
        _, score, hessian = Likelihood(columns)(np.concatenate([theta, estimates.error]))
        try:
            return float(score @ solve_positive(-hessian, score))
        except np.linalg.LinAlgError:
            return float("nan")

    def residual_products(
        self, model: Model, estimates: Estimates[Array]
    ) -> list[tuple[Array, int]]:
        columns, theta = _at_estimates(model, self, estimates)
        strata = columns.anova(columns.products(estimates.error), columns.gamma(theta))
        counts = columns.counts.astype(int).tolist()
        if self.effects == "fixed":  # the unit means cost a period, whatever LeeYu says
            counts = [model.panel.rows - model.panel.units]
        return list(zip(strata, counts, strict=True))

    @property
    def method(self) -> str:
        return "GM" if self.by_moments else "ML"

    def heteroskedasticity_advice(self, system: System) -> str:
        no_sandwich = self.effects == "averaged" or (self.by_moments and system.has_error)
        return 'use vcov="bootstrap"' if no_sandwich else super().heteroskedasticity_advice(system)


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


def specification_of(system: System, options: ComponentsOptions) -> Specification:
    """The options, as this family's estimators take them."""
    process = options.process if system.has_error else None
    ties = options.ties.diagonal, options.lee_yu, options.ties.common_error
    method: Method = "gm" if options.by_moments else "ml"
    return Specification(options.effects, process, method, options.moments, *ties)


def process_of(model: Model, options: ComponentsOptions) -> ErrorProcess:
    """The spatial error, with each equation's weights."""
    weights = tuple(term.weights for term in model.system.terms_of("spatial error"))
    return ErrorProcess(options.process if weights else None, weights)


def fit_components(model: Model, options: ComponentsOptions) -> Estimates[Array]:
    """The estimates. Their `details` are `PanelEstimates.covariances`."""
    system, wanted = model.system, specification_of(model.system, options)
    process, periods = process_of(model, options), list(model.sample.periods)
    refuse_recursion(model, options.ties, "spsurpanel()")
    if wanted.effects in ("random", "fixed"):
        refuse_past_responses(model, "unit effects")
    try:
        found = estimate_panel(system, process, wanted, periods)
    except np.linalg.LinAlgError:
        raise DataError(
            f"The residuals' covariance became singular: {counted(system.panel.units, 'unit')} "
            "are too few for so many equations and regressors, or the responses are dependent."
        ) from None
    estimates = components_estimates(system, options, found, _problems(found, wanted))
    if not options.by_moments:
        estimates = with_sampling_note(system, estimates)
    spare = estimates.observations - estimates.free
    return replace(estimates, t_df=spare) if wanted.lee_yu and spare > 0 else estimates


def components_estimates(
    system: System, options: ComponentsOptions, found: PanelEstimates, notes: Sequence[str]
) -> Estimates[Array]:
    """In large samples β and the spatial parameters are uncorrelated."""
    structure, parameters = Structure.of(system, options.ties), system_parameters(system, options)
    count, each = len(parameters), covariance_count(system.size, structure.diagonal)
    covariance = linalg.block_diag(found.beta_covariance, found.error_covariance)
    spatial = structure.selector(system.size).shape[1]
    return Estimates(
        parameters,
        np.concatenate([found.beta, found.error])[:count],
        covariance[:count, :count],
        found.covariances[0],
        system.free_coefficients + spatial + each * len(found.covariances),
        system.size * system.panel.units * (system.panel.periods - options.lee_yu),
        found.covariances,
        found.loglik,
        converged=found.converged,
        notes=tuple(notes),
    )


def estimate_panel(
    system: System, process: ErrorProcess, options: Specification, periods: Sequence[object]
) -> PanelEstimates:
    """The estimates and their covariances. Messages use the labels in `periods`."""
    if options.effects == "averaged":
        means = _averaged(system, process, options, periods)
        if process.kind is None:
            return means
        return replace(means, error_covariance=_mean_covariance(system, process, options, means))
    columns = Columns(system, process, options)
    error_covariance = np.full((system.size,) * 2, np.nan)
    beta_covariance = None
    if options.method == "ml":
        solution = maximum_likelihood(columns)
        if process.kind:
            error_covariance = likelihood_covariance(columns, solution)
    elif process.kind is None:
        solution = gm.feasible_gls(columns, np.zeros(system.size), [])
    elif options.moments == "averaged":
        unrestricted = replace(system, restrictions=None)
        means = _averaged(unrestricted, process, options, periods)
        solution = replace(gm.feasible_gls(columns, means.error, []), at_bound=means.at_bound)
        remainder, between = solution.components.covariances
        effects = (between - remainder) / system.panel.periods
        lasting = np.diag(effects) / np.diag(effects + remainder)
        error_covariance = _mean_covariance(unrestricted, process, options, means, lasting)
        # The mean's bias would shrink β's covariance; the within moments' estimate has less.
        within = estimate_panel(system, process, replace(options, moments="anova"), periods)
        beta_covariance = within.beta_covariance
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
            beta_covariance = columns.beta_covariance(solution.products, precisions)
    components = solution.components
    error_covariance[solution.at_bound] = error_covariance[:, solution.at_bound] = np.nan
    if beta_covariance is None:
        beta_covariance = columns.beta_covariance(solution.products, components.precisions)
    return PanelEstimates(
        columns.beta(solution.theta),
        beta_covariance,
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
        rows, panel = system.panel.period_of == t, system.panel.in_periods(slice(t, t + 1))
        equations = tuple(replace(eq, y=eq.y[rows], x=eq.x[rows]) for eq in system.equations)
        try:
            fits.append(
                estimate_panel(
                    replace(system, equations=equations, panel=panel), process, alone, ()
                )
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


def _mean_covariance(
    system: System,
    process: ErrorProcess,
    options: Specification,
    means: PanelEstimates,
    lasting: Array | float = 0.0,
) -> Array:
    """For the mean of one spatial parameter a period, if unit effects are a `lasting` share.

    The mean keeps a cross-section's bias, which the pooled estimate mostly lacks. So this is the
    pooled covariance, widened until a 95% interval around the mean covers in spite of the gap
    between the two (Armstrong and Kolesár 2018).
    """
    alone = replace(options, effects="pooled", moments="initial")
    pooled = estimate_panel(system, process, alone, ())
    inflation = 1 + (system.panel.periods - 1) * np.outer(lasting, lasting)
    covariance: Array = pooled.error_covariance * inflation
    gaps = (means.error - pooled.error) ** 2 / np.diag(covariance)
    widening = np.sqrt(special.chndtrix(0.95, 1, gaps)) / special.ndtri(0.975)
    widening[means.at_bound] = np.nan
    return np.asarray(covariance * np.outer(widening, widening))


def unit_effects(model: Model, options: ComponentsOptions, estimates: Estimates[Array]) -> Array:
    """What each unit adds to Xβ in every period: its fixed effect, or the BLUP of Hμ."""
    system, process, effects = model.system, process_of(model, options), options.effects
    if effects in ("pooled", "averaged"):
        return np.zeros((system.panel.units, system.size))
    means = system.panel.unit_means(system.y - system.linear_part(estimates.beta))
    if effects == "fixed":
        return means
    remainder, between = estimates.details
    scales = np.sqrt(np.diag(between))
    kept = np.linalg.solve(
        between / np.outer(scales, scales), (between - remainder) / scales[:, None]
    )
    return process.spread(process.filtered(means, estimates.error) / scales @ kept, estimates.error)


def _problems(estimates: PanelEstimates, options: Specification) -> list[str]:
    problems: list[str] = []
    if not estimates.converged:
        text = "The search for the likelihood's maximum did not converge. Try method='gm'."
        problems.append(Note("not-converged", text, warns=True))
    if estimates.pooled:
        size = len(estimates.error)
        problems.append(
            f"Sigma_mu has rank {size - estimates.pooled}: some combination of the unit means "
            "varies less than the remainder alone implies, so its variance is estimated at zero."
            if estimates.pooled < size
            else "Sigma_mu is estimated at zero: there is no sign of unit effects, as in "
            "effects='pooled'."
        )
    if estimates.at_bound.any():
        names = listing(f"lambda_{g + 1}" for g in np.flatnonzero(estimates.at_bound))
        some = " in some period" if "averaged" in (options.effects, options.moments) else ""
        other = "sar" if options.process == "sma" else "sma"
        outcome = "It is held just inside, and"
        if options.process == "sma" and options.method == "gm":
            outcome = "The equation's own maximum-likelihood estimate stands in, and"
        text = (
            f"The {str(options.process).upper()} spatial error reached its bound{some}, where the "
            f"spatial filter is singular: {names}. {outcome} has no standard error. "
            f"errors={other!r}, or other weights, may suit the data better."
        )
        problems.append(Note("on-bound", text, warns=True))
    return problems


def _at_estimates(
    model: Model, options: ComponentsOptions, estimates: Estimates[Array]
) -> tuple[Columns, Array]:
    """The columns, and θ by GLS at the estimated spatial parameters and covariances."""
    columns = Columns(
        model.system, process_of(model, options), specification_of(model.system, options)
    )
    precisions = np.linalg.inv(estimates.details / np.outer(columns.scales, columns.scales))
    return columns, columns.gls(columns.products(estimates.error), precisions)


def _innovations(model: Model, options: ComponentsOptions, estimates: Estimates[Array]) -> Array:
    """H⁻¹ times the errors, less the unit means if those are fixed effects."""
    system = model.system
    errors = system.y - system.linear_part(estimates.beta)
    filtered = process_of(model, options).filtered(errors, estimates.error)
    return system.panel.within(filtered) if options.effects == "fixed" else filtered


def _components_influence(
    model: Model, options: ComponentsOptions, estimates: Estimates[Array]
) -> Influence:
    system, process = model.system, process_of(model, options)
    if options.effects == "averaged" or (options.by_moments and process.kind):
        raise NoScoresError(
            "A sandwich covariance needs one likelihood, or GLS without a spatial error. For this "
            "fit use vcov='bootstrap'; or use method='ml', with effects other than 'averaged'."
        )
    innovations = _innovations(model, options, estimates)
    deviations = system.panel.within(innovations) if options.effects == "random" else innovations
    precisions = np.linalg.inv(estimates.details)
    v = deviations @ precisions[0] + (innovations - deviations) @ precisions[-1]
    scores = []
    for g, equation in enumerate(system.equations):
        own = replace(process, weights=process.weights[g : g + 1])
        x = system.panel.within(equation.x) if options.effects == "fixed" else equation.x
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
    return replace(influence, by_unit=options.effects != "pooled")
