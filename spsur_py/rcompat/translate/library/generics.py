"""summary(), coef() and R's other generic functions."""

from __future__ import annotations

from spsur_py.rcompat.translate import (
    casts,
    fields,
)
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import (
    atom,
    call,
)
from spsur_py.rcompat.translate.library.calls import Call, function
from spsur_py.rcompat.translate.values import Value

_OURS = ("fit", "spatialreg fit")
_LEAST_SQUARES = ("lm fit", "stsls fit")
_SPLM = ("splm fit", "splm within fit")
_LAYOUT = ("digits", "Nagelkerke", "correlation", "signif.stars")


@function("summary", "object ... zstats short reportQ")
def _summary(c: Call) -> Value:
    value = c["object"]
    if all(label in _LAYOUT for label, _ in c.node.arguments[1:] if label not in c.given):
        c.dots()
    if value.variety in _LEAST_SQUARES:
        return v.result(value.code, "lm summary")
    if value.variety in _SPLM:
        return v.result(value.code, "splm summary")
    if value.kind == v.FRAME:
        return v.result(f'{atom(value.code)}.describe(include="all").T', "printout")
    if value.kind in (v.VECTOR, v.NAMED):
        way = "value_counts(sort=False)" if value.cells == "factor" else "describe()"
        return v.result(f"pd.Series({value.loose}).{way}", "printout")
    if value.kind in (v.MATRIX, v.TABLE):
        return v.result(f"pd.DataFrame({value.code}).describe()", "printout")
    if value.variety in ("weights", "neighbours", "LM tests"):
        return value
    if value.kind != v.OBJECT or value.variety not in (
        *_OURS,
        "impacts of one equation",
        "paper's impacts",
    ):
        raise casts.refusal(value, "a fit, impacts or data")
    options = {name: c[name].code for name in ("zstats", "short", "reportQ") if name in c}
    return v.result(
        call("sp.summary", value.code, **options),
        "fit summary" if value.variety == "fit" else "printout",
    )


def _fit(c: Call, *varieties: str) -> Value:
    value = c["object"]
    if value.kind != v.OBJECT or value.variety not in varieties:
        raise casts.refusal(value, "a fit that has this method")
    return value


@function("coef coefficients vcov", "object")
def _estimates(c: Call) -> Value:
    fit, name = _fit(c, *_OURS, *_LEAST_SQUARES, *_SPLM, "lm summary"), c.name[:4]
    if fit.variety == "lm summary" and name == "coef":
        return fields.field(c.scope, fit, v.constant("coefficients"))
    code = f"sp.{name}({fit.code})"
    if fit.variety == "spatialreg fit":
        code = f"one_equation({code})"
    elif fit.variety != "fit":
        code = f"{atom(fit.code)}.{'vcov' if name == 'vcov' else 'coefficients'}"
    return fields.typed(c.scope, "table" if name == "vcov" else "named", code, fit)


@function("residuals resid fitted fitted.values", "object")
def _residuals(c: Call) -> Value:
    fit, is_fitted = _fit(c, *_OURS, *_LEAST_SQUARES), c.name.startswith("fit")
    if fit.variety != "fit":
        return fields.field(c.scope, fit, v.constant("fitted.values" if is_fitted else "residuals"))
    code = f"sp.{'fitted' if is_fitted else 'residuals'}({fit.code})"
    return v.result(code, "one vector an equation", shape=(c.scope.symbol("d"),))


@function("predict nobs", "object")
@function("confint", "object ... level")
def _of_least_squares(c: Call) -> Value:
    fit = _fit(c, "lm fit")
    if c.name == "confint":
        level = casts.scalar(c["level"]).code if "level" in c else None
        return fields.typed(c.scope, "table", call("intervals", fit.code, level=level), fit)
    if c.name == "nobs":
        return fields.typed(c.scope, "count", f"len({atom(fit.code)}.residuals)", fit)
    return fields.field(c.scope, fit, v.constant("fitted.values"))


@function("logLik AIC BIC", "object ...")
def _likelihood(c: Call) -> Value:
    fits = [_fit(c, *_OURS, "lm fit"), *c.items()]
    if any(fit.variety not in (*_OURS, "lm fit") for fit in fits):
        raise c.uncovered("of anything but fits")
    if c.name == "BIC" and any(fit.variety == "fit" for fit in fits):
        c.scope.remark(
            c.node, "note", "R spsur's BIC takes G as the sample size; this takes G·N·Tm"
        )
    codes = [atom(fit.code) + (".fit" if fit.variety == "lm fit" else "") for fit in fits]
    code = call(f"sp.{c.name}", *codes)
    return fields.typed(c.scope, "number" if len(fits) == 1 else "frame of numbers", code, fits[0])


@function("anova", "object ... lrtest")
def _anova(c: Call) -> Value:
    fits = [_fit(c, *_OURS), *c.items()]
    if any(fit.variety not in _OURS for fit in fits):
        raise c.uncovered("of anything but spatial fits")
    code = call(
        "sp.anova", *(fit.code for fit in fits), lrtest=c["lrtest"].code if "lrtest" in c else None
    )
    return (
        fields.typed(c.scope, "frame of numbers", code, fits[0])
        if fits[0].variety == "fit"
        else v.result(code, "printout")
    )


@function("plot", "object ci viewplot")
def _plot(c: Call) -> Value:
    options = {name: c[name].code for name in ("ci", "viewplot") if name in c}
    return v.result(call("sp.plot", _fit(c, "fit").code, **options), "figure")
