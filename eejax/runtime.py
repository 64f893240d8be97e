"""How eejax uses JAX: precision and devices."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from eejax.arrays import NDArray

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

SMALL_BYTES = 2e6
FEW_ROWS = 12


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


def default_device() -> Any:
    """This thread's `jax_default_device`: a device, the name of a platform, or None."""
    return jax.default_device.value


def platform() -> str:
    """Where this thread's programs run."""
    chosen = default_device()
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def product(one: NDArray, other: NDArray, out: NDArray | None = None) -> NDArray:
    """one @ other. BLAS threads spin for a while after a product, on the cores that XLA needs."""
    if min(one.shape) > FEW_ROWS:
        return np.matmul(one, other, out)
    return np.einsum("ij,jk->ik", one, other, out=out)


def resident(arrays: T) -> T:
    """Arrays that several calls will read, placed on the device unless passing them is cheaper."""
    small = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(arrays)) < SMALL_BYTES
    return arrays if small and platform() == "cpu" else jax.device_put(arrays)
