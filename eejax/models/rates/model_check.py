"""The supremum tests: on cumulative residuals, and on each term's score."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.events.timeline import thin_times
from eejax.data.rates.exposure import RateArrays
from eejax.equations.curves import CumulativeResiduals, ScoreProcess, Steps, Strips
from eejax.equations.risk_sets import widths
from eejax.inference.leverage import in_groups
from eejax.inference.quantities import Quantity, evaluate, multiplier_draws
from eejax.inference.weights import resolve_seed
from eejax.models.rates.specification import RateModel
from eejax.results.model_check import ModelCheck, Suprema
from eejax.results.solved import SolvedEquation
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import require_count, require_memory
from eejax.runtime.padding import bucket, pad, pad_indices

MOST_TIMES, GRID_TIMES = 256, 64  # beyond so many event times, a grid of so many is used
MOST_POINTS = 256  # distinct rows of covariates, beyond which their values are grouped
MOST_PATTERNS = 2048  # the same, beyond which further covariates are left out of the grid
KEPT_PATHS = 20  # simulated ones, for the plot
OVERALL = "overall"


def check_times(model: RateModel) -> NDArray:
    process = model.exposure.process
    observed = process.events.time
    if model.exposure.terms.additive:  # the residuals then move between events too
        observed = np.concatenate([observed, process.intervals.stop])
    return thin_times(observed, MOST_TIMES, GRID_TIMES)


def covariate_grid(raw: NDArray) -> tuple[NDArray, NDArray, bool]:
    """Each row's pattern, each pattern's ranks, and whether nothing had to be coarsened.

    Values are rounded up to quantiles, so comparing ranks is comparing the values with those
    quantiles. The quantiles are as many as keep the patterns few.
    """
    ranks = [np.unique(column, return_inverse=True)[1] for column in raw.T]
    sizes = np.array([rank.max() + 1 for rank in ranks])
    for levels in (sizes.max(), 256, 128, 64, 32, 16, 11, 8, 6, 5, 4, 3, 2):
        coarse = [rank * min(levels, size) // size for rank, size in zip(ranks, sizes, strict=True)]
        pattern, used = np.zeros(len(raw), np.intp), 0
        for column in coarse:
            finer = pd.factorize(pattern * (column.max() + 1) + column)[0]
            if finer.max() >= MOST_PATTERNS:
                break
            pattern, used = finer, used + 1
        if used == len(coarse) and pattern.max() < MOST_POINTS:
            break
    table = np.column_stack(coarse[:used])
    patterns, order = np.unique(
        table[np.unique(pattern, return_index=True)[1]], axis=0, return_inverse=True
    )
    return (
        order.ravel()[pattern],
        patterns,
        bool(levels >= sizes.max() and len(patterns) <= MOST_POINTS),
    )


def _strips(model: RateModel, arrays: RateArrays, times: NDArray) -> tuple[Strips, int, bool]:
    data, cells, averaged = arrays
    assert averaged is not None
    process, groups = model.exposure.process, model.exposure.process.groups
    look, ranks, complete = covariate_grid(
        np.concatenate([averaged.raw, model.exposure.raw_at_events()])
    )
    points = ranks[np.unique(np.linspace(0, len(ranks) - 1, MOST_POINTS).round().astype(int))]
    group = np.concatenate([averaged.group, process.event_group])
    codes, pattern = np.unique(group * len(ranks) + look, return_inverse=True)
    pattern_group, pattern_look = np.divmod(codes, len(ranks))
    steps, patterns = bucket(len(times), "times"), bucket(len(codes), "patterns")
    require_memory(
        patterns * (20.0 * steps + groups.type_count * MOST_POINTS), "The check", "Use fewer strata"
    )
    padded = pad(times, steps, fill=times[-1]) + model.inputs.records.tolerance
    every_group = np.repeat(np.arange(groups.size), steps)
    ends = cells.locate(every_group, np.tile(padded, groups.size), "right")

    def slot(group: NDArray, pattern: NDArray, bound: NDArray) -> NDArray:
        step = np.searchsorted(every_group + 1j * ends, group + 1j * bound) - group * steps
        return pattern * (steps + 1) + step

    rows, size = len(averaged.group), len(data.rows.subject)
    bounds = np.column_stack([averaged.first, averaged.end])
    below = np.zeros((groups.type_count, bucket(len(points), "corners"), patterns))
    dominated = np.all(ranks[pattern_look] <= points[:, None], axis=2)
    for kind in range(groups.type_count):
        below[kind, : len(points), : len(codes)] = dominated & (
            pattern_group % groups.type_count == kind
        )
    event_bound = np.asarray(data.events.cell)[: len(group) - rows] + 1
    strips = Strips(
        share=pad(averaged.share, size),
        bounds=pad_indices(bounds, size),
        row_slot=pad_indices(slot(averaged.group[:, None], pattern[:rows, None], bounds), size),
        event_slot=pad_indices(
            slot(process.event_group, pattern[rows:], event_bound), len(data.events.cell)
        ),
        ends=pad_indices(ends.reshape(groups.size, steps)[pattern_group], patterns),
        below=below,
    )
    return strips, len(points), complete


def _worst_paths(process: NDArray) -> NDArray:
    """Each process over time at the point where it peaks. Draws too, or they would look tamer."""
    return process[np.arange(len(process)), np.abs(process).max(axis=2).argmax(axis=1)]


class _Processes(NamedTuple):
    """A quantity that holds processes over points and times."""

    quantity: Quantity
    labels: pd.Index
    times: NDArray
    unpack: Callable[[NDArray], NDArray]  # to (draws, processes, points, times)
    scale: NDArray  # (processes,)
    slack: NDArray | float  # a saturated model leaves only rounding error, which is no evidence


def _suprema(solved: SolvedEquation, processes: _Processes, n: int, seed: int) -> Suprema:
    quantity, labels, times, unpack, scale, slack = processes
    # The baselines take up this share of the residuals, which matters in small strata.
    taken = np.average(in_groups(solved.solution), weights=solved.solution.system.units.present)
    (solution, quantity), widening = solved.in_full(quantity), 1 / (1 - taken)
    observed = unpack(evaluate(solution, quantity))[0]
    statistic, exceeding = np.abs(observed).max(axis=(1, 2)), np.zeros(len(labels))
    paths = [_worst_paths(observed)]
    for batch in multiplier_draws(solution, quantity, seed, 0, n):
        draws = unpack(batch) * widening
        exceeding += np.sum(np.abs(draws).max(axis=(2, 3)) >= statistic - slack, axis=0)
        paths += [_worst_paths(draw) for draw in draws[: max(0, KEPT_PATHS + 1 - len(paths))]]
    table = {"statistic": statistic / scale, "p_value": (exceeding + 1) / (n + 1)}
    frame = pd.DataFrame(
        np.reshape(np.array(paths) / scale[:, None], (len(paths), -1)).T,
        pd.MultiIndex.from_product([labels, pd.Index(times, name="time")]),
        ["observed", *(f"draw {k}" for k in range(len(paths) - 1))],
    )
    return Suprema(pd.DataFrame(table, labels), frame)


def _of_terms(
    model: RateModel, solved: SolvedEquation, arrays: RateArrays, times: NDArray, n: int, seed: int
) -> Suprema:
    (data, cells, _), exposure = arrays, model.exposure
    process, names, size = exposure.process, exposure.terms.names, bucket(len(times), "times")
    step = np.searchsorted(times + model.inputs.records.tolerance, cells.time)
    steps = Steps(
        at_events=exposure.terms.pack(
            process.event_subject,
            exposure.raw_at_events(),
            process.event_group,
            len(data.events.cell),
        ),
        step=pad_indices(step, len(widths(data.average))),
        times=np.zeros(size, np.int8),
    )
    function = model.on_vector(ScoreProcess(model.equation))
    scale = np.sqrt(np.diagonal(solved.solution.meat)[: len(names)])
    processes = _Processes(
        quantity=Quantity(function, (data, steps), len(names) * size, centred=False),
        labels=pd.Index(names, name="term"),
        times=times,
        unpack=lambda values: values.reshape(-1, len(names), 1, size)[..., : len(times)],
        scale=scale,
        slack=1e-6 * scale,
    )
    return _suprema(solved, processes, n, seed)


def run(
    model: RateModel,
    solved: SolvedEquation,
    arrays: RateArrays,
    times: NDArray,
    n: int,
    seed: int | None,
) -> ModelCheck:
    require_count("n", n)
    strips, points, complete = _strips(model, arrays, times)
    shape, seed = (*strips.below.shape[:2], strips.ends.shape[1]), resolve_seed(seed)
    function = model.on_vector(CumulativeResiduals(model.equation))
    process, records = model.exposure.process, model.inputs.records
    types = process.groups.types
    labels = pd.Index([OVERALL, *([] if types is None else types)], name="type")

    def unpack(values: NDArray) -> NDArray:
        values = values.reshape(-1, *shape)[..., :points, : len(times)]
        return (
            values if types is None else np.concatenate([values.sum(1, keepdims=True), values], 1)
        )

    processes = _Processes(
        quantity=Quantity(function, (arrays.data, strips), int(np.prod(shape)), centred=False),
        labels=labels,
        times=times,
        unpack=unpack,
        scale=np.full(len(labels), np.sqrt(len(records.ids))),
        slack=1e-9 * model.inputs.sample.weights[process.event_subject].sum(),
    )
    grid = (
        f"{len(times)} times by {points} {'observed' if complete else 'quantile'} covariate points"
    )
    return ModelCheck(
        _suprema(solved, processes, n, seed),
        functools.partial(_of_terms, model, solved, arrays, times, n, seed),
        (("Grid", grid), ("Multiplier draws", f"{n:,}")),
        records.clock.known_unit,
    )
