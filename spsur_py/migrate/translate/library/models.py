"""Formulas, the functions that fit models, and those that read a fit."""

from __future__ import annotations

from dataclasses import replace

from spsur_py.design.rows.order import AS_IN_R
from spsur_py.errors import SpsurError
from spsur_py.migrate.check.rcode import is_plain, string
from spsur_py.migrate.translate import casts
from spsur_py.migrate.translate import values as v
from spsur_py.migrate.translate.calls import Call, function
from spsur_py.migrate.translate.code import atom, call, literal, mapping
from spsur_py.migrate.translate.indexing import column_of, field_of, typed_field
from spsur_py.migrate.translate.library.numbers import drawn
from spsur_py.migrate.translate.scope import ATTACHED, Repeated
from spsur_py.migrate.translate.syntax import Node, mentioned, parse
from spsur_py.migrate.translate.values import Declined, Value

# Formulas, which stay R's text, and the variables that they reach for.


_TIGHT = ("^", ":", "$", "::")


def formula_text(node: Node) -> str:
    """The expression on one line, without its comments."""
    tail = []
    while len(node.parts) == 2 and node.kind not in ("call", "[", "[[", "{", "if", "function"):
        right = node.parts[1]
        right = replace(right, kind="name") if node.kind in ("$", "::") else right
        gap = "" if node.kind in _TIGHT else " "
        tail.append(f"{gap}{node.kind}{gap}{formula_text(right)}")
        node = node.parts[0]
    return _operand(node) + "".join(reversed(tail))


def _operand(node: Node) -> str:
    if node.kind == "name":
        return node.text if is_plain(node.text) or node.text == "." else f"`{node.text}`"
    if not node.parts:
        return string(node.text) if node.kind == "string" else node.text
    if node.kind in ("call", "[", "[["):
        inside = ", ".join(
            (f"{label} = " if label else "") + formula_text(argument)
            for label, argument in node.arguments
        )
        opener, closer = ("(", ")") if node.kind == "call" else (node.kind, "]" * len(node.kind))
        return formula_text(node.parts[0]) + opener + inside + closer
    if node.kind == "(":
        return f"({formula_text(node.parts[0])})"
    if node.kind in ("-", "+", "!", "~"):
        return ("~ " if node.kind == "~" else node.kind) + formula_text(node.parts[0])
    raise Declined(f"a formula with {node.kind} is not covered")


@function("as.formula formula Formula as.Formula", "object")
def _as_formula(c: Call) -> Value:
    return as_formula(c["object"])


def as_formula(value: Value) -> Value:
    if value.kind == v.FORMULA:
        return value
    if value.cells != "text":
        raise casts.refusal(value, "a formula")
    value, node = casts.scalar(value), None
    if value.constant is not None:
        try:
            node = parse(value.constant)[0]
        except SpsurError:
            raise Declined("its text is not a formula") from None
    return Value(value.code, v.FORMULA, node=node)


@function("reformulate", "termlabels response")
def _reformulate(c: Call) -> Value:
    terms = casts.vector(casts.text(c["termlabels"]))
    left = f"{atom(casts.scalar(casts.text(c['response'])).code)} + " if "response" in c else ""
    return Value(f'{left}" ~ " + " + ".join({terms.loose})', v.FORMULA)


@function("update update.formula", "old new")
def _update(c: Call) -> Value:
    """Only added terms and a new response, since R would simplify anything else."""
    old, new = (_sides(c, c[name]) for name in ("old", "new"))
    added: list[Node] = []
    right = new[1]
    while right.kind == "+" and len(right.parts) == 2:
        right, term = right.parts
        added.insert(0, term)
    kept = [part for part in old[1].walk() if part.kind in ("|", "-") or part.text == "."]
    if right.text != "." or kept or any("." in mentioned(extra) for extra in added):
        raise c.uncovered("that does more than add terms")
    left = old[0] if new[0] is None or new[0].text == "." else new[0]
    if left is None or "." in mentioned(left):
        raise c.uncovered("with this response")
    terms = old[1]
    for term in added:
        terms = Node("+", parts=(terms, term))
    node = Node("~", parts=(left, terms))
    return Value(literal(formula_text(node)), v.FORMULA, node=node)


def _sides(c: Call, formula: Value) -> tuple[Node | None, Node]:
    if formula.node is None or formula.node.kind != "~":
        raise c.uncovered("of anything but formulas that are written out")
    *left, right = formula.node.parts
    return left[0] if left else None, right


def outside_variables(c: Call, formulas: dict[str, Value], data: Value | None) -> dict[str, str]:
    """The script's variables that the formulas may mean. As in R, the data's columns come first."""
    outside = {}
    for argument, formula in formulas.items():
        nodes = list(formula.node.walk()) if formula.node else []
        heads = {node.parts[0] for node in nodes if node.kind == "call"}
        for node in nodes:
            value = c.scope.find(node.text) if node.kind == "name" else None
            table = c.scope.find(ATTACHED)
            is_free = value is None and node.kind == "name" and node not in heads
            if is_free and table and (node.text in table.fields or (table.rest and data is None)):
                value = column_of(table, v.constant(node.text))
            if value is None or (data is not None and node.text in data.fields):
                continue
            if node in heads:
                if value.kind == v.FUNCTION:
                    raise Declined(f"its formula calls the script's own function {node.text}()")
            elif value.kind in (*v.ARRAYS, v.FRAME, v.RECORD, v.UNKNOWN):
                if (
                    c.scope.owner
                    and c.given[argument].kind != "~"
                    and node.text in c.scope.variables
                ):
                    raise Declined(
                        f"which {node.text} the formula means depends on where it was made"
                    )
                is_flag = value.cells == "flag" and value.kind == v.VECTOR
                outside[node.text] = (
                    f'pd.array({value.code}, dtype="boolean")' if is_flag else value.code
                )
    return outside


# The functions of R's spsur, which have the same names here.


_DATA = "X Y G N Tm"
# For each function: the kind of its result, and its arguments in the current and the paper's order.
_SPSUR = {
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
_OPTIONS_BY_PERIOD = {"formula", "data", "time", "listw", "type", "method", "fit_method", "control"}
_BY_POSITION = ("obj", "spsurfit")
_TEXTBOOK = "R's standard errors for 3SLS can be too small, and vcov='textbook' gives them"


def _argument(c: Call, name: str) -> Value:
    """An argument of a model. With R at hand, one that has no translation is computed there."""
    try:
        return c.scope.maybe_null(c.syntax(name))
    except Declined as error:
        if c.scope.from_r is None or c.scope.depth or isinstance(error, Repeated):
            raise
        return c.scope.from_r(c.given[name], error)


def passed(c: Call, names: list[str]) -> dict[str, Value]:
    """The arguments, with code that our functions take."""
    given: dict[str, Value] = {}
    c.scope.effects.add("fits")
    for name in names:
        node = c.syntax(name)
        if name == "na.action" and node.text in ("na.omit", "na.fail"):
            given[name] = v.constant(node.text)
            continue
        value = _argument(c, name)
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
        "lambda_" if name == "lambda" else name.replace(".", "_"): value.code
        for name, value in given.items()
    }
    formulas = {name: value for name, value in given.items() if name in _FORMULAS}
    outside = outside_variables(c, formulas, given.get("data"))
    if formulas and given.keys() & {"listw", "W", "time", "Tm"}:
        codes["order"] = literal(AS_IN_R)  # or pandas' row labels, which R ignores, would count
    return codes | ({"env": mapping(outside)} if outside else {})


@function(" ".join(_SPSUR), "...")
def _spsur(c: Call) -> Value:
    variety, current, paper = _SPSUR[c.name]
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
        result = typed_field(c.scope, "frame", f"{result.code}.{layout}")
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
    if (
        len(left) != len(right)
        or codes.keys() - _OPTIONS_BY_PERIOD
        or c.fixed("fit_method", "ml") != "ml"
    ):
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


# lm() and spatialreg's fits, as our fits of one equation.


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


def _regression(c: Call, *others: str) -> dict[str, str]:
    names = [name for name in ("formula", "data", "na.action", *others) if name in c]
    given = passed(c, names)
    node = given["formula"].node if "formula" in given else None
    if node is not None and any(part.kind == "|" for part in node.walk()):
        raise c.uncovered("with | in its formula")
    return keywords(c, given)


@function("lm", "formula data subset weights na.action")
def _lm(c: Call) -> Value:
    fit = call("sp.spsurml", **_regression(c), control=_EXACT)
    return v.result(f"least_squares({fit})", "lm fit")


@function("stsls", "formula data listw zero.policy na.action")
def _stsls(c: Call) -> Value:
    fit = call("sp.spsur3sls", **_regression(c, "listw", "zero.policy"))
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
    codes = _regression(c, *others, "Durbin") if has_formula else _regression(c, *others)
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


# splm's fits by maximum likelihood.


_EFFECTS = {"individual": "unit", "time": "time", "twoways": "twoways"}
_ERRORS = {
    ("random", "b"): "semre",
    ("random", "kkp"): "sem2re",
    ("random", "none"): "re",
    ("pooling", "b"): "sem",
    ("pooling", "kkp"): "sem",
    ("pooling", "none"): "ols",
}
_SPREML = ["semsrre", "semsr", "srre", "semre", "re", "sr", "sem", "ols", "sem2srre", "sem2re"]
# R's panels give these a meaning by unit, and drop the periods that they empty.
_BY_PERIOD = {"lag", "lead", "diff", "slag"}


def _choice(c: Call, name: str, choices: list[str]) -> str:
    """As R's match.arg(): the first by default, and the start of a word will do."""
    word = c.fixed(name, choices[0])
    matches = [choice for choice in choices if isinstance(word, str) and choice.startswith(word)]
    if word not in matches and len(matches) != 1:
        raise c.uncovered(f"with {name} = {word}")
    return str(word if word in matches else matches[0])


def _panel(c: Call, weights: str, second: str) -> dict[str, str]:
    names = ["formula", "data", weights, *(name for name in ("index", second) if name in c)]
    given = passed(c, names)
    node, index = given["formula"].node, given.get("index")
    if given["data"].kind != v.FRAME or (index and (index.cells, index.size) != ("text", 2)):
        raise c.uncovered("without a data frame, and two of its columns as the index,")
    if node and any(part.function in _BY_PERIOD or part.kind == "|" for part in node.walk()):
        raise c.uncovered("with a lag or a bar in its formula")
    renamed = {weights: "listw", second: "listw2"}
    codes = keywords(c, {renamed.get(name, name): value for name, value in given.items()})
    return {**codes, "index": codes.get("index", f"list({codes['data']}.columns[:2])")}


def _with_errors(c: Call, codes: dict[str, str], errors: str) -> Value:
    lag = "True" if c.fixed("lag", False) else None
    fit = call("sp.spreml", **codes, errors=literal(errors), lag=lag)
    return v.result(f"as_in_splm({fit})", "splm fit")


@function("spreml", "formula data index w w2 lag errors pvar hess quiet")
def _spreml(c: Call) -> Value:
    c.ignore("quiet")
    return _with_errors(c, _panel(c, "w", "w2"), _choice(c, "errors", _SPREML))


@function(
    "spml", "formula data index listw listw2 na.action model effect lag spatial.error ... LeeYu"
)
def _spml(c: Call) -> Value:
    model = _choice(c, "model", ["within", "random", "pooling"])
    effect = _choice(c, "effect", list(_EFFECTS))
    error = _choice(c, "spatial.error", ["b", "kkp", "none"])
    if model != "within":
        if model == "random" and effect != "individual":
            raise c.uncovered("with random effects of periods")
        return _with_errors(c, _panel(c, "listw", "listw2"), _ERRORS[model, error])
    lag = c.fixed("lag", False)
    if "listw2" in c or c.fixed("LeeYu", False) or not (lag or error != "none"):
        raise c.uncovered("of a within model with listw2, LeeYu or no spatial term")
    kind = "sem" if not lag else "slm" if error == "none" else "sarar"
    options = {"type": literal(kind), "effects": literal(_EFFECTS[effect]), "LeeYu": "False"}
    fit = call("sp.spsurml", **_panel(c, "listw", "listw2"), **options)
    return v.result(f"as_in_splm({fit}, within=True)", "splm within fit")


# summary(), coef() and R's other generic functions.


_OURS = ("fit", "spatialreg fit")
_LEAST_SQUARES = ("lm fit", "stsls fit")
_SPLM = ("splm fit", "splm within fit")
_LAYOUT = ("digits", "Nagelkerke", "correlation", "signif.stars")


@function("summary", "object ... zstats short reportQ")
def _summary(c: Call) -> Value:
    value = c["object"]
    if all(label in _LAYOUT for label, _ in c.node.arguments[1:] if label not in c.given):
        c.dots()
    if value.variety in _LEAST_SQUARES:
        return v.result(value.code, "lm summary")
    if value.variety in _SPLM:
        return v.result(value.code, "splm summary")
    if value.kind == v.FRAME:
        return v.result(f'{atom(value.code)}.describe(include="all").T', "printout")
    if value.kind in (v.VECTOR, v.NAMED):
        way = "value_counts(sort=False)" if value.cells == "factor" else "describe()"
        return v.result(f"pd.Series({value.loose}).{way}", "printout")
    if value.kind in (v.MATRIX, v.TABLE):
        return v.result(f"pd.DataFrame({value.code}).describe()", "printout")
    if value.variety in ("weights", "neighbours", "LM tests"):
        return value
    if value.kind != v.OBJECT or value.variety not in (
        *_OURS,
        "impacts of one equation",
        "paper's impacts",
    ):
        raise casts.refusal(value, "a fit, impacts or data")
    options = {name: c[name].code for name in ("zstats", "short", "reportQ") if name in c}
    return v.result(
        call("sp.summary", value.code, **options),
        "fit summary" if value.variety == "fit" else "printout",
    )


def _fit(c: Call, *varieties: str) -> Value:
    value = c["object"]
    if value.kind != v.OBJECT or value.variety not in varieties:
        raise casts.refusal(value, "a fit that has this method")
    return value


@function("coef coefficients vcov", "object")
def _estimates(c: Call) -> Value:
    fit, name = _fit(c, *_OURS, *_LEAST_SQUARES, *_SPLM, "lm summary"), c.name[:4]
    if fit.variety == "lm summary" and name == "coef":
        return field_of(c.scope, fit, v.constant("coefficients"))
    code = f"sp.{name}({fit.code})"
    if fit.variety == "spatialreg fit":
        code = f"one_equation({code})"
    elif fit.variety != "fit":
        code = f"{atom(fit.code)}.{'vcov' if name == 'vcov' else 'coefficients'}"
    return typed_field(c.scope, "table" if name == "vcov" else "named", code)


@function("residuals resid fitted fitted.values", "object")
def _residuals(c: Call) -> Value:
    fit, is_fitted = _fit(c, *_OURS, *_LEAST_SQUARES), c.name.startswith("fit")
    if fit.variety != "fit":
        return field_of(c.scope, fit, v.constant("fitted.values" if is_fitted else "residuals"))
    code = f"sp.{'fitted' if is_fitted else 'residuals'}({fit.code})"
    return v.result(code, "one vector an equation", shape=(c.scope.symbol("d"),))


@function("predict nobs", "object")
@function("confint", "object ... level")
def _of_least_squares(c: Call) -> Value:
    fit = _fit(c, "lm fit")
    if c.name == "confint":
        level = casts.scalar(c["level"]).code if "level" in c else None
        return typed_field(c.scope, "table", call("intervals", fit.code, level=level))
    if c.name == "nobs":
        return typed_field(c.scope, "count", f"len({atom(fit.code)}.residuals)")
    return field_of(c.scope, fit, v.constant("fitted.values"))


@function("logLik AIC BIC", "object ...")
def _likelihood(c: Call) -> Value:
    fits = [_fit(c, *_OURS, "lm fit"), *c.items()]
    if any(fit.variety not in (*_OURS, "lm fit") for fit in fits):
        raise c.uncovered("of anything but fits")
    if c.name == "BIC" and any(fit.variety == "fit" for fit in fits):
        c.scope.remark(
            c.node, "note", "R spsur's BIC takes G as the sample size; this takes G·N·Tm"
        )
    codes = [atom(fit.code) + (".fit" if fit.variety == "lm fit" else "") for fit in fits]
    code = call(f"sp.{c.name}", *codes)
    return typed_field(c.scope, "number" if len(fits) == 1 else "frame of numbers", code)


@function("anova", "object ... lrtest")
def _anova(c: Call) -> Value:
    fits = [_fit(c, *_OURS), *c.items()]
    if any(fit.variety not in _OURS for fit in fits):
        raise c.uncovered("of anything but spatial fits")
    code = call(
        "sp.anova", *(fit.code for fit in fits), lrtest=c["lrtest"].code if "lrtest" in c else None
    )
    return (
        typed_field(c.scope, "frame of numbers", code)
        if fits[0].variety == "fit"
        else v.result(code, "printout")
    )


@function("plot", "object ci viewplot")
def _plot(c: Call) -> Value:
    options = {name: c[name].code for name in ("ci", "viewplot") if name in c}
    return v.result(call("sp.plot", _fit(c, "fit").code, **options), "figure")
