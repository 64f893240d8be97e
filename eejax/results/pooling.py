"""A result whose uncertainty comes from imputed data sets, by Rubin's rules."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.inference.stages import Comparison
from eejax.resampling.small_sample import Correction
from eejax.results.description import Description
from eejax.results.doubts import Doubts
from eejax.results.estimate import Estimate
from eejax.results.report import Facts, spell
from eejax.results.result import Result
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.errors import DataError, few


class Imputed(NamedTuple):
    """Each array is (data sets, values)."""

    values: NDArray
    errors: NDArray
    widened: NDArray  # the errors behind each one's limits
    freedom: NDArray


class Pooled(Result["Pooled"]):
    """The result of `pool`. A contrast or a transform is taken in each data set, and then pooled.

    A Wald test of several values is Li, Raghunathan and Rubin's D1.
    """

    def __init__(
        self,
        index: pd.Index,
        about: Description,
        imputed: Imputed,
        results: Sequence[Result] | Callable[[], Sequence[Estimate]],
    ) -> None:
        """`results` has each data set's own. A batch of fits makes them only when asked."""
        self._imputed = values, errors, widened, freedoms = Imputed(*np.broadcast_arrays(*imputed))
        self._index, self._description = index, about
        self._count, self._source = len(values), results
        ratio = about.ratios(len(index))
        if len(zero := np.flatnonzero((ratio & (values <= 0)).any(axis=0))):
            raise DataError(
                f"Ratios are pooled on the log scale, but {few(self._index[zero])} is 0 in some "
                "data sets. Pool a difference instead."
            )
        logs = np.log(np.where(ratio, values, 1.0))
        self._value = np.where(ratio, np.exp(logs.mean(axis=0)), values.mean(axis=0))
        # Ratios are pooled on the log scale. These two bring that back to the scale of the values.
        self._rescaling = np.exp(logs.mean(axis=0) - logs)
        moves = np.where(ratio, self._value * (logs - logs.mean(axis=0)), values - self._value)
        self._between = moves * np.sqrt((1 + 1 / self._count) / (self._count - 1))
        between = np.sum(self._between**2, axis=0)
        totals = np.mean((np.array([errors, widened]) * self._rescaling) ** 2, axis=1) + between
        self._errors, self._widened = np.sqrt(totals)
        self._missing, missing = between / np.where(totals > 0, totals, 1.0)
        self._degrees = _barnard_rubin(missing**2 / (self._count - 1), missing, freedoms.mean(0))
        self._adjusted = not np.array_equal(errors, widened, equal_nan=True)

    @property
    def _std_error(self) -> NDArray:
        return self._errors

    @property
    def _for_limits(self) -> tuple[NDArray, NDArray]:
        return self._widened, self._degrees

    @functools.cached_property
    def _results(self) -> Sequence[Result]:
        return self._source() if callable(self._source) else self._source

    def _covariance(self) -> NDArray:
        each = zip(self._results, self._rescaling, strict=True)
        within = sum(x.cov_params().to_numpy() * np.outer(by, by) for x, by in each)
        return within / self._count + self._between.T @ self._between

    def _for_test(self, combinations: NDArray) -> tuple[NDArray, float]:
        each = zip(self._results, self._rescaling, strict=True)
        roots, freedoms = zip(*(x._for_test(combinations * by) for x, by in each), strict=True)
        root, between = np.vstack(roots) / np.sqrt(self._count), self._between @ combinations.T
        size, spread = len(combinations), np.linalg.norm(root, axis=0)
        increase = np.sum((between / spread @ np.linalg.pinv(root / spread)) ** 2) / size
        missing, pairs = increase / (1 + increase), size * (self._count - 1)
        noise = missing**2 / (pairs * (1 + 1 / size) / 2)
        if size > 1 and pairs > 4 and increase > 0:
            noise = 1 / (4 + (pairs - 4) * (1 + (1 - 2 / pairs) / increase) ** 2)
        freedom = _barnard_rubin(np.array(noise), missing, np.mean(freedoms))
        return root * np.sqrt(1 + increase), float(freedom)

    def _then(
        self, function: Callable[[Array], Array], index: pd.Index, about: Description
    ) -> "Pooled":
        same = index is self._index  # which marks a function of each value alone
        return _pooled(
            [x._then(function, x._index if same else index, about) for x in self._results]
        )

    def corrected(self, method: Correction = "jackknife") -> "Pooled":
        """The same, with each data set's estimate `corrected`."""
        if method == "none" and callable(self._source):  # the batch has given these errors
            plain = self._imputed._replace(widened=self._imputed.errors, freedom=np.array(np.inf))
            each = functools.partial(_uncorrected, self._source)
            return Pooled(self._index, self._description, plain, each)
        results = [x.corrected(method) for x in self._results if isinstance(x, Estimate)]
        if len(results) < self._count:
            raise DataError(
                "Resamples have no correction. Correct the estimates, and then resample."
            )
        return _pooled(results, self._description.title)

    def _how(self) -> Facts:
        errors = ", on leverage-adjusted errors" * self._adjusted
        return (
            ("Variance", f"Rubin's rules over {self._count:,} imputed data sets"),
            ("Limits", f"t with Barnard and Rubin's degrees of freedom{errors}"),
        )

    def _notes(self) -> list[str]:
        return [f"The imputations add up to {self._missing.max():.0%} of a variance."]


def _uncorrected(results: Callable[[], Sequence[Estimate]]) -> list[Estimate]:
    """Not a closure, so that the result can be pickled."""
    return [x.corrected("none") for x in results()]


def _in_order(result: Result, first: Result) -> Result:
    """With its values in the order of the first result's, which must be the same ones."""
    own, wanted = result._index, first._index
    order = np.arange(len(own))
    if not own.equals(wanted):
        differing = sorted(set(map(spell, own)) ^ set(map(spell, wanted)))
        if differing or not own.is_unique or len(own) != len(wanted):
            raise DataError(
                f"The results do not have the same values: not all have {few(differing)}. Fit one "
                "model to each, with the same levels of each factor, and give curves times=."
            )
        order = own.get_indexer(wanted)
    measures = [x._description.scales(len(own)).measure.to_numpy() for x in (result, first)]
    if (measures[0][order] != measures[1]).any():
        raise DataError(
            f"The results are on different scales: {few(np.unique(np.concatenate(measures)))}. "
            "Analyse every data set in the same way."
        )
    if own.equals(wanted):
        return result
    about = dataclasses.replace(first._description, doubts=None)
    return result._then(Comparison(tuple(order.tolist())), wanted, about)


@np.errstate(divide="ignore")
def _barnard_rubin(noise: NDArray, missing: NDArray, complete: NDArray) -> NDArray:
    """1 / noise, kept below the degrees of freedom of the complete data where those are finite."""
    observed = (1 - 2 / (complete + 3)) * complete * np.maximum(1 - missing, 1e-300)
    return 1 / (noise + 1 / observed)


def _pooled(results: Sequence[Result], title: str | None = None) -> Pooled:
    """Of results in one order."""
    first, descriptions = results[0], [x._description for x in results]
    rows = [np.broadcast_arrays(x._value, x._std_error, *x._for_limits) for x in results]
    imputed = Imputed(*np.stack(rows, axis=1))
    about = dataclasses.replace(
        first._description,
        title=title or first._description.title,
        facts=tuple(x for x in descriptions[0].facts if all(x in y.facts for y in descriptions)),
        notes=tuple(dict.fromkeys(x for y in descriptions for x in y.notes)),
        doubts=Doubts.pooled([x._doubts for x in results], imputed.errors),
    )
    return Pooled(first._index, about, imputed, results)


def pool(estimates: Iterable[Result]) -> Pooled:
    """Rubin's rules over the results of one analysis of M imputed data sets.

    The estimate is their mean, and its variance the mean within plus (1 + 1 / M) times that
    between. Ratios are pooled on the log scale. The limits take the errors behind each result's
    own limits, and Barnard and Rubin's degrees of freedom.

    Example:
        >>> fills = np.random.default_rng(1).normal(size=(5, 20))
        >>> mean = lambda theta, y, w: w @ (y - theta)
        >>> fits = [ee.solve(mean, np.append(sample.y[:80], fill), 0.0) for fill in fills]
        >>> ee.pool(fits).tidy().round(2)
               estimate  std_error  p_value  conf_low  conf_high
        theta      0.45       0.13      0.0      0.19       0.72
    """
    given = estimates.values() if isinstance(estimates, Mapping) else estimates
    results = list(given) if isinstance(given, Iterable) else []
    if len(results) < 2 or not all(isinstance(x, Result) for x in results):
        raise DataError(
            "pool takes a list of two or more estimates, one for each imputed data set."
        )
    title = f"{results[0]._description.title}: pooled"
    return _pooled([_in_order(x, results[0]) for x in results], title)
