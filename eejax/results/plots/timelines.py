"""Each subject's follow-up and events."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eejax.arguments import Axes, Label
from eejax.arrays import NDArray
from eejax.data.events.records import UNKNOWN, Records
from eejax.errors import DataError, few, require_count
from eejax.results.plots import style

MOST_LABELS = 60


def _chosen(records: Records, subjects: int | Sequence[Label]) -> NDArray:
    if isinstance(subjects, str) or not isinstance(subjects, Iterable):
        require_count("subjects", subjects)
        by_length = np.argsort(-records.end, kind="stable")
        spaced = np.linspace(0, len(by_length) - 1, min(int(subjects), len(by_length)))
        return by_length[np.unique(spaced.astype(int))]
    found = records.ids.get_indexer(pd.Index(list(subjects)))
    if (found < 0).any():
        raise DataError(f"There is no subject {few(np.asarray(subjects)[found < 0])}.")
    return found


def draw(ax: Axes | None, records: Records, subjects: int | Sequence[Label]) -> Axes:
    chosen = _chosen(records, subjects)
    ax = style.axes(ax, 1.4 + 0.17 * min(len(chosen), MOST_LABELS))
    row = np.full(len(records.ids), np.nan)
    row[chosen] = np.arange(len(chosen))

    def mark(subject: NDArray, time: NDArray, label: str, **look: Any) -> None:
        if (shown := np.isfinite(row[subject])).any():
            ax.plot(time[shown], row[subject[shown]], linestyle="", label=label, **look)

    intervals, events = records.intervals, records.events
    shown = np.isfinite(row[intervals.subject])
    ax.hlines(
        row[intervals.subject[shown]],
        intervals.start[shown],
        intervals.stop[shown],
        style.GREY,
        label="At risk",
    )
    if records.visits is not None:
        mark(
            records.visits.subject,
            records.visits.time,
            "Regular visit",
            marker="|",
            color="black",
            markersize=4,
        )
    kinds = np.zeros(len(events.time), int) if events.type is None else events.type
    for kind in np.unique(kinds):
        name = "Event"
        if records.types is not None:
            name = "Unknown type" if kind == UNKNOWN else style.text(records.types[kind])
        own, look = kinds == kind, {"marker": style.marker(kind), "color": style.colour(kind)}
        mark(records.event_subject[own], events.time[own], name, markersize=4.5, **look)
    if records.died is not None:
        mark(
            np.flatnonzero(records.died),
            records.end[records.died],
            "Death",
            marker="x",
            color="black",
        )
    labelled = np.arange(0, len(chosen), math.ceil(len(chosen) / MOST_LABELS))
    ax.set_yticks(
        labelled, [style.text(label) for label in records.ids[chosen[labelled]]], fontsize="x-small"
    )
    ax.set_ylim(len(chosen), -1)
    unit = "" if records.clock.origin is None else f" ({records.clock.unit})"
    return style.finish(ax, f"Time{unit}", records.ids.name, outside=True)
