"""One equation with random effects, serial correlation and spatial dependence, by likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spsur_py._types import Array
from spsur_py.design.model import Model
from spsur_py.design.system import System
from spsur_py.errors import Note, SpsurError
from spsur_py.estimators.cautions import refuse_past_responses
from spsur_py.estimators.estimates import Estimates, Kind, Parameter
from spsur_py.estimators.gls_scores import Score, gls_influence
from spsur_py.estimators.influence import Influence
from spsur_py.estimators.options import Options, Resampler, UnitEffects
from spsur_py.estimators.parameters import coefficient_parameters
from spsur_py.estimators.reduced_form import sur_resampler
from spsur_py.estimators.sampling import with_sampling_note
from spsur_py.estimators.serial.likelihood import SerialLikelihood
from spsur_py.estimators.serial.ml import (
    Components,
    Optimum,
    Profile,
    SerialEstimates,
    fit_serial_panel,
)
from spsur_py.estimators.spillovers import spatial_spillovers
from spsur_py.linalg import invert_positive
from spsur_py.weights.matrix import Weights

# In the order of the likelihood's parameters.
MEANINGS: dict[str, Kind] = {
    "phi": "random effects",
    "psi": "serial correlation",
    "lambda": "spatial error",
    "rho": "spatial lag",
}


@dataclass(frozen=True, kw_only=True)
class SerialOptions(Options):
    """Maximum likelihood for one equation whose errors last over time."""

    effects: UnitEffects = "pooled"
    serial: bool = False
    filtered_effects: bool = False
    joint: bool = False  # False gives splm's standard errors and intervals

    numbers_equations = False

    def components(self, system: System) -> Components:
        """Which of the likelihood's four parameters are free."""
        return Components(self.effects == "random", self.serial, system.has_error, system.has_lag)

    def fit(self, model: Model) -> Estimates[None]:
        return fit_serial(model, self)

    def innovations(self, model: Model, estimates: Estimates[None]) -> Array:
        """Without the serial correlation, which costs the first period, and the unit means."""
        values, panel = self.residuals(model, estimates), model.panel
        if self.serial:
            psi = estimates.by_equation("serial correlation")[0]
            values = values[panel.units :] - psi * values[: -panel.units]
            panel = panel.in_periods(slice(1, None))
        return panel.within(values) if self.effects == "random" else values

    def influence(self, model: Model, estimates: Estimates[None]) -> Influence:
        return _serial_influence(model, self, estimates)

    def resampler(self, model: Model, estimates: Estimates[None]) -> Resampler:
        if self.serial or self.effects == "random":
            raise SpsurError(
                "Flipping a unit's signs leaves its own variances as they were, so the wild "
                "bootstrap cannot give the errors of phi and psi. Use vcov='cluster'."
            )
        return sur_resampler(model, self, estimates)

    def heteroskedasticity_advice(self, system: System) -> str:
        if self.effects == "random" and system.has_error and not self.filtered_effects:
            return f"use errors={self.type.replace('sem', 'sem2')!r} with vcov='cluster'"
        return super().heteroskedasticity_advice(system)


def fit_serial(model: Model, options: SerialOptions) -> Estimates[None]:
    """The estimates, with the covariance from the observed information."""
    components = options.components(model.system)
    if components.effects or components.serial:
        refuse_past_responses(model, "unit effects" if components.effects else "serial correlation")
    likelihood = SerialLikelihood(model.system, components.lag, components.error)
    found = fit_serial_panel(likelihood, components, options.filtered_effects)
    notes = search_notes(found.optimum)
    estimates = serial_estimates(model.system, found, notes, options.joint and components.lag)
    return with_sampling_note(model.system, estimates)


def serial_estimates(
    system: System, found: SerialEstimates, notes: list[str], joint: bool = False
) -> Estimates[None]:
    """Unless `joint`, β's covariance takes the other parameters as known, as in splm.

    That is right in large samples if there is no spatial lag.
    """
    free, count = found.components.mask, len(found.beta)
    others = [Parameter(kind, 0, name, name) for name, kind in MEANINGS.items()]
    block = found.parameter_covariance[np.ix_(free, free)]
    slopes = np.vstack([found.beta_slopes[:, free], np.eye(len(block))])
    whole = slopes @ np.nan_to_num(block) @ slopes.T
    whole[count:, count:] = block
    whole[:count, :count] += found.beta_covariance
    return Estimates(
        (*coefficient_parameters(system), *(others[at] for at in np.flatnonzero(free))),
        np.concatenate([found.beta, found.parameters[free]]),
        whole if joint else linalg.block_diag(found.beta_covariance, block).reshape(whole.shape),
        np.array([[found.variance]]),
        system.free_coefficients + len(block) + 1,
        system.panel.rows,
        None,
        found.optimum.loglik,
        converged=found.optimum.converged,
        joint_covariance=whole,
        notes=tuple(notes),
    )


def profile_of(model: Model, options: SerialOptions, estimates: Estimates[None]) -> Profile:
    """The likelihood around the estimates."""
    components = options.components(model.system)
    likelihood = SerialLikelihood(model.system, components.lag, components.error)
    parameters = np.array([estimates.by_equation(kind)[0] for kind in MEANINGS.values()])
    assert estimates.loglik is not None
    filtered = options.filtered_effects
    return Profile(likelihood, components, filtered, parameters, estimates.loglik)


def search_notes(optimum: Optimum) -> list[str]:
    """What went wrong in a search, if anything."""
    notes: list[str] = []
    found = zip(MEANINGS.items(), optimum.values, optimum.on_bound, strict=True)
    for (name, meaning), value, stopped in found:
        if stopped:
            where = "" if name == "phi" else f", {value:.4g}"
            unit_root = name == "psi" and value > 0
            advice = " The errors may have a unit root: try first differences." if unit_root else ""
            text = (
                f"The {meaning} ({name}) stopped on the limit of its range{where}, so standard "
                f"errors and p-values are unreliable.{advice}"
            )
            notes.append(Note("on-bound", text, warns=True, parameter=name))
    if not optimum.converged:
        text = "The search for the likelihood's maximum did not converge."
        notes.append(Note("not-converged", text, warns=True))
    return notes


def time_covariance(estimates: Estimates[None], periods: int) -> tuple[Array, Array]:
    """A unit's covariance over time, in units of Var(e), and its slope in psi."""
    phi, psi = (estimates.by_equation(kind)[0] for kind in ("random effects", "serial correlation"))
    apart = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    serial = psi**apart / (1 - psi**2)
    slope = (apart * psi ** np.maximum(apart - 1, 0) + 2 * psi * serial) / (1 - psi**2)
    return phi + serial, slope


def _serial_influence(
    model: Model, options: SerialOptions, estimates: Estimates[None]
) -> Influence:
    system = model.system
    if options.effects == "random" and system.has_error and not options.filtered_effects:
        raise SpsurError(
            f"In errors={options.type!r} no filter makes the units independent, so it has only the "
            f"classical covariance. Use errors={options.type.replace('sem', 'sem2')!r}, whose "
            "spatial error covers the random effects too."
        )
    periods, lag, error = system.panel.periods, estimates.lag, estimates.error
    covariance, slope = time_covariance(estimates, periods)
    precision = invert_positive(covariance)

    def over_time(matrix: Array, column: Array) -> Array:
        return system.panel.from_grid(matrix @ system.panel.complete_grid(column))

    def filtered(column: Array) -> Array:
        return system.filtered(column[:, None], error)[:, 0]

    raw = system.residuals(estimates.beta, estimates.spatial, filtered=False)[:, 0]
    innovations, equation = filtered(raw), system.equations[0]
    scores = [Score(0, filtered(column)) for column in equation.x.T]
    for free, change in zip(
        options.components(model.system), (np.ones_like(slope), slope), strict=False
    ):
        if free:
            half = change @ precision / 2
            scores.append(Score(0, over_time(half, innovations), np.trace(half) / periods))
    to_lag, to_error = spatial_spillovers(system, lag, error)
    if system.has_error:
        assert system.error_weights is not None
        share = _mean_trace(system.error_weights, error)
        scores.append(Score(0, system.error_weights._lag(raw), share, to_error))
    if system.has_lag:
        assert system.weights is not None
        share = _mean_trace(system.weights, lag)
        scores.append(Score(0, filtered(system.lag(equation.y)), share, to_lag))
    v = over_time(precision, innovations) / estimates.sigma[0, 0]
    assert estimates.joint_covariance is not None
    return gls_influence(estimates.joint_covariance, scores, innovations[:, None], v[:, None])


def _mean_trace(weights: Weights, value: Array) -> float:
    return float(weights._operator.traces(value)[0, 0]) / weights.n
