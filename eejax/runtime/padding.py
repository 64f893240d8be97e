"""Padding to a few sizes, so that data sets of similar size share compiled programs."""

import contextlib
import contextvars
import math
from collections.abc import Iterator

import numpy as np

from eejax.runtime.arrays import Array, NDArray

HEADROOM = 1.15  # the factor by which a size is kept above the largest so far, in a series of fits
SHORT_AXES = ("points", "times", "blocks", "patterns", "corners")
ALIGNMENT, ALIGNED_FROM = 64, 100_000  # bytes

_sizes_in_use: contextvars.ContextVar[dict[str, int] | None] = contextvars.ContextVar(
    "sizes_in_use", default=None
)


def _round_up(size: int) -> int:
    """Small arrays take two sizes per doubling; large ones, where waste costs more, eight."""
    step = 2 ** max(3, (size - 1).bit_length() - (2 if size <= 8192 else 4))
    return max(1, math.ceil(size / step)) * step


def bucket(size: int, axis: str) -> int:
    """The padded length of an axis."""
    in_use = _sizes_in_use.get()
    if in_use is None:
        return max(_round_up(int(size)), 16 if axis in SHORT_AXES else 64)
    if in_use.get(axis, -1) < size:
        in_use[axis] = _round_up(int(HEADROOM * size))
    return in_use[axis]


@contextlib.contextmanager
def keep_sizes(in_use: dict[str, int] | None = None) -> Iterator[None]:
    """Pad each axis to the largest size that it has had, for a long series of similar fits."""
    if in_use is None:
        in_use = _sizes_in_use.get() or {}
    token = _sizes_in_use.set(in_use)
    try:
        yield
    finally:
        _sizes_in_use.reset(token)


def pad(values: Array, size: int, fill: NDArray | float = 0, dtype: type | None = None) -> NDArray:
    """A copy with `size` rows, aligned so that JAX on a CPU reads it without copying it again."""
    shape, kind = (size, *values.shape[1:]), np.dtype(dtype or values.dtype)
    length = math.prod(shape) * kind.itemsize
    if length < ALIGNED_FROM:
        padded = np.empty(shape, kind)
    else:
        room = np.empty(length + ALIGNMENT, np.uint8)
        padded = np.ndarray(shape, kind, room, offset=-room.ctypes.data % ALIGNMENT)
    padded[: len(values)] = values
    padded[len(values) :] = fill
    return padded


def pad_indices(values: Array, size: int) -> NDArray:
    return pad(values, size, dtype=np.int32)
