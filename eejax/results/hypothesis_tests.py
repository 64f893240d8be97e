"""Results of tests."""

import dataclasses

import numpy as np
import pandas as pd
from scipy import special

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError, warn
from eejax.results.report import Facts, Summary, spell_p, summarise
from eejax.solvers.matrices import is_regular_covariance, unit_diagonal

USUAL_LEVEL = 0.05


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


def estimated_freedom(influence: NDArray) -> float:
    """Of the Wishart distribution that has the noise of this covariance: q (q + 1) / sum h^2.

    `influence` is (clusters, q), and h are its hat values. For q = 1 it is Satterthwaite's.
    """
    hat, size = np.sum(np.linalg.qr(influence)[0] ** 2, axis=1), influence.shape[1]
    return float(max(size, size * (size + 1) / (hat @ hat)))


def _hotelling(statistic: float, size: int, freedom: float) -> float:
    left = freedom - size + 1
    return float(special.fdtrc(size, left, statistic * left / (freedom * size)))


def wald(
    values: NDArray,
    influence: NDArray,
    freedom: float | None,
    facts: Facts,
    title: str = "Wald test",
) -> TestResult:
    """`influence` is (clusters, values). With `freedom` None, it is estimated from that."""
    covariance, size = influence.T @ influence, len(values)
    if not is_regular_covariance(covariance):
        raise DataError(
            "The covariance of these terms is singular, as it is when one follows from the others, "
            "or with fewer clusters than terms. Test fewer terms."
        )
    correlation, scale = unit_diagonal(covariance)
    statistic = float(values * scale @ np.linalg.solve(correlation, values * scale))
    if freedom is None:
        freedom = estimated_freedom(influence)
        p_value = _hotelling(statistic, size, freedom)
        facts = (
            *facts,
            ("Reference", f"Hotelling's T^2 on {freedom:.1f} estimated degrees of freedom"),
        )
    elif np.isinf(freedom):
        p_value = special.chdtrc(size, statistic)
    else:
        p_value = special.fdtrc(size, freedom, statistic / size)
    return TestResult(title, statistic, float(p_value), df=size, facts=facts)


def with_second_opinion(result: TestResult, influence: NDArray, remedy: str) -> TestResult:
    """Noise in the covariance of several terms makes the usual test reject too often."""
    if (size := influence.shape[1]) == 1:
        return result
    freedom = estimated_freedom(influence)
    p_value = _hotelling(result.statistic, size, freedom)
    second = f"p {spell_p(p_value, 4, relation=True)} on {freedom:.1f} estimated degrees of freedom"
    if (p_value < USUAL_LEVEL) != (result.p_value < USUAL_LEVEL):
        warn(
            f"{result.title}: p {spell_p(result.p_value, 4, relation=True)}, but {second}, which "
            f"allow for noise in the covariance of its {size} terms. {remedy}"
        )
    return dataclasses.replace(result, facts=(*result.facts, ("Allowing for noise", second)))
