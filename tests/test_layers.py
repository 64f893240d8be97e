"""Data moves down the layers once, and array code never sees pandas."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import eejax as ee

PACKAGE = Path(ee.__file__).parent
# The equations come last, since the engine's array code knows of no particular one.
ARRAY_CODE = ["runtime", "tracing", "solvers", "parallel", "inference", "resampling", "equations"]
DATA = ["data.tables", "data.formulas", "data.events", "data.readers", "data.rates", "data.visits"]
MODELS = [
    "models",
    "models.weights",
    "models.nonparametric",
    "models.rates",
    "models.causal",
    "models.trials",
]
# Each may import those before it, but the data layers need nothing of the array code but `runtime`.
LAYERS = [*ARRAY_CODE, *DATA, "results", "engine", "eventdata", *MODELS, "simulate", "datasets"]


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


def may_import(layer, other):
    if layer in DATA and other in ARRAY_CODE:
        return other == "runtime"
    return LAYERS.index(other) <= LAYERS.index(layer)


def test_each_layer_imports_only_those_below_it():
    upward = [
        (module, other)
        for module in LAYERED
        for other in IMPORTS[module] & set(PATHS)
        if not may_import(layer_of(module), layer_of(other))
    ]
    assert upward == []


def test_the_folders_of_tests_are_those_of_the_package():
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert [folder for folder in folders if not (PACKAGE / folder).is_dir()] == []


def test_array_code_imports_no_table_or_plot_library():
    modules = (module for module in LAYERED if layer_of(module) in ARRAY_CODE)
    libraries = {name.split(".")[0] for module in modules for name in IMPORTS[module]}
    assert "jax" in libraries and not libraries & {"pandas", "formulaic", "matplotlib", "narwhals"}


def test_jaxs_unstable_names_are_imported_in_two_files():
    unstable = ("jax._src", "jax.core", "jax.experimental", "jax.extend", "jax.interpreters")
    users = {module for module in PATHS if any(x.startswith(unstable) for x in IMPORTS[module])}
    assert users == {"eejax.runtime.jax_internals", "eejax.runtime.linear_primitives"}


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
