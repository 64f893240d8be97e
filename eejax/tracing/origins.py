"""Where in the user's source an operation was written."""

import dis
import linecache
import os
from collections.abc import Sequence
from types import CodeType
from typing import NamedTuple

import jax

from eejax.runtime.jax_internals import JaxprEqn, call_stack

JAX = os.path.dirname(jax.__file__) + os.sep
EEJAX = os.path.dirname(os.path.dirname(__file__)) + os.sep
WRAPPERS = "contextlib.py"
# The functions in these files make their own indices, and count on JAX's treatment of strays.
OWN_INDICES = ("lax_numpy.py", "setops.py", os.path.join("_src", "scipy"), "experimental")


class Origin(NamedTuple):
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


def listed(eqns: Sequence[JaxprEqn]) -> str:
    """The first few of their lines."""
    return "".join(list(dict.fromkeys(origin(eqn).shown for eqn in eqns))[:3])
