"""What the recurrent-event models share."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import CountingProcess
from eejax.data.events.records import Records
from eejax.data.events.strata import Levels
from eejax.data.events.support import Support, clusters_in_groups
from eejax.data.events.timeline import MOST_DEFAULT_TIMES, Timeline, thin_times
from eejax.data.formulas.formulas import Design
from eejax.data.rates.exposure import Terms
from eejax.data.tables.arguments import Numbers, ProfileTable
from eejax.data.tables.table import profile_table
from eejax.data.tables.times import requested_times
from eejax.equations.links import Link
from eejax.eventdata.descriptive import numbers_at_risk
from eejax.eventdata.events import describe
from eejax.eventdata.sample import Sample
from eejax.inference.blocks import blocks_of_groups
from eejax.inference.quantities import Quantity, where_drawn
from eejax.results.description import Description, TimeAxis
from eejax.results.doubts import Doubts
from eejax.results.estimate import Estimate
from eejax.results.report import Facts, spell
from eejax.results.solved import SolvedEquation
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few, require_choice, require_memory
from eejax.solvers.solution import Groups
from eejax.tracing.traced import Traced

E = TypeVar("E", bound=Estimate)

# How each method qualifies its assumption on censoring.
GIVEN_COVARIATES = ", given the covariates"
WITHIN_GROUPS = ", within each group"
OF_COVARIATES = " and of all covariates, a treatment included"
GAPS = (
    "Some subjects have gaps in their time at risk. This is the count expected of someone who is "
    "at risk throughout, which is more than the mean count in everyone."
)
NUMBERED = (
    "Time at risk ends with the event, so this is a cumulative hazard among the living: neither a "
    "mean count nor a probability."
)
FOR_FIRST_EVENTS = (
    "For the chance of one, use ee.cumulative_incidence; for hazard ratios, ee.fit_rates; and for "
    "the cumulative hazard, ee.mean_function(events.by_event_number(1)). If no event can follow "
    "the first, make terminal= true at the events too."
)
LISTED_PROFILES = 10  # more would swamp a summary
ALWAYS_DRAWN = 30  # a resample lacks all of so many clusters with a chance below 1e-13


def groups_of(process: CountingProcess) -> Groups:
    """Who shares a baseline, which gives them leverage though it is no parameter."""
    return Groups(process.intervals.subject, process.intervals.group)


def by_level(level: NDArray) -> Groups:
    """The same for those who share a level, given a code for each subject."""
    return Groups(np.arange(len(level)), level)


def counts(
    sample: Sample,
    *,
    allows_for_death: bool,
    censoring: str = GIVEN_COVARIATES,
) -> Facts:
    """For the summary: the size of the data, and what is assumed of censoring and death."""
    records = sample.records
    facts = list(describe(records))
    if sample.censoring and censoring == OF_COVARIATES:
        censoring = f" and of any other term, within each level of {', '.join(sample.censoring)}"
    elif sample.censoring and censoring != GIVEN_COVARIATES:
        censoring += f", within each level of {', '.join(sample.censoring)}"
    facts.append(("Censoring", f"assumed independent of the events{censoring}"))
    if records.composite and not allows_for_death:
        facts.append(("Death", "is an event, and ends follow-up"))
    elif records.died is not None and allows_for_death and records.has_gaps.any():
        facts.append(("Death", "allowed for: the rate while at risk is weighted by survival"))
    elif records.died is not None and allows_for_death:
        facts.append(("Death", "allowed for: the mean count in everyone, with none after death"))
    elif records.died is not None:
        facts.append(("Death", "ends follow-up: this is the rate among the living"))
    # A model of the weights may say anew what censoring is like.
    return tuple(dict([*facts, *sample.facts]).items())


def baselines(*terms: Terms) -> Facts:
    """For the summary: what has a baseline of its own, and the columns that those absorb."""
    levels = " and ".join(f"{x.name} ({len(x)})" for x in terms[0].groups if x is not None)
    absorbed = dict.fromkeys(name for x in terms for part in x.designs for name in part.absorbed)
    return stated(
        {"Baselines": levels and f"by {levels}", "In the baselines": absorbed and few(absorbed)}
    )


def stated(facts: Mapping[str, object]) -> Facts:
    """Those that apply, and so are not empty."""
    return tuple((name, str(text)) for name, text in facts.items() if text)


def with_profiles(result: E, profiles: ProfileTable, designs: Iterable[Design]) -> E:
    """Its summary then says what each label of a few profiles stands for."""
    frame, used = profile_table(profiles).frame, {x for own in designs for x in own.levels}
    if used and len(frame) <= LISTED_PROFILES:
        rows = frame[[x for x in frame if x in used]].to_dict("index").items()
        words = "; ".join(
            f"{spell(label)} has {', '.join(f'{x} = {spell(y)}' for x, y in own.items())}"
            for label, own in rows
        )
        about = result._description
        result._description = dataclasses.replace(about, facts=(("Profiles", words), *about.facts))
    return result


def choose_link(link: str | Link, named: dict[str, Link], argument: str) -> tuple[Link, str]:
    """The function, and its name for the summary."""
    if not callable(link):
        require_choice(argument, link, named)
        return named[link], link
    traced = Traced(link, np.float64(0.0))
    if np.shape(traced.output) != ():
        raise DataError(f"{argument} must map one number to one number.")
    return traced, getattr(link, "__name__", "custom").strip("<>")


def own_event_times(process: CountingProcess) -> tuple[NDArray, NDArray, bool]:
    """As `curve_points`, at the times of the events in each group's stratum."""
    types, ends = process.groups.type_count, process.group_ends()
    jumps = Timeline.cut_at(len(ends) // types, (process.event_group // types, process.events.time))
    every = np.split(jumps.time, jumps.group_first()[1:])
    times = []
    for number, end in enumerate(ends):
        own = thin_times(every[number // types])
        own = own[own <= end]
        # A group without events keeps one point, where it ends.
        times.append(own if len(own) or np.isinf(end) else np.array([end]))
    group = np.repeat(np.arange(len(ends)), list(map(len, times)))
    return group, np.concatenate(times), max(map(len, every)) <= MOST_DEFAULT_TIMES


def profile_points(
    process: CountingProcess, count: int, picked: NDArray | None, times: Numbers | None, cost: float
) -> tuple[NDArray, NDArray, NDArray, bool]:
    """Each point's profile, then as `curve_points`: in every stratum, or in those `picked`.

    `cost` is the memory that a point takes, as `require_memory` counts it.
    """
    group, time, every_jump = (
        own_event_times(process) if times is None else curve_points(process, times)
    )
    require_memory(cost * count * len(time), "So many points", "Ask for fewer times or profiles")
    profile = np.repeat(np.arange(count), len(time))
    group, time = np.tile(group, count), np.tile(time, count)
    if picked is not None:
        own = picked[profile, group // process.groups.type_count]
        profile, group, time = profile[own], group[own], time[own]
    return profile, group, time, every_jump


def curve_points(process: CountingProcess, times: Numbers | None) -> tuple[NDArray, NDArray, bool]:
    """The group and time of each point of a curve, and whether they include every jump."""
    ends, jumps, every_jump = process.group_ends(), process.events.time, False
    if times is None:
        values = thin_times(jumps)
        every_jump = np.array_equal(values[np.searchsorted(values, jumps)], jumps)
    else:
        values = requested_times(times)
    groups = np.flatnonzero(np.isfinite(ends))
    require_memory(20.0 * len(groups) * len(values), "So many points", "Ask for fewer times")
    group, time = np.repeat(groups, len(values)), np.tile(values, len(groups))
    if times is not None:
        return group, time, every_jump
    # A grid can miss the last jump of a group whose follow-up ends before its next time.
    last = np.full(len(ends), -np.inf)
    np.maximum.at(last, process.event_group, jumps)
    missed = np.flatnonzero(np.isfinite(last) & (values[np.searchsorted(values, last)] > ends))
    inside = time <= ends[group]
    points = Timeline.cut_at(len(ends), (group[inside], time[inside]), (missed, last[missed]))
    return points.group, points.time, every_jump


def support_at(
    records: Records, process: CountingProcess, group: NDArray, time: NDArray
) -> Support:
    """A death at entry is held an instant later, but its point is labelled with the entry."""
    entry = process.intervals.start.min()
    at_entry = (entry < time) & (time <= entry + records.tolerance)
    return Support(records, process, group, np.where(at_entry, entry, time))


def time_axis(support: Support, *, start: float | None, flat_to_the_end: bool = False) -> TimeAxis:
    """What a plot needs of a curve besides its points; `start` is its value at the origin."""
    records, process = support.records, support.process
    return TimeAxis(
        unit=records.clock.known_unit,
        origin=min(float(process.intervals.start.min()), 0.0),
        start=start,
        ends=process.group_ends()[support.group] if flat_to_the_end else None,
        at_risk=functools.partial(numbers_at_risk, records, process),
    )


def per_unit(records: Records) -> str:
    unit = records.clock.known_unit
    return "per unit of time" if unit is None else f"per {unit.removesuffix('s')}"


class Footing:
    """What the points of some curves rest on. It warns of what they lack."""

    def __init__(
        self,
        support: Support,
        sample: Sample,
        *,
        chosen_times: bool,
        allows_for_death: bool,
        within: Levels | None = None,
    ) -> None:
        self.support, self.sample = support, sample
        self.chosen_times, self.allows_for_death = chosen_times, allows_for_death
        self.sizes = clusters_in_groups(support.process, sample.codes, sample.weights)
        self.unknown = support.unknown(
            allows_for_death=allows_for_death, chosen_times=chosen_times, within=within
        )
        self.few = support.on_few_clusters(self.sizes)  # the points that have no limits

    def over_time(self, about: Description, start: float | None, *, flat: bool) -> Description:
        """With what bands and plots need. A `flat` curve stays so after its last default time."""
        return dataclasses.replace(
            about,
            supports_band=functools.partial(self.support.supports_band, self.allows_for_death),
            chosen_times=self.chosen_times,
            time=time_axis(
                self.support, start=start, flat_to_the_end=flat and not self.chosen_times
            ),
        )

    def in_groups(self) -> SolvedEquation:
        """For curves that have no parameters."""
        return self.sample.solved(groups=groups_of(self.support.process), until=self.support.time)

    def marked(self, about: Description) -> Description:
        """The description, with the points that have no value or no limits marked so."""
        lacking = (about.doubts or Doubts.none(len(self.few))).also(self.few, expected=True)
        return dataclasses.replace(about, doubts=lacking._replace(unknown=self.unknown))

    def estimate(
        self, solved: SolvedEquation, quantity: Quantity, index: pd.Index, about: Description
    ) -> Estimate:
        """For points that each read the curve of one group."""
        support, sample = self.support, self.sample
        layout = support.process.intervals.subject, support.process.intervals.group, support.group
        if self.sizes[support.group].min() < min(ALWAYS_DRAWN, len(sample.clusters)):
            quantity = where_drawn(quantity, *layout)
        quantity = quantity._replace(blocks=blocks_of_groups(sample.units, *layout))
        return Estimate(solved, quantity, index, self.marked(about))


def without_events(support: Support, *, chosen_times: bool) -> Doubts:
    """The points before their group's first event, which at default times are expected."""
    has_events = np.isin(support.group, support.process.event_group)
    return Doubts.at(
        support.eventless(), expected=has_events & (not chosen_times), curve=support.group
    )


def with_exact_limits(found: Doubts, support: Support, sample: Sample) -> Doubts:
    """There are such where independent subjects of equal weight were followed from the start."""
    records = support.records
    if not (sample.is_simple and found.thin.any()):
        return found
    # Whoever is at risk at a point must have been so in its group throughout.
    intervals = support.process.intervals
    entries = pd.Series(intervals.start).groupby([intervals.subject, intervals.group]).min()
    if np.ptp(entries.to_numpy()) > records.tolerance or records.has_gaps.any():
        return found
    return found._replace(subjects=found.thin * support.at_risk())


def curve_index(keys: list[tuple[NDArray, pd.Index]], time: NDArray) -> pd.Index:
    """For points with these times, and for each further level their codes among its labels."""
    if not keys:
        return pd.Index(time, name="time")
    return pd.MultiIndex.from_arrays([*(x[k] for k, x in keys), pd.Index(time, name="time")])
