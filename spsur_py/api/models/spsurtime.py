"""spsurtime: one equation over several periods, with the periods as a SUR system."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from spsur_py.api.calls import r_call
from spsur_py.api.settings import (
    METHODS,
    ml_options,
    model_type,
    read_control,
    read_ties,
    search_interval,
    three_stage_options,
    with_type,
)
from spsur_py.api.specify import (
    build_model,
    need_formula,
    read_durbin,
    read_recipe,
)
from spsur_py.api.vcov import read_covariance
from spsur_py.design.rows.id_columns import index_names
from spsur_py.errors import DataError, FormulaError, SpsurError, choose, flag
from spsur_py.results.call import Call
from spsur_py.results.fits.sur import SpsurFit

_ESTIMATORS = ("ml", "3sls")


@r_call()
def spsurtime(
    call: Call,
    /,
    formula: str | None = None,
    data: Any = None,
    time: Any = None,
    *,
    listw: Any = None,
    type: Literal["sim", "slx", "slm", "sem", "sdm", "sdem", "sarar", "gnm"] = "sim",
    Durbin: bool | str | None = None,
    fit_method: Literal["ml", "3sls"] | None = None,
    method: str | None = None,
    maxlagW: int | None = None,
    R: Any = None,
    b: Any = None,
    index: str | Sequence[str] | None = None,
    demean: bool = False,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    interval: Sequence[float] | None = None,
    cov: bool = True,
    trace: bool = False,
    control: Mapping[str, Any] | None = None,
    common: Literal["lag", "error", "both"] | None = None,
    diagonal: bool = False,
    listw2: Any = None,
    trs: Any = None,
    Form: str | None = None,
    W: Any = None,
    order: str | Sequence[str] | None = None,
    env: Mapping[str, Any] | None = None,
    spsur_version: str | None = None,
    het: bool = False,
    vcov: str | None = None,
    cluster: Any = None,
    coords: Any = None,
    cutoff: float | None = None,
    kernel: str | None = None,
    longlat: bool | None = None,
    nboot: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> SpsurFit:
    """Fit one equation to a balanced panel, with each period as an equation of a SUR system.

    Every period has its own coefficients and spatial parameters, and Σ is the covariance of a
    unit's errors over time.

    Parameters
    ----------
    formula : str
        One equation, such as "y ~ x1 + x2". As in R, scale() and poly() see one period at a time.
    data : DataFrame
        One row a unit and period.
    time : str or vector
        The periods: a column's name, or one value a row. Numbers, dates, text or categories.
        Equations follow their sorted order. Within a period, rows follow the weights' order.
    listw, type, Durbin
        As in `spsurml`.
    fit_method : {"ml", "3sls"}
        Maximum likelihood (the default), or three-stage least squares for "slm" and "sdm".
    method : str, optional
        "ml" or "3sls", the older way to give `fit_method`; or `spsurml`'s `method`.
    maxlagW : int, optional
        For 3SLS, as in `spsur3sls`.
    R, b : optional
        Restrictions Rβ = b. Period t's coefficient of x is x_t, and "equal(x)" ties them all.
    index : str or (str, str), optional
        The unit column, or the unit and time columns in place of `time`. Rows may then come in
        any order.
    demean : bool
        R's argument. True is refused, since it biases every period's estimates. For unit effects
        use `spsurml` with effects="unit".
    na_action, zero_policy, interval, cov, control, common, diagonal, listw2, trs : optional
        As in `spsurml`.
    trace : bool
        Print the iterations, or for 3SLS the number of instruments.
    Form, W : optional
        The older names for `formula` and `listw`. They select spsur 1.0.0.4's conventions: W is
        row-standardised, **lambda is the spatial lag and rho the spatial error**.
    order, env, spsur_version : optional
        As in `spsurml`.
    het : bool
        For maximum likelihood, as in `spsurml`.
    vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs : optional
        The covariance, as in `spsurml`.

    Returns
    -------
    SpsurFit
        As in R, its `G` is the number of periods and its `Tm` is 1.

    Examples
    --------
    >>> import pandas as pd
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> long = pd.concat(
    ...     pd.DataFrame({"year": y, "HR": data[f"HR{y}"], "RD": data[f"RD{y}"]}) for y in (80, 90)
    ... )
    >>> fit = sp.spsurtime("HR ~ RD", long, "year", listw=W, type="slm")
    >>> fit.spatial_lag.round(2).to_dict()
    {'rho_1': 0.36, 'rho_2': 0.35}
    """
    kind, spelling, het = model_type(type), call.spelling, flag("het", het)
    settings = read_control(control, exact=het)
    ties = read_ties(kind, common, diagonal)
    estimator, log_determinant = _methods(method, fit_method)
    if estimator == "3sls":
        if het:
            raise SpsurError("3SLS is consistent under heteroskedasticity: use vcov='robust'.")
        traced = flag("trace", trace) or settings.trace
        options = three_stage_options(spelling, kind, ties, maxlagW, traced, cov)
    else:
        bounds = search_interval(interval, log_determinant)
        options = replace(ml_options(spelling, kind, ties, settings, bounds, cov, trace), het=het)
    example = (
        "spsurtime('y ~ x', data, time='year', listw=W). For one column a period, use "
        "spsurml('y80 | y90 ~ x80 | x90')"
    )
    if time is None and len(index_names(index)) < 2:
        raise SpsurError(f"spsurtime() needs a formula, data and the periods, as in {example}.")
    need_formula(call, formula, data, env, example)
    recipe = read_recipe(
        call,
        listw,
        listw2,
        zero_policy,
        index,
        order,
        na_action,
        env,
        demean=demean,
        time=time,
        spatial=kind != "sim",
        durbin=read_durbin(Durbin, kind),
        one_equation="separate",
        needs_time=vcov == "driscoll-kraay",
    )
    model = build_model(call, formula, data, recipe, instrumental=estimator == "3sls")
    model = with_type(model, kind)
    if len(model.sample.periods) < 2:
        raise DataError(
            f"spsurtime() needs two periods or more, and every row is in {model.sample.periods[0]}."
        )
    if not model.by_period:
        raise FormulaError(
            f"spsurtime() takes one equation, not {model.system.size}: the periods become the "
            "equations. For several equations over time, use spsurml() with Tm= or index=."
        )
    model = model.restricted(R, b)
    covariance = read_covariance(
        model, formula, data, vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs
    )
    return SpsurFit._estimated(call, model, options, covariance)


def _methods(method: Any, fit_method: Any) -> tuple[str, str]:
    """The estimator and the log-determinant method. R has used `method` for each."""
    method = choose("method", "eigen" if method is None else method, (*_ESTIMATORS, *METHODS))
    names_estimator = method in _ESTIMATORS
    default = method if names_estimator else "ml"
    estimator = choose("fit_method", default if fit_method is None else fit_method, _ESTIMATORS)
    if names_estimator and method != estimator:
        raise SpsurError(f"method={method!r} contradicts fit_method={estimator!r}. Give only one.")
    return estimator, "eigen" if names_estimator else method
