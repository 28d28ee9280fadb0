"""The plainest of R's base graphics, in matplotlib. Colours and symbols are matplotlib's own."""

from __future__ import annotations

from spsur_py.rcompat.translate import casts
from spsur_py.rcompat.translate.code import atom, call, literal
from spsur_py.rcompat.translate.library.calls import Call, drawing
from spsur_py.rcompat.translate.library.maps import with_shapes
from spsur_py.rcompat.translate.values import Declined

_FRAME = "main xlab ylab xlim ylim"
_STYLE = ("col", "pch", "lwd", "lty", "cex", "border", "las", "bty", "pal", "axes", "frame")
_MARKS = {"p": '"o"', "l": '"-"', "b": '"o-"', "o": '"o-"'}


def _numbers(c: Call, name: str) -> str:
    value = casts.numeric(casts.unlabelled(c[name]))
    return value.loose


def _draw(c: Call, code: str, is_new: bool) -> None:
    if any(label.partition(".")[0] not in _STYLE for label, _ in c.dots()):
        raise c.uncovered("with these options")
    if not (is_new or c.scope.has_figure):
        raise Declined("the plot that it adds to is not drawn")
    if is_new:
        c.scope.lines.append("plt.figure()")
    c.scope.emit(code)
    for name, setter in zip(
        _FRAME.split(), ("title", "xlabel", "ylabel", "xlim", "ylim"), strict=True
    ):
        if name in c and c.syntax(name).function == "expression":
            c.scope.emit(f"plt.{setter}({literal(c.scope.text(c.given[name].parts[-1]))})")
        elif name in c and name.endswith("lim"):
            c.scope.emit(f"plt.{setter}({_numbers(c, name)})")
        elif name in c:
            c.scope.emit(
                f"plt.{setter}({casts.scalar(casts.text(c[name])).code}, parse_math=False)"
            )


@drawing("plot matplot lines points", f"x y ... type {_FRAME}")
def _plot(c: Call) -> None:
    x = c["x"]
    if c.name == "plot" and "y" not in c and x.variety in ("sf", "shapes"):
        names = [name for name in with_shapes(x).fields if name != "geometry"]
        if x.variety == "sf" and (x.rest or len(names) != 1):
            raise c.uncovered("of several maps")
        options = {"column": literal(names[0]), "legend": "True"} if names else {}
        _draw(c, call(f"{atom(x.code)}.plot", **options, ax="plt.gca()"), True)
        return
    mark = _MARKS.get(c.fixed("type", "l" if c.name == "lines" else "p"))
    if mark is None or (len(x.shape) == 2 and c.name != "matplot"):
        raise c.uncovered("of this type")
    pair = [_numbers(c, name) for name in "xy" if name in c]
    if len(pair) == 1:
        pair.insert(0, f"np.arange(1, len({pair[0] if x.shape else [0]}) + 1)")
    _draw(c, call("plt.plot", *pair, mark), c.name.endswith("plot"))


@drawing("hist", f"x breaks ... freq {_FRAME}")
def _histogram(c: Call) -> None:
    bins = '"sturges"'
    if "breaks" in c:
        bins = c.count("breaks").code if c["breaks"].size == 1 else _numbers(c, "breaks")
    density = None if c.fixed("freq", True) else "True"
    data = casts.vector(casts.numeric(c["x"])).loose
    _draw(c, call("plt.hist", data, bins=bins, density=density), True)


@drawing("abline", "a b h v ...")
def _line(c: Call) -> None:
    if "a" in c and c["a"].variety == "lm fit":
        estimates = f"{atom(c['a'].code)}.coefficients.iloc"
        _draw(c, f"plt.axline((0, {estimates}[0]), slope={estimates}[1])", False)
    elif "a" in c:
        a, b = (casts.scalar(casts.numeric(c[name])).code for name in "ab")
        _draw(c, f"plt.axline((0, {a}), slope={b})", False)
    for name in "hv":
        if name in c:
            if c[name].size != 1:
                raise c.uncovered("of several lines")
            _draw(c, f"plt.ax{name}line({casts.scalar(casts.numeric(c[name])).code})", False)
