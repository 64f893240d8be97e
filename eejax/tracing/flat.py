"""A traced program as one list of steps, on values that are known by their places.

The body of a loop or a branch is listed once, between links that stand for the flow into and out
of it. So an analysis reads straight through, and `run` puts the loops back.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import Array
from eejax.runtime.jax_internals import JaxprEqn, Literal, TracedProgram, is_from_jax, unclosed
from eejax.runtime.programs import Atom, inner_programs, run_inlined, type_of, update_of

Values: TypeAlias = dict[int, Any]  # by place
Apply: TypeAlias = Callable[[int, Values], list[Any]]  # the results of the step of this number

CALLS, CONTROLS = ("jit", "closed_call", "checkpoint", "remat2"), ("scan", "while", "cond")
TALLY = -1  # the place of a value that steps may update, which leaves loops too


class Step(NamedTuple):
    eqn: JaxprEqn
    operands: list[int]  # places in the list of values
    results: list[int]
    written: JaxprEqn  # it, or the call of JAX's function that holds it
    turn: int | None = None  # for the link to one row of a scanned array, the place of its number

    @property
    def name(self) -> str:
        return self.eqn.primitive.name


class Body(NamedTuple):
    inputs: list[int]  # what is carried, then for a scan its rows and their number
    items: "list[int | Control]"
    results: list[int]


class Control(NamedTuple):
    step: Step
    bodies: list[Body]
    carried: range  # among the operands
    places: range  # all that it makes


def _is_users(eqn: JaxprEqn, written: JaxprEqn) -> bool:
    return eqn.primitive.name in CALLS or (eqn.primitive.name in CONTROLS and eqn is written)


class Flat:
    """The first places are those of the inputs. `enters(eqn, written)` says what is opened."""

    def __init__(
        self, program: TracedProgram, enters: Callable[[JaxprEqn, JaxprEqn], bool] = _is_users
    ) -> None:
        self.shapes = [_shape(x) for x in unclosed(program).invars]
        self.constants: Values = {}
        self.steps: list[Step] = []
        self.items: list[int | Control] = []  # what is run: the steps outside loops, and the loops
        self.carried: dict[int, tuple[int, int]] = {}  # a state's places after a turn and after all
        self._enters = enters
        self.results = self._read(program, range(len(self.shapes)), None)

    def _place(self, atom: Any, constant: Any = None) -> int:
        if constant is not None:
            self.constants[len(self.shapes)] = constant
        self.shapes.append(_shape(atom))
        return len(self.shapes) - 1

    def _read(self, program: TracedProgram, inputs: Sequence[int], call: Any) -> list[int]:
        jaxpr = unclosed(program)
        places = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            places[variable] = self._place(variable, value)

        def read(atoms: Sequence[Any]) -> list[int]:
            return [self._place(x, x.val) if isinstance(x, Literal) else places[x] for x in atoms]

        for eqn in jaxpr.eqns:
            step, update = Step(eqn, read(eqn.invars), [], call or eqn), update_of(eqn)
            repeats = update is not None and len(unclosed(update).invars) == len(eqn.invars)
            bodies = [] if repeats or not self._enters(eqn, step.written) else _bodies(eqn)
            if step.name == "convert_element_type" and type_of(eqn.invars[0]) == type_of(
                eqn.outvars[0]
            ):
                results = step.operands
            elif not bodies:
                results = [self._place(x) for x in eqn.outvars]
                self.items.append(len(self.steps))
                self.steps.append(step._replace(results=results))
            elif step.name in CONTROLS:
                results = self._read_control(step, bodies, call)
            else:  # JAX reuses the trace of its own function, with the lines of the first caller
                jaxs = step.name == "jit" and is_from_jax(bodies[0])
                results = self._read(bodies[0], step.operands, step.written if jaxs else call)
            # One more update changes neither a fixed point nor its derivatives, and shows its work.
            if repeats:
                results = self._read(update, [*results, *step.operands[1:]], call)
            places.update(zip(eqn.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _read_control(self, step: Step, programs: list[TracedProgram], call: Any) -> list[int]:
        eqn, operands, inner = step.eqn, step.operands, unclosed(programs[0])
        outer, first, turn = self.items, len(self.shapes), self._place(None)

        def link(atom: Any, sources: list[int], turn: int | None = None) -> Step:
            copy = eqn.replace(primitive=jax.lax.copy_p, outvars=[atom], params={})
            self.steps.append(Step(copy, sources, [self._place(atom)], step.written, turn))
            return self.steps[-1]

        skipped, end = len(operands) - len(inner.invars), len(operands)
        count = len(eqn.outvars) * (step.name == "while")
        if step.name == "scan":
            end, count = _whole(eqn.invars, inner.invars), _whole(eqn.outvars, inner.outvars)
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
        choice = operands[:1] * (step.name == "cond")
        results = [
            link(atom, [*(body.results[k] for body in bodies), *choice]).results[0]
            for k, atom in enumerate(eqn.outvars)
        ]
        for state, after, last in zip(links[:count], bodies[0].results, results, strict=False):
            state.operands.append(after)
            self.carried[state.results[0]] = after, last
        made = range(first, len(self.shapes))
        self.items = [*outer, Control(step._replace(results=results), bodies, carried, made)]
        return results

    def needed_for(self, places: Iterable[int]) -> tuple[list[int | Control], set[int]]:
        """The items that make these places, and all that they read."""
        wanted, items = set(places), []
        for item in reversed(self.items):
            step = item.step if isinstance(item, Control) else self.steps[item]
            if not wanted.isdisjoint(item.places if isinstance(item, Control) else step.results):
                items.append(item)
                wanted.update(step.operands)
        return items[::-1], wanted

    def run(self, given: Values, places: Iterable[int], apply: Apply) -> Values:
        """With those of these places that lie outside loops.

        A loop's state that is among the given keeps its start, and takes the type that is given.
        """
        return self._run(self.needed_for(places)[0], {TALLY: ()} | self.constants | given, apply)

    def _run(self, items: list[int | Control], values: Values, apply: Apply) -> Values:
        for item in items:
            if isinstance(item, Control):
                results, values[TALLY] = self._run_control(item, values, apply)
                values.update(zip(item.step.results, results, strict=True))
            else:
                values.update(zip(self.steps[item].results, apply(item, values), strict=True))
        return values

    def _run_control(self, control: Control, values: Values, apply: Apply) -> tuple[list[Any], Any]:
        (eqn, places, *_), (first, *_), carried = control.step, control.bodies, control.carried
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

        if control.step.name == "cond":
            branches = [lambda body=body: run(start, (), body) for body in control.bodies]
            return jax.lax.switch(operands[0], branches)
        if control.step.name == "while":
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
    if eqn.primitive.name != "while":
        return list(inner_programs(eqn))
    batched = type_of(unclosed(eqn.params["cond_jaxpr"]).outvars[0]).ndim
    return [] if batched else [eqn.params["body_jaxpr"]]


def _whole(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
    """How many of a scan's operands or results are not taken a row at a time."""
    return sum(len(_shape(a)) == len(_shape(b)) for a, b in zip(outside, inside, strict=True))


def _shape(atom: Any) -> tuple[int, ...]:
    return getattr(getattr(atom, "aval", None), "shape", ())
