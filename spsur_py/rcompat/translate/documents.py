"""A script or an R Markdown document, as pieces of code and of prose."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from spsur_py.errors import SpsurError
from spsur_py.files import source
from spsur_py.files.text import text_of

MOST_CHARACTERS = 1_000_000
_FENCE = re.compile(r"(?P<indent>[\t >]*)(?P<ticks>`{3,}|~{3,})\s*(?P<header>[^`]*?)\s*")
_CHUNK_HEADER = re.compile(r"\{\s*(?P<engine>\w+)(?P<options>.*)\}")
_EVAL = re.compile(r"\beval\s*=\s*([^,]*)|^#\|\s*eval\s*[:=]\s*(.*)", re.MULTILINE)
_BRINGS_CODE = re.compile(r"(?:[,\s]|^#\|\s*)(child|ref\.label|code|file)\s*[=:]")


@dataclass(frozen=True)
class Piece:
    text: str
    line: int
    is_code: bool
    obstacle: str = ""  # why this chunk cannot be translated


def script_in(file: Path) -> str:
    with source.reading(file, SpsurError):
        if file.stat().st_size > 4 * MOST_CHARACTERS:
            raise SpsurError(f"A script may have {MOST_CHARACTERS:,} characters.")
        return checked(text_of(file))


def checked(text: object) -> str:
    """The text, if it can be a script, with plain line ends."""
    if not isinstance(text, str):
        raise SpsurError(f"text must be R code as a string, not {type(text).__name__}.")
    if len(text) > MOST_CHARACTERS:
        raise SpsurError(f"A script may have {MOST_CHARACTERS:,} characters.")
    if "\0" in text:
        raise SpsurError("This is not an R script: it holds bytes that are not text.")
    return text.replace("\r\n", "\n") if "\n" in text else text.replace("\r", "\n")


def pieces(text: str, is_markdown: bool) -> list[Piece]:
    """Code is what knitr would run. A document without chunks has its ```r blocks taken as code."""
    if not is_markdown:
        return [Piece(text, 1, True)]
    lines, blocks, at = text.split("\n"), [], 0
    while at < len(lines):
        opener, at = _FENCE.fullmatch(lines[at]), at + 1
        if opener:
            start = at
            while at < len(lines) and not _closes(lines[at], opener["ticks"]):
                at += 1
            blocks.append((opener, start, at))
            at += 1
    has_chunks = any(re.match(r"\{\s*[rR]\b", opener["header"]) for opener, _, _ in blocks)
    sections, at = [], 0
    for opener, start, end in blocks:
        code = "\n".join(line.removeprefix(opener["indent"]) for line in lines[start:end])
        runs, obstacle = _reading(opener["header"], code, has_chunks)
        if runs:
            sections += [Piece("\n".join(lines[at : start - 1]), at + 1, False)]
            sections += [Piece(code, start + 1, True, obstacle)]
            at = end + 1
    sections.append(Piece("\n".join(lines[at:]), at + 1, False))
    return [piece for piece in sections if piece.text.strip() or piece.obstacle]


def _closes(line: str, ticks: str) -> bool:
    closer = _FENCE.fullmatch(line)
    return bool(closer and not closer["header"] and closer["ticks"].startswith(ticks))


def _reading(header: str, code: str, has_chunks: bool) -> tuple[bool, str]:
    """Whether the block is code that runs, and what keeps it from being translated."""
    chunk = _CHUNK_HEADER.fullmatch(header)
    if chunk is None:
        return header.lower() == "r" and not has_chunks, ""
    options = "\n".join([chunk["options"], *re.findall(r"^#\|.*", code, re.MULTILINE)])
    switch = _EVAL.search(options)
    setting = (switch[1] or switch[2] or "").strip() if switch else "TRUE"
    if setting in ("FALSE", "F", "false") or chunk["engine"] in ("css", "js", "asis", "tikz"):
        return False, ""
    if chunk["engine"].lower() != "r":
        return True, f"the chunk is in {chunk['engine']}, not R"
    if setting not in ("TRUE", "T", "true"):
        return True, "whether the chunk runs depends on its option eval"
    if _BRINGS_CODE.search(options) or re.search(r"^\s*<<.*>>\s*$", code, re.MULTILINE):
        return True, "the chunk takes its code from elsewhere"
    return True, ""
