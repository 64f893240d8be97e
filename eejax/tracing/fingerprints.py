"""Telling whether two traced programs are certain to have the same value and derivatives.

The digest is a Merkle hash of the operations, their constants and any custom derivative rules.
"""

import enum
import functools
import hashlib
import itertools
import os
import types
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from eejax.runtime.arrays import Array
from eejax.runtime.jax_internals import (
    RULES,
    JaxprEqn,
    TracedProgram,
    Tracer,
    constants_of,
    unclosed,
    with_constants,
)
from eejax.runtime.programs import FIXED_POINT, PLACEMENTS, is_real, type_of, update_of, walk
from eejax.tracing.origins import is_in_smooth_function

# The Fay-Graubard correction of a GMM fit takes the most derivatives.
HIGHEST_DERIVATIVE = 3
PLAIN_TYPES = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, np.number)
PLAIN_JAX_TYPES = ("ShapedArray", "FTTuple")
NUMPY_PRIMITIVES = "jax._src.numpy.hijax"  # from JAX 0.12, such as that of searchsorted
# The derivative rules in here read nothing but their arguments.
JAX_MATHS = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", part)
    for part in ("numpy", "scipy", "nn", os.path.join("lax", "other.py"))
)


class Fingerprint(NamedTuple):
    """What a program computes, and how far that could be read."""

    digest: str  # the same in any process
    complete: bool  # false if part of the program is Python code, which the digest cannot see
    own_rules: bool  # it has derivative rules that are not JAX's
    operations: frozenset[str]


class _Callback:
    """Equal to another that runs the same code on the same objects, as a lambda made anew does."""

    def __init__(self, callback: Any) -> None:
        self._tree, self._function = callback.in_tree, callback.callback_func

    def _parts(self) -> list[int]:
        function = self._function
        if not isinstance(function, types.FunctionType) or function.__kwdefaults__:
            return [id(function)]
        held = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = function.__code__, function.__globals__, *held, *(function.__defaults__ or ())
        return list(map(id, parts))

    def __hash__(self) -> int:
        return hash(self._tree)

    def __eq__(self, other: object) -> bool:
        same_tree = isinstance(other, _Callback) and self._tree == other._tree
        return same_tree and self._parts() == cast(_Callback, other)._parts()


def identity(program: TracedProgram) -> Hashable | None:
    """Equal for programs that can stand in for each other now; None if that cannot be told."""
    reader = _Reader()
    digest = reader.program(program, HIGHEST_DERIVATIVE)
    callbacks = [x for x in reader.unread if hasattr(x, "callback_func")]
    if len(callbacks) < len(reader.unread):
        return None
    return digest, tuple(map(_Callback, callbacks))


def fingerprint(program: TracedProgram) -> Fingerprint:
    reader = _Reader()
    digest = reader.program(program, HIGHEST_DERIVATIVE)
    return Fingerprint(digest, not reader.unread, reader.own_rules, frozenset(reader.operations))


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _array(value: Any, kind: Any) -> str:
    if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    return _hash(_type(kind), hashlib.sha256(np.asarray(value).tobytes()).hexdigest())


def _type(kind: Any) -> tuple[object, ...]:
    return str(getattr(kind, "shape", None)), _spelt(getattr(kind, "dtype", None))


_spelt = functools.cache(str)  # NumPy is slow to name a type


class _Reader:
    """Each value is hashed from its operands, so the order of operations does not count."""

    def __init__(self) -> None:
        self.own_rules = False
        self._in_smooth_function = False  # where every rule is JAX's
        self.unread: list[object] = []  # the parts that the digest cannot see
        self.operations: set[str] = set()

    def program(self, program: TracedProgram, derivatives: int, fixed: Sequence[bool] = ()) -> str:
        """`fixed` marks the inputs that are known to be constants.

        The walk knows each value by its digest, and by whether it is such a constant.
        """
        jaxpr, effects = unclosed(program), []
        if len(constants_of(program)) < len(jaxpr.constvars):  # its operation holds them
            program = with_constants(program, [None] * len(jaxpr.constvars))

        def constant(value: Any, atom: Any) -> tuple[str, bool]:
            if isinstance(value, Tracer):  # a rule has closed over it
                self.unread.append(value)
            elif value is not None:
                return _array(value, atom.aval), True
            return _hash("captured", jaxpr.constvars.index(atom), _type(atom.aval)), False

        def apply(eqn: JaxprEqn, operands: list[tuple[str, bool]]) -> list[tuple[str, bool]]:
            fixed = [is_fixed for _, is_fixed in operands]
            digest = _hash(self._step(eqn, derivatives, fixed), [x for x, _ in operands])
            if eqn.effects:
                effects.append(digest)
            return [(f"{digest}.{place}", all(fixed)) for place in range(len(eqn.outvars))]

        names = [_hash(place, _type(x.aval)) for place, x in enumerate(jaxpr.invars)]
        inputs = zip(names, itertools.chain(fixed, itertools.repeat(False)), strict=False)
        return _hash(names, [x for x, _ in walk(program, inputs, apply, constant)], effects)

    def _step(self, eqn: JaxprEqn, derivatives: int, fixed: Sequence[bool]) -> str:
        name = eqn.primitive.name
        self.operations.add(name)
        outer = self._in_smooth_function
        self._in_smooth_function |= name in ("jit", *RULES) and is_in_smooth_function(eqn)
        digest = self._operation(eqn, derivatives, fixed)
        self._in_smooth_function = outer
        return digest

    def _operation(self, eqn: JaxprEqn, derivatives: int, fixed: Sequence[bool]) -> str:
        name = eqn.primitive.name
        if name == "jit":
            return self.program(eqn.params["jaxpr"], derivatives, fixed)
        # The loops of these two are never differentiated, and their rules follow from the rest.
        if (update := update_of(eqn)) is not None:
            self.operations.add(FIXED_POINT)
            return _hash(self.program(update, derivatives), self._aside(eqn.params["call_jaxpr"]))
        if name == "custom_linear_solve":
            product = self.program(eqn.params["jaxprs"].matvec, derivatives)
            return _hash(name, product, self._aside(eqn.params))
        if name in RULES:
            value = self.program(eqn.params["call_jaxpr"], 0, fixed)
            return _hash(name, value, self._rule(eqn, derivatives, fixed))
        settings = {key: x for key, x in eqn.params.items() if key not in PLACEMENTS}
        return _hash(name, self._setting(settings, derivatives))

    def _aside(self, setting: Any) -> object:
        """The digest of something whose operations do not count among the program's."""
        reader = _Reader()
        digest = reader._setting(setting, derivatives=0)
        self.unread += reader.unread
        return digest

    def _setting(self, setting: Any, derivatives: int) -> object:
        if isinstance(setting, PLAIN_TYPES):
            return repr(setting)
        if hasattr(setting, "eqns"):
            return self.program(setting, derivatives)
        if isinstance(setting, dict):
            return [(key, self._setting(setting[key], derivatives)) for key in sorted(setting)]
        if isinstance(setting, tuple | list):
            return [self._setting(item, derivatives) for item in setting]
        if _is_from_jax(type(setting)) and type(setting).__name__ in PLAIN_JAX_TYPES:
            return repr(setting)
        if _is_from_jax(setting) and getattr(setting, "__closure__", ()) is None:
            return setting.__module__, setting.__qualname__
        if type(setting).__module__ == NUMPY_PRIMITIVES:
            return type(setting).__name__, self._setting(setting.params, derivatives)
        self.unread.append(setting)
        return type(setting).__name__

    def _rule(self, eqn: JaxprEqn, derivatives: int, fixed: Sequence[bool]) -> str | None:
        """A derivative rule is Python code too, but tracing it shows what it does."""
        about = getattr(eqn.params.get("jvp_jaxpr_fun"), "debug_info", None)
        if about is not None and (
            self._in_smooth_function or (about.func_filename or "").startswith(JAX_MATHS)
        ):
            return about.func_name
        self.own_rules = True
        if derivatives == 0 or all(fixed):
            return None
        if eqn.params.get("symbolic_zeros"):  # it may act otherwise when some inputs are fixed
            self.unread.append(eqn)
        try:
            derivative = _trace_rule(eqn, fixed)
        except Exception:  # any error of the rule's own shows again if the engine needs the rule
            self.unread.append(eqn)
            return None
        return self.program(derivative, derivatives - 1, fixed)


def _is_from_jax(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("jax.")


def _trace_rule(eqn: JaxprEqn, fixed: Sequence[bool]) -> Any:
    """The program of a custom derivative, in the operands that are not fixed."""
    inputs = [type_of(x) for x in eqn.invars]
    places = range(eqn.params["num_consts"], len(inputs))
    moving = [place for place in places if is_real(eqn.invars[place]) and not fixed[place]]

    def derivative(given: list[Array], changes: list[Array], outputs: list[Array]) -> Any:
        def function(*moved: Array) -> list[Array]:
            arguments = dict(enumerate(given)) | dict(zip(moving, moved, strict=True))
            settings = eqn.primitive.get_bind_params(eqn.params)
            results = eqn.primitive.bind(*arguments.values(), **settings)
            return list(itertools.compress(results, map(is_real, eqn.outvars)))

        point = [given[place] for place in moving]
        if eqn.primitive.name == "custom_jvp_call":
            return jax.jvp(function, point, changes)
        value, pullback = jax.vjp(function, *point)
        return value, pullback(outputs)

    results = [type_of(x) for x in eqn.outvars if is_real(x)]
    return jax.make_jaxpr(derivative)(inputs, [inputs[place] for place in moving], results)
