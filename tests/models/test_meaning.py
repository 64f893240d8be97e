"""A result says what it is, and covariates from visits mean what users expect."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, invented_trial, same

import eejax as ee

RNG, N = np.random.default_rng(3), 80
PEOPLE = pd.DataFrame(
    {"id": range(N), "z": RNG.integers(2, size=N) * 1.0, "site": np.arange(N) % 2, "end": 30}
)


def occasions(each):
    rows = pd.DataFrame({"id": np.repeat(range(N), each), "t": RNG.integers(1, 31, N * each)})
    return rows.drop_duplicates(ignore_index=True).assign(x=lambda t: RNG.uniform(size=len(t)))


ATTACKS, LABS = occasions(3), occasions(6)


def tables(people=PEOPLE, attacks=ATTACKS, labs=LABS, **options):
    return ee.EventData.from_tables(people, attacks, labs, id="id", time="t", end="end", **options)


def one_table(people, attacks, labs):
    ends = people[["id"]].assign(t=30, kind=0)
    rows = pd.concat([attacks.assign(kind=1), labs.assign(kind=2), ends]).merge(people)
    return ee.EventData.from_visits(rows, id="id", time="t", kind="kind")


@pytest.mark.filterwarnings("ignore:The fitted rate is negative")
@pytest.mark.parametrize("build", [tables, one_table])
@pytest.mark.parametrize("method", [ee.Kernel(5), ee.Interpolate()])
def test_a_subject_without_a_fixed_covariate_goes_with_their_time_at_risk(build, method):
    def fit(*parts, **options):
        return ee.fit_rates(build(*parts), additive="z + x", covariates=method, **options)

    lacking = PEOPLE.assign(z=PEOPLE.z.mask(PEOPLE.id >= 40))
    dropped = fit(lacking, ATTACKS, LABS, missing="drop")
    complete = fit(*(part[part.id < 40] for part in (PEOPLE, ATTACKS, LABS)))
    same(dropped, complete)
    same(dropped.baseline(20), complete.baseline(20))
    assert "40 subjects without 'z'" in dropped.summary()
    with pytest.raises(ee.DataError, match="'z' has missing values"):
        fit(lacking, ATTACKS, LABS)


def test_events_that_lack_a_value_still_count():
    events = tables(attacks=ATTACKS.assign(x=ATTACKS.x.mask(ATTACKS.index % 2 == 0)))
    fit = ee.fit_rates(events, multiplicative="x", covariates=ee.Kernel(5), missing="drop")
    close(fit.predict({"x": 0.5}, 30).params, [len(ATTACKS) / N], 0.1)


@pytest.mark.parametrize("regular_only", [False, True])
def test_carrying_forward_matches_tmerge_and_coxph(regular_only):
    rng = np.random.default_rng(7)
    table = invented_trial(rng)
    labs = pd.concat(
        [pd.DataFrame({"id": range(90), "t": t, "lab": rng.normal(size=90)}) for t in (0, 3, 6)]
    )
    attacks = table.loc[table.event == 1, ["id", "stop"]].rename(columns={"stop": "t"})
    events = tables(table.drop_duplicates("id")[["id"]].assign(end=10), attacks, labs)
    fit = ee.fit_rates(events, multiplicative="lab", covariates=ee.CarryForward(regular_only))
    close([*fit.params, *fit.bse], [0.0521, 0.0756], 5e-5)
    with pytest.raises(ee.DataError, match=r"'lab' is measured at visits.*CarryForward\(\)"):
        ee.fit_rates(events, multiplicative="lab", missing="drop")


@pytest.mark.parametrize("build", [tables, one_table])
def test_carrying_forward_equals_a_row_for_each_day(build):
    """With ties, two values measured at different visits, and time before the first of them."""
    labs = LABS.assign(y=RNG.normal(size=len(LABS))).sort_values("t")
    labs = labs.assign(x=labs.x.mask(labs.index % 3 == 0), y=labs.y.mask(labs.index % 3 == 1))
    attacks = ATTACKS[["id", "t"]]
    days = PEOPLE.merge(pd.DataFrame({"stop": range(1, 31)}), how="cross").sort_values("stop")
    for name in "xy":
        known = labs[["id", "t", name]].dropna().rename(columns={"t": "stop"})
        days = pd.merge_asof(days, known, on="stop", by="id", allow_exact_matches=False)
    happened = pd.MultiIndex.from_frame(days[["id", "stop"]]).isin(
        pd.MultiIndex.from_frame(attacks)
    )
    daily = intervals(days.assign(start=days.stop - 1, event=happened))
    model = {"multiplicative": "x * y + z", "strata": "site", "missing": "drop"}
    events, carried = build(PEOPLE, attacks, labs), ee.CarryForward()
    found, expected = (
        ee.fit_rates(events, covariates=carried, **model),
        ee.fit_rates(daily, **model),
    )
    same(found, expected)
    close(found.residuals(), expected.residuals())
    with pytest.raises(ee.DataError, match="before a first measurement"):
        ee.fit_rates(events, multiplicative="x", covariates=carried)


def test_a_contradiction_is_named_when_its_column_is_used():
    attacks = ATTACKS.merge(PEOPLE[["id", "z"]]).assign(z=lambda t: t.z.mask(t.id == 4, 7))
    events = tables(attacks=attacks, labs=None)
    ee.fit_rates(events, multiplicative="site")
    for use in ({"multiplicative": "z"}, {"multiplicative": "site", "strata": "z"}):
        with pytest.raises(ee.DataError, match=r"'z' of the events contradicts.*subject 4\b"):
            ee.fit_rates(events, **use)


def flat(result):
    return " ".join(result.summary().split())


def test_with_gaps_the_mean_function_is_called_a_rate_while_at_risk():
    events = tables(PEOPLE.assign(dead=PEOPLE.id < 4), labs=None, terminal="dead")
    assert "the mean count in everyone" in flat(ee.mean_function(events, times=20))
    periods = pd.DataFrame({"id": range(9), "on": 4.2, "off": 4.8})
    gaps = events.exclude(periods, id="id", start="on", stop="off")
    summary = flat(ee.mean_function(gaps, times=20))
    assert summary.startswith("Cumulative rate while at risk") and "Gaps: 9 subjects" in summary
    assert "allowed for: the mean count" not in summary
    assert "at risk throughout" in flat(ee.fit_rates(gaps, multiplicative="z").baseline(20))


def test_summaries_state_the_assumption_on_censoring_and_the_null():
    events = tables(labs=None)
    effect = ee.causal_effect(events, treatment="z", propensity="site", method="iptw")
    fit = ee.fit_rates(events, multiplicative="z")
    assert "given the covariates" in flat(fit) and "against 0, which is a ratio of 1" in flat(fit)
    assert "within each level of z" in flat(effect) and "each estimate against 0." in flat(effect)
    assert "against 1." in flat(effect.ratio) and "p tests" not in flat(effect.treated)
    assert "within each group" in flat(ee.pseudo_score_test(events, by="z"))
    assert "all of them 0" in flat(fit.wald_test("z"))


@pytest.mark.filterwarnings("ignore:The fitted rate is negative")
def test_an_additive_link_that_depends_on_the_unit_of_time_says_so():
    events = intervals(invented_trial())
    assert "depends on that unit" in flat(ee.fit_rates(events, additive="arm", additive_link="exp"))
    assert "depends on that unit" not in flat(ee.fit_rates(events, additive="arm"))
