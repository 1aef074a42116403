import numpy as np
import pandas as pd
import pytest

import hettest as ht


@pytest.fixture
def frame():
    """Regressors of each kind, a mean `m`, and standard normal errors `e`."""
    rng = np.random.default_rng(0)
    n = 400
    data = pd.DataFrame(
        {
            "x": rng.random(n),
            "z": rng.normal(size=n),
            "w": rng.lognormal(size=n),
            "d": rng.integers(2, size=n).astype(float),
            "g": rng.choice(["a", "b", "c"], n),
            "e": rng.normal(size=n),
        }
    )
    data["m"] = 1 + 2 * data.x + data.z + data.w
    data["y"] = data.m + (1 + 3 * data.x) * data.e
    return data


@pytest.fixture(scope="session")
def engel():
    return ht.datasets.load("engel")


@pytest.fixture(scope="session")
def on_engel(engel):
    return ht.diagnose("foodexp ~ income", data=engel, n_resamples=99)
