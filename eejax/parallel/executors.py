"""Getting a job to the workers of a thread pool, a process pool or a Dask cluster."""

import collections
import concurrent.futures as futures
import time
import uuid
from typing import Any, Protocol, TypeAlias

import cloudpickle
import jax

from eejax.parallel.devices import cores
from eejax.runtime.errors import DataError
from eejax.runtime.settings import default_device, one_blas_thread


class DaskClient(Protocol):
    def get_executor(self) -> futures.Executor: ...


Executor: TypeAlias = futures.Executor | DaskClient
Range = tuple[int, int]

REMOTE_TASKS = 64  # a backlog, which shows an adaptive cluster that more workers would help
RECOUNT_SECONDS = 1.0  # between counts of a Dask cluster's threads
REPLACEMENT_SECONDS = 600  # of waiting for a worker, once all have gone


class Job(Protocol):
    """Item k depends on k alone, so a range can run anywhere, in any order, and again."""

    @property
    def grain(self) -> int:
        """The number of items that it handles efficiently at once."""

    @property
    def threads(self) -> int:
        """How many ranges are worth running at once in one process."""

    def run(self, first: int, end: int) -> Any: ...


class NeedsJob:
    """A worker's answer when it has not been sent the job."""


class Route(Protocol):
    @property
    def in_flight(self) -> int:
        """How many ranges to keep submitted."""

    def submit(self, items: Range, again: bool) -> futures.Future[Any]: ...


class ThreadRoute:
    """To an executor that shares this process's memory."""

    def __init__(self, executor: futures.Executor, job: Job, threads: int) -> None:
        self.executor, self.job, self.in_flight = executor, job, 2 * threads
        self.device = default_device()

    def submit(self, items: Range, again: bool) -> futures.Future[Any]:
        return self.executor.submit(self._run, *items)

    def _run(self, first: int, end: int) -> Any:
        with jax.default_device(self.device):
            return self.job.run(first, end)


_worker_jobs: collections.OrderedDict[str, Job] = collections.OrderedDict()


def _run_in_worker(token: str, payload: bytes | None, first: int, end: int) -> Any:
    job = _worker_jobs.get(token)
    if job is None:
        if payload is None:
            return NeedsJob()
        job = _worker_jobs.setdefault(token, cloudpickle.loads(payload))
        while len(_worker_jobs) > 2:
            _worker_jobs.popitem(last=False)
    with one_blas_thread():
        return job.run(first, end)


class ProcessRoute:
    """Workers keep the job. It goes with the first tasks, and again to a worker that lacks it."""

    def __init__(self, executor: futures.Executor, job: Job) -> None:
        self.executor, self.in_flight = executor, getattr(executor, "_max_workers", None) or cores()
        self.token, self.payload, self.sent = uuid.uuid4().hex, cloudpickle.dumps(job), 0

    def submit(self, items: Range, again: bool) -> futures.Future[Any]:
        self.sent += 1
        payload = self.payload if again or self.sent <= self.in_flight else None
        return self.executor.submit(_run_in_worker, self.token, payload, *items)


class DaskRoute:
    """The job is scattered to the workers once, and tasks only refer to it."""

    def __init__(self, client: Any, job: Job, options: dict[str, Any]) -> None:
        """`options` are for each task, such as the workers or resources that it may use."""
        self.client, self.options, self.token = client, options, uuid.uuid4().hex
        self.payload = cloudpickle.dumps(job)
        self.scattered: Any = None
        self.threads, self.counted_at = 0, -RECOUNT_SECONDS

    @property
    def in_flight(self) -> int:
        """It follows the cluster as that grows."""
        if time.monotonic() - self.counted_at >= RECOUNT_SECONDS:
            self.threads, self.counted_at = sum(self.client.nthreads().values()), time.monotonic()
        return max(REMOTE_TASKS, 2 * self.threads)

    def submit(self, items: Range, again: bool) -> futures.Future[Any]:
        if self.scattered is None or self.scattered.status != "finished":
            # Data need a worker to go to, and an adaptive cluster starts one only for a task.
            patience = None if self.scattered is None else REPLACEMENT_SECONDS
            demand = self.client.submit(int, pure=False)
            demand.result(patience)
            self.scattered = self.client.scatter(self.payload, broadcast=True, hash=False)
        task = self.client.submit(
            _run_on_dask, self.token, self.scattered, *items, **(self.options | {"pure": False})
        )
        return _following(task)


def _run_on_dask(token: str, payload: bytes, first: int, end: int) -> Any:
    return _run_in_worker(token, payload, first, end)


def _following(task: Any) -> futures.Future[Any]:
    """Dask's own executor never completes a future whose result is lost before it is fetched."""
    future: futures.Future[Any] = futures.Future()

    def fetch(task: Any) -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(task.result())
            except BaseException as error:  # a cancellation may be one
                future.set_exception(error)

    future.add_done_callback(lambda _: task.cancel() if future.cancelled() else None)
    task.add_done_callback(fetch)
    return future


def route_to(executor: Executor, job: Job) -> Route:
    if hasattr(executor, "get_executor") and hasattr(executor, "scatter"):
        return DaskRoute(executor, job, {})
    if not isinstance(executor, futures.Executor):
        raise DataError("executor must be a concurrent.futures.Executor or a Dask Client.")
    if hasattr(client := getattr(executor, "_client", None), "scatter"):
        return DaskRoute(client, job, getattr(executor, "_kwargs", {}))
    if isinstance(executor, futures.ThreadPoolExecutor):
        return ThreadRoute(executor, job, executor._max_workers)
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise DataError(
            "JAX deadlocks in forked processes. Create the pool with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    return ProcessRoute(executor, job)
