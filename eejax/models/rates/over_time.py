"""A coefficient as a function of time, from its scaled Schoenfeld residuals."""

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Numbers
from eejax.data.tables.table import is_name
from eejax.data.tables.times import requested_times
from eejax.equations.residuals import Smooth, schoenfeld, smoothed_schoenfeld
from eejax.inference.quantities import Quantity, evaluate
from eejax.inference.stages import bound
from eejax.models.rates.model import RateModel
from eejax.results.description import Description, Section, TimeAxis
from eejax.results.estimate import Estimate
from eejax.results.solved import SolvedEquation
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few, require_count, require_memory, suggest
from eejax.runtime.layouts import RateData
from eejax.runtime.padding import bucket, pad

DEFAULT_TIMES = 50  # enough for a spline of a few knots to look smooth in a plot


def coefficient(model: RateModel, term: str) -> str:
    """Its name, which may be given as that of a term with no other."""
    terms = model.exposure.terms
    if not is_name(term) or term not in (*terms.names, *terms.members):
        raise DataError(f"There is no coefficient {term!r:.60}. {suggest(term, terms.names)}")
    if term not in terms.names and len(terms.members[term]) > 1:
        raise DataError(f"{term!r} has several coefficients. Name one: {few(terms.members[term])}.")
    return term if term in terms.names else terms.members[term][0]


def _data(model: RateModel) -> RateData:
    if model.exposure.terms.additive:
        raise DataError(
            "Schoenfeld residuals need a model without additive terms, which also act between "
            "events. To see whether an effect changes with time, use check().plot(term=...)."
        )
    return model.with_paths("A Schoenfeld residual").data


def residuals(model: RateModel, solved: SolvedEquation) -> pd.DataFrame:
    data, process, names = _data(model), model.exposure.process, model.exposure.terms.names
    function, time = model.on_vector(bound(schoenfeld, model.equation)), process.events.time
    quantity = Quantity(function, (data, model.at_events(data)), len(time) * len(names))
    values = evaluate(solved.solution, quantity).reshape(len(time), -1)
    keys = [pd.Index(time, name="time"), model.records.ids[process.event_subject]]
    if (types := process.groups.types) is not None:
        keys.append(types[process.event_group % len(types)])
    table = pd.DataFrame(values, pd.MultiIndex.from_arrays(keys), names)
    return table.iloc[np.argsort(time, kind="stable")]


def _knots(time: NDArray, count: int) -> NDArray:
    require_count("df", count)
    distinct = np.unique(time)
    if len(distinct) < 2:
        raise DataError("All events are at one time, so no change with time can be seen.")
    if not 2 <= count <= len(distinct):
        raise DataError(
            f"df must be from 2 to the number of distinct event times, {len(distinct):,}, but is "
            f"{count:,}. Pass df=2 for a straight line."
        )
    knots = np.quantile(time, shares := np.linspace(0, 1, count))
    return knots if (np.diff(knots) > 0).all() else np.quantile(distinct, shares)


def effect(
    model: RateModel,
    solved: SolvedEquation,
    fit: Description,
    term: str,
    times: Numbers | None,
    df: int,
) -> Estimate:
    from scipy.interpolate import CubicSpline

    data, name, events = _data(model), coefficient(model, term), model.exposure.process.events
    knots, terms = _knots(events.time, df), model.exposure.terms
    first, last, tolerance = knots[0], knots[-1], model.records.tolerance
    time = np.linspace(first, last, DEFAULT_TIMES) if times is None else requested_times(times)
    if time.min() < first - tolerance or time.max() > last + tolerance:
        raise DataError(
            f"Only the events show an effect, and they lie from {first:g} to {last:g}. Choose "
            "times between those."
        )
    size = 4.0 * df * (len(events.time) + len(time) + df)
    require_memory(size, f"A spline with df={df:,}", "Lower df")
    spline = CubicSpline(knots, np.eye(df), bc_type="natural")
    smooth = Smooth(
        at_events=model.at_events(data),
        chosen=1.0 * (np.array(terms.names) == name),
        basis=pad(spline(events.time), len(data.events.cell)),
        points=pad(spline(time), bucket(len(time), "points")),
    )
    ratio, label = fit.sections[-1].ratio, terms.labels[name].words
    words = f"natural spline with {df} knots, through the scaled Schoenfeld residuals"
    about = Description(
        f"The coefficient {name} over time: {fit.title}",
        (("Curve", words), *fit.facts),
        axis=f"{f'Log {ratio}' if ratio else 'Coefficient'} ({label})",
        sections=(Section("", slice(None), ratio),),
        chosen_times=times is not None,
        time=TimeAxis(unit=model.records.clock.known_unit, origin=min(first, 0.0)),
    )
    function = model.on_vector(bound(smoothed_schoenfeld, model.equation))
    quantity = Quantity(function, (data, smooth), len(time))
    # Every event counts towards each point, so a table has no counts up to its time.
    return Estimate(solved, quantity, pd.Index(time, name="time"), about)._with(sample=None)
