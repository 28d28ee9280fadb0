"""The serially correlated spatial panel from its NT×NT covariance, as a textbook states it."""

import numpy as np


def covariance(w, periods, variance, effect_variance, serial, error, filtered=False):
    units = len(w)
    spread = np.linalg.inv(np.eye(units) - error * w)
    spatial = spread @ spread.T
    apart = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
    effects = np.kron(np.ones((periods, periods)), spatial if filtered else np.eye(units))
    return effect_variance * effects + variance * np.kron(serial**apart / (1 - serial**2), spatial)


def profile(y, x, w, ratio, serial, error, lag=0.0, filtered=False):
    """The log-likelihood, β, Var(e) and the residuals, with β and Var(e) at their best."""
    periods = len(y) // len(w)
    shape = covariance(w, periods, 1, ratio, serial, error, filtered)
    lagging = np.eye(len(w)) - lag * w
    y = (y.reshape(periods, -1) @ lagging.T).ravel()
    factor = np.linalg.cholesky(shape)
    white = np.linalg.solve(factor, np.column_stack([y, x]))
    beta = np.linalg.lstsq(white[:, 1:], white[:, 0], rcond=None)[0]
    variance = np.mean((white[:, 0] - white[:, 1:] @ beta) ** 2)
    loglik = -len(y) / 2 * (np.log(2 * np.pi * variance) + 1) - np.log(factor.diagonal()).sum()
    return loglik + periods * np.linalg.slogdet(lagging)[1], beta, variance, y - x @ beta


def score_test(y, x, w, restricted, tested, nuisance):
    """LM from finite differences of the covariance. 1, 2 and 3 are Var(μ), serial and error."""
    _, _, variance, residuals = profile(y, x, w, *restricted)
    at = np.array([variance, variance * restricted[0], *restricted[1:]])
    periods = len(y) // len(w)
    precision = np.linalg.inv(covariance(w, periods, *at))
    slopes = [
        precision @ (covariance(w, periods, *at + step) - covariance(w, periods, *at - step)) / 2e-6
        for step in 1e-6 * np.eye(4)[[*tested, *nuisance, 0]]
    ]
    score = np.array([residuals @ s @ precision @ residuals - s.trace() for s in slopes]) / 2
    information = np.array([[(a * b.T).sum() for a in slopes] for b in slopes]) / 2
    rest = slice(len(tested), None)  # whose score is not zero if a variance is on its bound
    whole = score @ np.linalg.solve(information, score)
    return whole - score[rest] @ np.linalg.solve(information[rest, rest], score[rest])


def hessian(function, at, step=1e-4):
    moves = step * np.eye(len(at))

    def mixed(a, b):
        return (
            function(at + a + b)
            - function(at + a - b)
            - function(at - a + b)
            + function(at - a - b)
        )

    return np.array([[mixed(a, b) for a in moves] for b in moves]) / (4 * step**2)
