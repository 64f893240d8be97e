"""An equation with its data and independent units, and its solution."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eejax.layouts import Array
from eejax.runtime import compiled, float64, product, resident
from eejax.solvers.derivatives import directions_at_once, map_directions
from eejax.solvers.gradient import Optax
from eejax.solvers.newton import ROUNDING_TOLERANCE, Newton
from eejax.solvers.root import Root, Status, standard_errors, yardstick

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
    # Conditions that all hold when no resample can plausibly lose the clusters that identify a
    # parameter. If one fails, or they are unknown (None), each resample's Jacobian is checked.
    sturdy_if: tuple[Callable[[], bool], ...] | None = None

    @property
    def sturdy(self) -> bool:
        return self.sturdy_if is not None and all(holds() for holds in self.sturdy_if)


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


def on_one_vector(
    function: VectorFunction, theta: Array, data: Any, units: Units
) -> tuple[Any, Array]:
    """The function of theta followed by the clusters' multipliers, and that point."""

    def joint(point: Array) -> Array:
        return function(point[: theta.size], data, units.spread(point[theta.size :]))

    return joint, jnp.concatenate([theta, jnp.ones_like(units.present)])


def derivatives(
    function: VectorFunction, theta: Array, data: Any, units: Units
) -> tuple[Array, Array, Array]:
    """The value, and its derivatives in theta and in each cluster's weight, a row per output.

    One reverse pass per output gives both, so a fit compiles this program and nothing else.
    """

    def weighted(theta: Array, multipliers: Array) -> Array:
        return function(theta, data, units.spread(multipliers))

    value, pullback = jax.vjp(weighted, theta, jnp.ones_like(units.present))
    at_once = directions_at_once(*on_one_vector(function, theta, data, units), value.size)
    return value, *map_directions(pullback, jnp.eye(value.size), at_once)


_compiled_derivatives = compiled(0)(derivatives)


@compiled(0, 1)
def _approach(
    equation: VectorFunction, solver: Optax, start: Array, data: Any, units: Units, meat: Array
) -> Array:
    return solver.approach(lambda theta: equation(theta, data, units.weight), start, meat)


class _Evaluations:
    """The equation at the point last asked for, since the solver usually asks for it again."""

    def __init__(self, system: System) -> None:
        self.equation, self.arrays = system.equation, resident((system.data, system.units))
        self.theta = None

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        if self.theta is None or not np.array_equal(theta, self.theta):
            self.theta = theta
            self.value, self.jacobian, self.scores = map(
                np.asarray, _compiled_derivatives(self.equation, theta, *self.arrays)
            )
        return self.value, self.jacobian

    def meat(self, theta: Array) -> Array:
        self(theta)
        return product(self.scores, self.scores.T)


@float64
@np.errstate(all="ignore")
def find_root(system: System, start: Array, solver: Newton | Optax) -> tuple[Solution, Root]:
    """The solution, which stands only if the root's status says that it converged.

    Newton's logic runs on the host here: compiling it would take longer than the equation.
    """
    at, theta = _Evaluations(system), start
    if isinstance(solver, Optax):
        theta = np.asarray(_approach(system.equation, solver, start, *at.arrays, at.meat(start)))
        solver = Newton()
    # The variance of U far from the root can be far too large, so the root must pass on its own.
    for _ in range(MAX_ROUNDS):
        meat = at.meat(theta)
        root = solver.iterate(at, theta, meat)
        if not np.isfinite(meat).all():
            root = root._replace(theta=theta, status=Status.NOT_FINITE)
        if root.status != Status.CONVERGED:
            break
        theta = root.theta
        meat = at.meat(at.theta if np.array_equal(at.value, root.value) else theta)
        unit = yardstick(standard_errors(root.inverse, meat), theta)
        if np.all(np.abs(root.inverse @ root.value) < ROUNDING_TOLERANCE * unit):
            break
    else:
        root = root._replace(status=Status.NO_ROOT)
    return Solution(system, root.theta, root.jacobian, root.inverse, at.scores.T), root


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
    conditions = [part.system.sturdy_if for part in solutions]
    system = System(
        _SideBySide(tuple(part.system.equation for part in solutions), sizes),
        tuple(part.system.data for part in solutions),
        units,
        None if None in conditions else tuple(x for own in conditions for x in own or ()),
    )
    theta = np.concatenate([np.zeros(0), *(part.theta for part in solutions)])
    scores = np.hstack([np.zeros((len(units.present), 0)), *(part.scores for part in solutions)])
    return Solution(system, theta, jacobian, inverse, scores)
