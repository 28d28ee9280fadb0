"""A digest of the user's functions and all that they refer to."""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
from collections.abc import Iterator
from functools import cache
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

import spsur_py


def fingerprint(thing: Any) -> str | None:
    """Equal digests mean equal code and data. Unequal ones, or None, leave the question open."""
    digest = hashlib.sha256(f"{sys.version} {np.__version__} {spsur_py.__version__}".encode())
    try:
        _Describer(SimpleNamespace(write=digest.update), protocol=4).dump(thing)
    except Exception:
        return None
    return digest.hexdigest()


class _Describer(pickle.Pickler):
    """Pickle walks the objects for us. Its output is only hashed, never stored or loaded."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):
            return list, ((thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames),)
        if isinstance(thing, ModuleType | type):
            name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
            if not _is_installed(name):
                raise pickle.PicklingError("the user's own modules and classes may have changed")
            return (str, (name,)) if isinstance(thing, ModuleType) else NotImplemented
        if isinstance(thing, FunctionType):
            if not _is_installed(thing.__globals__.get("__name__", "")):
                return dict, (), _contents(thing)
            if _is_installed(thing.__module__):
                return NotImplemented
        if callable(thing) and hasattr(thing, "__wrapped__"):  # such as functools.cache
            return list, ((thing.__wrapped__,),)
        return NotImplemented


def _contents(function: FunctionType) -> tuple[Any, ...]:
    known = function.__globals__
    used = {name: known[name] for name in _names(function.__code__) if name in known}
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return function.__code__, function.__defaults__, function.__kwdefaults__, enclosed, used


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


@cache
def _is_installed(module: str) -> bool:
    top = module.partition(".")[0]
    if top == "spsur_py" or top in sys.stdlib_module_names:
        return True
    folders = (getattr(sys.modules.get(top), "__file__", None) or "").split(os.sep)
    return "site-packages" in folders or "dist-packages" in folders
