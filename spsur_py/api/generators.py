"""Checks of the arguments that the data generators share."""

from __future__ import annotations

from typing import Any

import numpy as np

from spsur_py._types import Array
from spsur_py.errors import SpsurError, counted, whole_number
from spsur_py.linalg import covariance_root


def finite_numbers(name: str, given: Any) -> Array:
    try:
        values = np.array(given.toarray() if hasattr(given, "toarray") else given, dtype=float)
    except (TypeError, ValueError):
        raise SpsurError(f"{name} must hold only numbers, in rows of one length.") from None
    if not np.isfinite(values).all():
        raise SpsurError(f"{name} holds a missing or infinite value.")
    return values


def flat_numbers(name: str, given: Any) -> Array:
    values = finite_numbers(name, given)
    if sum(length > 1 for length in values.shape) > 1:
        raise SpsurError(
            f"{name} must be one flat list, equation after equation, not of shape {values.shape}."
        )
    return values.ravel()


def checked_covariance(name: str, given: Any) -> Array:
    sigma = np.atleast_2d(finite_numbers(name, given))
    if sigma.shape != (len(sigma),) * 2:
        raise SpsurError(f"{name} must be a square matrix, not of shape {np.shape(given)}.")
    scale = np.sqrt(np.abs(np.diag(sigma)))
    rounding = 1e-8 * np.outer(scale, scale)
    if (np.abs(sigma - sigma.T) > rounding).any():
        raise SpsurError(f"{name} must be symmetric, since it is a covariance matrix.")
    root = covariance_root(sigma)
    if (np.abs(root.T @ root - sigma) > rounding).any():
        raise SpsurError(
            f"{name} is not a covariance matrix: it has the negative eigenvalue "
            f"{np.linalg.eigvalsh(sigma)[0]:.3g}. Its covariances are too large for its variances."
        )
    return sigma


def column_counts(p: Any, size: int, coefficients: int) -> list[int]:
    if p is None:
        if coefficients % size or not coefficients:
            raise SpsurError(
                f"Betas has {counted(coefficients, 'value')} for {counted(size, 'equation')}. "
                "Give p, the number in each equation, counting its intercept."
            )
        p = coefficients // size
    counts = [whole_number("p", count) for count in np.ravel(p).tolist()]
    if len(counts) not in (1, size):
        raise SpsurError(f"p has {len(counts)} values for {counted(size, 'equation')}.")
    return counts * (size // len(counts))


def equation_count(stated: Any, sizes: dict[str, int], usual: int = 2) -> int:
    """The number on which `G` and the arguments' `sizes` agree."""
    if stated is not None:
        sizes = {"G": whole_number("G", stated), **sizes}
    if len(set(sizes.values())) > 1 or 0 in sizes.values():
        shown = ", ".join(f"{name} gives {size}" for name, size in sizes.items())
        raise SpsurError(f"The arguments disagree on the number of equations: {shown}.")
    return next(iter(sizes.values()), usual)
