"""A user's program, made independent of their arrays and consistent with its own derivatives."""

from typing import Any

import jax
import numpy as np
from jax.lax import GatherScatterMode

from eejax.runtime.jax_internals import (
    JaxprEqn,
    Literal,
    TracedProgram,
    Tracer,
    constants_of,
    is_from_jax,
    with_operations,
)
from eejax.runtime.programs import captured_arrays, nested_programs, with_inner_programs
from eejax.tracing.constants import is_typed_key


def frozen(program: TracedProgram) -> TracedProgram:
    """With copies of the arrays that it captured, also inside jitted helpers and loops."""
    eqns = [_frozen_eqn(eqn) for eqn in program.eqns]
    constants = [_copied(x) for x in constants_of(program)]
    if not constants and _all_same(eqns, program.eqns):
        return program  # JAX knows this one, and has its derivatives at hand
    return with_operations(program, eqns, constants)


def _all_same(new: Any, old: Any) -> bool:
    return all(one is other for one, other in zip(new, old, strict=True))


def _copied(value: Any) -> Any:
    """Also a JAX array, which on a CPU may share its memory with a NumPy array."""
    is_array = isinstance(value, jax.Array | np.ndarray) and not isinstance(value, Tracer)
    return np.array(value) if is_array and not is_typed_key(value) else value


def _frozen_operand(operand: Any) -> Any:
    if isinstance(operand, Literal) and isinstance(operand.val, np.ndarray):
        is_weak = getattr(operand.aval, "weak_type", False)  # then it came from a Python number
        return operand if is_weak else Literal(np.array(operand.val), operand.aval)
    return operand


def _frozen_eqn(eqn: JaxprEqn) -> JaxprEqn:
    operands = [_frozen_operand(x) for x in eqn.invars]
    settings = with_inner_programs(eqn, frozen)
    # By default a read past the end gives the last entry, and a write there is dropped. Each is the
    # other's transpose, so reverse mode would disagree with the value. These modes say the same
    # of the value, and have true transposes.
    if settings.get("mode") is GatherScatterMode.PROMISE_IN_BOUNDS:
        reads = eqn.primitive.name == "gather"
        settings["mode"] = GatherScatterMode.CLIP if reads else GatherScatterMode.FILL_OR_DROP
    if _all_same(operands, eqn.invars) and _all_same(settings.values(), eqn.params.values()):
        return eqn
    return eqn.replace(invars=operands, params=settings)


def has_narrowed_arrays(program: TracedProgram) -> bool:
    """Whether it got a 64-bit array in 32 bits, as converted for a program of the caller's.

    JAX converts a NumPy array once for all live programs. An array that always had 32 bits is the
    base of its conversion, so converting the base gives that same conversion again.
    """

    def is_narrowed(array: np.ndarray) -> bool:
        again = jax.make_jaxpr(lambda: array.base)().consts
        return not any(x is array for x in again)

    arrays = (x for x in captured_arrays(program) if isinstance(x, np.ndarray))
    return any(is_narrowed(x) for x in arrays if x.dtype in (np.float32, np.int32))


def callers_arrays(program: TracedProgram) -> list[Any]:
    """The NumPy arrays that it captured, as they were before JAX converted them."""
    own = (part for part in nested_programs(program) if not is_from_jax(part))
    arrays = (x for part in own for x in constants_of(part) if isinstance(x, np.ndarray))
    return [x.base for x in arrays if isinstance(x.base, np.ndarray)]


def are_held_wide(arrays: list[Any]) -> bool:
    """Whether a 32-bit program would get one in 64 bits, as from the cached trace of a helper."""
    with jax.enable_x64(False):
        found = jax.make_jaxpr(lambda: arrays)().consts if arrays else ()
    return any(x.dtype in (np.float64, np.int64) for x in found)


def has_arrays_on_a_mesh(program: TracedProgram) -> bool:
    arrays = (x for x in captured_arrays(program) if isinstance(x, jax.Array))
    return any(not jax.typeof(x).sharding.mesh.empty for x in arrays)
