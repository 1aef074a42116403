"""One table of coefficients and standard errors, by every estimator that allows for the spread."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hettest._data.least_squares import LeastSquaresFit, as_least_squares
from hettest.inference.robust import COV_TYPES, least_squares_root


def standard_errors(fit: LeastSquaresFit, cov_type: str) -> np.ndarray:
    """The standard errors of ``fit.coef``."""
    return np.linalg.norm(least_squares_root(fit, cov_type)[0], axis=1)


def compare_estimators(fit: Any, data: Any = None) -> pd.DataFrame:
    """Set OLS, its robust standard errors, FGLS and DQR side by side."""
    from hettest.models.dqr import DQR
    from hettest.models.fgls import FGLS

    fit = as_least_squares(fit, data)
    columns = {"OLS": fit.coef} | {c: standard_errors(fit, c) for c in COV_TYPES}
    for model in (FGLS, DQR):
        results = model._from_data(replace(fit.data, z=None, extra={})).fit()
        columns |= {model.__name__: results.coef, f"{model.__name__} se": results.bse.to_numpy()}
    return pd.DataFrame(columns, index=list(fit.data.x.names))
