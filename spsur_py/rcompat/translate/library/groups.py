"""Work by groups: aggregate(), ave() and split()."""

from __future__ import annotations

from spsur_py.rcompat.translate import casts, columns, functions, tree
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import atom, call, listed, literal, mapping
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.library.conversions import as_factor
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Value


def _of_a_group(c: Call, function: Node, cells: Value, extra: list[tuple[str, Node]]) -> Value:
    """The function's value for one group. Its code is a lambda."""
    part = cells.part("", v.VECTOR, c.scope.symbol("n"))
    (name,), each = functions.applied(c.scope, function, [part], extra)
    if each.kind not in (v.SCALAR, v.VECTOR) or each.cells not in (*v.NUMBERS, "any"):
        raise c.uncovered("of a function that gives anything but numbers")
    return each.called(f"lambda {name}: {each.code}")


def _terms(c: Call, node: Node) -> list[str]:
    if node.kind == "+" and len(node.parts) == 2:
        return [name for part in node.parts for name in _terms(c, part)]
    if node.kind != "name" or node.text == ".":
        raise c.uncovered("with a formula of anything but columns")
    return [node.text]


@function("aggregate", "x by FUN ... data")
def _aggregate(c: Call) -> Value:
    if any(label in ("na.action", "subset", "drop", "simplify") for label in c.node.labels):
        raise c.uncovered("with these arguments")
    if c["x"].kind == v.FORMULA:
        c.match("x data FUN ...")
        table, groups = _by_formula(c)
    else:
        table, groups = _by_list(c)
    cells = columns.any_column(table)
    if table.variety == "sf" or cells.cells not in (*v.NUMBERS, "any"):
        raise c.uncovered("of anything but columns of numbers")
    each = _of_a_group(c, c.syntax("FUN"), cells, c.dots())
    if each.kind != v.SCALAR or groups.fields.keys() & table.fields.keys():
        raise c.uncovered("that gives several numbers a group, or two columns of one name,")
    column = Value("", v.VECTOR, "any" if each.cells == "any" else "number")
    known = {**groups.fields, **dict.fromkeys(table.fields, column)}
    code = call("aggregate", table.code, groups.code, each.code)
    return columns.frame(code, c.scope.symbol("d"), known, table.rest and column)


def _by_formula(c: Call) -> tuple[Value, Value]:
    node, data = c["x"].node, c.scope.repeatable(c.syntax("data"))
    if node is None or node.kind != "~" or len(node.parts) != 2 or data.kind != v.FRAME:
        raise c.uncovered("with this formula or this data")
    left, right = node.parts
    if any(left.labels):
        raise c.uncovered("with a formula that renames its columns")
    responses = left.parts[1:] if left.function == "cbind" else [left]
    names = [name for response in responses for name in _terms(c, response)], _terms(c, right)
    complete = f"{atom(data.code)}.dropna(subset={literal([*names[0], *names[1]])})"
    complete = c.scope.named(data.called(complete), "complete").code
    table, groups = (
        columns.frame(
            f"{complete}[{literal(side)}]",
            data.shape[0],
            {name: columns.column(data, v.constant(name)) for name in side},
        )
        for side in names
    )
    return table, groups


def _by_list(c: Call) -> tuple[Value, Value]:
    table, node = c["x"], c.syntax("by")
    if table.kind == v.VECTOR:
        table = columns.frame(f'pd.DataFrame({{"x": {table.code}}})', table.size, {"x": table})
    if table.kind != v.FRAME or node.function != "list":
        raise c.uncovered("of anything but a data frame or a vector, by list(...),")
    given = {
        label or f"Group.{place}": casts.vector(c.scope.value(argument))
        for place, (label, argument) in enumerate(node.arguments, 1)
    }
    codes = {name: columns.as_column(grouping, grouping.size, "")[0] for name, grouping in given.items()}
    return table, columns.frame(f"pd.DataFrame({mapping(codes)})", table.shape[0], given)


@function("ave", "x ... FUN")
def _ave(c: Call) -> Value:
    value, groups = casts.vector(casts.real(c["x"])), c.items()
    if not groups or any(grouping.kind != v.VECTOR for grouping in groups):
        raise c.uncovered("without vectors of groups")
    each = _of_a_group(c, c.syntax("FUN") if "FUN" in c else tree.name_node("mean"), value, [])
    code = call("within_groups", value.loose, listed(grouping.loose for grouping in groups), each.code)
    return Value(code, v.VECTOR, "float", value.shape)


@function("split", "x f")
def _split(c: Call) -> Value:
    value, groups = c["x"], as_factor(c["f"])
    if value.kind not in (v.VECTOR, v.FRAME):
        raise casts.refusal(value, "a plain vector or a data frame")
    size = c.scope.symbol("d" if value.kind == v.FRAME and c["f"].cells != "factor" else "z")
    part = value.called("", shape=(size, *value.shape[1:]), constant=None)
    code = f"split({value.code}, {groups.code})"
    return Value(code, v.RECORD, shape=(c.scope.symbol("n"),), rest=part)
