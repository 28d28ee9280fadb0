"""The one way from arrays to estimates."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from spsur_py._types import Array
from spsur_py.design.model import Model
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.influence import Influence
from spsur_py.estimators.options import Estimator, Options
from spsur_py.estimators.sampling import with_sampling_note
from spsur_py.estimators.sur.likelihood import Structure

# Each estimator's module and its `Family` there. Loading them on first use keeps start-up quick.
_FAMILIES: dict[Estimator, str] = {
    "ml": "sur.ML",
    "3sls": "iv.THREE_STAGE",
    "gs3sls": "iv.GENERALISED",
    "serial": "serial.SERIAL",
    "components": "components.COMPONENTS",
}


def _needs_a_system_likelihood(*_: Any) -> Any:
    raise NotImplementedError("only a likelihood of several equations has this")


@dataclass(frozen=True)
class Family:
    """What an estimator provides. All the rest is written once, on its `Estimates`."""

    fit: Callable[[Model, Options], Estimates[Any]]
    influence: Callable[[Model, Options, Estimates[Any]], Influence]
    # For the bootstrap: a function from a multiple for each row's innovations to new data.
    resampler: Callable[[Model, Options, Estimates[Any]], Callable[[Array], Model]]
    # The LM statistic for freeing the fit's common spatial parameters, as far as a structure says.
    constancy_score: Callable[[Model, Options, Estimates[Any], Structure], float] = (
        _needs_a_system_likelihood
    )
    # For each independent part of the innovations: its cross-products, and its observations.
    residual_products: Callable[[Model, Options, Estimates[Any]], list[tuple[Array, int]]] = (
        _needs_a_system_likelihood
    )


def family_of(options: Options) -> Family:
    """The estimator that the options name."""
    module, name = _FAMILIES[options.estimator].split(".")
    part = "scores" if module == "components" else "fit"
    family: Family = getattr(importlib.import_module(f"spsur_py.estimators.{module}.{part}"), name)
    return family


def estimate(model: Model, options: Options) -> Estimates[Any]:
    """Fit the model. Nothing warns: what went wrong is among the notes, for `warn_of`."""
    estimates = family_of(options).fit(model, options)
    if options.estimator in ("serial", "components") and options.method == "ML":
        estimates = with_sampling_note(model.system, estimates)
    if options.covariance.kind is None and not options.het:
        return estimates
    from spsur_py.inference.chosen_covariance import with_covariance

    return with_covariance(model, options, estimates)
