"""The draws behind a simultaneous band."""

import numpy as np
from scipy import special

from eejax.core.arrays import NDArray
from eejax.inference.influence import Linearisation


def pointwise_tail(linear: Linearisation, kept: NDArray, alpha: float, seed: int, n: int) -> float:
    """The tail of the pointwise limits that hold at all the kept points at once."""
    error = np.sqrt(linear.variance)
    # An error that is only rounding would have draws of any size relative to it.
    scale = np.where(kept & (error > 1e-12 * np.abs(linear.value)), error, np.inf)
    largest = [np.max(np.abs(batch) / scale, axis=1) for batch in linear.normal_draws(seed, n)]
    return min(special.ndtr(-np.quantile(np.concatenate(largest), 1 - alpha)), alpha / 2)
