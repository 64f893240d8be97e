"""Reading traced programs (jaxprs), and taking them apart."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

# A Jaxpr with or without its constants. Which class is which depends on the version of JAX.
TracedProgram: TypeAlias = Any
Atom: TypeAlias = Var | Literal

# How a JAX that builds its programs otherwise would fail. Rebuilding one only ever saves time.
CHANGED_INTERNALS = (AttributeError, KeyError, TypeError)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
# Steps whose further operands are positions, with the places of those that are values.
LOOKUPS = {"gather": (0,), "dynamic_slice": (0,), "scatter-add": (0, 2), "scatter": (0, 2)}
LOOKUPS |= dict.fromkeys(("take", "add_up", "sum_in_ranges", "spread"), (0,))


def type_of(variable: Atom) -> jax.ShapeDtypeStruct:
    assert isinstance(variable.aval, ShapedArray)
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def _inner_programs(step: JaxprEqn) -> Iterator[TracedProgram]:
    for setting in step.params.values():
        for item in setting if isinstance(setting, tuple | list) else (setting,):
            if hasattr(item, "eqns"):
                yield from nested_programs(item)


def nested_programs(program: TracedProgram) -> Iterator[TracedProgram]:
    """A traced program and all the programs inside it."""
    yield program
    for step in program.eqns:
        yield from _inner_programs(step)


def steps_within(steps: Sequence[JaxprEqn]) -> list[JaxprEqn]:
    """These steps, and those of the programs inside them."""
    return [*steps, *(x for step in steps for part in _inner_programs(step) for x in part.eqns)]


def all_steps(program: TracedProgram) -> list[JaxprEqn]:
    return steps_within(program.eqns)


def split_steps(
    program: TracedProgram, sources: Sequence[Atom]
) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The steps that depend on these variables, and the others."""
    reached, dependent, independent = set(sources), [], []
    for step in program.eqns:
        if reached.isdisjoint(_variables(step.invars)):
            independent.append(step)
        else:
            dependent.append(step)
            reached.update(step.outvars)
    return dependent, independent


def _variables(operands: Sequence[Atom]) -> set[Atom]:
    return {operand for operand in operands if not isinstance(operand, Literal)}


def part_of(
    program: TracedProgram, steps: list[JaxprEqn], inputs: Sequence[Atom], outputs: Sequence[Atom]
) -> Callable[..., Any]:
    names = program.jaxpr.debug_info.with_unknown_names()
    part = program.jaxpr.replace(eqns=steps, invars=inputs, outvars=outputs, debug_info=names)
    return functools.partial(run_inlined, ClosedJaxpr(part, program.consts))


def bind(step: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Take a step again, with these operands."""
    with step.ctx.manager:
        result = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
    return result if step.primitive.multiple_results else [result]


def run_inlined(program: TracedProgram, *inputs: Any) -> list[Any]:
    """Run it without the jit around each jnp function, which is slow to differentiate and batch."""
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(variables: Sequence[Atom]) -> list[Any]:
        return [x.val if isinstance(x, Literal) else known[x] for x in variables]

    for step in _needed(program)[0]:
        if step.primitive.name == "jit":
            results = run_inlined(step.params["jaxpr"], *read(step.invars))
        else:
            results = bind(step, read(step.invars))
        known.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _needed(program: TracedProgram) -> tuple[list[JaxprEqn], set[Atom]]:
    """The steps and the variables that the result depends on."""
    variables, steps = _variables(program.jaxpr.outvars), []
    for step in reversed(program.eqns):
        if step.effects or not variables.isdisjoint(step.outvars):
            steps.append(step)
            variables |= _variables(step.invars)
    return steps[::-1], variables


def without_needless_steps(program: TracedProgram) -> TracedProgram:
    return ClosedJaxpr(program.jaxpr.replace(eqns=_needed(program)[0]), program.consts)


def inputs_read(program: TracedProgram) -> list[bool]:
    """For each input, whether the result can depend on it."""
    read = _needed(program)[1]
    return [variable in read for variable in program.jaxpr.invars]


def used_as_amount(program: TracedProgram, place: int) -> bool:
    """Whether an input reaches the result other than through a comparison or as a position."""
    return any(_reached(program, [k == place for k in range(len(program.jaxpr.invars))]))


def _reached(program: TracedProgram, sources: Sequence[bool]) -> list[bool]:
    jaxpr = program.jaxpr
    reached = {variable for variable, source in zip(jaxpr.invars, sources, strict=True) if source}

    def flags(operands: Sequence[Atom]) -> list[bool]:
        return [not isinstance(x, Literal) and x in reached for x in operands]

    for step in jaxpr.eqns:
        name, operands = step.primitive.name, flags(step.invars)
        if name in COMPARISONS or not any(operands):
            continue
        if name == "jit":
            results = _reached(step.params["jaxpr"], operands)
            reached.update(x for x, result in zip(step.outvars, results, strict=True) if result)
        elif any(operands[place] for place in LOOKUPS.get(name, range(len(operands)))):
            reached.update(step.outvars)
    return flags(jaxpr.outvars)
