"""H1: the spread is constant, whatever the regression coefficients are."""

import numpy as np

from hettest._data.checks import check_choice
from hettest._data.design import Design
from hettest._data.linalg import canonical_order
from hettest._data.model_data import ModelData
from hettest.exceptions import InputError, doubt
from hettest.inference import aligned_ranks
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler, permutations, permuted_errors
from hettest.models.rank_score import calibration
from hettest.models.rank_score.dual import integrated_scores
from hettest.models.rank_score.scores import ScoreOption, aligned_score, scale_score
from hettest.models.rank_score.span import Split

STATISTICS = ("auto", "rank-score", "aligned")

# Rank scores lose the share of z that x explains. Past a half, aligned ranks have more power.
_SHARE_FOR_RANK_SCORES = 0.5
_MOST_ROWS_PERMUTED = 2_000
_FEW_ROWS_PER_COLUMN = 30
_MOST_WORK_PERMUTED = 2e7

_Outcome = tuple[np.ndarray, np.ndarray | None, str, list[str]]


def scale_design(data: ModelData) -> Design:
    """The slopes of the log scale: the user's, or else the mean's."""
    return (data.x if data.z is None else data.z).slopes


def choose_statistic(
    data: ModelData, rows: np.ndarray, statistic: str, alternative: str
) -> tuple[str, Split, list[str]]:
    """Check the options, and settle what "auto" stands for. It reads the designs, never y."""
    check_choice("statistic", statistic, STATISTICS)
    z = scale_design(data)
    if not z.width:
        raise InputError(
            "There is no regressor for the spread to depend on. Name one in scale= or exog_scale."
        )
    calibration.check_alternative(alternative, z, "scale regressor")
    split = Split.of(z, data.x.slopes, rows)
    if statistic == "rank-score":
        return statistic, split, split.check_visible("mean", "Use statistic='aligned'.")
    if statistic == "aligned":
        return statistic, split, []
    if split.share >= _SHARE_FOR_RANK_SCORES:
        return "rank-score", split, []
    note = (
        f"{split.overlap('mean')}. Regression rank scores cannot see into that span, so aligned "
        "ranks were used."
    )
    return "aligned", split, [note]


def spread_test(
    data: ModelData,
    statistic: str,
    score: ScoreOption | None,
    alternative: str,
    method: str,
    resampler: Resampler,
) -> HypothesisTest:
    """Test gamma = 0 in y = x'beta + exp(z'gamma) u."""
    check_choice("method", method, calibration.METHODS)
    z = scale_design(data)
    rows = canonical_order(data.x.values, data.y, z.values)
    statistic, split, notes = choose_statistic(data, rows, statistic, alternative)
    sums_of = _rank_score_sums if statistic == "rank-score" else _aligned_sums
    sums, draws, name, more = sums_of(
        data.x.values[rows], data.y[rows], split, score, method, resampler
    )
    null = f"the spread does not depend on {', '.join(dict.fromkeys(z.terms))}"
    return calibration.conclude(sums, draws, alternative, name=name, null=null, notes=notes + more)


def _rank_score_sums(
    x: np.ndarray,
    y: np.ndarray,
    split: Split,
    option: ScoreOption | None,
    method: str,
    resampler: Resampler,
) -> _Outcome:
    """(Z'Z)^-1/2 Z'b / A, with Z less its projection on X (Navrátil and Jurečková 2014)."""
    score, z = scale_score(option), split.residual
    b, tied = integrated_scores(x, y, score)
    b = b - b.mean()
    variance, notes = score.variance, list(score.notes)
    if not b.var() > 1e-12 * variance:
        raise InputError("Every row has the same rank score: the rows are too few or too tied.")
    if tied:
        variance = b @ b / (len(y) - x.shape[1])
        notes.append("Tied rows share their rank scores, and the variance allows for that.")
    weights = calibration.standardised(z, variance * z.T @ z)
    draws = None
    if method == "permutation":
        draws = resampler.run(_permuted_scores, b, split.nuisance, weights, cells=len(y))
    return b @ weights, draws, f"Regression rank score test ({score.name} scores)", notes


def _permuted_scores(
    rng: np.random.Generator, count: int, b: np.ndarray, x_basis: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Shuffled scores, made orthogonal to X as `b` is, and brought back to its length."""
    shuffled = permutations(rng, count, b)
    kept = 1 - np.sum((shuffled @ x_basis) ** 2, axis=1) / (b @ b)
    return shuffled @ weights / np.sqrt(np.maximum(kept, 1e-12))[:, None]


def _aligned_sums(
    x: np.ndarray,
    y: np.ndarray,
    split: Split,
    option: ScoreOption | None,
    method: str,
    resampler: Resampler,
) -> _Outcome:
    """V^-1/2 Z'a, for scores a of the ranks of |residual|. V allows for the fit's error."""
    (n, p), (label, score, score_notes) = x.shape, aligned_score(option)
    notes = list(score_notes)
    alignment = aligned_ranks.align(x, y, score)
    if isinstance(alignment, aligned_ranks.SmoothAlignment):
        notes.append("Many responses are tied, so the fit and the ranks were smoothed.")
    resid = alignment.residuals(y)[0]
    a = alignment.scores(resid)
    if not a.std() > 1e-4 * score(np.linspace(0.01, 0.99, 99)).std():
        raise InputError("Every residual has the same size, so there are no ranks to compare.")
    influence = alignment.influence(resid, a)
    covariance = aligned_ranks.aligned_covariance(split.tested, split.nuisance, a, influence)
    weights = calibration.standardised(split.tested, covariance)
    few_rows = n < _FEW_ROWS_PER_COLUMN * p
    cheap = n <= _MOST_ROWS_PERMUTED or few_rows
    draws = None
    if method == "permutation" or (method == "auto" and cheap and n * p**2 <= _MOST_WORK_PERMUTED):
        pool = alignment.pool(resid)
        draws = resampler.run(_refitted_sums, alignment, pool, weights, cells=n * (3 + p / 4))
    elif few_rows:
        notes.append(
            doubt(
                f"With {n:,} rows for {p} coefficients the limit law of aligned ranks is rough. "
                "Prefer method='permutation'."
            )
        )
    return a @ weights, draws, f"Aligned rank test ({label} scores)", notes


def _refitted_sums(
    rng: np.random.Generator,
    count: int,
    alignment: aligned_ranks.Alignment,
    pool: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    errors = permuted_errors(rng, count, pool, len(weights))
    return alignment.scores(alignment.residuals(errors)) @ weights
