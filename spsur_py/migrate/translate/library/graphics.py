"""R's plots: the plainest are drawn, and the others are marked."""

from __future__ import annotations

import re
from contextlib import suppress

from spsur_py.migrate.translate import calls, casts
from spsur_py.migrate.translate import values as v
from spsur_py.migrate.translate.calls import Call, drawing
from spsur_py.migrate.translate.code import atom, call, comment, literal
from spsur_py.migrate.translate.library.spatial import with_shapes
from spsur_py.migrate.translate.scope import Scope
from spsur_py.migrate.translate.syntax import ASSIGNMENTS, Node, assigned, unwrapped
from spsur_py.migrate.translate.values import Declined, Value

# Plots and formatted tables. They change no number, so the Python marks them and goes on.


NOT_DRAWN = "not drawn"
_DRAWS = re.compile(
    "plot|lines|points|abline|hist|barplot|boxplot|legend|par|layout|title|text|mtext|axis|grid|"
    "curve|matplot|image|pairs|polygon|segments|arrows|qqnorm|qqline|persp|contour|spplot|pie|"
    r"pdf|png|jpeg|svg|tiff|dev\.off|dev\.new|graphics\.off|x11|X11|windows|quartz|View|"
    r"ggplot|qplot|ggsave|theme_set|grid\.arrange|ggarrange|plot_grid|tm_shape|qtm|leaflet|corrplot"
)
# Others, such as hist() and boxplot(), also return numbers.
_ONLY_A_PICTURE = ("ggplot", "qplot", "tm_shape", "leaflet", "ggarrange", "plot_grid", "spplot")
_ADDITIONS = ("lines", "points", "abline", "legend", "text", "title", "axis", "grid", "mtext")
_PACKAGES = ("gridExtra", "ggplot2", "ggpubr", "cowplot", "tmap", "grid")


def is_only_for_plots(test: Node) -> bool:
    """Whether this asks for a package of graphics, which the script's author had."""
    is_request = test.function in ("require", "requireNamespace") and bool(test.arguments)
    return is_request and test.parts[1].text in _PACKAGES


def _starts_a_picture(scope: Scope, node: Node, only_a_picture: bool) -> bool:
    """Whether this is a drawing, perhaps with layers added or at the end of a pipe."""
    node = unwrapped(node)
    if node.kind == "+" and len(node.parts) == 2:
        while node.kind == "+":
            node = node.parts[0]
        return _starts_a_picture(scope, node, True)
    if node.kind in ("%>%", "|>"):
        return any(
            _starts_a_picture(scope, part, True) for part in node.parts if part.kind != node.kind
        )
    if node.function == "print" and len(node.parts) == 2:
        return _starts_a_picture(scope, node.parts[1], True)
    variable = scope.find(node.function or node.text)
    if node.kind == "name":
        return variable is not None and variable.kind == v.PICTURE
    if variable is not None and variable.kind == v.FUNCTION:
        return False
    if node.function == "plot" and node.arguments and _is_ours(scope, node.parts[1]):
        return False
    return (
        node.function in _ONLY_A_PICTURE
        if only_a_picture
        else bool(_DRAWS.fullmatch(node.function))
    )


def _is_ours(scope: Scope, node: Node) -> bool:
    try:
        with scope.setting(lines=[], from_r=None):
            return scope.value(node).variety == "fit"
    except Declined:
        return False


def left_out(scope: Scope, node: Node) -> bool:
    """If the statement only draws, write it as a marked comment."""
    is_kept = node.kind in ASSIGNMENTS and node.parts[0].kind == "name"
    drawing = node.parts[1] if is_kept else node
    if not _starts_a_picture(scope, drawing, is_kept) or assigned(drawing):
        return False
    scope.effects.add("pictures")
    if is_kept:
        scope.bind(node.parts[0].text, Value("", v.PICTURE))
    elif _drawn(scope, node):
        return True
    scope.remark(node, NOT_DRAWN, "only the plainest of R's graphics are translated")
    scope.lines += ["# NOT DRAWN:", *quoted(scope, node)]
    return True


def _drawn(scope: Scope, node: Node) -> bool:
    lines, is_addition = [], node.function in _ADDITIONS
    with suppress(Declined), scope.setting(lines=[], from_r=None):
        calls.act(scope, node)
        lines = scope.lines
    scope.lines += lines
    scope.has_figure = scope.has_figure if is_addition else bool(lines)
    return bool(lines)


def quoted(scope: Scope, node: Node) -> list[str]:
    """The statement's R, as comments."""
    return [
        comment(f"#   {line}") for line in scope.chunk.source[node.start : node.end].split("\n")
    ]


# The plainest of R's base graphics, in matplotlib. Colours and symbols are matplotlib's own.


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
