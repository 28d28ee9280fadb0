"""Maximum likelihood with eigenvalues, dense inverses and a general-purpose optimiser.

The deltas are a 2 × G array: the spatial lags, then the spatial errors.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from spsur_py._types import Array, Mask
from spsur_py.rcompat.dense.model import (
    Answer,
    Model,
    breusch_pagan,
    covariance_of,
    delta_names,
    product,
    result,
)
from spsur_py.rcompat.spelling import TYPES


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
        found = optimize.minimize(
            downhill, deltas[present], jac=True, method="SLSQP", bounds=bounds, options=options
        )
        deltas = np.zeros_like(deltas)
        deltas[present] = found.x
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


def fit(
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
    found = result(model, free, estimates, covariance, sigma, residuals)
    found |= {"LL": value, "llsur": value, "interval": interval if lag or error else None}
    refitted = likelihood.gls(deltas, sigma)[1]
    centred = refitted if model.demeaned else refitted - refitted.mean(axis=(1, 2), keepdims=True)
    found["BP"] = breusch_pagan(np.tensordot(centred, centred, ((1, 2), (1, 2))), centred[0].size)
    if lag != error:
        score = likelihood.value_and_score(deltas, sigma)[1].ravel()[~flat]
        omitted = count + np.flatnonzero(~flat)
        found["LMM"] = score @ np.linalg.inv(whole)[np.ix_(omitted, omitted)] @ score
    return found


def lm_tests(model: Model) -> Answer:
    """The five score tests, with the robust ones as in Bera and Yoon (1993)."""
    likelihood, size = Likelihood(model), len(model.y)
    zero = np.zeros((2, size))
    free, residuals, _, _ = likelihood.gls(zero, np.eye(size))
    sigma = covariance_of(residuals)
    score = likelihood.value_and_score(zero, sigma)[1].ravel()
    own = slice(len(free), len(free) + 2 * size)
    inverse = np.linalg.inv(likelihood.information(zero, sigma, zero == 0))[own, own]
    partial, halves = np.linalg.inv(inverse), (slice(size), slice(size, None))
    step = inverse @ score
    plain = [score[at] @ np.linalg.solve(partial[at, at], score[at]) for at in halves]
    robust = [step[at] @ np.linalg.solve(inverse[at, at], step[at]) for at in halves]
    return {
        "stat_names": ["LM-SUR-SLM", "LM-SUR-SEM", "LM*-SUR-SLM", "LM*-SUR-SEM", "LM-SUR-SARAR"],
        "stat": [*plain, *robust, score @ step],
        "df": [size] * 4 + [2 * size],
    }
