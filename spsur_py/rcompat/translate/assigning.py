"""Assignment, to a name or to a part. R copies on assignment and Python shares, so this copies."""

from __future__ import annotations

import re
from dataclasses import replace

from spsur_py.rcompat.translate import casts, frame_changes, indexing, logic, naming, tree
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.alignment import are_data_lengths
from spsur_py.rcompat.translate.code import atom, infix
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.selectors import Selector, position, selector
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Size, Value

_CHANGEABLE = (v.VECTOR, v.NAMED, v.MATRIX, v.TABLE, v.FRAME, v.LIST, v.RECORD)
_VIEWS = ("np.asarray(", "np.diag(", "np.ravel(", "np.atleast_")
_MAKERS = (
    "np.",
    "rng.",
    "[",
    "{",
    "read_table(",
    "in_order(",
    "merge(",
    "aggregate(",
    "with_factors(read_table(",
    "fill_columns(",
    "sp.read_data(",
    "pd.DataFrame({",
    "pd.concat(",
)


def _is_new(code: str) -> bool:
    """Whether the code surely shares no memory with a variable."""
    if atom(code) != code:  # the result of an operator
        return " if " not in code
    return (
        code.startswith(_MAKERS) and not code.startswith(_VIEWS) and ".to_numpy" not in code[-20:]
    )


def held(scope: Scope, value: Value, source: Node, will_change: bool = False) -> Value:
    """A value about to be kept, in a variable or a list, safe from later changes to others."""
    if value.kind not in _CHANGEABLE or not (will_change or scope.reaches_changed(source)):
        return value
    if value.optional and value.kind != v.VECTOR:
        raise Declined(f"{scope.text(source)} may be NULL here")
    if will_change and value.cells in ("int", "number"):
        # As floats, or a fraction assigned to a cell would be cut off.
        return casts.real(replace(value, column=None))
    return value if _is_new(value.code) else value.called(f"{atom(value.code)}.copy()")


def _before_change(scope: Scope, value: Value, container: Value, word: str) -> Value:
    """A value that reads the container, computed before the container grows or changes type."""
    reads = re.search(rf"(?<![\w.]){re.escape(container.code)}\b", value.code)
    return scope.named(value, word) if reads else value


def assign(scope: Scope, target: Node, value: Value, source: Node) -> None:
    if value.kind in (v.FUNCTION, v.ABSENT):
        raise casts.refusal(value, "a value")
    if target.kind in ("name", "string"):
        name = target.text
        value = held(scope, value, source, name in scope.changed)
        scope.emit(f"{scope.python(name)} = {value.code}")
        scope.bind(name, value)
        return
    if target.kind not in (*tree.SUBSCRIPTS, "call") or not tree.root_of(target):
        raise Declined(f"assignment to {scope.text(target)} is not covered")
    whole = target.parts[target.kind == "call"]
    if _is_rows_of_a_column(scope, target):
        parts = (whole.parts[0], target.parts[1], whole.parts[1])
        assign(scope, replace(target, parts=parts, labels=("", "", "")), value, source)
        return
    if naming.is_renamed(scope, target, value):
        return
    container = scope.repeatable(whole)
    if whole.kind == "name":
        if whole.text not in scope.variables:
            raise Declined(f"it changes a part of {whole.text}, which is not a variable here")
        scope.bind(whole.text, _changed(scope, container, target, value, source))
        return
    if container.kind in _CHANGEABLE:
        container = container.called(f"{atom(container.code)}.copy()")
    depth = sum(1 for node in whole.walk() if node.kind in (*tree.SUBSCRIPTS, "call"))
    part = scope.named(container, "part" if depth == 1 else f"part_{depth}")
    assign(scope, whole, _changed(scope, part, target, value, source), Node("empty"))


def _is_rows_of_a_column(scope: Scope, target: Node) -> bool:
    """Whether this is d$x[test], which is d[test, "x"]."""
    if target.kind != "[" or len(target.parts) != 2 or target.parts[0].kind != "$":
        return False
    whole, rows = target.parts[0].parts[0], target.parts[1]
    if rows.kind == "empty" or (frame := scope.value(whole)).kind != v.FRAME:
        return False
    test = scope.value(rows)
    return test.cells in v.LOGICALS and test.shape == frame.shape[:1]


def _changed(scope: Scope, container: Value, target: Node, value: Value, source: Node) -> Value:
    """Write the lines that change the container in place, and give what is then known of it."""
    if target.kind == "call":
        return naming.replaced(scope, container, target, value)
    if any(target.labels):
        raise Declined("its subscript has a named argument")
    subscripts = list(target.parts[1:])
    if container.kind == v.OBJECT and container.variety == "weights matrix":
        container = _rewritten(scope, container, casts.unlabelled(container))
    if container.kind == v.FRAME:
        return frame_changes.changed(scope, container, target, value)
    if container.kind in (v.LIST, v.RECORD) or (container.kind == v.NULL and target.kind != "["):
        if target.kind == "[" or len(subscripts) != 1:
            raise Declined("it assigns to a list with [ ]; only [[ ]] and $ are covered")
        return _in_list(scope, container, scope.value(subscripts[0]), held(scope, value, source))
    if target.kind == "$" or container.kind not in (*v.ARRAYS, v.NULL):
        raise casts.refusal(container, "a list or a data frame")
    return in_array(scope, container, subscripts, value)


def _rewritten(scope: Scope, old: Value, new: Value) -> Value:
    if new.code != old.code:
        scope.emit(f"{old.code} = {new.code}")
    return new.called(old.code)


def widened(scope: Scope, array: Value, value: Value) -> tuple[Value, Value]:
    """The array in a type that can hold the value too, and the value in that type."""
    if (array.cells == "text") != (value.cells == "text") or array.cells in ("any", "bool"):
        value = _before_change(scope, value, array, "value")
    if array.cells == "any" and value.cells != "text":
        array = _rewritten(scope, array, casts.numeric(array)) if value.low <= value.high else array
    if array.cells == "any" and value.low > value.high:
        return _rewritten(scope, array, array.called(f"with_room_for_na({array.code})")), value
    (new, value), facts = casts.common([array, casts.unlabelled(value)])
    if facts["cells"] == "text":
        if array.kind in (v.NAMED, v.TABLE) and array.cells != "text":
            raise Declined("it puts text among named numbers")
        is_converted = new.code.startswith("as_text(") or new.code.endswith("(object)")
        new = new if is_converted else new.called(f"{atom(new.code)}.astype(object)")
        if value.low > value.high and not value.shape:
            value = value.called("np.nan")
    elif facts["cells"] == "any":
        new = new.called(f"{array.code}.astype(object)")
    elif facts["cells"] != "bool":
        new = array if array.cells in ("flag", "empty") else casts.real(array)
        value = casts.numeric(value) if array.kind in (v.NAMED, v.TABLE) else value
        facts["cells"] = "flag" if facts["cells"] == "flag" else "float"
    new = _rewritten(scope, array, new)
    return new.part(array.code, array.kind, *array.shape, variety=array.variety).called(
        array.code, **{"within": "", **facts}
    ), value


def _fitted(value: Value, sizes: list[Size], place: str) -> str:
    """The value, repeated to fill the place."""
    if value.size == 1:
        return value.code if value.kind == v.SCALAR else casts.scalar(value).code
    if len(sizes) == 2:
        if list(value.shape) == sizes:
            return value.code
        return f"fill_columns({casts.vector(value).loose}, {place}.shape)"
    if not sizes:
        return casts.scalar(value).code
    value = casts.vector(value)
    if value.size == sizes[0] or are_data_lengths(value.size, sizes[0]):
        return value.plain or value.code
    return f"np.resize({value.loose}, len({place}))"


def in_array(
    scope: Scope, array: Value, subscripts: list[Node], value: Value, may_grow: bool = True
) -> Value:
    if array.kind in (v.NULL, v.SCALAR):
        array = _rewritten(scope, array, casts.vector(array))
    if value.size == 0:
        raise Declined("it assigns an empty vector")
    name, is_matrix = array.code, len(array.shape) == 2
    is_retyped = array.cells in ("any", "bool") or (value.cells == "text") > (array.cells == "text")
    if is_retyped and value.cells != "bool":
        subscripts = [_settled(scope, subscript, array, place) for place, subscript in enumerate(subscripts)]
    if len(subscripts) == 2 and is_matrix:
        pair = [selector(scope, subscripts[k], indexing.axis_of(array, k), True) for k in (0, 1)]
        array, value = widened(scope, array, value)
        place = indexing.block(
            array, pair[0], pair[1], (not pair[0].is_single, not pair[1].is_single)
        )
        scope.emit(f"{place} = {_fitted(value, [o.size for o in pair if not o.is_single], place)}")
        return array
    if len(subscripts) != 1 or array.kind == v.TABLE:
        raise casts.refusal(array, f"a plain array with {len(subscripts)} dimensions")
    selection = selector(scope, subscripts[0], indexing.axis_of(array), skip_na=True)
    test = scope.value(subscripts[0]) if selection.form == "mask" else None
    array, value = widened(scope, array, value)
    if is_matrix and test and test.shape == array.shape and value.kind == v.SCALAR:
        scope.emit(f"{name}[{logic.mask(test).code}] = {value.code}")
        return array
    if selection.by_label:
        if not selection.is_single:
            raise Declined("it assigns to several names at once")
        array = replace(array, shape=(scope.symbol("n"),))
    elif may_grow and not selection.is_inside and array.kind == v.VECTOR and str(array.size)[0] != "d":
        value = _before_change(scope, value, array, "value")
        selection = selector(scope, _settled(scope, subscripts[0], array, 0), indexing.axis_of(array))
        array = _lengthened(scope, array, selection)
    # The transpose's flat order is R's: down the columns.
    is_by_position = array.kind == v.NAMED and not selection.by_label
    suffix = ".T.flat" if is_matrix else ".iloc" if is_by_position else ""
    place = f"{name}{suffix}[{selection.code}]"
    scope.emit(f"{place} = {_fitted(value, [] if selection.is_single else [selection.size], place)}")
    return array


def _settled(scope: Scope, subscript: Node, array: Value, side: int) -> Node:
    """The subscript as a variable, if its value would change with the array."""
    if subscript.kind == "empty":
        return subscript
    index, word = scope.value(subscript), "across" if side else "place"
    fixed = _before_change(scope, index, array, word)
    if fixed is index:
        return subscript
    scope.bind(f"{word}\0", fixed)
    return tree.name_node(f"{word}\0")


def _lengthened(scope: Scope, array: Value, selection: Selector) -> Value:
    """R makes room for a position past the end."""
    index = selection.index
    assert index is not None
    cells = array.cells
    if cells == "bool":
        array, cells = _rewritten(scope, array, casts.real(array)), "flag"
    last = f"{atom(index.code)}.max(initial=0)" if index.shape else index.code
    scope.emit(f"{array.code} = lengthened({array.code}, {last})")
    size: Size = scope.symbol("n" if v.is_filled(index.size) else "z")
    if isinstance(array.size, int) and index.constant is not None:
        size = max(array.size, int(index.high))
    return replace(array, shape=(size,), gaps=True, cells=cells, optional=False)


def _in_list(scope: Scope, items: Value, key: Value, value: Value) -> Value:
    key, name = casts.scalar(key), items.code
    is_blank = items.kind == v.NULL or (items.kind == v.LIST and items.size == 0)
    if is_blank and (key.cells == "text" or items.kind == v.NULL):
        blank = ("{}", v.RECORD) if key.cells == "text" else ("[]", v.LIST)
        items = _rewritten(scope, items, Value(*blank, shape=(0,)))
    if (key.cells == "text") != (items.kind == v.RECORD) or value.optional:
        raise Declined("it mixes names and positions in one list, or may assign NULL")
    fields, label = dict(items.fields), None if key.constant is None else str(key.constant)
    if value.kind == v.NULL:
        if items.kind == v.LIST or label is None or items.rest:
            raise Declined("it removes an item from a list whose items are not known")
        scope.emit(f"{name}.pop({key.code}, None)")
        fields.pop(label, None)
        return replace(items, fields=fields, shape=(len(fields),))
    size: Size = scope.symbol("n")
    place = key.code
    if items.kind == v.LIST:
        key = casts.whole(key)
        place = position(key)
        if key.within == items.size or (isinstance(items.size, int) and key.high <= items.size):
            size = items.size
        elif key.code != f"len({name}) + 1":
            key, value = (
                _before_change(scope, key, items, "place"),
                _before_change(scope, value, items, "value"),
            )
            place = position(key)
            scope.emit(f"{name} += [None] * ({infix(key.code, '-', f'len({name})')})")
        label = None
    is_next = place == f"len({name})"
    scope.emit(f"{name}.append({value.code})" if is_next else f"{name}[{place}] = {value.code}")
    if label is not None:
        fields[label] = value.called("")
        return replace(items, fields=fields, shape=(size if items.rest else len(fields),))
    rest = scope.merger().all([value, *fields.values(), *filter(None, [items.rest])])
    return replace(items, fields={}, rest=rest, shape=(size,))
