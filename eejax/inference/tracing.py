"""Users' functions, frozen as they behaved when they were handed over.

JAX keys its compiled programs on the identity of a function, so one that reads a global variable
would keep giving the answer for the old value. Here the key is what the function computes.
"""

import functools
import gc
import hashlib
import re
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import jax.extend.core
import numpy as np

from eejax.errors import DataError, EejaxError
from eejax.layouts import Array
from eejax.runtime import float64
from eejax.solvers.derivatives import nested_programs

NEEDS_NUMPY = (jax.errors.TracerArrayConversionError,)
NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Traced:
    """A function traced for arguments shaped like `examples`."""

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        if not callable(function):
            raise DataError(f"Expected a function, but got {type(function).__name__}.")
        self._function = function
        self._examples = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf)), examples
        )
        self._program = _trace(function, self._examples)
        self._key = _fingerprint(*self._program[:2])

    @functools.cached_property
    def _program(self) -> tuple[Any, Any, Any]:
        """Reached only after unpickling."""
        program = _trace(self._function, self._examples)
        if _fingerprint(*program[:2]) != self._key:
            raise EejaxError(
                "The function no longer computes what it did when it was fitted: its code, or a "
                "variable that it reads, has changed. Fit it again."
            )
        return program

    @property
    def output(self) -> Any:
        """The result's pytree, with zeros for values."""
        return self._program[2]

    @property
    def largest_array(self) -> int:
        """The number of entries in the largest array that the function makes."""
        steps = (step for program in nested_programs(self._program[0]) for step in program.eqns)
        return max((getattr(x.aval, "size", 0) for step in steps for x in step.outvars), default=0)

    def used_arguments(self) -> Any:
        """The arguments' pytree, true for each leaf that the function reads."""
        jaxpr = self._program[0].jaxpr
        read = {id(variable) for equation in jaxpr.eqns for variable in equation.invars}
        read |= {id(variable) for variable in jaxpr.outvars}
        used = [id(variable) in read for variable in jaxpr.invars]
        return jax.tree.unflatten(jax.tree.structure(self._examples), used)

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, tree, _ = self._program
        results = jax.extend.core.jaxpr_as_fun(jaxpr)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(tree, results)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps((self._function, self._examples, self._key))

    def __setstate__(self, state: bytes) -> None:
        self._function, self._examples, self._key = cloudpickle.loads(state)


_really_single: set[str] = set()


def _trace(function: Callable[..., Any], examples: tuple[Any, ...]) -> tuple[Any, Any, Any]:
    """JAX gives a captured NumPy array the precision of the first live program that used it."""
    program = _trace_once(function, examples)
    constants = (x for part in nested_programs(program[0]) for x in getattr(part, "consts", ()))
    single = any(isinstance(x, np.ndarray) and x.dtype == np.float32 for x in constants)
    if single and _fingerprint(*program[:2]) not in _really_single:
        del program, constants
        jax.clear_caches()
        gc.collect()
        program = _trace_once(function, examples)
        _really_single.add(_fingerprint(*program[:2]))
    return program


@float64
def _trace_once(function: Callable[..., Any], examples: tuple[Any, ...]) -> tuple[Any, Any, Any]:
    written = []

    # A new function each time, so that JAX cannot answer from its cache of traces.
    def fresh(*arguments: Any) -> Any:
        result = function(*arguments)
        written.append(_zeros_as_written(result))
        return result

    try:
        jaxpr, shapes = jax.make_jaxpr(fresh, return_shape=True)(*examples)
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
        if isinstance(error, EejaxError) or not re.search("shape|dimension", str(error)):
            raise
        raise DataError(
            f"The function combines arrays of the wrong shape: {error} Check the shapes of "
            "`init` and of the data."
        ) from error
    # Copies, which neither change with the caller's arrays nor tie those to double precision.
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in jaxpr.consts]
    return (
        jax.extend.core.ClosedJaxpr(jaxpr.jaxpr, constants),
        jax.tree.structure(shapes),
        written[0],
    )


def _zeros_as_written(result: Any) -> Any:
    def zeros(leaf: Any) -> Array:
        return np.broadcast_to(0.0, np.shape(leaf))

    if type(result) is dict:
        return {key: _zeros_as_written(value) for key, value in result.items()}
    return jax.tree.map(zeros, result)


def _fingerprint(jaxpr: Any, tree: Any) -> str:
    digest = hashlib.sha256(str(tree).encode())
    numbers: dict[int, int] = {}

    def add_array(value: Any) -> None:
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        digest.update(np.asarray(value).tobytes())

    def add_variables(variables: Any) -> None:
        for variable in variables:
            if isinstance(variable, jax.extend.core.Literal):
                add_array(variable.val)
            else:
                digest.update(b"%d" % numbers.setdefault(id(variable), len(numbers)))
            digest.update(f"{variable.aval};".encode())

    for program in nested_programs(jaxpr):
        numbers.clear()
        for constant in getattr(program, "consts", ()):
            add_array(constant)
        inner = getattr(program, "jaxpr", program)
        add_variables([*inner.constvars, *inner.invars])
        for equation in inner.eqns:
            settings = {name: _describe(value) for name, value in equation.params.items()}
            digest.update(f"{equation.primitive}{sorted(settings.items())}".encode())
            add_variables([*equation.invars, *equation.outvars])
        add_variables(inner.outvars)
    return digest.hexdigest()


def _describe(setting: Any) -> str:
    if isinstance(setting, tuple | list):
        return ",".join(map(_describe, setting))
    # Inner programs are hashed in their turn; derivative rules print their memory address.
    return "" if hasattr(setting, "eqns") or hasattr(setting, "call_wrapped") else _plain(setting)


def _plain(setting: Any) -> str:
    return re.sub(r" at 0x[0-9a-f]+", "", repr(setting))
