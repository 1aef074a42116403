"""Each flag, and the call of the library that receives it.

A flag that is not given is not passed on, so the defaults stand in the library alone.
"""

from argparse import BooleanOptionalAction
from dataclasses import dataclass
from typing import Any, Literal

Stage = Literal["read", "model", "fit", "test", "run"]


class Flag:
    """``--name`` becomes the keyword `name`, or `keyword`, of the call at `stage`."""

    def __init__(self, stage: Stage, name: str, text: str, keyword: str = "", **how: Any) -> None:
        self.option = f"--{name}"
        self.dest = f"{stage}.{keyword or name.replace('-', '_')}"
        if not {"choices", "action"} & how.keys():
            how.setdefault(
                "metavar", "N" if how.get("type") is int else name.split("-")[-1].upper()
            )
        self.settings = {"help": text, **how}


def number_or_word(text: str) -> int | float | str:
    """A value such as ``0.5`` or ``auto``. The library checks the word."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def _several(metavar: str, **how: Any) -> dict[str, Any]:
    return {"nargs": "+", "action": "extend", "metavar": metavar, **how}


READING = (
    Flag("read", "sheet", "a workbook's sheet: its name, or its position from 1"),
    Flag("read", "sep", "the separator: a character, 'tab' or 'space'"),
    Flag("read", "decimal", "the decimal mark: . or ,", metavar="MARK"),
    Flag("read", "thousands", "the thousands separator", metavar="MARK"),
    Flag("read", "encoding", "the text encoding, such as cp1250"),
    Flag("read", "header-row", "the row of column names, from 1; 0 for none", type=int),
    Flag("read", "skip-rows", "rows of the file to leave out", **_several("N", type=int)),
    Flag("read", "na-values", "further spellings of missing", **_several("TEXT")),
    Flag("read", "not-na", "spellings that are not missing here", **_several("TEXT")),
    Flag("read", "text", "columns that hold labels, not numbers", **_several("COLUMN")),
    Flag("read", "day-first", "01/02/2024 is in February", action=BooleanOptionalAction),
    Flag("read", "totals", "rows of totals (default: warn)", choices=("warn", "drop", "keep")),
    Flag("read", "value-labels", "use Stata's value labels", action=BooleanOptionalAction),
)

RESAMPLING = (
    Flag("run", "n-resamples", "permutations or bootstrap draws", type=int),
    Flag("run", "seed", "the seed of the resampling (default: 0)", "rng", type=int),
    Flag("run", "n-jobs", "cores to use; -1 for all", type=int),
    Flag("run", "progress", "show a progress bar", action=BooleanOptionalAction),
)

DIAGNOSE = (
    Flag("fit", "time-series", "rows are in time order: add ARCH tests", action="store_true"),
)

_SCALE = Flag("model", "scale", 'the regressors of the spread, as in "~ z"', metavar="FORMULA")
_N_QUANTILES = Flag("fit", "n-quantiles", "how many quantiles to fit", type=int)
_TRIM = Flag("fit", "trim", "the share of quantiles left out at each end", type=float)
_GRID = Flag("fit", "grid", "where the quantiles lie", choices=("midpoint", "random", "process"))
_GROUPS = Flag("fit", "groups", "the clusters, for --cov-type cluster", metavar="COLUMN")
_TAU = Flag("test", "tau", "test at this one quantile", type=float)
_METHODS = ("auto", "permutation", "asymptotic")


def _cov_type(*choices: str) -> Flag:
    return Flag("fit", "cov-type", f"the standard errors (default: {choices[0]})", choices=choices)


def _statistic(*choices: str) -> Flag:
    text = f"what the test measures (default: {choices[0]})"
    return Flag("test", "statistic", text, choices=choices)


def _method(*choices: str, name: str = "method") -> Flag:
    text = f"how the test is calibrated (default: {choices[0]})"
    return Flag("test", name, text, "method", choices=choices)


def _alternative(*choices: str) -> Flag:
    return Flag("test", "alternative", "one- or two-sided", choices=("two-sided", *choices))


@dataclass(frozen=True)
class ModelCommand:
    """One model of ``hettest fit``."""

    class_name: str
    purpose: str
    example: str
    flags: tuple[Flag, ...]


MODELS = {
    "dqr": ModelCommand(
        "DQR",
        "the mean by many quantiles, and a test that their slopes agree",
        '"foodexp ~ income" --statistic scale --plot fan.png --kind fan',
        (
            _N_QUANTILES,
            _GRID,
            _TRIM,
            _cov_type("robust", "linear-scale", "iid", "bootstrap", "cluster"),
            _GROUPS,
            _statistic("sup", "mean", "scale"),
            _method(*_METHODS, "bessel", "paper"),
            _TAU,
            Flag("test", "test-trim", "the test's trim (default: 0.05)", "trim", type=float),
        ),
    ),
    "local-dqr": ModelCommand(
        "LocalLinearDQR",
        "the variance as a smooth function of one variable",
        '"wage ~ age + C(region)" --scale "~ age" --plot spread.png',
        (
            _SCALE,
            Flag("fit", "bandwidth", "auto, paper, cv, or a number", type=number_or_word),
            _N_QUANTILES,
            _TRIM,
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
            _N_QUANTILES,
            _statistic("waq", "single", "qs", "lm", "lbs", "rank"),
            _TAU,
            Flag("test", "weights", "of the WAQ", choices=("uniform", "efficient", "sparsity")),
            _alternative("greater"),
            _method(*_METHODS),
        ),
    ),
    "rank": ModelCommand(
        "RankScoreHet",
        "rank tests that hold under any error law",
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
            Flag(
                "fit", "taus", "the quantiles (default: 0.25 0.75)", **_several("TAU", type=float)
            ),
            Flag("fit", "mean", "the mean's fit", choices=("local", "constant", "nadaraya-watson")),
            Flag("fit", "degree", "of the local quantile fit", type=int, choices=(0, 1, 2)),
            Flag("fit", "bandwidth", "auto, paper, or a number", type=number_or_word),
            Flag("fit", "mean-bandwidth", "auto, paper, or a number", type=number_or_word),
            Flag("fit", "support", "a range of x", type=float, nargs=2, metavar=("LOW", "HIGH")),
            _statistic("leave-in", "gamma"),
            _method("auto", "bootstrap", "local-bootstrap", "asymptotic"),
            _TAU,
        ),
    ),
    "quantreg": ModelCommand(
        "QuantReg",
        "linear quantile regression",
        '"foodexp ~ income" --tau 0.9 --cov-type bootstrap',
        (
            Flag("fit", "tau", "the quantile (default: 0.5)", type=float),
            _cov_type("nid", "iid", "ker", "bootstrap", "cluster"),
            _GROUPS,
            _method("asymptotic", "permutation"),
        ),
    ),
    "fgls": ModelCommand(
        "FGLS",
        "least squares, weighted by a fitted variance",
        '"foodexp ~ income" --scale "~ np.log(income)" --method mle',
        (
            _SCALE,
            Flag("model", "weights", "known weights, one over the variance", metavar="COLUMN"),
            Flag("fit", "method", "how the variance is fitted", choices=("two-step", "mle")),
            _cov_type("nonrobust", "HC0", "HC1", "HC2", "HC3"),
            _statistic("auto", "score", "lr", "wald"),
            _method("asymptotic", "permutation", name="test-method"),
        ),
    ),
}
