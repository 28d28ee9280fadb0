"""Neighbours, weights styles and Moran's test, against numbers recorded from R's spdep 1.4."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import spsur_py as sp
from spsur_py.weights.algebra import series
from spsur_py.weights.geometry import Points
from tests.support import ROOT, nearest

R = json.loads((ROOT / "tests" / "data" / "spdep.json").read_text())
POINTS, X = np.array(R["points"]), np.array(R["x"])
SURFACES = ["plane", "ellipsoid", "sphere"]


def lists(neighbours):
    return [own.tolist() for own in neighbours]


def on(surface):
    if surface != "sphere":
        return POINTS, surface == "ellipsoid"
    import geopandas

    return geopandas.GeoSeries.from_xy(*POINTS.T, crs=4326), None


def three_nearest():
    return sp.knn2nb(sp.knearneigh(POINTS, 3))


def band():
    return sp.dnearneigh(POINTS, 0, 22)


@pytest.mark.parametrize("surface", SURFACES)
def test_nearest_and_distances_are_spdeps(surface):
    points, longlat = on(surface)
    found = sp.knearneigh(points, 4, longlat).nn
    # On the sphere, spdep lists the neighbours by row and not by distance.
    assert_array_equal(np.sort(found) if surface == "sphere" else found, R["knn"][surface])
    lengths = np.concatenate(list(sp.nbdists(three_nearest(), points, longlat)))
    assert_allclose(lengths, R["dists"][surface], rtol=1e-10)
    limits = (0, 22) if surface == "plane" else (800, 2500)
    assert lists(sp.dnearneigh(points, *limits, longlat=longlat)) == R["band"][surface]


def test_ties_go_to_the_earlier_row():
    grid = [(x, y) for y in range(3) for x in range(4)]
    assert_array_equal(sp.knearneigh(grid, 3).nn, R["knn"]["grid"])


@pytest.mark.parametrize("surface", SURFACES)
@pytest.mark.parametrize("spacing", [1e-9, 30])
def test_the_tree_finds_what_a_full_search_finds(surface, spacing):
    spread = np.random.default_rng(1).uniform([-180, -90], [180, 90], (300, 2))
    points, everyone = Points((spread / spacing).round() * spacing, surface), np.arange(300)
    lengths = points.distances(everyone[:, None], everyone[None, :])
    np.fill_diagonal(lengths, np.inf)
    for k in (1, 7, 299):
        assert_array_equal(points.nearest(k), np.argsort(lengths, kind="stable")[:, :k])
    limit = np.median(lengths)
    assert 2 * (points.pairs_within(limit)[2] <= limit).sum() == (lengths <= limit).sum()


@pytest.mark.parametrize("longlat", [False, True])
def test_duplicate_points_give_k_distinct_neighbours_and_a_zero_diagonal(longlat):
    points = np.repeat([[1.0, 2.0], [3.0, 4.0]], [5000, 2], axis=0)
    matrix = sp.nb2listw(sp.knn2nb(sp.knearneigh(points, 4, longlat)), style="B").sparse
    assert (np.diff(matrix.indptr) == 4).all()
    assert not matrix.diagonal().any()


def test_bounds_of_a_band():
    points = [[0, 0], [0, 0], [1, 0]]
    assert lists(sp.dnearneigh(points, 0, 1)) == [[1, 2], [0, 2], [0, 1]]
    assert lists(sp.dnearneigh(points, 0, 1, bounds=("GT", "LE"))) == [[2], [2], [0, 1]]
    assert lists(sp.dnearneigh(points, 0, 1, bounds=("GE", "LT"))) == [[1], [0], []]
    assert sp.dnearneigh(points, 0, np.inf, longlat=True).card.tolist() == [2, 2, 2]


def test_symmetric_and_higher_orders():
    assert lists(sp.knn2nb(sp.knearneigh(POINTS, 3), sym=True)) == R["sym"]
    assert [lists(order) for order in sp.nblag(three_nearest(), 3)] == R["nblag"]


@pytest.mark.parametrize("case", R["cells"], ids=lambda case: str(case["args"]))
def test_grids(case):
    assert lists(sp.cell2nb(3, 4, **case["args"])) == case["nb"]


def test_a_narrow_torus_has_no_loops():
    assert lists(sp.cell2nb(1, 2, "queen", torus=True)) == [[1], [0]]


@pytest.mark.parametrize("case", R["poly"], ids=lambda case: str(case["args"]))
def test_polygons(case):
    import shapely

    assert lists(sp.poly2nb(shapely.from_wkt(R["wkt"]), **(case["args"] or {}))) == case["nb"]


def test_polygons_keep_ids_and_snap_by_their_coordinate_system():
    import geopandas

    shapes = geopandas.GeoSeries.from_wkt(R["wkt"])
    frame = geopandas.GeoDataFrame({"code": list("abcdefghijk")}, geometry=shapes, crs=32630)
    assert lists(sp.poly2nb(frame)) == R["poly"][2]["nb"]
    assert sp.poly2nb(frame.iloc[2:]).ids is None
    assert list(sp.poly2nb(frame.set_index("code")).ids) == list(frame["code"])
    assert list(sp.poly2nb(frame, **{"row.names": "code"}).ids) == list(frame["code"])
    with pytest.raises(sp.WeightsError, match="centroid"):
        sp.knearneigh(frame)
    with pytest.raises(sp.WeightsError, match="not polygons"):
        sp.poly2nb(frame.centroid)
    with pytest.raises(sp.WeightsError, match="contradicts"):
        sp.knearneigh(frame.centroid, longlat=True)


@pytest.mark.parametrize("style", R["styles"])
def test_styles(style):
    expected, options = R["styles"][style], {"style": style, "zero_policy": True}
    inverse = 1 / sp.nbdists(band(), POINTS)
    assert_allclose(sp.lag_listw(sp.nb2listw(band(), **options), X), expected["plain"], atol=1e-10)
    for glist in (inverse, [own.tolist() for own in inverse]):
        assert_allclose(sp.nb2mat(band(), glist, **options) @ X, expected["general"], atol=1e-10)
    again = sp.mat2listw(sp.nb2mat(band(), inverse, "B", True), **options)
    assert_allclose(sp.listw2mat(again) @ X, expected["matrix"], atol=1e-10)


def test_glist_follows_the_order_of_plain_lists():
    matrix = sp.nb2mat([[2, 1], [0], [0]], [[5, 7], [1], [2]], style="B")
    assert_array_equal(matrix, [[0, 7, 5], [1, 0, 0], [2, 0, 0]])


def test_neighbours_index_like_a_list_and_pickle():
    neighbours = pickle.loads(pickle.dumps(sp.cell2nb(1, 4)))
    neighbours[0][0] = 3
    assert (len(neighbours), neighbours[-1].tolist()) == (4, [2])
    assert lists(neighbours[:2]) == [[1], [0, 2]]
    with pytest.raises(IndexError):
        neighbours[4]


def test_traces(monkeypatch):
    assert_allclose(sp.trW(sp.nb2listw(three_nearest()), m=9), R["trW"], rtol=1e-10)
    monkeypatch.setattr(series, "_BLOCK_ENTRIES", 3000)
    matrix = nearest(300)
    exact = [np.trace(np.linalg.matrix_power(matrix.toarray(), m)) for m in range(1, 13)]
    assert_allclose(sp.trW(matrix, m=12), exact, rtol=1e-12)
    estimate = sp.trW(listw=matrix, m=12, p=400, type="MC", seed=1)
    assert_allclose(estimate[:2], exact[:2], rtol=1e-12)
    assert_allclose(estimate, exact, rtol=0.05)


@pytest.mark.parametrize("case", R["moran"], ids=lambda c: f"{c['nb']}{c['style']}{c['args']}")
def test_morans_test(case):
    options, x = case["args"] or {}, X.copy()
    if "na.action" in options:
        x[1] = np.nan
    neighbours = three_nearest() if case["nb"] == "knn" else band()
    test = sp.moran_test(x, sp.nb2listw(neighbours, None, case["style"], True), **options)
    assert_allclose([test.statistic, test.p_value, *test.estimate], case["r"], rtol=1e-8)


def test_labelled_values_are_matched_to_the_weights():
    ids = list("abcdefghijklmn")
    weights = sp.nb2listw(sp.knn2nb(sp.knearneigh(POINTS, 3), row_names=ids))
    shuffled = pd.Series(X, ids, name="x").sample(frac=1, random_state=0)
    lagged = sp.lag_listw(weights, shuffled)
    assert lagged.index.equals(shuffled.index)
    assert_allclose(lagged[ids], weights @ X)
    assert_allclose(sp.lag_listw(weights, shuffled.to_frame())["x"], lagged)
    assert sp.moran_test(shuffled, weights).statistic == pytest.approx(R["moran"][0]["r"][0])


def test_a_missing_value_reaches_only_its_neighbours():
    lagged = sp.lag_listw(sp.nb2listw(sp.cell2nb(1, 3)), [np.nan, 2, 3], NAOK=True)
    assert_array_equal(lagged, [2, np.nan, 2])


def test_the_slope_of_the_scatter_plot_is_morans_i():
    import matplotlib.pyplot as plt

    figure = sp.moran_plot(pd.Series(X, name="$x^$"), sp.nb2listw(three_nearest()))
    figure.canvas.draw()
    across, up = figure.axes[0].lines[-1].get_data()
    assert np.diff(up) / np.diff(across) == pytest.approx(R["moran"][0]["r"][2])
    plt.close(figure)


LINE = sp.cell2nb(1, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.listw2mat(sparse.eye_array(10**6)), "1,000,000 × 1,000,000 .* 8,000.0 GB"),
        (lambda: sp.dnearneigh(np.arange(4e5)[:, None], 0, 1e9), "160,000,000,000 links"),
        (lambda: sp.nb2listw([[1], [0], []]), "row 3.*zero_policy"),
        (lambda: sp.mat2listw([[0, 1], [0, 0]], style="W"), "row 2.*zero_policy"),
        (lambda: sp.nb2listw([[2], [1]]), "R counts from 1"),
        (lambda: sp.nb2listw([[0, 1, 1], [1, 0, 0], [1, 0, 0]]), "mat2listw"),
        (lambda: sp.nb2listw(LINE, style="w"), "Did you mean 'W'"),
        (lambda: sp.nb2listw(LINE, [[1]] * 5), "row 2 has 1 for 2"),
        (lambda: sp.nb2listw(sp.knearneigh(POINTS)), "knn2nb"),
        (lambda: sp.mat2listw([[0, 1], [1, 0]], row_names="FIPS"), "one value for each unit"),
        (lambda: sp.knn2nb(LINE), "result of knearneigh"),
        (lambda: sp.knearneigh(POINTS, 14), "more than 14 points"),
        (lambda: sp.knearneigh([[0, 0], [1, np.nan]]), "rows 2"),
        (lambda: sp.knearneigh([[40, -100], [41, -99]], longlat=True), "Swap them"),
        (lambda: sp.knearneigh([1, 2, 3]), "one row a point"),
        (lambda: sp.dnearneigh(POINTS, 2, 1), "lower bound"),
        (lambda: sp.lag_listw(sp.nb2listw(LINE), [1, 2]), "5 units"),
        (lambda: sp.lag_listw(sp.nb2listw(LINE), [1, 2, 3, 4, None]), "row 5.*NAOK"),
        (lambda: sp.moran_test([1, 2, 3, 4, None], sp.nb2listw(LINE)), "na.omit"),
        (lambda: sp.moran_test([1] * 5, sp.nb2listw(LINE)), "same for every unit"),
        (lambda: sp.moran_test([1, 2, 3, 4, 9], 1 - np.eye(5)), "no variance"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sp.SpsurError, match=message):
        call()
