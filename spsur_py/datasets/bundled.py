"""The data that ships with the package."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from spsur_py.weights.matrix import Weights


def _folder() -> Path:
    """A wheel carries the files inside the package; a checkout has them at its top."""
    installed = Path(__file__).parent / "files"
    return installed if installed.is_dir() else Path(__file__).parents[2] / "datasets"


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
    links = pd.read_csv(_folder() / "ncovr_queen.csv.gz", dtype=str)
    rows, columns = (pd.Index(data["FIPS"]).get_indexer(links[end]) for end in ("from", "to"))
    matrix = sparse.coo_array((np.ones(len(links)), (rows, columns)), shape=(len(data),) * 2)
    return data, Weights(matrix, ids=data["FIPS"])._row_standardised
