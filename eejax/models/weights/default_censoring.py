"""The default for censoring, and the checks that censoring is as mean counts assume.

By default it may depend on the model's own terms. It is estimated within the cells of the discrete
terms while those are large, and by a Cox model for the rest. The choice follows from the groups'
sizes and from who can be followed, so a plan can state it.

It must not depend on a term beyond its model. And those at either end of a term's range must be
followed as long as the analysis needs. With staggered entry and one closing date, late entrants are
not: no weights stand in for them, and a Cox model for censoring does not notice.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from eejax.data.events.records import Records
from eejax.data.events.strata import subject_groups
from eejax.data.events.support import FEW_AT_RISK
from eejax.data.formulas.formulas import Design, Formula
from eejax.data.formulas.identification import independent_columns
from eejax.equations.weights import (
    Censorings,
    ridge_score,
    weights_for_pseudo,
    weights_for_risk_sets,
)
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.inference.stages import join
from eejax.models.cohort import (
    censored_before,
    censoring_levels,
    cohort_support,
    require_large_levels,
)
from eejax.models.weights.censoring import RATIO, TITLE, CensoringHazard, weighted_by
from eejax.models.weights.hazards import (
    LEVEL,
    Columns,
    as_fit,
    clearly_related,
    columns_of,
    later_events,
    lay_out_exits,
)
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import ConvergenceError, DataError, collect_warnings, few, warn
from eejax.runtime.padding import bucket, pad_indices

FEWEST_EXPECTED = 10  # subjects still followed; there are none by chance once in 20,000 times
WIDE = 1 / 3  # the share of the subjects from which no smooth dependence explains their absence
SHARES = (0.5, 0.7, 0.8, 0.9, 0.95, 1.0)  # of the events, by the times that are examined
LARGE_CELL, MOST_CELLS = 20, 16  # subjects, or half as many in each of only two cells


class Gap(NamedTuple):
    """The subjects at one end of a column, none of whom is followed to `time`."""

    name: str
    side: str
    values: NDArray  # of its column, negated for the low side
    subjects: int
    time: float

    def message(self, records: Records, argument: str) -> str:
        """`argument` is the one by which the user ends the analysis sooner."""
        farthest = self.values >= np.sort(self.values)[-FEWEST_EXPECTED // 2]
        limit = np.floor(records.end[farthest].max() * 1e3) / 1e3
        return (
            f"None of the {self.subjects:,} subjects with the {self.side}est {self.name!r} is "
            f"followed to time {self.time:g}, as when it sets the time from entry to the study's "
            f"end. No weights can stand in for them, which biases the result. Choose {argument} up "
            f"to {limit:g}, or use ee.fit_rates, which needs no such weights."
        )


def _chances(records: Records, cell: NDArray, risk: NDArray, times: NDArray) -> NDArray:
    """(times, subjects): of not being censored before each, under a Cox model with these risks."""
    chances, censored = np.empty((len(times), len(risk))), ~records.dead
    for own in (np.flatnonzero(cell == k) for k in range(cell.max() + 1)):
        own = own[np.argsort(records.end[own], kind="stable")]
        hazard = np.append(0, np.cumsum(censored[own] / np.cumsum(risk[own][::-1])[::-1]))
        before = hazard[np.searchsorted(records.end[own], times)]
        followed = times <= records.end[own[-1]]
        chances[:, own] = np.exp(-np.outer(before, risk[own])) * followed[:, None]
    return chances


def _alive(records: Records, subjects: NDArray) -> float:
    """The last value of their Kaplan-Meier curve."""
    died = records.dead[subjects][np.argsort(records.end[subjects], kind="stable")]
    return float(np.prod(1 - died / np.arange(len(died), 0, -1)))


def out_of_reach(
    records: Records,
    columns: Columns,
    cell: NDArray,
    until: float,
    risk: NDArray | None = None,
) -> Gap | None:
    """The subjects beyond a value of a column, if none is followed though many are expected.

    They are expected from their `risk` of censoring, or without it only if the gap is wide.
    """
    fewest = WIDE * len(cell) if risk is None else FEWEST_EXPECTED
    risk = np.ones(len(cell)) if risk is None else risk
    events = records.events.time[records.events.time <= until]
    times = np.append(np.quantile(events, SHARES, method="lower") if len(events) else [], until)
    for time, chance in zip(times, _chances(records, cell, risk, times), strict=True):
        if not (reached := records.end >= time - records.tolerance).any():
            break
        for name, column in columns:
            for side, values in (("high", column), ("low", -column)):
                beyond = np.flatnonzero(values > values[reached].max())
                if (
                    len(beyond) >= fewest
                    and chance[beyond].sum() * _alive(records, beyond) >= FEWEST_EXPECTED
                ):
                    return Gap(name, side, values, len(beyond), time)
    return None


def check_censoring(
    sample: Sample,
    horizon: float,
    columns: Columns,
    *,
    stated: bool = True,
    argument: str = "times=",
) -> None:
    """For one row per subject. Object if censoring before `horizon` clearly depends on a column.

    It warns if the user has `stated` how censoring goes, and refuses if that was a default.
    """
    records, count = sample.records, len(sample.weights)
    columns = [(name, column[:count]) for name, column in columns]

    def unreachable() -> str | None:
        numbers = [(name, 1.0 * column) for name, column in columns]
        gap = out_of_reach(records, numbers, censoring_levels(sample)[0], horizon)
        return gap.message(records, argument) if gap else None

    if sample.censoring_weights is not None:
        hazard = sample.censoring_weights.hazard
        if problem := unreachable():
            raise DataError(problem)
        by_row = [(name, column[hazard.rows.subject]) for name, column in columns]
        if names := clearly_related(hazard.solution, hazard.exits, by_row):
            warn(
                f"Censoring clearly depends on {few(names)}, beyond its model (score test, "
                f"p < {LEVEL}), so the result may be biased. Add such terms to the CensoringModel."
            )
        return
    (level, labels), died = censoring_levels(sample), records.died
    if not (censored := censored_before(records, horizon)).any():
        return
    if stated:
        require_large_levels((level, labels))
    exits, _ = lay_out_exits(records.intervals._replace(group=level), censored, fatal=died)
    if not (names := clearly_related(join([], sample.units), exits, columns)):
        return
    strata = "" if labels is None else f", strata={list(sample.censoring)}"
    remedy = f"Pass censoring=ee.CensoringModel({' + '.join(names)!r}{strata})."
    within = "" if labels is None else f" within the levels of {labels.name!r}"
    deaths = " If some of the censored died, declare that with terminal=." * (died is None)
    problem = f"Censoring clearly depends on {few(names)}{within} (log-rank p < {LEVEL})"
    if not stated:
        raise DataError(
            unreachable()
            or f"{problem}, which would bias the result. {remedy}{deaths} To assume that it does "
            f"not, pass censoring={sample.censoring[0]!r}."
        )
    remedy = unreachable() or remedy
    warn(f"{problem}. censoring= says otherwise, so the result may be biased. {remedy}{deaths}")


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
        sample, hazard = self.chosen(until, pseudo=pseudo)
        return sample if hazard is None else _augmented(hazard, sample, pseudo)

    def chosen(self, until: float, *, pseudo: bool) -> tuple[Sample, CensoringHazard | None]:
        """The sample with its cells, and any Cox model for the rest."""
        sample, records = self.sample, self.records
        if not (censored := censored_before(records, until)).any():
            return sample, None
        cells = self._cells(until if pseudo else None)
        sample = sample.changed(censoring=cells)
        cell = censoring_levels(sample)[0]
        design, matrix = self._rest(cells, cell)
        if not design.names:
            return sample, None
        columns = columns_of(design, matrix)
        if (gap := out_of_reach(records, columns, cell, until)) is None:
            hazard = _fit(sample, design, matrix, censored, until)
            eta = matrix @ hazard.solution.theta
            risk = np.exp(np.clip(eta - eta.mean(), -50, 50))
            if (gap := out_of_reach(records, columns, cell, until, risk)) is None:
                return sample, hazard
        # Within cells only the dead need weights, so those that end early do no harm.
        if pseudo or self.grouped or (coarse := self._in_groups(gap)) is None:
            raise DataError(gap.message(records, "times=" if pseudo else "tau="))
        return coarse.chosen(until, pseudo=False)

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
        solution = sample.solve(ridge_score, data, design.names)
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
