"""From records and the arguments of a rate model to its checked inputs."""

import dataclasses
from typing import NamedTuple

import numpy as np

from eejax.data.events.counting_process import (
    arrange,
    known_types_only,
    require_known_types,
    truncate,
)
from eejax.data.events.offsets import require_offset_without_time
from eejax.data.events.records import Records
from eejax.data.events.strata import Strata, read_strata
from eejax.data.formulas.formulas import Formula, quote
from eejax.data.rates.event_types import read_type_model, with_history
from eejax.data.rates.exposure import KnownCovariates
from eejax.data.rates.terms import ByType, Terms, read_designs
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec
from eejax.data.tables.table import Table
from eejax.data.tables.values import numbers
from eejax.data.visits.carrying import carried_forward, known_only_at_visits
from eejax.data.visits.kernels import Smoother
from eejax.data.visits.measurements import (
    VisitCovariates,
    read_measurements,
    with_first_visits,
    without_unmeasured_subjects,
)
from eejax.data.visits.visit_methods import CarryForward, Interpolate, Kernel, VisitMethod
from eejax.equations.ties import Ties
from eejax.eventdata.sample import Sample
from eejax.models.weights.censoring import Censoring, with_weights_for_staying
from eejax.models.weights.visits import check_visits, with_visit_weights
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few

COMPLETE_CASE = "complete_case"


class RateRequest(NamedTuple):
    formulas: tuple[FormulaSpec | None, FormulaSpec | None]  # additive, multiplicative
    strata: ColumnSpec | None = None
    tau: float | None = None
    by_type: ByType = None
    type_model: FormulaSpec | None = None
    covariates: VisitMethod | None = None
    shift_additive: bool = True  # whether the link lets the baseline absorb a shift
    shift_multiplicative: bool = True
    instrument: str = "score"
    is_regression: bool = False  # and not a summary of one covariate
    offset: ColumnSpec | None = None
    censoring: Censoring | None = None  # for weights on the risk sets
    ties: Ties = "breslow"

    def absorbing(self, formulas: list[Formula], stratum: NDArray | None) -> list[NDArray | None]:
        """The strata, for each part in which their baselines can absorb a shift."""
        shifts = (self.shift_additive and not formulas[1].text, self.shift_multiplicative)
        return [stratum if shift else None for shift in (*shifts, False)[: len(formulas)]]


class RateInputs(NamedTuple):
    sample: Sample
    exposure: KnownCovariates | VisitCovariates
    strata: Strata
    request: RateRequest  # with no user's Series left in it

    @property
    def records(self) -> Records:
        return self.sample.records


def read_rate_inputs(sample: Sample, request: RateRequest) -> RateInputs:
    whole = sample.records
    parts = zip(request.formulas, ("additive", "multiplicative"), strict=True)
    formulas = [Formula.parse(text, whole.table, argument) for text, argument in parts]
    if not any(formula.text for formula in formulas):
        raise DataError(
            "Give multiplicative= or additive= a formula with at least one term. For the mean "
            "count without covariates use ee.mean_function."
        )
    if request.offset is not None:
        whole, name = whole.with_numbers(request.offset, "offset")
        offset = numbers(
            whole.table.column(name, "offset", whole.intervals.row), allow_missing=True
        )
        require_offset_without_time(whole, offset, "make it a term, which has a coefficient")
        formulas.append(Formula(quote(name), (name,)))
        request = request._replace(offset=name, shift_additive=False)
    sample = with_weights_for_staying(sample.on(truncate(whole, request.tau)), request.censoring)
    records = sample.records
    if request.type_model == COMPLETE_CASE:
        if records.types is None:
            raise DataError("type_model needs event types: build the data with event_type=.")
        records = known_types_only(records)
    elif request.type_model is None:
        remedy = "Pass type_model= a formula such as 'time + prior_events', or 'complete_case'."
        require_known_types(records, remedy)

    method = _visit_method(records, formulas, request.covariates)
    request = request._replace(covariates=method)
    exposure: KnownCovariates | VisitCovariates
    if method is None:
        given = sample.on(records), records.table, records.intervals.row
        sample, strata, exposure = known_covariates(*given, formulas, request)
    else:
        sample, strata, exposure = _from_visits(sample.on(records), whole, formulas, request)
    records = sample.records
    if isinstance(exposure, VisitCovariates):
        model = method.visit_model if isinstance(method, Kernel) else None
        if isinstance(method, Kernel) and model is None:
            check_visits(sample, exposure)
        balanced = request.is_regression
        sample, exposure = with_visit_weights(sample, exposure, model, balanced=balanced)
    if request.type_model not in (None, COMPLETE_CASE):
        assert request.type_model is not None
        history = with_history(whole, records)
        weight = sample.row_weights()
        types = read_type_model(records, history, exposure.process, request.type_model, weight)
        exposure = dataclasses.replace(exposure, types=types)
    kept = request._replace(strata=None, censoring=None)
    return RateInputs(sample, exposure, strata._replace(codes=None), kept)


def _same_in_risk_sets(records: Records, strata: Strata, formulas: list[Formula]) -> NDArray | None:
    """A code for each interval that all those at risk together share: its stratum and periods."""
    codes = strata.codes
    for name in records.periods:
        if any(name in formula.variables for formula in formulas):
            period = read_strata(records, name).codes
            assert period is not None
            codes = period if codes is None else codes * (period.max() + 1) + period
    return codes


def _visit_method(
    records: Records, formulas: list[Formula], given: VisitMethod | None
) -> VisitMethod | None:
    if given is None:
        measured = records.measured & {name for x in formulas for name in x.variables}
        if measured and records.visits is None:
            raise DataError(
                f"Column {min(measured)!r} is known only at events, not for everyone at risk. Put "
                "it in the table of subjects, or give a table of visits."
            )
        return Kernel() if measured else None
    if not isinstance(given, VisitMethod):
        raise DataError("covariates must be ee.Kernel(), ee.CarryForward() or ee.Interpolate().")
    if records.visits is None and given == CarryForward():  # which is how intervals hold them
        return None
    if records.visits is None:
        raise DataError(
            "covariates= is for data with visits, built by from_visits or from_tables. These "
            "covariates are known throughout follow-up, or have been carried forward for periods "
            "or for weights that change: leave it out."
        )
    return given


def _centred(terms: Terms, raw: NDArray, group: NDArray, request: RateRequest) -> Terms:
    """Centre only where the estimate stays the same."""
    if terms.additive == len(terms.names):
        return terms.centred(raw, group, slice(None), True) if request.shift_additive else terms
    if not request.shift_multiplicative:
        return terms
    # The score instrument divides by h, so separate centres would reweight the groups.
    within_groups = terms.additive == 0 or request.instrument == "covariates"
    return terms.centred(raw, group, slice(terms.additive, None), within_groups)


def known_covariates(
    sample: Sample, table: Table, rows: NDArray, formulas: list[Formula], request: RateRequest
) -> tuple[Sample, Strata, KnownCovariates]:
    """`rows` are those of `table` that hold each interval's covariates."""
    remedy = ""
    if table is not sample.records.table:
        remedy = (
            "Nothing is carried into the time before a first measurement. Add the values at entry "
            "as a visit, or pass missing='drop' to leave that time out."
        )
    sample, rows = sample.complete_intervals(formulas, table, rows, remedy)
    records = sample.records
    records.require_events()
    strata = read_strata(records, request.strata)
    absorbing = request.absorbing(formulas, _same_in_risk_sets(records, strata, formulas))
    designs, raw = read_designs(formulas, table, rows, absorbing)
    weight = sample.row_weights()
    changing = [*raw.T] if weight is None else [*raw.T, *weight.changes]
    process = arrange(records, strata.codes, strata.labels, covariates=changing)
    raw = raw.T[:, process.intervals.row].T
    terms = Terms.of(designs, process.groups, request.by_type)
    terms = _centred(terms, raw, process.intervals.group, request)
    weight = None if weight is None else weight.select(process.intervals.row)
    return sample, strata, KnownCovariates(process, terms, raw, weight=weight)


def _from_visits(
    sample: Sample, whole: Records, formulas: list[Formula], request: RateRequest
) -> tuple[Sample, Strata, KnownCovariates | VisitCovariates]:
    variables = list(dict.fromkeys(name for formula in formulas for name in formula.variables))
    records = without_unmeasured_subjects(sample.records, variables, sample.missing)
    unseen = known_only_at_visits(records, variables) if request.is_regression else []
    if not unseen:
        return _visit_covariates(sample.on(records), whole, formulas, request)
    if not isinstance(request.covariates, CarryForward):
        raise DataError(
            f"{few(unseen)} is measured at visits, but has missing values at all other events. "
            "Kernels and interpolation need it there. Record it at each event, or pass "
            "covariates=ee.CarryForward() to use each subject's latest value."
        )
    records, table = carried_forward(records, variables, request.covariates.regular_only)
    return known_covariates(sample.on(records), table, np.arange(len(table)), formulas, request)


def _visit_covariates(
    sample: Sample, whole: Records, formulas: list[Formula], request: RateRequest
) -> tuple[Sample, Strata, VisitCovariates]:
    strata = read_strata(sample.records, request.strata)
    records, unmeasured, designs, found, event_raw = read_measurements(
        sample.records, whole, formulas, sample.missing, request.absorbing(formulas, strata.codes)
    )
    process, asked = arrange(records, strata.codes, strata.labels), request.covariates
    assert asked is not None
    method: Smoother | CarryForward | Interpolate
    if isinstance(asked, Kernel):
        bandwidth = np.nan if isinstance(asked.bandwidth, str) else float(asked.bandwidth)
        method = Smoother(
            shape=asked.shape,
            bandwidth=bandwidth,
            begin=process.intervals.start.min(),
            tau=period_end(records, request.tau),
        )
    else:
        method = asked
    if isinstance(method, CarryForward) and request.is_regression:
        found = with_first_visits(found, unmeasured.visits)
    entry = process.intervals.start.min() + records.tolerance
    at_entry = found.select(found.regular & (found.time <= entry))
    found = VisitCovariates.select(found, process, method, records.tolerance)
    terms = Terms.of(designs, process.groups, request.by_type)
    terms = _centred(terms, found.raw, process.intervals.group[found.interval], request)
    return (
        sample.on(records),
        strata,
        VisitCovariates(
            process=process,
            terms=terms,
            measurements=found,
            event_raw=event_raw[process.events.row],
            method=method,
            unmeasured=unmeasured,
            at_entry=at_entry,
        ),
    )


def period_end(records: Records, tau: float | None) -> float:
    return float(records.end.max() if tau is None else tau)
