"""Each flag, and the call of the library that receives it.

A flag that is not given is not passed on, so the defaults stand in the library alone.
"""

from argparse import BooleanOptionalAction
from dataclasses import dataclass
from typing import Any, Literal

from hettest.output.escape import flag_words

# A "report" flag asks for a further section of the output, and a "detail" flag adjusts one.
Stage = Literal["read", "model", "fit", "test", "run", "report", "detail"]
# What a value says about the file: it names columns of labels, or of numbers or dates, or it may
# also be a formula or an expression in them.
Names = Literal["labels", "values", "formula"]


class Flag:
    """``--name`` becomes the keyword `name`, or `keyword`, of the call at `stage`."""

    def __init__(
        self,
        stage: Stage,
        name: str,
        text: str,
        keyword: str = "",
        names: Names | None = None,
        **how: Any,
    ) -> None:
        self.option, self.names = f"--{name}", names
        self.dest = f"{stage}.{keyword or name.replace('-', '_')}"
        if names is not None:
            how.setdefault("metavar", "FORMULA" if names == "formula" else "COLUMN")
        if not {"choices", "action"} & how.keys():
            how.setdefault(
                "metavar", "N" if how.get("type") is int else name.split("-")[-1].upper()
            )
        self.settings = {"help": text, **how}

    def written(self, value: Any) -> list[str]:
        """The arguments that give this flag this value."""
        if isinstance(value, bool):
            return [self.option if value else f"--no-{self.option[2:]}"]
        return flag_words(self.option, map(str, value if isinstance(value, list) else [value]))


def number_or_word(text: str) -> int | float | str:
    """A value such as ``0.5`` or ``auto``. The library checks the word."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def numbers(text: str) -> float | list[float]:
    """One number, or a list of those that the parser has joined with spaces."""
    first, *rest = map(float, text.split())
    return [first, *rest] if rest else first


def several(metavar: str, **how: Any) -> dict[str, Any]:
    """The settings of a flag that takes a list, and may be repeated."""
    return {"nargs": "+", "action": "extend", "metavar": metavar, **how}


READING = (
    Flag("read", "sheet", "a workbook's sheet: its name, or its position from 1"),
    Flag("read", "sep", "the separator: a character, 'tab' or 'space'"),
    Flag("read", "decimal", "the decimal mark: . or ,", metavar="MARK"),
    Flag("read", "thousands", "the thousands separator", metavar="MARK"),
    Flag("read", "encoding", "the text encoding, such as cp1250"),
    Flag("read", "header-row", "the row of column names, from 1; 0 for none", type=int),
    Flag("read", "skip-rows", "rows of the file to leave out", **several("N", type=int)),
    Flag("read", "na-values", "further spellings of missing", **several("TEXT")),
    Flag("read", "not-na", "spellings that are not missing here", **several("TEXT")),
    Flag("read", "text", "columns that hold labels, not numbers", **several("COLUMN")),
    Flag("read", "day-first", "01/02/2024 is in February", action=BooleanOptionalAction),
    Flag("read", "totals", "rows of totals (default: warn)", choices=("warn", "drop", "keep")),
    Flag("read", "value-labels", "use Stata's or SPSS's labels", action=BooleanOptionalAction),
)

RESAMPLING = (
    Flag("run", "n-resamples", "permutations or bootstrap draws", type=int),
    Flag("run", "seed", "the seed of the resampling (default: 0)", "rng", type=int),
    Flag("run", "n-jobs", "cores to use; -1 for all", type=int),
    Flag("run", "progress", "show a progress bar", action=BooleanOptionalAction),
)

_CLUSTER = Flag(
    "model", "cluster", "rows of one cluster may be dependent", names="labels", **several("COLUMN")
)
_SAMPLE_WEIGHTS = Flag("model", "sample-weights", "survey weights", names="values")
_DRAWN = (
    _CLUSTER,
    Flag("model", "absorb", "fixed effects to remove", names="labels", **several("COLUMN")),
    Flag("model", "time", "the order of time, of a series or in a panel", names="values"),
    _SAMPLE_WEIGHTS,
)
_IN_ORDER = "the rows are one series, in the order of time"
SAMPLING = (*_DRAWN, Flag("model", "time-series", _IN_ORDER, action="store_true"))
WEIGHTS = Flag(
    "model",
    "weights",
    'known weights, one over the variance: a column, or such as "1 / x"',
    names="formula",
    metavar="COLUMN",
)
_METHODS = ("auto", "permutation", "asymptotic")

DIAGNOSE = (
    *_DRAWN,
    Flag("fit", "time-series", _IN_ORDER, action="store_true"),
    Flag("fit", "scale", 'test these variables alone: "~ z", or fitted', names="formula"),
    Flag("fit", "mean", "add curves to the mean?", choices=("auto", "as-given", "flexible")),
    Flag("fit", "method", "how the verdict is calibrated (default: auto)", choices=_METHODS),
    Flag("detail", "brief", "a report of at most 30 lines", action="store_true"),
    Flag("detail", "regressor", "draw --plot against this variable", names="values"),
)

_SCALE = Flag("model", "scale", 'the regressors of the spread, as in "~ z"', names="formula")
_SCALE_OR_FITTED = Flag("model", "scale", f"{_SCALE.settings['help']}, or fitted", names="formula")
_TEST_SCALE = Flag("test", "scale", 'the test\'s variables: "~ z", or fitted', names="formula")
_N_QUANTILES = Flag("fit", "n-quantiles", "how many quantiles to fit", type=int)
_TRIM = Flag("fit", "trim", "the share of quantiles left out at each end", type=float)
_GRID = Flag("fit", "grid", "where the quantiles lie", choices=("midpoint", "random", "process"))
_GROUPS = Flag("fit", "groups", "the clusters, for --cov-type cluster", names="labels")
_TAU = Flag("test", "tau", "test at this one quantile", type=float)
_FGLS_METHOD = Flag("fit", "method", "how the variance is fitted", choices=("two-step", "mle"))
_PREDICT = Flag("report", "predict", "predict the rows of another file", metavar="FILE")
_ROBUST = "HC0 HC1 HC2 HC3 HC4 HC4m HC5 CR1 CR2 jackknife HAC EWC cluster".split()


def _cov_type(*choices: str) -> Flag:
    text = f"the standard errors: {choices[0]} (the default), {', '.join(choices[1:])}"
    return Flag("fit", "cov-type", text, choices=choices, metavar="TYPE")


def _statistic(*choices: str) -> Flag:
    text = f"what the test measures (default: {choices[0]})"
    return Flag("test", "statistic", text, choices=choices)


def _method(*choices: str, name: str = "method") -> Flag:
    text = f"how the test is calibrated (default: {choices[0]})"
    return Flag("test", name, text, "method", choices=choices)


def _alternative(*choices: str) -> Flag:
    return Flag("test", "alternative", "one- or two-sided", choices=("two-sided", *choices))


def _restriction(name: str, text: str) -> Flag:
    return Flag("report", name, text, action="append", metavar="HYPOTHESIS")


_LEAST_SQUARES = (
    Flag("fit", "lags", "for --cov-type HAC", type=int),
    _GROUPS,
    _restriction("f-test", 'test restrictions, such as "x = 0, z = 1"'),
    _restriction("lm-test", "the same by the robust Lagrange multiplier test"),
    _restriction("wild-bootstrap", "the same by the wild bootstrap"),
    Flag("report", "intervals", "add the wild bootstrap's intervals", choices=("wild",)),
    _PREDICT,
)

COMPARE = (*SAMPLING, _SCALE_OR_FITTED, _FGLS_METHOD, _cov_type("nonrobust", "auto", *_ROBUST))


@dataclass(frozen=True)
class ModelCommand:
    """One model of ``hettest fit``."""

    class_name: str
    purpose: str
    example: str
    flags: tuple[Flag, ...]


MODELS = {
    "ols": ModelCommand(
        "OLS",
        "least squares, with robust or clustered standard errors",
        '"wage ~ union" --absorb person year --cluster person --wild-bootstrap "union = 0"',
        (
            *SAMPLING,
            WEIGHTS,
            _cov_type("auto", "nonrobust", *_ROBUST),
            *_LEAST_SQUARES,
            _TEST_SCALE,
            _method("asymptotic", "permutation"),
        ),
    ),
    "dqr": ModelCommand(
        "DQR",
        "the mean by many quantiles, and a test that their slopes agree",
        '"foodexp ~ income" --statistic scale --plot fan.png --kind fan',
        (
            _CLUSTER,
            _SAMPLE_WEIGHTS,
            _N_QUANTILES,
            _GRID,
            _TRIM,
            _cov_type("auto", "robust", "linear-scale", "iid", "bootstrap", "cluster"),
            _GROUPS,
            _statistic("sup", "mean", "scale"),
            _method(*_METHODS, "sign-flip", "bootstrap", "bessel", "paper"),
            _TAU,
            Flag("test", "test-trim", "the test's trim (default: 0.05)", "trim", type=float),
            _PREDICT,
        ),
    ),
    "local-dqr": ModelCommand(
        "LocalLinearDQR",
        "the variance as a smooth function of one variable",
        '"wage ~ age + C(region)" --scale "~ age" --plot spread.png',
        (
            _SCALE_OR_FITTED,
            Flag("fit", "bandwidth", "auto, paper, cv, or a number", type=number_or_word),
            _N_QUANTILES,
            _TRIM,
            Flag("test", "terms", "which terms of --scale to test", choices=("smooth", "all")),
            _PREDICT,
        ),
    ),
    "qarch": ModelCommand(
        "QuantileARCH",
        "ARCH effects in a series of returns",
        '"ret ~ 1" --lags 2 --alternative greater',
        (
            Flag("model", "lags", "a number, aic or bic (default: 1)", type=number_or_word),
            Flag("model", "max-lags", "the most that aic or bic may choose", type=int),
            Flag("model", "form", "of the ARCH equation", choices=("linear", "quadratic")),
            Flag("model", "memory", "auto, or a decay in [0, 1)", type=number_or_word),
            Flag("model", "asymmetric", "gains and losses differ", action="store_true"),
            _N_QUANTILES,
            _statistic("waq", "single", "qs", "lm", "lbs", "rank"),
            _TAU,
            Flag("test", "weights", "of the WAQ", choices=("uniform", "efficient", "sparsity")),
            _alternative("greater", "auto"),
            _method(*_METHODS),
            Flag("report", "backtest", "forecast this quantile", type=float, metavar="TAU"),
            Flag("detail", "window", "rows in each fit of the backtest (default: 1000)", type=int),
            Flag("detail", "refit-every", "forecasts from each fit (default: 100)", type=int),
        ),
    ),
    "rank": ModelCommand(
        "RankScoreHet",
        "rank tests that hold under any error distribution",
        '"y ~ x" --scale "~ z" --alternative greater',
        (
            _SCALE,
            _statistic("auto", "rank-score", "aligned"),
            Flag("test", "score", "the score function, such as wilcoxon or klotz"),
            _alternative("greater", "less"),
            _method(*_METHODS),
        ),
    ),
    "np": ModelCommand(
        "NPHetMeasure",
        "how much heteroskedasticity there is, with no functional form",
        '"wage ~ schooling" --taus 0.1 0.25 0.75 0.9 --support 12 18',
        (
            _SCALE,
            Flag("fit", "taus", "the quantiles (default: 0.25 0.75)", **several("TAU", type=float)),
            Flag("fit", "mean", "the mean's fit", choices=("local", "constant", "nadaraya-watson")),
            Flag("fit", "degree", "of the local quantile fit", type=int, choices=(0, 1, 2)),
            Flag("fit", "bandwidth", "auto, paper, or a number", type=number_or_word),
            Flag("fit", "mean-bandwidth", "auto, paper, or a number", type=number_or_word),
            Flag("fit", "support", "a range of x", type=float, nargs=2, metavar=("LOW", "HIGH")),
            Flag("fit", "weight-function", "each row's weight in the measure", names="values"),
            Flag("fit", "bias-resamples", "draws that correct the bias", "n_resamples", type=int),
            _statistic("leave-in", "gamma"),
            _method("auto", "bootstrap", "local-bootstrap", "asymptotic"),
            _TAU,
            Flag("report", "compare-by", "is H the same in two groups of rows?", names="labels"),
        ),
    ),
    "quantreg": ModelCommand(
        "QuantReg",
        "linear quantile regression",
        '"foodexp ~ income" --tau 0.1 0.5 0.9 --plot coefficients.png',
        (
            _CLUSTER,
            _SAMPLE_WEIGHTS,
            Flag("fit", "tau", "one quantile or several (default: 0.5)", type=numbers),
            _cov_type("auto", "nid", "iid", "ker", "bootstrap", "cluster"),
            _GROUPS,
            _TEST_SCALE,
            _method("asymptotic", "permutation"),
            _restriction("f-test", 'test restrictions, such as "x = 0" or "x[0.9] = x[0.1]"'),
            Flag("report", "equal-slopes", "test these terms across quantiles", **several("TERM")),
            Flag(
                "report",
                "contrast",
                "the difference between two quantiles' coefficients",
                type=float,
                nargs=2,
                metavar=("UPPER", "LOWER"),
            ),
            Flag("report", "intervals", "add these intervals", choices=("rank", "uniform")),
            _PREDICT,
            Flag("detail", "rearrange", "sort predictions that cross", action="store_true"),
        ),
    ),
    "fgls": ModelCommand(
        "FGLS",
        "least squares, weighted by a fitted variance",
        '"foodexp ~ income" --scale "~ np.log(income)" --cov-type auto',
        (
            *SAMPLING,
            _SCALE_OR_FITTED,
            WEIGHTS,
            _FGLS_METHOD,
            _cov_type("nonrobust", "auto", *_ROBUST),
            *_LEAST_SQUARES,
            Flag("detail", "errors", "for --predict's intervals", choices=("normal", "empirical")),
            _restriction("variance-test", "test restrictions on the log variance"),
            _statistic("auto", "score", "lr", "wald"),
            _method("asymptotic", "permutation", name="test-method"),
        ),
    ),
}
