"""spdep's neighbours, weights and Moran tests."""

from __future__ import annotations

from spsur_py.rcompat.translate import (
    casts,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import (
    atom,
    call,
)
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.library.maps import with_shapes
from spsur_py.rcompat.translate.library.models import keywords, passed
from spsur_py.rcompat.translate.values import Value

# For each function: the kind of its result, and its arguments in R's order.
_FUNCTIONS = {
    "poly2nb": ("neighbours", "pl row.names snap queen useC"),
    "knearneigh": ("nearest neighbours", "x k longlat use_kd_tree"),
    "knn2nb": ("neighbours", "knn row.names sym"),
    "dnearneigh": ("neighbours", "x d1 d2 row.names longlat bounds use_kd_tree"),
    "cell2nb": ("neighbours", "nrow ncol type torus legacy"),
    "nblag": ("orders of neighbours", "neighbours maxlag"),
    "nbdists": ("link values", "nb coords longlat"),
    "nb2listw": ("weights", "neighbours glist style zero.policy"),
    "mat2listw": ("weights", "x row.names style zero.policy"),
    "listw2mat": ("matrix", "listw"),
    "nb2mat": ("matrix", "neighbours glist style zero.policy"),
    "trW": ("traces", "W m p type listw momentsSymmetry"),
    "lag.listw": ("lag", "x var zero.policy NAOK"),
    "moran.test": (
        "Moran test",
        "x listw randomisation zero.policy alternative rank na.action spChk adjust.n drop.EI2",
    ),
    "moran.mc": ("permutation test", "x listw nsim zero.policy alternative"),
    "moran.plot": ("figure", "x listw zero.policy spChk labels xlab ylab"),
}


@function(" ".join(_FUNCTIONS), "...")
def _spdep(c: Call) -> Value:
    variety, formals = _FUNCTIONS[c.name]
    c.match(formals)
    given = passed(c, [name for name in c.given if name != "spChk"])
    if not given:
        raise c.uncovered("without arguments")
    first = next(iter(given.values()))
    if first.variety == "provinces":
        return _provinces(c, first)
    if c.name in ("poly2nb", "knearneigh", "dnearneigh") and first.kind == v.FRAME:
        first = with_shapes(first) if first.variety == "sf" else first
    for name, argument in given.items():
        if name in ("x", "var") and c.name.startswith(("moran", "lag")) and argument.kind in v.ARRAYS:
            given[name] = casts.unlabelled(casts.numeric(c[name]))
    codes = keywords(c, given)
    leading: list[str] = []
    for name, (label, _) in zip(formals.split(), c.node.arguments, strict=False):
        if label or name not in codes or len(leading) == 3:
            break
        leading.append(codes.pop(name))
    if c.name == "moran.mc" or (c.name == "trW" and c.fixed("type", "") == "MC"):
        codes["seed"] = "rng"
    code, size = call(f"sp.{c.name.replace('.', '_')}", *leading, **codes), c.scope.symbol("d")
    if variety == "matrix":
        return Value(code, v.MATRIX, "float", (size, size), gaps=False)
    if variety == "traces":
        return Value(code, v.VECTOR, "float", (size,), gaps=False)
    if variety == "lag":
        lagged = given.get("var", v.NOTHING)
        if lagged.kind not in (v.VECTOR, v.MATRIX):
            raise casts.refusal(lagged, "a vector or a matrix")
        return Value(code, lagged.kind, "float", lagged.shape, gaps=lagged.gaps)
    if variety == "orders of neighbours":
        return Value(code, v.LIST, shape=(size,), rest=v.result("", "neighbours", shape=(size,)))
    allows_islands = "zero.policy" in given and given["zero.policy"].constant is True
    return v.result(code, variety, shape=(size,), constant=allows_islands or None)


def _provinces(c: Call, shapes: Value) -> Value:
    """The loader gives these polygons' queen contiguity, and not the polygons."""
    if (
        c.name != "poly2nb"
        or c.given.keys() - {"pl", "queen"}
        or c.fixed("queen", True) is not True
    ):
        raise c.uncovered("of spain.covid.sf, other than queen contiguity,")
    return v.result(f"sp.Neighbours({shapes.code}.sparse)", "neighbours", shape=(50,))


@function("card", "nb")
def _cardinalities(c: Call) -> Value:
    neighbours = c["nb"]
    if neighbours.variety != "neighbours":
        raise casts.refusal(neighbours, "neighbours")
    return Value(
        f"{atom(neighbours.code)}.card",
        v.VECTOR,
        "int",
        neighbours.shape,
        low=0,
        gaps=False,
        integer=True,
    )


@function("Matrix", "data nrow ncol byrow dimnames sparse")
def _sparse_matrix(c: Call) -> Value:
    c.ignore("sparse")
    return _as_matrix(c["data"])


def _as_matrix(value: Value) -> Value:
    if value.variety in ("weights", "weights matrix"):
        return v.result(value.code, "weights matrix", shape=value.shape[:1] * 2)
    if value.kind not in (v.MATRIX, v.TABLE):
        raise casts.refusal(value, "a matrix or weights")
    return value


@function("as", "object Class")
def _as(c: Call) -> Value:
    value, name = c["object"], c.fixed("Class", None)
    if name in ("CsparseMatrix", "dgCMatrix", "sparseMatrix", "Matrix"):
        return _as_matrix(value)
    raise c.uncovered(f"for the class {name}")
