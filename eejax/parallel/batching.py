"""Evaluating one function for many resamples, in NumPy or on a device.

It is compiled only if that saves more time, over the whole job, than compiling takes.
"""

import contextlib
import math
import threading
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim

from eejax.parallel import devices
from eejax.parallel.devices import Hardware, Plan, power_of_two_for, power_of_two_within
from eejax.runtime import disk_cache
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import Program, compiled
from eejax.runtime.derivatives import Workload
from eejax.runtime.errors import DataError
from eejax.runtime.padding import pad
from eejax.runtime.settings import default_device, require_unforked
from eejax.solvers.control_flow import select

# A batch in NumPy is wide enough to hide Python's part, and stays within the cache.
INTERPRETED_BATCH, INTERPRETED_BYTES = 128, 4e6
SAVED_BY_XLA = 2 / 3  # the share of NumPy's time on one core that compiling saves


class Own(NamedTuple):
    """What each member of a batch has for itself. Every array has a row for each."""

    multipliers: Array  # how much each cluster counts
    data: PyTree = None  # its `Varying` arrays, if there are any


# From what all members share, a row of inputs for each, and what is their own, to a row of results
# for each. Hashable: equal ones share programs.
BatchFunction: TypeAlias = Callable[[PyTree, Array, Own], Array]


class Shared:
    """Arrays on the host, which are copied to a device when that first needs them."""

    def __init__(self, arrays: PyTree) -> None:
        self.arrays, self._lock = arrays, threading.Lock()
        self._copies: dict[int, PyTree] = {}

    def on(self, device: jax.Device) -> PyTree:
        require_unforked()
        with self._lock:
            if id(device) not in self._copies:
                self._copies[id(device)] = jax.device_put(self.arrays, device)
            return self._copies[id(device)]


class Chunk(NamedTuple):
    """Members that are solved together."""

    device: jax.Device
    own: Shared  # an `Own`, whose first `size` rows are in use
    size: int

    @property
    def capacity(self) -> int:
        return len(self.own.arrays.multipliers)


@compiled(static=1)
def _one_batch(function: BatchFunction, shared: PyTree, inputs: Array, own: Own) -> Array:
    return function(shared, inputs, own)


@compiled(static=2)
def _many_batches(
    function: BatchFunction,
    batch: int,
    shared: PyTree,
    inputs: Array,
    own: Own,
    members: Array,
    batches: Array,
) -> Array:
    """Only the first so many batches are evaluated, so one program serves any number of members."""

    @jax.jit  # traced once, for its shape and for the loop
    def one_batch(first: Array) -> Array:
        given, rows = (dynamic_slice_in_dim(x, first, batch) for x in (inputs, members))
        return function(shared, given, jax.tree.map(lambda x: x.at[rows].get(mode="clip"), own))

    def add_batch(number: Array, results: Array) -> Array:
        return dynamic_update_slice_in_dim(results, one_batch(number * batch), number * batch, 0)

    one = jax.eval_shape(one_batch, batches)
    empty = jnp.zeros((len(members), *one.shape[1:]), one.dtype)
    return jax.lax.fori_loop(jnp.zeros_like(batches), batches, add_batch, empty)


class Context(NamedTuple):
    """What the functions of one job have in common."""

    hardware: Hardware
    resamples: int
    example: Own  # of one member


class Batched:
    """A function, with the choice of where it runs and in batches of what size."""

    def __init__(
        self,
        function: BatchFunction,
        shared: Shared,
        inputs: NDArray,
        context: Context,
        work: Workload,
        *,
        passes: int = 1,
        lanes: int = 1,
        batch: int | None = None,
        interpret: bool = True,
    ) -> None:
        """`inputs` is an example of one resample's, and `batch` is the user's choice.

        It expects so many `passes` over all the resamples, each for a value and `lanes` - 1
        derivatives. With none, it waits to see how many evaluations come.
        """
        self._function, self._shared, self._inputs = function, shared, inputs
        self._context, self._work, self._lanes, self._asked = context, work, lanes, batch
        self._expected, self._done, self._lock = passes * context.resamples, 0, threading.Lock()
        self._in_numpy: Program | None = None
        self.plan: Plan | None = None  # once it has been compiled
        self.interpreted = interpret
        if interpret and passes:
            self._choose(self._expected)

    @property
    def demand(self) -> float:
        """The seconds that NumPy would take over this job and all earlier ones of its kind."""
        return 0.0 if self._in_numpy is None else self._in_numpy.spent

    def _choose(self, evaluations: int) -> None:
        if self._in_numpy is None:
            fitting = min(INTERPRETED_BYTES / (self._work.bytes * self._lanes), INTERPRETED_BATCH)
            batch = self._narrowed(power_of_two_within(fitting))
            rows = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((batch, *x.shape), x.dtype),
                (self._inputs, self._context.example),
            )
            self._in_numpy = _one_batch.program(self._function, self._shared.arrays, *rows)
        calls = math.ceil(evaluations / len(self._in_numpy.results))
        # A stored program is quicker still, and a device that was named must be the one used.
        compiles = disk_cache.is_enabled() or default_device() is not None
        if compiles or not self._in_numpy.should_interpret(SAVED_BY_XLA * calls):
            self._in_numpy.charge(calls)
            self.interpreted = False

    def _narrowed(self, widest: int) -> int:
        needed = power_of_two_for(min(self._context.resamples, max(self._expected, 2 * self._done)))
        return min(self._asked or widest, needed)

    def __call__(self, chunk: Chunk, inputs: NDArray, members: NDArray) -> NDArray:
        """The results for these members of the chunk, each with its row of `inputs`."""
        return np.asarray(self.padded(chunk, inputs, members))[: len(members)]

    def padded(self, chunk: Chunk, inputs: NDArray, members: NDArray) -> Array:
        """The same with further rows, and left on the device if it ran there."""
        with self._lock:
            self._done += len(members)
            if self.interpreted and self._done > 2 * self._expected:  # the forecast has failed
                self._choose(len(members))
            if not self.interpreted and self.plan is None:
                self.plan = self._first_plan(chunk, inputs)
        if self.plan is None:
            return self._interpret(chunk, inputs, members)
        while True:
            plan = self.plan
            try:
                return self._on_device(plan, chunk, inputs, members)
            except jax.errors.JaxRuntimeError as error:
                if getattr(error, "error_code_string", None) != "RESOURCE_EXHAUSTED":
                    raise
                self._halve(plan, error)

    def _interpret(self, chunk: Chunk, inputs: NDArray, members: NDArray) -> NDArray:
        program, own = self._in_numpy, jax.tree.map(np.asarray, chunk.own.arrays)
        assert program is not None
        batch = len(program.results)
        size = batch * math.ceil(len(members) / batch)
        inputs, members = (_filled(x, size) for x in (inputs, members))
        with _turn(self._context.hardware.plan(self._work, self._lanes, batch)):
            results = [
                program.interpret((self._shared.arrays, inputs[rows], select(own, members[rows])))
                for rows in (slice(first, first + batch) for first in range(0, size, batch))
            ]
            return np.concatenate(results)

    def _prepared(
        self, batch: int, chunk: Chunk, inputs: NDArray, members: NDArray
    ) -> tuple[Program, tuple[PyTree, ...]]:
        size = batch * math.ceil(chunk.capacity / batch)
        arguments = (
            self._shared.on(chunk.device),
            _filled(inputs, size),
            chunk.own.on(chunk.device),
            _filled(members, size),
            np.int64(math.ceil(len(members) / batch)),
        )
        return _many_batches.program(self._function, batch, *arguments), arguments

    def _on_device(self, plan: Plan, chunk: Chunk, inputs: NDArray, members: NDArray) -> Array:
        program, arguments = self._prepared(plan.batch, chunk, inputs, members)
        with _turn(plan):
            return program.execute(arguments, plan.small_products).block_until_ready()

    def _first_plan(self, chunk: Chunk, inputs: NDArray) -> Plan:
        """On an accelerator, the compiled program has the last word on what a batch needs."""
        widest = self._context.hardware.widest_batch(self._work, self._lanes)
        batch = min(self._narrowed(widest), chunk.capacity)
        while batch > 1 and not (self._context.hardware.is_cpu or self._asked):
            program, arguments = self._prepared(batch, chunk, inputs[:1], np.zeros(1, np.intp))
            excess = program.bytes_needed(arguments) / self._context.hardware.call_bytes
            if excess <= 1:
                break
            batch = power_of_two_within(batch / excess)
        return self._context.hardware.plan(self._work, self._lanes, batch)

    def _halve(self, plan: Plan, error: Exception) -> None:
        if plan.batch == 1:
            raise DataError(
                "The device ran out of memory on a single resample. Free some of it, or run this "
                'inside `with jax.default_device("cpu")`.'
            ) from error
        with self._lock:
            if self.plan is plan:  # or another thread has done it
                self.plan = self._context.hardware.plan(self._work, self._lanes, plan.batch // 2)


def _filled(rows: NDArray, size: int) -> NDArray:
    """Padding repeats a real member, since a user's callback may see it."""
    return pad(rows, size, fill=rows[-1])


def _turn(plan: Plan) -> contextlib.AbstractContextManager[object]:
    return devices.factorising if plan.alone else contextlib.nullcontext()
