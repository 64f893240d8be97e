"""The win ratio for death and recurrent events."""

import dataclasses

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import pool_types, require_unbroken_follow_up
from eejax.data.events.cutting import with_excluded_time
from eejax.data.events.pairs import OUTCOMES, TIERS, contests
from eejax.data.events.records import Records
from eejax.data.events.strata import subject_groups
from eejax.data.events.support import FEW_IN_GROUP
from eejax.data.tables.arguments import ColumnSpec, Missing
from eejax.equations.wins import Pairs, net_benefits, win_odds, win_ratios
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.arms import MOST_LEVELS
from eejax.models.common import WITHIN_GROUPS, by_level, counts
from eejax.results.description import Description
from eejax.results.doubts import Doubts
from eejax.results.estimate import Estimate, Weights
from eejax.results.report import Facts, spell
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, few, warn
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.system import VectorFunction

QUESTION = "In a pair from two groups, what are the odds that the treated subject fares better?"
ASSUMES = "a pair is judged over its shared follow-up, so the ratio depends on how long that is"
COMPETING = (
    "A death after an event is then unseen. Give the whole of follow-up, or leave out event=."
)


def win_ratio(
    events: EventData,
    by: ColumnSpec,
    *,
    strata: ColumnSpec | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    missing: Missing = "raise",
) -> "WinRatio":
    """Wins over losses, in all pairs of a subject from a group and one from the first group.

    A pair is compared over the follow-up that it shares: by death, then by the number of events,
    then by the time of the last event, the later winning. Above 1 is better, unlike a rate ratio.

    Args:
        events: Data followed from time 0 without gaps. Event types are pooled.
        by: A column that does not change.
        strata: A column, or a list of them. Pairs are formed within each stratum, which then counts
            by its share of the two groups' subjects. Small strata become the clusters.
        cluster, weights: As in `fit_rates`.
        missing: `"drop"` leaves out, and reports, the subjects who lack `by` or a stratum.

    Example:
        >>> result = ee.win_ratio(bladder_events, "treatment")
        >>> result.params.round(2).to_dict()
        {'pyridoxine': 0.92, 'thiotepa': 1.25}
    """
    # The sandwich centres each of the two groups within a stratum.
    sample = Sample.of(
        records_of(events, eventful=False),
        cluster=cluster,
        weights=weights,
        strata=strata,
        by=by,
        missing=missing,
        means=2,
    )
    records = sample.records
    records.require_all_events("win_ratio")
    if records.died is not None:
        records.require_recurrences("win_ratio", COMPETING)
    records = with_excluded_time(pool_types(records))
    require_unbroken_follow_up(records, "win_ratio")
    group, levels = subject_groups(records, by, "by")
    if levels is None or not 2 <= len(levels) <= MOST_LEVELS:
        found = few([] if levels is None else levels) or "none"
        raise DataError(f"by= must have 2 to {MOST_LEVELS} levels to compare, but has {found}.")
    stratum, stratum_labels = subject_groups(records, strata, "strata")
    sample = sample.on(records)
    small = _on_few_clusters(sample, group, levels)
    notes = _unpaired(group, levels, stratum, stratum_labels)
    data, table = _compare(records, group, levels, stratum, len(sample.units.weight))
    totals = table.groupby(level=0, sort=False).sum()
    if (unbeaten := (totals.losses == 0).to_numpy()).any():
        raise DataError(
            f"{few(levels[1:][unbeaten])} lost no pair against {spell(levels[0])}, so there is no "
            "finite win ratio. Check the events and terminal=, or merge groups."
        )
    sizes = dict(counts(sample, allows_for_death=False, censoring=WITHIN_GROUPS))
    sizes.pop("Death", None)
    order = "death, then " * (records.died is not None) + "the number of events, then the last one"
    opening = ("Question", QUESTION), ("Compared by", order), ("Assumes", ASSUMES)
    stratified = [] if stratum_labels is None else [("Strata", str(stratum_labels.name))]
    about = Description(
        "Win ratio",
        (*opening, *stratified, *sizes.items(), *_tally(table)),
        notes=(f"Each value is against {levels.name} = {levels[0]}; above 1 is better.", *notes),
        axis="Win ratio",
        compared=levels.name,
        versus=spell(levels[0]),
        doubts=Doubts.at((totals.wins == 0).to_numpy()).also(small, expected=True),
    ).on_scale(True)
    quantity = Quantity(win_ratios, data, len(levels) - 1)
    solved = sample.solved(groups=by_level(stratum * len(levels) + group))
    result = WinRatio(solved, quantity, levels[1:], about)
    result._counts, result._pairs, result._small = table, data, small
    return result


class WinRatio(Estimate):
    """The result of `win_ratio`."""

    _counts: pd.DataFrame
    _pairs: Pairs
    _small: NDArray  # the comparisons that rest on too few clusters

    @property
    def counts(self) -> pd.DataFrame:
        """The unweighted pairs by group and tier: `wins`, `losses`, and at the last, `ties`."""
        return self._counts.copy()

    @property
    def win_odds(self) -> Estimate:
        """(wins + ties / 2) / (losses + ties / 2).

        Example:
            >>> ee.win_ratio(bladder_events, "treatment").win_odds.params.round(2).to_dict()
            {'pyridoxine': 0.93, 'thiotepa': 1.2}
        """
        question = "What are the odds of faring better, if a tied pair counts half for each group?"
        return self._other(win_odds, "Win odds", question, ratio=True)

    @property
    def net_benefit(self) -> Estimate:
        """(wins - losses) / pairs."""
        question = "By what share of all pairs do the wins exceed the losses?"
        return self._other(net_benefits, "Net benefit", question, ratio=False)

    def _other(
        self, function: VectorFunction, name: str, question: str, *, ratio: bool
    ) -> Estimate:
        own, count = self._description, len(self._index)
        about = dataclasses.replace(
            own.on_scale(ratio),
            title=name,
            facts=(("Question", question), *own.facts[1:]),
            notes=(own.notes[0].replace("above 1", f"above {ratio:d}"), *own.notes[1:]),
            axis=name,
            doubts=Doubts.none(count).also(self._small, expected=True),
        )
        return Estimate(self._solved, Quantity(function, self._pairs, count), self._index, about)


def _compare(
    records: Records, group: NDArray, levels: pd.Index, stratum: NDArray, units: int
) -> tuple[Pairs, pd.DataFrame]:
    """Every pair's outcome, in ranges for the equation, and as counts by group and tier."""
    found, tally = contests(records, group, stratum)
    ranges = bucket(len(found.subject), "contests")
    # Padding has a stratum of its own, without pairs.
    blocks = np.zeros((bucket(stratum.max() + 2, "blocks"), len(levels)), np.int8)
    data = Pairs(
        rivals=pad_indices(found.rivals, bucket(len(found.rivals), "rivals")),
        subject=pad_indices(found.subject, ranges),
        first=pad_indices(found.first, ranges),
        end=pad_indices(found.end, ranges),
        total=pad_indices(2 * len(levels) * stratum[found.subject] + found.outcome, ranges),
        block=pad(stratum * len(levels) + group, units, fill=blocks.size - 1, dtype=np.int32),
        blocks=blocks,
    )
    index = pd.MultiIndex.from_product([levels[1:], TIERS], names=[levels.name, "tier"])
    return data, pd.DataFrame(tally[1:].reshape(-1, 3), index, list(OUTCOMES))


def _on_few_clusters(sample: Sample, group: NDArray, levels: pd.Index) -> NDArray:
    """The ratios that get no limits, with a warning."""
    sizes = pd.Series(sample.codes).groupby(group).nunique().to_numpy()
    if (small := sizes < FEW_IN_GROUP).any():
        warn(
            f"{levels.name} = {few(levels[small])} has fewer than {FEW_IN_GROUP} clusters, too few "
            "for a standard error, so the limits and p-value are NaN. Merge such groups, or if the "
            "subjects within a cluster are independent, leave out cluster=."
        )
    return small[0] | small[1:]


def _unpaired(
    group: NDArray, levels: pd.Index, stratum: NDArray, labels: pd.Index | None
) -> list[str]:
    """Says if some subjects have nobody in their stratum to be compared with."""
    if labels is None:
        return []
    sizes = np.zeros((len(labels), len(levels)), int)
    np.add.at(sizes, (stratum, group), 1)
    alone = (sizes[:, 1:] > 0) != (sizes[:, :1] > 0)
    if not (broken := alone.any(axis=1)).any():
        return []
    return [
        f"{counted(broken.sum(), 'level')} of {labels.name!r} lack one of the two groups "
        f"({few(labels[broken])}), and so have no part in that ratio."
    ]


def _tally(table: pd.DataFrame) -> Facts:
    facts = []
    for level, own in table.groupby(level=0, sort=False):
        tiers = zip(own.wins, own.losses, TIERS, strict=True)
        decided = "; ".join(f"{won:,} won and {lost:,} lost by {by}" for won, lost, by in tiers)
        facts.append((f"Pairs of {spell(level)}", f"{decided}; {own.ties.sum():,} tied"))
    return tuple(facts)
