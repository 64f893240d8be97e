"""Control flow that serves one problem inside `jit`, and a batch of problems on the host.

A solver is written once, with `axis=-1` and `...`. On JAX arrays it handles one problem, which
`vmap` may batch. On NumPy arrays every array has a leading axis for the members of a batch.
"""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import Array, PyTree


def namespace(array: Array) -> ModuleType:
    return np if isinstance(array, np.ndarray) else jnp


def times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(axis1=-2, axis2=-1)


def select(batch: PyTree, members: Array | slice | int | None) -> PyTree:
    return jax.tree.map(lambda x: x[members], batch)


def choose(condition: Array, one: PyTree, other: PyTree) -> PyTree:
    """For each problem, the whole of one pytree or of the other."""
    xp = namespace(condition)
    if xp is np and (condition == condition[0]).all():
        return one if condition[0] else other
    return jax.tree.map(lambda a, b: xp.where(condition.T, a.T, b.T).T, one, other)


def while_loop(
    going: Callable[[PyTree], Array], advance: Callable[[PyTree], PyTree], state: PyTree
) -> PyTree:
    """As `jax.lax.while_loop`. On the host, a member leaves the batch when it has finished."""
    first = jax.tree.leaves(state)[0]
    if namespace(first) is jnp:
        return jax.lax.while_loop(going, advance, state)
    members, left, final_states = np.arange(len(first)), [], []
    while (stays := going(state)).any():
        if not stays.all():
            left.append(members[~stays])
            final_states.append(select(state, ~stays))
            members, state = members[stays], select(state, stays)
        state = advance(state)
    if not left:
        return state
    order = np.argsort(np.concatenate([*left, members]))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *final_states, state)
