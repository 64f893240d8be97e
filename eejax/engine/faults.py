"""Why no root was found, in words that say what to do about it."""

import jax
import numpy as np

from eejax.engine.problem import Problem
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import ConvergenceError, DataError, few
from eejax.runtime.programs import part_of, update_of
from eejax.solvers.root import Root, Status
from eejax.solvers.system import VectorFunction, make_units
from eejax.tracing.traced import has_fixed_point


def _shown(values: Array) -> str:
    return np.array2string(np.asarray(values), precision=4, threshold=8)


def explain(root: Root, start: NDArray, names: NDArray) -> str:
    """For a user's equation, whose start and source can be changed as a model's cannot."""
    advice = "If there should be a root, try another start as `init`."
    if root.status == Status.NO_SLOPE:
        return (
            f"The slope is singular at {_shown(root.theta)}: in some direction the equation does "
            "not change, however wide the difference, or it has no variance there. Remove constant "
            "or collinear terms, or try a start nearer to the root."
        )
    if root.status == Status.NO_CROSSING:
        return (
            f"No root was found: at {_shown(root.theta)} the equation is {_shown(root.value)}, and "
            "it does not change sign nearby. There may be none; if there should be one, try "
            "another start."
        )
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
    """What the solver met, for a model as for a user's equation."""
    theta = np.asarray(root.theta)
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
            f"No minimum was found: the gradient is zero at {_shown(theta)}, but the loss does not "
            "curve upwards there in every direction."
        )
    if root.status == Status.FLAT_TO_ROUNDING:
        return (
            f"No root was found: {few(names[root.blame], 10)} runs to infinity. At "
            f"{_shown(theta[root.blame])} the equation is only flat to within rounding error. Fit "
            "the simpler model that has that parameter at its limit."
        )
    if root.status == Status.SINGULAR:
        if (flat := ~root.jacobian.any(axis=1)).any():
            return (
                f"The Jacobian is singular: it is zero in the equation for {few(names[flat])}. "
                "Either theta does not enter it, or it is flat at this start."
            )
        blamed = names[root.blame] if root.blame.any() else names
        return (
            f"The Jacobian is singular at {_shown(theta)}: there, the data do not identify "
            f"{few(blamed, 10)}. Remove constant or collinear terms, and centre covariates that "
            "lie far from zero."
        )
    stalled = root.status == Status.NO_ROOT
    return (
        f"No root was found: the solver {'stalled' if stalled else 'ran out of steps'} at "
        f"{_shown(theta)}, where the equation is {_shown(root.value)}, not zero. There may be no "
        "root."
    )


def explain_stall(problem: Problem, root: Root) -> None:
    """Raise, if a stall has a likelier cause than the lack of a root."""
    if has_fixed_point(problem.equation):
        general = explain(root, problem.start, np.array(problem.names))
        raise ConvergenceError(
            f"{general} The inner iteration of ee.fixed_point may also have failed a little beyond."
        )


def require_fixed_points(problem: Problem, root: Root) -> None:
    """When an equation is NaN, say so if that began in an inner iteration."""
    if not has_fixed_point(problem.equation) or problem.unusable:
        return
    at_root = np.asarray(root.theta), problem.data, problem.units.weight
    finite = _finite_fixed_points(problem.system.equation, *at_root)
    failed = any(given and not found for given, found in finite)
    if failed or not finite or np.isfinite(root.value).all():
        outcome = "did not converge" if failed else "may have failed"
        raise ConvergenceError(
            f"The equation{' or its derivative' * (not failed)} is NaN at {_shown(root.theta)}: "
            f"the inner iteration of ee.fixed_point {outcome}. Its update must stay finite, and "
            "repeating it must lead to one point. Look for an entry that runs to infinity, such as "
            "the intercept of a cluster without events, and for 0 / 0; or try another start."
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
    system = problem.system._replace(units=units)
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
