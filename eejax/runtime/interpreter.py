"""A jaxpr interpreter: a traced program as a list of NumPy calls.

It is ready hundreds of times sooner than XLA's. On the way it inlines calls, folds constants and
eliminates common subexpressions, and it estimates the time that a run will take.
"""

import contextvars
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from eejax.runtime import factorisations, indexing, operations
from eejax.runtime.arrays import NDArray
from eejax.runtime.jax_internals import JaxprEqn, Literal, TracedProgram, unclosed
from eejax.runtime.operations import VIEWS, Operation, Shape, Types, Unknown
from eejax.runtime.programs import PLACEMENTS, Atom, downstream, scan_layout, upstream, walk
from eejax.runtime.settings import float64

RULES = operations.RULES | indexing.RULES | factorisations.RULES
# Operations that only run another program, and the setting that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
SCAN_SETTINGS = {"jaxpr", "length", "reverse", "unroll", "linear", "_split_transpose"}
SCAN_SETTINGS |= {"num_consts", "num_carry", "ft_in", "ft_out"}  # the shapes say the same
TYPES = {np.dtype(code) for code in ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f8"]}

# Time is estimated, not measured, so that a script takes the same way each time it is run.
# These are Python's part of a call, one entry of an array, and one multiplication in BLAS.
OPERATION_SECONDS, ENTRY_SECONDS, MULTIPLICATION_SECONDS = 3e-6, 1e-9, 1e-10
# Passes over their arrays, or as long as so many take. Other operations make one.
PASSES = dict.fromkeys(("pow", "spread", "sum_in_ranges"), 5) | {"polygamma": 250}
PASSES |= dict.fromkeys(("cos", "erf", "erfc", "sin"), 10)
PASSES |= dict.fromkeys(("digamma", "erf_inv", "lgamma"), 20)
USUAL_ITERATIONS = 6  # of a while loop
LARGEST_FOLDED = 10_000  # entries of a constant that is worked out once and kept

# It is told the seconds of each turn that a loop takes beyond the estimate, and may raise.
on_overrun: contextvars.ContextVar[Callable[[float], None]] = contextvars.ContextVar("on_overrun")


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


def interpreted(program: TracedProgram) -> Routine:
    """Raises `Unknown` if any operation is."""
    types = [_type(x).dtype for x in unclosed(program).invars]
    reader = _Reader(len(types))
    with np.errstate(all="ignore"):
        results = reader.read(program, range(len(types)))
    return Routine(types, reader.start, reader.calls, results)


class _Reader:
    """It flattens nested programs, works out constants, and shares repeated operations."""

    def __init__(self, arguments: int) -> None:
        self.start: list[Any] = [None] * arguments  # None, or a constant
        self.calls: list[Call] = []
        self._seen: dict[Hashable, list[int]] = {}

    def _new_place(self, constant: NDArray | None = None) -> int:
        self.start.append(constant)
        return len(self.start) - 1

    def _constant(self, value: Any, atom: Atom) -> int:
        """Equal literals share a place, so that the operations on them can be shared too."""
        value = np.asarray(value, _type(atom).dtype)
        if not isinstance(atom, Literal):
            return self._new_place(value)
        key = (value.dtype, value.shape, value.tobytes())
        if key not in self._seen:
            self._seen[key] = [self._new_place(value)]
        return self._seen[key][0]

    def read(self, program: TracedProgram, inputs: Sequence[int]) -> list[int]:
        """Add a program's operations, given its inputs' places. Returns those of its results."""
        return walk(program, inputs, self._read_eqn, self._constant)

    def _read_eqn(self, eqn: JaxprEqn, operands: list[int]) -> list[int]:
        if eqn.effects:
            raise Unknown
        name = eqn.primitive.name
        if name in CALLS:
            return self.read(eqn.params[CALLS[name]], operands)
        if name == "custom_linear_solve":  # its other programs are for derivatives
            sizes = eqn.params["const_lengths"]
            own = operands[sizes.matvec + sizes.vecmat :][: sizes.solve]
            return self.read(eqn.params["jaxprs"].solve, own + operands[sum(sizes) :])
        if name == "call_hi_primitive":
            return self.read(_expanded(eqn), operands)
        if name == "platform_index":  # the branch for a CPU suits XLA's loops, not Python's
            if None not in eqn.params["platforms"]:
                raise Unknown
            return [self._new_place(np.asarray(eqn.params["platforms"].index(None), np.int32))]
        if name == "cond" and (which := self.start[operands[0]]) is not None:
            return self.read(eqn.params["branches"][which], operands[1:])
        if name in indexing.LINEAR_RULES:
            indices = zip(eqn.invars[1:], operands[1:], strict=True)
            totals = _type(eqn.outvars[0]).shape if "size" in eqn.params else None
            operands = [operands[0], *(self._positions(*x, totals) for x in indices)]
        key = (name, *operands, *eqn.params.items())
        if key not in self._seen:
            self._seen[key] = self._add_call(eqn, operands)
        return self._seen[key]

    def _positions(self, indices: Atom, place: int, totals: Shape | None) -> int:
        """The place of these indices as `as_positions` prepares them, which is done only once."""
        key = ("positions", place, totals)
        if key not in self._seen:
            self._seen[key] = [self._new_place()]
            operation = functools.partial(indexing.as_positions, totals=totals)
            seconds = OPERATION_SECONDS + ENTRY_SECONDS * _type(indices).size
            self.calls.append(Call(operation, [place], self._seen[key], False, seconds))
        return self._seen[key][0]

    def _add_call(self, eqn: JaxprEqn, operands: list[int]) -> list[int]:
        name, constants = eqn.primitive.name, [self.start[place] for place in operands]
        operation, seconds = CONTROL.get(name, _array_call)(eqn)
        small = name in VIEWS or all(_type(x).size <= LARGEST_FOLDED for x in eqn.outvars)
        several = eqn.primitive.multiple_results
        if small and name not in CONTROL and all(x is not None for x in constants):
            found = operation(*constants)
            return [self._new_place(value) for value in (found if several else [found])]
        results = [self._new_place() for _ in eqn.outvars]
        self.calls.append(Call(operation, operands, results, several, seconds))
        return results


def _type(variable: Any) -> Any:
    if getattr(variable.aval, "dtype", None) not in TYPES:
        raise Unknown
    return variable.aval


@float64
def _expanded(eqn: JaxprEqn) -> TracedProgram:
    """Newer JAX keeps some functions, such as searchsorted, whole until it compiles them."""
    whole = eqn.params["_prim"]
    arguments = jax.tree.unflatten(whole.in_tree, [_type(x) for x in eqn.invars])
    return jax.make_jaxpr(whole.expand)(*arguments)


def _array_call(eqn: JaxprEqn) -> tuple[Operation, float]:
    """An operation in NumPy, and an estimate of its seconds. So too for each of `CONTROL`."""
    name = eqn.primitive.name
    if name not in RULES:
        raise Unknown
    types = Types([_type(x) for x in eqn.invars], _type(eqn.outvars[0]))
    settings = {k: x for k, x in eqn.params.items() if x is not None and k not in PLACEMENTS}
    try:
        operation = RULES[name](types, **settings)
    except TypeError as error:
        raise Unknown from error
    if name in factorisations.RULES and not types.operands[0].size:
        raise Unknown
    return operation, OPERATION_SECONDS + _work(name, types, settings)


def _work(name: str, types: Types, settings: dict[str, Any]) -> float:
    """The seconds that an operation takes beyond Python's part."""
    if name in VIEWS or not types.operands:
        return 0.0
    shape = types.operands[0].shape
    if name == "dot_general":
        summed = math.prod(shape[axis] for axis in settings["dimension_numbers"][0][0])
        return (MULTIPLICATION_SECONDS * summed + ENTRY_SECONDS) * types.result.size
    one_pass = ENTRY_SECONDS * max(x.size for x in (*types.operands, types.result))
    if name in factorisations.RULES:
        return min(shape[-2:]) * (OPERATION_SECONDS + one_pass)
    if name == "sort":
        return math.log2(1 + shape[settings["dimension"]]) * one_pass * len(types.operands)
    return one_pass * PASSES.get(name, 1)


def _cond(eqn: JaxprEqn) -> tuple[Operation, float]:
    branches = [interpreted(branch) for branch in eqn.params["branches"]]

    def run(which: NDArray, *operands: NDArray) -> list[NDArray]:
        return branches[min(max(int(which), 0), len(branches) - 1)].run(*operands)

    return run, max(branch.seconds for branch in branches)


def _while(eqn: JaxprEqn) -> tuple[Operation, float]:
    going, body = (interpreted(eqn.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    split = eqn.params["cond_nconsts"]
    fixed = split + eqn.params["body_nconsts"]
    seconds = going.seconds + body.seconds

    def run(*operands: NDArray) -> list[NDArray]:
        state = list(operands[fixed:])
        for turns in itertools.count():
            unfinished = going.run(*operands[:split], *state)[0]
            if not unfinished.any():
                break
            if turns >= USUAL_ITERATIONS and (report := on_overrun.get(None)):
                report(seconds)
            new = body.run(*operands[split:fixed], *state)
            if not unfinished.all():  # under vmap, each member of the batch stops by itself
                pairs = zip(new, state, strict=True)
                new = [np.where(unfinished.T, after.T, before.T).T for after, before in pairs]
            state = new
        return state

    return run, USUAL_ITERATIONS * seconds


def _scan(eqn: JaxprEqn) -> tuple[Operation, float]:
    program, length = eqn.params["jaxpr"], eqn.params["length"]
    if not length or not SCAN_SETTINGS.issuperset(eqn.params):
        raise Unknown
    body, (whole, carried) = interpreted(program), scan_layout(eqn)
    order = slice(None, None, -1 if eqn.params["reverse"] else 1)

    def run(*operands: NDArray) -> list[NDArray]:
        state, rows = list(operands[whole - carried : whole]), []
        for k in range(length)[order]:
            found = body.run(
                *operands[: whole - carried], *state, *(x[k] for x in operands[whole:])
            )
            state = found[:carried]
            rows.append(found[carried:])
        return [*state, *(np.stack(column) for column in zip(*rows[order], strict=True))]

    return run, length * body.seconds


CONTROL = {"cond": _cond, "scan": _scan, "while": _while}
