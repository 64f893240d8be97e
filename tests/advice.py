"""The runner and the data of the tables that follow the advice in messages.

Each row has the words of the advice, an analysis, what it is given to provoke the message, what the
advice leads it to be given instead, and the right answer where another way gives it.
"""

import functools
import os
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load

import eejax as ee
from eejax import equations as eq


class Given:
    """The arguments of an analysis, where they are not just one."""

    def __init__(self, *arguments, **options):
        self.arguments, self.options = arguments, options


class Each:
    """A right answer for each remedy, where they differ."""

    def __init__(self, *answers):
        self.answers = answers


def alike(analyse, right, *cases):
    """Rows with one analysis and answer, from cases of (words, wrong, remedy, ...)."""
    return [(words, analyse, wrong, remedies, right) for words, wrong, *remedies in cases]


def numbers_in(result):
    if isinstance(result, ee.EventData):
        return [result.n_subjects, result.n_events, result.time_at_risk]
    return np.ravel(getattr(result, "params", getattr(result, "p_value", result)))


def following(rows):
    """The test of these rows. A warning is an error, so a remedy must also end all warnings."""

    @pytest.mark.filterwarnings("ignore:There are only .* clusters")
    @pytest.mark.parametrize("row", rows, ids=[x[0] for x in rows])
    def test(row):
        words, analyse, wrong, remedies, right = row

        def run(x):
            return analyse(*x.arguments, **x.options) if isinstance(x, Given) else analyse(x)

        with pytest.raises((ee.EejaxError, ee.EejaxWarning), match=words):
            run(wrong)
        answers = right.answers if isinstance(right, Each) else [right] * len(remedies)
        for result, answer in zip(map(run, remedies), answers, strict=True):
            assert np.isfinite(numbers_in(result)).all()
            assert np.isfinite(getattr(result, "bse", 0)).all()
            if answer is not None:
                close(numbers_in(result), numbers_in(answer() if callable(answer) else answer))

    return test


def quietly(analyse, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ee.EejaxWarning):
        return analyse(*arguments, **options)


def with_memory(gigabytes, analyse, *arguments, **options):
    with mock.patch.dict(os.environ, EEJAX_MEMORY_GB=str(gigabytes)):
        return analyse(*arguments, **options)


def within(gigabytes, analyse):
    return functools.partial(with_memory, gigabytes, analyse)


def axes():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def changed(table, row=0, **values):
    """With these values in one row, or in those of a mask."""
    chosen = table.index == row if np.isscalar(row) else row
    return table.assign(
        **{k: table[k].astype(object).mask(chosen, x).infer_objects() for k, x in values.items()}
    )


# Independent rows, for one's own equations.
RNG, N = np.random.default_rng(3), 60
X, Y = RNG.normal(size=N), 5 + RNG.normal(size=N)
ID, A = np.arange(N), 1.0 * (RNG.logistic(size=N) < X)
DATA = pd.DataFrame({"id": ID, "pair": ID // 2, "site": ID % 3, "x": X, "y": Y, "a": A})
BETA = np.linalg.lstsq(np.c_[np.ones(N), A, X], Y)[0]


def mean(data=DATA, **options):
    return ee.solve(lambda t, d, w: w @ (d["y"] - t), data, 0.0, **options)


def regression(**options):
    return ee.solve(eq.glm("y", [1, "a", "x"]), DATA, np.zeros(3), **options)


def means_by(groups, y):
    data = {"x": np.eye(groups.max() + 1)[groups], "y": y}
    return ee.solve(eq.glm("y", "x"), data, np.zeros(groups.max() + 1))


# A trial of 200 subjects, for the models.
TABLE = load("deaths").eval("site = id % 3")
EVENTS, WITH_DEATHS = intervals(TABLE), intervals(TABLE, terminal="death")
FAMILY = TABLE.id.where(TABLE.arm == 0, -(TABLE.id % 2) - 1)  # two clusters in one arm
SUBJECTS = TABLE.drop_duplicates("id", keep="last")


def rates(multiplicative=None, data=TABLE, **options):
    events = data if isinstance(data, ee.EventData) else intervals(data)
    return ee.fit_rates(events, multiplicative=multiplicative, **options)


# Forty subjects in whole days, for the readers: as two tables, and as intervals.
PEOPLE = pd.DataFrame({"id": ID, "arm": ID % 2, "end": 60.0 + ID % 29, "death": ID % 5 == 0})[:40]
ATTACKS = pd.DataFrame(
    [(k, 5.0 + k % 11 + 17 * j) for k in range(40) for j in range(2 - k % 3)],
    columns=["id", "time"],
)
DAYS = (
    pd.concat([ATTACKS.assign(event=1), PEOPLE[["id"]].assign(time=PEOPLE.end, event=0)])
    .sort_values(["id", "time"])
    .merge(PEOPLE)
    .assign(start=lambda x: x.groupby("id").time.shift(fill_value=0), stop=lambda x: x.time)
    .assign(death=lambda x: x.death & (x.event == 0))
)
CLEAN = [40, len(ATTACKS), PEOPLE.end.sum()]


def read(table=DAYS, **options):
    return intervals(table, **options)


def tables(people=PEOPLE, attacks=ATTACKS, *visits, **options):
    columns = {"id": "id", "time": "time", "end": "end"}
    return ee.EventData.from_tables(people, attacks, *visits, **columns | options)


THIRDS = tables(PEOPLE.assign(end=200 / 3))  # an end that rounds up


def curve(data=EVENTS, **options):
    return ee.mean_function(data, **{"times": [1, 2]} | options)


def pseudo(formula="arm", data=EVENTS, **options):
    return ee.fit_pseudo(data, formula, **{"times": [1, 2]} | options)


def lacking_x(words, analyse):
    """The row of a model that refuses subjects without x."""
    table = changed(TABLE, TABLE.id < 3, x=np.nan)
    answers = Each(lambda: analyse(TABLE), lambda: analyse(TABLE[TABLE.id >= 3]))
    return words, analyse, table, [TABLE, Given(table, missing="drop")], answers


# Every event is of a type, but in UNTYPED the first has none.
TYPED = TABLE.assign(kind=np.where(TABLE.index % 2, "a", "b"))
UNTYPED = intervals(changed(TYPED, 1, kind=None), event_type="kind", terminal="death")
TYPES = intervals(TYPED, event_type="kind", terminal="death")
