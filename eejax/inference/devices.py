"""Which devices refit the resamples, in batches of what size, and how many calls at once."""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from eejax.errors import DataError, memory_limit, require_memory
from eejax.runtime import default_device
from eejax.solvers.derivatives import CACHE_BYTES, Workload

SCATTER_BATCH = 8  # wider batches fall out of the cache
DENSE_BATCH = 16
DENSE_BYTES = 60e6  # more than the cache, since a wider batch reads the data less often
SCATTER_LANES = 16  # of values and derivatives; beyond these XLA runs a running sum step by step
CALL_BYTES = 400e6  # keeps one call short enough for Ctrl-C, and long enough to hide its dispatch
LONGEST_CALL = 128  # resamples
# From here jaxlib may share a batch of LAPACK out among XLA's threads, and wait for them in one of
# those threads. With a call in each, they would all wait for ever.
SHARED_FACTORISING = 1e4
DEVICE_BATCH = 4096
DEVICE_CALLS = 2  # one runs while the host prepares the next
DEVICE_SHARE = 1 / 4  # of its free memory, for each of those calls


class Plan(NamedTuple):
    batch: int  # resamples solved together on one device
    batches: int  # in one call
    alone: bool  # no other such call may run beside it
    small_products: bool  # it is dense algebra that fits in the cache
    interpreted: bool = False


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chosen_devices() -> list[jax.Device]:
    """The one that `jax_default_device` names, or else all of the default platform's."""
    default = default_device()
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


def calls_at_once(devices: list[jax.Device]) -> int:
    """Each call uses all the devices."""
    if devices[0].platform == "cpu":
        return max(1, cores() // len(devices))
    return DEVICE_CALLS


_turns: dict[int, threading.Semaphore] = {}
_factorising = threading.Lock()


@contextlib.contextmanager
def turn_on(devices: list[jax.Device], *, alone: bool) -> Iterator[None]:
    """Wait for room for a call. All jobs share it, whoever's executor runs them."""
    turns = _turns.setdefault(id(devices[0]), threading.Semaphore(calls_at_once(devices)))
    with _factorising if alone else contextlib.nullcontext(), turns:
        yield


def plan_batches(devices: list[jax.Device], work: Workload, lanes: int, batch: int | None) -> Plan:
    """`lanes` counts a resample's value and derivatives. `batch` is the user's choice, if any."""
    resample_bytes = work.bytes * lanes
    if devices[0].platform == "cpu":
        budget, widest = min(DENSE_BYTES, memory_limit()), DENSE_BATCH
        if work.scatters:
            budget = min(CACHE_BYTES, budget)
            widest = max(1, min(SCATTER_BATCH, SCATTER_LANES // lanes))
        if batch is not None:
            remedy = "Lower batch_size or leave it unset"
            require_memory(batch * resample_bytes / 8, f"batch_size={batch:,}", remedy)
    else:
        free = min(map(_free_bytes, devices))
        budget, widest = free * DEVICE_SHARE, DEVICE_BATCH
        if (needed := DEVICE_CALLS * (batch or 0) * resample_bytes) > free:
            raise DataError(
                f"batch_size={batch:,} would need {needed / 1e9:,.3g} GB on the device, which has "
                f"{free / 1e9:,.3g} GB free. Lower batch_size or leave it unset."
            )
    if batch is None:
        # A power of two, so that a small change in free memory compiles nothing new.
        batch = 2 ** int(np.log2(np.clip(budget // resample_bytes, 1, widest)))
    fitting = int(CALL_BYTES // (batch * resample_bytes))
    on_cpu = devices[0].platform == "cpu"
    return Plan(
        batch=batch,
        batches=max(1, min(fitting, LONGEST_CALL // batch)),
        alone=on_cpu and batch * lanes * work.factorising > SHARED_FACTORISING,
        small_products=on_cpu and not work.scatters and batch * resample_bytes < CACHE_BYTES,
    )


def _free_bytes(device: jax.Device) -> float:
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", memory_limit()) - statistics.get("bytes_in_use", 0)
