"""Mean functions, the area under them, and events per time alive."""

from eejax.data.events.counting_process import (
    pool_types,
    require_known_types,
    require_unbroken_follow_up,
)
from eejax.data.tables.arguments import ColumnSpec, Missing, Numbers
from eejax.data.tables.table import is_name
from eejax.equations import means
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.common import FOR_FIRST_EVENTS, GAPS, NUMBERED, counts, without_events
from eejax.models.nonparametric.curves import Curves
from eejax.models.weights.censoring import (
    Censoring,
    with_weights_for_counts,
    with_weights_for_staying,
)
from eejax.results.description import Description
from eejax.results.estimate import Estimate, Weights
from eejax.runtime.errors import DataError

CUMULATIVE_RATE = "Cumulative rate while at risk"


def mean_function(
    events: EventData,
    *,
    by: ColumnSpec | None = None,
    times: Numbers | None = None,
    by_type: bool = True,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    row_weights: Weights | None = None,
    censoring: Censoring | None = None,
    missing: Missing = "raise",
) -> Estimate:
    """The mean cumulative function (Nelson-Aalen): integral_0^t S(u-) sum dN / sum Y.

    S is the Kaplan-Meier curve for death if the data have `terminal`, and otherwise 1. If
    subjects have gaps in their time at risk, this is the cumulative rate while at risk instead.

    Args:
        events: The data.
        by: A column whose levels each get a curve.
        times: By default every event time, or 200 quantiles of them if there are over 500. Beyond
            a group's follow-up the curve is NaN, unless the last at risk died.
        by_type: With event types, a curve for each. `False` counts all events together.
        cluster, weights, row_weights: As in `fit_rates`.
        censoring: A `CensoringModel`, or columns for the strata of one without terms. The curve is
            then each group's mean of the sums of 1 / G_i(s-) over a subject's events.
        missing: `"drop"` leaves out, and reports, those who lack `by` or a term of that model.

    Example:
        >>> ee.mean_function(cgd_events, by="treat", times=300).params.round(3).to_dict()
        {('placebo', 300.0): 0.893, ('rIFN-g', 300.0): 0.279}
    """
    records = records_of(events)
    records.require_recurrences("A mean count", FOR_FIRST_EVENTS)
    if records.types is not None and is_name(by) and by == records.types.name:
        by, by_type = None, True
    records = records if by_type else pool_types(records)
    sample = Sample.of(
        records, cluster=cluster, weights=weights, row_weights=row_weights, by=by, missing=missing
    )
    require_known_types(sample.records, "Pass by_type=False, or use fit_rates with a type_model.")
    curves = Curves(with_weights_for_counts(sample, censoring), by, times)
    title, axis, notes = "Mean function", "Mean number of events", []
    if curves.records.numbered:
        title, axis, notes = "Cumulative hazard", "Cumulative hazard", [NUMBERED]
    elif curves.records.has_gaps.any():
        title, axis, notes = CUMULATIVE_RATE, CUMULATIVE_RATE, [GAPS]
    facts = counts(curves.sample, allows_for_death=curves.allows_for_death, censoring=curves.within)
    about = Description(title, facts, tuple(notes), axis=axis)
    return curves.over_time(means.mean_counts, curves.living(), about, start=0)


def mean_area(
    events: EventData,
    *,
    horizon: float,
    by: ColumnSpec | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    row_weights: Weights | None = None,
    censoring: Censoring | None = None,
    missing: Missing = "raise",
) -> Estimate:
    """The area under the mean function from 0 to `horizon`, in events times units of time.

    Each event counts for the time that is left after it, so early events weigh more. Event types
    are pooled, and with `terminal` the mean allows for death. `versus` compares the groups. The
    other keywords are as in `mean_function`.

    Example:
        >>> areas = ee.mean_area(cgd_events, horizon=300, by="treat")
        >>> areas.versus(scale="ratio").params.round(2).to_dict()
        {'rIFN-g': 0.29}
    """
    records = records_of(events)
    sample = Sample.of(
        records, cluster=cluster, weights=weights, row_weights=row_weights, by=by, missing=missing
    )
    records = sample.records
    records.require_all_events("mean_area")
    records.require_recurrences("A mean count", FOR_FIRST_EVENTS)
    sample = with_weights_for_counts(sample.on(pool_types(records)), censoring)
    curves = Curves.at_horizon(sample, by, horizon)
    data, doubts = curves.area()
    about = Description(
        "Area under the mean function",
        (curves.until, *counts(sample, allows_for_death=True, censoring=curves.within)),
        notes=(GAPS,) if records.has_gaps.any() else (),
        axis="Area",
        doubts=doubts,
    )
    return curves.estimate(means.mean_areas, data, curves.labels, about)


class WhileAlive(Estimate):
    """The result of `rate_while_alive`: one rate per group, with contrasts against the first."""

    @property
    def difference(self) -> Estimate:
        """Each group's rate minus the first group's."""
        return self.versus()

    @property
    def ratio(self) -> Estimate:
        """Each group's rate over the first group's."""
        return self.versus(scale="ratio")


def rate_while_alive(
    events: EventData,
    *,
    horizon: float,
    by: ColumnSpec | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    row_weights: Weights | None = None,
    censoring: Censoring | None = None,
    missing: Missing = "raise",
) -> WhileAlive:
    """Events per unit of time alive: the mean count by `horizon` over integral_0^horizon S(u) du.

    Unlike the mean count, it does not reward a treatment for shortening life. The result has
    `difference` and `ratio` against the first level of `by`. The keywords are as in
    `survival_function`.

    Example:
        >>> rates = ee.rate_while_alive(bladder_events, horizon=36, by="treatment")
        >>> rates.ratio.params.round(2).to_dict()
        {'pyridoxine': 0.97, 'thiotepa': 0.69}
    """
    records = records_of(events)
    sample = Sample.of(
        records, cluster=cluster, weights=weights, row_weights=row_weights, by=by, missing=missing
    )
    records = sample.records
    if records.died is None:
        raise DataError("rate_while_alive needs deaths: build the data with terminal=.")
    require_unbroken_follow_up(records, "Time alive")
    records.require_recurrences("A mean count", FOR_FIRST_EVENTS)
    sample = with_weights_for_staying(sample.on(pool_types(records)), censoring)
    curves = Curves.at_horizon(sample, by, horizon)
    facts = dict(counts(sample, allows_for_death=True, censoring=curves.within))
    facts["Death"] = "allowed for: the mean count over the mean time alive"
    about = Description(
        "Events per unit of time alive",
        (curves.until, *facts.items()),
        axis="Rate",
        positive=True,
        doubts=without_events(curves.support, chosen_times=True),
    )
    data, footing = (curves.arrays(curves.process)[0], curves.support.group), curves.footing
    quantity = Quantity(means.rates_while_alive, data, len(curves.labels))
    return WhileAlive(footing.in_groups(), quantity, curves.labels, footing.marked(about))
