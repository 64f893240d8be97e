"""The data of the benchmarks."""

from pathlib import Path

import numpy as np
import pandas as pd

import eejax as ee

ROOT = Path(__file__).resolve().parents[1]
RESTRICTED = ROOT.parent / "shared" / "data"
TERMS = [f"x{k}" for k in range(1, 6)]


def trial(n, deaths=False, first=False):
    """Five covariates and about four rows per subject, in continuous time; or each one's first."""
    if first:
        return trial(n, deaths).drop_duplicates("id")
    rng = np.random.default_rng(n)
    x = np.column_stack([rng.integers(2, size=(n, 2)), rng.normal(size=(n, 3))])
    rate = 1.2 * np.exp(x @ [0.3, -0.3, 0.1, 0.1, -0.1])
    death = rng.exponential(10, n) if deaths else None
    people, end = pd.DataFrame(x, columns=TERMS), rng.uniform(0, 5, n)
    return ee.simulate.recurrent_events(
        people, rate, end=end, death=death, frailty_variance=0.5, seed=rng
    )


def bladder():
    table = ee.datasets.bladder().query("stop > start")
    arms = pd.get_dummies(table.treatment, drop_first=True, dtype=int)
    terms = pd.concat([arms, table[["number", "size"]]], axis=1).set_axis(TERMS[:4], axis=1)
    return table[["id", "start", "stop"]].assign(event=1 * (table.status == 1)).join(terms)


def readmission():
    return pd.read_csv(RESTRICTED / "readmission.csv").rename(
        columns={"t.start": "start", "t.stop": "stop"}
    )


def rectime_table():
    return pd.read_csv(RESTRICTED / "rectime_simdata.csv").rename(columns={"type": "kind"})


def read(table):
    terminal = "death" if "death" in table else None
    columns = {role: role for role in ("id", "start", "stop", "event")}
    return ee.EventData.from_intervals(table, **columns, terminal=terminal)


def switching_table(n):
    """Four periods, in each of which treatment follows a marker."""
    rng, previous, parts = np.random.default_rng(0), np.zeros(n), []
    illness = rng.normal(size=n)
    for k in range(4):
        marker = 0.7 * illness - 0.4 * previous + rng.normal(0, 0.7, n)
        treated = 1 * (rng.logistic(size=n) < 0.6 * marker + previous - 0.7)
        people = {"treated": treated, "previous": previous, "marker": marker}
        part = ee.simulate.recurrent_events(
            people, np.exp((illness - treated) / 2) / 2, end=1, seed=rng
        )
        parts.append(part.assign(start=part.start + k, stop=part.stop + k))
        previous = treated
    return pd.concat(parts).sort_values(["id", "start"], ignore_index=True)
