"""One result of every public type, and what each says, for pinning a release.

To pin another release, run `python tests/storage/release.py FOLDER` in that release's checkout.
Use the oldest supported pandas, whose pickles every later one opens.
"""

import argparse
import gzip
import inspect
import json
import pickle
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

import spsur_py as sp

INDEX = ("unit", "time")
SYSTEM = "y1 | y2 ~ x1 + z1 | x2"
# Among the results, one of each type.
ONE_OF_EACH = (
    *("slm", "gs3sls", "spreml", "panel_random", "wald", "lm_tests", "search", "impacts", "table"),
    *("summary", "call", "simulated", "montecarlo", "weights", "neighbours", "nearest"),
)


def inputs():
    generator = np.random.default_rng(7)
    points = generator.random((30, 2))
    ids = [f"u{number:02}" for number in range(30)]
    weights = sp.Weights(sp.nb2listw(sp.knn2nb(sp.knearneigh(points, 4))).sparse, ids)
    spread = np.linalg.inv(np.eye(30) - 0.4 * weights.toarray())
    panel = pd.DataFrame({"unit": ids * 4, "time": np.repeat([2001, 2002, 2003, 2004], 30)})
    for g in (1, 2):
        x, z, noise = generator.standard_normal((3, 4, 30))
        y = (1 + 2 * x - z + noise + generator.standard_normal(30)) @ spread.T
        panel = panel.assign(**{f"x{g}": x.ravel(), f"z{g}": z.ravel(), f"y{g}": y.ravel()})
    panel["w"] = panel["z2"] + 0.3 * generator.standard_normal(120)
    panel["group"], panel["unused"] = ["a", "B", "c"] * 40, "text"
    return panel, weights, points


def results():
    panel, W, points = inputs()
    data = panel[panel["time"] == 2001].drop(columns="time")
    gapped = data.assign(x1=data["x1"].where(data["unit"] != "u05"))
    simulated = sp.dgp_spsur(
        Sigma=np.eye(2), G=2, N=30, Betas=[1, 2, 1, 3], p=2, rho=0.4, listw=W, type="all", seed=1
    )
    curved = "y1 | y2 ~ poly(x1, 2) + group | bs(x2, 4) + scale(z2) + cut(z1, 2)"
    serial, both = ("y1 ~ x1 + z1", panel, INDEX, W), (SYSTEM, panel, INDEX, W)
    found = {
        "sim": sp.spsurml(SYSTEM, data),
        "slm": sp.spsurml(SYSTEM, data, listw=W, type="slm"),
        "sarar": sp.spsurml(SYSTEM, panel, listw=W, index=INDEX, type="sarar", common="lag"),
        "sdm_curved": sp.spsurml(curved, panel, listw=W, index=INDEX, type="sdm", Durbin="~ . | ."),
        "sdem_paper": sp.spsurml(Form=SYSTEM, data=data, W=W, type="sdem", R="x1_1 = x2_2"),
        "dropped": sp.spsurml(SYSTEM, gapped, listw=W, type="slm", na_action="exclude"),
        "no_errors": sp.spsurml(SYSTEM, data, listw=W, type="sem", cov=False, diagonal=True),
        "shared": sp.spsurml("y1 ~ x1", panel, listw=W, index=INDEX, type="slm"),
        "demeaned": sp.spsurml(SYSTEM, panel, listw=W, index=INDEX, type="slm", demean=True),
        "matrices": sp.spsurml(Y=simulated.Y, X=simulated.X, G=2, p=2, listw=W, type="slm"),
        "3sls": sp.spsur3sls(SYSTEM, data, listw=W, type="sdm"),
        "periods": sp.spsurtime("y1 ~ x1", panel, panel["time"], listw=W, type="slm"),
        "periods_3sls": sp.spsurtime(
            Form="y1 ~ x1", data=panel, time="time", W=W, type="slm", method="3sls"
        ),
        "gs3sls": sp.spsurgs3sls(
            SYSTEM, data, listw=W, type="sarar", endog="~ . | w", instruments="~ . | z2", het=True
        ),
        "iv": sp.spsurgs3sls(SYSTEM, data, type="iv", endog="~ . | w", instruments="~ . | z2"),
        "spreml": sp.spreml(*serial, errors="semsrre", lag=True),
        "spreml_kkp": sp.spreml("y1 ~ x1", panel, w=W, errors="sem2re"),
        "spreml_ols": sp.spreml("y1 ~ x1", panel, errors="ols"),
        "panel_random": sp.spsurpanel(*both),
        "panel_fixed": sp.spsurpanel(*both, effects="fixed", errors="sma", LeeYu=True),
        "panel_gm": sp.spsurpanel(SYSTEM, panel, INDEX, [W, W], method="gm", R="x1_1 = x2_2"),
        "panel_pooled": sp.spsurpanel(SYSTEM, panel, INDEX, effects="pooled", errors=None),
        "lm_tests": sp.lmtestspsur(SYSTEM, data, listw=W),
        "lr_tests": sp.lrtestspsur(SYSTEM, data, listw=W),
        "bsjk": sp.bsjktest(*serial, test="C.2"),
        "serialtest": sp.serialtest(*serial),
        "moran": sp.moran_test(data["y1"], W),
        "search": sp.specification_search(SYSTEM, data, listw=W),
        "simulated": simulated,
        "montecarlo": experiment(),
        "weights": W,
        "neighbours": sp.cell2nb(2, 3),
        "nearest": sp.knearneigh(points, 2),
        "distances": sp.nbdists(sp.cell2nb(2, 3), points[:6]),
    }
    fit = found["slm"]
    return found | {
        "wald": sp.wald_betas(fit, "x1_1 = x2_2"),
        "lr": sp.lr_betas(fit, "x1_1 = x2_2"),
        "impacts": fit.impacts(20, seed=1, Q=2),
        "impacts_exact": sp.impacts(found["sdem_paper"], 0),
        "table": sp.model_table([fit, found["3sls"]]),
        "summary": fit.summary(),
        "panel_summary": found["panel_random"].summary(),
        "call": fit.call,
        "residuals": fit.residuals,
        "loglik": fit.logLik(),
        "spreml_residuals": found["spreml"].residuals,
        "spreml_loglik": found["spreml"].logLik,
    }


def later_results():
    """Those that only format 2 can hold."""
    panel, W, points = inputs()
    model = {"listw": W, "index": INDEX, "type": "slm"}
    near = {"coords": np.tile(points, (4, 1)), "cutoff": 0.15}
    found = {
        "effects": sp.spsurml("y1 ~ x1 + slag(z1)", panel, effects="twoways", **model),
        "dynamic": sp.spsurml(SYSTEM, panel, effects="unit", dynamic=True, het=True, **model),
        "bootstrap": sp.spsurml(SYSTEM, panel, vcov="bootstrap", nboot=9, **model),
        "simultaneous": sp.spsur3sls("y1 | y2 ~ y2 + x1 | y1 + x2", panel, **near, **model),
        "permutations": sp.moran_mc(panel["y1"][:30], W, 9, seed=1),
    }
    return found | {"long_run": found["dynamic"].impacts(20, seed=1, horizon="long")}


def experiment(replications=6, **options):
    def generate(rng, n):
        return rng.normal(size=n)

    def estimate(x):
        return {"mean": x.mean()}

    return sp.montecarlo(
        generate, estimate, replications, grid={"n": [5, 9]}, truth=0, seed=3, **options
    )


def plain(value):
    """Any field as lists, numbers and text."""
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(column) for name, column in value.items()}
    if isinstance(value, pd.Series):
        return {"labels": list(map(str, value.index[:12])), "values": plain(value.to_numpy())}
    if sparse.issparse(value):
        return plain(value.data)
    if isinstance(value, np.ndarray):
        return plain(value.ravel()[:: 1 + value.size // 40].tolist())
    if isinstance(value, dict):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, np.generic | float):
        return float(value) if isinstance(value, float) else value.item()
    if value is None or isinstance(value, str | int):
        return value
    if hasattr(value, "tidy"):
        return plain(value.tidy())
    return repr(value) if hasattr(value, "keywords") else type(value).__name__


def _fit_questions(fit):
    panel = inputs()[0]
    rows = panel if fit.Tm > 1 or fit.G == 4 else panel[:30]
    new = rows.assign(x1=rows["x1"] * 0.9)
    return {
        "coef": fit.coef,
        "vcov": fit.vcov,
        "joint": lambda: fit.vcov(joint=True),
        "confint": fit.confint,
        "fitted": fit.fitted,
        "raw": lambda: fit.residuals("raw"),
        "AIC": fit.AIC,
        "BIC": fit.BIC,
        "predict": lambda: fit.predict(),
        "predict_new": lambda: fit.predict(new),
        "update": lambda: fit.update().coef(),
        "smaller": lambda: fit.update(". ~ . - z1").coef(),
        "impacts": lambda: sp.impactspsur(fit).res,
        "wald": lambda: sp.wald_betas(fit, np.eye(len(fit.coefficients))[-1:]),
        "constancy": lambda: sp.constancytest(fit),
        "hausman": lambda: sp.hausmantest(fit),
    }


def questions(result):
    """Everything that one might ask of a result, by name."""
    asked = {}
    if hasattr(result, "keys") and not isinstance(result, pd.Series):
        # Wording may improve, so notes are not pinned.
        names = [name for name in result.keys() if name != "notes"]  # noqa: SIM118
        asked |= {f"[{name}]": lambda name=name: result[name] for name in names}
    if hasattr(result, "coef"):
        asked |= _fit_questions(result)
    methods = ("tidy", "performance", "to_frame", "to_latex", "toarray", "as_text", "keywords")
    asked |= {name: getattr(result, name) for name in methods if hasattr(result, name)}
    for name in ("ids", "style", "sparse", "nn", "card", "coef_table", "df", "nobs", "converged"):
        asked.setdefault(name, lambda name=name: getattr(result, name))
    if isinstance(result, pd.Series):
        asked |= {"values": lambda: result, "raw": lambda: result("raw")}
    return asked


def answers(result):
    found = {}
    for name, ask in questions(result).items():
        try:
            found[name] = plain(ask())
        except (AttributeError, TypeError, sp.SpsurError):
            continue  # the release had no answer, so there is none to keep
    return found


def signature(function):
    """As it is written in a `def`, without the annotations."""
    arguments = inspect.signature(function).parameters.values()
    written = str(inspect.Signature([one.replace(annotation=one.empty) for one in arguments]))
    return written.replace("<factory>", "...")


def offered(examples):
    """Each function, class, member of a result and flag, with its arguments if it takes any."""
    names = {name: getattr(sp, name) for name in sp.__all__}
    names |= {f"datasets.{name}": getattr(sp.datasets, name) for name in sp.datasets.__all__}
    built = (sp.Weights, sp.Neighbours, sp.HypothesisTest, sp.HypothesisTests)
    found = {}
    for name, value in names.items():
        found[name] = signature(value) if inspect.isfunction(value) or value in built else ""
        if isinstance(value, type):
            bases = (base.__name__ for base in value.__mro__[1:])
            found |= {f"{name} is {b}": "" for b in bases if b in sp.__all__ or "Error" in b}
    for name in ONE_OF_EACH:
        for member in (member for member in dir(examples[name]) if not member.startswith("_")):
            is_method = inspect.isfunction(inspect.getattr_static(examples[name], member))
            method = getattr(examples[name], member) if is_method else None
            found[f"{name}.{member}"] = signature(method) if is_method else ""
    return found | flags()


def shown(examples, root):
    """What is offered, less the members that the user docs under `root` do not show."""
    pages = [root / "README.md", *root.glob("docs/*.md"), *root.glob("docs/labs/*.ipynb")]
    text = "".join(page.read_text("utf-8") for page in pages)
    in_reference = [getattr(sp, name) for name in re.findall(r"::: spsur_py\.(\w+)\n", text)]
    text += "".join(value.__doc__ or "" for value in in_reference)
    lines = []
    for name, arguments in offered(examples).items():
        example, _, member = name.partition(".")
        if example in ONE_OF_EACH and member:
            kind = type(examples[example])
            described = kind in in_reference and member in dir(kind)
            if kind.__base__ is sp.SpsurFit and member in dir(sp.SpsurFit):
                continue  # pinned there
            before = r"call\." if example == "call" else r"[.`]"
            if not (described or re.search(rf"{before}{member}\b", text)):
                continue
        lines.append(f"{name}{arguments}\n")
    return "".join(lines)


def flags():
    from unittest import mock

    from spsur_py.cli import main

    seen = []
    original = argparse.ArgumentParser.__init__

    def watched(parser, *args, **options):
        original(parser, *args, **options)
        seen.append(parser)

    with mock.patch.object(argparse.ArgumentParser, "__init__", watched):
        main(["--version"])
    return {
        f"{parser.prog} {flag}{choice}": ""
        if choice
        else f"(nargs={action.nargs!r}, default={action.default!r})"
        for parser in seen
        for action in parser._actions
        if action.dest != "help"
        for flag in action.option_strings
        for choice in ["", *(f"={choice}" for choice in action.choices or ())]
    }


def write(folder):
    found = results() | (later_results() if hasattr(sp, "dgp_panel") else {})
    stored = {name: pickle.dumps(result) for name, result in found.items()}
    record = {"answers": {name: answers(result) for name, result in found.items()}}
    (folder.parent / "public_names.txt").write_text(shown(found, Path.cwd()), "utf-8")
    (folder / "results.pickle.gz").write_bytes(gzip.compress(pickle.dumps(stored), mtime=0))
    (folder / "record.json.gz").write_bytes(gzip.compress(json.dumps(record).encode(), mtime=0))
    experiment(3, checkpoint=folder / "checkpoint.jsonl")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
