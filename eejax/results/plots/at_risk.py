"""The numbers at risk below a plot of curves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Axes, Numbers
from eejax.results.plots import style
from eejax.results.report import spell
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError

MOST_ROWS = 12
AT_RISK = "at risk"  # the id of its texts


class _Curves(NamedTuple):
    """Those of one call of `plot`."""

    table: Callable[[NDArray], pd.DataFrame]  # groups by times
    colours: dict[str, str]


class _Row(NamedTuple):
    label: str
    colour: str
    counts: list[int]


def write_at_risk(
    ax: Axes,
    table: Callable[[NDArray], pd.DataFrame] | None,
    asked: bool | Numbers,
    colours: dict[str, str],
) -> None:
    """For these curves and any earlier ones on the axes, once any call has asked for them."""
    # An Axes clears its children but not its attributes, so the record is kept on the first line.
    record = vars(ax.lines[0]).setdefault("_at_risk", {"curves": [], "asked": False})
    curves = record["curves"] + ([] if table is None else [_Curves(table, colours)])
    asked = record["asked"] if asked is False else asked
    if asked is not False:
        times = _times(ax, asked)
        _write(ax, times, _rows(curves, times))
    record.update(curves=curves, asked=asked)


def _times(ax: Axes, asked: bool | Numbers) -> NDArray:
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


def _rows(curves: list[_Curves], times: NDArray) -> list[_Row]:
    """Curves from the same subjects, such as a fit's and their mean, share a row."""
    rows: list[_Row] = []
    for table, colours in curves:
        own, earlier = table(times), [row.counts for row in rows]
        for label, counts in zip(map(spell, own.index), own.to_numpy().tolist(), strict=True):
            if len(own) == len(colours) == 1 and len(curves) > 1:
                (label,) = colours  # as in the legend
            if counts not in earlier:
                rows.append(_Row(label, colours.get(label, "black"), counts))
    if len(rows) > MOST_ROWS:
        raise DataError(
            f"There is room for the numbers at risk of {MOST_ROWS} groups, not of {len(rows)}. "
            "events.at_risk() gives them as a table."
        )
    return rows


def _write(ax: Axes, times: NDArray, rows: list[_Row]) -> None:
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

    shift = -6 - style.text_width([f"{x:,}" for row in rows for x in row.counts], size) / 2
    write("Number at risk", None, 0, shift + 6, fontweight="bold")
    for line, (label, colour, counts) in enumerate(rows, 1):
        if len(rows) > 1:
            write(style.text(label), None, line, shift, ha="right", color=colour)
        for time, count in zip(times, counts, strict=True):
            write(f"{count:,}", float(time), line, ha="center", color=colour)
    style.make_room(ax)
