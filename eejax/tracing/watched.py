"""A program that is run again with its hazards watched.

To learn whether an answer that JAX made up matters, it is run with another answer in its place,
so a value that the function masks afterwards raises no alarm.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import Array
from eejax.runtime.jax_internals import RULES, JaxprEqn, TracedProgram, bind, is_from_jax, unclosed
from eejax.tracing.flat import CALLS, CONTROLS, TALLY, Flat, Step, Values
from eejax.tracing.hazards import NOTHING, Hazard, name_of
from eejax.tracing.uses import FEW, keeps_codes, users


@dataclasses.dataclass(unsafe_hash=True)
class Watched:
    """Those with equal keys share compiled programs. The hazards look into the same functions."""

    key: Hashable
    hazards: tuple[Hazard, ...]
    program: TracedProgram = dataclasses.field(compare=False)

    def __post_init__(self) -> None:
        self._flat = flat = Flat(self.program, functools.partial(_enters, self.hazards[0]))
        codes = set(range(len(unclosed(self.program).invars)))
        codes |= {x for x in flat.constants if math.prod(flat.shapes[x]) > FEW}
        codes = users(flat, codes, keeps_codes)[1]
        self._sites = {
            number: hazard
            for number, step in enumerate(flat.steps)
            for hazard in self.hazards
            if hazard.is_at(step.eqn) and (not hazard.of_codes or step.operands[0] in codes)
        }
        self.sites = [(flat.steps[number], hazard) for number, hazard in self._sites.items()]

    def _watched(self, number: int) -> list[int]:
        step = self._flat.steps[number]
        return [step.operands[k] for k in self._sites[number].watched(step.eqn)]

    def _wanted(self) -> list[int]:
        """A site inside a loop needs the loop to run."""
        outside, steps = {x for x in self._flat.items if isinstance(x, int)}, self._flat.steps
        own = (self._watched(k) if k in outside else steps[k].results for k in self._sites)
        return [place for places in own for place in places]

    def reads(self, inputs: int) -> bool:
        """Whether the reports depend on so many of the first inputs."""
        return not self._flat.needed_for(self._wanted())[1].isdisjoint(range(inputs))

    def reports(self, inputs: Sequence[Array]) -> Array:
        """For each site, the offending number, or NOTHING."""

        def note(number: int, values: Values) -> None:
            operands = [values[x] for x in self._watched(number)]
            found = self._sites[number].report(self._flat.steps[number].eqn, *operands)
            worst = jnp.maximum(values[TALLY][number], found).astype(float)
            values[TALLY] = values[TALLY] | {number: worst}

        def apply(number: int, values: Values) -> list[Any]:
            if number in self._sites and number not in self._flat.items:
                note(number, values)
            return _plain(self._flat.steps[number], values)

        nothing = {TALLY: dict.fromkeys(self._sites, np.array(NOTHING))}
        values = self._flat.run(dict(enumerate(inputs)) | nothing, self._wanted(), apply)
        for number in (x for x in self._sites if x in self._flat.items):
            note(number, values)
        return jnp.array([values[TALLY][x] for x in self._sites], float)

    def results(self, inputs: Sequence[Array], changed: Array) -> list[Array]:
        """With other answers at the sites where `changed` is true."""

        def apply(number: int, values: Values) -> list[Any]:
            found = _plain(step := self._flat.steps[number], values)
            if number not in self._sites:
                return found
            others = self._sites[number].otherwise(step.eqn, *(values[x] for x in step.operands))
            own = changed[list(self._sites).index(number)]
            return [jnp.where(own, *x) for x in zip(others, found, strict=True)]

        values = self._flat.run(dict(enumerate(inputs)), self._flat.results, apply)
        return [values[x] for x in self._flat.results]


def _enters(hazard: Hazard, eqn: JaxprEqn, _: JaxprEqn) -> bool:
    if eqn.primitive.name == "jit" and is_from_jax(eqn.params["jaxpr"]):
        return hazard.enters(name_of(eqn)) and not hazard.is_at(eqn)
    return eqn.primitive.name in (*CALLS, *RULES, *CONTROLS)


def _plain(step: Step, values: Values) -> list[Any]:
    return bind(step.eqn, [values[x] for x in step.operands])
