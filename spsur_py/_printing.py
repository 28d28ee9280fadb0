"""Text that prints whatever the encoding of the console, such as cp1252 on Windows, or ASCII."""

from __future__ import annotations

import locale
import re
import sys
import unicodedata
from typing import Any

_SIGNS = {
    **dict(zip("×·∂−–—′’‘“”", "x*d---'''\"\"", strict=True)),
    **dict(zip("≤≥≠≈±…→", ["<=", ">=", "!=", "~", "+/-", "...", "->"], strict=True)),
    **dict(zip("∞½√⊗λΛ", ["Inf", "1/2", "sqrt", "(x)", "lambda", "Lambda"], strict=True)),
}
_POWERS = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
# A Greek letter beside another is part of a word, and so of the user's own text.
_SYMBOL = re.compile(rf"[{_POWERS}]+|(?<![Ά-ώ])[Α-Ωα-ω](?![Ά-ώ])|[₀-₉ᵢⱼℓ{''.join(_SIGNS)}]")


def printable(text: str, stream: Any = None) -> str:
    """`text` as `stream`, by default standard output, can encode it.

    Symbols are spelled out, as in Sigma. That is also done for the sake of the encoding that `open`
    uses, which on Windows is not the console's. Any other character becomes an escape.
    """
    if text.isascii():
        return text
    encoding = getattr(stream or sys.stdout, "encoding", None)
    encodings = [
        name for name in (encoding, locale.getpreferredencoding(False)) if isinstance(name, str)
    ]

    def spelled(match: re.Match[str]) -> str:
        symbol = match[0]
        if all(_escaped(symbol, name) == symbol for name in encodings):
            return symbol
        plain = "".join(_SIGNS.get(sign, sign) for sign in unicodedata.normalize("NFKD", symbol))
        if symbol[0] in _POWERS:
            return "^" + plain
        if symbol in _SIGNS or plain.isascii():
            return _SIGNS.get(symbol, plain)
        name = unicodedata.name(symbol, "?").split()[-1]
        return name.title() if symbol.isupper() else name.lower()

    return _escaped(_SYMBOL.sub(spelled, text), encodings[0] if encoding else "utf-8")


def _escaped(text: str, encoding: str) -> str:
    try:
        return text.encode(encoding, "backslashreplace").decode(encoding)
    except LookupError:
        return text
