"""Li's design with a binary covariate that is seen at all times: the yardstick of efficiency."""

import numpy as np
import pandas as pd

from eejax.simulate.process import draw_frailty, poisson_times, read_simulated

PERIOD, CHANGE = 20, 10.0


def monitored(design, rng):
    """The covariate forgets its state at the sum of its two rates, and is then drawn afresh."""
    n, late_odds = design.n, 6.0 if design.trend else 4.0
    visits = np.arange(1, PERIOD + 1) - rng.random((n, PERIOD))
    end = np.max(visits * (rng.random((n, PERIOD)) >= design.missed), axis=1)
    xi, frailty = draw_frailty(rng, n, 0.25), np.exp(rng.normal(0, 0.5, n))
    leaving, everyone = 1 / xi if design.switching == "inferred" else xi, np.arange(n)
    half = np.full(n, CHANGE)
    early, late = (poisson_times(rng, leaving * (1 + 1 / odds), half) for odds in (4, late_odds))
    subject = np.concatenate([everyone, early[0], late[0]])
    time = np.concatenate([np.zeros(n), early[1], CHANGE + late[1]])
    z = 1.0 * (rng.random(len(time)) < 1 / (1 + np.where(time <= CHANGE, 4, late_odds)))
    who, when = poisson_times(rng, 0.5 * np.exp(0.5) * frailty, end)
    marks = pd.concat(
        [
            pd.DataFrame({"id": subject, "stop": time, "next": z})[time < end[subject]],
            pd.DataFrame({"id": who, "stop": when, "chance": np.where(when <= CHANGE, 0.2, 1)}),
            pd.DataFrame({"id": everyone, "stop": end}),
        ]
    ).sort_values(["id", "stop"], kind="stable", ignore_index=True)
    marks = marks.assign(start=marks.stop.shift(), z=marks["next"].ffill().shift())
    marks = marks[marks.stop > 0]
    event = rng.random(len(marks)) < marks.chance * np.exp(0.5 * (marks.z - 1))
    return read_simulated(marks.assign(event=event))
