"""Jacobians in bounded memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from eejax.solvers.root import Function

CACHE_BYTES = 24e6
DIRECTIONS_BYTES = 600e6
COSTLY = ("cond", "dot_general", "gather", "scan", "scatter-add")


def nested_programs(jaxpr: Any) -> Iterator[Any]:
    """A traced program and all the programs inside it."""
    yield jaxpr
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            for item in parameter if isinstance(parameter, tuple | list) else (parameter,):
                if hasattr(item, "eqns"):
                    yield from nested_programs(item)


def _equations(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    programs = nested_programs(jax.make_jaxpr(function)(*arguments))
    return [equation for program in programs for equation in program.eqns]


def _bytes(equations: list[Any]) -> int:
    sizes = [math.prod(getattr(x.aval, "shape", ())) for step in equations for x in step.outvars]
    # Fusion and reuse leave only a few of the largest arrays alive at once.
    return 8 * max(1, min(sum(sizes), 6 * max(sizes, default=0)))


def working_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    """Roughly the memory that one evaluation needs, judged from its intermediate arrays."""
    return _bytes(_equations(function, *arguments))


def directions_at_once(function: Function, point: Array, wanted: int) -> int:
    """Scattered sums are quickest while they fit in the cache; dense algebra, in wide batches."""
    equations = _equations(function, point)
    scatters = any(equation.primitive.name == "scatter-add" for equation in equations)
    budget = CACHE_BYTES if scatters else DIRECTIONS_BYTES
    return max(1, min(wanted, int(budget // _bytes(equations))))


def map_directions(derivative: Callable[[Array], Any], directions: Array, at_once: int) -> Any:
    """Apply a derivative to each row of `directions`, in equal batches that compile once."""
    count = len(directions)
    if at_once >= count:
        return jax.vmap(derivative)(directions)
    batches = -(-count // at_once)
    size = -(-count // batches)
    padded = jnp.pad(directions, ((0, batches * size - count), (0, 0)))
    result = jax.lax.map(jax.vmap(derivative), padded.reshape(batches, size, -1))
    return jax.tree.map(lambda part: part.reshape(batches * size, -1)[:count], result)


def value_and_jacobian(function: Function, point: Array) -> tuple[Array, Array]:
    at_once = directions_at_once(function, point, point.size)
    value, derivative = jax.linearize(function, point)
    return value, map_directions(derivative, jnp.eye(point.size), at_once).T


def hoist_invariants(function: Function, point: Array) -> Function:
    """The same function, with the costly steps that do not depend on its argument done once.

    In a solver's loop these are sums of the weights alone, such as the events in each cell. XLA
    would repeat them in every iteration.
    """
    closed = jax.make_jaxpr(function)(point)
    jaxpr = closed.jaxpr
    varying, fixed, remaining, shared = set(map(id, jaxpr.invars)), [], [], []
    for equation in jaxpr.eqns:
        if any(id(variable) in varying for variable in equation.invars):
            varying.update(map(id, equation.outvars))
            remaining.append(equation)
            continue
        fixed.append(equation)
        if equation.primitive.name in COSTLY:
            shared += [x for x in equation.outvars if type(x).__name__ != "DropVar"]
        else:  # cheaper to recompute inside a fused loop than to load
            remaining.append(equation)

    def run(equations: list[Any], inputs: list[Any], outputs: list[Any], *values: Array) -> Any:
        part = jaxpr.replace(
            eqns=equations,
            invars=inputs,
            outvars=outputs,
            debug_info=jaxpr.debug_info.with_unknown_names(),
        )
        return jaxpr_as_fun(ClosedJaxpr(part, closed.consts))(*values)

    if not shared or not hasattr(jaxpr.debug_info, "with_unknown_names"):
        return function  # nothing to gain, or a JAX whose programs cannot be split this way
    known = run(fixed, [], shared)
    return lambda theta: run(remaining, [*shared, *jaxpr.invars], jaxpr.outvars, *known, theta)[0]
