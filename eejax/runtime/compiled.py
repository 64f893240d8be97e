"""The one door to JAX's compiler, and the choice of when to go through it.

Compiling takes about half a second, and a small fit computes for a hundredth. So NumPy runs a
program until it would have lost about what compiling costs, and only then is it compiled.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from eejax.runtime.arrays import NDArray, PyTree
from eejax.runtime.interpreter import ENTRY_SECONDS, Routine, Series, interpreted, on_overrun
from eejax.runtime.jax_internals import CHANGED_INTERNALS, TracedProgram, jaxpr_as_fun
from eejax.runtime.operations import Unknown
from eejax.runtime.programs import all_eqns, nested_programs
from eejax.runtime.settings import float64, for_xla, platform, require_unforked

INTERPRET_BUDGET_SECONDS = 0.3  # about what a short program takes to compile
SHORT_PROGRAM = 80  # operations; longer ones take longer to compile in proportion
PATIENCE = 2  # further budgets, after which a call that is held up by a long loop is given up
CALL_SECONDS = 2.5e-4  # what a call of the smallest compiled program takes, with its results
# Each compiled program holds hundreds of memory maps, and Linux allows a process 65,530.
MOST_COMPILED, MOST_TRACED = 48, 256
MOST_CAPTURED_BYTES = 64e6  # of the arrays that users' functions close over, in earlier programs

CPU_OPTIONS: dict[str, Any] = {
    # Handing reductions to a library stops XLA fusing them, and made a Jacobian 13x slower.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it; XLA would stop at 256
}
# That library multiplies matrices a fifth faster while they fit in the cache, and slower beyond.
# In jaxlib 0.10.0 it crashes on double precision.
SMALL_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT"}
if jax.__version_info__ < (0, 10, 2):
    SMALL_PRODUCTS = {}
# On an H100, trying out Triton's matrix products took half of the compiling, and cuBLAS's are as
# quick. Those must still be tried: left to a guess, a product over a million rows took 6x as long.
GPU_OPTIONS: dict[str, Any] = {"xla_gpu_enable_triton_gemm": False}


class _GivenUp(Exception):
    pass


class _Recent:
    """The values that were used last. Threads that ask for one together make it once."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, list[Any]] = {}  # from the least recent
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Any], most: int) -> Any:
        with self._lock:
            entry = self._entries.pop(key, None) or [threading.RLock(), None]
            self._entries[key] = entry
            while len(self._entries) > most:
                del self._entries[next(iter(self._entries))]
        with entry[0]:
            if entry[1] is None:
                entry[1] = value = make()
                self._limit_bytes(value.captured)
            return entry[1]

    def _limit_bytes(self, in_use: dict[int, int]) -> None:
        """Several programs may hold one array. Those of the newest stay, whatever their size."""
        held = dict(in_use)
        with self._lock:
            for key, (_, value) in reversed(list(self._entries.items())):
                if value is None or value.captured.keys() <= held.keys():
                    continue
                if (
                    sum((held | value.captured).values()) - sum(in_use.values())
                    > MOST_CAPTURED_BYTES
                ):
                    del self._entries[key]
                else:
                    held |= value.captured


_traced, _compiled = _Recent(), _Recent()


def _captured(program: TracedProgram) -> dict[int, int]:
    """The bytes of each array that it holds, by that array's identity."""
    arrays = (x for part in nested_programs(program) for x in getattr(part, "consts", ()))
    return {
        x.ctypes.data if isinstance(x, np.ndarray) else id(x): getattr(x, "nbytes", 0)
        for x in arrays
    }


class Program:
    """A function traced for arguments of given shapes."""

    @float64
    def __init__(self, function: Callable[..., PyTree], arguments: tuple[PyTree, ...]) -> None:
        self.jaxpr, self.results = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self._tree, self.captured = jax.tree.structure(self.results), _captured(self.jaxpr)
        self.spent = 0.0  # the seconds that all its calls so far would take in NumPy

    @functools.cached_property
    def _routine(self) -> Routine | None:
        try:
            return interpreted(self.jaxpr)
        except (Unknown, *CHANGED_INTERNALS):
            return None

    @functools.cached_property
    def _length(self) -> float:
        """How many times as long as a short program it takes to compile."""
        return max(1.0, len(all_eqns(self.jaxpr)) / SHORT_PROGRAM)

    @functools.cached_property
    def _has_while_loop(self) -> bool:
        return any(x.primitive.name == "while" for x in all_eqns(self.jaxpr))

    def should_interpret(self, calls: float) -> bool:
        """Whether NumPy can run it, and with so many more calls would lose less than a compile."""
        if self._routine is None:
            return False
        return self.spent + calls * self._routine.seconds < INTERPRET_BUDGET_SECONDS * self._length

    def charge(self, calls: float) -> None:
        """Count calls that another, compiled program makes in its place."""
        if self._routine is not None:
            self.spent += calls * self._routine.seconds
        else:
            results = (x for eqn in all_eqns(self.jaxpr) for x in eqn.outvars)
            self.spent += calls * ENTRY_SECONDS * sum(getattr(x.aval, "size", 0) for x in results)

    @float64
    def bytes_needed(self, arguments: tuple[PyTree, ...]) -> int:
        """XLA's own figure for the memory of one call, beyond its arguments."""
        lowered = self.executable().function.lower(*jax.tree.leaves(arguments))
        sizes = lowered.compile().memory_analysis()
        return 0 if sizes is None else sizes.temp_size_in_bytes + sizes.output_size_in_bytes

    def interpret(self, arguments: tuple[PyTree, ...]) -> PyTree:
        """In NumPy, unless a loop turns out to be long: nothing tells that beforehand."""
        assert self._routine is not None
        self._charge_for_numpy()
        token = on_overrun.set(self._overrun)
        try:
            return jax.tree.unflatten(self._tree, self._routine(*jax.tree.leaves(arguments)))
        except _GivenUp:
            pass
        finally:
            on_overrun.reset(token)
        return self.execute(arguments)

    def _charge_for_numpy(self) -> None:
        assert self._routine is not None
        self.spent += max(self._routine.seconds - CALL_SECONDS, 0.0)

    def _overrun(self, seconds: float) -> None:
        self.spent += seconds
        if self.spent > (self._length + PATIENCE) * INTERPRET_BUDGET_SECONDS:
            raise _GivenUp

    def executable(self, small_products: bool = False) -> "_Executable":
        require_unforked()
        options = CPU_OPTIONS | SMALL_PRODUCTS if small_products else CPU_OPTIONS
        options = {"cpu": options, "gpu": GPU_OPTIONS}.get(platform(), {})
        key = (self, tuple(options.items()))
        return _compiled.get(key, lambda: _Executable(self.jaxpr, options), MOST_COMPILED)

    @float64
    def execute(self, arguments: tuple[PyTree, ...], small_products: bool = False) -> PyTree:
        self.spent = max(self.spent, INTERPRET_BUDGET_SECONDS * self._length)
        results = self.executable(small_products)(*for_xla(jax.tree.leaves(arguments)))
        return jax.tree.unflatten(self._tree, results)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.interpret(arguments) if self.should_interpret(1) else self.execute(arguments)

    def holding(self, *others: PyTree) -> Callable[..., Callable[[int], NDArray]]:
        """The program as a function of its first argument, which gives its results by number.

        `expected_calls` counts a call and those like it that are about to follow.
        """

        @functools.cache
        def series() -> Series:
            assert self._routine is not None
            return Series(self._routine, jax.tree.leaves(others))

        def call(first: NDArray, expected_calls: float = 1) -> Callable[[int], NDArray]:
            in_numpy = self.should_interpret(expected_calls)
            if in_numpy and not self._has_while_loop:  # only `interpret` can give such a loop up
                self._charge_for_numpy()
                return series()(first)
            found = (self.interpret if in_numpy else self.execute)((first, *others))
            return lambda number: np.asarray(found[number])

        return call


class _Executable:
    """JAX keeps what it has compiled for as long as the function lives, so this owns one."""

    def __init__(self, jaxpr: TracedProgram, options: dict[str, Any]) -> None:
        self._jaxpr, self.options, self.captured = jaxpr, options, _captured(jaxpr)
        self.function = jax.jit(jaxpr_as_fun(jaxpr), compiler_options=options)
        self._compiling, self._ready = threading.Lock(), False

    def __call__(self, *leaves: Any) -> list[Any]:
        if self._ready:
            return self.function(*leaves)
        with self._compiling:  # or every thread would compile its own copy
            try:
                results = self.function(*leaves)
            except jax.errors.JaxRuntimeError:
                if _xla_knows(self.options):
                    raise
                self.function, self.options = jax.jit(jaxpr_as_fun(self._jaxpr)), {}
                results = self.function(*leaves)
            self._ready = True
            return results


class _Jitted(NamedTuple):
    function: Callable[..., PyTree]
    captured: dict[int, int]


def shared_jit(
    key: Hashable, function: Callable[..., PyTree], program: TracedProgram
) -> Callable[..., PyTree]:
    """`jax.jit` of this function or of a recent one with the same key, in the caller's precision.

    `program` is what the function runs.
    """
    found = _compiled.get(
        key, lambda: _Jitted(jax.jit(function), _captured(program)), MOST_COMPILED
    )
    return found.function


def _xla_knows(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Compiled:
    """In place of jax.jit, in double precision, for calls from the host.

    The first `static` arguments are hashable, and the others are pytrees of arrays.
    """

    def __init__(self, function: Callable[..., PyTree], static: int) -> None:
        self._function, self.static = function, static

    def program(self, *arguments: Any) -> Program:
        fixed, arrays = arguments[: self.static], arguments[self.static :]
        leaves, tree = jax.tree.flatten(arrays)
        types = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)

        def trace() -> Program:
            return Program(functools.partial(self._function, *fixed), arrays)

        key: tuple[Any, ...] = (self, fixed, tree, types)
        return _traced.get(key, trace, MOST_TRACED)

    def __call__(self, *arguments: Any) -> PyTree:
        return self.program(*arguments)(*arguments[self.static :])


def compiled(static: int = 0) -> Callable[[Callable[..., PyTree]], Compiled]:
    """A decorator, given the number of static arguments."""
    return functools.partial(Compiled, static=static)
