"""Running a job's numbered items on this machine's cores or on an executor, with a progress bar."""

import collections
import concurrent.futures as futures
import contextlib
import functools
import importlib.util
import sys
from collections.abc import Generator, Iterator
from typing import Any, TypeAlias

import numpy as np

from eejax.parallel.executors import (
    REMOTE_TASKS,
    Executor,
    Job,
    NeedsJob,
    ProcessRoute,
    Range,
    Route,
    ThreadRoute,
    route_to,
)
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import EejaxError, warn
from eejax.runtime.settings import one_blas_thread

Results: TypeAlias = Generator[tuple[Range, Any], None, None]

LONGEST_SHARE = 128  # items in a task for an executor, unless that makes very many tasks
MAX_ATTEMPTS = 4  # of one range, while no other finishes
# The executor's own errors, after which a range is worth running again.
LOST = (futures.BrokenExecutor, futures.CancelledError, ConnectionError)


def progress_bar(count: int, label: str, progress: bool | None) -> Any:
    in_notebook = "ipykernel" in sys.modules
    widgets = in_notebook and importlib.util.find_spec("ipywidgets") is not None
    bar = functools.partial(_bar_type(widgets), total=count, desc=label, miniters=1)
    if progress is None:  # only for long runs, and never into a log file
        return bar(delay=2, leave=False, disable=False if in_notebook else None)
    return bar(disable=not progress)


@functools.cache
def _bar_type(widgets: bool) -> Any:
    from tqdm.std import TqdmDefaultWriteLock

    if widgets:
        from tqdm.auto import tqdm
    else:  # tqdm.auto would warn that they are missing
        from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or a thread would run for the rest of the program

    # The default also makes a lock between processes, which fixes multiprocessing's start method.
    Bar.set_lock(TqdmDefaultWriteLock.th_lock)
    return Bar


class WorkersLost(EejaxError):
    def __init__(self) -> None:
        super().__init__(
            "The executor's workers keep dying or going away. If this work kills them, the usual "
            "cause is memory: see their logs, and give each more memory or fewer threads. The "
            "work was not moved into this process, which it could kill too."
        )


def run_job(
    job: Job,
    count: int,
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    label: str = "resamples",
) -> Iterator[tuple[int, Any]]:
    """Yield the first index and the result of each range of items, as it finishes."""
    size = job.grain
    if executor is not None:  # enough tasks for many workers, but not a flood of them
        size = min(size, LONGEST_SHARE)
        size *= max(1, min(8, count // (size * REMOTE_TASKS)))
    ranges = collections.deque((first, min(first + size, count)) for first in range(0, count, size))
    results = _run_here(job, ranges) if executor is None else _run_there(executor, job, ranges)
    crowded = (
        job.threads > 1 if executor is None else isinstance(executor, futures.ThreadPoolExecutor)
    )
    with (
        one_blas_thread() if crowded else contextlib.nullcontext(),
        progress_bar(count, label, progress) as bar,
        contextlib.closing(results),
    ):
        for (first, end), result in results:
            bar.update(end - first)
            yield first, result


def _run_here(job: Job, ranges: collections.deque[Range]) -> Results:
    if job.threads == 1 or len(ranges) == 1:
        for items in ranges:
            yield items, job.run(*items)
        return
    pool = futures.ThreadPoolExecutor(job.threads)
    try:
        yield from _run_on(ThreadRoute(pool, job, job.threads), ranges)
        pool.shutdown()
    finally:  # Ctrl-C does not wait for the ranges that have begun
        pool.shutdown(wait=False, cancel_futures=True)


def _run_there(executor: Executor, job: Job, ranges: collections.deque[Range]) -> Results:
    try:
        yield from _run_on(route_to(executor, job), ranges)
    except WorkersLost:
        if not isinstance(executor, futures.ProcessPoolExecutor):
            raise
        # Such a pool is broken for good by one death, whatever its cause.
        warn("The executor lost its workers, so the remaining work runs in one new process.")
        with futures.ProcessPoolExecutor(1, executor._mp_context) as pool:
            yield from _run_on(ProcessRoute(pool, job), ranges)


def _run_on(route: Route, waiting: collections.deque[Range]) -> Results:
    """Keep only a few tasks in flight, so that memory stays flat and Ctrl-C leaves little.

    After an error, `waiting` holds the ranges that are still to do.
    """
    running: dict[futures.Future[Any], Range] = {}
    failures: collections.Counter[Range] = collections.Counter()
    returned: set[Range] = set()
    try:
        while waiting or running:
            while waiting and len(running) < route.in_flight:
                running[_submit(route, waiting[0], waiting[0] in returned)] = waiting[0]
                waiting.popleft()
            futures.wait(running, timeout=0.2, return_when=futures.FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                result = _result(future)
                items = running.pop(future)
                if not isinstance(result, NeedsJob):
                    failures.clear()
                    yield items, result
                    continue
                waiting.appendleft(items)
                returned.add(items)
                failures[items] += 1
                if failures[items] >= MAX_ATTEMPTS:
                    raise WorkersLost
    finally:
        for future, items in running.items():
            future.cancel()
            waiting.append(items)


def _submit(route: Route, items: Range, again: bool) -> futures.Future[Any]:
    try:
        return route.submit(items, again)
    except TimeoutError as error:
        raise WorkersLost from error
    except LOST as error:
        failed: futures.Future[Any] = futures.Future()
        failed.set_exception(error)
        return failed


def _result(future: futures.Future[Any]) -> Any:
    try:
        return future.result()
    except LOST:
        return NeedsJob()
    except Exception as error:
        if type(error).__name__ == "KilledWorker":  # Dask has already tried several workers
            raise WorkersLost from error
        raise


def gather(job: Job, count: int, **options: Any) -> NDArray:
    """The rows of all its results, in order. The options are those of `run_job`."""
    rows = None
    for first, values in run_job(job, count, **options):
        rows = np.empty((count, values.shape[1])) if rows is None else rows
        rows[first : first + len(values)] = values
    assert rows is not None
    return rows
