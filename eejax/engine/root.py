"""A user's equation and data in, and its root out, as a pure JAX function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from eejax.data.tables.table import Table
from eejax.engine import user_data
from eejax.engine.root_on_host import OnHost
from eejax.equations.compose import Equation
from eejax.inference.made_up import unless_made_up
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.errors import DataError
from eejax.runtime.jax_internals import with_constants
from eejax.runtime.settings import usual_arithmetic
from eejax.solvers.pure_root import pure_root
from eejax.tracing.constants import is_jax_sparse, is_legacy_key, is_typed_key
from eejax.tracing.parameters import Structure
from eejax.tracing.switches import is_piecewise_in
from eejax.tracing.traced import program_of


@usual_arithmetic
def root(equation: Equation, data: PyTree, init: PyTree, w: Array | None = None) -> PyTree:
    """theta alone, shaped like `init`, for use under `jax.jit`, `jax.vmap` and `jax.grad`.

    It runs damped Newton in the caller's precision. Derivatives in `data`, in `w` and in whatever
    the equation closes over are implicit, from U = 0, not those of the iterations. Where no root is
    found it is NaN, and so is a point that fails `solve`'s test of a root. If Newton fails on an
    equation with kinks or jumps, `solve`'s other methods run on the host; where there are jumps,
    the derivatives are NaN. An index out of range or a comparison with NaN is refused, or under
    `jit` gives NaN; sums without w are not looked for. Repeated calls share one compiled program,
    unless the equation's steps, or a Python number among them, have changed.

    Args:
        equation, init: As in `solve`.
        data: A pytree of arrays, or a table, whose numeric columns arrive as a dict.
        w: The units' weights; by default 1 for each row.

    Example:
        >>> shrunk = lambda ridge: ee.root(
        ...     lambda theta, y, w: w @ (y - theta) - ridge * theta, jnp.arange(4.0), 0.0
        ... )
        >>> round(float(shrunk(2.0)), 4), round(float(jax.grad(shrunk)(2.0)), 4)
        (1.0, -0.1667)
    """
    data = _arrays(data)
    leaves, tree = jax.tree.flatten(data)
    kind = jnp.result_type(float, *(x for x in leaves if not is_typed_key(x)))
    init = user_data.start_value(init, lambda x: jnp.asarray(x, kind))
    structure = Structure.of(init)
    start = structure.flatten(init).astype(kind)
    weights = jnp.ones(_rows(data), kind) if w is None else jnp.asarray(w, kind)

    def weighted(theta: jax.Array, w: jax.Array, *leaves: Array) -> Array:
        values = structure.flatten(
            equation(structure.unflatten(theta), jax.tree.unflatten(tree, leaves), w)
        )
        if values.shape != start.shape:
            raise DataError(
                f"The equation has the wrong shape: it returns {values.size} values for "
                f"{start.size} parameters."
            )
        return values.astype(kind)

    arguments = start, weights, *leaves
    program = program_of(weighted, *arguments)
    # JAX gives a captured array the precision of any live program that holds it.
    captured = [x.view(np.ndarray) if isinstance(x, np.ndarray) else x for x in program.consts]
    program = with_constants(program, captured)
    is_piecewise = is_piecewise_in(program, [True, True, *(False for _ in leaves)])
    found = pure_root(program, OnHost(structure) if is_piecewise else None, *arguments)
    return structure.unflatten(unless_made_up(found, program, *arguments))


def _arrays(data: PyTree) -> PyTree:
    """What JAX cannot read is read as in `solve`."""

    def special(value: Any) -> Any:
        if scipy.sparse.issparse(value):
            return user_data.dense(value)
        return jax.random.wrap_key_data(value) if is_legacy_key(value) else value

    def convert(leaf: PyTree) -> Array:
        try:  # JAX would give the array itself the precision of any live program that holds it
            return jnp.asarray(leaf.view() if isinstance(leaf, np.ndarray) else leaf)
        except (TypeError, ValueError):
            return jnp.asarray(user_data.as_numbers(leaf))

    if user_data.is_table(data):
        data = user_data.columns_of(Table.of(data))[0]
    return user_data.numeric(user_data.replace_special(data, special), convert)[0]


def _rows(data: PyTree) -> int:
    leaves = jax.tree.leaves(data, is_leaf=is_jax_sparse)
    lengths = {leaf.shape[0] for leaf in leaves if leaf.ndim}
    if len(lengths) != 1:
        raise DataError("The arrays of `data` do not share one number of rows, so give w.")
    return lengths.pop()
