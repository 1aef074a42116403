import os
import subprocess
import sys

import numpy as np
import pytest

import hettest as ht
from hettest._limits import current_limits
from hettest._parallel import run_tasks

UNDER_A_CAP = """
import resource
import numpy as np, pandas as pd, hettest as ht
n = 300_000
rng = np.random.default_rng(0)
data = pd.DataFrame({"y": rng.random(n), "x": rng.random(n), "id": np.arange(n)})
data = data.assign(name="n" + data.id.astype(str), a=data.id % 900, b=data.id % 907)
small = ht.DQR.from_formula("y ~ x", data[:50]).fit()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 500_000_000,) * 2)
for call in (
    lambda: ht.DQR.from_formula("y ~ C(id)", data),
    lambda: ht.FGLS.from_formula("y ~ x", data, scale="~ name"),
    lambda: ht.diagnose("y ~ C(a):C(b)", data=data),
    lambda: ht.DQR.from_formula("y ~ C(a)", data),
    lambda: ht.DQR(np.broadcast_to(1.0, 10**9), np.broadcast_to(1.0, 10**9)),
    lambda: small.test_heteroskedasticity(n_resamples=10**9),
    lambda: small.model.fit(n_quantiles=10**9),
):
    try:
        call()
    except ht.InputError as error:
        print(str(error).split()[-1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_huge_jobs_are_refused_before_they_allocate():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
    found = subprocess.check_output([sys.executable, "-c", UNDER_A_CAP], env=environment, text=True)
    names = ["LEVELS", "LEVELS", "COLUMNS", "CELLS", "ROWS", "RESAMPLES", "QUANTILES"]
    assert found.split() == [f"HETTEST_MAX_{name}." for name in names]


def test_a_limit_is_raised_by_assignment_or_by_the_environment(survey, monkeypatch):
    monkeypatch.setattr(ht.limits, "levels", 2)
    with pytest.raises(ht.InputError, match=r"'g' has 3 levels.*hettest\.limits\.levels"):
        ht.DQR.from_formula("y ~ g", survey)
    monkeypatch.setenv("HETTEST_MAX_LEVELS", "3")
    assert ht.DQR.from_formula("y ~ g", survey).exog.shape == (61, 3)


def test_a_formula_that_explodes_is_refused_before_it_expands():
    data = {f"x{j}": np.arange(5.0) for j in range(40)}
    with pytest.raises(ht.InputError, match="expands to"):
        ht.DQR.from_formula("x0 ~ " + " * ".join(data), data)


def test_workers_have_the_callers_limits(monkeypatch):
    monkeypatch.setattr(ht.limits, "levels", 7)
    seen = run_tasks(lambda: current_limits()["levels"], [(), ()], n_jobs=2, prefer="processes")
    assert list(seen) == [7, 7]


def test_smoothing_that_would_take_too_long_is_refused():
    y, x, z = np.random.default_rng(0).normal(size=(3, 300_000))
    with pytest.raises(ht.InputError, match="Smoothing 300,000 rows"):
        ht.NPHetMeasure.from_formula("y ~ x + z", {"y": y, "x": x, "z": z}).fit()
