"""Plots of estimates: curves, forest plots and bootstrap distributions."""

import numpy as np
import pandas as pd

from eejax.arguments import Axes, Label
from eejax.arrays import NDArray
from eejax.results.description import Description
from eejax.results.plots import style

FEW_POINTS = 15


def curves(
    ax: Axes | None, tidy: pd.DataFrame, band: pd.DataFrame | None, about: Description, alpha: float
) -> Axes:
    ax = style.axes(ax)
    table = tidy if band is None else tidy.assign(low=band.conf_low, high=band.conf_high)
    keys: list[Label] = list(range(table.index.nlevels - 1))
    groups = (
        table.groupby(level=keys if len(keys) > 1 else 0, sort=False)
        if keys
        else [(about.name, table)]
    )
    # Curves that are already on the axes keep their colours.
    drawn = sum(line.get_gid() == "estimate" for line in ax.lines)
    for number, (label, part) in enumerate(groups, drawn):
        part = part.droplevel(keys).sort_index() if keys else part.sort_index()
        colour, steps = style.colour(number), "steps-post" if about.steps else "default"
        ax.plot(
            part.index,
            part.estimate,
            color=colour,
            linestyle=style.line(number),
            marker=style.marker(number) if len(part) <= FEW_POINTS and not about.steps else "",
            markersize=4,
            drawstyle=steps,
            label=style.text(label),
            gid="estimate",
        )
        shading: style.Options = {
            "color": colour,
            "alpha": 0.18,
            "linewidth": 0 if len(part) > 1 else 6,
        }
        ax.fill_between(
            part.index,
            part.conf_low,
            part.conf_high,
            step="post" if about.steps else None,
            **shading,
        )
        if band is not None:
            ax.plot(part.index, part[["low", "high"]], color=colour, linewidth=0.6, drawstyle=steps)
    ax.fill_between(
        [],
        [],
        [],
        color=style.GREY,
        alpha=0.3,
        linewidth=0,
        label=f"{style.level(alpha)} pointwise limits",
    )
    if band is not None:
        where = ", where data suffice" if band.conf_low.isna().any() else ""
        label = f"{style.level(alpha)} simultaneous band{where}"
        ax.plot([], [], color=style.GREY, linewidth=0.6, label=label)
    if np.any(about.null) or (not np.any(about.positive) and table.conf_low.min() <= 0):
        ax.axhline(np.max(about.null), color="black", linewidth=0.6)
    names = ", ".join(str(name) for name in table.index.names[:-1] if name is not None)
    return style.finish(ax, "Time", about.axis, title=names or None)


def forest(ax: Axes | None, tidy: pd.DataFrame, about: Description, alpha: float) -> Axes:
    """Ratios where all terms have them. A model with both kinds stays on the coefficient scale."""
    sections = [x for x in about.sections if len(tidy.iloc[x.rows]) and x.plotted]
    ratios = {section.ratio for section in sections}
    ratio = ratios.pop() if len(ratios) == 1 else None
    labels = [label for section in sections for label in tidy.index[section.rows]]
    ax, first = style.axes(ax, 1.4 + 0.35 * len(labels)), 0
    for number, section in enumerate(sections):
        part = tidy.iloc[section.rows][["estimate", "conf_low", "conf_high"]].to_numpy().T
        value, low, high = np.exp(part) if ratio else part
        label = f"Estimate and {style.level(alpha)} limits"
        if len(sections) > 1:
            label = f"{section.heading.split(':')[0]} ({style.level(alpha)} limits)"
        ax.errorbar(
            value,
            first + np.arange(len(value)),
            xerr=[value - low, high - value],
            fmt=style.marker(number),
            color=style.colour(number),
            capsize=3,
            label=label,
        )
        first += len(value)
    ax.set_yticks(range(len(labels)), [style.text(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    for null in np.unique(1.0 if ratio else about.null):
        ax.axvline(null, color="black", linewidth=0.6)
    if ratio:
        log_axis(ax)
    xlabel = f"{ratio.capitalize()} (log scale)" if ratio else about.axis
    return style.finish(ax, xlabel, tidy.index.name or "Term", outside=True)


def log_axis(ax: Axes) -> None:
    """A logarithmic x axis that is labelled with plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    locator = ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
    ax.xaxis.set_major_locator(locator if decades > 0.8 else ticker.MaxNLocator(6))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def histogram(
    ax: Axes | None, draws: NDArray, value: float, limits: pd.Series, alpha: float
) -> Axes:
    ax = style.axes(ax)
    bins = int(np.clip(np.sqrt(len(draws)), 10, 60))
    ax.hist(draws, bins, color=style.colour(0), alpha=0.55, label="Resamples")
    ax.axvline(value, color="black", label="Estimate")
    for limit in limits:
        ax.axvline(
            limit,
            color=style.colour(1),
            linestyle="--",
            label=f"{style.level(alpha)} percentile limits",
        )
    return style.finish(ax, limits.name, "Number of resamples", outside=True)
