"""Curves over time, with their limits."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Axes, Label, Numbers
from eejax.results.description import Description
from eejax.results.plots import style
from eejax.results.plots.at_risk import write_at_risk
from eejax.results.report import spell

FEW_POINTS = 15  # a line through no more points than this shows each
ESTIMATE = "estimate"  # the id of the lines that show one


def _parts(table: pd.DataFrame, about: Description) -> Iterator[tuple[Label, pd.DataFrame]]:
    """Each curve from its origin to the end of its follow-up, as far as it is known there."""
    keys: list[Label] = list(range(table.index.nlevels - 1))
    axis = about.time
    table = table.assign(end=-np.inf if axis.ends is None else axis.ends)
    groups = table.groupby(level=keys if len(keys) > 1 else 0, sort=False) if keys else None
    for label, part in [(about.name, table)] if groups is None else groups:
        part = (part.droplevel(keys) if keys else part).sort_index()
        if (end := part.end.iloc[-1]) > part.index[-1]:
            part = pd.concat([part, part.iloc[[-1]].set_axis([end])])
        if axis.start is not None and axis.origin < part.index[0]:
            first = dict.fromkeys(("estimate", "conf_low", "conf_high"), axis.start)
            if about.steps:  # or limits of no width would reach to the first point
                first = {"estimate": axis.start}
            part = pd.concat([pd.DataFrame(first, index=[axis.origin]), part])
        yield (label if about.versus is None else f"{spell(label)} vs {about.versus}"), part


def draw(
    ax: Axes | None,
    tidy: pd.DataFrame,
    band: pd.DataFrame | None,
    about: Description,
    alpha: float,
    at_risk: bool | Numbers,
) -> Axes:
    from matplotlib.colors import to_rgba

    ax = style.axes(ax)
    table = tidy if band is None else tidy.assign(low=band.conf_low, high=band.conf_high)
    # Curves that are already on the axes keep their colours.
    drawn = sum(line.get_gid() == ESTIMATE for line in ax.lines)
    colours = {}
    for number, (label, part) in enumerate(_parts(table, about), drawn):
        colour, steps = style.colour(number), "steps-post" if about.steps else "default"
        colours[spell(label)] = colour
        ax.plot(
            part.index,
            part.estimate,
            color=colour,
            linestyle=style.line(number),
            marker=style.marker(number) if len(part) <= FEW_POINTS and not about.steps else "",
            markersize=4,
            drawstyle=steps,
            label=style.text(label),
            gid=ESTIMATE,
        )
        # Where two groups' limits overlap, the edges tell them apart, also in grey.
        ax.fill_between(
            part.index,
            part.conf_low,
            part.conf_high,
            step="post" if about.steps else None,
            facecolor=to_rgba(colour, 0.12),
            edgecolor=to_rgba(colour, 0.7),
            linestyle=style.line(number),
            linewidth=0.5 if len(part) > 1 else 2,
        )
        if band is not None:
            ax.plot(part.index, part[["low", "high"]], ":", color=colour, lw=1.1, drawstyle=steps)
    limits = f"{style.level(alpha)} pointwise limits"
    ax.fill_between([], [], [], color=style.GREY, alpha=0.3, linewidth=0, label=limits)
    if band is not None:
        where = ",\nwhere data suffice" if band.conf_low.isna().any() else ""
        label = f"{style.level(alpha)} simultaneous band{where}"
        ax.plot([], [], ":", color=style.GREY, linewidth=1.1, label=label)
    _frame(ax, table, about)
    names = ", ".join(str(name) for name in table.index.names[:-1] if name is not None)
    style.finish(ax, style.time_label(about.time.unit), about.axis, title=names or None)
    write_at_risk(ax, about.time.at_risk, at_risk, colours)
    return ax


def _frame(ax: Axes, table: pd.DataFrame, about: Description) -> None:
    if np.any(about.null) or (not np.any(about.positive) and table.conf_low.min() <= 0):
        ax.axhline(np.max(about.null), color="black", linewidth=0.6)
    if about.time.at_risk is None:
        return
    # Sticky edges take the margin away and leave the axes free to grow with a later curve.
    line = next(line for line in reversed(ax.lines) if line.get_gid() == ESTIMATE)
    corner = about.time.origin, 0.0 if about.untested else np.nan_to_num(table.estimate.iloc[0])
    line.sticky_edges.x.append(about.time.origin)
    line.sticky_edges.y.extend([0.0] if about.untested else [])
    ax.update_datalim(np.array([corner]))
    ax.autoscale_view()
