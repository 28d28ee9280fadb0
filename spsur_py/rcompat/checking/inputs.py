"""A recorded call's arguments, as Python values."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spsur_py.api.files import read_weights
from spsur_py.errors import SpsurError, SpsurWarning
from spsur_py.files.r_frames import r_frame
from spsur_py.rcompat.checking.running import read_saved

# What only says how much R prints, or how R computes something that is exact here.
_IDLE = ("trace", "print_table", "printmodels", "quiet", "trs", "tr", "evalues", "tol.solve")
_CONTROLS = ("tol", "maxit", "fdHess")


class Inputs:
    """Reads each data set and weights matrix once, so that calls share their work."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._read: dict[str, Any] = {}

    def keywords(self, arguments: Mapping[str, Any], as_written: bool = True) -> dict[str, Any]:
        """The arguments for our function of the same name. A fit becomes its key.

        Unless `as_written`, a formula's variables are the columns that R computed for them.
        """
        given = {name: self._value(own) for name, own in arguments.items() if name not in _IDLE}
        env: dict[str, Any] = {}
        for name, own in arguments.items():
            if name in given and _kind(own) == "formula":
                given[name] = own["text" if as_written else "simple"][0]
                values = {**(own["outside"] or {}), **({} if as_written else own["computed"] or {})}
                env |= {key: self._value(value) for key, value in values.items()}
        if "control" in given:
            control = given["control"] or {}
            given["control"] = {key: control[key] for key in _CONTROLS if key in control}
        return given | ({"env": env} if env else {})

    def _value(self, sent: Any) -> Any:
        match _kind(sent):
            case "data" | "weights":
                return self._file(sent)
            case "column":
                return self._file(sent)["value"]
            case "fit":
                return sent["key"].tobytes()
            case "flag":
                return bool(sent["value"][0])
            case "formula":
                return sent["text"][0]
            case "unreadable":
                raise SpsurError(f"An argument could not be taken from R: {sent['reason'][0]}")
        if isinstance(sent, dict):
            return {name: self._value(own) for name, own in sent.items()}
        if isinstance(sent, pd.DataFrame):
            named = sent.columns.inferred_type == "string"
            return sent.reset_index(drop=True) if named else sent.to_numpy()
        if isinstance(sent, pd.Series | np.ndarray):
            return np.asarray(sent) if len(sent) != 1 else _number(np.asarray(sent)[0])
        return sent[0] if len(sent or ()) == 1 else sent

    def _file(self, sent: Mapping[str, Any]) -> Any:
        name = sent["file"][0]
        if name not in self._read:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SpsurWarning)  # They concern files, not models.
                if _kind(sent) == "weights":
                    self._read[name] = read_weights(self._folder / name)
                else:
                    self._read[name] = r_frame(read_saved(self._folder / name))
        return self._read[name]


def _kind(sent: Any) -> str | None:
    return sent["kind"][0] if isinstance(sent, dict) and "kind" in sent else None


def _number(value: float) -> float:
    return int(value) if value.is_integer() else float(value)
