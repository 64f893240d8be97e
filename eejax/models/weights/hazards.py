"""Fitting the models behind weights, and a test of the columns that a Cox model leaves out."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from eejax.data.events.records import Intervals
from eejax.data.events.timeline import Timeline
from eejax.data.formulas.formulas import Design
from eejax.data.formulas.identification import require_identified
from eejax.equations.weights import Exits, LaterEvents, cox_score, score_of_columns
from eejax.eventdata.sample import Sample
from eejax.inference.influence import Linearisation
from eejax.inference.quantities import Quantity
from eejax.inference.stages import join
from eejax.results.description import Description, Section
from eejax.results.fit import Fit, Parameters
from eejax.results.report import Facts
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.errors import ConvergenceError, DataError
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.solution import Solution
from eejax.tracing.parameters import Structure

LEVEL = 0.001  # of the test, over all the columns
# A log hazard ratio: between a level and the rest, or over two standard deviations.
SMALLEST_EFFECT = 0.2
FEW_LEVELS = 20  # up to here, a factor's levels are each compared with the others

Columns = list[tuple[str, NDArray]]  # each with its term


@contextlib.contextmanager
def in_model(title: str) -> Iterator[None]:
    """An analysis has several models, so an error must say which one failed."""
    try:
        yield
    except (ConvergenceError, DataError) as error:
        raise type(error)(f"In the {title.lower()}: {error}") from None


def as_fit(
    solution: Solution,
    sample: Sample,
    design: Design,
    title: str,
    ratio: str,
    facts: Facts,
    uncentring: NDArray | None = None,
) -> Fit:
    """What users see as `weight_fit`. A model with an intercept has `uncentring`."""
    names = design.names if uncentring is None else ["Intercept", *design.names]
    facts = (facts[0], ("Subjects", f"{len(sample.weights):,}"), *facts[1:])
    sections = (Section("", slice(None), ratio),)
    about = Description(title, facts, sections=sections, labels=design.labels)
    parameters = Parameters(Structure.of(solution.theta), names, design.members, uncentring)
    # Its outcome is not the events, so a table has no counts for it.
    return Fit(sample.of_subjects().solved(solution), parameters, about)._with(sample=None)


def lay_out_exits(
    rows: Intervals,
    ended: NDArray,
    matrix: NDArray | None = None,
    fatal: NDArray | None = None,
    size: int | None = None,
) -> tuple[Exits, Timeline]:
    """There is a cell for each time of an exit. A row that is `fatal` leaves before a tied one."""
    cells = Timeline.cut_at(rows.group.max() + 1, (rows.group[ended], rows.stop[ended]))
    first, end = cells.covering(rows.group, rows.start, rows.stop)
    if fatal is not None:
        end[fatal] = cells.locate(rows.group[fatal], rows.stop[fatal], "left")
    size = size or bucket(len(end), "exits")
    exits = Exits(
        subject=pad_indices(rows.subject, size),
        sets=cells.risk_sets(first, end, size),
        ended=pad(ended, size, dtype=np.float64),
        design=np.zeros((size, 0)) if matrix is None else pad(matrix - np.median(matrix, 0), size),
    )
    return exits, cells


def later_events(cells: Timeline, subject: NDArray, group: NDArray, time: NDArray) -> LaterEvents:
    """For these events, the cells in which a censoring would have hidden each."""
    size, first = bucket(len(time), "events"), cells.group_first()[group]
    sets = cells.risk_sets(first, cells.locate(group, time, "left"), size)
    return LaterEvents(pad_indices(subject, size), sets, pad(np.ones(len(time)), size))


def solve_cox(exits: Exits, design: Design, rows: Intervals, sample: Sample) -> Solution:
    """Without terms there is nothing to solve, and the baseline is a function of w alone."""
    if not exits.design.shape[1]:
        return join([], sample.units)
    matrix = np.asarray(exits.design[: len(rows.subject)])
    require_identified(matrix, sample.weights[rows.subject], design.names, rows.group)
    return sample.solve(cox_score, exits, design.names)


def columns_of(design: Design, matrix: Array) -> Columns:
    return list(zip(design.terms, np.asarray(matrix).T, strict=True))


def as_columns(name: str, values: NDArray | pd.Categorical) -> Columns:
    """A factor with many levels gives none."""
    if not isinstance(values, pd.Categorical):
        return [(name, values)]
    levels = len(values.categories)
    return [(name, values.codes == k) for k in range(1, levels) if levels <= FEW_LEVELS]


def _is_indicator(column: NDArray) -> bool:
    low, high = column.min(), column.max()
    return bool(low < high and ((column == low) | (column == high)).all())


def _with_reference_levels(columns: Columns) -> Columns:
    """A factor's first level has no column of its own, and may be the one that stands out."""
    references = []
    for name in dict.fromkeys(name for name, _ in columns):
        own = [x for other, x in columns if other == name]
        if len(own) > 1 and all(map(_is_indicator, own)):
            references.append((name, np.all([x == x.min() for x in own], axis=0)))
    return [*columns, *references]


def clearly_related(solution: Solution, exits: Exits, columns: Columns) -> list[str]:
    """The terms on which the exits depend beyond their model, clearly and by enough to matter."""
    total = solution.system.units.weight[exits.subject] @ exits.ended
    if not (columns and total):
        return []
    columns = _with_reference_levels(columns)
    matrix = np.array([column for _, column in columns], np.float64).T
    spread = matrix.std(axis=0)
    # In standard deviations of each column, the contrast that SMALLEST_EFFECT refers to.
    step = np.array(
        [np.ptp(x) / s if _is_indicator(x) else 2.0 for x, s in zip(matrix.T, spread, strict=True)]
    )
    matrix = (matrix - matrix.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    data = exits, pad(matrix, len(exits.subject))
    # As in any score test, the influence is not centred: its mean is 0 under the null hypothesis.
    score = Linearisation(solution, Quantity(score_of_columns, data, len(columns), centred=False))
    large = np.abs(score.value) * step > SMALLEST_EFFECT * total
    if not large.any():  # which saves the errors
        return []
    critical = -special.ndtri(LEVEL / 2 / len(columns))
    clear = np.abs(score.value) > critical * np.sqrt(score.variance)
    return list(dict.fromkeys(columns[k][0] for k in np.flatnonzero(large & clear)))
