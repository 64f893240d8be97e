"""Roots of equations with jumps, whose slope is seen only in differences a few errors wide.

The slope is a regression on central differences, in a window that is fitted to the sandwich. The
root is found by the chord method with ever shorter steps, which is subgradient descent if U is
monotone. It all runs on the host, in units where U has the identity for its variance.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from eejax.runtime.arrays import NDArray
from eejax.solvers.matrices import invert, unit_diagonal
from eejax.solvers.root import Root, Status

Values: TypeAlias = Callable[[NDArray], NDArray]  # U at each row of parameters
# U, the slope of its smooth part, and each cluster's share of U as (p, clusters).
Derivatives: TypeAlias = Callable[[NDArray], tuple[NDArray, NDArray, NDArray]]

HALF_WIDTH = 3.0  # in standard errors; less with few clusters, where U would level off
ROTATIONS = 4  # of the axes, along each of which differences are taken
MAX_RESIZINGS, GREATEST_RESIZING = 50, 4.0  # of the window, and the factor in one of them
# U has levelled off if this share of its change remains across a window so many times narrower.
LEVELLED, NARROWING, MAX_NARROWINGS = 0.7, 8.0, 12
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


class Window(NamedTuple):
    axes: NDArray  # (p, p) its half-widths, as columns
    whitening: NDArray  # (p, p) of U
    slope: NDArray  # (p, p) of U in theta
    sizes: NDArray  # how far U moves along its principal axes, in standard deviations

    @property
    def offsets(self) -> NDArray:
        """(directions, p)."""
        return _directions(len(self.axes)) @ self.axes.T

    def misfit(self, sizes: NDArray | float) -> float:
        return float(np.abs(np.log(self.sizes / sizes)).max())

    def is_idle_stretch_of(self, other: "Window") -> bool:
        """Whether it is far longer in some direction, and yet U moves about as far across it."""
        longer = np.linalg.norm(np.linalg.solve(other.axes, self.axes), 2) > NARROWING
        return bool(longer and self.misfit(other.sizes) < np.log(2))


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


def _first_axes(theta: NDArray) -> NDArray:
    return np.diag(np.where(theta == 0, 0.1, np.abs(theta) / 10))


def half_width(clusters: int, size: int) -> float:
    """The second term is for the jumps that a root lies on, one for each of `size` parameters."""
    return min(HALF_WIDTH, np.sqrt(clusters) / 3 + (size - 1) / np.sqrt(clusters))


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
    def __init__(self, values: Values, derivatives: Derivatives, clusters: int, size: int) -> None:
        self.values, self.derivatives, self.clusters = values, derivatives, clusters
        self.target = half_width(clusters, size)

    def _differences(self, theta: NDArray, axes: NDArray) -> NDArray:
        """The change of U along each axis, by least squares over the directions."""
        directions = _directions(len(theta))
        ahead, behind = np.split(
            self.values(theta + np.vstack([directions, -directions]) @ axes.T), 2
        )
        return (np.linalg.pinv(directions) @ (ahead - behind) / 2).T

    def narrowed(self, theta: NDArray, axes: NDArray) -> NDArray:
        """Axes that were stretched to reach the root from afar may now lie far beyond all the data.

        The size of U's change cannot show that for a small group, whose equation soon levels off.
        That is judged against a wider window, or the jumps at the root itself could pass for all.
        """
        narrower, whole = axes, self._differences(theta, axes * NARROWING)
        if not np.isfinite(whole).all() or (inverse := invert(whole)).flat.any():
            return axes
        for _ in range(MAX_NARROWINGS):
            inner = np.nan_to_num(self._differences(theta, narrower / NARROWING))
            _, remaining, turn = np.linalg.svd(inverse.matrix @ inner)
            if remaining.max() < LEVELLED:
                return narrower
            narrower = narrower @ turn.T / np.where(remaining < LEVELLED, 1, NARROWING) @ turn
        return axes  # theta is on a jump

    def _resized(self, theta: NDArray, axes: NDArray, target: float, least: int) -> Window | None:
        """With each principal axis stretched until U moves by about `target` along it."""
        _, smooth_slope, scores = self.derivatives(theta)
        windows: list[Window] = []
        for count in range(MAX_RESIZINGS):
            # Without a floor, the axis of a fixed parameter would shrink into rounding error.
            widths = np.maximum(np.linalg.norm(axes, axis=1), 1e-6 * np.abs(theta))
            whitening = whitening_of(scores @ scores.T, smooth_slope, widths)
            changes = self._differences(theta, axes)
            if not np.isfinite(whitening @ changes).all():  # it reaches out of U's domain
                axes, target = axes / 2, target / 1.2
                continue
            _, sizes, turn = np.linalg.svd(whitening @ changes)
            inverse = invert(axes)
            if sizes.min() > target / 10 and not inverse.flat.any():
                windows.append(Window(axes, whitening, changes @ np.asarray(inverse.matrix), sizes))
                if count >= least and windows[-1].misfit(target) < np.log(2):
                    break
            factors = np.clip(target / sizes, 1 / GREATEST_RESIZING, GREATEST_RESIZING)
            axes = axes @ turn.T * factors ** (1 if count < MAX_RESIZINGS / 2 else 0.5) @ turn
        if not windows:
            return None
        # U may level off, as for the term of a single row. Stretching then gains nothing.
        best = min(reversed(windows), key=lambda x: max(x.misfit(target), np.log(2)))
        return next(filter(best.is_idle_stretch_of, windows), best)

    def _smooth_but_for_steps(self, theta: NDArray) -> Window | None:
        """The smooth part's window, if each parameter has one jump at most, as with a lasso.

        A window that is sized by the change in U would close in on such a jump.
        """
        _, slope, scores = self.derivatives(theta)
        smooth = window_of(slope, theta, scores, self.clusters)
        whitening, jumps = smooth.whitening, np.zeros_like(slope)
        if not np.isfinite(whitening @ slope).all() or invert(slope).flat.any():
            return None
        widths = self.target / np.linalg.norm(whitening @ slope, axis=0)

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
        return smooth._replace(slope=slope + jumps / (2 * widths))

    def window(self, theta: NDArray, axes: NDArray, *, final: bool = False) -> Window | None:
        if (found := self._smooth_but_for_steps(theta)) is not None:
            return found
        found = self._resized(theta, self.narrowed(theta, axes), self.target, least=2 * final)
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
def window_of(slope: NDArray, root: NDArray, scores: NDArray, clusters: int) -> Window:
    """The window that this slope implies."""
    whitening = whitening_of(scores @ scores.T, slope, 1e-3 * (np.abs(root) + (root == 0)))
    sizes = np.full(len(root), half_width(clusters, len(root)))
    return Window(np.asarray(invert(whitening @ slope).matrix) * sizes, whitening, slope, sizes)


@np.errstate(all="ignore")
def window_at(
    values: Values, derivatives: Derivatives, root: NDArray, axes: NDArray, clusters: int
) -> Window | None:
    """The window about a root, from a guess at its axes."""
    search = _Search(values, derivatives, clusters, len(root))
    found = (search.window(root, x, final=True) for x in (axes, _first_axes(root)))
    return next(filter(None, found), None)


@np.errstate(all="ignore")
def find_root(values: Values, derivatives: Derivatives, start: NDArray, clusters: int) -> Root:
    search, theta = _Search(values, derivatives, clusters, len(start)), start
    axes, window = _first_axes(start), None
    allowed, stalls, retries, least = allowance(len(start), clusters), 0, 0, np.inf

    def ending(status: Status) -> Root:
        slope = np.zeros((len(theta), len(theta))) if window is None else window.slope
        inverse = invert(slope)
        status = Status.NO_SLOPE if status == Status.CONVERGED and inverse.flat.any() else status
        return Root(theta, values(theta[None])[0], slope, inverse.matrix, inverse.flat, status)

    def settled(theta: NDArray, window: Window) -> tuple[NDArray, bool]:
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
            return ending(Status.NO_SLOPE)
        theta, solved = settled(theta, window)
        if (window := search.window(theta, axes, final=True)) is None:
            return ending(Status.NO_SLOPE)
        if solved:  # so far only by a slope and a variance from elsewhere
            theta, solved = settled(theta, window)
        if solved:  # but the last steps in too wide a window are long
            axes, retries = search.narrowed(theta, window.axes), retries + 1
            if axes is window.axes or retries > CHORD_ROUNDS:
                return ending(Status.CONVERGED)
            continue
        left = float(np.linalg.norm(window.whitening @ values(theta[None])[0]))
        axes, stalls, least = window.axes, stalls + (left > PROGRESS * least), min(least, left)
        if stalls == CHORD_ROUNDS:
            return ending(Status.NO_CROSSING)
    return ending(Status.NO_CROSSING)
