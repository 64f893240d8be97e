"""Roots of equations with jumps, whose slope is seen only in differences a few errors wide.

The slope is a regression on central differences, in a window that is fitted to the sandwich. The
root is found by the chord method with ever shorter steps, which is subgradient descent if U is
monotone. It all runs on the host, in units where U has the identity for its variance.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from eejax.core.arrays import NDArray
from eejax.solvers.matrices import invert, unit_diagonal
from eejax.solvers.root import Root, Status

Values: TypeAlias = Callable[[NDArray], NDArray]  # U at each row of parameters
# U, the slope of its smooth part, and each cluster's share of U as (p, clusters).
Derivatives: TypeAlias = Callable[[NDArray], tuple[NDArray, NDArray, NDArray]]

HALF_WIDTH = 3.0  # in standard errors; less with under 81 clusters, where U would level off
ROTATIONS = 4  # of the axes, along each of which differences are taken
MAX_RESIZINGS, GREATEST_RESIZING = 50, 4.0  # of the window, and the factor in one of them
MAX_SEARCHES, BISECTIONS = 60, 36  # along lines, on the way to the root; the steps of each
LONGEST_STEP = 1e15  # as a multiple of the first that is tried
PROGRESS = 0.95  # the share of U that such a search may leave
NEGLIGIBLE_CHANGE = 0.5  # of U across a window, in its standard deviations
CHORD_ROUNDS = 3
LAST_SHARE = 0.01  # of a full step; the shares fall geometrically from 1 to this
CANCELLED = 0.1  # the share of its usual size to which U must average, where its jumps are large
AT_REST = 0.005  # standard deviations of that average, below which no further round is taken
MOMENTUM = 0.6  # the share of the last step that is kept, which cancels a zigzag along a ridge


class Schedule(NamedTuple):
    steps: int
    tolerance: float  # of U, in its standard deviations


FOR_FITS, FOR_RESAMPLES = Schedule(200, 1e-7), Schedule(60, 5e-3)


@dataclasses.dataclass(frozen=True)
class Secant:
    """Differences in place of derivatives, which `solve` chooses by itself where it finds jumps.

    The steps and the bread use differences that reach three standard errors to each side. It
    accepts a point about which U changes sign, or is as near zero as its jumps allow. Resamples
    are solved in the same way. Ask for it where jumps are hidden, as inside a callback.

    Example:
        >>> below = lambda median, y, w: w @ (0.5 - (y < median))
        >>> fit = ee.solve(below, np.arange(101.0), 0.0, solver=ee.solvers.Secant())
        >>> fit.tidy().round(0).iloc[0, :2].tolist()
        [50.0, 5.0]
    """


class Window(NamedTuple):
    axes: NDArray  # (p, p) its half-widths, as columns
    whitening: NDArray  # (p, p) of U
    slope: NDArray  # (p, p) of U in theta
    sizes: NDArray  # how far U moves along its principal axes, in standard deviations

    @property
    def offsets(self) -> NDArray:
        """(directions, p)."""
        return _directions(len(self.axes)) @ self.axes.T


def _directions(size: int) -> NDArray:
    """Always the same, of lengths about 1."""
    rng, count = np.random.default_rng(0), max(ROTATIONS, 8 // size)
    rotations = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(count))
    return np.vstack([x * y for x, y in zip(rotations, np.linspace(0.7, 1.3, count), strict=True)])


def whitening_of(meat: NDArray, smooth_slope: NDArray, half_widths: NDArray) -> NDArray:
    """An equation without sampling error is measured by how much the parameters move it."""
    moved = (np.abs(smooth_slope) @ half_widths / (2 * HALF_WIDTH)) ** 2
    meat = meat + np.diag(np.where(meat.diagonal() > 1e-20 * moved, 0, moved))
    correlation, scale = unit_diagonal(meat)
    values, vectors = np.linalg.eigh(correlation)
    return (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T * scale


def beyond_slopes(changes: NDArray, ends: NDArray) -> NDArray:
    """What each step adds to the changes that the slopes at its two `ends` predict."""
    beyond = changes - np.clip(changes, ends.min(axis=0), ends.max(axis=0))
    return np.where(np.isfinite(beyond), beyond, 0.0)


def largest_jump(values: Values, ends: NDArray, whitening: NDArray) -> tuple[NDArray, NDArray]:
    """By bisection between two points: two that lie about it, and the change between those."""
    ends, found = ends.copy(), values(ends)
    for _ in range(BISECTIONS):
        value = values((middle := ends.mean(axis=0))[None])[0]
        alike = np.linalg.norm((found - value) @ whitening.T, axis=1).argmin()
        ends[alike], found[alike] = middle, value
    # A little wider, since the value at the jump itself may lie between its sides, as sign(0).
    ends += np.array([[-1], [1]]) * (ends[1] - ends[0])
    return ends, np.diff(values(ends), axis=0)[0]


def half_width(clusters: int) -> float:
    return min(HALF_WIDTH, np.sqrt(clusters) / 3)


def allowance(size: int, clusters: int) -> float:
    """What is left of U at a root, in standard deviations: about one cluster's jump."""
    return min(np.sqrt(size / clusters), 0.25)


@np.errstate(all="ignore")
def chord(
    function: Callable[[NDArray, NDArray], NDArray],
    starts: NDArray,
    inverse: NDArray,
    whitening: NDArray,
    allowed: float,
    schedule: Schedule,
) -> tuple[NDArray, NDArray]:
    """For a batch of starts: where each ends, and whether that is a root.

    `function(thetas, members)` is U. At a jump through zero the steps go to and fro, so it is
    their average that must vanish.
    """
    thetas, solved, members = starts.copy(), np.zeros(len(starts), bool), np.arange(len(starts))
    (steps, tolerance), velocity = schedule, np.zeros_like(starts)
    shares = np.geomspace(1, LAST_SHARE, steps)
    weights = shares * np.append(np.zeros(steps - steps // 2), np.hanning(steps // 2))
    for _ in range(CHORD_ROUNDS):
        average, swing = np.zeros_like(thetas), np.zeros(len(thetas))
        for share, weight in zip(shares, weights / weights.sum(), strict=True):
            if not len(members):
                return thetas, solved
            values = function(thetas[members], members)
            size = np.linalg.norm(values @ whitening.T, axis=1)
            solved[members] = size < tolerance
            going = size >= tolerance  # and not NaN
            members, size = members[going], size[going]
            shortening = np.minimum(2 * HALF_WIDTH / size, 1)
            values = values[going] * shortening[:, None]
            average[members] += weight * values
            swing[members] += weight * size * shortening
            velocity[members] = MOMENTUM * velocity[members] + share * values @ inverse.T
            thetas[members] -= velocity[members]
        left = np.linalg.norm(average[members] @ whitening.T, axis=1)
        solved[members] = left < np.maximum(allowed, CANCELLED * swing[members])
        members = members[left > AT_REST]  # the others may still be creeping along a ridge
    return thetas, solved


class _Search:
    def __init__(self, values: Values, derivatives: Derivatives, clusters: int) -> None:
        self.values, self.derivatives, self.clusters = values, derivatives, clusters
        self.target = half_width(clusters)

    def _differences(self, theta: NDArray, axes: NDArray) -> NDArray:
        """The change of U along each axis, by least squares over the directions."""
        directions = _directions(len(theta))
        ahead, behind = np.split(
            self.values(theta + np.vstack([directions, -directions]) @ axes.T), 2
        )
        return (np.linalg.pinv(directions) @ (ahead - behind) / 2).T

    def _resized(self, theta: NDArray, axes: NDArray, target: float, least: int) -> Window | None:
        """With each principal axis stretched until U moves by about `target` along it."""
        _, smooth_slope, scores = self.derivatives(theta)
        window = None
        for count in range(MAX_RESIZINGS):
            whitening = whitening_of(scores @ scores.T, smooth_slope, np.linalg.norm(axes, axis=1))
            changes = self._differences(theta, axes)
            if not np.isfinite(whitening @ changes).all():  # it reaches out of U's domain
                axes, target = axes / 2, target / 1.2
                continue
            _, sizes, turn = np.linalg.svd(whitening @ changes)
            inverse = invert(axes)
            if sizes.min() > target / 10 and not inverse.flat.any():
                window = Window(axes, whitening, changes @ np.asarray(inverse.matrix), sizes)
                if count >= least and np.abs(np.log(sizes / target)).max() < np.log(2):
                    break
            factors = np.clip(target / sizes, 1 / GREATEST_RESIZING, GREATEST_RESIZING)
            axes = axes @ turn.T * factors ** (1 if count < MAX_RESIZINGS / 2 else 0.5) @ turn
        return window

    def _smooth_but_for_steps(self, theta: NDArray) -> Window | None:
        """The smooth part's window, if each parameter has one jump at most, as with a lasso.

        A window that is sized by the change in U would close in on such a jump.
        """
        _, slope, scores = self.derivatives(theta)
        whitening = whitening_of(scores @ scores.T, slope, 1e-3 * (np.abs(theta) + (theta == 0)))
        if (
            not np.isfinite(whitening @ slope).all()
            or (inverse := invert(whitening @ slope)).flat.any()
        ):
            return None
        widths, jumps = (
            self.target / np.linalg.norm(whitening @ slope, axis=0),
            np.zeros_like(slope),
        )

        def rough(thetas: NDArray) -> NDArray:
            return self.values(thetas) - (thetas - theta) @ slope.T

        for k, move in enumerate(np.diag(widths)):
            change = np.diff(rough(ends := theta + np.array([-move, move])), axis=0)[0]
            if not np.linalg.norm(whitening @ change) < NEGLIGIBLE_CHANGE:
                jumps[k, k] = largest_jump(rough, ends, whitening)[1][k]
                if not np.linalg.norm(whitening @ (change - jumps[k])) < NEGLIGIBLE_CHANGE:
                    return None
        if not np.linalg.norm(whitening @ jumps) > 1:  # no more than a few clusters would make
            return None
        axes, sizes = self.target * np.asarray(inverse.matrix), np.full(len(theta), self.target)
        return Window(axes, whitening, slope + jumps / (2 * widths), sizes)

    def window(self, theta: NDArray, axes: NDArray, *, final: bool = False) -> Window | None:
        if (found := self._smooth_but_for_steps(theta)) is not None:
            return found
        found = self._resized(theta, axes, self.target, least=2 * final)
        if found is None or not final:
            return found
        # Between ties, the window closes in on one jump, and a wider one finds no more.
        wider = found.whitening @ self._differences(theta, 4 * found.axes)
        if np.isfinite(wider).all() and np.linalg.norm(wider, 2) < 1.1 * found.sizes.max():
            return self._resized(theta, found.axes, 2.1 * found.sizes.max(), least=0)
        return found

    def approach(self, theta: NDArray, axes: NDArray, window: Window | None) -> NDArray | None:
        """From afar, a point that is much nearer to the root; None if there is none, or no need.

        Where U has levelled off, its differences say little. So Fisher scoring is tried too, which
        takes the variance of U for its slope.
        """
        value, smooth_slope, scores = self.derivatives(theta)
        whitening = whitening_of(scores @ scores.T, smooth_slope, np.linalg.norm(axes, axis=1))
        if not (distance := np.linalg.norm(whitening @ value)) > self.target / 2:
            return None
        normal = whitening.T @ whitening @ value
        steps = [] if window is None else [-np.asarray(invert(window.slope).matrix) @ value]
        points = np.array([self._along(theta, x, normal) for x in (*steps, normal, -normal)])
        left = np.nan_to_num(np.linalg.norm(self.values(points) @ whitening.T, axis=1), nan=np.inf)
        # Newton's point wins if it is near enough: U also vanishes far away, where all is trimmed.
        best = np.maximum(left, self.target / 2).argmin()
        return points[best] if left.min() < PROGRESS * distance else None

    def _along(self, theta: NDArray, step: NDArray, normal: NDArray) -> NDArray:
        """Where normal @ U falls through 0 on this line, by bisection; theta if it never does."""

        def is_short(length: float) -> bool:
            return bool(self.values((theta + length * step)[None])[0] @ normal > 0)

        low, high = 0.0, 1.0
        while is_short(high):
            if (low := high) > LONGEST_STEP:
                return theta
            high *= 16
        # U may do all its falling in a small part of that.
        for _ in range(BISECTIONS):
            middle = (low + high) / 2 if low else high / 16
            low, high = (middle, high) if is_short(middle) else (low, middle)
        return theta + low * step


@np.errstate(all="ignore")
def window_at(
    values: Values, derivatives: Derivatives, root: NDArray, slope: NDArray, clusters: int
) -> Window | None:
    """The window about a root, from a guess at the slope there."""
    search, (_, _, scores) = _Search(values, derivatives, clusters), derivatives(root)
    whitening = whitening_of(scores @ scores.T, slope, 1e-3 * (np.abs(root) + (root == 0)))
    axes = search.target * np.asarray(invert(whitening @ slope).matrix)
    return search.window(root, axes, final=True)


@np.errstate(all="ignore")
def find_root(values: Values, derivatives: Derivatives, start: NDArray, clusters: int) -> Root:
    search, theta = _Search(values, derivatives, clusters), start
    axes, window = np.diag(np.where(start == 0, 0.1, np.abs(start) / 10)), None
    allowed, stalls, least = allowance(len(start), clusters), 0, np.inf

    def ending(status: Status) -> Root:
        slope = np.zeros((len(theta), len(theta))) if window is None else window.slope
        inverse = invert(slope)
        status = Status.SINGULAR if status == Status.CONVERGED and inverse.flat.any() else status
        return Root(theta, values(theta[None])[0], slope, inverse.matrix, inverse.flat, status)

    def settled(window: Window) -> tuple[NDArray, bool]:
        inverse = np.asarray(invert(window.slope).matrix)
        found, solved = chord(
            lambda x, _: values(x), theta[None], inverse, window.whitening, allowed, FOR_FITS
        )
        return found[0], bool(solved[0])

    if not all(np.isfinite(x).all() for x in derivatives(theta)):
        return ending(Status.NOT_FINITE)
    for _ in range(MAX_SEARCHES):
        window = search.window(theta, axes)
        axes = axes if window is None else window.axes
        if (further := search.approach(theta, axes, window)) is not None:
            theta = further
            continue
        if window is None:
            return ending(Status.SINGULAR)
        theta, solved = settled(window)
        if (window := search.window(theta, axes, final=True)) is None:
            return ending(Status.SINGULAR)
        if solved:  # so far only by a slope and a variance from elsewhere
            theta, solved = settled(window)
        if solved:
            return ending(Status.CONVERGED)
        left = float(np.linalg.norm(window.whitening @ values(theta[None])[0]))
        axes, stalls, least = window.axes, stalls + (left > PROGRESS * least), min(least, left)
        if stalls == CHORD_ROUNDS:
            return ending(Status.NO_ROOT)
    return ending(Status.OUT_OF_STEPS)
