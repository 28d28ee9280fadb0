"""Weights as text in the standard formats. Values keep every digit."""

from __future__ import annotations

import csv
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np

from spsur_py.errors import WeightsError, listing
from spsur_py.files.writing import FORMULA_START
from spsur_py.resources import check_dense_fits
from spsur_py.weights.files.text import gwt_layer
from spsur_py.weights.matrix import Weights


def labels_for(weights: Weights, kind: str) -> list[str]:
    """The ids as the format can hold them. A format that would lose ids or values is refused."""
    ids = range(1, weights.n + 1) if weights.ids is None else weights.ids
    labels = [str(label) for label in ids]
    if kind == "mtx":
        if labels != [str(row + 1) for row in range(weights.n)]:
            raise WeightsError(
                "Matrix Market has no place for ids. To keep them, write a .csv or .gwt file. To "
                "do without them, write W.sparse."
            )
        return labels
    if kind == "matrix":
        check_dense_fits(weights.n, weights.n, "A square table", "Use format='edges'.")
    if kind in ("edges", "matrix"):
        unfit = [label for label in labels if not label or label != label.strip()]
        labels = ["'" + label if FORMULA_START.match(label) else label for label in labels]
    else:
        unfit = [s for s in labels if s.split() != [s] or s[0] in "#'\"" or s[-1] == '"']
    if unfit:
        raise WeightsError(
            f"This format cannot hold the ids {listing(map(repr, unfit))}. A .csv file takes any "
            "id that is not empty and has no blanks at its ends."
        )
    if kind == "gal":
        matrix = weights._matrix
        counts = np.diff(matrix.indptr)
        if not (
            (matrix.data == 1).all() or np.allclose(matrix.data * np.repeat(counts, counts), 1)
        ):
            raise WeightsError(
                "GAL holds only the links. To keep their values, write a .csv or .gwt file. To do "
                "without them, write their neighbours, or W.sparse != 0."
            )
    return labels


def write(weights: Weights, labels: list[str], kind: str, file: TextIO) -> None:
    """Write in the format `kind`."""
    table = csv.writer(file, lineterminator="\n")
    if kind == "mtx":
        file.write("%%MatrixMarket matrix coordinate real general\n")
        file.write(f"{weights.n} {weights.n} {weights._matrix.nnz}\n")
        for row, columns, values in _rows(weights):
            file.writelines(
                f"{row + 1} {j + 1} {w!r}\n" for j, w in zip(columns, values, strict=True)
            )
    elif kind == "matrix":
        table.writerow(["", *labels])
        for row, columns, values in _rows(weights):
            known = dict(zip(columns, values, strict=True))
            table.writerow([labels[row], *(known.get(j, 0) for j in range(weights.n))])
    elif kind == "edges":
        table.writerow(["from", "to", "weight"])
        table.writerows(_links(weights, labels))
    elif kind == "gwt":
        alone = np.flatnonzero(np.diff(weights._matrix.indptr) == 0)
        layer = gwt_layer({int(row): labels[row] for row in alone})
        file.write(f"0 {weights.n} {layer} id\n")
        file.writelines(f"{i} {j} {w!r}\n" for i, j, w in _links(weights, labels) if w)
    else:
        file.write(f"0 {weights.n} weights id\n")
        for row, columns, _ in _rows(weights):
            file.write(f"{labels[row]} {len(columns)}\n{' '.join(labels[j] for j in columns)}\n")


def _rows(weights: Weights) -> Iterator[tuple[int, Any, Any]]:
    matrix = weights._matrix
    for row in range(weights.n):
        own = slice(matrix.indptr[row], matrix.indptr[row + 1])
        yield row, matrix.indices[own].tolist(), matrix.data[own].tolist()


def _links(weights: Weights, labels: list[str]) -> Iterator[tuple[str, str, float]]:
    """A unit with no neighbours keeps its place by a link of weight zero to itself."""
    for row, columns, values in _rows(weights):
        for column, value in zip(columns or [row], values or [0], strict=True):
            yield labels[row], labels[column], value
