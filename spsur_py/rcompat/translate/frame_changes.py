"""Assignment to a part of a data frame. It always replaces whole columns, so types can change."""

from __future__ import annotations

from dataclasses import replace

from spsur_py.rcompat.translate import assigning, casts, columns, indexing, logic, tree
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import call, literal
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.selectors import position, selector
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value


def changed(scope: Scope, frame: Value, target: Node, value: Value) -> Value:
    """Write the lines, and give what is then known of the frame."""
    *rows, last = target.parts[1:]
    if len(rows) > 1:
        raise Declined("a data frame has only two dimensions")
    if not rows and last.function == "is.na" and scope.value(last.parts[-1]).code == frame.code:
        return _without_na(scope, frame, value)
    if last.kind == "empty" and rows:
        return _in_row(scope, frame, rows[0], value)
    key = scope.value(last)
    if key.size != 1 or key.cells in v.LOGICALS:
        if key.cells != "text" or not key.constant or (rows and rows[0].kind != "empty"):
            raise Declined("several columns can be assigned to only whole, and by fixed names")
        return _with_columns(scope, frame, key.constant, value)
    key = casts.scalar(key)
    if key.cells != "text":
        place = casts.whole(key)
        if frame.rest is None and place.constant in range(1, len(frame.fields) + 1):
            key = v.constant(list(frame.fields)[place.constant - 1])
        else:
            columns.require_same_columns(frame)
            key = Value(f"{frame.code}.columns[{position(place)}]", v.SCALAR, "text")
    if rows and rows[0].kind != "empty":
        value = _in_column(scope, frame, key, rows[0], value)
    return _with_column(scope, frame, key, value)


def _with_columns(scope: Scope, frame: Value, names: tuple[str, ...], value: Value) -> Value:
    """d[c("a", "b")] <- a matrix, a data frame or a list, which R takes by position."""
    is_table = value.kind in (v.MATRIX, v.TABLE, v.FRAME)
    if not (is_table or value.kind in (v.LIST, v.RECORD, v.NULL)) or value.variety == "sf":
        raise casts.refusal(value, "a column for each name")
    if value.kind != v.NULL:
        scope.bind(
            "columns\0", scope.named(assigning.held(scope, value, Node("empty"), True), "columns")
        )
    every_row = [Node("empty")] if is_table else []
    for place, name in enumerate(names, 1):
        parts = (tree.name_node("columns\0"), *every_row, Node("number", str(place)))
        node = Node("[" if is_table else "[[", parts=parts, labels=("",) * len(parts))
        column = value if value.kind == v.NULL else scope.value(node)
        frame = _with_column(scope, frame, v.constant(name), column)
    return frame


def _in_column(scope: Scope, frame: Value, key: Value, rows: Node, value: Value) -> Value:
    test = scope.value(rows)
    if frame.rest is None and key.constant not in (None, *frame.fields):
        blank = scope.value(Node("constant", "NA"))
        old = blank.part(f"np.full(len({frame.code}), np.nan)", v.VECTOR, frame.shape[0])
    else:
        old = columns.column(frame, key)
        series = f"{frame.code}[{key.code}]"
        is_sure = (key.constant in frame.fields and not scope.loops) or series in test.code
        if frame.rest and not is_sure:  # R makes the column, of NA, if it is not there
            padded = f"{frame.code}.reindex(columns=[{key.code}])[{key.code}]"
            old = old.called(old.code.replace(series, padded, 1))
    if (
        value.kind == v.SCALAR
        and {old.cells, value.cells} <= {*v.NUMBERS}
        and test.cells in v.LOGICALS
        and test.shape == old.shape
    ):
        code = call("np.where", logic.mask(test).loose, value.code, old.loose)
        return Value(code, v.VECTOR, shape=old.shape, **casts.common([old, value])[1])
    old = old.called(f"{old.code}.copy()")
    return assigning.in_array(scope, scope.named(old, "column"), [rows], value, may_grow=False)


def _in_row(scope: Scope, frame: Value, row: Node, value: Value) -> Value:
    is_one = selector(scope, row, indexing.axis_of(frame, 0)).is_single
    if not is_one or frame.rest or value.kind not in v.ARRAYS or value.size != len(frame.fields):
        raise Declined("assignment to rows is covered for one row and a value for each column")
    scope.bind("row\0", scope.named(casts.vector(value), "row"))
    scope.bind("at\0", scope.named(scope.value(row), "at"))
    for place, name in enumerate(list(frame.fields), 1):
        parts = (tree.name_node("row\0"), Node("number", str(place)))
        cell, key = scope.value(Node("[", parts=parts, labels=("", ""))), v.constant(name)
        frame = _with_column(
            scope, frame, key, _in_column(scope, frame, key, tree.name_node("at\0"), cell)
        )
    return frame


def _without_na(scope: Scope, frame: Value, value: Value) -> Value:
    """d[is.na(d)] <- 0"""
    every = [*frame.fields.values(), *filter(None, [frame.rest])]
    is_plain = all(column.cells in (*v.NUMBERS, "any", "text") for column in every)
    if not is_plain or value.kind != v.SCALAR or value.cells not in v.NUMBERS:
        raise Declined("it fills the gaps of a data frame that may hold factors or logicals")
    scope.emit(f"{frame.code} = filled({frame.code}, {value.code})")
    unbounded = [Value("", v.VECTOR, column.cells, gaps=column.gaps) for column in every]
    fields = dict(zip(frame.fields, unbounded, strict=False))
    return replace(frame, fields=fields, rest=frame.rest and unbounded[-1])


def _with_column(scope: Scope, frame: Value, key: Value, value: Value) -> Value:
    name = frame.code
    fields, rest = dict(frame.fields), frame.rest
    if value.kind == v.NULL:
        if key.constant is None:
            raise Declined("it removes a column whose name is not known")
        scope.emit(f'{name} = {name}.drop(columns={literal(key.constant)}, errors="ignore")')
        fields.pop(key.constant, None)
    else:
        code, known = columns.as_column(value, frame.shape[0], f"len({name})", name)
        scope.emit(f"{name}[{key.code}] = {code}")
        if key.constant is None:
            rest = columns.any_column(replace(frame, fields={**fields, "\0": known}))
            fields = {label: column for label, column in fields.items() if column.kind != v.VECTOR}
        else:
            fields[key.constant] = known
    updated = columns.frame(name, frame.shape[0], fields, rest, frame.variety)
    return replace(updated, shape=(frame.shape[0], scope.symbol("n"))) if rest else updated
