"""The profile of a likelihood over a grid of its last parameters, which shows its maxima.

Given those parameters, the likelihood must have one maximum in the others. The first of them is a
variance, whose score goes on below 0 so that a maximum at that bound is a root too. Any that
follow it have no effect there, and are 0.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from eejax.runtime.arrays import NDArray
from eejax.solvers.matrices import scaled_eigh
from eejax.solvers.system import Evaluation

Evaluate = Callable[[NDArray], Evaluation]

DECISIVE = 4.0  # a difference in log-likelihood that chance seldom makes
NEGLIGIBLE = 1e-6  # likewise, one that is as good as none
NEAR_THE_TOP = 0.02  # the gain still to be made, below which a quadratic predicts it well
MOST_STEPS = 60  # of one ascent


@dataclasses.dataclass(frozen=True)
class Grid:
    """Ascending values for each of the last parameters, and the size that each may reach."""

    axes: tuple[NDArray, ...]
    limits: tuple[float, ...]

    def values(self, index: tuple[int, ...]) -> NDArray:
        return np.array([axis[k] for axis, k in zip(self.axes, index, strict=True)])

    def position(self, theta: NDArray) -> NDArray:
        """(..., axes) as fractional indices."""
        held = np.moveaxis(theta[..., -len(self.axes) :], -1, 0)
        pairs = zip(held, self.axes, strict=True)
        return np.stack([np.interp(x, axis, np.arange(len(axis))) for x, axis in pairs], axis=-1)

    def around(self, theta: NDArray) -> NDArray:
        """(2, axes) the values one spacing below and above. Beyond the ends lie the limits."""
        lowest = (0.0, *np.negative(self.limits[1:]))
        own = zip(self.position(theta), lowest, self.axes, self.limits, strict=True)
        return np.transpose(
            [
                np.interp([k, k + 2], np.arange(len(axis) + 2), [low, *axis, high])
                for k, low, axis, high in own
            ]
        )


class Point(NamedTuple):
    """Of the profile. The first three may each have a leading axis, for many samples."""

    theta: NDArray
    height: NDArray
    slope: NDArray  # in the grid's parameters
    around: NDArray  # as in Grid

    @property
    def promise(self) -> NDArray:
        """The most that a concave profile could reach before the next points."""
        way = self.around - self.theta[..., None, -self.around.shape[1] :]
        return self.height + (self.slope[..., None, :] * way).max(axis=-2).sum(axis=-1)

    def rise_towards(self, theta: NDArray) -> NDArray:
        return (self.slope * (theta - self.theta)[..., -self.around.shape[1] :]).sum(axis=-1)

    def is_beside(self, grid: Grid, root: NDArray) -> NDArray:
        """Whether it lies on the last slope up to that maximum."""
        apart = np.abs(grid.position(root) - grid.position(self.theta)).max(axis=-1)
        return (apart <= 1) & (self.rise_towards(root) > -NEAR_THE_TOP)


def _step(here: Evaluation, free: int) -> NDArray:
    """Newton's in the first parameters, but always upwards."""
    if not free:
        return np.zeros_like(here.theta)
    curvature, axes = scaled_eigh(here.jacobian()[:free, :free])
    step = axes @ (here.value[:free] @ axes / (np.abs(curvature) + 1e-10))
    return np.append(step, np.zeros(len(here.theta) - free))


def _is_finite(here: Evaluation) -> bool:
    return all(np.isfinite(x).all() for x in (here.height(), here.value, here.jacobian()))


def _higher(evaluate: Evaluate, here: Evaluation, step: NDArray) -> Evaluation | None:
    for share in 0.5 ** np.arange(12):
        there = evaluate(here.theta + share * step)
        if there.height() >= here.height() and _is_finite(there):
            return there
    return None


def _profiled(evaluate: Evaluate, grid: Grid, start: NDArray) -> Point | None:
    here: Evaluation | None = evaluate(start)
    free = len(start) - len(grid.axes)
    for _ in range(MOST_STEPS):
        if here is None or not _is_finite(here):
            break
        step = _step(here, free)
        if (gain := here.value @ step / 2) < NEAR_THE_TOP:
            slope = (here.value + here.jacobian() @ step)[free:]
            return Point(here.theta + step, here.height() + gain, slope, grid.around(start))
        here = _higher(evaluate, here, step)
    return None


def profile(
    evaluate: Evaluate, grid: Grid, start: NDArray, depth: float = DECISIVE
) -> dict[tuple[int, ...], Point]:
    """All along the first axis from the start, and then outwards within `depth` of the top."""
    free, points = len(start) - len(grid.axes), dict[tuple[int, ...], Point]()
    tried: set[tuple[int, ...]] = set()

    def visit(index: tuple[int, ...], near: NDArray) -> NDArray:
        tried.add(index)
        if (found := _profiled(evaluate, grid, np.append(near[:free], grid.values(index)))) is None:
            return near
        points[index] = found
        return found.theta

    others, near = np.round(grid.position(start)[1:]).astype(int).tolist(), start
    for k in range(len(grid.axes[0])):
        near = visit((k, *others), near)
    waiting = set(points)
    while waiting:
        waiting.remove(index := max(waiting, key=lambda x: float(points[x].height)))
        if points[index].height < max(x.height for x in points.values()) - depth:
            break
        for other in _neighbours(grid, index):
            if other not in tried and np.abs(np.subtract(other, index)).sum() == 1:
                visit(other, points[index].theta)
                waiting |= {other} & points.keys()
    return points


def _neighbours(grid: Grid, index: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    pairs = zip(index, grid.axes, strict=True)
    ranges = (range(max(k - 1, 0), min(k + 2, len(axis))) for k, axis in pairs)
    return (x for x in itertools.product(*ranges) if x != index)


def peaks(grid: Grid, points: dict[tuple[int, ...], Point]) -> list[Point]:
    """Those whose slope leads to no higher neighbour, from the highest."""

    def is_peak(index: tuple[int, ...]) -> bool:
        own, others = points[index], (points[x] for x in _neighbours(grid, index) if x in points)
        return not any(x.height > own.height and own.rise_towards(x.theta) > 0 for x in others)

    return sorted((points[x] for x in points if is_peak(x)), key=lambda x: -float(x.height))


def climb(evaluate: Evaluate, grid: Grid, start: NDArray) -> NDArray:
    """Close to the maximum above the start; NaN if the way there passes the limits.

    No step is longer than the grid's spacing, lest it cross a valley.
    """
    here, first = evaluate(start), len(start) - len(grid.axes)
    for _ in range(MOST_STEPS):
        if here.theta[first] <= grid.axes[0][0] and here.value[first] <= 0:
            return np.where(np.arange(len(start)) < first, here.theta, 0.0)
        step, held = _step(here, len(start)), here.theta[first:]
        if here.value @ step < NEGLIGIBLE and here.theta[first] > grid.axes[0][0]:
            break
        if (np.isclose(np.abs(held), grid.limits) & (step[first:] * held > 0)).any():
            return np.full_like(start, np.nan)
        low, high = grid.around(here.theta) - held
        room = np.where(step[first:] > 0, high, -low)
        step /= np.max(np.abs(step[first:]) / room, initial=1.0, where=room > 0)
        if (there := _higher(evaluate, here, step)) is None:
            break
        here = there
    return here.theta
