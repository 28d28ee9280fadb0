"""sf's geometries, as geopandas has them."""

from __future__ import annotations

from spsur_py.rcompat.translate import (
    casts,
    columns,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import (
    atom,
    call,
    literal,
)
from spsur_py.rcompat.translate.library.calls import Call, action, function
from spsur_py.rcompat.translate.values import Declined, Value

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
    kept, code = {name: column for name, column in value.fields.items() if name != "geometry"}, value.code
    if value.variety != "sf":
        return value
    if value.fields["geometry"].kind == v.OBJECT:
        code = f"pd.DataFrame({atom(code)}.drop(columns={atom(code)}.geometry.name))"
    return columns.frame(code, value.shape[0], kept, value.rest)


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
    return columns.frame(code, table.shape[0], kept | {"geometry": GEOMETRY}, table.rest, "sf")
