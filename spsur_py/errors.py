"""Our errors and warnings, and the helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from numbers import Real
from types import FrameType, ModuleType
from typing import Any, TypeVar

from spsur_py._printing import printable

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep
Option = TypeVar("Option", bound=str)


class SpsurError(ValueError):
    """Base of the errors that bad input raises."""

    def __str__(self) -> str:
        return printable(super().__str__())


class FormulaError(SpsurError):
    """The formula cannot be read, or asks for something that the data does not hold."""


class DataError(SpsurError):
    """The data cannot support the model."""


class WeightsError(SpsurError):
    """The spatial weights are unusable, or do not match the data."""


class RestrictionError(SpsurError):
    """The linear restrictions cannot be read, or contradict each other."""


class TooLargeError(SpsurError, MemoryError):
    """The request cannot fit in this computer's memory."""


class WriteError(SpsurError, OSError):
    """A file cannot be written. What it held before is unchanged."""


class SpsurWarning(UserWarning):
    """Base of our warnings."""


class ConvergenceWarning(SpsurWarning):
    """The search did not converge, stopped on a bound, or left a higher peak."""


class RowOrderWarning(SpsurWarning):
    """Nothing confirms that the data's rows meet the right weights, or the right periods."""


def warn(message: str, category: type[Warning] = SpsurWarning) -> None:
    """Warn, pointing at the user's line and not at ours."""
    frame: FrameType | None = sys._getframe(0)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


class WarningNote(str):
    """A note for a summary that also deserves a warning, once it reaches the user."""

    category: type[SpsurWarning] = SpsurWarning


class ConvergenceNote(WarningNote):
    """A note about a doubtful maximum."""

    category = ConvergenceWarning


def warn_of(notes: Iterable[str]) -> None:
    """Give each `WarningNote` among the notes once, as a warning."""
    for note in dict.fromkeys(notes):
        if isinstance(note, WarningNote):
            warn(str(note), note.category)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    everything = list(items)
    shown = ", ".join(str(item) for item in everything[:most])
    return shown if len(everything) <= most else f"{shown} and {len(everything) - most} more"


def counted(count: int, noun: str) -> str:
    """'1 unit', '3,085 units'."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence with the nearest spelling, or nothing."""
    by_lower = {str(name).lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower()[:200], by_lower, n=1, cutoff=0.55)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def choose(argument: str, value: object, options: Collection[Option]) -> Option:
    """The option that `value` names."""
    for option in options:
        if isinstance(value, str) and value == option:
            return option
    raise SpsurError(
        f"{argument}={value!r} is not known.{suggestion(value, options)} "
        f"The choices are {', '.join(map(repr, options))}."
    )


def whole_number(argument: str, value: Any, least: int = 1) -> int:
    """`value` as an int. R users write 3.0 for 3, so that passes."""
    number: Any = value
    if isinstance(value, bool) or not isinstance(value, Real) or number % 1 != 0 or number < least:
        raise SpsurError(f"{argument} must be a whole number, {least} or more, not {value!r}.")
    return int(number)


def flag(argument: str, value: Any) -> bool:
    """`value` as a bool. The text 'FALSE' would count as true, so text is refused."""
    if value is None or (getattr(value, "ndim", 0) == 0 and value in (True, False)):
        return bool(value)
    raise SpsurError(f"{argument} must be True or False, not {value!r}.")


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which install line brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}. In the spsur_py folder, run: "
            f'pip install ".[{extra}]"'
        ) from error
