"""Messages name what exists. The files test_*_messages.py follow their advice."""

import ast
import inspect
import re
import sys
from pathlib import Path

import eejax as ee

# Of pandas, formulaic, JAX, HTML and the standard library, and names that examples make up.
OTHERS_ARGUMENTS = {
    *("columns", "days", "decimal", "encoding", "format", "header", "na_values", "sep", "skiprows"),
    *("thousands", "constraints", "levels", "mode", "return_inverse", "mp_context", "dropna"),
    *("class", "style", "a", "b", "known", "as_index", "as_dict"),
}


def sentences():
    """Those among the package's strings, apart from its docstrings."""
    for path in Path(ee.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        described = {x.value for x in nodes if isinstance(x, ast.Expr)}
        texts = (x.value for x in nodes if isinstance(x, ast.Constant) and x not in described)
        yield from (x for x in texts if isinstance(x, str) and " " in x)


def test_messages_name_only_arguments_and_functions_that_exist():
    modules = ee, ee.equations, ee.solvers, ee.simulate
    public = {name: getattr(x, name) for x in modules for name in x.__all__}
    loaded = (x for name, x in list(sys.modules.items()) if name.startswith("eejax."))
    classes = {x for module in loaded for _, x in inspect.getmembers(module, inspect.isclass)}
    owners = [x for x in classes if issubclass(x, ee.Estimate | ee.Resamples | ee.EventData)]
    methods = [x for owner in owners for x in inspect.getmembers(owner) if x[0][0] != "_"]
    functions = [x for _, x in (*public.items(), *methods) if callable(x)]
    arguments = {
        name
        for x in functions
        if not (inspect.isclass(x) and issubclass(x, Exception))
        for name in inspect.signature(x).parameters
    }
    text = "\n".join(sentences())
    assert set(re.findall(r"\b([a-z_]+)=(?!=)", text)) - arguments - OTHERS_ARGUMENTS == set()
    called = re.findall(r"(?<![\w\[])(?:ee\.(?:\w+\.)?|events\.|EventData\.)(\w+)", text)
    assert set(called) - set(public) - set(dict(methods)) == set()
