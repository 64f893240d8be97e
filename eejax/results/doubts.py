"""The checks that every estimate passes through, for errors that a derivative cannot give."""

import dataclasses

import pandas as pd

from eejax.core.errors import few, warn
from eejax.inference.influence import Linearisation
from eejax.inference.nearby import jumping
from eejax.results.description import Description
from eejax.results.no_events import NoEvents, without_variation
from eejax.results.report import spell
from eejax.tracing.traced import is_piecewise


def about_jumps(names: list[str]) -> str:
    return (
        f"The standard error of {few(names)} is wrong: a comparison, sign, rounding or sort makes "
        "jumps that its derivative misses. Use bootstrap(), with a scheme that refits, or replace "
        "the indicator by ee.equations.smoothed_indicator."
    )


def with_doubts(about: Description, linear: Linearisation, index: pd.Index) -> Description:
    """Warn of values that jump or that show no variation, and describe them so."""
    solution = linear.solution
    if is_piecewise((solution.system.equation, linear.quantity.function)):
        fit = solution.system, solution.theta, solution.inverse, solution.influence
        if (jumps := jumping(*fit, linear.quantity)).any():
            warn(note := about_jumps([spell(label) for label in index[jumps]]))
            about = dataclasses.replace(about, notes=(*about.notes, note))
    if (constant := without_variation(linear)).any():
        known = about.no_events or NoEvents.nowhere(len(index))
        about = dataclasses.replace(about, no_events=known.also(constant))
    if about.no_events is not None:
        about.no_events.warn(index)
    return about
