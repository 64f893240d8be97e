"""A null hypothesis about an estimate, on the scale on which its limits are taken."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.results.contrasts import Contrasts, ContrastSpec, named_positions, read_contrasts
from eejax.results.description import Description
from eejax.results.report import Facts, spell
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few


class Hypothesis(NamedTuple):
    distances: NDArray  # of the estimate from it
    slopes: NDArray  # of those in the values
    facts: Facts


def read_hypothesis(
    spec: ContrastSpec,
    index: pd.Index,
    terms: Mapping[str, list[str]],
    about: Description,
    value: NDArray,
) -> Hypothesis:
    """From what a user gives to `wald_test`. Values without a standard error are refused."""
    null = np.broadcast_to(about.null, len(index))
    if (chosen := named_positions(spec, index, terms)) is None:
        linear, words = read_contrasts(spec, index), "all of them hold, or are 0"
    else:
        matrix = 1.0 * (np.array(chosen)[:, None] == np.arange(len(index)))
        linear = Contrasts(matrix, null[chosen], [spell(label) for label in index[chosen]])
        words = f"all of them {' or '.join(f'{x:g}' for x in np.unique(null[chosen]))}"
    (matrix, constants, names), used = linear, linear.matrix != 0
    if about.doubts is not None:
        about.doubts.require_testable(used, names, index)

    of_ratios = used.any(axis=1) & (~used | about.ratios(len(index))).all(axis=1)
    single = used.sum(axis=1) == 1
    # A ratio that stands alone is tested against 1, as it is by its name.
    bare = of_ratios & single & (constants == 0) & np.array(["=" not in x for x in names])
    constants = np.where(bare, matrix.sum(axis=1), constants)
    # The two sides of each equation, once every term is positive.
    signed, terms_of_sides = np.column_stack([matrix, -constants]), np.append(value, 1.0)
    left, right = (np.maximum(sign * signed, 0) for sign in (1, -1))
    top, bottom = left @ terms_of_sides, right @ terms_of_sides
    possible = (top > 0) & (bottom > 0)
    if (impossible := of_ratios & ~possible).any():
        raise DataError(
            f"Ratios are tested on the log scale, where {few(np.array(names)[impossible])} cannot "
            "hold. Write an equation such as 'a = 1' or 'a = b'."
        )
    positive = used @ np.broadcast_to(about.positive, len(index))
    logged = of_ratios | (single & positive & possible)
    top, bottom = np.where(logged, top, 1.0), np.where(logged, bottom, 1.0)
    slopes = left / top[:, None] - right / bottom[:, None]
    distances = np.where(logged, np.log(top / bottom), signed @ terms_of_sides)
    if chosen is None and logged.any():
        words = "all of them hold, or are 0, or 1 if a ratio; positive values on the log scale"
    facts = ("Terms", ", ".join(names)), ("Tested against", words)
    return Hypothesis(distances, slopes[:, :-1], facts)
