"""What earlier releases stored still opens, and what their docs showed is still offered."""

import ast
import gzip
import json
import pickle
import shutil
import warnings
from pathlib import Path

import pytest

from tests.storage import release


def unpacked(version, name):
    return gzip.decompress((Path(__file__).parent / f"format{version}" / name).read_bytes())


STORED = {version: pickle.loads(unpacked(version, "results.pickle.gz")) for version in (1, 2)}
RECORDS = {version: json.loads(unpacked(version, "record.json.gz")) for version in STORED}
RECORD = RECORDS[1]
FITS = [name for name, answers in RECORD["answers"].items() if "coef" in answers]
# These fit the model again, on whatever processor and libraries run the test.
REFITTED = ("update", "smaller", "constancy", "hausman")

pytestmark = pytest.mark.filterwarnings("ignore::spsur_py.SpsurWarning")


def assert_holds(found, recorded, where, tolerance):
    """`found` may have gained entries, but has lost and changed none."""
    if isinstance(recorded, dict):
        for key, part in recorded.items():
            assert_holds(found[key], part, f"{where} {key}", tolerance)
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), where
        for new, old in zip(found, recorded, strict=True):
            assert_holds(new, old, where, tolerance)
    elif isinstance(recorded, float):
        assert found == pytest.approx(recorded, rel=tolerance, abs=tolerance, nan_ok=True), where
    else:
        assert found == recorded, where


def assert_answers(result, name, version=1):
    asked = release.questions(result)
    for question, recorded in RECORDS[version]["answers"][name].items():
        if question == "constancy" and result.vcov_type != "classical":
            assert "Wald" in asked[question]().method  # see CHANGELOG.md
            continue
        # SciPy 1.12, which made the record, has t quantiles to nine digits.
        tolerance = 1e-6 if question in REFITTED else 1e-8
        assert_holds(release.plain(asked[question]()), recorded, f"{name} {question}", tolerance)
    assert str(result)


@pytest.mark.parametrize("name", STORED[1])
def test_a_stored_result_opens_whole_and_survives_another_save(name):
    result = pickle.loads(STORED[1][name])
    assert_answers(result, name)
    again = pickle.loads(pickle.dumps(result))
    if name == "call":  # it loses the columns that it does not use
        assert repr(again) == repr(result)
        assert again.get("data").equals(result.get("data")[["x1", "z1", "y1", "x2", "y2"]])
    else:
        assert_answers(again, name)


@pytest.mark.parametrize("name", STORED[2])
def test_a_result_of_format_2_opens_whole(name):
    assert_answers(pickle.loads(STORED[2][name]), name, 2)


@pytest.mark.parametrize("version", STORED)
def test_a_checkpoint_resumes(tmp_path, version):
    path = shutil.copy(Path(__file__).parent / f"format{version}" / "checkpoint.jsonl", tmp_path)
    resumed = release.experiment(checkpoint=path)
    assert_answers(resumed, "montecarlo")


@pytest.fixture(scope="module")
def fresh():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return release.results()


def arguments_of(signature):
    """The positional arguments' names in order, and every argument's default, or "" for none."""
    parsed = ast.parse(f"def f{signature}: pass").body[0].args
    positional = [argument.arg for argument in parsed.posonlyargs + parsed.args]
    names = positional + [argument.arg for argument in parsed.kwonlyargs]
    defaults = [None] * (len(positional) - len(parsed.defaults)) + parsed.defaults
    texts = [ast.unparse(default) if default else "" for default in defaults + parsed.kw_defaults]
    any_more = {"*": parsed.vararg, "**": parsed.kwarg}
    rest = {sign: "any" for sign, argument in any_more.items() if argument}
    return positional, dict(zip(names, texts, strict=True)) | rest


def test_the_names_arguments_defaults_and_flags_that_the_docs_showed_remain(fresh):
    offered = release.offered(fresh)
    for line in (Path(__file__).parent / "public_names.txt").read_text("utf-8").splitlines():
        name = line.partition("(")[0]
        assert name in offered
        if name == line:
            continue
        positional, defaults = arguments_of(line.removeprefix(name))
        positional_now, defaults_now = arguments_of(offered[name])
        assert positional_now[: len(positional)] == positional, name
        for argument, default in defaults.items():
            assert argument in defaults_now, f"{name}: {argument}"
            changed = (name, argument) == ("spsurpanel", "LeeYu")  # see CHANGELOG.md
            assert changed or default in ("", defaults_now[argument]), f"{name}: {argument}"
        assert all(defaults_now[added] for added in defaults_now.keys() - defaults.keys()), name


@pytest.mark.parametrize("name", FITS)
def test_the_released_calls_give_the_same_fields(fresh, name):
    by_3sls = name in ("3sls", "periods_3sls")  # see CHANGELOG.md
    current = fresh[name].update(vcov="textbook") if by_3sls else fresh[name]
    for question, recorded in RECORD["answers"][name].items():
        if name == "gs3sls" and question in ("[deltas.se]", "[se_deltas]", "[resvar]", "[cov]"):
            continue  # the released variance of the spatial error changed with the level of y
        if name == "demeaned" and question[1:-1] in (
            "Sigma",
            "resvar",
            "cov",
            "BP",
            "LMM",
            "LL",
            "df.residual",
        ):
            continue  # these count N(Tm − 1) observations, as tests/migrate checks
        if name == "demeaned" and question in ("[rest.se]", "[deltas.se]"):
            assert_holds(release.plain(current[question[1:-1]] * 0.75**0.5), recorded, name, 1e-6)
        elif question.startswith("["):
            moved = name == "spreml" and question in ("[rest.se]", "[vcov]")  # see CHANGELOG.md
            fit = fresh[name] if question == "[call]" else current
            fit = fit.update(joint=False) if moved else fit
            found = release.plain(fit[question[1:-1]])
            assert_holds(found, recorded, f"{name} {question}", 1e-6)
