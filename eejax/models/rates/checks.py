"""What is checked before and after a rate model is solved."""

import jax
import numpy as np

from eejax.data.formulas.identification import far_out, require_identified
from eejax.data.rates.exposure import KnownCovariates, RateArrays, require_identified_in_risk_sets
from eejax.data.tables.table import name_subjects
from eejax.data.visits.kernels import Smoother
from eejax.data.visits.measurements import VisitCovariates, covered
from eejax.equations.rates import Rates
from eejax.models.rates.specification import RateModel
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import DataError, counted, few, warn
from eejax.runtime.layouts import Covariates, RiskSets, ranges_of
from eejax.runtime.padding import bucket
from eejax.solvers.solution import Solution

# Rows that leave a running sum leave behind rounding error in proportion to their rate.
WIDEST_LOG_RATE_RATIO = 21.0


def require_estimable(model: RateModel, arrays: RateArrays, weights: NDArray) -> None:
    if isinstance(model.exposure, KnownCovariates):
        require_identified_in_risk_sets(arrays.data, model.exposure.terms, weights)
    else:
        _check_measurements(model, model.exposure, arrays)


def describe_outliers(model: RateModel) -> str:
    subject, _, raw = model.rows()
    names = [name for design in model.exposure.terms.designs for name in design.names]
    return "".join(
        f" {name!r} has an extreme outlier, {column[far][0]:g} "
        f"({name_subjects(model.inputs.records.ids, subject[far])}): check it, or transform it."
        for name, column in zip(names, raw.T, strict=True)
        if (far := far_out(column)).any()
    )


def _check_measurements(model: RateModel, exposure: VisitCovariates, arrays: RateArrays) -> None:
    terms, (subject, group, raw) = exposure.terms, model.rows()
    matrix, weights = terms.expand(raw, group), model.inputs.sample.weights[subject]
    for part in (slice(0, terms.additive), slice(terms.additive, len(terms.names))):
        require_identified(matrix[:, part], weights, terms.names[part], group)
    if terms.additive and isinstance(exposure.method, Smoother):
        cells, intervals = arrays.timeline, exposure.process.intervals
        windows = ranges_of(arrays.data.average)
        assert windows.first is not None
        first, end = (
            cells.locate(intervals.group, x, "right") for x in (intervals.start, intervals.stop)
        )
        bare = covered(first, end, cells.size) & ~covered(windows.first, windows.end, cells.size)
        if bare.any():
            warn(
                f"No regular visit is within the bandwidth of {cells.width[bare].sum():.3g} "
                f"units of follow-up, from time {cells.time[bare].min():.3g}. They are left "
                "out of the additive part: raise the bandwidth, or lower tau."
            )


def check_fitted_rates(model: RateModel, solution: Solution) -> None:
    exposure, data, equation = model.exposure, solution.system.data, model.equation
    theta = model.parameters.structure.unflatten(solution.theta)
    (subject, group, raw), rows = model.rows(), data.rows
    if isinstance(exposure, VisitCovariates):
        rows = exposure.terms.pack(subject, raw, group, bucket(len(raw), "measurements"))
    g, h = (values[: len(subject)] for values in jax.device_get(_effects(equation, theta, rows)))
    weights = model.inputs.sample.weights[subject]
    if rows.weight is not None:
        weights = weights * rows.weight.values[: len(subject)]
    # When all rows start together, a running sum only ever adds, and nothing cancels.
    only_added = isinstance(data.average, RiskSets) and data.average.first is None
    if not only_added and ("multiplicative" in theta or rows.offset is not None):
        _require_moderate_rates(model, h * weights, subject)
    if exposure.terms.additive:
        _warn_of_negative_rates(model, g, h)


def _require_moderate_rates(model: RateModel, rates: NDArray, subject: NDArray) -> None:
    typical = np.median(rates[rates > 0][:: max(1, len(rates) // 5000)])
    if (extreme := rates > typical * np.exp(WIDEST_LOG_RATE_RATIO)).any():
        raise DataError(
            "Some fitted rates are over a billion times the typical one "
            f"({name_subjects(model.inputs.records.ids, subject[extreme])}), so sums over the "
            f"risk sets lose their precision. Look for an outlier in the weights or in "
            f"{few(model.exposure.terms.names)}."
        )


def _warn_of_negative_rates(model: RateModel, g: NDArray, h: NDArray) -> None:
    """A step baseline has no rate at a point, so its average over time stands in."""
    process, weights = model.exposure.process, model.inputs.sample.weights
    intervals, groups = process.intervals, process.groups.size
    subject, group, _ = model.rows()
    exposure = weights[intervals.subject] * (intervals.stop - intervals.start)
    share = exposure if isinstance(model.exposure, KnownCovariates) else weights[subject]
    copies = np.bincount(process.events.row)[process.events.row]

    def totals(owner: NDArray, values: NDArray) -> NDArray:
        return values.sum(keepdims=True) if groups == 1 else np.bincount(owner, values, groups)

    events = totals(process.event_group, weights[process.event_subject] / copies)
    with np.errstate(all="ignore"):
        mean_g, mean_h = np.array([totals(group, share * x) for x in (g, h)]) / totals(group, share)
        crude = events / totals(intervals.group, exposure)
        negative = g + h * ((crude - mean_g) / mean_h)[group] < -1e-9 * crude[group]
    if (negative := negative & (share > 0)).any():
        count = len(np.unique(subject[negative]))
        warn(
            f"The fitted rate is negative for {counted(count, 'subject')} "
            f"({name_subjects(model.inputs.records.ids, subject[negative])}). The additive "
            "part may not suit them: consider making it multiplicative."
        )


@compiled(static=1)
def _effects(equation: Rates, theta: PyTree, rows: Covariates) -> tuple[Array, Array]:
    """g and h for each row."""
    return equation.effects(theta, rows)[:2]
