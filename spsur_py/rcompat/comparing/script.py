"""A fit as an R script, with its data and weights beside it."""

from __future__ import annotations

import os
import tempfile
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spsur_py.design.endogenous import simultaneous_terms
from spsur_py.design.formula.functions import FUNCTIONS
from spsur_py.design.formula.lags import lags_in_space, lags_in_time
from spsur_py.design.formula.syntax import Node, parse_formula, quote_name
from spsur_py.errors import SpsurError, listing
from spsur_py.files.writing import as_target, write_files, writing
from spsur_py.rcompat.comparing import rcode
from spsur_py.rcompat.comparing.rcode import Code
from spsur_py.rcompat.notes import R_DEFECTS
from spsur_py.rcompat.spelling import TYPES, ModelType

if TYPE_CHECKING:
    from spsur_py.results.fits.sur import SpsurFit

SCRIPT = "fit.R"
_FUNCTIONS = ("spsurml", "spsur3sls", "spsurtime", "spsurgs3sls")
_FORMULAS = ("formula", "Durbin", "endog", "instruments")
# Functions whose value in one row depends on the other rows.
_POOLING = {name for name, own in FUNCTIONS.items() if "state" in signature(own).parameters}
_OPENING = """\
# Written by spsur_py, for spsur {version}. Run it with: Rscript {script}
library(spsur)

# The data lies beside this script, whether that is run by Rscript or by source().
here <- c(
  rev(unlist(lapply(sys.frames(), function(frame) frame$ofile))),
  gsub("~[+]~", " ", sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))),
  "{script}"
)
folder <- dirname(here[[1]])
if (!identical(names(formals(spsurml))[[1]], "{argument}")) {{
  stop("This call is spelled for spsur {version}, but this is spsur ", packageVersion("spsur"))
}}
"""


@dataclass
class Translation:
    """R code that reads the inputs from `folder`, and the call that then repeats the fit."""

    function: str
    setup: list[str] = field(default_factory=list)
    call: str = ""
    originals: dict[str, str] = field(default_factory=dict)  # our label for each alias
    defects: tuple[str, ...] = ()


def to_r_script(fit: SpsurFit, folder: str | os.PathLike[str]) -> Path:
    """Write `fit.R`, `data.csv` and `weights.csv` into the folder, and return the script's path."""
    check_that_r_has(fit)
    folder, spelling = as_target(folder), fit._call.spelling
    script = folder / SCRIPT
    taken = [name for name in (SCRIPT, "data.csv", "weights.csv") if (folder / name).exists()]
    if taken and not (
        script.is_file() and script.read_bytes().startswith(b"# Written by spsur_py")
    ):
        raise SpsurError(
            f"{folder} already holds {listing(taken)}, which would be lost. Name another folder."
        )
    with tempfile.TemporaryDirectory() as drafts:
        translation = translate(fit, Path(drafts))
        inputs = {folder / path.name: path.read_bytes() for path in Path(drafts).iterdir()}
    opening = _OPENING.format(
        version=spelling.version, script=SCRIPT, argument=spelling.formula_argument
    )
    notes = [f"# [{name}] {R_DEFECTS[name]}" for name in translation.defects]
    if notes:
        notes.insert(0, "\n# Where R's output will differ from spsur_py's:")
    parts = [opening, *translation.setup, *notes, f"\nfit <- {translation.call}"]
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    write_files({**inputs, script: "\n".join([*parts, "print(summary(fit))\n"])})
    return script


def check_that_r_has(fit: SpsurFit) -> None:
    """Refuse a model that R's spsur cannot fit."""
    call, structure = fit._call, fit._options.structure
    ours = {
        f"{call.function}()": call.function not in _FUNCTIONS,
        "effects= or dynamic=": fit._model.effects is not None,
        "het=True for maximum likelihood": fit.het and fit._options.estimator == "ml",
        "vcov=": fit._estimates.original is not None,
        "simultaneous systems": any(simultaneous_terms(fit._model)),
        f"spsurgs3sls(type={fit.type!r})": call.function == "spsurgs3sls"
        and fit.type in ("slx", "sdem", "gnm"),
        "common=": structure.common_lag or structure.common_error,
        "diagonal=True": structure.diagonal,
        "listw2=": "listw2" in call.arguments,
        "control={'mle': True}": fit._options.search.exact,
        "type='gnm' in the paper's spelling": call.spelling.is_paper and fit.type == "gnm",
        "spsurgs3sls() with restrictions, periods or demeaning": call.function == "spsurgs3sls"
        and (fit._model.imposed is not None or fit.Tm > 1),
        "spsurgs3sls() with lags in a formula or env=": call.function == "spsurgs3sls"
        and _needs_more_than_data(fit),
    }
    if any(ours.values()):
        found = listing(name for name, used in ours.items() if used)
        raise SpsurError(f"R's spsur has no {found}, so it cannot repeat this fit. Fit without it.")


def translate(fit: SpsurFit, folder: Path) -> Translation:
    """Write the fit's inputs into the folder, as they were used: sorted, matched and complete."""
    call, model, spelling = fit._call, fit._model, fit._call.spelling
    translation = Translation(call.function, defects=fit._defects)
    if len(model.sample.dropped):
        translation.setup.append(
            f"# Units with missing values ({len(model.sample.dropped)}) are already left out."
        )
    by_formula = _formula_serves(fit)
    arguments = (_by_formula if by_formula else _by_matrices)(fit, folder, translation)
    if fit._system.weights is not None:
        weights, name = fit._system.weights, spelling.weights_argument
        translation.setup.append(
            rcode.write_weights(weights, folder / "weights.csv", name, spelling)
        )
        arguments[name] = Code(name)
        if len(weights.islands) and not spelling.is_paper:
            arguments["zero.policy"] = True
    arguments |= _restrictions(fit) | _options(fit, translation.function)
    translation.call = rcode.call(translation.function, arguments, spelling)
    return translation


def _nodes(fit: SpsurFit) -> dict[str, list[Node]]:
    texts = {name: fit._call.get(name) for name in _FORMULAS}
    parsed = {
        name: parse_formula(text if "~" in text else f"~ {text}")
        for name, text in texts.items()
        if isinstance(text, str)
    }
    return {
        name: [node for part in (*own.left, *own.right) for node in part.walk()]
        for name, own in parsed.items()
    }


def _needs_more_than_data(fit: SpsurFit) -> bool:
    """Whether a formula lags a variable, which R's cannot, or may take one from outside."""
    nodes = [node for own in _nodes(fit).values() for node in own]
    beyond = any(lags_in_space(node) or lags_in_time(node) or node.kind == "part" for node in nodes)
    return beyond or bool(fit._model.recipe.env)


def _formula_serves(fit: SpsurFit) -> bool:
    """Whether R builds the same columns from the formula. If not, it is given the columns."""
    call, model = fit._call, fit._model
    if not model.codings or call.function == "spsurgs3sls":
        return bool(model.codings)
    pooling = any(n.kind == "call" and n.value in _POOLING for n in _nodes(fit)["formula"])
    paper = call.spelling.is_paper
    # The paper's spsurml and spsur3sls stop on a response such as log(y).
    computed = any(part.kind != "name" for part in parse_formula(call.get("formula")).left)
    return not (
        _needs_more_than_data(fit)
        or (pooling and len(model.sample.dropped))
        or (model.recipe.demean and not paper and call.function != "spsurtime")
        or (paper and isinstance(model.recipe.durbin, str))
        or (paper and computed and call.function != "spsurtime")
    )


def _by_formula(fit: SpsurFit, folder: Path, translation: Translation) -> dict[str, Any]:
    call, model, nodes = fit._call, fit._model, _nodes(fit)
    data = call.get("data").rename(columns=str)
    mentioned = [node for own in nodes.values() for node in own]
    dot = []
    if Node("name", ".") in nodes["formula"]:
        variables = (node for coding in model.codings for node in coding.terms.variables)
        mentioned += [node for variable in variables for node in variable.walk()]
        keys = [*np.atleast_1d(np.array(model.recipe.index, dtype=object)), model.recipe.time]
        left = [node for part in parse_formula(call.get("formula")).left for node in part.walk()]
        taken = {node.value for node in left} | {key for key in keys if isinstance(key, str)}
        used = {node.value for node in mentioned if node.kind == "name"}
        dot = [name for name in data.columns if name in used - taken]
    names = (node.value for node in mentioned if node.kind == "name")
    columns = [name for name in dict.fromkeys(names) if name in data.columns]
    # spsur turns names back into formulas, so an unusual name never reaches it.
    stem = "column"
    while any(stem in node.value for node in mentioned):
        stem += "X"
    odd = [name for name in columns if not rcode.is_plain(name)]
    aliases = {name: f"{stem}{at}." for at, name in enumerate(odd, 1)}
    translation.originals = {alias: quote_name(name) for name, alias in aliases.items()}
    if aliases:
        originals = rcode.literal({alias: name for name, alias in aliases.items()})
        translation.setup.append(f"original_names <- {originals}")
    table = data[columns].iloc[model.sample.rows.ravel()].rename(columns=aliases)
    translation.setup.append(rcode.write_data(table, folder / "data.csv", "data"))
    if any(node.kind == "call" and node.value in ("bs", "ns") for node in mentioned):
        translation.setup.append("library(splines)")

    everything = f"({' + '.join(aliases.get(name, name) for name in dot)})"
    formula = rcode.formula(call.get("formula"), aliases | {".": everything})
    arguments: dict[str, Any] = {call.spelling.formula_argument: formula, "data": Code("data")}
    periods = len(model.sample.periods)
    if call.function == "spsurtime":
        arguments["time"] = Code(f"rep(seq_len({periods}), each = {fit.N})")
    elif periods > 1 and (not call.spelling.is_paper or fit._system.weights is None):
        arguments["Tm"] = periods
    arguments["type"] = call.get("type", "slm") if call.function == "spsurgs3sls" else fit.type
    for name in _FORMULAS[1:]:
        if name in nodes and (name != "Durbin" or model.recipe.durbin):
            arguments[name] = rcode.formula(call.get(name), aliases)
    if call.function == "spsurgs3sls" and model.recipe.durbin is True:
        arguments["Durbin"] = True
    return arguments | ({"demean": True} if model.recipe.demean else {})


def _by_matrices(fit: SpsurFit, folder: Path, translation: Translation) -> dict[str, Any]:
    model, switches = fit._model, TYPES[fit.type]
    translation.function = "spsurml" if fit._options.estimator == "ml" else "spsur3sls"
    translation.defects = tuple(name for name in translation.defects if "durbin" not in name)
    names = [f"column{at + 1}." for at in range(len(model.labels))]
    pairs = zip(model.labels, names, strict=True)
    names = [
        label if rcode.is_plain(label.replace("(Intercept)", "I")) else n for label, n in pairs
    ]
    translation.originals = {a: b for a, b in zip(names, model.labels, strict=True) if a != b}
    table = pd.DataFrame(np.hstack([fit.Y, fit.X]), columns=["Y", *names])
    table.to_csv(folder / "data.csv", index=False)
    translation.setup += [
        "# Y and X are the columns as fitted, with any lagged regressors among them.",
        'data <- as.matrix(read.csv(file.path(folder, "data.csv"), check.names = FALSE))',
    ]
    one_beta = model.by_period and len(model.listed) < len(model.slots)
    counts = np.bincount(fit._system.equation_of[model.listed])
    plain = ModelType(switches.lag, switches.error, durbin=False)
    return {
        "Y": Code("data[, 1, drop = FALSE]"),
        "X": Code("data[, -1, drop = FALSE]"),
        "G": 1 if one_beta else fit.G,
        "N": fit.N,
        "Tm": fit.G if one_beta else fit.Tm,
        "p": counts,
        "type": next(kind for kind, own in TYPES.items() if own == plain),
    }


def _restrictions(fit: SpsurFit) -> dict[str, Any]:
    imposed = fit._model.imposed
    if imposed is None:
        return {}
    if not imposed.only_equalities:
        return {"R": imposed.matrix, "b": imposed.value}
    # The one form that R imposes correctly: +1 on the coefficient kept, −1 on its copy.
    unit = np.eye(len(imposed.basis))
    rows = unit[imposed.free[imposed.basis.argmax(axis=1)]] - unit
    return {"R": rows[rows.any(axis=1)], "b": np.zeros(imposed.count)}


def _options(fit: SpsurFit, function: str) -> dict[str, Any]:
    call, paper = fit._call, fit._call.spelling.is_paper
    if function == "spsurgs3sls":
        given = {"het": call.get("het"), "lag.instr": call.get("lag_instr"), "trace": False}
        return {name: value for name, value in given.items() if value is not None}
    if fit._options.estimator != "ml":
        method = {"method" if paper else "fit_method": "3sls"} if function == "spsurtime" else {}
        return method | {"maxlagW": fit.maxlagW}
    known = ("tol", "maxit") if paper else ("tol", "maxit", "fdHess")
    control = {key: own for key, own in call.get("control", {}).items() if key in known}
    options: dict[str, Any] = {"control": control} if control else {}
    if paper:
        if "interval" in call.arguments or (control and function == "spsurtime"):
            raise SpsurError(
                "spsur 1.0.0.4 has no interval=, and its spsurtime() has no control=. Fit with the "
                "current spelling: formula= and listw=."
            )
        return options | ({} if fit._options.standard_errors else {"cov": False})
    weights = fit._system.weights
    if weights is not None and fit.interval is not None:
        if fit.method not in ("eigen", "ml"):
            # Our log-determinant is exact whatever the method, so R's must be too.
            links = weights.sparse != 0
            cholesky = rcode.has_equal_shares(weights) and not (links != links.T).nnz
            options["method"] = "Matrix" if cholesky else "LU"
        if "method" in options or "interval" in call.arguments:
            options["interval"] = fit.interval
    return options
