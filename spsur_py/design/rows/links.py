"""Labels that tie rows to weights: ids in a column, or what the weights remember of a table."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spsur_py._types import Array, Indices
from spsur_py.design.rows.clues import Clues, is_text, named_as_id, named_as_time
from spsur_py.design.rows.order import counts_rows, in_order, serial_numbers
from spsur_py.errors import WeightsError, counted, listing
from spsur_py.weights.ids import match_ids, spellings
from spsur_py.weights.matrix import Weights
from spsur_py.weights.origin import (
    HEAD,
    Origin,
    checksums,
    digest_name,
    is_alias,
    markers,
    shapes_in,
)

# With fewer units, any small numbers could pass for their ids.
_FEWEST_UNITS = 4


@dataclass(frozen=True)
class Link:
    """Each row's position in the weights, by one set of labels."""

    places: Indices  # -1 for a row that the weights do not know
    words: str
    columns: tuple[Any, ...] = ()
    sure: bool = True  # False where the labels only count, and so may agree by chance
    doubt: str = ""


def positions_of(labels: pd.Index, weights: Weights) -> Indices:
    """Where each of the data's distinct ids is in the weights, which may have more."""
    found = match_ids(labels, weights.ids)
    if (found < 0).any() or np.bincount(found).max() > 1:
        unused = np.setdiff1d(np.arange(weights.n), found)
        problems = [f"In the data but not in the weights: {listing(labels[found < 0])}."]
        if len(unused):
            problems.append(f"In the weights but not in the data: {listing(weights.ids[unused])}.")
        if (found < 0).all():
            problems.append("Name the column that holds the weights' ids with index=.")
        if (found < 0).all() and only_counts(weights):
            problems.append("If those only number the rows, say which order that is with order=.")
        raise WeightsError(f"The unit ids do not match. {' '.join(problems)}")
    return found


def only_counts(weights: Weights) -> bool:
    """Whether the ids are 1, 2, 3, ... in order, which R and GeoDa fill in where there are none."""
    return counts_rows(weights.ids) and in_order(np.asarray(weights.ids, dtype=float))


def id_name(weights: Weights) -> Any:
    """The column that the weights' ids came from, if that is known."""
    return None if weights._origin is None else weights._origin.id_name


def links_to(clues: Clues, weights: Weights, by_position: Indices | None) -> list[Link]:
    """Every link that the table offers, the best first.

    `by_position` is each row's place if rows simply follow the weights, or None if they cannot.
    """
    if id(weights) not in clues.links:
        found = [] if weights.ids is None else _by_ids(clues, weights, by_position)
        if not any(link.sure for link in found) and weights._origin is not None:
            found = [*remembered(clues, weights._origin), *found]
        clues.links[id(weights)] = found
    links: list[Link] = clues.links[id(weights)]
    return links


def _by_ids(clues: Clues, weights: Weights, by_position: Indices | None) -> list[Link]:
    ids, source = weights.ids, id_name(weights)
    columns = sorted(clues.coded.values(), key=lambda column: column.name != source)
    columns = columns if weights.n >= _FEWEST_UNITS else [c for c in columns if c.name == source]
    counting = counts_rows(ids)
    agreeing = None
    if by_position is not None:
        expected = ids[by_position[:HEAD]]
        for column in columns:
            if spellings(column.iloc[:HEAD].tolist()).equals(spellings(expected.tolist())):
                same = np.array_equal(column.to_numpy(), ids[by_position])
                if same or same_places(_places(column, ids), by_position):
                    agreeing = Link(by_position, _id_words(column), (column.name,))
                    # A column of row numbers agrees with such ids, whatever the order of the rows.
                    if not counting or column.name == source:
                        return [agreeing]
    links, known = [], None
    for column in columns:
        named = column.name == source
        if not named and (counting and named_as_time(column.name)):
            continue
        head = column.iloc[:HEAD]
        if head.dtype.kind in "iuf" and ids.dtype.kind in "iuf":
            share = np.isin(head.to_numpy(dtype=float), ids).mean()
        else:
            known = spellings(ids) if known is None else known
            share = spellings(head.tolist()).isin(known).mean()
        places = _places(column, ids) if share > 0.5 else None
        if places is None or same_places(places, by_position):
            continue
        telling = named or (not counting and (is_text(column) or named_as_id(column.name)))
        covered = len(np.unique(places[places >= 0]))
        if places.min() < 0:
            if telling and column.nunique() == weights.n:
                positions_of(pd.Index(column.unique()), weights)  # a mistyped id: it says which
        elif covered == weights.n or (
            telling and (named or by_position is None or _is_a_panels_unit(clues, column))
        ):
            repeated = len(places) > weights.n and not _is_steady(places, by_position)
            sure = (
                named
                or not counting
                or repeated
                or (named_as_id(column.name) and not only_counts(weights))
            )
            links.append(Link(places, _id_words(column), (column.name,), sure))
    if agreeing is not None and not any(link.columns == (source,) for link in links):
        rivals = [link for link in links if named_as_id(link.columns[0])]
        sure = named_as_id(agreeing.columns[0]) or not (rivals or weights._origin)
        return [agreeing] if sure else [replace(link, sure=False) for link in rivals]
    if links and links[0].columns != (source,) and len({k.places.tobytes() for k in links}) > 1:
        return [replace(link, sure=False) for link in links]
    return links


def _is_a_panels_unit(clues: Clues, column: pd.Series) -> bool:
    return clues.panel_columns is not None and clues.panel_columns[0] is column


def same_places(first: Indices | None, second: Indices | None) -> bool:
    """Whether both are known, and equal."""
    return first is not None and second is not None and np.array_equal(first, second)


def _is_steady(places: Indices, by_position: Indices | None) -> bool:
    """Whether the rows that position takes for one unit all have the same id."""
    if by_position is None:
        return False
    first = np.empty(by_position.max() + 1, dtype=np.intp)
    first[by_position] = places
    return bool((first[by_position] == places).all())


def _id_words(column: pd.Series) -> str:
    return f"by the ids in {column.name!r}"


def _places(column: pd.Series, known: Any) -> Indices | None:
    with suppress(WeightsError, TypeError):
        codes, labels = pd.factorize(column)
        return np.where(codes < 0, -1, match_ids(labels, known)[codes])
    return None


def remembered(clues: Clues, origin: Origin, declared: Any = None) -> list[Link]:
    """The first link by an id column or coordinates of the table that made the weights."""
    words = "by {}, as in the table that the weights were built from"
    partial = []
    for link in _remembered(clues, origin, declared):
        link = replace(link, words=words.format(link.words))
        if link.places.min() >= 0:
            return [link]
        partial.append(link)
    return partial[:1]


def _remembered(clues: Clues, origin: Origin, declared: Any) -> Iterator[Link]:
    if origin.points is not None:
        yield from _by_points(clues, origin, origin.points)
    shared = origin.keys_among(clues.columns)
    for name in sorted(shared, key=lambda name: name != declared):
        column, known = clues.columns[name], shared[name]
        # Numbers that count the rows may have been counted afresh since.
        if name == declared or is_text(column) or is_alias(name) or serial_numbers(known) is None:
            places = _places(column, known)
            if places is not None and (places >= 0).any():
                words = "a column of ids" if is_alias(name) else f"the column {name!r}"
                yield Link(places, words, (name,))


def _by_points(clues: Clues, origin: Origin, points: Array) -> Iterator[Link]:
    for given, words, columns in _point_columns(clues, origin, points):
        if np.array_equal(given, points):
            yield Link(np.arange(len(points)), words, columns)
        labelled = label_places(clues, origin.labels)
        if labelled.min() >= 0 and np.array_equal(given, points[labelled]):
            yield Link(labelled, words, columns)
        known, wanted = (own[:, 0] + 1j * own[:, 1] for own in (points, given))
        order = np.argsort(known, kind="stable")
        ranked = known[order]
        first, last = (np.searchsorted(ranked, wanted, side) for side in ("left", "right"))
        if (first == last).all():
            continue
        places = np.where(first < last, order[np.minimum(first, len(order) - 1)], -1)
        tied, doubt = np.flatnonzero(last - first > 1), ""
        if len(tied):
            labelled = labelled[tied]
            turn = pd.Series(first[tied]).groupby(first[tied]).cumcount().to_numpy()
            if labelled.min() >= 0 and (known[labelled] == wanted[tied]).all():
                places[tied] = labelled
            else:
                places[tied] = order[first[tied] + turn % (last - first)[tied]]
                if not np.array_equal(places, np.arange(len(places)) % len(points)):
                    doubt = (
                        f"The rows meet the weights by {words}, but {counted(len(tied), 'row')} "
                        "share theirs with another unit and have moved. Give the weights ids "
                        "with row_names=."
                    )
        link = Link(places, words, columns, doubt=doubt)
        if doubt:  # an id column does better, where there is one
            yield from _remembered(clues, replace(origin, points=None), None)
        yield link


def _point_columns(
    clues: Clues, origin: Origin, points: Array
) -> Iterator[tuple[Array, str, tuple[Any, ...]]]:
    """What in the table could be the remembered points."""
    numeric = {name: own for name, own in clues.columns.items() if own.dtype.kind in "iuf"}

    def pair(*names: Any) -> tuple[Array, str, tuple[Any, ...]]:
        both = [numeric[name].to_numpy(dtype=float, na_value=np.nan) for name in names]
        return np.array(both).T, f"the coordinates {names[0]!r} and {names[1]!r}", names

    if origin.point_names and all(name in numeric for name in origin.point_names):
        yield pair(*origin.point_names)
    shapes = shapes_in(clues.data)
    if shapes is not None and shapes[0] is not None:
        import shapely

        name = next(name for name, own in clues.data.items() if own.dtype.name == "geometry")
        bare = np.asarray(shapes)
        if np.isin(markers(shapes[:1])[:, 0], points[:, 0]).any():
            yield markers(shapes), "their shapes", (name,)
        for centre in (shapely.centroid, shapely.point_on_surface):
            if (shapely.bounds(centre(bare[0]))[0] == points[:, 0]).any():
                yield shapely.bounds(centre(bare))[:, :2], "their shapes", (name,)
    # Without their names, only coordinates that are no round numbers can be told from the rest.
    if (points[:HEAD] % 1).any():
        firsts = {name: own.array[0] for name, own in numeric.items() if own.dtype == np.float64}
        for east in (name for name, value in firsts.items() if (points[:, 0] == value).any()):
            beside = points[points[:, 0] == firsts[east], 1]
            for north in (name for name, value in firsts.items() if value in beside):
                if north != east and np.isin(pair(east, north)[0][:HEAD], points).all():
                    yield pair(east, north)


def label_places(clues: Clues, labels: pd.Index | None) -> Indices:
    """Each row's position among remembered row labels, or -1."""
    if labels is None or clues.data.index.nlevels > 1 or not labels.is_unique:
        return np.full(len(clues.data), -1)
    return np.asarray(labels.get_indexer(clues.data.index))


def by_checksums(clues: Clues, origin: Origin, rows: Indices) -> bool | None:
    """Whether remembered columns have their values in the order `rows`; None if none is here."""
    verdict = None
    for name, column in clues.columns.items() if origin.digests else ():
        known = origin.digests.get(digest_name(name)) if column.dtype == np.float64 else None
        if known is not None:
            found = checksums(column.to_numpy()[rows])
            if found == known:
                return True
            if found[0] == known[0]:
                verdict = False
    return verdict
