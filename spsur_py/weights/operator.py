"""Everything about I − aW that a likelihood needs, by the method that suits W."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from scipy import sparse

from spsur_py._types import Array, Sparse
from spsur_py.resources import side_by_side, single_threaded_blas
from spsur_py.weights import spectrum
from spsur_py.weights.factor import DensePencil, Pencil
from spsur_py.weights.interpolation import GridInterpolant, Stretch
from spsur_py.weights.matrix import from_unit_rows, row_sums, same_links, to_unit_rows

if TYPE_CHECKING:
    from spsur_py.weights.traces import CrossTraces

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Up to this many units, dense eigenvalues and inverses beat sparse factorisations.
SMALL = 250
# How close a search may come to a point where I − aW is singular.
_EDGE = 1e-8
# How much of the interval that a norm of W guarantees is used before asking for eigenvalues.
_SAFE_SHARE = 0.995


class Operator:
    """Log-determinants, traces and solves of I − aW. Results are kept for later fits."""

    def __init__(self, matrix: Sparse, dense: bool) -> None:
        self.matrix = matrix
        self.n: int = matrix.shape[0]
        self.dense = dense or self.n <= SMALL
        self._interpolants: dict[tuple[str, bool], GridInterpolant] = {}

    @cached_property
    def trace(self) -> float:
        """tr(W)."""
        return float(self.matrix.diagonal().sum())

    @cached_property
    def trace_square(self) -> float:
        """tr(WW)."""
        own, turned = self.matrix, self.matrix.T.tocsr()
        if same_links(own, turned):
            return float(np.einsum("i,i", own.data, turned.data))  # every link is mutual
        return float(own.multiply(turned).sum())

    @cached_property
    def trace_cross(self) -> float:
        """tr(W′W)."""
        return float(np.square(self.matrix.data).sum())

    @cached_property
    def cross_traces(self) -> CrossTraces:
        """tr(P(a)′P(b)) with P(a) = W(I − aW)⁻¹."""
        from spsur_py.weights.traces import CrossTraces

        return CrossTraces(self)

    @cached_property
    def _symmetric(self) -> Sparse | None:
        return spectrum.similar_symmetric(self.matrix)

    @cached_property
    def eigenvalues(self) -> Array | None:
        """All of them, where that is the cheapest way to the log-determinant."""
        if self.n <= SMALL:
            # The last bits depend on the thread count, and a Monte Carlo's workers must agree.
            with single_threaded_blas():
                return spectrum.all_eigenvalues(self.matrix, self._symmetric)
        if self.dense and self._symmetric is not None:
            return spectrum.all_eigenvalues(self.matrix, self._symmetric)
        return None

    @cached_property
    def _row_sums(self) -> Array:
        return row_sums(self.matrix)

    @cached_property
    def _common_row_sum(self) -> float | None:
        """r, if W(W1) = r·W1, as for row-standardised weights with or without islands."""
        largest = float(self._row_sums.max())
        error = np.abs(self.matrix @ self._row_sums - largest * self._row_sums).max()
        return largest if largest > 0 and error <= 1e-13 * largest**2 else None

    @cached_property
    def norm(self) -> float:
        """A bound on the size of every eigenvalue."""
        sizes = self.matrix if self.matrix.data.min(initial=0) == 0 else abs(self.matrix)
        return float(min(row_sums(sizes.T).max(), row_sums(sizes).max())) or 1.0

    @cached_property
    def _norm_is_eigenvalue(self) -> bool:
        return bool(np.isclose(self._common_row_sum or 0, self.norm, rtol=1e-12, atol=0))

    @cached_property
    def stable_interval(self) -> tuple[float, float]:
        """One over the extreme real eigenvalues. For a large W, ask only when it matters."""
        if self.eigenvalues is not None:
            low, high = (spectrum.real_extreme(self.eigenvalues, sign) for sign in (-1, 1))
        else:

            def extreme(sign: int) -> float:
                if sign > 0 and self._norm_is_eigenvalue:
                    return self.norm
                return spectrum.extreme_eigenvalue(self.matrix, self._symmetric, sign)

            low, high = self.map(extreme, [-1, 1], "extreme eigenvalues")
        return 1 / (low or -self.norm), 1 / (high or self.norm)

    @property
    def safe_interval(self) -> tuple[float, float]:
        """A part of the stable interval that is known without ARPACK."""
        if self.eigenvalues is not None:
            return self.full_interval
        upper = 1 - _EDGE if self._norm_is_eigenvalue else _SAFE_SHARE
        return -_SAFE_SHARE / self.norm, upper / self.norm

    @property
    def full_interval(self) -> tuple[float, float]:
        """The stable interval, closed, a hair short of its singular ends."""
        low, high = self.stable_interval
        return low * (1 - _EDGE), high * (1 - _EDGE)

    def is_stable(self, values: Array) -> Array:
        """Which values lie in the stable interval."""
        low, high = self.safe_interval
        if ((values < low) | ((values > high) & (not self._norm_is_eigenvalue))).any():
            low, high = self.full_interval
        return np.asarray((values >= low) & (values <= high))

    def stretch(self, wide: bool) -> Stretch:
        """The interval for interpolation: the stable one, or the one that the norm guarantees."""
        return Stretch(*self.stable_interval) if wide else Stretch(-1 / self.norm, 1 / self.norm)

    def needs_wide(self, values: Array) -> Array:
        """Which values lie beyond what the norm guarantees."""
        upper = 1 if self._norm_is_eigenvalue else _SAFE_SHARE
        return np.asarray((values < -_SAFE_SHARE / self.norm) | (values > upper / self.norm))

    def logdet(self, values: Array, rough: bool = False) -> Array:
        """Rows: ln|I − aW|, its slope −tr P(a), and its curvature −tr P(a)²."""
        if self.eigenvalues is not None:
            if len(values) * self.n > 1e6 and len(values) > 1:
                return np.hstack([self.logdet(half) for half in np.array_split(values, 2)])
            factors = 1 - values[:, None] * self.eigenvalues
            ratios = self.eigenvalues / factors
            terms = (np.log(np.abs(factors)), -ratios.real, -(ratios * ratios).real)
            return np.asarray(np.add.reduce(terms, axis=2))
        moved = values != 0
        rows = np.repeat([[0.0], [-self.trace], [-self.trace_square]], len(values), axis=1)
        rows[:, moved] = self._interpolate("log-determinant", self._logdet_at, values[moved], rough)
        return rows

    def _logdet_at(self, value: float) -> float:
        return self.pencil.logdet([1, -value]) if value else 0.0

    def mean_row_sum(self, values: Array) -> Array:
        """1′P(a)1 / N, the average total effect of a unit rise in every neighbour."""
        if self._common_row_sum is not None:
            return np.asarray(self._row_sums.mean() / (1 - values * self._common_row_sum))

        def exact(value: float) -> float:
            return float(self.solve(value, self._row_sums).mean())

        if len(values) < 10:
            return np.array(self.map(exact, values.tolist(), "row sums"))
        return np.asarray(self._interpolate("row sums", exact, values, rough=False)[0])

    def _interpolate(
        self, name: str, exact: Callable[[float], float], values: Array, rough: bool
    ) -> Array:
        rows = np.empty((3, len(values)))
        beyond = self.needs_wide(values)
        for wide in set(beyond.tolist()):
            if (name, wide) not in self._interpolants:
                self._interpolants[name, wide] = GridInterpolant(
                    lambda points: np.array(self.map_factors(exact, points.tolist(), name)),
                    self.stretch(wide),
                )
            rows[:, beyond == wide] = self._interpolants[name, wide](values[beyond == wide], rough)
        return rows

    @cached_property
    def pencil(self) -> Pencil | DensePencil:
        """Combinations of I and W."""
        terms = [sparse.eye_array(self.n, format="csr"), self.matrix]
        if self.dense:
            return DensePencil(terms)
        return self.map(Pencil, [terms], "ordering")[0]

    def map(
        self,
        work: Callable[[Item], Outcome],
        items: Sequence[Item],
        stage: str,
        most: int | None = None,
    ) -> list[Outcome]:
        """Run steps as costly as a factorisation: side by side, unless they are tiny."""
        if self.n <= SMALL:
            return [work(item) for item in items]
        return side_by_side(work, items, stage, most)

    def map_factors(
        self, work: Callable[[Item], Outcome], items: Sequence[Item], stage: str
    ) -> list[Outcome]:
        """`map` for steps that use `pencil`, which is built first so that threads share it."""
        _ = self.pencil
        return self.map(work, items, stage)

    def solve(self, value: float, right: Array, transpose: bool = False) -> Array:
        """(I − aW)⁻¹ times each period's block of `right`."""
        if value == 0:
            return right
        solve = self.pencil.solver([1, -value])
        return from_unit_rows(solve(to_unit_rows(right, self.n), transpose), right.shape)

    def solve_columns(self, values: Array, right: Array) -> Array:
        """Column g of `right` times (I − values[g]·W)⁻¹."""
        solution = right.copy()
        distinct = [value for value in dict.fromkeys(values.tolist()) if value]
        if distinct:
            parts = self.map_factors(
                lambda value: self.solve(value, right[:, values == value]), distinct, "solving"
            )
            for value, part in zip(distinct, parts, strict=True):
                solution[:, values == value] = part
        return solution
