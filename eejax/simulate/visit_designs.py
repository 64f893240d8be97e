"""The simulation designs of Li et al. (2016) and of Lyu, Luo and Sun, with covariates at visits."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from eejax.data.readers.visits import END, EVENT, REGULAR
from eejax.eventdata.events import EventData
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import require_choice
from eejax.simulate.process import Frailty, Seed, draw_frailty, poisson_times

PERIOD, CHANGE = 20, 10.0  # the length of follow-up, and a time at which covariates may change
UNRECORDED = -1  # the kind of a time point that makes no row


class _Occasions(NamedTuple):
    """Every time at which a covariate is needed, sorted. Events are still only candidates."""

    subject: NDArray
    time: NDArray
    kind: NDArray

    @classmethod
    def draw(
        cls, rng: np.random.Generator, visits: NDArray, end: NDArray, bound: NDArray
    ) -> "_Occasions":
        """`visits` is (subjects, PERIOD), with NaN for those missed."""
        everyone, kept = np.arange(len(end)), visits <= end[:, None]
        parts = [
            (everyone, np.zeros_like(end), REGULAR),
            (np.nonzero(kept)[0], visits[kept], REGULAR),
            (*poisson_times(rng, bound, end), EVENT),
            (everyone, end, END),
            (everyone, np.full_like(end, CHANGE), UNRECORDED),
        ]
        subject, time = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        kind = np.repeat([part[2] for part in parts], [len(part[0]) for part in parts])
        order = np.lexsort((time, subject))
        return cls(subject[order], time[order], kind[order])

    def alternate(self, rng: np.random.Generator, leave_one: NDArray, late_odds: float) -> NDArray:
        """A two-state process that leaves 1 at `leave_one`, and 0 at that rate over g(t).

        Such a process forgets its state at the sum of both rates, and then redraws it from its
        equilibrium. That gives its values at these times without simulating the path between.
        """
        odds = np.where(self.time <= CHANGE, 4.0, late_odds)
        forgetting = leave_one[self.subject] * (1 + 1 / odds)
        elapsed = np.where(self.time == 0, np.inf, np.diff(self.time, prepend=0.0))
        redrawn = rng.exponential(size=len(odds)) < forgetting * elapsed
        latest = np.maximum.accumulate(np.where(redrawn, np.arange(len(odds)), 0))
        return 1.0 * (rng.random(len(odds)) < 1 / (1 + odds))[latest]

    def table(
        self, rng: np.random.Generator, chance: NDArray, **covariates: NDArray
    ) -> pd.DataFrame:
        """Keep each candidate event with its chance."""
        kept = np.where(
            self.kind == EVENT, rng.random(len(chance)) < chance, self.kind != UNRECORDED
        )
        measured = {name: np.where(self.kind == END, np.nan, x) for name, x in covariates.items()}
        columns = {"id": self.subject + 1, "time": self.time, "kind": self.kind, **measured}
        return pd.DataFrame({name: values[kept] for name, values in columns.items()})


def _scheduled_visits(rng: np.random.Generator, n: int) -> NDArray:
    return np.arange(1, PERIOD + 1) - rng.random((n, PERIOD))


@dataclasses.dataclass(frozen=True)
class Li:
    """Proportional rates in a covariate z with coefficient 0.5, seen at events and 20 visits.

    The baseline rate is 0.1 up to time 10 and then 0.5, with a lognormal frailty. z is measured at
    entry too. Each visit is missed with probability `missed`, and the last one ends follow-up. A
    `"binary"` z leaves 1 at a gamma rate xi, and 0 at xi / 4; with `trend`, at xi / 6 after time
    10. `switching="inferred"` puts 1 / xi for xi, a reading inferred from the paper's standard
    errors. A `"continuous"` z is a random line, whose mean slope is -0.05 with `trend`.

    Example:
        >>> ee.simulate.Li(n=50).table(seed=1).head(3).round(2)
           id  time  kind    z
        0   1  0.00     2  0.0
        1   1  0.46     2  0.0
        2   1  1.03     2  0.0
    """

    n: int = 300
    covariate: Literal["binary", "continuous"] = "binary"
    trend: bool = False
    missed: float = 0.0
    switching: Literal["gamma", "inferred"] = "gamma"

    @property
    def truth(self) -> dict[str, float]:
        return {"z": 0.5}

    def table(self, seed: Seed = None) -> pd.DataFrame:
        require_choice("covariate", self.covariate, ("binary", "continuous"))
        require_choice("switching", self.switching, ("gamma", "inferred"))
        rng, n, binary = np.random.default_rng(seed), self.n, self.covariate == "binary"
        visits = np.where(rng.random((n, PERIOD)) < self.missed, np.nan, _scheduled_visits(rng, n))
        end = np.nan_to_num(visits).max(axis=1)
        first, second = rng.standard_normal((2, n))
        level = 1 + np.sqrt(0.1) * first
        slope = -0.05 * self.trend + np.sqrt(0.002) * (0.2 * first + np.sqrt(1 - 0.2**2) * second)
        highest = np.ones(n) if binary else level + np.maximum(slope, 0) * end
        bound = 0.5 * np.exp(0.5 * highest + rng.normal(0, 0.5, n))
        at = _Occasions.draw(rng, visits, end, bound)
        if binary:
            xi = draw_frailty(rng, n, 0.25)
            z = at.alternate(
                rng, xi if self.switching == "gamma" else 1 / xi, 6.0 if self.trend else 4.0
            )
        else:
            z = level[at.subject] + slope[at.subject] * at.time
        chance = np.where(at.time <= CHANGE, 0.2, 1.0) * np.exp(0.5 * (z - highest[at.subject]))
        return at.table(rng, chance, z=z)

    def __call__(self, seed: Seed = None) -> EventData:
        return EventData.from_visits(self.table(seed), id="id", time="time", kind="kind")


@dataclasses.dataclass(frozen=True)
class Lyu:
    """Rate frailty * {gamma z(t) + exp(beta x(t)) l(t)}, seen at entry, events and 20 visits.

    l is 0.3 up to time 10 and then 0.5; censoring is uniform on (0, 20). z is a line with intercept
    N(0.5, variance 0.05) and slope N(-0.05, variance 5e-4). The binary x leaves 1 at rate 1 / xi
    and 0 at 1 / (4 xi), or 1 / (6 xi) after time 10, for a gamma xi.

    Example:
        >>> ee.simulate.Lyu().truth
        {'add(z)': 0.2, 'x': 0.5}
    """

    n: int = 100
    beta: float = 0.5
    gamma: float = 0.2
    frailty_variance: float = 0.2
    frailty: Frailty = "gamma"

    @property
    def truth(self) -> dict[str, float]:
        return {"add(z)": self.gamma, "x": self.beta}

    def table(self, seed: Seed = None) -> pd.DataFrame:
        rng, n = np.random.default_rng(seed), self.n
        end = PERIOD * (1 - rng.random(n))
        level, slope = rng.normal(0.5, np.sqrt(0.05), n), rng.normal(-0.05, np.sqrt(5e-4), n)
        additive = np.maximum(self.gamma * level, self.gamma * (level + slope * end))
        bound = np.maximum(additive, 0) + 0.5 * np.exp(max(self.beta, 0))
        factor = draw_frailty(rng, n, self.frailty_variance, self.frailty)
        at = _Occasions.draw(rng, _scheduled_visits(rng, n), end, factor * bound)
        z = level[at.subject] + slope[at.subject] * at.time
        x = at.alternate(rng, 1 / draw_frailty(rng, n, 0.25), 6.0)
        rate = self.gamma * z + np.exp(self.beta * x) * np.where(at.time <= CHANGE, 0.3, 0.5)
        return at.table(rng, rate / bound[at.subject], z=z, x=x)

    def __call__(self, seed: Seed = None) -> EventData:
        return EventData.from_visits(self.table(seed), id="id", time="time", kind="kind")
