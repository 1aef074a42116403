"""When to doubt a model of the variance: the data reject it, or it reaches beyond them."""

from collections.abc import Sequence

import numpy as np

from hettest._data.design import Design
from hettest._linalg import Projection
from hettest._linalg.tolerances import NEGLIGIBLE
from hettest.classical.calibration import shape_notes
from hettest.exceptions import InputError, Note, doubt
from hettest.fits.influence import Influence
from hettest.fits.least_squares import LeastSquaresFit
from hettest.inference.covariance import covariance
from hettest.inference.dependence import Clustered
from hettest.inference.distributions import ChiSquare
from hettest.models.fgls.precision import small_units
from hettest.output.summary import stated_pvalue
from hettest.output.words import counted

# Ratios of the largest fitted standard deviation to the smallest: one that deserves a warning, and
# one at which weighted least squares has no digits left.
_UNEVEN, _HOPELESS = 1e4, 1e12
_LEVEL = 0.01
_MOST_TERMS, _FIRST_ROWS = 20, 100
_MANY_EFFECTS = 0.1
_HEAVY = 5.0  # A kurtosis
# A standard deviation is far out at this multiple of what all but a few of the rows have.
_FAR, _FEW = 3.0, 4
_ADVICE = "Take the logarithm of a skewed scale variable, or name fewer in scale=."


def range_doubts(z: Design, space: Projection, log_variance: np.ndarray) -> list[Note]:
    """Name the scale variables that had no say, and refuse or warn of very uneven weights."""
    notes = []
    if unknown := [name for j, name in enumerate(z.names) if j not in space.kept]:
        notes.append(
            Note(
                "Without those rows nothing shows how the variance depends on "
                f"{', '.join(unknown)}: the coefficient is set to zero.",
                "zero-residual",
            )
        )
    log_ratio = np.ptp(log_variance) / 2
    if log_ratio > np.log(_HOPELESS):
        raise InputError(
            f"The fitted standard deviations differ by a factor of over {_HOPELESS:.0e}, too much "
            f"to weight by. {_ADVICE}"
        )
    if log_ratio > np.log(_UNEVEN):
        notes.append(
            doubt(
                f"The fitted standard deviations differ by a factor of {np.exp(log_ratio):.1e}, so "
                f"a few rows may decide the fit. {_ADVICE}",
                "extreme-weights",
            )
        )
    return notes


def extrapolation(fitted: np.ndarray, wanted: np.ndarray, index: Sequence[object]) -> str | None:
    """A sentence if a `wanted` log variance is far beyond nearly all the `fitted` ones."""
    few = min(_FEW, len(fitted) // 10)
    low, high = np.partition(fitted, [few, -1 - few])[[few, -1 - few]]
    beyond = np.nan_to_num(np.maximum(wanted - high, low - wanted) / 2)
    if not (count := int(np.sum(beyond > np.log(_FAR)))):
        return None
    row = int(np.argmax(beyond))
    factor = f"{np.exp(beyond[row]):,.1f}" if beyond[row] < np.log(_UNEVEN) else "over 10,000"
    side = "larger" if wanted[row] > high else "smaller"
    return (
        f"The variance is extrapolated far out in {counted(count, 'row')}. In row {index[row]} the "
        f"fitted standard deviation is {factor} times {side} than in all but {few} of the fitted "
        "rows, so it rests on the model's form and not on data. Distrust intervals there. The "
        "logarithm of a skewed scale variable is safer."
    )


def incidental_doubts(weighted: LeastSquaresFit) -> list[Note]:
    """Warn that the likelihood understates the variance where absorbed effects are many."""
    share = 1 - weighted.df_resid / weighted.nobs
    if not weighted.data.absorbed or share < _MANY_EFFECTS:
        return []
    text = (
        f"The absorbed effects use up {share:.0%} of the rows, and maximum likelihood does not "
        "allow for that. It understates the variance by about that share, so classical standard "
        "errors are too small, and it overstates the slopes of the log variance. Prefer "
        "method='two-step'."
    )
    return [doubt(text, "incidental-parameters")]


def skew_notes(weighted: LeastSquaresFit) -> list[Note]:
    """Note skewed errors, with which the error of the fitted mean biases the mean of log e^2."""
    if not shape_notes(weighted.resid, "symmetric"):
        return []
    text = (
        "The errors look skewed. After two steps, the standard errors of the log variance can "
        "then be far too small. The score test of test_heteroskedasticity() needs no symmetry."
    )
    return [Note(text, "skewed")]


def tail_notes(weighted: LeastSquaresFit) -> list[Note]:
    """Note heavy tails, with which a mean of squared errors is far from normal."""
    squares = weighted.resid**2
    if (kurtosis := np.mean((squares / squares.mean()) ** 2)) < _HEAVY:
        return []
    text = (
        f"The errors have heavy tails (kurtosis {kurtosis:.1f}, against 3 for normal errors), so "
        "intervals for the variance tend to be too short."
    )
    return [Note(text, "heavy-tails")]


def misfit_doubts(weighted: LeastSquaresFit, z: Design) -> list[Note]:
    """Warn that classical standard errors trust a model of the variance that looks wrong."""
    influence = weighted.influence
    pvalue = misfit_pvalue(weighted, influence.leverage, z)
    if pvalue < _LEVEL:
        cause = (
            "The data reject the model of the variance: the size of the weighted residuals still "
            f"depends on the regressors or their squares ({stated_pvalue(pvalue)})."
        )
    elif (ratio := _robust_over_classical(weighted, influence)) > _wide_ratio(weighted.nobs):
        cause = (
            "The model of the variance looks wrong where it matters: a robust standard error is "
            f"{ratio:.1f} times the classical one."
        )
    else:
        return []
    way_out = 'Pass cov_type="auto", whose errors hold anyway, or change scale=.'
    text = f"{cause} Classical standard errors trust that model. {way_out}"
    return [doubt(text, "variance-model", pvalue=pvalue)]


def misfit_pvalue(weighted: LeastSquaresFit, leverage: np.ndarray, z: Design) -> float:
    """Glejser's test that |e| / sqrt(1 - h) of the weighted fit depends on nothing beyond z.

    The further terms are the regressors, and the squares of those and of z. Estimating gamma moves
    the sizes along z alone, so partialling z out allows for it. The statistic is n R^2, or its
    clustered form within the units of absorbed effects, whose residuals depend on each other.
    """
    data, rows = weighted.data, leverage < 1 - NEGLIGIBLE
    own = Projection(z.values[rows])
    further = Projection(np.hstack([z.values, *_further_terms(data.x, z)])[rows])
    df, n = further.rank - own.rank, int(rows.sum())
    if df < 1 or n < 2 * further.rank:
        return 1.0
    size = np.abs(weighted.resid[rows]) / np.sqrt(1 - leverage[rows])
    left = own.residuals(size)
    if np.linalg.norm(left) <= NEGLIGIBLE * np.linalg.norm(size):
        return 1.0
    if (groups := small_units(data)) is None:
        statistic = n * further.explained(left) / (left @ left)
    else:
        units = Clustered(n, (groups.take(rows),))
        sums = units.sums(further.basis()[:, own.rank :] * left[:, None])
        statistic = Projection(sums, constant=False).explained(np.ones(units.count))
    return float(ChiSquare(df).sf(statistic))


def _further_terms(x: Design, z: Design) -> list[np.ndarray]:
    """The first regressors that z lacks, and the squares of the first numeric variables."""
    own = dict(zip(z.names, z.values.T, strict=True))
    lacking = [
        j
        for j, name in enumerate(x.names)
        if j != x.constant and not (name in own and np.array_equal(own[name], x.values[:, j]))
    ]
    others = x.values[:, lacking]
    is_dummy = _is_dummy(others)
    numeric = others[:, np.flatnonzero(~is_dummy)[:_MOST_TERMS]]
    dummies = others[:, np.flatnonzero(is_dummy)[:_MOST_TERMS]]
    scale = z.values[:, np.flatnonzero(~_is_dummy(z.values))[:_MOST_TERMS]]
    return [numeric, dummies, *((each - each.mean(axis=0)) ** 2 for each in (numeric, scale))]


def _is_dummy(columns: np.ndarray) -> np.ndarray:
    """Which columns have at most two values. Their first rows rule most out."""

    def two_valued(values: np.ndarray) -> np.ndarray:
        return np.all((values == values.min(axis=0)) | (values == values.max(axis=0)), axis=0)

    found = two_valued(columns[:_FIRST_ROWS])
    found[found] = two_valued(columns[:, found])
    return found


def _robust_over_classical(weighted: LeastSquaresFit, influence: Influence) -> float:
    """The largest HC2 error of a numeric regressor, over its classical one.

    That of a rare dummy rests on a few residuals, and would often be large by chance.
    """
    robust, classical = (covariance(influence, kind).bse for kind in ("HC2", "nonrobust"))
    return float(np.max((robust / classical)[~_is_dummy(weighted.data.x.values)], initial=0))


def _wide_ratio(n: int) -> float:
    """A ratio of the two errors that matters, and that a right model seldom gives with `n` rows."""
    return 1.25 + 4 / np.sqrt(n)
