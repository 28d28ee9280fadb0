"""Slow textbook calculations that give the right value wherever R is wrong.

They use none of the estimators' code, so a bug there cannot hide behind one of R's defects.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

from spsur_py._types import Array, Mask
from spsur_py.rcompat.spelling import TYPES, Spelling

# A model as dense arrays, and the fields that every fit has.


# R's fields of a result, by name.
Answer = dict[str, Any]


@dataclass(frozen=True)
class Model:
    """y is G × T × N and x is G × T × N × K. The coefficients satisfy rows @ β = b."""

    y: Array
    x: Array
    names: list[str]
    w: Array
    spelling: Spelling
    rows: Array | None = None
    b: Array | None = None
    demeaned: bool = False  # whether the unit means are out, which costs a period

    def lag(self, values: Array) -> Array:
        """W applied along the units, in an array shaped like y or x."""
        return np.moveaxis(np.tensordot(self.w, values, (1, 2)), 0, 2)

    @cached_property
    def offset(self) -> Array:
        """The coefficients are offset + basis @ free."""
        if self.rows is None or self.b is None:
            return np.zeros(len(self.names))
        return np.asarray(np.linalg.pinv(self.rows) @ self.b)

    @cached_property
    def basis(self) -> Array:
        if self.rows is None:
            return np.eye(len(self.names))
        return np.asarray(linalg.null_space(self.rows)) if self.groups is None else self.groups

    @cached_property
    def groups(self) -> Array | None:
        """If the restrictions only tie coefficients together, one column for each tied group."""
        if self.rows is None or self.offset.any():
            return None
        projection = np.eye(len(self.names)) - np.linalg.pinv(self.rows) @ self.rows
        tied = projection > 1e-9
        if not tied.any(axis=0).all() or not np.allclose(projection, tied / tied.sum(axis=0)):
            return None
        return np.asarray(tied[:, np.unique(tied.argmax(axis=0))], float)

    @cached_property
    def uses(self) -> Any:
        """G × K: whether an equation has a column."""
        return (self.x != 0).any(axis=(1, 2))


def product(a: Array, precision: Any, b: Array) -> Array:
    """a′(Σ⁻¹ ⊗ I)b, for arrays of G × T × N × columns."""
    return np.tensordot(a, np.tensordot(precision, b, 1), ((0, 1, 2), (0, 1, 2)))


def covariance_of(residuals: Array) -> Array:
    """Σ as spsur defines it: centred, with divisor N·Tm − 1."""
    return np.atleast_2d(np.cov(residuals.reshape(len(residuals), -1)))


def breusch_pagan(sigma: Array, rows: int) -> float:
    scale = np.sqrt(np.diag(sigma))
    return float(rows * (np.tril(sigma / np.outer(scale, scale), -1) ** 2).sum())


def delta_names(model: Model, lag: bool, error: bool) -> list[str]:
    greek = model.spelling.lag, model.spelling.error
    kinds = [name for name, present in zip(greek, (lag, error), strict=True) if present]
    return [f"{name}_{g + 1}" for name in kinds for g in range(len(model.y))]


def fit_answer(
    model: Model, free: Array, deltas: pd.Series, covariance: Array, sigma: Array, residuals: Array
) -> Answer:
    """R's fields, in both spellings. `covariance` is of the free β, the deltas, then perhaps Σ."""
    size, periods, units = model.y.shape
    gap = "_" if size > 9 else ""
    sigmas = [f"sigma{g + 1}{gap}{h + 1}" for g in range(size) for h in range(g, size)]
    others = [*deltas.index, *sigmas][: len(covariance) - len(free)]
    spread = linalg.block_diag(model.basis, np.eye(len(others)))
    names = model.names + others
    table = pd.DataFrame(spread @ covariance @ spread.T, names, names)
    beta = pd.Series(model.offset + model.basis @ free, model.names)
    if model.spelling.lists_tied_once and model.groups is not None:
        beta = beta.iloc[model.basis.argmax(axis=0)]
        table = table.loc[[*beta.index, *others], [*beta.index, *others]]
    errors = pd.Series(np.sqrt(np.abs(np.diag(table))), table.index)
    fitted = model.y - residuals
    pairs = [(model.y, fitted), *zip(model.y, fitted, strict=True)]
    parameters = len(free) + len(deltas) + len(sigmas)
    scale = np.sqrt(np.diag(sigma))
    return {
        **dict.fromkeys(["coefficients", "betas"], beta),
        **dict.fromkeys(["rest.se", "se_betas"], errors[beta.index]),
        **dict.fromkeys(["deltas.se", "se_deltas"], errors[deltas.index]),
        **dict.fromkeys(["resvar", "cov"], table),
        "deltas": deltas,
        "Sigma": sigma,
        "Sigma_inv": np.linalg.inv(sigma),
        "Sigma_corr": sigma / np.outer(scale, scale),
        "R2": pd.Series(
            [np.corrcoef(a.ravel(), b.ravel())[0, 1] ** 2 for a, b in pairs],
            ["R2_pool", *(f"R2_eq{g + 1}" for g in range(size))],
        ),
        "BP": breusch_pagan(sigma, (periods - model.demeaned) * units),
        "residuals": residuals.swapaxes(0, 1).ravel(),
        "fitted.values": fitted.swapaxes(0, 1).ravel(),
        "G": size,
        "N": units,
        "Tm": periods,
        "p": model.uses.sum(axis=1),
        "parameters": parameters,
        "df.residual": model.y[:, model.demeaned :].size - parameters,
        "Y": model.y.swapaxes(0, 1).ravel(),
        "X": pd.DataFrame(model.x.swapaxes(0, 1).reshape(model.y.size, -1), columns=model.names),
        "W": model.w,
    }


# Maximum likelihood with eigenvalues, dense inverses and a general-purpose optimiser.
# The deltas are a 2 × G array: the spatial lags, then the spatial errors.


def eigenvalues(w: Array) -> Any:
    return _eigenvalues(w.tobytes(), len(w))


@lru_cache(maxsize=2)
def _eigenvalues(cells: bytes, units: int) -> Any:
    w = np.frombuffer(cells).reshape(units, units)
    root = np.sqrt(np.maximum((w != 0).sum(axis=1), 1))
    similar = w * root[:, None] / root
    symmetric = np.allclose(similar, similar.T, rtol=0, atol=1e-13)
    return np.linalg.eigvalsh(similar) if symmetric else np.linalg.eigvals(w)


class Likelihood:
    """The innovations are (I − error·W)((I − lag·W)y − Xβ)."""

    def __init__(self, model: Model) -> None:
        self.model, self.x = model, model.x @ model.basis
        self.known = model.x @ model.offset
        self.wx, self.w_known, self.wy = map(model.lag, (self.x, self.known, model.y))
        self.wwy, self.roots = model.lag(self.wy), eigenvalues(model.w)

    def gls(self, deltas: Array, sigma: Array) -> tuple[Any, Array, Array, Array]:
        """The free β, the innovations, the filtered X, and minus the innovations' slopes."""
        lag, error = deltas[:, :, None, None]
        x, precision = self.x - error[..., None] * self.wx, np.linalg.inv(sigma)
        lagged = self.wy - lag * self.wwy - self.w_known
        y = self.model.y - lag * self.wy - self.known - error * lagged
        free = np.linalg.solve(product(x, precision, x), product(x, precision, y))
        return (
            free,
            y - x @ free,
            x,
            np.array([self.wy - error * self.wwy, lagged - self.wx @ free]),
        )

    def value_and_score(self, deltas: Array, sigma: Array) -> tuple[float, Array]:
        _, e, _, slopes = self.gls(deltas, sigma)
        weighted, periods = np.tensordot(np.linalg.inv(sigma), e, 1), e.shape[1]
        factors = 1 - deltas[..., None] * self.roots
        value = -(e.size * np.log(2 * np.pi) + e[0].size * np.linalg.slogdet(sigma)[1]) / 2
        value += periods * np.log(np.abs(factors)).sum() - (e * weighted).sum() / 2
        traces = (self.roots / factors).real.sum(axis=-1)
        return value, (slopes * weighted).sum(axis=(2, 3)) - periods * traces

    def climb(self, deltas: Array, present: Mask, sigma: Array, interval: Any) -> Array:
        def downhill(values: Array) -> tuple[float, Array]:
            trial = np.zeros_like(deltas)
            trial[present] = values
            value, score = self.value_and_score(trial, sigma)
            return -value / self.model.y.size, -score[present] / self.model.y.size

        if not present.any():
            return deltas
        bounds = [(interval[0] + 1e-9, interval[1] - 1e-9)] * int(present.sum())
        options = {"ftol": 1e-15, "maxiter": 1000}
        optimum = optimize.minimize(
            downhill, deltas[present], jac=True, method="SLSQP", bounds=bounds, options=options
        )
        deltas = np.zeros_like(deltas)
        deltas[present] = optimum.x
        return deltas

    def information(self, deltas: Array, sigma: Array, wanted: Mask) -> Array:
        """The expected information in the free β, the wanted deltas and Σ's upper triangle."""
        model, precision = self.model, np.linalg.inv(sigma)
        size, periods, units = model.y.shape
        free, _, x, _ = self.gls(deltas, sigma)
        mean, places = self.x @ free + self.known, np.argwhere(wanted)
        slopes, shifts = [], np.zeros((*model.y.shape, len(places)))
        for at, (kind, g) in enumerate(places):
            value = deltas[kind, g]
            slopes.append(
                np.linalg.solve(np.eye(units) - value * model.w, model.w) if value else model.w
            )
            if kind == 0:
                shift = mean[g] @ slopes[-1].T
                shifts[g, ..., at] = shift - deltas[1, g] * shift @ model.w.T
        changes = []
        for g, h in zip(*np.triu_indices(size), strict=True):
            unit = np.zeros((size, size))
            unit[g, h] = unit[h, g] = 1
            changes.append(precision @ unit)
        columns = np.concatenate([x, shifts, np.zeros((*model.y.shape, len(changes)))], axis=-1)
        matrix = product(columns, precision, columns)
        first, last = len(free), len(free) + len(places)
        for i, ((_, g), a) in enumerate(zip(places, slopes, strict=True), first):
            for j, ((_, h), b) in enumerate(zip(places, slopes, strict=True), first):
                matrix[i, j] += periods * precision[g, h] * sigma[g, h] * np.vdot(a, b)
                matrix[i, j] += periods * (a * b.T).sum() if g == h else 0
            for j, change in enumerate(changes, last):
                matrix[i, j] = matrix[j, i] = periods * np.trace(a) * change[g, g]
        matrix[last:, last:] = [
            [periods * units / 2 * np.trace(a @ b) for b in changes] for a in changes
        ]
        return matrix


def maximum_likelihood(
    model: Model,
    kind: str,
    interval: Any,
    tolerance: float,
    most_rounds: int = 200,
    start: Array | None = None,
    settle: bool = False,
) -> Answer:
    """spsurml's fields, by its stopping rule. The first climb is from `start`, or from zero.

    To `settle` is to take the first Σ at `start` too, and to go on until nothing moves.
    """
    size, likelihood = len(model.y), Likelihood(model)
    lag, error = TYPES[kind].lag, TYPES[kind].error
    present = np.repeat([[lag], [error]], size, axis=1)
    two_steps = not (lag or error or model.spelling.is_paper)

    deltas, last = np.zeros((2, size)), -np.inf
    sigma = covariance_of(likelihood.gls(deltas, np.eye(size))[1])
    if start is not None:
        deltas[present] = start
    if settle:
        tolerance, most_rounds = 1e-8, 2000
        for _ in range(10):
            sigma = covariance_of(likelihood.gls(deltas, sigma)[1])
    for _ in range(2 if two_steps else most_rounds + 1):
        deltas = likelihood.climb(deltas, present, sigma, interval)
        value, weighting = likelihood.value_and_score(deltas, sigma)[0], sigma
        free, residuals, _, _ = likelihood.gls(deltas, sigma)
        sigma = covariance_of(residuals)
        if abs(value - last) < tolerance and not two_steps:
            break
        last = value

    if model.demeaned:  # All but the estimates come from the T − 1 contrasts between periods.
        periods = model.y.shape[1]
        y, x = (
            np.einsum("st,gt...->gs...", linalg.helmert(periods), v) for v in (model.y, model.x)
        )
        likelihood, sigma = Likelihood(replace(model, y=y, x=x)), sigma * periods / (periods - 1)
        value = likelihood.value_and_score(deltas, weighting * periods / (periods - 1))[0]
    whole = likelihood.information(deltas, sigma, np.ones_like(present))
    count, flat = len(free), present.ravel()
    sigmas = np.full(len(whole) - count - 2 * size, lag or error)
    kept = np.concatenate([np.ones(count, bool), flat, sigmas])
    estimates = pd.Series(deltas[present], delta_names(model, lag, error), float)
    covariance = np.linalg.inv(whole[np.ix_(kept, kept)])
    answer = fit_answer(model, free, estimates, covariance, sigma, residuals)
    answer |= {"LL": value, "llsur": value, "interval": interval if lag or error else None}
    refitted = likelihood.gls(deltas, sigma)[1]
    centred = refitted if model.demeaned else refitted - refitted.mean(axis=(1, 2), keepdims=True)
    answer["BP"] = breusch_pagan(np.tensordot(centred, centred, ((1, 2), (1, 2))), centred[0].size)
    if lag != error:
        score = likelihood.value_and_score(deltas, sigma)[1].ravel()[~flat]
        omitted = count + np.flatnonzero(~flat)
        answer["LMM"] = score @ np.linalg.inv(whole)[np.ix_(omitted, omitted)] @ score
    return answer


def lm_tests(model: Model) -> Answer:
    """The five score tests, with the robust ones as in Bera and Yoon (1993)."""
    likelihood, size = Likelihood(model), len(model.y)
    zero = np.zeros((2, size))
    free, residuals, _, _ = likelihood.gls(zero, np.eye(size))
    sigma = covariance_of(residuals)
    score = likelihood.value_and_score(zero, sigma)[1].ravel()
    deltas = slice(len(free), len(free) + 2 * size)
    inverse = np.linalg.inv(likelihood.information(zero, sigma, zero == 0))[deltas, deltas]
    partial, halves = np.linalg.inv(inverse), (slice(size), slice(size, None))
    step = inverse @ score
    plain = [score[at] @ np.linalg.solve(partial[at, at], score[at]) for at in halves]
    robust = [step[at] @ np.linalg.solve(inverse[at, at], step[at]) for at in halves]
    return {
        "stat_names": ["LM-SUR-SLM", "LM-SUR-SEM", "LM*-SUR-SLM", "LM*-SUR-SEM", "LM-SUR-SARAR"],
        "stat": [*plain, *robust, score @ step],
        "df": [size] * 4 + [2 * size],
    }


# Three-stage least squares on the stacked system.


def _projected(columns: Array, instruments: Array) -> Array:
    sizes = np.linalg.norm(instruments, axis=0)
    basis = linalg.orth(instruments[:, sizes > 0] / sizes[sizes > 0], 1e-10)
    return np.asarray(basis @ (basis.T @ columns))


def _by_equation_columns(values: Array) -> Array:
    """G × T × N as G columns, each zero outside its equation's rows."""
    return values[..., None] * np.eye(len(values))[:, None, None, :]


def _with_powers(model: Model, x: Array, highest: int) -> Array:
    """X, WX, W²X and so on, without the lags of intercepts."""
    constant = (np.ptp(x, axis=(1, 2)) == 0).all(axis=0)
    powers, lagged = [x], x[..., ~constant]
    for _ in range(highest):
        lagged = model.lag(lagged)
        powers.append(lagged)
    return np.concatenate(powers, axis=-1)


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
    z = _flat(np.concatenate([x, _by_equation_columns(model.lag(model.y))], axis=-1))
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
    return fit_answer(model, free, deltas, covariance, sigma, (y - z @ theta).reshape(shape))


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
    lagged_y = [_by_equation_columns(model.lag(model.y))] if lag else []
    z = _flat(np.concatenate([model.x, *lagged_y], axis=-1))
    y, errors, matrices = model.y.ravel(), np.zeros(size), _moment_matrices(w, het)

    first = np.linalg.pinv(_projected(z, h))
    u = (y - z @ first @ y).reshape(size, units)
    if error:
        errors = np.array([_error_parameter(residuals, w, matrices) for residuals in u])
    filters = np.eye(size * units) - np.kron(np.diag(errors), w)
    y, z = filters @ y, filters @ z
    if np.ptp(w.sum(axis=1)) <= 0.1 * w.sum() / units:  # X would add only W's rounding
        h = h[:, x.shape[-1] :]
    z_hat = _projected(z, np.column_stack([filters @ _flat(x), *([h] if lag else []), *outside]))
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
        indicator = np.eye(size)[g]
        pull = -2 * np.kron(indicator, form @ e[g]) @ z
        through_step_one = pull @ first @ np.linalg.inv(filters) * bool(lag or endogenous)
        linear = np.vstack([linear, np.append(through_step_one, np.kron(indicator, np.diag(form)))])
        forms.append(form - np.diag(np.diag(form)))
    noise = np.vstack([e, e**2 - np.diag(sigma)[:, None]])
    products = noise[:, None] * noise
    if not het:
        products = np.broadcast_to(products.mean(axis=-1, keepdims=True), products.shape)
    covariance = (
        linear @ np.block([[np.diag(cells) for cells in row] for row in products]) @ linear.T
    )
    for g, a in enumerate(forms):
        for k, b in enumerate(forms):
            covariance[len(theta) + g, len(theta) + k] += (
                2 * products[g, k] @ (a * b) @ products[g, k]
            )
    covariance, sigma = (matrix * units / (units - 1) for matrix in (covariance, sigma))
    free, lags = np.split(theta, [len(model.names)])
    deltas = pd.Series([*lags, *errors[: size * error]], delta_names(model, lag, error), float)
    return fit_answer(
        model, free, deltas, covariance, sigma, (y - z @ theta).reshape(model.y.shape)
    )


# Tests, criteria and impacts, from the dense fits' own fields.


def _chi2_test(statistic: float, df: int) -> Answer:
    return {
        **dict.fromkeys(["statistic", "stat"], statistic),
        **dict.fromkeys(["parameter", "df", "q"], df),
        **dict.fromkeys(["p.value", "p_val"], stats.chi2.sf(statistic, df)),
    }


def wald(fit: Answer, field: str, rows: Any, b: Any) -> Answer:
    """The test of rows @ estimates = b, on the field "coefficients" or "deltas"."""
    rows, names = np.atleast_2d(np.array(rows, float)), fit[field].index
    gap = rows @ fit[field].to_numpy() - np.ravel(b)
    covariance = rows @ fit["resvar"].loc[names, names].to_numpy() @ rows.T
    return _chi2_test(gap @ np.linalg.solve(covariance, gap), len(gap)) | {"discr": gap}


def likelihood_ratio(small: Answer, large: Answer) -> Answer:
    test = _chi2_test(2 * (large["LL"] - small["LL"]), large["parameters"] - small["parameters"])
    return test | {"llik_unr": large["LL"], "llik_res": small["LL"]}


def bic(fit: Answer) -> float:
    return float(-2 * fit["LL"] + fit["parameters"] * np.log(len(fit["Y"])))


def anova(*fits: Answer) -> Answer:
    tests = [
        likelihood_ratio(*sorted(pair, key=lambda fit: fit["parameters"]))
        for pair in pairwise(fits)
    ]
    return {
        "logLik": [fit["LL"] for fit in fits],
        "df": [fit["parameters"] for fit in fits],
        "AIC": [2 * (fit["parameters"] - fit["LL"]) for fit in fits],
        "BIC": [bic(fit) for fit in fits],
        "LRtest": [np.nan, *(test["statistic"] for test in tests)],
        "p.val": [np.nan, *(test["p.value"] for test in tests)],
    }


def by_equation(fit: Answer, field: str) -> Answer:
    """R's `residuals()` or `fitted()`."""
    blocks = fit[field].reshape(fit["Tm"], fit["G"], fit["N"])
    prefix = field.replace(".", "_")
    return {f"{prefix}_eq{g + 1}": blocks[:, g].ravel() for g in range(fit["G"])}


def _shares(w: Array, lag: float) -> Array:
    """What β and θ (the rows) add to each effect: averages of (I − lag·W)⁻¹(β + θW)."""
    inverse = np.linalg.inv(np.eye(len(w)) - lag * w) if lag else np.eye(len(w))
    direct = np.array([np.trace(inverse), np.vdot(inverse.T, w)]) / len(w)
    total = np.array([inverse.sum(), inverse.sum(axis=0) @ w.sum(axis=1)]) / len(w)
    return np.column_stack([direct, total - direct, total])


def _slopes(fit: Answer, equation: int) -> list[str]:
    """An equation's regressors that have impacts."""
    used = fit["X"].iloc[equation * fit["N"] : (equation + 1) * fit["N"]].any()
    others = ("(Intercept)", "Intercep_", "lag.", "W_")
    return [name for name in fit["betas"].index if used[name] and not name.startswith(others)]


def impacts(fit: Answer) -> list[Answer]:
    """impactspsur's values for each equation; with no lag, also their standard errors."""
    equations, effects = [], ["direct", "indirect", "total"]
    for g in range(fit["G"]):
        lag = fit["deltas"].get(f"rho_{g + 1}", 0)
        shares, values, errors = _shares(fit["W"], lag), {}, {}
        for name in _slopes(fit, g):
            pair = [name, f"lag.{name}"]
            covariance = fit["resvar"].reindex(index=pair, columns=pair, fill_value=0).to_numpy()
            values[name] = fit["betas"].reindex(pair, fill_value=0).to_numpy() @ shares
            errors[name] = np.sqrt((shares * (covariance @ shares)).sum(axis=0))
        points, spreads = (
            dict(pd.DataFrame(table, effects).iterrows()) for table in (values, errors)
        )
        equations.append(points | ({} if lag else {"se": spreads}))
    return equations


def drawn_impacts(fit: Answer, count: int) -> Answer:
    """spsur 1.0.0.4's `impacts`: the effects at draws of the parameters."""
    estimates, w = pd.concat([fit["betas"], fit["deltas"]]), fit["W"]
    covariance = fit["cov"].loc[estimates.index, estimates.index]
    values = np.random.default_rng(0).multivariate_normal(estimates, covariance, count)
    draws, by_regressor = pd.DataFrame(values, columns=estimates.index), {}
    for g in range(fit["G"]):
        lags = np.asarray(draws.get(f"lambda_{g + 1}", np.zeros(count)))
        stable = (lags < 1) & (lags > 1 / eigenvalues(w).real.min())
        shares = {lag: _shares(w, lag) for lag in set(lags[stable])}
        for name in _slopes(fit, g):
            pairs = draws.reindex(columns=[name, f"W_{name}"], fill_value=0).to_numpy()[stable]
            rows = [pair @ shares[lag] for pair, lag in zip(pairs, lags[stable], strict=True)]
            by_regressor[name] = pd.DataFrame(rows, columns=["dir", "ind", "tot"])
    answer: Answer = {}
    for effect in ("dir", "ind", "tot"):
        table = pd.DataFrame(
            {name: effects[effect] for name, effects in by_regressor.items()}
        ).dropna()
        answer[f"sim_{effect}_eff"] = [table]
        answer[f"table_{effect}_eff"] = pd.DataFrame({"mean": table.mean(), "sd": table.std()})
    return answer
