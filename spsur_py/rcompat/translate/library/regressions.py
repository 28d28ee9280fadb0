"""lm() and spatialreg's fits, as our fits of one equation."""

from __future__ import annotations

from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import (
    call,
    literal,
)
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.library.models import keywords, passed
from spsur_py.rcompat.translate.values import Value

_EXACT = '{"mle": True}'
_SEARCH = "method quiet zero.policy interval tol.solve trs control"
# For each function: its arguments, and our type without and with lagged regressors.
_SPATIAL = {
    "lagsarlm": (f"formula data listw na.action Durbin type {_SEARCH}", "slm", "sdm"),
    "errorsarlm": (f"formula data listw na.action weights Durbin etype {_SEARCH}", "sem", "sdem"),
    "sacsarlm": (
        "formula data listw listw2 na.action Durbin type method quiet zero.policy",
        "sarar",
        "gnm",
    ),
}
_LAGS_REGRESSORS = {
    **dict.fromkeys(["lag", "error", "sac"], False),
    **dict.fromkeys(["mixed", "Durbin", "emixed", "sacmixed"], True),
}
_TESTS = ["LMerr", "LMlag", "RLMerr", "RLMlag", "SARMA"]


def _model(c: Call, *others: str) -> dict[str, str]:
    names = [name for name in ("formula", "data", "na.action", *others) if name in c]
    given = passed(c, names)
    node = given["formula"].node if "formula" in given else None
    if node is not None and any(part.kind == "|" for part in node.walk()):
        raise c.uncovered("with | in its formula")
    return keywords(c, given)


@function("lm", "formula data subset weights na.action")
def _lm(c: Call) -> Value:
    fit = call("sp.spsurml", **_model(c), control=_EXACT)
    return v.result(f"least_squares({fit})", "lm fit")


@function("stsls", "formula data listw zero.policy na.action")
def _stsls(c: Call) -> Value:
    fit = call("sp.spsur3sls", **_model(c, "listw", "zero.policy"))
    return v.result(f"least_squares({fit}, normal=True)", "stsls fit")


@function(" ".join(_SPATIAL), "...")
def _spatial(c: Call) -> Value:
    formals, plain, durbin = _SPATIAL[c.name]
    c.match(formals)
    c.ignore("quiet", "tol.solve", "trs")
    if c.fixed("method", "eigen") not in ("eigen", "LU", "Matrix", "Matrix_J", "spam"):
        raise c.uncovered("with an approximate method")
    word = c.fixed("etype" if c.name == "errorsarlm" else "type", "lag")
    if word not in _LAGS_REGRESSORS:
        raise c.uncovered(f"of the type {word}")
    has_formula = "Durbin" in c and c["Durbin"].kind == v.FORMULA
    has_lags = has_formula or c.fixed("Durbin", _LAGS_REGRESSORS[word])
    others = ["listw", "listw2", "zero.policy", "interval", "method"]
    codes = _model(c, *others, "Durbin") if has_formula else _model(c, *others)
    if has_lags:  # spatialreg also lags the intercept, unless the rows sum to one
        codes["listw"] = f"row_standardised({codes.get('listw')})"
    code = call("sp.spsurml", **codes, type=literal(durbin if has_lags else plain), control=_EXACT)
    return v.result(code, "spatialreg fit")


@function("lm.LMtests", "model listw zero.policy test")
def _lm_tests(c: Call) -> Value:
    model, wanted = c["model"], c.fixed("test", "LMerr")
    names = _TESTS if wanted == "all" else list(wanted) if isinstance(wanted, tuple) else [wanted]
    if model.variety != "lm fit" or not set(names) <= set(_TESTS):
        raise c.uncovered("of anything but a fit of lm(), or with these tests,")
    codes = keywords(c, passed(c, [name for name in ("listw", "zero.policy") if name in c]))
    return v.result(call("lm_tests", model.code, names=literal(names), **codes), "LM tests")
