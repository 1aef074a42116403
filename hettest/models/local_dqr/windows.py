"""Gaussian windows along one sorted variable: their smoother, and bandwidths from the data.

The rules judge the least-squares smoother, whose leave-one-out fits cost nothing. A mean of
regression quantiles has the same limit, and equals it at the centre of mass of each window.
"""

from dataclasses import dataclass

import numpy as np

from hettest.inference.density import robust_scale, silverman_bandwidth
from hettest.inference.distributions import NORMAL

# A window is widened until this many other rows lie within two bandwidths of its centre,
_FEWEST_ROWS = 10
# and another value of the variable within this many.
_REACH = 3.0
# Values closer than this share of the scale are too nearly tied to give a slope.
_TIED = 1e-4
_BINS = 61
_FEWEST_NODES = 30
# A value that falls on a boundary must stay on its side of it when the units change.
_SLACK = 1e-6
RULES = ("auto", "paper", "cv")

# Before the data are seen, log h follows a t distribution about the rule of thumb.
_PRIOR_SCALE, _PRIOR_DF = 0.35, 8
# A residual counts for no more than this many times its neighbours' geometric mean.
_CAP = 10.0


def _gaps(x: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The distance from each of `points` to the nearest value of `x` that is not tied with it."""
    tied, padded = _TIED * robust_scale(x), np.concatenate([[-np.inf], x, [np.inf]])
    below = padded[np.searchsorted(padded, points - tied, "left") - 1]
    above = padded[np.searchsorted(padded, points + tied, "right")]
    return np.minimum(points - below, above - points)


def narrowest(x: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The smallest bandwidth at each of `points` whose window holds enough to fit a line."""
    rows = _kth_distance(x, points, min(_FEWEST_ROWS + 1, x.size))
    return np.maximum(rows / 2, _gaps(x, points) / _REACH)


def _kth_distance(x: np.ndarray, points: np.ndarray, k: int) -> np.ndarray:
    """The k nearest of sorted values are consecutive, so try each run of k near the point."""
    after = np.searchsorted(x, points)
    distance = np.full(points.shape, np.inf)
    for back in range(k + 1):
        first = np.clip(after - back, 0, x.size - k)
        distance = np.minimum(distance, np.maximum(points - x[first], x[first + k - 1] - points))
    return distance


def place_nodes(x: np.ndarray, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
    """Values of `x` about a quarter of a window apart or closer, and their bandwidths.

    Both ends are nodes. No node lies in a gap, where a line from one side could run anywhere.
    """
    values, below = np.unique(x, return_index=True)
    span = x[-1] - x[0]
    widths = np.maximum(min(bandwidth, 1e4 * span), narrowest(x, values))
    steps = np.minimum(widths / 4, span / _FEWEST_NODES) * (1 - _SLACK)
    chosen = [0]
    while (at := chosen[-1]) < values.size - 1:
        following = min(
            np.searchsorted(values, values[at] + steps[at]),
            np.searchsorted(below, below[at] + x.size // _FEWEST_NODES + 1),
        )
        past_gap = following < values.size and values[following] > values[at] + 4 * steps[at]
        chosen.append(min(max(int(following - past_gap), at + 1), values.size - 1))
    return values[chosen], widths[chosen]


def linear_weights(
    offsets: np.ndarray, widths: np.ndarray | float, counts: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the local mean and of the local line (Fan 1992), along the last axis.

    `offsets` are the distances from the window's centre, with their signs.
    """
    u = offsets / widths
    mean = counts * np.exp(-0.5 * u**2)
    mean /= mean.sum(axis=-1, keepdims=True)
    centroid = (mean * u).sum(axis=-1, keepdims=True)
    u -= centroid
    variance = (mean * u**2).sum(axis=-1, keepdims=True)
    return mean, mean * (1 - centroid * u / variance)


def keep_positive(line: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A local line's value, bent away from zero, and the factor by which its slope shrinks.

    Down to half of the window's `mean` the line stands. Below that it follows the hyperbola with
    the same value and slope there, which never reaches zero.
    """
    bend = 0.5 / (1 - np.minimum(line / mean, 0.5))
    return np.where(bend < 1, bend * mean / 2, line), bend**2


@dataclass(frozen=True)
class Bins:
    """Runs of sorted rows that stand for them, so that a smoother's matrix is small at any n."""

    starts: np.ndarray
    counts: np.ndarray
    centres: np.ndarray
    narrowest: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray) -> "Bins":
        """Cut at even steps both in `x` and in its ranks. Ties stay together."""
        values, starts, counts = np.unique(x, return_index=True, return_counts=True)
        if values.size > 2 * _BINS:
            shares = np.stack([(values - x[0]) / (x[-1] - x[0]), (starts + counts / 2) / x.size])
            cells = np.minimum(np.floor(_BINS * shares + _SLACK), _BINS - 1)
            starts = starts[np.diff(cells, prepend=-1).any(axis=0)]
            counts = np.diff(starts, append=x.size)
            values = np.add.reduceat(x, starts) / counts
        least = np.maximum(narrowest(x, values), _gaps(values, values) / _REACH)
        return cls(starts, counts, values, least)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean of the rows' `values` in each bin, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1) / self.counts

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Each bin's value on each of its rows."""
        return np.repeat(values, self.counts)

    def smoothers(self, bandwidth: float) -> tuple[np.ndarray, np.ndarray]:
        """The matrices that take the bins' means to their local means, and to their local lines."""
        widths = np.maximum(bandwidth, self.narrowest)[:, None]
        return linear_weights(self.centres - self.centres[:, None], widths, self.counts)


def cross_validated(x: np.ndarray, resid: np.ndarray) -> float:
    """The bandwidth with the best leave-one-out normal likelihood of the residuals."""
    bins = Bins.of(x)
    widths = _candidates(x, bins)[::-1]  # The widest wins a tie.
    losses = np.array([_held_out_loss(bins, resid**2, h) for h in widths])
    return float(widths[np.argmax(losses <= losses.min() + 1e-6)])


def automatic(x: np.ndarray, resid: np.ndarray) -> float:
    """A geometric mean of bandwidths, weighted by cross-validation and by a rule of thumb.

    It cross-validates absolute residuals, which are far steadier than their squares, and then
    widens the result by the fifth root of the squares' extra noise.
    """
    bins, thumb = Bins.of(x), silverman_bandwidth(x, 1.06)
    size = np.abs(resid)
    mean, _ = bins.smoothers(thumb)
    logs = np.log(size + 0.1 * np.median(size[size > 0]))
    size = np.minimum(size, _CAP * bins.to_rows(np.exp(mean @ bins.means(logs))))

    widths = _candidates(x, bins)
    losses = np.array([_held_out_loss(bins, size, h) for h in widths])
    mean, _ = bins.smoothers(widths[np.argmin(losses)])
    errors = size / bins.to_rows(_floored(mean @ bins.means(size), size))
    # The noise in log sigma from one absolute residual, and from one squared residual.
    noise, noise_of_squares = _relative_variance(errors), _relative_variance(errors**2) / 4
    distance = np.log(widths / (thumb * (2 * noise) ** 0.2)) / _PRIOR_SCALE
    prior = (_PRIOR_DF + 1) / 2 * np.log1p(distance**2 / _PRIOR_DF)
    penalties = losses / noise + prior
    weights = np.exp(penalties.min() - penalties)
    chosen = np.exp(np.average(np.log(widths), weights=weights))
    return float(chosen * (noise_of_squares / noise) ** 0.2)


def quantile_factors(taus: np.ndarray) -> np.ndarray:
    """The bandwidth at each tau over that for the mean (Yu and Jones 1998).

    It is rounded to steps of 4%, so that neighbouring taus share their weights and a warm start.
    """
    exact = (taus * (1 - taus) / NORMAL.pdf(NORMAL.ppf(taus)) ** 2) ** 0.2
    return 1.04 ** np.round(np.log(exact) / np.log(1.04))


def _candidates(x: np.ndarray, bins: Bins) -> np.ndarray:
    low, high = np.median(bins.to_rows(bins.narrowest)), x[-1] - x[0]
    return np.geomspace(low, high, int(np.clip(5 * np.log(high / low), 12, 80)))


def _held_out_loss(bins: Bins, values: np.ndarray, bandwidth: float) -> float:
    """Minus the gamma quasi-likelihood of each of `values`, given the smooth of the others."""
    means, fits = bins.means(values), []
    for smoother in bins.smoothers(bandwidth):
        own = bins.to_rows(np.minimum(np.diag(smoother) / bins.counts, 1 - 1e-6))
        fits.append((bins.to_rows(smoother @ means) - own * values) / (1 - own))
    fit, _ = keep_positive(fits[1], _floored(fits[0], values))
    return float(np.sum(values / fit + np.log(fit)))


def _floored(fit: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.maximum(fit, 1e-12 * values.mean())


def _relative_variance(values: np.ndarray) -> float:
    return max(float(values.var() / values.mean() ** 2), 1e-6)
