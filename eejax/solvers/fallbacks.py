"""Approaches to a root that Newton alone may miss. Each only offers Newton a better start."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from eejax.runtime.arrays import Array, NDArray
from eejax.solvers.matrices import is_symmetric, scaled_eigh
from eejax.solvers.newton import newton_for_one
from eejax.solvers.root import Status
from eejax.solvers.solution import Approach, as_given
from eejax.solvers.system import Evaluation, System

Evaluate = Callable[[NDArray], Evaluation]

MOST_EVALUATIONS = 100  # of U, in one approach
LONGEST_STEP = 2.0  # in any parameter, and relative to it if it is above 1


def with_fallbacks(blocks: Sequence[slice] = ()) -> tuple[Approach, ...]:
    """The default: Newton, block Gauss-Seidel, ascent, and MINPACK's trust-region methods.

    `blocks` are parameters that may be solved in turn, each from its own equations.
    """
    in_turn = (BlocksInTurn(tuple(blocks)),) if len(blocks) > 1 else ()
    return as_given, *in_turn, by_ascent, by_trust_region


@dataclasses.dataclass(frozen=True)
class BlocksInTurn:
    blocks: tuple[slice, ...]

    def __call__(self, system: System, start: NDArray) -> Iterator[NDArray]:
        evaluate, theta = system.on_device().differentiator(start), start
        for block in 2 * self.blocks:  # twice, for a block that is written before its inputs
            theta = _one_block(evaluate, theta, block)
        yield theta


def by_ascent(system: System, start: NDArray) -> Iterator[NDArray]:
    """For the score of a likelihood, or a stack of them."""
    evaluate = system.on_device().differentiator(start)
    jacobian = evaluate(start).jacobian()
    mutual = np.where((jacobian != 0) & (jacobian.T != 0), jacobian, 0.0)
    if np.isfinite(jacobian).all() and is_symmetric(mutual):
        # Far from the optimum, the curvature may mislead as to which way is up.
        likelier = np.sign(np.trace(-jacobian)) or 1.0
        yield from (climb(evaluate, start, sign) for sign in (likelier, -likelier))


def by_trust_region(system: System, start: NDArray) -> Iterator[NDArray]:
    evaluate = system.on_device().differentiator(start)
    _, value, jacobian, scores, _ = evaluate(start)
    if all(np.isfinite(x).all() for x in (value, jacobian(), scores())):
        spread = np.linalg.norm(scores(), axis=1)
        for method in ("hybr", "lm"):
            yield _trust_region(evaluate, start, np.where(spread > 0, spread, 1.0), method)


def _one_block(evaluate: Evaluate, theta: NDArray, block: slice) -> NDArray:
    def with_block(part: Array) -> NDArray:
        whole = theta.copy()
        whole[block] = part
        return whole

    def linearise(part: Array) -> tuple[NDArray, Callable[[], NDArray]]:
        _, value, jacobian, *_ = evaluate(with_block(part))
        return value[block], lambda: jacobian()[block, block]

    # A NaN in a later block must not hide this one's scores.
    scores = np.nan_to_num(evaluate(theta).scores()[block], posinf=0, neginf=0)
    root = newton_for_one(linearise, theta[block], scores @ scores.T)
    return with_block(root.theta) if root.status == Status.CONVERGED else theta


def climb(evaluate: Evaluate, theta: NDArray, sign: float) -> NDArray:
    """For a gradient, such as a score: Newton's steps, but always towards the optimum.

    The size of U, which other methods reduce, also falls on the way to infinity.
    """
    _, value, jacobian, *_ = evaluate(theta)
    share = 1.0
    for _ in range(MOST_EVALUATIONS):
        curvature, axes = scaled_eigh(jacobian())
        step = sign * axes @ (value @ axes / (np.abs(curvature) + 1e-10))
        if not sign * value @ step > 1e-12 or share < 1e-6:
            break
        step *= share / max(1.0, np.max(np.abs(step) / np.maximum(np.abs(theta), 1)) / LONGEST_STEP)
        _, ahead, slopes, *_ = evaluate(theta + step)
        # A step that has overshot by half has gained little, or has lost.
        gained = sign * (0.5 * value + ahead) @ step > 0
        if gained and np.isfinite(slopes()).all():
            theta, value, jacobian, share = theta + step, ahead, slopes, min(1.0, 2 * share)
        else:
            share /= 2
    return theta


def _trust_region(evaluate: Evaluate, start: NDArray, spread: NDArray, method: str) -> NDArray:
    from scipy import optimize

    def scaled(theta: NDArray) -> tuple[NDArray, NDArray]:
        _, value, jacobian, *_ = evaluate(np.array(theta))
        if not (np.isfinite(value).all() and np.isfinite(jacobian()).all()):
            return np.full_like(value, 1e100), np.eye(len(value))  # MINPACK then steps back
        return value / spread, jacobian() / spread[:, None]

    options = {"maxfev" if method == "hybr" else "maxiter": MOST_EVALUATIONS}
    return optimize.root(scaled, start, jac=True, method=method, options=options).x
