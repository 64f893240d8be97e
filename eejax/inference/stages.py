"""Quantities built from others: functions of one, and several side by side.

Each is again a solution with a quantity, so it has all that the engine gives, and a resample
refits every stage.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eejax.inference.quantities import Quantity
from eejax.runtime.arrays import Array, NDArray, PyTree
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


@dataclasses.dataclass(frozen=True)
class _Then:
    first: VectorFunction
    size: int
    then: Callable[[Array], Array]

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        return self.then(self.first(theta, data, w)[: self.size])


def then(quantity: Quantity, function: Callable[[Array], Array], size: int) -> Quantity:
    """A hashable function of the quantity's values."""
    return Quantity(_Then(quantity.function, quantity.size, function), quantity.data, size)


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
def _apply(function: Callable[[Array], Array], values: Array) -> Array:
    return function(values)


@compiled(static=1)
def on_each(function: Callable[[Array], Array], rows: Array) -> Array:
    return jax.vmap(function)(rows)


@compiled(static=1)
def linearised_on_each(function: Callable[[Array], Array], values: Array, rows: Array) -> Array:
    return function(values) + jax.vmap(jax.linearize(function, values)[1])(rows - values)


def moved_by(function: Callable[[Array], Array], values: NDArray, masks: NDArray) -> NDArray:
    """For each mask, the results that change when those values do. A slope of 0 would hide some."""
    nudged = values + 1e-3 * np.where(values == 0, 1.0, values) * uneven(len(values))
    here, *there = (
        np.asarray(_apply(function, x)) for x in (values, *np.where(masks, nudged, values))
    )
    return ~np.isclose(there, here, rtol=1e-13, atol=0)


def reading(function: Callable[[Array], Array], values: NDArray, mask: NDArray) -> NDArray:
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


@dataclasses.dataclass(frozen=True)
class OnPart:
    """A function of some of the parameters and some of the clusters."""

    function: VectorFunction
    parameters: tuple[int, int] | None = None
    size: int | None = None

    def __call__(self, theta: Array, placed: Placed, w: Array) -> Array:
        own = theta if self.parameters is None else theta[slice(*self.parameters)]
        return self.function(own, placed.data, placed.weights(w))[: self.size]


@dataclasses.dataclass(frozen=True)
class InTurn:
    functions: tuple[VectorFunction, ...]

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        return jnp.concatenate([f(theta, x, w) for f, x in zip(self.functions, data, strict=True)])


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


@dataclasses.dataclass(frozen=True)
class _SideBySide:
    equations: tuple[VectorFunction, ...]
    sizes: tuple[int, ...]

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        ends = np.cumsum(self.sizes, dtype=int)
        parts = zip(self.equations, data, ends, self.sizes, strict=True)
        values = [equation(theta[end - size : end], own, w) for equation, own, end, size in parts]
        return jnp.concatenate([jnp.zeros(0), *values])


def join(solutions: Sequence[Solution], units: Units) -> Solution:
    """Stack solved equations that share units but no parameters. There may be none."""
    sizes = tuple(len(part.theta) for part in solutions)
    jacobian, inverse = np.zeros((2, sum(sizes), sum(sizes)))
    optima, irregular = [], []
    for part, end in zip(solutions, np.cumsum(sizes).tolist(), strict=True):
        own = slice(end - len(part.theta), end)
        jacobian[own, own], inverse[own, own] = part.jacobian, part.inverse
        optima += [x.after(own.start) for x in part.policy.optima]
        irregular += [own.start + k for k in part.irregular]
    system = System(
        _SideBySide(tuple(part.system.equation for part in solutions), sizes),
        tuple(part.system.data for part in solutions),
        units,
    )
    theta = np.concatenate([np.zeros(0), *(part.theta for part in solutions)])
    scores = np.hstack([np.zeros((len(units.present), 0)), *(part.scores for part in solutions)])
    return Solution(
        system=system,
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
        system = System(OnPart(equation), place(data, own, position), units)
        parts.append(dataclasses.replace(solution, system=system, scores=scores))
    ends = np.cumsum([0, *(len(part.theta) for part in parts)]).tolist()
    windows = dict(zip(distinct, itertools.pairwise(ends), strict=True))
    functions = (
        OnPart(x.quantity.function, windows[id(x.solution)], x.quantity.size) for x in stages
    )
    data = tuple(place(x.quantity.data, x.solution.system.units, x.position) for x in stages)
    size = sum(x.quantity.size for x in stages)
    placed = tuple(x.part for x in distinct.values())
    whole = dataclasses.replace(join(parts, units), parts=placed, stages=())
    return whole, Quantity(InTurn(tuple(functions)), data, size)
