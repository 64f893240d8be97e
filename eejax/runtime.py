"""How eejax uses JAX: precision and devices."""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from eejax.arrays import NDArray

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

SMALL_BYTES = 2e6
FEW_ROWS = 12
ONE_THREAD_PRODUCTS = 200_000  # multiplications; OpenBLAS starts its threads at 262,144
# Shorter pieces would spend their time in Python, and longer vectors get threads of their own.
SHORTEST_PIECE, LONGEST_PIECE = 64, 4096


def promoting(function: Callable[P, R]) -> Callable[P, R]:
    """Run with JAX's usual promotion of ranks and types, however strict the caller's settings."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run in double precision in this thread, leaving the caller's settings as they were."""

    @promoting
    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


@contextlib.contextmanager
def garbage_left_for_later() -> Iterator[None]:
    """Tracing makes so many objects that Python would search all of JAX's own for garbage."""
    if not gc.isenabled():  # by the user, or by another thread, which will enable it again
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def default_device() -> Any:
    """This thread's `jax_default_device`: a device, the name of a platform, or None."""
    return jax.default_device.value


def platform() -> str:
    """Where this thread's programs run."""
    chosen = default_device()
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def product(one: NDArray, other: NDArray, out: NDArray | None = None) -> NDArray:
    """one @ other. If `one` is small or flat, in pieces too small for BLAS to start its threads.

    They would spin for a while after the product, on the cores that XLA needs.
    """
    (rows, inner), columns = one.shape, other.shape[1]
    step = min(ONE_THREAD_PRODUCTS // max(rows * min(inner, columns), 1), LONGEST_PIECE)
    if min(rows, inner) > FEW_ROWS or not SHORTEST_PIECE <= step < max(inner, columns):
        return np.matmul(one, other, out)
    pieces = [slice(first, first + step) for first in range(0, max(inner, columns), step)]
    if inner > columns:
        return np.sum([one[:, piece] @ other[piece] for piece in pieces], axis=0, out=out)
    out = np.empty((rows, columns)) if out is None else out
    for piece in pieces:
        np.matmul(one, other[:, piece], out[:, piece])
    return out


def resident(arrays: T) -> T:
    """Arrays that several calls will read, placed on the device unless NumPy may be the reader."""
    small = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(arrays)) < SMALL_BYTES
    return arrays if small else jax.device_put(arrays)
