"""What is wrong with an equation that has no root, or whose root has no honest error."""

from collections.abc import Callable

import jax
import numpy as np

from eejax.engine.problem import Problem
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import ConvergenceError, DataError, few
from eejax.runtime.layouts import EventCells, RiskSets
from eejax.runtime.programs import part_of, update_of
from eejax.solvers.root import Root, Status
from eejax.solvers.solution import Solution
from eejax.solvers.system import System, VectorFunction, make_units
from eejax.tracing.parameters import OnVector
from eejax.tracing.traced import Traced, has_fixed_point


def explain(root: Root, start: NDArray, names: NDArray) -> str:
    """For a user's equation, whose start and source can be changed as a model's cannot."""
    advice = "If there should be a root, try another start as `init`."
    if root.status == Status.NOT_FINITE:
        advice = (
            "Try another start as `init`, and make the operands of log, sqrt and division safe "
            "before jnp.where."
        )
    elif root.status in (Status.INFINITE, Status.FLAT_TO_ROUNDING):
        advice = "If there should be a finite root, try a start nearer to it as `init`."
    elif root.status == Status.SADDLE:
        advice = "Try another start as `init`."
    return f"{cause(root, start, names)} {advice}"


def cause(root: Root, start: NDArray, names: NDArray) -> str:
    theta, value = np.asarray(root.theta), np.asarray(root.value)
    if root.status == Status.NOT_FINITE:
        where = "at the start value" if (root.theta == start).all() else "at the point reached"
        what = "The equation's derivative" if np.isfinite(root.value).all() else "The equation"
        return f"{what} is NaN or infinite {where}."
    if root.status == Status.INFINITE:
        return (
            f"No root was found: from this start, the coefficient of {few(names[root.blame], 10)} "
            "runs to infinity. In a regression there is no root when a level has no events, when "
            "a covariate separates the outcomes, or beside an extreme outlier: then merge levels "
            "or remove the term."
        )
    if root.status == Status.SADDLE:
        return (
            f"No minimum was found: the gradient is zero at "
            f"{np.array2string(theta, precision=4, threshold=8)}, but the loss does not curve "
            "upwards there in every direction."
        )
    if root.status == Status.FLAT_TO_ROUNDING:
        return (
            f"No root was found: {few(names[root.blame], 10)} runs to infinity. At "
            f"{np.array2string(theta[root.blame], precision=4, threshold=8)} the equation has "
            "only faded into rounding error. Fit the simpler model that has that parameter at its "
            "limit."
        )
    if root.status == Status.SINGULAR:
        if (flat := ~root.jacobian.any(axis=1)).any():
            return (
                f"The Jacobian is singular: it is zero in the equation for {few(names[flat])}. "
                "Either theta does not enter it, or it is flat at this start."
            )
        blamed = names[root.blame] if root.blame.any() else names
        return (
            f"The Jacobian is singular at {np.array2string(theta, precision=4, threshold=8)}: "
            f"there, the data do not identify {few(blamed, 10)}. Remove constant or collinear "
            "terms, and centre covariates that lie far from zero."
        )
    stalled = root.status == Status.NO_ROOT
    return (
        f"No root was found: the solver {'stalled' if stalled else 'ran out of steps'} at "
        f"{np.array2string(theta, precision=4, threshold=8)}, where the equation is "
        f"{np.array2string(value, precision=4, threshold=8)}, not zero. There may be no root."
    )


def explain_secant(root: Root) -> str:
    where = np.array2string(np.asarray(root.theta), precision=4, threshold=8)
    if root.status == Status.SINGULAR:
        return (
            f"The slope is singular at {where}: in some direction the equation does not change, "
            "however wide the difference, or it has no variance there. Remove constant or "
            "collinear terms, or try a start nearer to the root."
        )
    return (
        f"No root was found: at {where} the equation is "
        f"{np.array2string(np.asarray(root.value), precision=4, threshold=8)}, and it does not "
        "change sign nearby. There may be none; if there should be one, try another start."
    )


def explain_stall(problem: Problem, root: Root) -> None:
    """Where the equation has a likelier cause of one than the lack of a root."""
    general = explain(root, problem.start, np.array(problem.names))
    if has_fixed_point(problem.equation):
        raise ConvergenceError(
            f"{general} The inner iteration of ee.fixed_point may also have failed a little beyond."
        )


def require_fixed_points(problem: Problem, root: Root) -> None:
    """When an equation is NaN, say so if that began in an inner iteration."""
    if not has_fixed_point(problem.equation) or problem.unusable:
        return
    function = OnVector(problem.equation, problem.structure)
    finite = _finite_fixed_points(
        function, np.asarray(root.theta), problem.data, problem.units.weight
    )
    failed = any(given and not found for given, found in finite)
    if failed or not finite or np.isfinite(root.value).all():
        raise ConvergenceError(
            f"The equation{' or its derivative' * (not failed)} is NaN at "
            f"{np.array2string(np.asarray(root.theta), precision=4, threshold=8)}: the inner "
            f"iteration of ee.fixed_point {'did not converge' if failed else 'may have failed'}. "
            "Its update must stay finite, and repeating it must lead to one point. Look for an "
            "entry that runs to infinity, such as the intercept of a cluster without events, and "
            "for 0 / 0; or try another start."
        )


@compiled(static=1)
def _finite_fixed_points(
    function: VectorFunction, theta: Array, data: PyTree, w: Array
) -> list[tuple[Array, Array]]:
    """For each that is not inside a loop: whether its inputs are finite, and its result."""
    program = jax.make_jaxpr(lambda: function(theta, data, w))()
    found: list[tuple[Array, Array]] = []
    for eqn in (x for x in program.eqns if update_of(x) is not None):
        *given, result = part_of(program, program.eqns, [], [*eqn.invars, *eqn.outvars])()
        finite = [jax.numpy.isfinite(x).all() for x in given]
        found.append((jax.numpy.array(finite).all(), jax.numpy.isfinite(result).all()))
    return found


def require_finite_rows(problem: Problem) -> None:
    """When an equation is NaN, say so if the cause lies in the data."""
    if problem.unusable:
        raise DataError(
            f"The equation is NaN at the start, because {' and '.join(problem.unusable)} holds "
            "missing or infinite values. Fill them in, or drop those rows."
        ) from None
    count = problem.given[1]
    units = make_units(problem.units.weight[:count], None, len(problem.units.weight))
    system = System(OnVector(problem.equation, problem.structure), problem.data, units)
    broken = ~np.isfinite(system.derivatives(problem.start)[2][:, :count]).all(axis=0)
    if broken.any() and not broken.all():
        rows = np.flatnonzero(broken)
        columns = {path: x for path, x in problem.read.items() if x.shape == (count,)}
        values = ", ".join(f"{path} is {x[rows[0]]:g}" for path, x in list(columns.items())[:8])
        first = f" In the first, {values}." if len(rows) > 1 else f" There, {values}."
        raise DataError(
            f"The equation is NaN or infinite at the start in {problem.locate(rows)}, though not "
            f"in the others.{first if values else ''} Look for a value that it cannot take, as in "
            "log(0), and correct it or drop the row. If the values are right, try another start."
        ) from None


def require_weighted(
    problem: Problem, solution: Solution, as_equation: Callable[[Traced], VectorFunction]
) -> None:
    """Refuse an equation that reads the units' data but not w. One of theta alone may stand.

    It is judged by what changes the values, since one array may hold equations of both kinds.
    """
    suspect = ~np.asarray(solution.scores.any(axis=0))
    suspect[list(solution.irregular)] = False  # as a weighted median, which w moves by jumps
    if not suspect.any():
        return
    system, count = solution.system, len(solution.system.units.weight)
    # Off the root, where a term that was only exactly fitted is not zero.
    theta = solution.theta + 1e-3 * (1 + np.abs(solution.theta))
    value, _, scores = system.derivatives(theta)
    suspect &= ~scores.any(axis=1)
    # A captured array may be data, or a grid of the same length. An error of 0 settles it.
    errorless = not solution.influence.any(axis=0).all()
    reads_data = np.zeros(len(suspect), bool)
    for change in (_largest_everywhere, _resampled) if suspect.any() else ():
        changed = system._replace(data=_change_data(change, system.data, count))
        if errorless:
            captured = _change_captured(change, problem.equation, count)
            changed = changed._replace(equation=as_equation(captured))
        other, _, scores = changed.derivatives(theta)
        reads_data |= np.abs(other - value) > 0
        suspect &= ~(np.abs(scores) > 0).any(axis=1)
    if (unweighted := suspect & reads_data).any():
        raise DataError(
            f"The equation for {few(np.array(problem.names)[unweighted], 10)} reads the data but "
            "does not use w, so its sampling error would count as 0. Weight each sum or mean over "
            "units by w, as in `w @ residuals`. If those rows are meant as known constants, read "
            "them as `jax.lax.stop_gradient(x)`."
        )


def _change_data(change: Callable[[NDArray], NDArray], data: PyTree, units: int) -> PyTree:
    """Shorter arrays, such as a profile to predict at, are constants."""

    def is_record(node: PyTree) -> bool:
        return isinstance(node, EventCells | RiskSets)

    def visit(node: PyTree) -> PyTree:
        if is_record(node):
            return jax.tree.map(change, node)
        return change(node) if max(node.shape, default=0) >= units else node

    return jax.tree.map(visit, data, is_leaf=is_record)


def _change_captured(change: Callable[[NDArray], NDArray], equation: Traced, units: int) -> Traced:
    return equation.with_constants(lambda x: change(np.asarray(x)) if units in np.shape(x) else x)


def _largest_everywhere(values: NDArray) -> NDArray:
    return np.full_like(values, values.max()) if values.size else values


def _resampled(values: NDArray) -> NDArray:
    axis = int(np.argmax(values.shape))
    length = values.shape[axis]
    return values.take(np.random.default_rng(0).integers(length, size=length), axis)
