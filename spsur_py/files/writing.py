"""The one way in which we write a file: whole, or not at all.

The content goes to a new file beside the target, which takes the target's place only once all of
it is on the disk. A full disk, an error or Ctrl-C therefore leaves the earlier file as it was.
A pipe, a device or an open descriptor such as /dev/stdout is written to where it stands.
"""

from __future__ import annotations

import errno
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from spsur_py.errors import SpsurError, WriteError

FORMULA_START = re.compile(r"'*[=+@-]")  # a spreadsheet would run such a cell
_DESCRIPTOR = re.compile(r"/(?:dev|proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")
_MOST_LINKS = 40


# So that a program may go on catching the exception that Python's own `open` would raise.
class _NoFolderError(WriteError, FileNotFoundError): ...


class _IsFolderError(WriteError, IsADirectoryError): ...


class _NotAllowedError(WriteError, PermissionError): ...


def write_file(path: Any, content: str | bytes) -> Path:
    """Write text, as UTF-8, or bytes."""
    write_files({as_target(path): content})
    return as_target(path)


def write_files(contents: Mapping[Any, str | bytes]) -> None:
    """Write files that belong together. None is replaced until all are on the disk."""
    with ExitStack() as stack:
        for path, content in contents.items():
            file = stack.enter_context(replacing(path))
            file.write(content.encode() if isinstance(content, str) else content)
            _settle(file)


@contextmanager
def replacing(path: Any) -> Iterator[BinaryIO]:
    """A binary file that becomes `path` if the block ends without an error."""
    named = as_target(path)
    with writing(named):
        if named.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder")
        if is_stream(named):
            with _opened_stream(named) as stream:
                yield stream
            return
        target = Path(os.path.realpath(named))  # a link keeps pointing at the file
        if not target.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, f"there is no folder {named.parent}")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only")
        draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
        try:
            with draft.open("xb") as file:
                with suppress(OSError):  # a new file, or a disk that has no permissions
                    shutil.copymode(target, draft)
                yield file
                _settle(file)
            os.replace(draft, target)
        finally:
            with suppress(OSError):
                draft.unlink()


def is_stream(path: Path) -> bool:
    """Whether it is a pipe, a device or an open descriptor, none of which can be replaced."""
    return bool(_descriptor(path)) or (path.exists() and not (path.is_file() or path.is_dir()))


def _descriptor(path: Path) -> re.Match[str] | None:
    """Follows links one at a time, since the last leads on to the file behind the descriptor."""
    for _ in range(_MOST_LINKS):
        path = Path(os.path.realpath(path.parent), path.name)
        found = _DESCRIPTOR.fullmatch(path.as_posix())
        if found or not path.is_symlink():
            return found
        path = path.parent / os.readlink(path)
    return None


def _opened_stream(path: Path) -> BinaryIO:
    found = _descriptor(path)
    if found is None:
        return path.open("wb")
    if found["process"] not in (None, Path(os.path.realpath("/proc/self")).name):
        return path.open("ab")
    for printed in (sys.stdout, sys.stderr):  # what was printed before must come first
        with suppress(AttributeError, ValueError):
            printed.flush()
    # Opening it by name would start a second position in the file, at its beginning.
    return open(int(found["number"]), "wb", closefd=False)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal into our error."""
    try:
        yield
    except (WriteError, BrokenPipeError):
        raise
    except OSError as error:
        kinds = (_NoFolderError, _IsFolderError, _NotAllowedError)
        kind = next((kind for kind in kinds if type(error) in kind.__bases__), WriteError)
        message = f"{path} cannot be written: {error.strerror or error}."
        if os.name == "nt" and kind is _NotAllowedError:
            message += " Is it open in another program, such as Excel?"
        if os.path.isfile(path) and not is_stream(path):
            message += " What it held is unchanged."
        raised = kind(message)
        raised.errno = error.errno
        raise raised from error


def as_target(path: Any) -> Path:
    """The path, with ~ for the home folder."""
    if not isinstance(path, str | os.PathLike):
        raise SpsurError(f"path must be a file's name, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def _settle(file: BinaryIO) -> None:
    """Some disks admit that they are full only when asked to finish writing."""
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # pipes and some network drives
            raise
