"""The plain form: each of our objects becomes a dict with its type's stored name and its fields.

NumPy, SciPy and pandas objects keep their types. A class may move or be renamed if `TYPES` follows
it. A field may be added if it has a default; renaming or removing one needs a new format.
"""

from __future__ import annotations

import dataclasses
import importlib
from functools import cached_property
from typing import Any

from spsur_py.errors import SpsurError

# The stored name, which never changes, and where the class is today.
TYPES = {
    "weights": "weights.matrix.Weights",
    "origin": "weights.ids.Origin",
    "neighbours": "weights.neighbours.Neighbours",
    "nearest neighbours": "weights.neighbours.NearestNeighbours",
    "link values": "weights.neighbours.LinkValues",
    "model": "design.model.Model",
    "recipe": "design.model.Recipe",
    "sample": "design.sample.Sample",
    "system": "design.system.System",
    "equation": "design.system.Equation",
    "regressor": "design.system.Regressor",
    "restrictions": "design.restrictions.Restrictions",
    "coding": "design.formula.model_matrix.Coding",
    "model matrix": "design.formula.model_matrix.ModelMatrix",
    "terms": "design.formula.syntax.Terms",
    "node": "design.formula.syntax.Node",
    "options": "estimators.options.Options",
    "covariance": "inference.covariances.Covariance",
    "panel": "design.panel.Panel",
    "multiplier": "inference.multiplier.Multiplier",
    "multiplier term": "inference.multiplier.Term",
    "response": "inference.impacts.Response",
    "symbols": "estimators.options.Symbols",
    "instrument options": "estimators.options.Instruments",
    "panel errors": "estimators.options.PanelErrors",
    "structure": "estimators.sur.likelihood.Structure",
    "search": "estimators.sur.ml.Search",
    "estimates": "estimators.estimates.Estimates",
    "parameter": "estimators.estimates.Parameter",
    "sur details": "estimators.parameters.SurDetails",
    "scores": "estimators.sur.information.DeltaScore",
    "instrument checks": "inference.instruments.InstrumentChecks",
    "instrument strength": "inference.instruments.Strength",
    "average impacts": "inference.impacts.AverageImpacts",
    "call": "results.call.Call",
    "spelling": "rcompat.spelling.Spelling",
    "sur fit": "results.fits.sur.SpsurFit",
    "instrumented fit": "results.fits.instrumented.Gs3slsFit",
    "serial fit": "results.fits.serial.SpremlFit",
    "components fit": "results.fits.components.SurPanelFit",
    "fit summary": "results.fits.summary.FitSummary",
    "explained estimates": "results.fits.greek.Explained",
    "residuals": "results.fits.parts.Residuals",
    "log-likelihood": "results.fits.parts.LogLikelihood",
    "test": "results.hypothesis.HypothesisTest",
    "permutation test": "results.permutation.PermutationTest",
    "tests": "results.hypothesis.HypothesisTests",
    "impacts": "results.impacts.Impacts",
    "equation impacts": "results.impacts.EquationImpacts",
    "specification search": "results.search.SpecificationSearch",
    "search step": "results.search.Step",
    "simulated data": "results.simulated.SimulatedData",
    "simulated regressors": "results.simulated.Regressors",
    "monte carlo": "results.montecarlo.MonteCarlo",
    "model table": "results.model_table.ModelTable",
    "table section": "results.model_table.Section",
    "table cell": "results.model_table.Cell",
    "summary": "results.report.Summary",
    "heading": "results.report.Heading",
    "line": "results.report.Line",
    "table": "results.report.Table",
    "check against r": "migrate.check.report.RCheck",
    "script check": "migrate.check.report.ScriptCheck",
    "comparison": "migrate.check.compare.Comparison",
    "field check": "migrate.check.compare.FieldCheck",
}
_NAMES = {f"spsur_py.{place}": name for name, place in TYPES.items()}
MARK = "spsur_py type"


def class_of(name: str) -> Any:
    """The class that a stored name stands for."""
    if name not in TYPES:
        raise SpsurError(f"This result holds a {name!r} from a newer spsur_py. Upgrade to open it.")
    module, _, own = TYPES[name].rpartition(".")
    return getattr(importlib.import_module(f"spsur_py.{module}"), own)


def _name_of(kind: type) -> str | None:
    """None for another library's class. A user's subclass is stored as our class."""
    places = [f"{own.__module__}.{own.__qualname__}" for own in kind.__mro__]
    ours = next((place for place in places if place.startswith("spsur_py.")), None)
    if ours is not None and ours not in _NAMES:
        raise TypeError(f"{ours} cannot be stored: it has no line in storage.plain.TYPES.")
    return None if ours is None else _NAMES[ours]


def _fields(value: Any) -> dict[str, Any]:
    if hasattr(type(value), "_stored_fields"):
        return dict(value._stored_fields())
    return {
        name: own
        for name, own in vars(value).items()
        if not isinstance(getattr(type(value), name, None), cached_property)
    }


def _built(kind: Any, fields: dict[str, Any]) -> Any:
    if hasattr(kind, "_from_stored"):
        return kind._from_stored(**fields)
    if dataclasses.is_dataclass(kind):
        unknown = fields.keys() - {own.name for own in dataclasses.fields(kind)}
        if unknown:
            raise SpsurError(
                f"This result holds {min(unknown)!r} from a newer spsur_py. Upgrade to open it."
            )
        return kind(**fields)  # type: ignore[operator]
    built = object.__new__(kind)
    vars(built).update(fields)
    return built


def to_plain(value: Any, seen: dict[int, tuple[Any, Any]] | None = None) -> Any:
    """An object that occurs twice is stored once, since shared weights must stay one object."""
    seen = {} if seen is None else seen
    if type(value) in (tuple, list):
        return type(value)(to_plain(own, seen) for own in value)
    if type(value) is dict:
        return {key: to_plain(own, seen) for key, own in value.items()}
    if isinstance(value, str):
        return str(value) if type(value).__module__.startswith("spsur_py.") else value
    name = None if type(value) in (int, float) else _name_of(type(value))
    if name is None:
        return _trimmed(value) if "pandas" in type(value).__module__ else value
    if id(value) not in seen:
        # Holding the object keeps its id from being used again.
        seen[id(value)] = value, {MARK: name, **to_plain(_fields(value), seen)}
    return seen[id(value)][1]


def _trimmed(value: Any) -> Any:
    """Without what pandas keeps of a larger table: its attributes, and labels that no row has."""
    import pandas as pd

    if isinstance(value, pd.MultiIndex):
        return value.remove_unused_levels()
    if isinstance(value, pd.DataFrame | pd.Series):
        attributes = {key: entry for key, entry in value.attrs.items() if key == "pdata_index"}
        value = value.set_axis(_trimmed(value.index))
        value.attrs = attributes
    return value


def from_plain(plain: Any, seen: dict[int, Any] | None = None) -> Any:
    """Undo `to_plain`."""
    seen = {} if seen is None else seen
    if type(plain) in (tuple, list):
        return type(plain)(from_plain(own, seen) for own in plain)
    if type(plain) is not dict:
        return plain
    if id(plain) not in seen:
        fields = {key: from_plain(own, seen) for key, own in plain.items()}
        name = fields.pop(MARK, None)
        seen[id(plain)] = fields if name is None else _built(class_of(name), fields)
    return seen[id(plain)]
