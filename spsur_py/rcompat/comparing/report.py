"""Comparisons as tables, for the terminal and as one HTML page."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

from spsur_py.errors import listing
from spsur_py.rcompat.comparing.compare import Comparison, FieldCheck
from spsur_py.report import Block, Line, Summary, Table, number

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em;
       color: #1c2430; background: #fff }
summary, .head { display: grid; grid-template-columns: 19em 4em repeat(2, 7.5em) 1fr; gap: 0 1em;
                 padding: 0.25em 0.5em; border-bottom: 1px solid #dde1e6;
                 font-variant-numeric: tabular-nums }
summary { cursor: pointer } summary:hover { background: #eef2f7 }
summary > :first-child::before { content: "▸ " } [open] > summary > :first-child::before {
  content: "▾ " }
.head { font-weight: 600; position: sticky; top: 0; background: #fff; margin-top: 1.5em }
summary > :nth-child(n+2):not(:last-child), .head > :nth-child(n+2):not(:last-child) {
  text-align: right }
details > div { margin: 0.5em 0 1.2em 1.5em; font-size: 14px }
tbody tr:nth-child(odd) { background: #f5f7f9 }
.agrees { color: #17692f } .defect { color: #8a5300 } .failed { color: #b3151b; font-weight: 700 }
"""
INDEPENDENT = (
    "Where R differs, 'Independent' is a dense textbook calculation, which ours must equal."
)
CASE_HEADER = ["Case", "Digits", "R, CPU s", "Ours, CPU s", "Outcome"]


def outcome(comparison: Comparison) -> str:
    """A call's verdict, in a few words."""
    if not comparison.passed:
        fields = [check.field for check in comparison.checks if check.verdict == "mismatch"]
        return "MISMATCH: " + "; ".join([*comparison.problems, *filter(None, [", ".join(fields)])])
    if comparison.skipped:
        return f"not compared: {comparison.skipped}"
    causes = [f"known R defect: {', '.join(comparison.defects)}"] if comparison.defects else []
    causes += sorted({c.verdict for c in comparison.checks if c.is_excused and not c.defect})
    return "; ".join(causes) or "agrees"


def unbacked(comparison: Comparison) -> list[str]:
    """A sentence on the fields on which R is excused, if nothing else checked them either."""
    alone = [c.field for c in comparison.checks if c.is_excused and c.independent is None]
    sentence = (
        f"Nothing independent checked our {listing(alone)}: the dense calculation does not cover "
        "this call, or the model is too large for it."
    )
    return [sentence] if alone else []


def case_cells(comparison: Comparison) -> list[str]:
    """One row under `CASE_HEADER`."""
    times = ("" if t is None else f"{t[0]:.3f}" for t in (comparison.r_time, comparison.our_time))
    return [comparison.name, _digits(comparison.digits), *times, outcome(comparison)]


def field_blocks(comparison: Comparison, every_field: bool = True) -> list[Block]:
    """Each field's verdict, with both values of the element on which the sides differ most."""
    # The brief form has each mismatch, and one field as the example of each excuse.
    examples = {c.defect or c.verdict: c for c in reversed(comparison.checks) if c.is_excused}
    checks = [
        check
        for check in comparison.checks
        if every_field or check.verdict == "mismatch" or check in examples.values()
    ]
    backed = any(check.independent is not None for check in checks)
    header = ["Field", "Digits", "R", "spsur_py", *["Independent"] * backed, ""]
    rows = [
        [
            f"{check.field}[{check.element}]" if check.element else check.field,
            _digits(check.digits),
            *map(_value, [check.r, check.ours, *[check.independent] * backed]),
            _verdict(check),
        ]
        for check in checks
    ]
    stopped = [f"R stopped: {comparison.r_error}"] if comparison.r_error else []
    return [
        *map(Line, [*stopped, *comparison.problems]),
        *([Table(header, rows)] if rows else []),
        *map(Line, comparison.notes),
    ]


def html_page(title: str, lines: Sequence[str], comparisons: Sequence[Comparison]) -> str:
    """A page that needs no other file. Each call unfolds into its fields; failures start open."""
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>",
        f"<body><h1>{escape(title)}</h1>",
        *(f"<p>{escape(line)}</p>" for line in lines),
        f'<div class="head">{"".join(f"<span>{cell}</span>" for cell in CASE_HEADER)}</div>',
    ]
    for comparison in comparisons:
        *cells, last = map(escape, case_cells(comparison))
        kind = "failed" if not comparison.passed else "agrees" if last == "agrees" else "defect"
        sides = (("R", comparison.r_time), ("spsur_py", comparison.our_time))
        walls = ", ".join(f"{name} {time[1]:.3f} s" for name, time in sides if time is not None)
        blocks = [*field_blocks(comparison), *([Line(f"Wall time: {walls}.")] if walls else [])]
        parts += [
            f"<details{' open' * (not comparison.passed or len(comparisons) == 1)}><summary>",
            *(f"<span>{cell}</span>" for cell in cells),
            f'<span class="{kind}">{last}</span></summary>',
            f"{Summary(blocks).as_html()}</details>",
        ]
    return "\n".join([*parts, "</body></html>\n"])


def _digits(digits: float | None) -> str:
    return "" if digits is None else f"{digits:.1f}"


def _value(value: float | None) -> str:
    return "" if value is None else number(value, 8)


def _verdict(check: FieldCheck) -> str:
    verdict = f"{check.verdict}: {check.defect}" if check.defect else check.verdict
    return f" {verdict}" + (f" ({check.remark})" if check.remark else "")
