"""A file means the same whichever library read it."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
from helpers import close, intervals, load, same

import eejax as ee
from eejax.data.tables.spelling import MISSING_TEXT

CGD = load("cgd")[["id", "start", "stop", "event", "treat", "age", "center"]]
LACKS = CGD.id % 10 == 2
READERS = {
    "pandas": pd.read_csv,
    "pandas, verbatim": lambda file: pd.read_csv(file, keep_default_na=False),
    "polars": pl.read_csv,
    "arrow": pyarrow.csv.read_csv,
}
LOGISTIC = ee.equations.glm("event", [1, "age"], "logistic")


def read(reader, text):
    return READERS[reader](io.BytesIO(text.encode()))


def without(name, reader, mark="NA"):
    table = CGD.assign(**{name: CGD[name].astype(object).mask(LACKS)})
    return read(reader, table.to_csv(index=False, na_rep=mark))


def fit(table, formula="treat + age", **options):
    return ee.fit_rates(intervals(table), multiplicative=formula, **options)


def tables(table):
    people = table.drop_duplicates("id", keep="last")
    attacks = table[table.event == 1].drop(columns=["start", "event"])
    return ee.EventData.from_tables(people, attacks, id="id", time="stop", end="stop")


def test_the_marks_are_those_of_pandas():
    assert pd.read_csv(io.StringIO("\n".join(["x", *MISSING_TEXT]))).x.isna().all()


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(("name", "mark"), [("treat", "NA"), ("treat", "NULL"), ("age", "NA")])
def test_a_missing_covariate(reader, name, mark):
    table = without(name, reader, mark)
    with pytest.raises(ee.DataError, match=f"'{name}' has missing values .subjects 2, 12"):
        fit(table)
    same(fit(table, missing="drop"), fit(CGD[~LACKS]))


@pytest.mark.parametrize("reader", READERS)
def test_na_is_missing_in_every_role(reader):
    for name, use in (
        ("id", intervals),
        ("stop", intervals),
        ("center", lambda t: fit(t, strata="center")),
        ("center", lambda t: fit(t, cluster="center")),
        ("treat", lambda t: ee.mean_function(intervals(t), by="treat")),
        ("center", lambda t: ee.solve(LOGISTIC, t, np.zeros(2), cluster="center")),
    ):
        with pytest.raises(ee.DataError, match=f"'{name}' has missing values"):
            use(without(name, reader))
    typed = intervals(without("treat", reader), event_type="treat")
    assert f"type unknown: {CGD.event[LACKS].sum()}" in typed.summary()


@pytest.mark.parametrize(
    "as_factor",
    [
        lambda t: t.astype({"treat": "category"}),
        lambda t: pl.from_pandas(t).cast({"treat": pl.Categorical}),
        lambda t: pl.from_pandas(t).cast({"treat": pl.Enum(["NA", "rIFN-g"])}),
        lambda t: pa.Table.from_pandas(t.astype({"treat": "category"})),
    ],
)
def test_a_real_level_named_na(as_factor):
    table = as_factor(CGD.replace({"treat": {"placebo": "NA"}}))
    same(fit(table), fit(CGD))
    rates = ee.fit_counts(intervals(table), "treat", family="poisson")
    close(rates.predict({"treat": ["NA"]}).params, [56 / 18524])
    close(rates.marginal("treat").params, [56 / 18524, 20 / 18953])


@pytest.mark.parametrize("backed", [False, True])
def test_arrow_dictionaries_are_factors(backed):
    table = CGD.assign(treat=pd.Categorical(CGD.treat, ["rIFN-g", "placebo"]))
    table = table.assign(band=pd.Categorical(CGD.id % 3), id=CGD.id.astype("category"))
    stored = pa.Table.from_pandas(table)
    stored = stored.to_pandas(types_mapper=pd.ArrowDtype) if backed else stored
    found, expected = fit(stored, "treat + band"), fit(table, "treat + band")
    same(found, expected)
    assert list(found.params.index) == ["treat[T.placebo]", "band[T.1]", "band[T.2]"]


def test_blank_and_repeated_names_matter_only_if_used():
    table = read("arrow", CGD.to_csv(index=False).replace("\n", ",,\n"))
    same(fit(table), fit(CGD))
    same(ee.fit_rates(tables(table.to_pandas()), multiplicative="treat + age"), fit(CGD))
    same(*(ee.solve(LOGISTIC, x, np.zeros(2)) for x in (table, CGD)))
    twice = table.append_column("age", table["id"])
    for use in (fit, lambda t: ee.solve(LOGISTIC, t, np.zeros(2))):
        with pytest.raises(ee.DataError, match="Several columns are named 'age'"):
            use(twice)


BANDS = pd.cut(CGD.age, [0, 11, 17, 44], labels=["1\u201311", "12\u201317", "18\u201344"])


def test_bytes_of_another_encoding_matter_only_if_used():
    table = CGD.copy()
    table.insert(0, "band", [band.encode("cp1252") for band in BANDS])
    same(*(ee.solve(LOGISTIC, x, np.zeros(2)) for x in (table, CGD)))
    for events in (intervals(table), tables(table)):
        same(ee.fit_rates(events, multiplicative="treat + age"), fit(CGD))
        with pytest.raises(ee.DataError, match=r"'band' holds bytes.*read_sas\(..., encoding="):
            ee.fit_rates(events, multiplicative="band")


@pytest.mark.parametrize("inside", ["\x96", "\u00ad", "\u200b"])
def test_no_number_is_made_by_removing_characters(inside):
    table = CGD.assign(band=[band.replace("\u2013", inside) for band in BANDS])
    same(fit(table, "band"), fit(CGD.assign(band=BANDS.astype(str)), "band"))


def test_a_misread_minus_sign_is_not_removed():
    with pytest.raises(ee.DataError, match="'age' holds text"):
        fit(CGD.assign(age=CGD.age.astype(str).mask(LACKS, "\x965")))


PAIR = CGD[["event", "age"]]


@pytest.mark.parametrize("reader", ["pandas", "polars", "arrow"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAIR.to_csv(index=False, sep=";"), "semicolons"),
        (PAIR.to_csv(index=False, sep="\t"), "tabs"),
        ("Export,\n" + PAIR.to_csv(index=False), "title above its header"),
        (PAIR.to_csv(index=False).replace("\n", "\n,years\n", 1), "'age' holds text.*'years'"),
    ],
    ids=["semicolons", "tabs", "title", "units"],
)
def test_solve_names_a_misread_file(reader, text, message):
    rowwise = ee.rowwise(lambda mean, row: row["age"] - mean)
    for equation, start in ((LOGISTIC, np.zeros(2)), (rowwise, 0.0)):
        with pytest.raises(ee.DataError, match=message):
            ee.solve(equation, read(reader, text), start)
