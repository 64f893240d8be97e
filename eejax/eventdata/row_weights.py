"""Weights that change within a subject's follow-up, at some times that all subjects share."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.events.ordering import keys
from eejax.data.events.records import Records
from eejax.results.estimate import Estimate
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few
from eejax.runtime.layouts import Factors


class OverTime(NamedTuple):
    """Each weight holds from its time until the subject's next. They are sorted by both."""

    subjects: pd.Index
    owner: NDArray  # each weight's position in them
    time: NDArray
    factors: Factors

    @classmethod
    def of(cls, weights: Estimate, factors: Factors) -> "OverTime":
        index, subjects = weights._index, weights._solved.subjects
        by_time = subjects is not None and list(index.names) == [subjects.name, "time"]
        if not (by_time and subjects is not None and isinstance(index, pd.MultiIndex)):
            raise DataError(
                "An estimate given as row_weights= must be the result of treatment_weights, or a "
                "transform that keeps their order. One with a value for each subject goes in "
                "weights=."
            )
        if (negative := weights._value < 0).any():
            raise DataError(
                f"The weight of {few(index[negative])} is negative. Change the transform."
            )
        owner = subjects.get_indexer(index.levels[0])[index.codes[0]]
        return cls(subjects, owner, index.get_level_values(1).to_numpy(), factors)

    def in_intervals(self, records: Records) -> Factors:
        """For records that are cut at the times. Before a subject's first, the weight is 1."""
        (_, owner, time, factors), rows = self, records.intervals
        own = self.subjects.get_indexer(records.ids)[rows.subject]
        early, late = rows.start - records.tolerance, rows.start + records.tolerance
        found = np.searchsorted(keys(owner, time), keys(own, late), "right") - 1
        found = np.where((found >= 0) & (owner[found] == own), found, -1)
        times = np.append(np.unique(time), np.inf)
        due = times[np.searchsorted(times, early)]
        if (lacking := (due <= late) & ((found < 0) | (time[found] != due))).any():
            problem = (
                f"There is no weight from time {due[lacking].min():g} for some who are at risk"
            )
            records.refuse(rows.subject[lacking], problem, "Give treatment_weights the same data.")
        source = np.where(found < 0, -1, factors.sources[0][found])
        return Factors(np.where(found < 0, 1.0, factors.values[found]), (source,))
