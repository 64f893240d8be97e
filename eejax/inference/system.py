"""An equation with its data and independent units, and its solution."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eejax.layouts import Array
from eejax.runtime import float64
from eejax.solvers.derivatives import directions_at_once, map_directions
from eejax.solvers.newton import ROUNDING_TOLERANCE
from eejax.solvers.root import Root, Solver, Status, standard_errors, yardstick

# (theta as a vector, data, w) to a vector. Hashable: equal ones share compiled programs.
VectorFunction: TypeAlias = Callable[[Array, Any, Array], Array]

MAX_ROUNDS = 4


class Units(NamedTuple):
    weight: Array  # (units,) sampling weights, 0 for padding
    cluster: Array | None  # (units,), or None when each unit is its own cluster
    present: Array  # (clusters,) 1, or 0 for padding

    @property
    def clusters(self) -> int:
        return int(np.count_nonzero(self.present))

    def spread(self, multipliers: Array) -> Array:
        """The units' weights when each cluster counts `multipliers` times."""
        return self.weight * (multipliers if self.cluster is None else multipliers[self.cluster])


class System(NamedTuple):
    equation: VectorFunction
    data: Any
    units: Units
    # True when no resample can plausibly lose all the clusters that identify a parameter.
    # Otherwise each resample's Jacobian is checked, which takes several times longer.
    sturdy: bool = False


class Solution(NamedTuple):
    system: System
    theta: Array  # (p,)
    jacobian: Array  # (p, p)
    inverse: Array  # (p, p)
    scores: Array  # (clusters, p) the derivative of U in each cluster's weight

    @property
    def influence(self) -> Array:
        return self.scores @ -self.inverse.T

    @property
    def meat(self) -> Array:
        return self.scores.T @ self.scores


def cluster_gradients(function: Callable[[Array], Array], units: Units) -> Array:
    """The derivative of function(w) in each cluster's weight, as (clusters, outputs)."""

    def of_clusters(multipliers: Array) -> Array:
        return function(units.spread(multipliers))

    ones = jnp.ones_like(units.present)
    value, pullback = jax.vjp(of_clusters, ones)
    at_once = directions_at_once(of_clusters, ones, value.size)
    return map_directions(lambda row: pullback(row)[0], jnp.eye(value.size), at_once).T


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    equation: VectorFunction, solver: Solver, start: Array, data: Any, units: Units
) -> tuple[Root, Array]:
    """Alternate between the variance of U and the root, until U is zero on its own scale."""

    def function(theta: Array) -> Array:
        return equation(theta, data, units.weight)

    def advance(state: tuple[Root, Array, Array, Array]) -> tuple[Root, Array, Array, Array]:
        root, _, rounds, _ = state
        scores = cluster_gradients(lambda w: equation(root.theta, data, w), units)
        meat = scores.T @ scores
        unit = yardstick(standard_errors(root.inverse, meat), root.theta)
        settled = (rounds > 0) & jnp.all(
            jnp.abs(root.inverse @ root.value) < ROUNDING_TOLERANCE * unit
        )
        root = jax.lax.cond(settled, lambda: root, lambda: solver.solve(function, root.theta, meat))
        finite = jnp.isfinite(meat).all()
        status = jnp.where(settled | (rounds < MAX_ROUNDS), root.status, Status.NO_ROOT)
        status = jnp.where(finite, status, Status.NOT_FINITE).astype(jnp.int32)
        finished = settled | (status != Status.CONVERGED)
        return root._replace(status=status), scores, rounds + 1, finished

    square = jnp.zeros((start.size, start.size))
    before = Root(start, start, square, square, start != start, jnp.int32(Status.RUNNING))
    scores = jnp.zeros((units.present.size, start.size))
    initial = (before, scores, jnp.int32(0), jnp.bool_(False))
    return jax.lax.while_loop(lambda state: ~state[3], advance, initial)[:2]


@float64
def find_root(system: System, start: Array, solver: Solver) -> tuple[Solution, Root]:
    """The solution, which stands only if the root's status says that it converged."""
    root, scores = jax.device_get(_solve(system.equation, solver, start, system.data, system.units))
    return Solution(system, root.theta, root.jacobian, root.inverse, scores), root


@dataclasses.dataclass(frozen=True)
class _SideBySide:
    equations: tuple[VectorFunction, ...]
    sizes: tuple[int, ...]

    def __call__(self, theta: Array, data: Any, w: Array) -> Array:
        ends = np.cumsum(self.sizes, dtype=int)
        parts = zip(self.equations, data, ends, self.sizes, strict=True)
        values = [equation(theta[end - size : end], own, w) for equation, own, end, size in parts]
        return jnp.concatenate([jnp.zeros(0), *values])


def join(solutions: Sequence[Solution], units: Units) -> Solution:
    """Stack solved equations that share units but no parameters. There may be none."""
    sizes = tuple(len(part.theta) for part in solutions)
    jacobian, inverse = np.zeros((2, sum(sizes), sum(sizes)))
    for part, end in zip(solutions, np.cumsum(sizes), strict=True):
        own = slice(end - len(part.theta), end)
        jacobian[own, own], inverse[own, own] = part.jacobian, part.inverse
    system = System(
        _SideBySide(tuple(part.system.equation for part in solutions), sizes),
        tuple(part.system.data for part in solutions),
        units,
        all(part.system.sturdy for part in solutions),
    )
    theta = np.concatenate([np.zeros(0), *(part.theta for part in solutions)])
    scores = np.hstack([np.zeros((len(units.present), 0)), *(part.scores for part in solutions)])
    return Solution(system, theta, jacobian, inverse, scores)
