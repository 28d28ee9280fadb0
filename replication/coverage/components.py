"""Panels with error components or serial correlation, and their tests."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

import spsur_py as sp
from replication.coverage.design import Design, holds, nearest_weights, rejected

_UNITS, _INDEX = 100, ("unit", "time")
_BETAS, _ERRORS = (1.0, 2.0), (0.7, 0.3)
_SYSTEM = "y1 | y2 ~ x1 + x2 | x3"
_CORRELATED = np.array([[1, 0.5], [0.5, 1]])
_Shares = dict[str, dict[str, float]]


def _covered(fit: Any, truth: Mapping[str, float], label: str) -> dict[str, float]:
    return {f"{label}: {name}": held for name, held in holds(fit.confint(), truth).items()}


def _serial(title: str, periods: int, kinds: str, lag: float, phi: float, psi: float) -> Design:
    """Each error structure is fitted to its own sample."""
    weights = nearest_weights(_UNITS)[0]
    truth = {"(Intercept)": _BETAS[0], "x1": _BETAS[1], "rho": lag, "lambda": 0.5}
    truth |= {"phi": phi, "psi": psi}

    def sample(errors: str, rng: np.random.Generator) -> Any:
        return sp.dgp_spreml(
            weights,
            periods,
            _BETAS,
            spatial_lag=lag,
            spatial_error=truth["lambda"] if "sem" in errors else 0,
            psi=psi if "sr" in errors else 0,
            sigma2_mu=phi if errors.endswith("re") else 0,
            filtered_effects="sem2" in errors,
            seed=rng,
        )

    def generate(rng: np.random.Generator) -> Any:
        return {errors: sample(errors, rng) for errors in kinds.split()}

    def judge(samples: Any) -> _Shares:
        covers: dict[str, float] = {}
        for errors, data in samples.items():
            fit = sp.spreml("y ~ x1", data, _INDEX, weights, errors, lag=bool(lag))
            covers |= _covered(fit, truth, errors)
        return {"covers": covers}

    listed = ", ".join(f"`{errors}`" for errors in kinds.split())
    return Design(f"`spreml`: {listed}", f"{title}, T = {periods}", generate, judge)


def _system(
    call: str, title: str, periods: int, effects: float, variants: Mapping[str, dict[str, Any]]
) -> Design:
    """Two equations with differing regressors. `effects` is the unit effects' variance."""
    weights = nearest_weights(150)[0]
    labels = "(Intercept)_1", "x1_1", "x2_1", "(Intercept)_2", "x3_2"
    truth = dict.fromkeys(labels, 1.0) | {"lambda_1": _ERRORS[0], "lambda_2": _ERRORS[1]}
    processes = dict.fromkeys(options.get("errors", "sar") for options in variants.values())

    def generate(rng: np.random.Generator) -> Any:
        return {
            errors: sp.dgp_spsurpanel(
                weights,
                periods,
                p=[3, 2],
                Sigma_mu=max(effects, 1e-12) * _CORRELATED,
                errors=errors,
                spatial_error=_ERRORS if errors else 0,
                seed=rng,
            )
            for errors in processes
        }

    def judge(samples: Any) -> _Shares:
        covers: dict[str, float] = {}
        tests = {}
        for label, options in variants.items():
            data = samples[options.get("errors", "sar")]
            fit = sp.spsurpanel(_SYSTEM, data, _INDEX, weights, **options)
            covers |= _covered(fit, truth, label)
            if fit.effects == "random" and "moments" not in options:
                tests[f"{label}: Hausman"] = sp.hausmantest(fit)
        return {"covers": covers, "rejects": rejected(tests)}

    return Design(call, f"{title}, T = {periods}", generate, judge)


def _variants(processes: str, methods: str, **shared: str) -> dict[str, dict[str, Any]]:
    return {
        f"{errors} {method}": {"errors": None if errors == "none" else errors, "method": method}
        | shared
        for errors in processes.split()
        for method in methods.split()
    }


def _bsjk() -> Design:
    """Each test meets a sample with no dependence, and one with all that its null allows."""
    weights = nearest_weights(_UNITS)[0]
    present: dict[str, dict[str, Any]] = {
        "all": {},
        "C.1": {"psi": 0.5, "sigma2_mu": 1},
        "C.2": {"spatial_error": 0.6, "sigma2_mu": 1},
        "C.3": {"spatial_error": 0.6, "psi": 0.5},
        "C.4": {"sigma2_mu": 1},
        "C.5": {"psi": 0.5},
        "C.6": {"spatial_error": 0.6},
    }

    def generate(rng: np.random.Generator) -> Any:
        return {name: sp.dgp_spreml(weights, 5, **kept, seed=rng) for name, kept in present.items()}

    def judge(samples: Any) -> _Shares:
        tests: dict[str, Any] = {}
        for name, data in samples.items():
            for statistic in ("lm", "lr") if name in ("all", "C.3") else ("lm",):
                found = sp.bsjktest("y ~ x1", data, _INDEX, weights, name, statistic)
                if isinstance(found, sp.HypothesisTests):
                    tests |= {f"{statistic} {test.method}, no dependence": test for test in found}
                else:
                    tests[f"{statistic} {name}"] = found
        return {"rejects": rejected(tests)}

    return Design("`bsjktest`, LM and LR", "All 13 tests, T = 5", generate, judge)


def _millo(periods: int) -> Design:
    weights = nearest_weights(_UNITS)[0]
    process: dict[str, Any] = {"spatial_error": 0.5, "sigma2_mu": 1}

    def generate(rng: np.random.Generator) -> Any:
        return [
            sp.dgp_spreml(weights, periods, _BETAS, spatial_lag=lag, **process, seed=rng)
            for lag in (0, 0.7)
        ]

    def judge(samples: Any) -> _Shares:
        tests = {
            f"{transform}, lag={lag}": sp.serialtest(
                "y ~ x1", data, _INDEX, weights, transform, lag
            )
            for transform in ("od", "fe")
            for lag, data in zip((False, True), samples, strict=True)
        }
        return {"rejects": rejected(tests)}

    return Design("`serialtest`", f"With and without a lag, T = {periods}", generate, judge)


def _across_equations(effects: Any, variance: float) -> Design:
    """Uncorrelated equations with one spatial error."""
    weights, same = nearest_weights(_UNITS)[0], np.eye(2)

    def generate(rng: np.random.Generator) -> Any:
        shapes: dict[str, Any] = {"p": [3, 2], "Sigma_mu": variance * same, "Sigma_v": same}
        return sp.dgp_spsurpanel(weights, 3, **shapes, spatial_error=0.6, seed=rng)

    def judge(data: Any) -> _Shares:
        fit = sp.spsurpanel(_SYSTEM, data, _INDEX, weights, effects=effects)
        tests = {f"diagonal {kind}": sp.diagonalitytest(fit, kind) for kind in ("lm", "lr")}
        for kind in ("lm", "lr", "wald"):
            tests[f"constant {kind}"] = sp.constancytest(fit, statistic=kind)
        tests["slopes wald"] = sp.wald_betas(fit, "x1_1 = x3_2")
        tests["slopes lr"] = sp.lr_betas(fit, R="x1_1 = x3_2")
        return {"rejects": rejected(tests)}

    call = "`diagonalitytest`, `constancytest`, `wald_betas`, `lr_betas`"
    title = f"`spsurpanel`, {effects} effects of variance {variance:g}, T = 3"
    return Design(call, title, generate, judge)


def _no_effects() -> Design:
    """The variances that are tested lie on their bound."""
    weights = nearest_weights(_UNITS)[0]

    def generate(rng: np.random.Generator) -> Any:
        nothing = 1e-12 * np.eye(2)
        return sp.dgp_spsurpanel(
            weights, 3, p=[3, 2], Sigma_mu=nothing, spatial_error=0.6, seed=rng
        )

    def judge(data: Any) -> _Shares:
        single = [sp.spreml("y2 ~ x3", data, _INDEX, weights, kind) for kind in ("sem", "sem2re")]
        pooled = sp.spsurpanel(_SYSTEM, data, _INDEX, weights, effects="pooled")
        p_values = {
            "phi": single[1].pvalues["phi"],
            "anova, one equation": sp.anova(*single)["p.val"].iloc[1],
            "anova, two": sp.anova(pooled, pooled.update(effects="random"))["p.val"].iloc[1],
        }
        return {"rejects": {name: float(p < 0.05) for name, p in p_values.items()}}

    return Design("`anova`, `spreml`'s test of phi", "No random effects, T = 3", generate, judge)


_MOMENTS = {
    name: {"method": "gm", "moments": name}
    for name in ("weights", "fullweights", "anova", "averaged")
}
_RANDOM = "`spsurpanel`, random effects"
DESIGNS: dict[str, Callable[[], Design]] = {
    "spreml-lag": partial(_serial, "Lag 0.8", 2, "ols re sr sem", 0.8, 1, 0.9),
    "spreml-full": partial(_serial, "Lag 0.7", 4, "semsr sem2re semsrre", 0.7, 1, 0.5),
    "spreml-ridge": partial(_serial, "psi = 0.6", 3, "srre", 0, 1, 0.6),
    "spreml-small": partial(_serial, "phi = 0.03", 4, "sem2srre semre", 0, 0.03, 0.3),
    "spsurpanel-random": partial(
        _system, f"{_RANDOM}; `hausmantest`", "ML and GM", 2, 1, _variants("sar sma none", "ml gm")
    ),
    "spsurpanel-small": partial(
        _system, f"{_RANDOM}; `hausmantest`", "Variance 0.02", 3, 0.02, _variants("sar", "ml gm")
    ),
    "spsurpanel-moments": partial(_system, _RANDOM, "The other moments", 3, 1, _MOMENTS),
    **{
        f"spsurpanel-{effects}": partial(
            _system,
            f'`spsurpanel(effects="{effects}")`',
            "ML and GM",
            periods,
            float(effects == "fixed"),
            _variants(processes, "ml gm", effects=effects),
        )
        for effects, periods, processes in [
            ("fixed", 2, "sar sma"),
            ("pooled", 2, "sar"),
            ("averaged", 5, "sar"),
        ]
    },
    "bsjk": _bsjk,
    "millo-3": partial(_millo, 3),
    "equations-small": partial(_across_equations, "random", 0.02),
    "equations-fixed": partial(_across_equations, "fixed", 1),
    "no-effects": _no_effects,
}
