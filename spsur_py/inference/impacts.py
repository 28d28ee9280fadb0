"""Average direct, indirect and total impacts at any horizon, and whether a model is stable.

A regressor with coefficients β and θ moves y by S = (I − aW)⁻¹(βI + θW). With P = W(I − aW)⁻¹
that is βI + (aβ + θ)P, so every average needs only tr(P) and 1′P1, both as functions of a.
With feedback in time or between equations, the `Multiplier` is averaged over W's eigenvalues.

References
----------
LeSage and Pace (2009), section 2.7.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal

import numpy as np

from spsur_py._types import Array, Mask
from spsur_py.design.endogenous import responses_among
from spsur_py.errors import Note, SpsurError, counted, listing, option, warn
from spsur_py.estimators.reduced_form import Multiplier, multiplier_of, refuse_unsolved
from spsur_py.inference.covariances import degrees_of_freedom
from spsur_py.inference.fitted import Fitted
from spsur_py.linalg import covariance_root
from spsur_py.resources import check_dense_fits
from spsur_py.weights.algebra.series import power_traces
from spsur_py.weights.matrix import Weights

_MOST_REDRAWS = 1_000  # on average, for each draw that is kept
Horizon = int | Literal["long"]

_CELLS_AT_ONCE = 2_000_000
_DIRECTIONS = np.exp(1j * np.linspace(0, np.pi, 9))
_MANY_UNSTABLE = 0.01
_STEP = 1e-3  # of a standard error, for the impacts' slopes
UNIT_ROOT = Note(
    "unit-root",
    "The estimates are within sampling error of a unit root, where long-run impacts have no "
    "bound. Read the intervals, and not the standard errors.",
)


@dataclass(frozen=True)
class AverageImpacts:
    """One equation's impacts. The first axis is direct, indirect, total; the last the regressor."""

    point: Array
    exact_errors: Array | None = None  # without a spatial lag, impacts are linear in β and θ
    draws: Array | None = None
    redrawn: int = 0
    by_order: Array | None = None

    @classmethod
    def of_rows(cls, values: Array, redrawn: int = 0) -> AverageImpacts:
        """From 3 × rows × regressors. The first row is at the estimates, and the rest are draws."""
        return cls(values[:, 0], None, values[:, 1:] if values.shape[1] > 1 else None, redrawn)


def average_impacts(weights: Weights, parameters: Array) -> Array:
    """Impacts for each row of `parameters`, which holds the βs, their θs and the spatial lag."""
    beta, theta = np.split(parameters[:, :-1], 2, axis=1)
    lag = parameters[:, -1]
    distinct = lag if lag.any() else lag[:1]
    itself = -weights._operator.logdet(distinct, tolerance=1.0)[1] / weights.n
    everyone = weights._operator.mean_row_sum(distinct)
    passed_on = lag[:, None] * beta + theta
    direct, indirect = beta + passed_on * itself[:, None], passed_on * (everyone - itself)[:, None]
    return np.stack([direct, indirect, direct + indirect])


class Stability:
    """Judged at a few eigenvalues on the rim of W's spectrum, and on the real line between."""

    def __init__(self, multiplier: Multiplier, values: Array) -> None:
        self._multiplier, weights = multiplier, multiplier.weights
        self._nodes, self._ends = np.zeros(1), (0.0, 0.0)
        if weights is None or not any(term.space_order for term in multiplier.feedback):
            return
        operator = weights._operator
        if operator.is_moderate:
            spectrum = operator.quadrature()[0]
            rim = spectrum[np.unique((spectrum[:, None] / _DIRECTIONS).real.argmax(axis=0))]
            real = spectrum.real[np.abs(spectrum.imag) < 1e-9]
            self._ends = float(real.min(initial=0)), float(real.max(initial=0))
            self._nodes = np.concatenate([rim, np.linspace(*self._ends, 5) * multiplier.is_coupled])
            return
        # The lowest eigenvalue of a large W is costly, and matters only if its bound does.
        self._set_ends(-operator.norm, 1 / operator.safe_interval[1])
        with np.errstate(all="ignore"):
            roots = multiplier.largest_roots(values[None], self._nodes)[0]
        known = operator._norm_is_eigenvalue and roots[-1] >= roots.max()
        if known and self.is_solvable(values[None])[0]:
            self._set_ends(-operator.norm, operator.norm)
        else:
            self._set_ends(*(1 / end for end in operator.stable_interval))

    def _set_ends(self, low: float, high: float) -> None:
        self._ends, self._nodes = (low, high), np.linspace(low, high, 5)

    def is_solvable(self, values: Array) -> Mask:
        """Whether the feedback within one period settles."""
        return self._multiplier.is_solvable(values, *self._ends)

    def largest_root(self, values: Array) -> Array:
        """The model is stable over time if this is below one."""
        return np.asarray(self._multiplier.largest_roots(values, self._nodes).max(axis=1))

    def allows(self, values: Array, horizon: Horizon) -> Mask:
        """Which rows have impacts at this horizon."""
        allowed = self.is_solvable(values)
        if horizon == "long":
            allowed[allowed] = self.largest_root(values[allowed]) < 1
        return allowed


@dataclass(frozen=True)
class Response:
    """A multiplier, and the estimates followed by any draws of them."""

    multiplier: Multiplier
    values: Array

    def at(self, horizon: Horizon) -> Array:
        """Direct, indirect and total impacts: 3 × rows × equations × names."""
        weights = self.multiplier.weights
        if weights is not None and self.multiplier.is_first_order and horizon in (0, "long"):
            return self._by_traces(weights, horizon)
        return np.asarray(self._by_nodes(horizon, every=False)[0])

    def path(self, periods: int) -> Array:
        """`at` each horizon from 0 to `periods`."""
        return self._by_nodes(periods, every=True)

    def _by_traces(self, weights: Weights, horizon: Horizon) -> Array:
        """In the short and the long run the equation is a static one, whose impacts are exact."""
        tables = self.multiplier.coefficients(self.values, np.array([0.0, 1.0]))
        feedback, inputs = (
            table.sum(axis=0) if horizon == "long" else table[0] for table in tables
        )
        impacts = []
        for g in range(self.multiplier.size):
            past, lagged = feedback[:, 0, g, [g]], np.diff(feedback[:, :, g, g])
            static = np.hstack([inputs[:, 0, g], inputs[:, 1, g] - inputs[:, 0, g], lagged])
            impacts.append(average_impacts(weights, static / (1 - past)))
        return np.stack(impacts, axis=2)

    def _by_nodes(self, horizon: Horizon, every: bool) -> Array:
        nodes, means = self._quadratures(horizon)
        multiplier = self.multiplier
        cells = len(nodes) * multiplier.size * (multiplier.size + len(multiplier.names))

        def responses(values: Array) -> Iterable[Array]:
            if horizon == "long":
                return [multiplier.long_run(values, nodes)]
            return islice(multiplier.responses(values, nodes), 0 if every else horizon, horizon + 1)

        def averaged(values: Array) -> Iterator[Array]:
            for response in responses(values):
                direct, total = np.einsum("rwgk,mw->mrgk", response, means, optimize=True).real
                yield np.array([direct, total - direct, total])

        batches = np.array_split(self.values, 1 + len(self.values) * cells // _CELLS_AT_ONCE)
        return np.concatenate([list(averaged(batch)) for batch in batches if len(batch)], axis=2)

    def _quadratures(self, horizon: Horizon) -> tuple[Array, Array]:
        """Nodes, and two rows of weights: for the mean of the diagonal, and of the row sums."""
        multiplier, weights = self.multiplier, self.multiplier.weights
        terms = (*multiplier.feedback, *multiplier.inputs)
        if weights is None or not any(term.space_order for term in terms):
            return np.zeros(1), np.ones((2, 1))
        nodes, shares = weights._operator.quadrature(self._reach(weights, horizon))
        mean = np.full((weights.n, 1), 1 / weights.n)
        sum_nodes, (sum_shares,) = weights._operator.row_sum_quadrature(mean)
        means = np.zeros((2, len(nodes) + len(sum_nodes)), dtype=np.result_type(shares, sum_shares))
        means[0, : len(nodes)], means[1, len(nodes) :] = shares / weights.n, sum_shares
        return np.concatenate([nodes, sum_nodes]), means

    def _reach(self, weights: Weights, horizon: Horizon) -> float:
        """The largest spatial lag in effect, as a share of what the weights allow."""
        norm = weights._operator.norm
        table = self.multiplier.coefficients(self.values, np.array([0.0, -norm, norm]))[0]
        reaches = []
        for feedback in (table[0], table.sum(axis=0)):
            plain = np.eye(self.multiplier.size) - feedback[:, :1]
            spatial = np.linalg.pinv(plain) @ (feedback[:, 1:] - feedback[:, :1])
            reaches.append(float(np.abs(np.linalg.eigvals(spatial)).max()))
        # Over a finite horizon the long run's poles are only approached.
        return max(reaches[0], reaches[1] if horizon == "long" else min(reaches[1], 0.95))


def impact_multiplier(fit: Fitted, horizon: Horizon) -> Multiplier:
    """The fit's multiplier, if it has impacts at this horizon."""
    estimates = fit.estimates
    multiplier = multiplier_of(fit.model, estimates, fit.options.solves_responses)
    if fit.options.solves_responses:
        refuse_unsolved(fit.model, multiplier, "impacts", "Read the coefficients instead.")
    solved = {term.place for term in multiplier.feedback}
    held = [
        regressor.name
        for at, regressor in enumerate(fit.model.system.regressors)
        if at not in solved and any(back > 0 for _, back in regressor.responses)
    ]
    if held and horizon:
        raise SpsurError(
            f"Impacts over time would hold {listing(held)} fixed, although it moves with a "
            f"response. Use {option('horizon', 'short')}, or take the level as the response, with "
            f"{option('dynamic')}."
        )
    lagged = len(estimates.positions("lagged regressor")) or multiplier.memory
    if not (multiplier.feedback or lagged):
        raise SpsurError(
            f"This fit of type {fit.options.type!r} has neither Wy nor WX, so nothing spills "
            "over: each coefficient is its regressor's whole impact. See coef(), or fit a "
            "spatial lag."
        )
    if not multiplier.inputs:
        raise SpsurError("The model has no regressor but the intercept, so it has no impacts.")
    return multiplier


def sources_of(multiplier: Multiplier) -> list[list[int]]:
    """For each equation, the regressors that reach it."""
    if multiplier.is_coupled:
        return [list(range(len(multiplier.names))) for _ in range(multiplier.size)]
    return [
        list(dict.fromkeys(term.source for term in multiplier.inputs if term.equation == g))
        for g in range(multiplier.size)
    ]


def impact_df(fit: Fitted, multiplier: Multiplier, horizon: Horizon) -> list[Array | None]:
    """Under a sandwich, an impact has those of its linear approximation."""
    estimates, weights = fit.estimates, multiplier.weights
    if estimates.each_df is None or estimates.covariance is None:
        return [None] * fit.model.system.size
    values, lags = estimates.values.copy(), estimates.positions("spatial lag")
    if weights is not None and len(lags) and not multiplier.is_coupled:
        values[lags] *= weights._operator.is_stable(values[lags])  # such an equation has no impacts
    steps = _STEP * np.sqrt(np.fmax(np.diag(estimates.covariance), 0))
    moved = Response(multiplier, np.vstack([values, values + np.diag(steps)])).at(horizon)
    slopes = (moved[:, 1:] - moved[:, :1]) / np.where(steps > 0, steps, 1)[:, None, None]
    sources = sources_of(multiplier)
    parts = [slopes[:, :, g][:, :, reaching] for g, reaching in enumerate(sources)]
    contrasts = np.concatenate(parts, axis=2).transpose(0, 2, 1).reshape(-1, len(values))
    df = degrees_of_freedom(fit.model, fit.options, estimates, contrasts)
    assert df is not None
    return [*np.split(df.reshape(3, -1), np.cumsum([len(part) for part in sources])[:-1], axis=1)]


def impact_covariance(fit: Fitted, multiplier: Multiplier) -> Array | None:
    """None unless every parameter that the impacts use has a standard error."""
    covariance = fit.estimates.full_covariance
    used = [term.place for term in (*multiplier.feedback, *multiplier.inputs)]
    if covariance is None or not np.isfinite(covariance[np.ix_(used, used)]).all():
        return None
    return np.nan_to_num(covariance)


def held_fixed(fit: Fitted, multiplier: Multiplier) -> list[Note]:
    """A note on any response among the regressors that the multiplier takes as given."""
    system, solved = fit.model.system, {term.place for term in multiplier.feedback}
    starts = np.searchsorted(system.equation_of, np.arange(fit.model.system.size))
    places = (
        starts[g] + at for g in range(fit.model.system.size) for at in responses_among(fit.model, g)
    )
    names = [system.regressors[at].name for at in places if at not in solved]
    text = (
        f"The impacts hold {listing(dict.fromkeys(names))} fixed, although it moves with another "
        "equation's response."
    )
    return (
        [Note("held-fixed", text, warns=fit.options.is_instrumental)]
        if names and not fit.model.by_period
        else []
    )


def static_impacts(
    fit: Fitted,
    multiplier: Multiplier,
    draws: int,
    generator: np.random.Generator,
    empirical: bool,
    orders: int,
) -> tuple[list[AverageImpacts], list[Note]]:
    """The impacts and notes of each equation alone, so that an unstable lag spoils no other."""
    weights, estimates = multiplier.weights, fit.estimates
    assert weights is not None
    # Each equation's βs, θs and lag. The place −1 finds one more parameter, a constant zero.
    place = {
        (term.equation, term.source, term.space_order): term.place for term in multiplier.inputs
    }
    lags = {term.equation: term.place for term in multiplier.feedback}
    equations = [
        np.array(
            [
                *(place.get((g, at, order), -1) for order in (0, 1) for at in sources),
                lags.get(g, -1),
            ]
        )
        for g, sources in enumerate(sources_of(multiplier))
    ]
    values, covariance = np.append(estimates.values, 0.0), impact_covariance(fit, multiplier)
    if covariance is not None:
        covariance = np.pad(covariance, (0, 1))

    notes: list[Note] = []
    used, sample = np.unique(np.concatenate(equations)), None
    if estimates.draws is not None:
        stability = Stability(multiplier, estimates.values)
        stable = _stable_only(stability, 0, estimates.draws, notes)
        sample, draws = np.pad(stable, ((0, 0), (0, 1)))[:, used], len(stable)
    elif draws and covariance is not None:
        check_dense_fits(draws, 8 * len(used), "The draws", "Ask for fewer.")
        shocks = _standard_normal(draws, len(used), generator, empirical)
        sample = values[used] + shocks @ covariance_root(covariance[np.ix_(used, used)])
    powers = _power_means(weights, orders) if orders else None

    impacts, unstable = [], []
    for g, places in enumerate(equations):
        parameters, count = values[places], len(places) // 2
        if not weights._operator.is_stable(parameters[-1:]).all():
            unstable.append(g)
            simulated, by_order = (
                np.full((3, n, count), np.nan) if n else None for n in (draws, orders)
            )
            impacts.append(
                AverageImpacts(np.full((3, count), np.nan), None, simulated, 0, by_order)
            )
            continue
        errors, simulated, redrawn = None, None, 0
        if covariance is not None:
            block = covariance[np.ix_(places, places)]
            if places[-1] < 0 and estimates.draws is None:
                errors = _linear_errors(weights, block)
            if sample is not None:
                rows = sample[:, np.searchsorted(used, places)]
                redrawn = _redraw_unstable(weights, rows, parameters[-1], block[-1], generator)
                simulated = average_impacts(weights, rows)
        by_order = None if powers is None else _impacts_by_order(parameters, *powers)
        point = average_impacts(weights, parameters[None])[:, 0]
        impacts.append(AverageImpacts(point, errors, simulated, redrawn, by_order))
    notes += _unstable(fit, unstable)
    if orders and any(term.space_order for term in multiplier.inputs):
        text = "As in R, each order includes the WX term, which reaches one step further."
        notes.append(Note("orders-include-wx", text))
    return impacts, notes


def _unstable(fit: Fitted, equations: list[int]) -> list[Note]:
    """Instrumental variables can put a spatial lag where spillovers grow without end."""
    if not equations:
        return []
    system = fit.model.system
    low, high = fit.model.row_map.weights[0]._operator.stable_interval
    lags = listing(f"{system.describe(g)}: {fit.estimates.lag[g]:.4g}" for g in equations)
    message = (
        f"Impacts are not defined where the spatial lag is outside the stable interval "
        f"({low:.4g}, {high:.4g}), as in {lags}."
    )
    if len(equations) == system.size:
        raise SpsurError(f"{message} Maximum likelihood keeps it inside.")
    warn(f"{message} They are NaN there.")
    return [Note("unstable-lag", message)]


def feedback_impacts(
    fit: Fitted,
    multiplier: Multiplier,
    draws: int,
    generator: np.random.Generator,
    empirical: bool,
    horizon: Horizon,
) -> tuple[list[AverageImpacts], list[Note], Response]:
    """The impacts and notes of the system as a whole, and its response at other horizons."""
    values, covariance = fit.estimates.values, impact_covariance(fit, multiplier)
    stability = Stability(multiplier, values)
    if not stability.is_solvable(values[None])[0]:
        raise SpsurError(
            "Impacts are not defined: at these estimates the feedback in space, and between the "
            "equations, grows without end. The instruments may be weak."
        )
    root = stability.largest_root(values[None])[0]
    if horizon == "long" and root >= 1:
        raise SpsurError(
            f"This model is not stable: its largest root is {root:.4g}, so a shock never dies out "
            f"and there are no long-run impacts. Ask for {option('horizon', 'short')} or a number "
            "of periods, or fit the model to differences."
        )
    notes: list[Note] = []
    sample, redrawn = np.empty((0, len(values))), 0
    if fit.estimates.draws is not None:
        sample = _stable_only(stability, horizon, fit.estimates.draws, notes)
    elif draws and covariance is not None:
        check_dense_fits(draws, 8 * len(values), "The draws", "Ask for fewer.")
        spread = covariance_root(covariance)
        sample = values + _standard_normal(draws, len(values), generator, empirical) @ spread
        bad = np.flatnonzero(~stability.allows(sample, horizon))
        while len(bad):
            redrawn += len(bad)
            if redrawn > _MOST_REDRAWS * draws // 10:
                raise SpsurError("Almost no draw is stable. Ask for the impacts without draws.")
            sample[bad] = values + generator.standard_normal((len(bad), len(values))) @ spread
            bad = bad[~stability.allows(sample[bad], horizon)]
    if redrawn > _MANY_UNSTABLE * draws and horizon == "long":
        notes.append(UNIT_ROOT)
    if multiplier.is_coupled:
        notes.append(Note("feedback", "The impacts include the feedback between the equations."))
    response = Response(multiplier, np.vstack([values, sample]))
    table = response.at(horizon)
    impacts = [
        AverageImpacts.of_rows(table[:, :, g, sources], redrawn)
        for g, sources in enumerate(sources_of(multiplier))
    ]
    return impacts, notes, response


def _stable_only(stability: Stability, horizon: Horizon, draws: Array, notes: list[Note]) -> Array:
    kept: Array = draws[stability.allows(draws, horizon)]
    if len(kept) < 2:
        raise SpsurError("Almost no bootstrap draw is stable, so the impacts have no intervals.")
    if len(kept) < len(draws):
        text = f"Not stable, and left out: {counted(len(draws) - len(kept), 'bootstrap draw')}."
        notes.append(Note("unstable-draws", text, count=len(draws) - len(kept)))
    return kept


def _impacts_by_order(parameters: Array, traces: Array, sums: Array) -> Array:
    """The terms aᵠWᵠ(βI + θW) of S, from the means of Wᵠ's diagonal and row sums, q = 0, 1, …"""
    beta, theta = np.split(parameters[:-1], 2)
    decay = parameters[-1] ** np.arange(len(traces) - 1)[:, None]
    direct, total = (decay * (m[:-1, None] * beta + m[1:, None] * theta) for m in (traces, sums))
    return np.stack([direct, total - direct, total])


def _standard_normal(rows: int, size: int, generator: np.random.Generator, exact: bool) -> Array:
    shocks = generator.standard_normal((rows, size))
    if not exact:
        return shocks
    if rows <= size:
        raise SpsurError(f"empirical=True needs more than {size} draws for this model.")
    basis, triangle = np.linalg.qr(shocks - shocks.mean(axis=0))
    whitened: Array = basis * np.sign(np.diag(triangle)) * np.sqrt(rows - 1)
    return whitened


def _linear_errors(weights: Weights, covariance: Array) -> Array:
    gradients = average_impacts(weights, np.eye(len(covariance))[:-1])
    variances = ((covariance[:-1, :-1] @ gradients) * gradients).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(variances, 0)))


def _redraw_unstable(
    weights: Weights, rows: Array, centre: float, with_lag: Array, generator: np.random.Generator
) -> int:
    """Replace draws whose spatial lag is unstable, in place, and count the rejections.

    What the lag does not explain of β and θ is independent of it. So only the lag is drawn again,
    and the others move along their regression on it.
    """
    lags, rejected = rows[:, -1].copy(), 0
    bad = np.flatnonzero(np.logical_not(weights._operator.is_stable(lags)))
    while len(bad):
        rejected += len(bad)
        if rejected > _MOST_REDRAWS * len(rows):
            raise SpsurError(
                f"A spatial lag of {centre:.3g} has the standard error {with_lag[-1] ** 0.5:.3g}, "
                "so almost no draw is stable. Ask for the impacts without draws."
            )
        lags[bad] = generator.normal(centre, np.sqrt(with_lag[-1]), len(bad))
        bad = bad[np.logical_not(weights._operator.is_stable(lags[bad]))]
    if rejected:
        rows += np.outer(lags - rows[:, -1], with_lag / with_lag[-1])
        rows[:, -1] = lags
    return rejected


def _power_means(weights: Weights, most: int) -> tuple[Array, Array]:
    """tr(Wᵠ)/N and 1′Wᵠ1/N for q = 0, …, most."""
    reached, sums = np.ones(weights.n), [1.0]
    for _ in range(most):
        reached = weights._lag(reached)
        sums.append(float(reached.mean()))
    return np.append(1, power_traces(weights._matrix, most) / weights.n), np.array(sums)
