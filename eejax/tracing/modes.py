"""Forward and reverse derivatives for a function that JAX can differentiate in only one mode."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from eejax.runtime.arrays import Array
from eejax.runtime.callbacks import CALLBACK, with_exact_callbacks
from eejax.runtime.errors import DataError
from eejax.runtime.jax_internals import TracedProgram
from eejax.runtime.programs import all_eqns, run_inlined
from eejax.tracing.fingerprints import Fingerprint

OnLeaves = Callable[..., list[Array]]

NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)
ONE_MODE = {"while", "custom_vjp_call"}


def may_lack_a_mode(found: Fingerprint) -> bool:
    return not found.complete or bool(found.operations & ONE_MODE)


def differentiable(program: TracedProgram, found: Fingerprint, kind: Any) -> OnLeaves:
    """A program as a function that has both modes. `kind` is the type of its real numbers."""
    function = functools.partial(run_inlined, program)
    if not may_lack_a_mode(found):
        return function
    batches = all(eqn.params.get("vmap_method", True) for eqn in all_eqns(program))

    def runnable(function: OnLeaves) -> OnLeaves:
        exact = with_exact_callbacks(function) if CALLBACK in found.operations else function
        return exact if batches else sequential_vmap(exact)

    return in_both_modes(
        lambda *leaves: [jnp.asarray(x, kind) for x in function(*leaves)], runnable
    )


def in_both_modes(function: OnLeaves, runnable: Callable[[OnLeaves], OnLeaves]) -> OnLeaves:
    """The same function, whose derivative is a product with its Jacobian, which goes either way.

    The Jacobian is found in whichever mode works for each argument, and is wrapped in its turn.
    `runnable` gives the form of each that is evaluated and batched, but never differentiated.
    """
    wrapped = jax.custom_jvp(runnable(function))

    def rule(point: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[list[Array], list[Any]]:
        moving = moving_places(tangents)
        backward = [
            place for place in moving if _failure(jax.jacrev, function, place, point) is None
        ]
        forward = [place for place in moving if place not in backward]
        for place in forward:
            if (error := _failure(jax.jacfwd, function, place, point)) is not None:
                raise DataError(
                    f"JAX cannot differentiate the function in either mode: {error} Give the step "
                    "at fault a derivative with jax.custom_jvp."
                ) from error
        values = wrapped(*point)
        changes = [jnp.zeros_like(value) for value in values]
        for mode, places in ((jax.jacrev, backward), (jax.jacfwd, forward)):
            if not places:
                continue
            blocks = iter(in_both_modes(_blocks(mode, function, places), runnable)(*point))
            for output in range(len(values)):
                for place in places:
                    changes[output] += jnp.tensordot(
                        next(blocks), tangents[place], point[place].ndim
                    )
        return values, [x.astype(value.dtype) for x, value in zip(changes, values, strict=True)]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def moving_places(tangents: tuple[Any, ...]) -> list[int]:
    """The arguments of a derivative rule that have a tangent."""
    return [
        place
        for place, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    ]


def _blocks(mode: Callable[..., Any], function: OnLeaves, places: list[int]) -> OnLeaves:
    """The Jacobian of each output in each of these arguments, output by output."""
    return lambda *point: jax.tree.leaves(mode(function, tuple(places))(*point))


def _failure(
    mode: Callable[..., Any], function: OnLeaves, place: int, point: tuple[Array, ...]
) -> Exception | None:
    """The error that this mode raises for this argument, if any."""
    try:
        jax.eval_shape(mode(function, place), *point)
    except NO_DERIVATIVE as error:
        return error
    return None
