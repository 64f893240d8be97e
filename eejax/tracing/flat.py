"""A traced program as one list of steps, on values that are known by their places.

The body of a loop or a branch is listed once, between links that stand for the flow into and out
of it. So an analysis reads straight through, and `run` puts the loops back.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import Array
from eejax.runtime.jax_internals import JaxprEqn, TracedProgram, bind, is_from_jax, unclosed
from eejax.runtime.programs import (
    downstream,
    inner_programs,
    run_inlined,
    scan_layout,
    shape_of,
    type_of,
    update_of,
    upstream,
    walk,
)

Values: TypeAlias = dict[int, Any]  # by place

CALLS, CONTROLS = ("jit", "closed_call", "checkpoint", "remat2"), ("scan", "while", "cond")
TALLY = -1  # the place of a value that steps may update, which leaves loops too
FEW = 10  # entries; so few are picked by hand, and are not a sample or its codes


@dataclasses.dataclass(frozen=True, order=True)
class Step:
    """An operation. It is equal to the step of the same number in another trace of its program."""

    number: int
    eqn: JaxprEqn = dataclasses.field(compare=False)
    operands: list[int] = dataclasses.field(compare=False)  # places in the list of values
    results: list[int] = dataclasses.field(compare=False)
    written: JaxprEqn = dataclasses.field(compare=False)  # it, or the JAX function that holds it
    # For the link to one row of a scanned array, the place of that row's number.
    turn: int | None = dataclasses.field(compare=False, default=None)

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    @property
    def kind(self) -> str:
        """NumPy's letter for the type of its last result. `jax.debug.print` has none."""
        dtypes = [None, *(getattr(x.aval, "dtype", None) for x in self.eqn.outvars)]
        return getattr(dtypes[-1], "kind", "")

    def read(self, values: Values) -> list[Any]:
        return [values[place] for place in self.operands]

    def run(self, values: Values) -> list[Any]:
        return bind(self.eqn, self.read(values))


Apply: TypeAlias = Callable[[Step, Values], list[Any]]  # `Step.run`, or something in its place


class Body(NamedTuple):
    inputs: list[int]  # what is carried, then for a scan its rows and their number
    items: "list[Step | Control]"
    results: list[int]


class Control(NamedTuple):
    """A loop or a branch, as it is run."""

    eqn: JaxprEqn
    operands: list[int]
    outputs: list[int]
    results: range  # all the places that it makes, also in its bodies
    bodies: list[Body]
    carried: range  # among the operands


def _is_users(eqn: JaxprEqn, written: JaxprEqn) -> bool:
    """Calls are opened, and so are loops and branches, unless JAX's own functions made them."""
    return eqn.primitive.name in CALLS or (eqn.primitive.name in CONTROLS and eqn is written)


class Flat:
    """The first places are those of the inputs. `enters(eqn, written)` says what is opened."""

    def __init__(
        self, program: TracedProgram, enters: Callable[[JaxprEqn, JaxprEqn], bool] = _is_users
    ) -> None:
        self.shapes = [shape_of(x) for x in unclosed(program).invars]
        self.constants: Values = {}
        self.steps: list[Step] = []
        self.items: list[Step | Control] = []  # what is run: the steps outside loops, and the loops
        self.carried: dict[int, tuple[int, int]] = {}  # a state's places after a turn and after all
        self._enters = enters
        self.results = self._read(program, range(len(self.shapes)), None)

    def _place(self, atom: Any) -> int:
        self.shapes.append(shape_of(atom))
        return len(self.shapes) - 1

    def _constant(self, value: Any, atom: Any) -> int:
        self.constants[len(self.shapes)] = value
        return self._place(atom)

    def _add(
        self, eqn: JaxprEqn, operands: list[int], written: JaxprEqn, turn: int | None = None
    ) -> Step:
        results = [self._place(x) for x in eqn.outvars]
        self.steps.append(Step(len(self.steps), eqn, operands, results, written, turn))
        return self.steps[-1]

    def _read(self, program: TracedProgram, inputs: Sequence[int], call: Any) -> list[int]:
        """`call` is that of the outermost JAX function that holds this program, if any does."""

        def apply(eqn: JaxprEqn, operands: list[int]) -> list[int]:
            name, written, update = eqn.primitive.name, call or eqn, update_of(eqn)
            if name == "convert_element_type" and type_of(eqn.invars[0]) == type_of(eqn.outvars[0]):
                return operands
            repeats = update is not None and len(unclosed(update).invars) == len(operands)
            bodies = [] if repeats or not self._enters(eqn, written) else _bodies(eqn)
            if bodies and name in CONTROLS:
                return self._read_control(eqn, operands, bodies, call)
            if bodies:  # JAX reuses the trace of its own function, with its first caller's lines
                jaxs = name == "jit" and is_from_jax(bodies[0])
                return self._read(bodies[0], operands, written if jaxs else call)
            self.items.append(step := self._add(eqn, operands, written))
            # One more update changes neither a fixed point nor its derivatives, and shows its work.
            if repeats:
                return self._read(update, [*step.results, *operands[1:]], call)
            return step.results

        return walk(program, inputs, apply, self._constant)

    def _read_control(
        self, eqn: JaxprEqn, operands: list[int], programs: list[TracedProgram], call: Any
    ) -> list[int]:
        name, inner = eqn.primitive.name, unclosed(programs[0])
        outer, first, turn = self.items, len(self.shapes), self._place(None)

        def link(atom: Any, sources: list[int], turn: int | None = None) -> Step:
            copy = eqn.replace(primitive=jax.lax.copy_p, outvars=[atom], params={})
            return self._add(copy, sources, call or eqn, turn)

        skipped, end = len(operands) - len(inner.invars), len(operands)
        count = len(eqn.outvars) * (name == "while")
        if name == "scan":
            end, count = scan_layout(eqn)
        carried = range(end - count, end)
        links = [
            link(inner.invars[k - skipped], [operands[k]], None if k in carried else turn)
            for k in range(carried.start, len(operands))
        ]
        inputs, bodies = [x.results[0] for x in links], []
        for program in programs:
            self.items = []
            ends = self._read(program, [*operands[skipped : carried.start], *inputs], call)
            bodies.append(Body([*inputs, turn], self.items, ends))
        choice = operands[:1] * (name == "cond")
        results = [
            link(atom, [*(body.results[k] for body in bodies), *choice]).results[0]
            for k, atom in enumerate(eqn.outvars)
        ]
        for state, after, last in zip(links[:count], bodies[0].results, results, strict=False):
            state.operands.append(after)
            self.carried[state.results[0]] = after, last
        made = range(first, len(self.shapes))
        self.items = [*outer, Control(eqn, operands, results, made, bodies, carried)]
        return results

    def users(
        self, first: Iterable[int], passes: Callable[[Step, set[int]], bool] = lambda *_: True
    ) -> tuple[list[Step], set[int]]:
        """The steps that read these places, directly or as others pass them on, and all reached."""
        reached = downstream(self.forward, first, passes)
        return [step for step in self.steps if not reached.isdisjoint(step.operands)], reached

    @property
    def forward(self) -> list[Step]:
        """The steps for a forward analysis: twice, if a loop's state flows back to its start."""
        return self.steps * (2 if self.carried else 1)

    def run(self, given: Values, places: Iterable[int], apply: Apply = Step.run) -> Values:
        """Work out these places. Those that lie outside loops are among the values returned.

        A loop's state that is among the given keeps its start, and takes the type that is given.
        """
        items = upstream(self.items, places)[0]
        return self._run(items, {TALLY: ()} | self.constants | given, apply)

    def _run(self, items: list[Step | Control], values: Values, apply: Apply) -> Values:
        for item in items:
            if isinstance(item, Control):
                results, values[TALLY] = self._run_control(item, values, apply)
                values.update(zip(item.outputs, results, strict=True))
            else:
                values.update(zip(item.results, apply(item, values), strict=True))
        return values

    def _run_control(self, control: Control, values: Values, apply: Apply) -> tuple[list[Any], Any]:
        eqn, places, _, _, (first, *_), carried = control
        operands = [as_type(values[x], y.aval) for x, y in zip(places, eqn.invars, strict=True)]
        types = [
            jax.typeof(values.get(x, operands[k]))
            for k, x in zip(carried, first.inputs, strict=False)
        ]
        start = list(map(as_type, operands[carried.start :], types)), values[TALLY]
        types += [x.aval for x in eqn.outvars[len(carried) :]]

        def run(state: Any, rows: Sequence[Any] = (), body: Body = first) -> Any:
            own = dict(zip(body.inputs, [*state[0], *rows], strict=False)) | {TALLY: state[1]}
            own = self._run(body.items, values | own, apply)
            return list(map(as_type, (own[x] for x in body.results), types)), own[TALLY]

        def turn(state: Any, rows: Sequence[Any]) -> Any:
            found, tally = run(state, rows)
            return (found[: len(carried)], tally), found[len(carried) :]

        def going(state: Any) -> Array:
            own = operands[: eqn.params["cond_nconsts"]]
            return run_inlined(eqn.params["cond_jaxpr"], *own, *state[0])[0]

        if eqn.primitive.name == "cond":
            branches = [lambda body=body: run(start, (), body) for body in control.bodies]
            return jax.lax.switch(operands[0], branches)
        if eqn.primitive.name == "while":
            return jax.lax.while_loop(going, run, start)
        rows = [*operands[carried.stop :], np.arange(eqn.params["length"])]
        (state, tally), stacked = jax.lax.scan(turn, start, rows, reverse=eqn.params["reverse"])
        return [*state, *stacked], tally


def as_type(value: Any, kind: Any) -> Any:
    """A whole number may have been made a real one."""
    if jax.typeof(value).dtype == kind.dtype:
        return value
    return jnp.asarray(value if kind.dtype.kind == "f" else jnp.round(value), kind.dtype)


def _bodies(eqn: JaxprEqn) -> list[TracedProgram]:
    """A while loop under vmap stays closed, since its members stop at different turns."""
    if eqn.primitive.name != "while":
        return list(inner_programs(eqn))
    batched = type_of(unclosed(eqn.params["cond_jaxpr"]).outvars[0]).ndim
    return [] if batched else [eqn.params["body_jaxpr"]]
