"""Solving one equation for a chunk of resamples, by shortcuts from the fit.

Broyden's method finds most roots, and Newton's checks or finds the others. These settle a resample
only where the outcome is plain. Any other is solved alone, by the policy that solved the fit.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eejax.inference.quantities import workload_of
from eejax.parallel import devices
from eejax.parallel.batching import Batched, Chunk, Context, Shared
from eejax.resampling.chords import Chords
from eejax.resampling.fragility import is_fragile
from eejax.resampling.remnants import Remnant, reach_of, under_ridge
from eejax.resampling.rivals import Rivals
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.derivatives import Workload, hoist_invariants, value_and_jacobian
from eejax.runtime.linear_primitives import take
from eejax.solvers import broyden, secant
from eejax.solvers.acceptance import at_optima
from eejax.solvers.newton import Newton, newton
from eejax.solvers.root import Root, Status, sensitivity, standard_errors, step_unit
from eejax.solvers.solution import Part
from eejax.solvers.solving import refit
from eejax.solvers.system import VectorFunction, with_any_height
from eejax.tracing.traced import is_piecewise

BROYDEN_STEPS = 6  # that a resample usually takes
# From so many seconds of work for NumPy, Broyden's loop is compiled along with U. That takes twice
# as long to compile, but works out only once what depends on the weights alone.
LONG_JOB_SECONDS = 4.0
# Among several roots, Newton's goal is plain only if it gets there in so few steps. On a longer
# way, the least difference from a refit can lead to another.
DIRECT_STEPS = 7
NEARLY_LINEAR = 0.25  # the share of a distance by which the fit's slope may misjudge it
REVERSED_SLOPE = -1e-11  # the share of the fit's slope that is more than rounding error
# In place of a weight of 0, where 0 * (0 / 0) would spoil a sum that a refit takes without it.
TRACE = 1e-13
ZERO = 1e-10  # in standard errors


def _own_multipliers(multipliers: Array, position: Array | None, present: Array) -> Array:
    own = multipliers if position is None else take(multipliers, position) * present
    return own.astype(jnp.float64)


@dataclasses.dataclass(frozen=True)
class EachResample:
    """f(theta, data, w) for a batch. With its Jacobian, the value is the first column."""

    function: VectorFunction
    with_jacobian: bool = False
    trace: int = 0  # each number above 0 gives the clusters left out another pattern of TRACE

    def __call__(self, shared: PyTree, thetas: Array, multipliers: Array) -> Array:
        data, units, position = shared

        def one(theta: Array, multipliers: Array) -> Array:
            own = _own_multipliers(multipliers, position, units.present)
            if self.trace:
                pattern = 1 + np.arange(len(own)) * np.sqrt(1 + self.trace) % 1
                own = jnp.where(own == 0, TRACE * pattern * units.present, own)
            w = units.spread(own)
            if not self.with_jacobian:
                return self.function(theta, data, w)
            return jnp.column_stack(value_and_jacobian(lambda x: self.function(x, data, w), theta))

        return jax.vmap(one)(thetas, multipliers)


def _total_scores(shared: PyTree, _: Array, multipliers: Array) -> Array:
    """To first order, U at the fit under these multipliers, since the scores sum to zero."""
    scores, present, position = shared
    return jax.vmap(lambda row: _own_multipliers(row, position, present) @ scores)(multipliers)


@dataclasses.dataclass(frozen=True)
class _BroydenInside:
    """The whole of Broyden's method for a batch, which then never leaves the device."""

    equation: VectorFunction

    def __call__(self, shared: PyTree, _: Array, multipliers: Array) -> Array:
        data, units, position, scores, known = shared

        def one(multipliers: Array) -> Array:
            own = _own_multipliers(multipliers, position, units.present)
            w = units.spread(own)
            function = hoist_invariants(lambda x: self.equation(x, data, w), known.theta)
            return broyden.refit(lambda theta, _: function(theta), known, own @ scores)

        return jax.vmap(one)(multipliers)


def _distance(known: broyden.Known, one: NDArray, other: Array) -> NDArray:
    """In standard errors, for the parameter that differs most."""
    return (np.abs(one - other) / known.unit).max(axis=-1)


class _Path:
    """What Newton meets on its way, for each member of a batch."""

    def __init__(self, known: broyden.Known, starts: NDArray) -> None:
        self._known, self._last, self._begun = known, starts.copy(), False
        # The slope was never reversed, and no step was so long that it could have passed over that.
        self.steady = np.ones(len(starts), bool)

    def add(self, members: NDArray, thetas: NDArray, jacobians: NDArray) -> None:
        known, last = self._known, self._last[members]
        relative = known.inverse @ jacobians
        if self._begun:  # a slope that turns must first pass through 0, as the determinant shows
            slope = np.linalg.det(relative)
        else:
            slope = np.linalg.eigvals(np.nan_to_num(relative, posinf=0, neginf=0)).real.min(axis=1)
        longest = _distance(known, last, known.theta) + broyden.FARTHEST
        short = _distance(known, thetas, last) <= longest
        self.steady[members] &= short & ~(slope < REVERSED_SLOPE)
        self._last[members], self._begun = thetas, True


class Settings(NamedTuple):
    scheme: str
    batch: int | None  # the user's choice
    tolerance: float


def _values_of(part: Part, settings: Settings, context: Context, work: Workload) -> Batched:
    """U for a batch, followed by any height."""
    solution, (equation, data, units) = part.solution, part.solution.system
    return Batched(
        EachResample(with_any_height(equation)),
        Shared((data, units, part.position)),
        solution.theta,
        context,
        work,
        passes=secant.FOR_RESAMPLES.steps if solution.policy.secant else BROYDEN_STEPS,
        batch=settings.batch,
    )


def _totals_of(part: Part, scores: NDArray, context: Context) -> Callable[[Chunk], NDArray]:
    present = part.solution.system.units.present
    shared, work = Shared((scores, present, part.position)), Workload(bytes=present.nbytes)
    totals = Batched(_total_scores, shared, np.zeros(0), context, work)
    return lambda chunk: totals(chunk, np.empty((chunk.size, 0)), np.arange(chunk.size))


class _Screen:
    """Finds the resamples in which an equation with several maxima may have a higher one."""

    def __init__(self, first: int, part: Part, settings: Settings, context: Context) -> None:
        system, theta, grid = part.solution.system, part.solution.theta, part.solution.policy.grid
        assert grid is not None
        self._own, self._rivals = slice(first, first + len(theta)), Rivals(system, grid, theta)
        equation, data, units = system
        self._values = _values_of(
            part, settings, context, workload_of(equation, theta, data, units)
        )
        self._slopes = _totals_of(
            part, self._rivals.shares.reshape(len(units.present), -1), context
        )

    def __call__(self, chunk: Chunk, roots: NDArray) -> NDArray:
        slopes = self._slopes(chunk).reshape(chunk.size, *self._rivals.shares.shape[1:])
        measure = functools.partial(self._values, chunk)
        return self._rivals.doubtful(measure, roots[:, self._own], slopes)


class ChunkSolver:
    """The roots of one equation, which has no parts of its own, for any chunk of one job."""

    def __init__(self, part: Part, settings: Settings, context: Context) -> None:
        self._part, self._solution = part, part.solution
        solution, theta, pilot = part.solution, part.solution.theta, part.solution.policy.pilot
        equation, data, units = solution.system
        unit = step_unit(standard_errors(solution.inverse, solution.meat), theta)
        self._known = broyden.Known(theta, solution.inverse, unit, settings.tolerance)
        pilots = [] if pilot is None else pilot.within(part.position).separately()
        self._pilots = [ChunkSolver(x, settings, context) for x in pilots]
        # Only a Jacobian can tell a minimum from a saddle, or show that a parameter is lost.
        # A pilot leads to a minimum by itself: see _lead_to.
        may_be_saddle = bool(solution.policy.optima) and not pilots
        self._checks_all = may_be_saddle or is_fragile(solution, settings.scheme)
        self.work = workload_of(equation, theta, data, units)

        arrays = data, units, part.position
        batched = functools.partial(Batched, context=context, work=self.work)
        self.values = _values_of(part, settings, context, self.work)
        self.slopes = batched(
            EachResample(equation, with_jacobian=True),
            Shared(arrays),
            theta,
            passes=int(self._checks_all),
            lanes=1 + len(theta),
        )
        self._traced = [
            batched(
                EachResample(equation, True, 1),
                Shared(arrays),
                theta,
                passes=0,
                lanes=1 + len(theta),
            ),
            batched(EachResample(equation, False, 2), Shared(arrays), theta, passes=0),
        ]
        self.reach = reach_of(theta, unit)
        self._guesses = _totals_of(part, solution.scores, context)
        self._screens = [_Screen(*x, settings, context) for x in part.with_grids()]
        self.loop: Batched | None = None
        # With a pilot, U must be compiled on its own in any case.
        long = self.values.demand > LONG_JOB_SECONDS and not pilots
        self._chords: Chords | None = None
        if solution.policy.secant:
            self._chords = Chords(solution, self._score, self.slopes if self._checks_all else None)
            return
        if not self.values.interpreted and (long or not context.hardware.is_cpu):
            inside = Shared((*arrays, solution.scores, self._known))
            self.loop = batched(
                _BroydenInside(equation), inside, np.zeros(0), batch=settings.batch, interpret=False
            )

    @np.errstate(all="ignore")
    def roots(self, chunk: Chunk) -> NDArray:
        """(resamples, p), NaN where there is none."""
        roots, doubtful = (self._chords.roots if self._chords else self._by_slopes)(chunk)
        for screen in self._screens:
            doubtful |= screen(chunk, np.where(doubtful[:, None], np.nan, roots))
        for member in np.flatnonzero(doubtful).tolist():
            roots[member] = self._alone(chunk, member)
        # A ratio over a risk of 0 must not take its sign from rounding error.
        return np.where(np.abs(roots) < ZERO * self.reach, 0.0, roots)

    def remnant(self, chunk: Chunk, members: NDArray, roots: NDArray) -> Remnant:
        """For these members, whose roots may be NaN."""
        solution, points = self._solution, Remnant(*np.tile(roots, (4, 1, 1)))
        if not len(rootless := np.flatnonzero(np.isnan(roots[:, 0]))):
            return points
        members, starts = members[rootless], np.tile(solution.theta, (len(rootless), 1))
        if self._chords:
            points.last[rootless], doubtful = self._chords.what_is_left(chunk, members)
            for row, member in zip(rootless[doubtful], members[doubtful].tolist(), strict=True):
                points.last[row] = self._alone(chunk, member)
            return Remnant(*[points.last] * 4)
        spoilt = ~np.isfinite(self.slopes(chunk, starts, members)).all(axis=(1, 2))
        if self._pilots:
            picked = np.hstack(
                [x.remnant(chunk, members, x.roots(chunk)[members]).first for x in self._pilots]
            )
            starts[:, : picked.shape[1]] = picked
        traced, other = (functools.partial(x, chunk) for x in self._traced)
        for rows, slopes in ((~spoilt, functools.partial(self.slopes, chunk)), (spoilt, traced)):
            if rows.any():
                found = under_ridge(
                    solution,
                    self.reach,
                    slopes,
                    members[rows],
                    starts[rows],
                    other if slopes is traced else None,
                )
                for whole, own in zip(points, found, strict=True):
                    whole[rootless[rows]] = own
        return points

    def _by_slopes(self, chunk: Chunk) -> tuple[NDArray, NDArray]:
        """The roots, and which of them are in doubt."""
        roots, doubtful = self._by_broyden(chunk), np.zeros(chunk.size, bool)
        if self._pilots:
            starts = np.tile(self._solution.policy.starts[0], (chunk.size, 1))
            picked = np.hstack([pilot.roots(chunk) for pilot in self._pilots])
            starts[:, : picked.shape[1]] = picked
            again = ~self._lead_to(chunk, starts, roots)
        else:
            starts, again = self._solution.theta, np.isnan(roots[:, 0])
        roots = np.where(again[:, None], starts, roots)
        roots[~np.isfinite(roots).all(axis=1)] = np.nan
        if len(members := np.flatnonzero((again | self._checks_all) & ~np.isnan(roots[:, 0]))):
            roots[members], doubtful[members] = self._by_newton(chunk, members, roots[members])
        return roots, doubtful

    def _score(self, chunk: Chunk, thetas: Array, members: Array) -> NDArray:
        values = self.values(chunk, np.asarray(thetas), np.asarray(members))
        return values[:, : len(self._solution.theta)]

    def _by_broyden(self, chunk: Chunk) -> NDArray:
        if self.loop is not None:
            return self.loop(chunk, np.empty((chunk.size, 0)), np.arange(chunk.size))
        score = functools.partial(self._score, chunk)
        return np.asarray(broyden.refit(score, self._known, self._guesses(chunk)))

    def _lead_to(self, chunk: Chunk, starts: NDArray, roots: NDArray) -> NDArray:
        """Whether U is so nearly linear between them that Newton would go from one to the other.

        If not, a root near the fit's may not be the one that a refit picks.
        """
        known, usable = self._known, np.isfinite(starts + roots).all(axis=1)
        if usable.any():
            starts, roots = starts[usable], roots[usable]
            chord = starts - self._score(chunk, starts, np.flatnonzero(usable)) @ known.inverse.T
            miss, way = (_distance(known, x, roots) for x in (chord, starts))
            usable[usable] = miss <= NEARLY_LINEAR * way
        return usable

    def _by_newton(
        self, chunk: Chunk, members: NDArray, starts: NDArray
    ) -> tuple[NDArray, NDArray]:
        solution = self._solution
        reference = sensitivity(solution.inverse, solution.meat)
        root, rootless = self._newton(chunk, members, starts, reference)
        # A root far away, or with an unlike slope (FLAT_TO_ROUNDING), must pass the full test.
        near = _distance(self._known, np.asarray(root.theta), solution.theta) <= broyden.FARTHEST
        plain = (root.status == Status.CONVERGED) & near
        plain &= at_optima(np.asarray(root.jacobian), solution.policy.optima)
        # Beside the fit's slope, a lost parameter stops Newton before the others have moved.
        if (stopped := (root.status == Status.NO_ROOT) & root.blame.any(axis=1)).any():
            rootless[stopped] = self._newton(chunk, members[stopped], starts[stopped])[1]
        # A piecewise equation may be flat here and have a root elsewhere, as a robust loss may.
        rootless &= not (self._pilots or self._screens or is_piecewise(solution.system.equation))
        for start in () if solution.policy.concave else solution.policy.starts:
            if rootless.any() and not np.array_equal(start, solution.theta):
                again = np.tile(start, (rootless.sum(), 1))
                rootless[rootless] = self._newton(chunk, members[rootless], again)[1]

        return np.where(plain[:, None], root.theta, np.nan), np.asarray(~plain & ~rootless)

    def _alone(self, chunk: Chunk, member: int) -> NDArray:
        multipliers = np.asarray(chunk.multipliers.arrays)[member].astype(np.float64)
        with devices.factorising:
            return refit(self._part, multipliers)

    def _newton(
        self, chunk: Chunk, members: NDArray, starts: NDArray, reference: Array | None = None
    ) -> tuple[Root, NDArray]:
        """Where it ends, and whether U vanished there without a root, always sloping as at the fit.

        So does the score of a concave likelihood under separation, or when a level is lost.
        """
        solution, path = self._solution, _Path(self._known, starts)

        def linearise(thetas: Array, running: Array) -> tuple[NDArray, NDArray]:
            both = self.slopes(chunk, np.asarray(thetas), members[running])
            path.add(np.asarray(running), np.asarray(thetas), both[..., 1:])
            return both[..., 0], both[..., 1:]

        most_steps = DIRECT_STEPS if self._pilots else Newton.max_steps
        root = newton(linearise, starts, solution.meat, reference, most_steps)
        return root, np.isin(root.status, (Status.INFINITE, Status.SINGULAR)) & path.steady
