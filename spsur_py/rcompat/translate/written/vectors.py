# mypy: ignore-errors
"""For subscripts, recycling and numbers."""

import numpy as np
import pandas as pd


def no_na(x):
    """Stop at a missing value, which R would carry on as NA and Python would lose."""
    if np.any(pd.isna(x)):
        raise ValueError("A value is missing here. R would give NA: leave such rows out first.")
    return x


def decided(true, false):
    """Where a test is true. It must be true or false everywhere, and never NA."""
    no_na(np.where(true | false, 0, np.nan))
    return true


def position(i):
    """R's position, counted from 0. Python would take 0 and less to count from the end."""
    if i < 1:
        raise ValueError(f"The subscript is {i} here, which in R leaves elements out.")
    return i - 1


def positions(subscript, length):
    """What R's subscript selects, counted from 0. Negative numbers leave elements out."""
    subscript = no_na(np.atleast_1d(subscript))
    if subscript.dtype == bool:
        if len(subscript) > length:
            raise IndexError("The logical subscript is longer than what it selects from.")
        return np.flatnonzero(np.resize(subscript, length))
    subscript = subscript.astype(int, casting="unsafe" if subscript.dtype != object else "safe")
    if (subscript < 0).any():
        return np.setdiff1d(np.arange(length), -subscript - 1)
    return subscript[subscript > 0] - 1


def recycle(x, *others):
    """x, repeated to the length of the longest, as in R's arithmetic."""
    lengths = [np.size(vector) for vector in (x, *others)]
    return np.resize(np.asarray(x), max(lengths) if all(lengths) else 0)


def equally_long(*vectors):
    """The vectors, with the shorter ones repeated, as in R's cbind and rbind."""
    lengths = [np.size(vector) for vector in vectors]
    if min(lengths) == 0 < max(lengths):
        raise ValueError("A vector is empty here, and R would leave it out.")
    return [np.resize(np.asarray(vector), max(lengths)) for vector in vectors]


def fill_columns(x, shape):
    """A matrix filled with x column by column, repeating x as needed."""
    return np.resize(x if np.size(x) else np.nan, shape[::-1]).T


def from_to(first, last, by=None):
    """R's first:last, which counts down if last is the smaller, or seq(first, last, by)."""
    by = (1 if last >= first else -1) if by is None else by
    return first + by * np.arange(int((last - first) / by + 1e-10) + 1 if last != first else 1)


def not_dropped(x, axes=(0, 1)):
    """Stop if a selection has just one row or column, since R would make a vector of it."""
    if any(x.shape[axis] == 1 for axis in axes):
        raise ValueError("R makes a vector of this one row or column. Write drop = FALSE in R.")
    return x


def lengthened(x, length):
    """x with NaN added, up to the length."""
    return np.append(x, np.full(length - len(x), np.nan)) if length > len(x) else x


def round_to(x, digits):
    """Round to the nearer decimal as stored: 0.15 is a little less, so it gives 0.1, as in R."""
    x, scale = x * 1.0, 10.0**digits
    down, up = np.floor(x * scale), np.ceil(x * scale)
    below, above = x - down / scale, up / scale - x
    is_up = (above < below) | ((above == below) & (down % 2 == 1))
    return (down + (is_up & (up > down))) / scale


def first_places(x, table):
    """R's match(): where each value first stands in the table, from 1, or NaN."""
    places = pd.Series(np.arange(1.0, len(table) + 1), index=np.asarray(table))
    return places[~places.index.duplicated()].reindex(np.asarray(x)).to_numpy()


def signif(x, digits=6):
    """Round to significant digits."""
    size = np.abs(np.where(np.isfinite(x) & (x != 0), x, 1))
    power = digits - 1 - np.floor(np.log10(size))
    up, down = 10.0 ** np.maximum(power, 0), 10.0 ** np.maximum(-power, 0)
    return np.round(x * up / down) * down / up


def eigenvalues(x):
    """In R's order: falling, and by absolute value unless the matrix is symmetric."""
    if np.allclose(x, x.T, rtol=1e-14, atol=0):
        return np.linalg.eigvalsh(x)[::-1]
    values = np.linalg.eigvals(x)
    if np.abs(values.imag).max() > 1e-12 * np.abs(values).max():
        raise ValueError("Some eigenvalues are complex, which the translation does not cover.")
    return values.real[np.argsort(-np.abs(values), kind="stable")]
