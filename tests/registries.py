"""Observational designs with a known truth, in which an unweighted analysis is biased."""

import numpy as np
import pandas as pd
from helpers import intervals, visits
from scipy import special

from eejax.simulate import recurrent_events

SPREAD = 1.7  # x is uniform within this of 0


def dropout(rng, n=400, dependence=0.6):
    """Log mean ratios -0.4 and 0.5. Those with a high x are treated more, and leave sooner."""
    x = rng.uniform(-SPREAD, SPREAD, n)
    arm = 1 * (rng.random(n) < special.expit(0.5 * x))
    table = recurrent_events(
        {"arm": arm, "x": x},
        0.8 * np.exp(0.5 * x - 0.4 * arm),
        end=np.minimum(rng.exponential(4 * np.exp(0.4 * arm - dependence * x)), 3),
        death=rng.exponential(1 / 0.15, n),
        frailty_variance=0.25,
        seed=rng,
    )
    return intervals(table, terminal="death")


def mean_had_all(arm, time):
    """The true mean count in `dropout`."""
    over_x = np.sinh(0.5 * SPREAD) / (0.5 * SPREAD)
    return 0.8 * np.exp(-0.4 * arm) * over_x * -np.expm1(-0.15 * time) / 0.15


def switching(rng, n=500, leaving=False, once=False):
    """A table with a log rate ratio of -0.5. Treatment follows a marker, which it also lowers."""
    health, previous, followed, parts = rng.normal(size=n), np.zeros(n), np.ones(n, bool), []
    for k in range(4):
        marker = 0.7 * health - 0.4 * previous + 0.7 * rng.normal(size=n)
        treated = 1.0 * (rng.random(n) < special.expit(0.6 * marker + previous - 0.7))
        treated = np.maximum(treated, previous * once)
        people = {"treated": treated, "previous": previous, "marker": marker}
        part = recurrent_events(people, 0.5 * np.exp(0.5 * (health - treated)), end=1, seed=rng)
        parts.append(part[followed[part.id - 1]].eval(f"start = start + {k}\nstop = stop + {k}"))
        followed &= rng.random(n) > leaving * special.expit(0.7 * marker - treated - 1.5)
        previous = treated
    return pd.concat(parts, ignore_index=True)


def frequent_visits(rng, n=300):
    """The rate is 0.4 z + 0.3 exp(0.5 x). The frail have more of both, and come thrice as often."""
    frail, end = rng.integers(2, size=n), rng.uniform(2, 5, n)
    people = pd.DataFrame({"frail": frail, "z": 0.5 * frail + rng.random(n)})
    people = people.assign(level=frail + 0.5 * rng.normal(size=n), slope=rng.uniform(-0.1, 0.1, n))

    def rate(t, rows):
        return 0.4 * rows["z"] + 0.3 * np.exp(0.5 * (rows["level"] + rows["slope"] * t))

    events = recurrent_events(people, rate, max_rate=6, end=end, seed=rng)
    seen = recurrent_events(people, 3.0**frail, end=end, seed=rng)
    table = pd.concat(
        [
            events.assign(kind=events.event),
            seen[seen.event == 1].assign(kind=2),
            people.assign(id=np.arange(n) + 1, stop=0.0, kind=2),
        ],
        ignore_index=True,
    )
    table = table.eval("x = level + slope * stop").rename(columns={"stop": "time"})
    return visits(table[["id", "time", "kind", "frail", "z", "x"]])
