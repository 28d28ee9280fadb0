"""Plots and formatted tables. They change no number, so the Python marks them and goes on."""

from __future__ import annotations

import re
from contextlib import suppress

from spsur_py.rcompat.translate import library, tree
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import comment
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.tree import Node
from spsur_py.rcompat.translate.values import Declined, Value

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
    node = tree.unwrapped(node)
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
    is_kept = node.kind in tree.ASSIGNMENTS and node.parts[0].kind == "name"
    drawing = node.parts[1] if is_kept else node
    if not _starts_a_picture(scope, drawing, is_kept) or tree.assigned(drawing):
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
        library.act(scope, node)
        lines = scope.lines
    scope.lines += lines
    scope.has_figure = scope.has_figure if is_addition else bool(lines)
    return bool(lines)


def quoted(scope: Scope, node: Node) -> list[str]:
    """The statement's R, as comments."""
    return [
        comment(f"#   {line}") for line in scope.chunk.source[node.start : node.end].split("\n")
    ]
