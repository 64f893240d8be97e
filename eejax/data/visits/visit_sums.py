"""Kernel sums at the visits themselves, for cross-validating the smoothed covariates.

These need no derivatives, and many bandwidths are tried, so they stay on the host.
"""

import numpy as np

from eejax.data.visits.kernels import BINS_PER_SD, BLOCK, GAUSSIAN_SD, Parabolas, Smoother
from eejax.runtime.arrays import NDArray


class VisitSums:
    """For each visit, the kernel-weighted sum of `values` over the visits in its group."""

    def __init__(self, group: NDArray, time: NDArray, values: NDArray) -> None:
        order = np.lexsort((time, group))
        self.group, self.time, self.values = group[order], time[order], values[order].T.copy()
        self.rank = np.argsort(order)

    def _in_bandwidths(self, smoother: Smoother) -> tuple[NDArray, NDArray]:
        """The clamped and the actual times, with the groups laid end to end out of reach."""
        stride = np.ceil((smoother.tau - smoother.begin) / smoother.bandwidth) + 4
        times = (smoother.clamp(self.time), self.time)
        at, visit = ((x - smoother.begin) / smoother.bandwidth + stride * self.group for x in times)
        return at, visit

    def polynomial(self, smoother: Smoother) -> NDArray:
        """For the uniform and Epanechnikov kernels, exactly, from cumulative sums."""
        at, visit = self._in_bandwidths(smoother)
        first = np.searchsorted(visit, at - smoother.reach, "left")
        end = np.searchsorted(visit, at + smoother.reach, "right")
        if smoother.shape == "uniform":
            totals = _sums_before(self.values)
            return (totals[:, end] - totals[:, first]).T[self.rank]
        parabolas = Parabolas.of(visit, at, first, end)
        totals = _sums_before(parabolas.powers.T[:, None] * self.values)
        moments = totals.take(parabolas.end, axis=2) - totals.take(parabolas.first, axis=2)
        return np.einsum("bvk,kcbv->vc", parabolas.coefficients, moments)[self.rank]

    def gaussian_by_bins(self, smoother: Smoother) -> NDArray:
        """For large groups, as a convolution."""
        from scipy import ndimage

        at, visit = (x * (BINS_PER_SD / GAUSSIAN_SD) for x in self._in_bandwidths(smoother))
        below, size = visit.astype(np.intp), int(max(at[-1], visit[-1])) + 2
        # As in the model's own bins, the kernel gives up the variance that sharing adds.
        spread, sums = np.sqrt(BINS_PER_SD**2 - 1 / 3), []
        for values in self.values:
            upper = values * (visit - below)
            bins = np.bincount(below, values - upper, size) + np.bincount(below + 1, upper, size)
            smooth = ndimage.gaussian_filter1d(bins, spread, mode="constant", radius=BLOCK)
            sums.append(np.interp(at, np.arange(size), smooth) * BINS_PER_SD * np.sqrt(2 * np.pi))
        return np.transpose(sums)[self.rank]

    def gaussian_by_pairs(self, smoother: Smoother) -> NDArray:
        """For groups as small as one subject, where bins would outnumber the pairs."""
        at, visit = self._in_bandwidths(smoother)

        def weight(cell: slice, other: slice) -> NDArray:
            return np.exp(-0.5 * np.minimum(((at[cell] - visit[other]) / GAUSSIAN_SD) ** 2, 200))

        sums = weight(slice(None), slice(None)) * self.values
        for lag in range(1, np.bincount(self.group).max()):
            early, late = slice(None, -lag), slice(lag, None)
            sums[:, early] += weight(early, late) * self.values[:, late]
            sums[:, late] += weight(late, early) * self.values[:, early]
        return sums.T[self.rank]


def _sums_before(values: NDArray) -> NDArray:
    totals = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=totals[..., 1:])
    return totals
