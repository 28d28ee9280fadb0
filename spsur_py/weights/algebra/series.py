"""Functions of a large W from its powers: exact traces, series, and the sampled determinant."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from spsur_py._types import Array, Mask, Sparse
from spsur_py.resources import check_fits, reserved, side_by_side, single_threaded_blas, step_done
from spsur_py.weights.algebra.spectrum import outlier

# --------------------------------------------------------------------------------------------------
# Traces and diagonals of the powers of a sparse matrix.

_BLOCK_ENTRIES = 2**22
_DENSE_SHARE = 0.1
_PILOT_ROWS = 128
_MOST_HALF = 10  # higher powers lose too many digits on the way to Chebyshev's polynomials


def power_traces(matrix: Sparse, most: int) -> Array:
    """tr(W), ... tr(W^most), from a block of rows of W^a and of W′^b at a time."""
    units, transposed = matrix.shape[0], sparse.csr_array(matrix.T)
    traces, start, width = np.zeros(most), 0, max(1, _BLOCK_ENTRIES // units)
    while start < units:
        width = min(width, units - start)
        sides = [sparse.eye_array(width, units, k=start, format="csr")] * 2
        for power in range(most):
            sides[power % 2] = sides[power % 2] @ (transposed if power % 2 else matrix)
            if sparse.issparse(sides[0]) and sides[0].nnz > _DENSE_SHARE * width * units:
                sides = [side.toarray() for side in sides]
            traces[power] += (sides[0] * sides[1]).sum()
        start += width
        filled = max(side.size for side in sides)
        width = max(1, min(4 * width, width * _BLOCK_ENTRIES // max(filled, 1)))
        step_done("traces")
    return traces


def estimated_power_traces(
    matrix: Sparse, most: int, probes: int, generator: np.random.Generator
) -> Array:
    """Hutchinson's estimate from random signs. The first two traces are cheap, and exact."""
    traces = np.zeros(most)
    for _ in range(probes):
        signs = moved = generator.choice([-1.0, 1.0], matrix.shape[0])
        for power in range(most):
            moved = matrix @ moved
            traces[power] += signs @ moved / probes
    traces[:2] = [matrix.diagonal().sum(), matrix.multiply(matrix.T).sum()][:most]
    return traces


def power_diagonals(matrix: Sparse, symmetric: bool, effort: float) -> Array:
    """Row k is the diagonal of Wᵏ, for as many k as `effort` operations a unit pay for."""
    units = matrix.shape[0]
    sides = [matrix] if symmetric else [matrix, sparse.csr_array(matrix.T)]
    half, entries = _affordable(sides, effort)
    check_fits(8 * (2 * half + 1) * units, "The powers of the weights")
    diagonals = np.ones((2 * half + 1, units))
    diagonals[1] = matrix.diagonal()

    def fill(rows: slice) -> None:
        # SciPy's products take time for every column, so keep only those within reach.
        near = _within_reach(sides, rows, half)
        parts = sides if near.stop - near.start == units else [side[near, near] for side in sides]
        powers = [part[rows.start - near.start : rows.stop - near.start] for part in parts]
        for k in range(1, half + 1):
            if k > 1:
                before = powers[-1]
                powers = [power @ part for power, part in zip(powers, parts, strict=True)]
                diagonals[2 * k - 1, rows] = _row_products(powers[0], before)
            diagonals[2 * k, rows] = _row_products(powers[0], powers[-1])

    step = int(np.clip(_BLOCK_ENTRIES / 2 / entries, 1, units // 4 + 1))
    side_by_side(fill, [slice(i, min(i + step, units)) for i in range(0, units, step)], "moments")
    return diagonals


def skew_products(matrix: Sparse, most_paths: Sequence[float]) -> Array | None:
    """½tr(Kᵢ′Kⱼ) for Kᵢ = Wⁱ − W′ⁱ. None if W² has more paths of links than `most_paths[0]`.

    Each later number is the limit for one more power.
    """
    sides = [matrix, sparse.csr_array(matrix.T)]
    paths, count = [np.diff(side.indptr).astype(float) for side in sides], 1
    for most in most_paths:
        longer = [side.astype(bool) @ counts for side, counts in zip(sides, paths, strict=True)]
        if longer[0].sum() > most:
            break
        paths, count = longer, count + 1
    if count == 1:
        return None

    def products(rows: tuple[int, int]) -> Array:
        powers = [side[slice(*rows)] for side in sides]
        parts = [powers[0] - powers[1]]
        while len(parts) < count:
            powers = [power @ side for power, side in zip(powers, sides, strict=True)]
            parts.append(powers[0] - powers[1])
        table = np.diag([part.data @ part.data for part in parts])
        for i, j in combinations(range(count), 2):
            table[i, j] = table[j, i] = parts[i].multiply(parts[j]).data.sum()
        return np.asarray(table / 2)

    blocks = np.cumsum(paths[0] + paths[1]) // (_BLOCK_ENTRIES / 2)
    edges = [0, *(np.flatnonzero(np.diff(blocks)) + 1).tolist(), len(blocks)]
    return np.asarray(np.sum(side_by_side(products, list(pairwise(edges)), "traces"), axis=0))


def _affordable(sides: list[Sparse], effort: float) -> tuple[int, float]:
    """The highest power that `effort` pays for, and its entries a row, judged from a few rows."""
    rows = np.random.default_rng(0).integers(sides[0].shape[0], size=_PILOT_ROWS)
    powers, half, left = [side[rows] for side in sides], 1, effort * _PILOT_ROWS
    while half < _MOST_HALF:
        pairs = list(zip(powers, sides, strict=True))
        left -= sum(float(np.diff(side.indptr)[power.indices].sum()) for power, side in pairs)
        if left < 0:
            break
        higher = [power @ side for power, side in pairs]
        left -= 4 * sum(power.nnz for power in higher)  # an entry costs about four products
        if left < 0:
            break
        powers, half = higher, half + 1
    return half, 1 + max(power.nnz for power in powers) / _PILOT_ROWS


def _within_reach(sides: list[Sparse], rows: slice, steps: int) -> slice:
    """A run of units that holds all within so many links of `rows`."""
    first, last = rows.start, rows.stop
    for _ in range(steps):
        if last - first > sides[0].shape[0] / 2:
            return slice(0, sides[0].shape[0])
        for linked in [side.indices[side.indptr[first] : side.indptr[last]] for side in sides]:
            first = int(linked.min(initial=first))
            last = int(linked.max(initial=last - 1)) + 1
    return slice(first, last)


def _row_products(first: Sparse, second: Sparse) -> Array:
    if first is second:
        product = sparse.csr_array((first.data**2, first.indices, first.indptr), first.shape)
    else:
        product = first.multiply(second)
    return np.asarray(product @ np.ones(first.shape[1]))


# --------------------------------------------------------------------------------------------------
# Functions of a large W as series of polynomials, whose traces are called the moments.
#
# With X = W / radius, the polynomials are Chebyshev's where W is similar to a symmetric matrix, and
# the powers of X where eigenvalues may be complex. Low moments are exact. Higher ones are means of
# z′p(X)z over random signs z (Hutchinson 1990), corrected by regression on whatever is known
# exactly.
#
# A network's largest eigenvalue is summed on its own. The others are small, so powers serve it too.

FEWEST_TERMS, FEWEST_BATCHES = 24, 2
_SEED = 20140101
# Each probe's sum is kept by runs of units, which gives the regression its many observations.
_RUNS = 32
# Operations for the exact moments: so many a unit, or so many in all if that is more. Directed
# weights need the powers of W′ too, and get twice as many.
_EFFORT, _LEAST_EFFORT = 1200, 2e7


def random_signs(units: int, columns: int, batch: int) -> Array:
    """Always the same ones for a batch."""
    bits = np.random.default_rng([_SEED, batch]).integers(2, size=(units, columns), dtype=np.int8)
    return np.asarray(2.0 * bits - 1)


@dataclass(frozen=True)
class _Batch:
    sums: Array  # probe × run × polynomial
    leading: Array  # probe × run: z′vu′z for the leading right and left eigenvectors v and u
    squares: Array  # the mean of ‖Xᵏz‖² without the outlier's part, for some k
    by_unit: Array | None  # polynomial × unit: the mean of zᵢ·(p(X)z)ᵢ


@dataclass(frozen=True)
class Regression:
    """The sampled moments and their regression on controls, whose true values are known."""

    sampled: Array
    controls: Array  # the controls' sampled means
    slopes: Array  # control × moment
    noise: Array  # observation × moment; c′·noise′·noise·c is one probe's variance of c′·moments
    residual: Array  # the same after the regression, for the mean of all probes

    def moments(self, truths: Array) -> Array:
        return np.asarray(self.sampled - (self.controls - truths) @ self.slopes)


class Series:
    """The moments of one W. `matrix` is symmetric if `is_symmetric`, and has W's eigenvalues."""

    def __init__(self, matrix: Sparse, is_symmetric: bool, radius: float, is_network: bool) -> None:
        self.units: int = matrix.shape[0]
        self._is_symmetric, self.radius = is_symmetric, radius
        self._matrix = matrix if radius == 1 else matrix / radius
        self._outlier = outlier(self._matrix, is_symmetric) if is_network else None
        self._is_chebyshev = is_symmetric and self._outlier is None
        self._probes = 8 if self.units <= 2_000_000 else 4
        self._batches: dict[int, _Batch] = {}
        self._diagonals = np.empty((0, self.units))

    def ratio(self, values: Array) -> Array:
        """By what each term of the series for these spatial parameters shrinks."""
        scaled = values * self.radius
        return scaled / (1 + np.sqrt(1 - scaled**2)) if self._is_chebyshev else scaled

    def coefficients(self, values: Array, terms: int) -> Array:
        """Of ln(1 − aw), and its slope and curvature in a: an array of 3 × values × terms."""
        ratio, order = self.ratio(values)[:, None], np.arange(1, terms)
        series = np.zeros((3, len(values), terms))
        size, speed, bend = 1, np.full_like(ratio, self.radius), 0 * ratio
        if self._is_chebyshev:
            # ln(1 − bx) = ln((1 + s)/2) − 2·Σ ratioᵏ·T_k(x)/k, where s = √(1 − b²).
            root = np.sqrt(1 - (values[:, None] * self.radius) ** 2)
            size, speed = 2, self.radius / (root * (1 + root))
            bend = speed * ratio * self.radius * (1 + 2 * root) / root**2
            rise = ratio * self.radius / root
            curve = -self.radius * speed / root - rise**2 * (1 + root) / root
            series[:, :, :1] = np.log((1 + root) / 2), -rise, curve
        powers = -size * ratio ** (order - 1)
        series[0, :, 1:] = powers * ratio / order
        series[1, :, 1:] = powers * speed
        series[2, :, 1:] = powers * bend
        series[2, :, 2:] += powers[:, :-1] * order[:-1] * speed**2
        return series

    def logdet(self, values: Array, moments: Array) -> Array:
        """Rows: ln|I − aW|, its slope and its curvature."""
        series, found = self.coefficients(values, len(moments)), self._outlier
        if found is None:
            return series @ moments
        eigenvalue = found.value * self.radius
        ratio = eigenvalue / (1 - values * eigenvalue)
        of_outlier = np.array([np.log1p(-values * eigenvalue), -ratio, -(ratio**2)])
        return np.asarray(of_outlier + series @ (moments - found.value ** np.arange(len(moments))))

    def tail(self, value: float, terms: int) -> Array:
        """Bounds on what the terms after these add to tr P(a) and to tr P(a)²."""
        ratio, size = abs(float(self.ratio(np.array(value)))), float(self.units)
        if not self._is_chebyshev:
            # No later moment exceeds Σ|x|ᵏ over the eigenvalues, nor that a power's sum of squares.
            squares = [batch.squares[terms // 2] for batch in self._sampled(terms, FEWEST_BATCHES)]
            size = min(size, 2 * float(np.mean(squares)))
        following = np.abs(self.coefficients(np.array([value]), terms + 1)[1:, 0, -1])
        slope = size * following[0] / (1 - ratio)
        return np.array([slope, (size * following[1] + slope * self.radius) / (1 - ratio)])

    def terms_for(self, value: float, errors: Array, most: int) -> int:
        """How many terms, up to about `most`, bring `tail` down to `errors`."""
        terms = FEWEST_TERMS
        while terms < most and (self.tail(value, terms) > errors).any():
            terms *= 2
        return terms

    @cached_property
    def _exact_diagonals(self) -> Array:
        """Of the first few polynomials."""
        effort = max(_EFFORT * (1 if self._is_symmetric else 2), _LEAST_EFFORT / self.units)
        diagonals = power_diagonals(self._matrix, self._is_symmetric, effort)
        if self._is_chebyshev:
            for order in range(len(diagonals) - 1, 1, -1):
                in_powers = chebyshev.cheb2poly(np.eye(order + 1)[order])
                diagonals[order] = in_powers @ diagonals[: order + 1]
        return diagonals

    @cached_property
    def truths(self) -> Array:
        """The exact values of the controls that every regression has."""
        return np.append(self._exact_diagonals[1:].sum(axis=1), self._outlier is not None)

    def _by_run(self, first: Array, second: Array) -> Array:
        whole = self.units - self.units % _RUNS
        runs = (array[:whole].reshape(_RUNS, -1, self._probes) for array in (first, second))
        sums: Array = np.einsum("rij,rij->jr", *runs)
        sums[:, -1] += (first[whole:] * second[whole:]).sum(axis=0)
        return sums

    def _outlier_part(self, columns: Array) -> Array:
        if self._outlier is None:
            return np.zeros(1)
        return np.outer(self._outlier.right, self._outlier.left @ columns)

    def _sample(self, number: int, terms: int, by_unit: bool = False) -> _Batch:
        with reserved(40 * self.units * self._probes, "Sampling the weights' moments"):
            signs = before = current = random_signs(self.units, self._probes, number)
            sums, squares = np.empty((self._probes, _RUNS, terms)), np.zeros(terms)
            diagonals = np.empty((terms, self.units)) if by_unit else None
            for order in range(terms):
                if order:
                    following = self._matrix @ current
                    if self._is_chebyshev and order > 1:
                        following *= 2
                        following -= before
                    before, current = current, following
                sums[:, :, order] = self._by_run(signs, current)
                if not self._is_chebyshev and order % (FEWEST_TERMS // 2) == 0:
                    rest = current - self._outlier_part(current)
                    squares[order] = np.vdot(rest, rest) / self._probes
                if diagonals is not None:
                    diagonals[order] = np.einsum("ij,ij->i", signs, current) / self._probes
            leading = np.zeros((self._probes, _RUNS))
            if self._outlier is not None:
                leading = self._by_run(signs, self._outlier_part(signs))
        return _Batch(sums, leading, squares, diagonals)

    def _sampled(self, terms: int, batches: int) -> list[_Batch]:
        """A longer series repeats a shorter one's terms, so what came before changes nothing."""
        known = self._batches
        missing = [n for n in range(batches) if n not in known or len(known[n].squares) < terms]
        if missing:
            found = side_by_side(lambda number: self._sample(number, terms), missing, "moments")
            known.update(zip(missing, found, strict=True))
        return [known[number] for number in range(batches)]

    def regression(
        self, terms: int, batches: int = FEWEST_BATCHES, anchors: Sequence[float] = ()
    ) -> Regression:
        """The controls are those of `truths`, and then ln|I − aW| at each of the `anchors`."""
        sampled = self._sampled(terms, batches)
        sums = np.concatenate([batch.sums[:, :, :terms] for batch in sampled])
        controls = np.dstack(
            [
                sums[:, :, 1 : len(self._exact_diagonals)],
                np.concatenate([batch.leading for batch in sampled]),
                sums @ self.coefficients(np.array(anchors, dtype=float), terms)[0].T,
            ]
        )
        probes = len(sums)
        noise, known = (
            (array - array.mean(axis=0)).reshape(probes * _RUNS, -1) / (probes - 1) ** 0.5
            for array in (sums, controls)
        )
        sizes = np.linalg.norm(known, axis=0)
        sizes[sizes <= 1e-12 * self.units**0.5] = np.inf  # a control that does not vary is no use
        slopes = np.linalg.lstsq(known / sizes, noise, rcond=1e-12)[0] / sizes[:, None]
        # Fitted slopes flatter the residuals, and add noise of their own.
        unused = 1 - len(sizes) / ((probes - 1) * _RUNS)
        residual = (noise - known @ slopes) / (unused * probes**0.5)
        means = (array.sum(axis=1).mean(axis=0) for array in (sums, controls))
        return Regression(next(means), next(means), slopes, noise, residual)

    def diagonals(self, terms: int) -> Array:
        """Row k is the diagonal of polynomial k: exact for low k, and above that unbiased."""
        if len(self._diagonals) < terms:
            check_fits(32 * terms * self.units, "The diagonals of the weights' powers")
            exact, slopes = self._exact_diagonals, self.regression(terms).slopes
            found = side_by_side(
                lambda number: self._sample(number, terms, True), range(FEWEST_BATCHES), "moments"
            )
            sampled = sum(batch.by_unit for batch in found if batch.by_unit is not None)
            diagonals = np.asarray(sampled) / FEWEST_BATCHES
            diagonals -= slopes[:-1].T @ (diagonals[1 : len(exact)] - exact[1:])
            diagonals[: len(exact)] = exact
            self._diagonals = diagonals
        return self._diagonals[:terms]

    def quadrature(self, moments: Array) -> tuple[Array, Array]:
        """Nodes and weights that give these moments, and zero for three times as many more."""
        count = 4 * len(moments)
        if self._is_chebyshev:
            from scipy.fft import dct

            nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
            return self.radius * nodes, dct(moments, type=3, n=count) / count
        circle = np.exp(2j * np.pi * np.arange(count) / count)
        if self._outlier is None:
            return self.radius * circle, np.asarray(np.fft.fft(moments, count) / count)
        rest = np.fft.fft(moments - self._outlier.value ** np.arange(len(moments)), count) / count
        return self.radius * np.append(circle, self._outlier.value), np.append(rest, 1)


# --------------------------------------------------------------------------------------------------
# ln|I − aW| from the moments of W, refined until its slope is as accurate as is asked.
#
# The interval is cut into fixed cells. Going outwards from zero, each cell adds the evidence that
# it needs: exact determinants at a few anchors if W can be factorised, and otherwise more probes.
# Cells join smoothly, and none depends on what was asked before. So all fits see one and the same
# likelihood, and the sampling error cancels in a likelihood ratio.
#
# An error in the slope moves an estimate by error / √information standard errors. One probe's
# variance of tr P(a) is at most the information, so the tolerance is a share of its square root.

_CELL = 0.125  # on the line of arctanh(a·radius)
_LAST_CELL = 80  # reaches to within 4e-9 of the end
# Beyond so many terms, factorisations cost less. Where there are none, the series must do.
_MOST_TERMS, _MOST_TERMS_ALONE = 192, 1536
# Batches × terms: at most so many, and so many in all for the units together.
_MOST_STEPS, _MOST_UNIT_STEPS = 12_000, 1e9
# The curvature's standard error as a share of the information, whose standard errors it moves.
_CURVATURE_ERROR = 2e-4
# Where an anchor may go, in cells beyond the outer edge. The further, the more cells it serves.
_ANCHOR_PLACES = (2, 1, 0, -0.5, -1)


@dataclass(frozen=True)
class _Cell:
    inner: float
    outer: float
    terms: int
    batches: int
    anchors: tuple[float, ...]
    regression: Regression
    is_short: bool  # the series has not converged
    moments: Array  # as sampled, until the anchors' determinants are known
    step: tuple[float, float] = (0, 0)  # what the value and slope need to meet the cell before


class SampledLogdet:
    """For one `tolerance`. `exact` gives determinants at anchors; None if W cannot be factorised.

    With `refine` off, no cell adds evidence, and only the series' length follows the tolerance.
    """

    def __init__(
        self,
        series: Series,
        tolerance: float,
        exact: Callable[[list[float]], list[float]] | None,
        refine: bool = True,
    ) -> None:
        self._series, self._tolerance, self._exact, self._refine = series, tolerance, exact, refine
        self._cells: dict[int, list[_Cell]] = {-1: [], 1: []}

    def _edge(self, place: float) -> float:
        return float(np.tanh(place * _CELL)) / self._series.radius

    def _places(self, values: Array) -> Array:
        """The number of each value's cell, counted from ±1."""
        line = np.arctanh(np.minimum(np.abs(values) * self._series.radius, 1 - 1e-15))
        return np.asarray(np.where(values < 0, -1, 1) * (line // _CELL + 1))

    def covers(self, values: Array) -> Mask:
        """Which values the series serves. The rest need exact determinants."""
        places, covered = self._places(values), np.zeros(len(values), dtype=bool)
        for place in set(places[np.abs(places) <= _LAST_CELL].astype(int).tolist()):
            covered[places == place] = self._exact is None or self._converges(place)
        return covered

    def _converges(self, place: int) -> bool:
        """Judged without sampling, so that a value out of reach costs nothing."""
        ratio = float(self._series.ratio(np.array(self._edge(abs(place)))))
        return bool(ratio**_MOST_TERMS < self._tolerance / self._series.units**0.5)

    def __call__(self, values: Array) -> Array:
        """Rows: the value, slope and curvature."""
        rows = np.empty((3, len(values)))
        with single_threaded_blas():
            for cell, inside in self._group(self._places(values)):
                rows[:, inside] = self._evaluate(cell, values[inside])
        return rows

    def traces(self, values: Array) -> Array:
        """Rows: tr P(a), tr P(a)², and their standard errors.

        All come from the outermost cell, which has the most evidence. They then belong to one set
        of moments, as the differences between them must.
        """
        rows, places = np.empty((4, len(values))), self._places(values)
        outermost = np.where(places > 0, places.max(initial=0), places.min(initial=0))
        with single_threaded_blas():
            for cell, inside in self._group(outermost):
                rows[:2, inside] = -self._series.logdet(values[inside], cell.moments)[1:]
                rows[2:, inside] = self._errors(cell, values[inside])
        return rows

    def slope_errors(self, values: Array) -> Array:
        """The standard errors of the slopes that a call gives."""
        errors = np.empty(len(values))
        for cell, inside in self._group(self._places(values)):
            step = cell.step[1] * (cell.outer - values[inside]) / (cell.outer - cell.inner)
            errors[inside] = np.hypot(self._errors(cell, values[inside])[0], step)
        return errors

    def moments(self, value: float, terms: int) -> Array:
        """At least so many moments, with the evidence that serves parameters up to `value`."""
        while not self.covers(np.array([value]))[0]:
            value *= 0.99
        cell = self._group(self._places(np.array([value])))[0][0]
        fit = self._series.regression(max(terms, cell.terms), cell.batches, cell.anchors)
        known = self._exact(list(cell.anchors)) if self._exact else []
        return fit.moments(np.append(self._series.truths, known))

    def _group(self, places: Array) -> list[tuple[_Cell, Mask]]:
        distinct = sorted(set(places.astype(int).tolist()), key=abs, reverse=True)
        return [(self._cell(place), places == place) for place in distinct]

    def _errors(self, cell: _Cell, values: Array) -> Array:
        noise = self._series.coefficients(values, cell.terms)[1:] @ cell.regression.residual.T
        # Two runs of a network share the noise of their links, which the runs do not show.
        errors: Array = 2**0.5 * np.linalg.norm(noise, axis=2)
        if cell.is_short:
            errors += np.transpose([self._series.tail(value, cell.terms) for value in values])
        return errors

    def _evaluate(self, cell: _Cell, values: Array) -> Array:
        rows = self._series.logdet(values, cell.moments)
        # The step in the slope fades out across the cell.
        (level, slope), width, moved = cell.step, cell.outer - cell.inner, values - cell.inner
        rows[0] += level + slope * moved * (1 - moved / width / 2)
        rows[1] += slope * (1 - moved / width)
        rows[2] -= slope / width
        return rows

    def _cell(self, place: int) -> _Cell:
        sign = 1 if place > 0 else -1
        cells = list(self._cells[sign])  # a copy, as other threads may be extending it too
        if len(cells) < abs(place):
            # Which anchors are needed is known before any is computed, so they go side by side.
            plans = cells[-1:]
            for number in range(len(cells), abs(place)):
                plans.append(self._plan(sign, number, plans[-1] if plans else None))
            anchors = list(plans[-1].anchors)
            known = self._exact(anchors) if self._exact and anchors else []
            for plan in plans[bool(cells) :]:
                truths = np.append(self._series.truths, known[: len(plan.anchors)])
                cell, edge = replace(plan, moments=plan.regression.moments(truths)), plan.inner
                if cells:
                    before, after = (self._evaluate(c, np.array([edge])) for c in (cells[-1], cell))
                    cell = replace(cell, step=tuple((before - after)[:2, 0]))
                cells.append(cell)
            self._cells[sign] = cells
        return cells[abs(place) - 1]

    def _plan(self, sign: int, number: int, before: _Cell | None) -> _Cell:
        series = self._series
        points = np.array([self._edge(sign * (number + part)) for part in (0, 0.5, 1)])
        batches, anchors = (before.batches, before.anchors) if before else (FEWEST_BATCHES, ())
        first = series.regression(FEWEST_TERMS) if before is None else before.regression
        noise = first.noise @ series.coefficients(points, len(first.sampled))[1].T
        deviation = np.maximum(np.linalg.norm(noise, axis=0), series.radius)
        curvature = _CURVATURE_ERROR if self._refine else self._tolerance
        bounds = np.array([self._tolerance * deviation, curvature * deviation**2])
        tail = bounds[:, 2] / 2
        most = _MOST_TERMS if self._exact else _MOST_TERMS_ALONE
        terms = max(len(first.sampled), series.terms_for(points[2], tail, most))

        def attempt(anchors: tuple[float, ...]) -> tuple[float, Regression]:
            """The error as a share of what is allowed."""
            unchanged = before and (terms, batches, anchors) == _evidence(before)
            fit = first if unchanged else series.regression(terms, batches, anchors)
            errors = np.linalg.norm(series.coefficients(points, terms)[1:] @ fit.residual.T, axis=2)
            return float((errors / bounds).max()), fit

        def converges(value: float) -> bool:
            return bool((series.tail(value, terms) <= tail).all())

        error, fit = attempt(anchors)
        places = [self._edge(sign * (number + 1 + place)) for place in _ANCHOR_PLACES]
        places = [place for place in places if abs(place) <= abs(points[2]) or converges(place)]
        while self._refine and error > 1:
            if self._exact is None:
                if 2 * batches * terms > min(_MOST_STEPS, _MOST_UNIT_STEPS / series.units):
                    break
                batches *= 2
            else:
                options = [(*anchors, place) for place in places if place and place not in anchors]
                if not options:
                    break
                anchors = min(options, key=lambda option: max(1.0, attempt(option)[0]))
            error, fit = attempt(anchors)
        is_short = not converges(points[2])
        return _Cell(points[0], points[2], terms, batches, anchors, fit, is_short, fit.sampled)


def _evidence(cell: _Cell) -> tuple[int, int, tuple[float, ...]]:
    return cell.terms, cell.batches, cell.anchors
