"""The wild bootstrap: flip the signs of the innovations, rebuild the data, and fit again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from spsur_py._types import Array, Indices
from spsur_py.design.model import Model
from spsur_py.errors import DataError, Note, SpsurError, counted
from spsur_py.estimators.estimates import Estimates
from spsur_py.estimators.options import Covariance, Options
from spsur_py.inference.covariances import is_by_unit, row_clusters
from spsur_py.inference.leverage import Leverage
from spsur_py.resources import someone_is_watching
from spsur_py.simulation.experiment import Experiment, Step
from spsur_py.simulation.grid import Cell
from spsur_py.simulation.runner import run


@dataclass(frozen=True, eq=False)
class _Replication:
    """One draw and its fit. A worker gets the fields, and factorises for itself."""

    model: Model
    options: Options
    estimates: Estimates[Any]
    groups: Indices  # the rows of a group share a sign
    size: float  # makes up for what the fit took from the residuals

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @cached_property
    def _resample(self) -> Callable[[Array], Model]:
        return self.options.resampler(self.model, self.estimates)

    def signs(self, generator: np.random.Generator) -> Array:
        signs: Array = generator.choice([-self.size, self.size], self.groups.max() + 1)
        return signs[self.groups]

    def refit(self, signs: Array) -> Array:
        return self.options.fit(self._resample(signs)).values


def bootstrap(
    model: Model, options: Options, estimates: Estimates[Any], leverage: Leverage | None
) -> tuple[Array, str, int | None, list[str]]:
    """The draws, the covariance's name, the number of clusters, and notes."""
    wanted, system = options.covariance, model.within
    groups, by = row_clusters(system, wanted), wanted.cluster_name
    count = int(groups.max()) + 1
    size = count / (count - 1) if leverage is None else 1.0
    if model.is_dynamic:
        # One sign for all of a unit's periods would leave its own dynamics the same in every draw.
        if not is_by_unit(system, groups):
            raise SpsurError(
                "The bootstrap of a dynamic model draws a sign for each unit and period, so it "
                "cannot keep clusters. Use vcov='cluster'."
            )
        groups, by, count = np.arange(system.panel.rows), "unit and period", system.panel.rows
        size = count / (count - system.panel.rank)
    quiet = replace(options, covariance=Covariance(), standard_errors=False, trace=False)
    replication = _Replication(model, quiet.starting_at(estimates), estimates, groups, size**0.5)
    replication.refit(np.ones(system.panel.rows))  # a model that cannot be resampled says so here
    steps = Step(replication.signs, ()), Step(replication.refit, ())
    experiment = Experiment(*steps, [Cell({}, {})], wanted.seed)
    records = run(
        experiment, wanted.draws, wanted.workers, None, someone_is_watching(), "bootstrap"
    )
    draws = np.array([[row[2] for row in own.readings] for own in records if not own.failure])
    failures = [own.failure[2] for own in records if own.failure]
    failed = f"{len(failures):,} of {counted(wanted.draws, 'bootstrap fit')} failed"
    if len(draws) < max(2, wanted.draws / 2):
        raise DataError(f"{failed}. The first: {failures[0]}")
    notes = []
    if failures:
        text = f"{failed}, and are left out. The first: {failures[0]}"
        notes.append(Note("failed-draws", text, warns=True, count=len(failures)))
    # The draws repeat the estimator's bias, which percentiles of them would double.
    errors = draws - draws.mean(axis=0)
    draws = estimates.values + (errors if leverage is None else leverage.widened(errors))
    name = f"wild bootstrap by {by} ({counted(len(draws), 'draw')}, seed {wanted.seed})"
    return draws, name, None if model.is_dynamic else count, [*notes]
