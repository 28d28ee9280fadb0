"""The objects in an .RData or .rds file.

rdata parses the file. Its converter is not used, because it converts every object, fails on some
that we do not need, and drops the attributes that say what a matrix or a date is.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from spsur_py.files.delimited import Cells
from spsur_py.files.source import check_claim, content, one_of, parsing

_WORKSPACE_MARKS = (b"RDX", b"RDA", b"RDB")
_LATIN1_FLAG = 4


class RValue:
    """One R object, converted only as far as it is asked for."""

    def __init__(self, node: Any, encoding: str) -> None:
        self._node, self._encoding = node.referenced_object or node, encoding
        self.kind: str = self._node.info.type.name

    @cached_property
    def attributes(self) -> dict[str, RValue]:
        found = self._node.attributes
        return {} if found is None else RValue(found, self._encoding).pairs()

    @property
    def classes(self) -> list[str]:
        return self.strings("class")

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("INT", "REAL", "LGL")

    @property
    def shape(self) -> tuple[int, ...]:
        dimensions = self.attributes.get("dim")
        return () if dimensions is None else tuple(map(int, dimensions.array()))

    def strings(self, attribute: str) -> list[str]:
        """An attribute that holds text."""
        return list(self.attributes[attribute].array()) if attribute in self.attributes else []

    def pairs(self) -> dict[str, RValue]:
        """The named items of a pair list."""
        found, link = {}, self._node
        while link.info.type.name == "LIST":
            symbol = link.tag.referenced_object or link.tag
            found[str(self._string(symbol.value))] = RValue(link.value[0], self._encoding)
            link = link.value[1]
        return found

    def items(self) -> list[RValue]:
        """The items of a list."""
        return [RValue(item, self._encoding) for item in self._node.value]

    def named(self) -> dict[str, RValue]:
        return dict(zip(self.strings("names"), self.items(), strict=True))

    def array(self) -> Cells:
        """A vector's values, flat. NA is NaN among numbers, and None among strings."""
        if self.kind in ("NILVALUE", "NIL", "SYM"):
            return np.array([])
        values = self._node.value
        if self.kind == "STR":
            return np.array([self._string(item) for item in values], dtype=object)
        if np.ma.is_masked(values):
            return np.asarray(values.astype(float).filled(np.nan))
        if self.kind == "REAL":  # R's NA is a signalling NaN, which makes arithmetic warn
            return np.where(np.isnan(values), np.nan, values)
        return np.asarray(values, dtype=np.int64 if self.kind == "INT" else None)

    def bits(self) -> Cells:
        """The 64-bit integers that R's bit64 package stores in place of doubles."""
        return np.asarray(self._node.value).view(np.int64)

    def _string(self, node: Any) -> str | None:
        if node.value is None:
            return None
        raw: bytes = node.value
        for encoding in () if node.info.gp & _LATIN1_FLAG else ("utf-8", self._encoding):
            try:
                return raw.decode(encoding)
            except (UnicodeError, LookupError):
                continue
        return raw.decode("cp1252", errors="backslashreplace")


def r_objects(path: Path) -> dict[str, RValue]:
    """Every object by its name. The one object of an .rds file takes the file's."""
    from rdata import parser

    def limited(expand: Any) -> Any:
        def checked(state: Any) -> Any:
            check_claim(state.value[0], "values in a sequence")
            return expand(state)

        return checked

    expanders = {
        name: limited(expand) if name.startswith(b"compact_") else expand
        for name, expand in parser.DEFAULT_ALTREP_MAP.items()
    }
    raw = content(path)
    is_workspace = raw.startswith(_WORKSPACE_MARKS)
    with parsing("an R data file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the file's ending
        parsed = parser.parse_data(raw, altrep_constructor_dict=expanders)
        top = RValue(parsed.object, parsed.extra.encoding or "cp1252")
        return top.pairs() if is_workspace else {path.stem: top}


def r_object(path: Path, name: str | None, suits: Callable[[RValue], bool], what: str) -> RValue:
    """The suitable object that `name` picks, or the only one. Plain lists are looked into."""
    objects = r_objects(path)
    with parsing("an R data file"):
        for outer, value in list(objects.items()):
            if value.kind == "VEC" and not value.classes and "names" in value.attributes:
                objects |= {f"{outer}${inner}": item for inner, item in value.named().items()}
        return objects[one_of([key for key, value in objects.items() if suits(value)], name, what)]
