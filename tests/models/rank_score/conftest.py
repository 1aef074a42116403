import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    """The sample whose statistics R's quantreg gave."""
    r = np.random.RandomState(5)
    x, z = r.normal(size=80), r.uniform(size=80)
    return pd.DataFrame({"y": 0.5 * x + np.exp(z) * r.normal(size=80), "x": x, "z": z})
