"""The five LM tests, labelled, with what to know about them."""

from __future__ import annotations

import math

from spsur_py.design.endogenous import has_unit_effects, is_recursive
from spsur_py.design.model import Model
from spsur_py.errors import SpsurError
from spsur_py.estimators.sur.likelihood import Structure
from spsur_py.fitting.cautions import DYNAMIC_ADVICE, check_responses, refuse_recursion
from spsur_py.inference.lm import spatial_tests
from spsur_py.inference.robust_lm import robust_spatial_tests
from spsur_py.rcompat.notes import design_defects, difference, sample_lines
from spsur_py.results.call import Call
from spsur_py.results.hypothesis import HypothesisTest, HypothesisTests

_STRONG_CORRELATION = 0.9


def lm_tests(
    call: Call, model: Model, exact: bool | None = None, het: bool = False
) -> HypothesisTests:
    """The labelled tests of a model. By default they are R's, unless those cannot be trusted."""
    system, size, beyond_r = model.within, model.system.size, het or model.absorbed is not None
    exact = beyond_r or exact
    if het and system.weights is not system.error_weights:
        raise SpsurError("het=True needs one weights matrix for the lag and the error.")
    if model.system.is_autoregressive and has_unit_effects(model):
        raise SpsurError(f"A past response would bias the LM tests. {DYNAMIC_ADVICE}")
    simultaneity = check_responses(model, Structure())
    if het:
        refuse_recursion(model, Structure(), "het=True")
    exact = is_recursive(model, diagonal=False) or exact
    with system.blas_threads():
        found = robust_spatial_tests(system) if het else spatial_tests(system, bool(exact))
    doubtful = not exact and found.strongest_correlation > _STRONG_CORRELATION
    if doubtful and exact is None:
        return lm_tests(call, model, exact=True)
    tests = [
        HypothesisTest("LM-SUR-SLM", found.lag, size, "no spatial lag"),
        HypothesisTest("LM-SUR-SEM", found.error, size, "no spatial error"),
        HypothesisTest("LM*-SUR-SLM", found.robust_lag, size, "no spatial lag (robust)"),
        HypothesisTest("LM*-SUR-SEM", found.robust_error, size, "no spatial error (robust)"),
        HypothesisTest("LM-SUR-SARAR", found.joint, 2 * size, "neither"),
    ]
    notes = [*sample_lines(model.sample), *simultaneity]
    if model.absorbed is not None:
        notes.append(f"Under effects={model.absorbed.name!r}.")
    if het:
        notes.append("The tests are robust to heteroskedasticity.")
    if exact and not beyond_r:
        notes.append("Taken at the exact maximum under the null, where R takes one GLS step.")
    if doubtful:
        notes.append(
            f"Two equations' residuals are correlated at {found.strongest_correlation:.3f}. Near "
            "1, these tests reject too seldom; control={'mle': True} mends that."
        )
    if any(math.isnan(test.statistic) for test in tests):
        notes.append(
            "NA: a lag cannot be told from an error here. Each equation needs a regressor that "
            "varies across units."
        )
    defects = design_defects(call, model) + ["paper-lm"] * call.spelling.is_paper
    notes += map(difference, () if beyond_r else defects)
    return HypothesisTests("LM tests for spatial effects", tests, notes, heading="LM-Stat.")
