"""Where the rows of a prediction lie among a fitted panel's units and periods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.model import Model
from spsur_py.design.new_data import regressors_on
from spsur_py.design.rows.grid import is_numbered
from spsur_py.design.rows.id_columns import as_frame, index_names, key_column
from spsur_py.design.rows.order import period_codes
from spsur_py.design.sample import Sample
from spsur_py.design.usable import USED_UP, check_no_gaps
from spsur_py.errors import DataError, SpsurError, counted, listing
from spsur_py.resources import check_dense_fits
from spsur_py.results.fits.prediction import new_recipe, with_placeholders
from spsur_py.weights.ids import match_ids
from spsur_py.weights.matrix import Weights

if TYPE_CHECKING:
    from spsur_py.results.fits.fit import Fit


@dataclass(frozen=True)
class NewPeriods:
    """A balanced panel of regressors, stacked period after period."""

    regressors: list[Array]  # each equation's, without the columns that the model adds
    units: Indices  # positions among the fit's, if it needs them
    periods: Indices  # likewise; those after the sample count on from its length
    weights: Weights | None
    rows: Indices  # each one's place in the table that is returned, or −1
    labels: pd.Index  # of that table


def _as_the_formula_gave(model: Model) -> Model:
    return model.with_equations(
        [
            equation.with_only([at for at, own in enumerate(equation.regressors) if not own.role])
            for equation in model.system.equations
        ]
    )


def of_the_sample(fit: Fit) -> NewPeriods:
    """The fit's own rows."""
    system, sample = _as_the_formula_gave(fit._model).system, fit._model.sample
    labels = (
        fit._data.index if fit._model.codings else pd.RangeIndex(len(sample.all_units) * fit.Tm)
    )
    x = [equation.x for equation in system.equations]
    return NewPeriods(
        x, np.arange(fit.N), np.arange(fit.Tm), system.weights, sample.rows.ravel(), labels
    )


def held_at_last(fit: Fit, steps: int) -> NewPeriods:
    """So many periods after the sample, with the last period's regressors."""
    own = of_the_sample(fit)
    if _has_time_lags(fit._model):
        raise SpsurError("The formula has lags in time, so give the coming periods as newdata.")
    check_dense_fits(steps * fit.N, 4 * len(fit._system.regressors), "The forecasts")
    units = fit._model.sample.units
    labels = pd.MultiIndex.from_arrays(
        [units[np.tile(own.units, steps)], np.arange(1, steps + 1).repeat(fit.N)],
        names=[units.name or "unit", "step"],
    )
    x = [np.tile(x[-fit.N :], (steps, 1)) for x in own.regressors]
    periods, rows = fit.Tm + np.arange(steps), np.arange(len(labels))
    return replace(own, regressors=x, periods=periods, rows=rows, labels=labels)


def _has_time_lags(model: Model) -> bool:
    return any(
        not own.role and (own.time_order or own.variables != own.current_variables)
        for own in model.system.regressors
    )


def of_new_data(
    fit: Fit, newdata: Any, listw: Any, zero_policy: Any, changes: Mapping[str, Any]
) -> NewPeriods:
    """The rows of a table, matched to the fit's units and periods."""
    model = fit._model
    if not model.codings:
        raise SpsurError("A fit with effects predicts new data only if it was given a formula.")
    given = fit._data if newdata is None else as_frame(newdata)
    recipe = new_recipe(fit, given, listw, zero_policy, changes)
    frame = given
    places: Indices = np.arange(len(given))
    keys = index_names(recipe.index)
    if len(keys) == 2:
        frame, places = _with_history(fit, given, keys)
        if recipe.weights and listw is None:
            recipe = replace(recipe, weights=(_labelled(model.sample),), order=None)
    plain = _as_the_formula_gave(model)
    sample, _, blocks = regressors_on(plain, with_placeholders(fit, frame), recipe)
    sample, blocks = _from_the_first_usable_period(model, sample, blocks)
    weights = sample.weights[0] if sample.weights else None
    units, periods = _units(model, sample, weights is not None), _periods(model, sample)
    return NewPeriods(blocks, units, periods, weights, places[sample.rows.ravel()], given.index)


def _labelled(sample: Sample) -> Weights:
    return Weights(sample.weights[0]._matrix, sample.units)


def _with_history(
    fit: Fit, frame: pd.DataFrame, keys: tuple[Any, ...]
) -> tuple[pd.DataFrame, Indices]:
    """Without the units that the fit dropped, and with the earlier periods that lags need."""
    sample, places = fit._model.sample, np.arange(len(frame))
    if _has_time_lags(fit._model) and keys == index_names(fit._model.recipe.index):
        old = fit._data
        earlier = old[
            ~key_column(old, keys[1], "index")
            .isin(key_column(frame, keys[1], "newdata"))
            .to_numpy()
        ]
        frame, places = pd.concat([earlier, frame]), np.r_[np.full(len(earlier), -1), places]
    if len(sample.dropped):
        codes, labels = pd.factorize(key_column(frame, keys[0], "newdata"))
        kept = (match_ids(labels, sample.dropped) < 0)[codes]
        frame, places = frame[kept], places[kept]
    return frame, places


def _from_the_first_usable_period(
    model: Model, sample: Sample, blocks: list[Array]
) -> tuple[Sample, list[Array]]:
    """The periods that the time lag used up have no prediction."""
    used_up = model.codings[0].states.get(USED_UP, {}).get("periods", ())
    kept = ~sample.periods.isin(used_up)
    if kept.all() or not model.is_dynamic:
        return sample, blocks
    rows = kept.repeat(len(sample.units))
    return replace(sample, rows=sample.rows[kept], periods=sample.periods[kept]), [
        x[rows] for x in blocks
    ]


def _units(model: Model, sample: Sample, spatial: bool) -> Indices:
    found: Indices = match_ids(sample.units, model.sample.units)
    if (found < 0).any():
        raise DataError(
            f"newdata has {counted(int((found < 0).sum()), 'unit')} that the fit has not seen: "
            f"{listing(sample.units[found < 0])}. A panel predicts for its own units."
        )
    absent = np.setdiff1d(np.arange(len(model.sample.units)), found)
    if spatial and len(absent):
        raise DataError(
            "Each unit's prediction depends on its neighbours, so newdata needs all the fit's "
            f"units, with no missing regressor. It lacks {listing(model.sample.units[absent])}."
        )
    return found


def _periods(model: Model, sample: Sample) -> Indices:
    known, wanted = model.sample.periods, sample.periods
    if not (model.panel.time_effects or model.is_dynamic):
        return np.zeros(len(wanted), dtype=int)
    if (is_numbered(wanted) or is_numbered(known)) and not wanted.equals(known):
        raise DataError(
            "The fit must know which periods newdata holds. Fit and predict with "
            "index=(unit, time), or forecast with steps=."
        )
    found: Indices = known.get_indexer(wanted)
    later = wanted[found < 0]
    if len(later):
        whole = known.append(later).rename(known.name)
        if (period_codes(whole.to_series())[0][len(known) :] < len(known)).any():
            raise DataError(
                f"newdata has periods that are neither the fit's nor after them: {listing(later)}."
            )
        if model.is_dynamic:
            check_no_gaps(whole, "A forecast")
        found[found < 0] = len(known) + np.arange(len(later))
    return found
