"""Results of tests."""

import dataclasses

import pandas as pd
from scipy import special

from eejax.errors import DataError
from eejax.results.report import Facts, Summary, summarise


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
