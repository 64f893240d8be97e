"""`solve`'s own search for a root, called back from inside a JAX program."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from eejax.engine.solve import solve_fully
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.callbacks import with_exact_callbacks
from eejax.runtime.jax_internals import TracedProgram
from eejax.runtime.programs import run_inlined
from eejax.runtime.settings import called_back, float64
from eejax.solvers.by_newton import ByNewton
from eejax.solvers.differences import jumps_in_theta
from eejax.solvers.fallbacks import with_fallbacks
from eejax.solvers.root import Status
from eejax.solvers.system import System, make_units
from eejax.tracing.constants import is_typed_key
from eejax.tracing.parameters import Structure
from eejax.tracing.traced import Traced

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
