"""What is checked of a user's equation once it is solved: its indices, and its use of w."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from eejax.engine.problem import Problem
from eejax.inference.forgotten import Judged, unweighted
from eejax.inference.made_up import require_in_range
from eejax.runtime.arrays import NDArray, PyTree
from eejax.runtime.errors import DataError, few
from eejax.runtime.layouts import EventCells, RiskSets
from eejax.solvers.solution import Solution
from eejax.solvers.system import VectorFunction
from eejax.tracing.traced import Traced
from eejax.tracing.unweighted import Unweighted


def judged_at(
    problem: Problem,
    as_equation: Callable[[Any], VectorFunction],
    vector: NDArray,
    slopes: Callable[[NDArray], NDArray],
) -> Judged:
    """`slopes` takes the Jacobian to the derivative of the root in the equation's value."""
    theta = problem.structure.unflatten(vector)
    shared: list[Unweighted] = problem.equation.analysis("unweighted", list)
    found = shared[0] if shared else unweighted(problem.equation, theta, problem.data)
    shared[:] = [found] if found.for_any_data else []
    return Judged(
        subject="The equation",
        names=problem.names,
        written=problem.equation,
        found=found,
        on_vector=as_equation,
        theta=theta,
        vector=vector,
        data=problem.data,
        units=problem.units,
        influence_of=lambda jacobian, scores: (slopes(jacobian) @ scores, slopes(jacobian)),
    )


def check(judged: Judged) -> None:
    """Indices that do not depend on theta were checked before solving."""
    require_in_range(judged.written, judged.theta, judged.data, judged.units.weight, moving=True)
    judged.require_weights()


def check_root(
    problem: Problem, solution: Solution, as_equation: Callable[[Any], VectorFunction]
) -> None:
    judged = judged_at(problem, as_equation, solution.theta, lambda _: -solution.inverse)
    judged.solution = solution
    check(judged)
    if not judged.found.axes.holds_fixed:  # whole equations, whose sums could not be followed
        _require_weighted(problem, solution, as_equation)


def _require_weighted(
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
