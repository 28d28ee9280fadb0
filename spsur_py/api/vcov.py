"""The arguments that choose a covariance, checked and matched to the model's rows."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.formula.outside import table_of
from spsur_py.design.model import Model
from spsur_py.design.rows.vectors import by_period_and_unit, check_order
from spsur_py.errors import DataError, SpsurError, choose, flag, listing, whole_number
from spsur_py.estimators.options import Covariance, CovarianceKind, Kernel
from spsur_py.inference.sandwiches import KERNELS
from spsur_py.workers import worker_count

_SETTINGS: dict[CovarianceKind, tuple[str, ...]] = {
    "classical": (),
    "textbook": (),
    "robust": (),
    "cluster": ("cluster",),
    "hac": ("coords", "cutoff", "kernel", "longlat"),
    "driscoll-kraay": ("cutoff", "kernel"),
    "bootstrap": ("cluster", "nboot", "seed", "n_jobs"),
}
# Other programs' words, which the nearest spelling would get wrong.
_OTHER_KINDS = {"white": "robust", "hetero": "robust", "conley": "hac", "dk": "driscoll-kraay"}
_OTHER_KINDS |= {f"hc{number}": "robust" for number in range(4)}
_OTHER_KERNELS: dict[str, Kernel] = {"triangular": "bartlett", "quartic": "bisquare"}


ARGUMENTS = ("vcov", "cluster", "coords", "cutoff", "kernel", "longlat", "nboot", "seed", "n_jobs")


def read_covariance(
    model: Model,
    formula: str | None,
    data: Any,
    vcov: Any,
    cluster: Any,
    coords: Any = None,
    cutoff: Any = None,
    kernel: Any = None,
    longlat: Any = None,
    nboot: Any = None,
    seed: Any = None,
    n_jobs: Any = None,
) -> Covariance:
    """The covariance that is asked for, with the clusters and coordinates of the rows kept."""
    kind = _covariance_kind(vcov, cluster, coords)
    values = vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs
    given = dict(zip(ARGUMENTS, values, strict=True))
    for name in unused_arguments(kind):
        if given[name] is not None:
            users = (repr(user) for user, names in _SETTINGS.items() if name in names)
            raise SpsurError(f"{name}= applies only with vcov={' or '.join(users)}.")
    covariance = Covariance(kind)
    if cluster is not None:
        if isinstance(cluster, list | tuple) and len(cluster) == 2:
            raise SpsurError(
                "cluster= takes one column. For errors that are correlated both over time and "
                "across units, use vcov='driscoll-kraay' or 'hac'."
            )
        clusters = _clusters(model, _frame(model, formula, data), cluster)
        covariance = replace(covariance, clusters=clusters, cluster_name=_name_of(cluster))
    if kernel is not None:
        kernel = _OTHER_KERNELS.get(str(kernel)) or choose("kernel", kernel, KERNELS)
        covariance = replace(covariance, kernel=kernel)
    if kind == "hac":
        is_number = isinstance(cutoff, Real) and not isinstance(cutoff, bool)
        if not (is_number and 0 < float(cutoff) < np.inf):
            raise SpsurError(
                "vcov='hac' needs cutoff=, the distance beyond which errors are uncorrelated, as a "
                "positive number. It is in the coordinates' units, or with longlat=True in km."
            )
        points = _points(model, _frame(model, formula, data), coords)
        longlat = flag("longlat", longlat)
        if longlat and (np.abs(points) > [360, 90]).any():
            raise DataError(
                "With longlat=True, coords must be longitude and then latitude, in degrees."
            )
        return replace(covariance, points=points, longlat=longlat, cutoff=float(cutoff))
    if cutoff is not None:
        covariance = replace(covariance, cutoff=whole_number("cutoff", cutoff, least=0))
    if nboot is not None:
        covariance = replace(covariance, draws=whole_number("nboot", nboot, least=2))
    if seed is not None:
        covariance = replace(covariance, seed=whole_number("seed", seed, least=0))
    if n_jobs is not None:
        covariance = replace(covariance, workers=worker_count(n_jobs))
    return covariance


def _covariance_kind(vcov: Any, cluster: Any, coords: Any) -> CovarianceKind | None:
    """`cluster` or `coords` alone says which covariance is meant."""
    if vcov is None:
        return "cluster" if cluster is not None else None if coords is None else "hac"
    other = _OTHER_KINDS.get(str(vcov).lower())
    if other:
        raise SpsurError(f"vcov={vcov!r} is not known. Here that is called {other!r}.")
    kinds: tuple[CovarianceKind, ...] = get_args(CovarianceKind)
    return choose("vcov", vcov, kinds)


def unused_arguments(kind: Any) -> list[str]:
    """The settings that mean nothing for this covariance."""
    used = _SETTINGS.get(kind, ()) if isinstance(kind, str) else ()  # type: ignore[call-overload]
    return sorted({*ARGUMENTS} - {"vcov", *used})


def _frame(model: Model, formula: str | None, data: Any) -> pd.DataFrame:
    if model.codings:
        return table_of(formula, data, model.recipe.env)
    return pd.DataFrame(index=range(len(model.sample.all_units) * len(model.sample.periods)))


def _name_of(key: Any) -> str:
    name = key if isinstance(key, str | int) else getattr(key, "name", None)
    return "the given labels" if name is None else str(name)


def _clusters(model: Model, frame: pd.DataFrame, key: Any) -> Indices:
    if isinstance(key, pd.DataFrame) and key.shape[1] == 1:
        key = key.iloc[:, 0]
    labels = by_period_and_unit(frame, model.sample, key, "cluster")
    check_order(frame, model.sample, [key], [labels], "cluster")
    codes = pd.factorize(labels.ravel())[0].reshape(labels.shape)
    if model.by_period:
        if (codes != codes[0]).any():
            raise DataError(
                "Here the periods are the equations, so a unit must stay in one cluster. To "
                "cluster by period, keep them in one equation, with effects=."
            )
        codes = codes[:1]
    clusters: Indices = pd.factorize(codes.ravel())[0]
    return clusters


def _points(model: Model, frame: pd.DataFrame, coords: Any) -> Array:
    if coords is None and hasattr(type(frame), "geometry"):
        import shapely

        coords = shapely.get_coordinates(shapely.centroid(frame.geometry.to_numpy()))
    if isinstance(coords, pd.DataFrame):
        coords = [column for _, column in coords.items()]
    elif np.ndim(coords) == 2 and np.shape(coords)[1] == 2:
        coords = list(np.asarray(coords).T)
    if not isinstance(coords, list | tuple) or len(coords) != 2:
        raise SpsurError(
            "vcov='hac' needs coords=: two columns' names, as in ('lon', 'lat'), or an array with "
            "two columns and one row for each row of the data."
        )
    columns = [by_period_and_unit(frame, model.sample, key, "coords") for key in coords]
    if not all(map(pd.api.types.is_numeric_dtype, columns)):
        raise DataError("coords must hold numbers.")
    points: Array = np.stack(columns, axis=-1).astype(float)
    moved = (~np.isfinite(points) | (points != points[0])).any(axis=(0, 2))
    if moved.any():
        raise DataError(
            "A unit's coords must be finite and the same in every period, unlike those of "
            f"{listing(model.sample.units[moved])}."
        )
    check_order(frame, model.sample, list(coords), columns, "coords")
    return np.asarray(points[0])
