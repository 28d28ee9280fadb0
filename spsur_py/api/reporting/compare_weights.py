"""compare_weights: one model under several weights matrices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spsur_py.api.hypotheses.given_fits import why_not_comparable
from spsur_py.api.reporting.model_table import model_table
from spsur_py.errors import SpsurError, WeightsError
from spsur_py.results.fits.fit import Fit
from spsur_py.results.model_table import ModelTable


def compare_weights(
    fit: Fit, weights: Mapping[str, Any] | Sequence[Any], **table: Any
) -> ModelTable:
    """Fit a model again under each of several weights matrices, and set the fits side by side.

    The foot adds each matrix's mean number of neighbours and, for maximum likelihood, how far its
    AIC lies above the lowest. A spatial parameter's size depends on its matrix, so compare the
    impacts too.

    Parameters
    ----------
    fit : Fit
        A spatial model from any estimator. All its other settings stay, `listw2` among them.
    weights : dict or list
        The matrices, by name if it is a dict. Each meets the data as `listw` does.
    **table
        Options of `model_table`.

    Returns
    -------
    ModelTable
        Its `fits` holds the fits, by name.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> nearest = sp.nb2listw(sp.knn2nb(sp.knearneigh(data[["lon", "lat"]], 10, longlat=True)))
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80 + UE80", data, listw=W, type="slm")
    >>> table = sp.compare_weights(fit, {"Queen": W, "10 nearest": nearest})
    >>> min(table.fits, key=lambda name: table.fits[name].AIC())
    '10 nearest'
    """
    if not isinstance(fit, Fit):
        raise SpsurError(
            f"compare_weights() needs a fitted model, not a {type(fit).__name__}: "
            "compare_weights(fit, {'queen': W1, 'nearest': W2})."
        )
    if not _is_spatial(fit):
        raise SpsurError("This model has no spatial term, so all weights give the same fit.")
    if isinstance(weights, list | tuple):
        weights = {f"W{number}": matrix for number, matrix in enumerate(weights, 1)}
    if not isinstance(weights, Mapping) or not weights:
        raise SpsurError("weights must be a dict or a list of matrices, such as {'queen': W}.")
    fits = {str(name): _refitted(fit, name, matrix) for name, matrix in weights.items()}
    rows = {"Mean neighbours": [_mean_neighbours(refit) for refit in fits.values()]}
    if len({refit.nobs for refit in fits.values()}) > 1:
        raise WeightsError("These weights leave different samples, whose fits cannot be compared.")
    if fit.LL is not None and not why_not_comparable(list(fits.values())):
        criteria = np.array([refit.AIC() for refit in fits.values()])
        rows["AIC above the lowest"] = list(criteria - criteria.min())
    table["rows"] = {**rows, **(table.get("rows") or {})}
    compared = model_table(fits, **table)
    compared._fits = fits
    return compared


def _is_spatial(fit: Fit) -> bool:
    return fit.deltas is not None or any(
        column.is_spatial_lag for column in fit.record.model.system.regressors
    )


def _refitted(fit: Fit, name: Any, weights: Any) -> Fit:
    if weights is None:
        raise WeightsError(f"The weights {name!r} are None.")
    try:
        return fit.update(listw=weights)
    except SpsurError as error:
        raise error.reworded(f"With the weights {name!r}: {error}") from error


def _mean_neighbours(fit: Fit) -> float:
    weights = fit.record.model.row_map.weights[0]
    return float(weights.sparse.nnz / weights.n)
