"""spsurpanel: SUR on panel data, with spatial error components."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np

from spsur_py.api.calls import r_call
from spsur_py.api.specify import (
    all_weights,
    build_model,
    read_recipe,
)
from spsur_py.api.vcov import read_covariance
from spsur_py.design.model import Model
from spsur_py.design.rows.grid import labelled_index
from spsur_py.errors import (
    DataError,
    SpsurError,
    WeightsError,
    choose,
    flag,
    listing,
)
from spsur_py.estimators.components.fit import ComponentsOptions
from spsur_py.estimators.components.process import MomentSet, one_each
from spsur_py.estimators.options import ProcessKind, UnitEffects
from spsur_py.estimators.sur.likelihood import Ties
from spsur_py.results.call import Call
from spsur_py.results.fits.components import SurPanelFit


@r_call(several_weights=True, keep_none=["errors"])
def spsurpanel(
    call: Call,
    /,
    formula: str,
    data: Any,
    index: str | Sequence[str] | None = None,
    listw: Any = None,
    *,
    effects: Literal["random", "fixed", "pooled", "averaged"] = "random",
    errors: Literal["sar", "sma"] | None = "sar",
    method: Literal["ml", "gm"] = "ml",
    moments: Literal["initial", "weights", "fullweights", "anova", "averaged"] | None = None,
    diagonal: bool = False,
    LeeYu: bool = True,
    R: Any = None,
    b: Any = None,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    order: str | Sequence[str] | None = None,
    env: Mapping[str, Any] | None = None,
    vcov: str | None = None,
    cluster: Any = None,
    coords: Any = None,
    cutoff: float | None = None,
    kernel: str | None = None,
    longlat: bool | None = None,
    nboot: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> SurPanelFit:
    """Fit a SUR panel with spatial error components (Baltagi and Pirotte 2010).

    Equation g is y = Xβ + H(μ + v). The unit effects μ and the remainders v are correlated across
    equations, and H spreads both over space. For a spatial lag with fixed effects, see
    `spsurml`'s `effects`.

    Parameters
    ----------
    formula : str
        As in `spsurml`: "y1 | y2 ~ x1 + x2 | x1". One equation is a plain spatial panel.
    data : DataFrame
        A balanced panel, one row a unit and period, in any order.
    index : (str, str), optional
        The unit and time columns; by default, the named levels of a two-level row index. With the
        unit column alone, a column of periods is sought, or each unit's rows are in time order.
    listw : weights, or a list with one for each equation
        Used as given. They meet the data by id; without ids they follow the sorted units.
    effects : {"random", "fixed", "pooled", "averaged"}
        Random or fixed unit effects; none; or none, with one fit a period, averaged.
    errors : {"sar", "sma", None}
        H is (I − lambda·W)⁻¹, I + lambda·W, or I. splm's "none" means None too.
    method : {"ml", "gm"}
        Maximum likelihood, or generalised moments for lambda and then one step of GLS.
    moments : {"initial", "weights", "fullweights", "anova", "averaged"}, optional
        For "gm" with random effects. The first three are those of splm's `spgm`, and "initial" is
        the default. The last two are Baltagi and Pirotte's: the covariances come from within
        residuals, and lambda from the initial moments or from the mean of one estimate a period.
    diagonal : bool
        Take the equations as uncorrelated.
    LeeYu : bool
        With fixed effects, count N(T − 1) observations (Lee and Yu 2010). False counts NT, as
        Baltagi and Pirotte and splm do, which makes variances and standard errors too small.
    R, b : optional
        Restrictions Rβ = b, as a matrix and a vector or as text, such as "x_1 = x_2".
    na_action : {"omit", "exclude", "fail"}
        A unit with a missing value leaves all equations, periods and the weights.
    zero_policy : bool
        Allow units without neighbours.
    order, env : optional
        As in `spsurml`.
    vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs : optional
        The covariance, as in `spsurml`.

    Returns
    -------
    SurPanelFit

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(20, 20))
    >>> data = sp.dgp_spsurpanel(W, Tm=8, spatial_error=[0.5, 0.3], seed=1)
    >>> fit = sp.spsurpanel("y1 | y2 ~ x1 | x2", data, ("unit", "time"), W)
    >>> fit.spatial_error.round(1).to_dict()
    {'lambda_1': 0.5, 'lambda_2': 0.3}
    >>> fit.predict(data.head(3)).shape
    (3, 2)
    """
    process = process_kind(errors)
    options = ComponentsOptions(
        f"{effects} {process or ''}".strip(),
        Ties(diagonal=flag("diagonal", diagonal)),
        effects=choose("effects", effects, get_args(UnitEffects)),
        process=process or "sar",
        by_moments=choose("method", method, ("ml", "gm")) == "gm",
        moments=choose("moments", "initial" if moments is None else moments, get_args(MomentSet)),
        lee_yu=flag("LeeYu", LeeYu) and effects == "fixed",
    )
    if moments is not None:
        _check_moments(options, process)
    if index is None:
        labelled = None if data is None else labelled_index(data, all_weights(listw))
        if labelled is None or None in labelled:
            raise DataError("index must name the unit and time columns, as in ('state', 'year').")
        index = labelled
    if process and listw is None:
        raise WeightsError(
            f"errors={process!r} needs spatial weights: pass listw=, or errors=None."
        )
    recipe = read_recipe(
        call,
        listw,
        None,
        zero_policy,
        index,
        order,
        na_action,
        env,
        spatial=bool(process),
        one_equation="stacked",
        needs_time=vcov == "driscoll-kraay",
    )
    model = build_model(call, formula, data, recipe)
    matrices = one_each(model.sample.weights, model.system.size)
    model = model.with_errors(matrices) if process else model
    if options.effects in ("random", "fixed"):
        model = _with_unit_effects(model, options.effects)
    model = model.restricted(R, b)
    covariance = read_covariance(
        model, formula, data, vcov, cluster, coords, cutoff, kernel, longlat, nboot, seed, n_jobs
    )
    # A record leaves out what is None, but here None is not the default.
    call = call.changed(errors=process or "none")
    return SurPanelFit._estimated(call, model, options, covariance)


def process_kind(errors: Any) -> ProcessKind | None:
    """The argument `errors`, checked."""
    if errors is None or (isinstance(errors, str) and errors == "none"):
        return None
    kinds: tuple[ProcessKind, ...] = get_args(ProcessKind)
    try:
        return choose("errors", errors, kinds)
    except SpsurError as error:
        raise SpsurError(f"{error} For no spatial error, pass None.") from None


def _check_moments(options: ComponentsOptions, process: ProcessKind | None) -> None:
    asked, weighted = f"moments={options.moments!r}", options.moments.endswith("weights")
    if not options.by_moments or process is None:
        raise SpsurError(f"{asked} needs method='gm' and a spatial error.")
    if weighted and process == "sma":
        raise SpsurError(f"{asked} is defined only for errors='sar'. Use 'initial'.")
    # As in splm, fixed effects leave no between moments to weight, and take the initial ones.
    allowed = options.moments == "initial" or (weighted and options.effects == "fixed")
    if options.effects != "random" and not allowed:
        raise SpsurError(f"{asked} needs effects='random'.")


def _with_unit_effects(model: Model, effects: UnitEffects) -> Model:
    """Check what must vary over time. Fixed effects take the intercepts' place."""
    system, equations, fixed = model.system, [], effects == "fixed"
    if system.panel.periods < 2:
        raise DataError(
            f"{effects.capitalize()} effects need two periods or more, and the data has "
            "one. For a cross-section use effects='pooled', or spsurml()."
        )
    for g, equation in enumerate(system.equations):
        if system.panel.time_invariant(equation.y):
            raise DataError(
                f"The response of {system.describe(g)} does not change over time, so the unit "
                "effects leave nothing to explain."
            )
        if fixed:
            equations.append(equation.without_intercept())
            regressors = equations[g].regressors
            constant = system.panel.time_invariant(equations[g].x)
            absorbed = [regressors[at].name for at in np.flatnonzero(constant)]
            if absorbed:
                raise DataError(
                    f"Fixed effects absorb what does not change over time: {listing(absorbed)} in "
                    f"{system.describe(g)}. Take that out of the formula, or use effects='random'."
                )
    if not fixed:
        return model
    return model.with_equations(equations)
