"""lr_betas and lr_betas_spsur: likelihood ratio tests of linear restrictions on β."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spsur_py._types import Array
from spsur_py.api.calls import r_call
from spsur_py.api.settings import (
    ml_options,
    model_type,
    read_control,
    search_interval,
    structure_for,
)
from spsur_py.api.specify import (
    build_model,
    read_durbin,
    read_recipe,
)
from spsur_py.design.model import Model
from spsur_py.design.restrictions import (
    Restrictions,
    in_words,
    read_restrictions,
    restricting,
    solve_restrictions,
)
from spsur_py.errors import RestrictionError, flag, warn_of
from spsur_py.inference.chosen_covariance import need_classical
from spsur_py.inference.comparison import (
    Fitted,
    fitted,
    given,
    likelihood_ratio,
    need_likelihood,
)
from spsur_py.rcompat.notes import difference
from spsur_py.results.call import Call
from spsur_py.results.fits.fit import Fit
from spsur_py.results.fits.sur import SpsurFit
from spsur_py.results.hypothesis import HypothesisTest


def lr_betas(obj: Fit, R: Any = None, b: Any = None) -> HypothesisTest:
    """Likelihood ratio test of linear restrictions Rβ = b.

    The other model is fitted here, with the options and the tolerance of `obj`.

    Parameters
    ----------
    obj : Fit
        A maximum-likelihood fit. If it has restrictions, new ones are tested on top of them; with
        the same ones, or without R, its own are tested against the unrestricted model.
    R, b
        A matrix and a vector, or text in R alone, as for `wald_betas`.

    Returns
    -------
    HypothesisTest
        Also with the two log-likelihoods, `llik_unr` and `llik_res`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> fit = sp.spsurml("HR80 | DV80 ~ PS80 + UE80", data, listw=W, type="slm")
    >>> test = sp.lr_betas(fit, "PS80_1 = PS80_2, UE80_1 = 0")
    >>> test.df, test.p_value < 0.001
    (2, True)
    """
    fit = given("lr_betas", obj)
    need_likelihood(fit, "use wald_betas()")
    need_classical(fit.estimates, "Use wald_betas()")
    fit = fit.classical
    model, own = obj._model, obj._model.imposed
    tested = own if own is not None and R is None and b is None else _read(obj, R, b)
    together = tested if own is None else _together(own, tested)
    if own is None or together.count > own.count:
        restricted = model.restricted(together.matrix, together.value)
        small = fit.refitted("restricted", model=restricted)
        return _test(tested, small, replace(fit, name="unrestricted"))
    if tested.count < own.count:
        raise RestrictionError(
            "The fit already imposes these restrictions, among others. Test them on a fit that "
            "has only the others, or leave out R to test them all."
        )
    large = fit.refitted("unrestricted", model=model.restricted())
    return _test(tested, replace(fit, name="restricted"), large)


def _read(fit: Fit, R: Any, b: Any) -> Restrictions:
    """The older spelling lists tied coefficients once, and a matrix may follow that list."""
    model = fit._model
    try:
        matrix, value = read_restrictions(R, b, model.labels, model.names)
    except RestrictionError:
        if isinstance(R, str) or len(fit._betas) == len(model.listed):
            raise
        shown = model.slots[fit._betas]
        labels, names = ([each[at] for at in shown] for each in (model.labels, model.names))
        short, value = read_restrictions(R, b, labels, names)
        matrix = short @ np.eye(len(model.listed))[shown]
    return restricting(matrix, value)


def _together(own: Restrictions, tested: Restrictions) -> Restrictions:
    matrix: Array = np.vstack([own.matrix, tested.matrix])
    try:
        return solve_restrictions(matrix, np.concatenate([own.value, tested.value]))
    except RestrictionError:
        raise RestrictionError(
            "These restrictions contradict those that the fit already imposes. Test them on the "
            "unrestricted fit."
        ) from None


def _test(tested: Restrictions, small: Fitted, large: Fitted) -> HypothesisTest:
    null = in_words(tested, small.model.labels)
    test = likelihood_ratio("Likelihood ratio on beta parameters", null, small, large)
    warn_of(test.notes)
    defects = (
        []
        if tested.only_equalities or small.options.estimator != "ml" or small.model.effects
        else [difference("restrictions")]
    )
    return replace(test, notes=(*test.notes, *defects))


@r_call()
def lr_betas_spsur(
    call: Call,
    /,
    formula: str | None = None,
    data: Any = None,
    *,
    R: Any = None,
    b: Any = None,
    listw: Any = None,
    type: str = "sim",
    Durbin: bool | str | None = None,
    time: Any = None,
    index: str | Sequence[str] | None = None,
    Tm: int | None = None,
    demean: bool = False,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    listw2: Any = None,
    interval: Sequence[float] | None = None,
    control: Mapping[str, Any] | None = None,
    printmodels: bool = False,
    cov: bool = False,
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
) -> HypothesisTest:
    """The older form of `lr_betas`, which fits both models from a formula.

    Parameters
    ----------
    formula, data, listw, type, Durbin, index, Tm, demean, na_action, zero_policy, listw2
        As for `spsurml`.
    R, b
        The restrictions to test, as for `wald_betas`.
    time : str or vector, optional
        The periods. With one equation they become the equations, as in `spsurtime`.
    interval, control, Y, X, G, N, p, Form, W
        As for `spsurml`.
    printmodels : bool
        Print the summaries of both fits.
    cov : bool
        Give those summaries standard errors.
    trace : bool
        Print the iterations.
    order, env, spsur_version : optional
        As in `spsurml`.

    Returns
    -------
    HypothesisTest
        With `statistic`, `p_val`, `df`, `llik_unr` and `llik_res`.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> f = "HR80 | DV80 ~ PS80 + UE80"
    >>> test = sp.lr_betas_spsur(Form=f, data=data, W=W, type="slm", R="equal(UE80)")
    >>> test.llik_unr > test.llik_res
    True
    """
    kind, spelling, show = model_type(type), call.spelling, flag("printmodels", printmodels)
    bounds, settings = search_interval(interval), read_control(control)
    options = ml_options(spelling, kind, structure_for(kind), settings, bounds, cov, trace)
    recipe = read_recipe(
        call,
        listw,
        listw2,
        zero_policy,
        index,
        order,
        na_action,
        env,
        Tm,
        demean,
        time,
        spatial=kind != "sim",
        durbin=read_durbin(Durbin, kind),
    )
    model = build_model(call, formula, data, recipe, None, Y, X, G, N, p)
    tested = restricting(*read_restrictions(R, b, model.labels, model.names))

    def fit(name: str, own: Model, own_call: Call) -> Fitted:
        result = fitted(name, own, options)
        if show:
            print(f"The {name} model\n{SpsurFit(own_call, own, options, result.estimates)}\n")
        return result

    large = fit("unrestricted", model, call.changed(R=None, b=None))
    return _test(tested, fit("restricted", model.restricted(R, b), call), large)
