"""Whether a program is smooth in some inputs: a forward dependence analysis of its operations."""

import itertools
from collections.abc import Sequence

import numpy as np

from eejax.runtime.jax_internals import JaxprEqn, Literal, TracedProgram, unclosed
from eejax.runtime.programs import (
    COMPARISONS,
    Atom,
    inner_programs,
    is_real,
    split_eqns,
    update_of,
    walk,
)
from eejax.tracing.origins import is_in_distribution, is_in_smooth_function

# Besides these, any operation that makes integers or truth values from real numbers is a switch.
SWITCHES = {"sign", "floor", "ceil", "round", "rem", "sort", "abs", "max", "min", "clamp"}
NO_SWITCHES = {"is_finite", "lu", "custom_linear_solve"}  # only for special cases, or for pivoting
SAME_SIGN = {"broadcast_in_dim", "convert_element_type", "neg"}  # 0 and NaN stay what they are
FIXED, SMOOTH, PIECEWISE = range(3)  # how a value depends on the inputs that move


def is_piecewise_in(program: TracedProgram, moving: Sequence[bool] | None = None) -> bool:
    """Whether it may have a kink or a jump in the inputs that are `moving`; by default all."""
    moving = [True] * len(unclosed(program).invars) if moving is None else moving
    return PIECEWISE in _follow(program, [SMOOTH if moves else FIXED for moves in moving])


def _follow(program: TracedProgram, inputs: list[int]) -> list[int]:
    """How each result depends on the inputs that move, given how each input does."""
    sources = list(itertools.compress(unclosed(program).invars, inputs))

    def apply(eqn: JaxprEqn, operands: list[int]) -> list[int]:
        passed_on = [worst := max(operands, default=FIXED)] * len(eqn.outvars)
        if worst != SMOOTH:
            return passed_on
        if eqn.primitive.name == "jit":
            results = _follow(eqn.params["jaxpr"], operands)
        else:
            switches = _is_switch(eqn, [x == SMOOTH for x in operands])
            results = [PIECEWISE if switches else SMOOTH] * len(eqn.outvars)
        if PIECEWISE not in results:
            return results
        is_harmless = is_in_smooth_function(eqn) or _is_guard(eqn, program, sources)
        return passed_on if is_harmless else results

    return walk(program, inputs, apply, lambda *_: FIXED)


def _is_switch(eqn: JaxprEqn, operands: list[bool]) -> bool:
    """Whether an operation, or a program inside it, is piecewise in the operands that move."""
    if (name := eqn.primitive.name) in NO_SWITCHES:
        return False
    if (update := update_of(eqn)) is not None:
        same = len(unclosed(update).invars) == len(operands)
        return is_piecewise_in(update, [True, *operands[1:]] if same else None)
    # The test that ends a loop is taken to be one of convergence, which leaves no jump of any size.
    if parts := [x for x in inner_programs(eqn) if x is not eqn.params.get("cond_jaxpr")]:
        return any(map(is_piecewise_in, parts))  # in a loop, any input may come to move
    if not any(map(is_real, itertools.compress(eqn.invars, operands))):
        return False
    if name in ("eq", "ne"):  # a fixed value is never met, but `x == x.max()` picks an entry
        return all(operands) and eqn.invars[0] is not eqn.invars[1]
    if name in SWITCHES or not all(map(is_real, eqn.outvars)):
        return not any(isinstance(x, Literal) and np.isinf(x.val).all() for x in eqn.invars)
    return False


def _is_guard(eqn: JaxprEqn, program: TracedProgram, sources: list[Atom]) -> bool:
    """Whether a distribution's comparison changes only where a parameter ceases to be valid."""
    if eqn.primitive.name not in COMPARISONS or not is_in_distribution(eqn):
        return False
    makers: dict[Atom, JaxprEqn] = {x: maker for maker in program.eqns for x in maker.outvars}
    moving = {*sources, *(x for maker in split_eqns(program, sources)[0] for x in maker.outvars)}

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
