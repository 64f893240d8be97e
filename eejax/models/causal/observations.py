"""Pseudo-observations of the mean count: as a table, and as some subjects' paths over time."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np
import pandas as pd

from eejax.data.events.records import Records
from eejax.data.events.timeline import thin_times
from eejax.data.tables.arguments import Axes, Label, Numbers
from eejax.data.tables.times import requested_times
from eejax.equations.pseudo import PseudoValues
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.models.cohort import censoring_levels, cohort_support, lay_out_cohort, pseudo_times
from eejax.models.weights.censoring import Censoring, read_cohort, warn_of_huge_censoring_weights
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import DataError, require_count, require_memory
from eejax.runtime.layouts import Cohort
from eejax.runtime.padding import pad

MOST_PATHS = 24  # subjects in one plot


@compiled()
def _pseudo_matrix(cohort: Cohort, ends: Array, w: Array) -> Array:
    return PseudoValues(cohort, ends, w).matrix()


def require_room(subjects: int, times: int, copies: int = 3) -> None:
    what = f"Pseudo-observations for {subjects:,} subjects at {times:,} times"
    require_memory(float(copies) * subjects * times, what, "Ask for fewer times")


def pseudo_matrix(cohort: Cohort, ends: Array, w: NDArray) -> NDArray:
    """(subjects, times), with padding."""
    require_room(len(w), len(ends))
    return np.asarray(_pseudo_matrix(cohort, ends, w))


def pseudo_observations(
    events: EventData, times: Numbers, *, censoring: Censoring | None = None
) -> pd.DataFrame:
    """P_i(t) = n mean(t) - (n - 1) mean without subject i, exactly, as subjects by times.

    Follow-up must run from time 0 without gaps. With `terminal` the mean allows for death. With
    `censoring`, a column or a list of them, they are computed within each level, with its own n.
    With a `CensoringModel`, P_i(t) is the sum of 1 / G_i(s-) over the subject's events up to t.
    They are NaN beyond the follow-up of the subject's level.

    Example:
        >>> ee.pseudo_observations(cgd_events, [100, 300]).loc[2].round(2).tolist()
        [2.0, 5.32]
    """
    records = records_of(events)
    require_room(len(records.ids), len(requested_times(times)))
    sample, _ = read_cohort(Sample.of(records), "pseudo_observations", [], {"censoring": censoring})
    records = sample.records
    times, count = pseudo_times(sample, times), len(records.ids)
    level, labels = censoring_levels(sample)
    support = cohort_support(records, times, level, labels)
    unknown = support.unknown(allows_for_death=True).reshape(-1, len(times))[level]
    warn_of_huge_censoring_weights(sample, times.max())
    cohort, _, ends = lay_out_cohort(sample, times)
    matrix = pseudo_matrix(cohort, ends, pad(np.ones(count), len(cohort.sets.end)))[:count]
    return pd.DataFrame(
        np.where(unknown, np.nan, matrix), records.ids, pd.Index(times, name="time")
    )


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
    died = records.dead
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
