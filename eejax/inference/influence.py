"""The influence of each cluster on any quantity f(theta, data, w)."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eejax.arrays import Array, NDArray, PyTree
from eejax.errors import EejaxError, require_feasible, require_memory
from eejax.inference.system import Solution, Units, VectorFunction, centre, on_one_vector
from eejax.inference.tracing import CHANGED, runs_python
from eejax.inference.weights import multipliers, multipliers_on_host, stream_key
from eejax.runtime import compiled, float64, product, resident
from eejax.solvers.derivatives import directions_at_once

KEPT_NUMBERS = 4_000_000  # a larger matrix of clusters by points is recomputed, never stored
BATCH = 16


class Quantity(NamedTuple):
    function: VectorFunction
    data: PyTree
    size: int  # the outputs after these are padding
    centred: bool = True  # false for a test whose null hypothesis makes the mean influence 0


def _read_off(theta: Array, matrix: Array, w: Array) -> Array:
    return matrix @ theta


def linear_in_theta(matrix: NDArray) -> Quantity:
    return Quantity(_read_off, matrix, len(matrix))


@compiled(0)
def _value(function: VectorFunction, theta: Array, data: PyTree, units: Units) -> Array:
    return function(theta, data, units.weight)


@compiled(0)
def _gradients(
    function: VectorFunction, theta: Array, data: PyTree, units: Units, first: Array
) -> tuple[Array, Array]:
    """The value, and the gradients of a batch of outputs starting at `first`."""
    joint, point = on_one_vector(function, theta, data, units)
    value, pullback = jax.vjp(joint, point)
    outputs = first + jnp.arange(directions_at_once(joint, point, min(BATCH, value.size)))
    return value, jax.vmap(pullback)(jax.nn.one_hot(outputs, value.size, dtype=value.dtype))[0]


def _changes(
    function: VectorFunction,
    theta: Array,
    data: PyTree,
    units: Units,
    influence: Array,
    moves: Array,
) -> Array:
    """The first-order change in the quantity for each row of changes in the clusters' weights."""
    joint, point = on_one_vector(function, theta, data, units)

    def change(move: Array) -> Array:
        return jax.jvp(joint, (point,), (jnp.concatenate([move @ influence, move]),))[1]

    return jax.vmap(change)(moves)


_compiled_changes = compiled(0)(_changes)


@compiled(0)
def _random_changes(
    function: VectorFunction,
    theta: Array,
    data: PyTree,
    units: Units,
    influence: Array,
    shares: Array,
    key: Array,
    first: Array,
) -> Array:
    """`_changes` for a batch of multiplier draws starting at `first`."""
    count = directions_at_once(*on_one_vector(function, theta, data, units), BATCH // 2)
    moves = multipliers("multiplier", key, first + jnp.arange(count), units.present) - units.present
    moves -= (moves @ shares)[:, None]  # the same as centring the influences
    return _changes(function, theta, data, units, influence, moves)


def evaluate(solution: Solution, quantity: Quantity) -> NDArray:
    value = _value(quantity.function, solution.theta, quantity.data, solution.system.units)
    return np.array(value)[: quantity.size]


@float64
def _on_device(solution: Solution, quantity: Quantity) -> tuple[Any, ...]:
    arrays = (solution.theta, quantity.data, solution.system.units, solution.influence)
    return quantity.function, *resident(arrays)


def multiplier_draws(
    solution: Solution, quantity: Quantity, seed: int, first: int, end: int
) -> Iterator[NDArray]:
    """Batches of sum_i G_i influence_i, by directional derivatives: no matrix of influences."""
    counted = solution.system.units.counted()
    shares = counted / counted.sum() if quantity.centred else np.zeros(len(counted))
    arguments = *_on_device(solution, quantity), shares
    while first < end:
        batch = np.asarray(_random_changes(*arguments, stream_key(seed), first))
        batch = batch[: end - first, : quantity.size]
        first += len(batch)
        yield batch


class Linearisation:
    """A quantity's value, and the moments of its influence."""

    def __init__(self, solution: Solution, quantity: Quantity) -> None:
        self.solution, self.quantity = solution, quantity
        require_feasible(quantity.size, solution.system.units.clusters)
        self._kept: NDArray | None = None
        self.scale_free = solution.scale_free
        keep = quantity.function is _read_off or (
            quantity.size * len(solution.system.units.present) <= KEPT_NUMBERS
        )
        blocks, variances, cubes = [], [], []
        for value, block in self._blocks():
            self.value = value
            variances.append(np.einsum("ij,ij->i", block, block))
            cubes.append(np.einsum("ij,ij,ij->i", block, block, block))
            if keep:
                blocks.append(block)
        self.variance, self.third_moment = np.concatenate(variances), np.concatenate(cubes)
        if keep:
            self._kept = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)

    def require_unchanged(self) -> None:
        """Callbacks cannot be frozen, so what they read may have changed since the fit."""
        solution, pairs = self.solution, []
        if runs_python(solution.system.equation):
            value = solution.system.derivatives(solution.theta)[0]
            pairs.append((value, np.zeros_like(value), 1e-4 * np.sqrt(np.diagonal(solution.meat))))
        if runs_python(self.quantity.function):
            pairs.append((evaluate(solution, self.quantity), self.value, 1e-4 * self.variance**0.5))
        if not all(np.allclose(now, then, atol=1e-9 + slack) for now, then, slack in pairs):
            raise EejaxError(CHANGED)

    def with_influence(self, influence: NDArray) -> "Linearisation":
        """A copy whose errors come from this (clusters, points) matrix instead."""
        changed = copy.copy(self)
        padding = len(self.solution.system.units.present) - len(influence)
        changed._kept = np.pad(influence, ((0, padding), (0, 0))).T
        changed.variance = np.sum(influence**2, axis=0)
        changed.third_moment = np.sum(influence**3, axis=0)
        return changed

    def _blocks(self) -> Iterator[tuple[NDArray, NDArray]]:
        """The value, with successive blocks of rows of the influence (points, clusters)."""
        solution, (function, data, size, centred) = self.solution, self.quantity
        if function is _read_off:
            yield data @ solution.theta, product(data @ -solution.inverse, solution.scores.T)
            return
        first, count, influence = 0, len(solution.theta), solution.influence
        arrays = float64(resident)((solution.theta, data, solution.system.units))
        while first < size:
            value, rows = map(np.asarray, _gradients(function, *arrays, first))
            rows = rows[: size - first]
            first += len(rows)
            direct = rows[:, count:]
            if centred:
                direct, scale_free = centre(direct, solution.system.units)
                self.scale_free &= scale_free
            yield value[:size], rows[:, :count] @ influence.T + direct

    def influence(self) -> NDArray:
        """(clusters, points)."""
        clusters = self.solution.system.units.clusters
        if self._kept is not None:
            return self._kept[:, :clusters].T.copy()
        require_memory(
            2 * clusters * self.quantity.size,
            f"The influence of {clusters:,} clusters on {self.quantity.size:,} values",
            "Ask for fewer times",
        )
        return np.concatenate([block[:, :clusters] for _, block in self._blocks()]).T

    def covariance(self) -> NDArray:
        size = self.quantity.size
        require_memory(3 * size**2, f"The covariance of {size:,} values", "Ask for fewer times")
        if self._kept is not None:
            return self._kept @ self._kept.T
        arguments = _on_device(self.solution, self.quantity)
        rows = np.concatenate([_compiled_changes(*arguments, block) for _, block in self._blocks()])
        return (rows[:, :size] + rows[:, :size].T) / 2

    def multiplier_draws(self, seed: int, first: int, end: int) -> Iterator[NDArray]:
        """Batches of sum_i G_i influence_i, for resamples `first` to before `end`."""
        if self._kept is None:
            yield from multiplier_draws(self.solution, self.quantity, seed, first, end)
            return
        present = self.solution.system.units.present
        batch = int(np.clip(1_000_000 // len(present), 1, 256))
        for start in range(first, end, batch):
            weights = multipliers_on_host("multiplier", seed, start + np.arange(batch), present)
            yield (weights - present)[: end - start] @ self._kept.T
