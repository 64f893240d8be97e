"""Reading traced programs (jaxprs), and taking them apart.

`walk` is the one loop over a program, whether to run it or to analyse it. `downstream` and
`upstream` follow dependence through any list of steps.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from eejax.runtime.jax_internals import (
    JaxprEqn,
    Literal,
    ShapedArray,
    TracedProgram,
    Var,
    bind,
    constants_of,
    rebuilt,
    unclosed,
)

Atom: TypeAlias = Var | Literal
T = TypeVar("T")

COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# Operations whose further operands are positions, with the places of those that are values.
LOOKUPS = {"gather": (0,), "dynamic_slice": (0,), "scatter-add": (0, 2), "scatter": (0, 2)}
LOOKUPS |= dict.fromkeys(("take", "add_up", "sum_in_ranges", "spread"), (0,))
PLACEMENTS = ("sharding", "out_sharding")  # settings that change no value
FIXED_POINT = "eejax_fixed_point"
EFFECT = "effect"  # stands for what an operation such as a print makes, which is always wanted

_places = operator.attrgetter("operands", "results")


def walk(
    program: TracedProgram,
    inputs: Iterable[T],
    apply: Callable[[JaxprEqn, list[T]], Iterable[T]],
    constant: Callable[[Any, Atom], T] = lambda value, _: value,
    eqns: Sequence[JaxprEqn] | None = None,
) -> list[T]:
    """Evaluate a program, or only `eqns` of it, on values of any kind: abstract interpretation.

    `apply` gives an operation's results from its operands, and `constant` the value that stands
    for a literal or a captured array.
    """
    jaxpr = unclosed(program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, constants_of(program), strict=True):
        known[variable] = constant(value, variable)

    def read(atoms: Sequence[Atom]) -> list[T]:
        return [constant(x.val, x) if isinstance(x, Literal) else known[x] for x in atoms]

    for eqn in jaxpr.eqns if eqns is None else eqns:
        known.update(zip(eqn.outvars, apply(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def downstream(
    steps: Iterable[T],
    sources: Iterable[Any],
    passes: Callable[[T, set[Any]], bool] = lambda *_: True,
    ends: Callable[[T], Any] = _places,
) -> set[Any]:
    """The sources, and all that is made from them by steps that pass them on.

    `passes` is also shown what has been reached. `ends` gives a step's operands and its results.
    """
    reached = set(sources)
    for step in steps:
        operands, results = ends(step)
        if not reached.isdisjoint(operands) and passes(step, reached):
            reached.update(results)
    return reached


def upstream(
    steps: Sequence[T], wanted: Iterable[Any], ends: Callable[[T], Any] = _places
) -> tuple[list[T], set[Any]]:
    """The steps that are needed to make the wanted values, and those values with all they read."""
    read, needed = set(wanted), []
    for step in reversed(steps):
        operands, results = ends(step)
        if not read.isdisjoint(results):
            needed.append(step)
            read.update(operands)
    return needed[::-1], read


def _variables(atoms: Sequence[Atom]) -> list[Atom]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _ends(eqn: JaxprEqn) -> tuple[list[Atom], list[Any]]:
    return _variables(eqn.invars), [*eqn.outvars, EFFECT] if eqn.effects else eqn.outvars


def type_of(variable: Atom) -> jax.ShapeDtypeStruct:
    assert isinstance(variable.aval, ShapedArray)
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def shape_of(atom: Atom | None) -> tuple[int, ...]:
    """Also for what is no array, such as the token of an effect."""
    return getattr(getattr(atom, "aval", None), "shape", ())


def is_real(atom: Atom) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), np.inexact)


def scan_layout(eqn: JaxprEqn) -> tuple[int, int]:
    """How many operands of a scan are not taken by rows, and how many of those are its state.

    They are told by their shapes, since the settings that say so differ between versions of JAX.
    """

    def whole(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
        pairs = zip(outside, inside, strict=True)
        return sum(len(shape_of(a)) == len(shape_of(b)) for a, b in pairs)

    body = unclosed(eqn.params["jaxpr"])
    return whole(eqn.invars, body.invars), whole(eqn.outvars, body.outvars)


def inner_programs(eqn: JaxprEqn) -> Iterator[TracedProgram]:
    """Those that an operation holds, such as the body of a loop."""
    for setting in eqn.params.values():
        for item in setting if isinstance(setting, tuple | list) else (setting,):
            if hasattr(item, "eqns"):
                yield item


def with_inner_programs(
    eqn: JaxprEqn, change: Callable[[TracedProgram], TracedProgram]
) -> dict[str, Any]:
    """An operation's settings, with `change` applied to each program among them."""

    def changed(setting: Any) -> Any:
        if hasattr(setting, "eqns"):
            return change(setting)
        if not isinstance(setting, tuple) or not any(hasattr(x, "eqns") for x in setting):
            return setting
        items = [changed(x) for x in setting]
        return type(setting)(*items) if hasattr(setting, "_fields") else tuple(items)

    return {name: changed(setting) for name, setting in eqn.params.items()}


def update_of(eqn: JaxprEqn) -> TracedProgram | None:
    """If the operation is `ee.fixed_point`, its update: a program of the same operands."""
    if eqn.primitive.name != "custom_jvp_call":
        return None
    calls = (x for x in eqn.params["call_jaxpr"].eqns if x.params.get("name") == FIXED_POINT)
    return next((x.params["jaxpr"] for x in calls), None)


def nested_programs(program: TracedProgram) -> Iterator[TracedProgram]:
    """A traced program and all the programs inside it."""
    yield program
    for eqn in program.eqns:
        for part in inner_programs(eqn):
            yield from nested_programs(part)


def captured_arrays(program: TracedProgram) -> list[Any]:
    """Also those of the programs inside it."""
    return [x for part in nested_programs(program) for x in constants_of(part)]


def eqns_within(eqns: Sequence[JaxprEqn]) -> list[JaxprEqn]:
    """These operations, and those of the programs inside them."""
    return [*eqns, *(x for eqn in eqns for part in inner_programs(eqn) for x in all_eqns(part))]


def all_eqns(program: TracedProgram) -> list[JaxprEqn]:
    return eqns_within(program.eqns)


def split_eqns(
    program: TracedProgram, sources: Sequence[Atom]
) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The operations that depend on these variables, and the others."""
    reached = downstream(program.eqns, sources, ends=_ends)
    dependent, independent = [], []
    for eqn in program.eqns:
        if reached.isdisjoint(_variables(eqn.invars)):
            independent.append(eqn)
        else:
            dependent.append(eqn)
    return dependent, independent


def part_of(
    program: TracedProgram, eqns: list[JaxprEqn], inputs: Sequence[Atom], outputs: Sequence[Atom]
) -> Callable[..., Any]:
    """Some of a program's operations, as a function of these inputs."""
    part = rebuilt(program, eqns=eqns, invars=inputs, outvars=outputs)
    return functools.partial(run_inlined, part)


def run_inlined(program: TracedProgram, *inputs: Any) -> list[Any]:
    """Run it without the jit around each jnp function, which is slow to differentiate and batch."""

    def apply(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if eqn.primitive.name == "jit":
            return run_inlined(eqn.params["jaxpr"], *operands)
        return bind(eqn, operands)

    return walk(program, inputs, apply, eqns=_needed(program)[0])


def _needed(program: TracedProgram) -> tuple[list[JaxprEqn], set[Atom]]:
    return upstream(program.eqns, [*_variables(unclosed(program).outvars), EFFECT], _ends)


def without_dead_code(program: TracedProgram) -> TracedProgram:
    return rebuilt(program, eqns=_needed(program)[0])


def inputs_read(program: TracedProgram) -> list[bool]:
    """For each input, whether the result can depend on it."""
    read = _needed(program)[1]
    return [variable in read for variable in unclosed(program).invars]


def used_as_amount(program: TracedProgram, place: int) -> bool:
    """Whether an input reaches the result other than through a comparison or as a position."""

    def apply(eqn: JaxprEqn, reached: list[bool]) -> list[bool]:
        name = eqn.primitive.name
        if name == "jit" and any(reached):
            return walk(eqn.params["jaxpr"], reached, apply, lambda *_: False)
        amounts = () if name in COMPARISONS else LOOKUPS.get(name, range(len(reached)))
        return [any(reached[k] for k in amounts)] * len(eqn.outvars)

    sources = [k == place for k in range(len(unclosed(program).invars))]
    return any(walk(program, sources, apply, lambda *_: False))
