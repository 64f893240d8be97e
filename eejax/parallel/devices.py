"""Which devices evaluate the resamples, in batches of what size, and how many calls at once."""

import contextlib
import math
import os
import queue
import threading
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from eejax.runtime.derivatives import CACHE_BYTES, Workload
from eejax.runtime.errors import DataError, memory_limit, require_memory
from eejax.runtime.settings import default_device

SCATTER_BATCH = 8  # resamples; wider batches fall out of the cache
DENSE_BATCH = 16  # resamples
DENSE_BYTES = 60e6  # more than the cache, since a wider batch reads the data less often
SCATTER_LANES = 16  # of values and derivatives; beyond these XLA runs a running sum step by step
DEVICE_BATCH = 4096  # resamples
DEVICE_CALLS = 2  # one runs while the host prepares the next
DEVICE_SHARE = 1 / 4  # of its free memory, for each of those calls
# From so many multiplications, jaxlib may share a batch of LAPACK out among XLA's threads, and wait
# for them in one of those threads. With a call in each, they would all wait for ever.
SHARED_FACTORISING = 1e4

factorising = threading.RLock()  # held by such a call


class Plan(NamedTuple):
    batch: int  # resamples evaluated together
    alone: bool  # no other such call may run beside it
    small_products: bool  # it is dense algebra that fits in the cache


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chosen_devices() -> list[jax.Device]:
    """The one that `jax_default_device` names, or else all of the default platform's."""
    default = default_device()
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


def calls_at_once(devices: list[jax.Device]) -> int:
    """On all of them together."""
    if devices[0].platform == "cpu":
        return max(cores(), len(devices))
    return DEVICE_CALLS * len(devices)


_turns: dict[tuple[int, ...], queue.SimpleQueue[jax.Device]] = {}


def _queue(devices: list[jax.Device]) -> queue.SimpleQueue[jax.Device]:
    turns: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
    for turn in range(calls_at_once(devices)):
        turns.put(devices[turn % len(devices)])
    return turns


@contextlib.contextmanager
def turn_on(devices: list[jax.Device]) -> Iterator[jax.Device]:
    """Wait for a device with room for a call. All jobs share it, whoever's executor runs them."""
    turns = _turns.get(key := tuple(map(id, devices))) or _turns.setdefault(key, _queue(devices))
    device = turns.get()
    try:
        yield device
    finally:
        turns.put(device)


def power_of_two_within(count: float) -> int:
    """Sizes are powers of two, so that a small change in a request compiles nothing new."""
    return 2 ** int(np.log2(max(count, 1)))


def power_of_two_for(count: int) -> int:
    return 2 ** math.ceil(math.log2(count))


class Hardware(NamedTuple):
    """The devices of one job. Their memory is read once, before the job has used any."""

    devices: list[jax.Device]
    free_bytes: float

    @classmethod
    def chosen(cls) -> "Hardware":
        devices = chosen_devices()
        return cls(devices, min(map(_free_bytes, devices)))

    @property
    def is_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def call_bytes(self) -> float:
        """What one call may take of an accelerator's memory."""
        return self.free_bytes * DEVICE_SHARE

    def require_room(self, batch: int, work: Workload) -> None:
        """For a batch that the user has chosen."""
        remedy = "Lower batch_size or leave it unset"
        if self.is_cpu:
            require_memory(batch * work.bytes / 8, f"batch_size={batch:,}", remedy)
        elif (needed := DEVICE_CALLS * batch * work.bytes) > self.free_bytes:
            raise DataError(
                f"batch_size={batch:,} would need {needed / 1e9:,.3g} GB on the device, which has "
                f"{self.free_bytes / 1e9:,.3g} GB free. {remedy}."
            )

    def widest_batch(self, work: Workload, lanes: int) -> int:
        """`lanes` counts a resample's value and derivatives."""
        if not self.is_cpu:
            budget, widest = self.call_bytes, DEVICE_BATCH
        elif work.scatters:
            budget, widest = CACHE_BYTES, min(SCATTER_BATCH, SCATTER_LANES // lanes)
        else:
            budget, widest = min(DENSE_BYTES, memory_limit()), DENSE_BATCH
        return power_of_two_within(min(budget / (work.bytes * lanes), widest))

    def plan(self, work: Workload, lanes: int, batch: int) -> Plan:
        cached = batch * lanes * work.bytes < CACHE_BYTES
        return Plan(
            batch=batch,
            alone=self.is_cpu and batch * lanes * work.factorising > SHARED_FACTORISING,
            small_products=self.is_cpu and cached and not work.scatters,
        )


def _free_bytes(device: jax.Device) -> float:
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", memory_limit()) - statistics.get("bytes_in_use", 0)
