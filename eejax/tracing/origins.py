"""Where an operation came from: the user's line, and the functions of JAX that it went through."""

import dis
import functools
import itertools
import linecache
import os
import sys
from types import CodeType
from typing import NamedTuple

import jax

from eejax.runtime.jax_internals import JaxprEqn, call_stack, code_of

JAX = os.path.dirname(jax.__file__) + os.sep
EEJAX = os.path.dirname(os.path.dirname(__file__)) + os.sep
WRAPPERS = "contextlib.py"
# The functions in these files make their own indices, and count on JAX's treatment of strays.
OWN_INDICES = ("lax_numpy.py", "setops.py", os.path.join("_src", "scipy"), "experimental")

_STATS = "jax.scipy.stats"
_ON_THE_WHOLE_LINE = "cauchy gumbel_l gumbel_r logistic multivariate_normal norm t vonmises"
# JAX's functions that compare their arguments only to stay accurate, and have no kink or jump: for
# each module their names, or None for all but the rough. Their files change between versions.
SMOOTH: dict[str, str | None] = {
    "jax.numpy": "i0 logaddexp logaddexp2 sinc",
    "jax.nn": (
        "gelu log1mexp log_sigmoid log_softmax logmeanexp logsumexp mish sigmoid silu softmax "
        "softplus squareplus standardize"
    ),
    "jax.scipy.special": None,
    **{f"{_STATS}.{name}": None for name in _ON_THE_WHOLE_LINE.split()},
    f"{_STATS}.pareto": "ppf",
    f"{_STATS}.poisson": "entropy",
    f"{_STATS}.truncnorm": "isf ppf",
}
ROUGH = {"gammasgn"}


class Origin(NamedTuple):
    """The innermost call in the user's own code that led to an operation."""

    code: CodeType | None
    instruction: int
    through: tuple[CodeType, ...]  # the functions of JAX and eejax between there and the operation

    @property
    def shown(self) -> str:
        """For the end of a message."""
        if self.code is None:
            return ""
        file, lines = self.code.co_filename, self.code.co_lines()
        line = next((x for first, end, x in lines if first <= self.instruction < end), None) or 0
        text = linecache.getline(file, line).strip()
        return f'\n  File "{file}", line {line}' + (f"\n    {text}" if text else "")

    def passes(self, *keywords: str) -> bool:
        """Whether the call names one of these arguments. A program does not tell a default."""
        if self.code is None:
            return False
        before = [x for x in dis.get_instructions(self.code) if x.offset <= self.instruction]
        while before and before[-1].opname in ("CALL", "CALL_KW", "PRECALL", "EXTENDED_ARG"):
            before.pop()
        if before and before[-1].opname == "CALL_FUNCTION_EX":  # ** hides them
            return before[-2].opname == "DICT_MERGE"
        names = []
        if "partial" in self.code.co_names:  # so does that
            names = list(self.code.co_consts)
        elif before and before[-1].opname in ("KW_NAMES", "LOAD_CONST"):
            names = [self.code.co_consts[before[-1].arg or 0]]
        return any(isinstance(x, tuple) and word in x for x in names for word in keywords)


def origin(eqn: JaxprEqn) -> Origin:
    through: list[CodeType] = []
    for code, instruction in call_stack(eqn):
        if not code.co_filename.startswith((JAX, EEJAX)) and WRAPPERS not in code.co_filename:
            return Origin(code, instruction, tuple(through))
        through.append(code)
    return Origin(None, 0, tuple(through))


def is_internal(eqn: JaxprEqn) -> bool:
    """Whether it works on indices that a function of JAX or eejax made for itself."""
    through = origin(eqn).through
    names = {x.co_name for x in through if any(y in x.co_filename for y in OWN_INDICES)}
    return any(x.co_filename.startswith(EEJAX) for x in through) or bool(names - {"bincount"})


def is_in_smooth_function(eqn: JaxprEqn) -> bool:
    return _is_in(eqn, SMOOTH)


def is_in_distribution(eqn: JaxprEqn) -> bool:
    """Such a function may jump at the edge of its support, and be smooth in its other arguments."""
    return _is_in(eqn, {f"{_STATS}.{name}": None for name in dir(sys.modules.get(_STATS))})


def _is_in(eqn: JaxprEqn, functions: dict[str, str | None]) -> bool:
    # Importing a module takes time, and no program can have used one that is not yet imported.
    codes = _codes(tuple(x for x in functions.items() if x[0] in sys.modules))
    # JAX reuses the program of a jitted function, so frames beyond its trace are of its first use.
    callers = (code for code, _ in call_stack(eqn))
    own = itertools.takewhile(lambda code: not code.co_name.startswith("trace_to_jaxpr"), callers)
    return not codes.keys().isdisjoint(map(id, own))


@functools.cache
def _codes(functions: tuple[tuple[str, str | None], ...]) -> dict[int, CodeType]:
    """By identity, since the code of two functions can be equal."""
    found = []
    for module, listed in functions:
        members = vars(sys.modules[module])
        names = listed.split() if listed else {x for x in members if x[0] != "_"} - ROUGH
        found += [code_of(members.get(name)) for name in names]
    return {id(code): code for code in found if code is not None}
