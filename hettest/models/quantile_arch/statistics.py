"""The statistics of Kim (2015) for many series at once, and the choice of their lags.

`sizes` is (B, length): each row is one series of Y = abs(X), or of X^2 for the quadratic form.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hettest._linalg import ratio
from hettest._solvers.quantile import QuantileSolver
from hettest.inference.density import robust_scale
from hettest.inference.distributions import NORMAL
from hettest.inference.sparsity import bridge_variance

WEIGHTS = ("uniform", "efficient", "sparsity")

# Below this, a correlation matrix's eigenvalue is zero, and a density is too small to invert.
_SINGULAR, _SPARSEST = 1e-12, 1e-50
_STACKED_ROWS = 1_000
_CELLS = 1 << 15  # Kernel heights computed at a time: they stay in the cache.
CRITERIA = ("aic", "bic")


def quantile_grid(rows: int, count: int | None = None) -> np.ndarray:
    """r / (t + 1) for r = 1, ..., t. The default t is rows // 5, and at most 19."""
    count = count or min(rows // 5, 19)
    return np.arange(1, count + 1) / (count + 1)


def lagged(sizes: np.ndarray, lags: int) -> np.ndarray:
    """A view of Y(i - 1), ..., Y(i - lags) along a new last axis, for each i that has them."""
    return sliding_window_view(sizes[..., :-1], lags, axis=-1)[..., ::-1]


def lag_design(sizes: np.ndarray, lags: int) -> np.ndarray:
    """Z: a constant, then the lags."""
    design = np.ones((*sizes.shape[:-1], sizes.shape[-1] - lags, lags + 1))
    design[..., 1:] = lagged(sizes, lags)
    return design


@dataclass(frozen=True)
class LagRegression:
    """Each series against its lags.

    Attributes
    ----------
    response, design : ndarray, (B, n) and (B, n, 1 + p)
    gram : ndarray, (B, p, p)
        The centred lags' cross products, n W^-1 in the paper; the identity where they are singular.
    regular : ndarray of bool, (B,)
        Where they are not. Elsewhere the slopes are taken as zero.
    """

    response: np.ndarray
    design: np.ndarray
    gram: np.ndarray
    regular: np.ndarray

    @classmethod
    def of(cls, sizes: np.ndarray, lags: int) -> "LagRegression":
        return cls.on(sizes[:, lags:], lag_design(sizes, lags))

    @classmethod
    def on(cls, response: np.ndarray, design: np.ndarray) -> "LagRegression":
        """The same for any regressors of the past, after a constant."""
        centred = design[..., 1:].swapaxes(1, 2)
        level = centred.mean(axis=2)
        centred = np.subtract(centred, level[..., None], order="C")
        gram = centred @ centred.swapaxes(1, 2)
        norms = np.sqrt(np.einsum("bjj->bj", gram))
        norms[norms <= _SINGULAR * np.abs(level) * np.sqrt(design.shape[1])] = np.inf
        correlation = gram / norms[:, :, None] / norms[:, None, :]
        regular = np.linalg.eigvalsh(correlation)[:, 0] > _SINGULAR
        gram[~regular] = np.eye(gram.shape[1])
        return cls(response, design, gram, regular)

    def quantile_slopes(self, taus: np.ndarray) -> np.ndarray:
        """The slopes of the regression quantiles (4), (B, t, p).

        Preparing a short design costs more than solving on it. So several series are stacked in
        one, and weights of 0 and 1 pick out each in turn.
        """
        count, n, width = self.design.shape
        slopes = np.zeros((count, len(taus), width - 1))
        regular, step = np.flatnonzero(self.regular), max(1, _STACKED_ROWS // n)
        for at in range(0, len(regular), step):
            group = regular[at : at + step]
            solver = QuantileSolver(self.design[group].reshape(-1, width))
            picks = np.repeat(np.eye(len(group)), n, axis=1)
            slopes[group] = solver.paths(self.response[group].ravel(), taus, picks)[..., 1:]
        return slopes

    def least_squares_slopes(self) -> np.ndarray:
        """The slopes of the mean over the response's standard deviation, (B, p)."""
        centred = self.response - self.response.mean(axis=1, keepdims=True)
        sd = np.sqrt(np.mean(centred**2, axis=1))
        sd[~self.regular | (sd <= _SINGULAR * np.abs(self.response[:, 0]))] = np.inf
        products = (centred[:, None, :] @ self.design)[:, 0, 1:] / sd[:, None]
        return np.linalg.solve(self.gram, products[..., None])[..., 0]

    def chi_square(self, slopes: np.ndarray) -> np.ndarray:
        """n b' W^-1 b, summed over any middle axis, for slopes whose covariance is W / n."""
        slopes = slopes.reshape(len(slopes), -1, slopes.shape[-1])
        return np.sum((slopes @ self.gram) * slopes, axis=(1, 2))

    def z_score(self, slopes: np.ndarray) -> np.ndarray:
        """The sum of such slopes over its standard error."""
        return slopes.sum(axis=1) / np.sqrt(np.linalg.inv(self.gram).sum(axis=(1, 2)))

    def z_loadings(self) -> np.ndarray:
        """The weight of each row's score in `z_score`, (B, n), with a sum of squares of 1."""
        centred = self.design[..., 1:] - self.design[..., 1:].mean(axis=1, keepdims=True)
        loadings = np.einsum("bnp,bp->bn", centred, np.linalg.inv(self.gram).sum(axis=2))
        return ratio(loadings, np.linalg.norm(loadings, axis=1, keepdims=True))


def bandwidth(response: np.ndarray) -> np.ndarray:
    """Silverman's (1986) rule, for each row."""
    return 0.9 * robust_scale(response.T, 1.34) * response.shape[1] ** -0.2


def quantile_density(response: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """The Gaussian kernel density (15) of each row at its own quantiles, (B, t)."""
    width = bandwidth(response)[:, None]
    width[width == 0] = 1.0
    scaled = response / width
    quantiles, step = np.quantile(scaled, taus, axis=1), max(1, _CELLS // scaled.size)
    heights = [
        NORMAL.pdf(scaled - quantiles[at : at + step, :, None]).mean(axis=2)
        for at in range(0, len(taus), step)
    ]
    return np.maximum(np.concatenate(heights).T, _SPARSEST) / width


def quantile_weights(weights: str | np.ndarray, density: np.ndarray) -> np.ndarray:
    """The weights of section 3.1, in any scale: the statistic does not depend on their sum."""
    if not isinstance(weights, str):
        return np.broadcast_to(weights, density.shape)
    if weights == "efficient":
        return -np.diff(density, n=2, prepend=0, append=0) * density
    return 1 / density if weights == "sparsity" else np.ones_like(density)


def averaged_slopes(
    slopes: np.ndarray, density: np.ndarray, taus: np.ndarray, weights: str | np.ndarray
) -> np.ndarray:
    """The weighted average (10) over the root of s' in (12). With one tau it gives (9)."""
    shares = quantile_weights(weights, density)
    variance = bridge_variance(taus, shares / density)
    return np.einsum("bt,btp->bp", shares, slopes) / np.sqrt(variance)[:, None]


def stacked_slopes(slopes: np.ndarray, density: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """The slopes times a root of H'^-1 in (14): the increments of a Brownian bridge."""
    steps = np.diff(slopes * density[..., None], axis=1, prepend=0, append=0)
    return steps / np.sqrt(np.diff(taus, prepend=0, append=1))[:, None]


def lee_king(now: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """The LBS statistic of Lee and King (1993), from the squared series and its lags."""
    past = regressors.sum(axis=2)
    excess = now - now.mean(axis=1, keepdims=True)
    norms = np.sqrt(np.sum(excess**2, axis=1)) * past.std(axis=1)
    norms[norms <= _SINGULAR * past.max(axis=1) * now.max(axis=1)] = 0
    score = np.sum(excess * past, axis=1)
    return np.divide(score, norms, out=np.zeros_like(score), where=norms > 0)


def information_criteria(sizes: np.ndarray, max_lags: int, criterion: str) -> np.ndarray:
    """The criterion of each series (B, length) at the orders 1, ..., `max_lags`.

    It is n log(RSS / n) plus a penalty, from least squares of Y on its lags, on the rows that the
    largest order leaves. Y's variance grows with its scale, which would make the criterion overfit,
    so every order weights the rows by the same pilot scale.
    """
    rows = np.concatenate([lag_design(sizes, max_lags), sizes[:, max_lags:, None]], axis=2)
    design, n = rows[..., :-1], rows.shape[1]
    level = sizes.mean(axis=1)[:, None, None]
    scale = np.ones((len(rows), n, 1))
    for _ in range(2):
        gram = _gram(rows / scale)
        pilot = np.maximum(np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:]), 0)
        pilot[:, :1] = np.maximum(pilot[:, :1], 0.1 * level)
        scale = design @ pilot / level
    gains = np.linalg.cholesky(_gram(rows / scale))[:, -1] ** 2
    unexplained = np.cumsum(gains[:, ::-1], axis=1)[:, ::-1][:, 2:]
    penalty = 2 if criterion == "aic" else np.log(n)
    relative = unexplained / unexplained[:, :1]
    return n * np.log(relative) + penalty * np.arange(max_lags)


def chosen_order(sizes: np.ndarray, max_lags: int, criterion: str) -> np.ndarray:
    """The order that minimises the criterion, for each series."""
    return 1 + np.argmin(information_criteria(sizes, max_lags, criterion), axis=1)


def _gram(rows: np.ndarray) -> np.ndarray:
    """Cross products, kept positive definite where a series of mostly zeros leaves a lag empty."""
    gram = rows.swapaxes(1, 2) @ rows
    diagonal = np.einsum("bjj->bj", gram)
    diagonal += 1e-11 * diagonal + 1e-100
    return gram
