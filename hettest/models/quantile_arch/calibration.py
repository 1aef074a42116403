"""From a statistic to its p-value: by shuffling the series, or by the limit law where it holds."""

from dataclasses import replace

import numpy as np

from hettest._data.checks import check_choice
from hettest._data.linalg import orthonormal_slopes
from hettest._limits import limits
from hettest.exceptions import doubt
from hettest.inference.aligned_ranks import absolute_rank_scores
from hettest.inference.density import kernel_density, silverman_bandwidth
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.laws import ChiSquare
from hettest.inference.resampling import Resampler, permutations
from hettest.inference.sparsity import bridge_variance
from hettest.models.quantile_arch import statistics as stats
from hettest.models.quantile_arch.mean import MeanFit
from hettest.models.quantile_arch.variants import Variant

# The work of one permutation, in about 0.1 microseconds, that is cheap, and that is bearable.
CHEAP, BEARABLE = 15_000, 600_000

# The limit law is trusted up to these; benchmarks/arch_large.py measures the size that results.
_MOST_SKEW = 0.2  # The skewness of a slope's z score.
_MOST_ATOM = 1.5  # Rows tied at one size, over the root of all rows.
_MOST_LEAK = 0.03  # See _mean_leak.
_SIZE_BAND = (0.04, 0.06)
_TAIL_ROWS_PER_COEFFICIENT = 5

_HEAVILY_TIED = 0.1


def arch_test(
    variant: Variant, mean: MeanFit, method: str, draws: Resampler, notes: tuple[str, ...]
) -> HypothesisTest:
    """Test that the spread of `mean`'s residuals does not depend on their past."""
    check_choice("method", method, ("auto", "permutation", "asymptotic"))
    if method == "auto":
        variant, method, reason = _choose(variant, mean)
        notes += reason
    elif method == "asymptotic" and (obstacle := limit_obstacle(variant, mean)):
        message = f"The limit law may be inaccurate, since {obstacle}. Prefer method='permutation'."
        grave = variant.criterion or (
            variant.uses_quantiles and _largest_atom(mean) > _HEAVILY_TIED
        )
        notes += (doubt(message) if grave else message,)
    value = float(variant.values(mean.resid[None])[0])
    if variant.uses_quantiles and value == 0:
        notes += (
            doubt(
                "Ties hold every regression quantile flat, so this test can see nothing. Use "
                "statistic='rank'."
            ),
        )
    null = f"no ARCH up to lag {variant.lags}: the spread does not depend on the past"
    if method == "asymptotic":
        return HypothesisTest.from_law(
            value, variant.law, name=variant.name, null=null, df=variant.df, notes=notes
        )
    if variant.criterion:
        notes += (f"Each permutation chose its own order by {variant.criterion.upper()}.",)
    cells = work(variant, mean)
    advice = "Use fewer lags, quantiles or resamples, or statistic='rank' with method='asymptotic'."
    limits.check("operations", int(100 * cells * draws.n_resamples), "The permutation test", advice)
    replicates = draws.run(_permuted, variant, mean, cells=cells, label="Permutations")
    return HypothesisTest.from_draws(
        value, replicates, name=variant.name, null=null, df=variant.df, notes=notes
    )


def _permuted(rng: np.random.Generator, count: int, variant: Variant, mean: MeanFit) -> np.ndarray:
    return variant.replicates(mean.refit(permutations(rng, count, mean.resid)))


def work(variant: Variant, mean: MeanFit) -> float:
    """The cost of one permutation."""
    columns = 1 + (variant.max_lags if variant.criterion else variant.lags)
    per_row: float = columns + mean.x.shape[1] * mean.varying
    if variant.uses_quantiles:
        per_row += (len(variant.taus) + 4) * (2 + variant.lags) / 25
        per_row *= 1 + (variant.lags / 50) ** 2
    return len(mean.y) * per_row


def _choose(variant: Variant, mean: MeanFit) -> tuple[Variant, str, tuple[str, ...]]:
    """What method="auto" does, and a note where that is not the usual."""
    cost = work(variant, mean)
    if cost <= CHEAP:
        return variant, "permutation", ()
    obstacle = limit_obstacle(variant, mean)
    if obstacle is None:
        return variant, "asymptotic", ()
    is_default = variant.statistic == "waq" and str(variant.weights) == "uniform"
    if cost > BEARABLE and is_default:
        lags = variant.max_lags if variant.criterion else variant.lags
        rank = replace(variant, statistic="rank", lags=lags, criterion=None)
        if limit_obstacle(rank, mean) is None:
            note = (
                f"The rank test stands in for the weighted average quantile test, whose limit law "
                f"is unsafe since {obstacle}. method='permutation' runs that test, slowly."
            )
            return rank, "asymptotic", (note,)
    return variant, "permutation", (f"The limit law was not used, since {obstacle}.",)


def limit_obstacle(variant: Variant, mean: MeanFit) -> str | None:
    """Why the limit law would give the wrong size on these data, if it would."""
    if variant.criterion:
        return "the order was chosen from the same data"
    sizes = variant.sizes(mean.resid[None])[0]
    n, taus = len(sizes), variant.taus
    if variant.uses_quantiles and (tied := _largest_atom(mean)) * np.sqrt(n) > _MOST_ATOM:
        return f"{tied:.1%} of the values are tied at one size"
    centred = sizes - sizes.mean()
    skew = np.mean(centred**3) / np.mean(centred**2) ** 1.5
    # The statistic sums products of a lag and a score, which quantiles keep from being extreme.
    if skew * (2 if variant.uses_quantiles else skew) / np.sqrt(n) > _MOST_SKEW:
        return "the tails are too heavy for the length of the series"
    tail = min(taus[0], 1 - taus[-1]) if variant.uses_quantiles else 0.25
    if n * tail < _TAIL_ROWS_PER_COEFFICIENT * (variant.lags + 1):
        return "the series is short for its lags and quantiles"
    if mean.varying and _mean_leak(variant, mean) > _MOST_LEAK:
        return "the errors are skewed, and the mean's regressors follow their past size"
    if variant.uses_quantiles:
        size = _size_given_density(variant, sizes)
        if not _SIZE_BAND[0] <= size <= _SIZE_BAND[1]:
            return "the kernel density is biased at the quantiles that count"
    return None


def _largest_atom(mean: MeanFit) -> float:
    """The largest share of rows with one size. A mean model may blur the series' own ties."""
    series = [absolute_rank_scores(mean.resid), *[mean.y] * mean.varying]
    return max(np.unique(values, return_counts=True)[1].max() for values in series) / len(mean.y)


def _mean_leak(variant: Variant, mean: MeanFit) -> float:
    """The standard deviation that the mean's estimate adds to a slope's z score."""
    sizes = np.abs(mean.resid)
    past = stats.lagged((sizes - sizes.mean()) / sizes.std(), variant.lags)
    overlap = orthonormal_slopes(mean.x[variant.lags :]).T @ past / np.sqrt(len(past))
    asymmetry = abs(np.sign(mean.resid).mean())
    return float(asymmetry * np.linalg.norm(overlap) * mean.resid.std() / sizes.std())


def _size_given_density(variant: Variant, sizes: np.ndarray) -> float:
    """The limit size of the 5% test, if the true density is one that respects the edge at zero.

    The kernel of (15) spills over that edge, and cannot follow the pole that squares have there.
    """
    taus, power = variant.taus, variant.power
    used = stats.quantile_density(sizes[None], taus)[0]
    roots = sizes ** (1 / power)
    points = np.quantile(roots, taus)
    width = silverman_bandwidth(roots)
    reflected = kernel_density(roots, np.array([points, -points]), width).sum(axis=0)
    with np.errstate(all="ignore"):
        ratio = used / reflected * power * points ** (power - 1)
        if variant.statistic == "qs":
            ratio, grid = np.pad(ratio, 1), np.concatenate([[0], taus, [1]])
            ends = ratio**2 * grid * (1 - grid)
            between = ratio[:-1] * ratio[1:] * grid[:-1] * (1 - grid[1:])
            inflation = np.sum((ends[:-1] + ends[1:] - 2 * between) / np.diff(grid)) / len(taus)
        else:
            loadings = stats.quantile_weights(variant.weights, used) / used
            claimed = bridge_variance(taus, loadings)
            inflation = bridge_variance(taus, loadings * ratio) / claimed
        law = ChiSquare(variant.df or 1)
        return float(law.sf(law.isf(0.05) / inflation))
