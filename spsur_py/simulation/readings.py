"""Whatever an estimator returns, as rows of named numbers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from spsur_py.errors import SpsurError

FIGURES = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
# A label (the keys of the dicts around it), a term, then the FIGURES.
Reading = tuple[str, str, float, float, float, float, float, float]
_NAN = math.nan


def read(returned: Any) -> list[Reading]:
    """One row for each estimate or test."""
    rows = _read(returned, ())
    if not rows:
        raise SpsurError(f"estimate returned an empty {type(returned).__name__}.")
    if len({row[:2] for row in rows}) < len(rows):
        names = [row[:2] for row in rows]
        twice = next(name for name in names if names.count(name) > 1)
        raise SpsurError(
            f"estimate returned two results called {twice[1]!r}. Return a dict that gives each "
            "its own key."
        )
    return rows


def _read(value: Any, path: tuple[str, ...]) -> list[Reading]:
    if isinstance(value, Real | np.bool_) or (value is None and path):
        return [_single(path, "value", {"estimate": value})]
    if isinstance(value, Mapping):
        if value and _is_one_result(value):
            return [_single(path, "value", value)]
        return [row for key, part in value.items() for row in _read(part, (*path, str(key)))]
    if hasattr(value, "tidy"):
        return _read_result(value, path)
    if hasattr(value, "pvalue") and hasattr(value, "statistic"):  # SciPy's tests
        return [_single(path, "test", {"statistic": value.statistic, "p_value": value.pvalue})]
    if hasattr(value, "columns") and hasattr(value, "index"):
        return _read_frame(value, path)
    if hasattr(value, "to_dict") and hasattr(value, "index"):
        if value.index.is_unique:
            return _read(value.to_dict(), path)
        return [row for key, part in value.items() for row in _read(part, (*path, str(key)))]
    if hasattr(value, "_asdict"):
        return _read(value._asdict(), path)
    if isinstance(value, np.ndarray | list | tuple):
        if isinstance(value, np.ndarray) and value.ndim == 0:
            return _read(value.item(), path)
        name = path[-1] if path else "value"
        parts = enumerate(np.asarray(value) if isinstance(value, np.ndarray) else value)
        return [row for at, part in parts for row in _read(part, (*path[:-1], f"{name}[{at}]"))]
    if value is None:
        raise SpsurError("estimate returned None. Does it end with a return statement?")
    where = f" under {'.'.join(path)!r}" if path else ""
    raise SpsurError(
        f"estimate returned a {type(value).__name__}{where}. It may return a fit, a test, a "
        "number, a Series, or a dict of these."
    )


def _is_one_result(figures: Mapping[Any, Any]) -> bool:
    return set(figures) <= set(FIGURES) and all(isinstance(v, Real) for v in figures.values())


def _single(path: tuple[str, ...], default: str, figures: Mapping[str, Any]) -> Reading:
    """One result takes its name from its key."""
    return _row(path[:-1], path[-1] if path else default, [figures.get(f) for f in FIGURES])


def _row(path: tuple[str, ...], term: Any, figures: Any) -> Reading:
    a, b, c, d, e, f = (_NAN if figure is None else float(figure) for figure in figures)
    return ".".join(path), str(term), a, b, c, d, e, f


def _read_result(result: Any, path: tuple[str, ...]) -> list[Reading]:
    # Tests are read directly: a frame for each replication would cost more than many a test does.
    if hasattr(type(result), "stat_names"):
        return [row for test in result for row in _read_result(test, (*path, test.method))]
    if hasattr(type(result), "p_value") and hasattr(result, "method"):
        figures = {"statistic": result.statistic, "p_value": result.p_value}
        return [_single(path, result.method, figures)]
    return _read_frame(result.tidy(), path)


def _read_frame(frame: Any, path: tuple[str, ...]) -> list[Reading]:
    columns = dict(zip(frame.columns, frame.to_numpy(dtype=object).T.tolist(), strict=True))
    if not len(frame):
        return []
    if not {"estimate", "p_value"} & columns.keys():
        return [
            row
            for name, column in columns.items()
            for term, part in zip(frame.index, column, strict=True)
            for row in _read(part, (*path, str(name), str(term)))
        ]
    figures = zip(*(columns.get(name, [None] * len(frame)) for name in FIGURES), strict=True)
    terms = _row_names(columns) or frame.index
    return [_row(path, term, row) for term, row in zip(terms, figures, strict=True)]


def _row_names(columns: Mapping[Any, list[Any]]) -> list[str]:
    """The terms, with such other text as tells equal ones apart: 'x_1 direct', 'x_1 total'."""
    names = columns.get("term") or columns.get("test") or []
    for heading, column in columns.items():
        if heading == "equation" or isinstance(column[0], str):
            pairs = zip(names or [""] * len(column), column, strict=True)
            longer = [f"{name} {part}".strip() for name, part in pairs]
            if len(set(longer)) > len(set(names)):
                names = longer
    return names
