"""Visits and events that lack a value must not bias what is left."""

import numpy as np
import pytest
from helpers import close, intervals, load, visits

import eejax as ee

TABLE = ee.simulate.Lyu(1000).table(2).eval("arm = id % 2")
EVENT, VISIT = 1, 2


def lacking(kind, share):
    chosen = (TABLE.kind == kind) & (TABLE.arm == 1) & (TABLE.time > 0)
    chosen &= np.random.default_rng(1).random(len(TABLE)) < share
    return visits(TABLE.assign(x=TABLE.x.mask(chosen)))


@pytest.mark.parametrize("kind", [EVENT, VISIT])
def test_an_arm_that_lacks_more_values_keeps_its_effect_and_its_count(kind):
    complete, fit = (
        ee.fit_rates(events, multiplicative="arm + x", missing="drop")
        for events in (visits(TABLE), lacking(kind, 0.3))
    )
    # Without weights, the effect of the arm would move by log(0.7), over 5 standard errors.
    assert abs(fit.params["arm"] - complete.params["arm"]) < complete.bse["arm"] < 0.07
    counts = [x.predict({"arm": 1, "x": 0.5}, 10).params.item() for x in (fit, complete)]
    close(counts[0] / counts[1], 1, 0.1)


def test_an_arm_whose_events_all_lack_it_is_refused():
    with pytest.raises(ee.EejaxError):
        ee.fit_rates(lacking(EVENT, 1.0), multiplicative="arm + x", missing="drop")


@pytest.mark.parametrize("event", [0, 1])
def test_rows_cannot_be_dropped_for_how_they_end(event):
    table = load("deaths").assign(x=lambda t: t.x.mask(t.event == event))
    with pytest.raises(ee.DataError, match="'x'"):
        ee.fit_rates(intervals(table), multiplicative="arm + x", missing="drop")
