"""The regression of a measure of spread on other variables, which most classical tests share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.checks import check_choice
from hettest._data.least_squares import LeastSquaresFit
from hettest._data.projection import Projection
from hettest.classical.calibration import Calibration, Refit, listed, ratio
from hettest.exceptions import InputError
from hettest.inference.hypothesis import DegreesOfFreedom, HypothesisTest
from hettest.inference.laws import ChiSquare, FisherF, Law, StudentT
from hettest.output.summary import Facts, Section, Table

_TITLE = "Auxiliary regression"
# An R-squared below this is rounding, as after maximum likelihood on the same variables.
_NOTHING = 1e-16


class AuxiliaryTest(HypothesisTest):
    """A `HypothesisTest` that comes from an auxiliary regression, and shows it."""

    @property
    def rsquared(self) -> float:
        """The centred R-squared of the auxiliary regression."""
        return float(self._fact("R-squared"))

    @property
    def nobs(self) -> int:
        """The rows of the auxiliary regression."""
        return int(self._fact("Observations"))

    @property
    def auxiliary(self) -> pd.DataFrame:
        """The auxiliary regression's coefficients, with their usual standard errors."""
        return next(part.frame.copy() for part in self.details if isinstance(part, Table))

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values, with `rsquared`."""
        return super().to_dict() | {"rsquared": self.rsquared}

    def _fact(self, label: str) -> Any:
        return next(dict(part.items)[label] for part in self.details if isinstance(part, Facts))


@dataclass(frozen=True)
class Form:
    """How an auxiliary regression becomes a statistic.

    "lm" is n R^2 and "f" the regression's F. "normal" is n R^2 times a factor: the
    regressand's variance over the one that it has when the errors are normal.
    """

    kind: str

    @classmethod
    def of(cls, form: str, studentize: bool = True) -> "Form":
        """The form that a public call's options ask for."""
        check_choice("form", form, ("lm", "f"))
        return cls("normal" if form == "lm" and not studentize else form)

    def statistic(self, space: Projection, target: np.ndarray) -> np.ndarray:
        """The statistic of each row of `target`; for "normal", before its factor."""
        n = target.shape[-1]
        explained, total = space.explained(target), n * target.var(axis=-1)
        explained = explained * (explained > _NOTHING * total)
        if self.kind != "f":
            return n * ratio(explained, total)
        unexplained = np.maximum(total - explained, 0) / (n - space.rank)
        return ratio(explained / max(space.rank - 1, 1), unexplained)

    def law(self, space: Projection, n: int) -> tuple[Law, DegreesOfFreedom]:
        """The statistic's law under the null, and its degrees of freedom."""
        count = space.rank - 1
        if self.kind == "f":
            return FisherF(count, n - space.rank), (count, n - space.rank)
        return ChiSquare(count), count


@dataclass(frozen=True)
class Regressors:
    """The right side of an auxiliary regression.

    Attributes
    ----------
    space, names
        The columns with a constant, and a name for each column.
    subject : str
        What they are, for the test's title.
    rebuild : callable or None
        For columns that depend on the response, the columns of each draw of a `Refit`.
    to_raw : ndarray or None
        If the columns were shifted for accuracy, the matrix that turns their coefficients,
        constant first, into those of the columns that `names` describe.
    keys : tuple of ndarray
        The user's own variables behind the columns.
    """

    space: Projection
    names: Sequence[str]
    subject: str
    rebuild: Callable[[Refit], Iterable[np.ndarray]] | None = None
    to_raw: np.ndarray | None = None
    keys: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, space: Projection, names: Sequence[str]) -> "Regressors":
        """Plain columns, named in the title by those that count."""
        return cls(space, names, listed(names[j] for j in space.kept.tolist()))


def describe(
    regressors: Regressors, target: np.ndarray, label: str, way_out: str = ""
) -> tuple[Section, ...]:
    """The auxiliary regression as tables, if it can be run."""
    space, n = regressors.space, len(target)
    if space.rank == 1:
        raise InputError(
            "There is nothing for the spread to depend on: the scale variables (the regressors or "
            'the fitted values, unless you name others) are constant. Pass scale="~ z".'
        )
    if space.rank >= n:
        raise InputError(
            f"Too few rows: {n:,} for an auxiliary regression with {len(regressors.names)} terms. "
            f"{way_out or 'Name fewer scale variables.'}"
        )
    if target.std() <= 1e-10 * np.abs(target).mean():
        raise InputError(
            f"The {label} are all the same, so their regression is undefined: the fit is perfect, "
            "or every residual has the same size."
        )
    unexplained = float(np.sum(space.residuals(target) ** 2))
    explained = float(space.explained(target))
    coef, root = space.coefficients(target), space.coefficient_map()
    if regressors.to_raw is not None:
        used = np.concatenate([[0], 1 + space.kept])
        change = regressors.to_raw[np.ix_(used, used)]
        coef, root = change @ coef, change @ root
    bse = np.linalg.norm(root, axis=1) * np.sqrt(unexplained / (n - space.rank))
    t = ratio(coef, bse)
    table = pd.DataFrame(
        np.column_stack([coef, bse, t, 2 * StudentT(n - space.rank).sf(np.abs(t))]),
        index=["Intercept", *(regressors.names[j] for j in space.kept.tolist())],
        columns=["coef", "std err", "t", "P>|t|"],
    )
    facts = (
        ("Dependent variable", label),
        ("Observations", n),
        ("R-squared", explained / (explained + unexplained)),
    )
    return Facts(_TITLE, facts), Table("", table)


@dataclass(frozen=True)
class Spread:
    """A measure of each residual's spread.

    `measure` takes residuals along the last axis. `normal_variance` gives, from the residuals, the
    variance that the measure would have if the errors were normal.
    """

    label: str
    measure: Callable[[np.ndarray], np.ndarray]
    normal_variance: Callable[[np.ndarray], Any]


@dataclass(frozen=True)
class _Statistic:
    """Every draw has the data's `factor`: shuffling the true errors would not change it either."""

    spread: Spread
    form: Form
    regressors: Regressors
    rows: np.ndarray | slice
    factor: float

    def of(self, resid: np.ndarray, space: Projection) -> np.ndarray:
        return self.factor * self.form.statistic(space, self.spread.measure(resid[..., self.rows]))

    def __call__(self, refit: Refit) -> np.ndarray:
        if self.regressors.rebuild is None:
            return self.of(refit.resid, self.regressors.space)
        pairs = zip(refit.resid, self.regressors.rebuild(refit), strict=True)
        return np.array([self.of(resid, Projection(z[self.rows])) for resid, z in pairs])


def auxiliary_test(
    fit: LeastSquaresFit,
    spread: Spread,
    regressors: Regressors,
    form: Form,
    calibration: Calibration,
    *,
    title: str,
    rows: np.ndarray | slice = slice(None),
    way_out: str = "",
    **options: Any,
) -> AuxiliaryTest:
    """The test that `regressors` do not explain the `spread` of the fit's residuals in `rows`."""
    target = spread.measure(fit.resid[rows])
    label = spread.label.replace("residuals", "weighted " * (fit.weights is not None) + "residuals")
    details = describe(regressors, target, label, way_out)
    factor = target.var() / spread.normal_variance(fit.resid[rows]) if form.kind == "normal" else 1
    statistic = _Statistic(spread, form, regressors, rows, factor)
    law, df = form.law(regressors.space, len(target))
    return calibration.test(
        fit,
        float(factor * form.statistic(regressors.space, target)),
        law,
        statistic,
        keys=regressors.keys,
        kind=AuxiliaryTest,
        name=f"{title} on {regressors.subject}",
        df=df,
        details=details,
        **options,
    )
