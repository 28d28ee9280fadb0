"""The five LM tests for spatial effects, with what to know about them."""

from __future__ import annotations

import math

from spsur_py.design.endogenous import has_unit_effects, is_recursive
from spsur_py.design.model import Model
from spsur_py.errors import SpsurError
from spsur_py.estimators.cautions import DYNAMIC_ADVICE, check_responses, refuse_recursion
from spsur_py.estimators.sur.likelihood import Ties
from spsur_py.inference.distributions import Named, Statistic
from spsur_py.inference.lm import spatial_tests
from spsur_py.inference.robust_lm import robust_spatial_tests

_STRONG_CORRELATION = 0.9


def lm_tests(
    model: Model, exact: bool | None = None, het: bool = False
) -> tuple[list[Named], list[str]]:
    """The five tests, and notes. By default they are R's, unless those cannot be trusted."""
    system, size, beyond_r = model.within, model.system.size, het or model.effects is not None
    exact = beyond_r or exact
    if het and system.lag_weights is not system.error_weights:
        raise SpsurError("het=True needs one weights matrix for the lag and the error.")
    if model.system.is_autoregressive and has_unit_effects(model):
        raise SpsurError(f"A past response would bias the LM tests. {DYNAMIC_ADVICE}")
    simultaneity = check_responses(model.with_terms(), Ties())
    if het:
        refuse_recursion(model, Ties(), "het=True")
    exact = is_recursive(model, diagonal=False) or exact
    with system.blas_threads():
        found = robust_spatial_tests(system) if het else spatial_tests(system, bool(exact))
    # There OLS overstates Σ's least eigenvalue, and the tests reject too seldom.
    if exact is None and found.strongest_correlation > _STRONG_CORRELATION:
        return lm_tests(model, exact=True)
    tests = [
        Named("LM-SUR-SLM", "no spatial lag", Statistic(found.lag, size)),
        Named("LM-SUR-SEM", "no spatial error", Statistic(found.error, size)),
        Named("LM*-SUR-SLM", "no spatial lag (robust)", Statistic(found.robust_lag, size)),
        Named("LM*-SUR-SEM", "no spatial error (robust)", Statistic(found.robust_error, size)),
        Named("LM-SUR-SARAR", "neither", Statistic(found.joint, 2 * size)),
    ]
    notes = list(simultaneity)
    if model.effects is not None:
        notes.append(f"Under effects={model.effects!r}.")
    if het:
        notes.append("The tests are robust to heteroskedasticity.")
    if exact and not beyond_r:
        notes.append("Taken at the exact maximum under the null, where R takes one GLS step.")
    if any(math.isnan(test.statistic.value) for test in tests):
        notes.append(
            "NA: a lag cannot be told from an error here. Each equation needs a regressor that "
            "varies across units."
        )
    return tests, notes
