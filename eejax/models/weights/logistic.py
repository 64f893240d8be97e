"""The logistic model for a treatment or for staying, on one row or several for each subject."""

import numpy as np

from eejax.core.arrays import NDArray
from eejax.core.errors import ConvergenceError, DataError
from eejax.core.padding import bucket, pad, pad_indices
from eejax.data.events.records import Sampling
from eejax.data.formulas.designs import Design, with_intercept
from eejax.data.formulas.formulas import Formula
from eejax.data.formulas.identification import require_identified
from eejax.data.tables.table import Table
from eejax.engine.solve import solve_system
from eejax.equations.weights import Choices, logistic_score
from eejax.fitting.solution import Policy
from eejax.fitting.system import System
from eejax.models.common import solved_on, units_of
from eejax.results.description import Description, Section
from eejax.results.fit import Fit, Parameters
from eejax.tracing.parameters import Structure


def fit_logistic(
    formula: Formula,
    table: Table,
    rows: NDArray,
    outcome: NDArray,
    subject: NDArray | None,
    sampling: Sampling,
    title: str,
    what: str,
) -> Fit:
    """`subject` is that of each row, unless the rows are the subjects."""
    units = units_of(sampling)
    size = len(units.weight) if subject is None else bucket(len(rows), "choices")
    try:
        design, matrix = Design.fit(formula, table, rows)
        design.require_intercept("This model")
        weights = sampling.weights if subject is None else sampling.weights[subject]
        require_identified(matrix, weights, design.names)
        (columns, uncentring), names = with_intercept(matrix), ["Intercept", *design.names]
        data = Choices(
            subject=None if subject is None else pad_indices(subject, size),
            design=pad(columns, size),
            outcome=pad(outcome, size, dtype=np.float64),
        )
        policy = Policy((np.zeros(len(names)),))
        solution = solve_system(System(logistic_score, data, units), policy, names)
    except (ConvergenceError, DataError) as error:
        raise type(error)(f"In the {title.lower()}: {error}") from None
    facts = [("Model", f"log odds of {what}"), ("Subjects", f"{len(sampling.weights):,}")]
    facts += [] if subject is None else [("Rows", f"{len(rows):,}")]
    sections = (Section("", slice(None), "odds ratio"),)
    about = Description(title, tuple(facts), sections=sections, labels=design.labels)
    parameters = Parameters(Structure.of(np.zeros(len(names))), names, design.members, uncentring)
    return Fit(solved_on(sampling._replace(estimated=None), solution), parameters, about)
