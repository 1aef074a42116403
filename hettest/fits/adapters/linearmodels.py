"""Results of linearmodels: ``PanelOLS``, ``PooledOLS``, ``AbsorbingLS`` and ``IV2SLS``."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.model_data import ModelData
from hettest.fits.adapters import foreign
from hettest.fits.panel import absorb_dummies
from hettest.fits.protocol import Ability, Fit, Reported
from hettest.fits.solve import reproduce

_PACKAGE = "linearmodels"
_MANY_DUMMIES = 20
_CLASSICAL = ("unadjusted", "homoskedastic")
_COV_TYPES = {
    "heteroskedastic": "robust",
    "kernel": "HAC",
    "driscoll-kraay": "Driscoll-Kraay",
    "autocorrelation rob. cov.": "panel HAC",
}
_OTHER_IV = "LIML and GMM differ from two-stage least squares: test the same model's IV2SLS fit."
_OTHER_EFFECTS = "Only categories can be absorbed: move continuous variables to exog."


def adapt(source: Any, needs: Collection[Ability]) -> Fit | None:
    """A least-squares or two-stage least-squares fit, solved again."""
    model = getattr(source, "model", None)
    if foreign.is_a(model, _PACKAGE, "PanelOLS", "PooledOLS"):
        read, way_out = _panel, ""
    elif foreign.is_a(model, _PACKAGE, "IV2SLS"):
        read, way_out = _instrumental, ""
    elif foreign.is_a(model, _PACKAGE, "_IVModelBase"):
        read, way_out = _instrumental, _OTHER_IV
    elif foreign.is_a(model, _PACKAGE, "AbsorbingLS"):
        read, way_out = _absorbing, _OTHER_EFFECTS
    else:
        return None
    with foreign.reading(_PACKAGE):
        kind = source._cov_type.lower()
        kind = _COV_TYPES.get(kind, kind)
        data = read(source, kind)
        reported = None if kind in _CLASSICAL else Reported(kind, source.std_errors, source.pvalues)
    notes = foreign.driscoll_kraay_doubts() if kind == "Driscoll-Kraay" else ()
    if data.instruments is not None and (absorbed := _with_effects(data)) is not None:
        data, notes = absorbed[0], (*notes, absorbed[1])
    resid = source.resids.to_numpy()
    return reproduce(
        data, resid, _PACKAGE, coef=source.params, way_out=way_out, notes=notes, reported=reported
    )


def _panel(source: Any, cov_type: str) -> ModelData:
    """A panel's index gives its units and its order of time."""
    model = source.model
    y, whole = model.dependent.dataframe.iloc[:, 0], model._original_index
    rows = np.arange(len(y)) if len(y) == len(whole) else whole.get_indexer(y.index)
    data = _data(y, model.exog.dataframe, None, model.weights.values2d, rows, len(whole))
    units, time = (y.index.get_level_values(level).to_series(index=y.index) for level in (0, 1))
    effects = []
    if foreign.is_a(model, _PACKAGE, "PanelOLS"):
        declared = ((units, model.entity_effects), (time, model.time_effects))
        effects = [column for column, is_absorbed in declared if is_absorbed]
        if model.other_effects:
            effects.append(model._other_effect_cats.dataframe)
    if effects:
        data = data.declare(absorb=pd.concat(effects, axis=1))
    if cov_type == "clustered":
        data = foreign.with_clusters(data, source._deferred_cov.__self__._clusters)
    elif cov_type in ("Driscoll-Kraay", "panel HAC"):
        data = data.declare(cluster=units if cov_type == "panel HAC" else time)
    return foreign.with_panel_time(data, units, time)


def _instrumental(source: Any, cov_type: str) -> ModelData:
    model = source.model

    def beside_exog(part: Any) -> pd.DataFrame:
        values = np.hstack([model.exog.ndarray, part.ndarray])
        return pd.DataFrame(values, model.dependent.pandas.index, model.exog.cols + part.cols)

    instruments = beside_exog(model.instruments) if model.endog.shape[1] else None
    return _cross_section(source, cov_type, beside_exog(model.endog), instruments)


def _with_effects(data: ModelData) -> tuple[ModelData, str] | None:
    """IV2SLS cannot absorb effects, so a panel's units reach it as dummies."""
    dummies = data.x.dummies
    units = [dummies[1]] if dummies and dummies[1].count >= _MANY_DUMMIES else []
    data, notes = absorb_dummies(data, units)
    return (data, notes[0]) if notes else None


def _absorbing(source: Any, cov_type: str) -> ModelData:
    model = source.model
    x = model.exog.pandas[list(source.params.index)].set_axis(model.dependent.pandas.index)
    data, effects = _cross_section(source, cov_type, x, None), model._absorb_inter.cat
    return data.declare(absorb=effects.set_axis(x.index)) if effects.shape[1] else data


def _cross_section(
    source: Any, cov_type: str, x: pd.DataFrame, instruments: pd.DataFrame | None
) -> ModelData:
    model = source.model
    y, dropped = model.dependent.pandas.iloc[:, 0], np.asarray(model._drop_locs)
    data = _data(y, x, instruments, model.weights.ndarray, np.flatnonzero(~dropped), len(dropped))
    if cov_type == "HAC":
        return data.declare(time=pd.Series(data.rows, data.index, name="row"))
    clusters = source.cov_config.get("clusters") if cov_type == "clustered" else None
    return data if clusters is None else foreign.with_clusters(data, clusters)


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
