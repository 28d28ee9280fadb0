"""What excuses a difference from R on a user's own model, and what the dense calculation checks."""

import numpy as np
import pytest

import spsur_py as sp
from spsur_py.migrate.check import pairs
from spsur_py.migrate.check.compare import unbacked
from spsur_py.migrate.check.pairs import PairedFit
from spsur_py.migrate.check.report import outcome
from tests.support import nearest, shared, simulated

W = nearest(40)
DATA, FORMULA = simulated(W, [0.3, 0.4], [0.2, 0.1])
PANEL = simulated(W, [0.3, 0.4], [0, 0], periods=3)[0]


def as_r(fit, **changes):
    return {name: fit[name] for name in fit.keys() if name not in ("X", "Y", "W")} | changes  # noqa: SIM118


def spoil(monkeypatch, fit, field):
    wrong = getattr(fit, field) * 1.001
    monkeypatch.setattr(type(fit), field, property(lambda _: wrong))


@pytest.mark.parametrize(
    "fitted",
    [
        lambda: sp.spsurml(FORMULA, DATA, listw=W, type="gnm"),
        lambda: sp.spsurml(FORMULA, DATA, listw=W, type="sem", R="x1_1 + 2*z2_2 = 1"),
        lambda: sp.spsurml(FORMULA, DATA, R="x1_1 = x2_2, x2_2 = z1_1"),
        lambda: sp.spsurml(Form=FORMULA, data=DATA, W=W, type="sdm", R="z1_1 = z2_2"),
        lambda: sp.spsurml("y1 ~ x1", PANEL, listw=W, type="sdem"),
        lambda: sp.spsur3sls(FORMULA, PANEL, listw=W, type="sdm", R="x1_1 = 2"),
        lambda: sp.spsur3sls("y1 ~ x1 + z1", PANEL, listw=W),
        lambda: sp.spsurtime("y1 ~ x1", PANEL, "time", listw=W, type="sdm", method="3sls"),
        lambda: sp.spsurgs3sls(
            "y1 | y2 ~ x1 | x2", DATA, listw=W, endog="~ y2 | .", instruments="~ x2 + z2 | ."
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::spsur_py.SpsurWarning")
def test_the_dense_calculation_gives_every_field(fitted):
    paired = PairedFit(fitted(), None, ["crash", "panel-durbin"])
    comparison = paired.compared("fit", "R's message")
    assert comparison.passed, outcome(comparison)
    assert len(comparison.checks) > 12
    assert not unbacked(comparison)


def test_a_defect_cannot_hide_our_own_fault(monkeypatch):
    fit = sp.spsurml(FORMULA, DATA, listw=W, type="slm")
    r_result = as_r(fit, LMM=fit.LMM * 2)
    assert outcome(PairedFit(fit, r_result, ["lmm"]).compared("")) == "known R defect: lmm"
    spoil(monkeypatch, fit, "LMM")
    assert outcome(PairedFit(fit, r_result, ["lmm"]).compared("")) == "MISMATCH: LMM"
    monkeypatch.setattr(pairs, "MOST_UNITS", 39)
    (note,) = unbacked(PairedFit(fit, r_result, ["lmm"]).compared(""))
    assert "Nothing independent checked our LMM" in note


@pytest.mark.parametrize("most_units", [1500, 0])
def test_rs_early_stop_is_no_mismatch(monkeypatch, most_units):
    monkeypatch.setattr(pairs, "MOST_UNITS", most_units)
    data, weights = shared("produc")
    fit = sp.spsurtime(
        "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp",
        data[data["year"] >= 1984],
        index=("state", "year"),
        listw=weights,
        type="slm",
    )
    deltas, coefficients = fit.deltas, fit.coefficients
    deltas["rho_2"], coefficients["(Intercept)_2"] = -0.02793973, 2.9032513  # spsur 1.0.2.6's
    r_result = as_r(fit, deltas=deltas, coefficients=coefficients, LL=336.86732)

    def verdict(**changes):
        return outcome(PairedFit(fit, r_result | changes, []).compared(""))

    assert verdict() == "R stopped early"
    assert verdict(BP=fit.BP * 1.02) == "MISMATCH: BP"
    assert verdict(LL=336.86).startswith("MISMATCH: coefficients, deltas")
    assert verdict(deltas=deltas + np.array([0, 0.003, 0])).startswith("MISMATCH")
