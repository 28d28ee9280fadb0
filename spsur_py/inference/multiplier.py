"""A model as a system of feedback, and its response to a lasting rise in a regressor.

    y_t = Σ_k A_k(W) y_{t−k} + Σ_k b_k(W) x_{t−k}

Each A_k is a G×G matrix of polynomials in W. All of them commute, so the response at any horizon is
a function r(w) of an eigenvalue w. Its mean over the eigenvalues is the average direct impact, and
1′r(W)1/N the total one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from spsur_py._types import Array, Mask
from spsur_py.design.endogenous import responses_among, terms_in_words
from spsur_py.design.model import Model
from spsur_py.errors import SpsurError
from spsur_py.estimators.estimates import Parameter


@dataclass(frozen=True)
class Term:
    """A coefficient of `equation` on a `source`, lagged in space and in time."""

    place: int  # among the estimates
    equation: int
    source: int  # a response, or one of the multiplier's `names`
    space_order: int = 0
    time_order: int = 0


@dataclass(frozen=True)
class Multiplier:
    """Methods take `values`, which holds one set of estimates in each row."""

    size: int
    feedback: tuple[Term, ...]  # on responses
    inputs: tuple[Term, ...]  # on regressors
    names: tuple[str, ...]  # of those regressors

    @property
    def is_coupled(self) -> bool:
        """Whether some equation holds another's response."""
        return any(term.source != term.equation for term in self.feedback)

    @property
    def memory(self) -> int:
        """How many periods back the model reaches."""
        return max(term.time_order for term in (*self.feedback, *self.inputs, Term(0, 0, 0)))

    @property
    def is_first_order(self) -> bool:
        """Whether each equation stands alone, with no power of W but the first."""
        terms = (*self.feedback, *self.inputs)
        return not self.is_coupled and all(term.space_order <= 1 for term in terms)

    def coefficients(self, values: Array, nodes: Array) -> tuple[Array, Array]:
        """A and b, as lags × rows × nodes × equations × sources."""
        tables = []
        for terms, width in ((self.feedback, self.size), (self.inputs, len(self.names))):
            shape = self.memory + 1, len(values), len(nodes), self.size, width
            table = np.zeros(shape, dtype=nodes.dtype)
            for term in terms:
                own = np.outer(values[:, term.place], nodes**term.space_order)
                table[term.time_order, :, :, term.equation, term.source] += own
            tables.append(table)
        return tables[0], tables[1]

    def _solved(self, feedback: Array, right: Array) -> Array:
        if self.is_coupled:
            return np.asarray(np.linalg.solve(np.eye(self.size) - feedback, right))
        return np.asarray(right / (1 - np.diagonal(feedback, axis1=-2, axis2=-1))[..., None])

    def long_run(self, values: Array, nodes: Array) -> Array:
        """Where `responses` settle, if the model is stable."""
        feedback, inputs = self.coefficients(values, nodes)
        return self._solved(feedback.sum(axis=0), inputs.sum(axis=0))

    def responses(self, values: Array, nodes: Array) -> Iterator[Array]:
        """r(w) in the period of the rise and in each after it: rows × nodes × equations × names."""
        feedback, inputs = self.coefficients(values, nodes)
        recent: list[Array] = []
        for horizon in count():
            right = inputs[: horizon + 1].sum(axis=0)
            for matrix, earlier in zip(feedback[1:], recent, strict=False):
                right = right + np.einsum("...gh,...hk->...gk", matrix, earlier)
            recent = [self._solved(feedback[0], right), *recent][: self.memory + 1]
            yield recent[0]

    def largest_roots(self, values: Array, nodes: Array) -> Array:
        """Rows × nodes: the factor by which a shock finally shrinks or grows in each period."""
        feedback, size = self.coefficients(values, nodes)[0], self.size
        if not self.memory:
            return np.zeros(feedback.shape[1:3])
        first = self._solved(feedback[0], np.concatenate(list(feedback[1:]), axis=-1))
        if self.memory == 1 and not self.is_coupled:
            return np.asarray(np.abs(first).max(axis=(-2, -1)))
        width = size * self.memory
        companion = np.broadcast_to(np.eye(width, k=-size), (*first.shape[:2], width, width))
        companion = np.concatenate([first, companion[..., size:, :]], axis=-2)
        return np.asarray(np.abs(np.linalg.eigvals(companion)).max(axis=-1))

    def is_solvable(self, values: Array, low: float, high: float) -> Mask:
        """Whether I − A₀(w) stays invertible as w goes from zero to each of these eigenvalues."""
        current = self.coefficients(values, np.r_[0, np.linspace(low, high, 33)])[0][0]
        if self.is_coupled:
            factors = np.linalg.det(np.eye(self.size) - current)[..., None]
        else:
            factors = 1 - np.diagonal(current, axis1=-2, axis2=-1)
        return np.asarray((factors * factors[:, :1] > 0).all(axis=(1, 2)))


def refuse_unsolved(model: Model, multiplier: Multiplier, wanted: str, advice: str) -> None:
    """Refuse terms that move with a response, but not as a multiple of it or of its lags."""
    system, solved = model.system, {term.place for term in multiplier.feedback}
    unsolved = [
        {
            at: h
            for at, h in responses_among(model, g).items()
            if start + at not in solved
            and not system.regressors[start + at].declared_endogenous
            and (h == g or not model.by_period)
        }
        for g, start in enumerate(np.searchsorted(system.equation_of, np.arange(system.size)))
    ]
    if any(unsolved):
        raise SpsurError(
            f"This model has no {wanted}: they need it solved for its responses, and it cannot be "
            f"with {terms_in_words(system, unsolved)}. {advice}"
        )


def multiplier_of(model: Model, parameters: Sequence[Parameter], simultaneous: bool) -> Multiplier:
    """Unless it is `simultaneous`, another equation's current response is a given regressor."""
    system, place = model.system, 0
    feedback, inputs = [], []
    names: dict[str, int] = {}
    for g, equation in enumerate(system.equations):
        responses = {} if model.by_period else responses_among(model, g)
        for at, own in enumerate(equation.regressors):
            # Matrix input says only which column a lag is of.
            base, order = at, 0
            while not own.source and (source := equation.regressors[base].lag_of) is not None:
                base, order = source, order + 1
            name, orders = equation.regressors[base].name, (order, 0)
            if own.source and own.time_order >= 0:
                name, orders = own.source, (own.space_order, own.time_order)
            response = own.source_equation if own.time_order >= 0 else None
            other = responses.get(base)
            if other is not None and np.array_equal(equation.x[:, base], system.equations[other].y):
                response = other
            if response is not None and (simultaneous or orders[1]):
                feedback.append(Term(place + at, g, response, *orders))
            elif not (equation.regressors[base].is_intercept or own.role):
                inputs.append(Term(place + at, g, names.setdefault(name, len(names)), *orders))
        place += len(equation.regressors)
    for at, parameter in enumerate(parameters):
        if parameter.kind == "spatial lag":
            feedback.append(Term(at, parameter.equation, parameter.equation, space_order=1))
    return Multiplier(system.size, tuple(feedback), tuple(inputs), tuple(names))
