"""Running a list of NumPy calls, with each value let go after its last use."""

import copy
import functools
from typing import Any, NamedTuple

import numpy as np

from eejax.arrays import NDArray
from eejax.execution.operations import Operation


class Step(NamedTuple):
    operation: Operation
    operands: list[int]  # places in the list of values
    results: list[int]
    several: bool  # the operation returns a list
    seconds: float


class Routine:
    """Steps on a list of values that starts with the arguments. `seconds` is an estimate."""

    def __init__(
        self, types: list[np.dtype], start: list[Any], steps: list[Step], results: list[int]
    ) -> None:
        self._types, self._start, self._results = types, start, results
        needed, kept = set(results), []
        for step in reversed(steps):
            if not needed.isdisjoint(step.results):
                kept.append((step, set(step.operands) - needed))
                needed.update(step.operands)
        self._steps = kept[::-1]  # each with the values that are not used after it
        self.seconds = sum(step.seconds for step, _ in kept)

    @np.errstate(all="ignore")
    def __call__(self, *arguments: Any) -> list[NDArray]:
        return [np.array(x, order="C") for x in self.run(*map(np.asarray, arguments, self._types))]

    def run(self, *arguments: NDArray) -> list[NDArray]:
        values = [*arguments, *self._start[len(arguments) :]]
        for (operation, operands, results, several, _), finished in self._steps:
            found = operation(*[values[place] for place in operands])
            if several:
                for place, value in zip(results, found, strict=True):
                    values[place] = value
            else:
                values[results[0]] = found
            for place in finished:
                values[place] = None
        return [values[place] for place in self._results]

    @functools.cached_property
    def _halves(self) -> tuple["Routine", "Routine"]:
        """The steps that do not depend on the first argument, and those that do."""
        varying, fixed, others = {0}, [], []
        for step, _ in self._steps:
            if varying.isdisjoint(step.operands):
                fixed.append(step)
            else:
                others.append(step)
                varying.update(step.results)
        shared = {*self._results, *(x for step in others for x in step.operands)} - varying
        return (
            Routine(self._types, self._start, fixed, sorted(shared)),
            Routine(self._types[:1], self._start, others, self._results),
        )

    @np.errstate(all="ignore")
    def holding(self, *others: Any) -> "Routine":
        """What is left to do when all arguments but the first are known."""
        once, remainder = self._halves[0], copy.copy(self._halves[1])
        found = once.run(*map(np.asarray, (0, *others), self._types))
        known = dict(zip(once._results, found, strict=True))
        remainder._start = [known.get(place) for place in range(len(self._start))]
        return remainder
