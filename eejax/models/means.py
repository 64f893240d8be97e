"""Mean functions, the two-sample test, and the rate of events per time alive."""

import dataclasses
import functools
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from eejax.arguments import ColumnSpec, Numbers
from eejax.arrays import NDArray
from eejax.data.events.counting_process import (
    CountingProcess,
    arrange,
    pool_types,
    require_known_types,
    require_unbroken_follow_up,
)
from eejax.data.events.records import Records
from eejax.data.events.strata import read_strata
from eejax.data.events.support import Support, clusters_in_groups
from eejax.data.events.timeline import Timeline, pack_events
from eejax.data.tables.table import is_name
from eejax.data.tables.times import one_time
from eejax.equations import means
from eejax.errors import DataError, few, require_choice
from eejax.events import EventData, records_of
from eejax.inference.influence import Linearisation
from eejax.inference.quantities import Quantity
from eejax.inference.system import join, make_units
from eejax.layouts import CountData, FollowUp
from eejax.models.common import (
    GAPS,
    WITHIN_GROUPS,
    by_group,
    check_curves,
    counts,
    curve_index,
    curve_points,
    weighted_records,
    without_parameters,
)
from eejax.padding import bucket, pad, pad_indices
from eejax.results.description import Description
from eejax.results.estimate import Estimate, Weights
from eejax.results.hypothesis_tests import TestResult, normal_test

TestWeight: TypeAlias = Literal["constant", "linear"]


def _follow_up(process: CountingProcess, cells: Timeline, group: NDArray) -> FollowUp:
    intervals, size = process.intervals, bucket(len(group), "rows")
    sets = cells.risk_sets(*cells.covering(group, intervals.start, intervals.stop), size)
    return FollowUp(pad_indices(intervals.subject, size), sets)


def _count_data(
    records: Records, process: CountingProcess, group: NDArray, time: NDArray
) -> CountData:
    intervals, time = process.intervals, time + records.tolerance
    cells = process.timeline((group, time))
    event_cell = cells.locate(process.event_group, process.events.time, "left")
    if records.died is None:
        cells, event_cell = cells.only_eventful(event_cell)
    follow_up, deaths = _follow_up(process, cells, intervals.group), None
    if records.died is not None:
        fatal = records.died[intervals.subject] & (intervals.stop == records.end[intervals.subject])
        cell = cells.locate(intervals.group[fatal], intervals.stop[fatal], "left")
        deaths = pack_events(intervals.subject[fatal], cell, "deaths")
    return CountData(
        follow_up=follow_up,
        events=pack_events(process.event_subject, event_cell),
        deaths=deaths,
        group_first=pad_indices(cells.group_first()[cells.group], len(follow_up.sets.width)),
        readings=cells.readings(group, time),
    )


def _grouped(records: Records, by: ColumnSpec | None) -> CountingProcess:
    group, levels, _ = read_strata(records, by, "by")
    if group is not None and levels is not None and records.died is not None:
        subject = records.intervals.subject
        if (moves := (np.diff(group) != 0) & (np.diff(subject) == 0)).any():
            problem = f"Column {levels.name!r} changes within a subject, so survival has no meaning"
            records.refuse(subject[1:][moves], f"{problem} by group", "Use its first value.")
    return arrange(records, group, levels)


def mean_function(
    events: EventData,
    *,
    by: ColumnSpec | None = None,
    times: Numbers | None = None,
    by_type: bool = True,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
) -> Estimate:
    """The mean number of events by time t: integral_0^t S(u-) sum dN / sum Y.

    S is the Kaplan-Meier curve for death if the data have `terminal`, and otherwise 1. If
    subjects have gaps in their time at risk, this is the cumulative rate while at risk instead.

    Args:
        events: The data.
        by: A column whose levels each get a curve.
        times: By default every event time, or 200 quantiles of them if there are over 500.
        by_type: With event types, a curve for each. `False` counts all events together.
        cluster, weights: As in `fit_rates`.

    Example:
        >>> ee.mean_function(cgd_events, by="treat", times=300).params.round(3).to_dict()
        {('placebo', 300.0): 0.893, ('rIFN-g', 300.0): 0.279}
    """
    records, weights = weighted_records(events, cluster, weights)
    if records.types is not None and is_name(by) and by == records.types.name:
        by, by_type = None, True
    if not by_type:
        records = pool_types(records)
    require_known_types(records, "Pass by_type=False, or use fit_rates with a type_model.")
    process, sampling = _grouped(records, by), records.sampling(cluster, weights)
    group, time, every_jump = curve_points(process, times)
    support, chosen = Support(records, process, group, time), times is not None
    sizes = check_curves(support, sampling, chosen_times=chosen, allows_for_death=True)
    quantity = Quantity(means.mean_counts, _count_data(records, process, group, time), len(time))
    about = Description(
        "Mean function",
        counts(records, sampling, allows_for_death=True, censoring=_censoring(process)),
        axis="Mean number of events",
        positive=True,
        steps=every_jump,
        bears_a_band=functools.partial(support.bears_a_band, allows_for_death=True),
        chosen_times=chosen,
    )
    if records.has_gaps.any():
        words = "Cumulative rate while at risk"
        about = dataclasses.replace(about, title=words, axis=words, notes=(GAPS,))
    index = curve_index(process.groups.labels(group), time)
    quantity = by_group(quantity, support, sampling, sizes)
    return Estimate(without_parameters(sampling), quantity, index, about)


def _censoring(process: CountingProcess) -> str:
    return "" if process.groups.strata is None else WITHIN_GROUPS


def emphasis(weight: TestWeight, time: NDArray, upto: float, tolerance: float) -> NDArray:
    """a(u) for a test up to time `upto`."""
    require_choice("weight", weight, get_args(TestWeight))
    return (time <= upto + tolerance) * (np.maximum(upto - time, 0) if weight == "linear" else 1.0)


def test_horizon(records: Records, upto: float | None) -> float:
    horizon = float(records.end.max()) if upto is None else one_time(upto, "upto")
    if records.events.time.min() > horizon + records.tolerance:
        raise DataError(f"There are no events up to upto={horizon:g}. Choose a later time.")
    return horizon


def pseudo_score_test(
    events: EventData,
    *,
    by: ColumnSpec,
    upto: float | None = None,
    weight: TestWeight = "constant",
    variance: Literal["robust", "poisson"] = "robust",
    cluster: ColumnSpec | None = None,
) -> TestResult:
    """Compare two groups' rates by integral_0^t Q d(mean_1 - mean_0), Q = a Y_1 Y_0 / (Y_1 + Y_0).

    The test assumes no confounding. It pools event types, and compares rates among the living.

    Args:
        events: The data.
        by: A column with two levels. The statistic is for the second minus the first.
        upto: t; by default the end of follow-up.
        weight: `"constant"` for a(u) = 1, or `"linear"` for t - u, which stresses early events.
        variance: `"robust"` takes subjects as independent, and `"poisson"` each event.
        cluster: A coarser unit for the robust variance.

    Example:
        >>> ee.pseudo_score_test(cgd_events, by="treat")
        <Pseudo-score test: statistic -19.18, p = 0.000725>
    """
    require_choice("variance", variance, ("robust", "poisson"))
    records = pool_types(records_of(events))
    process = arrange(records, *read_strata(records, by, "by")[:2])
    levels, horizon = process.groups.strata, test_horizon(records, upto)
    if levels is None or len(levels) != 2:
        raise DataError(
            f"by= must have two levels, but has {few([] if levels is None else levels)}."
        )
    cells = Timeline.cut_at(1, (process.event_group, process.events.time))
    cells = cells._replace(width=np.zeros_like(cells.width))
    follow_up = _follow_up(process, cells, np.zeros_like(process.intervals.group))
    found = pack_events(process.event_subject, cells.locate(0, process.events.time, "left"))
    data = means.TwoSamples(
        follow_up=follow_up,
        row_arm=pad(process.intervals.group, len(follow_up.subject), dtype=np.float64),
        events=found,
        event_arm=pad(process.event_group, len(found.cell), dtype=np.float64),
        emphasis=pad(
            emphasis(weight, cells.time, horizon, records.tolerance), len(follow_up.sets.width)
        ),
    )
    sampling = records.sampling(cluster)
    arms = Support(records, process, np.arange(2), np.full(2, horizon))
    arms.warn_of_few_clusters(clusters_in_groups(process, sampling))
    solution, function = without_parameters(sampling).solution, means.pseudo_score
    if variance == "poisson":
        if cluster is not None:
            raise DataError("The Poisson variance ignores clusters. Use variance='robust'.")
        units = make_units(np.ones(len(process.events.time)), None, len(found.cell))
        solution, function = join([], units), means.pseudo_score_by_event
    result = Linearisation(solution, Quantity(function, data, 1, centred=variance == "robust"))
    facts = (
        ("Comparison", f"{levels.name}: {levels[1]} minus {levels[0]}, up to time {horizon:g}"),
        ("Weight", weight),
        *counts(records, sampling, allows_for_death=False, censoring=WITHIN_GROUPS),
        ("Variance", variance),
    )
    return normal_test("Pseudo-score test", result.value[0], np.sqrt(result.variance[0]), facts)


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
) -> WhileAlive:
    """Events per unit of time alive: the mean count by `horizon` over integral_0^horizon S(u) du.

    Unlike the mean count, it does not reward a treatment for shortening life. The result has
    `difference` and `ratio` against the first level of `by`.

    Example:
        >>> rates = ee.rate_while_alive(bladder_events, horizon=36, by="treatment")
        >>> rates.ratio.params.round(2).to_dict()
        {'pyridoxine': 0.97, 'thiotepa': 0.69}
    """
    records, weights = weighted_records(events, cluster, weights)
    records, horizon = pool_types(records), one_time(horizon, "horizon")
    if records.died is None:
        raise DataError("rate_while_alive needs deaths: build the data with terminal=.")
    if horizon <= 0:
        raise DataError(f"horizon must be positive; got {horizon:g}.")
    require_unbroken_follow_up(records, "Time alive")
    process, sampling = _grouped(records, by), records.sampling(cluster, weights)
    group = np.arange(process.groups.size)
    time = np.full(len(group), horizon)
    support = Support(records, process, group, time)
    check_curves(support, sampling, chosen_times=True, allows_for_death=True)
    sizes = counts(records, sampling, allows_for_death=True, censoring=_censoring(process))
    facts = (("Horizon", f"{horizon:g}"), *sizes)
    about = Description("Events per unit of time alive", facts, axis="Rate", positive=True)
    labels = pd.Index(["all"]) if process.groups.strata is None else process.groups.strata
    data = (_count_data(records, process, group, time), group)
    quantity = Quantity(means.rates_while_alive, data, len(labels))
    return WhileAlive(without_parameters(sampling), quantity, labels, about)
