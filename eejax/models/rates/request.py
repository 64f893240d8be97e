"""From records and the arguments of a rate model to the model, ready to be solved."""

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
from eejax.data.rates.exposure import (
    ByType,
    KnownCovariates,
    Terms,
    read_designs,
    read_type_model,
    with_history,
)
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
from eejax.equations import links
from eejax.equations.rates import Rates
from eejax.eventdata.sample import Sample
from eejax.models.rates.model import RateModel
from eejax.models.weights.censoring import Censoring, with_weights_for_staying
from eejax.models.weights.visits import check_visits, with_visit_weights
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few
from eejax.runtime.layouts import Factors

COMPLETE_CASE = "complete_case"
BEFORE_THE_FIRST_VISIT = (
    "Nothing is carried into the time before a first measurement. Add the values at entry as a "
    "visit, or pass missing='drop' to leave that time out."
)


class RateRequest(NamedTuple):
    """The arguments of a rate model that shape its data, as the user gave them."""

    formulas: tuple[FormulaSpec | None, FormulaSpec | None]  # additive, multiplicative
    strata: ColumnSpec | None = None
    tau: float | None = None
    by_type: ByType = None
    type_model: FormulaSpec | None = None
    covariates: VisitMethod | None = None
    equation: Rates = Rates()
    link_names: tuple[str, str] = ("identity", "exp")
    is_regression: bool = False  # and not a summary of one covariate
    offset: ColumnSpec | None = None
    censoring: Censoring | None = None  # for weights on the risk sets

    @property
    def absorbs_additive(self) -> bool:
        """Whether the link lets the baseline absorb a shift in these terms."""
        return self.equation.g is links.identity and self.offset is None

    @property
    def absorbs_multiplicative(self) -> bool:
        return self.equation.h is links.exp

    def absorbing(self, formulas: list[Formula], stratum: NDArray | None) -> list[NDArray | None]:
        """The strata, for each part in which their baselines can absorb a shift."""
        shifts = (self.absorbs_additive and not formulas[1].text, self.absorbs_multiplicative)
        return [stratum if shift else None for shift in (*shifts, False)[: len(formulas)]]


def read_rate_model(sample: Sample, request: RateRequest) -> RateModel:
    """Cut follow-up at tau, weight it for censoring, and read the covariates and event types."""
    whole, formulas = _read_formulas(sample.records, request)
    sample = with_weights_for_staying(sample.on(truncate(whole, request.tau)), request.censoring)
    records, type_model = sample.records, request.type_model
    if type_model == COMPLETE_CASE:
        if records.types is None:
            raise DataError("type_model needs event types: build the data with event_type=.")
        records, type_model = known_types_only(records), None
    elif type_model is None:
        remedy = "Pass type_model= a formula such as 'time + prior_events', or 'complete_case'."
        require_known_types(records, remedy)

    variables = list(dict.fromkeys(name for formula in formulas for name in formula.variables))
    if (method := _visit_method(records, variables, request.covariates)) is not None:
        records = without_unmeasured_subjects(records, variables, sample.missing)
    exposure: KnownCovariates | VisitCovariates
    if method is None or (request.is_regression and known_only_at_visits(records, variables)):
        sample, table, rows = _in_force(sample.on(records), formulas, variables, method)
        strata, weight = read_strata(sample.records, request.strata), sample.row_weights()
        exposure = _known_covariates(sample.records, table, rows, weight, strata, formulas, request)
    else:
        strata, weight = read_strata(records, request.strata), None
        sample = sample.on(records)
        sample, exposure = _visit_covariates(sample, whole, method, strata, formulas, request)
    if type_model is not None:
        history = with_history(whole, sample.records)
        types = read_type_model(sample.records, history, exposure.process, type_model, weight)
        exposure = dataclasses.replace(exposure, types=types)
    equation, names, strata = request.equation, request.link_names, strata._replace(codes=None)
    return RateModel(equation, names, sample, exposure, strata, method, type_model)


def _read_formulas(records: Records, request: RateRequest) -> tuple[Records, list[Formula]]:
    """The two parts, and any offset as a third, with the records to which its column is added."""
    parts = zip(request.formulas, ("additive", "multiplicative"), strict=True)
    formulas = [Formula.parse(text, records.table, argument) for text, argument in parts]
    if request.is_regression and not any(formula.text for formula in formulas):
        raise DataError(
            "Give multiplicative= or additive= a formula with at least one term. For the mean "
            "count without covariates use ee.mean_function."
        )
    if request.offset is None:
        return records, formulas
    records, name = records.with_numbers(request.offset, "offset")
    offset = numbers(
        records.table.column(name, "offset", records.intervals.row), allow_missing=True
    )
    require_offset_without_time(records, offset, "make it a term, which has a coefficient")
    return records, [*formulas, Formula(quote(name), (name,))]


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
    records: Records, variables: list[str], given: VisitMethod | None
) -> VisitMethod | None:
    """None if the covariates are known throughout follow-up."""
    if given is None:
        measured = records.measured & set(variables)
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
        return terms.centred(raw, group, slice(None), True) if request.absorbs_additive else terms
    if not request.absorbs_multiplicative:
        return terms
    # The score instrument divides by h, so separate centres would reweight the groups.
    within_groups = terms.additive == 0 or request.equation.instrument == "covariates"
    return terms.centred(raw, group, slice(terms.additive, None), within_groups)


def _in_force(
    sample: Sample, formulas: list[Formula], variables: list[str], method: VisitMethod | None
) -> tuple[Sample, Table, NDArray]:
    """The complete intervals, and the table and the rows that hold their covariates."""
    records = sample.records
    table, rows, remedy = records.table, records.intervals.row, ""
    if isinstance(method, CarryForward):
        records, table = carried_forward(records, variables, method.regular_only)
        rows, remedy = np.arange(len(table)), BEFORE_THE_FIRST_VISIT
    elif method is not None:
        raise DataError(
            f"{few(known_only_at_visits(records, variables))} is measured at visits, but has "
            "missing values at all other events. Kernels and interpolation need it there. Record "
            "it at each event, or pass covariates=ee.CarryForward() to use each subject's latest "
            "value."
        )
    sample, rows = sample.on(records).complete_intervals(formulas, table, rows, remedy)
    sample.records.require_events()
    return sample, table, rows


def _known_covariates(
    records: Records,
    table: Table,
    rows: NDArray,
    weight: Factors | None,
    strata: Strata,
    formulas: list[Formula],
    request: RateRequest,
) -> KnownCovariates:
    """Intervals are merged where neither a covariate nor their `weight` changes."""
    absorbing = request.absorbing(formulas, _same_in_risk_sets(records, strata, formulas))
    designs, raw = read_designs(formulas, table, rows, absorbing)
    changing = [*raw.T] if weight is None else [*raw.T, *weight.changes]
    process = arrange(records, strata.codes, strata.labels, covariates=changing)
    raw = raw.T[:, process.intervals.row].T
    terms = Terms.of(designs, process.groups, request.by_type)
    terms = _centred(terms, raw, process.intervals.group, request)
    weight = None if weight is None else weight.select(process.intervals.row)
    return KnownCovariates(process, terms, raw, weight=weight)


def _visit_covariates(
    sample: Sample,
    whole: Records,
    asked: VisitMethod,
    strata: Strata,
    formulas: list[Formula],
    request: RateRequest,
) -> tuple[Sample, VisitCovariates]:
    """With any weights for the visits. Events that `whole` has beyond the sample still measure."""
    records, unmeasured, designs, found, event_raw = read_measurements(
        sample.records, whole, formulas, sample.missing, request.absorbing(formulas, strata.codes)
    )
    process, sample = arrange(records, strata.codes, strata.labels), sample.on(records)
    entry, visit_model = process.intervals.start.min(), None
    method: Smoother | CarryForward | Interpolate
    if isinstance(asked, Kernel):
        bandwidth = np.nan if isinstance(asked.bandwidth, str) else float(asked.bandwidth)
        tau = float(records.end.max() if request.tau is None else request.tau)
        method = Smoother(shape=asked.shape, bandwidth=bandwidth, begin=entry, tau=tau)
        visit_model = asked.visit_model
    else:
        method = asked
    if isinstance(method, CarryForward) and request.is_regression:
        found = with_first_visits(found, unmeasured.visits)
    at_entry = found.select(found.regular & (found.time <= entry + records.tolerance))
    found = VisitCovariates.select(found, process, method, records.tolerance)
    terms = Terms.of(designs, process.groups, request.by_type)
    terms = _centred(terms, found.raw, process.intervals.group[found.interval], request)
    event_raw = event_raw[process.events.row]
    exposure = VisitCovariates(
        process, terms, found, event_raw, method, unmeasured, at_entry=at_entry
    )
    if isinstance(asked, Kernel) and visit_model is None:
        check_visits(sample, exposure)
    return with_visit_weights(sample, exposure, visit_model, balanced=request.is_regression)
