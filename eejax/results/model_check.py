"""The result of a model check."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from eejax.data.tables.arguments import Axes, Label
from eejax.results.report import Facts, Summary, summarise
from eejax.runtime.errors import DataError, suggest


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

    def __init__(
        self, overall: Suprema, of_terms: Callable[[], Suprema], facts: Facts, unit: str | None
    ) -> None:
        self._overall, self._of_terms, self._facts, self._unit = overall, of_terms, facts, unit
        self.statistic, self.p_value = map(float, overall.table.iloc[0])
        self.by_type, self.paths = overall.table.iloc[1:].copy(), overall.paths.copy()

    @functools.cached_property
    def _terms(self) -> Suprema:
        return self._of_terms()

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
        return diagnostics.residual_paths(ax, *found, (self._unit, name))

    def __repr__(self) -> str:
        return f"<ModelCheck: statistic {self.statistic:.4g}, p = {self.p_value:.3g}>"


def _find(label: Label, table: pd.DataFrame, what: str) -> int:
    if label not in table.index:
        raise DataError(f"There is no {what} {label!r}. {suggest(label, table.index)}")
    return list(table.index).index(label)
