"""The rows and columns of a data frame, always by position and never by pandas' index."""

from __future__ import annotations

from dataclasses import replace

from spsur_py.rcompat.translate import casts
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.alignment import are_data_lengths
from spsur_py.rcompat.translate.code import atom, literal
from spsur_py.rcompat.translate.selectors import Axis, Selector, position
from spsur_py.rcompat.translate.values import Declined, Size, Value

ANY = Value("", v.VECTOR, "any")
OTHER = Value("", v.VECTOR, "other")
# A field under this name says that the Python frame does not have exactly R's columns.
UNEVEN = ""


def frame(
    code: str, rows: Size, fields: dict[str, Value], rest: Value | None = None, variety: str = ""
) -> Value:
    """With `rest`, the frame has columns besides `fields`, in an order that is not known."""
    width: Size = len(fields) if rest is None else f"n({rows}:{sorted(fields)}:{code})"
    kept = {name: of_column(known) for name, known in fields.items()}
    return Value(code, v.FRAME, shape=(rows, width), fields=kept, rest=rest, variety=variety)


def of_column(value: Value) -> Value:
    """What is remembered of a column."""
    return value if value.kind in (v.ABSENT, v.OBJECT) else value.part("", v.VECTOR)


def axis(table: Value) -> Axis:
    return Axis(table.shape[1], f"{atom(table.code)}.shape[1]", True, True)


def completed(name: str, names: list[str]) -> str:
    """R's $ takes the start of a name, if only one begins so."""
    longer = [candidate for candidate in names if candidate.startswith(name)]
    return longer[0] if len(longer) == 1 else name


def any_column(table: Value) -> Value:
    every = [known for known in (*table.fields.values(), table.rest) if known and known.kind == v.VECTOR]
    types, gaps = {known.cells for known in every}, any(known.gaps for known in every)
    if len(types) == 1:
        return Value("", v.VECTOR, types.pop(), gaps=gaps)
    if types <= set(v.NUMBERS):
        return Value("", v.VECTOR, "number", gaps=gaps)
    return OTHER if types & {"factor", "other"} else ANY


def require_same_columns(table: Value) -> None:
    if any(known.kind == v.ABSENT for known in table.fields.values()):
        raise Declined("this data set does not have quite the same columns in Python")


def column(table: Value, key: Value, partly: bool = False) -> Value:
    whole, name = atom(table.code), key.constant
    if key.cells == "text":
        if partly and table.rest is None:
            name = completed(name, list(table.fields))
        series = f"{whole}[{literal(name) if partly else key.code}]"
    else:
        if UNEVEN in table.fields:
            require_same_columns(table)
        key, name = casts.whole(key), None
        place = position(key)
        series = f"{whole}.iloc[:, {place}]"
        if table.rest is None and key.constant in range(1, len(table.fields) + 1):
            name = list(table.fields)[key.constant - 1]
    known = any_column(table) if name is None else table.fields.get(name, table.rest)
    if known is None or known.kind == v.ABSENT:
        raise Declined(f"the data frame has no column {key.code} in Python")
    if known.kind == v.OBJECT:
        return known.called(series, shape=table.shape[:1])
    if known.cells == "flag":
        series += ".astype(float)"
    code = f"{series}.array" if known.cells in ("factor", "other") else f"{series}.to_numpy()"
    return known.part(code, v.VECTOR, table.shape[0], column=(table.code, series))


def with_rows(table: Value, rows: Selector) -> Value:
    if rows.code == ":":
        return table
    code = f"{atom(table.code)}.iloc[{rows.kept}]"
    if rows.form == "mask" and rows.index is not None:
        mask_column = rows.index.column
        code = f"{atom(table.code)}[{mask_column[1] if mask_column and mask_column[0] == table.code else rows.code}]"
    return table.called(code, shape=(rows.size, table.shape[1]))


def chosen(table: Value, across: Selector) -> Value:
    """Some columns. An sf frame keeps its geometry."""
    if across.code == ":":
        return table
    whole, names = atom(table.code), across.known
    if not across.by_label and UNEVEN in table.fields:
        require_same_columns(table)
    if not across.by_label:
        every = [] if table.rest else list(table.fields)
        known = across.index.constant if across.index and across.form != "mask" else None
        places = known if isinstance(known, tuple) else () if known is None else (known,)
        names = None
        if every and places and all(-len(every) <= place <= -1 for place in places):
            names = tuple(name for at, name in enumerate(every, 1) if -at not in places)
        elif places and all(1 <= place <= len(every) for place in places):
            names = tuple(every[place - 1] for place in places)
    code = f"{whole}[{across.kept}]" if across.by_label else f"{whole}.iloc[:, {across.kept}]"
    shapes = {name: field for name, field in table.fields.items() if field.kind != v.VECTOR and name}
    width = across.size
    if any(geometry.kind == v.OBJECT for geometry in shapes.values()):
        code, width = f"with_geometry({code}, {table.code})", f"n{width}"
    if names is None:
        selection = frame(code, table.shape[0], shapes, any_column(table), table.variety)
        return replace(selection, shape=(table.shape[0], width))
    picked = {str(name): table.fields.get(str(name), table.rest) for name in names}
    kept = {name: field for name, field in picked.items() if field is not None}
    if len(kept) != len(names):
        raise Declined("it selects a column twice, or one that the data frame does not have")
    return frame(code, table.shape[0], kept | shapes, None, table.variety)


def without(table: Value, names: list[str]) -> Value:
    kept = {name: known for name, known in table.fields.items() if name not in names}
    if any(table.fields[name].kind != v.VECTOR for name in table.fields.keys() - kept.keys()):
        raise Declined("it leaves out the shapes of an sf frame")
    code = f"{atom(table.code)}.drop(columns={literal(names)})"
    return frame(code, table.shape[0], kept, table.rest, table.variety)


def _needs_repeating(size: Size, rows: Size) -> bool:
    """Where this cannot be told, pandas stops if the lengths differ."""
    if not isinstance(size, int) or size in (1, rows):
        return False
    return isinstance(rows, int) or not are_data_lengths(size, rows)


def as_column(value: Value, rows: Size, length: str, into: str = "") -> tuple[str, Value]:
    """The code to store a value as a column of the frame `into`, and what is known of it."""
    if value.kind in (v.MATRIX, v.TABLE) and value.shape[1] != 1:
        raise Declined("it puts a matrix into one column of a data frame")
    value = casts.flat(value)
    code = (
        value.column[1] if value.column and value.column[0] == into else value.plain or value.code
    )
    if value.size == 1 and value.shape and value.cells != "factor":
        code = casts.scalar(value).code
    elif _needs_repeating(value.size, rows):
        code = f"np.resize({value.loose}, {length})"
        if value.cells in ("factor", "other"):
            code = f"{atom(value.code)}[np.arange({length}) % {value.size}]"
    if value.cells == "flag" and value.low <= value.high:
        if not value.shape:
            raise Declined("it fills a column with a logical that may be NA")
        code = f'pd.array({code}, dtype="boolean")'
    return code, of_column(value)
