"""From pickles that name our modules and classes to the plain form of format 2.

Those are all of format 1, and in format 2 the weights and neighbours that were saved alone.
Pickle makes a result empty, as today's class, and `fill` gives it what its plain form restores to.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from spsur_py.errors import SpsurError
from spsur_py.storage import restore
from spsur_py.storage.old_modules import PART_KINDS
from spsur_py.storage.plain_form import MARK, name_of, to_plain

Plain = dict[str, Any]

# What was only remembered, and is worked out again.
_CACHED = {"model": ("listed",), "system": ("regressors", "equation_of"), "node": ("text",)}


def fill(result: Any, state: Plain) -> None:
    """Fill in a result that pickle has just made empty."""
    if state.get("format", 1) != 1:
        raise SpsurError("This result was saved by a newer spsur_py. Upgrade to open it.")
    kind = name_of(type(result))
    old = _plain(state.get("fields", state), {})
    old = {name.lstrip("_"): value for name, value in old.items() if name != "format"}
    if "model" in old:
        convert = {"serial fit": _serial, "components fit": _components}.get(str(kind), _sur)
        old = {"call": old["call"], "model": old["model"], **convert(old)}
    elif kind == "weights" and "origin" in old:
        old["origin"][MARK] = "origin"
    elif kind == "log-likelihood":
        old["value"] = float(result)
    vars(result).update(vars(restore(2, {MARK: kind, **old})))
    if "model" in old:
        # A stored vector of residuals asks its fit for one of these methods by name.
        vars(result)["_residual_series"] = result._residual_table


def _plain(value: Any, seen: dict[int, Plain]) -> Any:
    """The parts as dicts. Results within them are already today's objects, and stay so."""
    if type(value) in (tuple, list):
        return type(value)(_plain(part, seen) for part in value)
    if type(value) is dict:
        return {key: _plain(part, seen) for key, part in value.items()}
    if type(value).__name__ not in PART_KINDS or not type(value).__module__.startswith("spsur_py."):
        return value
    if id(value) not in seen:
        kind = PART_KINDS[type(value).__name__]
        cached = _CACHED.get(str(kind), ())
        fields = {name: part for name, part in vars(value).items() if name not in cached}
        seen[id(value)] = {MARK: kind, **_plain(fields, seen)}
    return seen[id(value)]


def _of(kind: str, /, **entries: Any) -> Plain:
    return {MARK: kind, **entries}


def _options(estimator: str, kind: str, structure: Plain, **entries: Any) -> Plain:
    parts: Plain = {"search": {}, "instruments": {}, "panel": {}}
    parts["symbols"] = {"lag": "rho", "error": "lambda"}
    return _of("options", estimator=estimator, type=kind, structure=structure, **parts | entries)


def _structure(lag: bool, error: bool, diagonal: bool = False) -> Plain:
    return _of(
        "structure", lag=lag, error=error, common_lag=False, common_error=False, diagonal=diagonal
    )


def _parameters(system: Plain, spatial: dict[str, str]) -> list[Plain]:
    """The coefficients, and then one an equation of each kind in `spatial`, which has its name."""
    parameters = []
    for g, equation in enumerate(system["equations"]):
        for column in equation["regressors"]:
            kind = "regressor" if column["lag_of"] is None else "lagged regressor"
            kind = "intercept" if column["is_intercept"] else kind
            parameters.append((kind, g, column["name"], column["label"]))
    for kind, name in spatial.items():
        parameters += [(kind, g, name, f"{name}_{g + 1}") for g in range(len(system["equations"]))]
    return [
        _of("parameter", kind=kind, equation=g, name=name, label=label)
        for kind, g, name, label in parameters
    ]


def _free(system: Plain, structure: Plain, covariances: int = 1) -> int:
    """The number of free coefficients, spatial parameters and elements of the covariances."""
    size, restrictions = len(system["equations"]), system["restrictions"]
    free = len(_parameters(system, {}) if restrictions is None else restrictions["free"])
    for term in ("lag", "error"):
        if structure[term]:
            free += 1 if structure[f"common_{term}"] else size
    return free + covariances * (size if structure["diagonal"] else size * (size + 1) // 2)


def _sur(old: Plain) -> Plain:
    fitted, system, checks = old["estimates"], old["model"]["system"], old.get("checks")
    structure, call = fitted["structure"], to_plain(old["call"])
    paper = call["spsur_version"].startswith("1.0.0.")
    symbols = {"lag": "lambda", "error": "rho"} if paper else {"lag": "rho", "error": "lambda"}
    options = _options(
        fitted["estimator"],
        old["kind"] if checks is None else call["arguments"].get("type", "slm"),
        structure,
        symbols=symbols,
        het=checks is not None and checks["heteroskedastic"],
        standard_errors=fitted["covariance"] is not None,
    )
    if fitted["settings"] is None:
        options["instruments"] = {
            "highest_power": fitted["highest_power"],
            "lag_outside": bool(call["arguments"].get("lag_instr")),
            "projected_sigma": paper,
        }
    else:
        options |= {name: fitted["settings"][name] for name in ("search", "exact_traces")}
    details = _of("sur details", breusch_pagan=fitted["breusch_pagan"], instruments=checks)
    details["marginal"] = fitted["marginal"]
    if (information := fitted["information"]) is not None:
        details |= {"scores": information["deltas"], "mean_traces": information["mean_traces"]}
    # The values and their covariance had places for all G lags and G errors.
    size, covariance = len(system["equations"]), fitted["covariance"]
    present = np.repeat(
        [True, structure["lag"], structure["error"]], [len(fitted["beta"]), size, size]
    )
    spatial = {f"spatial {term}": name for term, name in symbols.items() if structure[term]}
    free, observations = _free(system, structure), size * system["units"] * system["periods"]
    estimates = _of(
        "estimates",
        parameters=tuple(_parameters(system, spatial)),
        values=np.concatenate([fitted["beta"], fitted["lag"], fitted["error"]])[present],
        covariance=None if covariance is None else covariance[np.ix_(present, present)],
        free=free,
        observations=observations,
        t_df=observations - free if observations > free else None,
        details=details,
        **{name: fitted[name] for name in ("sigma", "loglik", "converged", "notes")},
    )
    return {"options": options, "estimates": estimates}


def _serial(old: Plain) -> Plain:
    fitted, model = old["estimates"], old["model"]
    system, count = model["system"], len(fitted["beta"])
    for regressor in system["equations"][0]["regressors"]:
        regressor["label"] = regressor["name"]
    model["slots"] = np.arange(count)
    effects, serial, error, lag = free = np.array(fitted["components"])
    panel = {
        "effects": "random" if effects else "pooled",
        "serial": bool(serial),
        "filtered_effects": old["errors"].startswith("sem2"),
    }
    kinds = ["random effects", "serial correlation", "spatial error", "spatial lag"]
    others = [
        _of("parameter", kind=kind, equation=0, name=name, label=name)
        for kind, name, present in zip(kinds, ["phi", "psi", "lambda", "rho"], free, strict=True)
        if present
    ]
    block = fitted["parameter_covariance"][np.ix_(free, free)]
    slopes = np.vstack([fitted["beta_drift"][:, free], np.eye(len(block))])
    joint = slopes @ np.nan_to_num(block) @ slopes.T
    joint[count:, count:] = block
    joint[:count, :count] += fitted["beta_covariance"]
    estimates = _of(
        "estimates",
        parameters=(*_parameters(system, {}), *others),
        values=np.concatenate([fitted["beta"], fitted["parameters"][free]]),
        covariance=block_diag(fitted["beta_covariance"], block).reshape(joint.shape),
        joint_covariance=joint,
        sigma=np.array([[fitted["variance"]]]),
        free=_free(system, _structure(False, False)) + len(block),
        observations=system["units"] * system["periods"],
        details=None,
        loglik=fitted["summit"]["loglik"],
        converged=fitted["summit"]["converged"],
        notes=tuple(old["notes"]),
    )
    options = _options("serial", old["errors"], _structure(bool(lag), bool(error)), panel=panel)
    return {"options": options, "estimates": estimates}


def _components(old: Plain) -> Plain:
    fitted, system, chosen = old["estimates"], old["model"]["system"], old["options"]
    process = chosen["process"]
    panel = {name: chosen[name] for name in ("effects", "method", "moments", "lee_yu")}
    panel |= {"process": process or "sar", "filtered_effects": True}
    structure = _structure(False, bool(process), chosen["diagonal"])
    parameters = _parameters(system, {"spatial error": "lambda"} if process else {})
    count, periods = len(parameters), system["periods"] - chosen["lee_yu"]
    covariance = block_diag(fitted["beta_covariance"], fitted["error_covariance"])
    estimates = _of(
        "estimates",
        parameters=tuple(parameters),
        values=np.concatenate([fitted["beta"], fitted["error"]])[:count],
        covariance=covariance[:count, :count],
        sigma=fitted["covariances"][0],
        free=_free(system, structure, len(fitted["covariances"])),
        observations=len(system["equations"]) * system["units"] * periods,
        details=fitted["covariances"],
        loglik=fitted["loglik"],
        converged=fitted["converged"],
        notes=tuple(old["problems"]),
    )
    kind = f"{chosen['effects']} {process or ''}".strip()
    return {"options": _options("components", kind, structure, panel=panel), "estimates": estimates}
