"""Summaries that read well in a terminal and in a notebook."""

import html
import numbers
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Label
from eejax.results.latex import in_latex

Facts: TypeAlias = tuple[tuple[str, str], ...]

WIDTH = 96  # characters in a line
MOST_ROWS = 60  # of a table, beyond which it is abridged

SMALL_P = "<0.001"


class _Report(NamedTuple):
    title: str
    facts: Facts
    tables: list[tuple[str, pd.DataFrame]]
    notes: list[str]

    def cells(self, p_digits: int) -> list[tuple[str, list[list[str]]]]:
        return [(heading, _cells(table, p_digits)) for heading, table in self.tables]


class Summary(str):
    """A report. It is its own text, and a notebook shows it as HTML."""

    _report: _Report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return _as_html(self._report)

    def to_markdown(self) -> str:
        """The report as Markdown, with pipe tables. p-values have three decimals."""
        return _as_markdown(self._report)

    def to_latex(self) -> str:
        """The report as LaTeX, to go inside a document. It needs no package."""
        return _as_latex(self._report)


def summarise(
    title: str,
    facts: Facts,
    tables: Sequence[tuple[str, pd.DataFrame]] = (),
    notes: Sequence[str] = (),
    most_rows: int = MOST_ROWS,
) -> Summary:
    shown, notes = [], list(notes)
    for heading, table in tables:
        if len(table) > most_rows:
            notes.append(f"{most_rows} of {len(table):,} rows are shown; tidy() has them all.")
            table = table.iloc[np.linspace(0, len(table) - 1, most_rows).round().astype(int)]
        shown.append((heading, table.copy()))
    report = _Report(title, facts, shown, notes)
    summary = Summary(_as_text(report))
    summary._report = report
    return summary


def spell(label: Label) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(spell, label))
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def spell_p(p: float, digits: int = 3, *, relation: bool = False) -> str:
    """With `relation`, to follow "p " in a sentence."""
    below, equal = ("< ", "= ") if relation else ("<", "")
    return f"{below if p < 10.0**-digits else equal}{max(p, 10.0**-digits):.{digits}f}"


def _number(value: object, column: str, p_digits: int) -> str:
    if not isinstance(value, numbers.Real):
        return str(value)
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if np.isnan(float(value)):
        return ""
    if column == "df":
        return f"{value:,.1f}" if float(value) < 1e6 else ">1e6"
    if column.split()[0] == "p":
        return spell_p(float(value), p_digits)
    return f"{value:.4f}" if value == 0 or 1e-2 <= abs(float(value)) < 1e6 else f"{value:#.4g}"


def _cells(table: pd.DataFrame, p_digits: int) -> list[list[str]]:
    corner = ", ".join(str(name) for name in table.index.names if name is not None)
    rows = [[corner, *map(str, table.columns)]]
    for label, *values in table.itertuples(name=None):
        cells = (_number(x, name, p_digits) for x, name in zip(values, rows[0][1:], strict=True))
        rows.append([spell(label), *cells])
    return rows


def _as_text(report: _Report) -> str:
    (title, facts, _, notes), tables = report, report.cells(4)
    lines = [title, "=" * min(len(title), WIDTH)]
    indent = max((len(name) for name, _ in facts), default=0) + 2
    for name, value in facts:
        lead = f"{name}:".ljust(indent)
        lines += textwrap.wrap(
            value,
            WIDTH,
            initial_indent=lead,
            subsequent_indent=" " * indent,
            break_on_hyphens=False,
        )
    for heading, rows in tables:
        lines += ["", heading] if heading else [""]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for label, *values in rows:
            cells = (value.rjust(width) for value, width in zip(values, widths[1:], strict=True))
            lines.append("  ".join([label.ljust(widths[0]), *cells]))
    if notes:
        lines += ["", *(textwrap.fill(note, WIDTH) for note in notes)]
    return "\n".join(lines)


def _as_html(report: _Report) -> str:
    (title, facts, _, notes), tables = report, report.cells(4)

    def tag(name: str, text: str, align: str = "left") -> str:
        return f'<{name} style="text-align:{align}">{html.escape(text)}</{name}>'

    # The classes keep MathJax away from dollar signs in users' labels.
    parts = ['<div class="tex2jax_ignore mathjax_ignore">', tag("h4", title), "<table>"]
    parts += [f"<tr>{tag('th', name)}{tag('td', value)}</tr>" for name, value in facts]
    parts.append("</table>")
    for heading, rows in tables:
        parts += ["<table>", tag("caption", heading) if heading else ""]
        for number, (label, *values) in enumerate(rows):
            cells = "".join(tag("td" if number else "th", value, "right") for value in values)
            parts.append(f"<tr>{tag('th', label)}{cells}</tr>")
        parts.append("</table>")
    return "".join([*parts, *(tag("p", note) for note in notes), "</div>"])


def _as_markdown(report: _Report) -> str:
    def escaped(text: str) -> str:
        # An entity, because not every dialect lets a backslash escape the start of a tag.
        text = html.escape(" ".join(text.split()), quote=False)
        return re.sub(r"[\\`*_\[\]|#$~^@{}]", r"\\\g<0>", text)

    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(x if x == SMALL_P else escaped(x) for x in cells)} |"

    parts = [f"### {escaped(report.title)}"]
    parts.append("\n".join(f"- **{escaped(x)}:** {escaped(y)}" for x, y in report.facts))
    for heading, (head, *rows) in report.cells(3):
        rule = "|:---|" + "---:|" * (len(head) - 1)
        parts += [heading and f"**{escaped(heading)}**"]
        parts.append("\n".join([line(head), rule, *map(line, rows)]))
    return "\n\n".join(filter(None, [*parts, *map(escaped, report.notes)])) + "\n"


def _as_latex(report: _Report) -> str:
    def escaped(text: str) -> str:
        text = in_latex(" ".join(text.split()))
        # After a line break, [ and * would be read as its options. Two hyphens would join.
        return re.sub(r"^[\[*]|-(?=-)", r"{\g<0>}", text)

    def number(text: str) -> str:
        return f"${text}$" if re.fullmatch(r"<0\.001|-[\d.]+", text) else escaped(text)

    def tabular(columns: str, lines: Sequence[str]) -> str:
        begin = rf"\noindent\begin{{tabular}}{{@{{}}{columns}@{{}}}}"
        return "\n".join([begin, *lines, r"\end{tabular}\medskip"])

    facts = [rf"{escaped(name)} & {escaped(value)} \\" for name, value in report.facts]
    parts = [rf"\noindent\textbf{{{escaped(report.title)}}}"]
    parts += [tabular(r"lp{0.7\linewidth}", facts)] if facts else []
    for heading, (head, *rows) in report.cells(3):
        body = [" & ".join([escaped(row[0]), *map(number, row[1:])]) + r" \\" for row in rows]
        lines = [r"\hline", " & ".join(map(escaped, head)) + r" \\", r"\hline", *body, r"\hline"]
        parts += [rf"\noindent\emph{{{escaped(heading)}}}"] if heading else []
        parts.append(tabular("l" + "r" * (len(head) - 1), lines))
    return "\n\n".join([*parts, *(rf"\noindent {escaped(note)}" for note in report.notes)]) + "\n"
