"""An equation and its data in, a `Fit` out."""

from collections.abc import Sequence

import numpy as np

from eejax.arguments import ColumnSpec
from eejax.arrays import NDArray, PyTree
from eejax.engine import faults
from eejax.engine.problem import Problem, read_problem, require_square
from eejax.equations.compose import Equation, is_rowwise
from eejax.errors import ConvergenceError, DataError, require_memory, warn
from eejax.inference.parameters import OnVector
from eejax.inference.solving import find_root
from eejax.inference.system import Solution, System
from eejax.results.description import Description
from eejax.results.estimate import SolvedEquation
from eejax.results.fit import Fit, Parameters
from eejax.solvers import Newton, Optax
from eejax.solvers.root import Status


def solve(
    equation: Equation,
    data: PyTree,
    init: PyTree,
    *,
    units: int | None = None,
    cluster: ColumnSpec | None = None,
    weights: ColumnSpec | None = None,
    solver: Newton | Optax | None = None,
) -> Fit:
    """Solve U(theta, data, w) = 0, with the sandwich variance A^-1 (sum psi_i psi_i') A^-T.

    JAX supplies A = -dU/dtheta and psi_i = dU/dw_i, so units may depend on each other through a
    risk set or a U-statistic, as long as every sum over units carries w.

    Args:
        equation: `equation(theta, data, w)` in pure jnp, returning one value per parameter.
        data: A pytree of arrays, or a table, whose numeric columns arrive as a dict.
        init: The start value: any pytree. Its keys name the parameters.
        units: The length of w, if that is not the number of rows.
        cluster: A label per unit, or a column name. Clusters are independent.
        weights: A sampling weight per unit, or a column name.
        solver: `ee.solvers.Newton()` by default, or `ee.solvers.Optax(optimizer)`.

    Raises:
        DataError: The equation cannot be traced, has the wrong shape, or reads data without w.
        ConvergenceError: It has no root, is NaN, is singular, or a parameter runs to infinity.

    Example:
        >>> def centre(theta, data, w):
        ...     return w @ (data["y"] - theta["mean"])
        >>> fit = ee.solve(centre, {"y": np.arange(30.0)}, init={"mean": 0.0})
        >>> fit.tidy().round(2)
              estimate  std_error  p_value  conf_low  conf_high
        mean      14.5       1.58      0.0      11.4       17.6
    """
    problem = read_problem(equation, data, init, units, cluster, weights)
    require_square(problem, equation)
    system = System(OnVector(problem.equation, problem.structure), problem.data, problem.units)
    solution = solve_problem(problem, system, solver)
    if not is_rowwise(equation):
        faults.require_weighted(problem, solution)
    about = Description(
        "Estimating equation", (("Units", f"{np.count_nonzero(problem.units.weight):,}"),)
    )
    parameters = Parameters(problem.structure, problem.names)
    return Fit(
        SolvedEquation(solution, problem.clusters, problem.listed),
        parameters,
        about,
        given=problem.given,
    )


def solve_problem(problem: Problem, system: System, solver: Newton | Optax | None) -> Solution:
    try:
        solution = solve_system(system, problem.start, problem.names, solver)
    except ConvergenceError as error:
        if "NaN" in str(error):
            faults.require_finite_rows(problem)
        raise
    if problem.unusable:
        warn(
            f"{' and '.join(problem.unusable)} holds missing or infinite values, though the "
            "equation is finite. A comparison with NaN is false: make sure that the equation "
            "handles them on purpose."
        )
    return solution


def solve_system(
    system: System, start: NDArray, names: Sequence[str], solver: Newton | Optax | None = None
) -> Solution:
    """Solve, or raise an error that says what went wrong and for which parameters."""
    if not isinstance(solver, Newton | Optax | None):
        raise DataError("solver must be ee.solvers.Newton() or ee.solvers.Optax(optimizer).")
    require_memory(
        len(start) * (2.0 * len(system.units.present) + 20 * len(start)),
        f"A fit with {len(start):,} parameters",
        "Use fewer",
    )
    solution, root = find_root(system, start, solver or Newton())
    if root.status != Status.CONVERGED:
        raise ConvergenceError(faults.explain(root, start, np.asarray(names, dtype=object)))
    return solution
