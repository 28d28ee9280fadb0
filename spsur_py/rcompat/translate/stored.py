"""What an R data file holds. The translation depends on the types, so the file is looked into."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import spsur_py as sp
from spsur_py.errors import SpsurError
from spsur_py.files.r_frames import is_frame
from spsur_py.files.r_objects import RValue, r_objects
from spsur_py.rcompat.translate import columns
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import call, literal
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.values import Declined, Value

FOLDER = "FROM_R"  # the Python variable that names the folder of the objects that R saved
_CELLS = {"f": "float", "i": "number", "u": "number", "b": "bool"}


def existing(scope: Scope, path: Value) -> Path:
    if path.constant is not None:
        for folder in scope.folders:
            file: Path = folder / os.path.expanduser(path.constant)
            if os.path.isfile(file):
                return file
    raise Declined(f"the file {path.code} is not here, so what it holds is not known")


def objects_in(scope: Scope, path: Value, is_workspace: bool) -> dict[str, Value]:
    file = existing(scope, path)
    try:
        return {
            name: described(scope, saved, file, path.code, name if is_workspace else None)
            for name, saved in r_objects(file).items()
        }
    except SpsurError as error:
        raise Declined(f"{path.code} cannot be read: {error}") from None


def described(scope: Scope, saved: RValue, file: Path, path: str, name: str | None) -> Value:
    """The code that reads one object, and what is known of it."""
    options = {"name": name and literal(name)}
    weights, size = call("sp.read_weights", path, **options), scope.symbol("d")
    if is_frame(saved) and saved.kind != "S4":
        variety = "sf" if "sf" in saved.classes else "tibble" if "tbl_df" in saved.classes else ""
        return table_in(scope, file, path, name, variety, len(saved.strings("names")))
    if "listw" in saved.classes:
        has_islands = any(
            neighbours.array().tolist() == [0] for neighbours in saved.named()["neighbours"].items()
        )
        return v.result(weights, "weights", shape=(size,), constant=has_islands or None)
    if "nb" in saved.classes:
        return v.result(f"sp.Neighbours({weights}.sparse)", "neighbours", shape=(size,))
    is_square = saved.is_numeric and len(saved.shape) == 2 and len(set(saved.shape)) == 1
    if is_square or any(class_name.endswith("Matrix") for class_name in saved.classes):
        return v.result(weights, "weights matrix", shape=(size, size))
    return Value("", v.ABSENT, variety="is not a data frame, weights or a square matrix")


def table_in(
    scope: Scope, file: Path, path: str, name: str | None = None, variety: str = "", width: int = 0
) -> Value:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the translation gives them when it runs
            table = sp.read_data(file, name=name)
    except (SpsurError, ImportError) as error:
        raise Declined(f"{path} cannot be read: {error}") from None
    known = {str(label): _column(table[label], path.startswith(FOLDER)) for label in table.columns}
    if variety == "sf":
        shapes = [label for label, column in known.items() if column.kind == v.OBJECT]
        if shapes != ["geometry"]:
            known["geometry"] = v.result("", "shapes") if shapes else Value("", v.ABSENT)
            known[columns.UNEVEN] = Value("", v.ABSENT)
    if width not in (0, len(table.columns)):
        known[columns.UNEVEN] = Value("", v.ABSENT)
    code = call("sp.read_data", path, name=name and literal(name))
    return columns.frame(code, scope.symbol("d"), known, None, variety)


def _column(column: Any, is_final: bool) -> Value:
    """A user's file may gain missing values later. One that we saved does not."""
    name = str(column.dtype)
    if name == "geometry":
        return v.result("", "shapes")
    cells = {"category": "factor", "boolean": "flag", "object": "text", "str": "text"}.get(name)
    cells = cells or (_CELLS.get(column.dtype.kind, "other") if name.islower() else "other")
    is_complete = cells == "bool" or (
        is_final and not column.isin([np.inf, -np.inf]).any() and column.notna().all()
    )
    return Value("", v.VECTOR, cells, gaps=not is_complete, integer=name.startswith("int"))
