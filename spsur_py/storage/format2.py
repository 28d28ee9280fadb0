"""From the plain form of format 2 to that of format 3. This is data: no class of today is named.

Format 2 had a kind for every class, and an entry for every field, under the field's own name.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from spsur_py._types import Mask
from spsur_py.storage.plain_form import MARK

Plain = dict[str, Any]
_DUMMY = "period effect"  # time effects could be columns of the model

# The parts whose entries now stand beside those of their owner.
_JOINED = {
    "coding": ("terms",),
    "options": ("structure", "search", "instruments", "panel"),
    "equation impacts": ("effects",),
    "response": ("multiplier",),
    "simulated data": ("regressors",),
}
# One kind held the settings of all estimators. Each now keeps only these of them.
_SETTINGS = {
    "ml": "tolerance most_rounds fixed_rounds exact interval start exact_traces bias_correction",
    "3sls": "highest_power lag_outside projected_sigma",
    "gs3sls": "highest_power lag_outside",
    "serial": "effects serial filtered_effects joint",
    "components": "effects process by_moments moments lee_yu",
}
_DROPPED = {"estimates": ("unbounded",), "origin": ("sums",)}
# What stands for an entry that the earliest results lack, where its field has no default.
_LACKING: dict[str, Plain] = {
    "impacts": {"horizon": None, "response": None, "covariance_name": "classical"},
    "model table": {"math": None, "fits": {}},
}


def upgraded(plain: Any, seen: dict[int, tuple[Any, Any]] | None = None) -> Any:
    """The parts are upgraded before their owner, and one that is shared stays shared."""
    seen = {} if seen is None else seen
    if type(plain) in (tuple, list):
        return type(plain)(upgraded(part, seen) for part in plain)
    if type(plain) is not dict:
        return plain
    if id(plain) not in seen:
        entries = {key: upgraded(part, seen) for key, part in plain.items()}
        seen[id(plain)] = plain, _upgraded_kind(entries) if MARK in entries else entries
    return seen[id(plain)][1]


def _upgraded_kind(old: Plain) -> Any:
    kind = old[MARK]
    new = {key.lstrip("_"): old[key] for key in old if key not in _DROPPED.get(kind, ())}
    new = _LACKING.get(kind, {}) | new
    if "notes" in new and kind != "comparison":
        new["notes"] = tuple(map(_coded, new["notes"]))
    for part in _JOINED.get(kind, ()):
        entries = new.pop(part)
        new = entries | new
    if kind == "explained estimates":
        return new["values"]
    if absorbed := new.pop("absorbed", None):  # of a model or a system
        effects = ("pooled", "unit", "time", "twoways")[absorbed["unit"] + 2 * absorbed["time"]]
        new |= {"effects": effects, "lee_yu": absorbed["lee_yu"]}
    if kind == "call":
        new["spsur_version"] = new.pop("spelling")["version"]
    elif kind == "sample" and new.get("origin"):
        new["origin"].pop("sums", None)  # they gave away the totals of columns
    elif kind == "model":
        _drop_dummy_columns(new)
    elif kind == "options":
        symbols = new.pop("symbols")
        new["lag_symbol"], new["error_symbol"] = symbols["lag"], symbols["error"]
        estimator, new["by_moments"] = new.pop("estimator"), new.pop("method", None) == "gm"
        new[MARK] = f"{estimator} options"
        for name in set(" ".join(_SETTINGS.values()).split()) - set(_SETTINGS[estimator].split()):
            new.pop(name, None)
    elif kind == "equation impacts" and not new.get("names"):
        new["names"] = [label.removesuffix(f"_{new['number']}") for label in new["labels"]]
    elif kind == "response":
        weights = new.pop("weights")
        for side in ("feedback", "inputs"):
            new[side] = tuple(term | {"weights": weights} for term in new[side])
    elif "model" in new and "options" in new:
        _list_spatial_terms(new)
    elif kind == "estimates":
        _drop_dummy_estimates(new)
    elif kind == "sur details" and new.get("correction") == "step":
        new["correction"] = "no root"
    return new


def _coded(text: str) -> Plain:
    """A note was text alone. Only that on a unit root changes what else is printed."""
    unit_root = text.startswith("The estimates are within sampling error of a unit root")
    code = "unit-root" if unit_root else "unknown"
    return {MARK: "note", "code": code, "text": str(text), "warns": False, "values": {}}


def _list_spatial_terms(fit: Plain) -> None:
    """The options said whether there were lags and errors, and the system held two matrices."""
    model, options = fit["model"], dict(fit["options"])  # other fits may share these
    system = dict(model["system"])
    size, given = len(system["equations"]), model["sample"]["weights"]
    matrices = {"lag": [system["weights"]] * size, "error": [system.pop("error_weights")] * size}
    if options[MARK] == "components options" and options["error"] and len(given) == size:
        matrices["error"] = given
    system["terms"] = system["omitted"] = ()
    for name, by_equation in matrices.items():
        system["terms" if options.pop(name) else "omitted"] += tuple(
            {MARK: "spatial term", "kind": f"spatial {name}", "equation": g, "weights": weights}
            for g, weights in enumerate(by_equation)
            if weights is not None
        )
    fit["model"], fit["options"] = model | {"system": system}, options


def _kept(items: tuple[Any, ...], keep: Mask) -> tuple[Any, ...]:
    return tuple(item for item, stays in zip(items, keep, strict=True) if stays)


def _drop_dummy_columns(model: Plain) -> None:
    """The dummies are each equation's last columns, and no restriction names them."""
    system = model["system"] = dict(model["system"])  # another model may share it
    masks = [
        np.array([regressor.get("role") != _DUMMY for regressor in equation["regressors"]], bool)
        for equation in system["equations"]
    ]
    keep = np.concatenate(masks)
    if keep.all():
        return
    system["equations"] = tuple(
        equation | {"x": equation["x"][:, mask], "regressors": _kept(equation["regressors"], mask)}
        for equation, mask in zip(system["equations"], masks, strict=True)
    )
    model["slots"] = np.argsort(np.argsort(model["slots"][keep]))
    if (old := system["restrictions"]) is not None:
        free = keep[old["free"]]
        system["restrictions"] = old | {
            "matrix": old["matrix"][:, keep],
            "basis": old["basis"][keep][:, free],
            "offset": old["offset"][keep],
            "free": (keep.cumsum() - 1)[old["free"][free]],
        }


def _drop_dummy_estimates(estimates: Plain) -> None:
    keep = np.array([parameter["kind"] != _DUMMY for parameter in estimates["parameters"]], bool)
    estimates["parameters"] = _kept(estimates["parameters"], keep)
    estimates["values"] = estimates["values"][keep]
    if estimates["covariance"] is not None:
        estimates["covariance"] = estimates["covariance"][np.ix_(keep, keep)]
    if estimates.get("draws") is not None:
        estimates["draws"] = estimates["draws"][:, keep]
