"""One small panel, with the NT × NT matrices of the textbooks. Rows stack period after period."""

import numpy as np
from scipy import linalg

import spsur_py as sp
from tests.support import nearest

UNITS, PERIODS = 16, 5
ROWS, INDEX, SYSTEM = UNITS * PERIODS, ("unit", "time"), "y1 | y2 ~ x1 | x2"
W = nearest(UNITS, 3).toarray()
LISTW = sp.Weights(W, ids=np.arange(UNITS))
ONE, LAG = np.eye(ROWS), np.kron(np.eye(PERIODS), W)
BY_UNIT, BY_PERIOD = np.tile(np.eye(UNITS), (PERIODS, 1)), np.eye(PERIODS).repeat(UNITS, axis=0)
DUMMIES = {"unit": BY_UNIT, "time": BY_PERIOD, "twoways": np.hstack([BY_UNIT, BY_PERIOD])}
DATA = sp.dgp_panel(
    LISTW, PERIODS, spatial_lag=[0.4, 0.2], spatial_error=0.3, effects="twoways", seed=1
)
Y, X = DATA[["y1", "y2"]].to_numpy(), DATA[["x1", "x2"]].to_numpy()


def fitted(formula=SYSTEM, function=sp.spsurml, data=DATA, **options):
    return function(formula, data, **{"listw": LISTW, "index": INDEX} | options)


def annihilator(*columns):
    """I − X(X′X)⁻X′."""
    basis = linalg.orth(np.column_stack(columns), 1e-10)
    return np.eye(len(basis)) - basis @ basis.T


def correlation(products):
    """Between the first two equations."""
    return products[0, 1] / np.sqrt(products[0, 0] * products[1, 1])


def quadratic(gap, variance):
    return gap @ np.linalg.solve(variance, gap)


def jacobian(function, point, step=1e-6):
    moves = step * np.eye(len(point))
    return np.transpose([function(point + m) - function(point - m) for m in moves]) / (2 * step)


def meat_by_unit(scores, forms, by_unit=BY_UNIT, returning=None):
    """The variance of the summed scores, if units are independent.

    `forms` maps a column to the terms v_i·F_ij·ε_j of its quadratic form, which tie unit i to j.
    They meet those that tie j to i, which come from `returning` if that is given.
    """
    sums, units = by_unit.T @ scores, by_unit.shape[1]
    pairs = np.zeros((2, scores.shape[1], units, units))
    for table, terms in zip(pairs, (forms, returning or forms), strict=True):
        for column, matrix in terms.items():
            table[column] = by_unit.T @ matrix @ by_unit * (1 - np.eye(units))
    shared = np.einsum("kij,lji->kl", *pairs)
    return (sums.T @ sums + (shared + shared.T) / 2) * units / (units - 1)
