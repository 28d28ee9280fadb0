"""What a translation may need at its top: imports, and the short functions of `written`."""

from __future__ import annotations

import ast
from functools import cache
from pathlib import Path

from spsur_py.errors import SpsurError

# By the name that needs it, in the groups and the order in which they are written.
IMPORTS = [
    {
        **{name: f"import {name}" for name in ("os", "re", "unicodedata", "warnings")},
        "Path": "from pathlib import Path",
        "SimpleNamespace": "from types import SimpleNamespace",
    },
    {
        "geopandas": "import geopandas",
        "plt": "import matplotlib.pyplot as plt",
        "np": "import numpy as np",
        "pd": "import pandas as pd",
        "shapely": "import shapely",
        "stats": "from scipy import stats",
        "distance": "from scipy.spatial import distance",
    },
    {"sp": "import spsur_py as sp"},
]
IMPORTED = [name for group in IMPORTS for name in group]
_WRITTEN = ("vectors", "text", "tables", "maps", "models")


@cache
def _sources() -> dict[str, str]:
    files = [Path(__file__).parent / "written" / f"{name}.py" for name in _WRITTEN]
    texts = [file.read_text(encoding="utf-8") for file in files]
    return {
        node.name: str(ast.get_source_segment(text, node))
        for text in texts
        for node in ast.parse(text).body
        if isinstance(node, ast.FunctionDef)
    }


def names() -> list[str]:
    return list(_sources())


def names_in(code: str) -> set[str]:
    """The names that the code reads and does not set itself."""
    try:
        nodes = list(ast.walk(ast.parse(code)))
    except (RecursionError, MemoryError, IndentationError) as error:
        raise SpsurError(f"The translation nests too deeply for Python: {error}.") from None
    mentions = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in mentions if isinstance(node.ctx, ast.Store)} - {"rng"}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    return {node.id for node in mentions} - bound


def all_names(code: str) -> set[str]:
    """The names that the code relies on, with those that its short functions rely on."""
    used = names_in(code)
    return used.union(*map(names_in, needed(used)))


def needed(used: set[str]) -> list[str]:
    """The source of each function among these names, and of those that they call."""
    wanted = used & _sources().keys()
    while more := {n for caller in wanted for n in names_in(_sources()[caller])} & (set(names()) - wanted):
        wanted |= more
    return [source for name, source in _sources().items() if name in wanted]
