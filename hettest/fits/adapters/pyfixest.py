"""Results of pyfixest's ``feols``, with their effects, weights, instruments and clusters."""

import sys
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import pandas as pd

from hettest._data.frames import snapshot
from hettest._data.model_data import ModelData
from hettest.exceptions import InputError, Note, code_of
from hettest.fits.adapters import foreign
from hettest.fits.adapters.covariances import CovarianceType, covariance_type
from hettest.fits.protocol import Ability, Fit
from hettest.fits.solve import reproduce


def adapt(source: Any, needs: Collection[Ability]) -> Fit | None:
    """A least-squares or IV fit, solved again."""
    if not foreign.is_a(source, "pyfixest", "Feols"):
        return None
    if type(source).__name__ not in ("Feols", "Feiv"):  # Its Poisson and logit fits inherit.
        return None
    with foreign.reading("pyfixest"):
        _check_options(source)
        # IV_Diag() overwrites the detail of a classical covariance, but not its errors.
        name = "iid" if source._vcov_type == "iid" else source._vcov_type_detail
        covariance = covariance_type("pyfixest", name)
        data, resid = _with_dependence(_data(source), covariance, source), source.resid()
        reported = covariance.reported(source._coefnames, source._se, source._pvalue)
        coef = pd.Series(source._beta_hat, source._coefnames, dtype=float)
    notes = covariance.doubts()
    fit = reproduce(data, resid, "pyfixest", coef=coef, notes=notes, reported=reported)
    if not (data.absorbed and source._drop_singletons):
        return fit
    return replace(fit, notes=tuple(map(_or_singletons, fit.notes)))


def _check_options(source: Any) -> None:
    if not (hasattr(source, "_data") and hasattr(source, "_u_hat")):
        raise InputError(
            "This pyfixest fit has not kept its data. Fit it again without lean=True or "
            "store_data=False."
        )
    if source._method == "did2s":
        raise InputError(
            "The response of a did2s fit was itself estimated, which no test here allows for. "
            "Test the regression with both sets of effects."
        )
    if source._has_weights and source._weights_type == "fweights":
        raise InputError(
            "Frequency weights stand for repeated rows, and the tests need the rows themselves. "
            f"Fit df.loc[df.index.repeat(df[{source._weights_name!r}])] without weights."
        )


def _data(source: Any) -> ModelData:
    """pyfixest numbers the rows afresh, so further variables are matched to them by position."""
    frame = source._data
    instruments = None
    if source._is_iv:
        instruments = _columns(source, source._coefnames_z, "first_stage")
    data = foreign.from_frames(
        source._Y_untransformed.iloc[:, 0],
        _columns(source, source._coefnames, "second_stage"),
        instruments,
        source._weights,
        rows=frame.index.to_numpy(),
        total=len(frame) + len(source._na_index),
        source=snapshot(frame),
        labelled=False,
    )
    if not source._has_fixef:
        return data
    effects = []
    for name in map(str.strip, source._fixef.split("+")):
        column = name.replace("^", "_")
        values = frame[column] if column in frame else source._fe[f"__fixed_effect__({column})"]
        effects.append(values.rename(name))
    return data.declare(absorb=pd.concat(effects, axis=1))


def _columns(source: Any, names: list[str], stage: str) -> pd.DataFrame:
    """Regressors or instruments as they were before demeaning, which pyfixest does not keep."""
    frame, names = source._data, list(map(str, names))
    if not source._has_fixef:
        return (source._Zd if stage == "first_stage" else source._Xd)[names]
    if set(names) <= set(frame.columns):
        return frame[names]
    builtins = vars(sys.modules["pyfixest.estimation.formula.model_matrix"])
    context = {"log": builtins["log"], "i": builtins["factor_interaction"], **source._context}
    try:
        # Centres and knots are kept. The levels that i() remembers lack its own reference.
        spec = source._model_spec[stage].rhs.update(encoder_state={}, structure=None)
        matrix = spec.get_model_matrix(frame, context=context)
        return pd.DataFrame(matrix).loc[frame.index, names]
    except Exception as error:  # The formula's own code may raise anything.
        raise InputError(
            f"Cannot build the regressors of this pyfixest fit again from its rows ({error}). Add "
            "lags and other computed terms to the frame as columns, and fit it again."
        ) from error


def _with_dependence(data: ModelData, covariance: CovarianceType, source: Any) -> ModelData:
    """`data`, with the clusters or the order of time that the fit's covariance declares."""
    if covariance.has_independent_rows:
        return data
    if covariance.meaning == "clustered":
        return covariance.declare(data, clusters=source._cluster_df[source._clustervar])
    units = None if source._panel_id is None else source._data[source._panel_id]
    return covariance.declare(data, units=units, time=source._data[source._time_id])


def _or_singletons(note: Note) -> Note:
    """pyfixest does not record why it dropped a row."""
    if code_of(note) != "dropped":
        return note
    text = "{count:,} rows were dropped by pyfixest, as incomplete or as alone in their group."
    return note.reworded(text.format(**note.fields))
