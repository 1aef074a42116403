"""What `QuantReg` and `DQR` share: rows that may come in clusters or carry survey weights."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from hettest._data import build
from hettest._data.build import Missing
from hettest._data.checks import check_choice, check_cov_kwds
from hettest._data.model_data import ModelData, checked_regression
from hettest._data.order import SortedSample
from hettest._solvers.quantile import QuantileSolver
from hettest._thresholds import FEW_CLUSTERS_UNADJUSTED
from hettest.exceptions import Note, doubt
from hettest.inference.covariance import with_groups
from hettest.models.model import Model

M = TypeVar("M", bound="QuantileModel")

_WIDE = 100  # columns
_COVARIANCE_WORDS = {
    "nid": "nid (sandwich, densities from neighbouring quantiles)",
    "ker": "ker (sandwich, kernel densities)",
    "iid": "iid (assumes a constant variance)",
    "linear-scale": "linear-scale (assumes a linear standard deviation)",
}


class QuantileModel(Model):
    """A model that is fitted by regression quantiles."""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        cluster: Any = None,
        sample_weights: Any = None,
        missing: Missing = "raise",
    ) -> None:
        sampling = {"cluster": cluster, "sample_weights": sample_weights}
        self._setup(build.from_arrays(endog, exog, missing=missing, **sampling))

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        *,
        cluster: Any = None,
        sample_weights: Any = None,
        missing: Missing = "drop",
    ) -> M:
        """Build the model from a patsy formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + C(g)"``. Put an awkward column name in backticks or in ``Q()``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns.
        cluster : str, array-like or a list of two, optional
            Rows of one cluster may be dependent. Two variables give two-way standard errors.
        sample_weights : str or array-like, optional
            Survey weights: how many people each row stands for.
        missing : {"drop", "raise"}
            What to do with incomplete rows.
        """
        sampling = {"cluster": cluster, "sample_weights": sample_weights}
        return cls._from_data(build.from_formula(formula, data, missing=missing, **sampling))

    def _setup(self, data: ModelData) -> None:
        x = data.x.values
        # With many dummies, the solver proves the rank far sooner than X'X does.
        if len(x) > x.shape[1] >= _WIDE and QuantileSolver.if_plain(x):
            self.data = checked_regression(data, full_rank=True)
        else:
            super()._setup(data)

    def _settle_covariance(
        self, cov_type: str, choices: Sequence[str], groups: Any, cov_kwds: Any
    ) -> tuple[ModelData, str, list[Note]]:
        """The data with `groups` declared, what "auto" stands for, and doubts about the choice.

        The first of `choices` is the default for independent rows.
        """
        check_choice("cov_type", cov_type, ("auto", *choices))
        data = with_groups(self.data, cov_type, *check_cov_kwds(cov_kwds, groups=groups))
        if cov_type == "auto":
            cov_type = "cluster" if data.clusters else choices[0]
        if not data.clusters or cov_type in ("cluster", "bootstrap"):
            return data, cov_type, _unequal_cluster_doubts(data)
        text = (
            f"cov_type={cov_type!r} ignores the clusters of {data.clusters[0].name}, so the "
            "standard errors may be far too small. Use 'cluster' or 'bootstrap'."
        )
        return data, cov_type, [doubt(text, "clusters-ignored")]


def effective_clusters(data: ModelData) -> list[int]:
    """For each clustering, (sum of sizes)^2 / (sum of squared sizes): G if they are equal."""
    weights = relative_weights(data)
    sizes = (way.sizes if weights is None else way.sums(weights) for way in data.clusters)
    return [round(each.sum() ** 2 / (each @ each)) for each in sizes]


def _unequal_cluster_doubts(data: ModelData) -> list[Note]:
    """Warn of clusters that are many enough by their count, but not by their sizes."""
    for way, effective in zip(data.clusters, effective_clusters(data), strict=True):
        if effective < FEW_CLUSTERS_UNADJUSTED <= way.count:
            text = (
                f"The {way.count:,} clusters of {way.name} are so unequal that they count as about "
                f"{effective}, so the standard errors may be too small."
            )
            return [doubt(text, "unequal-clusters")]
    return []


def relative_weights(sample: SortedSample | ModelData) -> np.ndarray | None:
    """The survey weights over their mean, if there are any."""
    weights = sample.sample_weights
    return None if weights is None else weights / weights.mean()


def covariance_words(cov_type: str) -> str:
    """A `cov_type` as a summary shows it."""
    return _COVARIANCE_WORDS.get(cov_type, cov_type)
