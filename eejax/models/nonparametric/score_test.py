"""The pseudo-score test of equal rates in two or more groups."""

import dataclasses
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import CountingProcess, arrange, pool_types
from eejax.data.events.records import Records
from eejax.data.events.strata import LARGEST_LOSS, read_strata
from eejax.data.events.support import Support, clusters_in_groups
from eejax.data.events.timeline import Timeline, pack_events
from eejax.data.tables.arguments import ColumnSpec, Missing
from eejax.data.tables.distinct import sorted_distinct
from eejax.data.tables.times import one_time
from eejax.equations.means import Samples, pseudo_score
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.influence import Linearisation
from eejax.inference.quantities import Quantity
from eejax.inference.stages import bound, join
from eejax.models.common import WITHIN_GROUPS, counts
from eejax.models.nonparametric.curves import follow_up
from eejax.models.weights.censoring import Censoring, is_pooled, with_weights_for_staying
from eejax.results.estimate import Weights
from eejax.results.hypotheses import TestResult, wald
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import FEW_CLUSTERS, DataError, few, require_choice, require_memory, warn
from eejax.runtime.layouts import Factors, weights_at
from eejax.runtime.padding import pad
from eejax.solvers.system import make_units

TestWeight: TypeAlias = Literal["constant", "linear"]
TestVariance: TypeAlias = Literal["robust", "poisson", "pooled"]

TITLE = "Pseudo-score test"
FEW_WITH_EVENTS, FEW_EXPECTED = 10, 5  # clusters in a group
MOST_GROUPS = 100  # that a test may compare


def emphasis(weight: TestWeight, time: NDArray, upto: float, tolerance: float) -> NDArray:
    """a(u) for a test up to time `upto`."""
    require_choice("weight", weight, get_args(TestWeight))
    return (time <= upto + tolerance) * (np.maximum(upto - time, 0) if weight == "linear" else 1.0)


def horizon_of_test(records: Records, upto: float | None) -> float:
    """By default, the end of follow-up."""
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
    variance: TestVariance = "pooled",
    cluster: ColumnSpec | None = None,
    strata: ColumnSpec | None = None,
    weights: Weights | None = None,
    row_weights: Weights | None = None,
    censoring: Censoring | None = None,
    missing: Missing = "raise",
) -> TestResult:
    """Compare groups' rates; two by integral_0^t Q d(mean_1 - mean_0), Q = a Y_1 Y_0 / (Y_1 + Y_0).

    With more, each group but the first has integral a Y_k d(mean_k - mean), and the test of them
    all is chi-squared. It assumes no confounding within strata. It pools event types, and compares
    rates among the living.

    Args:
        events: The data.
        by: A column with two or more levels. For two, the statistic is the second minus the first.
        upto: t; by default the end of follow-up.
        weight: `"constant"` for a(u) = 1, or `"linear"` for t - u, which stresses early events.
        variance: `"pooled"` takes residuals from the common mean: that is the robust log-rank
            test. `"robust"`, which is Su's and rejects too often, takes them from each group's own
            mean; but as `"pooled"` does if a group has fewer than ten clusters with an event, or if
            strata leave it about six or fewer. `"poisson"` takes each event as independent.
        cluster: A coarser unit for the robust variance.
        strata: A column, or a list of them. The statistic is the sum over its levels.
        weights, row_weights, censoring: As in `fit_rates`. They weight the events and the risk
            sets, which gives the inverse probability weighted log-rank test.
        missing: `"drop"` leaves out, and reports, the subjects who lack `by`, a stratum, or a term
            of the model for censoring.

    Example:
        >>> ee.pseudo_score_test(cgd_events, by="treat")
        <Pseudo-score test: statistic -19.18, p = 0.00138>
    """
    require_choice("variance", variance, get_args(TestVariance))
    robust = variance != "poisson"
    options = cluster, weights, row_weights, None if is_pooled(censoring) else censoring
    if not robust and any(x is not None for x in options):
        raise DataError("The Poisson variance ignores clusters and weights. Leave out variance=.")
    records = records_of(events)
    sample = Sample.of(
        records if records.numbered else pool_types(records),
        cluster=cluster,
        weights=weights,
        row_weights=row_weights,
        strata=strata,
        by=by,
        missing=missing,
        means=int(robust),
    )
    sample = with_weights_for_staying(sample, censoring)
    records, over_time = sample.records, sample.row_weights()
    arm, levels, _ = read_strata(records, by, "by")
    if arm is None or levels is None or not 2 <= len(levels) <= MOST_GROUPS:
        found = few([] if levels is None else levels)
        raise DataError(f"by= must have two levels or more, up to {MOST_GROUPS}, but has {found}.")
    stratum, baselines, _ = read_strata(records, strata)
    process = arrange(records, stratum, baselines, [arm, *(over_time.changes if over_time else ())])
    horizon, arm = horizon_of_test(records, upto), arm[process.intervals.row]
    cells = Timeline.cut_at(process.groups.size, (process.event_group, process.events.time))
    stress = emphasis(weight, cells.time, horizon, records.tolerance)
    data = _samples(process, cells, arm, over_time, stress)

    by_arm = process._replace(
        groups=process.groups._replace(strata=levels, types=None),
        intervals=process.intervals._replace(group=arm),
    )
    arms = Support(records, by_arm, np.arange(len(levels)), np.full(len(levels), horizon))
    sizes = clusters_in_groups(by_arm, sample.codes, sample.weights)
    doubtful = bool(arms.on_few_clusters(sizes, "test").any())
    small = baselines is not None and _has_small_groups(process, arm, sample)
    if len(sample.clusters) >= FEW_CLUSTERS and not doubtful:  # or it has had that warning
        observed = _clusters_with_events(by_arm, sample, horizon + records.tolerance)
        # A group that has few events by chance gets a small variance too.
        small |= bool(observed.min() < FEW_WITH_EVENTS)
        doubtful = _expects_too_few(observed, sizes, levels)
    pooled = variance == "pooled" or (robust and small)
    function = bound(pseudo_score, by_event=not robust, conditional=not pooled)
    quantity = Quantity(function, data, len(levels) - 1, centred=robust and not pooled)
    if robust:
        result = Linearisation(*sample.solved().in_full(quantity))
    else:
        units = make_units(np.ones(len(process.events.time)), None, len(data.events.cell))
        result = Linearisation(join([], units), quantity)

    common = "the common" if baselines is None else "each stratum's"
    compared = f"{levels[1]} minus {levels[0]}" if len(levels) == 2 else few(levels, 12)
    facts = (
        ("Comparison", f"{levels.name}: {compared}, up to time {horizon:g}"),
        ("Weight", weight),
        *([] if baselines is None else [("Strata", f"{baselines.name} ({len(baselines)})")]),
        *counts(sample, allows_for_death=False, censoring=WITHIN_GROUPS),
        ("Variance", f"{variance}, about {common} mean" if pooled else variance),
    )
    if (result.variance < 1e-20 * np.abs(data.emphasis).max() ** 2).any():
        raise DataError(
            f"{TITLE}: no event falls while both groups are at risk together"
            f"{'' if baselines is None else ' in one stratum'}, so there is no test."
        )
    test = wald(result.value, result.influence(), np.inf, facts, TITLE)
    if len(levels) == 2:
        signed, error = float(result.value[0]), float(np.sqrt(result.variance[0]))
        test = TestResult(TITLE, signed, test.p_value, error, facts=facts)
    return dataclasses.replace(test, p_value=np.nan) if doubtful else test


def _clusters_with_events(by_arm: CountingProcess, sample: Sample, horizon: float) -> NDArray:
    """In each group, up to the horizon."""
    counted, groups = by_arm.events.time <= horizon, by_arm.groups.size
    cluster = sample.codes[by_arm.event_subject[counted]]
    pairs = sorted_distinct(cluster * groups + by_arm.event_group[counted])
    return np.bincount(pairs % groups, minlength=groups)


def _expects_too_few(observed: NDArray, sizes: NDArray, levels: pd.Index) -> bool:
    """Whether the statistic is too far from normal for any variance, with a warning if so."""
    if (thin := observed.sum() * sizes / sizes.sum() < FEW_EXPECTED).any():
        warn(
            f"In {levels.name} = {few(levels[thin])}, fewer than {FEW_EXPECTED} clusters would be "
            "expected to have an event. The test would reject too often, so its p-value is NaN. "
            "Merge groups, or use an exact test, such as Fisher's."
        )
    return bool(thin.any())


def _samples(
    process: CountingProcess, cells: Timeline, arm: NDArray, weight: Factors | None, stress: NDArray
) -> Samples:
    """`cells` are at the event times, and `stress` is a(u) in each."""
    require_memory(20.0 * arm.max() * len(arm), "A test of so many groups", "Merge groups")
    at_risk = follow_up(process, cells._replace(width=np.zeros_like(cells.width)), weight)
    cell = cells.locate(process.event_group, process.events.time, "left")
    events, interval = pack_events(process.event_subject, cell), process.events.interval
    one_hot = np.eye(arm.max() + 1)[arm]
    return Samples(
        follow_up=at_risk,
        row_arm=pad(one_hot, len(at_risk.subject)),
        events=events,
        event_arm=pad(one_hot[interval], len(events.cell)),
        event_weight=weights_at(weight, process.intervals.row[interval], len(events.cell)),
        emphasis=pad(stress, len(at_risk.sets.width)),
    )


def _has_small_groups(process: CountingProcess, arm: NDArray, sample: Sample) -> bool:
    """The mean of m clusters takes up about 1 / m of their residuals' variance."""
    group = process.intervals.group * (arm.max() + 1) + arm
    clusters = len(sample.clusters)
    pairs = sorted_distinct(group * clusters + sample.codes[process.intervals.subject])
    sizes = np.bincount(pairs // clusters)[group[process.events.interval]]
    return bool(np.mean(1 / sizes) > LARGEST_LOSS)
