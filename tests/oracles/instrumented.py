"""A textbook three-stage estimator and simulated systems, for the instrumented estimators."""

import numpy as np
import pandas as pd
from scipy import linalg

import spsur_py as sp
from tests.support import nearest


def dense_three_stage(
    y,
    z,
    instruments,
    size,
    restrictions=None,
    projected=False,
    structural=False,
    lag=None,
    first=None,
    share=1,
):
    """θ, its covariance and Σ, for rows stacked by equation.

    `projected` takes Σ from y − Ẑθ. `structural` solves Ẑ′Ω(y − Zθ) = 0, and does not centre Σ.
    With `lag`, the stack's W, the covariance allows for what the first stage leaves of Wy.
    `first` is the Σ of the first step. Σ's divisor is R's times `share`.
    """
    basis = linalg.orth(instruments, 1e-10)
    fitted, count = basis @ basis.T @ z, z.shape[1]
    matrix, value = restrictions or (np.zeros((0, count)), [])

    def solve(sigma):
        weighted = fitted.T @ np.kron(np.linalg.inv(sigma), np.eye(len(y) // size))
        slope = weighted @ (z if structural else fitted)
        bordered = np.linalg.inv(np.block([[slope, matrix.T], [matrix, 0 * matrix @ matrix.T]]))
        gain = bordered[:count, :count]
        return bordered[:count] @ np.r_[weighted @ y, value], gain @ weighted

    start = solve(np.eye(size) if first is None else first)[0]
    residuals = (y - (fitted if projected else z) @ start).reshape(size, -1)
    sigma = residuals @ residuals.T / (len(residuals.T) - 1) if structural else np.cov(residuals)
    sigma = sigma / share
    (theta, gain), rows = solve(sigma), np.eye(len(y) // size)
    if lag is None:
        return theta, gain @ np.kron(sigma, rows) @ gain.T, sigma
    identity, links = np.eye(len(y)), np.kron(np.diag(theta[-size:]), rows) @ lag
    leak = gain @ (identity - basis @ basis.T) @ links @ np.linalg.inv(identity - links)
    bias = leak @ z[:, :-size] @ theta[:-size]
    errors = np.kron(np.cov((y - z @ start).reshape(size, -1)) / share, rows)
    return theta, (gain + leak) @ errors @ (gain + leak).T + np.outer(bias, bias), sigma


class Simulation:
    """y_g = lag·Wy + 1 + 2x_g + slope·w + u, where w = z + q/2 + x2 + noise shares ε₁'s shock."""

    formula = "y1 | y2 ~ x1 | x2"

    def __init__(self, lag=(0, 0), error=(0, 0), slope=0, het=False, periods=1, units=400):
        matrix = nearest(units)
        self.weights, self._slope, self._het = sp.Weights(matrix), slope, het
        self._shape = periods, units
        self._lags, self._errors = (
            [np.linalg.inv(np.eye(units) - value * matrix.toarray()).T for value in values]
            for values in (lag, error)
        )
        self._neighbours_of = matrix.sum(axis=0)

    def draw(self, seed):
        generator = np.random.default_rng(seed)
        x1, x2, z, q, shock, own, other = generator.standard_normal((7, *self._shape))
        spread = 1
        if self._het:
            spread = np.sqrt(0.05 + x1**2 / 4 + z**2 / 4) * (0.2 + 0.8 * self._neighbours_of)
        first = spread * (0.6 * shock + 0.8 * own)
        second = 0.5 * first + 0.8 * spread * other
        w = z + q / 2 + x2 + shock
        y1 = (1 + 2 * x1 + self._slope * w + first @ self._errors[0]) @ self._lags[0]
        y2 = (1 + 2 * x2 + second @ self._errors[1]) @ self._lags[1]
        columns = {"y1": y1, "y2": y2, "x1": x1, "x2": x2, "w": w, "z": z, "q": q}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def assert_recovers(fit_one, truth, draws=120):
    """Little bias, honest standard errors, and 95% intervals that cover. Returns the fits."""
    fits = [fit_one(seed) for seed in range(draws)]
    misses = np.array([fit.coef().to_numpy() for fit in fits]) - truth
    errors = np.array([np.diag(fit.vcov()) for fit in fits]) ** 0.5
    spread, covered = misses.std(axis=0), np.abs(misses) < 1.96 * errors
    assert (np.abs(misses.mean(axis=0)) < 0.45 * spread).all()
    assert (np.abs(np.log(errors.mean(axis=0) / spread)) < 0.25).all()
    assert covered.mean(axis=0).min() >= 0.88
    assert 0.92 <= covered.mean() <= 0.98
    return fits
