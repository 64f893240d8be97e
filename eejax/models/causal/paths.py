"""Some subjects' pseudo-observations over time."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np
import pandas as pd

from eejax.data.events.records import Records
from eejax.data.events.timeline import thin_times
from eejax.data.tables.arguments import Axes, Label
from eejax.equations.pseudo import PseudoValues
from eejax.eventdata.sample import Sample
from eejax.models.cohort import lay_out_cohort
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import DataError, require_count
from eejax.runtime.layouts import Cohort

MOST_PATHS = 24  # subjects in one plot


@compiled()
def _paths(cohort: Cohort, ends: Array, w: Array, picks: Array) -> Array:
    return jax.vmap(PseudoValues(cohort, ends, w).over_subjects)(picks)


def _chosen(records: Records, horizon: float, subjects: int | Sequence[Label]) -> NDArray:
    """By default, one of each kind in turn: by their count of events, leaving early or not."""
    if isinstance(subjects, Iterable) and not isinstance(subjects, str):
        return records.positions_of(subjects)
    require_count("subjects", subjects)
    counts = np.bincount(records.event_subject, records.events.time <= horizon, len(records.ids))
    kinds = pd.DataFrame({"kind": 2 * counts + (records.end < horizon), "end": records.end})
    turn = kinds.groupby("kind").end.rank(method="first")
    return np.lexsort((kinds.kind, turn))[: int(subjects)]


def plot_paths(
    ax: Axes | None, sample: Sample, horizon: float, subjects: int | Sequence[Label]
) -> Axes:
    """For a sample with one row per subject."""
    from eejax.results.plots import diagnostics

    records = sample.records
    chosen = _chosen(records, horizon, subjects)
    if len(chosen) > MOST_PATHS:
        raise DataError(f"At most {MOST_PATHS} paths can be told apart. Choose fewer subjects.")
    own, ids, time = np.isin(records.event_subject, chosen), records.ids, records.events.time
    died = np.zeros(len(ids), bool) if records.died is None else records.died
    marks = pd.DataFrame(
        {
            "subject": ids[np.append(records.event_subject[own], chosen)],
            "time": np.append(time[own], records.end[chosen]),
            "kind": np.append(["Event"] * own.sum(), np.where(died[chosen], "Death", "Censored")),
        }
    )
    marks, seen = marks[marks.time <= horizon], time[time <= horizon]
    times = np.unique(np.concatenate([[0.0, horizon], thin_times(seen), marks.time]))
    cohort, _, ends = lay_out_cohort(sample, times)
    size = len(cohort.sets.end)
    picks = 1.0 * (chosen[:, None] == np.arange(size))
    values = np.asarray(_paths(cohort, ends, sample.units.weight, picks))
    paths = pd.DataFrame(values, ids[chosen], times)
    return diagnostics.pseudo_paths(ax, paths, marks, records.clock.known_unit)
