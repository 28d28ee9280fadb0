"""names(x) <- ..., colnames(x) <- ..., diag(x) <- ... and their like."""

from __future__ import annotations

from dataclasses import replace

from spsur_py.rcompat.translate import casts, columns
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import literal, mapping
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value


def replaced(scope: Scope, old: Value, target: Node, value: Value) -> Value:
    """Write the lines for `function(old) <- value`, and give what is then known of the variable."""
    from spsur_py.rcompat.translate.assigning import widened

    function, name = target.function, old.code
    if len(target.parts) != 2 or scope.find(f"{function}<-"):
        raise Declined(f"assignment to {scope.text(target)} is not covered")
    if function == "diag" and old.kind == v.MATRIX:
        new, value = widened(scope, old, casts.flat(value))
        scope.emit(f"np.fill_diagonal({name}, {value.code})")
        return new
    if function == "dim" and old.kind in v.ARRAYS and isinstance(value.constant, tuple):
        rows, *across = map(int, value.constant)
        if len(across) == 1:
            scope.emit(f'{name} = {casts.vector(old).code}.reshape({rows}, {across[0]}, order="F")')
            return old.part(name, v.MATRIX, rows, *across)
    if function not in ("names", "colnames", "rownames", "row.names"):
        raise Declined(f"assignment to {function}() is not covered")
    side = "rows" if function.startswith("row") else "columns"
    if value.kind == v.NULL:
        return _without_names(scope, old, function, side)
    labels = casts.vector(casts.text(casts.flat(value)))
    if old.kind == v.FRAME:
        return _in_frame(scope, old, side, labels)
    if function == "names" and old.kind in (v.SCALAR, v.VECTOR, v.NAMED):
        new = with_names(old, labels)
        scope.emit(f"{name} = {new.code}")
        return new
    if function == "names" and old.kind == v.LIST:
        scope.emit(f"{name} = dict(zip({labels.loose}, {name}, strict=True))")
        every = [*old.fields.values(), *filter(None, [old.rest])]
        if labels.constant and old.rest is None and len(set(labels.constant)) == len(every):
            return replace(
                old, kind=v.RECORD, fields=dict(zip(labels.constant, every, strict=True))
            )
        return replace(old, kind=v.RECORD, fields={}, rest=scope.merger().all(every or [v.NOTHING]))
    if function == "names" or old.kind not in (v.MATRIX, v.TABLE):
        raise casts.refusal(old, f"something with {function}")
    attribute = "index" if side == "rows" else "columns"
    if old.kind == v.MATRIX:
        scope.emit(f"{name} = pd.DataFrame({name}, {attribute}={labels.loose})")
        return old.part(name, v.TABLE, *old.shape, variety=side)
    scope.emit(f"{name}.{attribute} = {labels.loose}")
    return replace(old, variety=old.variety if old.variety in (side, "other names") else "")


def is_renamed(scope: Scope, target: Node, value: Value) -> bool:
    """If this is names(d)[names(d) == "old"] <- "new", write it as pandas would."""
    if target.kind != "[" or len(target.parts) != 2 or target.parts[1].kind != "==":
        return False
    listing, (compared, old), new = target.parts[0], target.parts[1].parts, value.constant
    owners = {
        side.parts[1].text
        if side.function in ("names", "colnames")
        and len(side.parts) == 2
        and side.parts[1].kind == "name"
        else ""
        for side in (listing, compared)
    }
    name = owners.pop()
    frame = scope.variables.get(name)
    if (
        owners
        or not frame
        or frame.kind != v.FRAME
        or old.kind != "string"
        or not isinstance(new, str)
    ):
        return False
    column = frame.fields.get(old.text, frame.rest)
    if column is None or column.kind != v.VECTOR or new in frame.fields or scope.loops:
        return False
    scope.emit(f"{frame.code} = {frame.code}.rename(columns={mapping({old.text: literal(new)})})")
    fields = {new if label == old.text else label: known for label, known in frame.fields.items()}
    scope.bind(name, replace(frame, fields=fields))
    return True


def with_names(value: Value, labels: Value) -> Value:
    if value.cells == "factor":
        raise casts.refusal(value, "a plain vector")
    value = casts.vector(value)
    code = f"pd.Series({value.plain or value.code}, index={labels.loose})"
    return value.part(code, v.NAMED, value.size)


def _without_names(scope: Scope, old: Value, function: str, side: str) -> Value:
    if old.kind == v.FRAME and side == "rows":
        scope.emit(f"{old.code} = {old.code}.reset_index(drop=True)")
        return old
    if old.kind == (v.NAMED if function == "names" else v.TABLE):
        scope.emit(f"{old.code} = {old.code}.to_numpy(copy=True)")
    elif old.kind not in (v.VECTOR, v.MATRIX):
        raise casts.refusal(old, f"something with {function}")
    return casts.unlabelled(old)


def _in_frame(scope: Scope, frame: Value, side: str, labels: Value) -> Value:
    name = frame.code
    if side == "rows":
        scope.emit(f"{name}.index = {labels.loose}")
        return frame
    if any(column.kind != v.VECTOR for column in frame.fields.values()):
        raise Declined("renaming the columns of an sf frame is not covered")
    scope.emit(f"{name}.columns = {labels.loose}")
    names = labels.constant
    if (
        names
        and len(set(names)) == len(names)
        and frame.shape[1] in (len(names), str(frame.shape[1]))
    ):
        kinds = [columns.any_column(frame)] * len(names) if frame.rest else frame.fields.values()
        return columns.frame(
            name, frame.shape[0], dict(zip(names, kinds, strict=True)), None, frame.variety
        )
    return replace(frame, fields={}, rest=columns.any_column(frame))
