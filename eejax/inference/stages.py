"""Quantities built from others: functions of one, several side by side, and estimated weights.

Each is again a solution with a quantity, so it has all that the engine gives, and a resample
refits every stage.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from eejax.core.arrays import Array, NDArray, PyTree
from eejax.core.errors import ConvergenceError, DataError
from eejax.core.padding import bucket, pad, pad_indices
from eejax.execution.compiled import compiled
from eejax.execution.linear_primitives import take
from eejax.fitting.solution import Part, Policy, Solution, join
from eejax.fitting.solving import refit, root_or_nan, solve
from eejax.fitting.system import System, Units, VectorFunction, make_units, value_of
from eejax.inference.quantities import Quantity
from eejax.solvers.acceptance import uneven
from eejax.solvers.root import Status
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


def moved_by(function: Callable[[Array], Array], values: NDArray, masks: NDArray) -> NDArray:
    """For each mask, the results that change when those values do. A slope of 0 would hide some."""
    nudged = values + 1e-3 * np.where(values == 0, 1.0, values) * uneven(len(values))
    here, *there = (
        np.asarray(_apply(function, x)) for x in (values, *np.where(masks, nudged, values))
    )
    return ~np.isclose(there, here, rtol=1e-13, atol=0)


class _Placed(NamedTuple):
    """Data with their own units, whose clusters are among those of a larger whole."""

    data: PyTree
    units: Units
    position: NDArray  # (clusters,) in the whole

    def weights(self, multipliers: Array) -> Array:
        return self.units.spread(take(multipliers, self.position) * self.units.present)


def _place(data: PyTree, units: Units, position: NDArray) -> _Placed:
    return _Placed(data, units, pad_indices(position, len(units.present)))


@dataclasses.dataclass(frozen=True)
class _Part:
    """A function of some of the parameters and some of the clusters."""

    function: VectorFunction
    parameters: tuple[int, int] | None = None
    size: int | None = None

    def __call__(self, theta: Array, placed: _Placed, w: Array) -> Array:
        own = theta if self.parameters is None else theta[slice(*self.parameters)]
        return self.function(own, placed.data, placed.weights(w))[: self.size]


@dataclasses.dataclass(frozen=True)
class _InTurn:
    functions: tuple[VectorFunction, ...]

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        return jnp.concatenate([f(theta, x, w) for f, x in zip(self.functions, data, strict=True)])


class Stage(NamedTuple):
    solution: Solution
    quantity: Quantity
    position: NDArray  # of each of its clusters in the whole

    @property
    def part(self) -> Part:
        slots = len(self.solution.system.units.present)
        return Part(self.solution, pad_indices(self.position, slots))


def _whole(clusters: int) -> Units:
    return make_units(np.ones(clusters), None, bucket(clusters, "clusters"))


def side_by_side(stages: Sequence[Stage], clusters: int) -> tuple[Solution, Quantity]:
    """Stages that share a solution share its parameters."""
    units, distinct = _whole(clusters), {id(x.solution): x for x in stages}
    parts = []
    for solution, _, position in distinct.values():
        equation, data, own = solution.system
        scores = np.zeros((len(units.present), len(solution.theta)))
        scores[position] = solution.scores[: len(position)]
        system = System(_Part(equation), _place(data, own, position), units)
        parts.append(dataclasses.replace(solution, system=system, scores=scores))
    ends = np.cumsum([0, *(len(part.theta) for part in parts)]).tolist()
    windows = dict(zip(distinct, itertools.pairwise(ends), strict=True))
    functions = (
        _Part(x.quantity.function, windows[id(x.solution)], x.quantity.size) for x in stages
    )
    data = tuple(_place(x.quantity.data, x.solution.system.units, x.position) for x in stages)
    size = sum(x.quantity.size for x in stages)
    whole = dataclasses.replace(join(parts, units), parts=tuple(x.part for x in distinct.values()))
    return whole, Quantity(_InTurn(tuple(functions)), data, size)


@dataclasses.dataclass(frozen=True)
class _UnitWeights:
    """The weight of each unit of the later model, as a function of the first parameters."""

    weights: _Part

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        first, source, placed = data
        return placed.weights(w) * take(self.weights(theta, first, w), source)


@dataclasses.dataclass(frozen=True)
class _Weighted:
    """A function of the later parameters, whose units' weights are a function of the first."""

    function: VectorFunction
    weights: _Part

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        assert self.weights.parameters is not None
        own = theta[self.weights.parameters[1] :]
        return self.function(own, data[2].data, _UnitWeights(self.weights)(theta, data, w))


@dataclasses.dataclass(frozen=True)
class _StagesInTurn:
    """The approach to a stack: the weights' model by its own policy, and then the other by its."""

    first: Part
    weights: _UnitWeights
    second: Solution

    def __call__(self, system: System, start: NDArray) -> Iterator[NDArray]:
        theta, second = refit(self.first, system.units.weight), self.second.system
        if len(self.second.theta):
            weights = np.asarray(value_of(self.weights, theta, system.data[1], system.units))
            second = second._replace(units=second.units._replace(weight=weights))
            theta = np.append(theta, root_or_nan(second, self.second.policy))
        yield theta


class EstimatedWeights:
    """A solution that was found with fixed weights, stacked on the model that gave them.

    `position` places its clusters in the whole, and `source` is the output that weights each unit.
    """

    def __init__(
        self, weights: Stage, fixed: Solution, position: NDArray, source: NDArray, clusters: int
    ) -> None:
        first, count = weights.solution, len(weights.solution.theta)
        equation, data, units = fixed.system
        slots = len(units.weight)
        self._weights = _Part(weights.quantity.function, (0, count))
        self._data = (
            _place(weights.quantity.data, first.system.units, weights.position),
            pad(source, slots, fill=source[0], dtype=np.int32),
            _place(None, units._replace(weight=pad(np.ones(len(source)), slots)), position),
        )
        second = self.stack(Quantity(equation, data, len(fixed.theta)))
        system = System(
            _InTurn((_Part(first.system.equation, (0, count)), second.function)),
            (_place(first.system.data, first.system.units, weights.position), second.data),
            _whole(clusters),
        )
        self.solution = join([], system.units)
        if len(theta := np.append(first.theta, fixed.theta)):
            later = ((a + count, b + count) for a, b in fixed.policy.minima)
            secant = first.policy.secant or fixed.policy.secant
            policy = Policy((theta,), minima=(*first.policy.minima, *later), secant=secant)
            solution, root = solve(system, policy)
            if root.status != Status.CONVERGED:
                raise ConvergenceError("The model and that of its weights have no joint root.")
            several_roots = any(x.solution.policy.pilot for x in weights.part.separately())
            policy = dataclasses.replace(
                policy,
                approaches=(_StagesInTurn(weights.part, _UnitWeights(self._weights), fixed),),
                pilot=weights.part if several_roots else None,
            )
            self.solution = dataclasses.replace(solution, theta=theta, policy=policy)

    def stack(self, quantity: Quantity) -> Quantity:
        """A quantity of the fixed solution, as one of `solution`."""
        first, source, placed = self._data
        data = first, source, placed._replace(data=quantity.data)
        function = _Weighted(quantity.function, self._weights)
        return Quantity(function, data, quantity.size, quantity.centred)
