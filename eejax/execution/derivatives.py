"""Jacobians in bounded memory."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import DropVar, JaxprEqn

from eejax.core.arrays import Array, Function, PyTree
from eejax.execution.programs import (
    CHANGED_INTERNALS,
    TracedProgram,
    all_steps,
    part_of,
    run_inlined,
    split_steps,
    steps_within,
    type_of,
)

CACHE_BYTES = 24e6
DIRECTIONS_BYTES = 600e6
FACTORISING = ("cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd", "triangular_solve")
SCATTERS = ("add_up", "scatter-add", "spread")
LOOKING_UP = ("gather", "sum_in_ranges", "take")
COSTLY = ("cond", "dot_general", "running_sum", "scan", *LOOKING_UP, *SCATTERS)


class Workload(NamedTuple):
    """What one evaluation of a function asks of a device."""

    bytes: int  # roughly, judged from its intermediate arrays
    scatters: bool = False  # these are quickest within the cache; dense algebra, in wide batches
    factorising: int = 0  # roughly the multiplications in its largest call of LAPACK


def _measure(steps: list[JaxprEqn]) -> Workload:
    sizes = [math.prod(getattr(x.aval, "shape", ())) for step in steps for x in step.outvars]
    # Fusion and reuse leave only a few of the largest arrays alive at once.
    alive = max(1, min(sum(sizes), 6 * max(sizes, default=0)))
    matrices = [type_of(step.invars[0]) for step in steps if step.primitive.name in FACTORISING]
    return Workload(
        bytes=8 * alive,
        scatters=any(step.primitive.name in SCATTERS for step in steps),
        factorising=max((x.size * max(x.shape[-2:]) for x in matrices), default=0),
    )


def factorises(program: TracedProgram) -> bool:
    return _measure(all_steps(program)).factorising > 0


def workload(program: TracedProgram, varying: Sequence[bool]) -> Workload:
    """For each further resample: a batch shares the steps that read no `varying` input."""
    sources = list(itertools.compress(program.jaxpr.invars, varying))
    return _measure(steps_within(split_steps(program, sources)[0]))


class Differentiable:
    """A function of arrays, traced once at a point, in the form that is quickest to transform."""

    def __init__(self, function: Callable[..., Array], *point: Array) -> None:
        self._program = jax.make_jaxpr(function)(*point)

    def __call__(self, *point: Array) -> jax.Array:
        return jnp.asarray(run_inlined(self._program, *point)[0])

    def directions_at_once(self, wanted: int, cache: float = CACHE_BYTES) -> int:
        work = _measure(all_steps(self._program))
        budget = cache if work.scatters else DIRECTIONS_BYTES
        return max(1, min(wanted, int(budget // work.bytes)))


def map_directions(
    derivative: Callable[[Array], PyTree], directions: Array, at_once: int
) -> PyTree:
    """Apply a derivative to each row of `directions`, in equal batches that compile once."""
    count = len(directions)
    if at_once >= count:
        return jax.vmap(derivative)(directions)
    batches = math.ceil(count / at_once)
    size = math.ceil(count / batches)
    padded = jnp.concatenate([directions, directions[: batches * size - count]])
    result = jax.lax.map(jax.vmap(derivative), padded.reshape(batches, size, *padded.shape[1:]))
    return jax.tree.map(lambda part: part.reshape(batches * size, *part.shape[2:])[:count], result)


def value_and_jacobian(function: Function, point: Array) -> tuple[Array, Array]:
    traced = Differentiable(function, point)
    value, derivative = jax.linearize(traced, point)
    at_once = traced.directions_at_once(point.size)
    return value, map_directions(derivative, jnp.eye(point.size, dtype=point.dtype), at_once).T


def hoist_invariants(function: Function, point: Array) -> Function:
    """The same function, with the costly steps that do not depend on its argument done once.

    In a solver's loop these are sums of the weights alone, such as the events in each cell. XLA
    would repeat them in every iteration.
    """
    closed = jax.make_jaxpr(function)(point)
    jaxpr = closed.jaxpr
    varying, fixed = split_steps(closed, jaxpr.invars)
    multiplied = {
        id(x) for step in varying if step.primitive.name == "dot_general" for x in step.invars
    }
    # Other steps are cheaper to recompute inside a fused loop than to load.
    kept = [
        step
        for step in fixed
        if step.primitive.name in COSTLY or any(id(x) in multiplied for x in step.outvars)
    ]
    shared = [x for step in kept for x in step.outvars if not isinstance(x, DropVar)]
    done = set(map(id, kept))
    remaining = [step for step in jaxpr.eqns if id(step) not in done]

    try:
        once = part_of(closed, fixed, inputs=[], outputs=shared)
        each_time = part_of(closed, remaining, [*shared, *jaxpr.invars], jaxpr.outvars)
    except CHANGED_INTERNALS:
        return function
    known = once()
    return lambda theta: each_time(*known, theta)[0]
