"""The result of a model check."""

import pandas as pd

from eejax.arguments import Axes, Label
from eejax.errors import DataError, suggest
from eejax.results.report import Facts, Summary, summarise


class ModelCheck:
    """The supremum test on cumulative residuals. A small p-value means a poor fit.

    Attributes:
        statistic: sup |L| for the sum over event types.
        p_value: Its p-value.
        by_type: Both of them for each event type; empty without types.
        paths: The observed L and 20 simulated ones over time, each at the point z where it peaks.
    """

    def __init__(self, table: pd.DataFrame, paths: pd.DataFrame, facts: Facts) -> None:
        self._table, self._facts, self.paths = table, facts, paths
        self.statistic, self.p_value = map(float, table.iloc[0])
        self.by_type = table.iloc[1:].copy()

    def summary(self) -> Summary:
        """A report, as text in a terminal and as HTML in a notebook."""
        table = self._table.rename(columns={"p_value": "p"})
        note = "A small p-value means that the model does not fit."
        return summarise("Model check: cumulative residuals", self._facts, [("", table)], [note])

    def plot(self, ax: Axes | None = None, *, event_type: Label = None) -> Axes:
        """Draw the observed path among simulated ones, overall or for a type. Returns the axes."""
        from eejax.results.plots import diagnostics

        if event_type is not None and event_type not in self.by_type.index:
            hint = suggest(event_type, self.by_type.index)
            raise DataError(f"There is no event type {event_type!r}. {hint}")
        row = 0 if event_type is None else 1 + list(self.by_type.index).index(event_type)
        times = len(self.paths) // len(self._table)
        paths = self.paths.iloc[row * times : (row + 1) * times].droplevel(0)
        return diagnostics.residual_paths(ax, paths, self._table.p_value.iloc[row])

    def __repr__(self) -> str:
        return f"<ModelCheck: statistic {self.statistic:.4g}, p = {self.p_value:.3g}>"
