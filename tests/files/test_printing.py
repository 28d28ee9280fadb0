"""Everything prints under the encodings of Windows and of a bare server."""

import io
import locale

import pytest

import spsur_py as sp
from spsur_py._printing import printable
from spsur_py.cli import main
from spsur_py.errors import warn
from spsur_py.report import Summary, Table
from tests.support import rook, simulated


@pytest.fixture(params=["cp1252", "ascii"])
def console(request, monkeypatch):
    def switch():
        stream = io.TextIOWrapper(io.BytesIO(), request.param, write_through=True)
        monkeypatch.setattr("sys.stdout", stream)
        return lambda: stream.buffer.getvalue().decode(request.param)

    return switch


def test_results_warnings_and_errors(console):
    weights = rook(5)
    data, formula = simulated(weights, [0.3, 0.2], [0, 0])
    data, formula = data.rename(columns={"x1": "Łódź"}), formula.replace("x1", "Łódź")
    printed = console()
    fit = sp.spsurml(formula, data, listw=weights, type="slm")
    print(fit, fit.summary(), fit.summary().as_text(), sp.impacts(fit), sp.diagonalitytest(fit))
    print(sp.model_table(fit), sp.anova(fit), fit._call)
    with pytest.warns(sp.SpsurWarning) as heard:
        warn("Σ⁻¹ − ρW′, λ ≤ σ², β₁")
    print(heard[0].message, sp.DataError("Ω"))
    assert "Sigma^-1 - rhoW', lambda <= sigma" in printed()
    assert printed().endswith(", beta1 Omega\n")
    assert "\\u0141" in printed()


def test_a_table_stays_aligned(console):
    console()
    assert str(Summary([Table(["", "a"], [["Σ", "1"], ["x", "2"]])])).splitlines() == [
        "      a",
        "Sigma 1",
        "x     2",
    ]


def test_the_command(console, tmp_path):
    (tmp_path / "d.csv").write_text("y,Łuk\n1,2\n2,3\n4,3\n3,7\n8,9\n", "utf-8")
    command = ["fit", str(tmp_path / "d.csv"), "y ~ Łuk"]
    printed = console()
    assert main(command) == main(["fit", "--help"]) == 0
    assert "\\u0141uk" in printed()
    assert main([*command, "-o", str(tmp_path / "fit.txt")]) == 0
    assert "y ~ Łuk" in (tmp_path / "fit.txt").read_text("utf-8")


def test_a_unicode_console_keeps_names_and_only_windows_spells_symbols(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "utf-8")
    for encoding, shown in [("utf-8", "Σ"), ("cp1252", "Sigma")]:
        monkeypatch.setattr(locale, "getpreferredencoding", lambda _, own=encoding: own)
        assert printable("Σ of Σπάρτη and Łódź", stream) == f"{shown} of Σπάρτη and Łódź"
