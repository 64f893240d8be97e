"""Data moves down the layers once, and array code never sees pandas."""

import ast
import inspect
from pathlib import Path

import pytest

import eejax as ee

PACKAGE = Path(ee.__file__).parent
BASE = {"errors", "layouts", "padding", "programs", "runtime"}
ALLOWED = {
    "data": BASE,
    "equations": BASE,
    "solvers": BASE,
    "inference": BASE | {"solvers"},
    "results": BASE | {"inference", "data"},
}


def imports(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield node.module
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports(folder):
    modules = set(imports(folder))
    own = {module.split(".")[1] for module in modules if module.startswith("eejax.")}
    assert own <= ALLOWED[folder] | {folder}
    assert ("pandas" in modules) == (folder in ("data", "results"))


@pytest.mark.parametrize("module", [ee, ee.equations, ee.solvers, ee.simulate, ee.datasets])
def test_everything_public_has_an_example(module):
    public = {name: getattr(module, name) for name in module.__all__}
    described = {
        name: x
        for name, x in public.items()
        if callable(x) and not name.endswith(("Error", "Warning"))
    }
    assert [name for name, x in described.items() if ">>>" not in inspect.getdoc(x)] == []
