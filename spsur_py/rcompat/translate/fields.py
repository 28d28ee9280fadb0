"""The fields of fits, tests and other results, under R's names."""

from __future__ import annotations

from dataclasses import replace

from spsur_py.rcompat.translate import casts, columns
from spsur_py.rcompat.translate import values as v
from spsur_py.rcompat.translate.code import atom
from spsur_py.rcompat.translate.scope import Scope
from spsur_py.rcompat.translate.selectors import position
from spsur_py.rcompat.translate.values import Declined, Size, Value

ITEMS = {"tests": "test", "impacts": "impacts of one equation", "LM tests": "test"}
_COEFFICIENTS = "one_equation({}.coefficients)"
# For each kind of result: a type, then R's fields of that type. A field is the attribute of the
# same name, unless code follows the equals sign.
_FIELDS: dict[str, dict[str, str]] = {
    "fit": {
        "number": "LL llsur BP LMM",
        "count": "G N Tm df.residual parameters",
        "text": "type method",
        "named": "coefficients betas rest.se se_betas deltas deltas.se se_deltas R2",
        "counts": "p",
        "rows": "residuals=np.asarray({}.residuals) fitted.values={}.fitted_values.to_numpy()",
        "other names": "Sigma Sigma_corr Sigma_inv resvar cov X Y",
    },
    "fit summary": {"tables": 'coef_table={}["coef_table"]'},
    "spatialreg fit": {
        "number": "LL s2={}.Sigma.iloc[0,0] rho={}.spatial_lag.iloc[0] "
        'lambda={}.spatial_error.iloc[0] rho.se={}.deltas_se["rho_1"] '
        'lambda.se={}.deltas_se["lambda_1"]',
        "named": f"coefficients={_COEFFICIENTS} rest.se=one_equation({{}}.rest_se)",
        "rows": "residuals=np.asarray({}.residuals) fitted.values={}.fitted_values.to_numpy()",
    },
    "lm fit": {
        "count": "df.residual",
        "named": "coefficients",
        "rows": "residuals fitted.values",
    },
    "stsls fit": {"named": "coefficients", "rows": "residuals"},
    "splm fit": {
        "number": "logLik={}.fit.LL",
        "named": "coefficients errcomp arcoef",
        "table": "vcov",
    },
    "splm within fit": {"named": "coefficients", "table": "vcov"},
    "splm summary": {"table": "CoefTable={}.table"},
    "lm summary": {
        "number": "sigma r.squared adj.r.squared",
        "table": "coefficients={}.table coef={}.table",
        "rows": "residuals",
    },
    "test": {
        "number": "statistic p.value parameter stat p_val q df llik_unr llik_res",
        "text": "method",
    },
    "Moran test": {"number": "statistic p.value", "named": "estimate", "text": "method"},
    "permutation test": {"number": "statistic p.value", "text": "method"},
    "correlation test": {"number": "statistic p.value estimate parameter"},
    "paper's tests": {"vector": "stat=np.asarray({}.stat) df=np.asarray({}.df)"},
    "LR tests": {
        "number": " ".join(
            f"{start}lr_{pair}"
            for pair in ("sim_slm", "sim_sem", "sim_sarar", "slm_sarar", "sem_sarar")
            for start in ("", "pval_")
        )
    },
    "impacts of one equation": {"vector": "direct indirect total"},
    "paper's impacts": {"other names": "table_dir_eff table_ind_eff table_tot_eff"},
    "eigenvalues": {"vector": "values={}"},
    "figure": {"figures": "lplbetas", "figure": "pldeltas"},
    "simulated data": {"simulated": "X Y", "frame": "df panel"},
}


def renewed(scope: Scope, value: Value, code: str) -> Value:
    """One of several values that share a description. Their unknown lengths may differ."""
    shape: list[Size] = [
        size if isinstance(size, int) or size in _lengths_in_view(scope) else scope.symbol(size[0])
        for size in value.shape
    ]
    fields = {name: renewed(scope, member, "") for name, member in value.fields.items()}
    kept = {name: getattr(value, name) for name in ("equals", "within")}
    kept = {name: length if length in _lengths_in_view(scope) else "" for name, length in kept.items()}
    return value.called(code, shape=tuple(shape), fields=fields, **kept)


def _lengths_in_view(scope: Scope) -> set[Size]:
    every = [*scope.variables.values(), *scope.outer.values()]
    return {size for variable in every for size in (*variable.shape, variable.equals)}


def field(scope: Scope, value: Value, key: Value) -> Value:
    whole = atom(value.code)
    if value.variety == "one vector an equation":
        frame = columns.frame(value.code, value.size, {}, Value("", v.VECTOR, "float", gaps=False))
        return columns.column(frame, key)
    if key.cells != "text":
        if value.variety not in ITEMS:
            raise Declined(f"the parts of {v.described(value)} are covered only by name")
        key = casts.whole(key)
        place = position(key)
        if value.variety == "LM tests":
            return v.result(f"list({whole}.values())[{place}]", "test")
        return v.result(f"{whole}[{place}]", ITEMS[value.variety])
    if value.variety == "LM tests":
        return v.result(f"{whole}[{key.code}]", "test")
    known = {
        word.partition("=")[0]: (form, word.partition("=")[2])
        for form, words in _FIELDS.get(value.variety, {}).items()
        for word in words.split()
    }
    name = key.constant if key.constant in known else None
    if name is None and key.constant in ("coef", "coeff", "resid", "fitted", "res"):
        name = columns.completed(
            key.constant, [label for label in known if label != "rest.se"] + ["res."]
        )
    if name not in known:
        raise Declined(f"the field {key.code} of {v.described(value)} is not covered")
    form, pattern = known[name]
    code = (pattern or "{}." + name.replace(".", "_")).replace(",", ", ").replace("{}", whole)
    return typed(scope, form, code, value)


def typed(scope: Scope, form: str, code: str, owner: Value) -> Value:
    """A field's value, given the name of its type."""
    if form in ("number", "count", "text"):
        cells = {"number": "float", "count": "int", "text": "text"}[form]
        single = Value(code, v.SCALAR, cells, gaps=False, native=True)
        return replace(single, low=1) if form == "count" else single
    # Lengths of fields are left to NumPy to compare, like those of data sets.
    size, across = scope.symbol("d"), scope.symbol("d")
    if form in ("named", "rows", "counts"):
        kind, cells = (
            v.NAMED if form == "named" else v.VECTOR,
            "int" if form == "counts" else "float",
        )
        return Value(code, kind, cells, (size,), gaps=False)
    if form == "vector":
        return Value(f"np.asarray({code})" if "(" not in code else code, v.VECTOR, "float", (size,))
    if form in ("table", "other names", "simulated"):
        variety = "" if form == "table" else "other names"
        shape = (size, 1 if code.endswith(".Y") else across)
        return Value(code, v.TABLE, "float", shape, gaps=False, variety=variety)
    if form == "frame":
        factors = dict.fromkeys(["index_indiv", "year", "equation"], columns.OTHER)
        return columns.frame(code, size, factors, Value("", v.VECTOR, "number", gaps=False))
    if form == "frame of numbers":
        return columns.frame(code, size, {}, Value("", v.VECTOR, "number"))
    if form == "figure":
        return v.result(code, "figure")
    item = typed(scope, form.removesuffix("s"), "", owner)
    return Value(code, v.LIST, shape=(size,), rest=item)
