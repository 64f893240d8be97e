"""Weights by which the visits and events that have all covariates stand for those that do not.

They are raked to the totals of whatever is known at every occasion, so a value may be missing more
often in one arm, stratum or type, or later on. It must not be for the sake of the value itself.
"""

import contextlib

import numpy as np
import pandas as pd

from eejax.data.events.records import Records
from eejax.data.formulas.designs import with_intercept
from eejax.data.formulas.independence import independent_columns
from eejax.data.tables.values import covariate
from eejax.data.visits.measurements import VisitCovariates
from eejax.engine.solve import solve_system
from eejax.equations.weights import Occasions, raking_score
from eejax.eventdata.sample import Sample
from eejax.models.weights.hazards import Columns, as_columns
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import ConvergenceError, DataError, collect_warnings
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.solution import Policy, Solution
from eejax.solvers.system import System


def _known_at(records: Records, name: str, subject: NDArray, rows: NDArray) -> Columns:
    """A variable that every occasion has, or that is fixed. NaN for a subject who lacks that."""
    with contextlib.suppress(DataError):
        rows = (
            records.subject_rows(name, "data")[subject]
            if records.table.missing(name)[rows].any()
            else rows
        )
        known = ~records.table.missing(name)[rows]
        with collect_warnings():  # the model has given them
            found = as_columns(name, covariate(records.table.column(name, "data", rows[known])))
        return [(name, np.where(known, own[np.cumsum(known) - 1], np.nan)) for _, own in found]
    return []


def raked(
    sample: Sample,
    exposure: VisitCovariates,
    occasions: tuple[NDArray, NDArray, NDArray],
    measured: int,
    more: Columns,
    what: str,
) -> tuple[Solution, NDArray]:
    """The solution, and the columns of the first `measured` occasions' log weights.

    `occasions` has their subjects, times and rows of the table; `more` any further columns.
    """
    records, (subject, time, rows), process = sample.records, occasions, exposure.process
    names = dict.fromkeys(x for design in exposure.terms.designs for x in design.formula.variables)
    stratum = process.intervals.group[subject] // process.groups.type_count
    columns = [
        *(x for name in names for x in _known_at(records, name, subject, rows)),
        *as_columns("strata", pd.Categorical(stratum)),
        *more,
        ("time", time),
    ]
    matrix = np.array([own for _, own in columns], np.float64).T
    usable = ~np.isnan(matrix).any(axis=1)
    kept = independent_columns(matrix[usable])
    design = with_intercept(matrix[usable][:, kept] / matrix[usable][:, kept].std(axis=0))[0]
    size, labels = bucket(len(design), "occasions"), ["Intercept", *(columns[k][0] for k in kept)]
    data = Occasions(
        pad_indices(subject[usable], size), pad(design, size), pad(np.ones(measured), size)
    )
    try:
        system = System(raking_score, data, sample.units)
        solution = solve_system(system, Policy((np.zeros(len(labels)),)), labels, reported=False)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The {what} that have all covariates cannot stand for those that lack one, as when "
            f"a level has none of them. Fill in some values, or remove the term. {error}"
        ) from None
    return solution, design[:measured]
