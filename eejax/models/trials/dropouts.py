"""Reference-based imputation of the events after dropping out, and its tipping point."""

import dataclasses
import functools
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Axes, ColumnSpec, FormulaSpec, Label, Missing, Numbers
from eejax.data.tables.values import complete_labels
from eejax.engine.solve import solve_system
from eejax.equations.counts import (
    Completed,
    Counts,
    Dropouts,
    completed_score,
    fitted_means,
    further_means,
    profile_rates,
)
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.influence import Linearisation
from eejax.inference.leverage import Widened
from eejax.inference.quantities import Quantity, linear_in_theta
from eejax.inference.stages import join
from eejax.inference.weights import resolve_seed
from eejax.models.common import counts
from eejax.models.trials.counts import UNDERDISPERSED, CountModel, count_grid, warn_of_changing_rate
from eejax.models.trials.horizons import HorizonSpec, read_horizon
from eejax.resampling.refit import in_each_set
from eejax.results.description import Description
from eejax.results.estimate import Estimate, Weights
from eejax.results.pooling import Imputed, Pooled
from eejax.results.report import spell
from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import (
    ConvergenceError,
    DataError,
    counted,
    require_choice,
    require_count,
    require_memory,
)
from eejax.runtime.padding import pad
from eejax.solvers.solution import Part, Policy, Solution
from eejax.solvers.system import System

Assumption: TypeAlias = Literal["jump_to_reference", "copy_reference", "at_random"]

ASSUMPTIONS = {
    "jump_to_reference": "a dropout has the reference arm's rate from then on (jump to reference)",
    "copy_reference": "a dropout has had the reference arm's rate all along (copy reference)",
    "at_random": "a dropout goes on at their own arm's rate (missing at random)",
}
MOST_DELTAS, LARGEST_DELTA = 100, 1000.0
LARGEST_COUNT = 1e5  # that is imputed; the likelihood's time grows with it
QUESTION = "What is the rate ratio up to the horizon, had the living all been followed that far?"
WHO_IS_IMPUTED = (
    "Every living subject whose follow-up ends before their horizon counts as a dropout, also one "
    "whose trial closed before it."
)
ANY_RATE = (
    "The imputed counts rest on a constant rate too. fit_rates lets it change, and gives the ratio "
    "if dropping out is at random."
)
CONDITIONAL_MEANS = (
    "These errors are those of repeated sampling. Under a reference-based assumption, Rubin's "
    "rules give larger ones: for those, pass imputations=."
)
RUBIN = (
    "These errors are Rubin's. Under a reference-based assumption, they are larger than those of "
    "repeated sampling: for those, leave out imputations=."
)


def _by_arm(tidy: pd.DataFrame) -> dict[Label, pd.DataFrame]:
    """Each arm's rows in the order of delta. A single arm has no label."""
    if tidy.index.nlevels == 1:
        return {None: tidy.sort_index()}
    return {arm: x.droplevel(0).sort_index() for arm, x in tidy.groupby(level=0, sort=False)}


def _tipping_point(rows: pd.DataFrame) -> float | None:
    """The first delta whose limits no longer lie below 1, if those of an earlier one do."""
    reached = rows.index[rows.conf_high >= 1]  # which a limit that is NaN has not
    return float(reached[0]) if len(reached) and rows.conf_high.iloc[0] < 1 else None


def _tipping_notes(tidy: pd.DataFrame) -> list[str]:
    return [
        f"The 95% limits{'' if arm is None else f' of {spell(arm)}'} first reach 1 at delta = "
        f"{point:g}, among the deltas that were tried."
        for arm, rows in _by_arm(tidy).items()
        if (point := _tipping_point(rows)) is not None
    ]


def _plot(ax: Axes | None, tidy: pd.DataFrame, alpha: float) -> Axes:
    from eejax.results.plots import diagnostics

    arms = _by_arm(tidy)
    return diagnostics.tipping(ax, arms, [_tipping_point(x) for x in arms.values()], alpha)


class _Plan(NamedTuple):
    """What both ways of completing the counts start from."""

    model: CountModel
    solution: Solution  # of the negative binomial, on what was seen
    dropouts: Dropouts
    completed: Counts  # what was seen, with the offset of the completed time
    treated: NDArray  # (subjects,) outside the reference arm
    contrasts: NDArray  # (other arms, terms) each arm's columns less the reference's
    deltas: NDArray
    labels: pd.Index  # of the ratios: by arm if there are several, and by delta

    def ratios(self, *, dispersion: bool) -> Quantity:
        """Of the regressions for all deltas, one after another, which may end in a dispersion."""
        rows = np.pad(self.contrasts, ((0, 0), (0, int(dispersion))))
        logs = np.concatenate([np.kron(np.eye(len(self.deltas)), row) for row in rows])
        return Quantity(profile_rates, (logs, np.zeros(len(logs))), len(logs))


def impute_dropouts(
    events: EventData,
    formula: FormulaSpec,
    *,
    treatment: str,
    horizon: HorizonSpec,
    assume: Assumption = "jump_to_reference",
    delta: Numbers = 1,
    imputations: int | None = None,
    seed: int | None = None,
    cluster: ColumnSpec | None = None,
    missing: Missing = "raise",
    weights: Weights | None = None,
) -> Estimate | Pooled:
    """The treatment's rate ratio, once the counts of those who left early are completed.

    A negative binomial model is fitted to the counts up to the horizon. It gives the distribution
    of each living dropout's further count, given the count that was seen. The dead keep their own
    time at risk. `plot()` of the result shows the ratio against `delta`, and marks where its
    limits reach 1. The ratios are labelled by delta, and by arm if there are several.

    Args:
        events: The data. Event types are pooled.
        formula: Covariates that do not change, with the treatment among them, in no interaction.
        treatment: Its column. The reference is its first level, unless the formula sets another.
        horizon: The planned end of follow-up: a number, if it is the same time after entry for all;
            a column with each subject's own, as times or dates; or the date on which the trial
            closed. Later events are left out.
        assume: After dropping out, a subject has the reference arm's rate (`"jump_to_reference"`);
            or has had it all along (`"copy_reference"`); or keeps their own arm's (`"at_random"`).
        delta: One or more factors on the further rate, outside the reference arm.
        imputations: By default each count gets its conditional mean, a Poisson regression follows,
            and nothing is random. With a number, the parameters and then the counts are drawn so
            many times, and negative binomial fits are pooled. That result is like `pool`'s.
        seed: For the imputations; by default a fresh one, which the summary gives.
        cluster, weights, missing: As in `fit_counts`.

    Example:
        >>> plan = {"treatment": "treat", "horizon": 300, "delta": [1, 4]}
        >>> ee.impute_dropouts(cgd_events, "treat + age", **plan).params.round(2).to_dict()
        {1.0: 0.37, 4.0: 0.6}
    """
    require_choice("assume", assume, ASSUMPTIONS)
    deltas = _read_deltas(delta)
    if imputations is not None:
        require_count("imputations", imputations, least=2)
        if isinstance(weights, Estimate):
            raise DataError(
                "Rubin's rules would miss the uncertainty of estimated weights. Leave out "
                "imputations=."
            )
    elif seed is not None:
        raise DataError("Without imputations= nothing is random. Leave out seed=, or give both.")
    records = records_of(events, timed=False)
    records.require_all_events("impute_dropouts")
    records.require_recurrences("impute_dropouts", "For hazard ratios, use ee.fit_rates.")
    records, unseen, words = read_horizon(records, horizon)
    sample = Sample.of(records, cluster=cluster, weights=weights, missing=missing)
    model = CountModel.read(sample, formula, None)
    arms = model.levels(treatment, "treatment")
    plan = _plan(model, arms, unseen, assume, deltas)
    about = _describe(plan, arms, words, assume, imputations)
    if imputations is None:
        return _by_conditional_means(plan, about)
    return _by_rubins_rules(plan, about, imputations, resolve_seed(seed))


def _read_deltas(delta: Numbers) -> NDArray:
    given = np.atleast_1d(delta)
    is_numbers = given.dtype.kind in "iuf" and given.ndim == 1 and 0 < len(given) <= MOST_DELTAS
    if not is_numbers or not ((given >= 0) & (given <= LARGEST_DELTA)).all():
        raise DataError(
            f"delta must be up to {MOST_DELTAS} numbers from 0 to {LARGEST_DELTA:g}. Each "
            f"multiplies the rate, so 1 changes nothing; got {delta!r:.60}."
        )
    if len(np.unique(given)) < len(given):
        raise DataError("delta repeats a value. Give each once.")
    return given.astype(np.float64)


def _plan(
    model: CountModel, arms: pd.Index, unseen: pd.Series, assume: Assumption, deltas: NDArray
) -> _Plan:
    records, seen, count = model.records, model.data, len(model.table)
    columns = model.columns_at(arms)
    contrasts = columns[1:, :count] - columns[0, :count]
    if not np.allclose(contrasts, contrasts[:, :1]):
        raise DataError(
            f"{arms.name!r} is in an interaction, so it has no single rate ratio. Leave that term "
            "out, or analyse each subgroup with events.subset()."
        )
    if np.linalg.matrix_rank(contrasts[:, 0]) < len(contrasts):
        raise DataError(
            f"{arms.name!r} has {len(arms)} levels, but the formula takes it for a number, which "
            f"ties their ratios together. Write C({arms.name}), for a ratio of each arm's own."
        )
    time_after = pad(unseen.reindex(records.ids).to_numpy(), len(seen.offset))
    dropouts = Dropouts(
        before=seen._replace(design=columns[0]) if assume == "copy_reference" else seen,
        design_after=seen.design if assume == "at_random" else columns[0],
        time_after=time_after,
    )
    arm = complete_labels(model.table.column(str(arms.name), "treatment"))
    index = pd.Index(deltas, name="delta")
    if len(arms) > 2:
        index = pd.MultiIndex.from_product([arms[1:], index], names=[arms.name, "delta"])
    return _Plan(
        model=model,
        solution=model.solve("negative_binomial"),
        dropouts=dropouts,
        completed=seen._replace(offset=np.log(np.exp(seen.offset) + time_after)),
        treated=pad(np.asarray(arm[1] != arms[0])[arm[0]], len(time_after)),
        contrasts=contrasts[:, 0],
        deltas=deltas,
        labels=index,
    )


def _by_conditional_means(plan: _Plan, about: Description) -> Estimate:
    """Poisson regressions of the completed counts, stacked on the fit that completed them."""
    model, first, slots, deltas = plan.model, plan.solution, len(plan.treated), plan.deltas
    means = Quantity(further_means, plan.dropouts, slots)
    sample, further = model.sample.stack(first, means)
    data = Completed(plan.completed, further, np.where(plan.treated, deltas[:, None], 1.0))
    start, names = np.tile(first.theta[:-1], len(deltas)), model.names[:-1]
    solution = sample.solve(completed_score, data, names * len(deltas), start)
    # However many deltas there are, each ratio comes from one regression, for whose leverages
    # those of the first stand.
    solution = dataclasses.replace(solution, stages=(Part(join([], sample.units)),))
    solved = dataclasses.replace(sample.solved(solution), parameters=len(first.theta))
    return Estimate(solved, plan.ratios(dispersion=False), plan.labels, about)


@compiled()
def _means_of_draws(thetas: Array, data: Dropouts) -> tuple[Array, Array, Array]:
    return jax.vmap(fitted_means, (0, None))(thetas, data)


def _draw_counts(plan: _Plan, imputations: int, seed: int) -> NDArray:
    """The completed counts, as (deltas, imputations, subjects).

    The deltas share their random numbers, so that the ratio changes smoothly from one to the next.
    """
    rng, fit, seen = np.random.default_rng(seed), plan.solution, plan.completed.observed
    covariance, deltas = fit.influence.T @ fit.influence, plan.deltas
    thetas = rng.multivariate_normal(fit.theta, covariance, imputations, method="eigh")
    left = np.flatnonzero(plan.dropouts.time_after)
    k, before, after = map(np.asarray, _means_of_draws(thetas, plan.dropouts))
    size = 1 / np.maximum(k[:, None], 1e-12)
    means = after[:, left] * rng.gamma(size + seen[left], 1 / (size + before[:, left]))
    if not (largest := means.max(initial=0) * max(deltas.max(), 1)) <= LARGEST_COUNT:
        raise DataError(
            f"An imputed count would be about {largest:.3g}. Check the horizon and delta, and "
            "remove any term whose coefficient is barely known; or leave out imputations=."
        )
    completed = np.tile(seen, (len(deltas), imputations, 1))
    further, reached = np.zeros(means.shape, seen.dtype), np.zeros(len(left))
    for position in np.argsort(deltas):
        factor = np.where(plan.treated[left], deltas[position], 1.0)
        further += rng.poisson(means * (factor - reached))
        completed[position][:, left] += further
        reached = factor
    return completed


def _with_counts(data: Counts, observed: Array) -> Counts:
    return data._replace(observed=observed)


def _imputed(plan: _Plan, imputations: int, seed: int) -> tuple[System, Policy, NDArray]:
    """The negative binomial of the completed time, a start at the observed fit, and the counts."""
    fit, sets = plan.solution, _draw_counts(plan, imputations, seed)
    system = fit.system._replace(data=plan.completed._replace(grid=count_grid(sets)))
    return system, dataclasses.replace(fit.policy, starts=(fit.theta,)), sets


def _by_rubins_rules(plan: _Plan, about: Description, imputations: int, seed: int) -> Pooled:
    """A delta's imputed sets are fitted in one batch, which gives each ratio's own variance."""
    fit, slots, deltas, index = plan.solution, len(plan.treated), plan.deltas, plan.labels
    require_memory(
        imputations * (5.0 * slots + len(deltas) * (slots + 20 * len(fit.theta) ** 2)),
        f"{imputations:,} imputations for {counted(len(deltas), 'delta')}",
        "Ask for fewer",
    )
    system, policy, sets = _imputed(plan, imputations, seed)
    rows = np.pad(plan.contrasts, ((0, 0), (0, 1)))
    found = np.stack([in_each_set(system, policy, rows, _with_counts, x) for x in sets], axis=-1)
    if (failed := ~np.isfinite(found).all(axis=(0, 2))).any():
        raise ConvergenceError(
            f"The negative binomial has no fit in {counted(failed.sum(), 'imputed data set')}. Use "
            "smaller deltas or fewer terms, or leave out imputations=."
        )
    logs, errors = found.reshape(2, imputations, len(index))
    ratios = np.exp(logs)
    about = dataclasses.replace(about, facts=(*about.facts, ("Seed", str(seed))))
    # The completed data have the leverages of the observed ones, and about their influences.
    observed = Linearisation(fit, linear_in_theta(np.repeat(rows, len(deltas), axis=0)))
    widened, freedom = Widened(observed).errors_and_freedom()
    errors, factors = ratios * errors, widened / np.sqrt(observed.variance)
    each = functools.partial(_each_imputation, plan, about, imputations, seed)
    return Pooled(index, about, Imputed(ratios, errors, errors * factors, freedom), each)


def _each_imputation(
    plan: _Plan, about: Description, imputations: int, seed: int
) -> list[Estimate]:
    """The batch's fits again, with the covariances between deltas that contrasts of them need."""
    system, policy, sets = _imputed(plan, imputations, seed)
    model, ratios, results = plan.model, plan.ratios(dispersion=True), []
    for completed in sets.swapaxes(0, 1):
        systems = (system._replace(data=_with_counts(system.data, x)) for x in completed)
        solution = join([solve_system(x, policy, model.names) for x in systems], system.units)
        results.append(Estimate(model.sample.solved(solution), ratios, plan.labels, about))
    return results


def _describe(
    plan: _Plan, arms: pd.Index, horizon: str, assume: Assumption, imputations: int | None
) -> Description:
    records, left = plan.model.records, plan.dropouts.time_after
    sizes = dict(counts(plan.model.sample, allows_for_death=False))
    del sizes["Censoring"]
    if records.died is None:
        sizes["Death"] = "not given, so all who left early count as dropouts"
    unseen = left.sum() / np.exp(plan.completed.offset[: len(records.ids)]).sum()
    method = "Poisson on conditional means" if imputations is None else "negative binomial"
    facts = (
        ("Question", QUESTION),
        ("Assumes", f"that {ASSUMPTIONS[assume]}, times delta outside the reference arm"),
        ("Model", f"negative binomial for the unseen counts; then {method}"),
        ("X", plan.model.design.formula.text),
        ("Horizon", horizon),
        (
            "Dropouts",
            f"{np.count_nonzero(left):,}, of whom {np.count_nonzero(left * plan.treated):,} are "
            f"outside the reference arm; {unseen:.1%} of all time is imputed, up to the horizon",
        ),
        *sizes.items(),
    )
    notes = [f"Each ratio is against {arms.name} = {arms[0]}.", WHO_IS_IMPUTED]
    notes += warn_of_changing_rate(plan.model, plan.solution, ANY_RATE)
    notes += [] if assume == "at_random" else [CONDITIONAL_MEANS if imputations is None else RUBIN]
    notes += [UNDERDISPERSED] if plan.solution.theta[-1] <= 0 else []
    about = Description(
        "Imputed dropouts",
        facts,
        tuple(notes),
        axis="Rate ratio",
        compared=arms.name,
        versus=spell(arms[0]),
    )
    return dataclasses.replace(about.on_scale(True), remarks=_tipping_notes, draw=_plot)
