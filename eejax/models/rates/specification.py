"""A rate equation with its inputs: solving it, and the checks on either side of that."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from eejax.data.rates.exposure import KnownCovariates, RateArrays, require_identified_in_risk_sets
from eejax.data.rates.kernels import Smoother
from eejax.data.rates.measurements import VisitCovariates, covered
from eejax.data.rates.request import COMPLETE_CASE, RateInputs
from eejax.data.rates.visit_methods import CarryForward
from eejax.data.tables.identification import far_out, require_identified
from eejax.data.tables.table import name_subjects
from eejax.engine.solve import solve_system
from eejax.equations import links
from eejax.equations.rates import Rates
from eejax.errors import ConvergenceError, DataError, counted, few, warn
from eejax.inference.parameters import OnVector, Structure
from eejax.inference.system import Solution, System
from eejax.layouts import Array, Covariates
from eejax.models.common import units_of
from eejax.padding import bucket
from eejax.results.description import Section
from eejax.results.fit import Parameters
from eejax.results.report import Facts
from eejax.runtime import compiled

# Rows that leave a running sum leave behind rounding error in proportion to their rate.
WIDEST_LOG_RATE_RATIO = 21.0


@dataclasses.dataclass(frozen=True)
class RateModel:
    equation: Rates
    link_names: tuple[str, str]
    inputs: RateInputs
    bandwidth_curve: pd.Series | None = None

    @property
    def exposure(self) -> KnownCovariates | VisitCovariates:
        return self.inputs.exposure

    def with_exposure(self, **changes: Any) -> "RateModel":
        exposure = dataclasses.replace(self.exposure, **changes)
        return dataclasses.replace(self, inputs=self.inputs._replace(exposure=exposure))

    @functools.cached_property
    def parameters(self) -> Parameters:
        terms, types = self.exposure.terms, self.exposure.types
        count, names, basis = len(terms.names), list(terms.names), None
        sizes = {"additive": terms.additive, "multiplicative": count - terms.additive}
        theta = {part: np.zeros(size) for part, size in sizes.items() if size}
        if types is not None:
            theta["types"] = np.zeros((terms.groups.type_count - 1, types.arrays.design.shape[1]))
            names += [f"type model: {name}" for name in types.names]
            basis = np.eye(len(names))
            basis[count:, count:] = types.basis
        return Parameters(
            structure=Structure.of(theta), names=names, terms=terms.members, basis=basis
        )

    def on_vector(self, function: Any) -> OnVector:
        return OnVector(function, self.parameters.structure)

    def _rows(self) -> tuple[Array, Array, Array]:
        """The subject, group and raw covariates of the rows that the risk sets average."""
        exposure, intervals = self.exposure, self.exposure.process.intervals
        if isinstance(exposure, KnownCovariates):
            return intervals.subject, intervals.group, exposure.raw
        interval = exposure.measurements.interval
        return intervals.subject[interval], intervals.group[interval], exposure.measurements.raw

    def solve(self) -> Solution:
        exposure, sampling = self.exposure, self.inputs.sampling
        if isinstance(exposure, VisitCovariates):
            exposure.require_measurements_at_events(self.inputs.records)
        arrays, units = exposure.lay_out(), units_of(sampling)
        if isinstance(exposure, KnownCovariates):
            require_identified_in_risk_sets(arrays.data, exposure.terms, units.weight)
        else:
            self._check_measurements(exposure, arrays)
        system = System(self.on_vector(self.equation), arrays.data, units)
        names = self.parameters.names
        try:
            solution = solve_system(system, np.zeros(len(names)), names)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}{self._outliers()}") from None
        self._check_fitted_rates(solution)
        return solution

    def _outliers(self) -> str:
        subject, _, raw = self._rows()
        names = [name for design in self.exposure.terms.designs for name in design.names]
        return "".join(
            f" {name!r} has an extreme outlier, {column[far][0]:g} "
            f"({name_subjects(self.inputs.records.ids, subject[far])}): check it, or transform it."
            for name, column in zip(names, raw.T, strict=True)
            if (far := far_out(column)).any()
        )

    def _check_measurements(self, exposure: VisitCovariates, arrays: RateArrays) -> None:
        terms, (subject, group, raw) = exposure.terms, self._rows()
        matrix, weights = terms.expand(raw, group), self.inputs.sampling.weights[subject]
        for part in (slice(0, terms.additive), slice(terms.additive, None)):
            require_identified(matrix[:, part], weights, terms.names[part], group)
        if terms.additive and isinstance(exposure.method, Smoother):
            cells, intervals = arrays.timeline, exposure.process.intervals
            windows = exposure.method.windows(cells, group, exposure.measurements.time)
            first, end = (
                cells.locate(intervals.group, x, "right") for x in (intervals.start, intervals.stop)
            )
            bare = covered(first, end, cells.size) & ~covered(*windows, cells.size)
            if bare.any():
                warn(
                    f"No regular visit is within the bandwidth of {cells.width[bare].sum():.3g} "
                    f"units of follow-up, from time {cells.time[bare].min():.3g}. They are left "
                    "out of the additive part: raise the bandwidth, or lower tau."
                )

    def _check_fitted_rates(self, solution: Solution) -> None:
        exposure, data, equation = self.exposure, solution.system.data, self.equation
        theta = self.parameters.structure.unflatten(solution.theta)
        (subject, group, raw), rows = self._rows(), data.rows
        if isinstance(exposure, VisitCovariates):
            rows = exposure.terms.pack(subject, raw, group, bucket(len(raw), "measurements"))
        g, h = (values[: len(subject)] for values in _effects(equation, theta, rows))
        weights = self.inputs.sampling.weights[subject]
        only_added = getattr(data.average, "first", 0) is None
        if not only_added and "multiplicative" in theta:
            self._require_moderate_rates(h * weights, subject)
        if exposure.terms.additive:
            self._warn_of_negative_rates(g, h)

    def _require_moderate_rates(self, rates: Array, subject: Array) -> None:
        typical = np.median(rates[rates > 0][:: max(1, len(rates) // 5000)])
        if (extreme := rates > typical * np.exp(WIDEST_LOG_RATE_RATIO)).any():
            raise DataError(
                "Some fitted rates are over a billion times the typical one "
                f"({name_subjects(self.inputs.records.ids, subject[extreme])}), so sums over the "
                f"risk sets lose their precision. Look for an outlier in the weights or in "
                f"{few(self.exposure.terms.names)}."
            )

    def _warn_of_negative_rates(self, g: Array, h: Array) -> None:
        """A step baseline has no rate at a point, so its average over time stands in."""
        process, weights = self.exposure.process, self.inputs.sampling.weights
        intervals, groups = process.intervals, process.groups.size
        subject, group, _ = self._rows()
        exposure = weights[intervals.subject] * (intervals.stop - intervals.start)
        share = exposure if isinstance(self.exposure, KnownCovariates) else weights[subject]
        copies = np.bincount(process.events.row)[process.events.row]
        events = np.bincount(process.event_group, weights[process.event_subject] / copies, groups)
        with np.errstate(all="ignore"):
            mean_g, mean_h = (
                np.bincount(group, share * x, groups) / np.bincount(group, share, groups)
                for x in (g, h)
            )
            crude = events / np.bincount(intervals.group, exposure, groups)
            negative = g + h * ((crude - mean_g) / mean_h)[group] < -1e-9 * crude[group]
        if (negative := negative & (share > 0)).any():
            count = len(np.unique(subject[negative]))
            warn(
                f"The fitted rate is negative for {counted(count, 'subject')} "
                f"({name_subjects(self.inputs.records.ids, subject[negative])}). The additive "
                "part may not suit them: consider making it multiplicative."
            )

    def in_words(self) -> tuple[str, Facts, tuple[Section, ...]]:
        terms, request = self.exposure.terms, self.inputs.request
        g, h = self.link_names
        additive, multiplicative = (design.formula.text for design in terms.designs)
        part_g = "gamma'Z" if g == "identity" else f"{g}(gamma'Z)"
        part_h = "(1 + beta'X)" if h == "linear" else f"{h}(beta'X)"
        rate = f"{part_g} + " * bool(additive) + f"{part_h} " * bool(multiplicative)
        title = "Proportional" if self.equation.h is links.exp else "Multiplicative"
        if additive:
            title = "Additive-multiplicative" if multiplicative else "Additive"
        facts = [("Model", f"rate(t) = {rate}baseline(t)")]
        facts += [(name, text) for name, text in (("Z", additive), ("X", multiplicative)) if text]
        levels = [x for x in terms.groups if x is not None]
        if levels:
            facts.append(
                ("Baselines", "by " + " and ".join(f"{x.name} ({len(x)})" for x in levels))
            )
        if request.type_model not in (None, COMPLETE_CASE):
            facts.append(("Unknown types", f"multinomial logit on {request.type_model}"))
        if isinstance(self.exposure, VisitCovariates):
            facts.append(("Covariates", self._visits_in_words(self.exposure)))
        if additive or h != "exp":
            facts.append(("Instrument", self.equation.instrument))
        facts.append(("Ties", "Breslow"))
        differences = "Additive terms" + ": rate differences per unit of time" * (g == "identity")
        ratio = "rate ratio" if self.equation.h is links.exp else None
        ratios = "Multiplicative terms" + (
            ": rate ratios" + " of the baseline part" * bool(additive)
        ) * bool(ratio)
        sections = (
            Section(differences, slice(0, terms.additive)),
            Section(ratios, slice(terms.additive, None), ratio),
        )
        return f"{title} rates model", tuple(facts), sections

    def _visits_in_words(self, exposure: VisitCovariates) -> str:
        method = exposure.method
        if isinstance(method, Smoother):
            rule = (
                "" if self.bandwidth_curve is None else f", chosen by {self.bandwidth_curve.name}"
            )
            return f"{method.shape.capitalize()} kernel, bandwidth {method.bandwidth:.4g}{rule}"
        if isinstance(method, CarryForward):
            return (
                f"{'regular visits' if method.regular_only else 'all measurements'} carried forward"
            )
        return "interpolated linearly"


@compiled(0)
def _compiled_effects(equation: Rates, theta: Any, rows: Covariates) -> tuple[Array, Array]:
    return equation.effects(theta, rows)[:2]


def _effects(equation: Rates, theta: Any, rows: Covariates) -> tuple[Array, Array]:
    """g and h for each row. The usual links need no compiled program."""
    if equation.g is links.identity and equation.h is links.exp:
        parts = zip(("additive", "multiplicative"), rows[1:], strict=True)
        g, eta = (matrix @ theta.get(part, np.zeros(0)) for part, matrix in parts)
        return g, np.exp(np.minimum(eta, 700))
    return jax.device_get(_compiled_effects(equation, theta, rows))
