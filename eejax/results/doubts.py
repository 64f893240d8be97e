"""The checks that every estimate passes through, for errors that a derivative cannot give."""

import dataclasses

import numpy as np
import pandas as pd

from eejax.inference import quantities
from eejax.inference.carriers import PROFILE, carried_by_few
from eejax.inference.influence import Linearisation
from eejax.results.description import Description
from eejax.results.no_events import NoEvents, without_variation
from eejax.results.report import spell
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import few, warn
from eejax.solvers.nearby import faults
from eejax.solvers.system import System
from eejax.tracing.traced import is_piecewise, is_users

JUMPS = (
    "a comparison, sign, rounding or sort makes jumps that a derivative misses. Use bootstrap(), "
    "which refits."
)
FLAT = (
    "it is flat at the estimate, as at a bound or beyond a threshold, so its sandwich is 0. "
    "Report the value before it is cut."
)
IRREGULAR = (
    "it rests on a parameter that is at a bound, or that moves by jumps, as does a lasso's "
    "coefficient near 0, or a quantile of heavy ties or of few rows. bootstrap() shows how it "
    "varies."
)


def with_doubts(
    about: Description, linear: Linearisation, index: pd.Index, clusters: pd.Index
) -> Description:
    """Mark the values that have no sandwich or that show no variation, and warn of them."""
    irregular, units = np.zeros(len(index), bool), linear.solution.system.units
    # A value for each unit, such as a trimmed weight, is not read for its limits.
    quiet = len(index) >= np.count_nonzero(units.weight)
    for where, reason in _without_sandwich(linear):
        if (new := where & ~irregular & ~np.isnan(about.known(linear.value))).any() and not quiet:
            names = few([spell(label) for label in index[new]])
            warn(f"The standard error, limits and p-value of {names} are NaN: {reason}")
        irregular |= where
    about = dataclasses.replace(about, irregular=irregular if irregular.any() else None)
    thin, carriers = carried_by_few(linear.solution, linear.quantity)
    known = about.no_events or NoEvents.nowhere(len(index))
    if (new := thin & ~known.where & ~np.isnan(about.known(linear.value))).any():
        about = dataclasses.replace(about, no_events=(known := known.also(new, expected=True)))
        if not quiet or linear.quantity.function is quantities.read_off:
            many = is_users(linear.solution.system.equation) and int(new.sum()) > 2
            warn(
                f"The estimate of {few([spell(x) for x in index[new]])} rests almost wholly on one "
                f"or two clusters (among {few(clusters[carriers])}), so it has no valid standard "
                "error, and its limits and p-value are NaN. Merge the rare level with another, or "
                f"remove the term; if it is a number, look for an outlier.{f' {PROFILE}' * many}"
            )
    if (constant := without_variation(linear) & ~irregular).any():
        about = dataclasses.replace(about, no_events=known.also(constant))
    if about.no_events is not None:
        about.no_events.warn(index, np.isnan(about.known(linear.value)))
    return about


def _without_sandwich(linear: Linearisation) -> list[tuple[NDArray, str]]:
    solution, quantity, found = linear.solution, linear.quantity, []
    if solution.irregular:
        slopes = quantities.slopes(solution, quantity)
        found.append((np.asarray(slopes[:, list(solution.irregular)].any(axis=1)), IRREGULAR))
    if is_piecewise(quantity.function):
        system = System(quantity.function, quantity.data, solution.system.units)
        jumps, flat = (
            x[: quantity.size] for x in faults(system, solution.theta, solution.influence)
        )
        found += [(jumps, JUMPS), (flat, FLAT)]
    return found
