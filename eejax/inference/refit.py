"""Solving an equation again under many sets of weights, batched over the local devices."""

import functools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from eejax.errors import memory_limit, require_memory
from eejax.inference.influence import Linearisation, Quantity
from eejax.inference.system import Solution, Units, VectorFunction
from eejax.inference.weights import multipliers, stream_key
from eejax.layouts import Array
from eejax.runtime import compiled, float64, resident
from eejax.solvers import broyden
from eejax.solvers.derivatives import CACHE_BYTES, working_bytes
from eejax.solvers.newton import Newton
from eejax.solvers.root import Status, sensitivity, yardstick

CPU_BATCH = 8  # wider batches fall out of the cache
CPU_LANES = 16  # of values and derivatives; beyond these XLA runs a running sum step by step
CALL_BYTES = 40e6  # keeps one call short enough for Ctrl-C, and long enough to hide its dispatch
DEVICE_BATCH = 4096


class Program(NamedTuple):
    """What is compiled."""

    equation: VectorFunction
    quantity: VectorFunction
    scheme: str
    batch: int
    newton: bool


class Operands(NamedTuple):
    data: Any
    quantity_data: Any
    units: Units
    theta: Array
    inverse: Array
    influence: Array
    meat: Array
    key: Array
    tolerance: Array


def _refit_one(program: Program, given: Operands, k: Array, start: Array) -> tuple[Array, ...]:
    counts = multipliers(program.scheme, given.key, k, given.units.present)
    w = given.units.spread(counts)

    def function(theta: Array) -> Array:
        return program.equation(theta, given.data, w)

    if start.size == 0:
        theta, status = start, jnp.int32(Status.CONVERGED)
    elif program.newton:
        reference = sensitivity(given.inverse, given.meat)
        root = Newton().solve(function, start, given.meat, reference)
        theta, status = root.theta, root.status
    else:
        unit = yardstick(jnp.linalg.norm(given.influence, axis=0), start)
        one_step = start + (counts - given.units.present) @ given.influence
        theta, status = broyden.refit(function, one_step, given.inverse, unit, given.tolerance)
    return theta, status == Status.CONVERGED, program.quantity(theta, given.quantity_data, w)


@compiled(0, 1)
def refit_many(
    program: Program, mesh: Mesh | None, given: Operands, indices: Array, starts: Array
) -> tuple[Array, ...]:
    """The roots, whether they converged, and the quantity, for each of the resamples `indices`.

    Negative indices pad the call, and batches of nothing else are skipped.
    """

    def on_one_device(given: Operands, indices: Array, starts: Array) -> tuple[Array, ...]:
        def add_batch(number: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
            first = number * program.batch
            k, start = (dynamic_slice_in_dim(x, first, program.batch) for x in (indices, starts))
            found = jax.vmap(functools.partial(_refit_one, program, given))(jnp.abs(k), start)
            pairs = zip(results, found, strict=True)
            return tuple(dynamic_update_slice_in_dim(old, new, first, 0) for old, new in pairs)

        one = jax.eval_shape(program.quantity, given.theta, given.quantity_data, given.units.weight)
        empty = (0 * starts, indices < 0, jnp.zeros((len(indices), *one.shape)))
        return jax.lax.fori_loop(0, -(-jnp.sum(indices >= 0) // program.batch), add_batch, empty)

    if mesh is None:
        return on_one_device(given, indices, starts)
    shared, split = PartitionSpec(), PartitionSpec("resamples")
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(shared, split, split), out_specs=split, check_vma=False
    )(given, indices, starts)


def plan_batches(device: Any, resample_bytes: int, batch: int | None) -> tuple[int, int]:
    """The resamples solved together, and the batches in one call to a device."""
    if device.platform == "cpu":
        budget, widest = min(CACHE_BYTES, memory_limit()), CPU_BATCH
    else:
        statistics = device.memory_stats() or {}
        free = statistics.get("bytes_limit", memory_limit()) - statistics.get("bytes_in_use", 0)
        budget, widest = free / 4, DEVICE_BATCH
    if batch is None:
        # A power of two, so that a small change in free memory compiles nothing new.
        batch = 2 ** int(np.log2(np.clip(budget // resample_bytes, 1, widest)))
    return batch, int(np.clip(CALL_BYTES // (batch * resample_bytes), 1, max(1, 128 // batch)))


@functools.lru_cache(maxsize=64)
def _bytes_for_shapes(function: VectorFunction, tree: Any, leaves: tuple[Any, ...]) -> int:
    return working_bytes(function, *jax.tree.unflatten(tree, leaves))


def _bytes(function: VectorFunction, *arguments: Any) -> int:
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
    return _bytes_for_shapes(function, tree, shapes)


class Refits:
    """A job whose resample k is the quantity at the root under the k-th weights."""

    @float64
    def __init__(
        self,
        solution: Solution,
        quantity: Quantity,
        scheme: str,
        seed: int,
        batch: int | None = None,
        most: int | None = None,
        tolerance: float = broyden.TOLERANCE,
    ) -> None:
        """`most` is the number of resamples that exist, where that is fixed by the design."""
        system, self._most = solution.system, most
        self.width, self.sturdy = quantity.size, system.sturdy
        self.operands = Operands(
            system.data,
            quantity.data,
            system.units,
            solution.theta,
            solution.inverse,
            solution.influence,
            solution.meat,
            stream_key(seed),
            np.float64(tolerance),
        )
        self._functions, self._batch = (system.equation, quantity.function, scheme), batch
        self._resample_bytes = max(
            _bytes(system.equation, solution.theta, system.data, system.units.weight),
            _bytes(quantity.function, solution.theta, quantity.data, system.units.weight),
            8 * len(system.units.weight),
        )
        if batch is not None and jax.default_backend() == "cpu":
            require_memory(
                batch * self._resample_bytes / 8,
                f"batch_size={batch:,}",
                "Lower batch_size or leave it unset",
            )
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._lock = threading.Lock()
        self._placed: tuple[Mesh | None, Operands] | None = None
        self._compiled: set[Program] = set()

    def __getstate__(self) -> dict[str, Any]:
        local = ("_lock", "_placed", "_compiled")
        return {name: value for name, value in vars(self).items() if name not in local}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_afresh()

    def plan(self, newton: bool) -> tuple[Program, int]:
        """The program for this machine, and the resamples in one call of it."""
        devices = jax.local_devices()
        size = self._resample_bytes * (1 + newton * len(self.operands.theta))
        batch, batches = plan_batches(devices[0], size, None if newton else self._batch)
        if newton and devices[0].platform == "cpu":
            batch = min(batch, max(1, CPU_LANES // (1 + len(self.operands.theta))))
        if self._most is not None:
            batch = min(batch, -(-self._most // -(-self._most // batch)))
            batches = min(batches, -(-self._most // batch))
        return Program(*self._functions, batch, newton), batch * batches * len(devices)

    @property
    def grain(self) -> int:
        return self.plan(newton=False)[1]

    def _place(self) -> tuple[Mesh | None, Operands]:
        with self._lock:
            if self._placed is None:
                devices = jax.local_devices()
                mesh = Mesh(np.array(devices), ("resamples",)) if len(devices) > 1 else None
                if mesh is not None:
                    everywhere = NamedSharding(mesh, PartitionSpec())
                    self._placed = mesh, jax.device_put(self.operands, everywhere)
                else:
                    place = jax.device_put if self._most is None else resident
                    self._placed = None, place(self.operands)
            return self._placed

    def _call(self, newton: bool, indices: Array, starts: Array) -> list[Array]:
        program, size = self.plan(newton)
        mesh, operands = self._place()
        results = []
        for first in range(0, len(indices), size):
            wanted = np.arange(first, first + size)
            taken = np.minimum(wanted, len(indices) - 1)
            numbers = np.where(wanted == taken, indices[taken], -np.maximum(indices[-1], 1))
            call = functools.partial(refit_many, program, mesh, operands, numbers, starts[taken])
            if program in self._compiled:
                results.append(jax.device_get(call()))
                continue
            with self._lock:  # or every thread would compile its own copy
                results.append(jax.device_get(call()))
                self._compiled.add(program)
        return [np.concatenate(parts)[: len(indices)] for parts in zip(*results, strict=True)]

    @float64
    def run(self, first: int, end: int) -> Array:
        indices = np.arange(first, end)
        starts = np.tile(self.operands.theta, (len(indices), 1))
        roots, converged, values = self._call(False, indices, starts)
        again = ~converged if self.sturdy else np.ones_like(converged)
        if again.any():
            starts[converged] = roots[converged]
            _, converged[again], values[again] = self._call(True, indices[again], starts[again])
        values = values[:, : self.width]
        values[~(converged & np.isfinite(values).all(axis=1))] = np.nan
        return values


class MultiplierDraws(NamedTuple):
    """A job whose resample k is the estimate plus sum_i G_i influence_i."""

    linearisation: Linearisation
    seed: int
    grain: int = 256

    @property
    def width(self) -> int:
        return self.linearisation.quantity.size

    def run(self, first: int, end: int) -> Array:
        draws = self.linearisation.multiplier_draws(self.seed, first, end)
        return self.linearisation.value + np.concatenate(list(draws))
