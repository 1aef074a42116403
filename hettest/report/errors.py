"""What unequal variances and dependent rows do to the standard errors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hettest.exceptions import collected_doubts
from hettest.inference.dependence import Clustered
from hettest.inference.standard_errors import fit_covariance
from hettest.verdict.setting import Setting


def plain_errors(fit: Any, cov_type: str) -> np.ndarray:
    """The standard errors for independent rows, of a `Fit` that has coefficients."""
    if "influence" not in fit.abilities or not fit.data.x.width:
        return np.empty(0)
    with collected_doubts():
        return fit_covariance(fit, cov_type).bse


def error_table(fit: Any, setting: Setting) -> pd.DataFrame:
    """Each coefficient with its classical standard error, the user's own, and the advised one."""
    if "influence" not in fit.abilities or not fit.data.x.width:
        return pd.DataFrame()
    names, dependence = list(fit.data.x.names), setting.dependence
    columns = {"coef": fit.coef, "classical": plain_errors(fit, "nonrobust")}
    if (own := setting.given.reported) is not None:
        columns[f"yours ({own.cov_type})"] = own.bse.reindex(names).to_numpy()
    label = "robust"
    if isinstance(dependence, Clustered):
        label = "clustered"
        if not fit.data.clusters:
            fit = replace(fit, data=replace(fit.data, clusters=dependence.ways))
    columns[label] = robust = fit_covariance(fit).bse
    with np.errstate(invalid="ignore"):
        columns[f"{label} / classical"] = robust / columns["classical"]
    return pd.DataFrame(columns, index=names)
