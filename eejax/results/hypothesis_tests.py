"""Results of tests."""

import dataclasses

import numpy as np
import pandas as pd
from scipy import special

from eejax.core.arrays import NDArray
from eejax.core.errors import FEW_CLUSTERS, DataError, few, warn
from eejax.results.report import Facts, Summary, summarise
from eejax.solvers.matrices import is_regular_covariance, unit_diagonal

LARGEST_EXCESS = 0.6  # of a Wald statistic, in its standard deviations


@dataclasses.dataclass(frozen=True, repr=False)
class TestResult:
    """A test: chi-squared when it has `df`, and normal when it has `std_error`."""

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
        notes = (
            [] if self.std_error is None else ["p tests the statistic against 0, on both sides."]
        )
        return summarise(self.title, self.facts, [("", table)], notes)

    def __repr__(self) -> str:
        return f"<{self.title}: statistic {self.statistic:.4g}, p = {self.p_value:.3g}>"


def normal_test(title: str, statistic: float, std_error: float, facts: Facts) -> TestResult:
    if not std_error > 0:
        raise DataError(
            f"{title}: no event falls while both groups are at risk, so there is no test."
        )
    p_value = 2 * special.ndtr(-abs(statistic) / std_error)
    return TestResult(
        title=title,
        statistic=float(statistic),
        p_value=float(p_value),
        std_error=float(std_error),
        facts=facts,
    )


def wald(
    values: NDArray, covariance: NDArray, freedom: float, facts: Facts, title: str = "Wald test"
) -> TestResult:
    if not is_regular_covariance(covariance):
        raise DataError(
            "The covariance of these terms is singular, as it is when one follows from the others, "
            "or with fewer clusters than terms. Test fewer terms."
        )
    (correlation, scale), df = unit_diagonal(covariance), len(values)
    statistic = float(values * scale @ np.linalg.solve(correlation, values * scale))
    if np.isinf(freedom):
        p_value = special.chdtrc(df, statistic)
    else:
        p_value = special.fdtrc(df, freedom, statistic / df)
    return TestResult(title, statistic, float(p_value), df=df, facts=facts)


def warn_if_too_many(influence: NDArray, names: list[str]) -> None:
    """Noise in the covariance raises a Wald statistic by about the sum of squared hat values."""
    hat = np.sum(np.linalg.qr(influence)[0] ** 2, axis=1)
    if len(hat) >= FEW_CLUSTERS and hat @ hat > LARGEST_EXCESS * np.sqrt(2 * len(names)):
        warn(
            f"The Wald test of {few(names, 3)} has {len(names)} degrees of freedom, but too few "
            "clusters bear on each. It rejects too often, also after corrected(). Merge levels or "
            "test fewer terms, until this warning goes."
        )
