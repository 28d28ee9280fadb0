"""spsurgs3sls: spatial SUR with endogenous regressors, by instruments and moments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal

from spsur_py.api.calls import r_call
from spsur_py.api.specify import (
    build_model,
    need_formula,
    read_panel,
    read_recipe,
)
from spsur_py.api.vcov import read_covariance
from spsur_py.errors import (
    SpsurError,
    WeightsError,
    choose,
    flag,
)
from spsur_py.estimators.iv.fit import Gs3slsOptions
from spsur_py.estimators.iv.gs3sls import (
    HIGHEST_POWER,
)
from spsur_py.rcompat.spelling import TYPES
from spsur_py.results.call import Call
from spsur_py.results.fits.sur import Gs3slsFit


@r_call()
def spsurgs3sls(
    call: Call,
    /,
    formula: str | None = None,
    data: Any = None,
    *,
    listw: Any = None,
    type: Literal["sim", "iv", "slx", "slm", "sdm", "sem", "sdem", "sarar", "gnm"] = "slm",
    Durbin: bool | str | None = None,
    endog: str | None = None,
    instruments: str | None = None,
    lag_instr: bool = False,
    het: bool = False,
    R: Any = None,
    b: Any = None,
    index: str | Sequence[str] | None = None,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    initial_value: float | None = None,
    trace: bool = False,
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
) -> Gs3slsFit:
    """Fit a spatial SUR model with endogenous regressors, as in Kelejian and Prucha (2004).

    Equation g is y = lag·Wy + Xβ + Eγ + u with u = error·Wu + ε, where E is correlated with ε.
    Its instruments are X and its outside instruments, and with a spatial lag also WX and W²X.
    Every instrument must be uncorrelated with the errors of all equations.

    Parameters
    ----------
    formula, data, listw
        As in `spsurml`. The formula holds the exogenous regressors, and any other equation's
        response or its `slag()`. Those are endogenous without being declared.
    type : str
        Any of `spsurml`'s eight. "iv" is the same as "sim".
    Durbin : bool or str, optional
        Add lags of all exogenous regressors, or of those in a formula such as "~ x1 | .", to
        any type. The formula may name an endogenous regressor, whose lag is endogenous too.
    endog : str, optional
        The endogenous regressors, one part an equation, such as "~ w | ." (a dot means none).
        Another equation's response may be one. They come last among an equation's coefficients.
    instruments : str, optional
        The outside instruments, in the same form.
    lag_instr : bool
        Also use W and W² times the outside instruments.
    het : bool
        Let the errors' covariance differ from row to row. This changes the spatial error's
        moments (Kelejian and Prucha 2010), all standard errors and the instrument tests.
    R, b, index, na_action, zero_policy : optional
        As in `spsurml`. Restrictions leave the instruments as they are. Periods are pooled.
    initial_value : float, optional
        Accepted and not used: the spatial error's criterion is minimised exactly.
    trace : bool
        Print the number of instruments.
    order, env, spsur_version : optional
        As in `spsurml`.
    effects, LeeYu : optional
        Fixed effects, as in `spsurml`.
    vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs : optional
        The covariance, as in `spsurml`.

    Returns
    -------
    Gs3slsFit
        An `SpsurFit` that also has `first_stage`, a table of the instruments' strength, and
        `overid`, the over-identification tests. Both follow `vcov`. Weak instruments warn.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurgs3sls(
    ...     "HR80 | HR90 ~ PS80 + UE80 | PS90 + UE90", data, listw=W, type="sem",
    ...     endog="~ RD80 | RD90", instruments="~ FP79 | FP89",
    ... )
    >>> fit.coefficients[["RD80_1", "RD90_2"]].round(2).to_dict()
    {'RD80_1': 3.56, 'RD90_2': 3.59}
    >>> bool((fit.first_stage["F"] > 10).all())
    True
    """
    panel = read_panel(effects, LeeYu)
    kind, lag_instr = choose("type", type, ("iv", *TYPES)), flag("lag_instr", lag_instr)
    switches = TYPES["sim" if kind == "iv" else kind]
    if not isinstance(initial_value, Real | None):
        raise SpsurError(f"initial_value must be a number, not {initial_value!r}.")
    if lag_instr and listw is None:
        raise WeightsError("lag_instr=True needs spatial weights: pass listw=.")
    options = Gs3slsOptions(
        kind,
        highest_power=HIGHEST_POWER if switches.lag or lag_instr else 0,
        lag_outside=lag_instr,
        het=flag("het", het),
        trace=flag("trace", trace),
    )
    need_formula(
        call,
        formula,
        data,
        env,
        "spsurgs3sls('y1 | y2 ~ x1 | x2', data, listw=W, endog='~ w | .', instruments='~ z | .')",
    )
    # Here Durbin adds lags to any type, and False is only R's default.
    durbin = Durbin if isinstance(Durbin, str) else flag("Durbin", Durbin) or switches.durbin
    given = {"endog": endog, "instruments": instruments}
    extras = {name: text for name, text in given.items() if text is not None}
    spatial = switches.lag or switches.error or durbin is not False
    recipe = read_recipe(
        call,
        listw,
        None,
        zero_policy,
        index,
        order,
        na_action,
        env,
        spatial=spatial,
        durbin=durbin,
        one_equation="stacked",
        needs_time=vcov == "driscoll-kraay",
    )
    model = build_model(call, formula, data, recipe, panel, instrumental=True, extras=extras)
    model = model.with_terms(switches.lag, switches.error)
    model = model.restricted(R, b)
    covariance = read_covariance(
        model, formula, data, vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs
    )
    return Gs3slsFit._estimated(call, model, options, covariance)
