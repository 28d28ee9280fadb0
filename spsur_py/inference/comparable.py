"""Whether the likelihoods of two fits compare, and whether one model holds the other."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np

from spsur_py.inference.nesting import is_common_factor, is_nested, same_weights
from spsur_py.results.fits.fit import Fit


def title(number: int, fit: Any) -> str:
    """A fit's row in a table. Another library's fit has only its class to go by."""
    name = fit._title if isinstance(fit, Fit) else getattr(fit, "type", type(fit).__name__)
    return f"model {number}: {name}"


def why_not_comparable(fits: Sequence[Any]) -> str | None:
    """What keeps the fits' likelihoods from being compared, if anything does."""
    for number, other in enumerate(fits[1:], 2):
        reason = _difference_in_data(fits[0], other)
        if reason:
            return (
                f"Models 1 and {number} were fitted to different data, so their likelihoods "
                f"cannot be compared: {reason}."
            )
    return None


def _absorbed(fit: Fit) -> tuple[bool, bool]:
    panel = fit._model.panel
    return panel.unit_effects or fit._options.panel.effects == "fixed", panel.time_effects


def _difference_in_data(first: Any, other: Any) -> str | None:
    ours = isinstance(first, Fit) and isinstance(other, Fit)
    if ours and _absorbed(first) != _absorbed(other):
        return (
            "fixed effects take out each unit's mean, or each period's, and these differ. "
            "Use hausmantest() or effectstest()"
        )
    counts = first.logLik().nobs, other.logLik().nobs
    if counts[0] != counts[1]:
        return f"they have {counts[0]:,} and {counts[1]:,} observations"
    if ours:
        # Sorted, since a likelihood does not depend on the order of units or equations.
        own, others = (np.sort(fit._system.y, axis=None) for fit in (first, other))
        if own.shape != others.shape or np.abs(own - others).max() > 1e-10 * np.abs(own).max():
            return "their responses differ"
    return None


def is_special_case(small: Any, large: Any) -> bool | None:
    """None for fits from different estimators."""
    if not (isinstance(small, Fit) and isinstance(large, Fit)):
        return None
    few, many = small._options, large._options
    if few.estimator != many.estimator:
        return None
    own, other = few.panel, many.panel
    if own.effects not in ("pooled", other.effects) or own.serial > other.serial:
        return False
    if few.structure.error:
        effects_differ = own.effects == "random" and own.filtered_effects != other.filtered_effects
        if effects_differ or own.process != other.process:
            return False
        # spsurpanel() may have a matrix for each equation.
        each = (islice(cycle(fit._model.sample.weights), small.G) for fit in (small, large))
        if few.estimator == "components" and not all(map(same_weights, *each)):
            return False
    models = small._system, large._system, few.structure, many.structure
    return is_nested(*models) or (few.estimator == "ml" and is_common_factor(*models))
