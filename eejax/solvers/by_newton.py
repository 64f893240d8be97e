"""The policy for a smooth equation: Newton's method for a fit, and shortcuts for a batch.

In a batch, Broyden's method finds most roots, and Newton's checks or finds the others. Newton's
logic runs on the host: compiling it would take longer than compiling U.
"""

import dataclasses

import numpy as np

from eejax.runtime.arrays import Array, NDArray
from eejax.solvers import acceptance, broyden, solving
from eejax.solvers.acceptance import Optimum, at_optima
from eejax.solvers.by_secant import BySecant, faults_of, marked, with_jumps_in_weights
from eejax.solvers.control_flow import times
from eejax.solvers.differences import as_written, differenced, jumps_in_theta
from eejax.solvers.matrices import dominant, invert
from eejax.solvers.newton import MAX_STEPS, ROUNDING_TOLERANCE, newton, newton_for_one
from eejax.solvers.remnants import reach_of, under_ridge
from eejax.solvers.root import Root, Status, sensitivity, standard_errors, step_unit
from eejax.solvers.solution import Batch, Part, Policy, Solution, as_given
from eejax.solvers.system import Evaluations, System, centre
from eejax.tracing.traced import has_exact_slope, is_piecewise

MAX_ROUNDS = 4  # of Newton's method, each judged by the variance of U where the last one ended
FALLBACK_STEPS = 20  # of Newton's method after a fallback, which should have come close
LAST_STEP = 1e-5  # in standard errors, about as long as Newton's usually is
# Among several roots, Newton's goal is plain only if it gets there in so few steps. On a longer
# way, the least difference from a refit can lead to another.
DIRECT_STEPS = 7
NEARLY_LINEAR = 0.25  # the share of a distance by which the fit's slope may misjudge it
SIMILAR_SLOPE = 10.0  # the factor by which a member's may differ from the fit's
REVERSED_SLOPE = -1e-11  # the share of the fit's slope that is more than rounding error


@dataclasses.dataclass(frozen=True)
class ByNewton(Policy):
    max_steps: int = MAX_STEPS
    evaluations = 6  # Broyden's steps

    def attempt(
        self, system: System, theta: NDArray, *, reported: bool, near: bool = False
    ) -> tuple[Solution, Root]:
        return _from_point(
            system, self, theta, FALLBACK_STEPS if near else self.max_steps, reported
        )

    def slope(self, solution: Solution, root: Root) -> tuple[Solution, Root]:
        if not is_piecewise(solution.system.equation) or root.status == Status.NOT_FINITE:
            return solution, root
        if root.status != Status.CONVERGED:
            chosen = not (self.optima or self.approaches[1:])  # by the user, who wants no other
            return (solution, root) if chosen else _by_differences(solution, root)
        if (seen := faults_of(solution)).jumps.any():
            found = differenced(solution, exact=True)
            if found is not None and jumps_in_theta(found.system):
                return with_jumps_in_weights(found), root
        return marked(solution, seen.jumps | seen.flat), root

    def last_resort(self, system: System) -> Policy | None:
        """Under other weights, an equation with jumps may skip zero."""
        return BySecant(self.starts) if jumps_in_theta(system) else None

    def refit(self, batch: Batch) -> tuple[NDArray, NDArray]:
        roots, doubtful = batch.by_broyden(), np.zeros(batch.size, bool)
        if batch.pilots:
            starts = np.tile(self.starts[0], (batch.size, 1))
            picked = np.hstack([solving.roots(pilot) for pilot in batch.pilots])
            starts[:, : picked.shape[1]] = picked
            again = ~_lead_to(batch, starts, roots)
        else:
            starts, again = batch.solution.theta, np.isnan(roots[:, 0])
        roots = np.where(again[:, None], starts, roots)
        roots[~np.isfinite(roots).all(axis=1)] = np.nan
        if batch.checks_all and len(members := np.flatnonzero(~again)):
            roots[members], again[members] = _polished(batch, members, roots[members])
        if len(members := np.flatnonzero(again & ~np.isnan(roots[:, 0]))):
            roots[members], doubtful[members] = _checked(batch, members, roots[members])
        return roots, doubtful

    def remnant(self, batch: Batch, members: NDArray) -> tuple[NDArray, ...]:
        starts = np.tile(batch.solution.theta, (len(members), 1))
        spoilt = ~np.isfinite(batch.slopes(starts, members)).all(axis=(1, 2))
        if batch.pilots:
            left = (solving.remnants(x, members, solving.roots(x)[members]) for x in batch.pilots)
            picked = np.hstack([x.first for x in left])
            starts[:, : picked.shape[1]] = picked
        points, reach = np.empty((4, *starts.shape)), reach_of(batch.known)
        for rows, (slopes, other) in ((~spoilt, (batch.slopes, None)), (spoilt, batch.traced)):
            if rows.any():
                own = members[rows], starts[rows]
                points[:, rows] = under_ridge(batch.solution, reach, slopes, *own, other)
        return tuple(points)


def _from_point(
    system: System, policy: Policy, theta: NDArray, steps: int, reported: bool
) -> tuple[Solution, Root]:
    evaluations = Evaluations(system, theta)
    scores, scale_free = evaluations.last.scores(), True
    meat, concentrated = scores @ scores.T, False
    # The variance of U far from the root can be far too large, so the root must pass on its own.
    for _ in range(MAX_ROUNDS):
        root = newton_for_one(evaluations.linearise, theta, meat, steps)
        if not np.isfinite(meat).all():
            root = root._replace(theta=theta, status=Status.NOT_FINITE)
        if root.status != Status.CONVERGED:
            break
        theta, inverse = np.asarray(root.theta), np.asarray(root.inverse)
        if not np.array_equal(evaluations.last.value, root.value):
            evaluations.at(theta)
        scores, scale_free = centre(evaluations.last.scores(), system.units)
        meat = scores @ scores.T
        unit = np.asarray(step_unit(standard_errors(inverse, meat), theta))
        if np.all(np.abs(inverse @ root.value) < ROUNDING_TOLERANCE * unit):
            root = _judge(root, evaluations, system, policy.optima, np.sqrt(meat.diagonal()), unit)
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
    evaluations: Evaluations,
    system: System,
    optima: tuple[Optimum, ...],
    spread: NDArray,
    unit: NDArray,
) -> Root:
    """The root with the status that solvers/acceptance.py gives it."""
    theta, jacobian = evaluations.last.theta, np.asarray(root.jacobian)
    exact = has_exact_slope(system.equation)
    status, blame = acceptance.judge(
        evaluations.value, theta, jacobian, root.inverse, spread, unit, exact_slope=exact
    )
    if status != Status.CONVERGED:
        return root._replace(blame=blame, status=status)
    if not acceptance.at_optima(jacobian, optima):
        return root._replace(status=Status.SADDLE)
    return root


def beside(theta: NDArray, unit: NDArray) -> NDArray:
    return theta + LAST_STEP * acceptance.uneven(theta.shape[-1]) * unit


def _concentrated(evaluations: Evaluations, unit: NDArray) -> bool:
    """A screen at the cost of one evaluation: how the scores change shows who holds the slope."""
    here = evaluations.last
    change = here.scores() - evaluations.derivatives(beside(here.theta, unit)).scores()
    return bool(dominant(change).any())


def _by_differences(failed: Solution, failure: Root) -> tuple[Solution, Root]:
    """Where Newton has failed, as it does on a step function and where U jumps through zero."""
    policy = failed.policy
    # A descent has come at least as near to a minimum as its start.
    secant = BySecant((failed.theta, *policy.starts) if policy.optima else policy.starts)
    solution, root = solving.solve(failed.system, secant)
    if root.status != Status.CONVERGED:
        return (failed, failure) if failed.jacobian.any() else (solution, root)
    if _has_idle_equation(solution):
        return failed, failure
    if not faults_of(solution).jumps.any():  # it may be only kinked, and was flat at the start
        near = solving.solve(failed.system, dataclasses.replace(policy, starts=(solution.theta,)))
        if near[1].status == Status.CONVERGED:
            return policy.slope(dataclasses.replace(near[0], policy=policy), near[1])
    solution, root = secant.slope(solution, root)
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


def _distance(known: broyden.Known, one: NDArray, other: Array) -> NDArray:
    """In standard errors, for the parameter that differs most."""
    return (np.abs(one - other) / known.unit).max(axis=-1)


class _Path:
    """What Newton meets on its way, for each member of a batch."""

    def __init__(self, known: broyden.Known, starts: NDArray) -> None:
        self._known, self._last, self._begun = known, starts.copy(), False
        # The slope was never reversed, and no step was so long that it could have passed over that.
        self.steady = np.ones(len(starts), bool)

    def add(self, members: NDArray, thetas: NDArray, jacobians: NDArray) -> None:
        known, last = self._known, self._last[members]
        relative = known.inverse @ jacobians
        if self._begun:  # a slope that turns must first pass through 0, as the determinant shows
            slope = np.linalg.det(relative)
        else:
            slope = np.linalg.eigvals(np.nan_to_num(relative, posinf=0, neginf=0)).real.min(axis=1)
        longest = _distance(known, last, known.theta) + broyden.FARTHEST
        short = _distance(known, thetas, last) <= longest
        self.steady[members] &= short & ~(slope < REVERSED_SLOPE)
        self._last[members], self._begun = thetas, True


def _lead_to(batch: Batch, starts: NDArray, roots: NDArray) -> NDArray:
    """Whether U is so nearly linear between them that Newton would go from one to the other.

    If not, a root near the fit's may not be the one that a refit picks.
    """
    known, usable = batch.known, np.isfinite(starts + roots).all(axis=1)
    if usable.any():
        starts, roots = starts[usable], roots[usable]
        chord = starts - batch.values(starts, np.flatnonzero(usable)) @ known.inverse.T
        miss, way = (_distance(known, x, roots) for x in (chord, starts))
        usable[usable] = miss <= NEARLY_LINEAR * way
    return usable


def _polished(batch: Batch, members: NDArray, roots: NDArray) -> tuple[NDArray, NDArray]:
    """Broyden's roots after one Newton step, and those that it leaves as they were, in doubt.

    A step within the batch's tolerance, with a Jacobian similar to the fit's, needs no second.
    """
    solution, known, both = batch.solution, batch.known, batch.slopes(roots, members)
    inverse = invert(jacobians := both[..., 1:])
    stepped = roots - times(inverse.matrix, both[..., 0])
    own, usual = (sensitivity(x, solution.meat) for x in (inverse.inflated, solution.inverse))
    similar = np.maximum(own, usual) <= SIMILAR_SLOPE * np.minimum(own, usual)
    plain = (similar & ~inverse.flat).all(axis=1) & np.isfinite(both).all(axis=(1, 2))
    plain &= _distance(known, roots, stepped) < known.tolerance
    plain &= _distance(known, stepped, known.theta) <= broyden.FARTHEST
    plain &= at_optima(jacobians, solution.policy.optima)
    return np.where(plain[:, None], stepped, roots), ~plain


def _checked(batch: Batch, members: NDArray, starts: NDArray) -> tuple[NDArray, NDArray]:
    """By Newton's method: the roots that are plain, and the members that are still in doubt."""
    solution, policy = batch.solution, batch.solution.policy
    reference = sensitivity(solution.inverse, solution.meat)
    root, rootless = _together(batch, members, starts, reference)
    # A root far away, or with a dissimilar slope (FLAT_TO_ROUNDING), must pass the full test.
    near = _distance(batch.known, np.asarray(root.theta), solution.theta) <= broyden.FARTHEST
    plain = (root.status == Status.CONVERGED) & near
    plain &= at_optima(np.asarray(root.jacobian), policy.optima)
    # Beside the fit's slope, a lost parameter stops Newton before the others have moved.
    if (stopped := (root.status == Status.NO_ROOT) & root.blame.any(axis=1)).any():
        rootless[stopped] = _together(batch, members[stopped], starts[stopped])[1]
    # A piecewise equation may be flat here and have a root elsewhere, as a robust loss may.
    several = batch.pilots or any(Part(solution).with_grids())
    rootless &= not (several or is_piecewise(solution.system.equation))
    # One start and no fallbacks are for a concave likelihood, on which any start would do.
    concave = len(policy.starts) == 1 and policy.approaches == (as_given,)
    for start in () if concave else policy.starts:
        if rootless.any() and not np.array_equal(start, solution.theta):
            again = np.tile(start, (rootless.sum(), 1))
            rootless[rootless] = _together(batch, members[rootless], again)[1]
    return np.where(plain[:, None], root.theta, np.nan), np.asarray(~plain & ~rootless)


def _together(
    batch: Batch, members: NDArray, starts: NDArray, reference: Array | None = None
) -> tuple[Root, NDArray]:
    """Where Newton ends, and whether U vanished there without a root, always sloping as at the fit.

    So does the score of a concave likelihood under separation, or when a level is lost.
    """
    path = _Path(batch.known, starts)

    def linearise(thetas: Array, running: Array) -> tuple[NDArray, NDArray]:
        both = batch.slopes(np.asarray(thetas), members[running])
        path.add(np.asarray(running), np.asarray(thetas), both[..., 1:])
        return both[..., 0], both[..., 1:]

    most_steps = DIRECT_STEPS if batch.pilots else MAX_STEPS
    root = newton(linearise, starts, batch.solution.meat, reference, most_steps)
    return root, np.isin(root.status, (Status.INFINITE, Status.SINGULAR)) & path.steady
