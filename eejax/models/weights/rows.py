"""Weights that change between a subject's intervals: a column, or an estimate by id and time."""

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError, counted, few
from eejax.core.layouts import Factors
from eejax.data.events.cutting import cut_at, observed_cuts, require_no_visits
from eejax.data.events.ordering import keys
from eejax.data.events.records import Records
from eejax.data.tables.arguments import ColumnSpec
from eejax.data.tables.clusters import sampling_weights
from eejax.data.tables.values import numbers
from eejax.models.common import with_weight_models
from eejax.results.estimate import Estimate, Weights, weight_model

SAME_DATA = "Give treatment_weights the same data."


def with_estimated_rows(
    records: Records, weights: Weights | None, cluster: ColumnSpec | None, everyone: Records
) -> Records:
    """If the weights are an estimate, the records cut at its times and stacked on its model.

    `everyone` is the records before any subject was dropped.
    """
    if not isinstance(weights, Estimate):
        return records
    require_no_visits(records, "row_weights=")
    index, subjects = weights._index, weights._solved.subjects
    if subjects is None or list(index.names) != [subjects.name, "time"]:
        raise DataError(
            "An estimate given as row_weights= must be the result of treatment_weights, or a "
            "transform of each of its values. One with a value for each subject goes in weights=."
        )
    if records.numbered == "gap":
        raise DataError("The weights are in total time, so they cannot be used with clock='gap'.")
    if (negative := weights._value < 0).any():
        raise DataError(f"The weight of {few(index[negative])} is negative. Change the transform.")
    model, weighting = weight_model(weights), weights._solved.weighting
    model.matched(everyone.ids)
    records = cut_at(records, observed_cuts(records, index.unique("time"))[0])
    return with_weight_models(records, cluster, everyone, of_rows=model, weighting=weighting)


def with_known_rows(records: Records, weights: Weights | None) -> tuple[Records, Weights | None]:
    """If the weights are a column: the records without its rows of 0, and its name in them."""
    if weights is None or isinstance(weights, Estimate):
        return records, weights
    require_no_visits(records, "row_weights=")
    values = sampling_weights(records.by_interval(weights, "row_weights"))
    records, name = records.with_numbers(weights, "row_weights")
    if not values.all():
        note = f"{counted((values == 0).sum(), 'row')} of weight 0"
        records = records.keep_intervals(values > 0, note)
    return records, name


def row_factors(records: Records, weights: Weights | None) -> Factors | None:
    """For each interval, once the records have been through the two functions above."""
    if weights is None:
        return None
    if not isinstance(weights, Estimate):
        return Factors(numbers(records.by_interval(weights, "row_weights")))
    source = _latest(records, weights)
    return Factors(np.where(source < 0, 1.0, weights._value[source]), source)


def _latest(records: Records, weights: Estimate) -> NDArray:
    """The value that holds in each interval; -1 before the subject's first."""
    index, subjects, rows = weights._index, weights._solved.subjects, records.intervals
    assert subjects is not None and isinstance(index, pd.MultiIndex)
    owner = subjects.get_indexer(index.levels[0])[index.codes[0]]
    time, own = (
        index.get_level_values(1).to_numpy(),
        subjects.get_indexer(records.ids)[rows.subject],
    )
    found = (
        np.searchsorted(keys(owner, time), keys(own, rows.start + records.tolerance), "right") - 1
    )
    found = np.where((found >= 0) & (owner[found] == own), found, -1)
    times = np.append(np.unique(time), np.inf)
    due = times[np.searchsorted(times, rows.start - records.tolerance)]
    lacking = (due <= rows.start + records.tolerance) & ((found < 0) | (time[found] != due))
    if lacking.any():
        problem = f"There is no weight from time {due[lacking].min():g} for some who are at risk"
        records.refuse(rows.subject[lacking], problem, SAME_DATA)
    return found
