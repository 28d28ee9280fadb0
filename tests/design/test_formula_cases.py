"""Columns and terms that people really bring."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spsur_py as sp
from spsur_py.design.from_formula import from_formula
from spsur_py.design.model import DesignSpec
from tests.design.test_formulas import columns, table

DATA = table().assign(day=pd.date_range("2024-06-29", periods=4).repeat(9))


def test_dates_are_dates():
    assert columns("y ~ I(day >= '2024-07-01')", DATA).iloc[:, 1].tolist() == [0] * 18 + [1] * 18
    assert list(columns("y ~ factor(day)", DATA))[1] == "factor(day)2024-06-30"
    assert columns("y ~ day", DATA)["day"][0] == 19903
    zoned = DATA.assign(day=DATA["day"].dt.tz_localize("Europe/Madrid"))
    assert columns("y ~ day", zoned)["day"][0] == 19903 * 86400 - 7200
    assert columns("y ~ I(day == '2024-07-01')", zoned).iloc[:, 1].sum() == 9
    with pytest.raises(sp.FormulaError, match="'01/07/2024' is not a date with the year first"):
        columns("y ~ I(day > '01/07/2024')", DATA)


@pytest.mark.parametrize(
    "right",
    ["at", "as.numeric(factor(g))", "as.numeric(u)", "factor(n, labels = c('a', 'b', 'a'))"],
)
def test_a_few_new_rows_are_coded_as_in_the_fit(right):
    data = DATA.assign(at=DATA["day"] + pd.to_timedelta(np.arange(36) % 3, unit="h"))
    fit = sp.spsurml(f"y ~ {right}", data)
    assert_allclose(fit.predict(data.loc[[6, 18]].astype({"u": str})), fit.predict().loc[[6, 18]])


def test_equal_labels_pool_and_unused_levels_do_not_count():
    pooled = columns("y ~ 0 + factor(n, labels = c('lo', 'lo', 'hi'))", DATA)
    assert pooled.sum().tolist() == [24, 12]
    assert set(columns("y ~ as.numeric(factor(u))", DATA).iloc[:, 1]) == {1, 2}


def test_knots_are_sorted():
    found = [
        columns(f"y ~ bs(x, knots = c({knots}))", DATA) for knots in ("0.5, -0.5", "-0.5, 0.5")
    ]
    assert_allclose(*found)


@pytest.mark.parametrize(
    ("right", "row"),
    [
        ("ns(x, 3)", [-0.1376238264, 0.4649053056, -0.2791042495]),
        ("bs(x, 5)", [0.4396264892, 0.5121962811, 0.0476331427, 0.000544087, 0]),
    ],
)
def test_splines_of_a_column_that_is_half_zeros_are_those_of_r_4_6(right, row):
    data = DATA[:20].assign(x=[0] * 10 + list(range(1, 11)))
    assert_allclose(columns(f"y ~ 0 + {right}", data).iloc[10], row, atol=1e-9)
    assert np.isfinite(sp.spsurml(f"y ~ {right}", data).coefficients).all()


@pytest.mark.parametrize("term", ["x^2", "x**2", "x*x", "x:x"])
def test_a_power_outside_I_warns(term):
    with pytest.warns(sp.SpsurWarning, match=r"write I\(x"):
        assert list(columns(f"y ~ x + {term}", DATA)) == ["(Intercept)", "x"]


@pytest.mark.parametrize(("whole", "digits"), [(1, 3), (1, 4), (100, 1)])
@pytest.mark.parametrize("left", ["a | b | c", "p | a | b | c"])
def test_rounded_shares_are_refused(left, whole, digits):
    shares = np.random.default_rng(0).dirichlet([9, 5, 3], 36) * whole
    data = DATA.assign(**dict(zip("abc", shares.round(digits).T, strict=True)))
    with pytest.raises(sp.DataError, match=f"a, b, c sum to {whole} .* Drop one"):
        from_formula(f"{left} ~ x", data, DesignSpec())
    assert from_formula("p | a | b ~ x", data, DesignSpec()).system.size == 3


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        ([f"{at} p" if at % 2 else str(at) for at in range(18)], "row 2 has '1 p'"),
        ([f"{at}.5%" for at in range(18)], "row 1 has '0.5%'"),
        ([f"${at},000" for at in range(1, 19)], r"row 1 has '\$1,000'"),
        (["04", *map(str, range(5, 22))], "such as '04'"),
        ([str(2**53 + at) for at in range(17)] + [None], "such as '9007199254741008'"),
    ],
)
def test_numbers_as_text_show_the_cell(cells, shown):
    with pytest.raises(sp.DataError, match=shown):
        columns("y ~ t", DATA.assign(t=cells * 2))


def test_codes_stay_categories():
    assert columns("y ~ t", DATA.assign(t=["01", "02", "03"] * 12)).shape[1] == 3
    with pytest.warns(sp.SpsurWarning, match="each of the 12 becomes a category"):
        assert columns("y ~ t", DATA.assign(t=[f"{at:02}" for at in range(12)] * 3)).shape[1] == 12


@pytest.mark.parametrize("twin", ["córdoba", "Córdoba.", "Co\u0301rdoba", "Córdoba "])
def test_levels_that_look_alike_warn(twin):
    with pytest.warns(sp.SpsurWarning, match="t has levels that look like one"):
        assert columns("y ~ t", DATA.assign(t=["Córdoba", "Jaén", twin] * 12)).shape[1] == 3


def test_more_columns_than_rows_are_refused_before_they_are_built():
    data = pd.DataFrame(np.random.default_rng(0).integers(0, 90, (3000, 4)), columns=list("yabc"))
    with pytest.raises(sp.DataError, match="729,001 columns for 3,000 observations"):
        sp.spsurml("y ~ factor(a):factor(b):factor(c)", data)


def test_a_column_that_is_taken_out_drops_no_row():
    built = from_formula("y ~ x + z - z", DATA.assign(z=DATA["z"][1:]), DesignSpec())
    assert built.system.panel.units == 36
    assert "R drops them" in built.row_map.notes[-1]
