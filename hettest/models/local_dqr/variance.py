"""The variance function, its band and the standardised errors (Xiong and Tian 2014).

`x` is sorted, and the squared residuals are in its order.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from hettest._parallel import Progress
from hettest._solvers.local_polynomial import local_quantiles
from hettest._storable import Storable
from hettest.exceptions import InputError
from hettest.inference.distributions import NORMAL, ChiSquare
from hettest.models.local_dqr.windows import keep_positive, linear_weights

# The variance never falls below this share of its largest value.
FLOOR = 1e-20
# Rows further away than this many bandwidths have no weight to speak of.
_CUT = 7.0
# Taking out the bias turns the Gaussian kernel K into 2K - K*K, whose square is this much larger.
_TWICING = 4 - 4 * np.sqrt(2 / 3) + np.sqrt(1 / 2)

_NO_VARIANCE = (
    "Nearly every residual is zero, so these quantiles show no variance. Lower trim, or raise "
    "n_quantiles."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceCurve(Storable):
    """The variance at increasing `nodes`. Its logarithm is linear between them, and flat outside.

    Attributes
    ----------
    widths, variance, slope : ndarray
        At each node the bandwidth, the estimate and its derivative.
    level : float
        The factor, already in `variance` and `slope`, that corrects for the grid of tau.
    debiased : ndarray
        The estimate less its smoothing bias.
    roughness, leverage : ndarray
        The sum of the squared weights of the rows, and the weight of a row at the node itself.
    """

    nodes: np.ndarray
    widths: np.ndarray
    variance: np.ndarray
    slope: np.ndarray
    level: float
    debiased: np.ndarray
    roughness: np.ndarray
    leverage: np.ndarray

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name != "level":
                getattr(self, field.name).setflags(write=False)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The variance."""
        return _between(points, self.nodes, self.variance)

    def slope_at(self, points: np.ndarray) -> np.ndarray:
        """The derivative of the variance."""
        slope = np.interp(points, self.nodes, self.slope)
        return np.where(self.outside(points), 0.0, slope)

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Which points lie beyond the data, by more than rounding."""
        low, high = self.nodes[0], self.nodes[-1]
        return np.abs(points - (low + high) / 2) > (high - low) * (0.5 + 1e-9)

    def band(
        self, points: np.ndarray, noise: float, alpha: float, extra: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The lower and upper limits, (2, len(points)), given the `noise` of a squared error.

        The debiased estimate over the truth is taken for a chi-square over its degrees of freedom,
        with the variance of Theorem 4. `extra` is the variance of the log of a factor that
        multiplies the estimate at each point. On each side the two margins add as squares.
        """
        df = np.maximum(2 / (noise * _TWICING * self.roughness), 1.0)
        ratios = [ChiSquare(each, 1 / each) for each in df]
        lower = np.minimum(self.debiased / [r.isf(alpha / 2) for r in ratios], self.variance)
        upper = np.maximum(self.debiased / [r.ppf(alpha / 2) for r in ratios], self.variance)
        limits = np.array([_between(points, self.nodes, limit) for limit in (lower, upper)])
        if not np.any(extra):
            return limits
        estimate = self.at(points)
        margins = np.sqrt(np.log(limits / estimate) ** 2 + NORMAL.isf(alpha / 2) ** 2 * extra)
        return estimate * np.exp(np.array([[-1.0], [1.0]]) * margins)

    def local_means(self, x: np.ndarray, columns: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The average of each of `columns` in the window at each point. `x` is sorted."""
        means = []
        for node, width in zip(self.nodes, self.widths, strict=True):
            rows = _window(x, node, width)
            means.append(linear_weights(x[rows] - node, width)[0] @ columns[rows])
        return np.column_stack([np.interp(points, self.nodes, each) for each in np.array(means).T])

    def interpolation(self, points: np.ndarray) -> sparse.csr_matrix:
        """The matrix that takes values at the nodes to `points`."""
        place = np.interp(points, self.nodes, np.arange(len(self.nodes)))
        left = np.minimum(place.astype(np.intp), len(self.nodes) - 2)
        shares = np.column_stack([left + 1 - place, place - left]).ravel()
        columns, ends = np.column_stack([left, left + 1]).ravel(), 2 * np.arange(len(points) + 1)
        return sparse.csr_matrix((shares, columns, ends), (len(points), len(self.nodes)))

    def row_weights(self, x: np.ndarray, combinations: np.ndarray) -> np.ndarray:
        """How each row's relative squared error moves some `combinations` of the nodes' logs."""
        weights, variances = np.zeros((len(x), len(combinations))), self.at(x)
        for k, (node, width) in enumerate(zip(self.nodes, self.widths, strict=True)):
            rows = _window(x, node, width)
            own = linear_weights(x[rows] - node, width)[1] * variances[rows] / self.variance[k]
            weights[rows] += np.outer(own, combinations[:, k])
        return weights

    def held_out_errors(self, x: np.ndarray, resid: np.ndarray, trim: float) -> np.ndarray:
        """Each residual over the scale that the other rows give it, as a new row would be."""
        errors = resid / np.sqrt(self.at(x))
        influence = _winsorised(errors**2, trim)
        own = np.minimum(np.interp(x, self.nodes, self.leverage), 0.5)
        others = np.maximum((1 - own * influence / influence.mean()) / (1 - own), 0.25)
        return errors / np.sqrt(others)


def fit_variance(
    x: np.ndarray,
    squares: np.ndarray,
    nodes: np.ndarray,
    widths: np.ndarray,
    taus: np.ndarray,
    factors: np.ndarray,
    trim: float,
    n_jobs: int | None = None,
    progress: Progress = False,
) -> VarianceCurve:
    """Average the local linear quantiles of `squares`, with bandwidths `widths` times `factors`."""
    (fits,) = local_quantiles(
        x, squares, nodes, widths, taus, degree=1, factors=factors, n_jobs=n_jobs, progress=progress
    )
    levels, slopes = fits[..., 0], fits[..., 1]
    sizes = np.maximum(levels, 0).sum(axis=0)
    if not sizes.max() > FLOOR * squares.mean():
        raise InputError(_NO_VARIANCE)
    # One bandwidth stands for all of a node's, each counted by its quantile's part in the mean.
    typical = widths * np.average(factors, weights=sizes)
    centroids, roughness, leverage = np.array(
        [_window_moments(x, node, width) for node, width in zip(nodes, typical, strict=True)]
    ).T
    means = np.maximum(levels + slopes * centroids[:, None], 0).mean(axis=1)
    shape, bend = keep_positive(levels.mean(axis=1), np.maximum(means, FLOOR * means.max()))
    # Smoothing the estimate once more repeats the bias that smoothing put into it.
    debiased = shape**2 / _smoothed(x, _between(x, nodes, shape), nodes, typical)
    level = grid_correction(squares / _between(x, nodes, shape), taus, trim)
    return VarianceCurve(
        nodes=nodes,
        widths=widths,
        variance=level * shape,
        slope=level * bend * slopes.mean(axis=1),
        level=level,
        debiased=level * debiased,
        roughness=roughness,
        leverage=leverage,
    )


def grid_correction(squares: np.ndarray, taus: np.ndarray, trim: float) -> float:
    """The factor that gives back what a mean of quantiles misses of the variance.

    It misses the same share at every x, so the standardised `squares` of all rows measure what a
    finite grid loses. What trimming loses is taken from the normal distribution, since the trimmed
    tails are not to be trusted. With no trim and as many midpoints as rows the factor is 1.
    """
    on_grid = np.sort(squares)[(taus * squares.size * (1 - 1e-12)).astype(int)].mean()
    if not on_grid > 0:
        raise InputError(_NO_VARIANCE)
    ends = ChiSquare(1).ppf(np.array([trim, 1 - trim]))
    normal = np.diff(ChiSquare(3).cdf(ends))[0] / (1 - 2 * trim)  # since x f1(x) = f3(x)
    return float(_trimmed_mean(squares, trim) / on_grid / normal)


def error_noise(squares: np.ndarray, trim: float) -> float:
    """n times the relative variance of the trimmed mean of squared errors: untrimmed, lambda^2."""
    sd = _winsorised(squares, trim).std(ddof=1) / (1 - 2 * trim)
    return max(float(sd / _trimmed_mean(squares, trim)) ** 2, 1e-12)


def _trimmed_mean(values: np.ndarray, trim: float) -> float:
    shares = np.diff(np.clip(np.linspace(0, 1, values.size + 1), trim, 1 - trim))
    return max(float(np.average(np.sort(values), weights=shares)), FLOOR * values.mean())


def _winsorised(values: np.ndarray, trim: float) -> np.ndarray:
    clipped = np.clip(values, *np.quantile(values, [trim, 1 - trim]))
    return clipped if clipped.any() else values


def _between(points: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.exp(np.interp(points, nodes, np.log(values)))


def _window(x: np.ndarray, node: float, width: float) -> slice:
    return slice(*np.searchsorted(x, [node - _CUT * width, node + _CUT * width]))


def _window_moments(x: np.ndarray, node: float, width: float) -> tuple[float, float, float]:
    """The centre of mass less the node, the line's squared weights, and its weight at the node."""
    offsets = x[_window(x, node, width)] - node
    mean, line = linear_weights(offsets, width)
    return mean @ offsets, line @ line, line[np.searchsorted(offsets, 0.0)]


def _smoothed(
    x: np.ndarray, values: np.ndarray, nodes: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    fits = np.empty((len(nodes), 2))
    for fit, node, width in zip(fits, nodes, widths, strict=True):
        rows = _window(x, node, width)
        fit[:] = [weights @ values[rows] for weights in linear_weights(x[rows] - node, width)]
    return keep_positive(fits[:, 1], fits[:, 0])[0]


def scale_quantiles(resid: np.ndarray, scale: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """The c that minimises the check loss of resid - c scale, at each tau: equation (4.12).

    It is a quantile of resid / scale, with the rows weighted by their scale.
    """
    errors = resid / scale
    order = np.argsort(errors)
    reached = np.cumsum(scale[order]) / scale.sum()
    return errors[order][np.searchsorted(reached[:-1], taus - 1e-9)]
