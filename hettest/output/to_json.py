"""Values as strict JSON: no NaN, no infinity, no numpy types."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def jsonable(value: Any) -> Any:
    """`value` in plain Python types. What is missing or infinite becomes None."""
    if isinstance(value, pd.DataFrame):
        return {str(label): jsonable(row) for label, row in value.astype(object).iterrows()}
    if isinstance(value, Mapping | pd.Series):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [jsonable(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, bool | int | str) else str(value)
