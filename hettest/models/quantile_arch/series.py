"""Checks that the rows are one unbroken series of returns, oldest first, and of a fit to it."""

import numpy as np

from hettest._data.model_data import ModelData
from hettest._data.time import Calendar
from hettest._linalg import is_constant, ratio
from hettest._linalg.tolerances import TIED
from hettest.exceptions import InputError, doubt
from hettest.inference.assumptions import plain_correlation
from hettest.models.quantile_arch.memory import LargestNormal
from hettest.models.quantile_arch.past import TESTED_DECAYS, Past
from hettest.models.quantile_arch.statistics import Autoregression
from hettest.models.quantile_arch.variants import Variant

_PLAIN_PVALUE, _PLAIN_Z = 0.01, 3.0
# An autocorrelation r gives sizes one of about r^2, which adds r^2 sqrt(n) to the test's z score.
_HARMFUL_SHIFT = 0.6
# Fewer rows show no clustering, and more would take longer to check than to fit.
_FEWEST_TO_CHECK, _MOST_TO_CHECK = 50, 50_000


def check_unbroken(data: ModelData) -> None:
    """Refuse a missing row inside the series, and a dated index that does not run forwards."""
    breaks = np.flatnonzero(np.diff(data.rows) > 1)
    if breaks.size:
        count = data.rows[-1] - data.rows[0] + 1 - len(data.rows)
        raise InputError(
            f"The series has a gap: values are missing (NaN) after row {data.index[breaks[0]]} "
            f"({count:,} in all). Closing it would pair rows that are not neighbours. Fill the "
            "gap, use an unbroken stretch, or drop the rows yourself if they are holidays."
        )
    calendar = Calendar.of_index(data.index)
    if calendar is not None and (disorder := calendar.disorder()):
        raise InputError(
            f"{disorder} Lags need one series in time order, oldest first: call sort_index() "
            "before computing returns."
        )


def check_variation(
    past: Past, sizes: np.ndarray, resid: np.ndarray, taus: np.ndarray, name: str
) -> None:
    """Refuse sizes that vary too little to be regressed on their `past`."""
    response = sizes[past.lags :]
    if np.ptp(response) <= TIED * response.max():
        raise InputError(
            f"The absolute value of {name} is constant, so it has no variance to study."
        )
    ends = np.quantile(response, [min(taus[0], 0.25), taus[-1]])
    if is_constant(ends) and np.mean(response == ends[0]) > 0.5:
        raise InputError(
            f"{np.mean(response == ends[0]):.0%} of {name} is zero, or of one size, so every "
            "quantile is the same. Use returns over longer periods, or raise n_quantiles."
        )
    if past.asymmetric and not resid[:-1].min() < 0 < resid[:-1].max():
        raise InputError(
            f"asymmetric=True needs both gains and losses, and {name} has one sign. Use returns, "
            'or remove the mean with "ret ~ 1".'
        )
    if not Autoregression.on(response[None], past.regressors(sizes, resid)[None]).regular[0]:
        advice = "Use fewer lags, or a smaller memory." if past.decay else "Use fewer lags."
        raise InputError(
            f"The lags of the absolute value of {name} are collinear: it repeats a pattern, "
            f"or is nearly always zero. {advice}"
        )


def clustering_left(errors: np.ndarray) -> float | None:
    """The p-value of the rank test for ARCH with memory in `errors`, if it is plainly small."""
    if len(errors) < _FEWEST_TO_CHECK:
        return None
    variant = Variant("rank", 1, 1, np.empty(0), signed=True, decays=TESTED_DECAYS)
    # The limit correlation of two memories, for independent errors.
    d, e = np.array(TESTED_DECAYS[:-1]), np.array(TESTED_DECAYS[1:])
    limit = LargestNormal(np.sqrt((1 - d**2) * (1 - e**2)) / (1 - d * e))
    pvalue = limit.sf(variant.values(errors[None, -_MOST_TO_CHECK:])[0])
    return pvalue if pvalue < _PLAIN_PVALUE else None


def level_doubts(data: ModelData, resid: np.ndarray) -> list[str]:
    """Warn of a series that is not centred on zero, or whose level its past predicts."""
    centred = resid - resid.mean()
    products = centred[1:] * centred[:-1] / (centred @ centred)
    correlation = products.sum()
    # Its z score, with a standard error that holds under ARCH. Winsorising tames heavy tails.
    z = float(ratio(correlation, np.linalg.norm(products)))
    is_plain = abs(z) > _PLAIN_Z or plain_correlation(resid) * correlation > 0
    positive = data.y.min() > 0
    name = repr(data.y_name)
    if correlation > (0.5 if positive else 0.8) and (is_plain or z > 2):
        message = (
            f"{name} looks like prices rather than returns: its autocorrelation is "
            f"{correlation:.2f}. ARCH describes changes, so use np.log(price).diff()."
        )
    elif resid.min() > 0 and len(resid) >= 20:
        message = (
            f"{name} is always positive, like prices or gross returns, and no mean was removed. "
            'Use returns, or a mean model such as "ret ~ 1".'
        )
    elif is_plain and correlation**2 * np.sqrt(len(resid)) > _HARMFUL_SHIFT:
        message = (
            f"{name} has an autocorrelation of {correlation:.2f}, which the test can mistake for "
            'ARCH. Add lags to the mean model, as in "ret ~ ret.shift(1)".'
        )
    else:
        return []
    return [doubt(message)]
