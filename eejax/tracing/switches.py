"""Whether a program is smooth in some inputs: a forward dependence analysis of its operations."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from eejax.core.jax_internals import (
    JaxprEqn,
    Literal,
    TracedProgram,
    is_in_special_function,
    unclosed,
)
from eejax.execution.programs import Atom, inner_programs, update_of

# Besides these, any operation that makes integers or truth values from real numbers is a switch.
SWITCHES = {"sign", "floor", "ceil", "round", "rem", "sort", "abs", "max", "min", "clamp"}
NO_SWITCHES = {"is_finite", "lu"}  # which make those only for special cases, or for pivoting


def is_piecewise_in(program: TracedProgram, moving: Sequence[bool]) -> bool:
    """Whether the inputs that are `moving` reach an operation that has a kink or a jump."""
    return _follow(program, moving) is None


def _follow(program: TracedProgram, moving: Sequence[bool]) -> list[bool] | None:
    """Which outputs move with those inputs; None if they meet such an operation."""
    jaxpr = unclosed(program)
    reached = {variable for variable, moves in zip(jaxpr.invars, moving, strict=True) if moves}
    for eqn in jaxpr.eqns:
        operands = [not isinstance(x, Literal) and x in reached for x in eqn.invars]
        if any(operands):
            if (results := _through(eqn, operands)) is None:
                return None
            reached.update(x for x, moves in zip(eqn.outvars, results, strict=True) if moves)
    return [not isinstance(x, Literal) and x in reached for x in jaxpr.outvars]


def _through(eqn: JaxprEqn, operands: list[bool]) -> list[bool] | None:
    if eqn.primitive.name == "jit":
        return _follow(eqn.params["jaxpr"], operands)
    everything = [True] * len(eqn.outvars)
    if (update := update_of(eqn)) is not None:
        same = len(unclosed(update).invars) == len(operands)
        moving = [True, *operands[1:]] if same else [True] * len(unclosed(update).invars)
        return None if is_piecewise_in(update, moving) else everything
    if eqn.primitive.name == "custom_linear_solve":
        return everything
    # The test that ends a loop is taken to be one of convergence, which leaves no jump of any size.
    parts = [x for x in inner_programs(eqn) if x is not eqn.params.get("cond_jaxpr")]
    if parts:  # in a loop, any input may come to move
        switches = any(is_piecewise_in(x, [True] * len(unclosed(x).invars)) for x in parts)
    else:
        switches = _is_switch(eqn, operands) and not is_in_special_function(eqn)
    return None if switches else everything


def _is_switch(eqn: JaxprEqn, operands: list[bool]) -> bool:
    name = eqn.primitive.name
    if name in NO_SWITCHES or not any(map(_is_real, itertools.compress(eqn.invars, operands))):
        return False
    if name in ("eq", "ne"):  # a fixed value is never met, but `x == x.max()` picks an entry
        return all(operands) and eqn.invars[0] is not eqn.invars[1]
    if name in SWITCHES or not all(map(_is_real, eqn.outvars)):
        return not any(isinstance(x, Literal) and np.isinf(x.val).all() for x in eqn.invars)
    return False


def _is_real(variable: Atom) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)
