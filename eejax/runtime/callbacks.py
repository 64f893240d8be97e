"""Callbacks that keep double precision in whichever thread XLA runs them.

Double precision is on only in eejax's own threads. In XLA's, JAX would round a callback's arguments
and results to 32 bits, so they cross as pairs of 32-bit words.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.lax import bitcast_convert_type

from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.errors import DataError
from eejax.runtime.jax_internals import JaxprEqn, TracedProgram, with_operations
from eejax.runtime.programs import all_eqns, run_inlined, type_of, with_inner_programs
from eejax.runtime.settings import float64

CALLBACK = "pure_callback"


def with_exact_callbacks(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """For its values only: the callbacks in its derivative rules are left as they are."""
    return lambda *point: run_inlined(_rewritten(jax.make_jaxpr(function)(*point)), *point)


def _rewritten(program: TracedProgram) -> TracedProgram:
    if all(eqn.primitive.name != CALLBACK for eqn in all_eqns(program)):
        return program
    eqns = [
        _in_words(eqn)
        if eqn.primitive.name == CALLBACK
        else eqn.replace(params=with_inner_programs(eqn, _rewritten))
        for eqn in program.eqns
    ]
    return with_operations(program, eqns, getattr(program, "consts", ()))


def _in_words(eqn: JaxprEqn) -> JaxprEqn:
    """The same callback, with its 64-bit arrays split on the way there and back."""
    inputs, outputs = ([type_of(x) for x in atoms] for atoms in (eqn.invars, eqn.outvars))
    if not any(map(_is_wide, inputs + outputs)):
        return eqn

    @float64
    def on_host(*words: Array) -> list[NDArray]:
        results = eqn.params["callback"](*jax.device_put(list(map(_read, words, inputs))))
        return [_written(np.asarray(x), kind) for x, kind in zip(results, outputs, strict=True)]

    def call(*operands: Array) -> list[Array]:
        kinds = [jax.eval_shape(_split, kind) for kind in outputs]
        method = eqn.params["vmap_method"]
        results = jax.pure_callback(on_host, kinds, *map(_split, operands), vmap_method=method)
        return list(map(_joined, results, outputs))

    (found,) = jax.make_jaxpr(jax.jit(call))(*inputs).eqns
    return found.replace(invars=eqn.invars, outvars=eqn.outvars)


def _is_wide(kind: Any) -> bool:
    return kind.dtype in (np.float64, np.int64, np.uint64)


def _split(array: Array) -> Array:
    return bitcast_convert_type(array, np.uint32) if _is_wide(array) else array


def _joined(words: Array, kind: Any) -> Array:
    return bitcast_convert_type(words, kind.dtype) if _is_wide(kind) else words


def _read(words: Array, kind: Any) -> Array:
    return np.array(words, order="C").view(kind.dtype)[..., 0] if _is_wide(kind) else words


def _written(result: NDArray, kind: Any) -> NDArray:
    if result.dtype != kind.dtype:
        raise DataError(f"A callback returned {result.dtype}, where {kind.dtype} was declared.")
    return np.ascontiguousarray(result[..., None]).view(np.uint32) if _is_wide(kind) else result
