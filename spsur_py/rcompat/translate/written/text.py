# mypy: ignore-errors
"""For text, factors and sorting."""

import re
import unicodedata

import numpy as np
import pandas as pd


def as_text(x, digits=15, na=np.nan, logical=False):
    """Values as R writes them: 2 and not 2.0, TRUE and not True."""
    if np.ndim(x):
        x = np.asarray(x, dtype=object)
        return np.array([as_text(cell, digits, na, logical) for cell in x.flat], object).reshape(
            x.shape
        )
    if pd.isna(x):
        return na
    if logical or isinstance(x, bool | np.bool_):
        return "TRUE" if x else "FALSE"
    if not isinstance(x, float | np.floating) or np.isinf(x):
        return (
            str(x).removesuffix(" 00:00:00")
            if hasattr(x, "date")
            else {np.inf: "Inf", -np.inf: "-Inf"}.get(x, str(x))
        )
    if not digits:
        return f"{x:.0f}"
    mantissa, power = f"{x + 0.0:.{digits - 1}e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    fixed = f"{x + 0.0:.{max(len(mantissa.partition('.')[2]) - int(power), 0)}f}"
    return min(fixed, f"{mantissa}e{power}", key=len)


def paste(*parts, sep=" "):
    """Join pieces of text item by item, repeating the shorter vectors."""
    parts = [np.ravel(np.asarray(part, dtype=object)) for part in parts]
    rows = range(max(map(len, parts)))
    return np.array(
        [sep.join(p[i % len(p)] if len(p) else "" for p in parts) for i in rows], object
    )


def alphabetical(x):
    """A key that sorts text as R does in English: signs, digits, then a, A, b, B."""
    if not isinstance(x, str):
        return x
    signs, parts = "\t\n\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$", unicodedata.normalize("NFD", x)
    letters = [c for c in parts.casefold() if not unicodedata.combining(c)]
    return [(c not in signs, signs.find(c), c) for c in letters], parts.casefold(), x.swapcase()


def levels_of(x):
    """The distinct values, in R's order. A factor keeps its own."""
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        return list(pd.Categorical(x).remove_unused_categories().categories)
    return sorted(pd.Series(x).dropna().unique(), key=alphabetical)


def in_order(x):
    """Sorted as R sorts, without the missing values."""
    x = np.asarray(x)
    return np.array(sorted(x[pd.notna(x)], key=alphabetical), x.dtype)


def ranks(x):
    """Numbers that sort as x does. Missing values stay NaN."""
    codes = pd.Index(levels_of(x)).get_indexer(np.asarray(x))
    return np.where(codes < 0, np.nan, codes)


def factor(x, levels=None, labels=None):
    """Categories with R's order and labels."""
    levels = as_text(levels_of(x) if levels is None else levels)
    codes = pd.Index(levels).get_indexer(as_text(x))
    return pd.Categorical.from_codes(codes, levels if labels is None else as_text(labels))


def sprintf(pattern, *values):
    """Python's % for vectors too, with R's words for what is not a finite number."""
    if any(map(np.ndim, values)):
        rows = np.broadcast(*(np.asarray(vector, dtype=object) for vector in values))
        return np.array([sprintf(pattern, *row) for row in rows], object)
    waiting = list(values)

    def filled(place):
        value = "%" if place[2] == "%" else waiting.pop(0)
        if place[2] in "s%" or np.isfinite(value):
            return f"%{place[1]}{place[2].replace('%', 's')}" % value
        return f"%{place[1].partition('.')[0]}s" % as_text(value, na="NA")

    return re.sub(r"%([^a-zA-Z%]*)(.)", filled, pattern)


def interaction(a, b):
    """A factor with a level for each pair of levels. The first varies fastest."""
    levels = [f"{first}.{second}" for second in b.categories for first in a.categories]
    codes = a.codes + len(a.categories) * b.codes.astype(int)
    return pd.Categorical.from_codes(np.where((a.codes < 0) | (b.codes < 0), -1, codes), levels)


def cut(x, breaks, labels=None, right=True, include_lowest=False):
    """Intervals as a factor, with R's labels."""
    breaks = np.sort(np.asarray(breaks, dtype=float))
    codes = pd.cut(x, breaks, right=right, labels=False)
    if include_lowest:
        codes = np.where(x == breaks[0 if right else -1], 0 if right else len(breaks) - 2, codes)
    if labels is None:
        digits = next(k for k in range(3, 18) if len({f"{b:.{k}g}" for b in breaks}) == len(breaks))
        ends = [f"{b + 0:.{digits}g}".replace("inf", "Inf") for b in breaks]
        pattern = "({},{}]" if right else "[{},{})"
        labels = list(map(pattern.format, ends, ends[1:]))
        if include_lowest:
            labels[0 if right else -1] = f"[{labels[0 if right else -1][1:-1]}]"
    return pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), as_text(labels))


def relevel(x, first):
    """The factor with another baseline."""
    return x.reorder_categories([first, *x.categories.drop(first)])


def formatted(x, digits=7, nsmall=0):
    """R's format() of numbers: one number of decimals for all, and one width."""
    cells = np.ravel(x).astype(float) + 0.0
    parts = [f"{cell:.{digits - 1}e}".split("e") for cell in cells[np.isfinite(cells)]]
    needed = [
        (len(digits_of.rstrip("0").split(".")[-1]) * (digits > 1), int(power))
        for digits_of, power in parts
    ]
    decimals = max([0, *(count - power for count, power in needed)])
    styles = [f"%.{decimals}f", f"%.{max([0, *(count for count, _ in needed)])}e"]
    fixed, scientific = (max(map(len, sprintf(style, cells)), default=0) for style in styles)
    words = sprintf(f"%.{max(decimals, nsmall)}f" if fixed <= scientific else styles[1], cells)
    width = max(map(len, words), default=0)
    words = np.array([word.rjust(width) for word in words], object)
    return words.reshape(np.shape(x)) if np.ndim(x) else words[0]


def codes_of(x):
    """The number of each value's level, from 1, or NaN."""
    return np.where(x.codes < 0, np.nan, x.codes + 1.0)
