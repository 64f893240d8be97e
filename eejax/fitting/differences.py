"""Solving a system by `Secant`, and giving its equation the slope that this found.

Whatever differentiates the solved equation later, such as a bootstrap-t, then gets differences.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from eejax.core.arrays import Array, NDArray, PyTree
from eejax.execution.derivatives import Differentiable, map_directions
from eejax.fitting.solution import Policy, Solution
from eejax.fitting.system import System, VectorFunction, centre, shares_of, value_of
from eejax.solvers.root import Root
from eejax.solvers.secant import find_root


@dataclasses.dataclass(frozen=True)
class Differenced:
    """The same values, whose derivative in theta is a regression on central differences."""

    equation: VectorFunction
    tied: bool  # one jump is several standard errors high

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        @jax.custom_jvp
        def value(theta: Array, data: PyTree, w: Array) -> Array:
            return self.equation(theta, data[0], w)

        def rule(point: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
            (theta, (own, offsets, regression), w), (moved, _, reweighted) = point, tangents
            at = Differentiable(lambda x, w: self.equation(x, own, w), theta, w)
            found, change = at(theta, w), jnp.zeros_like(theta)
            if not isinstance(reweighted, SymbolicZero):
                found, change = jax.jvp(lambda w: at(theta, w), (w,), (reweighted,))
            if not isinstance(moved, SymbolicZero):
                points = theta + jnp.concatenate([offsets, -offsets])
                values = map_directions(
                    lambda x: at(x, w), points, at.directions_at_once(len(theta))
                )
                ahead, behind = jnp.split(values, 2)
                change += moved @ (regression @ (ahead - behind) / 2)
            return found, change

        value.defjvp(rule, symbolic_zeros=True)
        return value(theta, data, w)


def as_written(system: System) -> System:
    if isinstance(system.equation, Differenced):
        return System(system.equation.equation, system.data[0], system.units)
    return system


def solve_by_differences(system: System, policy: Policy, start: NDArray) -> tuple[Solution, Root]:
    """The solution stands only if the root's status is CONVERGED."""
    equation, data, units = system.on_device()
    evaluate = System(equation, data, units).differentiator(start)
    program = value_of.program(equation, start, data, units)

    def values(thetas: NDArray) -> NDArray:
        return np.array([program(theta, data, units) for theta in thetas])

    def derivatives(theta: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        at = evaluate(theta)
        return at.value, at.jacobian(), shares_of(at.value, at.scores(), system.units)

    root, window = find_root(values, derivatives, start, int(system.units.counted().sum()))
    theta = np.asarray(root.theta)
    scores, scale_free = evaluate(theta).scores(), True
    if window is not None and np.isfinite(window.offsets).all():
        # The scores add up to what is left of U, or to a multiple of it, unless a term is outside.
        slack = np.abs(root.value) * 2 + 1e-4 * np.linalg.norm(scores, axis=1)
        scale_free = bool((np.abs(scores.sum(axis=1)) <= slack).all())
        unit = np.linalg.norm(window.offsets, axis=0)
        differences = window.offsets, np.linalg.pinv(window.offsets / unit) / unit[:, None]
        system = System(
            Differenced(equation, window.tied), (system.data, *differences), system.units
        )
    solution = Solution(
        system=system,
        policy=policy,
        theta=theta,
        jacobian=np.asarray(root.jacobian),
        inverse=np.asarray(root.inverse),
        scores=centre(scores, system.units)[0].T,
        scale_free=scale_free,
    )
    return solution, root
