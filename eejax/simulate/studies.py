"""Simulation studies."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, get_args

import jax
import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Label
from eejax.eventdata.events import EventData
from eejax.inference.weights import resolve_seed
from eejax.parallel.executors import Executor
from eejax.parallel.scheduling import run_job
from eejax.results.bootstrap_limits import IntervalMethod
from eejax.results.resamples import Resamples, ScaledReplicates
from eejax.results.result import Result
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import (
    DataError,
    EejaxError,
    collect_warnings,
    require_choice,
    require_count,
    require_level,
    warn,
)
from eejax.runtime.padding import keep_sizes

# It takes whatever the design makes.
Estimator = Callable[[Any], object]
Truth = Mapping[Any, float] | pd.Series | Callable[[Any], float] | float | None
# An estimator's name and a term; the estimate, its error, both limits, and 1 if it rejects.
Row = tuple[tuple[str, Label], Sequence[float]]
# The rows of one estimator in one replicate, the error if it failed, and whether it warned.
Outcome = tuple[list[Row], str | None, bool]


def _rows(
    name: str, result: object, alpha: float, interval: IntervalMethod | None
) -> Iterator[Row]:
    """Whatever an estimator returned, as numbers. Without a test, the rejection is NaN."""
    if isinstance(result, Mapping):
        for key, part in result.items():
            yield from _rows(f"{name}.{key}", part, alpha, interval)
    elif isinstance(result, Result):
        if isinstance(result, Resamples):  # whose limits are quicker to find than their p-values
            method = None if isinstance(result, ScaledReplicates) else interval
            low, high = result.conf_int(alpha, method).to_numpy().T
            null = result._description.null
            rejects = _below(np.fmin(null - low, high - null), 0)
        else:
            low, high = result.conf_int(alpha).to_numpy().T
            rejects = _below(result.pvalues.to_numpy(), alpha)
        params = result.params
        for term, *values in zip(params.index, params, result.bse, low, high, rejects, strict=True):
            yield (name, term), values
    elif hasattr(result, "p_value") and hasattr(result, "statistic"):
        error, rejects = getattr(result, "std_error", None) or np.nan, _below(result.p_value, alpha)
        yield (name, "statistic"), (result.statistic, error, np.nan, np.nan, float(rejects))
    else:
        raise DataError(
            f"The estimator {name!r} returned {type(result).__name__}. Return a fit or other "
            "estimate, resamples, a test, or a dict of these."
        )


def _below(values: NDArray, limit: float) -> NDArray:
    return np.where(np.isnan(values), np.nan, values < limit)


def _size(data: object) -> int:
    if isinstance(data, EventData):
        return len(data._records.table)
    return sum(np.size(leaf) for leaf in jax.tree.leaves(data))


@dataclasses.dataclass
class _Replicates:
    """The job of a study. Each estimator keeps its padded sizes, so that it seldom compiles."""

    design: Callable[[np.random.Generator], object]
    estimators: Mapping[str, Estimator]
    seed: int
    alpha: float
    interval: IntervalMethod | None
    grain: int
    threads: int = 1  # the work is mostly Python, which threads would not share out
    sizes: dict[str, dict[str, int]] = dataclasses.field(default_factory=dict)

    def _data(self, k: int) -> object:
        with collect_warnings():
            return self.design(np.random.default_rng([self.seed, k]))

    def _apply(self, name: str, data: object) -> Outcome:
        with keep_sizes(self.sizes.setdefault(name, {})), collect_warnings() as warned:
            try:
                result = self.estimators[name](data)
            except EejaxError as error:
                return [], str(error), False
            return list(_rows(name, result, self.alpha, self.interval)), None, bool(warned)

    def run(self, first: int, end: int) -> list[list[Outcome]]:
        order = list(range(first, end))
        if not self.sizes:  # the largest data set goes first, so that most others fit its padding
            order.sort(key=lambda k: -_size(self._data(k)))
        outcomes = {}
        for k in order:
            data = self._data(k)
            outcomes[k] = [self._apply(name, data) for name in self.estimators]
        return [outcomes[k] for k in range(first, end)]


def study(
    design: Callable[[np.random.Generator], object],
    estimators: Estimator | Mapping[str, Estimator],
    replicates: int = 1000,
    seed: int | None = None,
    *,
    truth: Truth = None,
    alpha: float = 0.05,
    interval: IntervalMethod | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Apply estimators to many simulated data sets, and summarise how they do.

    Args:
        design: Makes one data set from a NumPy generator. Replicate k uses
            `np.random.default_rng([seed, k])`.
        estimators: A function of the data, or a dict of them. Each returns an `Estimate`,
            `Resamples`, a test, or a dict of these. An `EejaxError` counts as a failure.
        replicates: The number of data sets.
        seed: By default a fresh one, kept in the result's `attrs`.
        truth: The true values: a dict by term, a function of the term, or one number. By default
            `design.truth`.
        alpha: For coverage and rejection.
        interval: The `method` of the limits of `Resamples`, if not their default.
        executor, progress: As in `Estimate.bootstrap`.

    Returns:
        A row per estimator and term, with `truth`, `mean`, `bias`, `sd`, `mean_se`, `mse`,
        `coverage` and `rejection`; their Monte Carlo errors, as `bias_mcse` and so on; and the
        counts of `replicates` used, of `failures`, and of replicates that `warned`.

    Example:
        >>> fit = lambda events: ee.fit_rates(events, additive="z1 + z2")
        >>> table = ee.simulate.study(ee.simulate.Chen(), {"additive": fit}, 10, seed=1)
        >>> table[["truth", "mean", "sd"]].round(2).to_numpy().tolist()
        [[0.0, -0.04, 0.19], [0.5, 0.52, 0.12]]
    """
    require_count("replicates", replicates, least=2)
    require_level(alpha)
    require_choice("interval", interval or "widened", get_args(IntervalMethod))
    if not isinstance(estimators, Mapping):
        estimators = {getattr(estimators, "__name__", "estimator").strip("<>"): estimators}
    if not estimators or not all(map(callable, (design, *estimators.values()))):
        raise DataError("design and each estimator must be functions.")
    seed, grain = resolve_seed(seed), int(np.clip(replicates // 4, 1, 25))
    job = _Replicates(design, estimators, seed, alpha, interval, grain)
    done = run_job(job, replicates, executor=executor, progress=progress, label="replicates")
    outcomes = [outcome for _, chunk in sorted(done, key=lambda x: x[0]) for outcome in chunk]
    truth = getattr(design, "truth", None) if truth is None else truth
    of_each = zip(estimators, zip(*outcomes, strict=True), strict=True)
    keys, rows = zip(*(x for name, own in of_each for x in _by_term(name, own, truth)), strict=True)
    table = pd.DataFrame(list(rows), pd.MultiIndex.from_tuples(keys, names=["estimator", "term"]))
    table.attrs["seed"] = seed
    return table


def _by_term(
    name: str, outcomes: Sequence[Outcome], truth: Truth
) -> Iterator[tuple[tuple[str, Label], dict[str, float]]]:
    """One estimator's rows of the table."""
    rows, errors, warned = zip(*outcomes, strict=True)
    if failures := [error for error in errors if error is not None]:
        warn(
            f"{name!r} failed in {len(failures)} of {len(errors)} replicates. First: {failures[0]}"
        )
    by_term: dict[tuple[str, Label], list[Sequence[float]]] = {}
    for key, row in itertools.chain.from_iterable(rows):
        by_term.setdefault(key, []).append(row)
    counts = {"failures": len(failures), "warned": sum(warned)}
    for key, values in (by_term or {(name, "all failed"): []}).items():
        yield key, _summarise(np.array(values, float), _true_value(truth, key[1])) | counts


def _true_value(truth: Truth, term: Label) -> float:
    if isinstance(truth, Mapping | pd.Series):
        truth = truth.get(term)
    elif callable(truth):
        truth = None if term in ("statistic", "all failed") else truth(term)
    return np.nan if truth is None else float(truth)


def _summarise(values: NDArray, truth: float) -> dict[str, float]:
    """Each measure of performance, with its Monte Carlo error."""
    count = len(values)
    estimate, error, low, high, rejects = (values if count > 1 else np.full((2, 5), np.nan)).T

    def mean(name: str, draws: NDArray) -> dict[str, float]:
        return {name: draws.mean(), f"{name}_mcse": draws.std(ddof=1) / np.sqrt(len(draws))}

    sd, squares = estimate.std(ddof=1), (estimate - estimate.mean()) ** 2
    # A replicate without limits has not covered or rejected. If none has any, there is no rate.
    unknown = np.isnan(truth) | np.isnan(low).all()
    covers = np.where(unknown, np.nan, (low <= truth) & (truth <= high))
    rejects = np.where(np.isnan(rejects).all(), np.nan, rejects == 1)
    return {
        "truth": truth,
        "mean": estimate.mean(),
        **mean("bias", estimate - truth),
        "sd": sd,
        # By the delta method, which holds for heavy tails too.
        "sd_mcse": mean("", squares)["_mcse"] / (2 * sd) if sd != 0 else 0.0,
        **mean("mean_se", error),
        **mean("mse", (estimate - truth) ** 2),
        **mean("coverage", covers),
        **mean("rejection", rejects),
        "replicates": count,
    }
