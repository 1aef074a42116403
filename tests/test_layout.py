import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import hettest as ht
from hettest.classical.catalogue import CATALOGUE

PACKAGE = Path(ht.__file__).parent
# A module may import from its own layer, and from those after it.
LAYERS = [
    {"__main__"},
    {"cli"},
    {"simulation", "datasets"},
    {"loading"},
    {"diagnosis"},
    {"report"},
    {"verdict"},
    {"models"},
    {"classical"},
    {"inference"},
    {"fits"},
    {"output", "files"},
    {"_data"},
    {"_linalg"},
    {"_solvers"},
    {"exceptions", "_parallel", "_limits", "_storable", "_thresholds"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
MODULES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_only_go_down():
    upward = []
    for path in MODULES:
        own = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for name in imports(path):
            top, _, rest = name.partition(".")
            if top == "hettest" and rest != "__version__":
                # The lazy names at the top could come from any layer.
                if DEPTH.get(rest.split(".")[0], DEPTH["cli"]) < DEPTH[own]:
                    upward.append(f"{path.relative_to(PACKAGE)} imports {name}")
            elif top == "pandas" and own == "_solvers":
                upward.append(f"{path.name} imports pandas")
    assert upward == []


@pytest.mark.parametrize(
    "code", ["import hettest", "from hettest.cli import build_parser as p; p()"]
)
def test_import_and_help_load_nothing_heavy(code):
    probe = f"{code}; import sys; print({{'numpy', 'pandas', 'numba'}} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True).strip() == "set()"


def test_every_export_exists_and_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for name in ht.__all__:
        assert getattr(ht, name).__doc__, name
        assert name in reference


def test_no_import_cycle_is_left():
    """Imports inside functions, and those for type checkers, count too."""
    names = {".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p for p in MODULES}
    graph = {
        name: {used if used in names else used.rpartition(".")[0] for used in imports(path)}
        for name, path in names.items()
    }
    TopologicalSorter(graph).prepare()


def test_diagnosis_takes_only_the_catalogue_from_the_classical_tests():
    paths = [*(PACKAGE / "verdict").glob("*.py"), *(PACKAGE / "report").glob("*.py")]
    used = {name for path in paths for name in imports(path)}
    borrowed = {name.split(".")[2] for name in used if name.startswith("hettest.classical")}
    assert borrowed == {"catalogue"}


def test_every_classical_test_is_exported():
    assert all(getattr(ht, name) is entry.function for name, entry in CATALOGUE.items())
