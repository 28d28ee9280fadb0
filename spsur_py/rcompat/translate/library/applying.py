"""apply(), sapply() and their like, as comprehensions."""

from __future__ import annotations

from spsur_py.rcompat.translate import (
    assigning,
    casts,
    columns,
    fields,
    functions,
    loops,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import (
    atom,
    call,
)
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.library.conversions import as_factor
from spsur_py.rcompat.translate.library.summaries import along
from spsur_py.rcompat.translate.values import Size, Value


def _mapped(c: Call, sequence: str, item: Value) -> Value:
    """The function's value at one item. Its code is the comprehension, without brackets."""
    (name,), value = functions.applied(c.scope, c.syntax("FUN"), [item], c.dots())
    if value.kind in (v.ABSENT, v.NULL):
        raise c.uncovered("of a function that gives no value")
    if c.name == "lapply":
        value = assigning.held(c.scope, value, c.node)
    return fields.renewed(c.scope, value, f"{value.code} for {name} in {sequence}")


def _simplified(c: Call, each: Value, size: Size) -> Value:
    """A vector of single values, or a matrix with a column for each vector."""
    if each.kind not in v.ARRAYS or each.cells in ("factor", "other"):
        raise c.uncovered(f"of a function that gives {v.described(each)}")
    if each.kind == v.SCALAR:
        is_mixed = each.cells == "any" or (each.cells == "text" and each.gaps)
        code = call("np.array", f"[{each.code}]", dtype="object" if is_mixed else None)
        return each.part(code, v.VECTOR, size)
    if each.size == 1:
        return each.part(f"np.ravel([{each.code}])", v.VECTOR, size)
    if (
        len(each.shape) == 2
        or not (isinstance(each.size, int) or each.size[0] == "d")
        or each.size == 0
    ):
        raise c.uncovered("of a function whose result has a length that is not known")
    return each.part(f"np.column_stack([{each.code}])", v.MATRIX, each.size, size)


def _items(c: Call, sequence: Value) -> tuple[str, Value, Size]:
    if sequence.kind == v.FRAME:
        if any(known.kind != v.VECTOR for known in sequence.fields.values()):
            raise c.uncovered("over the columns of an sf frame")
        column = columns.any_column(sequence)
        if column.cells in ("factor", "other", "flag"):
            raise c.uncovered("over columns that may be factors")
        code = f"(column.to_numpy() for _, column in {atom(sequence.code)}.items())"
        return code, column.part("", v.VECTOR, sequence.shape[0]), sequence.shape[1]
    if sequence.cells == "factor":
        raise c.uncovered("over a factor")
    code, item = loops.items(c.scope, sequence)
    return code, item, sequence.size if sequence.kind != v.OBJECT else c.scope.symbol("n")


@function("lapply sapply", "X FUN ... USE.NAMES")
@function("vapply", "X FUN FUN.VALUE ... USE.NAMES")
def _over_items(c: Call) -> Value:
    c.ignore("FUN.VALUE", "USE.NAMES")
    sequence = c["X"]
    if (c.name, sequence.variety) == ("lapply", "link values"):
        return _of_links(c, sequence)
    code, item, size = _items(c, sequence)
    each = _mapped(c, code, item)
    labels = {v.RECORD: "list({})", v.FRAME: "{}.columns", v.NAMED: "{}.index"}.get(sequence.kind)
    names = labels and labels.replace("{}", atom(sequence.code))
    if c.name == "lapply":
        item = each.called("")
        if names:
            return Value(f"dict(zip({names}, [{each.code}]))", v.RECORD, shape=(size,), rest=item)
        return Value(f"[{each.code}]", v.LIST, shape=(size,), rest=item)
    simplified = _simplified(c, each, size)
    if sequence.cells == "text" and sequence.kind == v.VECTOR:
        names = sequence.loose
    names = names if c.fixed("USE.NAMES", True) else None
    if names and each.kind == v.SCALAR:
        return simplified.called(f"pd.Series({simplified.code}, index={names})", kind=v.NAMED)
    if each.kind == v.NAMED and simplified.kind == v.MATRIX:
        code = call("named_columns", f"[{each.code}]", *filter(None, [names]))
        return simplified.called(code, kind=v.TABLE, variety="" if names else "rows")
    return simplified


@function("mapply", "FUN ... SIMPLIFY")
@function("Map", "FUN ...")
def _in_step(c: Call) -> Value:
    given = c.items()
    if len(given) < 2 or given[0].kind not in (v.VECTOR, v.LIST):
        raise c.uncovered("of anything but vectors and lists without names")
    codes, items, sizes = zip(*(_items(c, sequence) for sequence in given), strict=True)
    names, value = functions.applied(c.scope, c.syntax("FUN"), list(items), [])
    if value.kind in (v.ABSENT, v.NULL) or given[0].cells in ("text", "any"):
        raise c.uncovered("over text, or of a function that gives no value,")
    is_list = c.name == "Map" or not c.fixed("SIMPLIFY", True)
    value = assigning.held(c.scope, value, c.node) if is_list else value
    code = f"{value.code} for {', '.join(names)} in zip({', '.join(codes)}, strict=True)"
    each = fields.renewed(c.scope, value, code)
    if is_list:
        return Value(f"[{each.code}]", v.LIST, shape=sizes[:1], rest=each.called(""))
    return _simplified(c, each, sizes[0])


def _of_links(c: Call, links: Value) -> Value:
    """lapply(nbdists(...), function(d) 1 / d): a vector for each unit."""
    item = Value("", v.VECTOR, "float", (c.scope.symbol(),), low=0, gaps=False)
    each = _mapped(c, links.code, item)
    return Value(f"[{each.code}]", v.LIST, shape=links.shape, rest=each.called(""))


@function("replicate", "n expr")
def _replicate(c: Call) -> Value:
    number = c.count("n")
    with c.scope.setting(is_inline=True):
        value = c["expr"]
    each = value.called(f"{value.code} for _ in range({number.code})")
    return _simplified(c, each, c.size(number))


@function("apply", "X MARGIN FUN ...")
def _apply(c: Call) -> Value:
    whole, margin = c["X"], c.fixed("MARGIN", None)
    if margin not in (1, 2) or len(whole.shape) != 2:
        raise c.uncovered("over anything but the rows or the columns of a matrix")
    matrix, side = casts.matrix(whole), int(margin) - 1
    item = matrix.part("", v.VECTOR, matrix.shape[1 - side])
    each = _mapped(c, f"{atom(matrix.code)}.T" if side else matrix.code, item)
    simplified = _simplified(c, each, matrix.shape[side])
    return along(whole, side, simplified) if each.kind == v.SCALAR else simplified


@function("tapply", "X INDEX FUN ...")
def _by_group(c: Call) -> Value:
    value, groups = casts.vector(c["X"]), casts.vector(c["INDEX"])
    if value.cells in ("factor", "other"):
        raise casts.refusal(value, "numbers or text")
    part = value.part("", v.VECTOR, c.scope.symbol("n"))
    (name,), each = functions.applied(c.scope, c.syntax("FUN"), [part], c.dots())
    if each.kind != v.SCALAR or each.cells not in v.NUMBERS:
        raise c.uncovered("of a function that gives anything but one number")
    code = f"by_group({value.code}, {as_factor(groups).code}, lambda {name}: {each.code})"
    return Value(code, v.NAMED, "float", (c.scope.symbol(),))
