"""Plots for checking a model."""

import numpy as np
import pandas as pd

from eejax.arguments import Axes
from eejax.arrays import NDArray
from eejax.results.plots import style
from eejax.results.plots.estimates import log_axis

BINS = 8
BALANCED = 0.1


def residual_paths(ax: Axes | None, paths: pd.DataFrame, p_value: float) -> Axes:
    ax = style.axes(ax)
    ax.step(paths.index, paths.iloc[:, 1:], where="post", color="#BBBBBB", linewidth=0.6)
    ax.step(
        paths.index,
        paths.observed,
        where="post",
        color=style.colour(0),
        linewidth=2,
        label=f"Observed (p = {p_value:.3f})",
    )
    ax.plot([], [], color="#BBBBBB", label="Simulated under the model")
    ax.axhline(0, color="black", linewidth=0.6)
    return style.finish(ax, "Time", "Cumulative residual", outside=True)


def residuals(ax: Axes | None, covariate: pd.Series, table: pd.DataFrame, ylabel: str) -> Axes:
    """Points, and the mean in each level or in bins of about equal size."""
    ax = style.axes(ax)
    covariate = covariate[covariate.index.isin(table.index)]
    if isinstance(covariate.dtype, pd.CategoricalDtype) or covariate.nunique() <= BINS:
        bins, levels = pd.factorize(covariate, sort=True)
        ax.set_xticks(range(len(levels)), [style.text(level) for level in levels])
        x, jitter = bins, np.random.default_rng(0).uniform(-0.15, 0.15, len(bins))
    else:
        x, jitter = covariate.to_numpy(), np.zeros(len(covariate))
        bins = pd.qcut(x, BINS, labels=False, duplicates="drop")
    for number, (name, values) in enumerate(table.loc[covariate.index].items()):
        look: style.Options = {"color": style.colour(number), "marker": style.marker(number)}
        ax.scatter(x + jitter, values, s=10, alpha=0.3, linewidths=0, **look)
        means = pd.DataFrame({"x": x, "y": values.to_numpy()}).groupby(bins).mean()
        ax.plot(
            means.x,
            means.y,
            linestyle=style.line(number),
            label=f"Mean: {style.text(name)}",
            **look,
        )
    ax.axhline(0, color="black", linewidth=0.6)
    return style.finish(ax, covariate.name, ylabel, outside=True)


def overlap(ax: Axes | None, scores: pd.Series, arm: NDArray, levels: list[str]) -> Axes:
    ax = style.axes(ax)
    for number, label in enumerate(levels):
        own, bins, colour = (
            scores[arm == number],
            np.linspace(0, 1, 31).tolist(),
            style.colour(number),
        )
        ax.hist(own, bins, color=colour, alpha=0.2)
        ax.hist(
            own,
            bins,
            histtype="step",
            color=colour,
            linestyle=style.line(number),
            linewidth=1.5,
            label=style.text(label),
        )
    ax.set_xlim(0, 1)
    return style.finish(ax, "Propensity score", "Number of subjects", outside=True)


def balance(ax: Axes | None, table: pd.DataFrame) -> Axes:
    ax, rows = style.axes(ax, 1.4 + 0.35 * len(table)), np.arange(len(table))
    ax.axvspan(
        -BALANCED, BALANCED, color=style.GREY, alpha=0.2, linewidth=0, label=f"Within {BALANCED}"
    )
    ax.axvline(0, color="black", linewidth=0.6)
    ax.plot(table.before, rows, "s", color=style.colour(1), fillstyle="none", label="Unweighted")
    ax.plot(table.after, rows, "o", color=style.colour(0), label="Weighted")
    ax.set_yticks(rows, [style.text(term) for term in table.index])
    ax.set_ylim(max(len(table), 1) - 0.5, -0.5)
    return style.finish(ax, "Standardised difference, treated minus control", "Term", outside=True)


def bandwidth(ax: Axes | None, curve: pd.Series) -> Axes:
    ax = style.axes(ax)
    ax.plot(curve.index, curve, marker="o", markersize=4, color=style.colour(0), label="Criterion")
    chosen = float(curve.index[int(curve.argmin())])
    ax.axvline(chosen, color=style.colour(1), linestyle="--", label=f"Chosen: {chosen:.3g}")
    log_axis(ax)
    errors = {
        "covariate_cv": "Mean squared error, leaving out each subject",
        "likelihood_cv": "Minus the held-out log partial likelihood",
    }
    return style.finish(ax, "Bandwidth (log scale)", errors[str(curve.name)], outside=True)
