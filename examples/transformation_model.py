"""A semiparametric transformation model for recurrent events: E N(t) = G(exp(beta'X) mu(t)).

With G(x) = log(1 + x), the rate is exp(beta'X) dmu / (1 + exp(beta'X) mu), so the groups' rates
draw together over time. mu has a jump at each event time, and `ee.fixed_point` profiles them out.

Usage: python examples/transformation_model.py [replicates]
"""

import sys

import jax.numpy as jnp
import numpy as np

import eejax as ee
from eejax.equations import divide, event_sum, risk_sum

DOSES = np.array([0.0, 1.0, 2.0])
TRUTH = {"theta": -0.7, "mu(2)": 8.0}


def profiled(beta, data, w):
    """The jumps of mu, and each dose's share of the events that are expected in each cell."""
    events, on_dose = data["events"], data["x"] == DOSES
    seen = event_sum(events, w[events.subject], len(data["time"]))
    at_risk = risk_sum(data["sets"], w[data["subject"], None] * on_dose)

    def rates(jumps):
        midway = jnp.cumsum(jumps) - jumps / 2
        return at_risk / (jnp.exp(-beta * DOSES) + midway[:, None])

    jumps = ee.fixed_point(lambda x: divide(seen, rates(x).sum(1), seen != 0), jnp.zeros_like(seen))
    return jumps, rates(jumps) * jumps[:, None]


def score(beta, data, w):
    """The sum of the doses over the events, less that over those expected."""
    events, expected = data["events"], profiled(beta, data, w)[1]
    return (w[events.subject] * events.mass) @ data["event_x"][:, 0] - expected.sum(0) @ DOSES


def analyse(events):
    fit = ee.solve(score, events.risk_sets("dose"), 0.0, units=events.n_subjects)
    baseline = fit.derive(
        lambda b, d, w: {"mu(2)": profiled(b, d, w)[0] @ (d["time"] <= 2)}, ratio=True
    )
    return {"effect": fit, "baseline": baseline}


def trial(rng, n=400):
    def rate(t, rows):
        return 4 / (np.exp(-TRUTH["theta"] * rows["dose"]) + 4 * t)

    people, end = {"dose": rng.choice(DOSES, n)}, rng.uniform(1, 4, n)
    table = ee.simulate.recurrent_events(
        people, rate, max_rate=4, end=end, frailty_variance=0.25, seed=rng
    )
    return ee.EventData.from_intervals(table, id="id", start="start", stop="stop", event="event")


if __name__ == "__main__":
    print(analyse(trial(np.random.default_rng(1)))["effect"].summary(), end="\n\n")
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    study = ee.simulate.study(trial, analyse, replicates, seed=1, truth=TRUTH)
    print(study[["truth", "bias", "sd", "mean_se", "coverage", "coverage_mcse"]].round(3))
