"""The examples in the manual, the README and the docstrings print what they show."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import hettest as ht
from hettest.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
BLOCK = re.compile(r"^ *```pycon\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)

pytestmark = pytest.mark.filterwarnings("ignore::hettest.HettestWarning")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(BLOCK.findall(page.read_text(encoding="utf-8")))
    test = doctest.DocTestParser().get_doctest(source, {}, page.name, str(page), 0)
    failed, attempted = doctest.DocTestRunner(optionflags=FLAGS).run(test)
    assert attempted
    assert not failed


def test_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [module.name for module in pkgutil.walk_packages(ht.__path__, "hettest.")]
    runs = [doctest.testmod(importlib.import_module(name), optionflags=FLAGS) for name in names]
    assert sum(run.attempted for run in runs)
    assert not sum(run.failed for run in runs)


def test_the_readme_shows_the_demos_own_lines(capsys):
    main(["demo"])
    shown = re.search(r"```text\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.DOTALL)[1]
    assert set(shown.splitlines()) - set(capsys.readouterr().out.splitlines()) == set()
