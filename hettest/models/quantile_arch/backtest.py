"""Quantile forecasts out of sample: a window rolls forward, and the model is fitted again.

`hits` is (B, n): each row is 1 where a forecast was breached. Under the null they are independent,
and each is 1 with probability `rate`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from hettest._data.checks import check_choice, check_count, check_probability
from hettest._limits import limits
from hettest._linalg import Projection, ratio
from hettest._linalg.tolerances import NEGLIGIBLE
from hettest._parallel import run_tasks
from hettest.exceptions import InputError, Note
from hettest.fits.adapters.series import RESIDUALS, STANDARDISED
from hettest.inference.calibration import Cost, Plan, calibrate, choose_method, limit_doubts
from hettest.inference.distributions import ChiSquare
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler
from hettest.models.quantile_arch import figures
from hettest.models.quantile_arch.estimation import error_quantiles, tail_doubts
from hettest.models.quantile_arch.memory import check_loss
from hettest.models.quantile_arch.series import BaseQuantileARCH, rows_needed
from hettest.models.quantile_arch.statistics import lag_design
from hettest.output.summary import Facts, Summary, Table, Text
from hettest.output.to_json import jsonable
from hettest.output.words import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("auto", "simulation", "asymptotic")
HIT_LAGS = 4

_CHEAP_ROWS = 10_000
_FEWEST_PAIRS = 5  # Of successive breaches, expected under the null, for the limit to hold.
_FEWEST_FORECASTS = 20
_FEWEST_BREACHES = 5  # Expected under the null; with fewer the tests have little power.
_SEARCHED_DECAYS = 20  # About how many fits the choice of a decay takes.


@dataclass(frozen=True)
class RandomBreaches:
    """`n` independent breaches, each with probability `rate`."""

    n: int
    rate: float

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return (rng.random((count, self.n)) < self.rate).astype(float)


def _log_likelihood(breaches: np.ndarray, rows: np.ndarray | int) -> np.ndarray:
    """That of `breaches` in `rows`, at their own rate."""
    share = ratio(breaches, rows)
    return xlogy(breaches, share) + xlogy(rows - breaches, 1 - share)


def kupiec(hits: np.ndarray, rate: float) -> np.ndarray:
    """Kupiec's (1995) likelihood ratio for x breaches in n, where p is the `rate`:

    LR = 2 x log(x / (n p)) + 2 (n - x) log((n - x) / (n (1 - p))).
    """
    x, n = hits.sum(axis=1), hits.shape[1]
    restricted = x * np.log(rate) + (n - x) * np.log1p(-rate)
    return np.maximum(2 * (_log_likelihood(x, n) - restricted), 0)


def christoffersen(hits: np.ndarray, rate: float) -> np.ndarray:
    """Christoffersen's (1998) conditional coverage: Kupiec's ratio, plus that of independence.

    The second compares one rate after a breach and another after none with a single rate.
    """
    before, now = hits[:, :-1], hits[:, 1:]
    n, breaches = now.shape[1], now.sum(axis=1)
    after, repeated = before.sum(axis=1), np.sum(before * now, axis=1)
    markov = _log_likelihood(repeated, after) + _log_likelihood(breaches - repeated, n - after)
    return kupiec(hits, rate) + np.maximum(2 * (markov - _log_likelihood(breaches, n)), 0)


def dynamic_quantile(hits: np.ndarray, rate: float, forecasts: np.ndarray) -> np.ndarray:
    """Engle and Manganelli's (2004) DQ = h'X (X'X)^-1 X'h / (p (1 - p)), with h = hits - p.

    X is a constant, four lags of the hits, and the forecast.
    """
    level = ratio(forecasts - forecasts.mean(), forecasts.std())[HIT_LAGS:, None]
    lags = lag_design(hits, HIT_LAGS)
    x = np.concatenate([lags, np.broadcast_to(level, (len(hits), *level.shape))], axis=2)
    moments = (hits[:, None, HIT_LAGS:] - rate) @ x
    # Without a breach the lags are columns of zeros.
    inverse = np.linalg.pinv(x.swapaxes(1, 2) @ x, NEGLIGIBLE, hermitian=True)
    return np.sum((moments @ inverse) * moments, axis=(1, 2)) / (rate * (1 - rate))


def breach_tests(
    hits: np.ndarray, rate: float, forecasts: np.ndarray, method: str, draws: Resampler
) -> dict[str, HypothesisTest]:
    """The three tests of one series of `hits`, by their labels."""
    n = len(hits)
    cost: Cost = "cheap" if n <= _CHEAP_ROWS else "bearable"
    rare = "successive breaches are too rare" if n * rate**2 < _FEWEST_PAIRS else None
    method, obstacle = choose_method(method, cost, lambda: rare, "simulation")
    notes = limit_doubts(method, obstacle, "simulation")

    def test(statistic: Callable[..., np.ndarray], df: int, name: str, null: str) -> HypothesisTest:
        statistic = partial(statistic, rate=rate)
        observed = float(statistic(hits[None])[0])
        plan = Plan(observed, ChiSquare(df), RandomBreaches(n, rate), statistic, n * df)
        null = f"a breach has probability {rate:g}{null}"
        return calibrate(plan, method, draws, name=name, null=null, df=df, notes=notes)

    return {
        "Kupiec": test(kupiec, 1, "Kupiec's test of the breach rate", ""),
        "Christoffersen": test(
            christoffersen,
            2,
            "Christoffersen's test of conditional coverage",
            ", whether or not the last period had one",
        ),
        "Dynamic quantile": test(
            partial(dynamic_quantile, forecasts=forecasts),
            HIT_LAGS + 2,
            "Dynamic quantile test",
            f", whatever the forecast and the last {HIT_LAGS} periods' breaches",
        ),
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest:
    """Forecasts of one quantile, each made from earlier rows alone, and how they fared.

    `QuantileARCHResults.backtest` returns it.

    Attributes
    ----------
    tau : float
        The quantile. Up to 0.5 a breach is a value below its forecast, and otherwise above.
    window, refit_every : int
        The rows in each fit, and the forecasts made from it.
    notes : tuple of str
        What the reader should know.
    """

    tau: float
    window: int
    refit_every: int
    notes: tuple[Note, ...]
    _model: BaseQuantileARCH
    _forecasts: np.ndarray
    _tests: dict[str, HypothesisTest]

    @property
    def forecasts(self) -> pd.Series:
        """The forecast of each row after the first window, under that row's label."""
        return self._labelled(self._forecasts, "forecast")

    @property
    def actual(self) -> pd.Series:
        """The values that were forecast."""
        return self._labelled(self._model.endog[self.window :], self._model.endog_names)

    @property
    def breaches(self) -> pd.Series:
        """Whether each value lay beyond its forecast."""
        hits = _breached(self.actual.to_numpy(), self._forecasts, self.tau)
        return self._labelled(hits, "breach")

    @property
    def breach_rate(self) -> float:
        """The share of forecasts that were breached."""
        return float(self.breaches.mean())

    @property
    def loss(self) -> float:
        """The mean check loss, in the units of the series. The better forecast has less."""
        return float(check_loss(self.actual.to_numpy() - self._forecasts, self.tau).mean())

    @property
    def tests(self) -> dict[str, HypothesisTest]:
        """The tests ``"Kupiec"``, ``"Christoffersen"`` and ``"Dynamic quantile"``."""
        return dict(self._tests)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The breaches, the loss and the three tests, with decisions at level `alpha`."""
        alpha = check_probability("alpha", alpha)
        model, breaches, rate = self._model, self.breaches, _expected_rate(self.tau)
        first, last = (_row_label(label) for label in breaches.index[[0, -1]])
        options = [
            f"{name}={value!r}" for name, value in model._options().items() if value is not None
        ]
        facts = (
            ("Series", model.data.formula or model.endog_names),
            ("Model", ", ".join(options)),
            ("Quantile", f"{self.tau:g}"),
            ("Window", f"{self.window:,} rows, refitted every {counted(self.refit_every, 'row')}"),
            ("Forecasts", f"{len(breaches):,}, from {first} to {last}"),
            ("Breaches", f"{breaches.sum():,} ({self.breach_rate:.2%})"),
            ("Expected", f"{rate * len(breaches):,.1f} ({rate:.2%})"),
            ("Mean check loss", self.loss),
        )
        table = pd.DataFrame(
            [
                (
                    test.statistic,
                    test.df,
                    test.mark_bound(test.pvalue),
                    "reject" if test.reject(alpha) else "do not reject",
                )
                for test in self._tests.values()
            ],
            index=list(self._tests),
            columns=["statistic", "df", "p-value", f"at {100 * alpha:g}%"],
            dtype=object,
        )
        kupiec = self._tests["Kupiec"]
        source = "chi-square limits" if kupiec.method == "asymptotic" else kupiec.law
        nulls = tuple(f"{name}: {test.null}." for name, test in self._tests.items())
        sections = (Facts("", facts), Table(f"Tests ({source})", table), Text("Nulls", nulls))
        return Summary("Backtest of quantile ARCH forecasts", sections, self.notes)

    def to_dict(self) -> dict[str, Any]:
        """The settings, the outcome and the tests as strict JSON values."""
        names = "tau window refit_every breach_rate loss notes".split()
        record = {name: getattr(self, name) for name in names}
        record |= {"n_forecasts": len(self._forecasts), "n_breaches": int(self.breaches.sum())}
        tests = {name: test.to_dict() for name, test in self._tests.items()}
        return jsonable(record | {"tests": tests})

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the series, its forecasts and the breaches, and return the matplotlib Figure."""
        return figures.breaches(
            self.actual, self._forecasts, self.breaches.to_numpy(), self.tau, ax
        )

    def _labelled(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._model.data.index[self.window :], name=name, copy=True)

    def __repr__(self) -> str:
        return (
            f"<Backtest of the {self.tau:g} quantile: {len(self._forecasts):,} forecasts, "
            f"{self.breach_rate:.2%} breached; see .summary()>"
        )


def roll_forward(
    model: BaseQuantileARCH,
    taus: np.ndarray,
    tau: float,
    window: int,
    refit_every: int,
    method: str,
    draws: Resampler,
) -> Backtest:
    """Forecast the `tau` quantile of each row after the first `window`, from fits at `taus`."""
    tau, window = check_probability("tau", tau), _checked_window(model, window)
    refit_every = check_count("refit_every", refit_every)
    check_choice("method", method, METHODS)
    n, lags = len(model.endog), model.max_lags or model.order
    spans = [(start, min(start + refit_every, n)) for start in range(window, n, refit_every)]
    fits = len(spans) * (_SEARCHED_DECAYS if model.memory == "auto" else 1)
    operations = 10 * fits * window * len(taus) * (lags + 2)
    limits.check("operations", operations, "The backtest", "Raise refit_every.")
    notes = tail_doubts(window - lags, np.array([tau])) + _foresight_notes(model)

    blocks = run_tasks(
        _forecast,
        spans,
        (model, window, taus, tau),
        n_jobs=draws.n_jobs,
        progress=draws.progress,
        label="Backtest",
    )
    forecasts, rate = np.concatenate(list(blocks)), _expected_rate(tau)
    hits = _breached(model.endog[window:], forecasts, tau).astype(float)
    tests = breach_tests(hits, rate, forecasts, method, draws)
    if (expected := rate * len(hits)) < _FEWEST_BREACHES:
        notes.append(
            Note(
                f"Only {expected:.2g} breaches are expected, so the tests have little power.",
                "powerless",
            )
        )
    notes += dict.fromkeys(note for test in tests.values() for note in test.notes)
    return Backtest(
        tau=tau,
        window=window,
        refit_every=refit_every,
        notes=tuple(notes),
        _model=model,
        _forecasts=forecasts,
        _tests=tests,
    )


def _forecast(
    start: int, stop: int, model: BaseQuantileARCH, window: int, taus: np.ndarray, tau: float
) -> np.ndarray:
    """The forecasts of the rows from `start` to `stop`, by a fit to the `window` before them."""
    y, x = model.endog[start - window : stop], model.exog[start - window : stop]
    mean = _window_mean(y, x, window, model.data.x.constant is not None)
    resid = y - mean
    try:
        fit, _ = model._estimate(resid[:window], model._order_of(resid[:window]), taus)
    except InputError as error:
        label = _row_label(model.data.index[start])
        raise InputError(f"In the window before {label}: {error} Or widen window.") from None
    unit = np.abs(resid[:window]).mean()
    deviations = unit * fit.deviations(resid[:-1] / unit)[start - stop :]
    return mean[window:] + deviations * error_quantiles(fit.signed_errors, np.array([tau]))


def _window_mean(y: np.ndarray, x: np.ndarray, window: int, constant: bool) -> np.ndarray:
    """Least squares on the first `window` rows, along all. It skips a column that they lack."""
    if not x.size:
        return np.zeros(len(y))
    projection = Projection(x[:window], constant=constant)
    coef, used = projection.coefficients(y[:window]), x[:, projection.kept]
    return coef[0] + used @ coef[1:] if constant else used @ coef


def _checked_window(model: BaseQuantileARCH, window: Any) -> int:
    window, n = check_count("window", window), len(model.endog)
    sides = 2 if model.asymmetric else 1
    least = rows_needed(model.max_lags or model.order, sides) + model.exog.shape[1]
    most = n - _FEWEST_FORECASTS
    if most < least:
        raise InputError(
            f"A backtest needs a window of {least:,} rows and {_FEWEST_FORECASTS} more to "
            f"forecast, and the series has {n:,}."
        )
    if not least <= window <= most:
        raise InputError(
            f"window must be from {least:,} to {most:,}, not {window:,}: it must fit the model, "
            f"and leave {_FEWEST_FORECASTS} of the {n:,} rows to forecast."
        )
    return window


def _foresight_notes(model: BaseQuantileARCH) -> list[Note]:
    """Say where a forecast may know more than the past of the series."""
    notes = []
    if {RESIDUALS, STANDARDISED} & set(model.data.notes):
        notes.append(
            Note(
                "The series is the residuals of a model that was fitted to all its rows, so the "
                "forecasts are not wholly out of sample.",
                "in-sample",
            )
        )
    design = model.data.x
    if set(range(design.width)) - {design.constant, *model._mean.own_lags}:
        notes.append(
            Note(
                "Each forecast takes its own period's regressors of the mean as known.", "in-sample"
            )
        )
    return notes


def _expected_rate(tau: float) -> float:
    return min(tau, 1 - tau)


def _breached(actual: np.ndarray, forecasts: np.ndarray, tau: float) -> np.ndarray:
    return actual < forecasts if tau <= 0.5 else actual > forecasts


def _row_label(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")
