"""No saved file holds a value that the model does not use."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spsur_py as sp
from spsur_py.cli import main
from tests.storage.test_release import STORED, unpacked
from tests.support import peer, rook, simulated

N, INDEX = 36, ("unit", "time")
RANDOM = np.random.default_rng(0)
PLANTED = pd.DataFrame(
    {
        "hidden_name": [f"Planted {number:x}" for number in RANDOM.integers(2**40, size=N)],
        "hidden_salary": RANDOM.integers(10**8, 10**9, N),
        "hidden_debt": RANDOM.integers(10**8, 10**9, N).astype(float),
        "hidden_score": RANDOM.normal(size=N),
    }
)
PANEL, SYSTEM = simulated(rook(6), [0.5, 0.3], [0, 0], periods=4)
PANEL = PANEL.join(PLANTED, on="unit")
PANEL.attrs["source"] = "Planted note"
DATA = PANEL[:N].drop(columns=list(INDEX))

pytestmark = pytest.mark.filterwarnings("ignore::spsur_py.SpsurWarning")


def traces_in(content):
    """The planted text, and the planted numbers and their totals as bytes or digits."""
    traces = [b"Planted"]
    for name in PLANTED.columns[1:]:
        for value in [*PLANTED[name], PLANTED[name].abs().sum()]:
            traces += [np.array(value, kind).tobytes() for kind in ("<f8", ">f8")]
            traces.append(str(value)[:9].encode())
            traces += [np.int64(value).tobytes()] if abs(value) > 1000 else []
    return [trace for trace in traces if trace in content]


def assert_clean(result, name=""):
    for protocol in 2, pickle.HIGHEST_PROTOCOL:
        content = pickle.dumps(result, protocol)
        assert not traces_in(content), name
    assert not traces_in(pickle.dumps(pickle.loads(content))), name


def afresh(data):
    return data.sample(frac=1, random_state=1).reset_index(drop=True)


@pytest.fixture(scope="module")
def shapes():
    geopandas = peer("geopandas")
    squares = geopandas.GeoSeries.from_xy(*np.divmod(np.arange(N), 6)).buffer(0.5, cap_style=3)
    return geopandas.GeoDataFrame(DATA, geometry=squares)


@pytest.fixture(scope="module")
def weights(shapes):
    return sp.nb2listw(sp.poly2nb(shapes, queen=False))


def test_the_search_finds_what_is_planted():
    for name in PLANTED:
        assert traces_in(pickle.dumps(PLANTED[name]))
        assert traces_in(PLANTED[name].to_csv().encode())


def test_neighbours_and_weights(shapes, weights, tmp_path):
    points = shapes.set_geometry(shapes.centroid)
    nearest = sp.knearneigh(points, 3)
    found = [weights, weights.subset(range(20)), weights.with_ids(range(N)), weights.summary()]
    found += [nearest, sp.knn2nb(nearest), sp.dnearneigh(points, 0, 1)]
    found += [*sp.nblag(sp.poly2nb(shapes), 2), sp.nbdists(sp.poly2nb(shapes), points)]
    found.append(sp.poly2nb(shapes.set_index("hidden_name"), row_names=range(N)))
    for result in found:
        assert_clean(result, repr(result))
        assert b"hidden" not in pickle.dumps(result)
    for name in "w.gal", "w.gwt", "w.csv", "w.mtx":
        sp.write_weights(weights, tmp_path / name)
        assert not traces_in((tmp_path / name).read_bytes())


@pytest.mark.parametrize("source", ["map", "table", "shuffled"])
def test_every_kind_of_result(shapes, weights, source):
    data = {"map": shapes, "table": DATA, "shuffled": afresh(DATA)}[source]
    panel = afresh(PANEL) if source == "shuffled" else PANEL
    fit = sp.spsurml(SYSTEM, data, listw=weights, type="slm")
    serial, by_keys = ("y1 ~ x1", panel, INDEX, weights), {"listw": weights, "index": INDEX}
    fits = [
        fit,
        fit.update(vcov="bootstrap", nboot=3),
        sp.spsurml("y1 ~ x1 + z", data, listw=weights, env={"z": data["z1"], "all": PLANTED}),
        sp.spsurml("y1 ~ x1 + d$z1", data, listw=weights, env={"d": data}),
        sp.spsurml(f"y1 ~ . - {' - '.join(PLANTED)}", data, listw=weights, type="slm"),
        sp.spsur3sls(Form=SYSTEM, data=data, W=weights),
        sp.spsurgs3sls(SYSTEM, data, listw=weights, type="sarar"),
        sp.spsurml(SYSTEM, panel, type="slm", effects="unit", **by_keys),
        sp.spsurtime("y1 ~ x1", panel, panel["time"], listw=weights, type="slm"),
        sp.spreml(*serial, errors="sem"),
        sp.spsurpanel(SYSTEM, panel, INDEX, weights, effects="fixed"),
    ]
    fit.predict(data)
    others = [
        fit.impacts(10, seed=1),
        sp.lmtestspsur(SYSTEM, data, listw=weights),
        sp.lrtestspsur(SYSTEM, data, listw=weights),
        sp.specification_search(SYSTEM, data, listw=weights),
        sp.bsjktest(*serial),
        sp.serialtest(*serial),
        sp.wald_betas(fit, "x1_1 = x2_2"),
        sp.lr_betas(fit, "x1_1 = x2_2"),
        sp.moran_test(fit),
        sp.moran_mc(DATA["y1"], weights, 9, seed=1),
        sp.dgp_spsur(
            Sigma=np.eye(2), G=2, N=N, Betas=[1, 2, 1, 3], p=2, listw=weights, type="all", seed=1
        ),
        table := sp.model_table(fits[:2]),
    ]
    for at, result in enumerate(fits):
        assert_clean([result, result.call, result.residuals, result.summary()], at)
        assert_clean([result.coef(), result.tidy(), result.residuals(), result.predict()], at)
    for result in others:
        assert_clean(result, type(result))
    for text in table.to_html(), table.to_latex(), table.to_csv(), fit.summary()._repr_html_():
        assert not traces_in(text.encode())


def test_labels_of_rows_that_were_left_out():
    names = pd.concat([PLANTED["hidden_name"], pd.Series(["a", "b"] * 18)], ignore_index=True)
    data = pd.concat([DATA, DATA], ignore_index=True)
    kept = data.set_index([names.rename("label"), data.index])[N:]
    fit = sp.spsurml("y1 | y2 ~ x1", kept)
    assert_clean(fit)
    assert_allclose(pickle.loads(pickle.dumps(fit)).update().coef(), fit.coef())


def test_a_monte_carlo_run(weights, tmp_path):
    run = sp.montecarlo(
        lambda rng: DATA.assign(y1=rng.normal(size=N)),
        lambda data: sp.spsur3sls("y1 ~ x1", data, listw=weights),
        2,
        checkpoint=tmp_path / "run.jsonl",
    )
    assert_clean(run)
    assert not traces_in((tmp_path / "run.jsonl").read_bytes())


@pytest.mark.parametrize("ending", ["json", "csv", "html", "tex", "txt"])
def test_the_commands_files(shapes, tmp_path, ending):
    source, output = str(tmp_path / "map.geojson"), tmp_path / f"fit.{ending}"
    (tmp_path / "map.geojson").write_text(shapes.to_json(drop_id=True))
    assert main(["fit", source, SYSTEM, source, "--type", "slm", "-o", str(output)]) == 0
    assert not traces_in(output.read_bytes())


@pytest.mark.parametrize("key", ["hidden_name", "hidden_salary"])
@pytest.mark.parametrize("saved_first", [False, True])
def test_what_is_saved_still_knows_its_rows(shapes, weights, key, saved_first):
    def estimates(fit):
        return fit.coef().to_numpy()

    expected = sp.spsur3sls("y1 ~ x1", DATA, listw=weights.sparse, order="rows")
    data = afresh(DATA[["y1", "x1", key]])
    used = pickle.loads(pickle.dumps(weights)) if saved_first else weights
    fit = sp.spsur3sls("y1 ~ x1", data, listw=used)
    assert_clean(fit)
    saved = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
    again = sp.nb2listw(sp.poly2nb(shapes, queen=False))
    for found in fit, saved.update(), saved.update(listw=again), saved.update(data=data[::-1]):
        assert_allclose(estimates(found), estimates(expected))
    assert_allclose(saved.predict(data.drop(columns="y1")), afresh(expected.predict()))
    assert_allclose(saved.predict(listw=again), afresh(expected.predict()))


def test_results_of_the_last_release_lose_the_values_when_saved_again():
    stored = pickle.loads(unpacked(2, "with_unused_values.pickle.gz"))
    for name, content in stored.items():
        assert traces_in(content), name
        assert_clean(pickle.loads(content), name)
    fit = pickle.loads(stored["fit"])
    assert_allclose(pickle.loads(pickle.dumps(fit)).update().coef(), fit.coef(), rtol=1e-6)


@pytest.mark.parametrize("name", ["slm", "spreml", "panel_fixed", "call", "summary", "search"])
def test_results_of_format_1_lose_their_unused_columns(name):
    assert b"unused" in STORED[1][name]
    assert b"unused" not in pickle.dumps(pickle.loads(STORED[1][name]))
