"""R's model matrix: its columns, names and order."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices, Mask
from spsur_py.design.bases import polynomial_contrasts
from spsur_py.design.evaluate import Evaluator
from spsur_py.design.functions import State
from spsur_py.design.terms import Terms
from spsur_py.design.values import Value, as_factor
from spsur_py.errors import DataError, listing
from spsur_py.resources import check_dense_fits

INTERCEPT = "(Intercept)"


@dataclass(frozen=True)
class Coding:
    """What a fit learnt about its regressors, so that new data gives the same columns."""

    terms: Terms
    levels: dict[int, tuple[tuple[str, ...], bool]]  # by variable: its levels, and if ordered
    states: dict[str, State]


@dataclass(frozen=True)
class ModelMatrix:
    """Regressors, with each column's name and the term it comes from (empty: the intercept)."""

    values: Array
    names: tuple[str, ...]
    terms: tuple[frozenset[str], ...]
    coding: Coding


def missing_rows(terms: Terms, evaluator: Evaluator) -> Mask:
    """Rows in which a regressor is missing. A term that was taken out must still exist."""
    used = {variable for term in terms.terms for variable in term}
    missing = np.zeros(len(evaluator.data), dtype=bool)
    for position, node in enumerate(terms.variables):
        if position in used:
            missing |= evaluator.variable(node).missing
        elif node.kind != "name" or node.value not in evaluator.data.columns:
            evaluator.variable(node)
    return missing


def model_matrix(
    terms: Terms, evaluator: Evaluator, rows: Indices, learnt: Coding | None = None
) -> ModelMatrix:
    """The columns for the given complete rows. With `learnt`, the columns of an earlier fit."""
    variables: dict[int, Value] = {}
    for position in sorted({variable for term in terms.terms for variable in term}):
        node = terms.variables[position]
        value = evaluator.variable(node)
        if learnt is not None and (value.kind == "number") == (position in learnt.levels):
            was = "categories" if position in learnt.levels else "numbers"
            raise DataError(f"{node.text} held {was} when the model was fitted, but does not now.")
        if value.kind == "number":
            variables[position] = Value("number", value.data[rows], suffixes=value.suffixes)
        else:
            known = None if learnt is None else learnt.levels[position]
            variables[position] = _on_rows(node.text, as_factor(value), rows, known)
    levels = {at: (v.levels, v.ordered) for at, v in variables.items() if v.kind == "factor"}
    every_level = _fully_coded(terms, set(levels))
    width = sum(math.prod(_width(variables[v]) for v in term) for term in terms.terms)
    check_dense_fits(len(rows), width, "The regressors", "Is a column with many values a category?")

    blocks: list[Array] = [np.ones((len(rows), int(terms.intercept)))]
    names = [INTERCEPT] * terms.intercept
    sources: list[frozenset[str]] = [frozenset()] * terms.intercept
    for term in terms.terms:
        block: Array = np.broadcast_to(1.0, (len(rows), 1))
        labels = [""]
        for variable in term:
            columns, suffixes = _columns(variables[variable], (term, variable) in every_level)
            # The first variable of an interaction varies fastest.
            block = (columns[:, :, None] * block[:, None, :]).reshape(len(rows), -1)
            name = terms.variables[variable].text
            labels = [f"{label}:{name}{suffix}" for suffix in suffixes for label in labels]
        if len(term) > 1 and not np.isfinite(block).all():
            raise DataError(f"The product {labels[0][1:]} is too large to compute.")
        blocks.append(block)
        names += [label[1:] for label in labels]
        sources += [terms.key(term)] * len(labels)
    values = np.concatenate([block.T for block in blocks]).T
    return ModelMatrix(
        values, tuple(names), tuple(sources), Coding(terms, levels, evaluator.states)
    )


def replay(coding: Coding, data: pd.DataFrame, rows: Indices) -> ModelMatrix:
    """A fit's regressors on new data."""
    evaluator = Evaluator(data, coding.states)
    missing = rows[missing_rows(coding.terms, evaluator)[rows]]
    if len(missing):
        raise DataError(f"A regressor is missing in the rows {listing(data.index[missing])}.")
    return model_matrix(coding.terms, evaluator, rows, coding)


def _on_rows(
    name: str, factor: Value, rows: Indices, known: tuple[tuple[str, ...], bool] | None
) -> Value:
    used, codes = np.unique(factor.data[rows].astype(int), return_inverse=True)
    present = tuple(factor.levels[code] for code in used)
    if known is None:
        if len(present) < 2:
            raise DataError(
                f"{name} is always {present[0]!r}; a category needs two values or more."
            )
        return Value("factor", codes.astype(float), present, factor.ordered)
    positions = pd.Index(known[0]).get_indexer(present)
    if (positions < 0).any():
        unseen = [repr(level) for level in present if level not in known[0]]
        raise DataError(f"{name} has levels that the fit has not seen: {listing(unseen)}.")
    return Value("factor", positions[codes].astype(float), *known)


def _fully_coded(terms: Terms, factors: set[int]) -> set[tuple[tuple[int, ...], int]]:
    """Where a factor gets a column for every level (Chambers and Hastie 1992, section 2.4.1)."""
    chosen = set()
    for position, term in enumerate(terms.terms):
        for variable in factors.intersection(term):
            margin = set(term) - {variable}
            if margin and not any(margin.issubset(earlier) for earlier in terms.terms[:position]):
                chosen.add((term, variable))
    if not terms.intercept:
        # The first factor takes the intercept's place.
        chosen.update([(t, v) for t in terms.terms for v in t if v in factors][:1])
    return chosen


def _width(value: Value) -> int:
    return len(value.levels) or len(value.suffixes) or 1


def _columns(value: Value, every_level: bool) -> tuple[Array, list[str]]:
    if value.kind == "number":
        suffixes = list(value.suffixes) if len(value.suffixes) > 1 else [""]
        return value.data.reshape(len(value.data), -1), suffixes
    if value.ordered and not every_level:
        contrasts, names = polynomial_contrasts(len(value.levels))
        return contrasts[value.data.astype(int)], names
    first = 0 if every_level else 1
    dummies = value.data[:, None] == np.arange(first, len(value.levels))
    return dummies.astype(float), list(value.levels[first:])
