"""The one call, and what it returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from hettest._data.least_squares import LeastSquaresFit, as_least_squares
from hettest.diagnosis.battery import Battery, battery_table
from hettest.diagnosis.verdict import Evidence, gather_evidence
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler
from hettest.output import plots
from hettest.output.atomic import atomic_write
from hettest.output.summary import Summary, Table
from hettest.output.to_json import jsonable


def diagnose(
    fit,
    data=None,
    *,
    time_series=False,
    method="auto",
    n_resamples=999,
    rng=0,
    n_jobs=None,
    progress="auto",
):
    """Is the spread constant?"""
    draws = Resampler(n_resamples, rng, n_jobs, progress)
    fit = as_least_squares(fit, data)
    evidence = gather_evidence(fit, time_series, method, draws)
    return Diagnosis(
        evidence.test("the errors have constant spread", fit.notes),
        time_series,
        fit,
        evidence,
        draws,
    )


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The verdict and the report."""

    verdict: HypothesisTest
    time_series: bool
    _fit: LeastSquaresFit
    _evidence: Evidence
    _draws: Resampler

    @property
    def nobs(self) -> int:
        return self._fit.nobs

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._fit.coef, index=list(self._fit.data.x.names), copy=True)

    @cached_property
    def table(self) -> pd.DataFrame:
        e = self._evidence
        return battery_table(
            Battery(
                self._fit, e.directions.terms, e.ranking.order, self.time_series, self._draws
            ).run()
        )

    @cached_property
    def by_regressor(self) -> pd.DataFrame:
        names = [term.name for term in self._evidence.directions.terms]
        alone, adjusted = self._evidence.subject_pvalues(names)
        return pd.DataFrame({"pvalue": adjusted, "pvalue_alone": alone}, index=names)

    def summary(self) -> Summary:
        tables = Table("Where", self.by_regressor), Table("Tests", self.table.drop(columns="note"))
        return Summary("Diagnosis", (*self.verdict.sections(), *tables), self.verdict.notes)

    def plot(self) -> Any:
        figure, (ax,) = plots.panels(None)
        plots.scatter(ax, self._fit.fitted, self._fit.resid)
        return figure

    def to_html(self, path: Any) -> None:
        with atomic_write(path) as file:
            file.write(self.summary().as_html().encode())

    def to_dict(self) -> dict[str, Any]:
        return jsonable(
            {
                "nobs": self.nobs,
                "params": self.params,
                "test": self.verdict.to_dict(),
                "table": self.table,
                "by_regressor": self.by_regressor,
                "notes": self.verdict.notes,
            }
        )
