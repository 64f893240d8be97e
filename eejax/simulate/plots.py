"""A simulation study's table as a picture."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Axes
from eejax.results.plots import style
from eejax.runtime.errors import DataError


def plot(table: pd.DataFrame, axes: Sequence[Axes] | None = None) -> tuple[Axes, Axes]:
    """Bias and coverage side by side, with bars of 1.96 Monte Carlo errors to each side.

    Args:
        table: What `study` returned, or some of its rows. Those without a bias are left out.
        axes: Two matplotlib axes, by default new ones.

    Example:
        >>> table = ee.simulate.study(lambda rng: rng.normal(size=9), np.mean, 50, 1, truth=0)
        >>> ee.simulate.plot(table)[0].get_xlabel()
        'Bias'
    """
    if list(table.index.names) != ["estimator", "term"] or table["bias"].isna().all():
        raise DataError(
            "Plot rows of a study that was given truth=, with both levels of its index."
        )
    shown = table[table["bias"].notna()]
    series, estimators = pd.factorize(shown.index.get_level_values("estimator"))
    rows, terms = pd.factorize(shown.index.get_level_values("term"))
    heights = rows + 0.7 * ((series + 0.5) / len(estimators) - 0.5)
    if axes is None:
        figure = style.axes(None, height=1.5 + len(terms) * (0.2 + 0.15 * len(estimators))).figure
        figure.clear()
        axes = figure.subplots(1, 2, sharey=True)
    left, right = axes
    for ax, measure in ((left, "bias"), (right, "coverage")):
        values, margins = shown[measure].to_numpy(), 1.96 * shown[f"{measure}_mcse"].to_numpy()
        for k, name in enumerate(estimators):
            own = series == k
            look: style.Options = style.point(k) | {"label": style.text(name), "markersize": 4}
            ax.errorbar(values[own], heights[own], xerr=margins[own], linestyle="", **look)
        ax.set_xlabel(measure.capitalize())
        ax.set_yticks(np.arange(len(terms)), list(map(style.text, terms)))
        ax.set_ylim(len(terms) - 0.5, -0.5)
        ax.spines[["top", "right"]].set_visible(False)
    left.axvline(0, **style.REFERENCE)
    if "alpha" in table.attrs:
        right.axvline(1 - table.attrs["alpha"], **style.REFERENCE)
    right.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    style.make_room(right)
    return left, right
