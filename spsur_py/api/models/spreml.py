"""spreml: a panel with random effects, serial correlation and spatial dependence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from spsur_py.api.calls import r_call
from spsur_py.api.serial_panel import check_periods, panel_model
from spsur_py.api.specify import (
    read_recipe,
)
from spsur_py.api.vcov import read_covariance
from spsur_py.errors import choose, flag
from spsur_py.estimators.serial.fit import SerialOptions
from spsur_py.results.call import Call
from spsur_py.results.fits.serial import SpremlFit

_ERRORS = ("ols", "re", "sr", "srre", "sem", "semre", "semsr", "semsrre", "sem2re", "sem2srre")


@r_call()
def spreml(
    call: Call,
    /,
    formula: str,
    data: Any,
    index: str | Sequence[str] | None = None,
    listw: Any = None,
    errors: str = "semsrre",
    lag: bool = False,
    *,
    listw2: Any = None,
    R: Any = None,
    b: Any = None,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    w: Any = None,
    w2: Any = None,
    order: str | Sequence[str] | None = None,
    env: Mapping[str, Any] | None = None,
    Durbin: bool | str = False,
    joint: bool = True,
    vcov: str | None = None,
    cluster: Any = None,
    coords: Any = None,
    cutoff: float | None = None,
    kernel: str | None = None,
    longlat: bool | None = None,
    nboot: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> SpremlFit:
    """Fit a panel with any mix of random effects, AR(1) errors, spatial error and spatial lag.

    The model, fitted by maximum likelihood, is y_t = rho·Wy_t + X_tβ + μ + u_t, with
    u_t = lambda·Wu_t + ν_t, ν_t = psi·ν_{t−1} + e_t and phi = Var(μ)/Var(e). As everywhere in
    this package, rho is the spatial lag and lambda the spatial error. R's splm swaps the two.

    Parameters
    ----------
    formula : str
        One equation, such as ``"log(y) ~ x1 + x2"``.
    data : DataFrame
        A balanced panel, one row a unit and period, in any order.
    index : (str, str), optional
        The unit and time columns. By default, as in splm, the first two columns, or the levels
        of a two-level row index.
    listw : weights
        As for `spsurml`. Weights without ids follow the sorted unit ids.
    errors : str
        "ols", or a mix of "sem" (spatial error), "sr" (serial correlation) and "re" (random
        effects): "re", "sr", "srre", "sem", "semre", "semsr", "semsrre". In "sem2re" and
        "sem2srre" the spatial error process covers the random effects too.
    lag : bool
        Add a spatial lag of the response.
    listw2 : weights, optional
        Other weights for the spatial error.
    R, b : optional
        Restrictions Rβ = b, as a matrix and a vector or as text, such as "x1 + x2 = 1".
    na_action, zero_policy
        As for `spsurml`. A unit with a missing value leaves all periods.
    w, w2
        splm's names for `listw` and `listw2`.
    order, env : optional
        As in `spsurml`.
    Durbin : bool or str
        Add the spatial lags of all regressors, or of those in a formula such as "~ x1".
    joint : bool
        Let β's standard errors allow for the estimation of a spatial lag, and use the likelihood
        ratio where the normal approximation is poor. False gives splm's standard errors and
        p-values, which do not hold.
    vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs : optional
        The covariance, as in `spsurml`.

    Returns
    -------
    SpremlFit

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(12, 12))
    >>> data = sp.dgp_spreml(W, 10, [1, 2], spatial_error=0.4, psi=0.6, sigma2_mu=1, seed=1)
    >>> fit = sp.spreml("y ~ x1", data, ("unit", "time"), W, errors="semsrre")
    >>> fit.errcomp[["psi", "lambda"]].round(1).to_dict()
    {'psi': 0.6, 'lambda': 0.4}
    """
    errors = choose("errors", errors, _ERRORS)
    lag, error = flag("lag", lag), errors.startswith("sem")
    options = SerialOptions(
        errors,
        effects="random" if errors.endswith("re") else "pooled",
        serial="sr" in errors,
        filtered_effects=errors.startswith("sem2"),
        joint=flag("joint", joint),
    )
    durbin = Durbin if isinstance(Durbin, str) else flag("Durbin", Durbin)
    spatial = lag or error or bool(durbin)
    recipe = read_recipe(
        call,
        listw,
        listw2,
        zero_policy,
        index,
        order,
        na_action,
        env,
        spatial=spatial,
        durbin=durbin,
        needs_time=vcov == "driscoll-kraay",
    )
    model = panel_model(call, formula, data, recipe)
    model = model.with_terms(lag, error)
    check_periods(
        model, options.components(model.system).fewest_periods, options.serial, f"errors={errors!r}"
    )
    covariance = read_covariance(
        model, formula, data, vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs
    )
    return SpremlFit._estimated(call, model.restricted(R, b), options, covariance)
