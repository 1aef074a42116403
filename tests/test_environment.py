"""Threads, a read-only install, and processes that compile at the same time."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import hettest as ht
from tests.everything import FITS, sample

FIT = "import hettest as h; print(h.__file__, h.regression_quantiles([1, 2, 9], [1, 1, 1], 0.5))"


@pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
def test_fits_from_several_threads_match_serial_ones():
    data = sample()

    def table(name):
        return FITS[name]("y ~ x", data).summary().as_csv()

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(table, [*FITS] * 3)) == [table(name) for name in FITS] * 3


def start(folder, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", FIT], cwd=folder, env=environment, **pipes)


def finish(process):
    out, errors = process.communicate()
    assert process.returncode == 0, errors
    assert out.endswith("[[2.]]\n")
    return out, errors


def test_two_processes_compile_at_once_and_leave_a_good_cache(tmp_path):
    both = [start(tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert "compiling" in "".join(finish(process)[1] for process in both)
    assert finish(start(tmp_path, NUMBA_CACHE_DIR=str(tmp_path)))[1] == ""


@pytest.mark.skipif(sys.platform == "win32", reason="the user's cache lies elsewhere")
def test_an_install_with_nowhere_to_write(tmp_path):
    """A file stands where each cache folder would go, which stops even the superuser."""
    package = tmp_path / "hettest"
    shutil.copytree(Path(ht.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    before = set(tmp_path.rglob("*"))
    home = str(tmp_path / "home")
    out, _ = finish(start(tmp_path, HOME=home, XDG_CACHE_HOME=home))
    assert out.startswith(str(package))
    assert set(tmp_path.rglob("*")) == before
