"""An equation with its data and independent units, and its derivatives by reverse passes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.derivatives import Differentiable, map_directions
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.runtime.settings import float64, resident

# (theta as a vector, data, w) to a vector. Hashable: equal ones share compiled programs.
VectorFunction: TypeAlias = Callable[[Array, PyTree, Array], Array]
# From shared data and one member's own arrays, that member's data. Hashable too.
Fill: TypeAlias = Callable[[PyTree, PyTree], PyTree]

NEGLIGIBLE_TOTAL = 1e-4  # in standard deviations; it changes a variance by 1e-8 / clusters
EXPECTED_CALLS = 20  # of U, in a few solves; on large data these repay compiling at once


@dataclasses.dataclass(frozen=True)
class Score:
    """An equation that knows its log-likelihood, or height. One program then gives both."""

    with_height: VectorFunction  # U, and then the height

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        return self.with_height(theta, data, w)[:-1]


def with_any_height(function: VectorFunction) -> VectorFunction:
    return function.with_height if isinstance(function, Score) else function


class Units(NamedTuple):
    weight: NDArray  # (units,) sampling weights, 0 for padding
    cluster: NDArray | None  # (units,), or None when each unit is its own cluster
    present: NDArray  # (clusters,) 1, or 0 for padding

    @property
    def clusters(self) -> int:
        return int(np.count_nonzero(self.present))

    def totals(self) -> NDArray:
        """(clusters,) the weight that each has."""
        if self.cluster is None:
            return self.weight
        return np.bincount(self.cluster, self.weight, len(self.present))

    def counted(self) -> NDArray:
        """(clusters,) true for those that have any weight."""
        return self.totals() > 0

    def apart(self) -> "Units":
        """With each unit as its own cluster."""
        return Units(self.weight, None, 1.0 * (self.weight > 0))

    def spread(self, multipliers: Array) -> Array:
        """The units' weights when each cluster counts `multipliers` times."""
        return (multipliers if self.cluster is None else multipliers[self.cluster]) * self.weight

    def copies(self, w: Array) -> Array:
        """How many times each cluster counts in these weights of the units: `spread` undone."""
        cluster = jnp.arange(len(w)) if self.cluster is None else self.cluster
        drawn, whole = (
            jax.ops.segment_sum(x, cluster, len(self.present)) for x in (w, self.weight)
        )
        return drawn / jnp.where(whole > 0, whole, 1.0)


def make_units(weights: NDArray, cluster: NDArray | None, size: int) -> Units:
    """Units padded to `size`."""
    if cluster is None:
        return Units(pad(weights, size), None, pad(np.ones(len(weights)), size))
    present = np.ones(cluster.max() + 1)
    slots = bucket(len(present), "clusters")
    return Units(pad(weights, size), pad_indices(cluster, size), pad(present, slots))


class Evaluation(NamedTuple):
    """The derivatives are functions, since many steps of a solver do without them."""

    theta: NDArray
    value: NDArray
    jacobian: Callable[[], NDArray]
    scores: Callable[[], NDArray]  # (p, clusters)
    height: Callable[[], NDArray]  # of a Score


class System(NamedTuple):
    equation: VectorFunction
    data: PyTree
    units: Units

    def reweighted(self, multipliers: NDArray) -> "System":
        """The system in which each cluster counts `multipliers` times."""
        return self._replace(
            units=self.units._replace(weight=np.asarray(self.units.spread(multipliers)))
        )

    def derivatives(self, theta: Array) -> tuple[NDArray, NDArray, NDArray]:
        """U, its Jacobian, and its derivative in each cluster's weight as (p, clusters)."""
        found = _compiled_derivatives(self.equation, theta, self.data, self.units)
        return np.asarray(found[0]), np.asarray(found[1]), np.asarray(found[2])

    def differentiator(self, start: Array) -> Callable[..., Evaluation]:
        """`derivatives` for a series of points, which share the work that is free of theta."""
        program = _compiled_derivatives.program(self.equation, start, self.data, self.units)
        of_theta = program.holding(self.data, self.units)

        def evaluate(theta: NDArray, expected_calls: float = 1) -> Evaluation:
            result = of_theta(theta, expected_calls)
            return Evaluation(theta, result(0), *(functools.partial(result, k) for k in (1, 2, 3)))

        return evaluate

    @float64
    def on_device(self) -> "System":
        """For evaluating it many times."""
        return System(self.equation, *resident((self.data, self.units)))


class Evaluations:
    """The equation at the point last asked for, since the solver usually asks for it again."""

    def __init__(self, system: System, start: NDArray) -> None:
        self.derivatives = system.on_device().differentiator(start)
        self.last = self.derivatives(start, EXPECTED_CALLS)

    def at(self, theta: Array) -> Evaluation:
        if not np.array_equal(theta, self.last.theta):
            self.last = self.derivatives(np.asarray(theta))
        return self.last

    def linearise(self, theta: Array) -> tuple[NDArray, Callable[[], NDArray]]:
        return self.at(theta).value, self.last.jacobian

    def value(self, theta: Array) -> NDArray:
        """U alone, which leaves `last` as it is."""
        same = np.array_equal(theta, self.last.theta)
        return (self.last if same else self.derivatives(np.asarray(theta))).value


class Varying(NamedTuple):
    """Marks the arrays in a system's data of which each member of a batch has its own."""

    arrays: PyTree


def is_varying(node: object) -> bool:
    return isinstance(node, Varying)


def with_own(data: PyTree, arrays: PyTree) -> PyTree:
    """A member's data."""
    return jax.tree.map(lambda x: Varying(arrays) if is_varying(x) else x, data, is_leaf=is_varying)


@dataclasses.dataclass(frozen=True)
class _Filled:
    function: VectorFunction
    fill: Fill

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        shared, own = data
        return self.function(theta, self.fill(shared, own.arrays), w)


def with_varying(system: System, fill: Fill, arrays: PyTree) -> System:
    """The system for data that hold these arrays, in whose place a batch may put others."""
    filled = _Filled(with_any_height(system.equation), fill)
    equation = Score(filled) if isinstance(system.equation, Score) else filled
    return System(equation, (system.data, Varying(arrays)), system.units)


def shared_part(totals: NDArray, squares: NDArray, counted: NDArray) -> NDArray:
    """The mean over the clusters of derivatives in their weights, or 0 where that is negligible.

    It is not when a term, such as a penalty, stands outside the weighted sums. The number of
    clusters is fixed, so the part that they all share is no source of variance.
    """
    outside = (totals**2 > NEGLIGIBLE_TOTAL**2 * squares).any(axis=-1, keepdims=True)
    return totals * outside / counted.sum(axis=-1, keepdims=True)


def centre(rows: NDArray, units: Units) -> tuple[NDArray, bool]:
    """Derivatives in the clusters' weights about their mean, and whether that was zero already."""
    counted = units.counted()
    means = shared_part(rows.sum(axis=1), np.einsum("ij,ij->i", rows, rows), counted)
    return (rows - np.outer(means, counted), False) if means.any() else (rows, True)


def shares_of(value: Array, scores: NDArray, units: Units) -> NDArray:
    """Scores that add up to U: a term outside the weighted sums is shared among the clusters."""
    counted = units.counted()
    outside = (value - scores.sum(axis=1)) * scores.any(axis=1)  # unless it has no sums at all
    return scores + np.outer(outside, counted / counted.sum())


def of_multipliers(
    function: VectorFunction, theta: Array, data: PyTree, units: Units
) -> tuple[Differentiable, tuple[Array, Array]]:
    """The function of theta and of the clusters' multipliers, and the point of the fit."""

    def weighted(theta: Array, multipliers: Array) -> Array:
        return function(theta, data, units.spread(multipliers))

    point = theta, jnp.ones_like(units.present)
    return Differentiable(weighted, *point), point


def derivatives(
    function: VectorFunction, theta: Array, data: PyTree, units: Units
) -> tuple[Array, Array, Array]:
    """The value, and its derivatives in theta and in each cluster's weight, a row per output.

    One reverse pass per output gives both, so a fit compiles this program and nothing else.
    """
    return _derivatives_and_height(function, theta, data, units)[:3]


def _derivatives_and_height(
    function: VectorFunction, theta: Array, data: PyTree, units: Units
) -> tuple[Array, Array, Array, Array]:
    weighted, point = of_multipliers(with_any_height(function), theta, data, units)
    value, pullback = jax.vjp(weighted, *point)
    size = value.size - isinstance(function, Score)
    at_once = weighted.directions_at_once(size)
    jacobian, scores = map_directions(pullback, jnp.eye(size, value.size), at_once)
    return value[:size], jacobian, scores, value[-1] if size < value.size else np.array(np.nan)


_compiled_derivatives = compiled(static=1)(_derivatives_and_height)


@compiled(static=1)
def value_of(function: VectorFunction, theta: Array, data: PyTree, units: Units) -> Array:
    return function(theta, data, units.weight)
