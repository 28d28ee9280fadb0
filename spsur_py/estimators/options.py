"""How a model is to be fitted. The public functions turn their arguments into one `Options`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from spsur_py.estimators.components.process import Method, MomentSet, ProcessKind, UnitEffects
from spsur_py.estimators.sur.likelihood import Structure
from spsur_py.estimators.sur.ml import Search
from spsur_py.inference.covariances import Covariance

Estimator = Literal["ml", "3sls", "gs3sls", "serial", "components"]


@dataclass(frozen=True)
class Symbols:
    """What the user calls the spatial parameters. They serve only in labels and messages."""

    lag: str = "rho"
    error: str = "lambda"


@dataclass(frozen=True)
class Instruments:
    """For the instrumental estimators."""

    highest_power: int = 2  # of W
    lag_outside: bool = False  # whether the outside instruments are lagged too
    projected_sigma: bool = False  # Σ from y − Ẑθ, and not from y − Zθ


@dataclass(frozen=True)
class PanelErrors:
    """How a panel's errors are built, for the "serial" and "components" estimators."""

    effects: UnitEffects = "pooled"
    serial: bool = False
    process: ProcessKind = "sar"  # of the spatial error, if the structure has one
    filtered_effects: bool = False  # whether that process covers the unit effects too
    method: Method = "ml"
    moments: MomentSet = "initial"
    lee_yu: bool = False  # whether removing the unit means costs a period
    joint: bool = False  # False gives splm's standard errors and intervals


@dataclass(frozen=True)
class Options:
    """Everything but the data that decides the estimates."""

    estimator: Estimator
    type: str  # the model's name, such as "slm"
    structure: Structure
    symbols: Symbols = field(default_factory=Symbols)
    search: Search = field(default_factory=Search)
    instruments: Instruments = field(default_factory=Instruments)
    panel: PanelErrors = field(default_factory=PanelErrors)
    covariance: Covariance = field(default_factory=Covariance)
    het: bool = False
    bias_correction: bool = True  # of a dynamic model with unit effects
    standard_errors: bool = True
    exact_traces: bool = False
    trace: bool = False

    @property
    def is_instrumental(self) -> bool:
        return self.estimator in ("3sls", "gs3sls")

    @property
    def solves_responses(self) -> bool:
        """Whether a response among the regressors is endogenous, and not given."""
        return self.is_instrumental or not self.structure.diagonal

    @property
    def method(self) -> str:
        """ML, GM, 3SLS or GS3SLS."""
        is_panel = self.estimator in ("serial", "components")
        return (self.panel.method if is_panel else self.estimator).upper()
