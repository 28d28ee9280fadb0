"""Opening pickles of format 2, in which time effects could be columns of the model."""

from __future__ import annotations

from typing import Any

import numpy as np

from spsur_py._types import Mask
from spsur_py.storage.plain import MARK

_DUMMY = "period effect"


def upgrade(plain: Any, seen: set[int] | None = None) -> None:
    """Change the plain form of format 2 into that of format 3, in place."""
    seen = set() if seen is None else seen
    if type(plain) not in (dict, list, tuple) or id(plain) in seen:
        return
    seen.add(id(plain))
    kind = plain.get(MARK) if type(plain) is dict else None
    if kind == "system":
        plain["panel"] = {
            MARK: "panel",
            "units": plain.pop("units"),
            "periods": plain.pop("periods"),
        } | _effects(plain)
    elif kind == "sur details" and plain["correction"] == "step":
        plain["correction"] = "no root"
    elif kind == "model":
        plain |= _effects(plain)
        _drop_columns(plain)
    elif kind == "estimates":
        plain.pop("unbounded")
        _drop_estimates(plain)
    for part in plain.values() if type(plain) is dict else plain:
        upgrade(part, seen)


def _effects(plain: dict[str, Any]) -> dict[str, Any]:
    old = plain.pop("absorbed", None)
    if old is None:
        return {}
    name = ("pooled", "unit", "time", "twoways")[old["unit"] + 2 * old["time"]]
    return {"effects": name, "lee_yu": old["lee_yu"]}


def _kept(items: tuple[Any, ...], keep: Mask) -> tuple[Any, ...]:
    return tuple(item for item, stays in zip(items, keep, strict=True) if stays)


def _drop_columns(model: dict[str, Any]) -> None:
    """The dummies are each equation's last columns, and no restriction names them."""
    system = model["system"] = dict(model["system"])  # another model may share it
    masks = [
        np.array([regressor["role"] != _DUMMY for regressor in equation["regressors"]], dtype=bool)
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


def _drop_estimates(estimates: dict[str, Any]) -> None:
    keep = np.array([parameter["kind"] != _DUMMY for parameter in estimates["parameters"]], bool)
    estimates["parameters"] = _kept(estimates["parameters"], keep)
    estimates["values"] = estimates["values"][keep]
    if estimates["covariance"] is not None:
        estimates["covariance"] = estimates["covariance"][np.ix_(keep, keep)]
    if estimates["draws"] is not None:
        estimates["draws"] = estimates["draws"][:, keep]
