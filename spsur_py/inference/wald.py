"""The Wald statistic for linear restrictions on estimates that may already obey some."""

from __future__ import annotations

import numpy as np

from spsur_py._types import Array
from spsur_py.errors import RestrictionError

# A variance or a discrepancy this small, beside the terms that it is the sum of, is rounding.
_NO_VARIANCE = 1e-13
_NO_DISCREPANCY = 1e-7


def wald_statistic(
    estimates: Array, covariance: Array, matrix: Array, value: Array
) -> tuple[float, int]:
    """(Rθ − b)′(RVR′)⁻¹(Rθ − b) and its degrees of freedom.

    Rows are taken in turn, each given the ones before. One with no variance left is either implied
    by the fit's own restrictions, and is passed over, or contradicts them.
    """
    gap, variance = matrix @ estimates - value, matrix @ covariance @ matrix.T
    spread = np.abs(matrix) @ np.sqrt(np.abs(np.diag(covariance)))
    size = np.abs(matrix) @ np.abs(estimates) + np.abs(value) + spread
    statistic, count = 0.0, 0
    for row in range(len(gap)):
        own = variance[row, row]
        if own > _NO_VARIANCE * spread[row] ** 2:
            statistic, count = statistic + gap[row] ** 2 / own, count + 1
            slopes = variance[row] / own
            gap = gap - slopes * gap[row]
            size = size + np.abs(slopes) * size[row]
            spread = np.maximum(spread, np.abs(slopes) * spread[row])
            variance = variance - np.outer(slopes, variance[row])
        elif abs(gap[row]) > _NO_DISCREPANCY * size[row]:
            raise RestrictionError(
                "These restrictions contradict those that the fit already imposes. Test them on "
                "the unrestricted fit."
            )
    if not count:
        raise RestrictionError(
            "The fit already imposes these restrictions, so a Wald test has nothing to measure. "
            "Test them on the unrestricted fit."
        )
    return float(statistic), count
