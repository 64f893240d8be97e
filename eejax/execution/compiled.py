"""The one door to JAX's compiler, and the choice of when to go through it.

Compiling takes about half a second, and a small fit computes for a hundredth. So NumPy runs a
program until it would have lost about what compiling costs, and only then is it compiled.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from eejax.arrays import Array, NDArray, PyTree
from eejax.execution.interpreter import ENTRY_SECONDS, STEP_SECONDS, interpreted, on_overrun
from eejax.execution.operations import Unknown
from eejax.execution.routine import Routine, Series
from eejax.programs import CHANGED_INTERNALS, TracedProgram, all_steps, nested_programs
from eejax.runtime import float64, garbage_left_for_later, platform, require_unforked

A = TypeVar("A")
R = TypeVar("R")

ALLOWANCE = 0.3  # seconds lost in NumPy, for each program
SHORT_PROGRAM = 80  # steps; longer ones take longer to compile in proportion
PATIENCE = 2  # further allowances, after which a call that is held up by a long loop is given up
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

# A call's results by their number. NumPy leaves undone those after the last that is asked for.
Results: TypeAlias = Callable[[int], NDArray]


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


def _share_lost(routine: Routine) -> float:
    """How much of its time counts against the allowance in a series of calls.

    There NumPy's passes over the arrays keep up with XLA's, so they count the less, the longer the
    program would take to compile. Python's part is lost in full.
    """
    if len(routine) <= SHORT_PROGRAM:
        return 1.0
    in_python = len(routine) * STEP_SECONDS / routine.seconds
    return in_python + (1 - in_python) * SHORT_PROGRAM / len(routine)


class Program:
    """A function traced for arguments of given shapes."""

    @float64
    @garbage_left_for_later()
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
        return max(1.0, len(all_steps(self.jaxpr)) / SHORT_PROGRAM)

    def affords(self, calls: float) -> bool:
        """Whether NumPy can run it, and with so many more calls would lose less than a compile."""
        if self._routine is None:
            return False
        return self.spent + calls * self._routine.seconds < ALLOWANCE * self._length

    def charge(self, calls: float) -> None:
        """Count calls that another, compiled program makes in its place."""
        if self._routine is not None:
            self.spent += calls * self._routine.seconds
        else:
            results = (x for step in all_steps(self.jaxpr) for x in step.outvars)
            self.spent += calls * ENTRY_SECONDS * sum(getattr(x.aval, "size", 0) for x in results)

    @float64
    def bytes_needed(self, arguments: tuple[PyTree, ...]) -> int:
        """XLA's own figure for the memory of one call, beyond its arguments."""
        lowered = self.executable().function.lower(*jax.tree.leaves(arguments))
        sizes = lowered.compile().memory_analysis()
        return 0 if sizes is None else sizes.temp_size_in_bytes + sizes.output_size_in_bytes

    def interpret(self, arguments: tuple[PyTree, ...]) -> PyTree:
        return self._attempt(self._in_numpy, self.execute, arguments)

    def _in_numpy(self, arguments: tuple[PyTree, ...]) -> PyTree:
        assert self._routine is not None
        self._spend(self._routine.seconds, calls=1)
        return jax.tree.unflatten(self._tree, self._routine(*jax.tree.leaves(arguments)))

    def _attempt(self, in_numpy: Callable[[A], R], instead: Callable[[A], R], argument: A) -> R:
        """Nothing tells beforehand how many turns a loop will take."""
        token = on_overrun.set(self._overrun)
        try:
            return in_numpy(argument)
        except _GivenUp:
            pass
        finally:
            on_overrun.reset(token)
        return instead(argument)

    def _overrun(self, seconds: float) -> None:
        self.spent += seconds
        if self.spent > (self._length + PATIENCE) * ALLOWANCE:
            raise _GivenUp

    def _spend(self, seconds: float, calls: int, share: float = 1.0) -> None:
        self.spent = max(self.spent + share * (seconds - calls * CALL_SECONDS), 0.0)

    def executable(self, small_products: bool = False) -> "_Executable":
        require_unforked()
        options = CPU_OPTIONS | SMALL_PRODUCTS if small_products else CPU_OPTIONS
        options = options if platform() == "cpu" else {}
        key = (self, tuple(options.items()))
        return _compiled.get(key, lambda: _Executable(self.jaxpr, options), MOST_COMPILED)

    def _leave_numpy(self, small_products: bool = False) -> "_Executable":
        self.spent = max(self.spent, ALLOWANCE * self._length)
        return self.executable(small_products)

    @float64
    def execute(self, arguments: tuple[PyTree, ...], small_products: bool = False) -> PyTree:
        results = self._leave_numpy(small_products)(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(self._tree, results)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.interpret(arguments) if self.affords(1) else self.execute(arguments)

    def holding(self, *others: PyTree) -> Callable[..., Results]:
        """The program as a function of its first argument, an array, for a series of calls.

        `expected_calls` counts a call and those like it that are about to follow.
        """
        return _Held(self, jax.tree.leaves(others))


class _Held:
    """A program with all its arguments but the first."""

    def __init__(self, program: Program, others: list[Any]) -> None:
        self._program, self._others = program, others
        self._share = 1.0 if program._routine is None else _share_lost(program._routine)
        self._series: Series | None = None
        self._tuned: Callable[..., list[Any]] | None = None

    def _in_numpy(self, first: NDArray) -> Results:
        if self._series is None:
            assert self._program._routine is not None
            spend = functools.partial(self._program._spend, share=self._share)
            self._series = Series(self._program._routine, self._others, spend)
        return self._series(first)

    def _in_xla(self, first: Array) -> Results:
        self._tuned = self._tuned or float64(self._program._leave_numpy())
        found = self._tuned(first, *self._others)
        return lambda number: np.asarray(found[number])

    def __call__(self, first: Array, expected_calls: float = 1) -> Results:
        if not self._program.affords(self._share * expected_calls):
            return self._in_xla(first)
        first = np.array(first)  # the caller may change it before asking for a result
        found: dict[int, NDArray] = {}
        results: Results | None = None

        def in_numpy(number: int) -> NDArray:
            nonlocal results
            results = results or self._in_numpy(first)
            return results(number)

        def instead(number: int) -> NDArray:
            nonlocal results
            results = self._in_xla(first)
            return results(number)

        def result(number: int) -> NDArray:
            if number not in found:
                found[number] = self._program._attempt(in_numpy, instead, number)
            return found[number]

        return result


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
            except jax.errors.JaxRuntimeError as error:
                if not any(option in str(error) for option in self.options):
                    raise
                # This XLA does not know the option.
                self.function, self.options = jax.jit(jaxpr_as_fun(self._jaxpr)), {}
                results = self.function(*leaves)
            self._ready = True
            return results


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
