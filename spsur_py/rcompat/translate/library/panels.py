"""splm's fits by maximum likelihood."""

from __future__ import annotations

from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import call, literal
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.library.models import keywords, passed
from spsur_py.rcompat.translate.values import Value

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
