"""Forest plots: a panel for each scale, with the estimates written beside it."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Axes, Label
from eejax.results import tables
from eejax.results.description import Description
from eejax.results.plots import style
from eejax.results.report import spell, spell_level, spell_p
from eejax.runtime.arrays import NDArray

ARMS = ("_treated", "_control")
WIDEST_RATIO = 1e6  # limits beyond this run off the panel


class Panel(NamedTuple):
    """The rows that share a scale, and so an axis."""

    measure: str
    labels: list[str]
    values: NDArray  # (rows, 3) the estimate and its limits, or NaN
    null: float
    name: str = "Term"
    remarks: Mapping[int, str] = {}  # written in place of some rows' estimates
    headings: Sequence[int] = ()  # rows
    columns: Mapping[str, list[str]] = {}  # more text, for figures that have the room


def panels(tidy: pd.DataFrame, about: Description) -> list[Panel]:
    """One for all ratios, and one for each other measure."""
    scales = about.scales(len(tidy))
    values = tables.with_ratios(tidy, scales.logged.to_numpy())[tables.VALUES].to_numpy()

    def readable(label: Label) -> str:
        words = about.meaning(label).words
        return words if about.versus is None else f"{words} vs {about.versus}"

    shown = scales[scales.plotted] if scales.plotted.any() else scales
    return [
        Panel(
            measure=own.measure.iloc[0] if own.measure.nunique() == 1 else "ratio",
            labels=[readable(label) for label in tidy.index[own.index]],
            values=values[own.index],
            null=float(own.ratio.iloc[0]),
            name=str(tidy.index.name or "Term"),
        )
        for _, own in shown.groupby(shown.measure.mask(shown.ratio, ""), sort=False)
    ]


def of_subgroups(tidy: pd.DataFrame, arms: pd.Index, measure: str) -> Panel:
    """A heading for each column, with its test of interaction, and its levels below."""
    labels, values, remarks, headings = [], [], {}, []
    treated = str(arms[1]) if len(arms) == 2 else "treated"
    counts: dict[str, list[str]] = {f"Events / subjects\n{treated}": [], f"\n{arms[0]}": []}

    def add(label: str, own: Sequence[float], cells: Sequence[str]) -> None:
        labels.append(label)
        values.append(own)
        for column, cell in zip(counts.values(), cells, strict=True):
            column.append(cell)

    for number, (name, part) in enumerate(tidy.groupby(level=0, sort=False)):
        headings.append(len(labels))
        if number or len(part) > 1:
            if np.isfinite(p := part.p_interaction.iloc[0]):
                remarks[len(labels)] = f"interaction p {spell_p(p, relation=True)}"
            add(str(name), [np.nan] * 3, ["", ""])
        for key, (_, row) in zip(part.index, part.iterrows(), strict=True):
            if np.isnan(row.estimate):
                remarks[len(labels)] = "not estimable"
            cells = [f"{row[f'events{x}']:,.0f} / {row[f'subjects{x}']:,.0f}" for x in ARMS]
            add(spell(key[1 if number else 2 :] or name), row[tables.VALUES].tolist(), cells)
    versus = f"{arms[1]} vs {arms[0]}" if len(arms) == 2 else f"Each vs {arms[0]}"
    return Panel(measure, labels, np.array(values), 1.0, versus, remarks, headings, counts)


def _written(values: NDArray, ratio: bool) -> str:
    """With as many decimals as tell the limits apart, and at least two for a ratio."""
    if np.isnan(values[0]):
        return ""
    if np.isnan(values[1:]).all():
        return f"{values[0]:.3g} (no limits)".replace("-", "\N{MINUS SIGN}")
    spread = values[2] - values[1] or abs(values[0]) or 1.0
    decimals = 2 if not np.isfinite(spread) else 1 - int(np.floor(np.log10(spread)))
    decimals = max(decimals, 2 if ratio else 0)
    plainly = decimals <= 5 and np.abs(values).max() < 1e5
    texts = (f"{x:.{decimals}f}" if plainly else f"{x:.3g}" for x in values)
    value, low, high = (text.replace("-", "\N{MINUS SIGN}") for text in texts)
    return f"{value} ({low}, {high})"


def _divide(ax: Axes, heights: list[int]) -> list[Axes]:
    """The axes, shrunk to the first panel, and new ones for the others."""
    if len(heights) == 1:
        return [ax]
    if (place := ax.get_subplotspec()) is None:
        left, bottom, width, height = ax.get_position().bounds
        edges = bottom + height * (1 - np.cumsum(heights) / sum(heights))
        boxes = [
            (left, y, width, 0.6 * height * x / sum(heights))
            for x, y in zip(heights, edges, strict=True)
        ]
        ax.set_position(boxes[0])
        others = [ax.figure.add_axes(box) for box in boxes[1:]]
    else:
        grid = place.subgridspec(len(heights), 1, height_ratios=heights)
        ax.set_subplotspec(grid[0])
        others = [ax.figure.add_subplot(grid[k]) for k in range(1, len(heights))]
    return [ax, *others]


def draw(ax: Axes | None, parts: list[Panel], alpha: float) -> Axes:
    heights = [len(panel.labels) for panel in parts]
    ax = style.axes(ax, 0.2 + 0.9 * len(parts) + 0.28 * sum(heights))
    narrow, size = style.is_narrow(ax), style.font_size(ax)
    for own, panel in zip(_divide(ax, heights), parts, strict=True):
        _draw_marks(own, panel, alpha, narrow)
        _write_columns(own, panel, alpha, size, narrow)
    style.make_room(ax)
    return ax


def _draw_marks(ax: Axes, panel: Panel, alpha: float, narrow: bool) -> None:
    ratio, rows = panel.null == 1, np.arange(len(panel.labels))
    value, low, high = (
        np.clip(panel.values, 1 / WIDEST_RATIO, WIDEST_RATIO) if ratio else panel.values
    ).T
    value = np.where(ratio & (panel.values[:, 0] == 0), np.nan, value)  # it is off a log scale
    ax.errorbar(
        value,
        rows,
        xerr=[value - low, high - value],
        fmt="s",
        markersize=4,
        color=style.colour(0),
        capsize=2,
        linewidth=1.2,
        label=f"{spell_level(alpha)} CI",
    )
    ax.axvline(panel.null, **style.REFERENCE)
    wrapped = [textwrap.fill(x, 17 if narrow else 34, break_on_hyphens=False) for x in panel.labels]
    ax.set_yticks(rows, [style.text(label) for label in wrapped])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.tick_params("y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    measure = panel.measure[0].upper() + panel.measure[1:]
    ax.margins(x=0.08)
    if ratio:
        style.log_axis(ax, 4 if narrow else 6)
    else:
        ax.locator_params("x", nbins=3 if narrow else 5)
    # Above the labels, where its marker cannot pass for an estimate.
    place: style.Options = {"loc": "lower right", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    style.finish(ax, f"{measure} (log scale)" if ratio else measure, panel.name, **place)
    for row in panel.headings:
        ax.get_yticklabels()[row].set_fontweight("bold")


def _write_columns(ax: Axes, panel: Panel, alpha: float, size: float, narrow: bool) -> None:
    """The estimates as text to the right of the panel, then any further columns."""
    estimates = [
        panel.remarks.get(row) or _written(values, panel.null == 1)
        for row, values in enumerate(panel.values)
    ]
    heading = f"{'Ratio' if panel.null == 1 else 'Estimate'} ({spell_level(alpha)} CI)"
    shift = 6.0
    for name, texts in ({heading: estimates} | ({} if narrow else dict(panel.columns))).items():
        look: style.Options = {"textcoords": "offset points", "fontsize": size}
        ax.annotate(style.text(name), (1, 1), (shift, 4), "axes fraction", va="bottom", **look)
        for row, text in enumerate(texts):
            place = ax.get_yaxis_transform()
            ax.annotate(style.text(text), (1, row), (shift, 0), place, va="center", **look)
        shift += style.text_width([name, *texts], size) + size
