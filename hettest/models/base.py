"""What every result has in common."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from hettest._data.checks import check_choice, check_flag, check_probability
from hettest._storable import Storable
from hettest.exceptions import InputError, Note
from hettest.inference.critical import REFERENCES, critical_values, reference_sections
from hettest.inference.hypothesis import HypothesisTest
from hettest.models.model import Model
from hettest.models.plugin import MaketablesPlugin
from hettest.output import storage
from hettest.output.atomic import PathLike
from hettest.output.summary import Facts, Section, Summary, Text
from hettest.output.to_json import jsonable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# What `Results.to_dict` reports, of those that a model has.
_ESTIMATES = """
    params measure bse pvalues cov_type mean_params scale_params log_variance_params
    scale_cov_type tau objective lags bandwidth
""".split()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results(MaketablesPlugin, Storable):
    """A fitted model. Fields hold read-only arrays; properties label them, as new pandas objects.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    notes : tuple of str
        What the reader of the estimates should know.
    """

    model: Model
    notes: tuple[Note, ...] = ()

    _title: ClassVar[str]
    _reference_law: ClassVar[str] = "chi2"
    # The kinds of plot, the default first. Each has a method ``_plot_<kind>(ax)``.
    plot_kinds: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                value.setflags(write=False)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self.model.endog)

    def test_heteroskedasticity(self) -> HypothesisTest:
        """The model's test of constant spread."""
        raise NotImplementedError

    def critical_values(self, law: str | None = None) -> pd.DataFrame:
        """A reference table, with columns 0.10, 0.05 and 0.01.

        A test's own ``critical_values`` come from the distribution that gave its p-value, which
        may differ.

        Parameters
        ----------
        law : {"bessel", "chi2", "normal"}, optional
            The default is the distribution that the model's paper uses.
        """
        law = check_choice("law", self._reference_law if law is None else law, REFERENCES)
        return critical_values(law) if law == "normal" else critical_values(law, df=[self._test_df])

    def summary(self, alpha: float = 0.05, *, test: HypothesisTest | bool = True) -> Summary:
        """The estimates and the test of constant spread.

        Parameters
        ----------
        alpha : float
            The level of the intervals and of the decision.
        test : HypothesisTest or bool
            A test to show instead of the default one, or False for none.
        """
        alpha = check_probability("alpha", alpha)
        data = self.model.data
        sections = [
            Facts("", (*data.facts(), *self._facts())),
            *self._tables(alpha),
        ]
        outcome = self._outcome(test)
        if isinstance(outcome, HypothesisTest):
            sections += outcome.sections(alpha)
            sections += reference_sections(self._reference_law, self.critical_values(), outcome)
        elif outcome:
            sections.append(Text("Heteroskedasticity test", (outcome,)))
        notes = data.notes + self.notes + getattr(outcome, "notes", ())
        return Summary(self._title, tuple(sections), notes)

    def to_dict(self, alpha: float = 0.05, *, test: HypothesisTest | bool = True) -> dict[str, Any]:
        """The estimates and the test as strict JSON values. The arguments are `summary`'s."""
        alpha = check_probability("alpha", alpha)
        data, outcome = self.model.data, self._outcome(test)
        record: dict[str, Any] = {
            "model": type(self.model).__name__,
            "formula": data.formula,
            "nobs": self.nobs,
            "n_dropped": data.n_dropped,
        }
        record |= {name: getattr(self, name) for name in _ESTIMATES if hasattr(self, name)}
        if hasattr(self, "conf_int"):
            record["conf_int"] = self.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        notes = data.notes + self.notes
        if isinstance(outcome, HypothesisTest):
            record["test"] = outcome.to_dict()
        elif outcome:
            notes += (Note(outcome, "not-run"),)
        return jsonable(record | {"notes": notes})

    def plot(self, kind: str | None = None, ax: Any = None) -> "Figure":
        """Draw one of `plot_kinds`, on `ax` if it is given, and return the matplotlib Figure."""
        kind = check_choice("kind", self.plot_kinds[0] if kind is None else kind, self.plot_kinds)
        return getattr(self, f"_plot_{kind.replace('-', '_')}")(ax)

    def save(self, path: PathLike) -> None:
        """Write a versioned, data-only file that `hettest.load` opens. It holds the data too."""
        storage.write(path, self)

    def _outcome(self, test: HypothesisTest | bool) -> HypothesisTest | str | None:
        """The test to report, or why the default one cannot run."""
        if isinstance(test, HypothesisTest):
            return test
        if not check_flag("test", test):
            return None
        try:
            return self.test_heteroskedasticity()
        except InputError as error:
            return f"The test was not run. {error}"

    @property
    def _test_df(self) -> int:
        """The number of restrictions in the default test."""
        return max(self.model.data.x.slopes.width, 1)

    def _facts(self) -> Iterable[tuple[str, Any]]:
        """The summary's opening lines, after the formula and the number of rows."""
        return ()

    def _tables(self, alpha: float) -> Iterable[Section]:
        """The summary's estimates."""
        return ()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {repr(self.model)[1:-1]}; see .summary()>"


def interval_frame(
    mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, index: pd.Index
) -> pd.DataFrame:
    """What ``predict_interval`` returns."""
    return pd.DataFrame({"mean": mean, "lower": lower, "upper": upper}, index=index)
