"""The default for censoring: it may depend on the model's own terms.

It is estimated within the cells of the discrete terms while those are large, and by a Cox model
for the rest. The choice follows from the groups' sizes and from who can be followed, so a plan can
state it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from eejax.data.events.records import Records
from eejax.data.events.strata import subject_groups
from eejax.data.events.support import FEW_AT_RISK
from eejax.data.formulas.designs import Design
from eejax.data.formulas.formulas import Formula
from eejax.data.formulas.identification import independent_columns
from eejax.equations.weights import (
    Censorings,
    ridge_score,
    weights_for_pseudo,
    weights_for_risk_sets,
)
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.cohort import censored_before, censoring_levels, cohort_support
from eejax.models.weights.censoring import RATIO, TITLE, CensoringHazard, weighted_by
from eejax.models.weights.checks import Gap, out_of_reach
from eejax.models.weights.hazards import (
    as_fit,
    columns_of,
    later_events,
    lay_out_exits,
    solve_from_zero,
)
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import ConvergenceError, DataError, collect_warnings, few
from eejax.runtime.padding import bucket, pad_indices

LARGE_CELL, MOST_CELLS = 20, 16  # subjects, or half as many in each of only two cells


def _is_large(codes: NDArray) -> bool:
    """Whether these cells can each have a curve for censoring of their own."""
    sizes = np.bincount(codes)
    return bool(
        1 < len(sizes) <= MOST_CELLS and sizes.min() >= LARGE_CELL / (1 + (len(sizes) == 2))
    )


class DefaultCensoring(NamedTuple):
    """For records with one row per subject."""

    sample: Sample
    formula: Formula
    strata: list[str]
    discrete: dict[str, NDArray]  # the columns whose values are all common, with their codes
    grouped: str | None = None  # a term that sets the length of follow-up

    @classmethod
    def of(cls, sample: Sample, formula: Formula, strata: list[str] | None) -> "DefaultCensoring":
        records = sample.records
        columns = {
            x: records.table.column(x, "data", records.intervals.row)
            for x in (*formula.variables, *(strata or ()))
        }
        codes = {name: column.entries.distinct[0] for name, column in columns.items()}
        large = [name for name, own in codes.items() if own.min() >= 0 and _is_large(own)]
        # The coarsest and most even come first, so the order of the terms does not matter.
        large.sort(key=lambda x: (codes[x].max(), -np.bincount(codes[x]).min(), x))
        return cls(sample, formula, strata or [], {name: codes[name] for name in large})

    @property
    def records(self) -> Records:
        return self.sample.records

    def applied(self, until: float, *, pseudo: bool) -> Sample:
        """For Ghosh and Lin's risk sets; or for `pseudo`-observations up to `until`."""
        sample, records = self.sample, self.records
        if not (censored := censored_before(records, until)).any():
            return sample
        cells = self._cells(until if pseudo else None)
        sample = sample.changed(censoring=cells)
        cell = censoring_levels(sample)[0]
        design, matrix = self._rest(cells, cell)
        if not design.names:
            return sample
        columns = columns_of(design, matrix)
        if (gap := out_of_reach(records, columns, cell, until)) is None:
            hazard = _fit(sample, design, matrix, censored, until)
            eta = matrix @ hazard.solution.theta
            risk = np.exp(np.clip(eta - eta.mean(), -50, 50))
            if (gap := out_of_reach(records, columns, cell, until, risk)) is None:
                return _augmented(hazard, sample, pseudo)
        # Within cells only the dead need weights, so those that end early do no harm.
        if pseudo or self.grouped or (coarse := self._in_groups(gap)) is None:
            raise DataError(gap.message(records, "times=" if pseudo else "tau="))
        return coarse.applied(until, pseudo=False)

    def _in_groups(self, gap: Gap) -> "DefaultCensoring | None":
        """With cells of equal size along the term, which leaves the Cox model."""
        ordered = np.sort(gap.values)
        for groups in range(min(MOST_CELLS, len(ordered) // LARGE_CELL), 1, -1):  # ties upset some
            cuts = ordered[np.arange(1, groups) * len(ordered) // groups]
            codes = np.unique(np.searchsorted(cuts, gap.values, "right"), return_inverse=True)[1]
            if _is_large(codes):
                name = self.records.free_name(f"quantiles of {gap.name}")
                records = self.records.with_values(name, codes[self.records.table.subject])
                discrete = {name: codes, **self.discrete}
                return self._replace(
                    sample=self.sample.on(records), discrete=discrete, grouped=gap.name
                )
        return None

    def _cells(self, until: float | None) -> tuple[str, ...]:
        """The columns that make them. Each crossed cell must be followed to any time `until`."""
        chosen: list[str] = []
        for name in self.discrete:
            cell, labels = subject_groups(self.records, [*chosen, name], "censoring")
            fits = _is_large(cell)
            if fits and chosen and until is not None:
                points = cohort_support(self.records, np.array([until]), cell, labels)
                fits = bool((points.followed(allows_for_death=True) >= FEW_AT_RISK).all())
            chosen += [name] * fits
        return tuple(chosen)

    def _rest(self, cells: tuple[str, ...], cell: NDArray) -> tuple[Design, NDArray]:
        """The model's columns, and those of any large strata, that vary within the cells."""
        table, rows = self.records.table, self.records.intervals.row
        with collect_warnings():  # the model will give them
            design, matrix = Design.fit(self.formula, table, rows)
        names, terms = design.names, design.terms
        for name in (x for x in self.strata if x in self.discrete and x not in cells):
            codes, labels = subject_groups(self.records, name, "strata")
            assert labels is not None
            matrix = np.column_stack([matrix, codes[:, None] == np.arange(1, len(labels))])
            names = [*names, *(f"{name}[T.{x}]" for x in labels[1:])]
            terms = [*terms, *[name] * (len(labels) - 1)]
        matrix = np.where(np.array(terms) == self.grouped, 0.0, matrix)
        kept = independent_columns(matrix, cell)
        names, terms = ([x[k] for k in kept] for x in (names, terms))
        return dataclasses.replace(design, names=names, terms=terms), matrix[:, kept]


def _fit(
    sample: Sample, design: Design, matrix: NDArray, censored: NDArray, until: float
) -> CensoringHazard:
    """The Cox model for the terms that the cells leave, with a baseline for each cell."""
    records, (cell, labels), units = sample.records, censoring_levels(sample), sample.units
    rows = records.intervals._replace(group=cell)
    exits, cells = lay_out_exits(rows, censored, matrix, records.died, len(units.weight))
    counts = records.events.time <= until + records.tolerance
    subject = records.event_subject[counts]
    exits = exits._replace(
        horizon=later_events(cells, subject, cell[subject], records.events.time[counts])
    )
    data = Censorings(
        exits=exits,
        level=pad_indices(cell, len(units.weight)),
        cell_level=pad_indices(cells.group, len(exits.sets.width)),
        levels=np.zeros(MOST_CELLS, np.int8),
    )
    try:
        solution = solve_from_zero(ridge_score, data, sample, design.names)
    except ConvergenceError:
        raise ConvergenceError(
            f"The default model for censoring, on {few(dict.fromkeys(design.terms))}, has no root. "
            "Remove collinear terms. If there are none, pass censoring= a column of groups, or '1' "
            "if it is the same for all."
        ) from None
    words = f"a Cox model on {' + '.join(dict.fromkeys(design.terms))}"
    words += "" if labels is None else f", by {labels.name}"
    facts = (
        ("Model", f"{words}; each censoring counts by the events that it hides"),
        ("Censored", f"{censored.sum():,} before {until:g}"),
        ("Ties", "product-limit; deaths before censoring"),
    )
    with collect_warnings():  # a term that few censorings inform is no fault of the analysis
        fit = as_fit(solution, sample, design, TITLE, RATIO, facts)
    return CensoringHazard(rows, exits, cells, solution, fit, words, labels)


def _augmented(hazard: CensoringHazard, sample: Sample, pseudo: bool) -> Sample:
    """With the events' weights, and the subjects' own that tame them: see `weights_for_pseudo`."""
    records = sample.records
    size, slots = bucket(len(records.events.time), "events"), len(hazard.exits.subject)
    moments = hazard.at(records.event_subject, records.events.time, "left", size)[1]
    function = weights_for_pseudo if pseudo else weights_for_risk_sets
    quantity = Quantity(
        function, (hazard.solution.system.data, moments), size + (1 + pseudo) * slots
    )
    sample, outputs = weighted_by(hazard, quantity, sample)
    own, weights = size + np.arange(len(records.ids)), sample.censoring_weights
    assert weights is not None
    risk = outputs.select(own + slots) if pseudo else None
    return sample.changed(
        censoring_weights=weights._replace(of_subjects=outputs.select(own), risk=risk)
    )
