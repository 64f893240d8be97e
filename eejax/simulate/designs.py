"""The simulation designs of Chen et al. (2012), Ye et al. (2015), and Su, Platt and Plante.

`design(seed)` gives `EventData`, `design.table(seed)` the table behind it, and `design.truth` the
true values under the names that the fits give them.
"""

import dataclasses
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from eejax.eventdata.events import EventData
from eejax.runtime.errors import require_choice
from eejax.simulate.process import Seed, draw_frailty, read_simulated, recurrent_events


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
        return (
            {"add(z)|1": 0.5, "add(z)|2": 0.3} if self.by_type else {"add(z1)": 0.0, "add(z2)": 0.5}
        )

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
        table = self.table(seed)
        return read_simulated(table, event_type="type", per_type=self.by_type)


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
        log_odds = (
            -1
            - 0.2 * table.stop.to_numpy()
            + np.dot(self.missingness, [prior, w[subject], x[subject]])
        )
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
