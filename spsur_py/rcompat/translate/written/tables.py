# mypy: ignore-errors
"""For data frames."""

import re

import numpy as np
import pandas as pd

from spsur_py.rcompat.translate.written.text import as_text, factor, paste, ranks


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
