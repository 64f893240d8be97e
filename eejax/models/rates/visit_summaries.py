"""Estimates from a covariate that is measured at visits."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

from eejax.data.events.counting_process import pool_types
from eejax.data.events.support import Support
from eejax.data.events.timeline import Timeline, in_each_group
from eejax.data.tables.arguments import ColumnSpec, Missing, Numbers
from eejax.data.tables.times import requested_times
from eejax.data.visits.measurements import VisitCovariates, round_up
from eejax.data.visits.visit_methods import CarryForward, Kernel, VisitMethod
from eejax.equations.rates import weighted
from eejax.equations.risk_sets import occupied, risk_sum
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.quantities import Quantity
from eejax.models.common import counts, groups_of, time_axis
from eejax.models.rates.bandwidth import settle_bandwidth
from eejax.models.rates.model import RateModel
from eejax.models.rates.request import RateRequest, read_rate_model
from eejax.results.description import Description, Section
from eejax.results.doubts import Doubts
from eejax.results.estimate import Estimate, Weights
from eejax.results.fit import Fit, Parameters
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.errors import ConvergenceError, DataError, few
from eejax.runtime.linear_primitives import take
from eejax.runtime.padding import bucket, pad, pad_indices
from eejax.solvers.fallbacks import with_fallbacks
from eejax.tracing.parameters import Structure

DEFAULT_POINTS = 101  # times on a smoothed curve


def _one_covariate(
    sample: Sample, covariate: ColumnSpec, tau: float | None, method: VisitMethod
) -> tuple[RateModel, VisitCovariates]:
    """Read as the one term of a rate model, so that it has the same visits and weights."""
    records = pool_types(sample.records)
    if records.visits is None:
        raise DataError(
            "This needs regular visits: build the data with from_visits or from_tables."
        )
    records, name = records.with_column(covariate, "covariate")
    request = RateRequest((None, f"`{name}`"), tau=tau, covariates=method)
    model = read_rate_model(sample.on(records), request)
    assert isinstance(model.exposure, VisitCovariates)
    if len(model.exposure.terms.names) != 1:
        raise DataError(f"Column {name!r} must be numeric or have two levels.")
    return model, model.exposure


def _smoothed_mean(theta: Array, data: PyTree, w: Array) -> Array:
    average, subject, factors, values, cell = data
    weights = weighted(w, subject, factors)
    total, mass = (take(risk_sum(average, x), cell) for x in (weights * values, weights))
    return jnp.where(take(occupied(average, weights), cell), total / mass, jnp.nan)


def covariate_mean(
    events: EventData,
    covariate: ColumnSpec,
    *,
    times: Numbers | None = None,
    kernel: Kernel | None = None,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    tau: float | None = None,
) -> Estimate:
    """The mean of a covariate among those at risk over time, smoothed from the regular visits.

    It is sum_j K((t - u_j) / b) x_j / sum_j K((t - u_j) / b), as in the rate model. The standard
    errors leave out the bias of smoothing.

    Args:
        events: Data with visits.
        covariate: A numeric column, or one with two levels, for the share at the second.
        times: By default 101, equally spaced, less those with no visit in their window.
        kernel: By default `Kernel()`.
        cluster, weights, tau: As in `fit_rates`.

    Example:
        >>> curve = ee.covariate_mean(visit_events, "z", times=[5, 15], kernel=ee.Kernel(2.0))
        >>> bool(curve.params[5] > curve.params[15])
        True
    """
    if not isinstance(kernel, Kernel | None):
        raise DataError("kernel must be an ee.Kernel.")
    # Values at events play no part in this mean, so they may be missing.
    sample = Sample.of(records_of(events), cluster=cluster, weights=weights, missing="drop")
    model, exposure = _one_covariate(sample, covariate, tau, kernel or Kernel())
    smoother = settle_bandwidth(model).smoother
    assert smoother is not None
    interval, time, _, raw = exposure.measurements
    grid = np.linspace(smoother.begin, smoother.tau, DEFAULT_POINTS)
    wanted = grid if times is None else requested_times(times)
    support = Support(model.records, exposure.process, *in_each_group(1, wanted))
    unknown = support.unknown(allows_for_death=False, chosen_times=times is not None)
    needed = smoother.needed(
        Timeline.cut_at(1, (np.zeros_like(interval), time)), np.zeros(len(wanted), int), wanted
    )
    if times is not None and (bare := needed > smoother.bandwidth).any():
        raise DataError(
            f"There is no regular visit near times {few(wanted[bare])}. The smallest bandwidth "
            f"that works is {round_up(needed.max()):g}."
        )
    wanted, unknown = (x[needed <= smoother.bandwidth] for x in (wanted, unknown))
    cells = Timeline.cut_at(1, in_each_group(1, wanted))
    size = bucket(len(interval), "measurements")
    cell = cells.locate(0, wanted, "left")
    data = (
        smoother.weights(cells, np.zeros_like(interval), time, size),
        pad_indices(exposure.process.intervals.subject[interval], size),
        None if exposure.weight is None else exposure.weight.padded(size),
        pad(raw[:, 0], size),
        pad(cell, bucket(len(cell), "points"), fill=cell[0]),
    )
    name = exposure.terms.names[0]
    smoothing = f"{smoother.shape}, bandwidth {smoother.bandwidth:.4g}"
    facts = ("Kernel", smoothing), *counts(model.sample, allows_for_death=False)
    over = time_axis(support, start=None)  # which reads nothing of its points
    about = Description(
        f"Smoothed mean of {name}",
        facts,
        axis=f"Mean of {name}",
        time=over,
        doubts=Doubts.none(len(unknown))._replace(unknown=unknown),
    )
    quantity = Quantity(_smoothed_mean, data, len(wanted))
    solved = model.sample.solved(groups=groups_of(exposure.process))
    return Estimate(solved, quantity, pd.Index(wanted, name="time"), about)._with(sample=None)


def _log_cross_product(theta: Array, tallies: Array, w: Array) -> Array:
    return jnp.log(w @ tallies) @ jnp.array([-1.0, 1.0, 1.0, -1.0]) - theta


def cross_product_ratio(
    events: EventData,
    covariate: ColumnSpec,
    *,
    cluster: ColumnSpec | None = None,
    weights: Weights | None = None,
    tau: float | None = None,
    missing: Missing = "raise",
) -> Fit:
    """The log rate ratio of a binary covariate whose prevalence does not change over time.

    It is log{(n1 / n0) (z0 / z1)}, with n the counts at events and z those at all regular visits.
    The keywords are as in `fit_rates`.

    Example:
        >>> ee.cross_product_ratio(visit_events, "x").params.round(2).to_dict()
        {'x': 0.65}
    """
    sample = Sample.of(records_of(events), cluster=cluster, weights=weights, missing=missing)
    model, exposure = _one_covariate(sample, covariate, tau, CarryForward(regular_only=True))
    interval, time, _, raw = exposure.measurements
    names, units = exposure.terms.names, model.sample.units
    inside = time <= model.records.end[interval] + model.records.tolerance
    values = np.concatenate([exposure.event_raw[:, 0], raw[inside, 0]])
    if not np.isin(values, (0, 1)).all():
        raise DataError(f"The covariate {names[0]!r} must be binary: 0 and 1, or two levels.")
    subject = np.concatenate([exposure.process.event_subject, interval[inside]])
    cell = values.astype(int) + 2 * (np.arange(len(values)) >= len(exposure.event_raw))
    tallies = np.bincount(4 * subject + cell, minlength=4 * len(units.weight)).reshape(-1, 4)
    if not (units.weight @ tallies).all():
        raise ConvergenceError(
            f"The coefficient of {names[0]!r} runs to infinity: one of its levels has no events "
            "or no regular visits."
        )
    n0, n1, z0, z1 = tallies.sum(axis=0)
    facts = (
        ("At events", f"{n1:,} with, {n0:,} without"),
        ("At regular visits", f"{z1:,} with, {z0:,} without"),
        *counts(model.sample, allows_for_death=False),
    )
    about = Description(
        "Cross-product ratio",
        facts,
        sections=(Section("", slice(None), "rate ratio"),),
        labels=exposure.terms.labels,
    )
    solution = model.sample.solve(
        _log_cross_product, 1.0 * tallies, names, approaches=with_fallbacks()
    )
    return Fit(model.sample.solved(solution), Parameters(Structure.of(np.zeros(1)), names), about)
