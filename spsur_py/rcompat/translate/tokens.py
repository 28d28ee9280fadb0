"""R source, cut into tokens."""

from __future__ import annotations

import re
from dataclasses import dataclass

from spsur_py.errors import SpsurError

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+)
    |(?P<newline>\n)
    |(?P<comment>\#[^\n]*)
    |(?P<raw>[rR](?P<quote>["'])(?P<dashes>-*)(?P<bracket>[(\[{]))
    |(?P<number>(?:0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)[Li]?)
    |(?P<word>(?:[^\W\d]|\.)[\w.]*)
    |(?P<string>"[^"\\]*(?:\\.[^"\\]*)*"|'[^'\\]*(?:\\.[^'\\]*)*')
    |(?P<quoted>`[^`\\]*(?:\\.[^`\\]*)*`)
    |(?P<sign>%[^%\n]*%|<<-|->>|:::|<-|->|<=|>=|==|!=|&&|\|\||\|>|::|:=|\*\*|\[\[
        |[-+*/^<>=!&|~?:$@(){}\[\],;\\])""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(
    r"\\(?:([0-7]{1,3})|x([0-9a-fA-F]{1,2})|[uU]\{([0-9a-fA-F]{1,8})\}"
    r"|u([0-9a-fA-F]{1,4})|U([0-9a-fA-F]{1,8})|(.))",
    re.DOTALL,
)
_ESCAPED = dict(zip("abfnrtv\\\"'` \n", "\a\b\f\n\r\t\v\\\"'` \n", strict=True))
CLOSING = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    start: int
    end: int
    line: int


def not_r(line: int, problem: str) -> SpsurError:
    """The error for a script that R itself could not read."""
    return SpsurError(f"Line {line} is not valid R: {problem}.")


def tokens(source: str, line: int = 1) -> list[Token]:
    """Every token but spaces, and then one of the kind "end". Strings lose their quotes."""
    stream, at = [], 0
    while at < len(source):
        match = _TOKEN.match(source, at)
        if match is None:
            is_quote = source[at] in "\"'`"
            raise not_r(line, "a quote is never closed" if is_quote else f"it has {source[at]!r}")
        kind, text, end = str(match.lastgroup), match.group(), match.end()
        if kind == "raw":
            closer = CLOSING[match["bracket"]] + match["dashes"] + match["quote"]
            stop = source.find(closer, end)
            if stop < 0:
                raise not_r(line, "a quote is never closed")
            kind, text, end = "string", source[end:stop], stop + len(closer)
        elif kind in ("string", "quoted"):
            text = _unescaped(text[1:-1], line)
        if kind != "space":
            stream.append(Token(kind, text, at, end, line))
        line, at = line + source.count("\n", at, end), end
    return [*stream, Token("end", "", at, at, line)]


def _unescaped(text: str, line: int) -> str:
    def character(match: re.Match[str]) -> str:
        octal, byte, *wide, letter = match.groups()
        if letter is not None:
            if letter not in _ESCAPED:
                raise not_r(line, f"a string has the unknown escape {match.group()!r}")
            return _ESCAPED[letter]
        point = int(octal, 8) if octal else int(byte or next(filter(None, wide)), 16)
        if not 0 < point <= (0xFF if octal else 0x10FFFF):
            raise not_r(line, f"a string has the impossible escape {match.group()}")
        # \xc3\xa9 is two bytes of one character; they are joined below.
        return chr(0xDC00 + point if (octal or byte) and point > 0x7F else point)

    plain = _ESCAPE.sub(character, text)
    try:
        return plain.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape")
    except UnicodeEncodeError:
        return plain
