"""R spsur's own data, which is found or downloaded because it is not ours to redistribute."""

from __future__ import annotations

import hashlib
import importlib.util
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from spsur_py._types import Array
from spsur_py.errors import DataError
from spsur_py.files.r_frames import matrix_of, r_frame, rings
from spsur_py.files.r_objects import RValue, r_objects
from spsur_py.weights.geometry import touching
from spsur_py.weights.matrix import Weights

_ADDRESS = "https://raw.githubusercontent.com/cran/spsur/1.0.2.6/data/"
_SHA256 = {
    "spc": "52d3df0179c58e98c4c2a3c46b55fb96c3b57d58f420efae3118030652982d76",
    "NCOVR.sf": "73a71b2edbbc9fb332be143956133ef1fcb1484cdbf298c15b35960d1564c275",
    "spain.covid": "66c62016ea11e4786c18a5352d3675cf9885643f925522ef5ee8b6536d1bc7fe",
}
# R calls this file NCOVR.RData, as it did an older one that has no polygons.
_NAME_IN_R = {"NCOVR.sf": "NCOVR"}
# An installed package keeps its data in a lazy-load database, so R itself must write it out.
_R_EXPORT = (
    "a <- commandArgs(TRUE); e <- new.env(); data(list = a[1], package = 'spsur', envir = e); "
    "stopifnot(a[2] %in% ls(e)); save(list = ls(e), envir = e, file = a[3])"
)


def load_spc() -> tuple[pd.DataFrame, Weights]:
    """A spatial Phillips curve: wages in 25 Ohio counties (Anselin 1988).

    The file `spc.RData` is sought in the folder that `SPSUR_DATA` names, in the user's cache, in
    an installed R spsur, and last on GitHub, from where it is saved to the cache.

    Returns
    -------
    data : DataFrame
    W : Weights
        R's `Wspc`, whose rows sum to one to five digits.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_spc()
    >>> len(data), W.n
    (25, 25)
    """
    objects = _objects("spc")
    return _plain(objects["spc"]), Weights(matrix_of(objects["Wspc"]))


def load_spain_covid() -> tuple[pd.DataFrame, Weights]:
    """Weekly mobility and COVID-19 in 50 Spanish provinces, over 17 weeks of 2020.

    The file `spain.covid.RData` is sought as `load_spc` describes.

    Returns
    -------
    data : DataFrame
        Sorted by `time`, then `indiv`.
    W : Weights
        Row-standardised queen contiguity. Three provinces are islands, so fits need
        `zero_policy=True`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_spain_covid()
    >>> len(data), W.n, len(W.islands)
    (850, 50, 3)
    """
    objects = _objects("spain.covid")
    shapes = objects["spain.covid.sf"].named()["geometry"]
    return _plain(objects["spain.covid"]), _queen(shapes.items())


def load_ncovr_sf() -> tuple[pd.DataFrame, Weights]:
    """R spsur's `NCOVR.sf`: the counties of `load_ncovr`, with R's own polygons.

    R's tutorials build their weights from these polygons, which are not the ones behind
    `load_ncovr`: they give other centroids, and five counties touch no other. The file
    `NCOVR.sf.RData`, which R calls `NCOVR.RData`, is sought as `load_spc` describes.

    Returns
    -------
    data : DataFrame
        R's 40 columns, then the polygons as `geometry` if GeoPandas is installed, then each
        county's centroid as `lon` and `lat`. They treat degrees as a plane, as `st_centroid` did
        when R's tutorials were printed.
    W : Weights
        Row-standardised queen contiguity. Fits need `zero_policy=True`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr_sf()
    >>> len(data), len(W.islands)
    (3085, 5)
    """
    counties = _objects("NCOVR.sf")["NCOVR.sf"]
    shapes = counties.named()["geometry"].items()
    data = _plain(counties, geometry=importlib.util.find_spec("geopandas") is not None)
    data[["lon", "lat"]] = [_centroid(shape) for shape in shapes]
    return data, _queen(shapes)


def _centroid(multipolygon: RValue) -> Array:
    """By the shoelace formula. A polygon's first ring is its outline, and the rest are holes."""
    area, moment = 0.0, np.zeros(2)
    for polygon in multipolygon.items():
        for is_hole, ring in enumerate(rings(polygon)):
            x, y = (ring - ring[0]).T
            triangles = x[:-1] * y[1:] - x[1:] * y[:-1]
            triangles *= np.sign(triangles.sum()) * (-1 if is_hole else 1)
            area += triangles.sum()
            moment += triangles @ (ring[0] + ring[:-1] + ring[1:]) / 3
    return moment / area


def _plain(value: RValue, geometry: bool = False) -> pd.DataFrame:
    """With text for factors and no row names, as read_csv would give."""
    frame = r_frame(value, geometry=geometry).reset_index(drop=True)
    return frame.astype(dict.fromkeys(frame.select_dtypes("category"), str))


def _queen(shapes: list[RValue]) -> Weights:
    """Contiguity without a geometry library."""
    points = [np.vstack(rings(shape)) for shape in shapes]
    owners = np.repeat(np.arange(len(points)), [len(boundary) for boundary in points])
    return Weights(touching(np.vstack(points), owners, len(points)).sparse)._row_standardised


def _objects(name: str) -> dict[str, RValue]:
    import pooch

    cache = Path(pooch.os_cache("spsur_py")) / f"{name}.RData"
    folder = os.environ.get("SPSUR_DATA")
    if folder and (Path(folder) / cache.name).is_file():
        return _read(Path(folder) / cache.name)
    if cache.is_file() and hashlib.sha256(cache.read_bytes()).hexdigest() == _SHA256[name]:
        return _read(cache)
    with tempfile.TemporaryDirectory() as scratch:
        if _export_from_r(name, Path(scratch) / cache.name):
            return _read(Path(scratch) / cache.name)
    address = f"{_ADDRESS}{_NAME_IN_R.get(name, name)}.RData"
    try:
        pooch.retrieve(address, f"sha256:{_SHA256[name]}", fname=cache.name, path=cache.parent)
    except (OSError, ValueError) as error:
        cause = "it is not the expected file" if "SHA256" in str(error) else type(error).__name__
        raise DataError(
            f"{cache.name} is not on this computer, and the download failed ({cause}). Get it "
            f"from {address} and save it as {cache}, or under that name in a folder that the "
            "environment variable SPSUR_DATA names."
        ) from error
    return _read(cache)


def _export_from_r(name: str, target: Path) -> bool:
    rscript = shutil.which("Rscript")
    if rscript is None:
        return False
    try:
        command = [rscript, "-e", _R_EXPORT, _NAME_IN_R.get(name, name), name, str(target)]
        subprocess.run(command, capture_output=True, timeout=60, check=True)
    except (OSError, subprocess.SubprocessError):
        return False
    return target.is_file()


def _read(path: Path) -> dict[str, RValue]:
    try:
        objects = r_objects(path)
    except DataError as error:
        raise DataError(f"{path}: {error}") from error
    if path.stem not in objects:
        raise DataError(f"{path} holds no object called {path.stem}, so it is not R spsur's file.")
    return objects
