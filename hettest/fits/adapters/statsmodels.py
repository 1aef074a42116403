"""Results of statsmodels: least squares, and time series models."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from hettest._data.build import from_arrays
from hettest._data.design import Design
from hettest._data.frames import as_frame, snapshot
from hettest._data.model_data import ModelData
from hettest._linalg.tolerances import NEGLIGIBLE
from hettest.exceptions import InputError
from hettest.fits.adapters import foreign
from hettest.fits.adapters.covariances import CovarianceType, covariance_type
from hettest.fits.adapters.series import RESIDUALS
from hettest.fits.protocol import Ability, Fit
from hettest.fits.residuals import ResidualSeries
from hettest.fits.solve import reproduce, solve

# Weights are rescaled beyond this, since the residuals' fourth powers must fit in a float.
_LARGEST_WEIGHT = 1e30


def adapt(source: Any, needs: Collection[Ability]) -> Fit | None:
    """A least-squares result, solved again; or the residuals of a state space model."""
    model = getattr(source, "model", None)
    if not _is_a(model, "Model"):
        return None
    assert model is not None
    if model.endog is None:
        raise InputError("The fit has lost its data to remove_data(): fit the model again.")
    if _is_a(model, "MLEModel") and not needs:
        with foreign.reading("statsmodels"):
            burn = _start_up(source)
        return ResidualSeries.of(source.resid, burn, notes=(RESIDUALS,))
    if _is_a(model, "AutoReg") and needs:
        return _autoregression(source)
    if not _is_a(model, "WLS"):
        return None
    results = getattr(source, "_results", source)
    if not _is_a(results, "RegressionResults") or getattr(results, "regularized", False):
        raise InputError("fit must be a least-squares fit, not a regularized one. Call .fit().")
    covariance = covariance_type("statsmodels", results.cov_type)
    data = _with_dependence(_data(model), covariance, results)
    reported = covariance.reported(data.x.names, results.bse, results.pvalues)
    notes = covariance.doubts()
    if model.rank < data.x.width:  # Its pseudo-inverse may have dropped a column that we keep.
        return solve(data, notes=(*data.dropped(), *notes), reported=reported)
    resid = (model.endog - model.exog @ results.params)[_weights(model) != 0]
    return reproduce(data, resid, "statsmodels", notes=notes, reported=reported)


def _start_up(results: Any) -> int:
    """How many rows a state space model needs to find its level, which their residuals hold.

    statsmodels counts missing rows too, though only a value that is seen can settle a state.
    """
    burn, ssm = results.loglikelihood_burn, results.model.ssm
    kalman, seen = results.filter_results, ~np.isnan(results.model.endog[:, 0])
    if results.nobs_diffuse or seen[:burn].all():
        return max(burn, results.nobs_diffuse)
    first = int(np.argmax(seen))
    is_diffuse = np.isclose(np.diag(kalman.initial_state_cov) / kalman.scale, ssm.initial_variance)
    unsettled, burn = np.eye(ssm.k_states)[:, is_diffuse], first + burn
    for t in range(first, len(seen)):
        loading = kalman.design[0, :, min(t, kalman.design.shape[2] - 1)]
        revealed = loading @ unsettled
        if seen[t] and np.linalg.norm(revealed) > NEGLIGIBLE * np.linalg.norm(loading):
            unsettled, burn = unsettled @ linalg.null_space(revealed[None]), max(burn, t + 1)
        unsettled = kalman.transition[:, :, 0] @ unsettled
    return burn


def _autoregression(results: Any) -> Fit:
    """An AutoReg or ARDL result, as the regression on its lags."""
    model = results.model
    with foreign.reading("statsmodels"):
        total, labels, y = len(model.endog), model.data.row_labels, np.ravel(model._y)
        rows = np.arange(total - len(y), total)
        index = pd.Index(rows) if labels is None else labels[rows]
        x = pd.DataFrame(model._x, index, _distinct(model.exog_names))
    response = pd.Series(y, index, name=str(model.endog_names))
    data = foreign.from_frames(
        response, x, None, np.ones(len(y)), rows=rows, total=total, labelled=labels is not None
    )
    data = data.declare(time=pd.Series(rows, index, name="row"))
    resid = y - x.to_numpy() @ np.asarray(results.params)
    return reproduce(data, resid, "statsmodels")


def plain_residuals(source: Any) -> ResidualSeries | None:
    """The residuals of an OLS fit so plain that solving it again would only take time.

    It has independent rows, none of them dropped, and is neither ill-conditioned nor near perfect.
    """
    model: Any = getattr(source, "model", None)
    if not _is_a(model, "OLS") or model.endog is None or not hasattr(source, "eigenvals"):
        return None
    independent = covariance_type("statsmodels", source.cov_type).has_independent_rows
    if not independent or source.df_resid < 2 or len(getattr(model.data, "missing_row_idx", ())):
        return None
    spectrum, size = source.eigenvals, np.abs(model.endog).max()
    if not (spectrum[-1] > NEGLIGIBLE * spectrum[0] and source.resid.std() > 1e-3 * size > 0):
        return None
    series = ResidualSeries.of(source.resid)
    return replace(series, data=replace(series.data, source=_frame(model)))


def _data(model: Any) -> ModelData:
    dropped = np.asarray(getattr(model.data, "missing_row_idx", ()), dtype=np.intp)
    rows = np.delete(np.arange(len(model.endog) + dropped.size), dropped)
    labels, formula = model.data.row_labels, getattr(model, "formula", None)
    index = pd.Index(rows) if labels is None else labels
    weights = _weights(model)
    if weights.max() > 0 and not 1 / _LARGEST_WEIGHT < weights.max() < _LARGEST_WEIGHT:
        weights = weights / weights.max()
    named = pd.Series(weights, index) if np.any(weights != 1) else None
    found = from_arrays(model.endog, model.exog, weights=named)
    x = found.x
    if x.width and (labels is not None or list(model.exog_names) != list(x.names)):
        x = Design.from_matrix(x.values, _distinct(model.exog_names))
    return replace(
        found,
        y_name=str(model.endog_names),
        x=x if formula is None else _with_terms(x, model),
        index=index[found.rows] if found.n_dropped else index,
        rows=rows[found.rows],
        n_dropped=dropped.size + found.n_dropped,
        formula=formula if isinstance(formula, str) else None,
        source=_frame(model),
        labelled=labels is not None,
    )


def _with_terms(x: Design, model: Any) -> Design:
    """Each column's term, from patsy's own record: its contrasts may name columns anyhow."""
    info: Any = getattr(model.data, "design_info", None) or getattr(model.data, "model_spec", None)
    if not foreign.is_a(info, "patsy", "DesignInfo") or len(info.column_names) != x.width:
        return foreign.with_terms(x)
    terms = [term for term, at in info.term_slices.items() for _ in range(at.start, at.stop)]
    kinds = [{info.factor_infos[factor].type for factor in term.factors} for term in terms]
    categorical = tuple("categorical" in kind for kind in kinds)
    return replace(x, terms=tuple(term.name() for term in terms), categorical=categorical)


def _weights(model: Any) -> np.ndarray:
    return np.broadcast_to(model.weights, len(model.endog))


def _frame(model: Any) -> pd.DataFrame | None:
    try:
        return snapshot(as_frame(getattr(model.data, "frame", None)))
    except InputError:  # statsmodels takes any mapping, such as one with a matrix in it.
        return None


def _with_dependence(data: ModelData, covariance: CovarianceType, results: Any) -> ModelData:
    """`data`, with the clusters or the order of time that the fit's covariance declares."""
    if covariance.has_independent_rows or covariance.meaning == "serial":
        return covariance.declare(data)
    groups, weighted = results.cov_kwds.get("groups"), _weights(results.model) != 0
    given = np.asarray(results.cov_kwds["time"] if groups is None else groups)
    if len(given) != len(weighted):
        raise InputError(
            f"The fit's cov_kwds have {len(given):,} values for its {len(weighted):,} rows, so its "
            "standard errors are wrong. Fit it again, with one value for each complete row."
        )
    if covariance.meaning == "panel" and groups is None:  # A unit starts where time steps back.
        given = np.cumsum(np.r_[False, given[1:] < given[:-1]])
    named = foreign.named_groups(data, given[weighted])
    if covariance.meaning == "panel":
        return covariance.declare(data, units=named.iloc[:, 0])
    return covariance.declare(data, clusters=named, time=named.iloc[:, 0])


def _is_a(value: Any, name: str) -> bool:
    return foreign.is_a(value, "statsmodels", name)


def _distinct(labels: Any) -> list[str]:
    names = [str(label) for label in labels]
    return [f"{name}_{j}" if name in names[:j] else name for j, name in enumerate(names)]
