"""A death at entry counts, in every constructor and through every reshaping."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, same

import eejax as ee

RNG, N = np.random.default_rng(3), 80
# Six die on day 0, and four are censored then.
PEOPLE = pd.DataFrame(
    {
        "id": range(N),
        "stop": np.append(np.zeros(10), RNG.integers(4, 30, N - 10)),
        "dead": np.append(np.arange(10) < 6, RNG.random(N - 10) < 0.4),
        "arm": np.arange(N) % 3 == 0,
    }
)
OWN = PEOPLE.loc[PEOPLE.index.repeat(RNG.poisson(PEOPLE.stop / 8 * RNG.gamma(1, size=N)))]
ATTACKS = OWN.assign(stop=RNG.uniform(1, OWN.stop), dead=False)
ROWS = pd.concat([ATTACKS.assign(event=1), PEOPLE.assign(event=0)]).sort_values(["id", "stop"])
ROWS = ROWS.assign(start=ROWS.groupby("id").stop.shift(fill_value=0)).reset_index(drop=True)
NAMES, TIMES = {"id": "id", "terminal": "dead"}, [0, 3, 10, 20]
BUILDS = {
    "intervals": lambda **x: intervals(ROWS, terminal="dead", **x),
    "one row": lambda **x: ee.EventData.from_intervals(PEOPLE, stop="stop", **NAMES, **x),
    "events": lambda **x: ee.EventData.from_events(ROWS, time="stop", event="event", **NAMES, **x),
    "visits": lambda **x: ee.EventData.from_visits(ROWS, time="stop", kind="event", **NAMES, **x),
    "tables": lambda **x: ee.EventData.from_tables(
        PEOPLE, ATTACKS[["id", "stop"]], time="stop", end="stop", **NAMES, **x
    ),
    "counts": lambda: ee.EventData.from_counts(PEOPLE.assign(n=0), count="n", end="stop", **NAMES),
}
EVENTS = BUILDS["intervals"]()
# The same order of times, with no interval of length zero.
LATER = intervals(ROWS.assign(stop=ROWS.stop.clip(lower=1e-7)), terminal="dead")


def product_limit(people, times):
    days = np.unique(people.stop)
    steps = [1 - people.dead[people.stop == x].sum() / (people.stop >= x).sum() for x in days]
    return [np.prod(steps, where=days <= time) for time in times]


def alive(events, times=TIMES):
    return ee.survival_function(events, times=times).params


@pytest.mark.parametrize("name", BUILDS)
def test_every_constructor_counts_it(name):
    events = BUILDS[name]()
    close(alive(events), product_limit(PEOPLE, TIMES), 1e-12)
    assert "6 deaths at entry" in events.summary() and "nothing" in events.summary()
    assert events.at_risk([0, 1]).to_numpy().tolist() == [[80, 70]]
    close(events.time_at_risk, PEOPLE.stop.sum(), 1e-8)
    if name != "counts":
        moved = BUILDS[name](entry_delay=0.5)
        close(alive(moved, [0.5, 10]), product_limit(PEOPLE, [0, 10]), 1e-12)
        assert moved.time_at_risk == PEOPLE.stop.sum() + 5


def test_bladder_matches_survfit():
    """R survival: survfit(Surv(stop, status > 1) ~ 1) on each patient's last row."""
    trial = ee.datasets.bladder()
    events = intervals(trial, event=trial.status == 1, terminal=trial.status > 1)
    curve = ee.survival_function(events, times=[0, 12, 36])
    close(curve.params, [0.99152542, 0.92034861, 0.76864726])
    close(curve.bse, [0.00843859, 0.02551176, 0.04331305])


@pytest.mark.parametrize("bounds", [(-2, 0.5), (0, 0.5), (-2, 0), (0.25, 0.5)])
def test_excluded_periods_keep_it(bounds):
    stays = pd.DataFrame({"id": range(N), "a": bounds[0], "b": bounds[1]})
    events = EVENTS.exclude(stays, id="id", start="a", stop="b")
    close(alive(events), product_limit(PEOPLE, TIMES), 1e-12)


def test_a_death_counts_though_all_of_follow_up_is_excluded():
    stays = PEOPLE[~PEOPLE.id.isin(ATTACKS.id)].assign(start=0)
    events = EVENTS.exclude(stays, id="id", start="start", stop="stop")
    close(alive(events), product_limit(PEOPLE, TIMES), 1e-12)


def test_a_gap_elsewhere_raises_no_alarm():
    stay = pd.DataFrame({"id": [79], "a": 0.25, "b": 0.5})
    events = EVENTS.exclude(stay, id="id", start="a", stop="b")
    same(*(ee.mean_function(x, times=10) for x in (events, EVENTS)))


def test_split_and_subset_keep_it():
    close(alive(EVENTS.split([2, 10])), product_limit(PEOPLE, TIMES), 1e-12)
    close(alive(EVENTS.subset("not arm")), product_limit(PEOPLE[~PEOPLE.arm], TIMES), 1e-12)


def numbered(clock):
    return lambda x: ee.fit_rates(
        x.with_death_as_event().by_event_number(2, clock=clock), multiplicative="arm"
    )


ANALYSES = {
    "mean": lambda x: ee.mean_function(x, by="arm", times=[5, 15]),
    "restricted": lambda x: ee.restricted_mean(x, horizon=15, by="arm"),
    "incidence": lambda x: ee.cumulative_incidence(x, times=[5, 15]),
    "marginal": lambda x: ee.fit_marginal_mean(x, "arm", tau=20),
    "pseudo": lambda x: ee.fit_pseudo(x, "arm", times=[5, 15]),
    "wins": lambda x: ee.win_ratio(x, "arm"),
    "counts": lambda x: ee.fit_counts(x, "arm"),
    "composite counts": lambda x: ee.fit_counts(x.with_death_as_event(), "arm"),
    "frailty": lambda x: ee.fit_frailty(x, "arm", death="arm", power=1),
    **{clock: numbered(clock) for clock in ("total", "gap", "marginal")},
}


@pytest.mark.parametrize("name", ANALYSES)
def test_models_see_a_death_just_after_entry(name):
    same(ANALYSES[name](EVENTS), ANALYSES[name](LATER), 1e-5)


@pytest.mark.parametrize("event_rows", [[(0, 1, True)], [(0, 1, False), (0, 0, True)]])
def test_an_event_at_entry_still_needs_a_delay(event_rows):
    own = pd.DataFrame(event_rows, columns=["stop", "event", "dead"]).assign(id=99, start=0)
    table = pd.concat([ROWS, own], ignore_index=True)
    with pytest.raises(ee.DataError, match=r"very start \(subject 99\).*entry_delay"):
        intervals(table, terminal="dead")
    events = intervals(table, terminal="dead", entry_delay=0.5)
    assert events.n_events == len(ATTACKS) + 1
    close(alive(events, [1]), [1 - 7 / 81])


def test_a_death_after_no_time_at_risk_is_not_lost():
    own = pd.DataFrame({"id": 99, "start": [0, 3], "stop": [0, 3], "event": 0, "dead": [0, 1]})
    with pytest.raises(ee.DataError, match=r"death outside follow-up \(subject 99\)"):
        intervals(pd.concat([ROWS.astype({"dead": int}), own]), terminal="dead")


def test_a_delay_does_not_depend_on_the_order_of_rows():
    """A second event on a later day has a row of length zero, as the event at entry has."""
    rows = pd.DataFrame(
        {"id": 1, "start": [5, 0, 0, 5], "stop": [5, 0, 5, 9], "event": [1, 1, 1, 0]}
    )
    events = intervals(rows, entry_delay=0.5)
    assert (events.n_events, events.time_at_risk) == (3, 9)
