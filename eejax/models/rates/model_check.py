"""The supremum tests: on cumulative residuals, and on each term's score."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.events.timeline import thin_times
from eejax.data.rates.exposure import RateArrays
from eejax.data.tables.arguments import Axes, Label
from eejax.equations.rates import Steps, Strips, cumulative_residuals, score_process
from eejax.equations.risk_sets import widths
from eejax.inference.leverage import in_groups
from eejax.inference.quantities import Quantity, evaluate, multiplier_draws
from eejax.inference.stages import bound
from eejax.inference.weights import resolve_seed
from eejax.models.rates.model import RateModel
from eejax.results.report import Summary, summarise
from eejax.results.solved import SolvedEquation
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, require_count, require_memory, suggest
from eejax.runtime.padding import bucket, pad, pad_indices

MOST_TIMES, GRID_TIMES = 256, 64  # beyond so many event times, a grid of so many is used
MOST_POINTS = 256  # distinct rows of covariates, beyond which their values are grouped
MOST_PATTERNS = 2048  # the same, beyond which further covariates are left out of the grid
KEPT_PATHS = 20  # simulated ones, for the plot
OVERALL = "overall"


class Suprema(NamedTuple):
    """The supremum tests of several processes, and the paths that their plots show."""

    table: pd.DataFrame  # a `statistic` and a `p_value` for each process
    paths: pd.DataFrame  # by process and time: the observed path, then simulated ones

    def of(self, row: int) -> tuple[pd.DataFrame, float]:
        times = len(self.paths) // len(self.table)
        paths = self.paths.iloc[row * times : (row + 1) * times].droplevel(0)
        return paths, float(self.table.p_value.iloc[row])


class ModelCheck:
    """Supremum tests on cumulative residuals. A small p-value means a poor fit.

    Attributes:
        statistic: sup |L| for the sum over event types.
        p_value: Its p-value.
        by_type: Both of them for each event type; empty without types.
        paths: The observed L and 20 simulated ones over time, each at the point z where it peaks.
    """

    def __init__(self, model: RateModel, solved: SolvedEquation, n: int, seed: int | None) -> None:
        require_count("n", n)
        self._model, self._solved, self._n, self._seed = model, solved, n, resolve_seed(seed)
        observed = model.exposure.process.events.time
        if model.exposure.terms.additive:  # the residuals then move between events too
            observed = np.concatenate([observed, model.exposure.process.intervals.stop])
        self._times = thin_times(observed, MOST_TIMES, GRID_TIMES)
        self._arrays = model.with_paths("The model check", self._times + model.records.tolerance)
        self._overall, grid = self._of_residuals()
        self._facts = ("Grid", grid), ("Multiplier draws", f"{n:,}")
        self.statistic, self.p_value = map(float, self._overall.table.iloc[0])
        self.by_type, self.paths = self._overall.table.iloc[1:].copy(), self._overall.paths.copy()

    def _of_residuals(self) -> tuple[Suprema, str]:
        """The test on cumulative residuals, and its grid in words."""
        model, times, process = self._model, self._times, self._model.exposure.process
        strips, points, complete = _strips(model, self._arrays, times)
        shape, types = (*strips.below.shape[:2], strips.ends.shape[1]), process.groups.types
        function = model.on_vector(bound(cumulative_residuals, model.equation))

        def unpack(values: NDArray) -> NDArray:
            values = values.reshape(-1, *shape)[..., :points, : len(times)]
            return values if types is None else np.hstack([values.sum(1, keepdims=True), values])

        labels = pd.Index([OVERALL, *([] if types is None else types)], name="type")
        overall = self._suprema(
            Quantity(function, (self._arrays.data, strips), int(np.prod(shape)), centred=False),
            unpack,
            scale=pd.Series(np.sqrt(len(model.records.ids)), labels),
            slack=1e-9 * model.sample.weights[process.event_subject].sum(),
        )
        kind = "observed" if complete else "quantile"
        return overall, f"{len(times)} times by {points} {kind} covariate points"

    @functools.cached_property
    def _terms(self) -> Suprema:
        """Each coefficient's score process, which strays from 0 if its effect changes with time."""
        (data, cells, _), model, times = self._arrays, self._model, self._times
        process, terms = model.exposure.process, model.exposure.terms
        count, size = len(terms.names), bucket(len(times), "times")
        step = np.searchsorted(times + model.records.tolerance, cells.time)
        at_events = process.event_subject, model.exposure.raw_at_events(), process.event_group
        steps = Steps(
            at_events=terms.pack(*at_events, len(data.events.cell)),
            step=pad_indices(step, len(widths(data.average))),
            times=np.zeros(size, np.int8),
        )
        function = model.on_vector(bound(score_process, model.equation))
        scale = np.sqrt(np.diagonal(self._solved.solution.meat)[:count])
        return self._suprema(
            Quantity(function, (data, steps), count * size, centred=False),
            lambda values: values.reshape(-1, count, 1, size)[..., : len(times)],
            scale=pd.Series(scale, pd.Index(terms.names, name="term")),
            slack=1e-6 * scale,
        )

    def _suprema(
        self,
        quantity: Quantity,
        unpack: Callable[[NDArray], NDArray],
        scale: pd.Series,
        slack: NDArray | float,
    ) -> Suprema:
        """Processes over time, each judged against the same multiplier draws.

        `unpack` gives (draws, processes, points, times), and `scale` labels the processes.
        A draw within `slack` counts as exceeding, since a saturated model leaves only rounding
        error, which is no evidence.
        """
        own, labels, unit = self._solved.solution, scale.index, scale.to_numpy()
        # The baselines take up this share of the residuals, which matters in small strata.
        taken = np.average(in_groups(own), weights=own.system.units.present)
        (solution, quantity), widening = self._solved.in_full(quantity), 1 / (1 - taken)
        observed = unpack(evaluate(solution, quantity))[0]
        statistic, exceeding = np.abs(observed).max(axis=(1, 2)), np.zeros(len(labels))
        paths = [_worst_paths(observed)]
        for batch in multiplier_draws(solution, quantity, self._seed, 0, self._n):
            draws = unpack(batch) * widening
            exceeding += np.sum(np.abs(draws).max(axis=(2, 3)) >= statistic - slack, axis=0)
            paths += [_worst_paths(draw) for draw in draws[: max(0, KEPT_PATHS + 1 - len(paths))]]
        table = {"statistic": statistic / unit, "p_value": (exceeding + 1) / (self._n + 1)}
        frame = pd.DataFrame(
            np.reshape(np.array(paths) / unit[:, None], (len(paths), -1)).T,
            pd.MultiIndex.from_product([labels, pd.Index(self._times, name="time")]),
            ["observed", *(f"draw {k}" for k in range(len(paths) - 1))],
        )
        return Suprema(pd.DataFrame(table, labels), frame)

    @property
    def by_term(self) -> pd.DataFrame:
        """For each coefficient, the test that it is constant over time, as proportionality needs.

        The `statistic` is the supremum of its score process, over the score's standard deviation.
        """
        return self._terms.table.copy()

    def summary(self) -> Summary:
        """A report, as text in a terminal and as HTML in a notebook."""
        tables = [
            (heading, table.rename(columns={"p_value": "p"}))
            for heading, table in (
                ("", self._overall.table),
                ("Proportionality: is each effect constant over time?", self.by_term),
            )
        ]
        note = "A small p-value means that the model does not fit."
        return summarise("Model check: cumulative residuals", self._facts, tables, [note])

    def plot(self, ax: Axes | None = None, *, event_type: Label = None, term: Label = None) -> Axes:
        """Draw the observed path among simulated ones: overall, of a type, or of a term's score."""
        from eejax.results.plots import diagnostics

        if term is not None and event_type is not None:
            raise DataError("Give term= or event_type=, not both.")
        if term is None:
            row = 0 if event_type is None else 1 + _find(event_type, self.by_type, "event type")
            found, name = self._overall.of(row), "Cumulative residual"
        else:
            found = self._terms.of(_find(term, self.by_term, "coefficient"))
            name = f"Standardised score: {term}"
        return diagnostics.residual_paths(ax, *found, (self._model.records.clock.known_unit, name))

    def __repr__(self) -> str:
        return f"<ModelCheck: statistic {self.statistic:.4g}, p = {self.p_value:.3g}>"


def _find(label: Label, table: pd.DataFrame, what: str) -> int:
    if label not in table.index:
        raise DataError(f"There is no {what} {label!r}. {suggest(label, table.index)}")
    return list(table.index).index(label)


def _covariate_grid(raw: NDArray) -> tuple[NDArray, NDArray, bool]:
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
    """The layout of the residuals by time and covariates, its points, and if none is lost."""
    data, cells, averaged = arrays
    assert averaged is not None
    process, groups = model.exposure.process, model.exposure.process.groups
    look, ranks, complete = _covariate_grid(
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
    padded = pad(times, steps, fill=times[-1]) + model.records.tolerance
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
