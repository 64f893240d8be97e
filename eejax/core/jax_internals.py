"""JAX's unstable names, and the differences between its versions.

Apart from execution/linear_primitives.py, which defines primitives, only this file imports them.
"""

import sys
import weakref
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.core import ShapedArray
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.extend import core
from jax.extend.core import DropVar, JaxprEqn, Literal, Var, jaxpr_as_fun

__all__ = ["DropVar", "JaxprEqn", "Literal", "ShapedArray", "Var", "jaxpr_as_fun", "reset_cache"]

# A jaxpr with its constants: a ClosedJaxpr in JAX 0.10, and later the Jaxpr itself.
TracedProgram: TypeAlias = Any

# How a JAX that builds its programs otherwise would fail. Rebuilding one only ever saves time.
CHANGED_INTERNALS = (AttributeError, KeyError, TypeError)


def unclosed(program: TracedProgram) -> Any:
    """The object that has `constvars`, `invars`, `eqns` and `outvars`."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def with_constants(program: TracedProgram, constants: Sequence[Any]) -> TracedProgram:
    if hasattr(program, "with_consts"):
        return program.with_consts(constants)
    return core.ClosedJaxpr(unclosed(program), constants)


def rebuilt(program: TracedProgram, **changes: Any) -> TracedProgram:
    """With other `eqns`, `invars` or `outvars`."""
    names = unclosed(program).debug_info.with_unknown_names()
    return with_constants(unclosed(program).replace(**changes, debug_info=names), program.consts)


def bind(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply an operation again, to these operands."""
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def has_started() -> bool:
    """Whether JAX has started its threads. No public call says so without starting them."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "backends_are_initialized", bool)())


def forget_conversion(array: np.ndarray) -> None:
    """Make JAX convert afresh the NumPy array of which this is its conversion.

    It remembers a conversion, with its precision, until a weak reference reports that it is gone.
    The only public way is `jax.clear_caches`, which would discard all of the caller's programs.
    """
    for reference in weakref.getweakrefs(array):
        if type(reference.__callback__).__module__ == "nanobind":
            reference.__callback__(reference)
