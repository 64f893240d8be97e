"""The draws behind a simultaneous band."""

import numpy as np

from eejax.core.arrays import NDArray
from eejax.inference.influence import Linearisation


def _as_t(z: NDArray, freedom: NDArray) -> NDArray:
    """The t quantiles that match normal ones, by the Cornish-Fisher expansion."""
    square = z * z
    return z * (
        1 + (square + 1 + ((5 * square + 16) * square + 3) / (24 * freedom)) / (4 * freedom)
    )


def largest_ratios(
    linear: Linearisation, kept: NDArray, freedom: NDArray | None, seed: int, count: int
) -> NDArray:
    """max |Z| / error over the kept points in each draw; given their `freedom`, as t variables."""
    error = np.sqrt(linear.variance)
    # An error that is only rounding would have draws of any size relative to it.
    scale = np.where(kept & (error > 1e-12 * np.abs(linear.value)), error, np.inf)
    ratios = (np.abs(batch) / scale for batch in linear.normal_draws(seed, count))
    stretched = (x if freedom is None else _as_t(x, freedom) for x in ratios)
    return np.concatenate([batch.max(axis=1) for batch in stretched])
