"""Data moves down the layers once, and array code never sees pandas."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import eejax as ee

PACKAGE = Path(ee.__file__).parent
BASE = {"arrays", "errors", "execution", "layouts", "padding", "programs", "runtime"}
TABLES = BASE | {"arguments", "data.tables"}
DATA = TABLES | {"data.events", "data.rates"}
ARRAY_CODE = BASE | {"equations", "solvers", "inference"}
ENGINE = ARRAY_CODE | TABLES | {"results", "engine"}
MODELS = ENGINE | DATA | {"descriptive", "events", "models"}
# What each layer may import, besides itself.
LAYERS = dict.fromkeys(BASE, BASE) | {
    "arguments": BASE,
    "data.tables": TABLES,
    "data.events": TABLES,
    "data.rates": DATA,
    "equations": BASE,
    "solvers": BASE,
    "inference": BASE | {"solvers"},
    "results": BASE | {"arguments", "data.events", "inference", "solvers"},
    "engine": ENGINE,
    "descriptive": ENGINE | {"data.events"},
    "events": TABLES | {"data.events", "descriptive", "results"},
    "models": MODELS,
    "models.rates": MODELS,
    "models.causal": MODELS | {"models.rates"},
    "simulate": DATA | {"events", "inference", "results"},
    "datasets": set(),
}


def imported_by(path):
    """Those inside functions and those for type checking count too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in PATHS else node.module for name in names)


PATHS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
IMPORTS = {module: set(imported_by(path)) for module, path in PATHS.items()}
LAYERED = sorted(set(PATHS) - {"eejax", "eejax.data"})


def layer_of(module):
    parts = module.split(".")[1:]
    return ".".join(parts[:2]) if ".".join(parts[:2]) in LAYERS else parts[0]


def test_each_layer_imports_only_those_below_it():
    upward = [
        (module, other)
        for module in LAYERED
        for other in IMPORTS[module] & set(PATHS)
        if layer_of(other) not in LAYERS[layer_of(module)] | {layer_of(module)}
    ]
    assert upward == []


def test_array_code_imports_no_table_or_plot_library():
    modules = (module for module in LAYERED if layer_of(module) in ARRAY_CODE)
    libraries = {name.split(".")[0] for module in modules for name in IMPORTS[module]}
    assert "jax" in libraries and not libraries & {"pandas", "formulaic", "matplotlib", "narwhals"}


def test_there_is_no_circle_of_imports():
    graph = {module: others & set(PATHS) for module, others in IMPORTS.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(PATHS)


@pytest.mark.parametrize("module", [ee, ee.equations, ee.solvers, ee.simulate, ee.datasets])
def test_everything_public_has_an_example(module):
    public = {name: getattr(module, name) for name in module.__all__}
    described = {
        name: x
        for name, x in public.items()
        if callable(x) and not name.endswith(("Error", "Warning"))
    }
    assert [name for name, x in described.items() if ">>>" not in inspect.getdoc(x)] == []


def test_examples_show_values():
    shapes = re.compile(r"^ *(>>>|\.\.\.) .*\.shape$", re.MULTILINE)
    assert [module for module, path in PATHS.items() if shapes.search(path.read_text())] == []
