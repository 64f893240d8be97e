"""A frailty model's arrays, and its fit with curves and posterior frailties."""

import dataclasses
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias, cast, get_args

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Numbers, ProfileTable
from eejax.equations.frailty import (
    SMALLEST_VARIANCE,
    CurvePoints,
    FrailtyData,
    FrailtyLikelihood,
    cumulative_rates,
    posterior,
)
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity, evaluate, where_drawn
from eejax.inference.stages import bound
from eejax.models.common import (
    Footing,
    curve_index,
    groups_of,
    profile_points,
    support_at,
    with_profiles,
    without_events,
)
from eejax.models.rates.model import RateModel
from eejax.models.rates.standardised import curve_words
from eejax.models.trials.counts import count_grid
from eejax.results.analysed import Analysed
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.results.fit import BoundedFit, Parameters
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, require_choice
from eejax.runtime.layouts import RateData
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.solution import Solution

Outcome: TypeAlias = Literal["events", "death"]


class Owners(NamedTuple):
    """Those who have a frailty: the subjects, or groups of them."""

    codes: NDArray  # (subjects,)
    labels: pd.Index
    is_shared: bool

    def differing_in(self, values: NDArray) -> pd.Index:
        """The owners whose subjects do not all have the same value, but for rounding."""
        one = np.empty(len(self.labels))
        one[self.codes] = values
        differs = ~np.isclose(values, one[self.codes], rtol=1e-10, atol=0)
        return self.labels[np.unique(self.codes[differs])]

    def in_place_of_subjects(self, data: RateData) -> RateData:
        owner = self.codes.astype(np.int32)
        events = dataclasses.replace(data.events, subject=owner[data.events.subject])
        return data._replace(
            rows=data.rows._replace(subject=owner[data.rows.subject]),
            events=events,
            at_events=data.at_events and data.at_events._replace(subject=events.subject),
        )


class FrailtyModel(NamedTuple):
    equation: FrailtyLikelihood
    parts: tuple[RateModel, ...]  # the events, and then any deaths, without the frailty
    owners: Owners
    bias: str | None  # why the variance cannot be estimated, and the remedy

    @property
    def sample(self) -> Sample:
        return self.parts[0].sample

    @property
    def rate(self) -> str:
        return "hazard" if self.sample.records.leaves_at_events else "rate"

    def data(self, processes: Iterable[RateData]) -> FrailtyData:
        """From a layout of each part."""
        owner, subjects = self.owners.codes, len(self.sample.units.weight)
        size = bucket(len(self.owners.labels), "units")
        events = (owner[x.exposure.process.event_subject] for x in self.parts)
        counts = tuple(pad_indices(np.bincount(x), size) for x in events)
        return FrailtyData(
            processes=tuple(map(self.owners.in_place_of_subjects, processes)),
            counts=counts,
            grid=count_grid(np.sum(counts, axis=0)),
            owner=pad_indices(owner, subjects),
            share=pad(1 / np.bincount(owner)[owner], subjects),
        )


class FrailtyFit(BoundedFit):
    """The result of `fit_frailty`.

    Example:
        >>> ee.fit_frailty(cgd_events, "treat").baseline([100, 300]).params.round(2).tolist()
        [0.21, 0.87]
    """

    def __init__(
        self,
        model: FrailtyModel,
        solution: Solution,
        parameters: Parameters,
        about: Description,
        position: int,
    ) -> None:
        self._model, self._root = model, solution
        solved = model.sample.solved(solution, groups_of(model.parts[0].exposure.process))
        super().__init__(solved, parameters, about, position, SMALLEST_VARIANCE)

    def frailties(self) -> pd.DataFrame:
        """Each group's or subject's frailty, given its data: the posterior mean and SD.

        They take the fitted model as known. Beside them are the events, and the number expected at
        a frailty of 1. The mean is the ratio of those, shrunk towards 1; with `death=`, the deaths
        inform it too.

        Example:
            >>> fit = ee.fit_frailty(cgd_events, "treat", shared_by="center")
            >>> fit.frailties().frailty.round(2).head(2).to_dict()
            {'Amsterdam': 0.89, 'Copenhagen': 0.95}
        """
        self._require_variance("frailties()")
        data, labels = self._root.system.data, self._model.owners.labels
        function = bound(posterior, equation=self._model.equation)
        values = evaluate(self._root, Quantity(function, data, 3 * len(data.counts[0])))
        expected, mean, variance = values.reshape(3, -1)[:, : len(labels)]
        columns = {
            "events": data.counts[0][: len(labels)].astype(int),
            "expected": expected,
            "frailty": mean,
            "posterior_sd": np.sqrt(np.maximum(variance, 0)),
        }
        return pd.DataFrame(columns, labels.copy())

    def baseline(self, times: Numbers | None = None, *, outcome: Outcome = "events") -> Estimate:
        """The cumulative rate or hazard in each stratum, with all terms 0 and a frailty of 1.

        Args:
            times: By default each stratum's event times, or 200 quantiles of them if it has
                over 500.
            outcome: `"death"` for the hazard of death, in a joint model.
        """
        process = self._process(outcome)
        raw = np.zeros((1, len(self._model.parts[process].exposure.terms.names)))
        return self._curves(process, raw, None, None, times, marginal=False)

    def predict(
        self,
        profiles: ProfileTable,
        times: Numbers | None = None,
        *,
        marginal: bool = False,
        outcome: Outcome = "events",
    ) -> Estimate:
        """The expected count, or the cumulative hazard H of a first event or of death.

        It is at a frailty of 1 unless `marginal`. `times` and `outcome` are as in `baseline`.

        Args:
            profiles: A table with a row of covariates for each curve; its index labels them.
                Columns of the strata pick each profile's strata; without them, all are given.
            marginal: Average over the frailty, as for a subject from a new centre. A count stays
                the same. A hazard becomes that of the survivors, who are ever less frail, so that
                exp(-H) is the mean of the survival curves.

        Example:
            >>> arms = pd.DataFrame({"treat": ["placebo", "rIFN-g"]})
            >>> ee.fit_frailty(cgd_events, "treat").predict(arms, 300).params.round(2).tolist()
            [0.87, 0.3]
        """
        process = self._process(outcome)
        if marginal and len(self._model.parts) > 1:
            self._require_one_way_out(process)
        part = self._model.parts[process]
        curves = self._curves(process, *part.read_profiles(profiles), times, marginal=marginal)
        return with_profiles(curves, profiles, part.exposure.terms.designs)

    def _require_variance(self, what: str) -> None:
        if self._model.bias:
            raise DataError(f"{what} needs the frailty's variance. {self._model.bias}")

    def _require_one_way_out(self, process: int) -> None:
        if process == 0 or self._model.sample.records.leaves_at_events:
            raise DataError(
                "In a joint model the other outcome selects who is still at risk, so this curve "
                "has no average over the frailty of its own. For the mean count in everyone, use "
                "ee.fit_marginal_mean; or leave out marginal= for the curve at a frailty of 1."
            )

    def _process(self, outcome: Outcome) -> int:
        require_choice("outcome", outcome, get_args(Outcome))
        if outcome == "death" and len(self._model.parts) == 1:
            raise DataError("outcome='death' needs the joint model. Fit with death= a formula.")
        self._require_variance("A curve")
        return get_args(Outcome).index(outcome)

    def _curves(
        self,
        process: int,
        raw: NDArray,
        labels: pd.Index | None,
        picked: NDArray | None,
        times: Numbers | None,
        *,
        marginal: bool,
    ) -> Estimate:
        """A curve for each row of `raw` in each stratum, or in those that it has `picked`."""
        model, part = self._model, self._model.parts[process]
        records, terms, counting = part.records, part.exposure.terms, part.exposure.process
        profile, group, time, every_jump = profile_points(counting, len(raw), picked, times, 200.0)
        ends, strata = (group, time + records.tolerance), terms.groups.size
        arrays = [x.exposure.lay_out(ends if x is part else None) for x in model.parts]
        readings = arrays[process].timeline.readings(*ends)
        points = CurvePoints(
            terms.expand(np.repeat(raw, strata, axis=0), np.tile(np.arange(strata), len(raw))),
            pad_indices(profile * strata + group, len(readings.end)),
            readings,
        )
        is_hazard = process > 0 or records.leaves_at_events
        function = bound(
            cumulative_rates,
            equation=model.equation,
            process=process,
            among_survivors=marginal and is_hazard,
        )
        quantity = Quantity(function, (model.data(x.data for x in arrays), points), len(time))
        # Frailties link the strata, so each curve may depend on every cluster: there are no blocks.
        if strata > 1:
            rows = counting.intervals
            quantity = where_drawn(quantity, rows.subject, rows.group, group)

        support, chosen = support_at(records, counting, group, time), times is not None
        footing = Footing(support, part.sample, chosen_times=chosen, allows_for_death=False)
        axis, notes = _curve_words(part, is_death=process > 0)
        frailty = "averaged over the frailty" if marginal else "at a frailty of 1"
        about = Description(
            f"{f'Baseline {axis.lower()}' if labels is None else axis}, {frailty}",
            self._description.facts,
            axis=axis,
            positive=True,
            steps=every_jump,
            notes=notes,
            doubts=without_events(support, chosen_times=chosen),
        )
        keys = [] if labels is None else [(profile, labels.rename(labels.name or "profile"))]
        index = curve_index([*keys, *terms.groups.keys(group)], support.time)
        about = footing.marked(footing.over_time(about, 0.0, flat=True))
        own = cast(Analysed, self._solved.sample)
        analysed = dataclasses.replace(own, records=records)  # for a death's curve, the deaths
        return Estimate(self._solved, quantity, index, about)._with(sample=analysed)


def _curve_words(part: RateModel, *, is_death: bool) -> tuple[str, tuple[str, ...]]:
    """What a curve shows, and its notes."""
    if is_death:
        return "Cumulative hazard of death", ()
    return curve_words(part.records, baseline=False, marginal=False)[1:]
