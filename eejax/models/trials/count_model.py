"""A regression of counts: its data, its solution, and its design for other rows."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import pool_types
from eejax.data.events.offsets import require_offset_without_time
from eejax.data.events.records import Records
from eejax.data.formulas.designs import Design, with_intercept
from eejax.data.formulas.formulas import Formula, quote
from eejax.data.formulas.identification import require_identified
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec
from eejax.data.tables.table import Table, is_name
from eejax.data.tables.values import complete_labels, numbers
from eejax.engine.solve import solve_system
from eejax.equations.counts import Counts, negative_binomial_score, poisson_score
from eejax.eventdata.sample import Sample
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.errors import DataError, require_memory
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.profiles import Grid
from eejax.solvers.solution import Policy, Solution
from eejax.solvers.system import System

Family: TypeAlias = Literal["negative_binomial", "poisson"]

MOST_LEVELS = 20  # of a treatment, or of a column of groups
LARGEST_VARIANCE = 1e100  # of a gamma frailty, which is to say that there is no limit


class CountModel(NamedTuple):
    """A regression of counts before it is solved."""

    sample: Sample
    table: Table  # with a row for each subject
    design: Design
    offset: str | None
    data: Counts
    uncentring: NDArray  # from the solver's coefficients to those of the formula's columns

    @property
    def records(self) -> Records:
        return self.sample.records

    @classmethod
    def read(cls, sample: Sample, formula: FormulaSpec, offset: ColumnSpec | None) -> "CountModel":
        records = pool_types(sample.records)
        formulas = [Formula.parse(formula, records.table, "formula")]
        if not formulas[0].has_intercept:
            raise DataError(
                f"fit_counts always has an intercept, so it cannot fit {formulas[0].text!r}. Leave "
                "out `0 +` or `- 1`. For each level's own rate, use predict() or marginal() of the "
                "fit; its log is a contrast, such as fit.contrast('Intercept + treat[T.b]')."
            )
        name = None
        if offset is not None:
            records, name = records.with_numbers(offset, "offset")
            formulas.append(Formula(quote(name), (name,)))
        table = _by_subject(records, formulas)
        sample = sample.on(records).complete_subjects(formulas, table, np.arange(len(table)))
        if sample.records is not records:
            sample.records.require_events()
            records, table = sample.records, _by_subject(sample.records, formulas)
        design, matrix = Design.fit(formulas[0], table, np.arange(len(table)))
        if design.names:
            require_identified(matrix, sample.weights, design.names)
        intervals, size = records.intervals, len(sample.units.weight)
        log_time = np.log(np.bincount(intervals.subject, intervals.stop - intervals.start))
        if name is not None:
            added = numbers(table.column(name, "offset"))
            if_meant = "give EventData.from_counts the time at risk times exp(offset) as end="
            require_offset_without_time(records, added[intervals.subject], if_meant)
            log_time += added
        count = np.bincount(records.event_subject, minlength=len(table))
        columns, uncentring = with_intercept(matrix)
        data = Counts(
            design=pad(columns, size),
            offset=pad(log_time, size, fill=log_time[0]),
            observed=pad_indices(count, size),
            grid=count_grid(count),
        )
        return cls(sample, table, design, name, data, uncentring)

    def solve(self, family: Family) -> Solution:
        """Each start is the answer of a simpler model, so no unit of time is a bad one."""
        names = ["Intercept", *self.design.names, *(["dispersion"] if family != "poisson" else [])]
        if len(set(names)) < len(names):
            raise DataError("A term is named 'Intercept' or 'dispersion'. Rename its column.")
        data, units = self.data, self.sample.units
        start, peak, w = np.zeros(data.design.shape[1]), data.offset.max(), units.weight
        start[0] = np.log(w @ data.observed / (w @ np.exp(data.offset - peak))) - peak
        poisson = System(poisson_score, data, units)
        solution = solve_system(poisson, Policy((start,)), names[: len(start)])
        if family == "poisson":
            return solution
        policy = Policy(
            (np.append(solution.theta, 0.0),),
            grid=Grid((variances(data.observed),), (LARGEST_VARIANCE,)),
        )
        return solve_system(poisson._replace(equation=negative_binomial_score), policy, names)

    def columns(self, table: Table) -> NDArray:
        """For other rows, the columns that the solver's coefficients multiply."""
        return np.column_stack([np.ones(len(table)), self.design.encode(table)]) @ self.uncentring

    def levels(self, name: str, role: str) -> pd.Index:
        """Of one of the formula's variables, with its reference first."""
        if not is_name(name) or name not in self.design.levels:
            raise DataError(
                f"{role} must name a column in the formula {self.design.formula.text or '1'!r}, "
                f"but is {name!r:.60}. Add it to the formula."
            )
        if (levels := self.design.levels[name]) is None:
            levels = complete_labels(self.table.column(name, role))[1]
        if len(levels) > MOST_LEVELS:
            raise DataError(
                f"Column {name!r} has {len(levels):,} values, and {role} may have {MOST_LEVELS}. "
                "Use a column of groups; for rates at chosen values, fit_counts(...).predict()."
            )
        return self.design.reference_first(levels.rename(name))

    def columns_at(self, levels: pd.Index) -> NDArray:
        """(levels, subjects, columns), had everyone been in each level."""
        count, name = len(self.table), str(levels.name)
        size = 3.0 * len(levels) * self.data.design.size
        require_memory(size, f"Everyone in each level of {name!r}", "Merge levels")
        tables = (
            self.table.with_values(name, levels[[k]].repeat(count).array)
            for k in range(len(levels))
        )
        return np.stack([pad(self.columns(x), len(self.data.offset)) for x in tables])


def count_grid(counts: NDArray) -> NDArray:
    return np.arange(bucket(counts.max() + 1, "points"), dtype=np.float64)


def variances(counts: Array) -> NDArray:
    """Of a gamma frailty, in steps of 3 from where the largest count first feels it."""
    return np.append(0.0, 9 / 3.0 ** np.arange(np.log(45 * counts.max()) // np.log(3), -1, -1))


def _by_subject(records: Records, formulas: list[Formula]) -> Table:
    names = dict.fromkeys(name for formula in formulas for name in formula.variables)
    return records.subject_table({x: records.by_subject(x, "fit_counts").entries for x in names})
