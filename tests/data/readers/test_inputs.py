"""Untidy tables give the tidy result, or a message that names the cause."""

import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import close, intervals, same

import eejax as ee

pytestmark = pytest.mark.filterwarnings("ignore:.*(one or two|fewer than 3) clusters")

CSV = """id,start,stop,event,x
A,0,2,1,1
A,2,8,0,1
B,0,3,1,0
B,3,5,1,0
B,5,8,0,0
C,0,1,1,1
C,1,4,1,1
C,4,6,1,1
C,6,8,0,1
D,0,8,0,0
"""
TIDY = pd.read_csv(io.StringIO(CSV))
ORIGIN = pd.Timestamp("2020-03-01")
NAMES = {"id": "id", "time": "stop"}


def plus(*rows, table=TIDY):
    return pd.concat([table, pd.DataFrame(rows, columns=table.columns)], ignore_index=True)


def with_cell(column, row, value, table=TIDY):
    values = table[column].tolist()
    values[row] = value
    return table.assign(**{column: values})


def retimed(change):
    return TIDY.assign(start=change(TIDY.start), stop=change(TIDY.stop))


def dated(days):
    return ORIGIN + pd.to_timedelta(days, "D")


def select(table, rows):
    """Rows of a pandas, polars or Arrow table."""
    return table[rows] if isinstance(table, pd.DataFrame) else table.filter(rows.tolist())


def happened(table):
    text = pd.Series(np.asarray(table["event"], dtype=object)).astype(str).str.lower()
    return text.isin(["1", "1.0", "true", "yes"]).to_numpy()


def from_events(table, **options):
    return ee.EventData.from_events(table, **NAMES, event="event", **options)


def from_tables(table, **options):
    subjects, events = select(table, ~happened(table)), select(table, happened(table))
    return ee.EventData.from_tables(subjects, events, **NAMES, end="stop", **options)


def from_visits(table, **options):
    """Each end of follow-up is also a regular visit."""
    return ee.EventData.from_visits(table, **NAMES, kind=2 - happened(table), **options)


CONSTRUCTORS = [intervals, from_events, from_tables, from_visits]
MODELS = {
    "rates": lambda events, **options: ee.fit_rates(events, multiplicative="x", **options),
    "additive": lambda events, **options: ee.fit_rates(events, additive="x", **options),
    "pseudo": lambda events, **options: ee.fit_pseudo(events, "x", times=[4, 6], **options),
    "causal": lambda events, **options: ee.causal_effect(
        events, treatment="x", outcome="1", method="g_rates", times=[4, 6], **options
    ),
    "mean": lambda events, **options: ee.mean_function(events, by="x", times=[4, 6], **options),
}
rates = MODELS["rates"]
SAME = {
    "shuffled": TIDY.sample(frac=1, random_state=1),
    "repeated index": TIDY.set_axis([7] * 10),
    "integer ids": TIDY.assign(id=TIDY.id.map(ord)),
    "categorical ids": TIDY.assign(id=pd.Categorical(TIDY.id, list("ZDCBA"))),
    "boolean events": TIDY.assign(event=TIDY.event == 1),
    "float events": TIDY.astype({"event": float}),
    "nullable": TIDY.convert_dtypes(),
    "arrow-backed": TIDY.convert_dtypes(dtype_backend="pyarrow"),
    "yes and no": TIDY.assign(event=TIDY.event.map({1: "Yes", 0: "NO"})),
    "true and false": TIDY.assign(event=TIDY.event.map({1: "TRUE", 0: "false"})),
    "numbers as text": retimed(lambda t: " " + t.astype(str)).assign(x=TIDY.x.astype(str)),
    "empty rows": TIDY.reindex([0, 1, -1, *range(2, 10), -2]),
    "unused missing values": TIDY.assign(note=[None] * 9 + ["n/a"]),
    "unused levels": TIDY.assign(x=pd.Categorical(TIDY.x, [-1, 0, 1, 2])),
    "timedeltas": retimed(lambda t: pd.to_timedelta(t, "D")),
    "polars": pl.from_pandas(TIDY),
    "arrow": pa.Table.from_pandas(TIDY),
}


def is_the_tidy_fit(fit, scale=1.0):
    close(fit.params * scale, [np.log(2)], 1e-9)
    close(fit.bse * scale, [np.sqrt(0.625)], 1e-7)


def test_the_tidy_table():
    with pytest.warns(ee.EejaxWarning, match="fewer than 3 clusters") as caught:
        assert ee.mean_function(intervals(TIDY), by="x", times=8).pvalues.isna().all()
    assert caught[0].filename == __file__
    fit = rates(intervals(TIDY))
    is_the_tidy_fit(fit)
    close(fit.baseline([8]).params, [1.0], 1e-9)


@pytest.mark.parametrize("name", SAME)
def test_the_same_result_from_every_constructor_and_model(name):
    for build in CONSTRUCTORS[:3]:
        for model in MODELS.values():
            same(model(build(SAME[name])), model(intervals(TIDY)))
    same(*(rates(from_visits(table), covariates=ee.Interpolate()) for table in (SAME[name], TIDY)))


@pytest.mark.parametrize(
    "table",
    [
        plus(("D", 3.5, 8, 0, 0), table=with_cell("stop", 9, 3.5)),
        plus(("C", 1, 2.5, 0, 1), table=with_cell("start", 6, 2.5)),
        TIDY.assign(x=TIDY.x - 5),
        TIDY.assign(x=TIDY.x + 1e6),
        retimed(lambda t: t + 1.7e9),
        retimed(lambda t: t * 1e-6),
        retimed(lambda t: t * 1e6),
        with_cell("stop", 2, 0.1 + 0.2, retimed(lambda t: t / 10)),
    ],
)
def test_the_same_coefficient(table):
    is_the_tidy_fit(rates(intervals(table)))
    unit = (table.stop.max() - table.start.min()) / 8
    close(MODELS["additive"](intervals(table)).params * unit, [1 / 8])


def test_scale_weights_and_awkward_names():
    is_the_tidy_fit(rates(intervals(TIDY.assign(x=TIDY.x * 1e6))), scale=1e6)
    is_the_tidy_fit(rates(intervals(TIDY.assign(w=2)), weights="w"))
    table = TIDY.rename(columns={"x": "dose mg", "stop": "t.stop"}).assign(**{"x.y": TIDY.x})
    for formula in (
        "dose mg",
        "`dose mg`",
        "I(`dose mg` + 1)",
        "x.y",
        "I(2 + x.y)",
        "C(x.y)",
        ["dose mg"],
    ):
        is_the_tidy_fit(ee.fit_rates(intervals(table, stop="t.stop"), multiplicative=formula))


@pytest.mark.parametrize(
    "convert",
    [
        dated,
        lambda t: dated(t).dt.date,
        lambda t: dated(t).astype(str),
        lambda t: dated(t).dt.tz_localize("UTC"),
    ],
    ids=["timestamps", "dates", "ISO text", "time zone"],
)
def test_dates(convert):
    late = 40 * (TIDY.id == "B")
    table = retimed(lambda t: convert(t + late)).assign(entry=convert(late))
    for build in CONSTRUCTORS[:3]:
        for given in (table, pl.from_pandas(table)):
            events = build(given, origin="entry", unit="weeks")
            is_the_tidy_fit(rates(events))
            close(events.time_at_risk, 32 / 7)
    close(intervals(retimed(convert), origin=convert(late)[0]).time_at_risk, 32)


def test_a_series_is_aligned_by_its_index():
    is_the_tidy_fit(rates(intervals(TIDY, event=TIDY.event[::-1])))
    with pytest.raises(ee.DataError, match="not aligned"):
        intervals(TIDY, event=TIDY.event.set_axis(range(1, 11)))


def test_late_entry():
    fit = rates(intervals(with_cell("start", 9, 3)))
    close([*fit.params, *fit.bse], [0.3667246, 0.6087995])


@pytest.mark.parametrize("build", CONSTRUCTORS[:3])
def test_two_events_on_one_day_both_count(build):
    close(rates(build(plus(("A", 2, 2, 1, 1)))).params, [np.log(5 / 2)])


def test_an_empty_interval_is_dropped_and_counted():
    fit = rates(intervals(plus(("A", 8, 8, 0, 1), ("E", 0, 0, 0, 1))))
    is_the_tidy_fit(fit)
    assert "2 rows of length zero" in fit.summary() and "subject 'E', with no time" in fit.summary()


def test_resamples_without_a_root_are_marked():
    with pytest.warns(ee.EejaxWarning, match=r"\d+ of 2000 resamples"):
        resamples = rates(intervals(TIDY)).bootstrap(2000, seed=1)
    close(1 - resamples.converged.mean(), 0.375, 0.035)
    for k in range(100):
        a, b, c, _ = resamples.weights(k)
        assert resamples.converged[k] == (b > 0 and a + c > 0)


def test_missing_covariates_can_be_dropped():
    fit = rates(intervals(with_cell("x", 3, None)), missing="drop")
    same(fit, rates(intervals(TIDY.drop(3))))
    assert "1 row without 'x', with 1 event" in fit.summary()


REFUSED_BY_ALL = {
    "missing id": (with_cell("id", 1, None), r"'id' has missing values \(row 1\)"),
    "missing time": (with_cell("stop", 2, None), r"'stop' has missing values \(subject 'B'\)"),
    "infinite time": (with_cell("stop", 9, np.inf), r"'stop' has infinite values \(subject 'D'\)"),
    "decimal comma": (with_cell("stop", 2, "3,5"), r"'stop'.*'3,5' \(subject 'B'\).*decimal=','"),
    "stray text": (with_cell("stop", 2, "."), r"'stop' holds text.*subject 'B'.*na_values"),
    "ids alike": (with_cell("id", 1, "a "), r"'id'.*(only|differ) in case"),
    "ambiguous dates": (retimed(lambda t: dated(t).dt.strftime("%d/%m/%Y")), "ambiguous.*format="),
    "no origin": (retimed(dated), "no origin is given"),
    "misspelt": (TIDY.rename(columns={"stop": "Stop "}), "Did you mean 'Stop '"),
}


@pytest.mark.parametrize("build", CONSTRUCTORS)
@pytest.mark.parametrize("name", REFUSED_BY_ALL)
def test_every_constructor_refuses(name, build):
    table, message = REFUSED_BY_ALL[name]
    with pytest.raises(ee.DataError, match=message):
        build(table)


@pytest.mark.parametrize(
    ("build", "table", "options", "message"),
    [
        (
            intervals,
            TIDY.assign(event=TIDY.index % 4),
            {},
            r"0', '1', '2', '3'.*event=df.event == 1",
        ),
        (from_events, TIDY.assign(event=TIDY.event + 1), {}, "status codes"),
        (intervals, with_cell("event", 0, "dead"), {}, r"'event' holds text.*subject 'A'"),
        (intervals, with_cell("event", 0, None), {}, "'event' has missing values"),
        (intervals, with_cell("start", 3, 2), {}, r"overlap.*subject 'B'"),
        (intervals, plus(("D", 0, 8, 0, 0)), {}, r"duplicated.*subject 'D'"),
        (intervals, with_cell("start", 9, 9), {}, r"'stop' is before 'start' \(subject 'D'\)"),
        (intervals, plus(("D", 9, 9, 1, 0)), {}, r"outside follow-up.*subject 'D'"),
        (intervals, TIDY, {"terminal": TIDY.index == 2}, r"death that is followed.*subject 'B'"),
        (from_events, TIDY, {"terminal": TIDY.index == 2}, r"after death.*subject 'B'"),
        (from_events, plus(("D", 8, 9, 1, 0)), {}, r"end of follow-up \(subject 'D'\)"),
        (from_events, TIDY.drop(1), {}, r"no row with 0.*subject 'A'"),
        (from_tables, plus(("D", 8, 9, 1, 0)), {}, r"outside follow-up.*subject 'D'"),
        (from_tables, plus(("E", 0, 1, 1, 0)), {}, "unknown subjects: 'E'"),
        (from_tables, plus(("D", 0, 8, 0, 0)), {}, r"repeats.*subject 'D'"),
        (from_visits, plus(("D", 0, 8, 0, 0)), {}, r"two regular visits.*subject 'D'"),
        (intervals, TIDY, {"origin": ORIGIN}, "not dates"),
        (intervals, b"a.csv", {}, "reads no files"),
    ],
)
def test_a_constructor_refuses(build, table, options, message):
    with pytest.raises(ee.DataError, match=message):
        build(table, **options)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (with_cell("x", 9, None), {}, r"'x' has missing values \(subject 'D'\)"),
        (TIDY.assign(x=["Male"] * 2 + ["Female"] * 3 + ["male "] * 5), {}, "'Male', 'male '"),
        (TIDY.rename(columns={"x": "X"}), {}, "Did you mean 'X'"),
        (TIDY.assign(event=0), {}, "no events"),
        (TIDY.assign(site=1), {"cluster": "site"}, "only one cluster in 'site'"),
        (TIDY, {"cluster": "start"}, r"'start' changes within a subject.*'A', 'B', 'C'"),
    ],
)
def test_every_model_refuses(model, table, options, message):
    with pytest.raises(ee.DataError, match=message):
        MODELS[model](intervals(table), **options)


@pytest.mark.parametrize("model", ["rates", "additive", "pseudo"])
@pytest.mark.parametrize(
    ("value", "message"),
    [("1,5", "decimal=','"), (".", "'.'"), ("n/a", "'n/a'"), ("<5", "'<5'"), (np.inf, "infinite")],
)
def test_a_spoilt_number_does_not_make_a_factor(model, value, message):
    with pytest.raises(ee.DataError, match=r"'x'.*subject 'D'") as refusal:
        MODELS[model](intervals(with_cell("x", 9, value)))
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"multiplicative": "x + one"}, "'one' is constant"),
        ({"multiplicative": "x + twice"}, "'twice' is collinear with 'x'"),
        ({"additive": "x + twice"}, r"'add\(twice\)' is collinear with 'add\(x\)'"),
        ({"multiplicative": "x", "strata": "twice"}, "'x' is constant among those at risk"),
        ({"multiplicative": "x", "weights": "stop"}, "'stop' changes within a subject"),
        (
            {"multiplicative": "x", "weights": TIDY.x - 0.5},
            r"negative weights \(subjects 'B', 'D'\)",
        ),
        ({"multiplicative": "np.log(x)"}, r"NaN or infinite \(subjects 'B', 'D'\)"),
        ({"multiplicative": "np.log(twise)"}, "Did you mean 'twice'"),
        ({"multiplicative": "x * twise"}, "Did you mean 'twice'"),
        ({"multiplicative": "event ~ x"}, "without a left side"),
        ({"multiplicative": "x +"}, "cannot be used"),
        ({"multiplicative": "x", "tau": 0.5}, "no events up to tau"),
        ({}, "at least one term"),
    ],
)
def test_a_faulty_model_is_refused(options, message):
    with pytest.raises(ee.DataError, match=message):
        ee.fit_rates(intervals(TIDY.assign(one=1, twice=2 * TIDY.x + 3)), **options)


def test_a_term_that_depends_on_time_alone_is_refused():
    table = pd.DataFrame(
        {"id": np.repeat(range(5), 2), "start": [0, 1] * 5, "event": [1, 0, 0, 1, 1] * 2}
    )
    with pytest.raises(ee.DataError, match="'start' is constant among those at risk"):
        ee.fit_rates(intervals(table.assign(stop=table.start + 1)), multiplicative="start")


@pytest.mark.parametrize("model", ["rates", "pseudo"])
@pytest.mark.parametrize("level", ["a", "z"], ids=["reference", "other"])
def test_a_level_without_events_is_named(model, level):
    with pytest.raises(ee.ConvergenceError, match=r"'x\[T.[mz]\]' runs to infinity"):
        MODELS[model](intervals(TIDY.assign(x=np.where(TIDY.id == "D", level, "m"))))


def test_warnings():
    with pytest.warns(ee.EejaxWarning, match="Times '9' lie beyond the end of follow-up"):
        rates(intervals(TIDY)).baseline([8, 9])
    with pytest.warns(ee.EejaxWarning, match=r"negative for 1 subject \(subject 'D'\)"):
        MODELS["additive"](
            intervals(
                TIDY.assign(x=TIDY.id.map({"A": 1, "B": 2, "C": 3, "D": -1})).query(
                    "id != 'A' or event == 0"
                )
            )
        )


def read_excel(table, **options):
    file = io.BytesIO()
    table.to_excel(file, index=False, **options)
    return pd.read_excel(file)


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda: pd.read_csv(io.StringIO(CSV.replace(",", ";"))), "sep=';'"),
        (lambda: pd.read_csv(io.StringIO(CSV.replace(",", "\t"))), "separated by tabs"),
        (lambda: pd.read_csv(io.StringIO("Export,,,,\n,,,,\n" + CSV)), "title above its header"),
        (lambda: pd.read_csv(io.StringIO("Export\n" + CSV)), "title above its header"),
        (lambda: pd.read_csv(io.StringIO(CSV.upper())), "Did you mean 'ID'"),
        (lambda: pd.read_csv(io.StringIO(CSV + CSV)), "repeats its header"),
        (lambda: pd.read_csv(io.StringIO(CSV), index_col=0), "reset_index"),
        (
            lambda: pd.read_csv(
                io.StringIO(retimed(lambda t: t / 2).to_csv(sep=";", decimal=",")), sep=";"
            ),
            "decimal=','",
        ),
        (lambda: read_excel(TIDY, startrow=2), "title above its header"),
        (lambda: read_excel(SAME["empty rows"]), None),
        (lambda: pd.read_csv(io.StringIO(CSV.replace("B,0", ",,,,\n\n , , , , \nB,0"))), None),
        (lambda: pd.read_csv(io.StringIO(CSV), dtype=str), None),
    ],
)
def test_files_as_pandas_reads_them(read, message):
    if message is None:
        is_the_tidy_fit(rates(intervals(read())))
    else:
        with pytest.raises(ee.DataError, match=re.escape(message)):
            intervals(read())


@pytest.mark.parametrize("build", CONSTRUCTORS[:3])
def test_the_callers_table_and_the_data_are_independent(build):
    table = SAME["shuffled"].copy()
    events = build(table)
    for model in MODELS.values():
        model(events)
    pd.testing.assert_frame_equal(table, SAME["shuffled"])
    table.loc[:, "x"] = 0
    is_the_tidy_fit(rates(events))


def test_excluded_periods_equal_gaps():
    periods = pd.DataFrame({"id": list("DDAB"), "a": [-1, 2, 2, 9], "b": [2.5, 3, 3.5, 12]})
    events = intervals(TIDY).exclude(periods, id="id", start="a", stop="b")
    same(rates(events), rates(intervals(with_cell("start", 1, 3.5, with_cell("start", 9, 3)))))
    assert "4.5 units of time at risk" in events.summary()
    with pytest.raises(ee.DataError, match=r"inside an excluded period \(subjects 'A', 'B'\)"):
        intervals(TIDY).exclude(periods.assign(a=1), id="id", start="a", stop="b")
