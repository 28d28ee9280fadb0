"""Functions that reduce a vector: sums, means, quantiles, covariances."""

from __future__ import annotations

import math
from dataclasses import replace

from spsur_py.rcompat.translate import (
    casts,
    logic,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.alignment import Aligned
from spsur_py.rcompat.translate.code import (
    atom,
    call,
    infix,
    literal,
)
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.library.combining import joined
from spsur_py.rcompat.translate.values import Truth, Value


def _data(c: Call, value: Value) -> Value:
    """Numbers or logicals, which NumPy's reductions take alike."""
    value = (
        casts.matrix(value)
        if value.kind == v.FRAME
        else casts.unlabelled(value)
        if value.kind != v.NULL
        else casts.vector(value)
    )
    return value if value.cells == "bool" else casts.numeric(value)


def _skips(c: Call, value: Value) -> str:
    return "nan" if c.fixed("na.rm", False) and value.gaps else ""


@function("sum prod min max range", "... na.rm")
def _total(c: Call) -> Value:
    items = [_data(c, argument) for argument in c.items()]
    value = items[0] if len(items) == 1 else joined(c.scope, [("", argument) for argument in items])
    if not items:
        raise c.uncovered("of nothing")
    if c.name == "range":
        return joined(c.scope, [("", _extreme(c, value, end)) for end in ("min", "max")])
    if c.name in ("min", "max"):
        extreme = _extreme(c, value, c.name)
        if not _skips(c, value) and all(
            v.is_filled(argument.size) and argument.low <= argument.high for argument in items
        ):
            pick = min if c.name == "min" else max
            low, high = pick(argument.low for argument in items), pick(argument.high for argument in items)
            return replace(extreme, low=low, high=high)
        return extreme
    if c.name == "prod":
        value = casts.real(value)
    cells, low = "int" if value.cells == "bool" else value.cells, 0 if value.low >= 0 else -math.inf
    code = f"np.{_skips(c, value)}{c.name}({value.plain or value.code})"
    integer = c.name == "sum" and (value.integer or items[0].cells == "bool")
    return Value(code, v.SCALAR, cells, low=low, gaps=value.gaps, integer=integer)


def _extreme(c: Call, value: Value, name: str) -> Value:
    value, skips = casts.numeric(value), _skips(c, value)
    if v.is_filled(value.size) and not skips:
        return value.part(f"np.{name}({value.plain or value.code})", v.SCALAR)
    start = "np.inf" if name == "min" else "-np.inf"  # R's answer when there is nothing
    way = f"np.f{name}.reduce" if skips else f"np.{name}"
    return Value(
        f"{way}({casts.vector(casts.real(value)).code}, initial={start})", v.SCALAR, "float"
    )


@function("mean", "x trim na.rm")
@function("median sd", "x na.rm")
def _centre(c: Call) -> Value:
    if c["x"].kind == v.FRAME:
        raise c.uncovered("of a data frame")
    return _moment(c, _data(c, c["x"]), "std" if c.name == "sd" else c.name)


def _moment(c: Call, value: Value, name: str) -> Value:
    is_spread = name in ("std", "var")
    value = casts.numeric(value) if name == "median" else value
    code = call(
        f"np.{_skips(c, value)}{name}", value.plain or value.code, ddof="1" if is_spread else None
    )
    is_enough = (
        value.size > is_spread
        if isinstance(value.size, int)
        else value.size[0] in "dn"[: 2 - is_spread]
    )
    low = 0 if is_spread else -math.inf
    return Value(code, v.SCALAR, "float", low=low, gaps=value.gaps or not is_enough)


@function("weighted.mean", "x w")
def _weighted_mean(c: Call) -> Value:
    x, w = (casts.vector(casts.numeric(c[name])) for name in "xw")
    if x.gaps:  # R leaves out the values whose weight is zero, even missing ones
        x = x.called(f"np.where({infix(w.code, '==', '0')}, 0, {x.code})")
    return Value(f"np.average({x.code}, weights={w.code})", v.SCALAR, "float")


@function("var", "x y na.rm use")
@function("cov cor", "x y use method")
def _covariance(c: Call) -> Value:
    x, method = c["x"], c.fixed("method", "pearson")
    way = "corrcoef" if c.name == "cor" else "cov"
    if method != "pearson":
        raise c.uncovered(f"with the method {method}")
    if "y" in c:
        pair = [casts.numeric(casts.unlabelled(vector)) for vector in (x, c["y"])]
        if any(vector.kind != v.VECTOR for vector in pair):
            raise c.uncovered("of anything but two vectors or one matrix")
        codes = [vector.code for vector in pair]
        if c.fixed("use", "everything") in ("complete.obs", "pairwise.complete.obs"):
            code = f"pd.Series({codes[0]}).{way[:4]}(pd.Series({codes[1]}))"
            return Value(code, v.SCALAR, "float", native=True)
        if c.fixed("use", "everything") != "everything":
            raise c.uncovered("with this use")
        return Value(f"np.{way}({codes[0]}, {codes[1]})[0, 1]", v.SCALAR, "float")
    if c.name == "var" and x.kind in (v.SCALAR, v.VECTOR, v.NAMED):
        return _moment(c, _data(c, x), "var")
    x = casts.frame_as_table(x) if x.kind == v.FRAME else x
    data = casts.numeric(casts.matrix(x))
    code, shape = f"np.atleast_2d(np.{way}({data.code}, rowvar=False))", (data.shape[1],) * 2
    if x.kind == v.TABLE and x.variety in ("", "columns"):
        names = f"{atom(x.code)}.columns"
        return Value(f"pd.DataFrame({code}, {names}, {names})", v.TABLE, "float", shape)
    return Value(code, v.MATRIX, "float", shape)


@function("cor.test", "x y")
def _correlation_test(c: Call) -> Value:
    pair = [casts.vector(casts.numeric(c[name])) for name in "xy"]
    return v.result(call("cor_test", *(vector.loose for vector in pair)), "correlation test")


@function("quantile", "x probs na.rm names")
def _quantile(c: Call) -> Value:
    value = casts.vector(casts.real(casts.unlabelled(c["x"])))
    quarters = (0, 0.25, 0.5, 0.75, 1)
    shares = Value(literal(quarters), v.VECTOR, "float", (5,), quarters)
    shares = casts.numeric(casts.flat(c["probs"])) if "probs" in c else shares
    code = f"np.{_skips(c, value)}quantile({value.plain or value.code}, {shares.loose})"
    gaps = value.gaps or not v.is_filled(value.size)
    quantiles = Value(code, shares.kind, "float", shares.shape, gaps=gaps)
    if c.fixed("names", True) and isinstance(shares.constant, tuple):
        labels = literal([f"{100 * share:.7g}%" for share in shares.constant])
        return quantiles.called(f"pd.Series({code}, index={labels})", kind=v.NAMED)
    return quantiles


@function("any all", "... na.rm")
def _any(c: Call) -> Value:
    items = c.items()
    if len(items) != 1:
        raise c.uncovered("of several vectors")
    truth, other = logic.truth_of(items[0]), "all" if c.name == "any" else "any"
    yes, no = f"np.{c.name}({truth.yes})", f"np.{other}({truth.no})"
    form = Aligned([], v.SCALAR, ())
    if c.fixed("na.rm", False) and items[0].gaps:
        return logic.certain(form, yes if c.name == "any" else f"not {no}")
    if not items[0].gaps:
        return logic.certain(form, yes)
    return logic.from_truth(form, Truth(yes, no, f"decided({yes}, {no})"))


@function("cumsum cumprod cummax cummin", "x")
def _running(c: Call) -> Value:
    value = casts.vector(casts.numeric(c["x"]))
    value = casts.real(value) if c.name == "cumprod" else value
    way = {"cummax": "maximum.accumulate", "cummin": "minimum.accumulate"}.get(c.name, c.name)
    low = min(value.low, 1) if value.low >= 0 else -math.inf
    low = 0 if c.name == "cumprod" and 0 < low < 1 else low
    return Value(
        f"np.{way}({value.code})",
        v.VECTOR,
        value.cells,
        value.shape,
        low=low,
        gaps=value.gaps,
        integer=value.integer,
    )


@function("diff", "x")
def _diff(c: Call) -> Value:
    value = casts.numeric(casts.unlabelled(c["x"]))
    value = value if value.shape else casts.vector(value)
    if value.kind != v.VECTOR:
        raise casts.refusal(value, "a vector")
    size = max(value.size - 1, 0) if isinstance(value.size, int) else f"z({value.size}-1)"
    return Value(f"np.diff({value.code})", v.VECTOR, value.cells, (size,), gaps=value.gaps)


@function("rowSums colSums rowMeans colMeans", "x na.rm")
def _margins(c: Call) -> Value:
    whole, side = c["x"], int(c.name.startswith("col"))
    if len(whole.shape) != 2:
        raise casts.refusal(whole, "a matrix or a data frame")
    value, way = _data(c, whole), c.name[3:-1].lower()
    code = f"np.{_skips(c, value)}{way}({value.code}, axis={1 - side})"
    cells = "float" if way == "mean" else "int" if value.cells == "bool" else value.cells
    gaps = value.gaps or not v.is_filled(value.shape[1 - side])
    return along(whole, side, Value(code, v.VECTOR, cells, (value.shape[side],), gaps=gaps))


def along(whole: Value, side: int, value: Value) -> Value:
    """One number for each row or column, with their names if the matrix has any."""
    named_sides = {"": (0, 1), "rows": (0,), "columns": (1,)}.get(whole.variety, ())
    if (whole.kind == v.FRAME and side) or (whole.kind == v.TABLE and side in named_sides):
        labels = f"{atom(whole.code)}.{'columns' if side else 'index'}"
        return value.called(f"pd.Series({value.code}, index={labels})", kind=v.NAMED)
    return value


@function("scale", "x center scale")
def _scale(c: Call) -> Value:
    value = casts.numeric(casts.matrix(c["x"]))
    options = [c.fixed(name, True) for name in ("center", "scale")]
    if options[0] is not True or not isinstance(options[1], bool):
        raise c.uncovered("with these options")
    code = f'stats.zscore({value.code}, ddof=1, nan_policy="omit")'
    if not options[1]:
        code = infix(value.code, "-", f"np.nanmean({value.code}, axis=0)")
    return Value(code, v.MATRIX, "float", value.shape)
