"""Letting the mean bend, since a curve that is left out passes for heteroskedasticity.

Each variable may get a square, then a cubic spline, then a finer one, and each pair a product.
They are added while a lenient score test asks for them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from hettest._data.design import Design
from hettest._data.model_data import ModelData
from hettest._data.terms import Variable, terms_of
from hettest._linalg import Projection
from hettest.fits.absorbed import AbsorbedFit
from hettest.fits.iv import IVFit
from hettest.fits.panel import Panel
from hettest.fits.protocol import Fit
from hettest.inference.assumptions import mean_score_test
from hettest.inference.dependence import Clustered, Independent, independent_units
from hettest.inference.robust_fit import Autoregression, HuberFit

MEANS = ("auto", "as-given", "flexible")

# The chance that a straight mean is given some bend, and the levels for refining one that bends.
_LEVEL, _LEVEL_OF_SPLINE, _LEVEL_OF_FINER = 0.15, 0.2, 0.05
_MOST_KNOTS_AT_FIRST = 5
_MOST_VARIABLES_CROSSED, _WIDEST_PRODUCT = 10, 12
_ROWS_PER_COLUMN = 5
_MOST_ROWS = 100_000

Rows = np.ndarray | slice


@dataclass(frozen=True, eq=False)
class Bend:
    """Columns that the mean may need. `step` counts from 0 along one subject's refinements."""

    subject: str
    step: int
    columns: Callable[[Rows], np.ndarray]


@dataclass(frozen=True, eq=False)
class FlexibleMean:
    """The columns added to the mean.

    `subjects` are the variables and products that they are for, each with the p-value at which it
    came in, times the number of tests.
    """

    columns: np.ndarray
    subjects: dict[str, float]


def flexible_mean(
    panel: Panel, mean: str, regressors: Design, named: Design | None = None
) -> FlexibleMean:
    """What ``mean=`` adds to the panel's regression: bends in `regressors`, or in `named` too."""
    fit = panel.fit
    bends = [] if mean == "as-given" else _candidates(fit.data, regressors, named)
    chosen = _select(MeanSearch.of(panel), bends, mean == "flexible") if bends else {}
    columns = [np.empty((fit.nobs, 0)), *(bend.columns(slice(None)) for bend in chosen)]
    subjects = {bend.subject: 1.0 for bend in chosen}
    for bend, pvalue in chosen.items():
        subjects[bend.subject] = min(subjects[bend.subject], pvalue)
    return FlexibleMean(np.hstack(columns), subjects)


def _candidates(data: ModelData, regressors: Design, named: Design | None) -> list[Bend]:
    variables = [] if named is None else terms_of(named)
    bends = [Bend(v.name, 0, v.values.__getitem__) for v in variables]  # Each may be lacking.
    names = {v.name for v in variables}
    variables += [v for v in terms_of(regressors) if v.name not in names]
    if data.instruments is not None:  # An excluded instrument must stay out of the mean.
        variables = [v for v in variables if v.name in data.x.terms]
        bends = [bend for bend in bends if bend.subject not in data.instruments.terms]
    variables = [replace(v, values=_standardised(v.values)) for v in variables]
    knots = min(round(len(data.y) ** 0.2) - 1, _MOST_KNOTS_AT_FIRST)
    for v in (each for each in variables if each.is_numeric):
        if np.unique(v.values[:: 1 + len(data.y) // _MOST_ROWS]).size > 2:
            counts = (knots, 2 * knots + 1, 4 * knots + 3)
            bends.append(Bend(v.name, 0, _product(v, v)))
            bends += [Bend(v.name, step, _spline(v, k)) for step, k in enumerate(counts, 1)]
    for first, second in combinations(variables[:_MOST_VARIABLES_CROSSED], 2):
        if first.values.shape[1] * second.values.shape[1] <= _WIDEST_PRODUCT:
            bends.append(Bend(f"{first.name}:{second.name}", 0, _product(first, second)))
    return bends


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _spline(variable: Variable, count: int) -> Callable[[Rows], np.ndarray]:
    """A cubic spline with knots at `count` evenly spaced quantiles, as truncated powers."""

    def columns(rows: Rows) -> np.ndarray:
        shares = np.arange(1, count + 1) / (count + 1)
        knots, t = np.quantile(variable.values, shares), variable.values[rows]
        beyond = np.maximum((t - knots) * np.where(shares < 0.5, -1, 1), 0)
        return np.hstack([t, t * t, t * t * t, beyond * beyond * beyond])

    return columns


def _product(first: Variable, second: Variable) -> Callable[[Rows], np.ndarray]:
    def columns(rows: Rows) -> np.ndarray:
        products = first.values[rows, :, None] * second.values[rows, None, :]
        return products.reshape(len(products), -1)

    return columns


def _select(search: "MeanSearch", bends: list[Bend], take_all: bool) -> dict[Bend, float]:
    """The bends to add, with their adjusted p-values. `take_all` starts with every first step."""
    first = [bend for bend in bends if bend.step < 2]
    chosen: dict[Bend, float] = {}
    if take_all:
        pvalues = {bend: search.pvalue(bend) * len(first) for bend in first}
        chosen = {bend: pvalue for bend, pvalue in pvalues.items() if search.add(bend)}
    while True:
        steps = {bend.subject: bend.step for bend in sorted(chosen, key=lambda bend: bend.step)}
        best: dict[str, tuple[float, Bend]] = {}
        for bend in (each for each in bends if each not in chosen):
            reached = steps.get(bend.subject)
            if reached is None and bend.step < 2:
                level = _LEVEL / len(first)
            elif reached is not None and reached <= bend.step <= reached + 1:
                level = _LEVEL_OF_FINER if bend.step > 1 else _LEVEL_OF_SPLINE
            else:
                continue
            if (pvalue := search.pvalue(bend)) < min(level, best.get(bend.subject, (1,))[0]):
                best[bend.subject] = pvalue, bend
        wanted = sorted(best.values(), key=lambda pair: pair[0])
        added = {bend: pvalue * len(first) for pvalue, bend in wanted if search.add(bend)}
        if not added:
            return chosen
        chosen |= added


@dataclass
class MeanSearch:
    """The regression as it grows, on `rows`, after effects and autocorrelation are taken out."""

    rows: Rows
    prepare: Callable[[np.ndarray], np.ndarray]
    dependence: Independent
    huber: HuberFit
    x: np.ndarray
    resid: np.ndarray
    space: Projection | None = None
    scores: np.ndarray | None = None

    @classmethod
    def of(cls, panel: Panel) -> "MeanSearch":
        fit, dependence, time = panel.fit, independent_units(panel), panel.fit.data.time
        rows: Rows = slice(None)
        if fit.nobs > _MOST_ROWS and not panel.is_series:
            rows = _some_rows(panel)
            fit = fit.subset(rows)
        order = np.argsort(time.codes) if time and panel.is_series else slice(None)
        regressors = (fit.data.instruments or fit.data.x).values
        x = weighted_within(fit, regressors)[order]
        model = Autoregression(np.empty(0))
        if panel.is_series:
            model = Autoregression.with_slopes(x, fit.resid[order])
        survey = fit.data.sample_weights
        huber = HuberFit.of(fit.data.y, None if survey is None else survey[order][model.order :])
        units = Independent(fit.nobs - model.order)
        if isinstance(dependence, Clustered):
            groups = dependence.groups
            units = Clustered(fit.nobs, (groups if isinstance(rows, slice) else groups.take(rows),))

        def prepare(columns: np.ndarray) -> np.ndarray:
            return model.filter(weighted_within(fit, columns)[order])

        # With a constant, which costs nothing if there is one, no bend stands in for it.
        x = np.hstack(
            [model.filter(x), prepare(np.ones((fit.nobs, 1)))[:, : not fit.data.absorbed]]
        )
        return cls(rows, prepare, units, huber, x, model.filter(fit.resid[order]))

    def pvalue(self, bend: Bend) -> float:
        """That of the test that the mean needs `bend`; 1 if it has nothing new."""
        if self.space is None or self.scores is None:
            self.space = self.huber.space(self.x)
            self.resid = self.huber.residuals(self.space, self.resid)
            self.scores = self.huber.clipped(self.resid) * self.huber.sqrt_survey
        columns = self.prepare(bend.columns(self.rows)).T * self.huber.sqrt_survey
        pvalue = mean_score_test(self.space, self.scores, columns, self.dependence)[2]
        return 1.0 if np.isnan(pvalue) else pvalue

    def least_squares_test(self, columns: np.ndarray) -> tuple[float, int, float]:
        """`mean_score_test` of `columns` of the fit's rows, with no residual clipped."""
        space, sqrt_survey = self.huber.space(self.x), self.huber.sqrt_survey
        new = self.prepare(columns[self.rows]).T * sqrt_survey
        return mean_score_test(
            space, space.residuals(self.resid * sqrt_survey), new, self.dependence
        )

    def add(self, bend: Bend) -> bool:
        """Add `bend`, unless the rows are too few for it."""
        wider = np.hstack([self.x, self.prepare(bend.columns(self.rows))])
        if len(wider) < _ROWS_PER_COLUMN * wider.shape[1]:
            return False
        self.x, self.space = wider, None
        return True


def weighted_within(fit: Fit, columns: np.ndarray) -> np.ndarray:
    """`columns` less any absorbed effects, times the square roots of the inverse variances."""
    if isinstance(fit, AbsorbedFit | IVFit) and columns.size:
        columns = fit.within(columns)
    return columns if fit.weights is None else columns * fit.sqrt_weights[:, None]


def _some_rows(panel: Panel) -> np.ndarray:
    """About `_MOST_ROWS` rows, in whole units, chosen whatever their order."""
    data, step = panel.fit.data, -(-panel.fit.nobs // _MOST_ROWS)
    if panel.units is not None and panel.units.count >= 100 * step:
        return np.flatnonzero(panel.units.codes % step == 0)
    return np.sort(data.sorted().order[::step])
