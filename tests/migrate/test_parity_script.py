"""to_r_script, and what check_against_r says when software is missing. None of this needs R."""

import re
import sys

import numpy as np
import pandas as pd
import pytest

import spsur_py as sp
from parity.__main__ import main
from spsur_py.migrate.check import bridge, rcode
from tests.support import rook, simulated

W = rook(6)
DATA, FORMULA = simulated(W, [0.3, 0.4], [0, 0])
NAME = 'a`); file.create("made"); (`\n"\\ é'
LEVELS = ["b", "A", "=1+1", 'x + file.create("made")', "NA"]


def awkward_fit():
    """Names and categories that would be code, or a spreadsheet's formula, if written as given."""
    data = DATA.rename(columns={"x1": NAME, "z1": "if"})
    data = data.assign(g=np.resize(LEVELS, len(data)), high=data["x2"] > 0)
    quoted = NAME.replace("\\", "\\\\").replace("`", "\\`")
    formula = f"y1 | y2 ~ `{quoted}` + `if` + g | x2 + high + I(g == '{LEVELS[3]}')"
    return sp.spsur3sls(formula, data, listw=W, type="slm")


def test_awkward_text_is_only_ever_inside_string_literals(tmp_path):
    script = awkward_fit().to_r_script(tmp_path).read_text(encoding="ascii")
    assert "file.create" in script
    assert "file.create" not in re.sub(r'"(?:[^"\\\n]|\\.)*"', "", script)
    table = pd.read_csv(tmp_path / "data.csv")
    assert all(map(rcode.is_plain, table.columns))
    assert set(table.dtypes) == {np.dtype(float)}


def test_the_rows_are_written_in_the_weights_order_at_full_precision(tmp_path):
    panel, formula = simulated(W, [0.3, 0.4], [0, 0], periods=3)
    shuffled = panel.sample(frac=1, random_state=0)
    fit = sp.spsurml(formula, shuffled, listw=W, index=("unit", "time"), R="z1_1 = z2_2")
    script = fit.to_r_script(tmp_path / "new" / "folder")
    table = pd.read_csv(script.parent / "data.csv", dtype=str).map(float)
    pd.testing.assert_frame_equal(table, panel[table.columns], check_exact=True)
    assert "Tm = 3" in script.read_text()
    assert "0, 0, 1, 0, 0, -1" in script.read_text()


def test_the_script_names_the_defects_that_apply(tmp_path):
    script = sp.spsurml(Form=FORMULA, data=DATA, W=W, type="sem").to_r_script(tmp_path)
    text = script.read_text(encoding="utf-8")
    assert "for spsur 1.0.0.4" in text
    assert "# [error-se]" in text
    assert f"Form = {FORMULA}" in text


def test_the_papers_version_is_given_a_computed_response_as_a_column(tmp_path):
    script = sp.spsur3sls(Form="I(2 * y1) | y2 ~ x1 | x2", data=DATA, W=W).to_r_script(tmp_path)
    assert "Form =" not in script.read_text(encoding="utf-8")
    written = pd.read_csv(tmp_path / "data.csv")["Y"]
    np.testing.assert_allclose(written, np.r_[2 * DATA["y1"], DATA["y2"]])


def test_it_replaces_its_own_files_but_no_others(tmp_path):
    fit = sp.spsurml(FORMULA, DATA)
    assert fit.to_r_script(tmp_path / "own") == fit.to_r_script(tmp_path / "own")
    (tmp_path / "data.csv").write_text("mine")
    with pytest.raises(sp.SpsurError, match=r"already holds data\.csv"):
        fit.to_r_script(tmp_path)
    assert (tmp_path / "data.csv").read_text() == "mine"


@pytest.mark.parametrize(
    "option", [{"common": "lag"}, {"diagonal": True}, {"control": {"mle": True}}]
)
def test_a_model_that_r_lacks_is_refused(tmp_path, option):
    fit = sp.spsurml(FORMULA, DATA, listw=W, type="slm", **option)
    with pytest.raises(sp.SpsurError, match=f"R's spsur has no {next(iter(option))}"):
        fit.to_r_script(tmp_path / "folder")
    assert not (tmp_path / "folder").exists()


def test_without_r(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("R_HOME", raising=False)
    with pytest.raises(sp.SpsurError, match=r"R is missing.*apt install r-base.*to_r_script"):
        sp.spsurml(FORMULA, DATA).check_against_r()
    assert main(["--only", "toy-lm"]) == 2
    assert "R is missing" in capsys.readouterr().err


def test_without_rpy2(tmp_path, monkeypatch):
    monkeypatch.setattr(bridge, "find_r_home", lambda r: tmp_path)
    monkeypatch.setitem(sys.modules, "rpy2", None)
    with pytest.raises(ImportError, match=r'rpy2.* is missing.*pip install "\.\[parity\]"'):
        sp.spsurml(FORMULA, DATA).check_against_r()
