"""One equation solved on many data sets that differ in a single array, as imputed ones do."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from eejax.resampling.rivals import Rivals
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import Compiled, compiled
from eejax.runtime.padding import pad
from eejax.runtime.settings import float64
from eejax.solvers.newton import newton
from eejax.solvers.root import Status
from eejax.solvers.solution import Policy
from eejax.solvers.solving import solve
from eejax.solvers.system import System, Units, VectorFunction, derivatives, with_any_height

# From the data and one set's array, that set's data. Hashable, like the equation.
Fill: TypeAlias = Callable[[PyTree, Array], PyTree]

BATCH_ENTRIES = 30_000  # of the arrays in one call, so that its work stays in the cache
BATCH_STEPS = 20  # of Newton's method, after which a set is solved on its own


@compiled(static=2)
def _derivatives(
    equation: VectorFunction, fill: Fill, thetas: Array, sets: Array, data: PyTree, units: Units
) -> tuple[Array, Array, Array]:
    def of_set(theta: Array, values: Array) -> tuple[Array, Array, Array]:
        value, jacobian, scores = derivatives(equation, theta, fill(data, values), units)
        return value, jacobian, scores @ scores.T

    return jax.vmap(of_set)(thetas, sets)


@compiled(static=2)
def _values(
    equation: VectorFunction, fill: Fill, thetas: Array, sets: Array, data: PyTree, units: Units
) -> tuple[Array]:
    def of_set(theta: Array, values: Array) -> Array:
        return with_any_height(equation)(theta, fill(data, values), units.weight)

    return (jax.vmap(of_set)(thetas, sets),)


@float64
def solve_each(
    system: System, policy: Policy, fill: Fill, sets: NDArray
) -> tuple[NDArray, NDArray]:
    """Each set's root and its sandwich covariance, or NaN where it has none.

    Newton's method takes them together, from the policy's first start, which should be near. It is
    for a sum over units. The policy itself serves the sets that are left in doubt.
    """
    size, arrays = max(1, BATCH_ENTRIES // sets[0].size), system.on_device()[1:]
    start, fixed = np.tile(policy.starts[0], (len(sets), 1)), (system.equation, fill)
    meats = np.empty((*start.shape, start.shape[1]))

    def in_batches(function: Compiled, thetas: Array, members: Array) -> list[NDArray]:
        parts = []
        for first in range(0, len(members), size):
            batch = thetas[first : first + size], sets[members[first : first + size]]
            found = function(*fixed, *(pad(x, size, fill=np.asarray(x[0])) for x in batch), *arrays)
            parts.append([np.asarray(x)[: len(batch[0])] for x in found])
        return list(map(np.concatenate, zip(*parts, strict=True)))

    def linearise(thetas: Array, members: Array) -> tuple[NDArray, NDArray]:
        value, jacobian, meats[members] = in_batches(_derivatives, thetas, members)
        return value, jacobian

    def of_set(member: int) -> System:
        return system._replace(data=fill(system.data, sets[member]))

    linearise(start[:1], np.arange(1))
    root = newton(linearise, start, meats[0].copy(), max_steps=BATCH_STEPS)
    thetas, inverses = np.array(root.theta), np.array(root.inverse)
    doubtful = np.asarray(root.status != Status.CONVERGED)
    if policy.grid is not None and not doubtful.all():
        typical = int(np.flatnonzero(~doubtful)[np.count_nonzero(~doubtful) // 2])
        doubtful |= Rivals(of_set(typical), policy.grid, thetas[typical]).doubtful(
            lambda *batch: in_batches(_values, *batch)[0],
            np.where(doubtful[:, None], np.nan, thetas),
        )
    for k in np.flatnonzero(doubtful).tolist():
        own, ending = solve(of_set(k), policy, reported=False)
        thetas[k] = own.theta if ending.status == Status.CONVERGED else np.nan
        inverses[k], meats[k] = own.inverse, own.meat
    return thetas, inverses @ meats @ inverses.swapaxes(1, 2)
