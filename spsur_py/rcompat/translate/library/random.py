"""Random draws. They have R's distributions, and are not R's numbers."""

from __future__ import annotations

import math

from spsur_py.rcompat.translate import (
    arithmetic,
    casts,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import (
    call,
    infix,
)
from spsur_py.rcompat.translate.library.calls import Call, action, function
from spsur_py.rcompat.translate.values import Value

OTHER_DRAWS = "random"
# For each of R's functions: NumPy's method, and the parameters with their defaults.
_DRAWS: dict[str, tuple[str, dict[str, int | None]]] = {
    "rnorm": ("normal", {"mean": 0, "sd": 1}),
    "runif": ("uniform", {"min": 0, "max": 1}),
    "rlnorm": ("lognormal", {"meanlog": 0, "sdlog": 1}),
    "rchisq": ("chisquare", {"df": None}),
    "rt": ("standard_t", {"df": None}),
    "rexp": ("exponential", {"rate": 1}),
    "rpois": ("poisson", {"lambda": None}),
    "rbinom": ("binomial", {"size": None, "prob": None}),
}


def drawn(c: Call, value: Value) -> Value:
    c.scope.remark(c.node, OTHER_DRAWS, "NumPy's random numbers are not R's")
    return c.scope.effect(value, "draws")


@action("set.seed", "seed")
def _set_seed(c: Call) -> None:
    seed = c.count("seed")
    c.scope.effects.add("world")
    code = seed.code if seed.low >= 0 else infix(seed.code, "%", "2**32")
    c.scope.emit(f"rng = np.random.default_rng({code})")


@function(" ".join(_DRAWS), "...")
def _draw(c: Call) -> Value:
    method, defaults = _DRAWS[c.name]
    c.match(" ".join(["n", *defaults]))
    number = c.count("n")
    shape = () if number.constant == 1 else (c.size(number),)
    given = [
        casts.numeric(casts.flat(c[name] if default is None else c.get(name, default)))
        for name, default in defaults.items()
    ]
    if c.name == "rexp":
        given = [arithmetic.arithmetic(c.scope, "/", v.constant(1), given[0])]
    if c.name == "rbinom":
        given[0] = casts.whole(given[0])
    codes = [
        parameter.loose
        if not parameter.shape or parameter.shape == shape
        else f"np.resize({parameter.loose}, {number.code})"
        for parameter in given
    ]
    if not shape and any(parameter.shape for parameter in given):
        shape = (1,)
    cells = "int" if c.name in ("rpois", "rbinom") else "float"
    low = {"rnorm": -math.inf, "rt": -math.inf, "runif": given[0].low}.get(c.name, 0)
    high = given[1].high if c.name == "runif" else math.inf
    code = call(f"rng.{method}", *codes, size=number.code if shape else None)
    gaps = any(parameter.gaps for parameter in given) and cells == "float"
    return drawn(
        c,
        Value(
            code, v.VECTOR if shape else v.SCALAR, cells, shape, None, low, high, gaps, not shape
        ),
    )


@function("sample", "x size replace prob")
def _sample(c: Call) -> Value:
    pool = casts.flat(c["x"])
    if pool.cells in ("factor", "other"):
        raise casts.refusal(pool, "numbers or text")
    if pool.size == 1 and pool.cells != "text":  # for R, one number n stands for 1:n
        last = casts.whole(casts.scalar(pool))
        pool = arithmetic.rising(v.constant(1), last, c.size(last))
    elif (
        isinstance(pool.size, str)
        and pool.size[0] != "d"
        and pool.cells != "text"
        and not (pool.run and pool.run[0].constant == 1)
    ):
        pool = pool.called(f"not_dropped({pool.code}, axes=[0])")
    pool = casts.vector(pool)
    number = c.count("size") if "size" in c else v.count(casts.length_code(pool), pool.size)
    shares = None
    if "prob" in c:
        weights = casts.vector(casts.numeric(c["prob"]))
        shares = infix(weights.code, "/", f"np.sum({weights.code})")
    code = call(
        "rng.choice",
        pool.plain or pool.code,
        number.code,
        replace=casts.scalar(c.get("replace", False)).code,
        p=shares,
    )
    return drawn(c, pool.part(code, v.VECTOR, c.size(number)))
