"""From a path to bytes, whatever the compression, within the computer's memory."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from spsur_py.errors import (
    DataError,
    SpsurError,
    TooLargeError,
    WeightsError,
    listing,
    option,
    suggestion,
)
from spsur_py.files.formats import SIGNATURE_BYTES, refuse_known_format
from spsur_py.resources import memory_limit

MOST_ROWS = 20_000_000  # that a file may claim without spelling them out
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ\0": lzma}
_PACKED_ENDINGS = (".gz", ".bz2", ".xz")
_TOO_LARGE = "Save only the rows and columns that you need."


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
        raise error.reworded(f"{path.name}: {error}", raised) from error.__cause__
    except MemoryError:
        raise TooLargeError(f"{path.name}: The memory ran out. {_TOO_LARGE}") from None


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """A damaged file can fail anywhere in another library's parser, with any exception."""
    try:
        yield
    except (SpsurError, ImportError, PermissionError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(f"It cannot be read as {what} ({cause}).", code="unreadable") from error


def check_claim(count: float, what: str) -> None:
    """Refuse a size from a header before anything of that size is made."""
    if count > MOST_ROWS:
        raise TooLargeError(f"It claims {count:,.0f} {what}, and the limit is {MOST_ROWS:,}.")


def check_memory(needed: float) -> None:
    """Refuse a file whose reading would take more than half the memory."""
    if needed > memory_limit() / 2:
        raise TooLargeError(
            f"Reading it would take over {memory_limit() / 2e6:,.0f} MB, half of this computer's "
            f"memory. {_TOO_LARGE}"
        )


@contextmanager
def unpacked(path: Path, member: str | None = None) -> Iterator[Any]:
    """The file as a stream of bytes. Of a zip archive, the `member` or the only file."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        start = stream.peek(10)
        packer = next(
            (module for magic, module in _PACKERS.items() if re.match(magic, start)), None
        )
        if ending(path) == "zip":
            files = [
                member
                for member in zip_members(path)
                if member[-1:] != "/" and "__MACOSX" not in member
            ]
            stack.enter_context(parsing("a zip archive"))
            archive = stack.enter_context(zipfile.ZipFile(stream))
            stream = stack.enter_context(archive.open(one_of(files, member, "file")))
        elif packer:
            stack.enter_context(parsing("a compressed file"))
            stream = stack.enter_context(packer.open(stream))
        else:
            check_memory(path.stat().st_size)
        yield stream


def content(path: Path) -> bytes:
    """The unpacked bytes of a binary file, which takes some four times their size to read."""
    parts, size = [], 0
    with unpacked(path) as stream:
        while part := stream.read(2**22):
            size += len(part)
            check_memory(4 * size)
            parts.append(part)
    return b"".join(parts)


@contextmanager
def naming_other_formats(path: Path, kind: str) -> Iterator[None]:
    """If a file fails as the format `kind`, and is of another that we know, say which."""
    try:
        yield
    except (DataError, WeightsError) as error:
        # Text is checked before it is read.
        if error.code == "unreadable" and kind != "csv" and ending(path) != "zip":
            with unpacked(path) as stream:
                refuse_known_format(stream.read(SIGNATURE_BYTES), kind)
        raise


def zip_members(path: Path) -> dict[str, int]:
    """The names in an archive, and their unpacked sizes."""
    with parsing("a zip archive"), zipfile.ZipFile(path) as archive:
        return {member.filename: member.file_size for member in archive.infolist()}


def one_of(names: list[str], name: str | None, what: str) -> str:
    """The part of a file that `name=` picks, or its only one."""
    if not names:
        raise DataError(f"It holds no {what}.")
    if name is None and len(names) == 1:
        return names[0]
    if name in names:
        return str(name)
    problem = f"It holds more than one {what}." if name is None else f"It has no {what} {name!r}."
    raise DataError(
        f"{problem} Choose with {option('name')}, from {listing(map(repr, names), 20)}."
    )
