"""lmtestspsur: the five LM tests for spatial effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from spsur_py.api.calls import r_call
from spsur_py.api.from_fit import or_from_fit
from spsur_py.api.settings import (
    read_control,
)
from spsur_py.api.specify import (
    build_model,
    read_panel,
    read_recipe,
)
from spsur_py.errors import flag
from spsur_py.inference.lm_tests import lm_tests
from spsur_py.results.call import Call
from spsur_py.results.hypothesis import HypothesisTests


@or_from_fit
@r_call()
def lmtestspsur(
    call: Call,
    /,
    formula: str | None = None,
    data: Any = None,
    *,
    listw: Any = None,
    time: Any = None,
    index: str | Sequence[str] | None = None,
    Tm: int | None = None,
    R: Any = None,
    b: Any = None,
    demean: bool = False,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    listw2: Any = None,
    control: Mapping[str, Any] | None = None,
    print_table: bool = False,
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
) -> HypothesisTests:
    """Test a SUR model without spatial terms for a spatial lag, a spatial error, or both.

    The starred tests are robust to the other kind of dependence. When both plain tests reject,
    the larger starred one points to the better model. `lmtestspsur(fit)` takes the formula, data
    and weights from a fit, and `lmtestspsur(fit, listw=W)` serves one that had no weights.

    Parameters
    ----------
    formula, data, listw, index, Tm, R, b, demean, na_action, zero_policy, listw2
        As for `spsurml`. As there, each period of a single equation is an equation, unless
        `effects` is given.
    time : str or vector, optional
        The periods. With one equation they become the equations, each with its own β, as in
        `spsurtime`.
    control : dict, optional
        `mle=True` takes the tests at the maximum of the likelihood under the null, as Mur, López
        and Herrera define them. `mle=False` is R's: Σ from OLS and one GLS step. The default is
        R's, unless two equations' residuals are correlated above 0.9.
    print_table : bool
        Print the table as well as returning it.
    Y, X, G, N, p, Form, W
        Matrix input and the older spelling, as for `spsurml`.
    order, env, spsur_version : optional
        As in `spsurml`.
    effects, LeeYu : optional
        Fixed effects, as in `spsurml`. With LeeYu=False the tests are those of splm's `slmtest`.
    het : bool
        Make the tests robust to heteroskedasticity.

    Returns
    -------
    HypothesisTests
        LM-SUR-SLM, LM-SUR-SEM, LM*-SUR-SLM, LM*-SUR-SEM and LM-SUR-SARAR.

    Examples
    --------
    >>> import spsur_py as sp
    >>> data, W = sp.datasets.load_ncovr()
    >>> f = "HR80 | DV80 | FP79 ~ PS80 + UE80 | PS80 + UE80 + SOUTH | PS80"
    >>> round(sp.lmtestspsur(f, data, listw=W)["LM-SUR-SLM"].statistic)
    5494
    """
    panel = read_panel(effects, LeeYu)
    recipe = read_recipe(
        call, listw, listw2, zero_policy, index, order, na_action, env, Tm, demean, time
    )
    model = build_model(call, formula, data, recipe, panel, Y, X, G, N, p).restricted(R, b)
    tests = lm_tests(call, model, read_control(control).mle, flag("het", het))
    if flag("print_table", print_table):
        print(tests)
    return tests
