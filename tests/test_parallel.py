import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest

import hettest as ht
from hettest import InputError, _parallel
from hettest import simulation as sim
from hettest._parallel import run_tasks
from hettest.inference.resampling import NormalDraws, Permutations, Resampler

TASKS = [(k,) for k in range(12)]


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
def test_results_come_in_order(backend):
    with joblib.parallel_config(backend=backend):
        assert list(run_tasks(pow, TASKS, (2,), n_jobs=2)) == [k**2 for k in range(12)]


def test_a_backend_that_cannot_stream():
    class Batched(joblib.parallel.ThreadingBackend):
        supports_return_generator = False

    with joblib.parallel_config(backend=Batched(), n_jobs=2):
        assert list(run_tasks(abs, [(-k,) for k in range(40)])) == list(range(40))


def test_n_jobs_from_joblibs_configuration():
    barrier = threading.Barrier(2)
    with joblib.parallel_config(n_jobs=2):
        assert sorted(run_tasks(barrier.wait, [(20,), (20,)])) == [0, 1]


def test_processes_get_writable_arrays():
    def writable(k, x):
        return x.flags.writeable

    assert all(run_tasks(writable, TASKS[:2], (np.zeros(300_000),), n_jobs=2, prefer="processes"))


def test_a_nested_run_stays_in_its_worker():
    def outer(k):
        return set(run_tasks(threading.get_ident, [()] * 4, n_jobs=2)) == {threading.get_ident()}

    assert all(run_tasks(outer, TASKS, n_jobs=2))


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_an_error_reaches_the_caller(n_jobs):
    with pytest.raises(ZeroDivisionError):
        list(run_tasks(lambda k: 1 / k, TASKS, n_jobs=n_jobs))


def test_a_short_serial_run_is_silent_and_imports_nothing():
    code = (
        "import sys; from hettest._parallel import run_tasks;"
        "print(list(run_tasks(abs, [(-1,), (2,)])), {'joblib', 'tqdm'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (run.stdout.strip(), run.stderr) == ("[1, 2] set()", "")


@pytest.mark.parametrize(
    ("progress", "quiet", "shown"),
    [("auto", 1e9, False), ("auto", 0, True), (True, 1e9, True), (False, 0, False)],
)
def test_progress_bar(capsys, monkeypatch, progress, quiet, shown):
    def task(k):
        return list(run_tasks(abs, TASKS, label="Inner", progress=True))

    monkeypatch.setattr(_parallel, "_QUIET_SECONDS", quiet)
    list(run_tasks(task, TASKS, progress=progress, label="Outer"))
    out, err = capsys.readouterr()
    assert "Outer" in err if shown else err == ""
    assert "Inner" not in err
    assert out == ""


@pytest.mark.parametrize("options", [{"n_jobs": 0}, {"n_jobs": 1.5}, {"progress": "yes"}])
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        list(run_tasks(abs, TASKS, **options))


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        # On a busy machine a restart outlasts the 15 s after which Dask gives a worker up.
        pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "10m"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def worker_pids(client):
    client.wait_for_workers(2, timeout=120)
    return set(client.run(os.getpid).values())


def test_cluster_resamples_as_a_serial_run_does(client):
    def statistic(shuffled):
        time.sleep(0.02)
        return np.column_stack([shuffled @ x, np.full(len(shuffled), os.getpid())])

    x, y = np.random.default_rng(0).normal(size=(2, 500))
    serial = Resampler(199).replicate(Permutations(y), statistic, cells=50_000)
    with joblib.parallel_config(backend="dask"):
        spread = Resampler(199).replicate(Permutations(y), statistic, cells=50_000)
    np.testing.assert_allclose(spread[:, 0], serial[:, 0], rtol=1e-12)
    assert set(spread[:, 1]) == worker_pids(client)


def test_cluster_simulates_as_a_serial_run_does(client):
    def study(sample):
        def statistic(draws):
            return np.column_stack([draws, np.full(len(draws), os.getpid())])

        inner = Resampler(4, rng=sample.seed, n_jobs=2).replicate(
            NormalDraws(()), statistic, cells=1e9
        )
        assert set(inner[:, 1]) == {os.getpid()}
        return {"number": sample.endog.mean() + inner[:, 0].sum(), "pid": os.getpid()}

    processes = [sim.location_scale(scale=lambda data: 1 + data["x"]), sim.kim(1, 0.2)]
    serial = sim.replicate(study, processes, 30, replications=10)
    with joblib.parallel_config(backend="dask"):
        spread = sim.replicate(study, processes, 30, replications=10)
    pd.testing.assert_series_equal(spread["number"], serial["number"], check_exact=True)
    assert set(spread["pid"]) == worker_pids(client)


def test_cluster_gets_the_data_once(client, tmp_path):
    log = tmp_path / "log"

    class Data:
        def __init__(self, values):
            self.values = values

        def note(self, event):
            with log.open("a") as file:
                print(event, os.getpid(), file=file)

        def __getstate__(self):
            self.note("packed")
            return self.values

        def __setstate__(self, values):
            self.note("unpacked")
            self.values = values

    def task(k, data):
        time.sleep(0.02)
        return data.values[k]

    with joblib.parallel_config(backend="dask"):
        values = list(run_tasks(task, [(k,) for k in range(60)], (Data(np.arange(2e6)),)))
    events = log.read_text().splitlines()
    assert values == list(range(60))
    assert events.count(f"packed {os.getpid()}") == 1
    assert all(events.count(f"unpacked {pid}") <= 1 for pid in worker_pids(client))


def test_cluster_passes_an_error_on(client):
    with joblib.parallel_config(backend="dask"), pytest.raises(ZeroDivisionError):
        list(run_tasks(lambda k: 1 / k, TASKS))


def test_a_run_inside_a_dask_task_does_not_wait_for_the_cluster(client):
    def outer():
        return set(run_tasks(os.getpid, [()] * 4, n_jobs=-1)) == {os.getpid()}

    with joblib.parallel_config(backend="dask"):
        assert all(joblib.Parallel()(joblib.delayed(outer)() for _ in range(3)))


def test_cluster_survives_losing_every_worker_that_held_the_data(client):
    doomed = worker_pids(client)

    def task(k, data):
        if k >= 6 and os.getpid() in doomed:
            os._exit(1)
        time.sleep(0.05)
        return data[k], os.getpid()

    with joblib.parallel_config(backend="dask"):
        values = list(run_tasks(task, [(k,) for k in range(30)], (np.arange(1e5),)))
    assert [value for value, _ in values] == list(range(30))
    assert doomed.isdisjoint(pid for _, pid in values[6:])


@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_a_test_resamples_in_other_processes(backend, engel):
    def test():
        return ht.white("foodexp ~ income", data=engel, method="permutation", n_resamples=299)

    with joblib.parallel_config(backend=backend, n_jobs=2):
        in_processes = test()
    assert in_processes == test()


def test_a_report_without_progress_shows_no_bar(capsys, monkeypatch, survey):
    monkeypatch.setattr(_parallel, "_QUIET_SECONDS", 0)
    ht.diagnose("y ~ x", survey, cluster=survey.index % 20, progress=False).summary()
    assert "%|" not in capsys.readouterr().err


def test_in_a_notebook_a_bar_is_one_line_of_output_that_ends_empty(capsys, monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda data, raw: shown.append(data["text/plain"]))
    monkeypatch.setitem(sys.modules, "ipykernel", SimpleNamespace())
    display = SimpleNamespace(display=lambda *_, **__: handle)
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    list(run_tasks(abs, TASKS, progress=True, label="Outer"))
    assert ("Outer" in shown[0], shown[-1], capsys.readouterr().err) == (True, "", "")
