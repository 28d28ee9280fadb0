"""Three-stage least squares on the stacked system."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from spsur_py._types import Array
from spsur_py.rcompat.dense.ml import eigenvalues
from spsur_py.rcompat.dense.model import Answer, Model, covariance_of, delta_names, product, result
from spsur_py.rcompat.spelling import TYPES


def _projected(columns: Array, instruments: Array) -> Array:
    sizes = np.linalg.norm(instruments, axis=0)
    basis = linalg.orth(instruments[:, sizes > 0] / sizes[sizes > 0], 1e-10)
    return np.asarray(basis @ (basis.T @ columns))


def _own_columns(values: Array) -> Array:
    """G × T × N as G columns, each zero outside its equation's rows."""
    return values[..., None] * np.eye(len(values))[:, None, None, :]


def _with_powers(model: Model, x: Array, highest: int) -> Array:
    """X, WX, W²X and so on, without the lags of intercepts."""
    constant = (np.ptp(x, axis=(1, 2)) == 0).all(axis=0)
    found, lagged = [x], x[..., ~constant]
    for _ in range(highest):
        lagged = model.lag(lagged)
        found.append(lagged)
    return np.concatenate(found, axis=-1)


def _flat(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


def three_stage(model: Model, highest: int, textbook: bool) -> Answer:
    """spsur3sls's fields, with instruments up to the `highest` power of W."""
    x, shape = model.x @ model.basis, model.y.shape
    y = (model.y - model.x @ model.offset).ravel()
    # Tied regressors give one instrument between them. Otherwise each equation has its own.
    if model.groups is not None and model.uses.sum(axis=0).max() == 1:
        sources = x
    else:
        equation, column = np.nonzero(model.uses)
        sources = model.x[..., column] * np.eye(len(model.y))[:, None, None, equation]
    z = _flat(np.concatenate([x, _own_columns(model.lag(model.y))], axis=-1))
    instruments = _flat(_with_powers(model, sources, highest))
    z_hat = _projected(z, instruments)
    sizes = np.linalg.norm(z_hat, axis=0)
    theta = np.linalg.lstsq(z_hat / sizes, y, rcond=None)[0] / sizes
    sigma = error_sigma = covariance_of((y - z @ theta).reshape(shape))
    if model.spelling.projects_sigma:
        sigma = covariance_of((y - z_hat @ theta).reshape(shape))
    if model.demeaned:
        counts = (model.y[0].size - 1) / model.y[0, 1:].size
        sigma, error_sigma = sigma * counts, error_sigma * counts
    blocks, precision = z_hat.reshape(*shape, -1), np.linalg.inv(sigma)
    covariance: Any = np.linalg.inv(product(blocks, precision, blocks))
    theta = covariance @ product(blocks, precision, y.reshape(shape))
    free, lag = np.split(theta, [x.shape[-1]])
    if not textbook:
        # θ's error is gain′ε + outside′(lag·Wy), and Wy = W(I − lag·W)⁻¹(Xβ + ε).
        gain = _flat(np.tensordot(precision, blocks, 1)) @ covariance
        outside = (gain - _projected(gain, instruments)).reshape(blocks.shape)
        roots = eigenvalues(model.w).real
        edges = 1 / roots.min(), 1 / roots.max()
        stable = np.where(lag.clip(*edges) == lag, lag, lag.clip(*np.multiply(0.99, edges)))
        inverses = np.linalg.inv(np.eye(shape[2]) - stable[:, None, None] * model.w)
        spillovers = (lag[:, None, None] * model.w @ inverses).transpose(0, 2, 1)[:, None] @ outside
        loadings = gain.reshape(blocks.shape) + spillovers
        bias = z[:, len(free) :] @ lag @ _flat(outside) - (y - z @ theta) @ _flat(spillovers)
        covariance = product(loadings, error_sigma, loadings) + np.outer(bias, bias)
    deltas = pd.Series(lag, delta_names(model, True, False))
    return result(model, free, deltas, covariance, sigma, (y - z @ theta).reshape(shape))


def _moment_matrices(w: Array, het: bool) -> Array:
    """Kelejian and Prucha's (2010) two matrices, for equal and for unequal variances."""
    w = w / np.abs(w[w.any(axis=1)]).sum(axis=1).mean()
    square = w.T @ w
    if het:
        return np.array([square - np.diag(np.diag(square)), (w + w.T) / 2])
    mean = np.trace(square) / len(w)
    return np.array([(square - mean * np.eye(len(w))) / np.hypot(1, mean), (w + w.T) / 2])


def _error_parameter(u: Array, w: Array, matrices: Array) -> float:
    def criterion(value: float) -> float:
        e = (u - value * w @ u) / np.linalg.norm(u)
        return float(((matrices @ e @ e) ** 2).sum())

    roots = eigenvalues(w).real
    grid = np.linspace(1 / roots.min(), 1 / roots.max(), 401)
    best, step = grid[np.argmin([criterion(value) for value in grid])], grid[1] - grid[0]
    bounds, options = (best - 2 * step, best + 2 * step), {"xatol": 1e-12}
    return float(optimize.minimize_scalar(criterion, bounds=bounds, options=options).x)


def generalised(
    model: Model, kind: str, het: bool, endogenous: Sequence[str], instruments: Sequence[Array]
) -> Answer:
    """spsurgs3sls's fields, by the four steps of Kelejian and Prucha (2004), on a cross-section.

    `instruments` has each equation's outside instruments, as columns.
    """
    lag, error = TYPES[kind].lag, TYPES[kind].error
    (size, _, units), w = model.y.shape, model.w
    outside = list(linalg.block_diag(*instruments).T) if instruments else []
    x = model.x[..., [name not in endogenous for name in model.names]]
    h = np.column_stack([_flat(_with_powers(model, x, 2 * lag)), *outside])
    z = _flat(np.concatenate([model.x, *[_own_columns(model.lag(model.y))] * lag], axis=-1))
    y, errors, matrices = model.y.ravel(), np.zeros(size), _moment_matrices(w, het)

    first = np.linalg.pinv(_projected(z, h))
    u = (y - z @ first @ y).reshape(size, units)
    if error:
        errors = np.array([_error_parameter(own, w, matrices) for own in u])
    filters = np.eye(size * units) - np.kron(np.diag(errors), w)
    y, z = filters @ y, filters @ z
    if np.ptp(w.sum(axis=1)) <= 0.1 * w.sum() / units:  # X would add only W's rounding
        h = h[:, x.shape[-1] :]
    z_hat = _projected(z, np.column_stack([filters @ _flat(x), *[h] * lag, *outside]))
    e = (y - z @ np.linalg.pinv(z_hat) @ y).reshape(size, units)
    sigma = e @ e.T / units
    weighted = z_hat.T @ np.kron(np.linalg.inv(sigma), np.eye(units))
    gain = np.linalg.solve(weighted @ z, weighted)
    theta = gain @ y

    # Each estimate's error is linear in e and its centred squares, plus a quadratic form in e.
    linear, forms = np.hstack([gain, np.zeros_like(gain)]), []
    for g in range(size * error):
        slopes = -2 * matrices @ (u[g] - errors[g] * w @ u[g]) @ (w @ u[g])
        form = np.tensordot(-slopes / (slopes @ slopes), matrices, 1)
        own = np.eye(size)[g]
        pull = -2 * np.kron(own, form @ e[g]) @ z
        through_step_one = pull @ first @ np.linalg.inv(filters) * bool(lag or endogenous)
        linear = np.vstack([linear, np.append(through_step_one, np.kron(own, np.diag(form)))])
        forms.append(form - np.diag(np.diag(form)))
    noise = np.vstack([e, e**2 - np.diag(sigma)[:, None]])
    products = noise[:, None] * noise
    if not het:
        products = np.broadcast_to(products.mean(axis=-1, keepdims=True), products.shape)
    covariance = linear @ np.block([[np.diag(own) for own in row] for row in products]) @ linear.T
    for g, a in enumerate(forms):
        for k, b in enumerate(forms):
            covariance[len(theta) + g, len(theta) + k] += (
                2 * products[g, k] @ (a * b) @ products[g, k]
            )
    covariance, sigma = (own * units / (units - 1) for own in (covariance, sigma))
    free, lags = np.split(theta, [len(model.names)])
    deltas = pd.Series([*lags, *errors[: size * error]], delta_names(model, lag, error), float)
    return result(model, free, deltas, covariance, sigma, (y - z @ theta).reshape(model.y.shape))
