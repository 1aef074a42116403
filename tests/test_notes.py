"""Every note has a code, and the manual lists them all."""

import ast
import pickle
import re
from pathlib import Path

import pytest

import hettest as ht
from hettest.exceptions import code_of
from tests.everything import FITS, sample

PAGE = Path(__file__).parents[1] / "docs" / "guide" / "notes.md"
pytestmark = pytest.mark.filterwarnings("ignore::hettest.HettestWarning")


def test_the_manual_lists_the_codes_of_the_source():
    codes, without = set(), []
    for path in Path(ht.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.Call(ast.Name("Note" | "doubt") | ast.Attribute(attr="note"), arguments):
                    if len(arguments) < 2:
                        without.append(f"{path.name}:{node.lineno}")
                    elif isinstance(arguments[1], ast.Constant):
                        codes.add(arguments[1].value)
    assert without == []
    listed = re.findall(r"^\| `([a-z-]+)` \|", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(codes)


@pytest.mark.parametrize("name", FITS)
def test_a_summary_of_awkward_data_has_codes_that_survive_saving(name, tmp_path):
    data = sample(n=40, whole=True).assign(y=lambda data: data.y.round())
    data.loc[20, "y"] = 60
    results = FITS[name]("y ~ x**2", data)
    results.save(tmp_path / "fit")
    test = results.test_heteroskedasticity(n_resamples=9)
    codes = [code_of(note) for note in results.summary(test=test).notes]
    assert "idle-power" in codes
    assert all(codes)
    for copy in (ht.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert [code_of(note) for note in copy.summary(test=test).notes] == codes


def test_a_diagnosis_has_codes_that_survive_saving(engel, tmp_path):
    found = ht.diagnose("foodexp ~ income", engel, n_resamples=19)
    found.save(tmp_path / "fit")
    own, loaded = (
        [n.code for n in (*d.notes, *d.cautions)] for d in (found, ht.load(tmp_path / "fit"))
    )
    assert own == loaded
    assert "influential" in own
    assert all(own)
