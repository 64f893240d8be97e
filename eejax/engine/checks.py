"""What is checked of a user's equation on every fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from eejax.engine import faults
from eejax.engine.problem import Problem
from eejax.inference.forgotten import Judged, require_weights, unweighted
from eejax.inference.made_up import require_in_range
from eejax.runtime.arrays import NDArray
from eejax.solvers.solution import Solution
from eejax.solvers.system import VectorFunction


def judged_at(
    problem: Problem,
    as_equation: Callable[[Any], VectorFunction],
    vector: NDArray,
    slopes: Callable[[NDArray], NDArray],
) -> Judged:
    """`slopes` takes the Jacobian to the derivative of the root in the equation's value."""
    theta, equation, data = problem.structure.unflatten(vector), problem.equation, problem.data
    return Judged(
        subject="The equation",
        names=problem.names,
        function=equation,
        found=unweighted(equation, theta, data),
        on_vector=as_equation,
        theta=theta,
        vector=vector,
        data=data,
        units=problem.units,
        influence=lambda jacobian, scores: (slopes(jacobian) @ scores, slopes(jacobian)),
    )


def _check(judged: Judged, scale_free: bool) -> None:
    require_in_range(judged.function, judged.theta, judged.data, judged.units.weight, moving=True)
    require_weights(judged, scale_free=scale_free)


def check_root(
    problem: Problem, solution: Solution, as_equation: Callable[[Any], VectorFunction]
) -> None:
    judged = judged_at(problem, as_equation, solution.theta, lambda _: -solution.inverse)
    _check(judged._replace(solution=solution), solution.scale_free)
    if not judged.found.axes.holds_fixed:  # whole equations, whose sums could not be followed
        faults.require_weighted(problem, solution, as_equation)


def check_moments(
    problem: Problem, theta: NDArray, metric: NDArray, as_moments: Callable[[Any], VectorFunction]
) -> None:
    """`metric` is the weight matrix under which theta is the estimate."""

    def slopes(jacobian: NDArray) -> NDArray:
        return -np.linalg.solve(jacobian.T @ metric @ jacobian, jacobian.T @ metric)

    _check(judged_at(problem, as_moments, theta, slopes), scale_free=False)
