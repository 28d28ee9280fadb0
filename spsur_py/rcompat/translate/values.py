"""What is known of an R value without running anything, and the Python that computes it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from spsur_py.rcompat.translate.code import literal
from spsur_py.rcompat.translate.tree import Node

# The kinds of value, as the messages name them, and what each is in Python.
NULL = "NULL"  # None
SCALAR = "a single value"
VECTOR = "a vector"  # a flat array; for a factor, a Categorical
NAMED = "a named vector"  # a Series
MATRIX = "a matrix"  # an array
TABLE = "a matrix with names"  # a DataFrame
FRAME = "a data frame"
LIST = "a list"
RECORD = "a named list"  # a dict
FORMULA = "a formula"  # text
FUNCTION = "a function"
OBJECT = "a result"  # a fit, a test, weights ...: `variety` says which
PICTURE = "a plot"  # absent from the Python
UNKNOWN = "an object of unknown type"
ABSENT = "an object that Python does not have"

ARRAYS = (SCALAR, VECTOR, NAMED, MATRIX, TABLE)

# The types of cell. A "flag" is a logical that may be NA, held as 1.0, 0.0 or NaN. A "number" is
# an int or a float. "any" is a file's column: numbers, logicals or text. "other" may be a date.
NUMBERS = ("int", "float", "number")
LOGICALS = ("bool", "flag")

# A length is a number, or else a symbol that equal lengths share. Its first letter says more:
# d for the rows of a data set, n for others that are not zero, and z for those that may be.
Size = int | str

_FACTS_OF_CELLS = ("low", "high", "gaps", "within", "integer")


class Declined(Exception):
    """The statement cannot be translated with certainty. The message says why."""


@dataclass(frozen=True)
class Truth:
    """A logical that may be NA, as three masks."""

    yes: str
    no: str
    sure: str  # `yes`, but it stops the script at an NA
    frame: str = ""  # the masks are Series with this frame's index


@dataclass(frozen=True)
class Value:
    code: str
    kind: str
    cells: str = ""
    shape: tuple[Size, ...] = ()
    constant: Any = None  # a number or text, or a tuple of them; for weights, allowing islands
    low: float = -math.inf
    high: float = math.inf
    gaps: bool = True  # may hold NA, NaN or an infinity
    native: bool = False  # may be Python's own number, which divides by zero unlike NumPy's
    integer: bool = False  # surely of R's integer type, whose 100000 is not written 1e+05
    equals: str = ""  # the length that this number is
    within: Size = ""  # a length that no cell exceeds
    fields: Mapping[str, Value] = field(default_factory=dict)  # columns, or a list's items
    rest: Value | None = None  # what the fields that are not listed hold
    variety: str = ""
    node: Node | None = None  # of a formula or a function
    optional: bool = False  # may be NULL
    # Other ways to write the same value, which read better in some places.
    column: tuple[str, str] | None = None  # a frame, and a Series with its index
    truth: Truth | None = None
    run: tuple[Value, Value] | None = None  # the ends of a rising a:b
    plain: str = ""  # for functions that take a list or a Series as well as an array

    @property
    def size(self) -> Size:
        if len(self.shape) == 2:
            return product(*self.shape)
        return self.shape[0] if self.shape else 1

    @property
    def loose(self) -> str:
        """The shortest code, for a function that ignores a Series' index."""
        return self.plain or (self.column[1] if self.column else self.code)

    def called(self, code: str, **changes: Any) -> Value:
        """The same value, reached by other code."""
        cleared: dict[str, Any] = {"column": None, "truth": None, "run": None, "plain": ""}
        return replace(self, code=code, **(cleared | changes))

    def part(self, code: str, kind: str, *shape: Size, **changes: Any) -> Value:
        """Some of this value's cells, in any order."""
        facts = {name: getattr(self, name) for name in _FACTS_OF_CELLS}
        return Value(code, kind, self.cells, shape, **(facts | changes))


NOTHING = Value("None", NULL)


def product(first: Size, second: Size) -> Size:
    if isinstance(first, int) and isinstance(second, int):
        return first * second
    if 1 in (first, second):
        return first if second == 1 else second
    both = sorted(map(str, (first, second)))
    letter = "z" if not (is_filled(first) and is_filled(second)) else "n"
    return (
        f"{'d' if letter == 'n' and any(s[0] == 'd' for s in both) else letter}({'*'.join(both)})"
    )


def is_filled(size: Size) -> bool:
    return size > 0 if isinstance(size, int) else size[0] != "z"


def constant(value: bool | float | str) -> Value:
    cells = "text" if isinstance(value, str) else type(value).__name__
    single = Value(literal(value), SCALAR, cells, constant=value, gaps=False, native=True)
    if isinstance(value, str):
        return single
    if not math.isfinite(value):
        return replace(single, gaps=True, constant=None)
    return replace(single, low=value, high=value)


def count(code: str, size: Size) -> Value:
    """A length, as a number."""
    if isinstance(size, int):
        return constant(size).called(code, integer=True)
    least = int(is_filled(size))
    length = Value(code, SCALAR, "int", low=least, gaps=False, native=True, integer=True)
    return replace(length, equals=size, within=size)


def result(code: str, variety: str, **facts: Any) -> Value:
    return Value(code, OBJECT, variety=variety, **facts)


def described(value: Value) -> str:
    if value.variety == "printout":
        return "a result that is only for printing"
    if value.kind == OBJECT:
        return f"a result of the kind '{value.variety}'"
    words = {"text": " of text", "factor": " of categories", "any": " of unknown type"}
    return value.kind + words.get("any" if value.cells == "other" else value.cells, "")
