"""Covariances of a SUR panel's spatial parameters, and Hausman's statistic."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from spsur_py._types import Array
from spsur_py.estimators.components.columns import Columns
from spsur_py.estimators.components.gm import (
    MomentEstimate,
    form_products,
    moment_blocks,
    quadratic_forms,
)
from spsur_py.estimators.components.ml import Solution
from spsur_py.estimators.components.process import ErrorProcess
from spsur_py.linalg import invert_positive
from spsur_py.weights.algebra.factor import Pencil


def likelihood_covariance(columns: Columns, solution: Solution) -> Array:
    """From the likelihood's curvature under random effects, else the expected information.

    These are the choices of splm's `spreml` and `spml`.
    """
    size = columns.system.size
    ties = np.ones((size, 1)) if columns.options.common else np.eye(size)
    count = ties.shape[1]
    if columns.options.effects == "random":
        assert solution.hessian is not None
        information = -solution.hessian
    else:
        information = ties.T @ _expected_information(columns, solution) @ ties
    try:
        return ties @ invert_positive(information)[-count:, -count:] @ ties.T
    except np.linalg.LinAlgError:  # not a peak, as on a bound
        return np.full((size, size), np.nan)


def _expected_information(columns: Columns, solution: Solution) -> Array:
    """With P = W(I − sign·a·W)⁻¹. Estimating the covariance centres each P on tr(P)/N."""
    process, components = columns.process, solution.components
    _, slope, curvature = process.logdet(solution.error)
    means = np.outer(slope, slope) / columns.system.panel.units
    own = -process.sign * curvature - np.diag(means)
    coupling = components.precisions[0] * components.covariances[0]
    cross = _cross_traces(process, process.sign * solution.error)
    information: Array = columns.blocks[0] * (np.diag(own) + coupling * (cross - means))
    return information


def _cross_traces(process: ErrorProcess, values: Array) -> Array:
    """tr(P′Q) for each pair of equations."""
    weights = process.weights
    if len(set(weights)) == 1:
        distinct, where = np.unique(values, return_inverse=True)
        return weights[0]._operator.cross_traces(distinct)[0][np.ix_(where, where)]
    if any(own._operator.dense for own in weights):
        pairs = zip(weights, values, strict=True)
        stacked = np.array([own._operator.solve(a, own.toarray()).ravel() for own, a in pairs])
        return stacked @ stacked.T
    identity, table = sparse.eye_array(weights[0].n), np.empty((len(values),) * 2)
    for g, h in combinations_with_replacement(range(len(values)), 2):
        first, second = weights[g]._matrix, weights[h]._matrix
        filters = (identity - values[g] * first).T @ (identity - values[h] * second)
        table[g, h] = table[h, g] = Pencil([filters, first.T @ second]).trace([1, 0], [0, 1])
    return table


def moment_covariance(columns: Columns, solution: Solution, moments: list[MomentEstimate]) -> Array:
    """The sandwich covariance of the moment estimates, for normal errors."""
    process, size = columns.process, columns.system.size
    spreads = solution.error * (process.kind == "sma")
    keys = list(zip(process.weights, spreads.tolist(), strict=True))
    forms = {key: quadratic_forms(*key) for key in dict.fromkeys(keys)}
    counts = columns.system.panel.units * moment_blocks(columns)
    squares = solution.components.covariances**2 / counts[:, None, None]
    table = np.empty((size, size))
    for g, h in combinations_with_replacement(range(size), 2):
        shared = moments[g].influence @ form_products(forms[keys[g]], forms[keys[h]])
        table[g, h] = table[h, g] = (shared * moments[h].influence).sum(axis=1) @ squares[:, g, h]
    return table
