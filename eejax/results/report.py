"""Summaries that read well in a terminal and in a notebook."""

import html
import numbers
import textwrap
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from eejax.arguments import Label

Facts: TypeAlias = tuple[tuple[str, str], ...]

WIDTH = 96
MOST_ROWS = 60


class Summary(str):
    """A report. It is its own text, and a notebook shows it as HTML."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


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
        shown.append((heading, _cells(table)))
    summary = Summary(_as_text(title, facts, shown, notes))
    summary._html = _as_html(title, facts, shown, notes)
    return summary


def spell(label: Label) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(spell, label))
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def _number(value: object, column: str) -> str:
    if not isinstance(value, numbers.Real):
        return str(value)
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if column == "p":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    return f"{value:.4f}" if value == 0 or 1e-2 <= abs(float(value)) < 1e6 else f"{value:#.4g}"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    corner = ", ".join(str(name) for name in table.index.names if name is not None)
    rows = [[corner, *map(str, table.columns)]]
    for label, *values in table.itertuples(name=None):
        rows.append([spell(label), *map(_number, values, table.columns)])
    return rows


def _as_text(
    title: str, facts: Facts, tables: list[tuple[str, list[list[str]]]], notes: list[str]
) -> str:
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


def _as_html(
    title: str, facts: Facts, tables: list[tuple[str, list[list[str]]]], notes: list[str]
) -> str:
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
