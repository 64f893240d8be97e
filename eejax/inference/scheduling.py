"""Running a job's numbered items on this machine's cores, or on an executor."""

import collections
import concurrent.futures as futures
import functools
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import cloudpickle

from eejax.errors import DataError, warn

MAX_ATTEMPTS = 3
REMOTE_TASKS = 64


class Job(Protocol):
    """Item k depends on k alone, so a range can run anywhere, in any order, and again."""

    @property
    def grain(self) -> int:
        """The number of items that it handles efficiently at once."""

    def run(self, first: int, end: int) -> Any: ...


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_job(
    job: Job,
    count: int,
    *,
    executor: Any = None,
    progress: bool | None = None,
    label: str = "resamples",
    threads: int | None = None,
) -> Iterator[tuple[int, Any]]:
    """Yield the first index and the result of each range of items, as it finishes."""
    size = job.grain
    if executor is not None:
        size *= max(1, min(8, count // (size * REMOTE_TASKS)))
    ranges = [(first, min(first + size, count)) for first in range(0, count, size)]
    if executor is None:
        results = _run_here(job, ranges, threads or cores())
    else:
        results = _run_on(_route(executor, job), job, ranges)
    with _progress_bar(count, label, progress) as bar:
        for (first, end), result in results:
            bar.update(end - first)
            yield first, result


def _progress_bar(count: int, label: str, progress: bool | None) -> Any:
    in_notebook = "ipykernel" in sys.modules
    if in_notebook:
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    if progress is None:  # only for long runs, and never into a log file
        return tqdm(
            total=count, desc=label, delay=2, leave=False, disable=False if in_notebook else None
        )
    return tqdm(total=count, desc=label, disable=not progress)


Range = tuple[int, int]


class _Route:
    """Sends ranges to an executor that shares this process's memory."""

    def __init__(self, executor: Any, job: Job, in_flight: int) -> None:
        self.executor, self.job, self.in_flight = executor, job, in_flight

    def submit(self, items: Range, again: bool) -> futures.Future[Any]:
        return self.executor.submit(self.job.run, *items)

    def is_lost(self, error: BaseException) -> bool:
        """Whether the error is the executor's, so that the range is worth running again."""
        return isinstance(error, futures.BrokenExecutor | futures.CancelledError | ConnectionError)


class _NeedsJob:
    """A worker's answer when it has not been sent the job."""


_worker_jobs: collections.OrderedDict[str, Job] = collections.OrderedDict()


def _run_in_worker(token: str, payload: bytes | None, first: int, end: int) -> Any:
    job = _worker_jobs.get(token)
    if job is None:
        if payload is None:
            return _NeedsJob()
        job = _worker_jobs.setdefault(token, cloudpickle.loads(payload))
        while len(_worker_jobs) > 2:
            _worker_jobs.popitem(last=False)
    return job.run(first, end)


class _ProcessRoute(_Route):
    """Workers keep the job. It goes with the first tasks, and again to a worker that lacks it."""

    def __init__(self, executor: Any, job: Job) -> None:
        super().__init__(executor, job, getattr(executor, "_max_workers", None) or cores())
        self.token, self.payload, self.sent = uuid.uuid4().hex, cloudpickle.dumps(job), 0

    def submit(self, items: Range, again: bool) -> futures.Future[Any]:
        self.sent += 1
        payload = self.payload if again or self.sent <= self.in_flight else None
        return self.executor.submit(_run_in_worker, self.token, payload, *items)


class _DaskRoute(_Route):
    """The job is scattered to the workers once, and tasks only refer to it."""

    def __init__(self, client: Any, executor: Any, job: Job) -> None:
        super().__init__(executor, job, 2 * max(1, sum(client.nthreads().values())))
        self.client, self.token = client, uuid.uuid4().hex
        self.payload, self.scattered = cloudpickle.dumps(job), None

    def submit(self, items: Range, again: bool) -> futures.Future[Any]:
        if self.scattered is None or self.scattered.status != "finished":
            # A cluster that is still starting has nowhere to put it.
            self.client.wait_for_workers(1, timeout=600)
            self.scattered = self.client.scatter(self.payload, broadcast=True, hash=False)
        nonce = uuid.uuid4().hex  # or Dask would answer a retry with the stored failure
        return self.executor.submit(_run_on_dask, self.token, self.scattered, *items, nonce)

    def is_lost(self, error: BaseException) -> bool:
        from distributed import KilledWorker

        return super().is_lost(error) or isinstance(error, KilledWorker)


def _run_on_dask(token: str, payload: bytes, first: int, end: int, nonce: str) -> Any:
    return _run_in_worker(token, payload, first, end)


def _route(executor: Any, job: Job) -> _Route:
    if hasattr(executor, "get_executor") and hasattr(executor, "scatter"):
        return _DaskRoute(executor, executor.get_executor(), job)
    if not isinstance(executor, futures.Executor):
        raise DataError("executor must be a concurrent.futures.Executor or a Dask Client.")
    if hasattr(getattr(executor, "_client", None), "scatter"):
        return _DaskRoute(executor._client, executor, job)  # type: ignore[attr-defined]
    if isinstance(executor, futures.ThreadPoolExecutor):
        return _Route(executor, job, 2 * executor._max_workers)
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise DataError(
            "JAX deadlocks in forked processes. Create the pool with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return _ProcessRoute(executor, job)


def _run_here(job: Job, ranges: list[Range], threads: int) -> Iterator[tuple[Range, Any]]:
    if threads == 1 or len(ranges) == 1:
        for items in ranges:
            yield items, job.run(*items)
        return
    pool = futures.ThreadPoolExecutor(threads)
    try:
        yield from _run_on(_Route(pool, job, 2 * threads), job, ranges)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _run_on(route: _Route, job: Job, ranges: list[Range]) -> Iterator[tuple[Range, Any]]:
    """Keep only a few tasks in flight, so that memory stays flat and Ctrl-C leaves little."""
    waiting = collections.deque(ranges)
    attempts: collections.Counter[Range] = collections.Counter()
    running: dict[futures.Future[Any], Range] = {}
    abandoned: list[Range] = []

    def unless_lost(action: Callable[[], Any]) -> Any:
        try:
            return action()
        except (Exception, futures.CancelledError) as error:
            if not route.is_lost(error):
                raise
            return _NeedsJob()

    def retry(items: Range) -> None:
        attempts[items] += 1
        (waiting.appendleft if attempts[items] <= MAX_ATTEMPTS else abandoned.append)(items)

    try:
        while waiting or running:
            while waiting and len(running) < route.in_flight:
                items = waiting.popleft()
                future = unless_lost(functools.partial(route.submit, items, items in attempts))
                if isinstance(future, _NeedsJob):
                    retry(items)
                else:
                    running[future] = items
            futures.wait(running, timeout=0.2, return_when=futures.FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                items, result = running.pop(future), unless_lost(future.result)
                if isinstance(result, _NeedsJob):
                    retry(items)
                else:
                    yield items, result
    finally:
        for future in running:
            future.cancel()
    if abandoned:
        warn("The executor lost its workers, so the remaining work runs in this process.")
        yield from _run_here(job, abandoned, 1)
