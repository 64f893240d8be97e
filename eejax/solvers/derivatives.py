"""Jacobians in bounded memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from eejax.solvers.root import Function

DIRECTIONS_BYTES = 400e6


def nested_programs(jaxpr: Any) -> Iterator[Any]:
    """A traced program and all the programs inside it."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for item in parameter if isinstance(parameter, tuple | list) else (parameter,):
                if hasattr(item, "eqns"):
                    yield from nested_programs(item)


def working_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    """Roughly the memory that one evaluation needs, judged from its intermediate arrays."""
    sizes = [
        math.prod(getattr(variable.aval, "shape", ()))
        for program in nested_programs(jax.make_jaxpr(function)(*arguments))
        for equation in program.eqns
        for variable in equation.outvars
    ]
    # Fusion and reuse leave only a few of the largest arrays alive at once.
    return 8 * max(1, min(sum(sizes), 6 * max(sizes, default=0)))


def directions_at_once(function: Function, point: Array, wanted: int) -> int:
    return max(1, min(wanted, int(DIRECTIONS_BYTES // working_bytes(function, point))))


def map_directions(derivative: Function, directions: Array, at_once: int) -> Array:
    """Apply a derivative to each row of `directions`, in equal batches that compile once."""
    count = len(directions)
    if at_once >= count:
        return jax.vmap(derivative)(directions)
    batches = -(-count // at_once)
    size = -(-count // batches)
    padded = jnp.pad(directions, ((0, batches * size - count), (0, 0)))
    result = jax.lax.map(jax.vmap(derivative), padded.reshape(batches, size, -1))
    return result.reshape(batches * size, -1)[:count]


def value_and_jacobian(function: Function, point: Array) -> tuple[Array, Array]:
    at_once = directions_at_once(function, point, point.size)
    value, derivative = jax.linearize(function, point)
    return value, map_directions(derivative, jnp.eye(point.size), at_once).T
