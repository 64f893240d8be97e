"""Solving an equation again under many sets of weights, batched over the local devices."""

import contextlib
import functools
import math
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef

from eejax.arrays import Array, NDArray, PyTree
from eejax.inference import devices
from eejax.inference.influence import Linearisation, Quantity, evaluate
from eejax.inference.solving import find_root
from eejax.inference.support import is_fragile
from eejax.inference.system import Solution, Units, VectorFunction
from eejax.inference.weights import LEAVE_OUT, multipliers, multipliers_on_host, stream_key
from eejax.runtime import compiled, float64, resident
from eejax.solvers import broyden
from eejax.solvers.derivatives import Workload, workload
from eejax.solvers.newton import Newton
from eejax.solvers.root import Status, sensitivity, standard_errors, step_unit


class Program(NamedTuple):
    """What is compiled."""

    equation: VectorFunction
    quantity: VectorFunction
    scheme: str
    batch: int
    newton: bool


class Operands(NamedTuple):
    data: PyTree
    quantity_data: PyTree
    units: Units
    theta: Array
    inverse: Array
    scores: Array
    meat: Array
    key: Array
    tolerance: float


def _refit_one(program: Program, given: Operands, counts: Array, start: Array) -> tuple[Array, ...]:
    w = given.units.spread(counts)

    def function(theta: Array) -> Array:
        return program.equation(theta, given.data, w)

    unit = step_unit(standard_errors(given.inverse, given.meat), given.theta)
    if start.size == 0:
        theta, status = start, jnp.int32(Status.CONVERGED)
    elif program.newton:
        reference = sensitivity(given.inverse, given.meat)
        root = Newton().solve(function, start, given.meat, reference)
        # A root so far away is left to the host too, which can tell it from rounding error.
        far = jnp.max(jnp.abs(root.theta - given.theta) / unit) > broyden.FARTHEST
        theta = root.theta
        status = jnp.where(far & (root.status == Status.CONVERGED), Status.FADED, root.status)
    else:
        guess = counts @ given.scores  # which sum to zero
        theta, status = broyden.refit(function, start, guess, given.inverse, unit, given.tolerance)
    return theta, status.astype(jnp.int32), program.quantity(theta, given.quantity_data, w)


@compiled(0, 1)
def refit_many(
    program: Program, mesh: Mesh | None, given: Operands, indices: Array, starts: Array
) -> tuple[Array, ...]:
    """The roots, their statuses, and the quantity, for each of the resamples `indices`.

    Negative indices pad the call, and batches of nothing else are skipped.
    """

    def on_one_device(given: Operands, indices: Array, starts: Array) -> tuple[Array, ...]:
        def add_batch(number: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
            first = number * program.batch
            k, start = (dynamic_slice_in_dim(x, first, program.batch) for x in (indices, starts))
            counts = multipliers(program.scheme, given.key, jnp.abs(k), given.units.present)
            found = jax.vmap(functools.partial(_refit_one, program, given))(counts, start)
            pairs = zip(results, found, strict=True)
            return tuple(dynamic_update_slice_in_dim(old, new, first, 0) for old, new in pairs)

        one = jax.eval_shape(program.quantity, given.theta, given.quantity_data, given.units.weight)
        empty = (
            jnp.zeros_like(starts),
            jnp.zeros(len(indices), jnp.int32),
            jnp.zeros((len(indices), *one.shape)),
        )
        batches = jnp.sum(indices[:: program.batch] >= 0)
        return jax.lax.fori_loop(0, batches, add_batch, empty)

    if mesh is None:
        return on_one_device(given, indices, starts)
    shared, split = PartitionSpec(), PartitionSpec("resamples")
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(shared, split, split), out_specs=split, check_vma=False
    )(given, indices, starts)


@functools.lru_cache(maxsize=64)
def _workload_of_shapes(
    function: VectorFunction, tree: PyTreeDef, leaves: tuple[jax.ShapeDtypeStruct, ...]
) -> Workload:
    return workload(function, *jax.tree.unflatten(tree, leaves))


def _workload(function: VectorFunction, *arguments: PyTree) -> Workload:
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
    return _workload_of_shapes(function, tree, shapes)


class _Placement(NamedTuple):
    """A job on one machine. It is planned once, while the devices' memory is not yet in use."""

    devices: list[jax.Device]
    mesh: Mesh | None
    operands: Operands
    plans: dict[bool, devices.Plan]  # without and with Newton


class Refits:
    """A job whose resample k is the quantity at the root under the k-th weights."""

    @float64
    def __init__(
        self,
        solution: Solution,
        quantity: Quantity,
        scheme: str,
        seed: int,
        batch: int | None = None,
        count: int | None = None,
        tolerance: float = broyden.TOLERANCE,
    ) -> None:
        """`count` is the number of resamples that will be asked for, if that is known."""
        system = solution.system
        self._system, self._quantity, self._scheme, self._seed = system, quantity, scheme, seed
        self._batch, self._count = batch, count
        self.fragile = is_fragile(solution, scheme)
        self.operands = Operands(
            data=system.data,
            quantity_data=quantity.data,
            units=system.units,
            theta=solution.theta,
            inverse=solution.inverse,
            scores=solution.scores,
            meat=solution.meat,
            key=stream_key(seed),
            tolerance=float(tolerance),
        )
        w = system.units.weight
        solving = _workload(system.equation, solution.theta, system.data, w)
        reporting = _workload(quantity.function, solution.theta, quantity.data, w)
        self._workload = Workload(
            bytes=max(solving.bytes, reporting.bytes, w.nbytes),
            scatters=solving.scatters or reporting.scatters,
            factorising=max(solving.factorising, reporting.factorising),
        )
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._lock, self._compiling = threading.Lock(), threading.Lock()
        self._placement: _Placement | None = None
        self._compiled: set[Program] = set()

    def __getstate__(self) -> dict[str, Any]:
        local = ("_lock", "_compiling", "_placement", "_compiled")
        return {name: value for name, value in vars(self).items() if name not in local}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_afresh()

    @float64
    def _place(self) -> _Placement:
        with self._lock:
            if self._placement is None:
                chosen, mesh = devices.chosen_devices(), None
                if len(chosen) > 1:
                    mesh = Mesh(np.array(chosen), ("resamples",))
                    operands = jax.device_put(self.operands, NamedSharding(mesh, PartitionSpec()))
                else:
                    operands = resident(self.operands)
                plans = {newton: self._plan(chosen, newton) for newton in (False, True)}
                self._placement = _Placement(
                    devices=chosen, mesh=mesh, operands=operands, plans=plans
                )
            return self._placement

    def _plan(self, chosen: list[jax.Device], newton: bool) -> devices.Plan:
        lanes, asked = (1 + len(self.operands.theta), None) if newton else (1, self._batch)
        plan = devices.plan_batches(chosen, self._workload, lanes, asked)
        if self._scheme != LEAVE_OUT:
            return plan
        # There are only so many of these resamples, so the program may as well fit their number.
        clusters = self._system.units.clusters
        needed = math.ceil(clusters / plan.batch)
        return plan._replace(batch=math.ceil(clusters / needed), batches=min(plan.batches, needed))

    def program(self, newton: bool) -> tuple[Program, int]:
        """The program for this machine, and the resamples in one call of it."""
        placement = self._place()
        batch, batches, *_ = placement.plans[newton]
        program = Program(
            equation=self._system.equation,
            quantity=self._quantity.function,
            scheme=self._scheme,
            batch=batch,
            newton=newton,
        )
        return program, batch * batches * len(placement.devices)

    @property
    def grain(self) -> int:
        """Calls of equal length, as few as keep the devices busy: each must map fresh memory."""
        chosen = self._place().devices
        program, size = self.program(newton=False)
        if self._count is None or len(chosen) > 1:  # or the last devices would be idle
            return size
        at_once = devices.calls_at_once(chosen)
        calls = at_once * math.ceil(self._count / (size * at_once))
        return program.batch * math.ceil(self._count / (calls * program.batch))

    @property
    def threads(self) -> int:
        return devices.calls_at_once(self._place().devices)

    def _call(self, newton: bool, indices: NDArray, starts: NDArray) -> list[NDArray]:
        program, size = self.program(newton)
        chosen, mesh, operands, plans = self._place()
        plan, results = plans[newton], []
        for first in range(0, len(indices), size):
            wanted = np.arange(first, first + size)
            taken = np.minimum(wanted, len(indices) - 1)
            numbers = np.where(wanted == taken, indices[taken], -np.maximum(indices[-1], 1))
            # The first call holds the lock, or every thread would compile its own copy.
            compiling = contextlib.nullcontext() if program in self._compiled else self._compiling
            with devices.turn_on(chosen, alone=plan.alone):
                with compiling:
                    found = refit_many(
                        program,
                        mesh,
                        operands,
                        numbers,
                        starts[taken],
                        small_products=plan.small_products,
                    )
                    self._compiled.add(program)
                results.append(jax.device_get(found))
        return [np.concatenate(parts)[: len(indices)] for parts in zip(*results, strict=True)]

    def _refit_alone(self, k: int, start: NDArray) -> tuple[Status, NDArray]:
        """As a first fit is solved, which can tell a flat root from rounding error."""
        present = self._system.units.present
        counts = multipliers_on_host(self._scheme, self._seed, np.array([k]), present)[0]
        with devices.turn_on(self._place().devices, alone=True):
            solution, root = find_root(self._system.reweighted(counts), start, Newton())
            return Status(int(root.status)), evaluate(solution, self._quantity)

    @float64
    def run(self, first: int, end: int) -> NDArray:
        indices = np.arange(first, end)
        starts = np.tile(self.operands.theta, (len(indices), 1))
        roots, status, values = self._call(False, indices, starts)
        converged = status == Status.CONVERGED
        if (again := ~converged | self.fragile).any():
            starts[converged] = roots[converged]
            roots[again], status[again], values[again] = self._call(
                True, indices[again], starts[again]
            )
        values = values[:, : self._quantity.size]
        for place in np.flatnonzero(status == Status.FADED):
            status[place], values[place] = self._refit_alone(indices[place], roots[place])
        values[(status != Status.CONVERGED) | ~np.isfinite(values).all(axis=1)] = np.nan
        return values


class MultiplierDraws(NamedTuple):
    """A job whose resample k is the estimate plus sum_i G_i influence_i."""

    linearisation: Linearisation
    seed: int
    grain: int = 256

    @property
    def threads(self) -> int:
        return devices.calls_at_once(devices.chosen_devices()[:1])

    def run(self, first: int, end: int) -> NDArray:
        draws = self.linearisation.multiplier_draws(self.seed, first, end)
        return self.linearisation.value + np.concatenate(list(draws))
