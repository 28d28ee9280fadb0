"""A model as dense arrays, and the fields that every fit has."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from spsur_py._types import Array
from spsur_py.rcompat.spelling import Spelling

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


def result(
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
