"""The data that a fitted system would have made from other innovations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spsur_py._types import Array
from spsur_py.design.model import Model
from spsur_py.errors import SpsurError
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.options import Options


def with_changes(model: Model, y: Array, columns: Mapping[int, Array] | None = None) -> Model:
    """The model with these amounts added to its responses, and to columns by their place."""
    system, equations = model.system, []
    for g, equation in enumerate(system.equations):
        places = np.flatnonzero(system.equation_of == g).tolist()
        changed = [at for at, place in enumerate(places) if place in (columns or {})]
        x = equation.x.copy() if changed else equation.x
        for at in changed:
            x[:, at] += (columns or {})[places[at]]
        equations.append(replace(equation, y=equation.y + y[:, g], x=x))
    return replace(model, system=replace(system, equations=tuple(equations)))


def sur_resampler(
    model: Model,
    options: Options,
    estimates: Estimates[Any],
    unexplained: Mapping[int, Array] | None = None,
) -> Callable[[Array], Model]:
    """Only the change in the innovations is followed through, so effects need no estimates.

    `unexplained` holds the first-stage residuals of endogenous columns, which change with them.
    """
    from spsur_py.inference.multiplier import multiplier_of
    from spsur_py.inference.reduced_form import ReducedForm, spatial_filter_inverse

    system = model.system
    if any(regressor.gain for regressor in system.regressors):
        raise SpsurError(
            "The bootstrap cannot follow growth into its starting level. Use vcov='cluster', or "
            "take the level as the response, with dynamic=."
        )
    innovations = model.within.residuals(estimates.beta, estimates.lag, estimates.error)
    # A past response that the formula names stays as it is, like any other regressor.
    multiplier = multiplier_of(model, estimates.parameters, options.solves_responses)
    terms = [t for t in multiplier.feedback if not t.time_order or system.regressors[t.place].role]
    reduced = ReducedForm(system, terms, estimates.values)
    unfiltered = spatial_filter_inverse(system, estimates.error)
    rebuilt = {term.place: term for term in terms if term.place < len(system.regressors)}
    outside = {at: own for at, own in (unexplained or {}).items() if at not in rebuilt}
    starts = np.searchsorted(system.equation_of, system.equation_of)

    def resample(multiples: Array) -> Model:
        shocks = unfiltered(innovations * (multiples - 1)[:, None])
        columns: dict[int, Array] = {}
        for at, residuals in outside.items():
            source = system.regressors[at].lag_of
            if source is not None and starts[at] + source in columns:
                columns[at] = system.lag(columns[starts[at] + source])
            else:
                columns[at] = residuals * (multiples - 1)
            shocks[:, system.equation_of[at]] += estimates.values[at] * columns[at]
        y = reduced(shocks)
        columns |= {at: reduced.column(term, y) for at, term in rebuilt.items()}
        return with_changes(model, y, columns)

    return resample
