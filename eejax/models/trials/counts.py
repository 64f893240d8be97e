"""Negative binomial and Poisson regression on each subject's count of events."""

from typing import get_args

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Missing, ProfileTable
from eejax.data.tables.table import Table, profile_table
from eejax.data.tables.values import numbers
from eejax.equations.counts import adjusted_rates, profile_rates
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.common import counts, per_unit
from eejax.models.trials.constant_rate import warn_of_changing_rate
from eejax.models.trials.count_model import CountModel, Family
from eejax.results.bounded import Bound, BoundedFit
from eejax.results.description import Description, Section
from eejax.results.estimate import Estimate, Weights
from eejax.results.fit import Parameters
from eejax.results.no_events import NoEvents
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import require_choice, require_positive
from eejax.runtime.padding import pad
from eejax.solvers.solution import Solution
from eejax.tracing.parameters import Structure

UNDERDISPERSED = (
    "The counts are underdispersed: they vary no more than Poisson counts do. The dispersion is "
    "at its bound of 0, where it has no standard error, and this is the Poisson fit."
)
ANY_RATE = "Use fit_rates, which lets the rate change; in subgroups, that is model='rates'."


def fit_counts(
    events: EventData,
    formula: FormulaSpec,
    *,
    family: Family = "negative_binomial",
    offset: ColumnSpec | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    missing: Missing = "raise",
) -> "CountsFit":
    """Fit a subject's count of events, with mean m = T exp(beta'X) for their time at risk T.

    The estimates are those of maximum likelihood, with sandwich standard errors. `params` has
    the `Intercept`, the terms, and for the negative binomial the `dispersion` k, where the variance
    is m + k m^2. Event types are pooled. It warns if a rate that changes with time biases a term.

    Args:
        events: The data. Late entry and gaps only shorten T. It may come from `from_counts`.
        formula: Covariates that do not change; `"1"` for none.
        family: `"negative_binomial"` or `"poisson"`.
        offset: A column added to beta'X. log T is there already, and is refused.
        cluster, weights, missing: As in `fit_rates`.

    Example:
        >>> ee.fit_counts(cgd_events, "treat").params.round(3).to_dict()
        {'Intercept': -5.833, 'treat[T.rIFN-g]': -1.031, 'dispersion': 0.913}
    """
    require_choice("family", family, get_args(Family))
    records = records_of(events, timed=False)
    sample = Sample.of(records, cluster=cluster, weights=weights, missing=missing)
    model = CountModel.read(sample, formula, offset)
    solution = model.solve(family)
    return CountsFit(model, solution, warn_of_changing_rate(model, solution, ANY_RATE))


def _describe(model: CountModel, theta: NDArray, doubts: tuple[str, ...]) -> Description:
    design, offset, terms = model.design, model.offset, len(model.uncentring)
    facts = (
        ("Model", f"mean count m = time at risk * exp(beta'X{' + offset' if offset else ''})"),
        ("X", design.formula.text or "1"),
        *([("Offset", offset)] if offset else []),
        *counts(model.sample, allows_for_death=False),
    )
    rate = f"log rate {per_unit(model.records)}"
    sections = (
        Section("Terms: rate ratios", slice(1, terms), "rate ratio"),
        Section(f"The {rate} at X = 0", slice(1), plotted=terms == 1, measure=rate),
        Section("Variance: m + dispersion * m^2", slice(terms, None), None, False, "dispersion"),
    )
    is_dispersion = np.arange(len(theta)) == terms
    at_bound = is_dispersion & (theta <= 0)
    return Description(
        f"{'Negative binomial' if is_dispersion.any() else 'Poisson'} regression",
        facts,
        notes=(*doubts, UNDERDISPERSED) if at_bound.any() else doubts,
        sections=sections,
        positive=is_dispersion,
        labels=design.labels,
        no_events=NoEvents.at(at_bound, expected=True),
    )


class CountsFit(BoundedFit):
    """The result of `fit_counts`."""

    def __init__(self, model: CountModel, solution: Solution, doubts: tuple[str, ...]) -> None:
        self._doubts = doubts
        self._model, terms, size = model, len(model.uncentring), len(solution.theta)
        names, basis = ["Intercept", *model.design.names, "dispersion"][:size], np.eye(size)
        basis[:terms, :terms] = model.uncentring
        super().__init__(
            model.sample.solved(solution),
            Parameters(Structure.of(np.zeros(size)), names, model.design.members, basis),
            _describe(model, solution.theta, doubts),
            Bound(terms) if size > terms else None,
        )

    def predict(self, profiles: ProfileTable, *, per: float = 1) -> Estimate:
        """The rate exp(beta'X), in events per `per` units of time.

        Args:
            profiles: A table with a row of covariates, and any offset, for each rate. Its index
                labels them.
            per: 365.25 turns days into years.

        Example:
            >>> fit = ee.fit_counts(cgd_events, "treat")
            >>> fit.predict({"treat": ["placebo", "rIFN-g"]}, per=365.25).params.round(2).tolist()
            [1.07, 0.38]
        """
        table = profile_table(profiles)
        data = self._model.columns(table), self._log_exposure(table, per)
        index = table.frame.index.rename(table.frame.index.name or "profile")
        question = "What is the rate of subjects with these covariates?"
        return self._rates(Quantity(profile_rates, data, len(table)), index, "Rates", question, per)

    def marginal(self, column: str, *, per: float = 1) -> Estimate:
        """The rate had everyone been in each level of a column: the mean of their exp(beta'X).

        The errors allow for the other covariates being a sample. `versus` gives differences and
        ratios against the formula's reference level, which comes first. Subjects keep any offset,
        and `per` is as in `predict`.

        Example:
            >>> rates = ee.fit_counts(cgd_events, "treat + age").marginal("treat", per=365.25)
            >>> rates.versus().params.round(2).to_dict()
            {'rIFN-g': -0.7}
        """
        model = self._model
        levels, offset = model.levels(column, "column"), self._log_exposure(model.table, per)
        data = model.columns_at(levels), pad(offset, len(model.data.offset))
        question = f"What would the rate be, had everyone been in each level of {column}?"
        quantity = Quantity(adjusted_rates, data, len(levels))
        return self._rates(quantity, levels, "Adjusted rates", question, per)

    def _log_exposure(self, table: Table, per: float) -> NDArray:
        require_positive("per", per)
        if (offset := self._model.offset) is None:
            return np.full(len(table), np.log(per))
        return np.log(per) + numbers(table.column(offset, "profiles"))

    def _rates(
        self, quantity: Quantity, index: pd.Index, title: str, question: str, per: float
    ) -> Estimate:
        unit = self._model.records.clock.known_unit or "units of time"
        scale = per_unit(self._model.records) if per == 1 else f"per {per:g} {unit}"
        facts = (
            ("Question", question),
            ("Assumes", "a rate that is constant in time, with this regression on X"),
            *self._description.facts,
        )
        about = Description(
            f"{title}: {self._description.title}",
            facts,
            self._doubts,
            axis=f"Rate {scale}",
            positive=True,
        )
        return Estimate(self._solved, quantity, index, about)
