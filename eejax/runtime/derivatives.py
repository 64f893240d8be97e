"""Jacobians in bounded memory, and what a function asks of a device.

Directions are mapped in batches that fit the cache, since `jax.jacfwd` would hold them all at once.
Loop-invariant code motion keeps the work on the weights alone out of a solver's loop.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from eejax.runtime.arrays import Array, Function, PyTree
from eejax.runtime.jax_internals import (
    CHANGED_INTERNALS,
    DropVar,
    JaxprEqn,
    TracedProgram,
    unclosed,
)
from eejax.runtime.programs import (
    all_eqns,
    eqns_within,
    part_of,
    run_inlined,
    split_eqns,
    type_of,
)

CACHE_BYTES = 24e6  # about what a processor's last cache holds
DIRECTIONS_BYTES = 600e6  # for a batch of directions, where the cache matters less
FACTORISING = ("cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd", "triangular_solve")
SCATTERS = ("add_up", "scatter-add", "spread")
LOOKING_UP = ("gather", "sum_in_ranges", "take")
COSTLY = ("cond", "dot_general", "running_sum", "scan", *LOOKING_UP, *SCATTERS)


class Workload(NamedTuple):
    """What one evaluation of a function asks of a device."""

    bytes: int  # roughly, judged from its intermediate arrays
    scatters: bool = False  # these are quickest within the cache; dense algebra, in wide batches
    factorising: int = 0  # roughly the multiplications in its largest call of LAPACK


def _measure(eqns: list[JaxprEqn]) -> Workload:
    sizes = [math.prod(getattr(x.aval, "shape", ())) for eqn in eqns for x in eqn.outvars]
    # Fusion and reuse leave only a few of the largest arrays alive at once.
    alive = max(1, min(sum(sizes), 6 * max(sizes, default=0)))
    matrices = [type_of(eqn.invars[0]) for eqn in eqns if eqn.primitive.name in FACTORISING]
    return Workload(
        bytes=8 * alive,
        scatters=any(eqn.primitive.name in SCATTERS for eqn in eqns),
        factorising=max((x.size * max(x.shape[-2:]) for x in matrices), default=0),
    )


def factorises(program: TracedProgram) -> bool:
    return _measure(all_eqns(program)).factorising > 0


def workload(program: TracedProgram, varying: Sequence[bool]) -> Workload:
    """For each further resample: a batch shares the operations that read no `varying` input."""
    sources = list(itertools.compress(unclosed(program).invars, varying))
    return _measure(eqns_within(split_eqns(program, sources)[0]))


class Differentiable:
    """A function of arrays, traced once at a point, in the form that is quickest to transform."""

    def __init__(self, function: Callable[..., Array], *point: Array) -> None:
        self._program = jax.make_jaxpr(function)(*point)

    def __call__(self, *point: Array) -> jax.Array:
        return jnp.asarray(run_inlined(self._program, *point)[0])

    def directions_at_once(self, wanted: int, cache: float = CACHE_BYTES) -> int:
        work = _measure(all_eqns(self._program))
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
    """The same function, with the costly operations that do not depend on its argument done once.

    In a solver's loop these are sums of the weights alone, such as the events in each cell. XLA
    would repeat them in every iteration.
    """
    closed = jax.make_jaxpr(function)(point)
    jaxpr = unclosed(closed)
    varying, fixed = split_eqns(closed, jaxpr.invars)
    multiplied = {
        id(x) for eqn in varying if eqn.primitive.name == "dot_general" for x in eqn.invars
    }
    # Other operations are cheaper to recompute inside a fused loop than to load.
    kept = [
        eqn
        for eqn in fixed
        if eqn.primitive.name in COSTLY or any(id(x) in multiplied for x in eqn.outvars)
    ]
    shared = [x for eqn in kept for x in eqn.outvars if not isinstance(x, DropVar)]
    done = set(map(id, kept))
    remaining = [eqn for eqn in jaxpr.eqns if id(eqn) not in done]

    try:
        once = part_of(closed, fixed, inputs=[], outputs=shared)
        each_time = part_of(closed, remaining, [*shared, *jaxpr.invars], jaxpr.outvars)
    except CHANGED_INTERNALS:
        return function
    known = once()
    return lambda theta: each_time(*known, theta)[0]
