"""A solved system, with the policy by which it and its resamples are solved."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.solvers.acceptance import Optimum
from eejax.solvers.newton import Newton
from eejax.solvers.profiles import Grid
from eejax.solvers.system import System, Units, VectorFunction

# From a system and a start, the points from which Newton should try. It decides nothing itself.
Approach: TypeAlias = Callable[[System, NDArray], Iterator[NDArray]]


def as_given(system: System, start: NDArray) -> Iterator[NDArray]:
    yield start


@dataclasses.dataclass(frozen=True)
class Policy:
    """How an equation is solved, under the fit's weights and under any others: see solving.py.

    From each start in turn, each approach offers points to Newton. The first root that passes the
    test in solvers/acceptance.py stands. With a grid, the highest maximum does.
    """

    starts: tuple[NDArray, ...]
    approaches: tuple[Approach, ...] = (as_given,)
    newton: Newton = dataclasses.field(default_factory=Newton)
    optima: tuple[Optimum, ...] = ()  # where a saddle is no answer
    # For an equation with several roots, a simpler one that picks among them. Under any weights,
    # its root takes the place of the first entries of the start.
    pilot: "Part | None" = None
    secant: bool = False  # U has jumps, so differences stand in for Newton and for that test
    grid: Grid | None = None  # for a Score that may have several maxima: see profiles.py
    # Of a stack: each stage that has a grid, after the position of its first parameter.
    stages: "tuple[tuple[int, Part], ...]" = ()

    @property
    def concave(self) -> bool:
        """One start and no fallbacks: that is for a likelihood on which any start would do."""
        return len(self.starts) == 1 and self.approaches == (as_given,)


class Part(NamedTuple):
    """A solution whose clusters are among those of a larger whole."""

    solution: "Solution"
    position: NDArray | None = None  # (clusters,) in the whole, unless they are the same

    def multipliers(self, of_whole: NDArray) -> NDArray:
        if self.position is None:
            return of_whole
        return of_whole[self.position] * self.solution.system.units.present

    def placed(self, values: NDArray, slots: int) -> NDArray:
        """Rows for its clusters, as rows for those of the whole."""
        if self.position is None:
            return values
        rows = np.zeros((slots, *values.shape[1:]))
        np.add.at(rows, self.position, values)
        return rows

    def within(self, position: NDArray | None) -> "Part":
        """As a part of a yet larger whole, in which the present one has this position."""
        if position is None:
            return self
        return Part(self.solution, position if self.position is None else position[self.position])

    def separately(self) -> list["Part"]:
        """The equations in it that can each be solved alone, in the order of their parameters."""
        if not self.solution.parts:
            return [self] if self.solution.theta.size else []
        return [x.within(self.position) for part in self.solution.parts for x in part.separately()]

    def with_grids(self, first: int = 0) -> Iterator[tuple[int, "Part"]]:
        """The equations in it that may have several maxima, and where their parameters begin."""
        for part in self.separately():
            policy = part.solution.policy
            if policy.grid is not None:
                yield first, part
            yield from ((first + k, x.within(part.position)) for k, x in policy.stages)
            first += len(part.solution.theta)


class Leverage(NamedTuple):
    """For each cluster: A^-1 A_i J_i, as a multiple of its influence J_i and a remainder."""

    along: NDArray  # (clusters,)
    across: NDArray  # (clusters, p)


class Carriers(NamedTuple):
    """One or two clusters without which some direction of theta is not identified."""

    clusters: tuple[int, ...]
    parameter: int | None = None  # that which they carry, if they cannot be taken out to see


class Groups(NamedTuple):
    """Within which an estimate takes means without a parameter for them, as a baseline does."""

    unit: NDArray  # (rows,)
    group: NDArray
    amount: NDArray | None = None  # of each row; by default each unit counts once in a group


@dataclasses.dataclass(frozen=True)
class Solution:
    system: System
    policy: Policy
    theta: NDArray  # (p,)
    jacobian: NDArray  # (p, p)
    inverse: NDArray  # (p, p)
    scores: NDArray  # (clusters, p) the derivative of U in each cluster's weight, centred
    scale_free: bool = True  # multiplying all the weights by one number leaves the root in place
    concentrated: bool = False  # a few clusters may carry a parameter: see carriers.py
    irregular: tuple[int, ...] = ()  # the parameters that have no sandwich: see jumps.py
    parts: tuple[Part, ...] = ()  # if it was joined from equations that share no parameter
    stages: tuple[Part, ...] = ()  # if it was made of equations that a quantity reads together
    groups: Groups | None = None
    # Each of these holds its answer, once that was asked for.
    leverage: list[Leverage] = dataclasses.field(default_factory=list, init=False)
    carriers: list[list[Carriers]] = dataclasses.field(default_factory=list, init=False)
    # For each way of resampling that was asked about, whether it can leave theta unidentified.
    fragile: dict[str, bool] = dataclasses.field(default_factory=dict, init=False)

    @functools.cached_property
    def influence(self) -> NDArray:
        return self.scores @ -self.inverse.T

    @functools.cached_property
    def meat(self) -> NDArray:
        return self.scores.T @ self.scores


@dataclasses.dataclass(frozen=True)
class _SideBySide:
    equations: tuple[VectorFunction, ...]
    sizes: tuple[int, ...]

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        ends = np.cumsum(self.sizes, dtype=int)
        parts = zip(self.equations, data, ends, self.sizes, strict=True)
        values = [equation(theta[end - size : end], own, w) for equation, own, end, size in parts]
        return jnp.concatenate([jnp.zeros(0), *values])


def join(solutions: Sequence[Solution], units: Units) -> Solution:
    """Stack solved equations that share units but no parameters. There may be none."""
    sizes = tuple(len(part.theta) for part in solutions)
    jacobian, inverse = np.zeros((2, sum(sizes), sum(sizes)))
    optima, irregular = [], []
    for part, end in zip(solutions, np.cumsum(sizes).tolist(), strict=True):
        own = slice(end - len(part.theta), end)
        jacobian[own, own], inverse[own, own] = part.jacobian, part.inverse
        optima += [x.after(own.start) for x in part.policy.optima]
        irregular += [own.start + k for k in part.irregular]
    system = System(
        _SideBySide(tuple(part.system.equation for part in solutions), sizes),
        tuple(part.system.data for part in solutions),
        units,
    )
    theta = np.concatenate([np.zeros(0), *(part.theta for part in solutions)])
    scores = np.hstack([np.zeros((len(units.present), 0)), *(part.scores for part in solutions)])
    return Solution(
        system=system,
        policy=Policy(
            (theta,), optima=tuple(optima), secant=any(x.policy.secant for x in solutions)
        ),
        theta=theta,
        jacobian=jacobian,
        inverse=inverse,
        scores=scores,
        scale_free=all(part.scale_free for part in solutions),
        irregular=tuple(irregular),
        parts=tuple(map(Part, solutions)),
        stages=tuple(map(Part, solutions)),
    )
