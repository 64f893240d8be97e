"""Results of tests."""

import dataclasses

import numpy as np
import pandas as pd
from scipy import special

from eejax.results.report import Facts, Summary, summarise
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError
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
