"""The weights with which the dead stay in Fine and Gray's risk sets, by a Cox model for censoring.

Subject i counts G_i(t-) / G_i(D-) after dying at D, and the living need no weight (He, Eriksson,
Scheike and Zhang, 2016). That holds if censoring depends on no more than the model's own terms.
Unlike inverse weights these never exceed 1, so their variance is finite.
"""

import numpy as np

from eejax.data.events.counting_process import CountingProcess
from eejax.equations.weights import Survivals, chances_after_death
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.weights.censoring import CensoringHazard
from eejax.runtime.arrays import NDArray
from eejax.runtime.layouts import AfterDeath
from eejax.runtime.padding import bucket, pad, pad_indices

# Every draw recomputes the weights, so past this many, nearby events share theirs. With at least
# this many stretches of time, that moves an estimate by about 0.01 standard errors at most.
MOST_WEIGHTS, FEWEST_STRETCHES = 100_000, 64


def with_weights_after_death(
    sample: Sample, hazard: CensoringHazard, process: CountingProcess
) -> tuple[Sample, AfterDeath]:
    """With that model stacked underneath. The process has one row for each subject."""
    records, rows, cells = sample.records, process.intervals, hazard.cells
    row = np.flatnonzero(records.dead[rows.subject])
    subject, time = rows.subject[row], np.sort(records.events.time)
    most = max(FEWEST_STRETCHES, MOST_WEIGHTS // len(row))
    ends, middles, bounds = _stretches(time, np.sort(rows.stop), most)
    passed = np.searchsorted(time, rows.stop[row], "right")
    later = np.clip((bounds[1:] - passed[:, None]) / np.diff(bounds), 0, 1)

    size, stretches = bucket(len(row), "deaths"), bucket(len(ends), "stretches")
    level, (levels, points) = hazard.rows.group[subject], np.indices((cells.groups, stretches))
    data = Survivals(
        exits=hazard.exits,
        subject=pad_indices(subject, size),
        level=pad_indices(level, size),
        death=pad_indices(cells.locate(level, rows.stop[row], "left"), size),
        ends=cells.locate(levels, pad(middles, stretches)[points], "left").astype(np.int32),
        later=pad(pad(later.T, stretches).T, size),
    )
    quantity = Quantity(chances_after_death, data, size * stretches)
    sample, chances = sample.stack(hazard.solution, quantity)

    whole = later == 1
    shown = np.reshape(chances.values, (size, stretches))[: len(row), : len(ends)][whole]
    if whole.any():
        times = middles[np.nonzero(whole)[1]]
        sample = sample.shown(hazard.weighting("periods after death", times, shown, records))
    return sample, AfterDeath(
        row=pad_indices(row, size),
        stratum=pad_indices(rows.group[row], size),
        chances=chances,
        ends=pad(ends, stretches, fill=np.inf),
        strata=np.zeros(process.groups.size, np.int8),
    )


def _stretches(time: NDArray, exits: NDArray, most: int) -> tuple[NDArray, NDArray, NDArray]:
    """For sorted events: where each stretch ends, its median time, and the events between them.

    Each has few of the events, and loses few of those at risk, so the weights change little in it.
    """
    ends = np.unique(time)
    if len(ends) > most:
        hazard = -np.log1p(-np.searchsorted(exits, ends) / len(exits))
        progress = (np.searchsorted(time, ends) / len(time) + hazard / hazard[-1]) / 2
        ends = ends[np.diff(np.floor(progress * most), append=most) > 0]
    bounds = np.append(0, np.searchsorted(time, ends, "right"))
    twice = bounds[:-1] + bounds[1:]
    return ends, (time[(twice - 1) // 2] + time[twice // 2]) / 2, bounds
