"""The advice on the values in a table works: it leads to the data that were meant."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
from advice import (
    CLEAN,
    DAYS,
    PEOPLE,
    SUBJECTS,
    TABLE,
    Each,
    Given,
    alike,
    changed,
    following,
    rates,
    read,
)
from helpers import intervals

import eejax as ee

ORIGIN, SAS_DAY = pd.Timestamp("2020"), 21915  # the same day
CSV = DAYS.to_csv(index=False)
HALVES = DAYS.assign(start=DAYS.start + 0.5, stop=DAYS.stop + 0.5).to_csv(sep=";", decimal=",")
THOUSANDS = DAYS.assign(id=DAYS.id + 1, start=DAYS.start * 100, stop=DAYS.stop * 100)


def file(text, **options):
    return pd.read_csv(io.BytesIO(text.encode("cp1252")), **options)


def times(convert, table=DAYS):
    return table.assign(start=convert(table.start), stop=convert(table.stop))


def dated(table=None, **options):
    return Given(DATES if table is None else table, **{"origin": ORIGIN} | options)


def written(form):
    return times(lambda x: x.dt.strftime(form), DATES)


def parsed(table, **options):
    return times(lambda x: pd.to_datetime(x, **options), table)


DATES = times(lambda x: ORIGIN + pd.to_timedelta(x, "D"))
SERIAL = times(lambda x: x + SAS_DAY).assign(entry=SAS_DAY)
ISO, ZONED = written("%Y-%m-%d"), written("%Y-%m-%d 00:00+00:00")
PACKED = times(pd.to_numeric, written("%Y%m%d"))
TWICE = pd.concat([DAYS, DAYS.stop], axis=1)
REPEATED_HEADER, BLANKS = file(CSV + CSV.split()[0]), DAYS.event.replace(0, np.nan)
CODES, WORDS = DAYS.event * (1 + DAYS.id % 2), DAYS.event.map({1: "attack", 0: "end"})
CNSR = DAYS.assign(CNSR=1 - DAYS.event)
READING = alike(
    read,
    CLEAN,
    (r"call .reset_index\(\) first", DAYS.set_index("stop"), DAYS.set_index("stop").reset_index()),
    ("load them first, for instance with pd.read_csv", Path("trial.csv"), file(CSV)),
    ("Rename all but one", TWICE, TWICE.set_axis([*DAYS, "other"], axis=1)),
    (
        "Give one column name, or one value per row",
        Given(event=DAYS.event.to_numpy()[1:]),
        Given(event="event"),
        Given(event=DAYS.event.to_numpy()),
    ),
    (
        "one for each 'id'. Take it from the same table",
        Given(event=DAYS.groupby("id").event.max()),
        Given(event=DAYS.event),
    ),
    ("read it with sep=';'", file(CSV.replace(",", ";")), file(CSV.replace(",", ";"), sep=";")),
    (
        "skiprows= or header=",
        *(file("Title\n" + CSV, **x) for x in ({}, {"skiprows": 1}, {"header": 1})),
    ),
    ("decimal=','", file(HALVES, sep=";"), file(HALVES, sep=";", decimal=",")),
    ("Remove the repeated header", REPEATED_HEADER, REPEATED_HEADER.query("id != 'id'")),
    ("Correct these values", changed(DAYS, stop="five"), DAYS),
    ("infinite values.*Correct them", changed(DAYS, stop=np.inf), DAYS),
    (
        "Convert it, for instance to days",
        times(lambda x: x.dt.to_period("D"), DATES),
        times(lambda x: (x - ORIGIN).dt.days, DATES),
    ),
    ("a comparison with the code that you mean", Given(event=CODES), Given(event=CODES > 0)),
    (
        "a comparison with the value that you mean",
        Given(event=WORDS),
        Given(event=WORDS == "attack"),
    ),
    (
        "write a no or a 0 there",
        Given(event=BLANKS),
        Given(event=BLANKS.fillna(0)),
        Given(event=BLANKS.astype(object).fillna("no")),
    ),
    (
        "Give 0 for an event, and 1 or any higher",
        Given(event=None, censored=DAYS.event - 1),
        Given(event=None, censored=2 - 2 * DAYS.event),
    ),
    (
        "If it marks censoring, pass censored='CNSR'",
        Given(CNSR, event="CNSR"),
        Given(CNSR, event=None, censored="CNSR"),
    ),
    (
        r"If it does mark the event, pass event=df.CNSR == 1",
        Given(DAYS.assign(CNSR=DAYS.event), event="CNSR"),
        Given(event=DAYS.event.rename("CNSR") == 1),
    ),
    ("Pass origin=", DATES, dated(unit="days"), dated(DATES.assign(entry=ORIGIN), origin="entry")),
    (
        "Give both a zone, or neither",
        dated(ZONED),
        dated(ISO),
        dated(ZONED, origin=ORIGIN.tz_localize("UTC")),
    ),
    (
        "Give each a zone",
        dated(changed(ZONED, start=ISO.start[0])),
        dated(ZONED, origin=ORIGIN.tz_localize("UTC")),
    ),
    (
        "format=...\\), or write them as 2020-04-03",
        dated(written("%d/%m/%y")),
        dated(parsed(written("%d/%m/%y"), format="%d/%m/%y")),
        dated(ISO),
    ),
    ("incomplete dates.*Impute what they lack", dated(changed(ISO, stop="2020-01")), dated(ISO)),
    (
        "Correct them, or convert the column",
        dated(changed(ISO, stop="2020-02-30")),
        dated(ISO),
        dated(parsed(ISO, format="%Y-%m-%d")),
    ),
    (
        r"astype\(int\).astype\(str\), format='%Y%m%d'",
        PACKED,
        dated(parsed(PACKED.astype(int).astype(str), format="%Y%m%d")),
    ),
    (
        "Give each subject one origin",
        Given(changed(SERIAL, entry=SAS_DAY - 1), origin="entry"),
        Given(SERIAL, origin="entry"),
    ),
    (
        "missing dates.*Fill them in",
        dated(DATES.assign(entry=pd.NaT), origin="entry"),
        dated(DATES.assign(entry=ORIGIN), origin="entry"),
    ),
    (
        "'1960-01-01' for SAS",
        dated(origin=SAS_DAY),
        dated(origin=pd.to_datetime(SAS_DAY, unit="D", origin="1960-01-01")),
    ),
    (
        "'1899-12-30' for Excel",
        dated(origin=43831),
        dated(origin=pd.to_datetime(43831, unit="D", origin="1899-12-30")),
    ),
    (
        "add the origin to this one",
        Given(SERIAL.assign(stop=DAYS.stop), origin="entry"),
        Given(SERIAL, origin="entry"),
    ),
    ("give the origin as such too", dated(SERIAL), Given(SERIAL, origin=SAS_DAY)),
    ("counted from it, leave it out", dated(DAYS), DAYS),
    (
        "pass the day of entry as origin=",
        Given(SERIAL.assign(start=SERIAL.start.replace(SAS_DAY, 0))),
        Given(SERIAL, origin="entry"),
    ),
    ("placeholder such as 9999-12-31.*correct it", changed(DAYS, 2, stop=21975), DAYS),
)
WITHOUT_FIRST = [*CLEAN[:1], CLEAN[1] - 1, CLEAN[2] - DAYS.stop[0]]
IN_WEEKS = times(lambda x: x / 7, SERIAL).eval("entry = entry / 7")
READING += [
    (
        "'stop' has missing values.*Fill them in, or drop the rows",
        read,
        changed(DAYS, stop=np.nan),
        [DAYS, DAYS[1:]],
        Each(CLEAN, WITHOUT_FIRST),
    ),
    (
        "'stop' has missing values.*Fill them in, or drop the rows",
        read,
        dated(changed(DATES, stop=pd.NaT)),
        [dated(), dated(DATES[1:])],
        Each(CLEAN, WITHOUT_FIRST),
    ),
    (
        "'id' has missing values.*Fill them in, or drop the rows",
        read,
        changed(DAYS, id=np.nan),
        [DAYS, DAYS[1:]],
        Each(CLEAN, WITHOUT_FIRST),
    ),
    (
        "thousands=','",
        lambda **x: read(file(times(lambda x: x.map("{:,.0f}".format), THOUSANDS).to_csv(), **x)),
        Given(),
        [Given(thousands=",")],
        [*CLEAN[:2], 100 * CLEAN[2]],
    ),
    (
        "If they are not dates, subtract a constant",
        read,
        PACKED,
        [times(lambda x: x - 20200101, PACKED)],
        [*CLEAN[:2], (PACKED.stop - PACKED.start).sum()],
    ),
    (
        "divide every time column by 7. Then leave unit= out",
        read,
        Given(SERIAL, origin="entry", unit="weeks"),
        [Given(IN_WEEKS, origin="entry")],
        [*CLEAN[:2], CLEAN[2] / 7],
    ),
    (
        "Add a column that holds it, or leave start= out",
        lambda x: read(PEOPLE.assign(five=5), start=x, stop="end", event="death").time_at_risk,
        5,
        ["five", None],
        Each(CLEAN[2] - 200, CLEAN[2]),
    ),
    ("repeats 10.*Give each once", read().at_risk, [10, 10], [[10]], 40),
]


def by_group(column, **options):
    """The events in each of its two levels, in whatever order."""
    return sorted(read(DAYS.assign(g=column), **options).table("g").events)


def arms(one, other, odd=None):
    """With a third spelling of the first for some subjects."""
    return DAYS.arm.map({0: one, 1: other}).mask(DAYS.id % 8 == 0, odd or one)


BY_ARM = sorted(DAYS.groupby("arm").event.sum())
BYTES, ZEROS = arms("é", "b").str.encode("cp1252"), arms("1", "2", "01")
LABELS = alike(
    by_group,
    BY_ARM,
    (
        "Read the file with its encoding",
        BYTES,
        file(arms("é", "b").to_csv(index=False), encoding="cp1252")["arm"],
    ),
    ("convert with pd.to_numeric", ZEROS, pd.to_numeric(ZEROS)),
    (
        r"with .str.strip\(\).str.lower\(\)",
        arms("a", "b", " A"),
        arms("a", "b", " A").str.strip().str.lower(),
    ),
    (
        r"one value with .replace\(\)",
        arms("a b", "c", "a\xa0b"),
        arms("a b", "c", "a\xa0b").replace("a\xa0b", "a b"),
    ),
    (
        r"if it is a level, use .astype\('category'\)",
        arms(".", "b"),
        arms(".", "b").astype("category"),
    ),
    (
        "If it is a level, make the column categorical",
        arms("None", "b"),
        arms("None", "b").astype("category"),
    ),
) + alike(
    by_group,
    sorted(DAYS.groupby(arms("a", "b", "c")).event.sum()),
    ("if not, rename one", ZEROS, ZEROS.replace("01", "old 1")),
    ("if they are not, rename one", arms("a b", "c", "a\xa0b"), arms("a b", "c", "d")),
)


def with_x(column, **options):
    return rates("x", TABLE.assign(x=column), **options)


def reread(column, **options):
    return file(column.to_csv(index=False), **options)["x"]


def first_is(value, column=TABLE.x):
    return column.astype(object).mask(TABLE.id == 1, value).infer_objects()


CLUSTER = SUBJECTS.set_index("id").site * 7 + SUBJECTS.id.to_numpy() % 7
BY_ROW = TABLE.id.map(CLUSTER)
MARKED = changed(TABLE.assign(g=BY_ROW.astype(str)), 1, g="?")
NAMED = "site " + (TABLE.id % 4).astype(str)
COLUMNS = [
    *alike(
        with_x,
        lambda: rates("x", TABLE[TABLE.id > 1]),
        (
            "mark them missing with na_values=",
            first_is("?"),
            Given(reread(first_is("?"), na_values="?"), missing="drop"),
        ),
        (
            "mark it so, with na_values= or .replace",
            first_is(-999),
            Given(reread(first_is(-999), na_values=-999), missing="drop"),
            Given(first_is(-999).replace(-999, np.nan), missing="drop"),
        ),
    ),
    (
        "Mark it missing with na_values='.'",
        with_x,
        first_is(".", NAMED).rename("x"),
        [Given(reread(first_is(".", NAMED).rename("x"), na_values="."), missing="drop")],
        lambda: rates("C(id % 4)", TABLE[TABLE.id > 1]),
    ),
    (
        "If they are levels of a factor, convert",
        with_x,
        (TABLE.id % 12).astype(str).replace("9", "?"),
        [(TABLE.id % 12).astype(str).replace("9", "?").astype("category")],
        None,
    ),
    (
        "is text with.*Convert it to numbers, or with .astype",
        lambda x: intervals(TABLE.assign(x=x)).risk_sets("x")["x"].shape[1],
        "no. " + TABLE.id.astype(str),
        [TABLE.id, ("no. " + TABLE.id.astype(str)).astype("category")],
        Each(1, 199),
    ),
    *alike(
        lambda cluster, data=TABLE: rates("x", data, cluster=cluster).bse,
        lambda: rates("x", cluster=BY_ROW).bse,
        (
            r"Keep one for each, or.*pass its .to_numpy\(\)",
            BY_ROW.set_axis(TABLE.id)[::-1],
            CLUSTER,
            BY_ROW.to_numpy(),
        ),
        ("labels of one type and spelling", CLUSTER.rename(index="s{}".format), CLUSTER),
        (
            "Take it from the same table, or add it as a column.*rename_axis",
            CLUSTER.rename_axis(None),
            BY_ROW,
            Given("g", TABLE.assign(g=BY_ROW)),
            CLUSTER.rename_axis(None).rename_axis("id"),
        ),
        (
            "Give each subject one value, such as the first",
            BY_ROW.mask(TABLE.index == 2, 0),
            BY_ROW.mask(TABLE.index == 2, 0).groupby(TABLE.id).transform("first"),
        ),
        ("means missing, fill it in", Given("g", MARKED), Given("g", TABLE.assign(g=BY_ROW))),
        ("only one cluster.*Use a finer unit", 0 * TABLE.id, BY_ROW),
    ),
    (
        "For weights that change, use row_weights=",
        rates,
        Given("x", weights=1 + TABLE.index % 2),
        [Given("x", row_weights=1 + TABLE.index % 2)],
        lambda: rates("x", pd.concat([TABLE, TABLE[1::2].eval("id = -id")])),
    ),
    (
        "means missing.*read it with na_values=",
        lambda x, **options: ee.fit_counts(intervals(x), "g", **options),
        changed(TABLE.assign(g=NAMED), 1, g="?"),
        [
            Given(
                file(changed(TABLE.assign(g=NAMED), 1, g="?").to_csv(), na_values="?"),
                missing="drop",
            )
        ],
        lambda: ee.fit_counts(intervals(TABLE.assign(g=NAMED)[TABLE.id != 2]), "g"),
    ),
]
ROWS = READING + LABELS + COLUMNS
test_the_advice_works = following(ROWS)
