"""c(), list(), cbind() and their like: values joined into one."""

from __future__ import annotations

from spsur_py.rcompat.translate import (
    assigning,
    casts,
    indexing,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.alignment import are_data_lengths
from spsur_py.rcompat.translate.code import (
    atom,
    call,
    listed,
    literal,
    mapping,
)
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.values import Size, Value


@function("c", "...")
def _c(c: Call) -> Value:
    return joined(c.scope, [(label, c.scope.value(node)) for label, node in c.dots()])


@function("append", "x values")
def _append(c: Call) -> Value:
    return joined(c.scope, [("", c["x"]), ("", c["values"])])


def total(scope: Scope, sizes: list[Size]) -> Size:
    if all(isinstance(size, int) for size in sizes):
        return sum(map(int, sizes))
    if len(sizes) == 1:
        return sizes[0]
    if are_data_lengths(*sizes):
        symbol, unique = f"d({'+'.join(map(str, sizes))})"[:200], scope.symbol("")
        return symbol + unique if len(sizes) > 12 else symbol
    return scope.symbol("n" if any(map(v.is_filled, sizes)) else "z")


def joined(scope: Scope, labelled: list[tuple[str, Value]]) -> Value:
    is_growing = any(value.kind == v.NULL for _, value in labelled)
    labelled = [(label, value) for label, value in labelled if value.kind != v.NULL]
    labels, originals = [label for label, _ in labelled], [value for _, value in labelled]
    if not originals:
        return v.NOTHING
    size = total(scope, [value.size for value in originals])
    if all(value.kind == v.LIST for value in originals) and not any(labels):
        every = [item for value in originals if (item := indexing.item_of(scope, value))]
        code = listed(f"*{atom(value.code)}" for value in originals)
        return Value(code, v.LIST, shape=(size,), rest=scope.merger().all(every) if every else None)
    if len(originals) == 1 and not labels[0]:
        if originals[0].kind == v.NAMED and not is_growing:
            return originals[0]
        return (casts.vector if is_growing else casts.flat)(originals[0])
    items, facts = casts.common([casts.flat(value) for value in originals])
    codes = [value.code for value in items]
    if all(value.kind == v.NAMED and value.cells != "text" for value in originals) and not any(labels):
        code = f"pd.concat({listed(value.code for value in originals)})"
        if len({value.cells for value in originals}) == 1:
            return Value(code, v.NAMED, shape=(size,), **facts)
    if all(value.kind == v.SCALAR for value in items):
        if all(labels) and len(set(labels)) == len(labels):
            cells = listed(codes)
            cells = f"np.array({cells})" if len({value.cells for value in items}) > 1 else cells
            return Value(
                f"pd.Series({cells}, index={literal(labels)})", v.NAMED, shape=(size,), **facts
            )
        known = tuple(value.constant for value in items)
        if facts["cells"] in v.NUMBERS:
            known = tuple(constant if constant is None else constant + 0 for constant in known)
        is_uniform = len({value.cells in v.NUMBERS for value in items}) == 1
        if facts["cells"] == "any" or (facts["cells"] == "text" and facts["gaps"]):
            return Value(
                f"np.array({listed(codes)}, dtype=object)", v.VECTOR, shape=(size,), **facts
            )
        facts["constant"] = None if None in known else known
        facts["plain"] = listed(codes) if is_uniform else ""
        return Value(f"np.array({listed(codes)})", v.VECTOR, shape=(size,), **facts)
    pieces = [value.loose if value.shape else listed([value.code]) for value in items]
    if facts["cells"] in ("text", "any") and facts["gaps" if facts["cells"] == "text" else "cells"]:
        pieces = [f"np.array({p}, dtype=object)" if p[0] == "[" else p for p in pieces]
    return Value(f"np.concatenate({listed(pieces)})", v.VECTOR, shape=(size,), **facts)


@function("list", "...")
def _list(c: Call) -> Value:
    labels = [label for label, _ in c.dots()]
    items = [assigning.held(c.scope, c.scope.value(node), node) for _, node in c.dots()]
    if any(labels) and not (all(labels) and len(set(labels)) == len(labels)):
        raise c.uncovered("with names that are missing or repeated")
    keys = labels if any(labels) else [str(place + 1) for place in range(len(items))]
    known = {key: member.called("") for key, member in zip(keys, items, strict=True)}
    codes = {key: member.code for key, member in zip(keys, items, strict=True)}
    code, kind = (mapping(codes), v.RECORD) if any(labels) else (listed(codes.values()), v.LIST)
    return Value(code, kind, shape=(len(items),), fields=known)


@function("unlist", "x recursive use.names")
def _unlist(c: Call) -> Value:
    c.ignore("use.names")
    value = c["x"]
    if value.kind in v.ARRAYS:
        return value
    if value.kind == v.FRAME:
        return casts.vector(casts.matrix(value))
    if value.kind not in (v.LIST, v.RECORD):
        raise casts.refusal(value, "a list")
    every = [*value.fields.values(), *filter(None, [value.rest])]
    if not every or any(member.kind not in (v.SCALAR, v.VECTOR, v.NAMED) for member in every):
        raise c.uncovered("of anything but vectors")
    if len({member.cells == "text" for member in every}) > 1:
        raise c.uncovered("of text beside numbers")
    facts = casts.common(every)[1]
    items = value.code if value.kind == v.LIST else f"list({atom(value.code)}.values())"
    is_flat = all(member.size == 1 for member in every)
    size = value.size if is_flat else c.scope.symbol()
    return Value(f"np.hstack({items})", v.VECTOR, shape=(size,), **facts)


@function("cbind rbind", "...")
def _bind(c: Call) -> Value:
    scope, side = c.scope, int(c.name == "cbind")
    nodes = [(label, node, scope.maybe_null(node)) for label, node in c.dots()]
    is_growing = any(value.kind == v.NULL for _, _, value in nodes)
    nodes = [argument for argument in nodes if argument[2].kind != v.NULL and argument[2].variety != "empty"]
    if any(value.kind == v.FRAME for _, _, value in nodes):
        from spsur_py.rcompat.translate.library import frames

        return frames.side_by_side(c, nodes) if side else frames.stacked(c, [n[2] for n in nodes])
    if not nodes:
        return v.NOTHING
    originals = [value for _, _, value in nodes]
    if any(piece.optional for piece in originals[1:]) or (originals[0].optional and len(nodes) != 2):
        raise c.uncovered("of something that may be NULL")
    if originals[0].optional and (originals[0].kind != v.MATRIX or not originals[1].shape):
        raise c.uncovered("of something that may be NULL")
    items, facts = casts.common([casts.unlabelled(piece) for piece in originals])
    length, pieces = _equally_long(c, items, 1 - side)
    extent = total(scope, [piece.shape[side] if piece.kind == v.MATRIX else 1 for piece in items])
    if originals[0].optional:
        extent, pieces = scope.symbol("n"), f"[part for part in {pieces} if part is not None]"
    shape = (length, extent) if side else (extent, length)
    code = call("np.column_stack" if side else "np.vstack", pieces)
    names = [label or node.name for label, node, _ in nodes]
    if any(piece.kind == v.MATRIX for piece in items):
        is_bare = all(piece.variety == "bare" for piece in originals)
        return Value(code, v.MATRIX, shape=shape, variety="bare" if is_bare else "", **facts)
    if (
        is_growing
        or not all(names)
        or len(set(names)) < len(names)
        or facts["cells"] in ("text", "any")
    ):
        is_bare = (
            bool(side)
            and not any(names)
            and not is_growing
            and all(node.kind != "(" for _, node, _ in nodes)
        )
        return Value(code, v.MATRIX, shape=shape, variety="bare" if is_bare else "", **facts)
    named = [
        f"{atom(piece.code)}.index" for piece in originals if piece.kind == v.NAMED and piece.size == length
    ]
    labels = [named[0] if named else None, literal(names)][:: 1 if side else -1]
    options = dict(zip(("index", "columns"), labels, strict=True))
    if side and all(
        piece.shape == (length,) and piece.cells == items[0].cells != "number" for piece in items
    ):
        code = mapping({name: piece.code for name, piece in zip(names, items, strict=True)})
        del options["columns"]
    variety = "" if named else "columns" if side else "rows"
    return Value(
        call("pd.DataFrame", code, **options), v.TABLE, shape=shape, variety=variety, **facts
    )


def _equally_long(c: Call, items: list[Value], axis: int) -> tuple[Size, str]:
    """The length that vectors are repeated to, and the list of all the pieces."""
    if any(piece.size == 0 for piece in items):
        raise c.uncovered("of an empty vector")
    sure = [piece for piece in items if not piece.optional]
    matrices = [piece for piece in sure if piece.kind == v.MATRIX]
    sizes = list(dict.fromkeys(piece.size for piece in sure if piece.size != 1)) or [1]
    if matrices:
        length, code = matrices[0].shape[axis], f"{atom(matrices[0].code)}.shape[{axis}]"
    elif all(isinstance(size, int) for size in sizes):
        length = max(map(int, sizes))
        longest = next(piece for piece in sure if piece.size == length)
        code = casts.length_code(longest) if longest.loose.isidentifier() else str(length)
    elif len(sizes) == 1 or are_data_lengths(*sizes):
        length = sizes[0]
        code = casts.length_code(next(piece for piece in sure if piece.size == length))
    else:
        return c.scope.resized(sizes[0]), call("equally_long", *(piece.loose for piece in items))
    return length, listed(_stretched(piece, length, code) for piece in items)


def _stretched(item: Value, length: Size, code: str) -> str:
    """A vector repeated to the length. If it is left as it is, NumPy stops should it differ."""
    if item.kind == v.MATRIX or item.size == length:
        return item.loose
    if item.kind == v.SCALAR:
        return f"np.full({code}, {item.code})"
    is_data = are_data_lengths(item.size, length) and str in (type(item.size), type(length))
    return (
        item.loose if is_data or not v.is_filled(item.size) else f"np.resize({item.loose}, {code})"
    )


@function("do.call", "what args")
def _do_call(c: Call) -> Value:
    name, items = c.syntax("what").text, c["args"]
    item = indexing.item_of(c.scope, items) if items.kind in (v.LIST, v.RECORD) else None
    if name not in ("rbind", "cbind") or c.scope.find(name) or item is None or item.optional:
        raise c.uncovered("of anything but rbind or cbind on a list")
    code = items.code if items.kind == v.LIST else f"list({atom(items.code)}.values())"
    if item.kind == v.FRAME and name == "rbind":
        return item.called(
            f"pd.concat({code}, ignore_index=True)", shape=(c.scope.symbol(), item.shape[1])
        )
    if item.kind not in (v.VECTOR, v.NAMED) or item.cells not in (*v.NUMBERS, "bool"):
        raise casts.refusal(item, "vectors of numbers")
    many = items.size
    if item.kind == v.NAMED:
        names = [f"list({items.code})"] if items.kind == v.RECORD else []
        table = call("named_columns", code, *names)
        if name == "rbind":
            return item.part(
                f"{table}.T", v.TABLE, many, item.size, variety="" if names else "columns"
            )
        return item.part(table, v.TABLE, item.size, many, variety="" if names else "rows")
    if name == "rbind":
        return item.part(f"np.vstack({code})", v.MATRIX, many, item.size)
    return item.part(f"np.column_stack({code})", v.MATRIX, item.size, many)
