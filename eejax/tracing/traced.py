"""Users' functions, frozen as they behaved when they were handed over.

JAX keys its compiled programs on the identity of a function, so one that reads a global variable
would keep giving the answer for the old value. Here the key is what the function computes.
"""

import copy
import dataclasses
import functools
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import cloudpickle
import jax
import numpy as np
from jax.tree_util import PyTreeDef

from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.errors import DataError, EejaxError
from eejax.runtime.jax_internals import (
    CHANGED_INTERNALS,
    TracedProgram,
    is_double_by_default,
    with_constants,
)
from eejax.runtime.programs import FIXED_POINT, all_eqns, captured_arrays, without_dead_code
from eejax.runtime.settings import float64
from eejax.tracing.constants import opened
from eejax.tracing.fingerprints import Fingerprint, fingerprint
from eejax.tracing.freezing import (
    are_held_wide,
    callers_arrays,
    frozen,
    has_arrays_on_a_mesh,
    has_narrowed_arrays,
)
from eejax.tracing.modes import OnLeaves, differentiable
from eejax.tracing.state import MOST_BYTES, state_of
from eejax.tracing.sums import Node, run_with_sums_inside
from eejax.tracing.switches import is_piecewise_in

T = TypeVar("T")

MOST_KEPT = 16  # traces
NEEDS_NUMPY = (jax.errors.TracerArrayConversionError,)
NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
CHANGED = (
    "The function no longer computes what it did when it was fitted: its code, a variable that it "
    "reads, or the version of JAX has changed. Fit it again."
)


class _Trace(NamedTuple):
    jaxpr: TracedProgram
    tree: PyTreeDef  # of the result
    output: PyTree  # the result with zeros for values, and its dicts in the order written


# By the state of their functions, from the oldest. Each has its fingerprint and its analyses.
_kept: dict[Hashable, tuple[_Trace, Fingerprint, dict[Hashable, Any]]] = {}
_keeping = threading.Lock()


class Traced:
    """A function traced for arguments shaped like `examples`: (theta, data, w), or one array."""

    _key: tuple[str, PyTreeDef, str | None]

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        if not callable(function):
            raise DataError(f"Expected a function, but got {type(function).__name__}.")
        self._function = function
        self._examples = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf)), examples
        )
        state = state_of(function, self._examples)
        if (kept := _kept.get(state)) is not None:
            self._traced, self._fingerprint, self._analyses = kept
            self._key = self._fingerprint.digest, self._traced.tree, None
            return
        self._traced = _trace(function, self._examples)
        self._identify()
        # One that changes what it reads, as by counting its calls, must run every time.
        if (
            state is not None
            and not may_change(self)
            and state == state_of(function, self._examples)
        ):
            self._keep(state)

    @float64
    def _identify(self) -> None:
        self._fingerprint, self._analyses = fingerprint(self._traced.jaxpr), {}
        unique = None if self._fingerprint.complete else uuid.uuid4().hex
        self._key = (self._fingerprint.digest, self._traced.tree, unique)

    def _keep(self, state: Hashable) -> None:
        if sum(getattr(x, "nbytes", 0) for x in captured_arrays(self.jaxpr)) <= MOST_BYTES:
            with _keeping:
                _kept[state] = self._traced, self._fingerprint, self._analyses
                if len(_kept) > MOST_KEPT:
                    del _kept[next(iter(_kept))]

    def analysis(self, key: Hashable, make: Callable[[], T]) -> T:
        """Something that follows from the program alone, worked out once for all who share it."""
        if key not in self._analyses:
            self._analyses[key] = make()
        return cast(T, self._analyses[key])

    @functools.cached_property
    def _traced(self) -> _Trace:
        """Reached only after unpickling."""
        program = _trace(self._function, self._examples)
        if program.tree != self._key[1]:
            raise EejaxError(CHANGED)
        self._require_unchanged(program)
        return program

    @float64
    def _require_unchanged(self, program: _Trace) -> None:
        if fingerprint(program.jaxpr).digest != self._fingerprint.digest:
            raise EejaxError(CHANGED)

    @property
    def output(self) -> PyTree:
        """The result's pytree, with zeros for values."""
        return self._traced.output

    @property
    def jaxpr(self) -> TracedProgram:
        """The operations as they were written."""
        return self._traced.jaxpr

    @functools.cached_property
    def is_piecewise(self) -> bool:
        """Whether it may have a kink or a jump in its first argument or, if it has one, in w."""
        moving = [k != 1 for k, x in enumerate(self._examples) for _ in jax.tree.leaves(x)]
        return self.analysis("piecewise", lambda: is_piecewise_in(self.jaxpr, moving))

    @property
    def largest_array(self) -> int:
        """The number of entries in the largest array that the function makes."""

        def sizes() -> Iterator[int]:
            return (getattr(x.aval, "size", 0) for y in all_eqns(self.jaxpr) for x in y.outvars)

        return self.analysis("largest", lambda: max(sizes(), default=0))

    def with_constants(self, change: Callable[[Any], Any]) -> "Traced":
        """A copy in which `change` has been applied to each array that the function captured."""
        changed = copy.copy(self)
        jaxpr = with_constants(self.jaxpr, [change(x) for x in self.jaxpr.consts])
        changed._traced = self._traced._replace(jaxpr=jaxpr)
        changed._identify()
        return changed

    @functools.cached_property
    def _on_leaves(self) -> OnLeaves:
        program = (
            self.jaxpr if len(self._examples) == 1 else _rearranged(self.jaxpr, self._examples)
        )
        return differentiable(program, self._fingerprint, np.float64)

    def __call__(self, *arguments: PyTree) -> PyTree:
        if self._fingerprint.own_rules:  # JAX runs a rule only now, as it compiles
            self._require_unchanged(self._traced)
        return jax.tree.unflatten(self._traced.tree, self._on_leaves(*jax.tree.leaves(arguments)))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps((self._function, self._examples, self._fingerprint, self._key))

    @float64  # or the JAX arrays that the function captured would come back in single precision
    def __setstate__(self, state: bytes) -> None:
        self._function, self._examples, self._fingerprint, self._key = cloudpickle.loads(state)
        self._analyses = {}


def users_functions(function: object) -> list[Traced]:
    """Those that this one is built from."""
    if isinstance(function, Traced):
        return [function]
    if dataclasses.is_dataclass(function):
        function = tuple(vars(function).values())
    parts = function if isinstance(function, tuple) else ()
    return [found for part in parts for found in users_functions(part)]


def _fingerprints(function: object) -> list[Fingerprint]:
    return [found._fingerprint for found in users_functions(function)]


def is_piecewise(function: object) -> bool:
    """Whether it may have a kink or a jump in theta or in w. The built-in equations have none."""
    return any(found.is_piecewise for found in users_functions(function))


def has_fixed_point(function: object) -> bool:
    return any(FIXED_POINT in found.operations for found in _fingerprints(function))


def is_users(function: object) -> bool:
    return bool(users_functions(function))


def runs_python(function: object) -> bool:
    """Whether its value comes in part from code that could not be frozen."""
    return not all(found.complete for found in _fingerprints(function))


def may_change(function: object) -> bool:
    """Whether its derivatives might be others if they were taken later."""
    return any(found.own_rules or not found.complete for found in _fingerprints(function))


def has_exact_slope(function: object) -> bool:
    """Whether its derivative is that of its value, with no part left out or written by hand."""
    stops = any("stop_gradient" in found.operations for found in _fingerprints(function))
    return not (stops or may_change(function))


@float64
def _rearranged(program: TracedProgram, examples: tuple[PyTree, ...]) -> TracedProgram:
    """With its sums inside its products: see sums.py."""

    def evaluate(theta: PyTree, data: PyTree, w: Array) -> list[Array]:
        inputs = [
            Node(leaf, varies)
            for argument, varies in ((theta, True), (data, False), (w, True))
            for leaf in jax.tree.leaves(argument)
        ]
        return [node.value for node in run_with_sums_inside(program, inputs, len(w))]

    try:
        return without_dead_code(jax.make_jaxpr(evaluate)(*examples))
    except CHANGED_INTERNALS:
        return program


def _trace(function: Callable[..., PyTree], examples: tuple[PyTree, ...]) -> _Trace:
    """JAX gives a captured NumPy array the precision of the first live program that used it.

    Only clearing its caches undoes that, so it is done where the two precisions would meet.
    """
    program = _trace_once(function, examples)
    if has_arrays_on_a_mesh(program.jaxpr):
        function = _as_unpickled(function)
        program = _trace_once(function, examples)
    if has_narrowed_arrays(program.jaxpr):
        del program
        jax.clear_caches()
        program = _trace_once(function, examples)
    arrays, program = callers_arrays(program.jaxpr), program._replace(jaxpr=frozen(program.jaxpr))
    if not is_double_by_default() and are_held_wide(arrays):
        jax.clear_caches()
    return program


@float64
def _as_unpickled(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Its arrays are then off the mesh, so it is traced here as it will be in a worker."""
    try:
        return cloudpickle.loads(cloudpickle.dumps(function))
    except (pickle.PicklingError, TypeError):
        return function


@float64
def _trace_once(function: Callable[..., PyTree], examples: tuple[PyTree, ...]) -> _Trace:
    written = []

    # A new function each time, so that JAX cannot answer from its cache of traces.
    def fresh(*arguments: PyTree) -> PyTree:
        result = function(*opened(arguments))
        written.append((jax.tree.structure(result), _zeros_as_written(result)))
        return result

    return _Trace(program_of(fresh, *examples), *written[0])


def program_of(function: Callable[..., PyTree], *examples: PyTree) -> TracedProgram:
    """`jax.make_jaxpr`, with its errors explained."""
    try:
        return jax.make_jaxpr(function)(*examples)
    except NEEDS_NUMPY as error:
        raise DataError(
            "The function calls NumPy on a value that JAX is tracing. Use jax.numpy (jnp) in "
            "place of np, and pass arrays that are indexed by traced values through `data`."
        ) from error
    except NEEDS_A_VALUE as error:
        raise DataError(
            "The function needs the actual value of something that JAX is tracing, as `if`, "
            "`float()`, `math.exp` and boolean indexing do. Use jnp.where and jnp functions."
        ) from error
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):  # it is the user's own kind, or ours
            raise
        raise DataError(
            f"The function cannot be traced: {error} Look for an array of the wrong shape or "
            "type, in `init` and in the data."
        ) from error


def _zeros_as_written(result: PyTree) -> PyTree:
    """JAX would sort the keys of a dict, and their order names the values."""

    def zeros(leaf: PyTree) -> Array:
        return np.broadcast_to(0.0, np.shape(leaf))

    if type(result) is dict:
        return {key: _zeros_as_written(value) for key, value in result.items()}
    return jax.tree.map(zeros, result)
