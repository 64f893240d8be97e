"""Values whose variance the sandwich cannot see, and which therefore get exact limits or none.

Mostly they rest on a group in which nothing happened; otherwise on a handful of clusters.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.inference import quantities
from eejax.inference.influence import Linearisation
from eejax.inference.stages import moved_by
from eejax.results.report import spell
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.errors import counted, few, warn
from eejax.solvers.root import sensitivity, standard_errors

ROUNDING = 1e-12  # a standard error below this share of its terms is 0


def remedy_for(index: pd.Index) -> str:
    if "time" in index.names:
        return "Choose later times, or merge groups."
    return "Merge that group with another."


class NoEvents(NamedTuple):
    """Each array has an entry for each value."""

    where: NDArray
    expected: NDArray  # too common to be warned of, or warned of already
    early: NDArray  # of those, the start of a curve at default times
    # Where there is an exact limit, the number of subjects behind it; otherwise 0.
    subjects: NDArray
    curve: NDArray  # a code for the curve that it is a point of, or one of its own

    @classmethod
    def at(
        cls, where: NDArray, *, expected: NDArray | bool = False, curve: NDArray | None = None
    ) -> "NoEvents":
        curve = np.arange(len(where)) if curve is None else curve
        return cls(where, where & expected, where & expected, np.zeros(len(where), int), curve)

    @classmethod
    def side_by_side(cls, parts: Sequence["NoEvents"]) -> "NoEvents":
        apart = (x._replace(curve=x.curve * len(parts) + k) for k, x in enumerate(parts))
        return cls(*map(np.concatenate, zip(*apart, strict=True)))

    @classmethod
    def nowhere(cls, size: int) -> "NoEvents":
        return cls.at(np.zeros(size, bool))

    @property
    def unexpected(self) -> NDArray:
        return self.where & ~self.expected

    def also(self, where: NDArray, *, expected: bool = False) -> "NoEvents":
        new = where & ~self.where
        return self._replace(where=self.where | new, expected=self.expected | (new & expected))

    def of_pairs(
        self, own: tuple[int, ...], reference: tuple[int, ...], *, difference: bool
    ) -> "NoEvents":
        """Early on a curve, a difference has the rough error of the group that has events."""
        pairs = np.array([own, reference or own])
        where, unexpected = self.where[pairs], self.unexpected[pairs].any(axis=0)
        rough = (self.early[pairs] == where).all(axis=0) & ~where.all(axis=0) & difference
        return NoEvents.at(
            where.any(axis=0) & ~rough, expected=~unexpected, curve=self.curve[pairs[0]]
        )

    def _read(self, reads: Callable[[NDArray], NDArray]) -> "NoEvents":
        """For results that read some curve only where it has had no events.

        `reads` takes masks of values, and says for each which results depend on them.
        """
        lacking, unexpected = [], []
        for curve in np.unique(self.curve[self.where]):
            masks = (self.curve == curve) & np.array([self.where, self.unexpected, ~self.where])
            reads_empty, reads_unexpected, reads_more = reads(masks)
            lacking.append(reads_empty & ~reads_more)
            unexpected.append(reads_unexpected & ~reads_more)
        return NoEvents.at(np.any(lacking, axis=0), expected=~np.any(unexpected, axis=0))

    def through(self, function: Callable[[Array], Array], values: NDArray) -> "NoEvents":
        return self._read(functools.partial(moved_by, function, values))

    def read_by(self, used: NDArray) -> NDArray:
        """The combinations that have no test, given which values each of them uses."""
        if not self.where.any():
            return np.zeros(len(used), bool)
        return self._read(lambda masks: masks @ used.T).where

    def limits(self, limits: NDArray, value: NDArray, tail: float) -> NDArray:
        """These (2, values) limits, with an exact one or NaN where nothing happened.

        With a cumulative rate L, n subjects all escape with chance exp(-n L). That bounds a mean
        count of 0 (Poisson), and survival of 1 (Clopper and Pearson).
        """
        rate = -np.log(tail) / np.where(self.subjects > 0, self.subjects, np.nan)
        exact = np.where(value > 0.5, [np.exp(-rate), 1 + 0 * rate], [0 * rate, rate])
        return np.where(self.where, exact, limits)

    def warn(self, index: pd.Index, unknown: NDArray) -> None:
        if (lacking := self.unexpected & (self.subjects == 0) & ~unknown).any():
            warn(
                f"There are no limits or p-values for {few([spell(x) for x in index[lacking]])}: "
                "a group has had no events, or no other variation, so the standard error misses "
                f"its uncertainty. They are NaN. {remedy_for(index)}"
            )

    def notes(self) -> list[str]:
        exact, found = np.count_nonzero(self.subjects), []
        if exact:
            found.append(
                f"At {counted(exact, 'point')} with no event yet, the limits are exact: binomial "
                "for survival, and Poisson for a mean."
            )
        if lacking := np.count_nonzero(self.where) - exact:
            found.append(
                f"There are no limits for {counted(lacking, 'value')}, where a group has had no "
                "events, or has no other variation or too few clusters."
            )
        return found


@np.errstate(all="ignore")
def without_variation(linear: Linearisation) -> NDArray:
    """The values whose error is 0 because all residuals are, as for a mean of nothing but zeros.

    A parameter that an equation fixes has no error either, but it has none off the root too.
    """
    solution, nowhere = linear.solution, np.zeros(linear.quantity.size, bool)
    scale = np.abs(solution.theta) + sensitivity(solution.inverse, solution.meat)
    # This quick form of the sandwich keeps only half of the digits.
    if not (standard_errors(solution.inverse, solution.meat) <= ROUNDING**0.5 * scale).any():
        return nowhere
    errorless = np.linalg.norm(solution.influence, axis=0) <= ROUNDING * scale
    if not errorless.any():
        return nowhere
    beside = solution.theta + 1e-3 * (1 + np.abs(solution.theta)) * errorless
    moved = solution.inverse @ solution.system.derivatives(beside)[2]
    errorless &= np.linalg.norm(moved, axis=1) > ROUNDING * (1 + scale)
    slopes = np.abs(quantities.slopes(solution, linear.quantity))
    if not (resting := slopes @ errorless > 0).any():
        return nowhere
    return resting & (np.sqrt(linear.variance) <= ROUNDING * (slopes @ scale))
