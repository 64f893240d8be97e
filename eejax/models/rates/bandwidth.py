"""Choosing a kernel's bandwidth by cross-validation."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd

from eejax.data.events.ordering import data_order
from eejax.data.visits.kernels import Smoother, VisitSums
from eejax.data.visits.measurements import VisitCovariates
from eejax.data.visits.visit_methods import Kernel
from eejax.equations.rates import Rates, weights_of
from eejax.equations.risk_sets import divide, occupied, risk_sum
from eejax.inference.quantities import Quantity
from eejax.inference.stages import bound
from eejax.models.rates.model import RateModel
from eejax.resampling.small_sample import leave_one_out
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.errors import ConvergenceError, DataError
from eejax.runtime.layouts import RateData
from eejax.runtime.linear_primitives import take
from eejax.runtime.padding import keep_sizes, pad
from eejax.solvers.system import make_units

CANDIDATES = {"covariate_cv": 16, "likelihood_cv": 5}
FOLDS = 10  # of clusters, in cross-validation
FOLD_TOLERANCE = 1e-2  # of the last step, in standard errors: these roots only rank bandwidths
NARROWEST = 0.01  # of the period
MARGIN = 1.05  # above the narrowest workable bandwidth, where the nearest visit has no weight


def settle_bandwidth(model: RateModel) -> RateModel:
    """The model with a number for its bandwidth, if it asks for a rule."""
    kernel, exposure, smoother = model.method, model.exposure, model.smoother
    if not isinstance(kernel, Kernel) or not isinstance(rule := kernel.bandwidth, str):
        return model
    assert isinstance(exposure, VisitCovariates) and smoother is not None
    needed = exposure.needed_bandwidths().max()
    if np.isinf(needed):
        model.with_bandwidth(smoother.tau).solve()  # raises, naming the events
    narrowest = max(MARGIN * needed, NARROWEST * _period(exposure))
    # Candidates run from narrow to wide, so the first sets the sizes and the rest compile nothing.
    with keep_sizes():
        if rule == "covariate_cv":
            curve = _covariate_cv(model, exposure, smoother, narrowest)
        else:
            curve = _likelihood_cv(model, exposure, narrowest)
    curve = curve.rename(rule).rename_axis("bandwidth")
    return dataclasses.replace(
        model.with_bandwidth(curve.index[int(curve.argmin())]), bandwidth_curve=curve
    )


def _period(exposure: VisitCovariates) -> float:
    return float(exposure.process.intervals.stop.max() - exposure.process.intervals.start.min())


def _candidates(narrowest: float, widest: float, rule: str) -> NDArray:
    count = CANDIDATES[rule] if narrowest < widest else 1
    return np.geomspace(narrowest, widest, count)


def _with_squares(values: NDArray) -> NDArray:
    """Standardised. The mean of exp(beta'X) changes with the spread of X as well as its mean."""
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    between = (values > values.min(axis=0)) & (values < values.max(axis=0))
    squares = values[:, between.any(axis=0)] ** 2  # with two values, the mean fixes the spread
    return np.hstack([values, (squares - 1) / squares.std(axis=0)])


def _covariate_cv(
    model: RateModel, exposure: VisitCovariates, smoother: Smoother, narrowest: float
) -> pd.Series:
    """The error in predicting each visit's covariates from the other subjects, by bandwidth.

    Leaving a subject out sets its weight to zero, which takes its own sums from the totals.
    """
    interval, time, _, raw = exposure.measurements
    weights = model.sample.weights[exposure.process.intervals.subject[interval]]
    weights = weights if exposure.weight is None else weights * exposure.weight.values
    varying = np.any((np.diff(raw, axis=0) != 0) & (np.diff(interval) == 0)[:, None], axis=0)
    names = pd.Index([name for design in exposure.terms.designs for name in design.names])
    values = raw[:, (varying if varying.any() else np.ptp(raw, axis=0) > 0) & ~names.duplicated()]
    values = _with_squares(values)
    weighted = np.column_stack([np.ones(len(time)), values]) * (weights / weights.mean())[:, None]
    everyone, own = (VisitSums(x, time, weighted) for x in (exposure.visit_group, interval))
    # The best bandwidth for the covariates, c n^(-1/5), is narrowed to c n^(-1/3) for the fit.
    narrowing = len(model.records.ids) ** (1 / 5 - 1 / 3)
    widest = narrowing * _period(exposure) / 2
    errors = {}
    for bandwidth in _candidates(narrowest, widest, "covariate_cv"):
        trial = smoother._replace(bandwidth=bandwidth / narrowing)
        if trial.shape == "gaussian":
            total = everyone.gaussian_by_bins(trial)
            others = total - own.gaussian_by_pairs(trial)
        else:
            total = everyone.polynomial(trial)
            others = total - own.polynomial(trial)
        # With nobody else in the window, the overall mean is the only prediction there is.
        alone = others[:, :1] <= (1e-2 if trial.shape == "gaussian" else 1e-7) * total[:, :1] + 1e-9
        predicted = np.where(alone, 0.0, others[:, 1:] / np.where(alone, 1.0, others[:, :1]))
        errors[bandwidth] = np.average(np.sum((values - predicted) ** 2, axis=1), weights=weights)
    return pd.Series(errors)


def _held_out_loss(
    rates: Rates, theta: PyTree, given: tuple[RateData, Array, Array], w: Array
) -> Array:
    """Minus the log partial likelihood of the subjects whom w leaves out."""
    data, everyone, scored = given
    assert data.at_events is not None
    held_out = everyone - w
    weights = weights_of(data.rows, held_out)
    h, own = (rates.effects(theta, rows).h for rows in (data.rows, data.at_events))
    seen = occupied(data.average, weights)
    mean = take(
        divide(risk_sum(data.average, weights * h), risk_sum(data.average, weights), seen),
        data.events.cell,
    )
    mass = rates.flow(theta, data, w, timed=False).mass if data.types is not None else 1.0
    counted = scored * take(held_out, data.events.subject) * mass
    return -(counted @ jnp.log(jnp.where(counted > 0, own / mean, 1.0)))[None]


def _folds(model: RateModel, exposure: VisitCovariates) -> NDArray:
    """Each subject's fold. Clusters are dealt out in turn, so each fold spans the follow-up."""
    records, cluster = model.records, model.sample.codes
    subject = exposure.process.intervals.subject[exposure.measurements.interval]
    totals = [np.bincount(subject, x, len(cluster)) for x in exposure.measurements.raw.T]
    in_turn = pd.unique(cluster[data_order(records, *totals)])
    return (np.argsort(in_turn) % FOLDS)[cluster]


def _likelihood_cv(model: RateModel, exposure: VisitCovariates, narrowest: float) -> pd.Series:
    """Minus the log partial likelihood of each fold, from the fit to the others, by bandwidth."""
    if exposure.terms.additive:
        raise DataError(
            "bandwidth='likelihood_cv' is for proportional rates only: an additive part has no "
            "partial likelihood. Use 'covariate_cv'."
        )
    # The criterion rewards any bandwidth that understates the mean at risk, so it tends to an
    # extreme one. Both extremes are kept to rates at which the estimate is consistent.
    subjects, half = len(model.records.ids), _period(exposure) / 2
    narrowest, widest = max(narrowest, half * subjects ** (-1 / 2)), half * subjects ** (-1 / 3)
    fold = _folds(model, exposure)
    # All candidates must score the same events, so each needs visits in its own fold.
    needed = MARGIN * exposure.needed_bandwidths(fold)
    narrowest = max(narrowest, np.quantile(np.minimum(needed, widest), 0.95))
    pilot = model.with_bandwidth(narrowest).solve()
    data, everyone = pilot.system.data, pilot.system.units.weight
    scored = pad(needed <= narrowest, len(data.events.cell), dtype=np.float64)
    units = make_units(model.sample.weights, fold, len(everyone))
    scores = np.zeros((len(units.present), len(pilot.theta)))
    by_cluster = np.unique(model.sample.codes, return_index=True)[1]
    np.add.at(scores, fold[by_cluster], pilot.scores[: len(by_cluster)])
    loss, losses = model.on_vector(bound(_held_out_loss, model.equation)), {}
    for bandwidth in _candidates(narrowest, widest, "likelihood_cv"):
        data = model.with_bandwidth(bandwidth).exposure.lay_out().data
        # The pilot's root and Jacobian are close enough to start every refit.
        system = pilot.system._replace(data=data, units=units)
        nearby = dataclasses.replace(pilot, system=system, scores=scores)
        losses[bandwidth] = leave_one_out(
            nearby, Quantity(loss, (data, everyone, scored), 1), FOLD_TOLERANCE
        ).sum()
    curve = pd.Series(losses).dropna()
    if curve.empty or not scored.any():
        raise ConvergenceError(
            "The model cannot be fitted and scored in all ten folds. Use bandwidth='covariate_cv', "
            "or give a number."
        )
    return curve
