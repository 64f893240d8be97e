"""Solving one system. Newton's logic runs on the host: compiling it would take longer than U."""

import collections
from collections.abc import Callable

import numpy as np

from eejax.arrays import Array, NDArray, PyTree
from eejax.execution.compiled import compiled
from eejax.inference.system import Evaluation, Solution, System, Units, VectorFunction, centre
from eejax.runtime import float64, product
from eejax.solvers.gradient import Optax
from eejax.solvers.newton import ROUNDING_TOLERANCE, Newton
from eejax.solvers.root import Root, Status, invert, standard_errors, step_unit

MAX_ROUNDS = 4
EXPECTED_CALLS = 60  # those of ten solves, so that large data are compiled from the first
# In standard errors: moves too small to change U, and the change that shows it to be rounding.
NUDGES = (1e-9, -2e-9, 3e-9, -4e-9)
LONG_NUDGE, LOUDEST_NOISE = 1e-3, 3e-4
LAST_STEP = 1e-5  # in standard errors, about as long as Newton's usually is
FEW_STEPS = 6  # undamped ones that have not settled by then are left to the full solver
LARGE_HAT = 0.3  # one cluster's share of its own direction
LARGEST_SHARE = 0.7  # of two clusters in any direction


class _Evaluations:
    """The equation at the point last asked for, since the solver usually asks for it again."""

    def __init__(self, system: System, start: NDArray) -> None:
        self.system = system.on_device()
        self.derivatives = self.system.differentiator(start)
        self.last = self.derivatives(start, EXPECTED_CALLS)
        # The last few points before it, with their values.
        self.recent: collections.deque[tuple[NDArray, NDArray]] = collections.deque(maxlen=3)
        self._beside: Evaluation | None = None

    def at(self, theta: NDArray) -> Evaluation:
        if not np.array_equal(theta, self.last.theta):
            self.recent.append((self.last.theta, self.last.value))
            self.last = self.derivatives(theta)
        return self.last

    def beside(self, unit: NDArray) -> Evaluation:
        """A short step from the root, for a solve whose own steps have shown too little."""
        if self._beside is None:
            self._beside = self.derivatives(self.last.theta + LAST_STEP * _uneven(len(unit)) * unit)
        return self._beside

    def __call__(self, theta: Array) -> tuple[NDArray, Callable[[], NDArray]]:
        return self.at(np.asarray(theta)).value, self.last.jacobian


@compiled(static=2)
def _approach(
    equation: VectorFunction,
    solver: Optax,
    start: Array,
    data: PyTree,
    units: Units,
    meat: Array,
) -> Array:
    return solver.approach(lambda theta: equation(theta, data, units.weight), start, meat)


def _squares(scores: NDArray) -> NDArray:
    return product(scores, scores.T)


@float64
@np.errstate(all="ignore")
def find_root(
    system: System, start: NDArray, solver: Newton | Optax, *, reported: bool = True
) -> tuple[Solution, Root]:
    """The solution, which stands only if the root's status says that it converged.

    Unless its errors are to be `reported`, nothing asks whether a few clusters carry it.
    """
    evaluations, theta = _Evaluations(system, start), start
    if isinstance(solver, Optax):
        equation, data, units = evaluations.system
        meat = _squares(evaluations.last.scores())
        theta, solver = np.asarray(_approach(equation, solver, start, data, units, meat)), Newton()
    scores, scale_free = evaluations.at(theta).scores(), True
    meat, first_scores, concentrated = _squares(scores), scores, False
    # The variance of U far from the root can be far too large, so the root must pass on its own.
    for _ in range(MAX_ROUNDS):
        root = solver.iterate(evaluations, theta, meat)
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
            if (faded := _faded(evaluations, inverse, unit)).any():
                root = root._replace(blame=faded, status=Status.FADED)
            elif reported:
                concentrated = _concentrated(evaluations, first_scores, unit)
            break
    else:
        root = root._replace(status=Status.NO_ROOT)
    solution = Solution(
        system=system,
        theta=np.asarray(root.theta),
        jacobian=np.asarray(root.jacobian),
        inverse=np.asarray(root.inverse),
        scores=scores.T,
        scale_free=scale_free,
        concentrated=concentrated,
    )
    return solution, root


@np.errstate(all="ignore")
def near_root(system: System, start: NDArray, close: NDArray) -> NDArray | None:
    """A start for a like equation, if a few plain steps of Newton's get shorter than `close`."""
    evaluate, theta = system.on_device().differentiator(start), start
    for steps in range(FEW_STEPS):
        here = evaluate(theta, 1 if steps else EXPECTED_CALLS)
        inverse = invert(here.jacobian())
        step = -np.asarray(inverse.matrix) @ here.value
        if inverse.flat.any() or not np.isfinite(step).all():
            break
        theta = theta + step
        if (np.abs(step) < close).all():
            return theta
    return None


def _concentrated(evaluations: _Evaluations, first_scores: NDArray, unit: NDArray) -> bool:
    """A screen that is nearly free: how the scores changed on the way shows who holds the slope."""
    here = evaluations.last
    change = here.scores() - first_scores
    products = _squares(change)
    if (products.diagonal() <= 1e-16 * np.einsum("ij,ij->i", here.scores(), here.scores())).any():
        change = here.scores() - evaluations.beside(unit).scores()
        products = _squares(change)
    if not np.isfinite(products).all():
        return True
    scale = 1 / np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.inf))
    values, axes = np.linalg.eigh(products * np.outer(scale, scale))
    values, axes = values[values > 1e-10], axes[:, values > 1e-10]
    whitening = (axes / np.sqrt(values)).T * scale
    # Whitening stretches by at most the least eigenvalue's inverse, so few clusters can be large.
    lengths = np.einsum("ij,ij,i->j", change, change, scale**2)
    suspects = product(whitening, change[:, lengths > LARGE_HAT * values.min(initial=np.inf)])
    hat = np.einsum("ij,ij->j", suspects, suspects)
    if not (hat > LARGE_HAT).any():
        return False
    # All clusters' shares of the direction in which each of the largest points.
    directions = suspects[:, hat > LARGE_HAT] / np.sqrt(hat[hat > LARGE_HAT])
    shares = product(directions.T @ whitening, change) ** 2
    return bool((np.sort(shares)[:, -2:].sum(axis=1) > LARGEST_SHARE).any())


def _faded(evaluations: _Evaluations, inverse: NDArray, unit: NDArray) -> NDArray:
    """The parameters in which U is zero only because nothing but rounding error is left of it."""
    noisy = _noisy(evaluations, inverse, unit)
    return noisy if noisy.any() else _stuck(evaluations, unit)


def _uneven(count: int) -> NDArray:
    """Sizes for a move in every parameter at once, of which no two cancel."""
    return np.sqrt(1 + np.arange(count) / max(count - 1, 1))


def _reach(jacobian: NDArray, scores: NDArray, unit: NDArray) -> NDArray:
    """A move of about a standard error. Beside a nearly collinear term, that is far too long."""
    spread = np.linalg.norm(scores, axis=1, keepdims=True)
    steepness = np.abs(jacobian / np.where(spread > 0, spread, np.inf)).max(axis=0)
    return _uneven(len(unit)) * np.minimum(unit, 1 / steepness)


def follows_jacobian(solution: Solution) -> bool:
    """Whether U leaves the root as its slope says, on at least one side.

    A wide search can find a place where rounding makes U exactly zero, also after tiny moves.
    """
    system, theta, inverse = solution.system, solution.theta, solution.inverse
    unit = np.asarray(step_unit(standard_errors(inverse, solution.meat), theta))
    ahead = LONG_NUDGE * _reach(solution.jacobian, solution.scores.T, unit)
    for move in (ahead, -ahead):
        surprise = np.abs(inverse @ system.derivatives(theta + move)[0] - move) / unit
        if (surprise < LOUDEST_NOISE).all():
            return True
    return False


def _noisy(evaluations: _Evaluations, inverse: NDArray, unit: NDArray) -> NDArray:
    here = evaluations.last

    def surprise(move: NDArray, change: NDArray) -> NDArray:
        return np.abs(inverse @ change - move) / unit

    def follows(theta: NDArray, value: NDArray) -> NDArray:
        move = here.theta - theta
        return surprise(move, here.value - value) < 1e-3 * np.abs(move) / unit

    # At nearly every true root, the last steps have shown that U follows its Jacobian.
    shown = np.zeros(len(unit), bool)
    for theta, value in evaluations.recent:
        shown |= follows(theta, value)
    if shown.all():
        return ~shown
    if follows(*evaluations.beside(unit)[:2]).all():
        return np.zeros(len(unit), bool)
    reach, noise = _reach(here.jacobian(), here.scores(), unit), np.zeros(len(unit))
    for nudge in NUDGES:
        _, value, _, scores = evaluations.derivatives(here.theta + nudge * reach)
        in_scores = np.linalg.norm(inverse @ (scores() - here.scores()), axis=1) / unit
        noise = np.fmax.reduce([noise, surprise(nudge * reach, value - here.value), in_scores])
    return noise > max(LOUDEST_NOISE, noise.max() / 10)


def _stuck(evaluations: _Evaluations, unit: NDArray) -> NDArray:
    """Every unit's term may have rounded to exactly zero, and then U follows no straight line."""
    here = evaluations.last
    stuck: NDArray = np.logical_not(here.scores().any(axis=1))
    if not stuck.any():
        return stuck
    # The second size is for a parameter that is 0 but for rounding.
    for size in (1e-6 * np.abs(here.theta) + 1e-4 * unit, 1e-6 * (1 + np.abs(here.theta))):
        if stuck.any():
            move = _uneven(len(unit)) * size
            near, far = (
                (evaluations.derivatives(here.theta + k * move).value - here.value) / k
                for k in (1.0, np.e)
            )
            stuck &= ~(np.abs(far - near) < 1e-2 * np.abs(near))
    # Each equation is blamed on the parameter that it says most about.
    return np.isin(np.arange(len(unit)), np.abs(here.jacobian()[stuck]).argmax(axis=1))
