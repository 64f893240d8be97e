"""Data with visits, in the analyses that need intervals, against a table made by hand."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, same, visits

import eejax as ee

RNG, N = np.random.default_rng(1), 150
PEOPLE = pd.DataFrame({"id": range(N), "end": RNG.uniform(2.2, 3, N), "age": RNG.normal(size=N)})
LABS = pd.DataFrame({"id": np.repeat(range(N), 3), "time": np.tile([0.0, 1, 2], N)})
LABS["lab"] = RNG.normal(size=3 * N)
LABS["drug"] = 1 * (RNG.logistic(size=3 * N) < LABS.lab)
ATTACKS = pd.DataFrame({"id": RNG.integers(N, size=300), "time": RNG.uniform(0, 2.1, 300)})
ENDS = PEOPLE.rename(columns={"end": "time"})
AWAY = pd.DataFrame({"id": [3], "from": [2.1], "to": [2.15]})


def by_hand():
    stops = pd.concat([ATTACKS.assign(event=1), LABS[LABS.time > 0], ENDS])
    stops = stops[["id", "time", "event"]].sort_values("time")
    stops["start"] = stops.groupby("id").time.shift(fill_value=0.0)
    labs = LABS.sort_values("time")
    rows = pd.merge_asof(stops, labs, "time", by="id", allow_exact_matches=False)
    return intervals(rows.merge(PEOPLE).fillna({"event": 0}), stop="time")


def from_tables():
    return ee.EventData.from_tables(PEOPLE, ATTACKS, LABS, id="id", time="time", end="end")


def from_one_table():
    parts = ATTACKS.assign(kind=1), LABS.assign(kind=2), ENDS.assign(kind=0)
    return visits(pd.concat(parts, ignore_index=True))


def weighted(events, **options):
    weights = ee.treatment_weights(events, "drug", "lab + age", at=[0, 1, 2])
    return ee.fit_rates(events, "drug", row_weights=weights, **options)


ANALYSES = {
    "split": lambda x: ee.fit_rates(x.split(1.5), "lab:C(period) + age"),
    "numbered": lambda x: ee.fit_rates(x.by_event_number(2, clock="gap"), "lab + age"),
    "excluded": lambda x: ee.fit_rates(x.exclude(AWAY, id="id", start="from", stop="to"), "lab"),
    "weighted": weighted,
    "carried": lambda x: weighted(x, covariates=ee.CarryForward()),
}


@pytest.mark.parametrize("layout", [from_tables, from_one_table])
@pytest.mark.parametrize("name", ANALYSES)
def test_covariates_are_carried_forward(name, layout):
    fit = ANALYSES[name](layout())
    same(fit, ANALYSES[name](by_hand()))
    assert "carried forward" in " ".join(fit.summary().split())


def test_unused_columns_do_not_matter():
    parts = ATTACKS.assign(kind=1), LABS.assign(kind=2), ENDS.assign(kind=0)
    rows = pd.concat(parts, ignore_index=True)
    unused = pd.DataFrame([[0, 0, b"caf\xe9", 0]] * len(rows), columns=["x", "x", "note", "self"])
    split = ANALYSES["split"]
    same(split(visits(pd.concat([rows, unused], axis=1))), split(by_hand()))


def test_a_kernel_is_refused_where_they_must_be_carried():
    with pytest.raises(ee.DataError, match=r"have been carried forward.*leave it out"):
        weighted(from_tables(), covariates=ee.Kernel())


def test_weights_are_cut_at_their_percentiles():
    events = by_hand()
    weights = ee.treatment_weights(events, "drug", "lab", at=[0, 1, 2])
    low, high = weights.params.quantile([0.05, 0.95])
    cut = weights.transform(lambda w: jnp.clip(w, *jnp.quantile(w, jnp.array([0.05, 0.95]))))
    close(cut.params, weights.params.clip(low, high))
    fixed = weights.transform(lambda w: jnp.clip(w, low, high))
    found, expected = (ee.fit_rates(events, "drug", row_weights=x) for x in (cut, fixed))
    close(found.params, expected.params)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=0.05)
    with pytest.raises(ee.DataError, match="keeps their order"):
        ee.fit_rates(events, "drug", row_weights=weights.transform(lambda w: w[::-1]))
