"""bsjktest: the tests of Baltagi, Song, Jung and Koh for a panel's errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spsur_py.api.calls import r_call
from spsur_py.api.serial_panel import check_periods, panel_model
from spsur_py.api.specify import (
    read_recipe,
)
from spsur_py.design.sample import sample_lines
from spsur_py.errors import DataError, choose, warn_of
from spsur_py.estimators.cautions import refuse_past_responses
from spsur_py.estimators.serial.fit import MEANINGS, search_notes
from spsur_py.estimators.serial.likelihood import SerialLikelihood
from spsur_py.estimators.serial.ml import Components, Optimum, highest_peak, natural_parameters
from spsur_py.inference.serial_scores import score_statistic
from spsur_py.results.call import Call
from spsur_py.results.hypothesis import HypothesisTest, HypothesisTests

# What each test's null sets to zero, and what it leaves free.
_TESTS = {
    "J": ("error serial effects", ""),
    "M.1": ("error", ""),
    "M.2": ("serial", ""),
    "M.3": ("effects", ""),
    "M.4": ("error serial", ""),
    "M.5": ("error effects", ""),
    "M.6": ("serial effects", ""),
    "C.1": ("error", "serial effects"),
    "C.2": ("serial", "error effects"),
    "C.3": ("effects", "error serial"),
    "C.4": ("error serial", "effects"),
    "C.5": ("error effects", "serial"),
    "C.6": ("serial effects", "error"),
}
_WORDS = {"error": "spatial error", "serial": "serial correlation", "effects": "random effects"}
_WRONG_IN_SPLM = ("C.1", "C.2", "C.3")
_SPLM_NOTE = "R's splm prints another value for {}: its formula is not the score test. [splm-bsjk]"
_BOUNDARY_NOTE = "A variance cannot be negative, so LR tests of random effects are one-sided."


@r_call()
def bsjktest(
    call: Call,
    /,
    formula: str,
    data: Any,
    index: str | Sequence[str] | None = None,
    listw: Any = None,
    test: str = "J",
    statistic: str = "lm",
    *,
    na_action: str | None = None,
    zero_policy: bool | None = None,
    w: Any = None,
    order: str | Sequence[str] | None = None,
    env: Mapping[str, Any] | None = None,
) -> HypothesisTest | HypothesisTests:
    """Test a panel's errors for spatial correlation, serial correlation and random effects.

    Parameters
    ----------
    formula, data, index, listw, na_action, zero_policy, w
        As for `spreml`.
    test : str
        "J" tests all three at once. "M.1", "M.2" and "M.3" test the spatial error, serial
        correlation and random effects, each assuming that the other two are absent; "C.1", "C.2"
        and "C.3" do so allowing for the other two. "M.4" (spatial and serial), "M.5" (spatial and
        effects) and "M.6" (serial and effects) test pairs, and "C.4" to "C.6" test the same pairs
        allowing for the third. "all" gives the 13 as one table.
    statistic : {"lm", "lr"}
        The score test or the likelihood ratio.
    order, env : optional
        As in `spsurml`.

    Returns
    -------
    HypothesisTest, or HypothesisTests for "all"
        A test's `restricted` holds phi, psi and lambda (the spatial error) under its null.

    References
    ----------
    Baltagi, Song, Jung and Koh (2007), Journal of Econometrics 140, 5-51.

    Examples
    --------
    >>> import spsur_py as sp
    >>> W = sp.nb2listw(sp.cell2nb(7, 7))
    >>> data = sp.dgp_spreml(W, 7, [5, 0.5], psi=0.5, sigma2_mu=1, seed=1)
    >>> tests = sp.bsjktest("y ~ x1", data, ("unit", "time"), W, test="all")
    >>> tests["C.1"].p_value < 0.05, tests["C.2"].p_value < 0.05
    (False, True)
    """
    test = choose("test", test.upper() if str(test).upper() in _TESTS else test, [*_TESTS, "all"])
    statistic = choose("statistic", str(statistic).lower(), ("lm", "lr"))
    names = list(_TESTS) if test == "all" else [test]
    widest = _components(" ".join(part for name in names for part in _TESTS[name]))
    recipe = read_recipe(call, listw, None, zero_policy, index, order, na_action, env)
    model = panel_model(call, formula, data, recipe)
    refuse_past_responses(model, "unit effects or serial correlation")
    check_periods(model, widest.fewest_periods, widest.serial, f"test={test!r}")
    likelihood = SerialLikelihood(model.system, lag=False, error=widest.error)
    optima: dict[Components, Optimum] = {}
    troubles: list[str] = []

    def optimum_of(components: Components, nested: Optimum | None = None) -> Optimum:
        known = optima.get(components)
        if known is None or (nested is not None and nested.loglik > known.loglik + 1e-8):
            optima[components] = highest_peak(likelihood, components, nested=nested)
        return optima[components]

    def run(name: str) -> HypothesisTest:
        tested, nuisance = map(_components, _TESTS[name])
        null = optimum_of(nuisance)
        restricted = natural_parameters(null.values, likelihood.periods)[:3].tolist()
        details: dict[str, Any] = {"restricted": dict(zip(MEANINGS, restricted, strict=False))}
        notes = sample_lines(model.sample)
        remarks = search_notes(null)
        if statistic == "lr":
            both = _components(" ".join(_TESTS[name]))
            free = optimum_of(both, null)
            value = max(0.0, 2 * (free.loglik - null.loglik))
            details |= {"llik_res": null.loglik, "llik_unr": free.loglik}
            remarks += search_notes(free)
            notes += [_BOUNDARY_NOTE] * tested.effects
        else:
            try:
                value = score_statistic(likelihood, null.values, tested.mask, nuisance.mask)
            except np.linalg.LinAlgError:
                raise DataError(
                    f"Test {name} cannot tell its parameters apart with these weights and periods."
                ) from None
            if name in _WRONG_IN_SPLM:
                notes.append(_SPLM_NOTE.format("C.1 to C.3" if test == "all" else name))
        troubles.extend(remarks)
        method = f"Baltagi, Song, Jung and Koh {statistic.upper()} test {name}"
        return HypothesisTest(
            name if test == "all" else method,
            value,
            sum(tested),
            _null_in_words(*_TESTS[name], brief=test == "all"),
            distribution="chibar2" if statistic == "lr" and tested.effects else "chi2",
            details=details,
            notes=tuple(dict.fromkeys(notes + remarks)),
        )

    tests = [run(name) for name in names]
    warn_of(troubles)
    if test != "all":
        return tests[0]
    title = f"Baltagi, Song, Jung and Koh {statistic.upper()} tests"
    key = "spatial: spatial error; serial: AR(1) correlation; effects: random unit effects."
    return HypothesisTests(title, tests, [key], heading=f"{statistic.upper()}-Stat.")


def _components(names: str) -> Components:
    return Components(**dict.fromkeys(names.split(), True))


def _null_in_words(tested: str, nuisance: str, brief: bool) -> str:
    words = {name: name.replace("error", "spatial") for name in _WORDS} if brief else _WORDS
    *first, last = (words[name] for name in tested.split())
    null = f"no {', '.join(first)} or {last}" if first else f"no {last}"
    if nuisance:
        return f"{null}, allowing {' and '.join(words[name] for name in nuisance.split())}"
    absent = [word for name, word in words.items() if name not in tested.split()]
    return f"{null}, assuming no {' or '.join(absent)}" if absent else null
