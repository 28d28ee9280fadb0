"""The true values against which estimates and tests are judged."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

from spsur_py.errors import SpsurError, listing, suggestion, warn
from spsur_py.simulation.experiment import read_step

# By term, by (label, term), or under None for every term.
Truth = Mapping[Any, float]


def read_truth(truth: Any, settings: Sequence[Mapping[str, Any]]) -> list[Truth]:
    """Each cell's true values."""
    if truth is None:
        return [{} for _ in settings]
    if callable(truth):
        step = read_step("truth", truth, list(settings[0]), None)
        return [_numbers(step([], dict(cell)), cell) for cell in settings]
    return [_numbers(truth, cell) for cell in settings]


def _numbers(truth: Any, cell: Mapping[str, Any]) -> Truth:
    found = {}
    for key, given in truth.items() if hasattr(truth, "items") else [(None, truth)]:
        value = cell.get(given, given) if isinstance(given, str) else given
        if not isinstance(value, Real):
            which = "truth" if key is None else f"The truth of {key!r}"
            raise SpsurError(
                f"{which} must be a number or the name of a number in the grid, not {value!r}."
                f"{suggestion(value, cell)} Write, for example, truth={{'x_1': 2, 'rho_1': 'rho'}}."
            )
        found[key] = float(value)
    return found


def true_value(truth: Truth, cell: Mapping[str, Any], label: str, term: str) -> float:
    """The most specific entry; failing that, the grid's value of the same name."""
    for key in ((label, term), term, None):
        if key in truth:
            return truth[key]
    value = cell.get(term)
    return float(value) if isinstance(value, Real) else float("nan")


def warn_of_unknown_terms(truths: Sequence[Truth], found: Collection[tuple[str, str]]) -> None:
    """A warning and not an error, so that a misspelt name does not cost a whole run."""
    terms = dict.fromkeys(term for _, term in found)
    named = dict.fromkeys(key for truth in truths for key in truth if key is not None)
    unknown = [key for key in named if key not in terms and key not in found]
    if unknown:
        warn(
            f"truth names {listing(map(repr, unknown))}, which estimate never returned."
            f"{suggestion(unknown[0], terms)} The terms are {listing(terms, 20)}."
        )
