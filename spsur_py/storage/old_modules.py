"""Stand-ins for the modules and classes that old pickles name.

Pickle imports each class by its old name. A result gets today's class, and `format1` fills it in.
A part gets any class at all, since `format1` reads it as a bag of its old fields.
"""

from __future__ import annotations

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# By old module and class, the kind in format 2. No module of today may take the name of one that
# holds a result, unless it has that class.
_RESULTS = {
    "rcheck.check": {"RCheck": "check against r"},
    "results.call": {"Call": "call"},
    "results.fit": {"SpsurFit": "sur fit"},
    "results.fit_parts": {"LogLikelihood": "log-likelihood", "Residuals": "residuals"},
    "results.fit_summary": {"FitSummary": "fit summary"},
    "results.gs3sls": {"Gs3slsFit": "instrumented fit"},
    "results.hypothesis": {"HypothesisTest": "test", "HypothesisTests": "tests"},
    "results.impacts": {"Impacts": "impacts"},
    "results.model_table": {"ModelTable": "model table"},
    "results.montecarlo": {"MonteCarlo": "monte carlo"},
    "results.report": {"Summary": "summary"},
    "results.search": {"SpecificationSearch": "specification search"},
    "results.serial_fit": {
        "SpremlFit": "serial fit",
        "_CallableLogLikelihood": "log-likelihood",
        "_RawResiduals": "residuals",
    },
    "results.simulated": {"SimulatedData": "simulated data"},
    "results.surpanel": {"SurPanelFit": "components fit"},
    "weights.matrix": {"Weights": "weights"},
    "weights.neighbours": {
        "LinkValues": "link values",
        "NearestNeighbours": "nearest neighbours",
        "Neighbours": "neighbours",
    },
}
# The same for the parts. None marks one that a fit's conversion takes apart.
_PARTS: dict[str, dict[str, str | None]] = {
    "api.comparison": {"Doubt": None},
    "design.model": {"Model": "model", "Recipe": "recipe"},
    "design.model_matrix": {"Coding": "coding", "ModelMatrix": "model matrix"},
    "design.restrictions": {"Restrictions": "restrictions"},
    "design.sample": {"Sample": "sample"},
    "design.syntax": {"Node": "node"},
    "design.system": {"Equation": "equation", "Regressor": "regressor", "System": "system"},
    "design.terms": {"Terms": "terms"},
    "estimators.likelihood": {"Structure": "structure"},
    "estimators.ml": {"Search": "search"},
    "estimators.serial_ml": {"Components": None, "SerialEstimates": None, "Summit": None},
    "estimators.surpanel_process": {"ErrorProcess": None, "Specification": None},
    "inference.impacts": {"Effects": "average impacts"},
    "inference.information": {"DeltaScore": "scores", "Information": None},
    "inference.instruments": {"Strength": "instrument strength"},
    "inference.surpanel_estimates": {"PanelEstimates": None},
    "rcheck.compare": {"Comparison": "comparison", "FieldCheck": "field check"},
    "results.estimates": {"Estimates": None, "MLSettings": None},
    "results.gs3sls": {"InstrumentChecks": "instrument checks"},
    "results.impacts": {"EquationImpacts": "equation impacts"},
    "results.model_table": {"Cell": "table cell", "Section": "table section"},
    "results.report": {"Heading": "heading", "Line": "line", "Table": "table"},
    "results.search": {"Step": "search step"},
    "results.simulated": {"Regressors": "simulated regressors"},
    "results.spelling": {"Spelling": "spelling"},
    "weights.origin": {"Origin": "origin"},
}
PART_KINDS = {name: kind for classes in _PARTS.values() for name, kind in classes.items()}


class _Switches(tuple[bool, ...]):
    """Whether a serial panel has random effects, serial correlation, a spatial error and a lag."""

    def __new__(cls, *switches: bool) -> _Switches:
        return super().__new__(cls, switches)


class OldModules:
    """An import hook. It comes last, so it is asked only for modules that do not exist."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        old, known = name.removeprefix("spsur_py."), {*_RESULTS, *_PARTS}
        if old == name or not any(f"{module}.".startswith(f"{old}.") for module in known):
            return None
        return ModuleSpec(name, cls, is_package=old not in known)  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        from spsur_py.storage.schema import SCHEMA

        results = _RESULTS.get(module.__name__.removeprefix("spsur_py."), {})
        for name, kind in results.items():
            setattr(module, name, SCHEMA[kind].cls)
        # A result's parts follow it. Their modules may still exist, but without them.
        for old, classes in _PARTS.items():
            home = importlib.import_module(f"spsur_py.{old}")
            for name in classes.keys() - vars(home).keys():
                bag = type(name, (), {"__module__": home.__name__})
                setattr(home, name, {"Doubt": str, "Components": _Switches}.get(name, bag))
