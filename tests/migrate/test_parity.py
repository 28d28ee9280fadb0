"""Every call against R's recorded answer, and the harness that judges them."""

import ast
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

import spsur_py as sp
from parity.__main__ import main, select
from parity.cases import CASES
from parity.harness import FOLDER, Harness, Recording
from parity.sides import DenseSide
from spsur_py.migrate.check.compare import FIELDS_OF, Comparison, Figures, judge, measure
from spsur_py.migrate.check.report import field_blocks, html_page, outcome
from spsur_py.rcompat.defects import R_DEFECTS
from spsur_py.rcompat.spelling import CURRENT, PAPER, TYPES
from spsur_py.report import Summary
from tests.support import ROOT, data_folder


@pytest.fixture(scope="module")
def harness():
    return Harness()


def case_named(name):
    if "toy" not in name and "ncovr" not in name:
        data_folder()
    return CASES[name]


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_recorded_r(harness, name):
    case = case_named(name)
    comparison = harness.compare(case, harness.recorded(case))
    assert comparison.checks
    assert comparison.passed, Summary(field_blocks(comparison, every_field=False))


def test_the_cases_cover_every_function_and_type_of_both_versions():
    both = {"lmtestspsur", "spsurml", "spsur3sls", "spsurtime", "wald_betas", "wald_deltas"}
    both |= {"dgp_spsur", "summary"}
    current = {"lr_betas", "impactspsur", "spsurgs3sls", "anova", "coef", "vcov", "logLik"}
    current |= {"fitted", "residuals"}
    paper = {"lr_betas_spsur", "impacts", "lrtestspsur"}
    for spelling, functions, lacks in ((CURRENT, current, set()), (PAPER, paper, {"gnm"})):
        of_version = [case for case in CASES.values() if case.spelling is spelling]
        assert {case.function for case in of_version} >= both | functions
        assert {c.arguments["type"] for c in of_version if c.function == "spsurml"} == set(
            TYPES
        ) - lacks


def test_every_defect_has_a_case_and_a_section():
    page = (ROOT / "docs" / "differences-from-r.md").read_text(encoding="utf-8")
    assert {name for case in CASES.values() for name in case.defects} == set(FIELDS_OF)
    assert set(re.findall(r"^### `(.+)`$", page, re.M)) >= set(FIELDS_OF) | set(R_DEFECTS)
    # That one is only printed, so no field of R's result holds it.
    assert set(R_DEFECTS) - set(FIELDS_OF) == {"lr-sdm-df"}


def test_the_recordings_hold_exactly_the_cases():
    for spelling in {case.spelling for case in CASES.values()}:
        recording = Recording(f"spsur-{spelling.version}")
        assert recording.versions["spsur"] == spelling.version
        assert list(recording) == [c.id for c in CASES.values() if c.spelling is spelling]
    independent = Recording("independent")
    assert [c for c in CASES.values() if c.defects and independent.get(c) is None] == []


def test_the_dense_calculations_share_no_code_with_the_estimators():
    path = ROOT / "spsur_py" / "migrate" / "check" / "dense.py"
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None) or node.names[0].name
            allowed = r"spsur_py\.(_types|rcompat\.spelling)\b"
            assert not module.startswith("spsur_py") or re.match(allowed, module)


@pytest.mark.parametrize(
    "name",
    ["spc-ml-slx", "spc-ml-slm-one-equation", "spc-3sls-slm-restricted", "paper-spc-3sls-sdm"],
)
def test_the_dense_calculations_give_rs_digits_where_r_is_right(harness, name):
    case = case_named(name)
    checks = judge(DenseSide().fields(case), harness.recorded(case).fields, ())
    assert {check.verdict for check in checks} == {"agrees"}


@pytest.mark.parametrize("name", ["toy-ml-sem", "toy-panel-3sls", "toy-gs3sls-endog"])
def test_the_stored_independent_values_are_the_dense_ones(harness, name):
    checks = judge(DenseSide().fields(CASES[name]), harness.independent(CASES[name]), ())
    assert {check.verdict for check in checks} == {"agrees"}


def run(tmp_path, *arguments):
    return main(["--recorded", "--html", str(tmp_path / "report.html"), *arguments])


def break_field(monkeypatch, field, change):
    original = getattr(sp.SpsurFit, field).fget
    monkeypatch.setattr(sp.SpsurFit, field, property(lambda fit: change(original(fit))))


def test_the_command_passes_and_reports(tmp_path, capsys):
    assert run(tmp_path, "--only", "toy-lm", "toy-ml-slm") == 0
    printed, page = capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (printed, page):
        assert "known R defect: lmm" in text
        assert "Calls: 2. Agree in every field: 1." in text


@pytest.mark.parametrize(
    ("field", "change", "shown"),
    [
        ("coefficients", lambda values: values * 1.0001, "coefficients"),
        ("coefficients", lambda values: values.rename({"x1_1": "x1"}), "coefficients"),
        ("rest_se", lambda values: values * np.nan, "rest.se"),
        ("LL", lambda value: value + 0.002, "LL"),
        ("BP", lambda value: None, "BP"),
        ("LMM", lambda value: value * 1.001, "LMM"),  # which R's defect must not hide
    ],
)
def test_a_number_broken_on_purpose_fails(tmp_path, capsys, monkeypatch, field, change, shown):
    break_field(monkeypatch, field, change)
    assert run(tmp_path, "--only", "toy-ml-slm") == 1
    assert f"MISMATCH: {shown}\n" in capsys.readouterr().out


def test_a_defect_that_no_longer_shows_fails(harness):
    case = CASES["toy-ml-slm"]
    entry = harness.recorded(case)
    mended = replace(entry, fields=entry.fields | harness.independent(case))
    assert outcome(harness.compare(case, mended)) == "MISMATCH: lmm no longer shows"


def test_a_crash_must_be_listed_and_must_happen(harness):
    case = CASES["toy-ml-sem"]
    entry = harness.recorded(case)
    assert not harness.compare(replace(case, defects=()), entry).passed
    mended = replace(entry, fields=harness.independent(case), error=None)
    assert harness.compare(case, mended).problems == ("crash no longer shows",)


def test_a_defect_needs_an_independent_value():
    our_fields, r_fields = {"LMM": Figures.of(1.0)}, {"LMM": Figures.of(2.0)}
    assert judge(our_fields, r_fields, ["lmm"], our_fields)[0].verdict == "known R defect"
    assert judge(our_fields, r_fields, ["lmm"], {})[0].verdict == "mismatch"
    assert judge(our_fields, r_fields, ["error-se"], our_fields)[0].verdict == "mismatch"


def test_simulated_figures_agree_within_their_error():
    def simulated(value):
        return Figures(np.array([value]), errors=np.array([0.1]))

    assert measure("mean", simulated(1.0), simulated(1.5)).agrees
    assert not measure("mean", simulated(1.0), simulated(1.6)).agrees


def test_digits_and_the_worst_element():
    gap = measure("deltas", Figures.of([1.0, 0.5001]), Figures.of([1.0, 0.5]))
    assert (gap.agrees, gap.position, gap.digits) == (False, 1, pytest.approx(4))


def test_an_edited_case_does_not_meet_its_old_answer(tmp_path, capsys, monkeypatch):
    case = CASES["toy-lm"]
    monkeypatch.setitem(CASES, case.id, replace(case, arguments=case.arguments | {"Tm": 1}))
    assert run(tmp_path, "--only", "toy-lm") == 1
    assert "not recorded as it now stands" in capsys.readouterr().out


def test_a_recording_in_another_format_is_refused(tmp_path, capsys):
    path = shutil.copytree(FOLDER, tmp_path / "own") / "spsur-1.0.2.6.json"
    path.write_text(json.dumps({"format": 2}))
    assert run(tmp_path, "--only", "toy-lm", "--recordings", str(path.parent)) == 2
    assert "is not in format 1" in capsys.readouterr().err


def test_only_takes_ids_prefixes_and_patterns():
    assert [case.id for case in select(["spc-ml-slm"])] == ["spc-ml-slm"]
    assert [case.id for case in select(["daily"])] == ["daily-3sls", "daily-3sls-restricted"]
    assert [case.id for case in select(["*ncovr-lm"])] == ["paper-ncovr-lm", "ncovr-lm"]
    with pytest.raises(sp.SpsurError, match="Did you mean 'spc-anova'"):
        select(["spc-anovva"])


def test_text_stays_text_in_the_page():
    text = "<script>alert(1)</script>"
    checks = judge({"deltas": Figures(np.ones(1), (text,))}, {"deltas": Figures.of(2.0)}, ())
    page = html_page(text, [text], [Comparison(text, checks, (text,), text)])
    assert "<script" not in page
    assert "deltas[&lt;script&gt;" in page
