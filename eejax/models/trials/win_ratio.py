"""The win ratio for death and recurrent events."""

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import pool_types, require_unbroken_follow_up
from eejax.data.events.cutting import with_excluded_time
from eejax.data.events.pairs import TIERS, Histories, Tiles
from eejax.data.events.records import Records
from eejax.data.events.strata import subject_groups
from eejax.data.events.support import FEW_IN_GROUP
from eejax.data.tables.arguments import ColumnSpec, Missing
from eejax.equations.wins import Pairs, Side, win_ratios
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.common import WITHIN_GROUPS, by_level, counts
from eejax.models.trials.counts import MOST_LEVELS
from eejax.results.description import Description
from eejax.results.doubts import Doubts
from eejax.results.estimate import Estimate, Weights
from eejax.results.report import Facts, spell
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, counted, few, require_memory, warn
from eejax.runtime.padding import bucket, pad, pad_indices

NUMBERS_PER_PAIR = 5  # two matrices, their padding, and room to work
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
    Memory grows with the pairs within strata, up to about 100 million: two groups of 10,000.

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
    data, table = _compare(records, group, levels, stratum)
    totals = table.groupby(level=0, sort=False).sum()
    if (unbeaten := (totals.losses == 0).to_numpy()).any():
        raise DataError(
            f"{few(levels[1:][unbeaten])} lost no pair against {spell(levels[0])}, so there is no "
            "finite win ratio. Check the events and terminal=, or merge groups."
        )
    sizes = dict(counts(sample, allows_for_death=False, censoring=WITHIN_GROUPS))
    sizes.pop("Death", None)
    stratified = [] if stratum_labels is None else [("Strata", str(stratum_labels.name))]
    about = Description(
        "Win ratio",
        (("Question", QUESTION), ("Assumes", ASSUMES), *stratified, *sizes.items(), *_tally(table)),
        notes=(f"Each ratio is against {levels.name} = {levels[0]}; above 1 is better.", *notes),
        axis="Win ratio",
        compared=levels.name,
        doubts=Doubts.at((totals.wins == 0).to_numpy()).also(small, expected=True),
    ).on_scale(True)
    quantity = Quantity(win_ratios, data, len(levels) - 1)
    solved = sample.solved(groups=by_level(stratum * len(levels) + group))
    result = WinRatio(solved, quantity, levels[1:], about)
    result._counts = table
    return result


class WinRatio(Estimate):
    """The result of `win_ratio`."""

    _counts: pd.DataFrame

    @property
    def counts(self) -> pd.DataFrame:
        """The unweighted pairs by group and tier: `wins`, `losses`, and at the last, `ties`."""
        return self._counts.copy()


def _compare(
    records: Records, group: NDArray, levels: pd.Index, stratum: NDArray
) -> tuple[Pairs, pd.DataFrame]:
    """Every pair's outcome, in tiles for the equation, and as counts by group and tier."""
    order = np.lexsort((records.end, stratum))
    treated, reference = order[group[order] > 0], order[group[order] == 0]
    codes = np.intersect1d(stratum[treated], stratum[reference])
    # Each stratum's rectangle of pairs, as (2, strata): where it starts, and where it ends.
    rows, columns = (np.searchsorted(stratum[x], [codes, codes + 1]) for x in (treated, reference))
    tiles = Tiles.covering(rows, columns, len(treated), len(reference))
    pairs, shape = np.ptp(rows, axis=0) @ np.ptp(1.0 * columns, axis=0), tiles.whole
    what = f"The win ratio of {pairs:,.0f} pairs"
    require_memory(
        NUMBERS_PER_PAIR * max(pairs, tiles.area / 2), what, "Use fewer subjects, or strata"
    )
    wins, losses = (pad(np.zeros((0, *tiles.shape)), len(tiles.row)) for _ in range(2))
    histories, tally = Histories.of(records), np.zeros((len(levels), len(TIERS), 3), np.int64)
    for (top, bottom), (left, right) in zip(rows.T, columns.T, strict=True):
        for block, margins in histories.margins(treated[top:bottom], reference[left:right]):
            tiles.write(wins, top + block.start, left, margins > 0)
            tiles.write(losses, top + block.start, left, margins < 0)
            found = np.zeros((len(margins), *tally.shape[1:]), np.int64)
            found[..., 0], found[..., 1] = histories.by_tier(margins), histories.by_tier(-margins)
            found[:, -1, 2] = margins.shape[1] - found.sum(axis=(1, 2))
            np.add.at(tally, group[treated[top:bottom][block]], found)

    def side(subjects: NDArray, groups: NDArray, size: int) -> Side:
        member = pad(group[subjects, None] == groups, size, dtype=np.float64)
        return Side(pad_indices(subjects, size), pad_indices(stratum[subjects], size), member)

    data = Pairs(
        treated=side(treated, np.arange(1, len(levels)), shape[0]),
        reference=side(reference, np.arange(1), shape[1]),
        wins=wins,
        losses=losses,
        row=tiles.row,
        column=tiles.column,
        strata=np.zeros(bucket(stratum.max() + 1, "blocks"), np.int8),
    )
    index = pd.MultiIndex.from_product([levels[1:], TIERS], names=[levels.name, "tier"])
    return data, pd.DataFrame(tally[1:].reshape(-1, 3), index, ["wins", "losses", "ties"])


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
