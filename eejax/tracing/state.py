"""All that a plain Python function can read, so that it is traced again only if that has changed.

Only code and values that are known to be without hidden state are followed. Anything else, such as
an object of the user's own class, a random generator or a file, leaves the state unknown.
"""

import dis
import functools
import hashlib
import sys
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from eejax.runtime.jax_internals import Tracer

MOST_VALUES, MOST_BYTES = 500, 1e6  # beyond which a look at them all saves little
PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range)
EQUATIONS = "eejax.equations"
COMPOSED = f"{EQUATIONS}.compose"  # its classes only call the functions that they hold
# The functions that read nothing but their arguments: for each module their names, or None for all.
PURE: dict[str, str | None] = {
    "builtins": (
        "abs all any bool dict enumerate float int isinstance len list map max min range reversed "
        "round slice sorted sum tuple zip"
    ),
    "numpy": "arange array asarray exp eye float64 linspace log ones sqrt zeros",
    "jax": "grad jacfwd jacrev vmap",
    "jax.lax": "cond fori_loop logistic map scan select stop_gradient",
    **dict.fromkeys(["math", "jax.nn", "jax.numpy", "jax.numpy.linalg", "jax.ops"]),
    **dict.fromkeys(f"jax.scipy.{x}" for x in ("linalg", "special", "stats.norm")),
}
IMPURE = ("load", "save", "from", "empty", "print", "get_", "set_", "_")  # how such names begin
# Instructions that reach outside a function, other than by reading a global or a closure.
OUTWARD = ("IMPORT", "STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "LOAD_NAME", "LOAD_BUILD_CLASS")
# Attributes that lead from a value to others which are not followed.
HIDDEN = ("_", "gi_", "base", "ctypes", "flags", "strides", "tofile", "dump", "format")


class _Unknown(Exception):
    pass


def state_of(*values: Any) -> Hashable | None:
    """Equal at two times only if calls on them would do the same; None if that cannot be told."""
    try:
        return tuple(_parts(values)), repr(jax.config.values)
    except _Unknown:
        return None


def _parts(root: Any) -> Iterator[object]:
    """A description of each value that can be reached, and the number of those that it holds."""
    pure = _pure(tuple(name for name in PURE if name in sys.modules))
    reached, seen = [root], dict[int, int]()
    for place, value in enumerate(reached):  # which grows
        if type(value) in PLAIN:
            yield type(value), repr(value)  # 0.0 equals -0.0
        elif id(value) in pure:
            yield id(value)
        elif (first := seen.setdefault(id(value), place)) != place:
            yield "as", first
        else:
            own, held = _opened(value)
            if len(reached) + len(held) > MOST_VALUES:
                raise _Unknown
            reached += held
            yield type(value), own, len(held)


def _opened(value: Any) -> tuple[Hashable, list[Any]]:
    """What a value is in itself, and the values that it holds. A subclass could do anything."""
    kind = type(value)
    if kind in (tuple, list):
        return None, list(value)
    if kind is dict:
        return None, [*value, *value.values()]
    if kind is slice:
        return None, [value.start, value.stop, value.step]
    if kind is jax.ShapeDtypeStruct:
        return (value.shape, value.dtype, value.weak_type), []
    if kind is types.SimpleNamespace or kind.__module__ == COMPOSED:
        return None, list(value) if isinstance(value, tuple) else [vars(value)]
    if kind is functools.partial:
        return None, [value.func, value.args, value.keywords, vars(value)]
    if kind is types.FunctionType:
        # Code from two files can be equal, and messages name the file.
        return (value.__code__, value.__code__.co_filename), _read_by(value)
    if kind is np.ndarray or (kind.__module__ == "numpy" and isinstance(value, np.generic)):
        return _contents(value), []
    if isinstance(value, jax.Array) and not isinstance(value, Tracer):
        return (_contents(value), jax.typeof(value), value.sharding), []
    raise _Unknown


def _contents(array: Any) -> Hashable:
    if getattr(array.dtype, "kind", "O") not in "biuf" or array.nbytes > MOST_BYTES:
        raise _Unknown
    array = np.asarray(array)
    return array.shape, array.strides, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _read_by(function: Any) -> list[Any]:
    """Its defaults, its closure, and the globals that it names, looked up through any modules."""
    found = [function.__defaults__, function.__kwdefaults__, vars(function)]
    in_catalogue = function.__globals__.get("__package__") == EQUATIONS  # whose globals are fixed
    if (names := [] if in_catalogue else _globals_in(function.__code__)) is None:
        raise _Unknown
    try:
        found += [cell.cell_contents for cell in function.__closure__ or ()]
        for name, *attributes in names:
            scope = function.__globals__ if name in function.__globals__ else function.__builtins__
            value = scope[name]
            for attribute in attributes:
                if type(value) is not types.ModuleType:
                    break
                value = vars(value)[attribute]
            found.append(value)
    except (KeyError, ValueError):  # it is not bound yet
        raise _Unknown from None
    return found


@functools.lru_cache(256)
def _globals_in(code: types.CodeType) -> list[list[str]] | None:
    """Each with the attributes that follow it, as in jax.nn.sigmoid; None if it reaches further."""
    found: list[list[str]] = []
    chain: list[str] = []
    for step in dis.get_instructions(code):
        is_attribute = step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if step.opname.startswith(OUTWARD) or (is_attribute and step.argval.startswith(HIDDEN)):
            return None
        if is_attribute:
            chain.append(step.argval)
        elif step.opname == "LOAD_GLOBAL":
            found.append(chain := [step.argval])
        elif step.opname != "EXTENDED_ARG":
            chain = []
    for inner in (x for x in code.co_consts if isinstance(x, types.CodeType)):
        if (names := _globals_in(inner)) is None:
            return None
        found += names
    return [list(names) for names in dict.fromkeys(map(tuple, found))]


@functools.cache
def _pure(modules: tuple[str, ...]) -> dict[int, Any]:
    """By identity. They are held, so that nothing else can come to have it."""
    found = []
    for module in modules:
        members, listed = vars(sys.modules[module]), PURE[module]
        names = listed.split() if listed else [x for x in members if not x.startswith(IMPURE)]
        found += [x for x in map(members.get, names) if callable(x) and _is_original(x)]
    return {id(x): x for x in found}


def _is_original(function: Any) -> bool:
    """Not a user's function that was put in its place, even if it took over its name."""
    scope = getattr(function, "__globals__", {})
    module = scope.get("__name__") or getattr(function, "__module__", type(function).__module__)
    return str(module).partition(".")[0] in PURE
