"""The test of one term in simulated trials of any size, and the power that they show."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from eejax.data.tables.arguments import Label
from eejax.parallel.executors import Executor
from eejax.results.bootstrap_limits import IntervalMethod
from eejax.results.report import spell
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few, suggest
from eejax.simulate.outcomes import VALUES, Outcomes
from eejax.simulate.studies import Estimator, rows_by_term, run_replicates

SizedDesign = Callable[[np.random.Generator, int], object]


class Tests(NamedTuple):
    """Those of some trials of one size."""

    n: int
    replicates: int
    z: NDArray  # the distances from the null, in errors, of the trials that have a test
    freedom: float  # of the t distribution that turns those into the p-values; infinite if normal
    rejections: int
    warned: int
    first_failure: str
    rule: str  # when the test rejects, in words
    all_above_zero: bool  # the estimates, where 0 is only taken to be the null value

    @property
    def failures(self) -> int:
        return self.replicates - len(self.z)

    @property
    def power(self) -> float:
        return self.rejections / self.replicates

    @property
    def power_mcse(self) -> float:
        return float(np.sqrt(self.power * (1 - self.power) / self.replicates))


@dataclasses.dataclass
class Simulator:
    """Runs the trials. Each call draws fresh ones."""

    design: SizedDesign
    estimator: Estimator
    term: Label
    alpha: float
    rng: np.random.Generator
    interval: IntervalMethod | None
    batched: bool
    executor: Executor | None
    progress: bool | None

    def __call__(self, n: int, replicates: int) -> Tests:
        found = run_replicates(
            functools.partial(_of_size, self.design, n),
            {"estimator": self.estimator},
            replicates,
            int(self.rng.integers(2**63)),
            self.alpha,
            self.interval,
            self.batched,
            self.executor,
            self.progress,
        )["estimator"]
        entry, table = _rows_of_term(found, self.term)
        table, rule, null = _with_wald_z(table, self.alpha), f"p < {self.alpha:g}", None
        if table[["rejects", "z"]].isna().all(axis=None) and table.conf_low.notna().any():
            if self.alpha != 0.05 and not _has_normal_limits(table, self.alpha):
                raise DataError(
                    f"The estimator gives limits of an unknown level, so they cannot test at "
                    f"alpha={self.alpha:g}. Return (estimate, std_error), with a ratio as its "
                    "logarithm, or a table with p_value."
                )
            table, null = _tested_by_limits(table, self.alpha)
            rule = f"its {100 * (1 - self.alpha):g}% limits exclude {null}"
        tested = table[table.rejects.notna() & np.isfinite(table.z)]
        reasons = found.failures_of(entry) or {
            k: text for k, text in found.warned.items() if k not in tested.index
        }
        return Tests(
            n,
            replicates,
            tested.z.to_numpy(),
            _freedom(tested),
            int(tested.rejects.sum()),
            len(found.warned.keys() & set(tested.index)),
            reasons[min(reasons)] if reasons else "",
            rule,
            null == 0 and bool((tested.estimate > 0).all()),
        )


def _of_size(design: SizedDesign, n: int, rng: np.random.Generator) -> object:
    return design(rng, n)


def _rows_of_term(found: Outcomes, term: Label) -> tuple[str, pd.DataFrame]:
    """The entry that has the term, and a row for each trial in which that did not fail."""
    tables, names = {}, {}
    for key, numbers, values in rows_by_term("estimator", found):
        if not len(numbers):
            return next(iter(found.lacking), "estimator"), pd.DataFrame(values, columns=VALUES)
        tables[key] = pd.DataFrame(values, numbers, VALUES)
        # Within a dict, a value goes by its key, by its term, or by both.
        part, own = key[0].partition(".")[2], spell(key[1])
        names[key] = [part, own, spell((part, own))] if part else [own]
    matches = [key for key in tables if spell(term) in names[key]]
    if not matches:
        known = [own[-1] for own in names.values()]
        raise DataError(f"The estimator gives no term {term!r}. {suggest(spell(term), known)}")
    if len(matches) > 1:
        choices = few([names[key][-1] for key in matches])
        raise DataError(f"The estimator gives several values for {term!r}. Name one of {choices}.")
    return matches[0][0], tables[matches[0]]


def _freedom(table: pd.DataFrame) -> float:
    if "p_value" not in table or table.p_value.isna().all():
        return np.inf
    return float(np.nanmedian(_freedom_of_each(table.p_value, table.z)))


def _freedom_of_each(p_value: pd.Series, z: pd.Series) -> NDArray:
    """Those that give such p-values. They are huge if the normal ones are no smaller."""
    return np.asarray(special.stdtridf(p_value / 2, -z))


@np.errstate(divide="ignore", invalid="ignore")
def _with_wald_z(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A table names no null value, so its z came from p. Its limits show if p is a t test of 0.

    In an exponentiated table, that is so of the logarithms.
    """
    for estimate, high in (ends := table[["estimate", "conf_high"]].to_numpy().T, np.log(ends)):
        wald = np.abs(estimate) / table.std_error
        critical = -special.stdtrit(_freedom_of_each(table.p_value, wald), alpha / 2)
        is_t_test = np.isclose(high - estimate, critical * table.std_error, atol=0)
        table = table.assign(z=wald.where(is_t_test & (wald > table.z), table.z))
    return table


def _has_normal_limits(table: pd.DataFrame, alpha: float) -> bool:
    """As they have where an estimator gives only its standard error."""
    table = table.dropna(subset="conf_low")
    return np.allclose(table.estimate + special.ndtri(alpha / 2) * table.std_error, table.conf_low)


def _tested_by_limits(table: pd.DataFrame, alpha: float) -> tuple[pd.DataFrame, int]:
    """For an estimator without a p-value. Limits that are symmetric in logs are a ratio's."""
    values = table[["conf_low", "estimate", "conf_high"]].dropna()
    low, estimate, high = values.to_numpy().T
    ratio = bool((low > 0).all() and np.allclose(low * high, estimate**2, rtol=1e-10, atol=0))
    if ratio:
        low, estimate, high = np.log([low, estimate, high])
    with np.errstate(divide="ignore", invalid="ignore"):
        z = -2 * special.ndtri(alpha / 2) * np.abs(estimate) / (high - low)
    return values.assign(rejects=1.0 * ((low > 0) | (high < 0)), z=z), int(ratio)
