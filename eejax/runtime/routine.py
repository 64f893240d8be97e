"""Running a list of NumPy calls, with each value let go after its last use."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from eejax.runtime.arrays import NDArray
from eejax.runtime.operations import Operation
from eejax.runtime.programs import downstream, upstream


class Call(NamedTuple):
    operation: Operation
    operands: list[int]  # places in the list of values
    results: list[int]
    several: bool  # the operation returns a list
    seconds: float


class _Stage:
    """Calls that work in place on a list of values. Those in `kept` are read afterwards."""

    def __init__(self, calls: list[Call], kept: Iterable[int]) -> None:
        self.seconds, self.read, self._calls = sum(x.seconds for x in calls), set(kept), []
        for call in reversed(calls):
            self._calls.append((call, set(call.operands) - self.read))
            self.read.update(call.operands)
        self._calls.reverse()

    @np.errstate(all="ignore")
    def __call__(self, values: list[Any]) -> list[Any]:
        for (operation, operands, results, several, _), finished in self._calls:
            found = operation(*[values[place] for place in operands])
            for place, value in zip(results, found if several else [found], strict=True):
                values[place] = value
            for place in finished:
                values[place] = None
        return values


class Routine:
    """Calls on a list of values that starts with the arguments. `seconds` is an estimate."""

    def __init__(
        self, types: list[np.dtype], start: list[Any], calls: list[Call], results: list[int]
    ) -> None:
        self.types, self.start, self.results = types, start, results
        self._calls = upstream(calls, results)[0]
        self._whole = _Stage(self._calls, results)
        self.seconds = self._whole.seconds

    def __call__(self, *arguments: Any) -> list[NDArray]:
        return [np.array(x, order="C") for x in self.run(*map(np.asarray, arguments, self.types))]

    def run(self, *arguments: NDArray) -> list[NDArray]:
        values = self._whole([*arguments, *self.start[len(arguments) :]])
        return [values[place] for place in self.results]

    @functools.cached_property
    def stages(self) -> list[_Stage]:
        """The calls that are free of the first argument, then what each result adds."""
        reached = downstream(self._calls, [0])
        parts = [[call for call in self._calls if reached.isdisjoint(call.operands)]]
        for result in self.results:
            taken = {id(call) for part in parts for call in part}
            parts.append([x for x in upstream(self._calls, [result])[0] if id(x) not in taken])
        stages: list[_Stage] = []
        for part in reversed(parts):
            stages.insert(0, _Stage(part, stages[0].read if stages else self.results))
        return stages


class Series:
    """Calls of a routine that differ in the first argument alone, as in one solve.

    They share the work that is free of it, and work out a result only when it is asked for. Without
    this, a kernel fit on 2,000 subjects took 140 ms for 88, and Ghosh-Lin on 20,000 166 for 107.
    """

    def __init__(self, routine: Routine, others: list[Any]) -> None:
        fixed, *self._stages = routine.stages
        arguments = list(map(np.asarray, (0, *others), routine.types))
        self._routine, self._known = routine, fixed([*arguments, *routine.start[len(arguments) :]])

    def __call__(self, first: Any) -> Callable[[int], NDArray]:
        """A function that works out a result, given its number, and those before it."""
        values = [np.array(first, self._routine.types[0]), *self._known[1:]]
        found: list[NDArray] = []

        def result(number: int) -> NDArray:
            for place in range(len(found), number + 1):
                self._stages[place](values)
                found.append(np.array(values[self._routine.results[place]], order="C"))
            return found[number]

        return result
