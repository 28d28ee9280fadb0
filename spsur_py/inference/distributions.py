"""Test statistics and their laws. Survival functions let small p-values keep their digits."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spsur_py.errors import Note, SpsurError


@dataclass(frozen=True)
class Statistic:
    """A χ² statistic or, with a `denominator_df`, an F statistic."""

    value: float
    df: int | None
    denominator_df: float | None = None
    logliks: tuple[float, float] | None = None  # of a ratio: the larger model's, the smaller's
    notes: tuple[Note, ...] = ()

    @property
    def p_value(self) -> float:
        if self.denominator_df is None:
            return chi2_p_value(self.value, self.df or 0)
        return f_p_value(self.value, self.df or 0, self.denominator_df)


class Named(NamedTuple):
    """One of several statistics, with what tells it from the others."""

    name: str
    null: str
    statistic: Statistic


def hotelling(wald: Statistic, sandwich_df: float | None) -> Statistic:
    """Under a sandwich, a Wald statistic follows Hotelling's T² (Pustejovsky and Tipton 2018)."""
    if sandwich_df is None or not wald.df:
        return wald
    left = sandwich_df - wald.df + 1
    return replace(wald, value=wald.value * left / (sandwich_df * wald.df), denominator_df=left)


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
