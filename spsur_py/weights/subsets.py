"""Which units the arguments of `Weights.subset` and `Weights.with_ids` mean."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Indices
from spsur_py.errors import WeightsError, listing
from spsur_py.weights.ids import match_ids
from spsur_py.weights.matrix import Weights


def chosen_positions(weights: Weights, units: Any) -> Indices:
    """From a mask, ids or positions. A panel's column may repeat each id."""
    if not pd.api.types.is_list_like(units) or getattr(units, "ndim", 1) != 1:
        raise WeightsError("subset() takes a sequence: of ids, or of True and False for each unit.")
    given = pd.Index(units, tupleize_cols=False)
    if given.hasnans:
        raise WeightsError("subset() was given a missing value.")
    if given.inferred_type == "boolean":
        positions = _masked(weights, units)
    else:
        given = given.unique()
        known = np.arange(weights.n) if weights.ids is None else weights.ids
        positions = match_ids(given, known)
        if (positions < 0).any():
            advice = f" They have no ids, so give positions from 0 to {weights.n - 1:,}."
            raise WeightsError(
                f"The weights have no unit {listing(given[positions < 0])}."
                + advice * (weights.ids is None)
            )
    if not len(positions):
        raise WeightsError("subset() leaves no unit.")
    return np.sort(positions) if isinstance(units, set | frozenset) else positions


def _masked(weights: Weights, mask: Any) -> Indices:
    chosen = np.asarray(mask, dtype=bool)
    if len(chosen) != weights.n:
        raise WeightsError(f"The weights have {weights.n:,} units, but the mask {len(chosen):,}.")
    if isinstance(mask, pd.Series) and weights.ids is not None and not _has_row_numbers(mask):
        places = match_ids(mask.index, weights.ids)
        if places.min() >= 0:
            return np.sort(places[chosen])
    if _was_sorted_since(weights, mask):
        raise WeightsError(
            "The mask's row labels show that its table has been sorted, so it may not follow the "
            "weights. Give ids; or, if it does follow them, mask.to_numpy()."
        )
    return np.flatnonzero(chosen)


def check_ids_order(weights: Weights, ids: Any) -> None:
    """Ids in the wrong order would be trusted ever after."""
    if _was_sorted_since(weights, ids):
        raise WeightsError(
            "The ids' row labels show that their table has been sorted. If the weights follow its "
            "earlier order, pass ids.sort_index(); if its present order, ids.to_numpy()."
        )


def _has_row_numbers(column: pd.Series) -> bool:
    return column.index.name is None and column.index.dtype.kind in "iu"


def _was_sorted_since(weights: Weights, column: Any) -> bool:
    if not isinstance(column, pd.Series) or not _has_row_numbers(column):
        return False
    labels = None if weights._origin is None else weights._origin.labels
    as_built = labels is not None and labels.equals(column.index)
    return not as_built and not column.index.is_monotonic_increasing
