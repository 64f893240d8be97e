"""A rate model's curves, averaged over the subjects as if all had been in each arm."""

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import arrange
from eejax.data.events.records import Records
from eejax.data.events.timeline import in_each_group, thin_times
from eejax.data.tables.arguments import Numbers
from eejax.data.tables.table import Table, is_name
from eejax.data.tables.times import requested_times
from eejax.equations.rates import Population, standardised_chances, standardised_counts
from eejax.equations.survival import MarginalMean, Subdistribution
from eejax.inference.quantities import Quantity, where_drawn
from eejax.inference.stages import bound
from eejax.models.arms import arms_of, in_arm
from eejax.models.common import GAPS, NUMBERED, Footing, curve_index, support_at, without_events
from eejax.models.rates.model import RateModel
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.results.solved import SolvedEquation
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, at_most, collect_warnings, few, require_memory, warn
from eejax.runtime.layouts import RateData
from eejax.runtime.padding import bucket, pad, pad_indices

TIMES_OF_CHANCES = 50  # by default, since the work grows with their square
AMONG_THE_LIVING = (
    "This is the count expected of someone who does not die, which is more than the mean count in "
    "everyone. For that, use fit_marginal_mean."
)


def curve_words(
    records: Records, *, baseline: bool, marginal: bool
) -> tuple[str, str, tuple[str, ...]]:
    """The title, the axis and the notes of a baseline or a prediction."""
    notes = (GAPS,) if records.has_gaps.any() else ()
    if records.leaves_at_events and not marginal:
        return "Baseline" if baseline else "Cumulative hazard", "Cumulative hazard", (NUMBERED,)
    if records.died is not None and not marginal:
        words = f"{'Baseline cumulative' if baseline else 'Cumulative'} rate among the living"
        return words, words, (AMONG_THE_LIVING, *notes)
    if baseline:
        return "Baseline mean", "Baseline mean count", notes
    return "Expected count", "Expected count", notes


def standardised(
    model: RateModel, solved: SolvedEquation, fit: Description, column: str, times: Numbers | None
) -> Estimate:
    records, terms, chosen = model.records, model.exposure.terms, times is not None
    # Ghosh and Lin's curves are means, even if no subject can have two events.
    if of_chances := records.leaves_at_events and type(model.equation) is not MarginalMean:
        _require_one_outcome(model)
    table, own = _fixed_covariates(model)
    levels, strata = _arms(model, table, own, column)
    marginal, jumps = isinstance(model.equation, MarginalMean), model.exposure.process.events.time
    most = (TIMES_OF_CHANCES,) * 2 if of_chances else ()
    time = thin_times(jumps, *most) if times is None else requested_times(times)
    shape = len(levels), terms.groups.type_count, len(time)
    size = 4.0 * len(terms.source) * len(table) + 10.0 * terms.groups.size * len(time)
    size += of_chances * 10.0 * len(table) * len(time)
    what = f"Everyone in each level of {column!r}"
    require_memory(shape[0] * shape[1] * size, what, "Merge levels, or ask for fewer times")
    unreached = _unreached(model, strata, time, marginal).ravel()
    points = np.arange(unreached.size) if chosen else np.flatnonzero(~unreached)
    if not len(points):
        raise DataError("A stratum's follow-up ends before the first event. Merge strata.")
    arm, kind, step = np.unravel_index(points, shape)

    # A curve rests on everybody, unless each arm has its own baseline.
    own_arm = np.argmax(strata == own, axis=0)
    apart = column in model.strata.names
    process = arrange(records, *((own_arm[records.intervals.subject], levels) if apart else ()))
    support = support_at(records, process, arm * apart * shape[1] + kind, time[step])
    footing = Footing(support, model.sample, chosen_times=chosen, allows_for_death=marginal)
    if (late := unreached[points] & ~footing.unknown).any():
        warn(
            f"The follow-up of some stratum does not reach time {at_most(time[step[late]].min())}, "
            "so the mean over all is NaN from there. Choose earlier times, or merge strata."
        )
    footing.unknown = footing.unknown | late

    mean = standardised_chances if of_chances else standardised_counts
    function = model.on_vector(bound(mean, model.equation))
    quantity = Quantity(function, _lay_out(model, table, levels, strata, time, points), len(points))
    if apart:
        quantity = where_drawn(quantity, np.arange(len(table)), own_arm, arm)
    _, axis, notes = curve_words(records, baseline=False, marginal=marginal)
    if of_chances:
        axis, notes = "Probability of the event", ()
    question = f"What would the {axis.lower()} be, had everyone been in each level of {column}?"
    about = Description(
        f"Standardised {axis.lower()}: {fit.title}",
        (("Question", question), *fit.facts),
        notes=notes,
        axis=axis,
        positive=terms.additive == 0,
        ceiling=1.0 if of_chances else np.inf,
        steps=not (chosen or terms.additive) and len(np.unique(jumps)) == len(time),
        doubts=None if terms.additive else without_events(support, chosen_times=chosen),
    )
    about = footing.over_time(about, 0.0, flat=not (terms.additive or unreached.any()))
    types = [] if terms.groups.types is None else [(kind, terms.groups.types)]
    index = curve_index([(arm, levels), *types], support.time)
    return Estimate(solved, quantity, index, footing.marked(about))


def _require_one_outcome(model: RateModel) -> None:
    """Only then does a hazard give a probability."""
    records = model.records
    if model.exposure.terms.groups.types is not None:
        raise DataError(
            "Each type or number of event has a hazard here, which alone gives no probability. Use "
            "predict() for the cumulative hazards, or fit events.by_event_number(1)."
        )
    eventless = np.bincount(records.event_subject, minlength=len(records.ids)) == 0
    if (records.dead & eventless).any() and not isinstance(model.equation, Subdistribution):
        raise DataError(
            "Deaths compete with the event, so its hazard alone gives no probability. Use "
            "ee.fit_incidence, or fit events.with_death_as_event().by_event_number(1)."
        )


def _fixed_covariates(model: RateModel) -> tuple[Table, NDArray]:
    """A row for each subject, and their strata."""
    records, exposure = model.records, model.exposure
    rows, own = exposure.process.intervals, np.zeros(len(records.ids), np.intp)
    own[rows.subject] = stratum = rows.group // exposure.terms.groups.type_count
    subject, _, raw = model.rows()
    first = np.zeros((len(own), raw.shape[1]))
    first[subject] = raw
    names = np.array([name for design in exposure.terms.designs for name in design.names])
    changing = names[(raw != first[subject]).any(axis=0)].tolist()
    changing += sorted(model.strata.names) * bool((own[rows.subject] != stratum).any())
    if changing:
        raise DataError(
            f"marginal() needs covariates and strata that stay fixed, but {few(changing)} changes "
            "during follow-up, and its course in another arm is unknown. Fit with the values at "
            "entry, or use predict() for chosen covariates."
        )
    variables = dict.fromkeys(
        x for design in exposure.terms.designs for x in design.formula.variables
    )
    return records.fixed_table(variables, "marginal()"), own


def _arms(model: RateModel, table: Table, own: NDArray, column: str) -> tuple[pd.Index, NDArray]:
    """The levels, and the stratum that each subject would have in each, as (levels, subjects)."""
    designs, parts = model.exposure.terms.designs[:2], model.strata.parts
    in_terms = [x for x in designs if is_name(column) and column in x.levels]
    part = next((x for x in parts if is_name(column) and x.levels.name == column), None)
    if part is None:
        design = in_terms[0] if in_terms else designs[bool(designs[1].names)]
        levels = arms_of(design, table, column, "column", "predict()")
        return levels, np.tile(own, (len(levels), 1))
    if part.namesake is not None:
        raise DataError(
            f"The strata were computed from column {column!r} and kept its name, so it could mean "
            "either. Fit with the Series under a name of its own, from .rename()."
        )
    levels = arms_of(in_terms[0], table, column, "column", "predict()") if in_terms else part.levels
    arm = levels.map(str).get_indexer(part.levels.map(str))[part.codes]
    others = np.column_stack([0 * arm, *(x.codes for x in parts if x is not part)])
    rest = np.unique(others, axis=0, return_inverse=True)[1].ravel()
    strata = np.full((len(levels), rest.max() + 1), -1)
    strata[arm, rest] = np.arange(len(arm))
    if (strata < 0).any():
        raise DataError(
            f"Some of the other strata lack a level of {column!r}, so their subjects have no "
            f"baseline in it. Merge strata, or make {column!r} a term."
        )
    return levels, strata[:, rest[own]]


def _unreached(model: RateModel, strata: NDArray, time: NDArray, marginal: bool) -> NDArray:
    """(levels, types, times): where a baseline that the mean needs is unknown."""
    process = model.exposure.process
    support = support_at(model.records, process, *in_each_group(process.groups.size, time))
    with collect_warnings():  # the points of the mean are warned of instead
        unknown = support.unknown(allows_for_death=marginal, chosen_times=False)
    unknown = unknown.reshape(-1, process.groups.type_count, len(time))
    return np.array([unknown[np.unique(used)].any(axis=0) for used in strata])


def _lay_out(
    model: RateModel,
    table: Table,
    levels: pd.Index,
    strata: NDArray,
    time: NDArray,
    points: NDArray,
) -> tuple[RateData, Population]:
    terms, groups = model.exposure.terms, model.exposure.terms.groups
    read = in_each_group(groups.size, time + model.records.tolerance)
    data, cells, _ = model.exposure.lay_out(read)
    raw = np.stack([terms.encode(in_arm(table, levels, k)) for k in range(len(levels))])
    arm, subject, kind = np.indices((*strata.shape, groups.type_count)).reshape(3, -1)
    group, size = strata[arm, subject] * groups.type_count + kind, bucket(len(arm), "rows")
    curves = np.arange(len(read[0]), dtype=np.int32).reshape(-1, groups.type_count, len(time))
    return data, Population(
        covariates=terms.pack(subject, raw[arm, subject], group, size),
        slot=pad(arm * groups.size + group, size, fill=len(levels) * groups.size, dtype=np.int32),
        readings=cells.readings(*read),
        curves=np.tile(curves, (len(levels), 1, 1, 1)),
        points=pad_indices(points, bucket(len(points), "points")),
    )
