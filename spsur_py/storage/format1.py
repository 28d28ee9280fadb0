"""Opening pickles of format 1, which name the modules and classes of version 0.1.0.

Pickle imports those modules by name, so `OldModules` stands in for the ones that are gone. A class
that only moved is today's. One that was redesigned opens as a bare record, and `upgrade` rebuilds
the result from it.
"""

from __future__ import annotations

from dataclasses import replace
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

from spsur_py.design.panel import Panel
from spsur_py.errors import SpsurError


class _Record(SimpleNamespace):
    """The fields of a class that is gone."""


class _Components(tuple[bool, ...]):
    """Whether a serial panel has random effects, serial correlation, a spatial error and a lag."""

    def __new__(cls, *switches: bool) -> _Components:
        return super().__new__(cls, switches)


# By old module and class: today's stored name, or what stands in.
OLD_CLASSES: dict[str, dict[str, str | type]] = {
    "api.comparison": {"Doubt": str},
    "design.model_matrix": {"Coding": "coding", "ModelMatrix": "model matrix"},
    "design.syntax": {"Node": "node"},
    "design.terms": {"Terms": "terms"},
    "estimators.likelihood": {"Structure": "structure"},
    "estimators.ml": {"Search": "search"},
    "estimators.serial_ml": {
        "Components": _Components,
        "SerialEstimates": _Record,
        "Summit": _Record,
    },
    "estimators.surpanel_process": {"ErrorProcess": _Record, "Specification": _Record},
    "inference.impacts": {"Effects": "average impacts"},
    "inference.surpanel_estimates": {"PanelEstimates": _Record},
    "rcheck.check": {"RCheck": "check against r"},
    "rcheck.compare": {"Comparison": "comparison", "FieldCheck": "field check"},
    "results.estimates": {"Estimates": _Record, "MLSettings": _Record},
    "results.fit": {"SpsurFit": "sur fit"},
    "results.fit_parts": {"LogLikelihood": "log-likelihood", "Residuals": "residuals"},
    "results.fit_summary": {"FitSummary": "fit summary"},
    "results.gs3sls": {"Gs3slsFit": "instrumented fit", "InstrumentChecks": "instrument checks"},
    "results.serial_fit": {
        "SpremlFit": "serial fit",
        "_CallableLogLikelihood": "log-likelihood",
        "_RawResiduals": "residuals",
    },
    "results.spelling": {"Spelling": "spelling"},
    "results.surpanel": {"SurPanelFit": "components fit"},
}


class OldModules:
    """An import hook. It comes last, so it is asked only for modules that do not exist."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        old = name.removeprefix("spsur_py.")
        if old == name or not any(f"{known}.".startswith(f"{old}.") for known in OLD_CLASSES):
            return None
        return ModuleSpec(name, cls, is_package=old not in OLD_CLASSES)  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        from spsur_py.storage.plain import class_of

        for name, now in OLD_CLASSES.get(module.__name__.removeprefix("spsur_py."), {}).items():
            setattr(module, name, class_of(now) if isinstance(now, str) else now)


def upgrade(result: Any, state: dict[str, Any]) -> None:
    """Fill in a result that pickle has just made empty."""
    from spsur_py.storage.plain import from_plain, to_plain

    if state.get("format", 1) != 1:
        raise SpsurError("This result was saved by a newer spsur_py. Upgrade to open it.")
    fields = state.get("fields", state) if "format" in state else state
    if "spelling" in fields:  # a call
        fields = from_plain(to_plain(fields))
    if "_model" not in fields:
        vars(result).update(fields)
        return
    old = SimpleNamespace(**{name.lstrip("_"): value for name, value in fields.items()})
    # The trip through the plain form gives newer fields their defaults.

    system = vars(old.model.system)
    if "units" in system:
        system["panel"] = Panel(system.pop("units"), system.pop("periods"))
    call, model = from_plain(to_plain([old.call, old.model]))
    convert = _sur if hasattr(old, "kind") else _components if hasattr(old, "process") else _serial
    type(result).__init__(result, call, *convert(old, model))
    # A stored vector of spreml's residuals asks its fit for this method by name.
    vars(result)["_residual_series"] = result._residual_table


def _sur(old: Any, model: Any) -> tuple[Any, Any, Any]:
    from spsur_py.estimators.options import Instruments, Options, Symbols
    from spsur_py.estimators.parameters import SurDetails, sur_estimates

    found, call, checks = old.estimates, old.call, getattr(old, "checks", None)
    options = Options(
        found.estimator,
        old.kind if checks is None else call.get("type", "slm"),
        found.structure,
        Symbols(call.spelling.lag, call.spelling.error),
        het=checks is not None and checks.heteroskedastic,
        standard_errors=found.covariance is not None,
    )
    if found.settings is None:
        lagged, paper = bool(call.get("lag_instr")), call.spelling.is_paper
        options = replace(options, instruments=Instruments(found.highest_power, lagged, paper))
    else:
        settings = found.settings
        options = replace(options, search=settings.search, exact_traces=settings.exact_traces)
    details = SurDetails(found.breusch_pagan, found.marginal, instruments=checks)
    if found.information is not None:
        information = found.information
        details = replace(details, scores=information.deltas, mean_traces=information.mean_traces)
    values = found.beta, found.lag, found.error
    estimates = sur_estimates(
        model.system, options, values, found.covariance, found.sigma, details, found.notes
    )
    estimates = replace(estimates, loglik=found.loglik, converged=found.converged)
    return model, options, estimates


def _serial(old: Any, model: Any) -> tuple[Any, Any, Any]:
    import numpy as np

    from spsur_py.design.model import unnumbered
    from spsur_py.estimators.options import Options, PanelErrors
    from spsur_py.estimators.serial.fit import serial_estimates
    from spsur_py.estimators.serial.ml import Components
    from spsur_py.estimators.sur.likelihood import Structure

    found = old.estimates
    effects, serial, error, lag = found.components = Components(*found.components)
    found.optimum, found.beta_slopes = found.summit, found.beta_drift
    panel = PanelErrors(
        "random" if effects else "pooled", serial, filtered_effects=old.errors.startswith("sem2")
    )
    model = replace(unnumbered(model), slots=np.arange(len(found.beta)))
    options = Options("serial", old.errors, Structure(lag, error), panel=panel)
    return model, options, serial_estimates(model.system, found, list(old.notes))


def _components(old: Any, model: Any) -> tuple[Any, Any, Any]:
    from spsur_py.estimators.components.fit import components_estimates
    from spsur_py.estimators.options import Options, PanelErrors
    from spsur_py.estimators.sur.likelihood import Structure

    own = old.options
    panel = PanelErrors(
        own.effects, False, own.process or "sar", True, own.method, own.moments, own.lee_yu
    )
    structure = Structure(error=bool(own.process), diagonal=own.diagonal)
    kind = f"{own.effects} {own.process or ''}".strip()
    options = Options("components", kind, structure, panel=panel)
    return model, options, components_estimates(model.system, options, old.estimates, old.problems)
