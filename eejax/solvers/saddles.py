"""Leaving a saddle for an optimum, where some of the equations are the gradient of a loss."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from eejax.runtime.arrays import NDArray
from eejax.runtime.settings import float64
from eejax.solvers import solving
from eejax.solvers.acceptance import Optimum, uneven
from eejax.solvers.control_flow import diagonal
from eejax.solvers.fallbacks import climb
from eejax.solvers.matrices import is_positive_definite, is_symmetric, scaled_eigh, unit_diagonal
from eejax.solvers.root import Status
from eejax.solvers.solution import Solution
from eejax.solvers.system import Evaluation, System

MOST_ESCAPES = 3  # from one saddle after another
NEAR_ZERO = 8.0  # in standard errors, for the multiplier of a constraint that roughly holds


@dataclasses.dataclass(frozen=True)
class Towards:
    """The approach to an optimum, which leaves any saddle along the axis that curves wrongly."""

    optimum: Optimum

    def __call__(self, system: System, start: NDArray) -> Iterator[NDArray]:
        evaluate, (places, sign) = system.on_device().differentiator(start), self.optimum
        own = np.array(places)

        def whole(part: NDArray) -> NDArray:
            theta = start.copy()
            theta[own] = part
            return theta

        def of_part(part: NDArray) -> Evaluation:
            at = evaluate(whole(part))
            slope = at.jacobian()[np.ix_(own, own)]
            return at._replace(theta=part, value=at.value[own], jacobian=lambda: slope)

        for side in (0.5, -0.5):
            part = start[own]
            for _ in range(MOST_ESCAPES):
                if not np.isfinite(slope := of_part(part).jacobian()).all():
                    break
                curvature, axes = scaled_eigh(-sign * slope)
                # An eigenvector's sign is left to rounding, and would decide a mixture's labels.
                axis = axes[:, 0] * np.copysign(1, axes[:, 0] @ uneven(len(part)))
                part = part + side * axis * (curvature[0] < 0)
                if not np.isfinite(of_part(part).jacobian()).all():
                    break
                yield whole(part := climb(of_part, part, sign))


@float64
@np.errstate(all="ignore")
def at_an_optimum(solution: Solution) -> Solution:
    """One that is in reach of a saddle, with a policy that keeps resamples there; else the same."""
    for block in _indefinite_blocks(solution.jacobian):
        if _is_lagrangian(solution, block):
            continue
        # Mostly it curves the right way. In a tie it is taken for a likelihood.
        curvature = scaled_eigh(-solution.jacobian[np.ix_(block, block)])[0]
        likelier, policy = float(np.sign(np.sign(curvature).sum() + 0.5)), solution.policy
        for optimum in (Optimum(tuple(block.tolist()), x) for x in (likelier, -likelier)):
            policy = dataclasses.replace(
                solution.policy,
                approaches=(*solution.policy.approaches, Towards(optimum)),
                optima=(*solution.policy.optima, optimum),
            )
            leaving = dataclasses.replace(
                policy, starts=(solution.theta,), approaches=(Towards(optimum),)
            )
            found, root = solving.solve(solution.system, leaving)
            if root.status == Status.CONVERGED:
                solution = dataclasses.replace(found, policy=policy)
                break
    return solution


def may_be_saddles(jacobians: NDArray) -> NDArray:
    """Those of a batch that `at_an_optimum` would look into. One test clears most together."""
    scaled, _ = unit_diagonal(jacobians)
    signed = np.where(_linked(scaled), scaled, 0.0) * np.sign(diagonal(scaled))[..., None]
    found = ~(is_positive_definite(signed) & (np.abs(signed - signed.mT) < 1e-8).all(axis=(1, 2)))
    found[found] = [any(map(len, _indefinite_blocks(x))) for x in jacobians[found]]
    return found


def _linked(scaled: NDArray) -> NDArray:
    """The pairs of parameters that are in each other's equations."""
    mutual = np.minimum(np.abs(scaled), np.abs(scaled.mT)) > 1e-6
    return mutual | np.eye(scaled.shape[-1], dtype=bool)


def _indefinite_blocks(jacobian: NDArray) -> Iterator[NDArray]:
    """Parameters in each other's equations, whose slope is a Hessian with both signs."""
    scaled, _ = unit_diagonal(jacobian)
    if is_symmetric(jacobian) and np.ptp(np.sign(np.linalg.eigvalsh(scaled))) == 0:
        return
    linked = _linked(scaled)
    for _ in range(len(scaled).bit_length()):
        linked = 1.0 * linked @ linked > 0
    for block in map(np.flatnonzero, np.unique(linked, axis=0)):
        if is_symmetric(own := scaled[np.ix_(block, block)]):
            curvature = np.linalg.eigvalsh(own)
            if curvature[0] < 0 < curvature[-1]:
                yield block


def _is_lagrangian(solution: Solution, block: NDArray) -> bool:
    """Whether some equation is all in proportion to parameters that are near 0, as multipliers are.

    An empirical likelihood can have a joint maximum too, at the worst theta of all.
    """
    theta, errors = solution.theta, np.linalg.norm(solution.influence, axis=0)
    small = block[np.abs(theta[block]) <= NEAR_ZERO * errors[block]]
    if not solution.scores[:, block].any():
        return False
    for k in block:
        others, ends = small[small != k], [theta.copy(), theta.copy()]
        ends[0][others], ends[1][others] = 1e-9 * errors[others], errors[others]
        at_zero, beside = (np.abs(solution.system.derivatives(x)[2][k]).sum() for x in ends)
        if at_zero < 1e-6 * beside:
            return True
    return False
