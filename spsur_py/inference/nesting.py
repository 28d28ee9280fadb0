"""Whether one model is a special case of another, judged by their arrays and not their names."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from spsur_py._types import Array
from spsur_py.design.system import System
from spsur_py.estimators.sur.likelihood import Structure
from spsur_py.inference.distributions import chi_bar_p_value
from spsur_py.linalg import orthonormal_basis
from spsur_py.weights.matrix import Weights

# Loose enough for weights that were saved with five digits and so sum to 1 only that well.
_SAME = 1e-4


def is_nested(small: System, large: System, few: Structure, many: Structure) -> bool:
    """Whether `large` with the structure `many` can give whatever `small` with `few` can."""
    return (
        _has_responses(large, small, many, few)
        and (not few.lag or same_weights(small.weights, large.weights))
        and (not few.error or same_weights(small.error_weights, large.error_weights))
        and _has_terms(many, few, small.size)
        and _has_means(large, small)
    )


def is_common_factor(small: System, large: System, few: Structure, many: Structure) -> bool:
    """Whether `small` is an error model that `large` holds as (I − aW)y = Xβ − aWXβ + ε."""
    as_lag = Structure(lag=True, common_lag=few.common_error)
    if not (
        few.error
        and not few.lag
        and _has_responses(large, small, many, few)
        and _has_terms(many, as_lag, small.size)
        and same_weights(small.error_weights, large.weights)
    ):
        return False
    lagged = replace(small, equations=tuple(replace(e, x=large.lag(e.x)) for e in small.equations))
    # Where each equation has its own a, nothing ties the multiples of WX across equations.
    if not few.common_error:
        lagged = replace(lagged, restrictions=None)
    return _has_means(large, small) and _has_means(large, lagged, as_changes=True)


def _has_responses(large: System, small: System, many: Structure, few: Structure) -> bool:
    """The same y in the same order, with a Σ that is at least as free."""
    if many.diagonal and not few.diagonal and small.size > 1:
        return False
    return small.y.shape == large.y.shape and np.allclose(small.y, large.y, rtol=1e-10, atol=0)


def same_weights(first: Weights | None, second: Weights | None) -> bool:
    """Whether both are given, and equal."""
    if first is None or second is None or first.n != second.n:
        return False
    return bool(abs(first._matrix - second._matrix).max() <= _SAME * abs(first._matrix).max())


def _has_terms(many: Structure, few: Structure, size: int) -> bool:
    own = many.selector(size)
    both = np.hstack([own, few.selector(size)])
    return not both.size or bool(np.linalg.matrix_rank(both) == own.shape[1])


def _has_means(large: System, small: System, as_changes: bool = False) -> bool:
    """Whether `large` allows every Xβ that `small` does, or allows adding it to its own."""
    blocks = []
    for own, other in zip(large.equations, small.equations, strict=True):
        block = _multiples(own.x, other.x)
        if block is None:
            return False
        blocks.append(block)
    if large.restrictions is None:
        return True
    to_large = linalg.block_diag(*blocks).reshape(len(large.regressors), len(small.regressors))
    count, own_rules = len(small.regressors), small.restrictions
    allowed = np.eye(count, count + 1)
    if own_rules is not None:
        allowed = np.column_stack([own_rules.basis, own_rules.offset])
    rules = large.restrictions
    gap = rules.matrix @ to_large @ allowed
    gap[:, -1] -= 0 if as_changes else rules.value
    sizes = np.abs(rules.matrix) @ np.abs(to_large) @ np.abs(allowed)
    return bool((np.abs(gap) <= 1e-7 * sizes).all())


def _multiples(columns: Array, others: Array) -> Array | None:
    """C with columns @ C = others, if there is one."""
    basis = orthonormal_basis(columns)
    on_q = basis.q.T @ others
    left = np.linalg.norm(others - basis.q @ on_q, axis=0)
    whole = np.linalg.norm(others, axis=0)
    # A column far from zero is judged by its spread, unless it is all but constant, as W·1 is.
    spread = np.linalg.norm(others - others.mean(axis=0), axis=0)
    constant = (spread <= _SAME * whole) & (np.abs(others).max(axis=0) <= 1 + _SAME)
    if (left > np.where(constant, _SAME * whole, 1e-7 * spread + 1e-12 * whole)).any():
        return None
    multiples = np.zeros((columns.shape[1], others.shape[1]))
    multiples[basis.kept] = np.linalg.solve(basis.coordinates[:, basis.kept], on_q)
    shares = np.abs(multiples) * np.linalg.norm(columns, axis=0)[:, None]
    return np.where(shares > 1e-9 * whole, multiples, 0)


def boundary_p_value(statistic: float, df: int, size: int, diagonal: bool) -> float:
    """For an LR test whose null has, among its `df` restrictions, a covariance of zero.

    The statistic is then the squared length of a normal vector whose covariance part is projected
    on the positive semidefinite matrices (Self and Liang 1987). For variances alone that is a
    mixture of χ². For a full matrix of order `size`, seeded draws give the vector's direction.
    """
    if statistic <= 0:
        return 1.0
    if diagonal or size == 1:
        return chi_bar_p_value(statistic, df, size)
    generator = np.random.default_rng(0)
    draws = generator.standard_normal((max(1000, 400_000 // size**2), size, size))
    roots = np.linalg.eigvalsh((draws + draws.transpose(0, 2, 1)) / 2)
    others = 2 * generator.gamma((df - size * (size + 1) // 2) / 2, size=len(roots))
    kept = np.square(np.maximum(roots, 0)).sum(axis=1) + others
    with np.errstate(divide="ignore"):
        return float(
            special.chdtrc(df, statistic * (np.square(roots).sum(axis=1) + others) / kept).mean()
        )
