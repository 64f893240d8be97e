"""A new estimator from the risk-set helpers: a log rate ratio of level + slope * t.

Usage: python examples/changing_rate_ratio.py [replicates]
"""

import sys

import jax.numpy as jnp
import numpy as np

import eejax as ee
from eejax.equations import divide, event_sum, risk_sum


def changing_ratio(theta, data, w):
    """sum over events of (1, t) (x - xbar(t)), for a binary treatment x."""
    x, time, events = data["x"][:, 0], data["time"], data["events"]
    rows, at_events = w[data["subject"]], w[events.subject]
    ratio = jnp.exp(theta["level"] + theta["slope"] * time)
    treated = ratio * risk_sum(data["sets"], rows * x)
    control = risk_sum(data["sets"], rows * (1 - x))
    count = event_sum(events, at_events, len(time))
    count_treated = event_sum(events, at_events * data["event_x"][:, 0], len(time))
    excess = count_treated - divide(count * treated, treated + control, count > 0)
    return {"level": excess.sum(), "slope": excess @ time}


def fit(events):
    start = {"level": 0.0, "slope": 0.0}
    return ee.solve(changing_ratio, events.risk_sets("treated"), start, units=events.n_subjects)


TRUTH = {"level": -1.0, "slope": 0.25}


def waning_trial(rng, n=300):
    def rate(t, rows):
        return np.exp(rows["treated"] * (TRUTH["level"] + TRUTH["slope"] * t))

    people, end = {"treated": rng.integers(2, size=n)}, rng.uniform(1, 4, n)
    table = ee.simulate.recurrent_events(
        people, rate, max_rate=1, end=end, frailty_variance=0.5, seed=rng
    )
    return ee.EventData.from_intervals(table, id="id", start="start", stop="stop", event="event")


if __name__ == "__main__":
    print(fit(waning_trial(np.random.default_rng(1))).summary(), end="\n\n")
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    study = ee.simulate.study(waning_trial, fit, replicates, seed=1, truth=TRUTH)
    print(study[["truth", "bias", "sd", "mean_se", "coverage", "coverage_mcse"]].round(3))
