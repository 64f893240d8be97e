"""Values reach the subject that they belong to, whatever the ids and the order of the rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, intervals, random_intervals, same

import eejax as ee

RNG, N = np.random.default_rng(1), 80
PEOPLE = pd.DataFrame(
    {
        "id": RNG.permutation(N),
        "x": RNG.normal(size=N),
        "arm": np.arange(N) % 2,
        "site": RNG.integers(25, size=N),
        "weight": RNG.uniform(0.5, 2, N),
        "end": RNG.uniform(2, 3, N),
        "dead": RNG.random(N) < 0.3,
        "old": np.arange(N) < N / 2,
    }
)
EPISODES = pd.DataFrame({"id": np.repeat(PEOPLE.id, RNG.poisson(2, N)).to_numpy()})
EPISODES["t"] = RNG.uniform(0, 2, len(EPISODES))


def tables(people=PEOPLE, episodes=EPISODES, **options):
    options = {"end": "end", "terminal": "dead"} | options
    return ee.EventData.from_tables(people, episodes, id="id", time="t", **options)


def by_id(name, table=PEOPLE):
    return table.drop_duplicates("id").set_index("id")[name].sort_index()


def rates(events, **options):
    return ee.fit_rates(events, multiplicative="x", **options)


CALLS = {
    "weights": lambda e, c: rates(e, weights=c("weight")),
    "cluster": lambda e, c: rates(e, cluster=c("site")),
    "strata": lambda e, c: rates(e, strata=c("arm")),
    "offset": lambda e, c: ee.fit_counts(e, "x", family="poisson", offset=c("weight")),
    "by": lambda e, c: ee.mean_function(e, by=c("arm"), times=1.5),
    "treatment": lambda e, c: ee.causal_effect(e, treatment=c("arm"), method="naive", times=1.5),
    "censoring": lambda e, c: ee.fit_marginal_mean(e, "x", censoring=c("arm")),
    "subgroups": lambda e, c: ee.subgroups(e, c("arm"), c("old")),
    "subset": lambda e, c: rates(e.subset(c("dead")), weights=c("weight")),
    "bootstrap": lambda e, c: rates(e).bootstrap(5, seed=1, strata=c("arm")),
}


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_series_by_id_is_the_column(call, text):
    people, episodes = (
        x.assign(id="P" + x.id.astype(str)) if text else x for x in (PEOPLE, EPISODES)
    )
    events = tables(people, episodes)
    expected = call(events, lambda name: name)
    same(call(events, lambda name: by_id(name, people)), expected, 1e-10)
    same(call(events, lambda name: people[name]), expected, 1e-10)


def test_the_weights_of_an_effect_go_to_their_subjects():
    effect = ee.causal_effect(tables(), treatment="arm", propensity="x", method="iptw", times=1)
    column = PEOPLE.assign(ipw=PEOPLE.id.map(effect.weights))
    same(rates(tables(), weights=effect.weights), rates(tables(column), weights="ipw"))


def test_constructors_take_a_series_by_id():
    same(
        *(ee.mean_function(x) for x in (tables(end=by_id("end"), terminal=by_id("dead")), tables()))
    )
    table = random_intervals(1, 40, whole=True).sample(frac=1, random_state=0)
    died, weight = table.groupby("id").death.max(), by_id("weight", table)
    same(
        ee.mean_function(intervals(table, terminal=died), weights=weight),
        ee.mean_function(intervals(table, terminal="death"), weights="weight"),
    )
    with pytest.raises(ee.DataError, match="event= needs a value for each row"):
        intervals(table, event=died)


def test_a_series_that_has_the_ids_of_the_rows_is_taken_row_by_row():
    table = random_intervals(1, 40)
    columns = table.set_index("id")
    events = intervals(table, event=columns.event, terminal=columns.death)
    same(ee.mean_function(events), ee.mean_function(intervals(table, terminal="death")))


def test_a_series_that_cannot_be_matched_by_id():
    weight = by_id("weight")
    for given, words in (
        (weight.drop(7), r"'weight' has missing values \(subject 7\)"),
        (pd.concat([weight, weight.loc[[7]]]), "several values for 7"),
        (weight.rename(index=str), "labels of one type"),
    ):
        with pytest.raises(ee.DataError, match=words):
            rates(tables(), weights=given)


def mean(theta, data, w):
    return w @ (data["x"] - theta)


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, dict])
def test_your_own_equation_takes_a_series_by_id(form):
    data = form({name: PEOPLE[name].to_numpy() for name in ("id", "x")})
    fit = ee.solve(mean, data, 0.0, weights=by_id("weight"))
    close(fit.theta, np.average(PEOPLE.x, weights=PEOPLE.weight))


def test_a_series_by_id_among_the_data_must_be_in_their_order():
    with pytest.raises(ee.DataError, match=r"another order than data\['id'\]"):
        ee.solve(mean, {"id": PEOPLE.id, "x": by_id("x")}, 0.0)


def difference(whole, part, **options):
    fits = {"a": ee.solve(mean, whole, 0.0, **options), "b": ee.solve(mean, part, 0.0, **options)}
    return ee.joint(**fits).contrast("a: theta - b: theta").bse.item()


def test_fits_of_different_lengths_are_joined_only_by_their_labels():
    late = PEOPLE[N // 2 :]
    for part in (late, PEOPLE.head(N // 2)):
        influence = (PEOPLE.x - PEOPLE.x.mean()) / N
        influence = influence.sub((part.x - part.x.mean()) / len(part), fill_value=0)
        close(difference(PEOPLE, part), np.linalg.norm(influence))
    for unlabelled in (
        lambda t: t.reset_index(drop=True),
        lambda t: {name: t[name].to_numpy() for name in t},
        lambda t: pl.DataFrame({name: t[name].to_numpy() for name in t}),
    ):
        whole, part = unlabelled(PEOPLE), unlabelled(late)
        with pytest.raises(ee.DataError, match=r"80 rows and b has 40.*cluster="):
            difference(whole, part)
        close(difference(whole, part, cluster="id"), difference(PEOPLE, late))


@pytest.mark.parametrize(
    ("stray", "words"),
    [
        ("unk", "'male', 'unk'. If 'unk' means missing"),
        ("Male", "differ only in case"),
        ("x", "'x'"),
    ],
)
def test_a_column_that_changes_shows_its_values(stray, words):
    table = random_intervals(1, 40, whole=True).assign(sex=lambda t: np.where(t.arm, "male", "f"))
    table.loc[table.index[table.id == 3][-1], "sex"] = stray
    with pytest.raises(
        ee.DataError, match=f"changes within a subject.*subject 3 it holds.*{words}"
    ):
        ee.fit_counts(intervals(table), "sex")
    with pytest.raises(ee.DataError, match=f"'{stray}'"):
        ee.mean_function(intervals(table, terminal="death"), by="sex")
