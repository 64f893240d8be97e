"""A quantity f(theta, data, w): its value, and its derivatives in batches of directions.

Reverse passes give the influences, and forward passes the multiplier draws of a band.
"""

import collections
import concurrent.futures as futures
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from eejax.inference.blocks import Blocks
from eejax.inference.weights import multipliers, stream_key
from eejax.parallel import devices
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import Compiled, compiled
from eejax.runtime.derivatives import (
    CACHE_BYTES,
    Differentiable,
    Workload,
    factorises,
    map_directions,
    workload,
)
from eejax.runtime.linear_primitives import add_up, take
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.runtime.programs import inputs_read
from eejax.runtime.settings import default_device, float64, platform, resident
from eejax.solvers.solution import Solution
from eejax.solvers.system import Units, VectorFunction, is_varying, of_multipliers, value_of
from eejax.tracing.traced import is_piecewise, runs_python

T = TypeVar("T")

# Directions: in a batch for very few outputs, in any other batch, and in one call.
SHORT_BATCH, BATCH, LONGEST_CALL = 4, 16, 64
CALL_ENTRIES = 2_000_000  # of one call's results; more would be slow to allocate
FAR_DRAWS, FAR_SCALES = 32, (1, 2, 4)  # the largest reaches about 8 standard errors
# The most normal numbers in one call, and the most draws.
NORMALS_ON_CPU, NORMALS_ON_DEVICE = (1_000_000, 256), (64_000_000, devices.DEVICE_BATCH)


class Quantity(NamedTuple):
    function: VectorFunction
    data: PyTree
    size: int  # the outputs after these are padding
    centred: bool = True  # false for a test whose null hypothesis makes the mean influence 0
    blocks: Blocks | None = None


def read_off(theta: Array, matrix: Array, w: Array) -> Array:
    return matrix @ theta


def linear_in_theta(matrix: NDArray) -> Quantity:
    return Quantity(read_off, matrix, len(matrix))


def evaluate(solution: Solution, quantity: Quantity) -> NDArray:
    if quantity.function is read_off:
        return quantity.data @ solution.theta
    value = value_of(quantity.function, solution.theta, quantity.data, solution.system.units)
    return np.array(value)[: quantity.size]


def workload_of(function: VectorFunction, theta: Array, data: PyTree, units: Units) -> Workload:
    """What one more resample asks of a device."""
    program = value_of.program(function, theta, data, units)
    parts = jax.tree.leaves(data, is_leaf=is_varying)
    in_data = [is_varying(part) for part in parts for _ in jax.tree.leaves(part)]
    varying = True, in_data, jax.tree.map(lambda _: False, units)._replace(weight=True)
    work = workload(program.jaxpr, jax.tree.leaves(varying))
    return work._replace(bytes=max(work.bytes, units.weight.nbytes))


def reads_weights(solution: Solution, quantity: Quantity) -> bool:
    """Whether it depends on the weights other than through theta."""
    if quantity.function is read_off:
        return False
    arrays = solution.theta, quantity.data, solution.system.units
    read = inputs_read(value_of.program(quantity.function, *arrays).jaxpr)
    return jax.tree.unflatten(jax.tree.structure(arrays), read)[2].weight


@np.errstate(all="ignore")
def may_leave_zero(solution: Solution, quantity: Quantity, values: NDArray) -> NDArray:
    """The values that are 0 in the fit but not in every resample, as trimmed weights are."""
    found, units = np.zeros(len(values), bool), solution.system.units
    if values.all() or not is_piecewise(quantity.function):
        return found
    rng = np.random.default_rng(0)
    for scale in np.repeat(FAR_SCALES, FAR_DRAWS):
        move = scale * rng.normal(size=len(units.present))
        multipliers = np.ones_like(move) if runs_python(quantity.function) else np.exp(move / 2)
        weights = np.asarray(units.spread(multipliers / multipliers.mean()))
        theta = solution.theta + move @ solution.influence
        there = value_of(quantity.function, theta, quantity.data, units._replace(weight=weights))
        found |= np.abs(np.asarray(there)[: len(values)]) > 0
    return found & (values == 0)


@dataclasses.dataclass(frozen=True)
class _WhereDrawn:
    function: VectorFunction

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        own, unit, group, output_group, groups = data
        weights = add_up(take(w, unit), group, len(groups))
        drawn = take(weights, output_group) > 1e-10 * w.max()  # a trace of weight is none
        return jnp.where(drawn, self.function(theta, own, w), jnp.nan)


def where_drawn(
    quantity: Quantity, unit: NDArray, group: NDArray, output_group: NDArray
) -> Quantity:
    """NaN for an output in a resample that has none of the units in its group.

    `unit` and `group` are those of the rows. The outputs must be padded as "points".
    """
    rows, groups = bucket(len(unit), "rows"), bucket(group.max() + 2, "groups")
    data = (
        quantity.data,
        pad_indices(unit, rows),
        pad(group, rows, fill=groups - 1, dtype=np.int32),
        pad(output_group, bucket(quantity.size, "points"), fill=output_group[0], dtype=np.int32),
        np.zeros(groups, np.int8),  # it carries their number
    )
    return quantity._replace(function=_WhereDrawn(quantity.function), data=data)


@compiled(static=1)
def _slopes(function: VectorFunction, theta: Array, data: PyTree, units: Units) -> Array:
    weighted, (_, ones) = of_multipliers(function, theta, data, units)

    def change(direction: Array) -> Array:
        return jax.jvp(lambda theta: weighted(theta, ones), (theta,), (direction,))[1]

    return map_directions(change, jnp.eye(theta.size), weighted.directions_at_once(theta.size))


def slopes(solution: Solution, quantity: Quantity) -> NDArray:
    """The derivative in theta, as (outputs, p)."""
    if not solution.theta.size:
        return np.zeros((quantity.size, 0))
    if quantity.function is read_off:
        return quantity.data
    found = _slopes(quantity.function, solution.theta, quantity.data, solution.system.units)
    return np.asarray(found).T[: quantity.size]


def _plan(function: Differentiable, wanted: int, entries: int) -> tuple[int, int]:
    """How many directions are taken together, and how many in a call, if each gives `entries`.

    The directions of a call share its fresh memory, and the work on the function's value.
    """
    at_once = function.directions_at_once(min(BATCH, wanted), cache=3 * CACHE_BYTES)
    if at_once < min(BATCH, wanted):
        at_once = 2 ** int(np.log2(at_once))
    return at_once, at_once * max(1, min(wanted, LONGEST_CALL, CALL_ENTRIES // entries) // at_once)


@compiled(static=2)
def _gradients(
    function: VectorFunction,
    wanted: int,
    theta: Array,
    data: PyTree,
    units: Units,
    passes: Array,
    first: Array,
) -> tuple[Array, Array]:
    weighted, point = of_multipliers(function, theta, data, units)
    value, pullback = jax.vjp(weighted, *point)

    def gradient(number: Array) -> tuple[Array, Array]:
        return pullback((passes[: value.size] == number).astype(value.dtype))

    at_once, count = _plan(weighted, wanted, point[1].size)
    return map_directions(gradient, first + jnp.arange(count), at_once)


def gradients(
    solution: Solution, quantity: Quantity, passes: NDArray, then: Callable[..., T]
) -> Iterator[T]:
    """The gradient of the sum of each pass's outputs, for a batch of passes at a time.

    `passes` numbers them for each output. `then` is given a batch's first number, and its
    gradients as (passes, p) and (passes, clusters).
    """
    function, *arrays = _on_device(solution, quantity)
    outputs, count = value_of.program(function, *arrays).results.size, passes.max() + 1
    # Outputs are padded, and a few times are often all that is asked for.
    wanted = min(outputs, SHORT_BATCH) if count <= SHORT_BATCH else outputs
    arguments = function, wanted, *arrays, pad(passes, outputs, fill=-1)
    return _in_batches(_gradients, arguments, 0, count, then)


@compiled(static=1)
def _given_changes(
    function: VectorFunction,
    theta: Array,
    data: PyTree,
    units: Units,
    influence: Array,
    moves: Array,
) -> Array:
    weighted, point = of_multipliers(function, theta, data, units)

    def change(move: Array) -> Array:
        return jax.jvp(weighted, point, (move @ influence, move))[1]

    return map_directions(change, moves, weighted.directions_at_once(BATCH))


def changes(solution: Solution, quantity: Quantity, moves: NDArray) -> NDArray:
    """(moves, outputs), for rows of changes in the clusters' weights."""
    found = _given_changes(*_on_device(solution, quantity), solution.influence, moves)
    return np.asarray(found)[:, : quantity.size]


@compiled(static=1)
def _random_changes(
    function: VectorFunction,
    theta: Array,
    data: PyTree,
    units: Units,
    influence: Array,
    shares: Array,
    sizes: Array | None,
    key: Array,
    first: Array,
) -> tuple[Array]:
    weighted, point = of_multipliers(function, theta, data, units)
    value, linear = jax.linearize(weighted, *point)

    def draw(number: Array) -> Array:
        move = multipliers("multiplier", key, number[None], units.present)[0] - units.present
        move = move if sizes is None else jnp.sign(move) * sizes
        move -= move @ shares  # the same as centring the influences
        return linear(move @ influence, move)

    at_once, count = _plan(weighted, LONGEST_CALL, value.size)
    return (map_directions(draw, first + jnp.arange(count), at_once),)


def multiplier_draws(
    solution: Solution,
    quantity: Quantity,
    seed: int,
    first: int,
    end: int,
    sizes: NDArray | None = None,
) -> Iterator[NDArray]:
    """Batches of sum_i G_i influence_i, by directional derivatives: no matrix of influences.

    G is normal, or has a random sign and these `sizes`.
    """
    counted = solution.system.units.counted()
    shares = counted / counted.sum() if quantity.centred else np.zeros(len(counted))
    arrays = solution.influence, shares, sizes, stream_key(seed)
    arguments = *_on_device(solution, quantity), *arrays
    return _in_batches(_random_changes, arguments, first, end, lambda _, x: x[:, : quantity.size])


@compiled(static=1)
def _normal_products(
    count: int, key: Array, present: Array, matrix: Array, first: Array
) -> tuple[Array]:
    normals = multipliers("multiplier", key, first + jnp.arange(count), present) - present
    return (normals @ matrix,)


@float64
def normal_products(
    matrix: NDArray, slots: int, seed: int, first: int, end: int
) -> Iterator[NDArray]:
    """Batches of sum_i G_i matrix_i. Its rows are padded to so many `slots`."""
    entries, longest = NORMALS_ON_CPU if platform() == "cpu" else NORMALS_ON_DEVICE
    count = int(np.clip(entries // max(slots, matrix.shape[1]), 1, longest))
    arrays = resident((pad(np.ones(len(matrix)), slots), pad(matrix, slots)))
    arguments = count, stream_key(seed), *arrays
    return _in_batches(_normal_products, arguments, first, end, lambda _, x: x)


@float64
def _on_device(solution: Solution, quantity: Quantity) -> tuple[Any, ...]:
    return quantity.function, *resident((solution.theta, quantity.data, solution.system.units))


def _in_batches(
    function: Compiled, arguments: tuple[Any, ...], first: int, end: int, then: Callable[..., T]
) -> Iterator[T]:
    """In order, `then` of each batch's first number and its results, a row for each number."""
    program = function.program(*arguments, np.int64(first))
    starts = range(first, end, program.results[0].shape[0])
    interpreted, device = program.should_interpret(len(starts)), default_device()

    def batch(start: int) -> T:
        arrays = (*arguments[function.static :], np.int64(start))
        with jax.default_device(device):  # which a new thread does not inherit
            results = program.interpret(arrays) if interpreted else program.execute(arrays)
        return then(start, *(np.asarray(x)[: end - start] for x in results))

    # Two batches of LAPACK can deadlock: see SHARED_FACTORISING in parallel/devices.py.
    if interpreted or len(starts) == 1 or factorises(program.jaxpr):
        yield from map(batch, starts)
        return
    yield batch(starts[0])  # in the caller's thread, with its settings, since this one compiles
    threads = devices.calls_at_once(devices.chosen_devices()[:1])
    with futures.ThreadPoolExecutor(threads) as pool:
        running: collections.deque[futures.Future[T]] = collections.deque()
        for start in starts[1:]:
            running.append(pool.submit(batch, start))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)
