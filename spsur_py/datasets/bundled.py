"""The data that ships with the package."""

from __future__ import annotations

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from spsur_py.errors import choose
from spsur_py.weights.matrix import Weights


def shipped(in_wheel: str, in_checkout: str) -> Path:
    """A folder that a wheel carries inside the package, and a checkout outside it."""
    package = Path(__file__).parents[1]
    return package / in_wheel if (package / in_wheel).is_dir() else package.parent / in_checkout


def _folder() -> Path:
    return shipped("datasets/files", "datasets")


def load_ncovr() -> tuple[pd.DataFrame, Weights]:
    """Homicides and social conditions in 3,085 US counties, 1960 to 1990.

    From Baller, Anselin, Messner, Deane and Hawkins (2001) and the GeoDa Center, as libpysal
    distributes it.

    Returns
    -------
    data : DataFrame
        R's 69 columns, and each county's centroid as `lon` and `lat`.
    W : Weights
        Row-standardised queen contiguity, with the `FIPS` codes as ids.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> data.shape, W
    ((3085, 71), <Weights: 3,085 units, 18,168 links, row-standardised (style W)>)
    """
    codes = dict.fromkeys(["STATE_FIPS", "CNTY_FIPS", "FIPS"], str)
    data = pd.read_csv(_folder() / "ncovr.csv.gz", dtype=codes)
    return data, _contiguity("ncovr_queen.csv.gz", data["FIPS"])


def load_us_income() -> tuple[pd.DataFrame, Weights]:
    """Income per head in the 48 contiguous US states, yearly from 1929 to 2009.

    From the US Bureau of Economic Analysis, as libpysal distributes it.

    Returns
    -------
    data : DataFrame
        One row a `state` and `year`, with its census division as `region`, and `income` in
        dollars of that year.
    W : Weights
        Row-standardised queen contiguity, with the states' names as ids.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_us_income()
    >>> data.shape, W
    ((3888, 4), <Weights: 48 units, 214 links, row-standardised (style W)>)
    """
    data = pd.read_csv(_folder() / "us_income.csv.gz")
    return data, _contiguity("us48_queen.csv.gz", data["state"].drop_duplicates())


def load_outlines(name: str) -> pd.DataFrame:
    """A map of the US "counties" of `load_ncovr` or the "states" of `load_us_income`.

    `plot_map` draws it without the `geo` extra. The outlines are rounded, so are not for
    building weights.

    Returns
    -------
    DataFrame
        One row a unit, with its ids, and its GeoJSON polygon as `outline`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> list(sp.datasets.load_outlines("states"))
    ['state', 'region', 'outline']
    """
    path = _folder() / f"{choose('name', name, ('counties', 'states'))}.geojson.gz"
    features = json.loads(gzip.decompress(path.read_bytes()))["features"]
    return pd.DataFrame(
        [feature["properties"] | {"outline": feature["geometry"]} for feature in features]
    )


def states_shapefile() -> Path:
    """The path of a shapefile of the 48 states, in degrees, for `read_data`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> sp.read_data(sp.datasets.states_shapefile())["STATE_NAME"][0]
    'Washington'
    """
    return _folder() / "us48.shp"


def _contiguity(file: str, ids: pd.Series) -> Weights:
    links = pd.read_csv(_folder() / file, dtype=str)
    rows, columns = (pd.Index(ids).get_indexer(links[end]) for end in ("from", "to"))
    matrix = sparse.coo_array((np.ones(len(links)), (rows, columns)), shape=(len(ids),) * 2)
    return Weights(matrix, ids=ids)._row_standardised
