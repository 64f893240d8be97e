"""JAX's unstable names, and the differences between its versions.

Apart from linear_primitives.py, which defines primitives, only this file imports them.
"""

import contextlib
import os
import sys
from collections.abc import Sequence
from types import CodeType
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.core import ShapedArray, Tracer
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.extend import core, source_info_util
from jax.extend.core import DropVar, JaxprEqn, Literal, Var, jaxpr_as_fun

__all__ = [
    "DropVar",
    "JaxprEqn",
    "Literal",
    "ShapedArray",
    "Tracer",
    "Var",
    "jaxpr_as_fun",
    "reset_cache",
]

# A jaxpr with its constants: a ClosedJaxpr in JAX 0.10, and later the Jaxpr itself.
TracedProgram: TypeAlias = Any

# How a JAX that builds its programs otherwise would fail. Rebuilding one only ever saves time.
CHANGED_INTERNALS = (AttributeError, KeyError, TypeError)

JAX_SOURCE = os.path.join(os.path.dirname(jax.__file__), "_src")
RULES = ("custom_jvp_call", "custom_vjp_call")


def unclosed(program: TracedProgram) -> Any:
    """The object that has `constvars`, `invars`, `eqns` and `outvars`."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def constants_of(program: TracedProgram) -> Sequence[Any]:
    """The arrays that it captured. In JAX 0.10, some programs inside others have no such list."""
    return getattr(program, "consts", ())


def with_constants(program: TracedProgram, constants: Sequence[Any]) -> TracedProgram:
    if hasattr(program, "with_consts"):
        return program.with_consts(constants)
    return core.ClosedJaxpr(unclosed(program), constants)


def rebuilt(program: TracedProgram, **changes: Any) -> TracedProgram:
    """With other `eqns`, `invars` or `outvars`."""
    names = unclosed(program).debug_info.with_unknown_names()
    return with_constants(unclosed(program).replace(**changes, debug_info=names), program.consts)


def with_operations(
    program: TracedProgram, eqns: list[JaxprEqn], constants: Sequence[Any]
) -> TracedProgram:
    """For any program inside another, whether it is closed over constants or not."""
    changed = unclosed(program).replace(eqns=eqns)
    return with_constants(changed, constants) if hasattr(program, "consts") else changed


def bind(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply an operation again, to these operands. It keeps its place in the source."""
    if eqn.primitive.name in RULES:
        operands = list(map(_for_a_rule, operands))
    with eqn.ctx.manager, source_info_util.user_context(eqn.source_info.traceback):
        result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def _for_a_rule(operand: Any) -> Any:
    """A derivative rule may index its operand by a traced value, as odeint's does its times."""
    if not isinstance(operand, np.ndarray) or not operand.ndim:
        return operand
    with jax.ensure_compile_time_eval():
        return jax.device_put(operand)


def code_of(function: Any) -> CodeType | None:
    """That of the Python function inside any `jit`, `custom_jvp` or `ufunc`."""
    for name in ("__wrapped__", "fun", "_func"):
        if callable(inner := getattr(function, name, None)):
            return code_of(inner)
    return getattr(function, "__code__", None)


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """It takes effect at once. Inside a traced function, the mesh cannot change."""
    if not jax.sharding.get_abstract_mesh().empty:
        with contextlib.suppress(ValueError):
            return jax.set_mesh(None)
    return contextlib.nullcontext()


def call_stack(eqn: JaxprEqn) -> list[tuple[CodeType, int]]:
    """The code and the instruction of each call that led to an operation, from the innermost."""
    traceback = eqn.source_info.traceback
    return [] if traceback is None else list(zip(*traceback.raw_frames(), strict=True))


def is_from_jax(program: TracedProgram) -> bool:
    return (unclosed(program).debug_info.func_filename or "").startswith(JAX_SOURCE)


def has_started() -> bool:
    """Whether JAX has started its threads. No public call says so without starting them."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "backends_are_initialized", bool)())


def is_double_by_default() -> bool:
    """The caller's own setting, whatever context this thread is in."""
    return bool(jax.enable_x64.get_global())
