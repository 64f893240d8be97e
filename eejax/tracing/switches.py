"""Whether a program is smooth in some inputs: a forward dependence analysis of its operations."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from eejax.runtime.jax_internals import JaxprEqn, Literal, TracedProgram, unclosed
from eejax.runtime.programs import COMPARISONS, Atom, inner_programs, update_of
from eejax.tracing.smooth_functions import is_in_distribution, is_in_smooth_function

# Besides these, any operation that makes integers or truth values from real numbers is a switch.
SWITCHES = {"sign", "floor", "ceil", "round", "rem", "sort", "abs", "max", "min", "clamp"}
NO_SWITCHES = {"is_finite", "lu"}  # which make those only for special cases, or for pivoting
SAME_SIGN = {"broadcast_in_dim", "convert_element_type", "neg"}  # 0 and NaN stay what they are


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
                if not (is_in_smooth_function(eqn) or _is_guard(eqn, program, reached)):
                    return None
                results = [True] * len(eqn.outvars)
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
        switches = _is_switch(eqn, operands)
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


def _is_guard(eqn: JaxprEqn, program: TracedProgram, moving: set[Any]) -> bool:
    """Whether a distribution's comparison changes only where a parameter ceases to be valid."""
    if eqn.primitive.name not in COMPARISONS or not is_in_distribution(eqn):
        return False
    makers: dict[Atom, JaxprEqn] = {x: maker for maker in program.eqns for x in maker.outvars}

    def source(x: Atom) -> Atom:
        while not isinstance(x, Literal) and x in makers and makers[x].primitive.name in SAME_SIGN:
            x = makers[x].invars[0]
        return x

    def constant(x: Atom) -> float | None:
        x = source(x)
        return float(x.val) if isinstance(x, Literal) and not np.ndim(x.val) else None

    def is_scaled_data(x: Atom) -> bool:
        maker = None if isinstance(x := source(x), Literal) else makers.get(x)
        if maker is None or maker.primitive.name != "div":
            return False
        return isinstance(maker.invars[0], Literal) or maker.invars[0] not in moving

    def only_picks_nan(truth: Atom) -> bool:
        return all(
            only_picks_nan(user.outvars[0])
            if user.primitive.name in ("and", "or", "not", "broadcast_in_dim")
            else any(np.isnan(constant(x) or 0.0) for x in user.invars)
            for user in program.eqns
            if any(x is truth for x in user.invars)
        )

    if any(is_scaled_data(x) and constant(y) == 0 for x, y in itertools.permutations(eqn.invars)):
        return True
    return only_picks_nan(eqn.outvars[0])


def _is_real(variable: Atom) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)
