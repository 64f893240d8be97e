"""An equation and its data in, a `Fit` out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from eejax.data import arrays
from eejax.data.clusters import check_clusters
from eejax.data.padding import bucket, pad, pad_indices
from eejax.data.tables import ColumnSpec
from eejax.equations.compose import Equation, Stack, is_rowwise
from eejax.errors import ConvergenceError, DataError, few, require_memory, warn
from eejax.inference.parameters import OnVector, Structure
from eejax.inference.solving import find_root
from eejax.inference.system import Solution, System, Units
from eejax.inference.tracing import Traced
from eejax.layouts import Array
from eejax.programs import inputs_read
from eejax.results.estimate import Description, Source
from eejax.results.fit import Fit, Parameters
from eejax.solvers import Newton, Optax
from eejax.solvers.root import Root, Status


def solve(
    equation: Equation,
    data: Any,
    init: Any,
    *,
    units: int | None = None,
    cluster: ColumnSpec = None,
    weights: ColumnSpec = None,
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
        DataError: The equation cannot be traced, has the wrong shape or ignores w.
        ConvergenceError: It has no root, is NaN, is singular, or a parameter runs to infinity.

    Example:
        >>> def centre(theta, data, w):
        ...     return w @ (data["y"] - theta["mean"])
        >>> fit = ee.solve(centre, {"y": np.arange(30.0)}, init={"mean": 0.0})
        >>> fit.tidy().round(2)
              estimate  std_error  p_value  conf_low  conf_high
        mean      14.5       1.58      0.0      11.4       17.6
    """
    problem = pose(equation, data, init, units, cluster, weights)
    require_square(problem, equation)
    system = System(OnVector(problem.equation, problem.structure), problem.data, problem.units)
    solution = solve_posed(problem, system, solver)
    about = Description("Estimating equation", (("Units", f"{problem.given[1]:,}"),))
    parameters = Parameters(problem.structure, problem.names)
    return Fit(Source(solution, problem.clusters), parameters, about, given=problem.given)


class Problem(NamedTuple):
    """A user's equation, traced, with its inputs checked."""

    equation: Traced
    data: Any
    units: Units
    clusters: pd.Index
    structure: Structure
    start: Array
    names: list[str]
    given: tuple[Any, int]  # the data and the number of units before padding
    unusable: list[str]  # the arrays that it reads which hold NaN or infinity


def pose(
    equation: Equation,
    data: Any,
    init: Any,
    count: int | None = None,
    cluster: ColumnSpec = None,
    weights: ColumnSpec = None,
    *,
    checked: bool = True,
) -> Problem:
    values, left_out, clusters, codes, sampling = arrays.read_data(data, count, cluster, weights)
    count = len(sampling)
    theta = arrays.start_value(init)
    structure = Structure.of(theta)
    if structure.size == 0:
        raise DataError("`init` holds no parameters.")
    size, padded = count, values
    if checked and is_rowwise(equation):
        if any(leaf.shape[:1] != (count,) for leaf in jax.tree.leaves(values)):
            raise DataError(
                f"A row-wise equation needs {count} rows, one per unit, in every array of `data`. "
                "Close over constants, and group rows with cluster=."
            )
        size = bucket(count, "units")
        padded = jax.tree.map(lambda leaf: pad(leaf, size, fill=leaf[0]), values)
        values = jax.tree.map(lambda leaf: leaf[:count], padded)  # one copy serves both
    try:
        traced = Traced(equation, theta, padded, np.ones(size))
    except KeyError as error:
        raise arrays.explain_key(error, values, left_out) from error
    require_memory(
        traced.largest_array, "An array in the equation", "Avoid arrays of units by units"
    )
    _, reads, weighted = jax.tree.unflatten(
        jax.tree.structure((theta, padded, 0)), inputs_read(traced.jaxpr)
    )
    if checked and not weighted:
        raise DataError(
            "The equation does not use w, so it has no variance. Weight each sum over units by w, "
            "as in `w @ residuals`, or write one row's part and wrap it in ee.rowwise."
        )
    if checked:
        check_clusters(clusters, codes, sampling)
    return Problem(
        traced,
        padded,
        make_units(sampling, codes, size),
        clusters,
        structure,
        structure.flatten(theta, np),
        list(map(str, init.index)) if isinstance(init, pd.Series) else structure.names("theta"),
        (values, count),
        arrays.unusable_values(values, reads),
    )


def require_square(problem: Problem, equation: Equation) -> None:
    output = problem.equation.output
    theta = problem.structure.unflatten(problem.start)
    pairs = [("The equation", output, theta)]
    if isinstance(equation, Stack):
        pairs = [(f"The equation {key!r}", output[key], theta[key]) for key, _ in equation.parts]
    for subject, values, parameters in pairs:
        returned, wanted = Structure.of(values), Structure.of(parameters).size
        if returned.size != wanted:
            raise DataError(
                f"{subject} has the wrong shape: it returns {returned.size} values "
                f"({few(returned.shapes)}) for {wanted} parameters. Return the weighted sum over "
                "units, one value per parameter. For more equations than parameters use ee.gmm."
            )


def solve_posed(problem: Problem, system: System, solver: Newton | Optax | None) -> Solution:
    unusable = " and ".join(problem.unusable)
    try:
        solution = solve_system(system, problem.start, problem.names, solver)
    except ConvergenceError as error:
        if unusable and "NaN" in str(error):
            raise DataError(
                f"The equation is NaN at the start, because {unusable} holds missing or infinite "
                "values. Fill them in, or drop those rows."
            ) from None
        raise
    if unusable:
        warn(
            f"{unusable} holds missing or infinite values, though the equation is finite. A "
            "comparison with NaN is false: make sure that the equation handles them on purpose."
        )
    return solution


def make_units(weights: Array, cluster: Array | None, size: int) -> Units:
    """Units padded to `size`."""
    if cluster is None:
        return Units(pad(weights, size), None, pad(np.ones(len(weights)), size))
    present = np.ones(cluster.max() + 1)
    slots = bucket(len(present), "clusters")
    return Units(pad(weights, size), pad_indices(cluster, size), pad(present, slots))


def solve_system(
    system: System, start: Array, names: Sequence[str], solver: Newton | Optax | None = None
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
        raise ConvergenceError(_explain(root, start, np.asarray(names, dtype=object)))
    return solution


def _explain(root: Root, start: Array, names: Array) -> str:
    if root.status == Status.NOT_FINITE:
        where = "at the start value" if (root.theta == start).all() else "at the point reached"
        what = "The equation's derivative" if np.isfinite(root.value).all() else "The equation"
        return (
            f"{what} is NaN or infinite {where}. Try another start, and make the operands of log, "
            "sqrt and division safe before jnp.where."
        )
    if root.status == Status.INFINITE:
        return (
            f"The coefficient of {few(names[root.blame], 10)} runs to infinity, so there is no "
            "finite root. The usual cause is a level with no events, or a covariate that separates "
            "the outcomes; an extreme outlier does the same. Merge levels or remove the term."
        )
    if root.status == Status.FADED:
        return (
            f"No root was found: {few(names[root.blame], 10)} runs to infinity. At "
            f"{np.array2string(root.theta[root.blame], precision=4, threshold=8)} the equation has "
            "only faded into rounding error. If there should be a finite root, try a start nearer "
            "to it; if not, fix that parameter at its limit, and fit the simpler model."
        )
    if root.status == Status.SINGULAR:
        if (flat := ~root.jacobian.any(axis=1)).any():
            return (
                f"The Jacobian is singular: it is zero in the equation for {few(names[flat])}. "
                "Either theta does not enter it, or it is not smooth, as for a quantile. Replace "
                "indicators and signs by ee.equations.smoothed_indicator."
            )
        blamed = names[root.blame] if root.blame.any() else names
        return (
            f"The Jacobian is singular: the data do not identify {few(blamed, 10)}. Remove "
            "constant or collinear terms, and centre covariates that lie far from zero."
        )
    stalled = root.status == Status.NO_ROOT
    return (
        f"No root was found: the solver {'stalled' if stalled else 'ran out of steps'} at "
        f"{np.array2string(root.theta, precision=4, threshold=8)}, where the equation is "
        f"{np.array2string(root.value, precision=4, threshold=8)}, not zero. There may be no "
        "root; if there should be one, try another start or solver, and check that the equation "
        "is smooth."
    )
