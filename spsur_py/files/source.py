"""From a path to bytes and text, whatever the compression and the encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spsur_py.errors import DataError, SpsurError, TooLargeError, listing, suggestion, warn
from spsur_py.resources import memory_limit

MOST_ROWS = 20_000_000  # that a file may claim without spelling them out
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ\x00": lzma}
_PACKED_ENDINGS = (".gz", ".bz2", ".xz")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def existing_file(path: Any) -> Path:
    """The path, which must name a file on this computer."""
    if not isinstance(path, str | os.PathLike):
        raise SpsurError(f"path must be a file's name, not {type(path).__name__}.")
    found = Path(os.path.expanduser(path))
    if not found.exists():
        nearby = os.listdir(found.parent) if found.parent.is_dir() else []
        raise FileNotFoundError(f"There is no file {found}.{suggestion(found.name, nearby)}")
    if found.is_dir():
        raise IsADirectoryError(f"{found} is a folder. Name a file in it.")
    return found


def ending(path: Path) -> str:
    """'csv' for a.CSV and for a.csv.gz."""
    inner = Path(path.stem) if path.suffix.lower() in _PACKED_ENDINGS else path
    return inner.suffix.lower().lstrip(".")


@contextmanager
def reading(path: Path, kind: type[SpsurError]) -> Iterator[None]:
    """Put the file's name before any message about its content."""
    try:
        yield
    except SpsurError as error:
        raised = TooLargeError if isinstance(error, TooLargeError) else kind
        raise raised(f"{path.name}: {error}") from error.__cause__


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """A damaged file can fail anywhere in another library's parser, with any exception."""
    try:
        yield
    except (SpsurError, ImportError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(f"It cannot be read as {what} ({cause}).") from error


def check_claim(count: float, what: str) -> None:
    """Refuse a size from a header before anything of that size is made."""
    if count > MOST_ROWS:
        raise TooLargeError(f"It claims {count:,.0f} {what}, and the limit is {MOST_ROWS:,}.")


def most_bytes() -> int:
    """Parsing takes many times a file's size in memory."""
    return memory_limit() // 16


def check_bytes(size: int) -> None:
    """Refuse content that could not be parsed in memory."""
    if size > most_bytes():
        raise TooLargeError(
            f"Its content is over {most_bytes() / 1e6:,.0f} MB, a sixteenth of this computer's "
            "memory. Save only the columns that you need, or use Parquet."
        )


def content(path: Path) -> bytes:
    """The file's bytes, unpacked."""
    with path.open("rb") as file:
        raw = file.read(most_bytes() + 1)
    check_bytes(len(raw))
    for magic, packer in _PACKERS.items():
        if raw.startswith(magic) or (packer is bz2 and raw[4:10] == b"1AY&SY"):
            with parsing("a compressed file"), packer.open(io.BytesIO(raw)) as file:
                raw = file.read(most_bytes() + 1)
            check_bytes(len(raw))
            break
    return raw


def zip_members(path: Path) -> list[str]:
    """The names in an archive whose content is of a size that we can read."""
    with parsing("a zip archive"), zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
        return archive.namelist()


def decoded(raw: bytes, encoding: str | None = None) -> str:
    """Text with plain line ends. Without a mark or an encoding, UTF-8 and then Windows-1252."""
    chosen = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if chosen is None and raw[:200].count(0) > len(raw[:200]) / 4:
        chosen = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    guessed = False
    try:
        try:
            text = raw.decode(chosen or "utf-8")
        except UnicodeError:
            if chosen:
                raise
            text, guessed = raw.decode("cp1252"), True
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not known. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeError:
        raise DataError(
            f"It is not text in {chosen or 'UTF-8 or Windows-1252'}. Name its encoding, such as "
            "encoding='cp1250', or its format with format=."
        ) from None
    if "\0" in text:
        raise DataError("It is not a text file. Name its format with format=, or its encoding=.")
    if guessed:
        at = next(re.finditer(r"[^\x00-\x7f]", text)).start()
        warn(
            "The file is not UTF-8, so it was read as Windows-1252, which gives "
            f"{text[max(0, at - 10) : at + 10]!r}. Pass encoding='cp1252' if that is right, or "
            "else the file's own encoding."
        )
    text = unicodedata.normalize("NFC", text)  # so that ids with accents match across systems
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def one_of(names: list[str], name: str | None, what: str) -> str:
    """The part of a file that `name=` picks, or its only one."""
    if not names:
        raise DataError(f"It holds no {what}.")
    if name is None and len(names) == 1:
        return names[0]
    if name in names:
        return str(name)
    problem = f"It holds more than one {what}." if name is None else f"It has no {what} {name!r}."
    raise DataError(f"{problem} Choose with name=, from {listing(map(repr, names), 20)}.")
