"""From a file to clean text, whatever its encoding, within the computer's memory."""

from __future__ import annotations

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from spsur_py.errors import DataError, option, warn
from spsur_py.files.formats import SIGNATURE_BYTES, refuse_known_format
from spsur_py.files.source import check_memory, unpacked

BLOCK = 2**19
_SAMPLE = 2**12
_FIRST_ACCENT = 0xCC  # in UTF-8, the first byte of the first combining mark
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def cells_and_lines(text: bytes) -> tuple[float, float]:
    """About how many there are, whatever the separator, from a sample."""
    sample = text[:_SAMPLE]
    lines, marks = sample.count(b"\n"), max(map(sample.count, b",;\t|"))
    cells = lines + marks if 2 * marks > lines else max(len(sample.split()), lines)
    scale = len(text) / max(len(sample), 1)
    return scale * cells, scale * lines


def cell_by_cell(text: bytes) -> float:
    """The memory that it takes to split text into Python's strings, as measured."""
    cells, lines = cells_and_lines(text)
    return 12 * len(text) + 60 * cells + 100 * lines


def text_of(path: Path, encoding: str | None = None, member: str | None = None) -> str:
    """The whole of a file that will be read cell by cell."""
    return b"".join(text_blocks(path, encoding, member, cell_by_cell)).decode()


def text_blocks(
    path: Path, encoding: str | None, member: str | None, memory: Callable[[bytes], float]
) -> list[bytes]:
    """Blocks of whole lines in UTF-8, with plain line ends. `memory` is what one will need.

    Without a mark or an encoding, the file is tried as UTF-8 and then as Windows-1252.
    """

    def read(chosen: str) -> list[bytes] | None:
        with unpacked(path, member) as stream:
            try:
                return list(_blocks(_as_utf8(stream, chosen), memory))
            except UnicodeError:
                return None
            except LookupError:
                raise DataError(
                    f"{option('encoding', encoding)} is not known. Try 'cp1252' or 'utf-8'."
                ) from None

    with unpacked(path, member) as stream:
        start = stream.read(SIGNATURE_BYTES)
    refuse_known_format(start)
    chosen = _encoding_of(start, encoding)
    blocks = read(chosen or "utf-8")
    if blocks is None and chosen is None and (blocks := read("cp1252")):
        text = next(block for block in blocks if not block.isascii()).decode()
        at = next(re.finditer(r"[^\x00-\x7f]", text)).start()
        warn(
            "The file is not UTF-8, so it was read as Windows-1252, which gives "
            f"{text[max(0, at - 10) : at + 10]!r}. Pass {option('encoding', 'cp1252')} if that is "
            "right, or else the file's own encoding."
        )
    if blocks is None:
        raise DataError(
            f"It is not text in {chosen or 'UTF-8 or Windows-1252'}. Name its encoding, such as "
            f"{option('encoding', 'cp1250')}, or its format with {option('format')}."
        )
    return [*blocks[:-1], blocks[-1].rstrip(b"\x1a")] if blocks else []


def normalised(text: str) -> str:
    """One spelling of accents and blanks, so that ids match across systems."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u00a0", " ")


def _encoding_of(start: bytes, given: str | None) -> str | None:
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    even, odd = start[:200:2].count(0), start[1:200:2].count(0)
    if given and (marked or not re.fullmatch("(?i)utf.?16", str(given))):
        return given
    if marked:
        return marked
    if given or abs(even - odd) > len(start[:200]) / 4:
        return "utf-16-le" if odd >= even else "utf-16-be"
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise _not_text()
    return None


def count(text: bytes, sign: bytes) -> int:
    """As `bytes.count` for one byte, but several times faster."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord(sign)))


def _as_utf8(stream: Any, encoding: str) -> Iterator[bytes]:
    pieces = iter(lambda: stream.read(BLOCK), b"")
    "".encode(encoding)  # refuses a codec that is not for text
    if codecs.lookup(encoding).name == "utf-8":
        return pieces
    return (text.encode() for text in codecs.iterdecode(pieces, encoding))


def _blocks(pieces: Iterator[bytes], memory: Callable[[bytes], float]) -> Iterator[bytes]:
    needed = 0.0
    held: list[bytes] = []
    for piece in chain(pieces, [b""]):
        # A last \r may be half of a line's end.
        end = 1 + max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, -1))
        if piece and not end:
            held.append(piece)
            check_memory(needed + 16 * BLOCK * len(held))  # a line is split whole
            continue
        block, held = _cleaned(b"".join([*held, memoryview(piece)[:end]])), [piece[end:]]
        needed += memory(block)
        check_memory(needed)
        if block:
            yield block


def _not_text() -> DataError:
    return DataError(
        "It is not a text file, and its name does not tell its format. Name that with "
        f"{option('format')}, or export it as .csv."
    )


def _cleaned(block: bytes) -> bytes:
    if b"\0" in block:
        raise _not_text()
    codes = np.frombuffer(block, np.uint8)
    if b"\r" in block:
        returns = np.flatnonzero(codes == ord("\r"))
        is_paired = returns[-1] + 1 < len(codes) and (codes[returns + 1] == ord("\n")).all()
        block = block.replace(b"\r", b"") if is_paired else re.sub(rb"\r\n?", b"\n", block)
    if block.isascii():
        return block
    text = block.decode()
    return normalised(text).encode() if codes.max() >= _FIRST_ACCENT or "\u00a0" in text else block
