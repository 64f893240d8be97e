"""Times in single precision give what they give in double."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, intervals, random_intervals, same

import eejax as ee

TABLE = random_intervals(5, 80, whole=True).assign(
    start=lambda t: 4 * t.start, stop=lambda t: 4 * t.stop
)
DAYS = np.arange(3.0, 16)
BOTH = ["start", "stop"]
FORMS = {
    "numpy": lambda t: t.astype(dict.fromkeys(BOTH, "float32")),
    "nullable": lambda t: t.astype(dict.fromkeys(BOTH, "Float32")),
    "arrow": lambda t: t.astype(dict.fromkeys(BOTH, "float32[pyarrow]")),
    "polars": lambda t: pl.from_pandas(t).cast(dict.fromkeys(BOTH, pl.Float32)),
    "start only": lambda t: t.astype({"start": "float32"}),
    "stop only": lambda t: t.astype({"stop": "float32"}),
}
UNITS = pytest.mark.parametrize("unit", [10, 365.25])


def scaled(unit):
    return TABLE.assign(start=TABLE.start / unit, stop=TABLE.stop / unit)


@UNITS
@pytest.mark.parametrize("form", FORMS)
def test_curves_and_numbers_at_risk(form, unit):
    events, times = intervals(FORMS[form](scaled(unit))), DAYS / unit
    expected = ee.mean_function(intervals(TABLE), times=DAYS)
    at_risk = [((TABLE.start < day) & (day <= TABLE.stop)).sum() for day in DAYS]
    for asked in (times, times.astype("float32"), times.astype("float32").tolist()):
        same(ee.mean_function(events, times=asked), expected)
        assert events.at_risk(asked).iloc[0].tolist() == at_risk


def stay(events, unit):
    periods = pd.DataFrame({"id": TABLE.id, "a": TABLE.stop / unit, "b": (TABLE.stop + 0.5) / unit})
    return events.exclude(periods.astype({"a": "float32"}), id="id", start="a", stop="b")


ANALYSES = {
    "tau": lambda x, t, _: ee.fit_rates(x, multiplicative="arm", tau=t),
    "split": lambda x, t, _: ee.fit_rates(x.split(t), multiplicative="arm:C(period)"),
    "pseudo": lambda x, t, _: ee.fit_pseudo(x, "arm", times=[t]),
    "gap": lambda x, t, _: ee.mean_function(x.by_event_number(2, clock="gap"), times=t / 2),
    "exclude": lambda x, t, unit: ee.mean_function(stay(x, unit), times=t),
}


@UNITS
@pytest.mark.parametrize("name", ANALYSES)
def test_models(name, unit):
    analyse, events = ANALYSES[name], intervals(FORMS["numpy"](scaled(unit)))
    for day in (8, 10, 12, 14):
        same(analyse(events, day / unit, unit), analyse(intervals(TABLE), day, 1))


@UNITS
def test_an_origin_of_numbers(unit):
    entry = 2000 + TABLE.id / unit
    table = scaled(unit).assign(start=lambda t: t.start + entry, stop=lambda t: t.stop + entry)
    events = intervals(table.assign(entry=entry).astype("float32"), origin="entry")
    same(
        ee.mean_function(events, times=DAYS / unit), ee.mean_function(intervals(TABLE), times=DAYS)
    )


def test_a_request_in_single_precision_for_data_in_double():
    found = ee.mean_function(intervals(scaled(10)), times=(DAYS / 10).astype("float32"))
    same(found, ee.mean_function(intervals(TABLE), times=DAYS))


@pytest.mark.parametrize(
    "times",
    [[1e-4, 2e-4, 9000.7], [1000, 1000 + 2**-14, 1001], [2**24 - 2, 2**24 - 1, 2**24]],
    ids=["small beside large", "neighbours", "whole"],
)
@pytest.mark.filterwarnings("ignore:Follow-up starts at 0")
def test_distinct_times_stay_distinct(times):
    table = pd.DataFrame({"id": range(30), "stop": np.float32(times).repeat(10), "event": 1})
    events = intervals(table, start=None)
    assert events.at_risk(times).iloc[0].tolist() == [30, 20, 10]
    close(ee.cumulative_incidence(events, times=times[:2]).params, [1 / 3, 2 / 3])
