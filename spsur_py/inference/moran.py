"""Moran's I and its moments under independence, for a variable and for a regression's residuals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spsur_py._types import Array, Sparse
from spsur_py.design.panel import Panel
from spsur_py.estimators.spillovers import Spillover
from spsur_py.linalg import orthonormal_basis

# Traces are exact up to the most probes. With the fewest, z moves by 0.1 or less.
_FEWEST_PROBES, _MOST_PROBES, _CELLS_AT_ONCE = 101, 503, 2_000_000
_STEPS = 40  # each halves the distance to the solution, or nearly


def moran_moments(
    values: Array, matrix: Sparse, units: int, randomisation: bool, ranks: bool = False
) -> tuple[float, float, float]:
    """I, its expectation and its second moment (Cliff and Ord 1981), for units × periods.

    Each period is centred on its own mean. The permutations move whole units (Mantel 1967), so
    the moments hold however much the periods resemble each other. `units` may leave out those
    with no neighbours.
    """
    centred = values - values.mean(axis=0)
    centred /= abs(centred).max()
    unit_squares = (centred**2).sum(axis=1)
    squares, n = unit_squares.sum(), float(units)
    s0 = matrix.sum()
    s1 = ((matrix + matrix.T).data ** 2).sum() / 2
    s2 = ((matrix.sum(axis=0) + matrix.sum(axis=1)) ** 2).sum()
    statistic = n / s0 * (centred * (matrix @ centred)).sum() / squares
    alike = ((centred.T @ centred) ** 2).sum() / squares**2  # 1 for one period, or equal ones
    if not randomisation:
        kurtosis = (1 + 2 * alike) * (n - 1) / (n + 1)
    elif ranks and values.shape[1] == 1:
        kurtosis = 3 * (3 * n * n - 7) / (5 * (n * n - 1))
    else:
        kurtosis = len(values) * (unit_squares**2).sum() / squares**2
    second = n * (alike * (s1 * (n * n - 3 * n + 2) - (n - 1) * s2 + 2 * s0**2) + s0**2 + s1 - s2)
    second -= kurtosis * (s1 * (n * n - n) - 2 * n * s2 + 6 * s0**2)
    second /= (n - 1) * (n - 2) * (n - 3) * s0**2
    return float(statistic), -1 / (n - 1), float(second)


@dataclass(frozen=True)
class Regression:
    """One fitted equation, filtered so that its errors ε are independent but for the effects."""

    residuals: Array
    exogenous: Array
    # Wy, Wu and past responses, each with the F for which it is Fε plus what is fixed.
    responding: Sequence[tuple[Array, Spillover]]
    instrumented: Array
    covariance: Array  # of the coefficients of `instrumented`
    period_effect: Array  # what one adds to each unit's residual
    unit_effects: bool = False
    dynamic: bool = False
    robust: bool = False  # to heteroskedasticity


def residual_moran(fit: Regression, matrix: Sparse, linked: int) -> tuple[float, float, float]:
    """I, with its expectation and variance given what was estimated. `linked` is the count n.

    Projecting out the exogenous columns gives Cliff and Ord's (1972) exact moments. The scores of
    the spatial and dynamic parameters are partialled out as in Neyman's C(α) test, which needs no
    exact maximum. Instrumented coefficients add their variance (Kelejian and Prucha 2001).
    A panel is pooled, with the period effects taken out.
    """
    units = matrix.shape[0]
    periods = len(fit.residuals) // units
    panel = Panel(units, periods, "unit" if fit.unit_effects else "pooled")
    free_periods = panel.effective_periods
    common = fit.period_effect[:, None][:, : periods > 1] / np.linalg.norm(fit.period_effect)

    def without_effects(values: Array) -> Array:
        blocks = panel.grid(panel.remove_effects(values))
        return panel.from_grid(blocks - common @ (common.T @ blocks))

    def lagged(values: Array, transpose: bool) -> Array:
        blocks = values.reshape(-1, units, values.shape[1])
        return np.vstack([(matrix.T if transpose else matrix) @ block for block in blocks])

    def without_x(values: Array) -> Array:
        values = without_effects(values)
        return np.asarray(values - basis @ (basis.T @ values))

    left = without_effects(fit.exogenous)
    varies = np.linalg.norm(left, axis=0) > 1e-11 * np.linalg.norm(fit.exogenous, axis=0)
    basis = orthonormal_basis(left[:, varies]).q if varies.any() else left[:, :0]
    count = (units - common.shape[1]) * free_periods - basis.shape[1]
    residuals = without_effects(fit.residuals[:, None])
    moran = np.vdot(residuals, lagged(residuals, False)) / np.vdot(residuals, residuals)
    e = without_x(residuals)
    sigma = np.linalg.norm(e) / np.sqrt(count)
    e /= sigma
    by_unit = panel.grid(e[:, 0]).T
    variances = np.square(by_unit).sum(axis=1) if fit.robust else np.ones(units)

    # Each score is e′Fe + e′(fixed part), and Moran's is the first.
    operators = [lagged, *(spillover for _, spillover in fit.responding)]
    columns = [lagged(e, False), *(column[:, None] / sigma for column, _ in fit.responding)]
    spread = np.hstack([operator(e, False) for operator in operators])
    fixed = without_x(np.hstack(columns) - spread)
    span = periods if fit.dynamic else 1

    def in_time(values: Array) -> Array:
        return panel.within(values) if fit.dynamic else values

    traces = _traces(operators, in_time, matrix, span, variances / variances.mean())
    in_each_period = np.kron(
        np.linalg.svd(np.eye(span) - fit.dynamic / span)[0][:, : span - fit.dynamic], common
    )
    traces -= _lost_traces(operators, in_time, in_each_period)
    traces *= 1 if fit.dynamic else free_periods
    traces -= _lost_traces(operators, without_effects, basis)
    means, products = traces[0], traces[1:]
    scores = e[:, 0] @ np.hstack(columns) - means
    information = 2 * (products - np.outer(means, means) / count) + fixed.T @ fixed
    weights = np.r_[1, -np.linalg.lstsq(information[1:, 1:], information[1:, 0], rcond=1e-12)[0]]
    variance = weights @ information @ weights * count / (count + 2)
    if not variance > 1e-12 * products[0, 0]:
        return float(moran), np.nan, np.nan
    variance *= _inflation(by_unit, matrix, free_periods, fit.robust)
    score = weights @ scores
    if fit.instrumented.size:
        both = np.hstack([e, without_x(fit.instrumented) / sigma])
        form = (
            count * both.T @ np.tensordot(weights, _symmetric_parts(operators, without_x, both), 1)
        )
        score, variance = _given_instruments(score, variance, form, both.T @ both, fit.covariance)
    scale, expectation = linked / matrix.sum(), moran - score / count
    return float(scale * moran), float(scale * expectation), float(variance * (scale / count) ** 2)


def _given_instruments(
    score: float, variance: float, form: Array, squares: Array, covariance: Array
) -> tuple[float, float]:
    """The score and its variance, with the part of the instrumented coefficients added.

    If those move by δ, the score moves as a′·form·a / a′·squares·a with a = (1, −δ). That is far
    from linear, so it is linearised where δ and the score together are likeliest under the null.
    """
    offset, moved = score - form[0, 0] / squares[0, 0], np.zeros(len(covariance))
    for _ in range(_STEPS):
        a = np.r_[1, -moved]
        ratio = a @ form @ a / (a @ squares @ a)
        slopes = 2 * (form - ratio * squares)[1:] @ a / (a @ squares @ a)
        score, total = offset + ratio + slopes @ moved, variance + slopes @ covariance @ slopes
        moved = (moved + covariance @ slopes * score / total) / 2
    return score, total


def _symmetric_parts(
    operators: Sequence[Spillover], project: Callable[[Array], Array], columns: Array
) -> Array:
    """Each S = (F + F′)/2, projected, times the columns."""
    return np.array([project(each(columns, False) + each(columns, True)) / 2 for each in operators])


def _traces(
    operators: Sequence[Spillover],
    project: Callable[[Array], Array],
    matrix: Sparse,
    periods: int,
    variances: Array,
) -> Array:
    """A row of tr S, weighted by the units' variances, above the matrix of tr SS."""
    if len(operators) == 1:
        return np.array(
            [[matrix.diagonal() @ variances], [((matrix + matrix.T).data ** 2).sum() / 4]]
        )
    units, rows = len(variances), len(variances) * periods
    count = min(rows, int(np.clip(_CELLS_AT_ONCE // rows, _FEWEST_PROBES, _MOST_PROBES)))
    # In this order neighbours lie close together, and so seldom share a probe.
    places = np.argsort(reverse_cuthill_mckee(matrix))
    groups = (places * periods + np.arange(periods)[:, None]).ravel() % count
    signs = np.random.default_rng(0).choice([-1.0, 1.0], rows)
    found = np.zeros((len(operators) + 1, len(operators)))
    for batch in np.array_split(np.arange(count), min(count, -(-rows * count // _CELLS_AT_ONCE))):
        probes = project((groups[:, None] == batch) * signs[:, None])
        parts = _symmetric_parts(operators, project, probes).reshape(len(operators), -1)
        weighted = probes.reshape(periods, units, -1) * variances[:, None]
        found += np.vstack([parts @ weighted.ravel(), parts @ parts.T])
    return found


def _lost_traces(
    operators: Sequence[Spillover], project: Callable[[Array], Array], basis: Array
) -> Array | float:
    """What `_traces` loses when these orthonormal columns are projected out too."""
    if not basis.size:
        return 0.0
    parts = _symmetric_parts(operators, project, basis)
    inside = basis.T @ parts
    outer, inner = (each.reshape(len(operators), -1) for each in (parts, inside))
    return np.vstack([np.trace(inside, axis1=1, axis2=2), 2 * outer @ outer.T - inner @ inner.T])


def _inflation(by_unit: Array, matrix: Sparse, periods: int, robust: bool) -> float:
    """The variance of two units' product, as a multiple of that for independent, equal errors.

    Over all pairs it allows for periods that resemble each other, and is 1 for a single period.
    Over neighbours it allows for heteroskedasticity too.
    """
    squares = np.square(by_unit).sum(axis=1)
    if robust:
        links = (matrix + matrix.T).tocoo()
        products = sum(period[links.row] * period[links.col] for period in by_unit.T)
        mean_square = np.average(np.square(products), weights=links.data**2)
        return float(periods * mean_square / squares.mean() ** 2)
    pairs = np.square(by_unit.T @ by_unit).sum() - squares @ squares
    return float(periods * pairs / (squares.sum() ** 2 - squares @ squares))
