"""A user's equation and data in, and its root out, as a pure JAX function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.custom_batching import sequential_vmap

from eejax.data.tables.table import Table
from eejax.engine import user_data
from eejax.engine.solve import solve_fully
from eejax.equations.compose import Equation
from eejax.inference.made_up import unless_made_up
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.callbacks import with_exact_callbacks
from eejax.runtime.errors import DataError
from eejax.runtime.jax_internals import TracedProgram, with_constants
from eejax.runtime.programs import run_inlined
from eejax.runtime.settings import called_back, float64, usual_arithmetic
from eejax.solvers.by_newton import ByNewton
from eejax.solvers.differences import jumps_in_theta
from eejax.solvers.fallbacks import with_fallbacks
from eejax.solvers.pure_root import pure_root
from eejax.solvers.root import Status
from eejax.solvers.system import System, make_units
from eejax.tracing.constants import is_jax_sparse, is_legacy_key, is_typed_key
from eejax.tracing.parameters import Structure
from eejax.tracing.switches import is_piecewise_in
from eejax.tracing.traced import Traced, program_of

# Entries in each argument of a callback. From 100 KiB, JAX leaves the copying to a thread that, on
# one core, is waiting for the callback.
PIECE = 12_000


@dataclasses.dataclass(frozen=True)
class OnHost:
    """The `Fallback` of `ee.root`. U keeps the caller's precision, and the search has double."""

    structure: Structure

    def __call__(self, program: TracedProgram) -> Callable[..., list[Array]]:
        kinds = program.in_avals
        traces: list[Traced] = []

        def equation(theta: Array, data: list[Array], w: Array) -> Array:
            return run_inlined(program, *map(_restored, (theta, w, *data), kinds))[0].astype(float)

        @called_back
        @float64
        def search(*pieces: list[Array]) -> list[NDArray]:
            theta, w, *data = map(np.concatenate, pieces)
            theta, w = theta.astype(float), w.astype(float)
            traces[:] = traces or [Traced(equation, theta, data, w)]
            system = System(traces[0], data, make_units(w, None, len(w)))
            policy = ByNewton((theta,), with_fallbacks(self.structure.blocks))
            solution, root = solve_fully(system, policy)
            found = root.status == Status.CONVERGED
            theta = np.where(found, solution.theta, np.nan).astype(kinds[0].dtype)
            return [theta, np.array(found and not jumps_in_theta(solution.system))]

        def nothing(start: Array, *_: Array) -> list[Array]:
            return [start * jnp.nan, jnp.array(False)]

        def ask(*arguments: Array) -> list[Array]:
            results = jax.eval_shape(nothing, *arguments)
            return jax.pure_callback(search, results, *map(_in_pieces, arguments))

        def if_needed(needed: Array, start: Array, w: Array, *data: Array) -> list[Array]:
            return jax.lax.cond(needed & (w > 0).any(), ask, nothing, start, w, *data)

        # Under vmap, one member at a time, or both branches would run for all.
        return sequential_vmap(with_exact_callbacks(if_needed))


def _in_pieces(array: Array) -> list[jax.Array]:
    flat = jnp.ravel(jax.random.key_data(array) if is_typed_key(array) else array)
    return jnp.split(flat, list(range(PIECE, len(flat), PIECE)))


def _restored(flat: Array, kind: jax.ShapeDtypeStruct) -> Array:
    if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key):
        generator = jax.random.key_impl(jnp.zeros((), kind.dtype))
        return jax.random.wrap_key_data(jnp.reshape(flat, (*kind.shape, -1)), impl=generator)
    return jnp.asarray(flat, kind.dtype).reshape(kind.shape)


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
