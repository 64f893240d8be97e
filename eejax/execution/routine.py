"""Running a list of NumPy calls, with each value let go after its last use."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from eejax.arrays import NDArray
from eejax.execution.operations import Operation

REUSED_BYTES = 16_000_000
# NumPy copies broadcast rows that are short beside its buffer, which only pays for very short ones.
BUFFER_ENTRIES = 1024


class Step(NamedTuple):
    operation: Operation
    operands: list[int]  # places in the list of values
    results: list[int]
    several: bool  # the operation returns a list
    seconds: float


def _needed(steps: list[Step], results: Iterable[int]) -> list[Step]:
    places, kept = set(results), []
    for step in reversed(steps):
        if not places.isdisjoint(step.results):
            kept.append(step)
            places.update(step.operands)
    return kept[::-1]


def _getter(places: list[int]) -> Callable[[list[Any]], Any]:
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class _Stage:
    """Steps that work in place on a list of values. Those in `kept` are read afterwards."""

    def __init__(self, steps: list[Step], kept: Iterable[int]) -> None:
        self.seconds, self.read, self._steps = sum(x.seconds for x in steps), set(kept), []
        for operation, operands, results, several, _ in reversed(steps):
            finished = tuple(set(operands) - self.read)
            self._steps.append((operation, _getter(operands), results, several, finished))
            self.read.update(operands)
        self._steps.reverse()

    def __call__(self, values: list[Any]) -> list[Any]:
        for operation, operands, results, several, finished in self._steps:
            if several:
                for place, value in zip(results, operation(*operands(values)), strict=True):
                    values[place] = value
            else:
                values[results[0]] = operation(*operands(values))
            for place in finished:
                values[place] = None
        return values


@functools.cache
def _reuse_freed_memory() -> None:
    """Until glibc has freed one large block, it hands small ones back to the system at once.

    Asking for them again took a fifth of a small fit's time. This block is never written to.
    """
    np.empty(REUSED_BYTES, np.uint8)


def _packed(value: NDArray) -> NDArray:
    """A column of a table is quicker to read many times from a copy."""
    return value if value.flags.forc or 0 in value.strides else value.copy("K")


class Routine:
    """Steps on a list of values that starts with the arguments. `seconds` is an estimate."""

    def __init__(
        self, types: list[np.dtype], start: list[Any], steps: list[Step], results: list[int]
    ) -> None:
        self.types, self.start, self.results = types, start, results
        self._steps = _needed(steps, results)
        self.seconds = sum(step.seconds for step in self._steps)
        _reuse_freed_memory()

    def __len__(self) -> int:
        return len(self._steps)

    @np.errstate(all="ignore")  # which also puts the buffer's size back
    def __call__(self, *arguments: Any) -> list[NDArray]:
        np.setbufsize(BUFFER_ENTRIES)
        return [np.array(x, order="C") for x in self.run(*map(np.asarray, arguments, self.types))]

    def run(self, *arguments: NDArray) -> list[NDArray]:
        values = self._whole([*arguments, *self.start[len(arguments) :]])
        return [values[place] for place in self.results]

    @functools.cached_property
    def _whole(self) -> _Stage:
        return _Stage(self._steps, self.results)

    def _stages(self, varying: Iterable[int], groups: list[list[int]]) -> list[_Stage]:
        """The steps free of the `varying` arguments, then what each group of results adds."""
        reached, fixed = set(varying), []
        for step in self._steps:
            if reached.isdisjoint(step.operands):
                fixed.append(step)
            else:
                reached.update(step.results)
        parts, taken = [fixed], set(map(id, fixed))
        for group in groups:
            parts.append([step for step in _needed(self._steps, group) if id(step) not in taken])
            taken.update(map(id, parts[-1]))
        stages: list[_Stage] = []
        for part in reversed(parts):
            stages.insert(0, _Stage(part, stages[0].read if stages else self.results))
        return stages

    @functools.cached_property
    def stages_of_series(self) -> list[_Stage]:
        return self._stages([0], [[place] for place in self.results])

    def as_loop_body(self, fixed: int) -> Callable[..., Callable[..., list[NDArray]]]:
        """Given the first `fixed` arguments, it does once what depends on them alone."""
        count = len(self.types)
        before, inside = self._stages(range(fixed, count), [self.results])

        def prepare(*constants: NDArray) -> Callable[..., list[NDArray]]:
            known = before([*constants, *self.start[fixed:]])

            def turn(*others: NDArray) -> list[NDArray]:
                values = inside([*known[:fixed], *others, *known[count:]])
                return [values[place] for place in self.results]

            return turn

        return prepare


class Series:
    """Calls of a routine that differ in the first argument alone.

    `spend` is told the seconds of each piece of work, and how many calls it stands for.
    """

    def __init__(
        self, routine: Routine, others: list[Any], spend: Callable[[float, int], None]
    ) -> None:
        self._routine, self._spend = routine, spend
        fixed, *self._stages = routine.stages_of_series
        arguments = list(map(np.asarray, (0, *others), routine.types))
        values = self._take(fixed, [*arguments, *routine.start[len(arguments) :]])
        self._known: list[Any] = [None] * len(values)
        for place in self._stages[0].read:
            if values[place] is not None:
                self._known[place] = _packed(values[place])

    @np.errstate(all="ignore")
    def _take(self, stage: _Stage, values: list[Any], calls: int = 0) -> list[Any]:
        np.setbufsize(BUFFER_ENTRIES)
        self._spend(stage.seconds, calls)
        return stage(values)

    def __call__(self, first: Any) -> Callable[[int], NDArray]:
        """A function that works out a result, given its number, and those before it."""
        values, done = [np.asarray(first, self._routine.types[0]), *self._known[1:]], 0

        def result(number: int) -> NDArray:
            nonlocal done
            while done <= number:
                self._take(self._stages[done], values, calls=int(done == 0))
                done += 1
            return np.array(values[self._routine.results[number]], order="C")

        return result
