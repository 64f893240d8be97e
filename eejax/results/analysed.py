"""The subjects and events behind a result, counted by arm."""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.events.records import Records
from eejax.data.events.strata import read_strata, subject_groups
from eejax.data.tables.arguments import ColumnSpec, Label
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, collect_warnings


class Tally(NamedTuple):
    """Unweighted. The mean over imputed data sets need not be whole."""

    events: float
    subjects: float


class Arms(NamedTuple):
    """The levels of a column, and the position of each interval's among them."""

    code: NDArray
    levels: pd.Index


@dataclasses.dataclass(frozen=True, eq=False)
class Analysed:
    """The records that a model read, after all that it dropped or recoded."""

    records: Records
    whole: Records | None  # with every column, if those have been cut down to one row each
    groupings: tuple[ColumnSpec, ...]  # `by` and `strata`, which need not be columns of the table
    until: float  # no later event is read
    weighted: bool  # the model was, though the counts are not

    def column(self, name: Label) -> Arms | None:
        """None unless that is a column whose value is known in every interval."""
        for records in (self.records, self.whole):
            if records is not None and isinstance(name, str) and name in records.table.names:
                return self._read(name, records)
        return None

    def groups(self, name: Label) -> Arms | None:
        """For a level of a result's index. A Series may bear the name of another column."""
        for spec in self.groupings:
            found = self._read(spec, self.whole or self.records)
            if found is not None and found.levels.name == name:
                return found
        return self.column(name)

    def _read(self, spec: ColumnSpec, records: Records) -> Arms | None:
        with contextlib.suppress(DataError), collect_warnings():  # the model has given its own
            if records is self.records:
                code, levels, _ = read_strata(records, spec, "by")
            else:
                code, levels = subject_groups(records, spec, "by")
                code = code[records.ids.get_indexer(self.records.ids)]
                code = code[self.records.intervals.subject]
            if code is not None and levels is not None:
                return Arms(code, levels)
        return None

    def tally(
        self, among: NDArray, until: float = np.inf, kind: int | None = None, deaths: bool = False
    ) -> Tally:
        """In these intervals: the events of one type or of all, or else the deaths."""
        records = self.records
        rows, events = records.intervals, records.events
        if kind is not None and records.per_type:
            among = among & (rows.group == kind)
        if deaths:
            counted = among & records.dead[rows.subject] & (rows.stop == records.end[rows.subject])
        else:
            counted = among[events.interval]
            counted &= events.time <= min(until, self.until) + records.tolerance
            if kind is not None:
                counted &= events.type == kind
        return Tally(int(counted.sum()), len(np.unique(rows.subject[among])))
