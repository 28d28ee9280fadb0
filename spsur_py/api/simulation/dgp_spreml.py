"""dgp_spreml: simulate the panel that spreml fits."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array
from spsur_py.api.calls import r_function
from spsur_py.api.generators import finite_numbers
from spsur_py.errors import (
    DataError,
    SpsurError,
    WeightsError,
    counted,
    flag,
    listing,
    whole_number,
)
from spsur_py.resources import check_dense_fits
from spsur_py.simulation.seeds import generator_from
from spsur_py.simulation.serial_panel import SerialProcess
from spsur_py.weights.convert import as_weights
from spsur_py.weights.matrix import Weights

_OWN_COLUMNS = ("unit", "time", "y")


@r_function
def dgp_spreml(
    listw: Any,
    Tm: int,
    Betas: Any = (1.0, 1.0),
    *,
    spatial_lag: float = 0.0,
    spatial_error: float = 0.0,
    psi: float = 0.0,
    sigma2_mu: float = 0.0,
    sigma2_e: float = 1.0,
    X: Any = None,
    filtered_effects: bool = False,
    seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Simulate a panel with random effects, AR(1) errors, a spatial error and a spatial lag.

    The model is that of `spreml`, with normal errors and a stationary start.

    Parameters
    ----------
    listw : weights
        Used as given. Its ids, if it has any, name the units.
    Tm : int
        The number of periods.
    Betas : sequence of float
        The intercept, then one coefficient a regressor.
    spatial_lag, spatial_error : float
        What a fit calls rho and lambda.
    psi : float
        The serial correlation, between −1 and 1.
    sigma2_mu, sigma2_e : float
        The variances of the unit effects and of the innovations. A fit's phi is their ratio.
    X : array or DataFrame, optional
        The regressors, without the intercept. Rows stack period after period, with units in the
        weights' order. By default they are independent standard normal draws.
    filtered_effects : bool
        Let the spatial error process cover the unit effects too, as in errors="sem2re".
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        The columns unit, time, y and x1, x2, ... (or the names that `X` has), by period.

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(5, 5))
    >>> data = sp.dgp_spreml(W, 7, [5, 0.5], spatial_error=0.4, psi=0.2, sigma2_mu=1, seed=1)
    >>> data.shape, list(data.columns)
    ((175, 4), ['unit', 'time', 'y', 'x1'])
    """
    weights, periods = as_weights(listw), whole_number("Tm", Tm)
    process = SerialProcess(
        _spatial("spatial_lag", spatial_lag, weights),
        _spatial("spatial_error", spatial_error, weights),
        _number("psi", psi),
        _number("sigma2_mu", sigma2_mu, least=0),
        _number("sigma2_e", sigma2_e, least=0),
        flag("filtered_effects", filtered_effects),
    )
    if abs(process.serial) >= 1:
        raise SpsurError(f"psi must lie strictly between -1 and 1 to be stationary, not {psi}.")
    beta = finite_numbers("Betas", Betas).ravel()
    if not len(beta):
        raise SpsurError("Betas needs at least the intercept.")
    generator, shape = generator_from(seed), (weights.n * periods, len(beta) - 1)
    check_dense_fits(shape[0], shape[1] + len(_OWN_COLUMNS), "The panel")
    x = generator.standard_normal(shape) if X is None else _regressors(X, shape)
    names = [f"x{j + 1}" for j in range(shape[1])]
    if isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns):
        names = list(X.columns)
        if len({*names, *_OWN_COLUMNS}) < len(names) + len(_OWN_COLUMNS):
            raise DataError(f"X's columns need distinct names other than {listing(_OWN_COLUMNS)}.")
    units = np.arange(1, weights.n + 1) if weights.ids is None else weights.ids
    columns = {
        "unit": np.tile(units, periods),
        "time": np.repeat(np.arange(1, periods + 1), weights.n),
        "y": process.draw(beta[0] + x @ beta[1:], weights, generator),
    }
    return pd.DataFrame(columns | dict(zip(names, x.T, strict=True)))


def _number(name: str, value: Any, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise SpsurError(f"{name} must be one number, not {value!r}.")
    if float(value) < least:
        raise SpsurError(f"{name} must be {least} or more, not {value!r}.")
    return float(value)


def _spatial(name: str, given: Any, weights: Weights) -> float:
    value = _number(name, given)
    if value and not weights._operator.is_stable(np.array([value]))[0]:
        low, high = weights._operator.stable_interval
        raise WeightsError(
            f"{name}={value:g} is explosive with these weights: it must lie strictly between "
            f"{low:.4g} and {high:.4g}."
            + " Row-standardise them to allow values up to 1."
            * (not weights._is_row_standardised)
        )
    return value


def _regressors(given: Any, shape: tuple[int, int]) -> Array:
    x = finite_numbers("X", given)
    x = x[:, None] if x.ndim == 1 else x
    if x.shape != shape:
        raise DataError(
            f"X has the shape {x.shape}, but it needs {counted(shape[0], 'row')}, one for each "
            f"unit and period, and {counted(shape[1], 'column')}, one for each of Betas after the "
            "intercept."
        )
    return x
