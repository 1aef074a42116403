"""Do the slopes change with tau? The tests of Xiong and Tian (2014, section 3), recalibrated.

The slopes are those of an orthonormal design, so the paper's quadratic form in D is a sum of
squares, and no result depends on the units of a regressor.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.checks import check_choice, check_probability, check_trim
from hettest._data.linalg import canonical_order, orthonormal_slopes, symmetric_root
from hettest._data.model_data import ModelData
from hettest._solvers.quantile import QuantileSolver
from hettest.exceptions import InputError, doubt
from hettest.inference import rounding, sparsity
from hettest.inference.bessel import sup_bessel
from hettest.inference.density import robust_spread
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.laws import NORMAL, ChiSquare
from hettest.inference.resampling import Resampler, Seed, error_pool, generator, permuted_errors
from hettest.models.dqr.estimator import QuantilePath

STATISTICS = {"sup": "sup of T(tau)", "mean": "mean of T(tau)", "scale": "scale statistic"}
METHODS = ("auto", "permutation", "asymptotic", "bessel", "paper")

_GRID = 19
# On this many taus the supremum has about the 5% point of the continuous Bessel process.
_BESSEL_GRID = 91
_LIMIT_DRAWS = 9_999

# "auto" permutes up to this many rows, and until each tail holds enough rows for each column.
PERMUTE_ROWS = 10_000
_TAIL_ROWS_PER_COLUMN = 15
# A row of high leverage strains the limit law. "auto" then permutes up to this many cells.
_PERMUTE_CELLS = 500_000
_HIGH_LEVERAGE = 0.15
# Rows times squared columns times draws: about two minutes, which "auto" does not spend unasked.
_MOST_WORK = 5e10


@dataclass(frozen=True)
class _Sample:
    """The test's design, and the median fit's residuals, which stand in for the response."""

    solver: QuantileSolver
    resid: np.ndarray
    pool: np.ndarray
    n_slopes: int
    leverage: float
    notes: list[str]

    @classmethod
    def of(cls, data: ModelData, rng: Seed, jitter: bool) -> "_Sample":
        order = canonical_order(data.x.values, data.y)
        basis = orthonormal_slopes(data.x.values[order])
        n, q = basis.shape
        if not q:
            raise InputError(
                "The test compares slopes across quantiles, and the model has no slope to test. "
                "Add a regressor."
            )
        if n < q + 5:
            raise InputError(
                f"Too few rows: a test of {q} slopes needs {q + 5}, and there are {n}."
            )
        solver = QuantileSolver(np.column_stack([np.ones(n), basis * np.sqrt(n)]))
        y = data.y[order]
        resid = solver.residuals(y, 0.5)[0]
        if not resid.any():
            raise InputError(
                "The fit is perfect, so there are no errors whose spread could change."
            )
        spread = float(robust_spread(resid))
        unit = rounding.rounding_unit(y, spread)
        notes = rounding.tie_doubts(y, unit, spread)
        if unit and jitter:  # Otherwise the fits snap to the grid, each tau to a slope of its own.
            resid = solver.residuals(rounding.jitter(generator(rng), y - y.min(), unit), 0.5)[0]
            notes.append(rounding.correction_note(unit, spread, n))
        leverage = float(np.einsum("ij,ij->i", basis, basis).max())
        return cls(solver, resid, error_pool(resid, q + 1), q, leverage, notes)

    @property
    def negligible(self) -> float:
        """A contrast of slopes below this is zero."""
        return 1e-9 * float(np.median(np.abs(self.resid[self.resid != 0])))

    @property
    def is_tied(self) -> bool:
        """Whether one value holds enough residuals to pin a sample quantile."""
        steps = np.flatnonzero(np.diff(self.pool) > self.negligible)
        longest = np.diff(steps, prepend=-1, append=self.pool.size - 1).max()
        return bool(longest > max(2, 0.25 * np.sqrt(self.pool.size)))


def process_test(
    data: ModelData,
    path: QuantilePath,
    tau: Any,
    statistic: str,
    method: str,
    trim: float,
    draws: Resampler,
) -> tuple[HypothesisTest, pd.Series]:
    """The test, and the values of T(tau) behind it."""
    _check_options(tau, statistic, method)
    trim = check_trim(trim, zero=False)
    sample = _Sample.of(data, draws.rng, jitter=method != "paper")
    n, q = len(data.y), sample.n_slopes
    notes = [] if data.x.spans_constant else ["The test adds an intercept to the model."]
    notes += sample.notes
    if method == "auto":
        method = _choose_method(sample, trim, draws.n_resamples)
    if method != "permutation":
        notes += _limit_doubts(sample, method)

    grid = np.linspace(trim, 1 - trim, _BESSEL_GRID if method in ("bessel", "paper") else _GRID)
    points = grid if tau is None else np.array([float(tau)])
    if method == "paper":
        process = _paper_process(sample, path, points)
    else:
        taus, contrasts = _contrasts(sample.pool, grid, tau, statistic)
        squares, scale = _squares(
            sample.resid[None], sample.solver, taus, contrasts, sample.negligible
        )
        if method == "permutation":
            shared = (sample.solver, sample.pool, n, taus, contrasts, sample.negligible)
            cells = n * (q + 1) * max(1, q / 5)
            replicates = draws.run(_permuted_squares, *shared, cells=cells, label="Permuting")
            squares = np.vstack([_ratio(squares, scale), replicates])
            processes = _ratio(squares, squares.mean(axis=0) / q)
            process = processes[0]
        else:
            root = _limit_root(sample.pool, taus, contrasts)
            process = _ratio(n * squares[0], np.sum(root**2, axis=1))

    reduce = np.mean if statistic == "mean" else np.max
    what = STATISTICS[statistic] if tau is None else f"T({tau:g})"
    labels: dict[str, Any] = {
        "name": f"DQR heteroskedasticity test, {what}",
        "null": f"the spread does not change with {', '.join(dict.fromkeys(data.x.slopes.terms))}",
        "method": method,
        "df": q,
        "notes": notes,
    }
    value = float(reduce(process))
    if method == "permutation":
        test = HypothesisTest.from_draws(value, reduce(processes[1:], axis=1), **labels)
    elif len(process) == 1:
        test = HypothesisTest.from_law(value, ChiSquare(q), **labels)
    elif method == "asymptotic":
        limit = Resampler(max(draws.n_resamples, _LIMIT_DRAWS), draws.rng, 1, draws.progress)
        simulated = reduce(limit.run(_limit_process, root, q, cells=q * len(root)), axis=1)
        law = f"{limit.n_resamples:,} draws of the Gaussian limit"
        test = HypothesisTest.from_draws(value, simulated, law=law, **labels)
    else:
        test = HypothesisTest.from_law(value, sup_bessel(q, trim), **labels)
    index = pd.Index(points[: len(process)], name="tau")
    return test, pd.Series(process, index=index, name="T")


def _check_options(tau: Any, statistic: str, method: str) -> None:
    check_choice("statistic", statistic, STATISTICS)
    check_choice("method", method, METHODS)
    if tau is not None:
        check_probability("tau", tau)
    if statistic != "sup" and tau is not None:
        raise InputError(f"statistic={statistic!r} combines many taus: leave out tau.")
    if statistic != "sup" and method in ("bessel", "paper"):
        raise InputError(
            f"method={method!r} is the law of the supremum. For statistic={statistic!r}, use "
            "method='permutation' or 'asymptotic'."
        )


def _choose_method(sample: _Sample, trim: float, n_resamples: int) -> str:
    n, p = len(sample.resid), sample.n_slopes + 1
    small = n <= PERMUTE_ROWS or n * trim <= _TAIL_ROWS_PER_COLUMN * p
    if not (small or sample.is_tied):
        uneven = sample.leverage > _HIGH_LEVERAGE and n * p <= _PERMUTE_CELLS
        return "permutation" if uneven else "asymptotic"
    if n * p**2 * min(n_resamples, 999) > _MOST_WORK:
        cause = f"{n:,} rows are too few for {p} coefficients" if small else "the response has ties"
        raise InputError(
            f"The limit law does not hold, since {cause}, and permuting takes minutes. To wait "
            "for it, pass method='permutation'; or lower n_resamples, or use diagnose."
        )
    return "permutation"


def _limit_doubts(sample: _Sample, method: str) -> list[str]:
    if method == "paper":
        return [
            doubt(
                "method='paper' assumes normal errors of variance 1. With any other scale or law "
                "its p-value is wrong; method='auto' is valid."
            )
        ]
    if sample.is_tied:
        return [doubt("The limit law needs a response without ties: use method='permutation'.")]
    return []


def _contrasts(
    pool: np.ndarray, grid: np.ndarray, tau: float | None, statistic: str
) -> tuple[np.ndarray, np.ndarray]:
    """The taus to fit, and a row of weights, adding up to zero, for each contrast of the slopes."""
    if tau is not None:
        return np.append(grid, tau), np.append(np.full(grid.size, -1 / grid.size), 1)[None]
    if statistic != "scale":
        return grid, np.eye(grid.size) - 1 / grid.size
    slopes = sparsity.sample_sparsity(pool, grid)
    floor = 0.2 * np.median(slopes)  # Ties make a sparsity of zero.
    density = floor / np.maximum(slopes, floor) if floor > 0 else np.ones(grid.size)
    scores = NORMAL.ppf(grid)
    return grid, (density * (scores - density @ scores / density.sum()))[None]


def _squares(
    ys: np.ndarray,
    solver: QuantileSolver,
    taus: np.ndarray,
    contrasts: np.ndarray,
    negligible: float,
) -> tuple[np.ndarray, np.ndarray]:
    """For each response: the squared length of each contrast of the slopes, and a squared scale.

    The scale is the gap between the upper and the lower fitted quantiles at the mean row.
    """
    coefs = solver.paths(ys, taus)
    squares = np.sum((contrasts @ coefs[:, :, 1:]) ** 2, axis=2)
    scale = coefs[:, :_GRID, 0] @ np.sign(np.arange(_GRID) - _GRID // 2)
    return np.where(squares > negligible**2, squares, 0.0), scale[:, None] ** 2


def _permuted_squares(
    rng: np.random.Generator,
    count: int,
    solver: QuantileSolver,
    pool: np.ndarray,
    n: int,
    *how: Any,
) -> np.ndarray:
    """Each replicate over its own scale: without that, the size at n = 50 is about 3%."""
    return _ratio(*_squares(permuted_errors(rng, count, pool, n), solver, *how))


def _ratio(squares: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A contrast that ties keep from ever moving counts as zero."""
    return np.divide(squares, variance, out=np.zeros_like(squares), where=variance > 0)


def _limit_root(pool: np.ndarray, taus: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """R with R R' the limit covariance of the contrasts of one slope, times n."""
    bridge = symmetric_root(sparsity.bridge_covariance(taus))
    root = (contrasts * sparsity.sample_sparsity(pool, taus)) @ bridge
    if not root.any():
        raise InputError(
            "The response is too heavily tied for a limit law: use method='permutation'."
        )
    return root


def _limit_process(rng: np.random.Generator, count: int, root: np.ndarray, q: int) -> np.ndarray:
    contrasts = rng.standard_normal((count, q, root.shape[1])) @ root.T
    return _ratio(np.sum(contrasts**2, axis=1), np.sum(root**2, axis=1))


def _paper_process(sample: _Sample, path: QuantilePath, taus: np.ndarray) -> np.ndarray:
    """Equation (3.2) for standard normal errors, where v(tau) is exactly -1."""
    centre = path.shares @ sample.solver.path(sample.resid, path.taus)
    deviations = (sample.solver.path(sample.resid, taus) - centre)[:, 1:]
    omega_squared = taus * (1 - taus) / NORMAL.pdf(NORMAL.ppf(taus)) ** 2
    return len(sample.resid) * np.sum(deviations**2, axis=1) / (omega_squared - 1)
