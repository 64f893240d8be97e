"""Solving one system by its policy. A fit is solved here, and so is any resample in doubt.

Newton's logic runs on the host: compiling it would take longer than compiling U.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.settings import float64
from eejax.solvers import acceptance, profiles
from eejax.solvers.differences import as_written, by_secant, jumps_in_theta, solve_by_differences
from eejax.solvers.matrices import is_concentrated
from eejax.solvers.newton import ROUNDING_TOLERANCE, Newton
from eejax.solvers.root import Root, Status, sensitivity, standard_errors, step_unit
from eejax.solvers.solution import Part, Policy, Solution
from eejax.solvers.system import Evaluation, System, centre
from eejax.tracing.traced import has_exact_slope

MAX_ROUNDS = 4  # of Newton's method, each judged by the variance of U where the last one ended
FALLBACK_STEPS = 20  # of Newton's method after a fallback, which should have come close
EXPECTED_CALLS = 20  # of U, in a few solves; on large data these repay compiling at once
LAST_STEP = 1e-5  # in standard errors, about as long as Newton's usually is


@float64
@np.errstate(all="ignore")
def solve(system: System, policy: Policy, *, reported: bool = True) -> tuple[Solution, Root]:
    """The first root that is accepted; failing that, how the first attempt ended.

    With a grid, it is the highest maximum. Unless its errors are to be `reported`, nothing asks
    whether a few clusters carry it.
    """
    system, failure = as_written(system), None
    if policy.grid is not None:
        return _highest_maximum(system, policy, policy.grid, reported)
    for solution, root in _attempts(system, policy, reported):
        if root.status == Status.CONVERGED:
            return solution, root
        failure = failure or (solution, root)
    if failure is None:  # no approach could leave the start
        solution, root = _attempt(system, policy, Newton(1), policy.starts[0], reported=False)
        return solution, root._replace(theta=policy.starts[0], status=Status.NOT_FINITE)
    return failure


def _attempts(system: System, policy: Policy, reported: bool) -> Iterator[tuple[Solution, Root]]:
    for start in (x for x in policy.starts if np.isfinite(x).all()):
        newton = policy.newton
        for approach in policy.approaches:
            for theta in approach(system, start):
                if np.isfinite(theta).all():
                    yield _attempt(system, policy, newton, theta, reported)
            newton = Newton(FALLBACK_STEPS)


def _highest_maximum(
    system: System, policy: Policy, grid: profiles.Grid, reported: bool
) -> tuple[Solution, Root]:
    """The best of the attempts from the peaks of the profile, or else from the start."""
    start = policy.starts[0]
    evaluate = _Evaluations(system, start).at
    points = profiles.profile(evaluate, grid, start)

    def attempt(theta: NDArray) -> tuple[float, Solution, Root]:
        solution, root = _attempt(system, policy, policy.newton, theta, reported)
        within = (np.abs(solution.theta[-len(grid.axes) :]) <= grid.limits).all()
        stands = root.status == Status.CONVERGED and within
        return float(evaluate(solution.theta).height()) if stands else -np.inf, solution, root

    found, top = list[tuple[float, Solution, Root]](), -np.inf
    for peak in profiles.peaks(grid, points):
        known = any(peak.height < y and peak.is_beside(grid, x.theta) for y, x, _ in found)
        if known or peak.promise < top + profiles.NEGLIGIBLE:
            continue
        if np.isfinite(near := profiles.climb(evaluate, grid, peak.theta)).all():
            found.append(attempt(near))
            top = max(top, found[-1][0])
    if top == -np.inf:
        found.append(attempt(start))
    top, solution, root = max(found, key=lambda x: x[0])
    # Where the likelihood goes on rising to the limits, a maximum far below that is no answer.
    highest = max((float(x.height) for x in points.values()), default=top)
    if root.status == Status.CONVERGED and not top > highest - profiles.DECISIVE:
        root = root._replace(status=Status.NO_ROOT)
    return solution, root


def refit(whole: Part, multipliers: NDArray) -> NDArray:
    """The root when each cluster of the whole counts so many times; NaN where there is none."""
    roots = [np.zeros(0)]
    for part in whole.separately():
        policy = part.solution.policy
        if policy.pilot is not None:
            picked = refit(policy.pilot.within(part.position), multipliers)
            starts = tuple(np.append(picked, start[len(picked) :]) for start in policy.starts)
            policy = dataclasses.replace(policy, starts=starts)
        roots.append(
            root_or_nan(part.solution.system.reweighted(part.multipliers(multipliers)), policy)
        )
    return np.concatenate(roots)


def root_or_nan(system: System, policy: Policy) -> NDArray:
    if np.isfinite(policy.starts).all(axis=1).any():  # a pilot may have failed
        solution, root = solve(system, policy, reported=False)
        if root.status != Status.CONVERGED and jumps_in_theta(system) and not policy.secant:
            solution, root = solve(system, by_secant(policy.starts))  # U may skip zero
        if root.status == Status.CONVERGED:
            return solution.theta
    return np.full_like(policy.starts[0], np.nan)


class _Evaluations:
    """The equation at the point last asked for, since the solver usually asks for it again."""

    def __init__(self, system: System, start: NDArray) -> None:
        self.derivatives = system.on_device().differentiator(start)
        self.last = self.derivatives(start, EXPECTED_CALLS)

    def at(self, theta: Array) -> Evaluation:
        if not np.array_equal(theta, self.last.theta):
            self.last = self.derivatives(np.asarray(theta))
        return self.last

    def linearise(self, theta: Array) -> tuple[NDArray, Callable[[], NDArray]]:
        return self.at(theta).value, self.last.jacobian

    def value(self, theta: Array) -> NDArray:
        """U alone, which leaves `last` as it is."""
        same = np.array_equal(theta, self.last.theta)
        return (self.last if same else self.derivatives(np.asarray(theta))).value


def _squares(scores: NDArray) -> NDArray:
    return scores @ scores.T


def _attempt(
    system: System, policy: Policy, newton: Newton, theta: NDArray, reported: bool
) -> tuple[Solution, Root]:
    """Newton from one point. The solution stands only if the root's status is CONVERGED."""
    if policy.secant:
        return solve_by_differences(system, policy, theta)
    evaluations = _Evaluations(system, theta)
    scores, scale_free = evaluations.last.scores(), True
    meat, concentrated = _squares(scores), False
    # The variance of U far from the root can be far too large, so the root must pass on its own.
    for _ in range(MAX_ROUNDS):
        root = newton.iterate(evaluations.linearise, theta, meat)
        if not np.isfinite(meat).all():
            root = root._replace(theta=theta, status=Status.NOT_FINITE)
        if root.status != Status.CONVERGED:
            break
        theta, inverse = np.asarray(root.theta), np.asarray(root.inverse)
        if not np.array_equal(evaluations.last.value, root.value):
            evaluations.at(theta)
        scores, scale_free = centre(evaluations.last.scores(), system.units)
        meat = _squares(scores)
        unit = np.asarray(step_unit(standard_errors(inverse, meat), theta))
        if np.all(np.abs(inverse @ root.value) < ROUNDING_TOLERANCE * unit):
            root = _judge(root, evaluations, system, policy, np.sqrt(meat.diagonal()), unit)
            if reported and root.status == Status.CONVERGED:
                # Where a lone cluster fixes a parameter, that has no error to step by.
                errorless = standard_errors(inverse, meat) <= 1e-6 * sensitivity(inverse, meat)
                concentrated = bool(errorless.any()) or _concentrated(evaluations, unit)
            break
    else:
        root = root._replace(status=Status.NO_ROOT)
    solution = Solution(
        system=system,
        policy=policy,
        theta=np.asarray(root.theta),
        jacobian=np.asarray(root.jacobian),
        inverse=np.asarray(root.inverse),
        scores=scores.T,
        scale_free=scale_free,
        concentrated=concentrated,
    )
    return solution, root


def _judge(
    root: Root,
    evaluations: _Evaluations,
    system: System,
    policy: Policy,
    spread: NDArray,
    unit: NDArray,
) -> Root:
    theta, jacobian = evaluations.last.theta, np.asarray(root.jacobian)
    exact = has_exact_slope(system.equation)
    status, blame = acceptance.judge(
        evaluations.value, theta, jacobian, root.inverse, spread, unit, exact_slope=exact
    )
    if status != Status.CONVERGED:
        return root._replace(blame=blame, status=status)
    if not acceptance.at_optima(jacobian, policy.optima):
        return root._replace(status=Status.SADDLE)
    return root


def _concentrated(evaluations: _Evaluations, unit: NDArray) -> bool:
    """A screen at the cost of one evaluation: how the scores change shows who holds the slope."""
    here = evaluations.last
    beside = here.theta + LAST_STEP * acceptance.uneven(len(unit)) * unit
    return is_concentrated(here.scores() - evaluations.derivatives(beside).scores())
