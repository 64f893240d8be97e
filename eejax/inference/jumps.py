"""Solving an equation that may have jumps: by derivatives if they serve, else by differences."""

import dataclasses

import numpy as np

from eejax.inference.nearby import Faults, faults, stepped
from eejax.runtime.arrays import NDArray
from eejax.solvers import solving
from eejax.solvers.acceptance import at_optima
from eejax.solvers.differences import as_written, by_secant, differenced, jumps_in_theta
from eejax.solvers.root import Root, Status
from eejax.solvers.solution import Policy, Solution
from eejax.solvers.system import System
from eejax.tracing.traced import is_piecewise


def solve_across_jumps(system: System, policy: Policy) -> tuple[Solution, Root]:
    """As `solving.solve`, with a slope that allows for jumps, and the `irregular` parameters."""
    solution, root = solving.solve(system, policy)
    if not (policy.secant or is_piecewise(system.equation)):
        return solution, root
    if root.status == Status.CONVERGED:
        return _with_true_slope(solution, root)
    if policy.secant or not (policy.optima or policy.approaches[1:]):  # the user chose the solver
        return solution, root
    if root.status == Status.NOT_FINITE:
        return solution, root
    return _by_differences(solution, root)


def _by_differences(failed: Solution, failure: Root) -> tuple[Solution, Root]:
    """Where Newton has failed, as it does on a step function and where U jumps through zero."""
    policy = failed.policy
    # A descent has come at least as near to a minimum as its start.
    starts = (failed.theta, *policy.starts) if policy.optima else policy.starts
    solution, root = solving.solve(failed.system, by_secant(starts))
    if root.status != Status.CONVERGED:
        return (failed, failure) if failed.jacobian.any() else (solution, root)
    if _has_idle_equation(solution):
        return failed, failure
    if not _faults(solution).jumps.any():  # it may be only kinked, and was flat at the start
        near = solving.solve(failed.system, dataclasses.replace(policy, starts=(solution.theta,)))
        if near[1].status == Status.CONVERGED:
            return _with_true_slope(dataclasses.replace(near[0], policy=policy), near[1])
    solution, root = _with_true_slope(solution, root)
    # Across a large jump the slope is as steep as the window is narrow, so only the rest is judged.
    optima = [x._replace(places=tuple({*x.places} - {*solution.irregular})) for x in policy.optima]
    curvature = (solution.jacobian + solution.jacobian.T) / 2
    stands = jumps_in_theta(solution.system) and at_optima(
        curvature, [x for x in optima if x.places]
    )
    return (solution, root) if stands else (failed, failure)


def _has_idle_equation(solution: Solution) -> bool:
    """One to which no unit adds anything is zero on a whole stretch, as in a biweight's tail."""
    system = as_written(solution.system)
    _, slope, scores = system._replace(units=system.units.apart()).derivatives(solution.theta)
    return not (slope.any(axis=1) | scores.any(axis=1)).all()


def _faults(solution: Solution, *, in_theta: bool = True) -> Faults:
    step, influence = stepped(as_written(solution.system), solution.inverse), solution.influence
    return faults(solution.system.units, solution.theta, influence * in_theta, step)


def _with_true_slope(solution: Solution, root: Root) -> tuple[Solution, Root]:
    secant = solution.policy.secant
    if not secant and not (seen := _faults(solution)).jumps.any():
        return _marked(solution, seen.flat), root
    found = differenced(solution)
    if not secant and (found is None or not jumps_in_theta(found.system)):
        return _marked(solution, seen.jumps | seen.flat), root
    if found is None:
        return solution, root._replace(status=Status.SINGULAR)
    # Differences in theta do not mend jumps in w, such as those of a weighted median.
    missed = _faults(found, in_theta=False).jumps
    if not found.influence.any(axis=0).all():
        missed |= _faults(found).flat
    return _marked(found, missed), root


def _marked(solution: Solution, irregular: NDArray) -> Solution:
    places = {*solution.irregular, *np.flatnonzero(irregular).tolist()}
    return dataclasses.replace(solution, irregular=tuple(sorted(places)))
