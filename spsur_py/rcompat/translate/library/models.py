"""The functions of R's spsur, which have the same names here."""

from __future__ import annotations

from dataclasses import replace

from spsur_py.design.rows.order import AS_IN_R
from spsur_py.rcompat.translate import (
    casts,
    fields,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import (
    call,
    literal,
    mapping,
)
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.library.formulas import as_formula, formula_text, outside_variables
from spsur_py.rcompat.translate.library.random import drawn
from spsur_py.rcompat.translate.scope import Repeated
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value

_DATA = "X Y G N Tm"
# For each function: the kind of its result, and its arguments in the current and the paper's order.
_FUNCTIONS = {
    "spsurml": (
        "fit",
        "formula data na.action listw type Durbin method zero.policy interval trs R b "
        f"{_DATA} p control",
        f"Form data R b W {_DATA} p demean type cov control",
    ),
    "spsur3sls": (
        "fit",
        f"formula data na.action R b listw zero.policy {_DATA} p type Durbin maxlagW trace",
        f"Form data R b W {_DATA} p demean type maxlagW",
    ),
    "spsurgs3sls": (
        "fit",
        "formula data na.action listw zero.policy type Durbin endog instruments lag.instr "
        "initial.value het trace",
        "",
    ),
    "spsurtime": (
        "fit",
        "formula data time na.action listw type Durbin method fit_method maxlagW zero.policy "
        "interval trs R b demean control",
        "Form data time type method maxlagW W cov demean trace R b",
    ),
    "lmtestspsur": (
        "tests",
        "formula data listw na.action time Tm zero.policy R b Y X G N p",
        "Form data W X Y time G N Tm print_table",
    ),
    "lrtestspsur": ("LR tests", "", "Form data W X Y time G N Tm"),
    "wald_betas": ("test", "obj R b", "results R b"),
    "wald_deltas": ("test", "obj R b", "results R b"),
    "lr_betas": ("test", "obj R b", ""),
    "lr_betas_spsur": ("test", "", f"Form data R b W time {_DATA} p type printmodels cov trace"),
    "impactspsur": ("impacts", "obj ... tr R listw evalues tol empirical Q", ""),
    "dgp_spsur": (
        "simulated data",
        "Sigma Tm G N Betas Thetas rho lambda p listw X type pdfU pdfX",
        "Sigma Tm G N Betas Thetas durbin rho lambda p W X pdfU pdfX",
    ),
}
_FORMULAS = ("formula", "Form", "Durbin", "endog", "instruments")
_WITHOUT_EFFECT = ("tr", "trs", "evalues")
_BY_PERIOD = {"formula", "data", "time", "listw", "type", "method", "fit_method", "control"}
_BY_POSITION = ("obj", "spsurfit")
_TEXTBOOK = "R's standard errors for 3SLS can be too small, and vcov='textbook' gives them"


def argument(c: Call, name: str) -> Value:
    """An argument of a model. With R at hand, one that has no translation is computed there."""
    try:
        return c.scope.maybe_null(c.syntax(name))
    except Declined as error:
        if c.scope.from_r is None or c.scope.depth or isinstance(error, Repeated):
            raise
        return c.scope.from_r(c.given[name], str(error))


def passed(c: Call, names: list[str]) -> dict[str, Value]:
    """The arguments, with code that our functions take."""
    given: dict[str, Value] = {}
    c.scope.effects.add("fits")
    for name in names:
        node = c.syntax(name)
        if name == "na.action" and node.text in ("na.omit", "na.fail"):
            given[name] = v.constant(node.text)
            continue
        value = argument(c, name)
        value = (
            as_formula(value) if name in ("formula", "Form") and value.cells == "text" else value
        )
        is_data_column = value.column and "data" in given and value.column[0] == given["data"].code
        given[name] = replace(
            value, code=value.loose if is_data_column else value.plain or value.code
        )
    return given


def keywords(c: Call, given: dict[str, Value]) -> dict[str, str]:
    """The arguments under Python's names, with the variables that the formulas need."""
    codes = {
        "lambda_" if name == "lambda" else name.replace(".", "_"): value.code for name, value in given.items()
    }
    formulas = {name: value for name, value in given.items() if name in _FORMULAS}
    outside = outside_variables(c, formulas, given.get("data"))
    if formulas and given.keys() & {"listw", "W", "time", "Tm"}:
        codes["order"] = literal(AS_IN_R)  # or pandas' row labels, which R ignores, would count
    return codes | ({"env": mapping(outside)} if outside else {})


@function(" ".join(_FUNCTIONS), "...")
def _spsur(c: Call) -> Value:
    variety, current, paper = _FUNCTIONS[c.name]
    labels = set(c.node.labels)
    is_paper = bool(paper) and bool(not current or labels & {"Form", "W", "results"})
    if paper and not labels & {"formula", "listw", "obj"} and not c.name.startswith("wald"):
        is_paper |= "Form" in c.scope.labels and "listw" not in c.scope.labels
    c.match(paper if is_paper else current)
    names = [name for name in c.given if name not in _WITHOUT_EFFECT or _is_at_hand(c, name)]
    c.ignore(*_WITHOUT_EFFECT)
    given = passed(c, names)
    codes = keywords(c, given)
    # R fits with weights that were allowed to have islands, without being told again.
    if variety in ("fit", "tests") and given.get("listw", v.NOTHING).constant is True:
        codes.setdefault("zero_policy", "True")
    methods = (codes.get(name) for name in ("method", "fit_method"))
    if c.name == "spsur3sls" or literal("3sls") in methods:
        c.scope.remark(c.node, "note", _TEXTBOOK)
    if c.name == "spsurtime" and (several := _equation_a_period(c, given, codes)):
        return several
    if is_paper and not {"Form", "W", "results"} & codes.keys():
        codes["W"] = "None"  # which selects the paper's conventions
    if c.name == "dgp_spsur" or (c.name == "impactspsur" and "R" in codes):
        codes["seed"] = "rng"
    first = [codes.pop(name) for name in _BY_POSITION if name in codes]
    variety = "paper's tests" if is_paper and variety == "tests" else variety
    result = v.result(call(f"sp.{c.name}", *first, **codes), variety)
    if c.name != "dgp_spsur":
        return result
    layout = c.fixed("type", "matrix")
    if layout in ("df", "panel"):
        result = fields.typed(c.scope, "frame", f"{result.code}.{layout}", result)
    return drawn(c, result)


def _equation_a_period(c: Call, given: dict[str, Value], codes: dict[str, str]) -> Value | None:
    """Given several equations, R's spsurtime fits the first to the first period, and so on."""
    node = given.get("formula", v.NOTHING).node
    if node is None or node.kind != "~" or len(node.parts) != 2:
        return None
    left, right = map(_between_bars, node.parts)
    if len(left) == 1:
        return None
    codes.pop("order", None)  # matrices have no labels to go by
    if len(left) != len(right) or codes.keys() - _BY_PERIOD or c.fixed("fit_method", "ml") != "ml":
        raise c.uncovered("of several equations, with these arguments,")
    formulas = literal([f"{y} ~ {x}" for y, x in zip(left, right, strict=True)])
    options = {name: code for name, code in codes.items() if name not in ("formula", "fit_method")}
    return v.result(call("equation_a_period", formulas, **options), "fit")


def _between_bars(node: Node) -> list[str]:
    if node.kind != "|":
        return [formula_text(node)]
    return [*_between_bars(node.parts[0]), formula_text(node.parts[1])]


def _is_at_hand(c: Call, name: str) -> bool:
    try:
        return c[name].kind != v.UNKNOWN
    except Declined:
        return False


@function("impacts", "obj ... nsim listw tr R evalues spsurfit")
def _impacts(c: Call) -> Value:
    fit = c["spsurfit" if "spsurfit" in c else "obj"]
    if fit.variety == "fit":
        c.match("spsurfit nsim")
        c.ignore("spsurfit")
        draws = c["nsim"].code if "nsim" in c else None
        return v.result(call("sp.impacts", fit.code, nsim=draws, seed="rng"), "paper's impacts")
    if fit.variety != "spatialreg fit":
        raise casts.refusal(fit, "a spatial fit")
    c.ignore("tr", "evalues")
    codes = keywords(c, passed(c, [name for name in ("listw", "R") if name in c]))
    code = call("sp.impactspsur", fit.code, **codes, seed="rng" if "R" in codes else None)
    return v.result(f"{code}[0]", "impacts of one equation")
