"""specification_search: from a formula to a model type, by a fixed sequence of tests."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from spsur_py.api.calls import r_call
from spsur_py.api.settings import (
    ml_options,
    read_control,
    search_interval,
    structure_for,
)
from spsur_py.api.specify import (
    build_model,
    read_panel,
    read_recipe,
)
from spsur_py.api.vcov import read_covariance
from spsur_py.design.model import Model
from spsur_py.errors import SpsurError, choose, flag
from spsur_py.inference.model_types import TypeFits
from spsur_py.inference.search import Steps
from spsur_py.rcompat.spelling import TYPES
from spsur_py.results.call import Call
from spsur_py.results.fits.sur import SpsurFit
from spsur_py.results.search import SpecificationSearch


@r_call()
def specification_search(
    call: Call,
    /,
    formula: str | None = None,
    data: Any = None,
    *,
    listw: Any = None,
    alpha: float = 0.05,
    Durbin: bool | str = True,
    time: Any = None,
    index: str | Sequence[str] | None = None,
    Tm: int | None = None,
    demean: bool = False,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    listw2: Any = None,
    interval: Sequence[float] | None = None,
    control: Mapping[str, Any] | None = None,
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
    het: bool = False,
    vcov: str | None = None,
    cluster: Any = None,
) -> SpecificationSearch:
    """Choose among the eight model types by a sequence of tests, and fit the choice.

    The LM tests ask whether there is spatial dependence, the robust ones of which kind, and the
    LR tests check that on fitted models. The Durbin and common-factor tests then ask whether the
    regressors' lags belong. Last come the constancy and diagonality tests, whose hypotheses are
    imposed unless they are rejected.

    Parameters
    ----------
    formula, data, listw, index, Tm, demean, na_action, zero_policy, listw2, interval
        As for `spsurml`.
    alpha : float
        The significance level of each test.
    Durbin : bool or str
        Which regressors may be lagged: all, those of a formula, or with False none.
    time : str or vector, optional
        The periods. With one equation they become the equations, as in `spsurtime`.
    control : dict, optional
        As for `spsurml`. The tests always compare exact maxima, and the chosen fit is one too,
        unless `{"mle": False}` asks for R's estimate.
    Y, X, G, N, p, Form, W
        Matrix input and the older spelling, as for `spsurml`.
    order, env, spsur_version : optional
        As in `spsurml`.
    effects, LeeYu : optional
        Fixed effects, as in `spsurml`.
    het, vcov, cluster : optional
        As in `spsurml`, with `vcov` "robust" or "cluster". Wald tests with that covariance then
        take the place of the LM, LR and common-factor tests, and the chosen fit has it too.

    Returns
    -------
    SpecificationSearch
        With the chosen `fit`, its `type`, and the `steps` that led there. It prints as a report.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> f = "HR80 | HR90 ~ RD80 + PS80 | RD90 + PS90"
    >>> search = sp.specification_search(f, data, listw=W, Durbin=False)
    >>> search.steps[0].conclusion
    'There is spatial dependence.'
    >>> search.fit.type == search.type
    True
    """
    if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise SpsurError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    panel = read_panel(effects, LeeYu)
    recipe = read_recipe(
        call, listw, listw2, zero_policy, index, order, na_action, env, Tm, demean, time
    )

    def model_with(durbin: bool | str) -> Model:
        return build_model(
            call, formula, data, replace(recipe, durbin=durbin), panel, Y, X, G, N, p
        )

    settings, bounds = read_control(control), search_interval(interval)
    fits = TypeFits(model_with, call.spelling, replace(settings, mle=True), bounds, Durbin)
    if time is not None and not fits.plain.by_period:
        raise SpsurError(
            "time= turns the periods of one equation into a system. For several equations over "
            "time, use index=(unit, time) or Tm=."
        )
    if vcov is not None:
        choose("vcov", vcov, ("classical", "robust", "cluster"))
    fits.covariance = read_covariance(fits.plain, formula, data, vcov, cluster)
    fits.het = flag("het", het)
    search = Steps(call, fits, float(alpha))
    kind, common, diagonal = search.spatial_terms(), None, False
    if isinstance(Durbin, str) or flag("Durbin", Durbin):
        kind = search.lagged_regressors(kind)
    if fits.plain.system.size > 1:
        common = search.common_parameters(fits[kind])
        diagonal = search.is_diagonal(kind, common)
    settings = replace(settings, mle=settings.mle is not False or effects is not None or fits.het)
    structure = structure_for(kind, common, diagonal)
    options = ml_options(call.spelling, kind, structure, settings, bounds, cov=True)
    # The estimator's own call for the chosen model, so that `update` can repeat it.
    chosen = replace(call, function="spsurml" if time is None else "spsurtime").changed(
        alpha=None,
        type=kind,
        common=common,
        diagonal=diagonal or None,
        control={"mle": True, **dict(control or {})},
        **({} if TYPES[kind].durbin else {"Durbin": None}),
        **({} if time is None else dict.fromkeys(("Tm", "G", "N"))),
    )
    fit = SpsurFit._estimated(
        chosen, fits.model(kind), replace(options, het=fits.het), fits.covariance
    )
    return SpecificationSearch(fit, search.steps, search.alpha)
