"""Curves over time, with their limits and the numbers at risk below them."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Axes, Label, Numbers
from eejax.results.description import Description
from eejax.results.plots import style
from eejax.results.report import spell, spell_level
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError

Table: TypeAlias = Callable[[NDArray], pd.DataFrame]  # the numbers at risk, of groups by times
Row: TypeAlias = tuple[str, str, list[int]]  # a group's label, colour and numbers at risk

FEW_POINTS = 15  # a line through no more points than this shows each
ESTIMATE = "estimate"  # the id of the lines that show one
AT_RISK = "at risk"  # the id of the texts of those numbers
MOST_ROWS = 12  # of them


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
        yield (f"{spell(label)} vs {about.versus}" if keys and about.versus else label), part


def draw(
    ax: Axes | None,
    tidy: pd.DataFrame,
    band: pd.DataFrame | None,
    about: Description,
    alpha: float,
    at_risk: bool | Numbers,
) -> Axes:
    """Add each group's curve to the axes, with its pointwise limits and any band."""
    from matplotlib.colors import to_rgba

    ax = style.axes(ax)
    table = tidy if band is None else tidy.assign(low=band.conf_low, high=band.conf_high)
    # Curves that are already on the axes keep their colours.
    drawn = sum(line.get_gid() == ESTIMATE for line in ax.lines)
    colours = {}
    for number, (label, part) in enumerate(_parts(table, about), drawn):
        colour, steps = style.colour(number), "steps-post" if about.steps else "default"
        colours[spell(label)] = colour
        marked = len(part) <= FEW_POINTS and not about.steps
        look = style.line(number) | (style.point(number) if marked else {})
        look |= {"markersize": 4, "label": style.text(label), "gid": ESTIMATE}
        ax.plot(part.index, part.estimate, drawstyle=steps, **look)
        # Where two groups' limits overlap, the edges tell them apart, also in grey.
        ax.fill_between(
            part.index,
            part.conf_low,
            part.conf_high,
            step="post" if about.steps else None,
            facecolor=to_rgba(colour, 0.12),
            edgecolor=to_rgba(colour, 0.7),
            linestyle=look["linestyle"],
            linewidth=0.5 if len(part) > 1 else 2,
        )
        if band is not None:
            ax.plot(part.index, part[["low", "high"]], ":", color=colour, lw=1.1, drawstyle=steps)
    limits = f"{spell_level(alpha)} pointwise limits"
    ax.fill_between([], [], [], color=style.GREY, alpha=0.3, linewidth=0, label=limits)
    if band is not None:
        where = ",\nwhere data suffice" if band.conf_low.isna().any() else ""
        label = f"{spell_level(alpha)} simultaneous band{where}"
        ax.plot([], [], ":", color=style.GREY, linewidth=1.1, label=label)
    _frame(ax, table, about)
    names = ", ".join(str(name) for name in table.index.names[:-1] if name is not None)
    style.finish(ax, style.time_label(about.time.unit), about.axis, names or None, loc="best")
    _write_at_risk(ax, about.time.at_risk, at_risk, colours)
    return ax


def _frame(ax: Axes, table: pd.DataFrame, about: Description) -> None:
    """A line at the null value where that is in question, and axes that start at the origin."""
    if np.any(about.null) or (not np.any(about.positive) and table.conf_low.min() <= 0):
        ax.axhline(np.max(about.null), **style.REFERENCE)
    if about.time.at_risk is None:
        return
    # Sticky edges take the margin away and leave the axes free to grow with a later curve.
    line = next(line for line in reversed(ax.lines) if line.get_gid() == ESTIMATE)
    corner = about.time.origin, 0.0 if about.untested else np.nan_to_num(table.estimate.iloc[0])
    line.sticky_edges.x.append(about.time.origin)
    line.sticky_edges.y.extend([0.0] if about.untested else [])
    ax.update_datalim(np.array([corner]))
    ax.autoscale_view()


def _write_at_risk(
    ax: Axes, table: Table | None, asked: bool | Numbers, colours: dict[str, str]
) -> None:
    """For these curves and any earlier ones on the axes, once any call has asked for them."""
    # An Axes clears its children but not its attributes, so the record is kept on the first line.
    record = vars(ax.lines[0]).setdefault("_at_risk", {"curves": [], "asked": False})
    curves = record["curves"] + ([] if table is None else [(table, colours)])
    asked = record["asked"] if asked is False else asked
    if asked is not False:
        times = _times_at_risk(ax, asked)
        _write_rows(ax, times, _rows_at_risk(curves, times))
    record.update(curves=curves, asked=asked)


def _times_at_risk(ax: Axes, asked: bool | Numbers) -> NDArray:
    """Those that were asked for, or else the ticks."""
    if asked is True:
        from matplotlib import ticker

        if any(text.get_gid() == AT_RISK for text in ax.texts):  # those ticks were ours
            ax.xaxis.set_major_locator(ticker.AutoLocator())
        if style.is_narrow(ax):
            ax.locator_params("x", nbins=5)
        (low, high), ticks = ax.get_xlim(), np.asarray(ax.get_xticks())
        return ticks[(low <= ticks) & (ticks <= high)]
    try:
        times = np.unique(np.asarray(asked, np.float64))
    except (TypeError, ValueError):
        times = np.zeros(0)
    if not (len(times) and np.isfinite(times).all()):
        raise DataError("at_risk must be True, or finite times.")
    return times


def _rows_at_risk(curves: list[tuple[Table, dict[str, str]]], times: NDArray) -> list[Row]:
    """Curves from the same subjects, such as a fit's and their mean, share a row."""
    rows: list[Row] = []
    for table, colours in curves:
        own, earlier = table(times), [counts for *_, counts in rows]
        for label, counts in zip(map(spell, own.index), own.to_numpy().tolist(), strict=True):
            if len(own) == len(colours) == 1 and len(curves) > 1:
                (label,) = colours  # as in the legend
            if counts not in earlier:
                rows.append((label, colours.get(label, "black"), counts))
    if len(rows) > MOST_ROWS:
        raise DataError(
            f"There is room for the numbers at risk of {MOST_ROWS} groups, not of {len(rows)}. "
            "events.at_risk() gives them as a table."
        )
    return rows


def _write_rows(ax: Axes, times: NDArray, rows: list[Row]) -> None:
    size = style.font_size(ax)
    ax.set_xticks(times)
    for old in [text for text in ax.texts if text.get_gid() == AT_RISK]:
        old.remove()

    def write(text: str, x: float | None, line: int, shift: float = 0.0, **look: Any) -> None:
        """At a time, and hidden when that is outside the limits; or else at the left edge."""
        ax.annotate(
            text,
            (x or 0.0, 0),
            (shift, -14 - size * (2.5 + 1.35 * line)),
            xycoords="axes fraction" if x is None else ax.get_xaxis_transform(),
            textcoords="offset points",
            annotation_clip=x is not None,
            va="top",
            fontsize=size,
            gid=AT_RISK,
            **look,
        )

    shift = -6 - style.text_width([f"{x:,}" for *_, counts in rows for x in counts], size) / 2
    write("Number at risk", None, 0, shift + 6, fontweight="bold")
    for line, (label, colour, counts) in enumerate(rows, 1):
        if len(rows) > 1:
            write(style.text(label), None, line, shift, ha="right", color=colour)
        for time, count in zip(times, counts, strict=True):
            write(f"{count:,}", float(time), line, ha="center", color=colour)
    style.make_room(ax)
