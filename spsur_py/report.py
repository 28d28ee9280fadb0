"""One description of a printout, rendered as text or as HTML."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from spsur_py._printing import printable
from spsur_py._types import Array
from spsur_py.storage import Stored

WIDTH = 88
SIGNIFICANCE_CODES = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
_CELL = "padding:0.15em 0.7em;white-space:nowrap;text-align:"
Speller = Callable[[str], str]  # applied before text is wrapped or aligned


@dataclass(frozen=True)
class Heading:
    """A title, set off from what comes before."""

    text: str

    def as_text(self, spell: Speller = str) -> str:
        return f"\n{spell(self.text)}"

    def as_html(self) -> str:
        return f'<p style="margin:1em 0 0.3em"><strong>{escape(self.text)}</strong></p>'


@dataclass(frozen=True)
class Line:
    """A sentence or a figure. Long ones wrap."""

    text: str = ""

    def as_text(self, spell: Speller = str) -> str:
        return textwrap.fill(
            spell(self.text),
            WIDTH,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )

    def as_html(self) -> str:
        if self.text in ("", "---"):
            return '<div style="height:0.6em"></div>'
        if self.text.startswith("- "):
            style = "display:list-item;margin:0.2em 0 0.2em 1.4em"
            return f'<p style="{style}">{escape(self.text[2:])}</p>'
        # Two spaces separate a line's figures, and a browser would close them up.
        return f'<p style="margin:0.2em 0;white-space:pre-wrap">{escape(self.text)}</p>'


@dataclass(frozen=True)
class Table:
    """Rows of text. The first column, and any with an empty header, align left."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def _sides(self) -> list[str]:
        return ["right" if at and name else "left" for at, name in enumerate(self.header)]

    def as_text(self, spell: Speller = str) -> str:
        lines = [list(map(spell, line)) for line in [self.header, *self.rows]]
        widths = [max(len(line[at]) for line in lines) for at in range(len(self.header))]
        signs = [">" if side == "right" else "<" for side in self._sides()]
        # Like R, continue a wide table below, repeating the row names.
        groups: list[list[int]] = [[0]]
        for at in range(1, len(widths)):
            used = sum(widths[column] + 1 for column in groups[-1])
            if len(widths) > 8 and len(groups[-1]) > 1 and used + widths[at] > WIDTH:
                groups.append([0])
            groups[-1].append(at)
        return "\n".join(
            " ".join(f"{line[at]:{signs[at]}{widths[at]}}" for at in group).rstrip()
            for group in groups
            for line in lines
        )

    def as_html(self) -> str:
        def row(cells: Sequence[str], tag: str) -> str:
            pairs = zip(cells, self._sides(), strict=True)
            parts = (f'<{tag} style="{_CELL}{side}">{escape(c)}</{tag}>' for c, side in pairs)
            return f"<tr>{''.join(parts)}</tr>"

        return (
            '<div style="overflow-x:auto"><table style="border-collapse:collapse;margin:0 0 0.4em;'
            'border-bottom:1px solid #999;font-variant-numeric:tabular-nums">'
            f'<thead style="border-bottom:1px solid #999">{row(self.header, "th")}</thead>'
            f"<tbody>{''.join(row(cells, 'td') for cells in self.rows)}</tbody></table></div>"
        )


Block = Heading | Line | Table


class Summary(Stored):
    """A printout. It shows as text in a terminal and as HTML in a notebook."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        self._blocks = tuple(blocks)

    def as_text(self) -> str:
        """The plain text, in characters that the console can print."""
        return self._text(printable)

    def _text(self, spell: Speller = str) -> str:
        return "\n".join(block.as_text(spell) for block in self._blocks).strip("\n")

    def as_html(self) -> str:
        """An HTML fragment, in which names from the data stay text."""
        # Without these classes, notebooks would read a name such as $x$ as mathematics.
        body = "\n".join(block.as_html() for block in self._blocks)
        return f'<div class="spsur tex2jax_ignore mathjax_ignore">\n{body}\n</div>'

    def __contains__(self, text: str) -> bool:
        return " ".join(text.split()) in " ".join(self._text().split())

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def number(value: float, digits: int = 4) -> str:
    """One figure to so many significant digits, never shortening its whole part."""
    if math.isnan(value):
        return "NA"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"


def numbers(values: Array, digits: int = 5) -> list[str]:
    """Figures with common decimals, enough to give the smallest its digits, as R prints."""
    flat = np.ravel(values)
    sizes = np.abs(flat[np.isfinite(flat) & (flat != 0)])
    smallest, largest = np.floor(np.log10([sizes.min(), sizes.max()])) if len(sizes) else (0, 0)
    decimals = max(0, digits - 1 - int(smallest))
    layout = f".{decimals}f" if decimals + max(largest, 0) <= digits + 6 else f".{digits - 1}e"
    return ["NA" if np.isnan(value) else f"{value:{layout}}" for value in flat]


def p_value(value: float) -> str:
    """As R prints it."""
    return "< 2.2e-16" if value < 2.2e-16 else number(value)


def stars(value: float) -> str:
    """R's significance code for a p-value."""
    levels = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
    return next((code for level, code in levels if value < level), "")


def coefficient_table(
    labels: Sequence[str],
    estimates: Array,
    errors: Array | None = None,
    p_values: Array | None = None,
    statistic: str = "t",
) -> Table:
    """Estimates, with standard errors, ratios and p-values if there are any."""
    if errors is None or p_values is None:
        return Table(["", "Estimate"], list(zip(labels, numbers(estimates), strict=True)))
    figures = numbers(np.concatenate([estimates, errors]))
    rows = [
        [label, figures[at], figures[len(labels) + at], ratio, p_value(p), stars(p)]
        for at, (label, p) in enumerate(zip(labels, p_values, strict=True))
        for ratio in [f"{estimates[at] / errors[at]:.4f}" if errors[at] > 0 else "NA"]
    ]
    return Table(
        ["", "Estimate", "Std. Error", f"{statistic} value", f"Pr(>|{statistic}|)", ""], rows
    )


def matrix_table(matrix: Array, labels: Sequence[str], digits: int = 7) -> Table:
    """A square matrix with the same labels on both sides."""
    cells = np.reshape(numbers(matrix, digits), matrix.shape).tolist()
    return Table(["", *labels], [[label, *row] for label, row in zip(labels, cells, strict=True)])


def note_lines(notes: Sequence[str]) -> list[Block]:
    """The closing notes of a printout."""
    return [Heading("Notes:"), *(Line(f"- {note}") for note in notes)] if notes else []


def html_page(title: str, body: str) -> str:
    """A complete page around HTML fragments. It runs no script and fetches nothing."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">\n"
        f"<title>{escape(title)}</title>\n<style>\n"
        "body{font:15px/1.45 system-ui,sans-serif;max-width:60em;margin:2em auto;padding:0 1em;"
        "overflow-wrap:break-word}\nh1{font-size:1.5em}h2{font-size:1.2em;margin-top:1.8em}"
        "img{max-width:100%}\n"
        f"</style>\n</head>\n<body>\n{body}\n</body>\n</html>\n"
    )
