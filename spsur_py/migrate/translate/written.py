# mypy: ignore-errors
"""Short functions for what NumPy and pandas do differently from R.

A translation that needs one of them gets a copy at its top, so each uses only the others and the
imports of `code.IMPORTS`.
"""

import re
import unicodedata
from types import SimpleNamespace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

import spsur_py as sp

if TYPE_CHECKING:  # optional, and needed only where a copy runs
    import geopandas
    import shapely

# For subscripts, recycling and numbers.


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


# For text, factors and sorting.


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


# For data frames.


def with_room_for_na(x):
    """A column in a type that can hold NaN."""
    return x.astype(float if x.dtype.kind in "iuf" else object)


def read_table(path, sep=",", na_values=("NA",), decimal=".", **options):
    """A text file, with the types, column names and missing values that R gives it."""
    options |= {"sep": sep, "dtype": object, "keep_default_na": False}
    table = pd.read_csv(path, na_values=list(na_values), **options)
    logicals = {"T": True, "F": False, "TRUE": True, "FALSE": False, "true": True, "false": False}
    for name, words in table.items():
        filled = words.str.strip().where(words.str.strip() != "")
        flags = filled.map(logicals | {"True": True, "False": False})
        numbers = filled.str.replace(decimal, ".", regex=False) if filled.notna().any() else filled
        if flags.notna().equals(filled.notna()):
            table[name] = flags.astype(bool if flags.notna().all() else "boolean")
        elif (pd.to_numeric(numbers, errors="coerce").notna() | (filled == "NaN")).equals(
            filled.notna()
        ):
            is_whole = numbers.str.fullmatch(r"[-+]?[0-9]{1,9}").eq(True).all()
            table[name] = numbers.astype(int if is_whole else float)
    if options.get("header", 0) is None:
        return table.rename(columns=lambda k: f"V{k + 1}")
    names = [re.sub(r"^Unnamed: \d+$", "", name).strip() for name in table.columns]
    names = [name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}" for name in names]
    return table.set_axis([re.sub(r"[^\w.]", ".", name) for name in names], axis=1)


def by_group(x, groups, function):
    """The function of each group's values. A group without any gives NaN."""
    parts = {name: x[groups.codes == k] for k, name in enumerate(groups.categories)}
    return pd.Series(
        {name: function(p) if len(p) else np.nan for name, p in parts.items()}, dtype=float
    )


def stack(table):
    """One column of all the values, and one that names the column that each came from."""
    long = table.melt(var_name="ind", value_name="values")[["values", "ind"]]
    return long.assign(ind=pd.Categorical(long["ind"], table.columns))


def filled(table, number):
    """The table with the number for each missing value. In a column of text it is text."""
    table = table.astype(
        {name: float for name in table.select_dtypes("boolean") if table[name].hasnans}
    )
    numeric = table.select_dtypes(["number", "bool"])
    return table.fillna({name: number if name in numeric else as_text(number) for name in table})


def with_factors(table, names):
    """The table with its columns of text as factors. They must be the ones named."""
    text = [name for name in table if table[name].dtype.kind == "O"]
    if text != names:
        raise ValueError(f"The columns of text are now {text}. Translate the script again.")
    return table.assign(**{name: factor(table[name]) for name in names})


def shell_order(keys):
    """The order of a Shell sort, which is how R's merge() leaves rows with equal keys."""
    if len(set(keys)) == len(keys):
        return np.argsort(keys)
    keys, order, gap = list(keys), list(range(len(keys))), 1
    while gap <= len(keys) // 9:
        gap = 3 * gap + 1
    while gap:
        for at in range(gap, len(keys)):
            while at >= gap and keys[order[at - gap]] > keys[order[at]]:
                order[at - gap], order[at] = order[at], order[at - gap]
                at -= gap
        gap //= 3
    return np.array(order, int)


def merge(x, y, by=None, by_y=None, all_x=False, all_y=False, sort=True):
    """A join with the rows in R's order, which decides the unit that meets each row of weights."""
    by = [name for name in x if name in y] if by is None else list(by)
    x, y = (frame.reset_index(drop=True) for frame in (pd.DataFrame(x), y))
    on = [x[by], y[by if by_y is None else list(by_y)]]
    if len(by) == 1 and all(key.dtypes.iloc[0].kind in "iuf" for key in on):
        left, right = (key.iloc[:, 0].to_numpy() for key in on)
    else:
        left, right = (paste(*as_text(key.astype(object), na="NA").T, sep="\r") for key in on)
    shared = pd.Index(left)[pd.Index(left).isin(right)].unique()
    sides = []
    for name, keys in (("x", left), ("y", right)):
        groups = shared.get_indexer(keys)
        order = shell_order(groups)
        sides.append(pd.DataFrame({"group": groups[order], name: order}))
    matched, alone = ([side[(side["group"] < 0) == k] for side in sides] for k in (False, True))
    pairs = matched[0].reset_index().merge(matched[1].reset_index(), on="group")
    pairs = [pairs.sort_values(["index_x", "index_y"]), *[alone[0]] * all_x, *[alone[1]] * all_y]
    i, j = pd.concat(pairs)[["x", "y"]].fillna(-1).to_numpy(int).T

    def rows(table, places):
        flags = table.select_dtypes(bool) if (places < 0).any() else []
        table = table.astype(dict.fromkeys(flags, "boolean"))
        return table.reindex(places).reset_index(drop=True)

    keys = pd.concat([on[0].iloc[i[i >= 0]], *[on[1].set_axis(by, axis=1).iloc[j[i < 0]]] * all_y])
    x, y = rows(x.drop(columns=by), i), rows(y.drop(columns=on[1].columns), j)
    x, y = (
        x.rename(columns={name: f"{name}.x" for name in y}),
        y.rename(columns={name: f"{name}.y" for name in [*by, *x]}),
    )
    table = pd.concat([keys.reset_index(drop=True), x, y], axis=1)
    if sort:  # R sorts an inner join on several keys as one text, so 10 comes before 2
        columns = [table[name] for name in by] if all_x or all_y else [left[i]]
        table = table.iloc[np.lexsort([ranks(column) for column in columns[::-1]])]
    return table.reset_index(drop=True)


def aggregate(table, groups, function):
    """One row a group, the first grouping varying fastest. Rows without a group are left out."""
    table, groups = table.reset_index(drop=True), groups.reset_index(drop=True)
    parts = [part for _, part in table.groupby([ranks(groups[k]) for k in groups.columns[::-1]])]
    values = {name: [function(part[name].to_numpy()) for part in parts] for name in table}
    keys = groups.loc[[part.index[0] for part in parts]].reset_index(drop=True)
    return keys.join(pd.DataFrame(values))


def within_groups(x, groups, function):
    """R's ave(): each value is replaced by the function of its group. One without a group stays."""
    values = np.array(x, dtype=float)
    for rows in pd.Series(values).groupby([ranks(grouping) for grouping in groups]).groups.values():
        values[rows] = function(values[rows])
    return values


def split(x, groups):
    """The values or the rows of each group."""
    return {name: x[groups.codes == k] for k, name in enumerate(groups.categories)}


def write_table(table, path):
    """A CSV file with a first column of row labels. Positions are counted from 1."""
    labels = table.index + 1 if table.index.dtype.kind == "i" else table.index
    table.set_axis(labels).to_csv(path, na_rep="NA")


def without_unused_levels(table):
    """The table with only the levels that its factors take."""
    factors = table.select_dtypes("category").items()
    return table.assign(**{name: column.cat.remove_unused_categories() for name, column in factors})


def cross_table(a, b):
    """The count of each pair of levels."""
    counts = np.zeros((len(a.categories), len(b.categories)), int)
    known = (a.codes >= 0) & (b.codes >= 0)
    np.add.at(counts, (a.codes[known], b.codes[known]), 1)
    return pd.DataFrame(counts, a.categories, b.categories)


def named_columns(vectors, names=None):
    """Named vectors side by side, by position, under the first one's names."""
    return pd.DataFrame(np.column_stack(vectors), vectors[0].index, names)


def not_a_column(value, name, table):
    """The variable's value. Stop if the table has a column of its name, which R would take."""
    if name in table:
        raise ValueError(f"{name} is a variable and a column. R means the column: write that here.")
    return value


# For sf and spdep.


def with_geometry(selection, whole):
    """Some columns of a map and its shapes, which sf never drops."""
    name = whole.geometry.name
    return whole[[*selection.columns.drop(name, errors="ignore"), name]]


def centroids(shapes, spherical=True):
    """The shapes' centroids. Since version 1.0, sf takes longitude and latitude on a sphere."""
    points = shapely.centroid(shapes.geometry.to_numpy())
    if spherical and shapes.crs is not None and shapes.crs.is_geographic:
        for i, shape in enumerate(shapes.geometry):
            total = np.zeros(3)
            for polygon in shapely.get_parts(shape):
                for k, ring in enumerate(shapely.get_rings(polygon)):
                    lon, lat = np.radians(shapely.get_coordinates(ring)).T
                    xyz = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
                    # By Stokes' theorem, a sum over the edges of arc length times unit normal.
                    normals = np.cross(xyz[:-1], np.diff(xyz, axis=0))
                    arcs = np.arctan2(np.linalg.norm(normals, axis=1), (xyz[:-1] * xyz[1:]).sum(1))
                    moment = (normals / np.sinc(arcs / np.pi)[:, None]).sum(0)
                    total += moment * np.sign(moment @ xyz.mean(0)) * (-1 if k else 1)
            if total.any():
                x, y, z = total
                points[i] = shapely.Point(np.degrees(np.arctan2([y, z], [x, np.hypot(x, y)])))
    centres = geopandas.GeoSeries(points, shapes.index, crs=shapes.crs, name=shapes.geometry.name)
    return centres if shapes.ndim == 1 else shapes.set_geometry(centres)


def coordinates(points):
    """X and Y. Shapes other than points raise an error."""
    return pd.DataFrame({"X": points.geometry.x.to_numpy(), "Y": points.geometry.y.to_numpy()})


def row_standardised(listw):
    """Stop unless rows sum to one. For other weights spatialreg lags the intercept too."""
    if listw.style != "W":
        raise ValueError('With lagged regressors, only weights of style "W" give R\'s model.')
    return listw


def read_gal(path, in_file_order=False):
    """Neighbours from a GAL file. As in spdep, units are numbered from 1 unless told otherwise."""
    weights = sp.read_weights(path, style="B")
    counted = [str(k + 1) for k in range(weights.n)]
    if not in_file_order and weights.ids is not None and list(map(str, weights.ids)) != counted:
        raise ValueError("The file's ids are not 1, 2, 3 ... Use sp.read_weights and index=.")
    return sp.Neighbours(weights.sparse)


def as_map(table, source):
    """A table that holds the shapes of the map `source`, as a map. sf puts the shapes last."""
    name = source.geometry.name
    table = table[[*table.columns.drop(name), name]]
    return geopandas.GeoDataFrame(table, geometry=name, crs=source.crs)


# Our fits, as other R functions report them.


def one_equation(x):
    """Estimates under spatialreg's names, which lack the equation's number."""
    for axis, names in enumerate(x.axes):
        x = x.set_axis(names.astype(str).str.removesuffix("_1"), axis=axis)
    return x


def least_squares(fit, normal=False):
    """A fit of one equation as lm and stsls report it: the variance is divided by n - k."""
    estimates, residuals = one_equation(fit.coef()), np.asarray(fit.residuals)
    y, n, df = fit.Y.to_numpy().ravel(), len(residuals), len(residuals) - len(estimates)
    variance = residuals @ residuals / df
    vcov = one_equation(fit.vcov()) * variance / fit.Sigma.iloc[0, 0]
    table = pd.DataFrame({"Estimate": estimates, "Std. Error": np.sqrt(np.diag(vcov))})
    table["t value"] = estimates / table["Std. Error"]
    table["Pr(>|t|)"] = 2 * (stats.norm() if normal else stats.t(df)).sf(table["t value"].abs())
    centred = "(Intercept)" in estimates
    unexplained = variance * df / np.sum((y - centred * y.mean()) ** 2)
    model = SimpleNamespace(fit=fit, coefficients=estimates, vcov=vcov, table=table)
    model.residuals, model.fitted_values, model.df_residual = residuals, y - residuals, df
    model.sigma, model.r_squared = np.sqrt(variance), 1 - unexplained
    model.adj_r_squared = 1 - unexplained * (n - centred) / df
    model.summary = (
        f"{table}\n\nResidual standard error: {model.sigma:.4g} on {df} degrees of freedom"
    )
    if not normal:
        model.summary += f"\nR-squared: {model.r_squared:.4g}, adjusted: {model.adj_r_squared:.4g}"
    return model


def lm_tests(model, listw, names, **options):
    """spdep's LM tests of a least-squares fit."""
    fit = model.fit
    sizes = {"G": 1, "N": fit.N, "Tm": 1, "p": fit.p}
    tests = sp.lmtestspsur(Y=fit.Y, X=fit.X, listw=listw, control={"mle": True}, **sizes, **options)
    order = ["LMlag", "LMerr", "RLMlag", "RLMerr", "SARMA"]
    return {name: tests[order.index(name)] for name in names}


def cor_test(x, y):
    """Pearson's correlation and its t test, on the complete pairs."""
    pairs = pd.DataFrame({"x": np.asarray(x), "y": np.asarray(y)}).dropna()
    (r, p), df = stats.pearsonr(pairs["x"], pairs["y"]), len(pairs) - 2
    return SimpleNamespace(
        estimate=r, statistic=r * np.sqrt(df / (1 - r**2)), parameter=df, p_value=p
    )


def equation_a_period(formulas, data, time, **options):
    """One system, in which each period has a formula of its own."""
    periods = zip(formulas, levels_of(time), strict=True)
    fits = [sp.spsurml(formula, data[np.asarray(time) == period]) for formula, period in periods]
    blocks = [one_equation(fit.X).add_suffix(f"_{g}") for g, fit in enumerate(fits, 1)]
    X = pd.concat(blocks, ignore_index=True).fillna(0.0)
    Y, p = np.vstack([fit.Y for fit in fits]), [block.shape[1] for block in blocks]
    return sp.spsurml(Y=Y, X=X, G=len(fits), N=fits[0].N, Tm=1, p=p, **options)


def intervals(model, level=0.95):
    """The confidence intervals of a least-squares fit."""
    shares = np.array([1 - level, 1 + level]) / 2
    steps = np.outer(model.table["Std. Error"], stats.t(model.df_residual).ppf(shares))
    table = pd.DataFrame(steps, model.table.index, [f"{100 * p:.3g} %" for p in shares])
    return table.add(model.coefficients, axis=0)


def as_in_splm(fit, within=False):
    """A panel fit under splm's names, in which lambda is the spatial lag and rho the error."""
    swapped = {"rho": "lambda", "lambda": "rho"}
    names = [name.removesuffix("_1") if within else name for name in fit.coef().index]
    names = [swapped.get(name, name) for name in names]
    estimates = pd.Series(fit.coef().to_numpy(), names)
    vcov = pd.DataFrame(fit.vcov().to_numpy(), names, names)
    table = pd.DataFrame({"Estimate": estimates, "Std. Error": np.sqrt(np.diag(vcov))})
    table["t-value"] = estimates / table["Std. Error"]
    table["Pr(>|t|)"] = 2 * stats.norm.sf(table["t-value"].abs())
    regressors = [name for name in names if within or name not in ("phi", "psi", "rho", "lambda")]
    model = SimpleNamespace(fit=fit, summary=table, table=table.loc[regressors])
    model.coefficients, model.vcov = estimates[regressors], vcov.loc[regressors, regressors]
    model.errcomp = estimates.filter(["phi", "psi", "rho"])
    model.arcoef = estimates.filter(["lambda"])
    return model
