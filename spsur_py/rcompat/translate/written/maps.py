# mypy: ignore-errors
"""For sf and spdep."""

import geopandas
import numpy as np
import pandas as pd
import shapely

import spsur_py as sp


def with_geometry(selection, whole):
    """Some columns of a map and its shapes, which sf never drops."""
    name = whole.geometry.name
    return whole[[*selection.columns.drop(name, errors="ignore"), name]]


def centroids(shapes, spherical=True):
    """The shapes' centroids. Since version 1.0, sf takes longitude and latitude on a sphere."""
    points = shapely.centroid(shapes.geometry.to_numpy())
    if spherical and shapes.crs is not None and shapes.crs.is_geographic:
        for i, shape in enumerate(shapes.geometry):
            total = np.zeros(3)
            for polygon in shapely.get_parts(shape):
                for k, ring in enumerate(shapely.get_rings(polygon)):
                    lon, lat = np.radians(shapely.get_coordinates(ring)).T
                    xyz = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
                    # By Stokes' theorem, a sum over the edges of arc length times unit normal.
                    normals = np.cross(xyz[:-1], np.diff(xyz, axis=0))
                    arcs = np.arctan2(np.linalg.norm(normals, axis=1), (xyz[:-1] * xyz[1:]).sum(1))
                    moment = (normals / np.sinc(arcs / np.pi)[:, None]).sum(0)
                    total += moment * np.sign(moment @ xyz.mean(0)) * (-1 if k else 1)
            if total.any():
                x, y, z = total
                points[i] = shapely.Point(np.degrees(np.arctan2([y, z], [x, np.hypot(x, y)])))
    centres = geopandas.GeoSeries(points, shapes.index, crs=shapes.crs, name=shapes.geometry.name)
    return centres if shapes.ndim == 1 else shapes.set_geometry(centres)


def coordinates(points):
    """X and Y. Shapes other than points raise an error."""
    return pd.DataFrame({"X": points.geometry.x.to_numpy(), "Y": points.geometry.y.to_numpy()})


def row_standardised(listw):
    """Stop unless rows sum to one. For other weights spatialreg lags the intercept too."""
    if listw.style != "W":
        raise ValueError('With lagged regressors, only weights of style "W" give R\'s model.')
    return listw


def read_gal(path, in_file_order=False):
    """Neighbours from a GAL file. As in spdep, units are numbered from 1 unless told otherwise."""
    weights = sp.read_weights(path, style="B")
    counted = [str(k + 1) for k in range(weights.n)]
    if not in_file_order and weights.ids is not None and list(map(str, weights.ids)) != counted:
        raise ValueError("The file's ids are not 1, 2, 3 ... Use sp.read_weights and index=.")
    return sp.Neighbours(weights.sparse)


def as_map(table, source):
    """A table that holds the shapes of the map `source`, as a map. sf puts the shapes last."""
    name = source.geometry.name
    table = table[[*table.columns.drop(name), name]]
    return geopandas.GeoDataFrame(table, geometry=name, crs=source.crs)
