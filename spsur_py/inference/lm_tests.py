"""The five LM tests, labelled, with what to know about them."""

from __future__ import annotations

import math

from spsur_py.design.endogenous import has_unit_effects, is_recursive
from spsur_py.design.model import Model
from spsur_py.errors import SpsurError
from spsur_py.estimators.cautions import DYNAMIC_ADVICE, check_responses, refuse_recursion
from spsur_py.estimators.sur.likelihood import Structure
from spsur_py.inference.lm import spatial_tests
from spsur_py.inference.robust_lm import robust_spatial_tests
from spsur_py.rcompat.notes import design_defects, difference, sample_lines
from spsur_py.results.call import Call
from spsur_py.results.hypothesis import HypothesisTest, HypothesisTests

_STRONG_CORRELATION = 0.9


def model_lines(model: Model) -> list[str]:
    """What a table of tests says of its sample, and of periods that became equations."""
    lines = sample_lines(model.sample)
    if model.by_period:
        slopes = "one β between them" if model.shares_coefficients else "its own β"
        lines.append(
            f"Each of the {model.system.size:,} periods is an equation, with {slopes}, as in R. To "
            "keep them in one, pass index=(unit, time) and effects=, which may be 'pooled'."
        )
    return lines


def lm_tests(
    call: Call, model: Model, exact: bool | None = None, het: bool = False
) -> HypothesisTests:
    """The labelled tests of a model. By default they are R's, unless those cannot be trusted."""
    system, size, beyond_r = model.within, model.system.size, het or model.effects is not None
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
    # There OLS overstates Σ's least eigenvalue, and the tests reject too seldom.
    if exact is None and found.strongest_correlation > _STRONG_CORRELATION:
        return lm_tests(call, model, exact=True)
    tests = [
        HypothesisTest("LM-SUR-SLM", found.lag, size, "no spatial lag"),
        HypothesisTest("LM-SUR-SEM", found.error, size, "no spatial error"),
        HypothesisTest("LM*-SUR-SLM", found.robust_lag, size, "no spatial lag (robust)"),
        HypothesisTest("LM*-SUR-SEM", found.robust_error, size, "no spatial error (robust)"),
        HypothesisTest("LM-SUR-SARAR", found.joint, 2 * size, "neither"),
    ]
    notes = [*model_lines(model), *simultaneity]
    if model.effects is not None:
        notes.append(f"Under effects={model.effects!r}.")
    if het:
        notes.append("The tests are robust to heteroskedasticity.")
    if exact and not beyond_r:
        notes.append("Taken at the exact maximum under the null, where R takes one GLS step.")
    if any(math.isnan(test.statistic) for test in tests):
        notes.append(
            "NA: a lag cannot be told from an error here. Each equation needs a regressor that "
            "varies across units."
        )
    defects = design_defects(call, model) + ["paper-lm"] * call.spelling.is_paper
    notes += map(difference, () if beyond_r else defects)
    return HypothesisTests("LM tests for spatial effects", tests, notes, heading="LM-Stat.")
