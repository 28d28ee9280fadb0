"""Which columns of the data a model uses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from spsur_py.design.formula.outside import table_of
from spsur_py.design.formula.plans import plans_of
from spsur_py.design.formula.syntax import parse_formula, revised_formula
from spsur_py.design.from_formula import formula_inputs
from spsur_py.design.model import Model, Recipe
from spsur_py.design.sample import index_names
from spsur_py.weights.ids import is_alias


def names_in(formula: str) -> list[str]:
    """The variables that a formula mentions. It need have no '~'."""
    parsed = parse_formula(formula if "~" in formula else f"~ {formula}")
    nodes = (node for part in (*parsed.left, *parsed.right) for node in part.walk())
    return [node.value for node in nodes if node.kind == "name"]


def saved_inputs(arguments: Mapping[str, Any], model: Model | None) -> dict[str, Any]:
    """A call's formula, data and env, cut to what it takes to build its model again."""
    formula, data = arguments.get("formula"), arguments.get("data")
    if formula is None:
        return {"data": None, "env": None}
    recipe = _recipe_of(arguments) if model is None else model.recipe
    plans = plans_of(formula, table_of(formula, data, recipe.env), recipe)
    if any(node not in plan.used for plan in plans for node in plan.nodes):
        # As in y ~ . - salary, the formula names columns only to take them out.
        formula = revised_formula(formula, [plan.terms for plan in plans], ". ~ .")
    columns, env = formula_inputs(formula, data, recipe)
    saved = {"formula": formula, "env": None if recipe.env is None else env}
    if data is None:
        return saved
    keys = [*index_names(recipe.index), recipe.time]
    keys += [key for name in ("cluster", "coords") for key in column_names(arguments.get(name))]
    names = {*map(str, columns), *(str(key) for key in keys if isinstance(key, str | int))}
    names.update(filter(is_alias, data.columns))
    stand_ins = []
    for name in () if model is None else model.sample.key_columns:
        if name in data.columns and str(name) not in names:
            origins = (weights._origin for weights in recipe.weights if weights._origin)
            found = [origin.disguised(data[name]) for origin in origins]
            if all(column is None for column in found):
                names.add(str(name))
            stand_ins += [column for column in found if column is not None]
    table = pd.DataFrame(data).loc[:, [str(name) in names for name in data.columns]].copy()
    table.attrs = data.attrs
    return saved | {"data": table.assign(**{str(c.name): c.to_numpy() for c in stand_ins})}


def _recipe_of(arguments: Mapping[str, Any]) -> Recipe:
    texts = {name: value for name, value in arguments.items() if isinstance(value, str)}
    return Recipe(
        index=arguments.get("index"),
        time=arguments.get("time"),
        durbin=texts.get("Durbin", False),
        extras={name: texts[name] for name in ("endog", "instruments") if name in texts},
        env=arguments.get("env"),
    )


def column_names(keys: Any) -> list[str]:
    """The names in an argument that takes a column, a pair of them, or the values themselves."""
    keys = keys if isinstance(keys, tuple | list) and len(keys) <= 2 else [keys]
    return [key for key in keys if isinstance(key, str)]
