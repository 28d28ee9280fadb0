"""Tail probabilities and quantiles, from survival functions so that small p-values keep digits."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from spsur_py.errors import SpsurError


def chi2_p_value(statistic: float, df: float) -> float:
    """The upper tail."""
    return float(special.chdtrc(df, np.maximum(statistic, 0))) if df > 0 else float("nan")


def chi_bar_p_value(statistic: float, df: float, bounded: int = 1) -> float:
    """The upper tail of χ² that loses a degree of freedom for each head in `bounded` tosses.

    That is a likelihood ratio's law if so many independent parameters cannot be negative (Self and
    Liang 1987).
    """
    if statistic <= 0:
        return 1.0
    shares = {df - lost: math.comb(bounded, lost) / 2**bounded for lost in range(bounded + 1)}
    return sum(share * chi2_p_value(statistic, left) for left, share in shares.items() if left)


def f_p_value(statistic: float, df: float, denominator_df: float) -> float:
    """The upper tail."""
    return float(special.fdtrc(df, denominator_df, np.maximum(statistic, 0)))


def two_sided_p_value(statistic: Any, df: Any = None) -> Any:
    """From Student's t, or from the normal if `df` is None."""
    below = -np.abs(statistic)
    return 2 * (special.ndtr(below) if df is None else special.stdtr(df, below))


def critical_value(level: float, df: Any = None) -> Any:
    """The half-width of a confidence interval, in standard errors."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise SpsurError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    upper = (1 + float(level)) / 2
    return float(special.ndtri(upper)) if df is None else special.stdtrit(df, upper)
