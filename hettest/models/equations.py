"""One equation of a fitted model. Summaries, tables and `to_dict` read a result's list of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.checks import check_flag
from hettest._data.design import Design
from hettest.inference import wald
from hettest.inference.covariance import Covariance
from hettest.inference.hypothesis import HypothesisTest
from hettest.output.summary import Shown, Summary, Table, format_digits
from hettest.output.terms import Chosen

_TITLES = {
    "sd": "Standard deviation",
    "log sd": "Log standard deviation",
    "log variance": "Log variance",
}


@dataclass(frozen=True)
class View:
    """How much of a result its summary shows. See `Results.summary`."""

    alpha: float = 0.05
    keep: Chosen = None
    drop: Chosen = None
    details: bool = False

    def table(self, title: str, frame: pd.DataFrame, terms: Sequence[str] | None = None) -> Table:
        """The chosen rows of a `frame` of coefficients."""
        fold = not self.details
        return Table.of_terms(title, frame, terms, self.keep, self.drop, fold, check=False)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Equation:
    """The coefficients of one equation, with their covariance, in the vocabulary of statsmodels.

    Attributes
    ----------
    link : str
        What `params` are the slopes of. For the spread that is ``"sd"``, ``"log sd"`` or
        ``"log variance"``.
    df : float or ndarray
        The degrees of freedom of the t tests; infinite for the normal distribution.
    """

    link: str
    names: tuple[str, ...]
    coef: np.ndarray
    cov: np.ndarray
    df: Any = np.inf
    heading: str = ""
    # The formula's term behind each name, and the small-sample adjustment of the tests.
    design: Design | None = None
    adjusted: Covariance | None = None
    scale: Any = 1.0
    has_own_df: bool = False
    is_tested: bool = True

    @property
    def title(self) -> str:
        """Its heading in a summary or a table."""
        return self.heading or _TITLES.get(self.link, self.link.capitalize())

    @property
    def terms(self) -> tuple[str, ...]:
        """The formula's term that each coefficient belongs to."""
        known = (
            {}
            if self.design is None
            else dict(zip(self.design.names, self.design.terms, strict=True))
        )
        return tuple(known.get(name, name) for name in self.names)

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self.coef, index=list(self.names), dtype=float, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(np.maximum(np.diag(self.cov), 0)), index=list(self.names))

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.table().iloc[:, 2].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        return self.table().iloc[:, 3].rename(None) * (1.0 if self.is_tested else np.nan)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals of level 1 - `alpha`, in columns 0 and 1."""
        return self.table(alpha).iloc[:, 4:].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return pd.DataFrame(self.cov, index=list(self.names), columns=list(self.names), copy=True)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each coefficient with its standard error, t ratio, p-value and interval."""
        df, scale = self._reference
        return wald.coefficient_table(self.params, self.bse, df, alpha, scale)

    def t_test(self, r_matrix: Any) -> Any:
        """Test restrictions such as ``"x = 1"``, one by one, as statsmodels' ContrastResults."""
        adjust = self.adjusted.by_combination if self.adjusted else None
        return wald.t_test(r_matrix, self.params, self.cov, float(np.min(self.df)), adjust)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool = True, scalar: bool = True
    ) -> HypothesisTest:
        """Test restrictions such as ``"x = 0, z = 0"`` together, against F or chi-square.

        `scalar` is accepted for code written for statsmodels: the statistic is always a float.
        """
        df, hotelling = float(np.min(self.df)), self.adjusted.hotelling if self.adjusted else None
        use_f = check_flag("use_f", use_f)
        return wald.wald_test(r_matrix, self.params, self.cov, df, use_f, hotelling)

    def f_test(self, r_matrix: Any) -> HypothesisTest:
        """The F form of `wald_test`."""
        return self.wald_test(r_matrix)

    def to_dict(self) -> dict[str, Any]:
        """The link and the estimates."""
        return {name: getattr(self, name) for name in ("link", "params", "bse", "pvalues")}

    def summary(self, alpha: float = 0.05, *, keep: Chosen = None, drop: Chosen = None) -> Summary:
        """The `table`, as a report. `keep` and `drop` choose its terms."""
        return Summary(self.title, (Table.of_terms("", self.table(alpha), self.terms, keep, drop),))

    def section(self, view: View) -> Table:
        """Its part of a result's summary."""
        frame, (df, scale) = self.table(view.alpha), self._reference
        if self.has_own_df:
            frame["df"] = _rounded(df, 3, frame.index)
        if np.any(scale != 1):
            frame["scale"] = _rounded(scale, 4, frame.index)
        return view.table(self.title, frame, self.terms)

    @property
    def _reference(self) -> tuple[Any, Any]:
        return (self.df, self.scale) if self.adjusted is None else self.adjusted.by_coefficient

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _repr_latex_(self) -> str:
        return self.summary().as_latex()


def _rounded(values: Any, digits: int, index: pd.Index) -> pd.Series:
    values = np.broadcast_to(values, len(index))
    return pd.Series([Shown(v, format_digits(v, digits)) for v in values], index, object)
