"""R runs what is not translated, and no more than that needs."""

import runpy

import numpy as np
import pytest

import spsur_py as sp
from tests.migrate.translate.against_r import rscript

pytestmark = pytest.mark.live_r

SCRIPT = """d <- data.frame(g = rep(c("a", "b"), 15), x = sin(1:30), y = cos(1:30))
fit <- spsurml(y ~ x, transform(d, x = 2 * x))
k <- 1
for (i in 1:3) k <- k * 2
step <- 2; slow <- 0; for (i in 1:3) slow <- slow + step
step <- 100
means <- aggregate(x ~ g, d, mean)
spread <- mad(c(slow, k, step))
things <- Map(identity, list(m = matrix(1:4, 2), f = factor(c("u", NA)),
  long = (1:20) / 2, flag = c(TRUE, NA)))
corner <- things$m[1, 2]
model <- glm(y ~ x, data = d)
slope <- coef(model)[["x"]]
nobs(model)
broken <- nowhere(d)
after <- nrow(broken)
set.seed(1); u <- runif(2); same <- rev(Reduce(c, u))
last <- nrow(means)
"""


def test_the_python_loads_what_r_made_and_runs_every_model(tmp_path, monkeypatch, capsys):
    rscript()
    monkeypatch.chdir(tmp_path)
    done = sp.translate(text=SCRIPT, output="a.py", with_r=True)
    assert not done.untranslated
    assert [remark.line for remark in done.remarks if remark.kind == "refused by R"] == [15, 16]
    monkeypatch.chdir(tmp_path.parent)
    with pytest.warns(UserWarning, match="is skipped, because R gives an error"):
        variables = runpy.run_path(str(tmp_path / "a.py"))
    # This R has not attached spsur, so the fit can only have run in Python.
    assert variables["fit"].coefficients["x_1"] == pytest.approx(variables["slope"] / 2)
    assert variables["spread"] == pytest.approx(
        1.4826 * 2
    )  # of 6, 8 and 100: the loop's step was 2
    assert (variables["corner"], variables["last"], "after" in variables) == (3, 2, False)
    np.testing.assert_array_equal(variables["things"]["long"], np.arange(1, 21) / 2)
    np.testing.assert_array_equal(variables["things"]["flag"], [1, np.nan])
    assert list(variables["things"]["f"].codes) == [0, -1]
    np.testing.assert_array_equal(variables["same"], variables["u"][::-1])
    assert variables["u"][0] == pytest.approx(0.2655087)
    assert "[1] 30" in capsys.readouterr().out


def test_r_that_ends_midway_is_reported_and_nothing_is_written(tmp_path):
    rscript()
    with pytest.raises(sp.SpsurError, match="R ended"):
        sp.translate(
            text="x <- 1; tools::pskill(Sys.getpid())", output=tmp_path / "a.py", with_r=True
        )
    assert not list(tmp_path.iterdir())
