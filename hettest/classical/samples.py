"""Two more tests across groups, from the comparison of samples: Bartlett's and Fligner's."""

from typing import Any

import numpy as np

from hettest._linalg import ratio
from hettest._linalg.tolerances import NEGLIGIBLE
from hettest._parallel import Progress
from hettest.classical.calibration import Calibration, documented
from hettest.classical.clustered import clustered_test, is_clustered, tested_fit
from hettest.classical.groups import (
    SAME_VARIANCE,
    Centres,
    distance_scores,
    group_table,
    groups_of,
    members_of,
    small_group_doubts,
)
from hettest.exceptions import InputError
from hettest.fits.adapters import FitLike, as_fit
from hettest.inference.aligned_ranks import absolute_rank_scores
from hettest.inference.distributions import NORMAL, ChiSquare
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler, Seed


@documented
def bartlett(
    fit: FitLike,
    groups: Any,
    *,
    data: Any = None,
    method: str = "asymptotic",
    n_resamples: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> HypothesisTest:
    """Compare the groups' variances by their likelihood ratio (Bartlett 1937).

    With k groups, v = n - 1 in each, and the pooled variance s^2, the statistic is
    ``sum of v log(s^2 / group's s^2)`` over ``1 + (sum of 1 / v - 1 / sum of v) / (3 (k - 1))``.
    It is chi-square(k - 1) only for normal errors: heavy tails make it reject far too often.
    `brown_forsythe` does not need them, and neither does ``method="permutation"``.

    Parameters
    ----------
    {fit}
    groups : str or array-like
        A column's name, or a label for each row.
    {shared}

    Returns
    -------
    HypothesisTest
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    fit, grouping = groups_of(as_fit(fit, data), groups)
    members = members_of(grouping)
    deviations = np.array([fit.resid[rows].std(ddof=min(len(rows) - 1, 1)) for rows in members])
    if deviations.min() <= fit.rounding + NEGLIGIBLE * fit.resid.std():
        raise InputError(
            f"Group {grouping.labels[np.argmin(deviations)]} of {grouping.name!r} has one row or "
            "equal residuals, so its variance has no logarithm. Merge it, or use brown_forsythe."
        )
    return calibration.test(
        fit,
        float(_likelihood_ratio(members, fit.resid)),
        ChiSquare(grouping.count - 1),
        lambda refit: _likelihood_ratio(members, refit.resid),
        keys=[grouping.codes],
        needs="normal",
        name=f"Bartlett test across {grouping.name}",
        null=SAME_VARIANCE,
        df=grouping.count - 1,
        details=[group_table(grouping, {"standard deviation": deviations})],
    )


def _likelihood_ratio(members: list[np.ndarray], resid: np.ndarray) -> np.ndarray:
    df = np.array([len(rows) - 1 for rows in members])
    variances = np.stack([resid[..., rows].var(axis=-1, ddof=1) for rows in members], axis=-1)
    logs = np.log(np.maximum(variances, np.finfo(float).tiny))  # A draw may tie a whole group.
    statistic = df.sum() * np.log(variances @ df / df.sum()) - logs @ df
    return statistic / (1 + (np.sum(1 / df) - 1 / df.sum()) / (3 * (len(df) - 1)))


@documented
def fligner(
    fit: FitLike,
    groups: Any,
    *,
    data: Any = None,
    method: str = "asymptotic",
    n_resamples: int = 999,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> HypothesisTest:
    """Compare the ranks of the distances from each group's median (Fligner and Killeen 1976).

    In the form of Conover, Johnson and Johnson (1981), rank r gets the score a, the normal quantile
    of ``1/2 + r / (2 (n + 1))``. The statistic, ``(n - 1) R^2`` of the scores on the groups, is
    chi-square(k - 1). Outliers do not disturb it, but skewed errors make it reject too often.

    Parameters
    ----------
    {fit}
    groups : str or array-like
        A column's name, or a label for each row.
    {shared}

    Returns
    -------
    HypothesisTest
    """
    calibration = Calibration(method, Resampler(n_resamples, rng, n_jobs, progress))
    fit, grouping = groups_of(tested_fit(fit, data), groups)
    centres = Centres(members_of(grouping), "median", fit.data.sample_weights)
    scores = _normal_scores(centres.deviations(fit.resid))
    if np.ptp(scores) <= NEGLIGIBLE:
        raise InputError(
            f"Every residual is equally far from the median of its group of {grouping.name!r}, so "
            "there is nothing to rank. The response is too heavily tied."
        )
    means = {"mean score": grouping.sums(scores) / grouping.sizes}
    labels: dict[str, Any] = {
        "name": f"Fligner-Killeen test across {grouping.name}",
        "null": SAME_VARIANCE,
        "details": [group_table(grouping, means)],
    }
    if is_clustered(fit):
        summed = distance_scores(fit, grouping, centres, _normal_scores)
        return clustered_test(fit, summed, calibration, **labels)
    return calibration.test(
        fit,
        float(_between_groups(centres, fit.resid)),
        ChiSquare(grouping.count - 1),
        lambda refit: _between_groups(centres, refit.resid),
        keys=[grouping.codes],
        needs="symmetric",
        df=grouping.count - 1,
        notes=small_group_doubts(grouping, calibration, "chi-square"),
        **labels,
    )


def _normal_scores(deviations: np.ndarray) -> np.ndarray:
    """Centred scores. As in R and scipy, ties get the score of their mean rank."""
    shares = 0.5 + absolute_rank_scores(deviations, lambda share: share)
    scores = NORMAL.ppf((1 + shares) / 2)
    return scores - scores.mean(axis=-1, keepdims=True)


def _between_groups(centres: Centres, resid: np.ndarray) -> np.ndarray:
    scores = _normal_scores(centres.deviations(resid))
    between = sum(scores[..., rows].sum(axis=-1) ** 2 / len(rows) for rows in centres.members)
    return ratio(between, scores.var(axis=-1, ddof=1))
