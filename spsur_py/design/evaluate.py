"""Compute a formula's variables from the data, by R's rules."""

from __future__ import annotations

import inspect
import operator
import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.functions import FUNCTIONS, State
from spsur_py.design.syntax import Node
from spsur_py.design.values import (
    Value,
    collation_key,
    from_column,
    from_strings,
    refuse_numbers_as_text,
)
from spsur_py.errors import DataError, FormulaError, SpsurError, counted, listing, suggestion

_ARITHMETIC: dict[str, Callable[[Array, Array], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_CONSTANTS = {
    "TRUE": Value("logical", np.ones(1)),
    "FALSE": Value("logical", np.zeros(1)),
    "NA": Value("logical", np.full(1, np.nan)),
    "Inf": Value("number", np.full(1, np.inf)),
}
# Names that a column may take over.
_DEFAULTS = {
    "T": _CONSTANTS["TRUE"],
    "F": _CONSTANTS["FALSE"],
    "True": _CONSTANTS["TRUE"],
    "False": _CONSTANTS["FALSE"],
    "pi": Value("number", np.full(1, np.pi)),
}
_ADVICE = {
    "C": " Write factor(x) for a category.",
    "offset": " Subtract an offset from the response instead: I(y - x) ~ ...",
    "lag": " For spatial lags of regressors use type='slx', 'sdm' or 'sdem', with Durbin=.",
    "cbind": " Separate the responses with '|'.",
}
_signature = cache(inspect.signature)


class Evaluator:
    """Variables over one table. `states` holds what scale(), poly() and their like have learnt."""

    def __init__(self, data: pd.DataFrame, states: dict[str, State] | None = None) -> None:
        self.data = data
        self.states = {} if states is None else states
        self._names = {str(name): name for name in data.columns}
        self._columns: dict[str, Value] = {}
        self._variables: dict[str, Value] = {}

    def split(self, groups: Indices, nodes: Iterable[Node]) -> list[Evaluator]:
        """An evaluator of these nodes for each row of `groups`. Numbers are converted only once."""
        names = {part.value for node in nodes for part in node.walk() if part.kind == "name"}
        known = names & self._names.keys()
        # The message for an unknown name lists every column.
        table = self.data[[self._names[name] for name in known]] if known == names else self.data
        numeric = [str(name) for name, own in table.dtypes.items() if own.kind in "iuf"]
        numbers = {name: self._column(name) for name in numeric if name in known}
        parts = [Evaluator(table.iloc[rows]) for rows in groups]
        for part, rows in zip(parts, groups, strict=True):
            part._columns = {name: Value("number", own.data[rows]) for name, own in numbers.items()}
        return parts

    def variable(self, node: Node) -> Value:
        """One entry a row, finite or missing."""
        if node.text not in self._variables:
            with np.errstate(all="ignore"):
                value = self._evaluate(node)
            if len(value.data) != len(self.data):
                if node.kind == "name":
                    self._column(node.value)  # T or pi on its own is a misspelt column
                raise FormulaError(f"{node.text} does not give one value for each row of the data.")
            if value.kind == "text" and node.kind == "name":
                refuse_numbers_as_text(node.text, value)
            if value.kind == "number" and not np.isfinite(value.data).all():
                self._refuse_non_finite(node, value)
            self._variables[node.text] = value
        return self._variables[node.text]

    def _refuse_non_finite(self, node: Node, value: Value) -> None:
        """NaN from missing inputs is missing. From log(-1) it is a mistake."""
        parts = node.walk()
        excused = np.full(len(self.data), Node("constant", "NA") in parts)
        inputs = [p.value for p in parts if p.kind == "name" and p.value in self._columns]
        for name in inputs:
            excused |= self._columns[name].missing
        infinite = np.isinf(value.data).reshape(len(self.data), -1).any(axis=1)
        rows = np.flatnonzero(infinite | (value.missing & ~excused))
        if len(rows):
            cells = [
                f"{n} is {self.data[self._names[n]].iloc[rows[0]]}" for n in dict.fromkeys(inputs)
            ]
            raise DataError(
                f"{node.text} is not finite in {counted(len(rows), 'row')}. The first has the "
                f"index label {self.data.index[rows[0]]}, where {listing(cells)}."
            )

    def _column(self, name: str) -> Value:
        if name not in self._columns:
            if name not in self._names:
                raise FormulaError(
                    f"The data has no column {name!r}."
                    + (suggestion(name, self._names) or f" It has {listing(self._names, 12)}.")
                )
            column = self.data[self._names[name]]
            if column.ndim > 1:
                raise DataError(f"The data has {column.shape[1]} columns called {name!r}.")
            self._columns[name] = from_column(column)
        return self._columns[name]

    def _evaluate(self, node: Node) -> Value:
        if node.kind == "name":
            default = None if node.value in self._names else _DEFAULTS.get(node.value)
            return default or self._column(node.value)
        if node.kind == "number":
            return Value("number", np.array([float(node.value.rstrip("L"))]))
        if node.kind == "text":
            return from_strings([node.value])
        if node.kind == "constant":
            if node.value not in _CONSTANTS:
                raise FormulaError(f"{node.value} cannot be used in a formula.")
            return _CONSTANTS[node.value]
        function = _function(node.value) if node.kind == "call" else None
        operands = [self._evaluate(child) for child in node.children]
        try:
            if function is not None:
                return self._call(node, function, operands)
            if node.kind == "unary":
                return _unary(node.value, operands[0])
            result = operands[0]
            for sign, operand in zip(node.labels, operands[1:], strict=True):
                result = _binary(sign, result, operand)
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            reason = (
                error if isinstance(error, SpsurError) else f"Its arguments do not fit: {error}"
            )
            raise FormulaError(f"Cannot compute {node.text}. {reason}") from None
        return result

    def _call(self, node: Node, function: Callable[..., Value], operands: list[Value]) -> Value:
        pairs = list(zip(node.labels, operands, strict=True))
        named: dict[str, Any] = {label.replace(".", "_"): value for label, value in pairs if label}
        signature = _signature(function)
        if "state" in signature.parameters:
            named["state"] = self.states.setdefault(node.text, {})
        bound = signature.bind(*(value for label, value in pairs if not label), **named)
        result = function(*bound.args, **bound.kwargs)
        if result.data.ndim > 1 and not result.suffixes:
            raise FormulaError("It cannot take a term with several columns.")
        return result


def _function(name: str) -> Callable[..., Value]:
    package, _, bare = name.rpartition("::")
    if bare in FUNCTIONS and package in ("", "base", "stats", "splines"):
        return FUNCTIONS[bare]
    unprefixed = re.sub(r"^(np|numpy|math)\.", "", name)
    advice = _ADVICE.get(name) or suggestion(unprefixed, FUNCTIONS)
    raise FormulaError(
        f"{name}() is not a function that a formula may call.{advice} Compute anything else as a "
        f"column first. The functions are {', '.join(sorted(FUNCTIONS))}."
    )


def _unary(sign: str, operand: Value) -> Value:
    data = operand.numbers(f"'{sign}'")
    if sign == "!":
        return Value("logical", 1 - np.abs(np.sign(data)))
    return Value("number", -data if sign == "-" else data, suffixes=operand.suffixes)


def _binary(sign: str, left: Value, right: Value) -> Value:
    if sign == "%in%":
        found = pd.Index(left.strings(), dtype=object).isin(list(right.strings()))
        return Value("logical", found.astype(float))
    if sign in _COMPARISONS:
        return _compare(sign, left, right)
    a, b = left.numbers(f"'{sign}'"), right.numbers(f"'{sign}'")
    if sign == ":":
        if a.size != 1 or b.size != 1 or not abs(b[0] - a[0]) <= 10_000:
            raise FormulaError("Inside a function ':' makes a short range. To multiply, use '*'.")
        return Value("number", a + np.sign(b - a) * np.arange(int(abs(b[0] - a[0])) + 1))
    if sign in ("&", "|"):
        # One known side can settle the answer: NA & FALSE is FALSE.
        settled = float(sign == "|")
        a, b = np.abs(np.sign(a)), np.abs(np.sign(b))
        return Value("logical", np.where((a == settled) | (b == settled), settled, a * b))
    if a.ndim != b.ndim:
        a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
    return Value("number", _ARITHMETIC[sign](a, b), suffixes=left.suffixes or right.suffixes)


def _compare(sign: str, left: Value, right: Value) -> Value:
    a: Any = left.data
    b: Any = right.data
    if {left.kind, right.kind} & {"text", "factor"}:
        a, b = left.strings(), right.strings()
        ordered = next((side.levels for side in (left, right) if side.ordered), None)
        if ordered is None and sign not in ("==", "!=") and "factor" in (left.kind, right.kind):
            raise FormulaError(f"'{sign}' has no meaning for categories without an order.")
        seen = sorted({*a, *b} - {None}, key=collation_key)
        order = pd.Index(ordered if ordered and sign not in ("==", "!=") else seen, dtype=object)
        a, b = (np.where(codes < 0, np.nan, codes) for codes in map(order.get_indexer, (a, b)))
    return Value("logical", np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARISONS[sign](a, b)))
