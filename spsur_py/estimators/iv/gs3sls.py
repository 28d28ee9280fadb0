"""Generalised spatial three-stage least squares (Kelejian and Prucha 2004).

1. Two-stage least squares.
2. Each equation's spatial error parameter, by moments of those residuals.
3. Two-stage least squares on the spatially filtered equations, whose residuals give Σ.
4. Three-stage least squares on the filtered equations.

Without a spatial error, steps 2 and 3 fall away.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spsur_py._types import Array, Indices
from spsur_py.design.endogenous import Endogeneity, varying
from spsur_py.design.system import System, has_uneven_rows
from spsur_py.estimators.influence import Influence, Products, QuadraticScore
from spsur_py.estimators.iv.error_moments import ErrorEstimate, ErrorMoments
from spsur_py.estimators.iv.instruments import FirstStage, first_stage, spatial_powers
from spsur_py.estimators.iv.three_stage import InstrumentedSystem, Solution
from spsur_py.estimators.sur.likelihood import Ties

HIGHEST_POWER = 2


@dataclass(frozen=True)
class GeneralisedEstimate:
    """θ is β and the G lags. `covariance` covers θ and then the G errors."""

    theta: Array
    error: Array
    at_bound: Sequence[int]
    covariance: Array
    sigma: Array
    stages: Sequence[FirstStage]  # of the filtered equations
    residuals: Array  # of step 3
    influence: Callable[[], Influence]  # of θ, and of the G errors if the model has them


def unfiltered_stages(
    system: System,
    lag: bool,
    endogeneity: Sequence[Endogeneity],
    lag_instruments: bool,
    highest: int = HIGHEST_POWER,
) -> tuple[list[FirstStage], list[list[Array]]]:
    """Each equation's first stage, and the instruments that it keeps when it is filtered."""
    stages, kept = [], []
    # Whether each equation has an endogenous spatial lag among its columns.
    spatial = [
        any(eq.regressors[at].is_spatial_lag for at in np.flatnonzero(own.columns))
        for eq, own in zip(system.equations, endogeneity, strict=True)
    ]
    for g, (equation, own) in enumerate(zip(system.equations, endogeneity, strict=True)):
        exogenous, endogenous = equation.x[:, ~own.columns], equation.x[:, own.columns]
        positions = np.flatnonzero(system.equation_of == g)[np.argsort(own.columns, kind="stable")]
        others = [own.outside, own.borrowed]
        if lag_instruments or spatial[g]:
            others += spatial_powers(system, list(own.outside.T), highest)
        lagged = lag or spatial[g] or (any(spatial) and own.borrowed.size > 0)
        if lagged:
            sources = [*equation.x.T[varying(equation, own.columns)], *own.borrowed.T]
            others += spatial_powers(system, sources, highest)
        if lag:
            endogenous = np.column_stack([endogenous, system.lagged_response(equation)])
            positions = np.append(positions, len(system.regressors) + g)
        stages.append(first_stage(equation.y, exogenous, endogenous, others, positions))
        # With one row sum the filtered X and WX span X, which would add only the rounding.
        uneven = system.weights is not None and has_uneven_rows(system.weights)
        kept.append([exogenous, *others] if lagged and uneven else others)
    return stages, kept


def generalised_three_stage(
    system: System,
    ties: Ties,
    stages: Sequence[FirstStage],
    instruments: Sequence[Sequence[Array]],
    heteroskedastic: bool,
) -> GeneralisedEstimate:
    """The four steps, from the result of `unfiltered_stages`."""
    first = last = InstrumentedSystem(system, ties, stages)
    initial, residuals = first.two_stage()
    start = initial
    error, found, moments = np.zeros(system.size), [], None
    if system.has_error:
        assert system.weights is not None
        moments = ErrorMoments(system.weights, heteroskedastic, bool(system.panel.lost_units))
        found = [moments.estimate(column) for column in residuals.T]
        error = np.array([own.value for own in found])
        filtered = [_filtered(system, *own) for own in zip(stages, instruments, error, strict=True)]
        last = InstrumentedSystem(system, ties, filtered)
        start, residuals = last.two_stage()
    sigma = residuals.T @ residuals / system.panel.rows
    solution = last.three_stage(sigma, start.theta, structural=True)

    terms = [
        _Terms(last.columns, residuals @ solution.weighting, last.equation, solution.influence)
    ]
    covariance = np.zeros((len(solution.theta) + system.size,) * 2)
    if moments is not None:
        terms.append(_error_terms(first, initial, last, moments, found, residuals))
        loadings = np.array([own.loadings for own in found])
        own = slice(len(solution.theta), None)
        covariance[own, own] = moments.off_diagonal_covariance(residuals, loadings)
    linear = _sandwich(terms, heteroskedastic)
    covariance[: len(linear), : len(linear)] += linear
    at_bound = [g for g, own in enumerate(found) if own.at_bound]
    correction = system.panel.rows / system.panel.sample_divisor
    covariance, sigma = covariance * correction, sigma * correction

    def influence() -> Influence:
        bread = linalg.block_diag(*(term.influence for term in terms))
        factors, quadratic = _side_by_side(terms), []
        if moments is not None:
            forms = [moments.off_diagonal(estimate.loadings) for estimate in found]
            pairs = list(zip(forms, residuals.T, strict=True))
            quadratic = [
                QuadraticScore(at, e, e, form) for at, (form, e) in enumerate(pairs, bread.shape[1])
            ]
            # The residuals are the second G columns of the noise.
            columns = np.column_stack([factors.columns, *(form(e, False) for form, e in pairs)])
            source = np.append(factors.source, system.size + np.arange(system.size))
            factors = Products(columns, factors.noise, source)
            bread = np.hstack([bread, np.eye(len(bread))[:, -system.size :]])
        scores = factors.columns * factors.noise[:, factors.source]
        return Influence(bread, scores, quadratic, products=factors)

    return GeneralisedEstimate(
        solution.theta, error, at_bound, covariance, sigma, last.stages, residuals, influence
    )


def _filtered(
    system: System, stage: FirstStage, instruments: Sequence[Array], error: float
) -> FirstStage:
    columns = np.column_stack([stage.y, stage.exogenous, stage.endogenous])
    filtered = system.filtered(columns, np.array([error]))
    y, (exogenous, endogenous) = (
        filtered[:, 0],
        np.hsplit(filtered[:, 1:], [stage.exogenous.shape[1]]),
    )
    return first_stage(y, exogenous, endogenous, instruments, stage.positions)


@dataclass(frozen=True)
class _Terms:
    """Errors in estimates that are sums over rows: influence @ Σ_i columns_i·noise_i[source]."""

    columns: Array
    noise: Array
    source: Indices  # the column of `noise` that goes with each of `columns`
    influence: Array


def _side_by_side(terms: Sequence[_Terms]) -> Products:
    columns, noise = np.hstack([t.columns for t in terms]), np.hstack([t.noise for t in terms])
    starts = np.cumsum([0, *(t.noise.shape[1] for t in terms)])
    source = np.concatenate([t.source + start for t, start in zip(terms, starts, strict=False)])
    return Products(columns, noise, source)


def _sandwich(terms: Sequence[_Terms], heteroskedastic: bool) -> Array:
    factors = _side_by_side(terms)
    columns, noise, source = factors.columns, factors.noise, factors.source
    if heteroskedastic:
        columns *= noise[:, source]
        middle = columns.T @ columns
    else:
        middle = columns.T @ columns * (noise.T @ noise / len(noise))[np.ix_(source, source)]
    influence = linalg.block_diag(*(t.influence for t in terms))
    covariance: Array = influence @ middle @ influence.T
    return (covariance + covariance.T) / 2


def _error_terms(
    first: InstrumentedSystem,
    initial: Solution,
    last: InstrumentedSystem,
    moments: ErrorMoments,
    found: Sequence[ErrorEstimate],
    residuals: Array,
) -> _Terms:
    """What the moments' diagonals, and step 1's error in θ, add to the error parameters' own.

    Step 1 matters only if there are endogenous terms (Kelejian and Prucha 2010, theorem 2). Then
    every column counts, since the intercept's error offsets that of a term with a large mean.
    """
    system, equations = first.system, np.arange(first.system.size)
    assert system.weights is not None
    diagonals = np.array([own.loadings for own in found]) @ moments.diagonals
    columns, source = [system.panel.repeat_units(diagonals.T)], [system.size + equations]
    influence = [np.eye(system.size)]
    if any(stage.endogenous.size for stage in last.stages):
        slopes = np.zeros((system.size, len(initial.theta)))
        for g, (stage, own) in enumerate(zip(last.stages, found, strict=True)):
            gradient = own.loadings @ moments.times(residuals[:, g])
            slopes[g, stage.positions] = (
                -2 * gradient @ np.hstack([stage.exogenous, stage.endogenous])
            )
        # Step 1 is linear in u, and u = (I − error·W)⁻¹e.
        operator = system.weights._operator
        columns += operator.map_factors(
            lambda g: operator.solve(found[g].value, first.block(g), transpose=True),
            range(system.size),
            "solving",
        )
        source.append(first.equation)
        influence.append(slopes @ initial.influence * np.diag(initial.weighting)[first.equation])
    squares = residuals**2
    noise = np.hstack([residuals, squares - squares.mean(axis=0)])
    return _Terms(np.hstack(columns), noise, np.concatenate(source), np.hstack(influence))
