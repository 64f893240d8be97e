"""Distinct values, found by sorting."""

import numpy as np

from eejax.runtime.arrays import NDArray


def without_runs(values: NDArray) -> NDArray:
    """The first of each run of equal values."""
    return np.append(values[:1], values[1:][values[1:] != values[:-1]])


def sorted_distinct(values: NDArray) -> NDArray:
    """np.unique of a vector without NaN. NumPy hashes integers and pairs, which is far slower."""
    return without_runs(np.sort(values))
