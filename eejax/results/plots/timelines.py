"""Each subject's follow-up and events."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from eejax.data.events.records import UNKNOWN, Records
from eejax.data.events.strata import subject_groups
from eejax.data.tables.arguments import Axes, ColumnSpec, Label
from eejax.results.plots import style
from eejax.results.report import spell
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import counted, require_count

MOST_LABELS = 60  # subjects whose ids fit on the axis


def _chosen(records: Records, subjects: int | Sequence[Label], group: NDArray) -> NDArray:
    """In the order of the groups, and by default evenly spaced in the length of follow-up."""
    if isinstance(subjects, str) or not isinstance(subjects, Iterable):
        require_count("subjects", subjects)
        order, sizes = np.lexsort((-records.end, group)), np.bincount(group)
        # Each group gets its share, and at least one.
        ends = np.rint(np.cumsum(sizes) * min(int(subjects) / len(group), 1))
        shares = np.clip(np.diff(ends, prepend=0), 1, sizes).astype(int)
        parts = zip(np.split(order, np.cumsum(sizes)[:-1]), shares, strict=True)
        return np.concatenate([x[np.linspace(0, len(x) - 1, n).astype(int)] for x, n in parts])
    found = records.positions_of(subjects)
    return found[np.argsort(group[found], kind="stable")]


def draw(
    ax: Axes | None, records: Records, subjects: int | Sequence[Label], by: ColumnSpec | None
) -> Axes:
    """A row for each chosen subject, under a heading for each group."""
    group, levels = subject_groups(records, by, "by")
    chosen = _chosen(records, subjects, group)
    ax = style.axes(ax, 1.4 + 0.17 * min(len(chosen), MOST_LABELS))
    row, opens = np.full(len(records.ids), np.nan), np.diff(group[chosen], prepend=-1) != 0
    # Each group's heading takes the room of some rows.
    room = 0 if levels is None else max(1.5, len(chosen) / 20)
    row[chosen] = np.arange(len(chosen)) + room * np.cumsum(opens)
    if levels is not None:
        place: style.Options = {
            "transform": ax.get_yaxis_transform(),
            "va": "bottom",
            "fontweight": "bold",
        }
        for first in chosen[opens]:
            own, level = group == group[first], spell(levels[group[first]])
            heading = style.text(f"{levels.name}: {level} ({own[chosen].sum():,} of {own.sum():,})")
            ax.text(0.01, row[first] - 0.6, heading, fontsize=style.font_size(ax), **place)

    def mark(subject: NDArray, time: NDArray, label: str, **look: Any) -> None:
        if (shown := np.isfinite(row[subject])).any():
            ax.plot(time[shown], row[subject[shown]], linestyle="", label=label, **look)

    times = (records.intervals, "-", "At risk"), (records.excluded, ":", "Excluded")
    for spans, line, label in times:
        if spans is not None and (shown := np.isfinite(y := row[spans.subject])).any():
            starts, stops = spans.start[shown], spans.stop[shown]
            ax.hlines(y[shown], starts, stops, style.GREY, linestyle=line, label=label)
    if (visits := records.visits) is not None:
        mark(visits.subject, visits.time, "Regular visit", marker="|", color="black", markersize=4)
    events = records.events
    kinds = np.zeros(len(events.time), int) if events.type is None else events.type
    for kind in np.unique(kinds):
        name = "Event"
        if records.types is not None:
            name = "Unknown type" if kind == UNKNOWN else style.text(records.types[kind])
        own, look = kinds == kind, style.point(kind)
        mark(records.event_subject[own], events.time[own], name, markersize=4.5, **look)
    if records.died is not None and records.numbered != "gap":
        died = np.flatnonzero(records.died)
        mark(died, records.last_seen[died], "Death", marker="x", color="black")
    ax.set_ylim(np.nanmax(row) + 1, -1)
    shown_in_all = f"{records.ids.name} ({len(chosen):,} of {counted(len(records.ids), 'subject')})"
    style.finish(ax, style.time_label(records.clock.known_unit), shown_in_all)
    fitting = min(MOST_LABELS, int(72 * ax.bbox.height / ax.figure.dpi / 7))
    labelled = chosen[:: math.ceil(len(chosen) / max(fitting, 1))]
    ax.set_yticks(row[labelled], [style.text(x) for x in records.ids[labelled]], fontsize=6)
    return ax
