"""What the plots share. Series differ in line or marker too, so they can be printed in grey."""

from typing import Any, TypeAlias

from eejax.arguments import Axes, Label
from eejax.results.report import spell

Options: TypeAlias = dict[str, Any]  # keyword arguments for matplotlib

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v", "P")
GREY = "#8C8C8C"


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'eejax[plot]'.") from error
    ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: Label) -> str:
    """A user's label, which matplotlib must neither typeset as mathematics nor hide."""
    written = spell(label).replace("$", r"\$")
    return f" {written}" if written.startswith("_") else written


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def line(number: int) -> str:
    return LINES[number % len(LINES)]


def marker(number: int) -> str:
    return MARKERS[number % len(MARKERS)]


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def finish(
    ax: Axes, xlabel: Label, ylabel: Label, *, outside: bool = False, title: Label = None
) -> Axes:
    """`outside` puts the legend above the axes, for plots that have no empty corner."""
    ax.set_xlabel(text(xlabel))
    ax.set_ylabel(text(ylabel))
    handles, labels = ax.get_legend_handles_labels()
    labelled = dict(zip(labels, handles, strict=True))  # one entry for each label
    place: Options = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3} if outside else {}
    ax.legend(
        list(labelled.values()),
        list(labelled),
        frameon=False,
        title=None if title is None else text(title),
        alignment="left",
        **place,
    )
    return ax
