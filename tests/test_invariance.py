"""Changes of origin, scale and spelling move nothing that they should not, in any estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spsur_py as sp
from tests.support import nearest, simulated

UNITS, INDEX = 60, ("unit", "time")
MATRIX = nearest(UNITS, 6).toarray()  # sixths, which rounding changes
ONE, TWO = "y1 ~ x1 + z1", "y1 | y2 ~ x1 + z1 | x2 + z2"
RESPELT = {
    ONE: "y1 ~ 1 + z1 + (x1 + z2) - z2",
    TWO: "y1|y2 ~ z1 + x1 + x1 | 1 + z2*x2 - z2:x2",
}
CLUSTERS = {"vcov": "cluster", "cluster": "unit"}
MODELS = {
    **{f"ml-{kind}": (sp.spsurml, TWO, {"type": kind}) for kind in ("slm", "sem", "sdm", "gnm")},
    "ml-common": (sp.spsurml, TWO, {"type": "sarar", "common": "both"}),
    "ml-het": (sp.spsurml, TWO, {"type": "sarar", "het": True}),
    "ml-robust": (sp.spsurml, TWO, {"type": "sdem", "vcov": "robust"}),
    "ml-demean": (sp.spsurml, TWO, {"type": "slm", "demean": True}),
    "ml-time": (sp.spsurml, TWO, {"type": "sarar", "effects": "time"}),
    "ml-twoways": (sp.spsurml, ONE, {"type": "sdm", "effects": "twoways", **CLUSTERS}),
    "ml-dynamic": (sp.spsurml, TWO, {"type": "slm", "effects": "twoways", "dynamic": True}),
    "ml-bootstrap": (sp.spsurml, TWO, {"type": "slm", "vcov": "bootstrap", "nboot": 19, "seed": 1}),
    "ml-periods": (sp.spsurtime, ONE, {"type": "slm"}),
    "3sls": (sp.spsur3sls, TWO, {"type": "slm"}),
    "3sls-common": (sp.spsur3sls, TWO, {"type": "slm", "common": "lag"}),
    "3sls-twoways": (sp.spsur3sls, TWO, {"type": "sdm", "effects": "twoways", **CLUSTERS}),
    "3sls-periods": (sp.spsurtime, ONE, {"type": "slm", "fit_method": "3sls"}),
    "gs3sls": (sp.spsurgs3sls, TWO, {"type": "sarar"}),
    "gs3sls-het": (sp.spsurgs3sls, TWO, {"type": "sem", "het": True}),
    "gs3sls-time": (sp.spsurgs3sls, TWO, {"type": "sarar", "Durbin": True, "effects": "time"}),
    "spreml": (sp.spreml, ONE, {"errors": "semsrre", "lag": True}),
    "spreml-kkp": (sp.spreml, ONE, {"errors": "sem2re"}),
    "panel-random": (sp.spsurpanel, TWO, {}),
    "panel-fixed": (sp.spsurpanel, TWO, {"effects": "fixed", "errors": "sma"}),
    "panel-gm": (sp.spsurpanel, TWO, {"method": "gm"}),
}
pytestmark = [
    pytest.mark.parametrize("name", MODELS),
    pytest.mark.filterwarnings("ignore:.*weak:spsur_py.SpsurWarning"),
]


def sample():
    data = simulated(MATRIX, [0.5, 0.2], [0.2, 0.4], periods=5, seed=3)[0]
    effects = np.random.default_rng(4).standard_normal((UNITS, 2))[data["unit"]]
    return data.assign(y1=data["y1"] + effects[:, 0], y2=data["y2"] + effects[:, 1])


DATA = sample()


def fitted(name, data=DATA, matrix=MATRIX, respelt=False):
    function, formula, options = MODELS[name]
    weights = sp.Weights(matrix, ids=np.arange(UNITS))
    formula = RESPELT[formula] if respelt else formula
    table = function(formula, data, listw=weights, index=INDEX, **options).tidy()
    return table.set_index("term").sort_index()


def slopes(table):
    return table[~table.index.str.contains("Intercept")]


def assert_same(found, expected, share_of_error):
    assert list(found.index) == list(expected.index)
    errors = expected["std_error"].fillna(expected["estimate"].abs())
    assert_allclose((found["estimate"] - expected["estimate"]) / errors, 0, atol=share_of_error)
    assert_allclose(found["std_error"], expected["std_error"], rtol=share_of_error)


def seeded(name):
    return np.random.default_rng(list(name.encode()))


def test_adding_constants_moves_only_the_intercepts(name):
    shifts = seeded(name).uniform(-1e4, 1e4, 3)
    moved = DATA.assign(
        **{c: DATA[c] + by for c, by in zip(["y1", "y2", "x1"], shifts, strict=True)}
    )
    assert_same(slopes(fitted(name, moved)), slopes(fitted(name)), 1e-4)


def test_rescaling_variables_or_the_weights_moves_no_test(name):
    *scales, of_weights = 10 ** seeded(name).uniform([-3, -3, -3, 0.3], [3, 3, 3, 1])
    columns = zip(["y1", "y2", "x1"], scales, strict=True)
    expected = fitted(name)
    for found in (
        fitted(name, DATA.assign(**{column: DATA[column] * by for column, by in columns})),
        fitted(name, matrix=MATRIX * of_weights),
    ):
        assert_allclose(found["statistic"], expected["statistic"], rtol=1e-4, atol=1e-4)


def test_rounding_the_weights_moves_nothing_by_much(name):
    uneven = np.round(MATRIX + seeded(name).uniform(-5e-5, 5e-5, MATRIX.shape) * (MATRIX > 0), 4)
    assert_same(fitted(name, matrix=uneven), fitted(name), 0.01)


def test_another_spelling_of_the_formula_gives_the_same_fit(name):
    assert_same(fitted(name, respelt=True), fitted(name), 1e-5)
