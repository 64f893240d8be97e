"""Solving an equation again under many sets of weights, batched over the local devices."""

import functools
import math
import operator
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef

from eejax.arrays import Array, NDArray, PyTree
from eejax.execution import disk_cache
from eejax.execution.compiled import compiled
from eejax.inference import devices
from eejax.inference.hard_starts import climb_if_misled, way_up
from eejax.inference.influence import Linearisation
from eejax.inference.minimising import Descent, find_minimum
from eejax.inference.quantities import Quantity, evaluate
from eejax.inference.solving import find_root
from eejax.inference.support import is_fragile
from eejax.inference.system import Solution, System, Units, VectorFunction
from eejax.inference.weights import LEAVE_OUT, Draws, Strata, multipliers, stream_key
from eejax.runtime import default_device, float64, resident
from eejax.solvers import broyden
from eejax.solvers.derivatives import Workload, workload
from eejax.solvers.newton import Newton
from eejax.solvers.root import Status, is_positive_definite, sensitivity, standard_errors, step_unit

# Only jobs within these are offered to NumPy. Longer ones are worth compiling, and often repeated.
LONGEST_SHORT_JOB, SHORT_JOB_BYTES = 1000, 500e6
INTERPRETED_BYTES = 4e6  # of a batch: enough to hide Python's part, and within the cache
REPEATS = 5  # a job that comes a second time is expected to come this often
FEW_ALONE = 64  # so many resamples are solved one by one before Newton's program would be compiled


class Program(NamedTuple):
    """What is compiled."""

    equation: VectorFunction
    quantity: VectorFunction
    scheme: str
    batch: int
    newton: bool
    minima: tuple[tuple[int, int], ...]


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
    strata: Strata | None


def _at_minima(jacobian: Array, minima: tuple[tuple[int, int], ...]) -> Array | bool:
    blocks = (-jacobian[first:end, first:end] for first, end in minima)
    return functools.reduce(operator.and_, map(is_positive_definite, blocks), True)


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
        status = jnp.where(_at_minima(root.jacobian, program.minima), status, Status.SADDLE)
    else:
        guess = counts @ given.scores  # which sum to zero
        theta, status = broyden.refit(function, start, guess, given.inverse, unit, given.tolerance)
    return theta, status.astype(jnp.int32), program.quantity(theta, given.quantity_data, w)


def _refit_batch(
    program: Program, given: Operands, indices: Array, starts: Array
) -> tuple[Array, ...]:
    counts = multipliers(
        program.scheme, given.key, jnp.abs(indices), given.units.present, given.strata
    )
    return jax.vmap(functools.partial(_refit_one, program, given))(counts, starts)


refit_batch = compiled(static=1)(_refit_batch)


@compiled(static=2)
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
            found = _refit_batch(program, given, k, start)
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
        draws: Draws,
        batch: int | None = None,
        count: int | None = None,
        tolerance: float = broyden.TOLERANCE,
    ) -> None:
        """`count` is the number of resamples that will be asked for, if that is known."""
        system = solution.system
        self._system, self._quantity, self._draws = system, quantity, draws
        self._minima = solution.minima
        self._up = 0.0 if solution.minima else way_up(solution.jacobian)
        self._batch, self._count = batch, count
        # Only a Jacobian can tell a minimum from a saddle.
        self.fragile = bool(solution.minima) or is_fragile(solution, draws.scheme)
        self.operands = Operands(
            data=system.data,
            quantity_data=quantity.data,
            units=system.units,
            theta=solution.theta,
            inverse=solution.inverse,
            scores=solution.scores,
            meat=solution.meat,
            key=stream_key(draws.seed),
            tolerance=float(tolerance),
            strata=draws.strata,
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
        self._lock = threading.Lock()
        self._placement: _Placement | None = None

    def __getstate__(self) -> dict[str, Any]:
        local = ("_lock", "_placement")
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
                if mesh is None and (short := self._short_plan(operands)) is not None:
                    plans[False] = short
                self._placement = _Placement(
                    devices=chosen, mesh=mesh, operands=operands, plans=plans
                )
            return self._placement

    def _plan(self, chosen: list[jax.Device], newton: bool) -> devices.Plan:
        lanes, asked = (1 + len(self.operands.theta), None) if newton else (1, self._batch)
        plan = devices.plan_batches(chosen, self._workload, lanes, asked)
        if self._draws.scheme != LEAVE_OUT:
            return plan
        # There are only so many of these resamples, so the program may as well fit their number.
        clusters = self._system.units.clusters
        needed = math.ceil(clusters / plan.batch)
        return plan._replace(batch=math.ceil(clusters / needed), batches=min(plan.batches, needed))

    def _short_plan(self, operands: Operands) -> devices.Plan | None:
        """For a job that NumPy would finish before XLA had compiled it."""
        count, work = self._count, self._workload.bytes
        if count is None or count > LONGEST_SHORT_JOB or count * work > SHORT_JOB_BYTES:
            return None
        # A stored program is quicker still, and a device that was named must be the one used.
        if disk_cache.is_enabled() or default_device() is not None:
            return None
        batch = self._batch or 2 ** int(np.log2(np.clip(INTERPRETED_BYTES // work, 1, 128)))
        program = self._program(batch, newton=False)
        starts = np.tile(self.operands.theta, (batch, 1))
        traced = refit_batch.program(program, operands, np.arange(batch), starts)
        if not traced.affords(math.ceil(count / batch) * (REPEATS if traced.used else 1)):
            return None
        return devices.Plan(batch, batches=1, alone=False, small_products=False, interpreted=True)

    def _program(self, batch: int, newton: bool) -> Program:
        return Program(
            equation=self._system.equation,
            quantity=self._quantity.function,
            scheme=self._draws.scheme,
            batch=batch,
            newton=newton,
            minima=self._minima,
        )

    def program(self, newton: bool) -> tuple[Program, int]:
        """The program for this machine, and the resamples in one call of it."""
        placement = self._place()
        batch, batches, *_ = placement.plans[newton]
        return self._program(batch, newton), batch * batches * len(placement.devices)

    @property
    def grain(self) -> int:
        """Calls of equal length, as few as keep the devices busy: each must map fresh memory."""
        chosen = self._place().devices
        program, size = self.program(newton=False)
        if self._count is None or len(chosen) > 1:  # or the last devices would be idle
            return size
        at_once = self.threads
        calls = at_once * math.ceil(self._count / (size * at_once))
        return program.batch * math.ceil(self._count / (calls * program.batch))

    @property
    def threads(self) -> int:
        chosen, _, _, plans = self._place()
        return 1 if plans[False].interpreted else devices.calls_at_once(chosen)

    def _call(self, newton: bool, indices: NDArray, starts: NDArray) -> list[NDArray]:
        program, size = self.program(newton)
        chosen, mesh, operands, plans = self._place()
        plan, results = plans[newton], []
        for first in range(0, len(indices), size):
            wanted = np.arange(first, first + size)
            taken = np.minimum(wanted, len(indices) - 1)
            numbers = np.where(wanted == taken, indices[taken], -np.maximum(indices[-1], 1))
            with devices.turn_on(chosen, alone=plan.alone):
                arrays = (operands, numbers, starts[taken])
                if plan.interpreted:
                    found = refit_batch.program(program, *arrays).interpret(arrays)
                else:
                    traced = refit_many.program(program, mesh, *arrays)
                    found = traced.execute(arrays, plan.small_products)
                results.append(jax.device_get(found))
        return [np.concatenate(parts)[: len(indices)] for parts in zip(*results, strict=True)]

    def _resample(self, k: int) -> System:
        counts = self._draws.on_host(np.array([k]), self._system.units.present)[0]
        return self._system.reweighted(counts)

    def _refit_alone(self, k: int, start: NDArray) -> tuple[Status, NDArray]:
        """As a first fit is solved, which can tell a flat root from rounding error."""
        system = self._resample(k)
        with devices.turn_on(self._place().devices, alone=True):
            solution, root = find_root(system, start, Newton(), reported=False)
            if not _at_minima(solution.jacobian, self._minima):
                root = root._replace(status=Status.SADDLE)
            if root.status != Status.CONVERGED and isinstance(system.equation, Descent):
                solution, root = find_minimum(system, np.asarray(self.operands.theta))
            return Status(int(root.status)), evaluate(solution, self._quantity)

    def _are_few(self, again: NDArray) -> bool:
        """Whether solving these one by one is quicker than compiling Newton's program."""
        if self._place().plans[False].interpreted:
            return again.mean() * (self._count or 0) <= FEW_ALONE
        return again.sum() <= 1 and not self.fragile

    @float64
    def run(self, first: int, end: int) -> NDArray:
        indices = np.arange(first, end)
        starts = np.tile(self.operands.theta, (len(indices), 1))
        roots, status, values = self._call(False, indices, starts)
        converged = status == Status.CONVERGED
        again = ~converged | self.fragile
        starts[converged] = roots[converged]
        if self._are_few(again):
            roots, status[again] = starts, Status.FADED
        elif again.any():
            roots[again], status[again], values[again] = self._call(
                True, indices[again], starts[again]
            )
        values = values[:, : self._quantity.size]
        # A loss can be descended from anywhere, so none of its failures is final yet.
        descends = isinstance(self._system.equation, Descent)
        for place in np.flatnonzero(
            (status != Status.CONVERGED) if descends else (status == Status.FADED)
        ):
            status[place], values[place] = self._refit_alone(indices[place], roots[place])
        for place in np.flatnonzero((status != Status.CONVERGED) & bool(self._up)):
            system, fitted = self._resample(indices[place]), np.asarray(self.operands.theta)
            stalled = status[place] in (Status.NO_ROOT, Status.OUT_OF_STEPS)
            with devices.turn_on(self._place().devices, alone=True):
                if (found := climb_if_misled(system, fitted, self._up, stalled)) is not None:
                    status[place], values[place] = Status.CONVERGED, evaluate(found, self._quantity)
        values[(status != Status.CONVERGED)[:, None] | ~np.isfinite(values)] = np.nan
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
