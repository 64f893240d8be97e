"""Solving one system. Newton's logic runs on the host: compiling it would take longer than U."""

from typing import Any, NamedTuple

import numpy as np

from eejax.inference.system import Solution, System, Units, VectorFunction, centre
from eejax.layouts import Array
from eejax.runtime import compiled, float64, product
from eejax.solvers.gradient import Optax
from eejax.solvers.newton import ROUNDING_TOLERANCE, Newton
from eejax.solvers.root import Root, Status, standard_errors, step_unit

MAX_ROUNDS = 4
# In standard errors: moves too small to change U, and the change that shows it to be rounding.
NUDGES = (1e-7, -2e-7, 3e-7, -4e-7)
LOUDEST_NOISE = 1e-2


class _Evaluation(NamedTuple):
    theta: Array
    value: Array
    jacobian: Array
    scores: Array  # (p, clusters)


class _Evaluations:
    """The equation at the last two points, since the solver usually asks for the last again."""

    def __init__(self, system: System, start: Array) -> None:
        self.system = system.on_device()
        self.last = _Evaluation(start, *self.system.derivatives(start))
        self.before: tuple[Array, Array] | None = None

    def at(self, theta: Array) -> _Evaluation:
        if not np.array_equal(theta, self.last.theta):
            self.before = self.last.theta, self.last.value
            self.last = _Evaluation(theta, *self.system.derivatives(theta))
        return self.last

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        return self.at(theta).value, self.last.jacobian


@compiled(0, 1)
def _approach(
    equation: VectorFunction, solver: Optax, start: Array, data: Any, units: Units, meat: Array
) -> Array:
    return solver.approach(lambda theta: equation(theta, data, units.weight), start, meat)


def _squares(scores: Array) -> Array:
    return product(scores, scores.T)


@float64
@np.errstate(all="ignore")
def find_root(system: System, start: Array, solver: Newton | Optax) -> tuple[Solution, Root]:
    """The solution, which stands only if the root's status says that it converged."""
    evaluations, theta = _Evaluations(system, start), start
    if isinstance(solver, Optax):
        equation, data, units = evaluations.system
        meat = _squares(evaluations.last.scores)
        theta, solver = np.asarray(_approach(equation, solver, start, data, units, meat)), Newton()
    scores, scale_free = evaluations.at(theta).scores, True
    meat = _squares(scores)
    # The variance of U far from the root can be far too large, so the root must pass on its own.
    for _ in range(MAX_ROUNDS):
        root = solver.iterate(evaluations, theta, meat)
        if not np.isfinite(meat).all():
            root = root._replace(theta=theta, status=Status.NOT_FINITE)
        if root.status != Status.CONVERGED:
            break
        theta = root.theta
        if not np.array_equal(evaluations.last.value, root.value):
            evaluations.at(theta)
        scores, scale_free = centre(evaluations.last.scores, system.units)
        meat = _squares(scores)
        unit = step_unit(standard_errors(root.inverse, meat), theta)
        if np.all(np.abs(root.inverse @ root.value) < ROUNDING_TOLERANCE * unit):
            if (faded := _faded(evaluations, root.inverse, unit)).any():
                root = root._replace(blame=faded, status=Status.FADED)
            break
    else:
        root = root._replace(status=Status.NO_ROOT)
    return Solution(
        system=system,
        theta=root.theta,
        jacobian=root.jacobian,
        inverse=root.inverse,
        scores=scores.T,
        scale_free=scale_free,
    ), root


def _faded(evaluations: _Evaluations, inverse: Array, unit: Array) -> Array:
    """The parameters in which U is zero only because nothing but rounding error is left of it."""
    here, system = evaluations.last, evaluations.system

    def surprise(move: Array, change: Array) -> Array:
        return np.abs(inverse @ change - move) / unit

    if evaluations.before is not None:
        # At nearly every true root, the last step has shown that U follows its Jacobian.
        move, change = here.theta - evaluations.before[0], here.value - evaluations.before[1]
        length = np.abs(move) / unit
        if length.max() > 1e-6 and np.all(surprise(move, change) < 1e-2 * length + 1e-7):
            return np.zeros(len(unit), bool)
    uneven = np.sqrt(np.linspace(1, 2, len(unit)))  # so that no two moves cancel
    # Beside a nearly collinear term, a parameter's own error would be far too long a move.
    spread = np.linalg.norm(here.scores, axis=1, keepdims=True)
    steepness = np.abs(here.jacobian / np.where(spread > 0, spread, np.inf)).max(axis=0)
    reach, noise = uneven * np.minimum(unit, 1 / steepness), np.zeros(len(unit))
    for nudge in NUDGES:
        move = nudge * reach
        value, _, scores = system.derivatives(here.theta + move)
        in_scores = np.linalg.norm(inverse @ (scores - here.scores), axis=1) / unit
        noise = np.fmax.reduce([noise, surprise(move, value - here.value), in_scores])
    faded = noise > max(LOUDEST_NOISE, noise.max() / 10)
    if not faded.any() and (silent := ~here.scores.any(axis=1)).any():
        # Every unit's term may have rounded to exactly zero, and then it stays there.
        value = system.derivatives(here.theta + 1e-6 * uneven * (1 + np.abs(here.theta)))[0]
        faded = here.jacobian[silent & (value == here.value)].any(axis=0)
    return faded
