"""The data and weights that the cases name."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from spsur_py import SpsurError, datasets

_LOADERS = ("ncovr", "spc", "spain_covid")


class MissingDataError(SpsurError):
    """A data set that is not ours to redistribute has not been supplied."""


@cache
def _loaded(name):
    try:
        return getattr(datasets, f"load_{name}")()
    except SpsurError as error:
        raise MissingDataError(str(error).rstrip(".")) from error


def _read(name):
    path = Path(os.environ.get("SPSUR_DATA", ""), f"{name}.csv")
    if not path.is_file():
        raise MissingDataError(f"set SPSUR_DATA to the folder that holds {path.name}")
    return pd.read_csv(path)


@cache
def _toy():
    """60 units, 4 periods, 4 nearest neighbours. RandomState's stream is fixed for good."""
    random, units, periods = np.random.RandomState(7), 60, 4
    points = random.rand(units, 2)
    order = np.linalg.norm(points[:, None] - points, axis=2).argsort(axis=1)
    weights = np.zeros((units, units))
    np.put_along_axis(weights, order[:, 1:5], 0.25, axis=1)
    x1, x2, z, e1, e2, e3 = random.randn(6, periods, units)
    spread = np.linalg.inv(np.eye(units) - 0.4 * weights).T
    table = {"unit": np.arange(units) + 0 * x1, "time": np.arange(periods)[:, None] + 0 * x1}
    table |= {"x1": x1, "x2": x2, "z": z, "w": z + e1}  # w is endogenous in y3's equation
    table["y1"] = (1 + 2 * x1 + e1) @ spread
    table["y2"] = (2 - x2 + 0.6 * e1 + 0.8 * e2) @ spread
    table["y3"] = 1 + x1 + table["w"] + e1 + 0.5 * e3
    panel = pd.DataFrame({name: column.ravel().round(6) for name, column in table.items()})
    return {
        "toy": panel[:units],
        "toy_panel": panel,
        "toy_w": sparse.csr_array(weights),
        "toy_binary_w": sparse.csr_array(4 * weights),
        "toy_plain": weights,
    }


@cache
def load(name):
    """A table, a dense matrix, or for a name that ends in _w a sparse one."""
    if name.startswith("toy"):
        return _toy()[name]
    if name == "ncovr_long":
        wide = load("ncovr")
        parts = [
            pd.DataFrame(
                {"FIPS": wide["FIPS"], "year": 1900 + year}
                | {column: wide[f"{column}{year}"] for column in ("HR", "RD", "PS")}
            )
            for year in (60, 70, 80, 90)
        ]
        return pd.concat(parts, ignore_index=True)
    if name.removesuffix("_w") in _LOADERS:
        data, weights = _loaded(name.removesuffix("_w"))
        return weights.sparse if name.endswith("_w") else data
    table = _read(name)
    if not name.endswith("_w"):
        return table
    ends = table["from"] - 1, table["to"] - 1
    return sparse.csr_array((table["weight"], ends), shape=(np.max(ends) + 1,) * 2)
