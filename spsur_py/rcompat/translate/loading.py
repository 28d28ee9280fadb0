"""Python that loads an object which with_r.R has saved."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from spsur_py.files.r_objects import RValue, r_objects
from spsur_py.rcompat.translate import casts, stored
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import call, listed, literal, mapping
from spsur_py.rcompat.translate.library.combining import joined
from spsur_py.rcompat.translate.library.formulas import as_formula
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.stored import FOLDER
from spsur_py.rcompat.translate.values import Declined, Value

ONLY_IN_R = Value("", v.ABSENT, variety="exists only in R")
_LONGEST_WRITTEN = 12


class Loader:
    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self.files: dict[str, bytes] = {}

    def value(self, scope: Scope, description: RValue, label: str) -> Value:
        try:
            return self._value(scope, description, label)
        except Declined:
            return ONLY_IN_R

    def _value(self, scope: Scope, description: RValue, label: str) -> Value:
        parts = description.named()
        words = {name: list(part.array()) for name, part in parts.items() if part.kind == "STR"}
        (kind,), names = words["kind"], words.get("rows")
        if any(None in strings for strings in words.values()):
            raise Declined("a name is NA")
        if kind == "null":
            return v.NOTHING
        if kind == "formula":
            return as_formula(v.constant(words["text"][0]))
        if kind == "list":
            items = [self._value(scope, member, label) for member in parts["items"].items()]
            return _list(items, names)
        if kind == "other":
            raise Declined("it has no counterpart")
        file = self._scratch / words["file"][0]
        name, number = f"{label}.rds", 0
        while name.lower() in map(str.lower, self.files):
            number += 1
            name = f"{label}_{number}.rds"
        saved = r_objects(file)[file.stem]
        loaded = stored.described(scope, saved, file, f"{FOLDER} / {literal(name)}", None)
        if kind == "vector":
            loaded = _vector(scope, loaded, saved.items()[0], names)
        elif kind == "matrix":
            loaded = _matrix(loaded, saved, names, words.get("columns"))
        if FOLDER in loaded.code:
            self.files[name] = file.read_bytes()
        return loaded


def _list(items: list[Value], names: list[str] | None) -> Value:
    keys = names or [str(place + 1) for place in range(len(items))]
    if not all(keys) or len(set(keys)) < len(keys) or any(member.kind == v.ABSENT for member in items):
        raise Declined("its names are missing or repeated")
    codes = {key: member.code for key, member in zip(keys, items, strict=True)}
    fields = {key: member.called("") for key, member in zip(keys, items, strict=True)}
    code, kind = (mapping(codes), v.RECORD) if names else (listed(codes.values()), v.LIST)
    return Value(code, kind, shape=(len(items),), fields=fields)


def _vector(scope: Scope, table: Value, cells: RValue, names: list[str] | None) -> Value:
    known, every = table.fields["value"], cells.array().tolist()
    has_gaps = any(cell is None or cell != cell for cell in every)
    if 0 < len(every) <= _LONGEST_WRITTEN and known.cells != "factor" and not has_gaps:
        vector = joined(
            scope, [("", replace(v.constant(cell), integer=known.integer)) for cell in every]
        )
    else:
        ending = {"factor": ".array", "flag": ".astype(float).to_numpy()"}.get(
            known.cells, ".to_numpy()"
        )
        vector = known.part(f'{table.code}["value"]{ending}', v.VECTOR, len(every))
        vector = casts.scalar(vector) if len(every) == 1 and known.cells != "factor" else vector
    if names is None or len(names) > 1000:
        return vector
    vector = casts.vector(vector)
    return vector.part(f"pd.Series({vector.loose}, index={literal(names)})", v.NAMED, len(every))


def _matrix(table: Value, saved: RValue, rows: list[str] | None, across: list[str] | None) -> Value:
    types = {column.cells for column in table.fields.values()}
    if len(types) != 1 and types != set(v.LOGICALS):
        raise Declined("it is empty")
    cells = "flag" if "flag" in types else types.pop()
    shape = (len(saved.items()[0].array()), len(table.fields))
    code = table.code + (".astype(float).to_numpy()" if cells == "flag" else ".to_numpy()")
    matrix = Value(
        code, v.MATRIX, cells, shape, gaps=cells != "bool", variety="" if across else "bare"
    )
    rows = rows if rows and len(rows) <= 100 else None
    if not (rows or across) or len(across or []) > 1000:
        return matrix
    code = call(
        "pd.DataFrame",
        code,
        index=literal(rows) if rows else None,
        columns=literal(across) if across else None,
    )
    variety = "" if rows and across else "rows" if rows else "columns"
    return matrix.called(code, kind=v.TABLE, variety=variety)
