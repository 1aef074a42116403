"""Results of linearmodels: ``PanelOLS``, ``PooledOLS``, ``AbsorbingLS`` and ``IV2SLS``."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.model_data import ModelData
from hettest._thresholds import MANY_GROUPS
from hettest.exceptions import Note
from hettest.fits.adapters import foreign
from hettest.fits.adapters.covariances import CovarianceType, covariance_type
from hettest.fits.panel import absorb_dummies
from hettest.fits.protocol import Ability, Fit
from hettest.fits.solve import reproduce

_PACKAGE = "linearmodels"
_OTHER_EFFECTS = "Only categories can be absorbed: move continuous variables to exog."


def adapt(source: Any, needs: Collection[Ability]) -> Fit | None:
    """A least-squares or two-stage least-squares fit, solved again."""
    model = getattr(source, "model", None)
    if foreign.is_a(model, _PACKAGE, "PanelOLS", "PooledOLS"):
        read, way_out = _panel, ""
    elif foreign.is_a(model, _PACKAGE, "IV2SLS", "_OLS"):
        read, way_out = _instrumental, ""
    elif foreign.is_a(model, _PACKAGE, "AbsorbingLS"):
        read, way_out = _absorbing, _OTHER_EFFECTS
    else:
        return None
    with foreign.reading(_PACKAGE):
        covariance = covariance_type(_PACKAGE, source._cov_type)
        data = read(source, covariance)
        reported = covariance.reported(source.params.index, source.std_errors, source.pvalues)
    notes = covariance.doubts()
    if data.instruments is not None:
        data, absorbed = _with_effects(data)
        notes += tuple(absorbed)
    resid = source.resids.to_numpy()
    return reproduce(
        data, resid, _PACKAGE, coef=source.params, way_out=way_out, notes=notes, reported=reported
    )


def _panel(source: Any, covariance: CovarianceType) -> ModelData:
    """A panel's index gives its units and its order of time."""
    model = source.model
    y, rows = model.dependent.dataframe.iloc[:, 0], np.flatnonzero(model.not_null)
    if len(rows) > len(y):
        rows = rows[~model._singleton_index]
    data = _data(y, model.exog.dataframe, None, model.weights.values2d, rows, len(model.not_null))
    units, time = (y.index.get_level_values(level).to_series(index=y.index) for level in (0, 1))
    effects = []
    if foreign.is_a(model, _PACKAGE, "PanelOLS"):
        declared = ((units, model.entity_effects), (time, model.time_effects))
        effects = [column for column, is_absorbed in declared if is_absorbed]
        if model.other_effects:
            effects.append(model._other_effect_cats.dataframe)
    if effects:
        data = data.declare(absorb=pd.concat(effects, axis=1))
    clusters = _clusters(data, getattr(source._deferred_cov.__self__, "_clusters", None))
    return covariance.declare(data, clusters=clusters, units=units, time=time)


def _instrumental(source: Any, covariance: CovarianceType) -> ModelData:
    model = source.model

    def beside_exog(part: Any) -> pd.DataFrame:
        values = np.hstack([model.exog.ndarray, part.ndarray])
        return pd.DataFrame(values, model.dependent.pandas.index, model.exog.cols + part.cols)

    instruments = beside_exog(model.instruments) if model.endog.shape[1] else None
    return _cross_section(source, covariance, beside_exog(model.endog), instruments)


def _with_effects(data: ModelData) -> tuple[ModelData, list[Note]]:
    """IV2SLS cannot absorb effects, so a panel's units reach it as dummies."""
    dummies = data.x.dummies
    units = [dummies[1]] if dummies and dummies[1].count >= MANY_GROUPS else []
    return absorb_dummies(data, units)


def _absorbing(source: Any, covariance: CovarianceType) -> ModelData:
    model = source.model
    x = model.exog.pandas[list(source.params.index)].set_axis(model.dependent.pandas.index)
    data, effects = _cross_section(source, covariance, x, None), model._absorb_inter.cat
    return data.declare(absorb=effects.set_axis(x.index)) if effects.shape[1] else data


def _cross_section(
    source: Any, covariance: CovarianceType, x: pd.DataFrame, instruments: pd.DataFrame | None
) -> ModelData:
    model = source.model
    y, dropped = model.dependent.pandas.iloc[:, 0], np.asarray(model._drop_locs)
    data = _data(y, x, instruments, model.weights.ndarray, np.flatnonzero(~dropped), len(dropped))
    return covariance.declare(data, clusters=_clusters(data, source.cov_config.get("clusters")))


def _clusters(data: ModelData, codes: Any) -> pd.DataFrame | None:
    """Where none are named, linearmodels numbers the rows, which gives its robust covariance."""
    if codes is None or np.array_equal(codes, np.arange(len(data.y))):
        return None
    return foreign.named_groups(data, codes)


def _data(
    y: pd.Series,
    x: pd.DataFrame,
    instruments: pd.DataFrame | None,
    weights: np.ndarray,
    rows: np.ndarray,
    total: int,
) -> ModelData:
    """linearmodels keeps no frame, so names are looked up in the index and the model's columns."""
    frame = pd.concat([y, x, instruments], axis=1)
    frame = foreign.with_levels(frame.loc[:, ~frame.columns.duplicated()], y.index)
    return foreign.from_frames(
        y, x, instruments, weights, rows=rows, total=total, source=frame, labelled=True
    )
