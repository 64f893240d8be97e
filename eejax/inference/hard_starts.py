"""What is tried when Newton has stalled. Each way only offers Newton a better start."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from eejax.arrays import Array, NDArray
from eejax.inference.solving import find_root, follows_jacobian
from eejax.inference.system import Evaluation, Solution, System
from eejax.runtime import float64
from eejax.solvers.newton import Newton
from eejax.solvers.root import Root, Status, is_symmetric

Evaluate = Callable[[NDArray], Evaluation]

MOST_EVALUATIONS, MOST_FINAL_STEPS = 100, 20  # of one way, and of Newton after it
LONGEST_STEP = 2.0  # in any parameter, and relative to it if it is above 1


@float64
@np.errstate(all="ignore")
def try_harder(
    system: System, start: NDArray, blocks: Sequence[slice]
) -> tuple[Solution, Root] | None:
    """`blocks` are parameters that may be solved in turn, each from its own equations."""
    for theta in _starts(system.on_device().differentiator(start), start, blocks):
        if np.isfinite(theta).all() and (found := _finish(system, theta)):
            return found
    return None


def _finish(system: System, theta: NDArray) -> tuple[Solution, Root] | None:
    solution, root = find_root(system, theta, Newton(MOST_FINAL_STEPS))
    if root.status == Status.CONVERGED and follows_jacobian(solution):
        return solution, root
    return None


def way_up(jacobian: NDArray) -> float:
    """1 for the slope of scores at a maximum, even if stacked; -1 at a minimum; otherwise 0."""
    mutual = np.where((jacobian != 0) & (jacobian.T != 0), jacobian, 0.0)
    signs = set(np.sign(-np.diagonal(jacobian)))
    return float(signs.pop()) if len(signs) == 1 and is_symmetric(mutual) else 0.0


@float64
@np.errstate(all="ignore")
def climb_if_misled(system: System, start: NDArray, up: float, stalled: bool) -> Solution | None:
    """The one way that is cheap enough for resamples, for a score that Newton has failed on.

    Unless it stalled, Newton is believed where the likelihood is concave, as under separation.
    """
    slope = up * system.derivatives(start)[1]
    if not np.isfinite(slope).all():
        return None
    size = np.sqrt(np.abs(np.diagonal(slope))) + 1e-150
    if not stalled and np.linalg.eigvals(slope / np.outer(size, size)).real.max() < 1e-6:
        return None
    found = _finish(system, _climb(system.on_device().differentiator(start), start, up))
    return found[0] if found else None


def _starts(evaluate: Evaluate, start: NDArray, blocks: Sequence[slice]) -> Iterator[NDArray]:
    if len(blocks) > 1:
        theta = start
        for block in (*blocks, *blocks):  # twice, for a block that is written before its inputs
            theta = _one_block(evaluate, theta, block)
        yield theta
    _, value, jacobian, scores = evaluate(start)
    if not all(np.isfinite(x).all() for x in (value, jacobian(), scores())):
        return
    if is_symmetric(jacobian()):
        # Far from the optimum, the curvature may mislead as to which way is up.
        likelier = np.sign(np.trace(-jacobian())) or 1.0
        yield from (_climb(evaluate, start, sign) for sign in (likelier, -likelier))
    spread = np.linalg.norm(scores(), axis=1)
    for method in ("hybr", "lm"):
        yield _trust_region(evaluate, start, np.where(spread > 0, spread, 1.0), method)


def _one_block(evaluate: Evaluate, theta: NDArray, block: slice) -> NDArray:
    def with_block(part: Array) -> NDArray:
        whole = theta.copy()
        whole[block] = part
        return whole

    def linearise(part: Array) -> tuple[NDArray, Callable[[], NDArray]]:
        _, value, jacobian, _ = evaluate(with_block(part))
        return value[block], lambda: jacobian()[block, block]

    # A NaN in a later block must not hide this one's scores.
    scores = np.nan_to_num(evaluate(theta).scores()[block], posinf=0, neginf=0)
    root = Newton().iterate(linearise, theta[block], scores @ scores.T)
    return with_block(root.theta) if root.status == Status.CONVERGED else theta


def _climb(evaluate: Evaluate, theta: NDArray, sign: float) -> NDArray:
    """For a gradient, such as a score: Newton's steps, but always towards the optimum.

    The size of U, which other methods reduce, also falls on the way to infinity.
    """
    _, value, jacobian, _ = evaluate(theta)
    share = 1.0
    for _ in range(MOST_EVALUATIONS):
        size = np.sqrt(np.abs(np.diagonal(jacobian())))
        scale = 1 / np.where(size > 0, size, 1.0)
        curvature, axes = np.linalg.eigh(jacobian() * np.outer(scale, scale))
        step = sign * scale * (axes @ (axes.T @ (scale * value) / (np.abs(curvature) + 1e-10)))
        if not sign * value @ step > 1e-12 or share < 1e-6:
            break
        step *= share / max(1.0, np.max(np.abs(step) / np.maximum(np.abs(theta), 1)) / LONGEST_STEP)
        _, ahead, slopes, _ = evaluate(theta + step)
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
        _, value, jacobian, _ = evaluate(np.array(theta))
        if not (np.isfinite(value).all() and np.isfinite(jacobian()).all()):
            return np.full_like(value, 1e100), np.eye(len(value))  # MINPACK then steps back
        return value / spread, jacobian() / spread[:, None]

    options = {"maxfev" if method == "hybr" else "maxiter": MOST_EVALUATIONS}
    return optimize.root(scaled, start, jac=True, method=method, options=options).x
