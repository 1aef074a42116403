"""The efficiency of DQR against least squares (Xiong and Tian 2014, Table 1)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.checks import check_choice, check_count, check_trim
from hettest._limits import limits
from hettest.inference.distributions import NORMAL
from hettest.inference.sparsity import bridge_variance
from hettest.models.dqr.estimator import midpoint_grid
from hettest.models.dqr.linear_scale import StandardDistribution


def dqr_efficiency(
    dist: Any = None,
    n_quantiles: int | Sequence[int] = (5, 10, 50, 100, 500),
    *,
    grid: str = "paper",
    trim: float = 0.0,
) -> pd.DataFrame:
    """The variance of least squares over that of DQR, in large samples with iid errors.

    Parameters
    ----------
    dist : scipy distribution, or dict of them by name, optional
        The errors' distribution. The default is the six of the paper's Table 1.
    n_quantiles : int or sequence of int
        The sizes N of the grid.
    grid : {"paper", "midpoint"}
        The taus k / (N + 1), or the midpoints (k - 1/2) / N that `DQR.fit` uses.
    trim : float
        The share of tau left out at each end.

    Returns
    -------
    DataFrame
        A row for each distribution and a column for each N. Above 1, DQR is the more precise.

    Examples
    --------
    >>> dqr_efficiency().loc["normal"].round(3).tolist()
    [0.918, 0.962, 0.994, 0.997, 1.0]
    """
    check_choice("grid", grid, ("paper", "midpoint"))
    trim = check_trim(trim)
    counts = [check_count("n_quantiles", count) for count in np.atleast_1d(n_quantiles).tolist()]
    limits.check("quantiles", max(counts, default=0), "The grid")
    dist = _table_one() if dist is None else dist
    if isinstance(dist, Mapping):
        named = {name: StandardDistribution.of(each) for name, each in dist.items()}
    else:
        named = {errors.name: errors for errors in [StandardDistribution.of(dist)]}

    def efficiency(errors: StandardDistribution, count: int) -> float:
        paper = trim + (1 - 2 * trim) * np.arange(1, count + 1) / (count + 1)
        taus = paper if grid == "paper" else midpoint_grid(count, trim)
        variance = bridge_variance(taus, 1 / (count * errors.density_at(taus)))
        return 1 / variance if errors.has_variance else np.inf

    table = [[efficiency(errors, count) for count in counts] for errors in named.values()]
    return pd.DataFrame(table, pd.Index(list(named), name="errors"), pd.Index(counts, name="N"))


def _table_one() -> dict[str, Any]:
    from scipy import stats

    return {
        "normal": stats.norm,
        "Laplace": stats.laplace,
        "t(5)": stats.t(5),
        "t(3)": stats.t(3),
        "5% contaminated": _Contaminated(0.05),
        "10% contaminated": _Contaminated(0.10),
    }


@dataclass(frozen=True)
class _Contaminated:
    """A standard normal with a `share` of its draws multiplied by 10."""

    share: float

    def mean(self) -> float:
        return 0.0

    def std(self) -> float:
        return float(np.sqrt(1 + 99 * self.share))

    def pdf(self, x: Any) -> Any:
        return (1 - self.share) * NORMAL.pdf(x) + self.share * NORMAL.pdf(x / 10) / 10

    def ppf(self, taus: Any) -> Any:
        x = np.linspace(-60, 60, 120_001)
        return np.interp(
            taus, (1 - self.share) * NORMAL.cdf(x) + self.share * NORMAL.cdf(x / 10), x
        )
