"""Choosing the columns that a nuisance model can estimate, where one that cannot is no fault."""

import numpy as np
import pandas as pd

from eejax.runtime.arrays import NDArray

ALIASED = 1e-9  # the share of a column that the others leave, below which it follows from them


def independent_columns(matrix: NDArray, group: NDArray | None = None) -> list[int]:
    """The positions of those that do not follow from the earlier ones and each group's constant."""
    shifted = pd.DataFrame(matrix - matrix[0])
    means = shifted.groupby(np.zeros(len(matrix)) if group is None else group).transform("mean")
    basis = np.zeros((len(matrix), 0))
    kept: list[int] = []
    for position, (whole, rest) in enumerate(
        zip(shifted.T.values, (shifted - means).T.values, strict=True)
    ):
        for _ in range(2):  # once leaves rounding error, which could pass for a new direction
            rest = rest - basis @ (rest @ basis)
        if (length := np.linalg.norm(rest)) > ALIASED * np.linalg.norm(whole):
            basis, kept = np.column_stack([basis, rest / length]), [*kept, position]
    return kept
