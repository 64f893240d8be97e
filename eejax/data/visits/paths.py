"""Covariate paths filled in between a subject's measurements."""

from typing import NamedTuple

import numpy as np

from eejax.data.tables.distinct import copies
from eejax.runtime.arrays import NDArray
from eejax.runtime.layouts import PolynomialWeights, RiskSets
from eejax.runtime.padding import pad

STEP_IN_SD = 0.5  # the most that a covariate changes along one piece of an interpolated path
SHORTEST_SLOPE = 2e-5  # of the period; the parabolas of a shorter piece would cancel in the sums
NODES = np.array([0.0, 0.5, 1.0])
SHARES = np.array([1.0, 4.0, 1.0]) / 6  # Simpson's rule


class CovariatePaths(NamedTuple):
    """Rows that stand for a span's covariates over [begin, end)."""

    interval: NDArray
    raw: NDArray
    begin: NDArray
    end: NDArray
    share: NDArray  # a row's mean weight over its piece
    # A row's weight is 1, or where `height` is not 0, height * (t - roots[0]) * (t - roots[1]).
    height: NDArray
    roots: NDArray

    def select(self, kept: NDArray) -> "CovariatePaths":
        return CovariatePaths(*(part[kept] for part in self))

    def weights(self, sets: RiskSets, time: NDArray) -> PolynomialWeights:
        size, middle = len(sets.end), np.median(time)
        low, high = (self.roots - middle).T
        coefficients = self.height[:, None] * np.column_stack(
            [low * high, -low - high, np.ones_like(low)]
        )
        coefficients[self.height == 0, 0] = 1.0
        powers = pad((time - middle)[:, None] ** np.arange(1, 3), len(sets.width))
        return PolynomialWeights(
            pieces=sets,
            row=None,
            coefficients=pad(coefficients, size),
            powers=powers,
            rows=np.zeros(size, np.int8),
        )


def _constant(interval: NDArray, raw: NDArray, begin: NDArray, end: NDArray) -> CovariatePaths:
    count = len(interval)
    return CovariatePaths(
        interval=interval,
        raw=raw,
        begin=begin,
        end=end,
        share=np.ones(count),
        height=np.zeros(count),
        roots=np.zeros((count, 2)),
    )


def carry_forward(interval: NDArray, time: NDArray, raw: NDArray) -> CovariatePaths:
    following = np.append(np.where(np.diff(interval) == 0, time[1:], np.inf), np.inf)
    return _constant(interval, raw, time, following)


def interpolate(interval: NDArray, time: NDArray, raw: NDArray) -> CovariatePaths:
    """Straight lines between measurements, at a cost that follows the measurements alone.

    A short piece of a sloping path becomes three rows, at its ends and middle. Weights that are
    parabolas in time then interpolate any function of the covariates between those points.
    """
    level = carry_forward(interval, time, raw)
    change = np.diff(raw, axis=0, append=raw[-1:]) * np.isfinite(level.end)[:, None]
    spread = raw.std(axis=0)
    distance = np.max(np.abs(change) / np.where(spread > 0, spread, 1), axis=1)
    steps = np.ceil(distance / STEP_IN_SD).astype(np.intp)

    parent, rank = copies(steps)
    length = (level.end - time)[parent] / steps[parent]
    begin = time[parent] + rank * length
    end = np.where(rank + 1 == steps[parent], level.end[parent], time[parent] + (rank + 1) * length)

    def values_at(node: float) -> NDArray:
        return raw[parent] + change[parent] * ((rank + node) / steps[parent])[:, None]

    opens, steep = np.append(True, np.diff(interval) != 0), length < SHORTEST_SLOPE * np.ptp(time)
    sloping = _constant(interval[parent], values_at(0.0), begin, end)
    selected = [
        (level, steps == 0),
        (_constant(interval, raw, time - np.inf, time), opens),
        (sloping, steep),
    ]
    for number, (node, share) in enumerate(zip(NODES, SHARES, strict=True)):
        others = np.delete(NODES, number)
        at_node = sloping._replace(
            raw=values_at(node),
            share=np.full(len(parent), share),
            height=1 / (np.prod(node - others) * length**2),
            roots=begin[:, None] + np.outer(length, others),
        )
        selected.append((at_node, ~steep))
    parts = [pieces.select(kept) for pieces, kept in selected]
    return CovariatePaths(*map(np.concatenate, zip(*parts, strict=True)))
