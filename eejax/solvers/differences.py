"""Solving a system by `Secant`, and giving its equation the slope that this found.

Whatever differentiates the solved equation later, such as a bootstrap-t, then gets differences.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.derivatives import Differentiable, map_directions
from eejax.runtime.settings import float64
from eejax.solvers import matrices
from eejax.solvers.matrices import invert
from eejax.solvers.root import Root, Status
from eejax.solvers.secant import (
    BISECTIONS,
    HALF_WIDTH,
    Window,
    beyond_slopes,
    find_root,
    half_width,
    largest_jump,
    window_at,
    window_of,
)
from eejax.solvers.solution import Policy, Solution
from eejax.solvers.system import System, VectorFunction, centre, shares_of, value_of

LINES, STEPS = 4, 32  # across the window, along which jumps are told from kinks
NEGLIGIBLE_JUMPS = 0.01  # as a share of the change along them
# In standard deviations of U. Limits of 2 standard errors would not reach across a larger one.
LARGE_JUMP = 2.5
MOST_OF_WINDOW = 0.7  # a jump that makes this share of the change across it is large too
REACH = 6  # steps to each edge of the window, in which one is looked for
WIDENINGS, POLISHING_STEPS, SWEEPS = 50, 3, 3


@dataclasses.dataclass(frozen=True)
class Differenced:
    """The same values. Those that jump have a regression on central differences for a slope."""

    equation: VectorFunction
    smooth: tuple[bool, ...]  # the values that keep their derivative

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
                slope = moved @ (regression @ (ahead - behind) / 2)
                if any(self.smooth):
                    exact = jax.jvp(lambda x: at(x, w), (theta,), (moved,))[1]
                    slope = jnp.where(np.array(self.smooth), exact, slope)
                change += slope
            return found, change

        value.defjvp(rule, symbolic_zeros=True)
        return value(theta, data, w)


def is_differenced(function: object) -> bool:
    """Whether it is built from an equation with jumps."""
    if isinstance(function, Differenced):
        return True
    parts = tuple(vars(function).values()) if dataclasses.is_dataclass(function) else function
    return isinstance(parts, tuple) and any(map(is_differenced, parts))


def jumps_in_theta(system: System) -> bool:
    return isinstance(system.equation, Differenced) and not all(system.equation.smooth)


def as_written(system: System) -> System:
    if isinstance(system.equation, Differenced):
        return System(system.equation.equation, system.data[0], system.units)
    return system


def _has_own_terms(system: System, theta: NDArray) -> bool:
    """Whether some combination of the equations rests on one cluster, as that of its own term."""
    units = system.units
    if units.clusters <= len(theta) + 1 or units.cluster is None:
        return units.clusters <= len(theta) + 1
    both = [system._replace(units=x).derivatives(theta)[2] for x in (units, units.apart())]
    if not np.isfinite(both[1]).all():
        return False
    together, apart = (matrices.whitening(x @ x.T) @ x for x in both)
    return len(together) < len(apart) or bool(np.isclose(np.sum(together**2, axis=0), 1).any())


class _Probes:
    """An equation as it was written, on the host."""

    def __init__(self, system: System, start: NDArray) -> None:
        self.given = system
        # A cluster's score for its own term is 0 at the root, and gives no scale to search on.
        if _has_own_terms(system, start):
            system = system._replace(units=system.units.apart())
        self.system, self._resident = system, system.on_device()
        self.clusters = int(system.units.counted().sum())
        self.evaluate = self._resident.differentiator(start)
        self._program = value_of.program(system.equation, start, *self._resident[1:])

    def values(self, thetas: NDArray) -> NDArray:
        return np.array([self._program(theta, *self._resident[1:]) for theta in thetas])

    def derivatives(self, theta: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        at = self.evaluate(theta)
        return at.value, at.jacobian(), shares_of(at.value, at.scores(), self.system.units)

    def smooth_rows(self, theta: NDArray, window: Window) -> NDArray:
        """The equations that have no jumps to speak of, across the window."""
        smooth = np.asarray(self.evaluate(theta).jacobian().any(axis=1))
        if not smooth.any():
            return smooth
        places, length = np.linspace(-1, 1, STEPS + 1, retstep=True)
        jumps, whole = np.zeros((2, len(theta)))
        for offset in window.offsets[:LINES]:
            found = (self.evaluate(theta + t * offset) for t in places)
            values, slopes = np.stack([(x.value, x.jacobian() @ offset) for x in found], axis=1)
            changes, ends = np.diff(values, axis=0), length * np.array([slopes[:-1], slopes[1:]])
            jumps += np.abs(beyond_slopes(changes, ends)).sum(axis=0)
            whole += np.nansum(np.abs(changes), axis=0)
        return smooth & (jumps <= NEGLIGIBLE_JUMPS * whole)

    def large_jumps(self, theta: NDArray, window: Window) -> tuple[NDArray, NDArray]:
        """theta on any such jump that it rests at, and the parameters that one has in its hold.

        Those are not near normal, and their error would reflect only the width of the window.
        """
        theta, held, whitening = theta.copy(), np.zeros(len(theta), bool), window.whitening
        steps = 1 / np.linalg.norm(np.asarray(invert(window.axes).matrix), axis=0) / REACH
        response = np.asarray(invert(whitening @ window.slope).matrix)
        exact = self.evaluate(theta.copy()).jacobian() != 0
        response = response / np.linalg.norm(response, axis=1, keepdims=True)
        places = np.arange(-REACH, REACH + 2) - 0.5
        for k, step in enumerate(np.diag(steps)):
            large = np.inf
            for _ in range(WIDENINGS):  # the window may have closed in on a point beside the jump
                points = theta + np.outer(places, step)
                changes = np.diff(self.values(points), axis=0) @ whitening.T
                if (total := np.linalg.norm(changes.sum(axis=0))) > 1:
                    large = min(large, LARGE_JUMP, max(1.0, MOST_OF_WINDOW * total))
                if not total < 1.5 * half_width(self.clusters, len(theta)):
                    break
                step = step * (REACH if total < 1 else 1.5)
            for place in np.flatnonzero(np.linalg.norm(changes, axis=1) > large):
                ends, jump = largest_jump(self.values, points[place : place + 2], whitening)
                if (size := np.linalg.norm(whitening @ jump)) > large:
                    moved = np.abs(response @ whitening @ jump) > size / 2
                    moved[k] |= np.linalg.norm(whitening[:, k] * jump[k]) > large
                    held |= moved
                    off = np.linalg.norm(whitening[:, k] * self.values(theta[None])[0, k]) > 1
                    if (place == REACH or off) and moved[k] and self.values(ends)[:, k].prod() < 0:
                        theta[k] = _roundest(*ends[:, k])
        # Between ties the next value is a whole gap away, and so are those that follow from it.
        tied = held & ~exact.diagonal()
        for _ in range(len(theta) * tied.any()):
            tied |= exact @ tied
        return theta, held | tied

    def own_root(self, theta: NDArray, k: int) -> float:
        """Where equation k changes sign as its own parameter moves; if nowhere, where that is."""

        def sign_at(x: float) -> float:
            point = np.where(np.arange(len(theta)) == k, x, theta)
            return np.sign(self.values(point[None])[0, k])

        near, sign = theta[k], sign_at(theta[k])
        moves = np.outer(4.0 ** np.arange(-5, 20), [1, -1]).ravel() * max(abs(near), 1)
        far = next((near + x for x in moves if sign and sign_at(near + x) == -sign), near)
        for _ in range(BISECTIONS * (far != near)):
            middle = (near + far) / 2
            near, far = (middle, far) if sign_at(middle) == sign else (near, middle)
        return _roundest(min(near, far), max(near, far))

    def far_from_zero(self, theta: NDArray) -> NDArray:
        """The equations that are over a standard deviation from it, as beside a large jump."""
        value, _, scores = self.derivatives(theta)
        spread = np.linalg.norm(scores, axis=1)
        return np.flatnonzero((np.abs(value) > spread) & (spread > 0))

    def is_beside_jump(self, theta: NDArray, k: int, reach: float) -> bool:
        """Whether equation k changes sign within reach, and changes little on the way."""
        value, _, scores = self.derivatives(theta)
        way = (self.own_root(theta, k) - theta[k]) * (np.arange(len(theta)) == k)
        change = self.values(theta[None] + 0.99 * way)[0, k] - value[k]
        return bool(abs(way[k]) <= reach and abs(change) < HALF_WIDTH * np.linalg.norm(scores[k]))

    def rests_at_jumps(self, theta: NDArray) -> bool:
        """Whether each equation is zero, or jumps through zero there while the others stay."""
        value, slope, scores = self.derivatives(theta)
        small = np.linalg.norm(scores, axis=1) / 5 + 1e-7 * np.abs(slope) @ np.abs(theta)
        for k in np.flatnonzero(np.abs(value) > small):
            own = np.arange(len(theta)) == k
            ends = self.values(theta + np.outer([-1e-9, 1e-9], own) * (np.abs(theta) + 1e-9))
            if not ends[:, k].prod() < 0 or (np.abs(ends - value) > small)[:, ~own].any():
                return False
        return bool(np.isfinite(value).all())

    def polished(self, theta: NDArray, rows: NDArray, window: Window) -> NDArray:
        """With the smooth equations solved exactly for their own parameters, if those are near."""
        found, own = theta.copy(), np.ix_(rows, rows)
        for _ in range(POLISHING_STEPS):
            at = self.evaluate(found.copy())
            found[rows] -= np.asarray(invert(at.jacobian()[own]).matrix) @ at.value[rows]
        moved = np.linalg.norm(window.whitening @ window.slope @ (found - theta))
        return found if moved < 0.25 else theta


def _roundest(low: float, high: float) -> float:
    """The number with the fewest decimals between them."""
    candidates = (round(float(low + high) / 2, digits) + 0.0 for digits in range(20))
    return next((x for x in candidates if low <= x <= high), low)


def by_coordinates(system: System, start: NDArray) -> Iterator[NDArray]:
    """Gauss-Seidel by bisection, which needs no slope. It solves a stack in the order written."""
    probes, theta = _Probes(system, start), start.copy()
    for k in SWEEPS * list(range(len(theta))):
        theta[k] = probes.own_root(theta, k)
    yield theta


def solve_by_differences(system: System, policy: Policy, start: NDArray) -> tuple[Solution, Root]:
    """The solution stands only if the root's status is CONVERGED. Its slope is the window's."""
    probes = _Probes(system, start)
    root = find_root(probes.values, probes.derivatives, start, probes.clusters)
    solution = _solution(probes, policy, root)
    if root.status == Status.CONVERGED:  # but steps across large jumps may have ended anywhere
        theta, reach = solution.theta, HALF_WIDTH * np.linalg.norm(solution.influence, axis=0)
        if all(probes.is_beside_jump(theta, k, reach[k]) for k in probes.far_from_zero(theta)):
            return solution, root
        root = root._replace(status=Status.NO_CROSSING)
    if not np.any(root.blame) and len(probes.far_from_zero(start)) and probes.rests_at_jumps(start):
        root = root._replace(
            theta=start, value=probes.values(start[None])[0], status=Status.CONVERGED
        )
    return _solution(probes, policy, root), root


def _solution(probes: _Probes, policy: Policy, root: Root) -> Solution:
    scores, units = probes.evaluate(theta := np.asarray(root.theta)).scores(), probes.given.units
    if probes.system is not probes.given and units.cluster is not None:
        scores = np.array([np.bincount(units.cluster, x, len(units.present)) for x in scores])
    # The scores add up to what is left of U, or to a multiple of it, unless a term is outside.
    slack = np.abs(root.value) * 2 + 1e-4 * np.linalg.norm(scores, axis=1)
    return Solution(
        system=probes.given,
        policy=policy,
        theta=theta,
        jacobian=np.asarray(root.jacobian),
        inverse=np.asarray(root.inverse),
        scores=centre(scores, units)[0].T,
        scale_free=bool((np.abs(scores.sum(axis=1)) <= slack).all()),
        concentrated=probes.system is not probes.given or bool(matrices.dominant(scores).any()),
    )


@float64
@np.errstate(all="ignore")
def differenced(solution: Solution, *, exact: bool) -> Solution | None:
    """A root with the slope that its jumps give it; None if differences show no regular one.

    Unless it is `exact`, a search by differences found it, and it may still move onto a jump.
    """
    system, theta = as_written(solution.system), solution.theta
    probes = _Probes(system, theta)
    guess = window_of(solution.jacobian, theta, probes.derivatives(theta)[2], probes.clusters)
    window = window_at(probes.values, probes.derivatives, theta, guess.axes, probes.clusters)
    if window is None and exact:
        return None
    window = window or guess  # between ties no window settles, and the search has found a slope
    smooth = probes.smooth_rows(theta, window)
    slope = np.where(smooth[:, None], probes.evaluate(theta).jacobian(), window.slope)
    placed, held = probes.large_jumps(theta, window._replace(slope=slope))
    if not exact:
        theta = probes.polished(placed, smooth, window) if smooth.any() else placed
    here = probes.evaluate(theta)
    slope = np.where(smooth[:, None], here.jacobian(), window.slope)
    if (inverse := invert(slope)).flat.any():
        return None
    root = Root(theta, here.value, slope, inverse.matrix, inverse.flat, Status.CONVERGED)
    unit = np.linalg.norm(window.offsets, axis=0)
    data = system.data, window.offsets, np.linalg.pinv(window.offsets / unit) / unit[:, None]
    return dataclasses.replace(
        found := _solution(probes, solution.policy, root),
        system=System(Differenced(system.equation, tuple(smooth.tolist())), data, system.units),
        concentrated=solution.concentrated or found.concentrated,
        irregular=tuple(np.flatnonzero(held).tolist()),
    )
