"""The logistic model for a treatment or for staying, on one row or several for each subject."""

import numpy as np
import pandas as pd

from eejax.data.formulas.designs import Design, with_intercept
from eejax.data.formulas.formulas import Formula
from eejax.data.formulas.identification import require_identified
from eejax.data.formulas.independence import independent_columns
from eejax.data.tables.table import Table
from eejax.engine.solve import solve_system
from eejax.equations.weights import Choices, logistic_score
from eejax.eventdata.sample import Sample
from eejax.results.description import Description, Section
from eejax.results.fit import Fit, Parameters
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import ConvergenceError, DataError, few
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.solution import Policy
from eejax.solvers.system import System
from eejax.tracing.parameters import Structure


def _settled(matrix: NDArray, outcome: NDArray, period: NDArray) -> NDArray:
    """The rows of periods in which all do alike, and which the terms give their own intercept.

    That intercept is infinite, so the chance is 1 and those rows say nothing of the other terms.
    """
    alike = pd.Series(outcome).groupby(period).nunique() == 1
    settled = np.zeros(len(period), bool)
    for time in () if alike.all() else alike.index[alike]:
        own = period == time
        if matrix.shape[1] not in independent_columns(np.column_stack([matrix, own])):
            settled |= own
    return settled


def fit_logistic(
    formula: Formula,
    table: Table,
    rows: NDArray,
    outcome: NDArray,
    subject: NDArray | None,
    sample: Sample,
    title: str,
    what: str,
    period: NDArray | None = None,
) -> Fit:
    """`subject` is that of each row, unless the rows are the subjects.

    Given each row's `period`, one in which all do alike may have a chance of 1: see `_settled`.
    """
    units = sample.units
    size = len(units.weight) if subject is None else bucket(len(rows), "choices")
    try:
        design, matrix = Design.fit(formula, table, rows)
        design.require_intercept("This model")
        weights = sample.weights if subject is None else sample.weights[subject]
        require_identified(matrix, weights, design.names)
        settled = np.zeros(len(rows), bool) if period is None else _settled(matrix, outcome, period)
        if settled.any():
            kept = np.isin(np.arange(matrix.shape[1]), independent_columns(matrix[~settled]))
            design, matrix = design._without(~kept), matrix[:, kept]
        (columns, uncentring), names = with_intercept(matrix), ["Intercept", *design.names]
        data = Choices(
            subject=None if subject is None else pad_indices(subject, size),
            design=pad(columns * ~settled[:, None], size),
            outcome=pad(outcome, size, dtype=np.float64),
        )
        policy = Policy((np.zeros(len(names)),))
        solution = solve_system(System(logistic_score, data, units), policy, names)
    except (ConvergenceError, DataError) as error:
        raise type(error)(f"In the {title.lower()}: {error}") from None
    facts = [("Model", f"log odds of {what}"), ("Subjects", f"{len(sample.weights):,}")]
    facts += [] if subject is None else [("Rows", f"{len(rows):,}")]
    if period is not None and settled.any():
        times = few([f"{x:g}" for x in np.unique(period[settled])])
        facts.append(("Certain", f"at times {times}, where all do alike"))
    sections = (Section("", slice(None), "odds ratio"),)
    about = Description(title, tuple(facts), sections=sections, labels=design.labels)
    parameters = Parameters(Structure.of(np.zeros(len(names))), names, design.members, uncentring)
    return Fit(sample.of_subjects().solved(solution), parameters, about)
