import os
import warnings
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import hettest as ht

os.environ["MPLBACKEND"] = "agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_xdist_auto_num_workers(config):
    """The whole suite runs on up to four cores, and tests named by their path in one process."""
    if config.args_source is pytest.Config.ArgsSource.ARGS:
        return 0
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")  # Or each worker's BLAS would take every core.
    return min(joblib.cpu_count(), 4)


def pytest_configure(config):
    config.addinivalue_line("markers", "ignoring(*codes): let warnings with these codes pass")


@pytest.fixture(autouse=True)
def _ignored_codes(request, monkeypatch):
    """Any other warning of ours stays an error."""
    codes = {code for mark in request.node.iter_markers("ignoring") for code in mark.args}

    def warn(message, *arguments, stacklevel):
        if message.code not in codes:
            warnings.warn(message, *arguments, stacklevel=stacklevel + 1)

    if codes:
        monkeypatch.setattr("hettest.exceptions.warnings", SimpleNamespace(warn=warn))


@pytest.fixture
def engel():
    return ht.datasets.load("engel")


@pytest.fixture
def survey():
    """61 rows with a number, a count, a label and a flag. The spread grows with x."""
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 3, 61)
    return pd.DataFrame(
        {
            "y": 1 + 2 * x + x * rng.normal(size=61),
            "x": x,
            "k": rng.integers(1, 4, 61),
            "g": rng.choice(list("abc"), 61),
            "flag": rng.random(61) < 0.5,
        }
    )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import sys

    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
