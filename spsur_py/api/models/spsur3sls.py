"""spsur3sls: spatial lag SUR by three-stage least squares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from spsur_py.api.calls import r_call
from spsur_py.api.settings import (
    model_type,
    read_ties,
    three_stage_options,
    with_type,
)
from spsur_py.api.specify import (
    build_model,
    read_durbin,
    read_panel,
    read_recipe,
)
from spsur_py.api.vcov import read_covariance
from spsur_py.results.call import Call
from spsur_py.results.fits.sur import SpsurFit


@r_call()
def spsur3sls(
    call: Call,
    /,
    formula: str | None = None,
    data: Any = None,
    *,
    listw: Any = None,
    type: Literal["slm", "sdm"] = "slm",
    Durbin: bool | str | None = None,
    maxlagW: int | None = None,
    R: Any = None,
    b: Any = None,
    index: str | Sequence[str] | None = None,
    Tm: int | None = None,
    demean: bool = False,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    common: Literal["lag"] | None = None,
    diagonal: bool = False,
    trace: bool = False,
    Y: Any = None,
    X: Any = None,
    G: int | None = None,
    N: int | None = None,
    p: int | Sequence[int] | None = None,
    Form: str | None = None,
    W: Any = None,
    order: str | Sequence[str] | None = None,
    env: Mapping[str, Any] | None = None,
    spsur_version: str | None = None,
    effects: str | None = None,
    LeeYu: bool = True,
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
    """Fit a SUR model with spatial lags by three-stage least squares.

    Equation g is y = lag·Wy + Xβ + WXθ + ε. Its own X, WX, W²X, … instrument Wy, so neither
    normal errors nor a log-determinant is needed. Nothing bounds the lag, and an estimate outside
    the stable interval warns.

    Another equation's response, and its `slag()`, are endogenous wherever they are regressors.
    Such a simultaneous system takes every equation's exogenous regressors as instruments.

    Parameters
    ----------
    formula, data, listw
        As in `spsurml`.
    type : {"slm", "sdm"}
        Wy; or Wy and WX.
    Durbin : str, optional
        Which regressors "sdm" lags, such as "~ x1 | ." (a dot means none).
    maxlagW : int, optional
        The highest power of W applied to the regressors: 2, or 3 for "sdm" in the current
        spelling. At most 20.
    R, b : optional
        Restrictions Rβ = b, as a matrix and a vector or as text. As in R, regressors tied by
        plain equalities give one instrument between them. Other restrictions leave the
        instruments as they are.
    index, Tm, demean, na_action, zero_policy : optional
        As in `spsurml`.
    common : {"lag"}, optional
        Make the spatial lag the same in all equations.
    diagonal : bool
        Take the equations' errors as uncorrelated, which gives two-stage least squares.
    trace : bool
        Print the number of instruments.
    Y, X, G, N, p : optional
        Matrix input, as in `spsurml`.
    Form, W : optional
        The older names for `formula` and `listw`. They select spsur 1.0.0.4's conventions: W is
        row-standardised, **lambda is the spatial lag**, and Σ comes from y − Ẑθ.
    order, env, spsur_version : optional
        As in `spsurml`.
    effects, LeeYu : optional
        Fixed effects, as in `spsurml`.
    vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs : optional
        The covariance, as in `spsurml`. Each allows for instruments that differ between
        equations, except "textbook": R's [Ẑ′(Σ⁻¹ ⊗ I)Ẑ]⁻¹, which can then be far too small.

    Returns
    -------
    SpsurFit
        `Sigma` and `BP` come from the two-stage residuals, as in R. There is no likelihood.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> f = "HR80 | DV80 | FP79 ~ PS80 + UE80 | PS80 + UE80 + SOUTH | PS80"
    >>> sp.spsur3sls(f, data, listw=W).spatial_lag.round(3).to_dict()
    {'rho_1': -0.226, 'rho_2': 0.191, 'rho_3': 0.393}
    """
    panel = read_panel(effects, LeeYu)
    kind = model_type(type)
    ties = read_ties(kind, common, diagonal)
    options = three_stage_options(call.spelling, kind, ties, maxlagW, trace)
    recipe = read_recipe(
        call,
        listw,
        None,
        zero_policy,
        index,
        order,
        na_action,
        env,
        Tm,
        demean,
        spatial=kind != "sim",
        durbin=read_durbin(Durbin, kind),
        needs_time=vcov == "driscoll-kraay",
    )
    model = build_model(call, formula, data, recipe, panel, Y, X, G, N, p, instrumental=True)
    model = with_type(model, kind)
    model = model.restricted(R, b)
    covariance = read_covariance(
        model, formula, data, vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs
    )
    return SpsurFit._estimated(call, model, options, covariance)
