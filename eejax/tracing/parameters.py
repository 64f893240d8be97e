"""Pytrees of parameters as flat vectors."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from eejax.runtime.arrays import Array, NDArray, PyTree


def is_list_of_numbers(node: PyTree) -> bool:
    """Lists of numbers are arrays, though JAX would take each number for a leaf."""
    if isinstance(node, list) and node:
        return all(np.isscalar(item) or isinstance(item, list) for item in node)
    return False


@dataclasses.dataclass(frozen=True)
class Structure:
    """The shape of a pytree. Leaves are laid out as written, not in JAX's sorted order of keys."""

    tree: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    order: tuple[int, ...]

    @classmethod
    def of(cls, example: PyTree) -> "Structure":
        found, tree = jax.tree.flatten_with_path(example)
        positions = [_written_position(example, path) for path, _ in found]
        order = sorted(range(len(found)), key=positions.__getitem__)
        return cls(tree, tuple(np.shape(leaf) for _, leaf in found), tuple(order))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def blocks(self) -> list[slice]:
        """The places in the vector of what lies under each key of a dict."""
        theta = self.unflatten(np.arange(self.size))
        parts = map(jax.tree.leaves, theta.values()) if isinstance(theta, dict) else ()
        places = [np.concatenate([np.ravel(x) for x in part]) for part in parts if part]
        return [slice(x.min(), x.max() + 1) for x in sorted(filter(len, places), key=min)]

    def unflatten(self, vector: Array) -> PyTree:
        leaves, offset = {}, 0
        for leaf in self.order:
            size = math.prod(self.shapes[leaf])
            leaves[leaf] = vector[offset : offset + size].reshape(self.shapes[leaf])
            offset += size
        return jax.tree.unflatten(self.tree, [leaves[leaf] for leaf in sorted(leaves)])

    def _ordered(self, values: PyTree) -> list[Array]:
        """In this structure's order, if `values` has this structure."""
        leaves, tree = jax.tree.flatten(values)
        return [leaves[leaf] for leaf in self.order] if tree == self.tree else leaves

    def flatten(self, values: PyTree) -> jax.Array:
        return jnp.concatenate(
            [jnp.zeros(0), *map(jnp.ravel, map(jnp.asarray, self._ordered(values)))]
        )

    def on_host(self, values: PyTree) -> NDArray:
        """`flatten` in NumPy, which compiles nothing."""
        return np.concatenate([np.zeros(0), *map(np.ravel, self._ordered(values))])

    def names(self, default: str, labels: Sequence[list[str] | None] = ()) -> list[str]:
        """Such as `mean`, `beta[0]` and `outcome.beta[1]`. A leaf may have its own labels."""
        numbered = jax.tree.unflatten(self.tree, range(len(self.shapes)))
        paths = [path for path, _ in jax.tree.flatten_with_path(numbered)[0]]
        names = []
        for leaf in self.order:
            stem = "".join(_spell(key) for key in paths[leaf])
            stem = stem[1:] if stem.startswith(".") else default + stem
            if labels and (own := labels[leaf]) is not None:
                names += [f"{stem}.{label}" for label in own]
                continue
            for index in np.ndindex(self.shapes[leaf]):
                names.append(f"{stem}[{','.join(map(str, index))}]" if index else stem)
        return names


def _spell(key: Any) -> str:
    if hasattr(key, "idx"):
        return f"[{key.idx}]"
    return f".{key.name if hasattr(key, 'name') else key.key}"


def _written_position(node: PyTree, path: tuple[Any, ...]) -> list[int]:
    position = []
    for key in path:
        if isinstance(node, dict):
            position.append(list(node).index(key.key))
            node = node[key.key]
        elif isinstance(node, list | tuple):
            fields = getattr(node, "_fields", None)
            position.append(key.idx if fields is None else fields.index(key.name))
            node = node[position[-1]]
        else:
            break
    return position


@dataclasses.dataclass(frozen=True)
class OnVector:
    """A function of a pytree theta, as a function from a vector to a vector.

    Equal instances share compiled programs, which is why this is not a closure.
    """

    function: Callable[[PyTree, PyTree, Array], PyTree]
    theta: Structure
    output: Structure | None = None

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        result = self.function(self.theta.unflatten(theta), data, w)
        return (self.output or self.theta).flatten(result)
