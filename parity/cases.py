"""The one list of calls that both R and spsur_py run.

Arguments have R's names. "@x" is a data set or weights, "#x" another case's result, "#x$Y" a
field of that, and "$x" a column of the case's data. `defects` names the entries of
docs/differences-from-r.md that must show in the case.
"""

from dataclasses import dataclass

import numpy as np

from spsur_py.rcompat.spelling import CURRENT, PAPER, VERSIONS


@dataclass(frozen=True)
class Case:
    """One call. An id that starts with "paper-" is for spsur 1.0.0.4, and "1.0.1.3-" for that."""

    id: str
    function: str
    arguments: dict
    defects: tuple = ()

    @property
    def spelling(self):
        prefix = self.id.partition("-")[0]
        return PAPER if prefix == "paper" else VERSIONS.get(prefix, CURRENT)

    @property
    def needs(self):
        """The ids of the cases whose results this one uses."""
        texts = (value for value in self.arguments.values() if isinstance(value, str))
        return list(dict.fromkeys(text[1:].partition("$")[0] for text in texts if text[0] == "#"))


CASES = {}


def case(name, function, base=None, defects="", **arguments):
    given = {key.replace("zero_", "zero.").rstrip("_"): value for key, value in arguments.items()}
    assert name not in CASES, name
    CASES[name] = Case(name, function, {**(base or {}), **given}, tuple(defects.split()))


def model(formula, data, weights=None, **more):
    return {"formula": formula, "data": f"@{data}", "listw": f"@{weights or data}_w", **more}


def paper(base):
    names = {"formula": "Form", "listw": "W"}
    return {names.get(key, key): value for key, value in base.items() if key != "zero.policy"}


def equal_over_periods(columns, count, periods):
    """Rows of R that tie the first period's coefficients in `columns` to each later period's."""
    unit = np.eye(count * periods, dtype=int)
    rows = [unit[at] - unit[at + count * t] for at in columns for t in range(1, periods)]
    return {"R": np.array(rows).tolist(), "b": [0] * len(rows)}


ISLANDS = {"zero.policy": True}
SPC = model("WAGE83 | WAGE81 ~ UN83 + NMR83 + SMSA | UN80 + NMR80 + SMSA", "spc")
ONE = model("WAGE83 ~ UN83 + NMR83 + SMSA", "spc")
NCOVR = model("HR80 | DV80 | FP79 ~ PS80 + UE80 | PS80 + UE80 + SOUTH | PS80", "ncovr")
DECADES = model("HR ~ RD + PS", "ncovr_long", "ncovr", time="$year")
WEEKS = model("Within ~ Old65 + Density + Essential", "spain_covid", time="$time", **ISLANDS)
PANEL = model(
    "Within | Exits ~ Emergence + Old65 + Density + Essential + Incidence",
    "spain_covid",
    Tm=17,
    **ISLANDS,
)
DAYS = model(
    "log(Incidence) ~ log(GDPpc) + log(Older) + log(Density) + Transit + log(Humidity_lag8) + "
    "log(Mean_Temp_lag8) + log(Sunshine_Hours_lag8 + 0.1)",
    "covid_daily",
    time="$Date",
)
MATRICES = {"Y": "#spc-ml-sim$Y", "X": "#spc-ml-sim$X", "G": 2, "N": 25, "Tm": 1, "p": 4}
MATRICES["listw"] = "@spc_w"
SAME_SMSA = {"R": [[0, 0, 0, 1, 0, 0, 0, -1]], "b": [0]}
SAME_TWO = {"R": [[1, 0, 0, 0, -1, 0, 0, 0], *SAME_SMSA["R"]], "b": [0, 0]}
SAME_DELTAS = {"R": [[1, -1]], "b": [0]}
SOME_LAGS = {"Durbin": "~ UN83 + NMR83 | UN80"}
FD_HESS = {"control": {"fdHess": True}}
BY_3SLS = {"type": "slm", "fit_method": "3sls"}
# The defects of each type's ML fit.
ML = {"sim": "", "slx": "", "slm": "lmm", "sem": "lmm error-se", "sdm": "lmm"}
ML |= {"sdem": "lmm error-se", "sarar": "sarar-se", "gnm": "sarar-se"}

# spc, in the current spelling.
case("spc-lm", "lmtestspsur", SPC)
for kind, defects in ML.items():
    lower = " local-peak" if kind == "gnm" else ""
    case(f"spc-ml-{kind}", "spsurml", SPC, defects + lower, type=kind)
for kind in ("sim", "slm", "sem"):
    case(f"spc-ml-{kind}-tight", "spsurml", SPC, ML[kind], type=kind, control={"tol": 1e-10})
for kind in ("slm", "sem"):
    case(f"spc-ml-{kind}-fdhess", "spsurml", SPC | FD_HESS, "fdhess-se", type=kind)
for kind in ("sdm", "sdem", "slx"):
    case(f"spc-ml-{kind}-durbin", "spsurml", SPC | SOME_LAGS, ML[kind], type=kind)
SHARED = model("WAGE83 | WAGE82 | WAGE81 ~ UN80 + SMSA", "spc")
case("spc-ml-slm-shared-rhs", "spsurml", SHARED, "lmm", type="slm")
TERMS = model("log(WAGE83) | WAGE81 ~ log(UN83) + I(NMR83^2) + factor(SMSA) | UN80 * SMSA", "spc")
case("spc-ml-sem-transformed", "spsurml", TERMS, ML["sem"], type="sem")
case("spc-ml-slm-one-equation", "spsurml", ONE, type="slm")
for kind in ("sem", "sarar"):
    case(f"spc-ml-{kind}-one-equation", "spsurml", ONE, ML[kind], type=kind)
case("spc-ml-slm-restricted", "spsurml", SPC | SAME_SMSA, "lmm", type="slm")
case("spc-ml-sem-restricted", "spsurml", SPC | SAME_TWO, ML["sem"], type="sem")
case("spc-ml-slm-matrix", "spsurml", MATRICES, "lmm", type="slm")
for kind in ("slm", "sdm"):
    case(f"spc-3sls-{kind}", "spsur3sls", SPC, type=kind)
case("spc-3sls-slm-errors", "spsur3sls", SPC, "3sls-se", type="slm")
case("spc-3sls-slm-maxlag3", "spsur3sls", SPC, type="slm", maxlagW=3)
case("spc-3sls-slm-restricted", "spsur3sls", SPC | SAME_SMSA, type="slm")
case("spc-3sls-slm-matrix", "spsur3sls", MATRICES, type="slm")
case("spc-wald-betas", "wald_betas", SAME_SMSA, obj="#spc-ml-slm")
case("spc-wald-betas-3sls", "wald_betas", SAME_SMSA, obj="#spc-3sls-slm")
case("spc-wald-deltas", "wald_deltas", SAME_DELTAS, obj="#spc-ml-slm")
case("spc-wald-deltas-sem", "wald_deltas", SAME_DELTAS, "error-se", obj="#spc-ml-sem")
case("spc-lr-betas", "lr_betas", SAME_SMSA, obj="#spc-ml-slm")
case("spc-anova", "anova", defects="bic", object="#spc-ml-slm", other="#spc-ml-sdm")
for kind in ("slm", "sdm", "sarar", "slx", "sdem", "sdm-durbin"):
    defects = "impact-se" if kind in ("slx", "sdem") else ""
    case(f"spc-impacts-{kind}", "impactspsur", {"obj": f"#spc-ml-{kind}"}, defects, listw="@spc_w")
# spc's rows sum to one only to five digits, which this fit magnifies enough to show.
ON_GNM = {"obj": "#spc-ml-gnm", "listw": "@spc_w"}
case("spc-impacts-gnm", "impactspsur", ON_GNM, "impact-rows local-peak")
case("spc-impacts-3sls", "impactspsur", obj="#spc-3sls-slm", listw="@spc_w")
case("spc-gs3sls-sim", "spsurgs3sls", SPC, type="sim")
for kind in ("slm", "sem", "sarar"):
    case(f"spc-gs3sls-{kind}", "spsurgs3sls", SPC, "gs3sls-steps", type=kind)
case("spc-gs3sls-sarar-het", "spsurgs3sls", SPC, "gs3sls-steps", type="sarar", het=True)
case("spc-gs3sls-slm-durbin", "spsurgs3sls", SPC | SOME_LAGS, "gs3sls-steps", type="slm")
for function in ("coef", "vcov", "logLik", "AIC", "fitted", "residuals", "summary"):
    case(f"spc-{function.lower()}", function, object="#spc-ml-slm")
case("spc-bic", "BIC", defects="bic", object="#spc-ml-slm")

# Simulated data, which needs no download.
TOY = model("y1 | y2 ~ x1 | x2", "toy")
TOY_PANEL = TOY | {"data": "@toy_panel", "Tm": 4}
ONE_PANEL = TOY_PANEL | {"formula": "y1 ~ x1"}
TOY_TIME = model("y1 ~ x1", "toy_panel", "toy", time="$time")
case("toy-lm", "lmtestspsur", TOY)
case("toy-ml-slm", "spsurml", TOY, "lmm", type="slm")
case("toy-ml-sdm", "spsurml", TOY, "lmm", type="sdm")
case("toy-ml-sem", "spsurml", TOY, "crash", type="sem")
case("toy-ml-sim-plain", "spsurml", TOY | {"listw": "@toy_plain"}, "crash", type="sim")
case("toy-3sls-slm", "spsur3sls", TOY, type="slm")
BINARY = {"listw": "@toy_binary_w"}
case("toy-3sls-slm-binary", "spsur3sls", TOY | BINARY, type="slm")
case("toy-impacts-binary", "impactspsur", BINARY, "impact-rows", obj="#toy-3sls-slm-binary")
for kind in ("slm", "sdm"):
    case(f"toy-impacts-{kind}-draws", "impactspsur", obj=f"#toy-ml-{kind}", listw="@toy_w", R=4000)
case("toy-ml-slm-fixed", "spsurml", TOY, "restrictions", type="slm", R=[[0, 1, 0, 0]], b=[2])
case("toy-ml-slm-weighted", "spsurml", TOY, "restrictions", type="slm", R=[[0, 1, 0, 2]], b=[0])
case("toy-panel-ml-slm", "spsurml", TOY_PANEL, "lmm", type="slm")
case("toy-panel-ml-slx", "spsurml", TOY_PANEL, "panel-durbin", type="slx")
case("toy-panel-3sls", "spsur3sls", TOY_PANEL, "panel-3sls", type="slm")
case("toy-panel-ml-one-equation", "spsurml", ONE_PANEL, "lmm", type="slm")
# Recorded under R 4.2.2.
case("toy-panel-ml-pooled", "spsurml", ONE_PANEL, "pooled-periods", type="sim", G=1, N=60)
for function in ("fitted", "residuals"):
    case(f"toy-panel-{function}", function, defects="fitted-split", object="#toy-panel-ml-slm")
case("toy-time-ml-slm", "spsurtime", TOY_TIME, "lmm", type="slm")
case("toy-time-ml-slx", "spsurtime", TOY_TIME, "missing-durbin", type="slx")
case("toy-time-lm", "lmtestspsur", TOY_TIME)
ENDOGENOUS = {"formula": "y3 | y2 ~ x1 | x2", "endog": "~ w | .", "instruments": "~ z | ."}
case("toy-gs3sls-endog", "spsurgs3sls", TOY | ENDOGENOUS, "gs3sls", type="sim")
DGP = {"Sigma": [[1, 0.5], [0.5, 2]], "Tm": 200, "G": 2, "N": 60, "Betas": [1, 2, 2, -1], "p": 2}
DGP |= {"listw": "@toy_w", "rho": [0.3, 0.6]}
case("toy-dgp", "dgp_spsur", DGP)
case("toy-dgp-gnm", "dgp_spsur", DGP, lambda_=[0.5, -0.4], Thetas=[1, -2])
case("toy-dgp-uniform", "dgp_spsur", DGP, "crash", pdfX="nvrunif")
case("toy-dgp-lognormal", "dgp_spsur", DGP, "lognormal", pdfU="lognvrnorm")

# Panels, in the current spelling.
case("covid-time-sim", "spsurtime", WEEKS, type="sim")
case("covid-time-3sls", "spsurtime", WEEKS | BY_3SLS)
case("covid-panel-lm", "lmtestspsur", PANEL)
for kind in ("sim", "slm", "sem", "sarar"):
    case(f"covid-panel-ml-{kind}", "spsurml", PANEL, ML[kind], type=kind)
case("covid-panel-ml-sdm", "spsurml", PANEL, "crash", type="sdm")
case("covid-panel-3sls", "spsur3sls", PANEL, "panel-3sls", type="slm")
case("daily-3sls", "spsurtime", DAYS | BY_3SLS)
TIED = equal_over_periods((1, 2), 8, 30)
case("daily-3sls-restricted", "spsurtime", DAYS | BY_3SLS | TIED, "restrictions")

# The paper's spelling.
case("paper-spc-lm", "lmtestspsur", paper(SPC), "paper-lm")
for kind in [name for name in ML if name != "gnm"]:
    bound = " false-bound" if kind in ("sdem", "sarar") else ""
    case(f"paper-spc-ml-{kind}", "spsurml", paper(SPC), ML[kind] + bound, type=kind)
case("paper-spc-ml-slm-restricted", "spsurml", paper(SPC) | SAME_SMSA, "lmm", type="slm")
case("paper-spc-ml-slm-nocov", "spsurml", paper(SPC), type="slm", cov=False)
for kind in ("slm", "sdm"):
    case(f"paper-spc-3sls-{kind}", "spsur3sls", paper(SPC), type=kind)
case("paper-spc-lr", "lrtestspsur", paper(SPC))
case("paper-spc-wald-betas", "wald_betas", SAME_SMSA, results="#paper-spc-ml-slm")
case("paper-spc-wald-deltas", "wald_deltas", SAME_DELTAS, results="#paper-spc-ml-slm")
case("paper-spc-lr-betas", "lr_betas_spsur", paper(SPC) | SAME_SMSA, type="slm")
MOBILITY = paper(model("Within | Exits ~ Emergence + Incidence", "spain_covid", type="slm"))
case("paper-covid-panel-ml-slm", "spsurml", MOBILITY, "lmm")
WITHIN = MOBILITY | {"Form": "Within | Exits ~ Emergence + EmergenceTotal", "demean": True}
case("paper-covid-panel-ml-slm-demean", "spsurml", WITHIN, "lmm demean-counts")
case("paper-spc-impacts", "impacts", defects="crash", spsurfit="#paper-spc-ml-slm", nsim=4000)
case("paper-toy-ml-slm", "spsurml", paper(TOY), "lmm", type="slm")
case("paper-toy-3sls-slm", "spsur3sls", paper(TOY), type="slm")
case("paper-toy-ml-slx", "spsurml", paper(TOY), Form="y1 | y2 ~ x1 + z | x2 + z", type="slx")
case("paper-toy-impacts-slx", "impacts", {"spsurfit": "#paper-toy-ml-slx"}, "sim-tot-eff", nsim=200)
case("paper-toy-summary", "summary", object="#paper-toy-ml-slm")
case("paper-toy-time-ml-slm", "spsurtime", paper(TOY_TIME), "lmm", type="slm")
case("paper-toy-time-ml-slx", "spsurtime", paper(TOY_TIME) | {"Form": "y1 ~ x1 + z"}, type="slx")
PAPER_3SLS = paper(TOY_TIME) | {"type": "slm", "method": "3sls"}
case("paper-toy-time-3sls", "spsurtime", PAPER_3SLS)
DRAWS = {"spsurfit": "#paper-toy-time-3sls", "nsim": 300}
case("paper-toy-impacts-3sls", "impacts", DRAWS, "impact-draws")
TIED_Z = equal_over_periods((2,), 3, 4) | {"formula": "y1 ~ x1 + z"}
case("paper-toy-time-3sls-restricted", "spsurtime", PAPER_3SLS | paper(TIED_Z), "restrictions")
DEMEANED = PAPER_3SLS | {"Form": "y1 ~ x1 + x2 + z", "type": "sdm", "demean": True}
case("paper-toy-time-3sls-demean", "spsurtime", DEMEANED, "demean-durbin")
case("paper-toy-dgp", "dgp_spsur", paper(DGP), lambda_=[0.5, -0.4])
case("paper-toy-dgp-uniform", "dgp_spsur", paper(DGP), pdfX="nvrunif")
case("paper-ncovr-lm", "lmtestspsur", paper(NCOVR), "paper-lm")
case("paper-ncovr-3sls-slm", "spsur3sls", paper(NCOVR), type="slm")

# The releases of 2020, which differ from the current one in 3SLS and in listing tied coefficients.
TWO_SLOPES = TOY_TIME | BY_3SLS | {"formula": "y1 ~ x1 + z"}
for version in ("1.0.1.3", "1.0.1.6"):
    case(f"{version}-spc-lm", "lmtestspsur", SPC)
    case(f"{version}-spc-ml-slm-restricted", "spsurml", SPC | SAME_SMSA, "lmm", type="slm")
    for kind in ("slm", "sdm"):
        case(f"{version}-spc-3sls-{kind}", "spsur3sls", SPC, type=kind)
    case(f"{version}-spc-wald-betas", "wald_betas", SAME_SMSA, obj=f"#{version}-spc-3sls-slm")
    case(f"{version}-spc-impacts", "impactspsur", obj=f"#{version}-spc-3sls-slm", listw="@spc_w")
    case(f"{version}-toy-time-3sls-demean", "spsurtime", TWO_SLOPES, demean=True)
    defects = "restrictions" if version == "1.0.1.3" else ""
    case(f"{version}-spc-3sls-restricted", "spsur3sls", SPC | SAME_SMSA, defects, type="slm")
    case(f"{version}-toy-time-3sls-restricted", "spsurtime", TWO_SLOPES | TIED_Z, defects)

# NCOVR, last because R takes minutes over each ML fit.
case("ncovr-lm", "lmtestspsur", NCOVR)
for kind in ("slm", "sdm"):
    case(f"ncovr-3sls-{kind}", "spsur3sls", NCOVR, type=kind)
case("ncovr-time-lm", "lmtestspsur", DECADES)
case("ncovr-time-3sls", "spsurtime", DECADES | BY_3SLS)
case("ncovr-time-3sls-demean", "spsurtime", DECADES | BY_3SLS, demean=True)
case("ncovr-ml-sim", "spsurml", NCOVR, type="sim")
SPARSE = {"method": "Matrix"}
case("ncovr-time-ml-slm", "spsurtime", DECADES | SPARSE | FD_HESS, "fdhess-se", type="slm")
case("ncovr-ml-slm-fdhess", "spsurml", NCOVR | SPARSE | FD_HESS, "fdhess-se", type="slm")
for kind in ("slm", "sem", "sdm"):
    case(f"ncovr-ml-{kind}", "spsurml", NCOVR | SPARSE, ML[kind], type=kind)
case("ncovr-impacts-slm", "impactspsur", obj="#ncovr-ml-slm", listw="@ncovr_w")
case("ncovr-ml-sarar", "spsurml", NCOVR | SPARSE | FD_HESS, "local-peak", type="sarar")
