"""Quantities built from others: functions of one, and several side by side.

Each is again a solution with a quantity, so it has all that the engine gives, and a resample
refits every stage.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eejax.inference.quantities import Quantity
from eejax.runtime.arrays import Array, Function, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import DataError
from eejax.runtime.linear_primitives import take
from eejax.runtime.padding import bucket, pad_indices
from eejax.solvers.acceptance import uneven
from eejax.solvers.by_newton import ByNewton
from eejax.solvers.solution import Part, Solution
from eejax.solvers.system import System, Units, VectorFunction, make_units
from eejax.tracing.parameters import Structure
from eejax.tracing.traced import Traced

Window: TypeAlias = tuple[int, int | None]  # a range of the parameters


@dataclasses.dataclass(frozen=True)
class Bound:
    """A function with its settings. Unlike closures, equal ones share their compiled programs."""

    function: Callable[..., PyTree]
    first: tuple[Hashable, ...]
    named: tuple[tuple[str, Hashable], ...]

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*self.first, *arguments, **dict(self.named))


def bound(function: Callable[..., PyTree], *first: Hashable, **named: Hashable) -> Bound:
    """As `functools.partial`, for a function that is traced."""
    return Bound(function, first, tuple(named.items()))


def _then(first: VectorFunction, size: int, second: Function, *arguments: PyTree) -> Array:
    return second(first(*arguments)[:size])


def then(quantity: Quantity, function: Function, size: int) -> Quantity:
    """A hashable function of the quantity's values."""
    return Quantity(bound(_then, quantity.function, quantity.size, function), quantity.data, size)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Some of the values: as they are, or against others."""

    own: tuple[int, ...]
    reference: tuple[int, ...] = ()
    ratio: bool = False

    def __call__(self, values: Array) -> Array:
        own = take(values, np.array(self.own))
        if not self.reference:
            return own
        reference = take(values, np.array(self.reference))
        return own / reference if self.ratio else own - reference


@dataclasses.dataclass(frozen=True)
class OfValues:
    """A user's function of a vector, as a function to a vector."""

    function: Traced
    output: Structure

    @classmethod
    def traced(cls, function: Callable[..., PyTree], size: int) -> "OfValues":
        traced = Traced(function, np.zeros(size))
        if (output := Structure.of(traced.output)).size == 0:
            raise DataError("The function returns no values.")
        return cls(traced, output)

    def is_elementwise(self, values: NDArray) -> bool:
        """Whether it gives a vector in which each entry comes from its own value alone."""
        output = self.function.output
        if not isinstance(output, np.ndarray) or output.shape != values.shape:
            return False
        # Any two positions differ in some bit.
        bits = np.arange(len(values)) >> np.arange(len(values).bit_length())[:, None] & 1 == 1
        masks = np.concatenate([bits, ~bits])
        return not (moved_by(self, values, masks) & ~masks).any()

    def __call__(self, values: Array) -> Array:
        return self.output.flatten(self.function(values))


@compiled(static=1)
def _apply(function: Function, values: Array) -> Array:
    return function(values)


@compiled(static=1)
def on_each(function: Function, rows: Array) -> Array:
    return jax.vmap(function)(rows)


@compiled(static=1)
def linearised_on_each(function: Function, values: Array, rows: Array) -> Array:
    return function(values) + jax.vmap(jax.linearize(function, values)[1])(rows - values)


def moved_by(function: Function, values: NDArray, masks: NDArray) -> NDArray:
    """For each mask, the results that change when those values do. A slope of 0 would hide some."""
    nudged = values + 1e-3 * np.where(values == 0, 1.0, values) * uneven(len(values))
    here, *there = (
        np.asarray(_apply(function, x)) for x in (values, *np.where(masks, nudged, values))
    )
    return ~np.isclose(there, here, rtol=1e-13, atol=0)


def reading(function: Function, values: NDArray, mask: NDArray) -> NDArray:
    """The results that depend on these values. A NaN finds a flat one, and a nudge a comparison."""
    spoilt = np.isnan(_apply(function, np.where(mask, np.nan, values)))
    return spoilt | moved_by(function, values, mask[None])[0]


class Placed(NamedTuple):
    """Data with their own units, whose clusters are among those of a larger whole."""

    data: PyTree
    units: Units
    position: NDArray  # (clusters,) in the whole

    def weights(self, multipliers: Array) -> Array:
        return self.units.spread(take(multipliers, self.position) * self.units.present)


def place(data: PyTree, units: Units, position: NDArray) -> Placed:
    return Placed(data, units, pad_indices(position, len(units.present)))


def on_part(
    function: VectorFunction, theta: Array, placed: Placed, w: Array, size: int | None = None
) -> Array:
    """A function of some of the clusters, as one of them all."""
    return function(theta, placed.data, placed.weights(w))[:size]


def _in_turn(
    parts: tuple[tuple[VectorFunction, Window], ...], theta: Array, data: PyTree, w: Array
) -> Array:
    values = [f(theta[slice(*own)], x, w) for (f, own), x in zip(parts, data, strict=True)]
    return jnp.concatenate([jnp.zeros(0), *values])


def in_turn(functions: Iterable[VectorFunction], windows: Iterable[Window]) -> VectorFunction:
    """Their values end to end. Each reads its window of theta, and its entry of the data."""
    return bound(_in_turn, tuple(zip(functions, windows, strict=True)))


class Member(NamedTuple):
    """A quantity of a solution whose clusters are among those of a larger whole."""

    solution: Solution
    quantity: Quantity
    position: NDArray  # of each of its clusters in the whole

    @property
    def part(self) -> Part:
        slots = len(self.solution.system.units.present)
        return Part(self.solution, pad_indices(self.position, slots))


def units_of_clusters(clusters: int) -> Units:
    return make_units(np.ones(clusters), None, bucket(clusters, "clusters"))


def _windows(solutions: Iterable[Solution]) -> list[tuple[int, int]]:
    return list(itertools.pairwise([0, *itertools.accumulate(len(x.theta) for x in solutions)]))


def join(solutions: Sequence[Solution], units: Units) -> Solution:
    """Stack solved equations that share units but no parameters. There may be none."""
    theta = np.concatenate([np.zeros(0), *(part.theta for part in solutions)])
    jacobian, inverse = np.zeros((2, len(theta), len(theta)))
    optima, irregular, windows = [], [], _windows(solutions)
    for part, window in zip(solutions, windows, strict=True):
        own = slice(*window)
        jacobian[own, own], inverse[own, own] = part.jacobian, part.inverse
        optima += [x.after(own.start) for x in part.policy.optima]
        irregular += [own.start + k for k in part.irregular]
    equation = in_turn((part.system.equation for part in solutions), windows)
    scores = np.hstack([np.zeros((len(units.present), 0)), *(part.scores for part in solutions)])
    return Solution(
        system=System(equation, tuple(part.system.data for part in solutions), units),
        policy=ByNewton((theta,), optima=tuple(optima)),
        theta=theta,
        jacobian=jacobian,
        inverse=inverse,
        scores=scores,
        scale_free=all(part.scale_free for part in solutions),
        irregular=tuple(irregular),
        parts=tuple(map(Part, solutions)),
        stages=tuple(map(Part, solutions)),
    )


def side_by_side(stages: Sequence[Member], clusters: int) -> tuple[Solution, Quantity]:
    """Stages that share a solution share its parameters."""
    units, distinct = units_of_clusters(clusters), {id(x.solution): x for x in stages}
    parts = []
    for solution, _, position in distinct.values():
        equation, data, own = solution.system
        scores = np.zeros((len(units.present), len(solution.theta)))
        scores[position] = solution.scores[: len(position)]
        system = System(bound(on_part, equation), place(data, own, position), units)
        parts.append(dataclasses.replace(solution, system=system, scores=scores))
    windows = dict(zip(distinct, _windows(parts), strict=True))
    function = in_turn(
        (bound(on_part, x.quantity.function, size=x.quantity.size) for x in stages),
        (windows[id(x.solution)] for x in stages),
    )
    data = tuple(place(x.quantity.data, x.solution.system.units, x.position) for x in stages)
    size = sum(x.quantity.size for x in stages)
    placed = tuple(x.part for x in distinct.values())
    whole = dataclasses.replace(join(parts, units), parts=placed, stages=())
    return whole, Quantity(function, data, size)
