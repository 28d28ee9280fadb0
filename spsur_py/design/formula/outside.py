"""Variables from outside the data, which the user hands over in `env`. They are only ever read."""

from __future__ import annotations

import datetime
import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spsur_py.design.formula.lags import variables_of
from spsur_py.design.formula.syntax import Node, parse_formula
from spsur_py.design.formula.values import State, Value, from_column
from spsur_py.design.rows.id_columns import as_frame
from spsur_py.errors import DataError, FormulaError, SpsurError, listing, suggestion
from spsur_py.resources import check_dense_fits

Env = Mapping[str, Any]
_BY_POSITION = "(position)"
_OUTSIDE = "(outside)"  # the state that says which rows the outside variables belong to


def checked_env(env: Any) -> Env:
    if env is None:
        return {}
    if not isinstance(env, Mapping):
        raise SpsurError(
            f"env must be a dict from names to values, as in env={{'z': z}}, not "
            f"{type(env).__name__}."
        )
    return env


def table_of(formula: Any, data: Any, env: Any) -> pd.DataFrame:
    """The data. Where there is none, a table with no columns and the response's rows."""
    if data is not None or not checked_env(env):
        return as_frame(data)
    left = [node for side in parse_formula(formula).left for node in variables_of(side)]
    if not left:
        raise FormulaError("The formula needs a response to the left of '~', as in 'y ~ x'.")
    if root_of(left[0]) not in env:
        name = root_of(left[0])
        raise FormulaError(f"There is no data, and env has no {name!r}.{suggestion(name, env)}")
    entries = (_entry(node, env) for node in left if root_of(node) in env)
    response = max(entries, key=len)
    rows = response.index if _is_labelled(response) else pd.RangeIndex(len(response))
    return pd.DataFrame(index=rows)


def with_keys(frame: pd.DataFrame, keys: Iterable[Any], env: Env) -> pd.DataFrame:
    """The frame with the unit and time columns that only `env` holds."""
    for key in keys:
        if isinstance(key, str) and key in env and key not in {*frame.columns, *frame.index.names}:
            column = outside_columns(Node("name", key), env, frame.index)
            if column.shape != (len(frame),):
                raise DataError(f"{key} must have one value for each of the {len(frame):,} rows.")
            frame = frame.assign(**{key: column.array})
    return frame


def root_of(node: Node) -> str:
    """The entry of `env` that a name or a part reads."""
    return (node.children[0] if node.kind == "part" else node).value


def used_entries(nodes: Iterable[Node], env: Env) -> dict[str, Any]:
    """Copies of the entries that these names and parts read, with tables cut to those columns."""
    readers: dict[str, list[Node]] = {}
    for node in nodes:
        readers.setdefault(root_of(node), []).append(node)
    kept: dict[str, Any] = {}
    for name, reading in readers.items():
        if name not in env:
            continue
        if all(node.kind == "part" and node.children[1].kind != "number" for node in reading):
            kept[name] = {n.children[1].value: _plain(_part(n, env[name])) for n in reading}
        else:
            kept[name] = _plain(env[name])
    return kept


def _plain(entry: Any) -> Any:
    if isinstance(entry, Mapping):
        return {key: _plain(value) for key, value in entry.items()}
    table = _as_pandas("An entry of env", entry).copy()
    return table if _is_labelled(entry) else table.set_axis(_positions(len(table)))


def _positions(count: int) -> pd.Index:
    """The index of values that came without labels, so that they are never matched by label."""
    return pd.RangeIndex(count, name=_BY_POSITION)


def _is_labelled(entry: Any) -> bool:
    return isinstance(entry, pd.Series | pd.DataFrame) and entry.index.name != _BY_POSITION


def _as_pandas(name: str, entry: Any) -> Any:
    """A Series, or for a matrix a DataFrame."""
    if isinstance(entry, pd.Series | pd.DataFrame):
        return entry
    if isinstance(entry, str | int | float | np.generic | datetime.date):
        return pd.Series([entry])
    if isinstance(entry, pd.Index | pd.api.extensions.ExtensionArray | range):
        return pd.Series(entry)
    if hasattr(entry, "columns") or getattr(getattr(entry, "dtype", None), "names", None):
        return as_frame(entry)
    if type(entry).__module__.startswith("polars"):
        return as_frame(entry.to_frame()).iloc[:, 0]
    if sparse.issparse(entry):
        check_dense_fits(*entry.shape, f"{name}, as regressors,")  # type: ignore[call-arg]
        entry = entry.toarray()
    if isinstance(entry, np.ma.MaskedArray):
        entry = entry.tolist()  # with None where it is masked
    if isinstance(entry, list | tuple) and not any(np.ndim(cell) for cell in entry[:1]):
        return pd.Series(entry)
    if isinstance(entry, list | tuple) or hasattr(entry, "__array__"):
        with suppress(ValueError):
            array = np.atleast_1d(np.asarray(entry))
            return pd.Series(array) if array.ndim == 1 else pd.DataFrame(array)
    advice = f" Name one of its columns, as in {name}$x." if isinstance(entry, Mapping) else ""
    raise DataError(
        f"{name} in env is of type {type(entry).__name__}. A formula takes a number, a vector or a "
        f"matrix.{advice}"
    )


def _part(node: Node, entry: Any) -> Any:
    name, key = root_of(node), node.children[1]
    table = entry if isinstance(entry, Mapping) else _as_pandas(name, entry)
    if isinstance(table, pd.Series):
        raise FormulaError(f"{node.text} needs a table or a matrix, but {name} is a vector.")
    labels = list(table)
    if key.kind == "number":
        place = float(key.value.rstrip("L"))
        if not (place.is_integer() and 1 <= place <= len(labels)):
            raise FormulaError(f"{node.text}: the columns of {name} are 1 to {len(labels)}.")
        places = [int(place) - 1]
    else:
        places = [at for at, label in enumerate(labels) if str(label) == key.value]
    if len(places) != 1:
        hint = suggestion(key.value, labels) or f" It has {listing(labels, 12)}."
        raise FormulaError(
            f"{name} has {len(places) or 'no'} column{'s' if places else ''} {key.value!r}."
            + ("" if places else hint)
        )
    if isinstance(table, Mapping):
        return table[labels[places[0]]]
    column = table.iloc[:, places[0]]
    return column if _is_labelled(entry) else column.set_axis(_positions(len(column)))


def _entry(node: Node, env: Env) -> Any:
    entry = env[root_of(node)]
    entry = _part(node, entry) if node.kind == "part" else entry
    table = _as_pandas(node.text, entry)
    return table if _is_labelled(entry) else table.set_axis(_positions(len(table)))


def outside_columns(node: Node, env: Env, rows: pd.Index) -> Any:
    """A Series or DataFrame. One with row labels is put in the order of `rows`."""
    entry = _entry(node, env)
    labels = entry.index
    if not _is_labelled(entry) or len(entry) < len(rows) or labels.equals(rows):
        return entry
    counting = [index.equals(pd.RangeIndex(len(index))) for index in (labels, rows)]
    shared = rows.isin(labels) if rows.nlevels == labels.nlevels else np.zeros(1, dtype=bool)
    if labels.is_unique and rows.is_unique and shared.all():
        if counting[1] and len(entry) > len(rows):
            return entry  # a subsample that was numbered afresh cannot say which rows it kept
        if any(counting) and len(entry) == len(rows):
            raise DataError(
                f"{node.text} has the data's row numbers in another order. To match its values by "
                "label, pass it through .loc[data.index]; by position, through .to_numpy()."
            )
        return entry.reindex(rows)
    if len(entry) == len(rows) and (shared.any() or not any(counting)):
        raise DataError(
            f"The row labels of {node.text} are not the data's. To match its values by position, "
            "pass it through .to_numpy()."
        )
    return entry


def from_matrix(name: str, table: pd.DataFrame) -> Value:
    """A block of regressors, named as R names a matrix's columns: Xa and Xb, or X1 and X2."""
    columns = [from_column(table.iloc[:, at]) for at in range(table.shape[1])]
    if not columns or any(column.is_category for column in columns):
        raise DataError(
            f"{name} must have only columns of numbers to serve as a matrix. Name a category by "
            f"itself, as in {name}$g."
        )
    numbered = table.columns.equals(pd.RangeIndex(len(columns)))
    suffixes = range(1, len(columns) + 1) if numbered else table.columns
    if len(columns) == 1:
        return Value("number", columns[0].data)
    data = np.column_stack([column.data for column in columns])
    return Value("number", data, suffixes=tuple(map(str, suffixes)))


def remember_rows(
    states: dict[str, State], outside: Mapping[Node, Value], frame: pd.DataFrame, keys: list[str]
) -> None:
    """Record which rows the outside variables describe, and which columns could stand for them."""
    if not outside:
        return
    members = [node.children[1].value for node in outside if node.kind == "part"]
    stand_ins: dict[str, tuple[str, ...]] = {}
    for node, value in outside.items():
        names = value.suffixes if node.kind == "name" else (node.children[1].value,)
        columns = value.data.reshape(len(frame), -1).T
        differs = any(
            members.count(name) > 1
            or (name in frame and not np.array_equal(from_column(frame[name]).data, column, True))
            for name, column in zip(names, columns, strict=False)
        )
        stand_ins[node.text] = () if differs else names
    keys = [key for key in keys if key in frame]
    states[_OUTSIDE] = {"stand_ins": stand_ins, "keys": keys, "rows": _row_hash(frame, keys)}


def _row_hash(frame: pd.DataFrame, keys: list[str]) -> str:
    labels = frame[[key for key in keys if key in frame]].astype(str)
    return hashlib.sha256(pd.util.hash_pandas_object(labels).to_numpy().tobytes()).hexdigest()


def for_new_rows(
    nodes: Iterable[Node], states: Mapping[str, State], frame: pd.DataFrame, env: Env, fitted: Env
) -> Env:
    """`env` for new data, whose own columns come first. The fit's values serve only its rows."""
    if _OUTSIDE not in states:
        return env
    state, renewed = states[_OUTSIDE], dict(env)
    for node in dict.fromkeys(variable for whole in nodes for variable in variables_of(whole)):
        name, columns = root_of(node), list(state["stand_ins"].get(node.text, ()))
        spelling = node.value if node.kind == "name" else node.text
        if (
            node.text not in state["stand_ins"]
            or spelling in frame
            or env.get(name) is not fitted[name]
        ):
            continue
        if columns and set(columns) <= set(frame) and node.kind == "name":
            renewed[name] = frame[columns]
        elif columns and set(columns) <= set(frame):
            renewed[name] = {**dict(renewed[name].items()), columns[0]: frame[columns[0]]}
        elif _row_hash(frame, state["keys"]) != state["rows"]:
            wanted = listing(map(repr, columns or [spelling]))
            raise DataError(
                f"{node.text} came from env, with a value for each row of the fit's data, and the "
                f"new data has other rows. Give it the column {wanted}."
            )
    return renewed
