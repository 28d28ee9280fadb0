"""x[...], x[[...]] and x$name."""

from __future__ import annotations

from dataclasses import replace

from spsur_py.rcompat.translate import casts, columns, fields
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import atom, call, literal, prefix
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.selectors import Axis, Selector, position, selector
from spsur_py.rcompat.translate.tree import Node, call_node, name_node
from spsur_py.rcompat.translate.values import Declined, Size, Value


def subscripted(scope: Scope, node: Node) -> Value:
    whole = node.parts[0]
    if node.kind == "$":
        return _by_dollar(scope, node)
    subscripts, drop = _subscripts(scope, node)
    if whole.function == "dim" and not scope.find("dim") and len(subscripts) == 1:
        side = {"1": "nrow", "2": "ncol"}.get(subscripts[0].text)
        if side and subscripts[0].kind == "number" and not scope.find(side):
            return scope.value(call_node(name_node(side), *whole.arguments))
    value = scope.value(whole)
    if value.kind == v.OBJECT and value.variety == "weights matrix":
        value = casts.unlabelled(value)
    if len(subscripts) == 2 and value.kind in (v.MATRIX, v.TABLE):
        return _of_matrix(scope, value, subscripts, drop)
    if len(subscripts) == 2 and value.kind == v.FRAME:
        return _of_frame(scope, value, subscripts, drop)
    if len(subscripts) != 1:
        raise casts.refusal(value, f"an object with {len(subscripts)} dimensions")
    if value.kind in v.ARRAYS:
        selected = _of_vector(scope, value, subscripts[0])
        return casts.scalar(selected) if node.kind == "[[" and selected.cells != "factor" else selected
    if node.kind == "[[":
        return _member(scope, value, casts.scalar(scope.value(subscripts[0])))
    if value.kind == v.FRAME:
        return columns.chosen(value, selector(scope, subscripts[0], columns.axis(value)))
    if value.kind == v.LIST:
        selection = selector(scope, subscripts[0], axis_of(value))
        if selection.form == "slice":
            rest = item_of(scope, value)
            return Value(f"{atom(value.code)}[{selection.code}]", v.LIST, shape=(selection.size,), rest=rest)
    raise casts.refusal(value, "a vector, a matrix or a data frame")


def _by_dollar(scope: Scope, node: Node) -> Value:
    value, name = scope.value(node.parts[0]), node.parts[1].text
    partly = value.variety != "tibble"
    is_closed = value.kind in (v.FRAME, v.RECORD) and value.rest is None
    meant = columns.completed(name, list(value.fields)) if partly else name
    if is_closed and not {columns.UNEVEN, meant} & value.fields.keys():
        scope.remark(node, "note", "$ asks for a name that is not there, which in R gives NULL")
        return v.NOTHING
    return _member(scope, value, v.constant(name), partly)


def _subscripts(scope: Scope, node: Node) -> tuple[list[Node], bool | None]:
    drop = None
    for label, part in node.arguments:
        if label:
            drop = scope.value(part).constant if label == "drop" else None
            if not isinstance(drop, bool):
                raise Declined(f"the subscript's argument {label} is not covered")
    return [part for label, part in node.arguments if not label], drop


def axis_of(value: Value, side: int | None = None) -> Axis:
    if side is None:
        return Axis(value.size, casts.length_code(value), value.kind == v.NAMED)
    length = f"{atom(value.code)}.shape[1]" if side else f"len({value.code})"
    is_labelled = value.kind == v.TABLE and value.variety != "other names"
    return Axis(value.shape[side], length, is_labelled, value.kind != v.FRAME)


def _of_vector(scope: Scope, value: Value, subscript: Node) -> Value:
    if subscript.kind == "empty":
        return value
    if value.kind != v.NAMED:
        value = casts.vector(value)
    selection, whole = selector(scope, subscript, axis_of(value)), atom(value.code)
    if isinstance(value.size, int) and selection.known and not selection.by_label and not selection.is_inside:
        if value.cells not in v.NUMBERS or selection.index is None:
            raise Declined("it reads past the end of a vector, where R gives NA")
        whole = f"lengthened({casts.unlabelled(value).code}, {selection.index.high})"
        value = Value(whole, v.VECTOR, "float", (int(selection.index.high),))
    if selection.form == "mask" and value.kind == v.VECTOR and value.cells in (*v.NUMBERS, "any"):
        test = casts.flat(scope.value(subscript))
        if test.truth and value.cells != "any":  # R gives an NA for each NA in the test
            code = (
                f"np.where({test.truth.yes}, {value.loose}, np.nan)[{prefix('~', test.truth.no)}]"
            )
            return replace(value.part(code, v.VECTOR, selection.size, gaps=True), cells="float")
    if value.kind == v.NAMED:
        whole += "" if selection.by_label else ".iloc"
    if selection.is_single and value.cells != "factor":
        known = None
        if isinstance(value.constant, tuple) and selection.known and not selection.by_label:
            known = value.constant[int(str(selection.known[0])) - 1]
        whole = f"{atom(value.column[1])}.iloc" if value.column else whole
        return value.part(f"{whole}[{selection.code}]", v.SCALAR, constant=known)
    if selection.dropped and value.kind == v.VECTOR and value.cells != "factor":
        return value.part(call("np.delete", value.code, selection.dropped), v.VECTOR, selection.size)
    return value.part(f"{whole}[{selection.kept}]", value.kind, selection.size, variety=value.variety)


def block(value: Value, rows: Selector, across: Selector, keep: tuple[bool, bool]) -> str:
    """The code that selects rows and columns. NumPy would pair two arrays, and R crosses them."""
    first, second = (
        selection.kept if k else selection.code for selection, k in zip((rows, across), keep, strict=True)
    )
    whole = atom(value.code)
    if value.kind == v.TABLE:
        if all(selection.by_label or selection.code == ":" for selection in (rows, across)):
            return f"{whole}.loc[{first}, {second}]"
        first = _placed(f"{whole}.index", first, keep[0]) if rows.by_label else first
        second = _placed(f"{whole}.columns", second, keep[1]) if across.by_label else second
        return f"{whole}.iloc[{first}, {second}]"
    if all(k and selection.form != "slice" for selection, k in zip((rows, across), keep, strict=True)):
        return f"{whole}[np.ix_({first}, {second})]"
    return f"{whole}[{first}, {second}]"


def _placed(axis: str, labels: str, are_several: bool) -> str:
    return f"list(map({axis}.get_loc, {labels}))" if are_several else f"{axis}.get_loc({labels})"


def _may_be_one(size: Size) -> bool:
    return isinstance(size, str) and size[0] != "d"


def _of_matrix(scope: Scope, value: Value, subscripts: list[Node], drop: bool | None) -> Value:
    rows, across = (selector(scope, subscripts[side], axis_of(value, side)) for side in (0, 1))
    keep = (drop is False or not rows.is_single, drop is False or not across.is_single)
    code, is_table = block(value, rows, across, keep), value.kind == v.TABLE
    shape = [selection.size for selection, kept in zip((rows, across), keep, strict=True) if kept]
    if not shape:
        return value.part(code, v.SCALAR)
    if len(shape) == 1:
        has_names = is_table and value.variety != ("columns" if keep[0] else "rows")
        has_names &= value.variety != "other names"
        selected = value.part(code, v.NAMED if is_table else v.VECTOR, *shape)
        return selected if has_names else casts.unlabelled(selected)
    selected = value.part(code, value.kind, *shape, variety=value.variety)
    if drop is False:
        return selected
    if 1 in shape:
        return casts.vector(selected)
    return selected.called(f"not_dropped({code})") if any(map(_may_be_one, shape)) else selected


def _of_frame(scope: Scope, frame: Value, subscripts: list[Node], drop: bool | None) -> Value:
    rows = selector(scope, subscripts[0], axis_of(frame, 0))
    across = selector(scope, subscripts[1], columns.axis(frame))
    if drop is None and across.size == 1 and frame.variety == "data frame or tibble":
        raise Declined("one column of a tibble stays a table, and this may be a tibble")
    drops = frame.variety not in ("sf", "tibble") if drop is None else drop
    if across.is_single and drops:
        assert across.index is not None
        column = columns.column(frame, across.index)
        if rows.code == ":":
            return column
        if rows.is_single and column.cells != "factor":
            return column.part(f"{atom(column.code)}[{rows.code}]", v.SCALAR)
        return column.part(f"{atom(column.code)}[{rows.kept}]", v.VECTOR, rows.size)
    selected = columns.chosen(columns.with_rows(frame, rows), across)
    if drop:
        raise Declined("drop = TRUE on several columns of a data frame is not covered")
    if drops and across.code != ":" and across.size == 1:
        return columns.column(selected, v.constant(1))
    if drops and across.code != ":" and _may_be_one(across.size):
        return selected.called(f"not_dropped({selected.code}, axes=[1])")
    return selected


def item_of(scope: Scope, items: Value) -> Value | None:
    """What holds of every item of a list."""
    every = [*items.fields.values(), *filter(None, [items.rest])]
    return scope.merger().all(every) if every else None


def _member(scope: Scope, value: Value, key: Value, partly: bool = False) -> Value:
    if value.kind == v.FRAME:
        return columns.column(value, key, partly)
    if value.kind == v.OBJECT:
        return fields.field(scope, value, key)
    if value.kind not in (v.LIST, v.RECORD) or (value.kind, key.cells) == (v.LIST, "text"):
        raise casts.refusal(value, "a named list, a data frame or a result")
    whole, name = atom(value.code), key.constant
    if key.cells == "text":
        code = f"{whole}[{key.code}]"
        if partly and value.rest is None:
            name = columns.completed(name, list(value.fields))
            code = f"{whole}[{literal(name)}]"
    else:
        key = casts.whole(key)
        place = position(key)
        code = f"{whole}[{place}]" if value.kind == v.LIST else f"list({whole}.values())[{place}]"
        name = None if key.constant is None else str(key.constant)
        if value.kind == v.RECORD and name is not None:
            names = [] if value.rest else list(value.fields)
            name = names[key.constant - 1] if 1 <= key.constant <= len(names) else None
            code = code if name is None else f"{whole}[{literal(name)}]"
    item = item_of(scope, value) if name is None else value.fields.get(name, value.rest)
    if item is None:
        raise Declined(f"the list has no item {key.code}")
    return fields.renewed(scope, item, code) if name not in value.fields else item.called(code)
