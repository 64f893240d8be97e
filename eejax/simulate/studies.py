"""Simulation studies."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, get_args

import jax
import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Label
from eejax.eventdata.events import EventData
from eejax.inference.weights import resolve_seed
from eejax.parallel.executors import Executor
from eejax.parallel.scheduling import run_job
from eejax.results.resamples import IntervalMethod, Resamples, ScaledReplicates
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
# The estimator's name, the term, then the estimate, its error, both limits, and 1 if it rejects.
Row = tuple[str, Label, float, float, float, float, float]
# The estimator's name, its rows, the error if it failed, and its first warning.
Outcome = tuple[str, list[Row], str | None, str | None]


def _rows(
    name: str, result: object, alpha: float, interval: IntervalMethod | None
) -> Iterator[Row]:
    if isinstance(result, Mapping):
        for key, part in result.items():
            yield from _rows(f"{name}.{key}", part, alpha, interval)
    elif isinstance(result, Result):
        if isinstance(result, Resamples):  # whose limits are quicker to find than their p-values
            method = None if isinstance(result, ScaledReplicates) else interval
            (low, high), null = (
                result.conf_int(alpha, method).to_numpy().T,
                result._description.null,
            )
            rejects = pd.Series((low > null) | (high < null))
        else:
            (low, high), rejects = result.conf_int(alpha).to_numpy().T, result.pvalues < alpha
        params = result.params
        names = itertools.repeat(name)
        yield from zip(names, params.index, params, result.bse, low, high, rejects, strict=False)
    elif hasattr(result, "p_value") and hasattr(result, "statistic"):
        error = getattr(result, "std_error", None) or np.nan
        yield name, "statistic", result.statistic, error, np.nan, np.nan, result.p_value < alpha
    else:
        raise DataError(
            f"The estimator {name!r} returned {type(result).__name__}. Return a fit or other "
            "estimate, resamples, a test, or a dict of these."
        )


def _size(data: object) -> int:
    if isinstance(data, EventData):
        return len(data._records.table)
    return sum(np.size(leaf) for leaf in jax.tree.leaves(data))


@dataclasses.dataclass
class _Replicates:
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
                return name, [], str(error), None
            return (
                name,
                list(_rows(name, result, self.alpha, self.interval)),
                None,
                next(iter(warned), None),
            )

    def run(self, first: int, end: int) -> list[Outcome]:
        order = list(range(first, end))
        if not self.sizes:  # the largest data set goes first, so that most others fit its padding
            order.sort(key=lambda k: -_size(self._data(k)))
        outcomes = {}
        for k in order:
            data = self._data(k)
            outcomes[k] = [self._apply(name, data) for name in self.estimators]
        return [outcome for k in sorted(outcomes) for outcome in outcomes[k]]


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
    seed = resolve_seed(seed)
    job = _Replicates(
        design=design,
        estimators=estimators,
        seed=seed,
        alpha=alpha,
        interval=interval,
        grain=int(np.clip(replicates // 4, 1, 25)),
    )
    done = run_job(job, replicates, executor=executor, progress=progress, label="replicates")
    outcomes = [outcome for _, chunk in sorted(done, key=lambda x: x[0]) for outcome in chunk]
    truth = getattr(design, "truth", None) if truth is None else truth
    table = _tabulate(outcomes, list(estimators), truth)
    table.attrs["seed"] = seed
    return table


def _tabulate(outcomes: list[Outcome], names: list[str], truth: Truth) -> pd.DataFrame:
    keys, summaries = [], []
    for name in names:
        own = [outcome for outcome in outcomes if outcome[0] == name]
        errors, warned = ([x[k] for x in own if x[k] is not None] for k in (2, 3))
        if errors:
            warn(f"{name!r} failed in {len(errors)} of {len(own)} replicates. First: {errors[0]}")
        by_term: dict[tuple[str, Label], list[list[float]]] = {}
        for label, term, *values in (row for outcome in own for row in outcome[1]):
            by_term.setdefault((label, term), []).append(values)
        for key, rows in (by_term or {(name, "all failed"): []}).items():
            keys.append(key)
            summary = _summarise(
                np.reshape(rows, (-1, 5)).astype(float), _true_value(truth, key[1])
            )
            summaries.append(summary | {"failures": len(errors), "warned": len(warned)})
    return pd.DataFrame(summaries, pd.MultiIndex.from_tuples(keys, names=["estimator", "term"]))


def _true_value(truth: Truth, term: Label) -> float:
    if isinstance(truth, Mapping | pd.Series):
        truth = truth.get(term)
    elif callable(truth):
        truth = None if term in ("statistic", "all failed") else truth(term)
    return np.nan if truth is None else float(truth)


def _summarise(values: NDArray, truth: float) -> dict[str, float]:
    count = len(values)
    estimate, error, low, high, rejects = (values if count > 1 else np.full((2, 5), np.nan)).T

    def mean(name: str, draws: NDArray) -> dict[str, float]:
        return {name: draws.mean(), f"{name}_mcse": draws.std(ddof=1) / np.sqrt(len(draws))}

    sd, squares = estimate.std(ddof=1), (estimate - estimate.mean()) ** 2
    # A replicate without limits has not covered the truth.
    covers = np.where(
        np.isnan(truth) | np.isnan(low).all(), np.nan, (low <= truth) & (truth <= high)
    )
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
