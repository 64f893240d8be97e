"""Random keys and sparse matrices in a user's data, which the engine passes on unopened."""

import hashlib
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import PyTree


def is_typed_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_legacy_key(value: Any) -> bool:
    """As `jax.random.PRNGKey` makes."""
    is_array = isinstance(value, jax.Array | np.ndarray)
    return is_array and value.dtype == np.uint32 and value.shape == (2,)


def is_jax_sparse(value: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.JAXSparse)


@jax.tree_util.register_static
class Constant:
    """A pytree without leaves, so that nothing takes its arrays for columns of numbers."""

    def __init__(self, value: Any) -> None:
        self._generator = None
        if is_jax_sparse(value):
            self.dimensions = value.shape
            self._arrays = jax.tree.map(_in_double, value)
        else:
            key = value if is_typed_key(value) else jax.random.wrap_key_data(value)
            self.dimensions, self._generator = key.shape, str(jax.random.key_impl(key))
            self._arrays = np.array(jax.random.key_data(key))
        leaves, tree = jax.tree.flatten(self._arrays)
        contents = [(x.shape, x.dtype, hashlib.sha256(x.tobytes()).digest()) for x in leaves]
        self._key = repr((tree, self._generator, contents))

    def opened(self) -> Any:
        arrays = jax.tree.map(jnp.asarray, self._arrays)
        if self._generator is None:
            return arrays
        return jax.random.wrap_key_data(arrays, impl=self._generator)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key


def _in_double(array: Any) -> Any:
    return np.array(array, np.float64 if jnp.issubdtype(array.dtype, jnp.floating) else None)


def _is_constant(node: Any) -> bool:
    return isinstance(node, Constant)


def constants_in(data: PyTree) -> list[Constant]:
    return list(filter(_is_constant, jax.tree.leaves(data, _is_constant)))


def opened(data: PyTree) -> PyTree:
    """As the user's function expects it."""
    if not constants_in(data):
        return data
    return jax.tree.map(lambda x: x.opened() if _is_constant(x) else x, data, is_leaf=_is_constant)


def densified(data: PyTree) -> PyTree:
    """For code that takes each row by itself."""
    return jax.tree.map(
        lambda x: x.todense() if is_jax_sparse(x) else x, data, is_leaf=is_jax_sparse
    )
