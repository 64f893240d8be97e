"""Null hypotheses, on the scale on which limits are taken, and the results of their tests."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from eejax.results.contrasts import Contrasts, ContrastSpec, named_positions, read_contrasts
from eejax.results.description import Description
from eejax.results.report import Facts, Summary, spell, summarise
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few
from eejax.solvers.matrices import is_regular_covariance, unit_diagonal


@dataclasses.dataclass(frozen=True, repr=False)
class TestResult:
    """A test: of so many values as `df`, or of one value with its `std_error`."""

    __test__ = False  # for pytest, which collects classes by name

    title: str
    statistic: float
    p_value: float
    std_error: float | None = None
    df: int | None = None
    facts: Facts = ()

    def summary(self) -> Summary:
        """A report, as text in a terminal and as HTML in a notebook."""
        row = {
            "statistic": self.statistic,
            "std error": self.std_error,
            "df": self.df,
            "p": self.p_value,
        }
        table = pd.DataFrame({k: v for k, v in row.items() if v is not None}, index=[""])
        notes = ["p tests the statistic against 0, on both sides."] * (self.std_error is not None)
        return summarise(self.title, self.facts, [("", table)], notes)

    def __repr__(self) -> str:
        return f"<{self.title}: statistic {self.statistic:.4g}, p = {self.p_value:.3g}>"


def wald(
    values: NDArray, influence: NDArray, freedom: float, facts: Facts, title: str = "Wald test"
) -> TestResult:
    """`influence` is (clusters, values), and `freedom` is that of the denominator of F."""
    covariance, size = influence.T @ influence, len(values)
    if not is_regular_covariance(covariance):
        raise DataError(
            "The covariance of these terms is singular, as it is when one follows from the others, "
            "or with fewer clusters than terms. Test fewer terms."
        )
    correlation, scale = unit_diagonal(covariance)
    statistic = float(values * scale @ np.linalg.solve(correlation, values * scale))
    p_value, reference = referred_to_f(statistic, size, freedom)
    return TestResult(title, statistic, p_value, df=size, facts=(*facts, ("Reference", reference)))


def referred_to_f(statistic: float, size: int, freedom: float) -> tuple[float, str]:
    """The p-value, and its distribution in words."""
    if np.isinf(freedom):
        return float(special.chdtrc(size, statistic)), "chi-squared"
    words = f"statistic / {size} against F({size}, {round(freedom, 1):,.10g})"
    return float(special.fdtrc(size, freedom, statistic / size)), words


def read_hypothesis(
    spec: ContrastSpec,
    index: pd.Index,
    terms: Mapping[str, list[str]],
    about: Description,
    value: NDArray,
) -> tuple[NDArray, NDArray, Facts]:
    """The estimate's distances from it, their slopes in the values, and its words.

    `spec` is what a user gives to `wald_test`. Values without a standard error are refused.
    """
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
    return distances, slopes[:, :-1], facts
