"""What a regression of counts can tell is wrong: its offset, its rate, and its reference level."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, same

import eejax as ee


def trial(fall, leaving, n=600, frail_leave=False):
    """No effect of the arm, a rate of 3 exp(-fall t), and a hazard of leaving in each arm."""
    rng, arm = np.random.default_rng(0), np.arange(n) % 2
    frailty = rng.gamma(2, 0.5, n)
    end = np.minimum(rng.exponential(1 / np.take(leaving, arm) / frailty**frail_leave), 3)
    who = np.repeat(np.arange(n), rng.poisson(3 * frailty * end))
    times = pd.DataFrame({"id": who, "t": end[who] * rng.random(len(who))})
    times = times[rng.random(len(who)) < np.exp(-fall * times.t)]
    people = pd.DataFrame({"id": range(n), "arm": arm, "end": end, "half": np.arange(n) < n / 2})
    return ee.EventData.from_tables(people, times, id="id", time="t", end="end")


@pytest.mark.parametrize(
    "analyse",
    [
        lambda x: ee.fit_counts(x, "arm"),
        lambda x: ee.fit_counts(x, "arm", family="poisson").marginal("arm"),
        lambda x: ee.impute_dropouts(x, "arm", treatment="arm", horizon=3),
        lambda x: ee.subgroups(x, "arm", "half", model="negative_binomial"),
    ],
)
def test_a_falling_rate_with_unequal_follow_up_is_warned_of(analyse):
    with pytest.warns(ee.EejaxWarning, match="not constant.*biases the ratio of 'arm.*fit_rates"):
        result = analyse(trial(1, (0.1, 0.8)))
    assert "rate is not constant" in " ".join(result.summary().split())


def test_the_rate_model_removes_that_bias():
    events = trial(1, (0.1, 0.8))
    with pytest.warns(ee.EejaxWarning):
        assert ee.fit_counts(events, "arm").pvalues["arm"] < 0.001
    assert ee.fit_rates(events, multiplicative="arm").pvalues["arm"] > 0.01
    ee.subgroups(events, "arm", "half", model="rates")


@pytest.mark.parametrize(
    "events",
    [
        lambda: trial(0, (0.1, 0.8)),
        lambda: trial(1, (0.5, 0.5), n=3000),
        lambda: trial(0, (0.1, 0.8), frail_leave=True),
    ],
)
def test_either_alone_raises_no_alarm(events):
    assert "not constant" not in ee.fit_counts(events(), "arm").summary()


PEOPLE = pd.DataFrame({"id": range(60), "arm": np.arange(60) % 2, "y": np.arange(60) ** 2 % 7})


def with_ends(end):
    return ee.EventData.from_counts(PEOPLE.assign(end=end), id="id", count="y", end="end")


@pytest.mark.parametrize("end", [100 + 5 * PEOPLE.id, 0 * PEOPLE.id + 182, 181 + PEOPLE.id % 3])
def test_an_offset_of_time_is_refused_in_any_unit(end):
    for offset in (end, end / 7, (end / 365.25).round(3), np.ceil(end / 30.4)):
        with pytest.raises(ee.DataError, match=r"counts twice\. Leave out offset=.*from_counts"):
            ee.fit_counts(with_ends(end), "arm", offset=np.log(offset))
    expected = np.log(PEOPLE.y.sum() / np.sum(end**2))
    close(ee.fit_counts(with_ends(end * end), "1", family="poisson").params, [expected])
    for other in (-np.log(end), 0 * end, 0 * end + np.log(3), PEOPLE.id / 60):
        ee.fit_counts(with_ends(end), "arm", offset=other)


@pytest.mark.parametrize("number", [1, 3])
def test_an_offset_of_the_whole_follow_up_is_refused_after_a_cut(number):
    table = load("cgd").assign(log_time=lambda t: np.log(t.groupby("id").stop.transform("max")))
    events = intervals(table).by_event_number(number)
    with pytest.raises(ee.DataError, match="counts twice"):
        ee.fit_rates(events, multiplicative="treat", offset="log_time")
    other = ee.fit_rates(events, multiplicative="treat", offset=np.log(table.weight))
    assert other.params.item() < 0


TABLE = load("deaths").eval("dose = id % 3")
TABLE["group"] = TABLE.dose.map({0: "High", 1: "Low", 2: "Placebo"})


def analyses(table, formula, column):
    events = intervals(table, terminal="death")
    yield ee.fit_counts(events, formula).marginal(column).versus()
    yield ee.impute_dropouts(events, formula, treatment=column, horizon=3, delta=2)


@pytest.mark.parametrize(
    ("term", "order"),
    [
        ("C(group, contr.treatment('Low'))", ["Low", "High", "Placebo"]),
        ("C(group, contr.SAS)", ["Placebo", "High", "Low"]),
        ("C(group, levels=['Placebo', 'Low', 'High'])", ["Placebo", "Low", "High"]),
        ("C(group, contr.sum, levels=['Low', 'Placebo', 'High'])", ["Low", "Placebo", "High"]),
        ("C(group, contr.helmert)", ["High", "Low", "Placebo"]),
        ("C(group, [[1, 0], [0, 0], [0, 1]])", ["Low", "High", "Placebo"]),
        ("I(group == 'High') + I(group == 'Low')", ["Placebo", "High", "Low"]),
        ("C(dose, contr.treatment(2))", [2, 0, 1]),
        ("C(arm, contr.treatment(base=1))", [1, 0]),
        ("I(1 - arm)", [1, 0]),
        ("center(arm)", [0, 1]),
    ],
)
def test_the_formula_sets_the_reference_as_a_categorical_does(term, order):
    column = next(x for x in ("group", "dose", "arm") if x in term)
    ordered = TABLE.assign(**{column: pd.Categorical(TABLE[column], order)})
    pairs = analyses(TABLE, f"{term} + x", column), analyses(ordered, f"{column} + x", column)
    for found, expected in zip(*pairs, strict=True):
        same(found, expected, 1e-6)
        assert list(found.params.index) == list(expected.params.index)
    assert f"against {column} = {order[0]}." in " ".join(found.summary().split())


def test_terms_that_disagree_on_the_reference_are_refused():
    events, coded = intervals(TABLE), "C(group, contr.treatment('Low'))"
    with pytest.raises(ee.DataError, match="different reference levels: 'High', 'Low'"):
        ee.fit_counts(events, f"group + {coded}:x").marginal("group")
    for formula in (f"{coded} * x", f"{coded} + group:x"):
        assert ee.fit_counts(events, formula).marginal("group").params.index[0] == "Low"
