"""The supremum tests of any model: on cumulative residuals, and on each term's score."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Axes, Label
from eejax.inference.leverage import LARGEST_LEVERAGE, in_groups, leverage
from eejax.inference.quantities import Quantity, evaluate, multiplier_draws
from eejax.inference.weights import resolve_seed
from eejax.results.report import Summary, summarise
from eejax.results.solved import SolvedEquation
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, require_count, suggest

MOST_POINTS = 256  # distinct rows of covariates, beyond which their values are grouped
MOST_PATTERNS = 2048  # the same, beyond which further covariates are left out of the grid
FEW_TIMES = 32  # of the grid, where each takes a pass over the subjects
KEPT_PATHS = 20  # simulated ones, for the plot
FEWEST_CLUSTERS = 6  # two of the 32 ways to sign five give the observed sum, so p is over 0.05
OVERALL = "overall"


class Processes(NamedTuple):
    """Sums of residuals that stay near 0 if the model holds."""

    quantity: Quantity
    unpack: Callable[[NDArray], NDArray]  # to (draws, processes, points, steps)
    scale: pd.Series  # it also labels the processes
    # A draw so near counts as exceeding: a saturated model leaves only rounding error.
    slack: NDArray | float
    steps: pd.Index  # usually times
    unit: str | None  # of those
    grid: str = ""  # in words


class Checkable(Protocol):
    """What a model gives its check."""

    @property
    def notes(self) -> tuple[str, ...]: ...

    def residuals(self) -> Processes:
        """Cumulated over covariates too: overall, and then for any event types."""

    def scores(self) -> Processes | None:
        """Of each coefficient, unless the data cannot show a change with time."""


class Suprema(NamedTuple):
    """The supremum tests of several processes, and the paths that their plots show."""

    table: pd.DataFrame  # a `statistic` and a `p_value` for each process
    paths: pd.DataFrame  # by process and time: the observed path, then simulated ones
    unit: str | None

    def plot(self, ax: Axes | None, row: int, name: str) -> Axes:
        from eejax.results.plots import diagnostics

        times = len(self.paths) // len(self.table)
        paths = self.paths.iloc[row * times : (row + 1) * times].droplevel(0)
        p_value = float(self.table.p_value.iloc[row])
        return diagnostics.residual_paths(ax, paths, p_value, (self.unit, name))


class ModelCheck:
    """Supremum tests on cumulative residuals. A small p-value means a poor fit.

    Attributes:
        statistic: sup |L| for the sum over event types.
        p_value: Its p-value.
        by_type: Both of them for each event type; empty without types.
        paths: The observed L and 20 simulated ones over time, each at the point z where it peaks.
    """

    def __init__(self, model: Checkable, solved: SolvedEquation, n: int, seed: int | None) -> None:
        require_count("n", n)
        if (clusters := solved.analysed or len(solved.clusters)) < FEWEST_CLUSTERS:
            raise DataError(
                f"With {clusters} independent units no p-value could be below "
                f"{2.0 ** (1 - clusters):.2g}, however poor the fit. Check a fit with at least "
                f"{FEWEST_CLUSTERS}, as without cluster=, or look at the residuals."
            )
        self._model, self._solved, self._n, self._seed = model, solved, n, resolve_seed(seed)
        self._overall = self._suprema(residuals := model.residuals())
        self._facts = ("Grid", residuals.grid), ("Draws", f"{n:,} of {clusters:,} random signs")
        self.statistic, self.p_value = map(float, self._overall.table.iloc[0])
        self.by_type, self.paths = self._overall.table.iloc[1:].copy(), self._overall.paths.copy()

    @functools.cached_property
    def _terms(self) -> Suprema | None:
        """Each coefficient's score process, which strays from 0 if its effect changes with time."""
        scores = self._model.scores()
        return None if scores is None else self._suprema(scores)

    @functools.cached_property
    def _sizes(self) -> NDArray:
        """Of the multipliers, which make up for the share of each residual that the fit takes up.

        Their signs are random, as in a wild bootstrap. Normal multipliers would lengthen the tails
        where a few clusters carry the sum, and the test would be conservative.
        """
        own = self._solved.solution
        along = np.minimum(leverage(self._solved.whole.solution).along, LARGEST_LEVERAGE)
        # The baselines count twice: over time, a risk set holds about half of its stratum.
        taken = np.average(in_groups(own), weights=own.system.units.present)
        return ((1 - along) * (1 - taken)) ** -0.5

    def _suprema(self, processes: Processes) -> Suprema:
        """Each is judged against the same multiplier draws."""
        labels, unit = processes.scale.index, processes.scale.to_numpy()
        solution, quantity = self._solved.in_full(processes.quantity)
        observed = processes.unpack(evaluate(solution, quantity))[0]
        statistic, exceeding = np.abs(observed).max(axis=(1, 2)), np.zeros(len(labels))
        paths, least = [_worst_paths(observed)], statistic - processes.slack
        for batch in multiplier_draws(solution, quantity, self._seed, 0, self._n, self._sizes):
            draws = processes.unpack(batch)
            exceeding += np.sum(np.abs(draws).max(axis=(2, 3)) >= least, axis=0)
            paths += [_worst_paths(draw) for draw in draws[: max(0, KEPT_PATHS + 1 - len(paths))]]
        table = {"statistic": statistic / unit, "p_value": (exceeding + 1) / (self._n + 1)}
        frame = pd.DataFrame(
            np.reshape(np.array(paths) / unit[:, None], (len(paths), -1)).T,
            pd.MultiIndex.from_product([labels, processes.steps]),
            ["observed", *(f"draw {k}" for k in range(len(paths) - 1))],
        )
        return Suprema(pd.DataFrame(table, labels), frame, processes.unit)

    @property
    def _of_terms(self) -> Suprema:
        if self._terms is None:
            raise DataError(" ".join(self._model.notes))
        return self._terms

    @property
    def by_term(self) -> pd.DataFrame:
        """For each coefficient, the test that it is constant over time, as proportionality needs.

        The `statistic` is the supremum of its score process, over the score's standard deviation.
        For counts, the row of the `Intercept` tests that the rate itself is constant.
        """
        return self._of_terms.table.copy()

    def summary(self) -> Summary:
        """A report, as text in a terminal and as HTML in a notebook."""
        parts = (
            ("", self._overall),
            ("Proportionality: is each effect constant over time?", self._terms),
        )
        tables = [(name, x.table.rename(columns={"p_value": "p"})) for name, x in parts if x]
        notes = ["A small p-value means that the model does not fit.", *self._model.notes]
        return summarise("Model check: cumulative residuals", self._facts, tables, notes)

    def plot(self, ax: Axes | None = None, *, event_type: Label = None, term: Label = None) -> Axes:
        """Draw the observed path among simulated ones: overall, of a type, or of a term's score."""
        if term is not None and event_type is not None:
            raise DataError("Give term= or event_type=, not both.")
        if term is not None:
            row = _find(term, self.by_term, "coefficient")
            return self._of_terms.plot(ax, row, f"Standardised score: {term}")
        row = 0 if event_type is None else 1 + _find(event_type, self.by_type, "event type")
        return self._overall.plot(ax, row, "Cumulative residual")

    def __repr__(self) -> str:
        return f"<ModelCheck: statistic {self.statistic:.4g}, p = {self.p_value:.3g}>"


def _find(label: Label, table: pd.DataFrame, what: str) -> int:
    if label not in table.index:
        raise DataError(f"There is no {what} {label!r}. {suggest(label, table.index)}")
    return list(table.index).index(label)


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


def points_above(ranks: NDArray) -> NDArray:
    """(points, patterns): true where a pattern is at most the point, which is one of them."""
    points = ranks[np.unique(np.linspace(0, len(ranks) - 1, MOST_POINTS).round().astype(int))]
    return np.all(ranks <= points[:, None], axis=2)


def _worst_paths(process: NDArray) -> NDArray:
    """Each process over time at the point where it peaks. Draws too, or they would look tamer."""
    return process[np.arange(len(process)), np.abs(process).max(axis=2).argmax(axis=1)]
