"""Spatial seemingly unrelated regressions, with the names of R's spsur.

The names in `__all__` are the public interface; the subpackages behind them may change. Each
name is imported on first use, which keeps start-up quick.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from spsur_py import datasets
    from spsur_py.api.lmtestspsur import lmtestspsur
    from spsur_py.api.spsurml import spsurml
    from spsur_py.errors import (
        ConvergenceWarning,
        DataError,
        FormulaError,
        RestrictionError,
        SpsurError,
        SpsurWarning,
        TooLargeError,
        WeightsError,
    )
    from spsur_py.results.fit import SpsurFit
    from spsur_py.results.hypothesis import HypothesisTest, HypothesisTests
    from spsur_py.weights.matrix import Weights

_NAMES_BY_MODULE = {
    "api.lmtestspsur": "lmtestspsur",
    "api.spsurml": "spsurml",
    "errors": "ConvergenceWarning DataError FormulaError RestrictionError SpsurError "
    "SpsurWarning TooLargeError WeightsError",
    "results.fit": "SpsurFit",
    "results.hypothesis": "HypothesisTest HypothesisTests",
    "weights.matrix": "Weights",
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "FormulaError",
    "HypothesisTest",
    "HypothesisTests",
    "RestrictionError",
    "SpsurError",
    "SpsurFit",
    "SpsurWarning",
    "TooLargeError",
    "Weights",
    "WeightsError",
    "datasets",
    "lmtestspsur",
    "spsurml",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "datasets":
            return importlib.import_module("spsur_py.datasets")
        if name not in _MODULE_OF:
            from spsur_py.errors import suggestion

            raise AttributeError(f"spsur_py has no {name!r}.{suggestion(name, __all__)}")
        found = getattr(importlib.import_module(f"spsur_py.{_MODULE_OF[name]}"), name)
        globals()[name] = found
        return found


def __dir__() -> list[str]:
    return list(__all__)
