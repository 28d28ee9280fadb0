"""A fit's residuals, matched to its own weights or to others."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Sparse
from spsur_py.design.model import Model
from spsur_py.design.new_data import arranged
from spsur_py.design.sample import Sample
from spsur_py.errors import SpsurError, WeightsError, counted
from spsur_py.inference.moran import Regression
from spsur_py.results.fits.diagnostics import regression
from spsur_py.results.fits.fit import Fit
from spsur_py.results.fits.parts import SOURCE
from spsur_py.weights.convert import as_weights
from spsur_py.weights.matrix import Weights


def residuals_by_unit(fit: Any, listw: Any, order: Any) -> tuple[list[Regression], Sparse, Sample]:
    """Each equation with a matrix that follows its rows, and the sample with those weights."""
    if not isinstance(fit, Fit):
        raise SpsurError(f"x must be a fit or a variable, not a {type(fit).__name__}.")
    sample, equations = fit._model.sample, [regression(fit, g) for g in range(fit.G)]
    if listw is None:
        if order is not None:
            raise SpsurError(
                "The fit has already matched its rows. order= goes with another listw."
            )
        if not sample.weights:
            raise WeightsError("This model was fitted without weights. Pass listw=.")
        return equations, sample.weights[0]._matrix, sample
    other = _with_weights(fit, as_weights(listw), order)
    matrix = other.weights[0]._matrix
    places = pd.Index(sample.rows.ravel()).get_indexer(other.rows.ravel())
    if len(other.units) == fit.N:
        back = np.argsort(places[: fit.N] % fit.N)
        return equations, matrix[back][:, back], other
    # A model without weights takes a panel's rows as one long period.
    equations = [
        replace(
            each,
            residuals=each.residuals[places],
            exogenous=each.exogenous[places],
            instrumented=each.instrumented[places],
            period_effect=np.ones(len(other.units)),
        )
        for each in equations
    ]
    return equations, matrix, other


def _with_weights(fit: Any, weights: Weights, order: Any) -> Sample:
    """The rows that were fitted, matched to `weights` as they would have been in the fit."""
    model: Model = fit._model
    data = fit.call.data
    own, recipe = model.sample, model.recipe
    if weights.n == len(own.units) < len(own.all_units) and weights.ids is None:
        return replace(own, weights=(weights,))  # already cut to the units that were fitted
    if data is None:
        data, order = pd.DataFrame(index=range(len(own.all_units) * len(own.periods))), "rows"
    recipe = replace(recipe, weights=(weights,), order=recipe.order if order is None else order)
    other = arranged(model, data, recipe)
    unused = np.ones(len(data), dtype=bool)
    unused[own.rows] = False
    periods = ~unused[other.rows].all(axis=1)
    other = replace(other, rows=other.rows[periods], periods=other.periods[periods]).without(unused)
    if len(own.periods) > 1 and len(other.units) != len(own.units):
        raise WeightsError(
            f"The fit has {counted(len(own.units), 'unit')}, but listw has {weights.n:,}."
        )
    return other


def source_of(x: Any) -> tuple[Fit, list[int]] | None:
    """The fit and the equations whose innovations `x` holds, if a fit gave it out unchanged."""
    fit = getattr(getattr(x, "attrs", {}).get(SOURCE), "fit", None)
    if fit is None:
        return None
    # Before the spatial error is filtered out, residuals are not meant to be independent.
    innovations, values = fit._residuals("filtered"), np.asarray(x, dtype=float)
    values = values.reshape(len(values), -1)
    values = values[~np.isnan(values).all(axis=1)]
    if np.array_equal(values, innovations) or np.array_equal(
        values.ravel(), fit._system.stacked(innovations)
    ):
        return fit, list(range(fit.G))
    equal = [g for g in range(fit.G) if np.array_equal(values.ravel(), innovations[:, g])]
    return (fit, equal) if equal else None
