"""Formats whose columns carry their own types: Stata, Parquet and maps."""

from __future__ import annotations

import importlib.util
import io
from pathlib import Path

import numpy as np
import pandas as pd

from spsur_py.errors import require, warn
from spsur_py.files.source import content, one_of, parsing


def stata_frame(path: Path) -> pd.DataFrame:
    """A column becomes categories only if every one of its values has a label."""
    raw = content(path)
    with parsing("a Stata file"), np.errstate(over="ignore"):  # in a damaged header
        with pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True) as reader:
            frame, has_labels = reader.read(), bool(reader.value_labels())
        labelled = frame
        if has_labels:
            try:
                labelled = pd.read_stata(io.BytesIO(raw), order_categoricals=False)
            except ValueError:
                warn("Some of the file's value labels repeat, so its codes are kept as numbers.")
    for name, column in labelled.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            bare = [isinstance(level, str) for level in column.cat.categories].count(False)
            if not bare:
                frame[name] = column
            elif bare < len(column.cat.categories):
                warn(f"Column {name} has labels for only some values, so it is kept as numbers.")
        elif pd.api.types.infer_dtype(column) == "string":
            frame[name] = column.mask(column == "")  # Stata's missing text
    narrow = {name: kind for name, kind in frame.dtypes.items() if kind.kind in "if"}
    return frame.astype({name: f"{kind.kind}8" for name, kind in narrow.items()})


def parquet_frame(path: Path) -> pd.DataFrame:
    """With its geometry, if it has one and geopandas is installed."""
    parquet = require("pyarrow.parquet", "files", "Reading a Parquet file")
    with parsing("a Parquet file"):
        is_map = b"geo" in (parquet.read_schema(path).metadata or {})
        if is_map and importlib.util.find_spec("geopandas"):
            return require("geopandas", "geo", "Reading a map").read_parquet(path)
        return pd.read_parquet(path)


def map_frame(path: Path, name: str | None, encoding: str | None) -> pd.DataFrame:
    """A layer of a shapefile, GeoPackage or GeoJSON file."""
    geopandas = require("geopandas", "geo", "Reading a map")
    if path.suffix.lower() == ".shp" and not any(
        path.with_suffix(table).exists() for table in (".dbf", ".DBF")
    ):
        warn(f"{path.stem}.dbf, which holds the columns, is not beside {path.name}.")
    with parsing("a map"):
        layer = one_of(list(geopandas.list_layers(path.absolute())["name"]), name, "layer")
        options = {"encoding": encoding} if encoding else {}
        return geopandas.read_file(path.absolute(), layer=layer, **options)
