"""Sweep the unit effects out of one equation, keeping a form that a pooled model can fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spsur_py._types import Array
from spsur_py.design.panel import is_rounding
from spsur_py.design.system import Equation, Regressor, System
from spsur_py.linalg import orthonormal_basis

_INTERCEPT = Regressor("(Intercept)", "(Intercept)", is_intercept=True)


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
    equation = system.equations[0].without_intercept()
    raw = np.column_stack([equation.y, equation.x])
    blocks = system.panel.complete_grid(system.panel.within(raw))
    if forward:
        blocks = _forward_deviations(blocks)
    columns = blocks.reshape(-1, raw.shape[1])
    columns[:, is_rounding(columns, raw)] = 0
    x = np.hstack([np.ones((len(columns), int(intercept))), columns[:, 1:]])
    slopes = (replace(r, lag_of=None) for r in equation.regressors)
    regressors = (*[_INTERCEPT] * intercept, *slopes)
    basis = orthonormal_basis(x)
    swept = Equation(equation.response, columns[:, 0], x, regressors).with_only(basis.kept.tolist())
    dropped = [regressors[at].name for at in basis.dependent]
    panel = system.panel.in_periods(slice(len(blocks)))
    return replace(system, equations=(swept,), panel=panel), dropped
