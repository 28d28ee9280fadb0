"""Several fits side by side, rendered as text, a DataFrame, Markdown, LaTeX, HTML or Word."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from spsur_py._printing import printable
from spsur_py.errors import SpsurError, flag
from spsur_py.files.writing import write_file
from spsur_py.report import Line, html_page
from spsur_py.results import escaping
from spsur_py.results.tables import mathematics
from spsur_py.storage import Stored

_CELL = "padding:0.1em 0.7em;white-space:nowrap;background:none;"
_RULE = "border-top:1px solid;"


@dataclass(frozen=True)
class Cell:
    """A figure or a word, with any stars."""

    text: str = ""
    stars: str = ""
    is_figure: bool = False

    @property
    def typeset(self) -> str:
        """The text, with a real minus sign in a figure."""
        return self.text.replace("-", "−") if self.is_figure else self.text


@dataclass(frozen=True)
class Section:
    """One equation's rows, or the foot's. A row without a label belongs to the one above."""

    title: str
    rows: Sequence[tuple[str, Sequence[Cell]]]


class ModelTable(Stored):
    """The result of `model_table`. It prints as text, and shows as HTML in a notebook.

    Each `to_` method that gives text also writes it, as UTF-8, to a `path` if one is given.
    """

    _math: tuple[str, ...] | None = None  # the labels that hold mathematics, if any may
    _fits: dict[str, Any] | None = None

    def __init__(
        self,
        columns: Sequence[tuple[str, str]],
        sections: Sequence[Section],
        note: str,
        figures: pd.DataFrame,
        below: str,
        math: Sequence[str] | None = None,
    ) -> None:
        self._math = None if math is None else tuple(math)
        self._columns, self._sections = tuple(columns), tuple(sections)
        self._note, self._figures, self._below = note, figures, below

    @property
    def fits(self) -> dict[str, Any]:
        """The fits that `compare_weights` made, by name. Other tables keep none."""
        return dict(self._fits or {})

    def _marked(self, caption: str | None = None) -> tuple[str, ...]:
        return () if self._math is None else (*self._math, caption or "")

    def _writer(
        self, text: Callable[[str], str], formula: Callable[[str], str], caption: str | None = None
    ) -> Callable[[str], str]:
        """What writes a label in one format."""
        return lambda label: mathematics.rendered(label, self._marked(caption), text, formula)

    @property
    def _has_subheads(self) -> bool:
        return any(response for _, response in self._columns)

    def _heads(self) -> list[tuple[str, int]]:
        """Each model's name, and how many columns it spans."""
        return [(name, len(list(own))) for name, own in groupby(self._columns, lambda c: c[0])]

    def tidy(self) -> pd.DataFrame:
        """The estimates unrounded: model, response, kind, term, estimate, std_error, p_value."""
        return self._figures.copy()

    def to_frame(self) -> pd.DataFrame:
        """The cells as text. Rows are indexed by equation and term; the foot's equation is ""."""
        keys, rows, above = [], [], ""
        for section in self._sections:
            for label, cells in section.rows:
                above = label or above
                under = "p_value" if any(c.text.endswith("]") for c in cells) else self._below
                keys.append((section.title, label or f"{above} ({under})"))
                rows.append([cell.text + cell.stars for cell in cells])
        columns = pd.MultiIndex.from_tuples(self._columns)
        frame = pd.DataFrame(
            rows,
            pd.MultiIndex.from_tuples(keys, names=["equation", "term"]),
            columns if self._has_subheads else columns.get_level_values(0),
        )
        return frame if any(own.title for own in self._sections) else frame.droplevel(0)

    def to_csv(self, path: str | Path | None = None) -> str:
        """`tidy()`, with an apostrophe before any name that a spreadsheet would run."""
        return _saved(escaping.csv_text(self._figures), path)

    def __repr__(self) -> str:
        def shown(cell: Cell) -> str:
            return cell.text + cell.stars.ljust(2 if cell.text.endswith((")", "]")) else 3)

        def heading(names: Sequence[str]) -> list[str]:
            return ["", *(name + "   " for name in names)]

        names = [own for name, span in self._heads() for own in [name] + [""] * (span - 1)]
        subheads = [heading([own for _, own in self._columns])] * self._has_subheads
        groups = [[heading(names), *subheads]]
        for section in self._sections:
            indent = "  " * bool(section.title)
            rows = [[indent + label, *map(shown, cells)] for label, cells in section.rows]
            groups.append([[section.title] + [""] * len(names)] * bool(section.title) + rows)
        groups = [[list(map(printable, row)) for row in group] for group in groups]
        widths = [max(map(len, own)) for own in zip(*(r for g in groups for r in g), strict=True)]
        lines = []
        for group in groups:
            for label, *rest in group:
                padded = [text.rjust(width) for text, width in zip(rest, widths[1:], strict=True)]
                lines.append(escaping.one_line(" ".join([label.ljust(widths[0]), *padded])))
            lines.append("-" * (sum(widths) + len(names)))
        return "\n".join(
            line.rstrip() for line in [*lines, Line(self._note).as_text(printable)]
        ).rstrip()

    def to_markdown(self, path: str | Path | None = None) -> str:
        """A pipe table, as GitHub, Pandoc and Jupyter read it."""
        text = self._writer(escaping.markdown, _markdown_formula)
        heads = [": ".join(map(text, filter(None, column))) for column in self._columns]
        rows = [["", *heads], [":--", *["--:"] * len(heads)]]
        for section in self._sections:
            if section.title or len(rows) > 2:
                title = section.title.strip() and f"**{text(section.title.strip())}**"
                rows.append([title, *[""] * len(heads)])
            for label, cells in section.rows:
                rows.append([text(label), *(text(cell.text) + text(cell.stars) for cell in cells)])
        lines = [f"| {' | '.join(row)} |\n" for row in rows]
        return _saved("".join(lines) + f"\n{text(self._note)}\n" * bool(self._note), path)

    def to_latex(
        self,
        path: str | Path | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        booktabs: bool = False,
        longtable: bool = False,
    ) -> str:
        """A `tabular` that needs no package; with a `caption` or `label`, inside a `table`.

        The caption is read as the labels are. `booktabs=True` uses that package's rules, and
        `longtable=True` uses that package to break a long table across pages.
        """
        if label is not None and not re.fullmatch(r"[\w:.-]+", label, re.ASCII):
            raise SpsurError(f"label may hold letters, digits and : . - _ only, not {label!r}.")
        title = []
        if caption is not None or label is not None:
            text = self._writer(escaping.latex, "${}$".format, caption)
            title = [rf"\caption{{{text(caption or '')}}}", *[rf"\label{{{label}}}"] * bool(label)]
        head, body = self._latex_rows(flag("booktabs", booktabs))
        columns = "{l" + r"c@{\hspace{2em}}" * len(self._columns) + "}"
        if flag("longtable", longtable):
            first = [*title, r"\\", *head, r"\endfirsthead"] if title else []
            lines = [rf"\begin{{longtable}}{columns}", *first, *head, r"\endhead", *body]
            lines.append(r"\end{longtable}")
        else:
            lines = [rf"\begin{{tabular}}{columns}", *head, *body, r"\end{tabular}"]
            if title:
                opening = [r"\begin{table}[htbp]", r"\centering", *title, r"\smallskip"]
                lines = [*opening, *lines, r"\end{table}"]
        return _saved("\n".join(lines) + "\n", path)

    def _latex_rows(self, booktabs: bool) -> tuple[list[str], list[str]]:
        """The lines of the heading, and those of the rest."""
        text, count = self._writer(escaping.latex, "${}$".format), len(self._columns)

        def shown(cell: Cell) -> str:
            if not cell.is_figure:
                return text(cell.text)
            body = re.sub(r"e([+-])0*(\d+)", r"\\mathrm{e}{\1}\2", cell.text)
            return f"${body}$" + rf"\rlap{{$^{{{cell.stars}}}$}}" * bool(cell.stars)

        def row(cells: Sequence[str]) -> str:
            return " & ".join(cells) + r" \\"

        top, middle, bottom = (
            rf"\{name}rule" if booktabs else r"\hline" for name in ("top", "mid", "bottom")
        )
        heads = [
            text(name) if span == 1 else rf"\multicolumn{{{span}}}{{c}}{{{text(name)}}}"
            for name, span in self._heads()
        ]
        head, rest = [top], []
        if any(name for name, _ in self._columns):
            head.append(row(["", *heads]))
        if self._has_subheads:
            head.append(row(["", *(text(response) for _, response in self._columns)]))
        for section in self._sections:
            rest.append(middle)
            if section.title:
                rest.append(row([rf"\textit{{{text(section.title)}}}", *[""] * count]))
            rest += [row([text(label), *map(shown, cells)]) for label, cells in section.rows]
        rest.append(bottom)
        for sentence in re.split(r"(?<=\.) ", self._note) if self._note else []:
            marked = re.sub(r"((?:\{\*\})+)", r"$^{\1}$", text(sentence))
            rest.append(row([rf"\multicolumn{{{count + 1}}}{{l}}{{\footnotesize {marked}}}"]))
        return [*head, *rest[:1]], rest[1:]

    def to_html(self, path: str | Path | None = None) -> str:
        """A fragment with its own styles. The file at `path` is a complete page."""
        text = self._writer(escape, mathematics.mathml)

        def shown(cell: Cell) -> str:
            width = "1.15em" if cell.text.endswith((")", "]")) else "1.5em"
            gutter = f"display:inline-block;width:{width};text-align:left"
            return f'{text(cell.typeset)}<span style="{gutter}">{cell.stars}</span>'

        def tag(name: str, body: str, style: str, more: str = "") -> str:
            return f'<{name} style="{_CELL}{style}"{more}>{body}</{name}>'

        heads = [
            tag("th", shown(Cell(name)), "text-align:right")
            if span == 1
            else tag("th", text(name), "text-align:center", f' colspan="{span}"')
            for name, span in self._heads()
        ]
        header = [[tag("td", "", ""), *heads]]
        if self._has_subheads:
            names = [tag("th", shown(Cell(own)), "text-align:right") for _, own in self._columns]
            header.append([tag("td", "", ""), *names])
        parts = [f"<thead>{_html_rows(header)}</thead>"]
        for section in self._sections:
            span = f' colspan="{len(self._columns) + 1}"'
            rows = [[tag("th", text(section.title), "text-align:left", span)]]
            rows *= bool(section.title)
            for label, cells in section.rows:
                first = tag("th", text(label), "text-align:left;font-weight:400", ' scope="row"')
                rows.append([first, *(tag("td", shown(c), "text-align:right") for c in cells)])
            parts.append(f'<tbody style="{_RULE}">{_html_rows(rows)}</tbody>')
        fragment = (
            '<div class="spsur tex2jax_ignore mathjax_ignore" style="overflow-x:auto">\n'
            '<table style="border-collapse:collapse;margin:0;border-top:2px solid;'
            'border-bottom:2px solid;font-variant-numeric:tabular-nums">\n'
            + "\n".join(parts)
            + f'\n</table>\n<p style="font-size:0.85em">{escape(self._note)}</p>\n</div>'
        )
        _saved(html_page("Estimates", fragment), path)
        return fragment

    def to_docx(self, path: str | Path, *, caption: str | None = None) -> Path:
        """Write a Word document that holds the table. This needs the `word` extra."""
        from spsur_py.results.tables.word import word_document

        return write_file(path, word_document({caption or "": self}))

    def _repr_html_(self) -> str:
        return self.to_html()


def _markdown_formula(formula: str) -> str:
    """A bar would end the cell, and an angle bracket open a tag."""
    for sign, command in [(r"\|", "Vert"), ("|", "vert"), ("<", "lt"), (">", "gt")]:
        formula = formula.replace(sign, f"\\{command}{{}}")
    return f"${formula.strip()}$"


def _html_rows(rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f'<tr style="background:none">{"".join(row)}</tr>' for row in rows)


def _saved(text: str, path: str | Path | None) -> str:
    if path is not None:
        write_file(path, text)
    return text
