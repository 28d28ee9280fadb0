"""Maps, neighbours and weights."""

from __future__ import annotations

from spsur_py.migrate.translate import casts
from spsur_py.migrate.translate import values as v
from spsur_py.migrate.translate.calls import Call, action, function
from spsur_py.migrate.translate.code import atom, call, literal
from spsur_py.migrate.translate.indexing import data_frame
from spsur_py.migrate.translate.library.models import keywords, passed
from spsur_py.migrate.translate.values import Declined, Value

# sf's geometries, as geopandas has them.


GEOMETRY = v.result("", "shapes")


def with_shapes(value: Value) -> Value:
    """An sf frame or its geometry, if Python has the shapes."""
    geometry = value.fields.get("geometry", value)
    if geometry.variety != "shapes":
        raise Declined(f"it needs shapes, which Python does not have for {v.described(value)}")
    return value


@function("st_geometry", "obj")
def _geometry(c: Call) -> Value:
    value = with_shapes(c["obj"])
    return v.result(f"{atom(value.code)}.geometry", "shapes", shape=value.shape[:1])


@function("st_drop_geometry", "x")
def _drop_geometry(c: Call) -> Value:
    value = c["x"]
    if value.kind != v.FRAME:
        raise casts.refusal(value, "a data frame")
    kept, code = (
        {name: column for name, column in value.fields.items() if name != "geometry"},
        value.code,
    )
    if value.variety != "sf":
        return value
    if value.fields["geometry"].kind == v.OBJECT:
        code = f"pd.DataFrame({atom(code)}.drop(columns={atom(code)}.geometry.name))"
    return data_frame(code, value.shape[0], kept, value.rest)


@action("sf_use_s2", "use_s2")
def _use_sphere(c: Call) -> None:
    if c.scope.depth:
        raise c.uncovered("inside a loop, a branch or a function")
    c.scope.effects.add("world")
    c.scope.is_spherical = bool(c.fixed("use_s2", c.scope.is_spherical))


@function("st_centroid", "x")
def _centroid(c: Call) -> Value:
    value = with_shapes(c["x"])
    if c.scope.is_spherical:
        c.scope.remark(
            c.node,
            "note",
            "centroids are spherical, as since sf 1.0; spherical=False gives the older ones",
        )
    return value.called(
        call("centroids", value.code, spherical=None if c.scope.is_spherical else "False")
    )


@function("st_coordinates", "x")
def _coordinates(c: Call) -> Value:
    value = with_shapes(c["x"])
    code = f"coordinates({value.code})"
    return Value(code, v.TABLE, "float", (value.shape[0], 2), gaps=False, variety="columns")


@function("st_transform", "x crs")
def _transform(c: Call) -> Value:
    value = with_shapes(c["x"])
    return value.called(f"{atom(value.code)}.to_crs({casts.scalar(c['crs']).code})")


@function("st_as_sf", "x ... coords crs remove")
def _as_points(c: Call) -> Value:
    table = c["x"]
    if table.variety == "sf" and "coords" not in c:
        return table
    names, is_kept = c.fixed("coords", None), not c.fixed("remove", True)
    if table.kind != v.FRAME or table.variety == "sf" or not isinstance(names, tuple):
        raise c.uncovered("of anything but a data frame with coords")
    if len(names) != 2 or not isinstance(names[0], str):
        raise c.uncovered("without the names of two columns")
    whole = atom(table.code)
    points = call("geopandas.points_from_xy", *(f"{whole}[{literal(name)}]" for name in names))
    code = call(
        "geopandas.GeoDataFrame",
        table.code if is_kept else f"{whole}.drop(columns={literal(names)})",
        geometry=points,
        crs=casts.scalar(c["crs"]).code if "crs" in c else None,
    )
    kept = {name: column for name, column in table.fields.items() if is_kept or name not in names}
    return data_frame(code, table.shape[0], kept | {"geometry": GEOMETRY}, table.rest, "sf")


# spdep's neighbours, weights and Moran tests.


# For each function: the kind of its result, and its arguments in R's order.
_SPDEP = {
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


@function(" ".join(_SPDEP), "...")
def _spdep(c: Call) -> Value:
    variety, formals = _SPDEP[c.name]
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
        if (
            name in ("x", "var")
            and c.name.startswith(("moran", "lag"))
            and argument.kind in v.ARRAYS
        ):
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
    code = f"{atom(neighbours.code)}.card"
    return Value(code, v.VECTOR, "int", neighbours.shape, low=0, gaps=False, integer=True)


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
