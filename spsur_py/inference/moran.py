"""Moran's I and its moments under independence (Cliff and Ord 1981)."""

from __future__ import annotations

from spsur_py._types import Array, Sparse


def moran_moments(
    values: Array, matrix: Sparse, units: int, randomisation: bool, ranks: bool = False
) -> tuple[float, float, float]:
    """I, its expectation and its second moment. `units` may leave out those with no neighbours."""
    centred = values - values.mean()
    centred /= abs(centred).max()
    squares, n = centred @ centred, float(units)
    s0 = matrix.sum()
    s1 = ((matrix + matrix.T).data ** 2).sum() / 2
    s2 = ((matrix.sum(axis=0) + matrix.sum(axis=1)) ** 2).sum()
    statistic = n / s0 * (centred @ (matrix @ centred)) / squares
    if randomisation:
        kurtosis = len(values) * (centred**4).sum() / squares**2
        if ranks:
            kurtosis = 3 * (3 * n * n - 7) / (5 * (n * n - 1))
        second = n * (s1 * (n * n - 3 * n + 3) - n * s2 + 3 * s0**2)
        second -= kurtosis * (s1 * (n * n - n) - 2 * n * s2 + 6 * s0**2)
        second /= (n - 1) * (n - 2) * (n - 3) * s0**2
    else:
        second = (n * n * s1 - n * s2 + 3 * s0**2) / (s0**2 * (n * n - 1))
    return float(statistic), -1 / (n - 1), float(second)
