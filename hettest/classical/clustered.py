"""The form that a classical test takes with clusters, absorbed effects or survey weights.

Most of the tests add up z a(e), for centred variables z and a centred score a, such as e^2. A row's
influence on that sum is z a(e) - kappa (Hz) e. The second term is the effect of the fitted mean: H
is its projection, and kappa the slope of the mean score under a shift of e. It is zero for squares,
and for any score under symmetric errors.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hettest._data.design import Design
from hettest._linalg import Projection
from hettest._linalg.tolerances import NEGLIGIBLE
from hettest._thresholds import FEWEST_CLUSTERS
from hettest.classical.calibration import NULL, Calibration
from hettest.exceptions import InputError, Note
from hettest.fits.absorbed import AbsorbedFit
from hettest.fits.adapters import FitLike, as_fit
from hettest.fits.iv import IVFit
from hettest.fits.least_squares import LeastSquaresFit
from hettest.fits.observations import Observations
from hettest.fits.panel import Panel
from hettest.fits.protocol import Fit
from hettest.inference.clustered import (
    ClusterScores,
    Measure,
    Residualiser,
    Statistics,
    instrument_effect,
    marked_doubts,
)
from hettest.inference.dependence import Clustered, independent_units
from hettest.inference.hypothesis import HypothesisTest, Tail

# The shift by which a score's slope is measured, as a share of the mean absolute residual.
_SHIFT = 0.25


def tested_fit(source: FitLike, frame: Any) -> Fit:
    """`as_fit`, for a test with a clustered form: the fit of its `Panel`.

    A fit that declares no clusters stays as it is, dummies and all, for the textbook's statistic.
    """
    fit = as_fit(source, frame)
    return Panel.of(fit).fit if Panel(fit).clusters or fit.data.absorbed else fit


def is_clustered(fit: Fit) -> bool:
    """Whether a fit calls for the clustered form."""
    panel = Panel(fit)
    return bool(panel.clusters) or (fit.data.sample_weights is not None and not panel.is_series)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores:
    """What a classical test adds up.

    Attributes
    ----------
    resid, measure
        The residuals of all the rows, and the function a.
    rows, columns
        The rows that take part, and an orthonormal z on those.
    variables : Design or None
        The user's own variables behind the columns, on all the rows.
    residualiser : callable or None
        For some rows, the function that turns errors on them into residuals.
    is_projection : bool
        Whether that function is I - H. A quantile fit's is not, and does not move its own loss.
    """

    resid: np.ndarray
    measure: Measure
    columns: np.ndarray
    rows: np.ndarray | slice
    variables: Design | None
    residualiser: Callable[[np.ndarray], Residualiser] | None
    is_projection: bool = True


def mean_residualiser(fit: Fit) -> Callable[[np.ndarray], Residualiser] | None:
    """`Scores.residualiser` for a least-squares fit. With absorbed effects it takes all rows."""
    if not isinstance(fit, LeastSquaresFit):
        return None
    x, survey, total = fit.data.x, fit.data.sample_weights, fit.total_weights

    def on(rows: np.ndarray) -> Residualiser:
        root = np.ones(len(rows)) if survey is None else np.sqrt(survey[rows])
        if isinstance(fit, AbsorbedFit):
            sd = 1 / fit.sqrt_weights
            return lambda e: fit.projection.residuals(fit.within((e * sd).T).T / sd * root) / root
        weights = None if total is None else total[rows]
        space = Projection(x.values[rows], constant=x.constant is not None, weights=weights)
        return space.residuals if survey is None else lambda e: space.residuals(e * root) / root

    return on


def clustered_test(
    fit: Fit,
    scores: Scores,
    calibration: Calibration,
    *,
    tail: Tail | None = None,
    null: str = NULL,
    notes: Iterable[Note] = (),
    **labels: Any,
) -> HypothesisTest:
    """The test that the clusters' sums of `scores` have mean zero. A `tail` makes it signed."""
    panel, variables = Panel(fit), scores.variables
    summed = _cluster_scores(panel, scores)
    values = np.empty((fit.nobs, 0)) if variables is None else variables.values
    notes = [*fit.notes, *notes, *panel.notes(values)]
    if variables is not None and summed.count >= FEWEST_CLUSTERS:
        notes += marked_doubts(values, variables.names, summed.dependence)
    if fit.has_estimated_weights:
        text = "This p-value takes the weights as known, though they were estimated."
        notes.append(Note(text, "estimated-weights"))
    units = f"clusters ({summed.count:,})" if isinstance(summed.dependence, Clustered) else "rows"
    return Statistics(summed, [0 if tail else range(summed.width)]).test(
        "auto" if calibration.method == "asymptotic" else "permutation",
        calibration.resampler,
        null=null.format(errors=fit.weighted("errors")),
        assumptions=f"independent {units}, a correct mean",
        tail=tail or "upper",
        notes=notes,
        **labels,
    )


def _cluster_scores(panel: Panel, scores: Scores) -> ClusterScores:
    fit, seen = panel.fit, Observations.of(panel)
    used, columns = np.zeros(fit.nobs), np.zeros((fit.nobs, scores.columns.shape[1]))
    used[scores.rows], columns[scores.rows] = 1, scores.columns
    if not used.all():
        seen = seen.take(np.flatnonzero(seen.of_rows(used) == 1))
    if not len(seen):
        raise InputError("No absorbed group has two rows to compare.")
    resid = seen.transform @ scores.resid
    step = _SHIFT * np.abs(resid).mean()  # A difference, since |e| and log e^2 are not smooth
    slopes = (scores.measure(resid + step) - scores.measure(resid - step)) / (2 * step or 1.0)
    kappa = float(np.average(slopes, weights=seen.weights)) * scores.is_projection
    kappa *= abs(kappa) > NEGLIGIBLE * np.abs(slopes).mean()
    return ClusterScores(
        fit=fit,
        seen=seen,
        dependence=independent_units(panel),
        columns=columns,
        resid=resid,
        measure=scores.measure,
        effect=_mean_effect(fit, scores, seen, slopes, kappa),
        # Absorbed effects leave no regressor that varies only between clusters, so little leverage.
        residualiser=None if fit.data.absorbed else scores.residualiser,
        kappa=kappa,
        keys=() if scores.variables is None else (scores.variables.values,),
    )


def _mean_effect(
    fit: Fit, scores: Scores, seen: Observations, slopes: np.ndarray, kappa: float
) -> Callable[[np.ndarray], np.ndarray] | None:
    """kappa (Hz) e for each row, and after instrumental variables their own effect too."""
    residuals = None
    if scores.residualiser and scores.is_projection and (kappa or isinstance(fit, IVFit)):
        residuals = scores.residualiser(np.arange(fit.nobs))
    effects: list[Callable[[np.ndarray], np.ndarray]] = []
    if residuals is not None:
        survey = 1.0 if fit.data.sample_weights is None else fit.data.sample_weights

        def of_projection(z: np.ndarray) -> np.ndarray:
            on_rows = seen.transform.T @ z / survey
            return kappa * (on_rows - residuals(on_rows)) * survey * scores.resid

        effects.append(of_projection)
    if isinstance(fit, IVFit):
        x = fit.regressors.T * fit.sqrt_weights
        x = seen.transform @ (x if residuals is None else residuals(x)).T
        effects.append(instrument_effect(fit, slopes[:, None] * x))
    return (lambda z: np.sum([effect(z) for effect in effects], axis=0)) if effects else None
