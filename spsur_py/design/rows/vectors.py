"""Clusters and coordinates that come apart from the table, matched to its rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.row_map import RowMap
from spsur_py.design.rows.id_columns import Clues, key_column
from spsur_py.design.rows.order import counts_rows
from spsur_py.errors import DataError, option_name
from spsur_py.weights.ids import match_ids

_FEWEST_UNITS, _MOST_LINKS = 30, 5000
# Another order is suspected if it brings neighbours this much closer together.
_MUCH_CLOSER = 0.7


def by_period_and_unit(data: pd.DataFrame, row_map: RowMap, key: Any, argument: str) -> Any:
    """The values of a column or vector, as periods × units. A Series goes by its labels."""
    if isinstance(key, pd.Series) and not key.index.equals(data.index):
        places = _by_labels(data, row_map, key, argument)
        if places is not None:
            cells = key.iloc[places.ravel()]
            return _plain(key_column(cells.to_frame("it"), "it", argument)).reshape(places.shape)
    vector = key.array if isinstance(key, pd.Series) else key
    return _plain(key_column(data, vector, argument))[row_map.rows]


def _plain(column: pd.Series) -> Any:
    return column.to_numpy(dtype=getattr(column.dtype, "numpy_dtype", None))


def _by_labels(
    data: pd.DataFrame, row_map: RowMap, key: pd.Series, argument: str
) -> Indices | None:
    """Each cell's position in the Series, or None if it has no labels but 0, 1, 2, ..."""
    firsts = np.flatnonzero(~key.index.duplicated())
    labels = key.index[firsts]
    codes = pd.factorize(key)[0]
    if (codes == codes[firsts][labels.get_indexer(key.index)]).all():  # one value a label
        of_units = labels.name is not None and labels.name == row_map.units.name
        if not of_units and labels.nlevels == data.index.nlevels:
            found = labels.get_indexer(data.index)
            # A subsample that was numbered afresh cannot say which rows it kept.
            renumbered = len(key) != len(data) and data.index.equals(pd.RangeIndex(len(data)))
            counted = len(key) == len(data) and key.index.is_unique and not data.index.is_unique
            if found.min() >= 0 and not (renumbered or counted):
                return np.asarray(firsts[found[row_map.rows]])
        if labels.nlevels == 1 and (labels.name is not None or labels.dtype.kind not in "iu"):
            found = match_ids(row_map.units, labels)
            if found.min() >= 0 and (of_units or not counts_rows(labels)):
                return np.tile(firsts[found], (len(row_map.rows), 1))
    if key.index.equals(pd.RangeIndex(len(key))):
        return None
    raise DataError(
        f"{option_name(argument)}: its row labels are neither the data's nor the units' ids, or "
        "one label has several values. Make it a column of the data. To match its values by "
        "position, pass it through .to_numpy()."
    )


def check_order(
    data: pd.DataFrame, row_map: RowMap, keys: list[Any], used: list[Any], argument: str
) -> None:
    """Refuse vectors that seem to follow the table as it was before a sort, or else the weights."""
    if any(isinstance(key, str | int) for key in keys):
        return
    cause = _reordered_column(data, row_map, used[0]) or _closer_otherwise(
        data, row_map, keys, used, argument == "coords"
    )
    if cause:
        raise DataError(
            f"{argument} does not seem to follow the data's rows: {cause}. Make it part of the "
            "data and pass the names of the columns."
        )


def _reordered_column(data: pd.DataFrame, row_map: RowMap, used: Any) -> str:
    as_used, cause = pd.Series(used.ravel()), ""
    counts = as_used.value_counts()
    for name, column in Clues(data).columns.items():
        if _may_hold(column, counts.index[0]):
            in_column = pd.Series(column.to_numpy()[row_map.rows.ravel()])
            if in_column.nunique() == len(counts) and in_column.value_counts().reindex(
                counts.index
            ).equals(counts):
                if np.array_equal(pd.factorize(in_column)[0], pd.factorize(as_used)[0]):
                    return ""
                cause = f"it has the values of the column {name!r} in another order"
    return cause


def _may_hold(column: pd.Series, value: Any) -> bool:
    return isinstance(column.iloc[0], str) == isinstance(value, str) and np.isscalar(column.iloc[0])


def _closer_otherwise(
    data: pd.DataFrame, row_map: RowMap, keys: list[Any], used: list[Any], measured: bool
) -> str:
    if not row_map.weights or len(row_map.units) < _FEWEST_UNITS or len(keys[0]) != len(data):
        return ""
    links = row_map.weights[0]._matrix.tocoo()
    some = slice(None, None, 1 + links.nnz // _MOST_LINKS)
    one, other = links.row[some], links.col[some]

    def apart(columns: list[Any]) -> float:
        gaps: list[Array] = [
            np.abs(column[one] - column[other]) if measured else column[one] != column[other]
            for column in columns
        ]
        return float(np.sum(gaps))

    as_used = apart([by_period[0] for by_period in used])
    for words, rows in _other_orders(data, row_map):
        given = [np.ravel(key)[rows] for key in keys]
        if apart(given) < _MUCH_CLOSER * as_used:
            return f"neighbours are far more alike in it if it is taken {words}"
    return ""


def _other_orders(data: pd.DataFrame, row_map: RowMap) -> Iterator[tuple[str, Indices]]:
    yield "in the weights' order", row_map.kept
    yield "in the order of the rows", row_map.rows[0]
    numbers = Clues(data).row_numbers
    if numbers is not None:
        yield "in the rows' original order", np.argsort(np.argsort(numbers))[row_map.rows[0]]
