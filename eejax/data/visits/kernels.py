"""Kernel weights between visits and cells, in a form that costs visits plus cells.

The sums for cross-validation need no derivatives, and many bandwidths are tried, so they stay on
the host.
"""

import functools
from typing import NamedTuple

import numpy as np

from eejax.data.events.timeline import Timeline
from eejax.data.tables.distinct import sorted_distinct
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import require_memory
from eejax.runtime.layouts import BinnedWeights, PolynomialWeights, RiskSets
from eejax.runtime.padding import bucket, pad, pad_indices

GAUSSIAN_SD = 0.3706505546  # in bandwidths; it puts the quartiles at a quarter
GAUSSIAN_REACH = 2.0  # bandwidths, or 5.4 standard deviations: no visit nearer counts as none
BINS_PER_SD = 16  # of the Gaussian kernel, when it is binned
BLOCK = 112  # bins; the Gaussian is cut off beyond these 7 standard deviations
PARABOLA_BLOCK = 10.0  # bandwidths; longer ones would cut fewer windows, and lose more digits
EDGE = 1e-9  # a visit this close to the edge of a window is on it
STEPS_PER_BANDWIDTH = 32  # of the quadrature over time


class Smoother(NamedTuple):
    """A `Kernel` whose bandwidth is chosen, over the period from `begin` to `tau`."""

    shape: str
    bandwidth: float
    begin: float
    tau: float

    @property
    def reach(self) -> float:
        """In bandwidths. A visit on the edge counts for the uniform kernel only."""
        return {"epanechnikov": 1 - EDGE, "uniform": 1 + EDGE}.get(self.shape, GAUSSIAN_REACH)

    def clamp(self, time: NDArray) -> NDArray:
        """Windows stay inside the period, where visits lie on both sides."""
        margin = min(self.bandwidth, (self.tau - self.begin) / 2)
        return np.clip(time, self.begin + margin, self.tau - margin)

    def grid(self, visit_time: NDArray) -> NDArray:
        """Points for integrating over time, only where some visit is within reach."""
        blocks = np.unique(np.floor((visit_time - self.begin) / self.bandwidth))
        blocks = np.unique(blocks[:, None] + np.arange(-3, 4))
        require_memory(
            200.0 * len(blocks) * STEPS_PER_BANDWIDTH, "So small a bandwidth", "Choose a larger one"
        )
        steps = blocks[:, None] + np.arange(STEPS_PER_BANDWIDTH) / STEPS_PER_BANDWIDTH
        points = self.begin + self.bandwidth * steps.ravel()
        return points[(points > self.begin) & (points < self.tau)]

    def uses(self, time: NDArray, entry: NDArray, tolerance: float) -> NDArray:
        """Which regular visits it averages, given when each one's subject entered."""
        return (time > self.begin + tolerance) & (time <= self.tau + tolerance) & (time >= entry)

    def needed(self, visits: Timeline, group: NDArray, time: NDArray) -> NDArray:
        """The bandwidth above which each point has a visit of its own group in its window."""
        times, groups = np.append(visits.time, np.inf), np.append(visits.group, -1)
        after = visits.locate(group, time, "left")

        def own(index: NDArray, otherwise: float) -> NDArray:
            return np.where(groups[index] == group, times[index], otherwise)

        nearest = np.minimum(own(after, np.inf) - time, time - own(after - 1, -np.inf))
        first = own(np.searchsorted(visits.group, group), np.inf)
        last = own(np.searchsorted(visits.group, group, "right") - 1, -np.inf)
        # Near either end, clamping stretches the window inwards.
        early = np.maximum(time - self.begin, (first - self.begin) / (1 + self.reach))
        late = np.maximum(self.tau - time, (self.tau - last) / (1 + self.reach))
        return np.minimum(nearest / self.reach, np.minimum(early, late))

    def windows(self, cells: Timeline, group: NDArray, time: NDArray) -> tuple[NDArray, NDArray]:
        """The range of cells that each visit reaches."""
        centres, reach = cells._replace(time=self.clamp(cells.time)), self.reach * self.bandwidth
        return centres.locate(group, time - reach, "left"), centres.locate(
            group, time + reach, "right"
        )

    def weights(
        self, cells: Timeline, group: NDArray, time: NDArray, size: int
    ) -> RiskSets | PolynomialWeights | BinnedWeights:
        """Each shape has its own form in which sums over windows take linear time."""
        first, end = self.windows(cells, group, time)
        if self.shape == "uniform":
            return cells.risk_sets(first, end, size)
        at, visit = ((x - self.begin) / self.bandwidth for x in (self.clamp(cells.time), time))
        if self.shape == "epanechnikov":
            return _polynomial(cells, Parabolas.of(at, visit, first, end), size)
        return _binned(cells, at, group, visit, cells.risk_sets(first, end, size))


class Parabolas(NamedTuple):
    """1 - (position - centre)^2 over each centre's window, as polynomials in a local position.

    Powers of large positions would cancel, so they are taken from the middle of a block.
    Each window has a second piece, which is empty unless it reaches into the next block.
    """

    first: NDArray  # (2, centres)
    end: NDArray  # (2, centres)
    coefficients: NDArray  # (2, centres, 3)
    powers: NDArray  # (positions, 3)

    @classmethod
    def of(cls, position: NDArray, centre: NDArray, first: NDArray, end: NDArray) -> "Parabolas":
        """Each window is the range of the sorted positions from `first` to before `end`."""
        origin = PARABOLA_BLOCK * (np.floor(position / PARABOLA_BLOCK) + 0.5)
        block = np.cumsum(np.diff(origin, prepend=origin[0]) != 0)
        opening = np.minimum(first, len(position) - 1)
        split = np.clip(np.searchsorted(block, block[opening], "right"), first, end)
        offset = centre - origin[opening] - np.array([[0.0], [PARABOLA_BLOCK]])
        local = position - origin
        return cls(
            first=np.stack([first, split]),
            end=np.stack([split, end]),
            coefficients=np.stack([1 - offset**2, 2 * offset, np.full_like(offset, -1)], axis=-1),
            powers=np.column_stack([np.ones_like(local), local, local**2]),
        )


def _polynomial(cells: Timeline, parabolas: Parabolas, size: int) -> PolynomialWeights:
    lasting = parabolas.first < parabolas.end
    count = bucket(int(lasting.sum()), "pieces")
    pieces = cells.risk_sets(parabolas.first[lasting], parabolas.end[lasting], count)
    return PolynomialWeights(
        pieces=pieces,
        row=pad_indices(np.nonzero(lasting)[1], count),
        coefficients=pad(parabolas.coefficients[lasting], count),
        powers=pad(parabolas.powers[:, 1:], len(pieces.width)),
        rows=np.zeros(size, np.int8),
    )


@functools.cache
def _gaussian_band() -> NDArray:
    """The kernel between the bins of a block and those of it and its two neighbours."""
    position = np.arange(BLOCK)
    distance = position[:, None] - position + BLOCK * np.arange(-1, 2)[:, None, None]
    # Sharing a visit and a cell between bins each adds a variance of 1/6 of a squared bin.
    variance = BINS_PER_SD**2 - 1 / 3
    density = np.exp(-(distance**2) / (2 * variance)) * BINS_PER_SD / np.sqrt(variance)
    return density * (np.abs(distance) <= BLOCK)


def _binned(
    cells: Timeline, at: NDArray, group: NDArray, visit: NDArray, windows: RiskSets
) -> BinnedWeights:
    """No polynomial gives the Gaussian, so visits and cells are shared between bins."""

    def blocks_of(group: NDArray, time: NDArray) -> tuple[NDArray, NDArray]:
        block, within = np.divmod(time * (BINS_PER_SD / GAUSSIAN_SD), BLOCK)
        return group + 1j * block, within

    cell_block, cell_within = blocks_of(cells.group, at)
    row_block, row_within = blocks_of(group, visit)
    # Empty stretches, and the borders between groups, shrink to two empty blocks.
    used = sorted_distinct(np.append(cell_block, row_block))
    steps = np.where(np.diff(used.real) == 0, np.minimum(np.diff(used.imag), 3), 3)
    position = np.append(0, np.cumsum(steps)).astype(np.intp)
    blocks = bucket(position[-1] + 2, "blocks")
    require_memory(20.0 * blocks * BLOCK, "So small a bandwidth", "Choose a larger one")

    def share(block: NDArray, within: NDArray, size: int) -> tuple[NDArray, NDArray]:
        below = np.floor(within)
        part = within - below
        bins = position[np.searchsorted(used, block)] * BLOCK + below.astype(np.intp)
        bins = pad_indices(bins, size)
        return np.stack([bins, bins + 1]), np.stack([pad(1 - part, size), pad(part, size)])

    row_bin, row_share = share(row_block, row_within, len(windows.end))
    cell_bin, cell_share = share(cell_block, cell_within, len(windows.width))
    return BinnedWeights(
        row_bin=row_bin,
        row_share=row_share,
        cell_bin=cell_bin,
        cell_share=cell_share,
        band=_gaussian_band(),
        blocks=np.zeros(blocks, np.int8),
        windows=windows,
    )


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
