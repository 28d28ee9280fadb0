"""A SUR panel with spatial error components, by likelihood or by moments.

    y_gt = X_gt·β_g + H_g(μ_g + v_gt),   H = (I − aW)⁻¹ or I + aW

The effects μ and the remainders v are each correlated across equations.

References
----------
Baltagi and Pirotte (2010), for the model and its estimators.
Kapoor, Kelejian and Prucha (2007) and Fingleton (2008), for the moments.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from spsur_py._types import Array, Mask
from spsur_py.design.model import Model
from spsur_py.design.system import System
from spsur_py.errors import DataError, Note, counted, listing, option, phrase
from spsur_py.estimators.cautions import refuse_past_responses, refuse_recursion, with_sampling_note
from spsur_py.estimators.components.components_gm import (
    feasible_gls,
    moment_covariance,
    regression_precisions,
    spatial_moments,
)
from spsur_py.estimators.components.components_ml import (
    StrataLikelihood,
    likelihood_covariance,
    maximum_likelihood,
)
from spsur_py.estimators.components.strata import Columns, ErrorProcess, MomentSet
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.influence import Dynamics, Influence, NoScoresError, Score, gls_influence
from spsur_py.estimators.moments import Moments
from spsur_py.estimators.options import Options, ProcessKind, Resampler, UnitEffects
from spsur_py.estimators.parameters import covariance_count, system_parameters
from spsur_py.estimators.reduced_form import with_changes
from spsur_py.estimators.sur.information import information_at
from spsur_py.estimators.sur.likelihood import Likelihood, Structure, Ties
from spsur_py.estimators.sur.sur_ml import Search, maximise_likelihood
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
        return self.error_process(model).filtered(errors, estimates.error)

    def influence(self, model: Model, estimates: Estimates[Array]) -> Influence:
        return _components_influence(model, self, estimates)

    def error_process(self, model: Model) -> ErrorProcess:
        """The spatial error, with each equation's weights."""
        weights = tuple(term.weights for term in model.system.terms_of("spatial error"))
        return ErrorProcess(self.process if weights else None, weights)

    def resampler(self, model: Model, estimates: Estimates[Array]) -> Resampler:
        process, innovations = self.error_process(model), _innovations(model, self, estimates)
        return lambda multiples: with_changes(
            model, process.spread(innovations * (multiples - 1)[:, None], estimates.error)
        )

    def constancy_score(self, model: Model, estimates: Estimates[Array], free: Ties) -> float:
        """From the observed information. NaN if the free likelihood is not concave there."""
        columns, theta = _at_estimates(model, replace(self, ties=free), estimates)
        _, score, hessian = StrataLikelihood(columns)(np.concatenate([theta, estimates.error]))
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
        if no_sandwich:
            return phrase('use vcov="bootstrap"', "use --vcov bootstrap")
        return super().heteroskedasticity_advice(system)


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


def fit_components(model: Model, options: ComponentsOptions) -> Estimates[Array]:
    """The estimates. Their `details` are `PanelEstimates.covariances`."""
    system, process = model.system, options.error_process(model)
    structure = Structure.of(system, options.ties)
    refuse_recursion(model, options.ties, "spsurpanel()")
    if options.effects in ("random", "fixed"):
        refuse_past_responses(model, "unit effects")
    is_sur = process.kind is None or (process.kind == "sar" and len(set(process.weights)) == 1)
    try:
        if is_sur and options.effects == "fixed" and not options.by_moments:
            fit = _within_sur(model, options)
        else:
            fit = _estimate_panel(system, process, options, list(model.row_map.periods))
    except np.linalg.LinAlgError:
        raise DataError(
            f"The residuals' covariance became singular: {counted(system.panel.units, 'unit')} "
            "are too few for so many equations and regressors, or the responses are dependent."
        ) from None

    # In large samples β and the spatial parameters are uncorrelated.
    parameters = system_parameters(system, options)
    count, covariance = (
        len(parameters),
        linalg.block_diag(fit.beta_covariance, fit.error_covariance),
    )
    free = system.free_coefficients + structure.selector(system.size).shape[1]
    free += covariance_count(system.size, structure.diagonal) * len(fit.covariances)
    observations = system.size * system.panel.units * (system.panel.periods - options.lee_yu)
    estimates = Estimates(
        parameters,
        np.concatenate([fit.beta, fit.error])[:count],
        covariance[:count, :count],
        fit.covariances[0],
        free,
        observations,
        fit.covariances,
        fit.loglik,
        t_df=observations - free if options.lee_yu and observations > free else None,
        converged=fit.converged,
        notes=tuple(_problems(fit, options)),
    )
    return estimates if options.by_moments else with_sampling_note(system, estimates)


def _within_sur(model: Model, options: ComponentsOptions) -> PanelEstimates:
    """Fixed effects leave a spatial SUR of the deviations, as in spsurml(effects="unit")."""
    system = replace(model, effects="unit", lee_yu=options.lee_yu).within
    count, size = len(system.regressors), system.size
    with system.blas_threads():
        try:
            moments = Moments(system, lag=False, error=system.has_error)
        except DataError as error:
            raise DataError(f"Fixed effects remove each unit's mean, and then: {error}") from None
        likelihood = Likelihood(moments, Structure.of(system, options.ties))
        likelihood.tolerance = None  # as for the other panels: exact if W can be factorised
        fit = maximise_likelihood(likelihood, Search(exact=True))
        covariance = information_at(likelihood, np.r_[fit.lag, fit.error], fit.sigma).covariance
    at_bound, error_covariance = fit.at_bound[size:], covariance[-size:, -size:]
    error_covariance[at_bound] = error_covariance[:, at_bound] = np.nan
    return PanelEstimates(
        fit.beta,
        covariance[:count, :count],
        fit.error,
        error_covariance,
        fit.sigma[None],
        at_bound,
        converged=fit.converged,
        loglik=fit.loglik,
    )


def _estimate_panel(
    system: System, process: ErrorProcess, options: ComponentsOptions, periods: Sequence[object]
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
    if not options.by_moments:
        solution = maximum_likelihood(columns)
        if process.kind:
            error_covariance = likelihood_covariance(columns, solution)
    elif process.kind is None:
        solution = feasible_gls(columns, np.zeros(system.size), [])
    elif options.moments == "averaged":
        unrestricted = replace(system, restrictions=None)
        means = _averaged(unrestricted, process, options, periods)
        solution = replace(feasible_gls(columns, means.error, []), at_bound=means.at_bound)
        remainder, between = solution.components.covariances
        effects = (between - remainder) / system.panel.periods
        lasting = np.diag(effects) / np.diag(effects + remainder)
        error_covariance = _mean_covariance(unrestricted, process, options, means, lasting)
        # The mean's bias would shrink β's covariance; the within moments' estimate has less.
        within = _estimate_panel(system, process, replace(options, moments="anova"), periods)
        beta_covariance = within.beta_covariance
    else:
        moments = spatial_moments(columns)
        # A cross-section's moments give only the spatial parameter, and two-step SUR the rest.
        from_moments = options.moments != "anova" and options.effects != "pooled"
        error = np.array([estimate.error for estimate in moments])
        solution = feasible_gls(columns, error, moments if from_moments else [])
        solution = replace(solution, at_bound=np.array([estimate.at_bound for estimate in moments]))
        error_covariance = moment_covariance(columns, solution, moments)
        if options.effects == "fixed" and not options.lee_yu:
            precisions = regression_precisions(columns, solution)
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
    system: System, process: ErrorProcess, options: ComponentsOptions, periods: Sequence[object]
) -> PanelEstimates:
    """The mean of one fit a period. Its covariance takes the periods as independent."""
    alone = replace(options, effects="pooled", moments="initial")
    fits = []
    for t, period in enumerate(periods):
        rows, panel = system.panel.period_of == t, system.panel.in_periods(slice(t, t + 1))
        equations = tuple(replace(eq, y=eq.y[rows], x=eq.x[rows]) for eq in system.equations)
        try:
            fits.append(
                _estimate_panel(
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
    options: ComponentsOptions,
    means: PanelEstimates,
    lasting: Array | float = 0.0,
) -> Array:
    """For the mean of one spatial parameter a period, if unit effects are a `lasting` share.

    The mean keeps a cross-section's bias, which the pooled estimate mostly lacks. So this is the
    pooled covariance, widened until a 95% interval around the mean covers in spite of the gap
    between the two (Armstrong and Kolesár 2018).
    """
    alone = replace(options, effects="pooled", moments="initial")
    pooled = _estimate_panel(system, process, alone, ())
    inflation = 1 + (system.panel.periods - 1) * np.outer(lasting, lasting)
    covariance: Array = pooled.error_covariance * inflation
    gaps = (means.error - pooled.error) ** 2 / np.diag(covariance)
    widening = np.sqrt(special.chndtrix(0.95, 1, gaps)) / special.ndtri(0.975)
    widening[means.at_bound] = np.nan
    return np.asarray(covariance * np.outer(widening, widening))


def unit_effects(model: Model, options: ComponentsOptions, estimates: Estimates[Array]) -> Array:
    """What each unit adds to Xβ in every period: its fixed effect, or the BLUP of Hμ."""
    system, process, effects = model.system, options.error_process(model), options.effects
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


def _problems(estimates: PanelEstimates, options: ComponentsOptions) -> list[Note]:
    problems: list[Note] = []
    if not estimates.converged:
        text = (
            "The search for the likelihood's maximum did not converge. Try "
            f"{option('method', 'gm')}."
        )
        problems.append(Note("not-converged", text, warns=True))
    if estimates.pooled:
        size = len(estimates.error)
        problems.append(
            Note(
                "singular-effects",
                f"Sigma_mu has rank {size - estimates.pooled}: some combination of the unit means "
                "varies less than the remainder alone implies, so its variance is estimated at "
                "zero.",
                rank=size - estimates.pooled,
            )
            if estimates.pooled < size
            else Note(
                "no-effects",
                "Sigma_mu is estimated at zero: there is no sign of unit effects, as in "
                f"{option('effects', 'pooled')}.",
            )
        )
    if estimates.at_bound.any():
        names = listing(f"lambda_{g + 1}" for g in np.flatnonzero(estimates.at_bound))
        some = " in some period" if "averaged" in (options.effects, options.moments) else ""
        other = "sar" if options.process == "sma" else "sma"
        outcome = "It is held just inside, and"
        if options.process == "sma" and options.by_moments:
            outcome = "The equation's own maximum-likelihood estimate stands in, and"
        text = (
            f"The {options.process.upper()} spatial error reached its bound{some}, where the "
            f"spatial filter is singular: {names}. {outcome} has no standard error. "
            f"{option('errors', other)}, or other weights, may suit the data better."
        )
        problems.append(Note("on-bound", text, warns=True))
    return problems


def _at_estimates(
    model: Model, options: ComponentsOptions, estimates: Estimates[Array]
) -> tuple[Columns, Array]:
    """The columns, and θ by GLS at the estimated spatial parameters and covariances."""
    columns = Columns(model.system, options.error_process(model), options)
    precisions = np.linalg.inv(estimates.details / np.outer(columns.scales, columns.scales))
    return columns, columns.gls(columns.products(estimates.error), precisions)


def _innovations(model: Model, options: ComponentsOptions, estimates: Estimates[Array]) -> Array:
    """H⁻¹ times the errors, less the unit means if those are fixed effects."""
    system = model.system
    errors = system.y - system.linear_part(estimates.beta)
    filtered = options.error_process(model).filtered(errors, estimates.error)
    return system.panel.within(filtered) if options.effects == "fixed" else filtered


def _components_influence(
    model: Model, options: ComponentsOptions, estimates: Estimates[Array]
) -> Influence:
    system, process = model.system, options.error_process(model)
    if options.effects == "averaged" or (options.by_moments and process.kind):
        raise NoScoresError(
            "A sandwich covariance needs one likelihood, or GLS without a spatial error. For this "
            f"fit use {option('vcov', 'bootstrap')}; or use {option('method', 'ml')}, with "
            "effects other than 'averaged'."
        )
    innovations = _innovations(model, options, estimates)
    deviations = system.panel.within(innovations) if options.effects == "random" else innovations
    precisions = np.linalg.inv(estimates.details)
    v = deviations @ precisions[0] + (innovations - deviations) @ precisions[-1]
    scores = []
    for g, equation in enumerate(system.equations):
        alone = replace(process, weights=process.weights[g : g + 1])
        x = system.panel.within(equation.x) if options.effects == "fixed" else equation.x
        scores += [
            Score(g, alone.filtered(col[:, None], estimates.error[[g]])[:, 0]) for col in x.T
        ]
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
