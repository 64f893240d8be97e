"""The simulation designs of five papers.

They are those of Chen et al. (2012), Ye et al. (2015), and Su, Platt and Plante; and, with
covariates seen at visits, of Li et al. (2016) and of Lyu, Luo and Sun.

`design(seed)` gives `EventData`, `design.table(seed)` the table behind it, and `design.truth` the
true values under the names that the fits give them.
"""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from eejax.data.readers.visits import END, EVENT, REGULAR
from eejax.eventdata.events import EventData
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import require_choice
from eejax.simulate.process import (
    Frailty,
    Seed,
    draw_frailty,
    poisson_times,
    read_simulated,
    recurrent_events,
)

PERIOD, CHANGE = 20, 10.0  # with visits: the length of follow-up, and when rates change
UNRECORDED = -1  # the kind of a time point that makes no row


@dataclasses.dataclass(frozen=True)
class Chen:
    """Two event types with additive rates Q + (0.25, 0.5) + beta'Z, censored uniformly on (0, 5).

    Q is gamma with mean 0.25 and variance `frailty_variance`, capped at 1.5. Both types have
    0 z1 + 0.5 z2; or, with `by_type`, each has its own binary z, with effects 0.5 and 0.3.

    Example:
        >>> events = ee.simulate.Chen(n=200)(seed=1)
        >>> ee.fit_rates(events, additive="z1 + z2").params.round(2).to_dict()
        {'add(z1)': 0.04, 'add(z2)': 0.51}
    """

    n: int = 100
    frailty_variance: float = 0.25
    by_type: bool = False

    @property
    def truth(self) -> dict[str, float]:
        if self.by_type:
            return {"add(z)|1": 0.5, "add(z)|2": 0.3}
        return {"add(z1)": 0.0, "add(z2)": 0.5}

    def table(self, seed: Seed = None) -> pd.DataFrame:
        rng, n = np.random.default_rng(seed), self.n
        shared = np.minimum(0.25 * draw_frailty(rng, n, self.frailty_variance / 0.25**2), 1.5)
        end = 5 * (1 - rng.random(n))
        if not self.by_type:
            people = pd.DataFrame({"z1": rng.random(n), "z2": rng.integers(2, size=n)})
            rate = shared + 0.5 * people.z2.to_numpy()
            return recurrent_events(people, {1: rate + 0.25, 2: rate + 0.5}, end=end, seed=rng)
        tables = []
        for kind, base, effect in ((1, 0.25, 0.5), (2, 0.5, 0.3)):
            z = rng.integers(2, size=n)
            table = recurrent_events({"z": z}, shared + base + effect * z, end=end, seed=rng)
            tables.append(table.assign(type=kind))
        return pd.concat(tables, ignore_index=True)

    def __call__(self, seed: Seed = None) -> EventData:
        return read_simulated(self.table(seed), event_type="type", per_type=self.by_type)


@dataclasses.dataclass(frozen=True)
class Ye:
    """Two types with rates R {b_k w + exp(c_k x) l_k}, some of whose types are missing at random.

    b = (0.5, 0.3), c = (0.5, 1) and l = (0.5, 0.625); censoring is uniform on (0, 5). The gamma
    frailty R is not capped at 1 as it is in the paper, since that would shrink the true b.
    `frailty="inferred"` takes min(Gamma(shape 1 / v, scale 1 / v), 1) for `frailty_variance` v
    instead, a reading inferred from the paper's tables. A type is missing with log odds
    -1 - 0.2 t + `missingness` @ (prior events, w, x); the table keeps `true_type`.

    Example:
        >>> ee.simulate.Ye(n=200).table(seed=1).head(3).round(2)
           id  start  stop  event  type  w     x  true_type
        0   1   0.00  1.02      1   NaN  0  0.65        2.0
        1   1   1.02  1.34      1   2.0  0  0.65        2.0
        2   1   1.34  1.53      1   NaN  0  0.65        1.0
    """

    n: int = 100
    frailty_variance: float = 0.0
    missingness: tuple[float, float, float] = (0.1, 0.2, 0.3)
    frailty: Literal["gamma", "inferred"] = "gamma"

    @property
    def truth(self) -> dict[str, float]:
        return {"add(w)|1": 0.5, "add(w)|2": 0.3, "x|1": 0.5, "x|2": 1.0}

    def table(self, seed: Seed = None) -> pd.DataFrame:
        rng, n = np.random.default_rng(seed), self.n
        w, x = rng.integers(2, size=n), rng.random(n)
        rates = {1: 0.5 * w + 0.5 * np.exp(0.5 * x), 2: 0.3 * w + 0.625 * np.exp(x)}
        end, variance = 5 * (1 - rng.random(n)), self.frailty_variance
        require_choice("frailty", self.frailty, ("gamma", "inferred"))
        if self.frailty == "inferred" and variance > 0:
            shared = np.minimum(rng.gamma(1 / variance, 1 / variance, n), 1)
            rates, variance = {kind: shared * rate for kind, rate in rates.items()}, 0
        table = recurrent_events(
            {"w": w, "x": x}, rates, end=end, frailty_variance=variance, seed=rng
        )
        subject, kind = table.id.to_numpy() - 1, table.type.to_numpy(np.float64, na_value=np.nan)
        prior = np.arange(len(table)) - np.searchsorted(subject, subject)
        effects = np.dot(self.missingness, [prior, w[subject], x[subject]])
        log_odds = -1 - 0.2 * table.stop.to_numpy() + effects
        hidden = rng.random(len(table)) < special.expit(log_odds)
        return table.assign(type=np.where(hidden, np.nan, kind), true_type=kind)

    def __call__(self, seed: Seed = None) -> EventData:
        return read_simulated(self.table(seed), event_type="type")


@dataclasses.dataclass(frozen=True)
class Su:
    """A confounded treatment z, with rate frailty * `rate` * `rate_ratio`^z * 0.2^x1 on (0, 1).

    The log odds of treatment are 0.2 + `confounding` x1 + 0.6 x2 + x3, so x1 is the only
    confounder. Censoring is uniform.

    Example:
        >>> round(ee.simulate.Su().truth(0.4), 2)
        -0.24
    """

    n: int = 300
    frailty_variance: float = 0.25
    rate: float = 5.0
    rate_ratio: float = 0.8
    confounding: float = 0.4

    def truth(self, term: str | float) -> float:
        """The effect at a time, or the log rate ratio of `z` or `x1`."""
        if isinstance(term, str):
            return {"z": np.log(self.rate_ratio), "x1": np.log(0.2)}.get(term, np.nan)
        return self.rate * term * (1 + 0.2) / 2 * (self.rate_ratio - 1)

    def table(self, seed: Seed = None) -> pd.DataFrame:
        rng, n = np.random.default_rng(seed), self.n
        x1, x2, x3 = rng.integers(2, size=n), rng.random(n), rng.standard_normal(n)
        z = 1 * (rng.random(n) < special.expit(0.2 + self.confounding * x1 + 0.6 * x2 + x3))
        return recurrent_events(
            {"z": z, "x1": x1, "x2": x2, "x3": x3},
            self.rate * self.rate_ratio**z * 0.2**x1,
            end=1 - rng.random(n),
            frailty_variance=self.frailty_variance,
            seed=rng,
        )

    def __call__(self, seed: Seed = None) -> EventData:
        return read_simulated(self.table(seed))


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
    """One at a uniform time in each unit of the period."""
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
