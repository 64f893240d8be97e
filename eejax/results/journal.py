"""A table of several results as a journal prints it."""

import itertools
import numbers
import re
import string
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from eejax.data.events.records import UNKNOWN
from eejax.results.analysed import Tally
from eejax.results.compare import as_reported, positions_of_term
from eejax.results.hypotheses import TestResult
from eejax.results.journal_formats import Cell, ResultsTable
from eejax.results.journal_rows import Row, rows_of, sources
from eejax.results.report import Facts, spell, spell_level, spell_p
from eejax.results.resamples import Resamples
from eejax.results.values import Values
from eejax.runtime.errors import DataError, counted, few, require_level

Terms: TypeAlias = str | Sequence[str]

MOST_ROWS, MOST_DIGITS = 500, 10
SMALLEST, LARGEST = 1e-4, 1e6  # beyond which a number has a power of ten
NOT_ESTIMABLE = "NE"
RAISED = str.maketrans(
    "-0123456789", "\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
)
# A summary's facts that the table's own counts replace, or that are for the analyst alone.
NOT_IN_FOOTNOTES = (
    *("Subjects", "Events", "Deaths", "Dropped", "Regular visits", "Late entry", "Gaps", "Rows"),
    *("Question", "In the baselines"),
)
PLAINER = {"X": "Terms", "Z": "Additive terms", "V": "Terms for death", "Changed": "Data"}
USUAL_CENSORING = re.compile(
    r"assumed independent of (the events|the outcome|death)"
    r"(, given the covariates|, within each group)?"
)


class _Line(NamedTuple):
    """A row of the table, before its columns are known."""

    name: Cell
    row: Row
    measure: str
    estimate: str
    p: str
    interaction: str = ""


def results_table(
    results: Mapping[str, Values | TestResult] | Sequence[Values | TestResult] | Values,
    *,
    terms: Terms | Mapping[str, Terms] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
) -> ResultsTable:
    """A table for a manuscript: estimates with their limits, p-values, counts and footnotes.

    Log ratios are given as ratios. The counts are of the events and subjects that each model
    analysed, by arm where a row compares arms. The table has `to_markdown()`, `to_latex()`,
    `to_html()`, `to_docx(path)` and `to_frame()`.

    Args:
        results: Estimates, resamples, pooled results and tests. The keys of a dict name them.
        terms: One or several, each named as in `compare`; a result shows those that it has. Or a
            dict, with the terms for some of the results. By default all but intercepts and
            dispersions.
        digits: Decimals. There are more where fewer would hide a value, or put a limit on 1 or 0.
        alpha: One minus the level of the limits.

    Example:
        >>> ee.results_table({"LWYY": cgd_fit}, terms="treat").to_frame().iloc[0].tolist()
        ['LWYY', 'treat: rIFN-g vs placebo', '20/63', '56/65', '0.33 (0.17 to 0.63)', '0.001']
    """
    require_level(alpha)
    is_whole = isinstance(digits, numbers.Integral) and not isinstance(digits, bool)
    if not (is_whole and 0 <= digits <= MOST_DIGITS):
        raise DataError(f"digits must be a whole number from 0 to {MOST_DIGITS}; got {digits!r}.")
    named = _named(results)
    lines: list[_Line] = []
    marks: dict[str, str] = {}
    for (name, result), chosen in zip(named, _chosen(named, terms), strict=True):
        if isinstance(result, TestResult):
            own = [_Line(Cell(""), Row("", None, {}), "", "", _p(result.p_value, alpha))]
            note = _sentences(result.title, result.facts)
        else:
            own = _lines(result, chosen, digits, alpha)
            note = _footnote(result, [x.row for x in own])
        mark = marks.setdefault(note, _mark(len(marks)))
        lines += [own[0]._replace(name=Cell(name, mark)), *own[1:]]
    return _arranged(lines, [Cell(note, mark) for note, mark in marks.items()], alpha)


def _named(results: object) -> list[tuple[str, Values | TestResult]]:
    given = [results] if isinstance(results, Values | TestResult) else results
    values = list(given.values()) if isinstance(given, Mapping) else given
    valid = isinstance(values, Sequence) and all(isinstance(x, Values | TestResult) for x in values)
    if not (valid and isinstance(values, Sequence) and values):
        raise DataError(
            'results_table takes a dict or a list of estimates and tests, as in {"Primary": fit}.'
        )
    if isinstance(given, Mapping):
        return [(spell(name), x) for name, x in given.items()]
    return [(x.title if isinstance(x, TestResult) else x._description.title, x) for x in values]


def _chosen(
    named: list[tuple[str, Values | TestResult]], terms: Terms | Mapping[str, Terms] | None
) -> list[pd.Index]:
    """Each result's rows, as positions in its `tidy()`; none if all that it reports are meant."""
    estimates = {name for name, x in named if isinstance(x, Values)}
    own = {spell(k): x for k, x in terms.items()} if isinstance(terms, Mapping) else None
    if own is not None and (unknown := own.keys() - estimates):
        raise DataError(
            f"terms= names {few(sorted(unknown))}, which is no estimate in the table. Its keys are "
            f"those of the results: {few(sorted(estimates), 12)}."
        )
    chosen, found, absent = [], set(), {}
    for name, result in named:
        wanted = terms if own is None else own.get(name)
        positions: list[int] = []
        if wanted is not None and isinstance(result, Values):
            listed = (
                list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
            )
            if not listed or not all(isinstance(x, str) for x in listed):
                raise DataError(f"terms= takes a name or a list of them; got {wanted!r:.60}.")
            for term in listed:
                key = term if own is None else (name, term)
                try:
                    positions += _positions(name, result, str(term))
                    found.add(key)
                except DataError as error:
                    absent[key] = last = error
            if not positions:
                raise DataError(f"{last} To choose for each result, give terms= a dict.")
        chosen.append(pd.Index(positions).unique())
    if unused := [error for key, error in absent.items() if key not in found]:
        raise unused[0]
    if terms is not None and not estimates:
        raise DataError("Tests have no terms to choose from. Leave out terms=.")
    return chosen


def _positions(name: str, result: Values, term: str) -> list[int]:
    index = result._index
    if index.names[0] == "subgroup":  # which lists the levels without a value too
        index = result.tidy().index
    if term == index.names[0]:
        return list(range(len(index)))
    return positions_of_term(name, result, term, index)


def _lines(result: Values, chosen: pd.Index, digits: int, alpha: float) -> list[_Line]:
    if (size := len(chosen) or len(result._index)) > MOST_ROWS:
        raise DataError(
            f"{result._description.title} has {size:,} values, and a table may have {MOST_ROWS} of "
            "each result. Choose some with terms=, or give a curve times=."
        )
    table = as_reported(result, alpha)
    table = table.iloc[chosen] if len(chosen) else table[table.plotted | (not table.plotted.any())]
    interactions = [""] * len(table)
    if "interactions" in result._description.extras:
        tests = result._description.extras["interactions"](result).p_value
        columns = table.index.get_level_values(0)
        for k in np.flatnonzero(~columns.duplicated() & columns.isin(tests.index)).tolist():
            interactions[k] = _p(tests[columns[k]], alpha)
    lines = []
    for k, row in enumerate(rows_of(result, table.index)):
        own = table.iloc[k]
        values = own.estimate, own.conf_low, own.conf_high
        cell = spell_estimate(*values, digits, null=own.null)
        p = _p(own.p_value, alpha) if own.tested else ""
        measure = own.measure[:1].upper() + own.measure[1:]
        lines.append(_Line(Cell(""), row, measure, cell, p, interactions[k]))
    return lines


def spell_estimate(estimate: float, low: float, high: float, digits: int, null: float) -> str:
    """With the same decimals throughout, unless one number needs more to be told from `null`."""
    if np.isnan([estimate, low, high]).all():
        return NOT_ESTIMABLE
    sizes = [abs(x) for x in (estimate, low, high) if SMALLEST <= abs(x) < np.inf]
    figures = max(digits, 1)
    # The largest shows as many figures as 0.76 does.
    places = max(digits, figures - 1 - int(np.floor(np.log10(max(sizes, default=10.0**digits)))))
    while (
        places < MOST_DIGITS and sizes and low < high and round(low, places) == round(high, places)
    ):
        places += 1
    value = _number(estimate, places, figures, 0.0)
    if np.isnan([low, high]).all():
        return f"{value} ({NOT_ESTIMABLE})"
    return (
        f"{value} ({_number(low, places, figures, null)} to {_number(high, places, figures, null)})"
    )


def _number(value: float, places: int, figures: int, null: float) -> str:
    if np.isnan(value):
        return NOT_ESTIMABLE
    if np.isinf(value):
        text = f"{'-' * bool(value < 0)}\N{INFINITY}"
    elif value != 0 and not (SMALLEST <= abs(value) < LARGEST):
        front, power = f"{value:.{max(figures - 1, 1)}e}".split("e")
        text = f"{front} \N{MULTIPLICATION SIGN} 10{str(int(power)).translate(RAISED)}"
    else:
        while places < MOST_DIGITS and round(value, places) in {0, null} - {value}:
            places += 1
        text = f"{value + 0.0:,.{places}f}"
    return text.replace("-", "\N{MINUS SIGN}")


def _p(p: float, alpha: float) -> str:
    """With enough decimals to tell on which side of alpha it lies."""
    if np.isnan(p):
        return NOT_ESTIMABLE
    places = 3
    while places < MOST_DIGITS and p != alpha and round(p, places) == alpha:
        places += 1
    return ">0.999" if round(p, places) == 1 else spell_p(p, places)


def _mark(number: int) -> str:
    """a to z, then aa."""
    return string.ascii_lowercase[number % 26] * (number // 26 + 1)


def _is_for_readers(name: str, text: str) -> bool:
    if name == "Model":  # the title says as much as the usual one does in symbols
        return "exp(beta'X" not in text or "gamma'" in text
    if name == "Censoring":  # unless the analysis did something about it
        return USUAL_CENSORING.fullmatch(text) is None
    return name not in NOT_IN_FOOTNOTES and not name.startswith("Pairs of")


def _sentences(title: str, facts: Facts) -> str:
    kept = (f"{PLAINER.get(x, x)}: {y}" for x, y in facts if _is_for_readers(x, y))
    return " ".join(f"{x.rstrip('.')}." for x in (title, *kept))


def _footnote(result: Values, rows: list[Row]) -> str:
    """The method and its limits. A summary's notes are left out, since they advise the analyst."""
    about, fits = result._description, sources(result)
    analysed, extra = fits[0]._solved.sample, []
    tallies = [x for row in rows for x in row.tallies.values()]
    if analysed is not None and tallies:
        if result._is_curve:
            extra.append("Events are counted up to each time.")
        elif analysed.until < analysed.records.events.time.max(initial=-np.inf):
            extra.append(f"Events are counted up to time {analysed.until:g}.")
        unknown = np.count_nonzero(analysed.records.events.type == UNKNOWN)
        if unknown and any(x.of_one_type for x in rows):
            extra.append(f"Counts by type leave out {counted(unknown, 'event')} of unknown type.")
        if analysed.weighted:
            extra.append("Counts are unweighted.")
    if any(x.changes_arm for x in rows):
        extra.append("Subjects are counted in each group in which they spent time.")
    if any(x % 1 for tally in tallies for x in tally):
        extra.append("Counts are means over the imputed data sets.")
    if isinstance(result, Resamples) and result._method != "normal" and not about.untested:
        extra.append(f"The smallest possible P is {2 / (len(result._draws) + 1):.2g}.")
    return " ".join([_sentences(about.title, (*about.facts, *result._how())), *extra])


def _count(tally: Tally | None) -> str:
    return "/".join(f"{x:,.{1 if x % 1 else 0}f}" for x in tally or ())


def _count_columns(rows: list[Row]) -> list[tuple[Cell, list[str]]]:
    """A column for each arm, or if the rows compare different things, for each side."""
    compared = {x.column for x in rows} - {None}
    arms = [{k: x for k, x in row.tallies.items() if k is not None} for row in rows]
    columns: list[tuple[str, list[Tally | None]]] = []
    levels = dict.fromkeys(itertools.chain(*arms))
    if len(compared) == 1 and len(levels) <= 4:
        references = {list(x)[1] for x in arms if len(x) == 2}
        for level in sorted(levels, key=references.__contains__):
            is_code = not any(map(str.isalpha, level)) or level in ("True", "False")
            heading = f"{next(iter(compared))} = {level}" if is_code else level
            columns.append((heading, [x.get(level) for x in arms]))
    else:
        sides = [[*x.values(), None, None] for x in arms]
        columns += [(name, [x[k] for x in sides]) for k, name in enumerate(("Group", "Reference"))]
    columns.append(("All", [x.tallies.get(None) for x in rows]))
    return [(Cell(name, below="events/N"), list(map(_count, own))) for name, own in columns]


def _arranged(lines: list[_Line], notes: list[Cell], alpha: float) -> ResultsTable:
    """What all rows share is said once, and an empty column is left out."""
    labels, measures = [x.row.label for x in lines], [x.measure for x in lines]
    left: list[tuple[Cell, list[str]]] = [(Cell("Term"), labels)]
    general, heading = [], "Estimate"
    if len(shared := set(labels) - {""}) == 1 and len(lines) > 1:
        left, general = [], [f"Estimates are for {shared.pop()}."]
    if len(shared := set(measures) - {""}) == 1:
        heading = shared.pop()
    else:
        left.append((Cell("Measure"), measures))
    counts = _count_columns([x.row for x in lines])
    estimates = [x.estimate for x in lines]
    right = [
        *counts,
        (Cell(heading, below=f"({spell_level(alpha)} CI)"), estimates),
        (Cell("P"), [x.p for x in lines]),
        (Cell("P for", below="interaction"), [x.interaction for x in lines]),
    ]
    left, right = ([x for x in side if any(x[1])] for side in (left, right))
    abbreviations = {
        "CI, confidence interval": any(estimates),
        "N, subjects analysed": any(any(cells) for _, cells in counts),
        f"{NOT_ESTIMABLE}, not estimable": any(NOT_ESTIMABLE in y for x in right for y in x[1]),
    }
    if used := [words for words, is_used in abbreviations.items() if is_used]:
        general.append(f"{'; '.join(used)}.")
    columns = [*left, *right]
    return ResultsTable(
        [Cell("Analysis"), *(head for head, _ in columns)],
        [[x.name, *(Cell(cells[k]) for _, cells in columns)] for k, x in enumerate(lines)],
        [*([Cell(" ".join(general))] if general else []), *notes],
        ["left"] * (1 + len(left)) + ["right"] * len(right),
    )
