"""A root as a pure JAX function: damped Newton, with implicit derivatives."""

import jax
import jax.numpy as jnp
import pandas as pd
from jax.flatten_util import ravel_pytree

from eejax.core.arrays import Array, Function, PyTree
from eejax.core.errors import DataError
from eejax.core.runtime import promoting
from eejax.equations.compose import Equation
from eejax.execution.derivatives import value_and_jacobian
from eejax.solvers.acceptance import MAX_ROUNDING_ERROR_IN_SE, judge
from eejax.solvers.matrices import ROUNDING_EPSILONS, invert
from eejax.solvers.newton import TOLERANCE, Newton
from eejax.solvers.root import Status, standard_errors, step_unit
from eejax.tracing.parameters import is_list_of_numbers

ROUNDS = 2  # of Newton's method; the variance of U at the start can be far too large a yardstick
# For accepting a root, a standard error counts as no less than rounding error divided by this.
RESOLUTION = MAX_ROUNDING_ERROR_IN_SE / 3


@promoting
def root(equation: Equation, data: PyTree, init: PyTree, w: Array | None = None) -> PyTree:
    """theta alone, shaped like `init`, for use under `jax.jit`, `jax.vmap` and `jax.grad`.

    It runs damped Newton in the caller's precision. Derivatives in `data`, in `w` and in whatever
    the equation closes over are implicit, from U = 0, not those of the iterations. Where no root is
    found it is NaN, and so is a point that fails `solve`'s test of a root. The inputs are not
    checked as they are in `solve`, and no other method is tried.

    Args:
        equation, init: As in `solve`.
        data: A pytree of arrays, or a DataFrame of numbers.
        w: The units' weights; by default 1 for each row.

    Example:
        >>> shrunk = lambda ridge: ee.root(
        ...     lambda theta, y, w: w @ (y - theta) - ridge * theta, jnp.arange(4.0), 0.0
        ... )
        >>> round(float(shrunk(2.0)), 4), round(float(jax.grad(shrunk)(2.0)), 4)
        (1.0, -0.1667)
    """
    if isinstance(data, pd.DataFrame):
        data = dict(data.select_dtypes(["number", "bool"]).items())
    data = jax.tree.map(jnp.asarray, data, is_leaf=is_list_of_numbers)
    kind = jnp.result_type(float, *jax.tree.leaves(data))
    start, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, kind), init))
    weights = jnp.ones(_rows(data), kind) if w is None else jnp.asarray(w, kind)

    def weighted(theta: PyTree, w: PyTree) -> Array:
        values = ravel_pytree(equation(unravel(theta), data, w))[0]
        if values.shape != start.shape:
            raise DataError(
                f"The equation has the wrong shape: it returns {values.size} values for "
                f"{start.size} parameters."
            )
        return values.astype(kind)

    def variance(theta: Array, resolution: float) -> tuple[Array, Array]:
        """The Jacobian, and the variance of U, raised until rounding is `resolution` of an SD."""
        jacobian, scores = jax.jacrev(weighted, (0, 1))(theta, weights)
        scores *= weights
        sizes = jnp.abs(jacobian) @ jnp.abs(theta) + jnp.linalg.norm(scores, axis=1)
        rounding = ROUNDING_EPSILONS * jnp.finfo(kind).eps * sizes
        return jacobian, scores @ scores.T + jnp.diag((rounding / resolution) ** 2)

    def is_accepted(function: Function, theta: Array) -> Array:
        jacobian, meat = variance(theta, RESOLUTION)
        inverse = invert(jacobian)
        unit = step_unit(standard_errors(inverse.matrix, meat), theta)
        # A root of 0 with no sampling error is only reached to within the rounding of the start.
        enough = MAX_ROUNDING_ERROR_IN_SE * unit + jnp.finfo(kind).eps * jnp.abs(start)
        zero = jnp.abs(inverse.matrix @ function(theta)) < enough
        spread = jnp.sqrt(meat.diagonal())
        status, _ = judge(
            function, theta, jacobian, inverse.matrix, spread, unit, exact_slope=False
        )
        return (zero & jnp.isfinite(unit) & ~inverse.flat).all() & (status == Status.CONVERGED)

    def find(function: Function, start: Array) -> Array:
        def one_round(theta: Array, _: None) -> tuple[Array, PyTree]:
            found = Newton().solve(function, theta, variance(theta, TOLERANCE)[1])
            return found.theta, found.status

        theta, statuses = jax.lax.scan(one_round, start, length=ROUNDS)
        lost = (statuses[-1] != Status.CONVERGED) | (statuses[0] == Status.INFINITE)
        return jnp.where(~lost & is_accepted(function, theta), theta, jnp.nan)

    def solve_linear(function: Function, target: Array) -> Array:
        jacobian = value_and_jacobian(function, jnp.zeros_like(start))[1]
        inverse = invert(jax.lax.stop_gradient(jacobian)).matrix
        return jax.lax.custom_linear_solve(
            lambda x: jacobian @ x, target, lambda _, b: inverse @ b, lambda _, b: inverse.T @ b
        )

    return unravel(jax.lax.custom_root(lambda x: weighted(x, weights), start, find, solve_linear))


def _rows(data: PyTree) -> int:
    lengths = {len(leaf) for leaf in jax.tree.leaves(data) if leaf.ndim}
    if len(lengths) != 1:
        raise DataError("The arrays of `data` do not share one number of rows, so give w.")
    return lengths.pop()
