"""How eejax uses JAX: precision and devices."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import threadpoolctl

from eejax.runtime import jax_internals
from eejax.runtime.errors import EejaxError

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

SMALL_BYTES = 2e6  # arrays below this stay on the host, where NumPy may be their reader
ALIGNMENT = 64  # in bytes, of a NumPy array that XLA reads in place


def usual_arithmetic(function: Callable[P, R]) -> Callable[P, R]:
    """Run with JAX's usual promotion and with exact products, whatever the caller's settings.

    By default a GPU multiplies float32 matrices in TF32, whose three digits would hide any root.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*args, **kwargs)

    return wrapped


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run in double precision and outside any mesh, leaving the caller's settings as they were."""

    @usual_arithmetic
    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True), jax_internals.without_mesh():
            return function(*args, **kwargs)

    return wrapped


_limiting_blas = threading.Lock()
_libraries = functools.cache(threadpoolctl.ThreadpoolController)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For work that keeps the cores busy itself, where BLAS's threads would crowd it.

    The limit is the process's, and only the thread that set it can lift it. So one thread at a time
    sets it: a second would take that limit for the setting to go back to.
    """
    with contextlib.ExitStack() as stack:
        if _limiting_blas.acquire(blocking=False):
            stack.callback(_limiting_blas.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield


class _Forks:
    """A process that is forked after JAX has started lacks the threads for which XLA waits."""

    def __init__(self) -> None:
        self.after_jax = self._started = False
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._look, after_in_child=self._in_child)

    def _look(self) -> None:
        self._started = jax_internals.has_started()

    def _in_child(self) -> None:
        self.after_jax = self._started


_forks = _Forks()


def require_unforked() -> None:
    if _forks.after_jax:
        raise EejaxError(
            "This work needs JAX's compiler, which would hang here: the process was forked from "
            'one that had started JAX. Start workers with multiprocessing.get_context("spawn").'
        )


def default_device() -> Any:
    """This thread's `jax_default_device`: a device, the name of a platform, or None."""
    return jax.default_device.value


def platform() -> str:
    """Where this thread's programs run."""
    chosen = default_device()
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def resident(arrays: T) -> T:
    """Arrays that several calls will read, placed on the device unless NumPy may be the reader."""
    small = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(arrays)) < SMALL_BYTES
    return arrays if small or _forks.after_jax else jax.device_put(for_xla(arrays))


_called_back = contextvars.ContextVar("called_back", default=False)


def called_back(function: Callable[P, R]) -> Callable[P, R]:
    """Marks a callback that runs eejax's own programs, while one of XLA's threads waits for it."""

    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        context = contextvars.copy_context()
        context.run(_called_back.set, True)
        return context.run(function, *args, **kwargs)

    return wrapped


def for_xla(arrays: T) -> T:
    """In a callback they must need no copying, which XLA may leave to the thread that waits."""

    def aligned(array: Any) -> Any:
        if not isinstance(array, np.ndarray):
            return array
        room = np.empty(array.nbytes + ALIGNMENT, np.uint8)
        copy = np.ndarray(array.shape, array.dtype, room, -room.ctypes.data % ALIGNMENT)
        copy[...] = array
        return copy

    return jax.tree.map(aligned, arrays) if _called_back.get() else arrays
