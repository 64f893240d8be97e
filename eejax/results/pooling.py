"""Rubin's rules, for results from imputed data sets."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from eejax.core.arrays import NDArray
from eejax.core.errors import DataError, few
from eejax.results.description import Description
from eejax.results.no_events import NoEvents
from eejax.results.report import Facts, spell
from eejax.results.reported import Reported


class Imputed(NamedTuple):
    """Each array is (data sets, values)."""

    values: NDArray
    errors: NDArray
    widened: NDArray  # the errors behind each one's limits
    freedom: NDArray


class Pooled(Reported):
    """The result of `pool`, with `params`, `bse`, `pvalues`, `conf_int`, `tidy` and `summary`."""

    def __init__(
        self,
        index: pd.Index,
        about: Description,
        imputed: Imputed,
        terms: Mapping[str, list[str]] | None = None,
    ) -> None:
        values, errors, widened, freedoms = np.broadcast_arrays(*imputed)
        self._index, self._description, self._members = index, about, terms or {}
        self._count = count = len(values)
        ratio = about.ratios(len(index))
        if len(zero := np.flatnonzero((ratio & (values <= 0)).any(axis=0))):
            raise DataError(
                f"Ratios are pooled on the log scale, but {few(self._index[zero])} is 0 in some "
                "data sets. Pool a difference instead."
            )
        scale = np.where(ratio, values, 1.0)
        values = np.where(ratio, np.log(scale), values)
        within = np.mean((np.array([errors, widened]) / scale) ** 2, axis=1)
        between = (1 + 1 / count) * values.var(axis=0, ddof=1)
        self._value = np.where(
            ratio, np.exp(np.where(ratio, values.mean(axis=0), 0)), values.mean(axis=0)
        )
        totals = within + between
        self._errors, self._widened = np.sqrt(totals) * np.where(ratio, self._value, 1.0)
        self._missing, missing = between / np.where(totals > 0, totals, 1.0)
        self._degrees = _barnard_rubin(count, missing, freedoms.mean(axis=0))
        self._adjusted = not np.array_equal(errors, widened, equal_nan=True)

    @property
    def _std_error(self) -> NDArray:
        return self._errors

    @property
    def _for_limits(self) -> tuple[NDArray, NDArray]:
        return self._widened, self._degrees

    @property
    def _terms(self) -> Mapping[str, list[str]]:
        return self._members

    def _how(self) -> Facts:
        errors = ", on leverage-adjusted errors" * self._adjusted
        return (
            ("Variance", f"Rubin's rules over {self._count:,} imputed data sets"),
            ("Limits", f"t with Barnard and Rubin's degrees of freedom{errors}"),
        )

    def _notes(self) -> list[str]:
        return [f"The imputations add up to {self._missing.max():.0%} of a variance."]


def _in_order(result: Reported, first: Reported) -> NDArray:
    """Its values, errors, degrees of freedom, and what they lack, in the order of the first."""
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
    none, unknown = result._no_events, np.isnan(result._description.known(result._value))
    rows = result._value, result._std_error, *result._for_limits, none.where, none.subjects, unknown
    return np.array(np.broadcast_arrays(*rows), np.float64)[:, order]


@np.errstate(divide="ignore")
def _barnard_rubin(count: int, missing: NDArray, complete: NDArray) -> NDArray:
    """Rubin's degrees of freedom, kept below those of the complete data where they are finite."""
    observed = (1 - 2 / (complete + 3)) * complete * np.maximum(1 - missing, 1e-300)
    return 1 / (missing**2 / (count - 1) + 1 / observed)


def pool(estimates: Iterable[Reported]) -> Pooled:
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
    if len(results) < 2 or not all(isinstance(x, Reported) for x in results):
        raise DataError(
            "pool takes a list of two or more estimates, one for each imputed data set."
        )
    first, descriptions = results[0], [x._description for x in results]
    *imputed, lacking, subjects, unknown = np.stack([_in_order(x, first) for x in results], axis=1)
    # Events in one data set give a variance. Without any, the widest of the exact limits stand.
    no_events = NoEvents.at(lacking.all(axis=0))._replace(subjects=subjects.min(axis=0))
    about = dataclasses.replace(
        first._description,
        title=f"{first._description.title}: pooled",
        facts=tuple(x for x in descriptions[0].facts if all(x in y.facts for y in descriptions)),
        notes=tuple(dict.fromkeys(x for y in descriptions for x in y.notes)),
        no_events=no_events,
        unknown=unknown.any(axis=0),
        bears_a_band=None,
    )
    return Pooled(first._index, about, Imputed(*imputed), first._terms)
