"""Sweep the unit effects out of one equation, keeping a form that a pooled model can fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spsur_py._types import Array
from spsur_py.design.system import Equation, Regressor, System
from spsur_py.linalg import orthonormal_basis

_INTERCEPT = Regressor("(Intercept)", "(Intercept)_1", is_intercept=True)


def _forward_deviations(blocks: Array) -> Array:
    """Each period less the mean of the later ones, scaled to keep white noise white."""
    later = np.arange(len(blocks) - 1, 0, -1)[:, None, None]
    means = np.cumsum(blocks[:0:-1], axis=0)[::-1] / later
    deviations: Array = np.sqrt(later / (later + 1)) * (blocks[:-1] - means)
    return deviations


def without_unit_effects(
    system: System, forward: bool, intercept: bool
) -> tuple[System, list[str]]:
    """The system in forward or mean deviations, and the regressors that this made redundant."""
    equation = system.equations[0]
    slopes = [at for at, own in enumerate(equation.regressors) if not own.is_intercept]
    raw = np.column_stack([equation.y, equation.x[:, slopes]])
    blocks = raw.reshape(system.periods, system.units, -1)
    blocks = blocks - blocks.mean(axis=0)
    if forward:
        blocks = _forward_deviations(blocks)
    columns = blocks.reshape(-1, raw.shape[1])
    columns[:, np.abs(columns).max(axis=0) <= 1e-14 * np.abs(raw).max(axis=0)] = 0
    x = np.hstack([np.ones((len(columns), int(intercept))), columns[:, 1:]])
    regressors = [_INTERCEPT] * intercept + [equation.regressors[at] for at in slopes]
    basis = orthonormal_basis(x)
    kept = tuple(regressors[at] for at in basis.kept)
    swept = Equation(equation.response, columns[:, 0], x[:, basis.kept], kept)
    dropped = [regressors[at].name for at in basis.dependent]
    return replace(system, equations=(swept,), periods=len(blocks)), dropped
