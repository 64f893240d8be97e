"""Reading traced programs (jaxprs), and taking them apart."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax

from eejax.runtime.jax_internals import (
    JaxprEqn,
    Literal,
    ShapedArray,
    TracedProgram,
    Var,
    bind,
    rebuilt,
    unclosed,
)

Atom: TypeAlias = Var | Literal

COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# Operations whose further operands are positions, with the places of those that are values.
LOOKUPS = {"gather": (0,), "dynamic_slice": (0,), "scatter-add": (0, 2), "scatter": (0, 2)}
LOOKUPS |= dict.fromkeys(("take", "add_up", "sum_in_ranges", "spread"), (0,))
PLACEMENTS = ("sharding", "out_sharding")  # settings that change no value
FIXED_POINT = "eejax_fixed_point"


def type_of(variable: Atom) -> jax.ShapeDtypeStruct:
    assert isinstance(variable.aval, ShapedArray)
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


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


def eqns_within(eqns: Sequence[JaxprEqn]) -> list[JaxprEqn]:
    """These operations, and those of the programs inside them."""
    return [*eqns, *(x for eqn in eqns for part in inner_programs(eqn) for x in all_eqns(part))]


def all_eqns(program: TracedProgram) -> list[JaxprEqn]:
    return eqns_within(program.eqns)


def split_eqns(
    program: TracedProgram, sources: Sequence[Atom]
) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The operations that depend on these variables, and the others."""
    reached, dependent, independent = set(sources), [], []
    for eqn in program.eqns:
        if reached.isdisjoint(_variables(eqn.invars)):
            independent.append(eqn)
        else:
            dependent.append(eqn)
            reached.update(eqn.outvars)
    return dependent, independent


def _variables(operands: Sequence[Atom]) -> set[Atom]:
    return {operand for operand in operands if not isinstance(operand, Literal)}


def part_of(
    program: TracedProgram, eqns: list[JaxprEqn], inputs: Sequence[Atom], outputs: Sequence[Atom]
) -> Callable[..., Any]:
    part = rebuilt(program, eqns=eqns, invars=inputs, outvars=outputs)
    return functools.partial(run_inlined, part)


def run_inlined(program: TracedProgram, *inputs: Any) -> list[Any]:
    """Run it without the jit around each jnp function, which is slow to differentiate and batch."""
    jaxpr = unclosed(program)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(variables: Sequence[Atom]) -> list[Any]:
        return [x.val if isinstance(x, Literal) else known[x] for x in variables]

    for eqn in _needed(program)[0]:
        if eqn.primitive.name == "jit":
            results = run_inlined(eqn.params["jaxpr"], *read(eqn.invars))
        else:
            results = bind(eqn, read(eqn.invars))
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _needed(program: TracedProgram) -> tuple[list[JaxprEqn], set[Atom]]:
    """The operations and the variables that the result depends on."""
    variables, eqns = _variables(unclosed(program).outvars), []
    for eqn in reversed(program.eqns):
        if eqn.effects or not variables.isdisjoint(eqn.outvars):
            eqns.append(eqn)
            variables |= _variables(eqn.invars)
    return eqns[::-1], variables


def without_dead_code(program: TracedProgram) -> TracedProgram:
    return rebuilt(program, eqns=_needed(program)[0])


def inputs_read(program: TracedProgram) -> list[bool]:
    """For each input, whether the result can depend on it."""
    read = _needed(program)[1]
    return [variable in read for variable in unclosed(program).invars]


def used_as_amount(program: TracedProgram, place: int) -> bool:
    """Whether an input reaches the result other than through a comparison or as a position."""
    return any(_reached(program, [k == place for k in range(len(unclosed(program).invars))]))


def _reached(program: TracedProgram, sources: Sequence[bool]) -> list[bool]:
    jaxpr = unclosed(program)
    reached = {variable for variable, source in zip(jaxpr.invars, sources, strict=True) if source}

    def flags(operands: Sequence[Atom]) -> list[bool]:
        return [not isinstance(x, Literal) and x in reached for x in operands]

    for eqn in jaxpr.eqns:
        name, operands = eqn.primitive.name, flags(eqn.invars)
        if name in COMPARISONS or not any(operands):
            continue
        if name == "jit":
            results = _reached(eqn.params["jaxpr"], operands)
            reached.update(x for x, result in zip(eqn.outvars, results, strict=True) if result)
        elif any(operands[place] for place in LOOKUPS.get(name, range(len(operands)))):
            reached.update(eqn.outvars)
    return flags(jaxpr.outvars)
