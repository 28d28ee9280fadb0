"""A system's list of spatial terms, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spsur_py as sp
from spsur_py.design.panel import Panel
from spsur_py.design.system import Equation, Regressor, SpatialTerm, System
from spsur_py.estimators.reduced_form import Multiplier, ReducedForm, Term
from spsur_py.estimators.sur.likelihood import Structure, Ties

UNITS, PERIODS = 6, 3
GENERATOR = np.random.default_rng(0)
DENSE = GENERATOR.random((2, UNITS, UNITS)) * (1 - np.eye(UNITS)) / UNITS
W, M = (sp.Weights(matrix) for matrix in DENSE)
W_STACKED, M_STACKED = (np.kron(np.eye(PERIODS), w.sparse.toarray()) for w in (W, M))
IDENTITY = np.eye(UNITS * PERIODS)
Y, X = GENERATOR.normal(size=(2, UNITS * PERIODS, 2))
EQUATIONS = tuple(
    Equation(f"y{g}", Y[:, g], X[:, [g]], (Regressor("x", f"x_{g}"),)) for g in range(2)
)
# Two lags in the first equation, none in the second, and an error on another matrix in each.
TERMS = (
    SpatialTerm("spatial lag", 0, W),
    SpatialTerm("spatial lag", 0, M),
    SpatialTerm("spatial error", 0, M),
    SpatialTerm("spatial error", 1, W),
)
SYSTEM = System(EQUATIONS, Panel(UNITS, PERIODS), W, TERMS)
BETA, SPATIAL = np.array([2.0, -1.0]), np.array([0.3, 0.2, -0.4, 0.5])
FIRST_FILTER = IDENTITY - 0.3 * W_STACKED - 0.2 * M_STACKED


def test_residuals_follow_each_terms_equation_and_matrix():
    u = np.column_stack([FIRST_FILTER @ Y[:, 0], Y[:, 1]]) - X * BETA
    assert_allclose(SYSTEM.residuals(BETA, SPATIAL, filtered=False), u)
    innovations = (IDENTITY + 0.4 * M_STACKED) @ u[:, 0], (IDENTITY - 0.5 * W_STACKED) @ u[:, 1]
    assert_allclose(SYSTEM.residuals(BETA, SPATIAL), np.column_stack(innovations))


def test_the_reduced_form_follows_each_terms_matrix():
    together = ReducedForm(SYSTEM, [Term(0, 0, 0, 1, 0, W), Term(1, 0, 0, 1, 0, M)], SPATIAL)
    assert_allclose(together(X), np.column_stack([np.linalg.solve(FIRST_FILTER, X[:, 0]), X[:, 1]]))
    apart = ReducedForm(SYSTEM, [Term(0, 0, 0, 1, 0, W), Term(1, 1, 1, 1, 0, M)], SPATIAL)(X)
    assert_allclose((IDENTITY - 0.3 * W_STACKED) @ apart[:, 0], X[:, 0])
    assert_allclose((IDENTITY - 0.2 * M_STACKED) @ apart[:, 1], X[:, 1])


def test_terms_that_are_left_out_can_be_taken_back():
    errors_only = SYSTEM.with_terms(lag=False, error=True)
    assert (errors_only.terms, errors_only.omitted) == (TERMS[2:], TERMS[:2])
    assert errors_only.with_terms(lag=True, error=True).terms == TERMS


def test_algebra_for_one_matrix_refuses_several():
    with pytest.raises(sp.WeightsError, match="one weights matrix for the spatial error"):
        SYSTEM.filtered(X, SPATIAL[2:])
    with pytest.raises(sp.SpsurError, match="one spatial lag and one error an equation"):
        Structure.of(SYSTEM, Ties())
    assert Structure.of(replace(SYSTEM, terms=TERMS[2:]), Ties()) == Structure(error=True)
    multiplier = Multiplier(2, (Term(0, 0, 0, 1, 0, W), Term(1, 0, 0, 1, 0, M)), (), ())
    with pytest.raises(sp.WeightsError, match="one weights matrix for all terms"):
        _ = multiplier.weights
