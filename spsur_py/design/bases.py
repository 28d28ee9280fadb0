"""Polynomial and spline columns. All use of formulaic is in this file."""

from __future__ import annotations

from typing import Any

import numpy as np

from spsur_py._types import Array


def orthogonal_polynomial(x: Array, degree: int, state: dict[str, Any]) -> Array:
    """R's poly(). `state` is filled on first use and replayed on new data."""
    from formulaic.transforms import poly

    return np.asarray(poly(x, degree=degree, _state=state), dtype=float)


def b_spline(x: Array, state: dict[str, Any], **options: Any) -> Array:
    """R's splines::bs()."""
    from formulaic.transforms import basis_spline

    columns = basis_spline(x, extrapolation="extend", _state=state, **options)
    return np.column_stack([columns[key] for key in columns if isinstance(key, int)])


def natural_spline(x: Array, knots: Array) -> Array:
    """R's splines::ns(): cubic between the sorted `knots`, and straight beyond the outer two."""
    from scipy.interpolate import BSpline

    ends, count = knots[[0, -1]], len(knots) + 2
    # The first B-spline gives way to the intercept.
    splines = BSpline(np.pad(knots, 3, mode="edge"), np.eye(count)[:, 1:], 3)
    unbent = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, *ends)
    return np.asarray((splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ unbent)


def polynomial_contrasts(count: int) -> tuple[Array, list[str]]:
    """R's contr.poly() and its column names."""
    scores = np.arange(count, dtype=float)
    names = [".L", ".Q", ".C", *(f"^{power}" for power in range(4, count))]
    return orthogonal_polynomial(scores, count - 1, {}), names[: count - 1]
