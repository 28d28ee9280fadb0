"""The covariance between neighbours' scores, which their outer product misses.

A quadratic score v′Fε holds the term q_ij = v_i·F_ij·ε_j in unit i's row and q_ji in unit j's. Both
are made of the same two innovations, so the sum's variance has Σ_{i≠j} q_ij·q_ji more than the
rows' own. Shocking one unit j at a time gives that sum exactly. With many units, groups of them
are shocked together with seeded random signs, which leaves it unbiased.
"""

from __future__ import annotations

import math

import numpy as np

from spsur_py._types import Array
from spsur_py.design.system import System
from spsur_py.estimators.influence import Influence
from spsur_py.resources import side_by_side

MOST_UNITS_FOR_EXACT = 300
# Groups times effective units. This keeps the noise well under 1% of a standard error.
_EFFORT = 2000
# Cells at once at most. Fewer stay in the cache, but large weights factorise anew for each batch.
_CELLS_AT_ONCE, _GROUPS_AT_ONCE = 8_000_000, 24
_SEED = 20_150


def neighbour_products(influence: Influence, system: System, sums: Array, by_unit: bool) -> Array:
    """The term to add to `sums.T @ sums`, which holds the scores by unit or else by row."""
    added = np.zeros((influence.scores.shape[1],) * 2)
    terms, units = influence.quadratic, system.panel.units
    if not terms:
        return added
    count, generator = _group_count(influence, sums, units), np.random.default_rng(_SEED)
    groups = generator.permutation(units) % count
    signs = generator.choice([-1.0, 1.0], units)
    most = max(1, _CELLS_AT_ONCE // (system.panel.rows * len(terms)))
    step = min(most, max(_GROUPS_AT_ONCE, most // 32))

    def products(start: int) -> Array:
        members = groups[:, None] == np.arange(start, min(start + step, count))
        shocks = system.panel.repeat_units(members * signs[:, None])
        # A unit's own group is left out, and the other groups stand in for it.
        others = ~members * np.sqrt((units - 1) / (units - members.sum(axis=0)))
        received = np.empty((2, len(terms), 1 if by_unit else system.panel.periods, *others.shape))
        for transpose in (False, True):
            for own, row in zip(terms, received[int(transpose)], strict=True):
                source, target = (own.innovations, own.weighted)[:: -1 if transpose else 1]
                spread = own.spillover(shocks * source[:, None], transpose)
                spread = system.panel.remove_effects(spread) * target[:, None]
                by_period = system.panel.grid(spread, 0)
                np.multiply(by_period.sum(axis=0) if by_unit else by_period, others, out=row)
        outward, inward = received.reshape(2, len(terms), -1)
        return np.asarray(outward @ inward.T)

    starts = range(0, count, step)
    parts = side_by_side(products, starts, "scores") if len(starts) > 1 else [products(0)]
    found = np.sum(parts, axis=0)
    columns = [own.column for own in terms]
    added[np.ix_(columns, columns)] = (found + found.T) / 2
    return added


def _group_count(influence: Influence, sums: Array, units: int) -> int:
    """Heavy tails let a few units carry the variance, and then more groups are needed."""
    if units <= MOST_UNITS_FOR_EXACT:
        return units
    squares = np.square(sums @ np.nan_to_num(influence.bread).T)
    squares = squares.reshape(-1, units, squares.shape[1]).sum(axis=0)
    squares = squares[:, squares.any(axis=0)]
    shares = squares / squares.sum(axis=0)
    effective = 1 / np.square(shares).sum(axis=0).max()
    return min(units, max(2, math.ceil(_EFFORT / effective)))
