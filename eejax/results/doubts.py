"""The checks that every estimate passes through, for errors that a derivative cannot give."""

import dataclasses

import numpy as np
import pandas as pd

from eejax.core.errors import few, warn
from eejax.fitting.differences import Differenced
from eejax.inference.influence import Linearisation
from eejax.inference.nearby import jumping
from eejax.results.description import Description
from eejax.results.no_events import NoEvents, without_variation
from eejax.results.report import spell
from eejax.tracing.traced import is_piecewise

TIED = (
    "The equation jumps by several standard errors at once, as it does with heavy ties. Its "
    "sandwich then reflects the gaps between them, and is rough. "
    "Break the ties with a little noise."
)


def about_jumps(names: list[str]) -> str:
    return (
        f"The standard error of {few(names)} is wrong: a comparison, sign, rounding or sort makes "
        "jumps that its derivative misses. Use bootstrap(), with a scheme that refits. If they "
        "are in the equation, solver=ee.solvers.Secant() gives the right sandwich too."
    )


def with_doubts(about: Description, linear: Linearisation, index: pd.Index) -> Description:
    """Warn of values that jump or that show no variation, and describe them so."""
    solution = linear.solution
    equation, inverse = solution.system.equation, solution.inverse
    functions = (linear.quantity.function, *(() if solution.policy.secant else (equation,)))
    if is_piecewise(functions):
        # Differences have allowed for the equation's own jumps, so no step is taken with it.
        fit = (
            solution.system,
            solution.theta,
            inverse * (not solution.policy.secant),
            solution.influence,
        )
        if (jumps := jumping(*fit, linear.quantity)).any():
            warn(note := about_jumps([spell(label) for label in index[jumps]]))
            about = dataclasses.replace(about, notes=(*about.notes, note))
    if isinstance(equation, Differenced) and equation.tied:
        warn(TIED)
        about = dataclasses.replace(about, notes=(*about.notes, TIED))
    if (constant := without_variation(linear)).any():
        known = about.no_events or NoEvents.nowhere(len(index))
        about = dataclasses.replace(about, no_events=known.also(constant))
    if about.no_events is not None:
        about.no_events.warn(index, np.isnan(about.known(linear.value)))
    return about
