"""Notes, errors and warnings have codes, and messages mark the arguments that they name."""

import ast
import pickle
import re

import pytest

import spsur_py as sp
from spsur_py.cli.options import DATA_FLAGS, MODEL_FLAGS, WEIGHTS_FLAGS
from spsur_py.errors import Note, naming_flags, option, option_name, phrase
from tests.support import ROOT

PACKAGE = ROOT / "spsur_py"
MARKS = ("option", "option_name", "phrase", "panel_index")
# The command shows no message from these.
PYTHON_ONLY = (
    *("cli/", "datasets/", "migrate/", "simulation/", "storage/"),
    *("api/dgp_", "api/montecarlo", "api/scripts", "api/predict"),
    *("inference/forecasts", "results/montecarlo"),
)
FORMULA = "HR80 | DV80 ~ PS80 + UE80"


def is_mark(node):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in MARKS


def texts(node):
    """The pieces of text that are neither docstrings nor inside a mark."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node
    elif not is_mark(node):
        for child in ast.iter_child_nodes(node):
            if not (isinstance(child, ast.Expr) and isinstance(child.value, ast.Constant)):
                yield from texts(child)


def unmarked(tree, flags):
    """Each `name=`, `name must` or `name: ` of an argument that has a flag."""
    names = "|".join(flags)
    pattern = re.compile(rf"(?<![\w`.'-])({names})=(?!None|=|\(\[)|^({names})( must |: )")
    return [(text.lineno, hit[0]) for text in texts(tree) for hit in pattern.finditer(text.value)]


def flags_that_reach(module):
    if module.startswith(("files/", "api/files")):
        return DATA_FLAGS | WEIGHTS_FLAGS
    return MODEL_FLAGS | WEIGHTS_FLAGS if module.startswith("weights/") else MODEL_FLAGS


@pytest.fixture(scope="module")
def trees():
    paths = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    return {
        module: ast.parse(path.read_text(encoding="utf-8"))
        for module, path in paths.items()
        if not module.startswith(PYTHON_ONLY)
    }


def test_a_message_marks_each_argument_that_has_a_flag(trees):
    sample = ast.parse("""raise E(f"Pass {option('het', True)}, or effects={x!r}.")""")
    assert unmarked(sample, MODEL_FLAGS) == [(1, "effects=")]
    missed = {module: unmarked(tree, flags_that_reach(module)) for module, tree in trees.items()}
    assert {module: hits for module, hits in missed.items() if hits} == {}


def test_no_mark_is_worded_at_import(trees):
    """It would stay as Python under the command."""
    constants = (
        (module, node)
        for module, tree in trees.items()
        for node in tree.body
        if isinstance(node, ast.Assign | ast.AnnAssign)
    )
    assert [module for module, node in constants if any(map(is_mark, ast.walk(node)))] == []


@pytest.mark.parametrize(
    ("arguments", "python", "command"),
    [
        (["format"], "format=", "--data-format"),
        (["header", True], "header=True", "--header"),
        (["header", False], "header=False", "--no-header"),
        (["nrows", 12], "nrows=12", "--nrows 12"),
        (["decimal", ","], "decimal=','", '--decimal ","'),
        (["na_values", ["-x"]], "na_values=['-x']", "--na-values=-x"),
        (["text", ["$a"]], "text=['$a']", "--text '$a'"),
        (["index", ("id", "year")], "index=('id', 'year')", '--index "id,year"'),
        (["interval", (-1, 1)], "interval=(-1, 1)", "--interval -1 1"),
        (["cov", False], "cov=False", "cov=False"),
    ],
)
def test_a_mark_reads_as_python_or_as_a_flag(arguments, python, command):
    with naming_flags(DATA_FLAGS | MODEL_FLAGS):
        assert option(*arguments) == command
        assert (option_name("skip"), phrase("a", "b")) == ("--skip", "b")
    assert option(*arguments) == python
    assert (option_name("skip"), phrase("a", "b")) == ("skip", "a")


def test_a_notes_code_is_on_its_warning_and_survives_pickling():
    data, weights = sp.datasets.load_ncovr()
    with pytest.warns(sp.ConvergenceWarning) as caught:
        fit = sp.spsurml(FORMULA, data, listw=weights, type="sem", interval=(-0.1, 0.1))
    assert [warning.message.code for warning in caught] == ["on-bound"]
    assert fit.notes[0] == str(caught[0].message)
    for notes in (fit.notes, pickle.loads(pickle.dumps(fit)).notes):
        assert [(note.code, note.warns, note.values) for note in notes] == [
            ("on-bound", True, {}),
            ("r-differs", False, {"defect": "error-se"}),
            ("r-differs", False, {"defect": "lmm"}),
        ]
    assert all(
        isinstance(note, Note) for note in sp.lmtestspsur(FORMULA, data, listw=weights).notes
    )


def test_an_error_has_its_own_code_or_that_of_its_class(tmp_path):
    (tmp_path / "bad.rds").write_bytes(b"\x01\x02\x03")
    with pytest.raises(sp.DataError) as caught:
        sp.read_data(tmp_path / "bad.rds")
    assert pickle.loads(pickle.dumps(caught.value)).code == "unreadable"
    assert (sp.DataError("text").code, sp.RowOrderWarning("text").code) == ("data", "row-order")
