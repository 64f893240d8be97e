"""Finding each row's subject, in one table or across several."""

import numpy as np
import pandas as pd

from eejax.data.tables import spelling
from eejax.data.tables.arguments import ColumnSpec, TableLike
from eejax.data.tables.table import Table
from eejax.data.tables.values import complete_labels
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError


def identify(data: TableLike, spec: ColumnSpec) -> tuple[Table, NDArray, pd.Index]:
    """A table that knows each row's subject, with those codes and the sorted ids."""
    table = Table.of(data).without_empty_rows(spec, "id")
    if len(table) == 0:
        raise DataError("The table has only empty rows.")
    subject, ids = complete_labels(table.column(spec, "id"), keep_order=False)
    return table.with_subjects(subject, ids), subject, ids


def match_subjects(
    data: TableLike, spec: ColumnSpec, ids: pd.Index, what: str
) -> tuple[Table, NDArray]:
    """Another table, whose subjects must be among `ids`."""
    table = Table.of(data, allow_empty=True).without_empty_rows(spec, "id")
    column = table.column(spec, "id")
    codes, own = complete_labels(column, keep_order=False)
    subject = ids.get_indexer(own)[codes]
    if (subject < 0).any():
        known = {spelling.look(label): label for label in ids.tolist()}
        for label in own[np.unique(codes[subject < 0])].tolist():
            if (twin := known.get(spelling.look(label))) is not None:
                cause, remedy = spelling.difference(label, twin)
                raise DataError(
                    f"Column {column.name!r} of the {what} has {label!r} where the subjects have "
                    f"{twin!r}: they differ in {cause}. {remedy}"
                )
        column.refuse_values(
            subject < 0,
            f"of the {what} holds unknown subjects",
            "Add these subjects, or correct the ids; both tables must spell them alike.",
        )
    return table.with_subjects(subject, ids), subject
