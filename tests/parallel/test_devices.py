"""The host's side of a GPU, with the CPU standing in for the device."""

import concurrent.futures as futures
import re
import threading
import time
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, intervals
from jax.interpreters import mlir

import eejax as ee
from eejax.parallel import batching, devices
from eejax.parallel.devices import Hardware
from eejax.runtime import compiled, linear_primitives
from eejax.runtime.derivatives import Workload


@pytest.fixture(scope="module")
def fit():
    return ee.fit_rates(intervals("cgd"), multiplicative="treat + age")


@pytest.fixture
def gpu(monkeypatch, compiling):
    """Given its free bytes, plans are a GPU's. The list gains each call's function and batch."""
    calls, on_device = [], batching.Batched._on_device

    def watched(batched, plan, chunk, inputs, members):
        program, arguments = batched._prepared(plan.batch, chunk, inputs, members)
        name = type(batched._function).__name__
        calls.append(SimpleNamespace(name=name, batch=plan.batch, program=program, given=arguments))
        return on_device(batched, plan, chunk, inputs, members)

    def with_memory(free):
        monkeypatch.setattr(Hardware, "is_cpu", False)
        monkeypatch.setattr(devices, "_free_bytes", lambda _: free)
        monkeypatch.setattr(devices, "calls_at_once", lambda _: devices.DEVICE_CALLS)
        monkeypatch.setattr(devices, "_turns", {})
        monkeypatch.setattr(compiled, "_traced", compiled._Recent())
        monkeypatch.setattr(batching.Batched, "_on_device", watched)
        return calls

    return with_memory


def solving(calls):
    return [call for call in calls if call.name == "_BroydenInside"]


def rare_level():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=200), "rare": np.arange(200) < 4, "y": rng.normal(size=200)}
    return ee.solve(ee.equations.glm("y", [1, "x", "rare"]), data, np.zeros(3))


@pytest.mark.filterwarnings("ignore:.*resamples .* failed")
def test_the_programs_lower_for_cuda_without_callbacks_lapack_or_a_cpus_tricks(gpu, monkeypatch):
    def lowered(call, platform):
        monkeypatch.setattr(compiled, "platform", lambda: platform.replace("cuda", "gpu"))
        executable = call.program.executable()
        traced = executable.function.trace(*jax.tree.leaves(call.given))
        return traced.lower(lowering_platforms=(platform,)).as_text(), executable.options

    fit, calls = ee.fit_rates(intervals("cgd"), multiplicative="treat + steroids"), gpu(6e10)
    assert not fit.bootstrap(40, seed=1).converged.all()
    programs = {call.name: call for call in calls}
    assert set(programs) == {"_Drawing", "_BroydenInside", "EachResample"}
    for call in programs.values():
        with jax.enable_x64(True):
            (cuda, cuda_options), (cpu, cpu_options) = lowered(call, "cuda"), lowered(call, "cpu")
        assert not re.search(r"custom_call @\w*(callback|python|solver)", cuda)
        assert not re.search(r"stablehlo.add .*: tensor<ui8>", cuda)  # it has no atomic for bytes
        assert cuda.count("stablehlo.while") < cpu.count("stablehlo.while")
        assert (cuda_options, cpu_options) == (compiled.GPU_OPTIONS, compiled.CPU_OPTIONS)


def test_the_gpu_branches_give_the_same_draws(fit, gpu):
    expected, used = fit.bootstrap(40, seed=1).draws, []

    def parallel(values, reverse):
        used.append(reverse)
        return linear_primitives._parallel_sum(values, reverse=reverse)

    def lower_on_cpu(function):
        mlir.register_lowering(
            linear_primitives._RUNNING_SUM, mlir.lower_fun(function, False), "cpu"
        )

    gpu(2e7)
    lower_on_cpu(parallel)
    try:
        close(fit.bootstrap(40, seed=1).draws, expected, 1e-9)
    finally:
        lower_on_cpu(linear_primitives._serial_sum)
    assert set(used) == {True, False}


def test_the_batch_follows_the_device_with_least_memory(monkeypatch):
    def hardware(*limits):
        stats = [{"bytes_limit": limit} for limit in limits]
        cards = [SimpleNamespace(platform="gpu", memory_stats=x.copy) for x in stats]
        monkeypatch.setattr(devices, "chosen_devices", lambda: cards)
        return Hardware.chosen()

    work = Workload(bytes=10**7, scatters=True)
    batches = [hardware(*x).widest_batch(work, 1) for x in ([1e7], [8e9], [32e9], [32e9, 8e9])]
    assert 1 == batches[0] < batches[1] == batches[3] < batches[2]
    hardware(8e9).require_room(batches[1], work)
    with pytest.raises(ee.DataError, match="8 GB free"):
        hardware(8e9).require_room(1000, work)


@pytest.mark.parametrize("count", [130, 200, 1100])
def test_under_half_of_what_is_solved_is_padding(fit, gpu, count):
    calls = gpu(6e10)
    fit.bootstrap(count, seed=1)
    assert count <= sum(call.batch * call.given[-1] for call in solving(calls)) < 2 * count


def test_multiplier_draws_leave_the_device_as_sums(fit, compiling, monkeypatch):
    shapes, execute = [], compiled.Program.execute

    def watched(program, *arguments):
        shapes.extend(x.shape for x in jax.tree.leaves(program.results))
        return execute(program, *arguments)

    monkeypatch.setattr(compiled.Program, "execute", watched)
    resamples = fit.bootstrap(40, seed=1, scheme="multiplier")
    assert {shape[1:] for shape in shapes} == {(2,)}
    close(resamples.draws.iloc[7], fit.params + (resamples.weights(7) - 1) @ fit.influence)


def test_roots_fixed_points_and_their_derivatives_leave_no_product_to_tf32():
    def total(x, w):
        equation = lambda b, x, w: (w * (x[:, 0] - jnp.tanh(x @ b))) @ x  # noqa: E731
        theta = ee.root(equation, x, jnp.zeros(3), w)
        return ee.fixed_point(lambda h: theta + jnp.tanh(x @ h) @ x, theta).sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(total, (0, 1)), (None, 0)))
    text = (
        both.trace(np.ones((9, 3)), np.ones((4, 9))).lower(lowering_platforms=("cuda",)).as_text()
    )
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_a_few_strays_get_a_narrow_batch(gpu):
    """About one resample in a hundred has no large value, which is too far for Broyden's method."""
    y = np.append(np.random.default_rng(0).random(395), np.full(5, 1e7))
    fit, calls = ee.solve(lambda t, y, w: w @ (y - t**3), y, 1.0), gpu(6e10)
    resamples = fit.bootstrap(1000, seed=1)
    assert 0 < max(call.batch for call in calls if call.name == "EachResample") < 1000 / 4
    stray = resamples.draws.theta.idxmin()
    close(resamples.draws.theta[stray] ** 3, np.average(y, weights=resamples.weights(stray)))


def test_svds_follow_the_singular_resamples_whatever_the_batch(gpu, monkeypatch):
    fit, matrices, svd = rare_level(), [], np.linalg.svd
    gpu(6e10)
    monkeypatch.setattr(np.linalg, "svd", lambda x: matrices.append(len(x)) or svd(x))
    with pytest.warns(ee.EejaxWarning, match="failed"):
        failed = (~fit.bootstrap(1001, seed=1).converged).sum()
    assert failed <= sum(matrices) <= 5 * 4 * failed  # a few from each start, and each ridge


def test_the_compiled_program_has_the_last_word_on_memory(gpu):
    """The estimate from its largest arrays is too low for a kernel fit."""
    events, free = ee.simulate.Lyu(100)(seed=1), 1e8
    fit = ee.fit_rates(events, multiplicative="x", covariates=ee.Kernel(1.0))
    calls = gpu(free)
    fit.bootstrap(256, seed=1)
    call = solving(calls)[0]
    assert call.batch > 1
    assert call.program.bytes_needed(call.given) <= free * devices.DEVICE_SHARE


@pytest.mark.parametrize("room", [0, 20])
def test_running_out_of_memory_halves_the_batch(fit, gpu, monkeypatch, room):
    expected, execute = fit.bootstrap(100, seed=1).draws, compiled.Program.execute

    def within_room(program, *arguments):
        if any(call.program is program and call.batch > room for call in solving(calls)):
            jnp.zeros(10**15, np.int8).block_until_ready()  # for XLA's own error
        return execute(program, *arguments)

    calls = gpu(6e10)
    monkeypatch.setattr(compiled.Program, "execute", within_room)
    if not room:
        with pytest.raises(ee.DataError, match="out of memory on a single resample"):
            fit.bootstrap(2, seed=1)
        return
    close(fit.bootstrap(100, seed=1).draws, expected, 1e-9)
    assert solving(calls)[0].batch > room >= solving(calls)[-1].batch > room / 4


@pytest.mark.parametrize("own_threads", [False, True])
def test_many_threads_do_not_crowd_a_gpu(own_threads, gpu, monkeypatch):
    fit = ee.solve(lambda t, y, w: w @ (y - t), np.arange(2000.0), 0.0)
    running, at_once, lock, execute = [], [], threading.Lock(), compiled.Program.execute

    def slowly(*arguments):
        with lock:
            running.append(1)
            at_once.append(len(running))
        time.sleep(0.01)
        found = execute(*arguments)
        with lock:
            running.pop()
        return found

    gpu(2e6)
    monkeypatch.setattr(compiled.Program, "execute", slowly)
    with futures.ThreadPoolExecutor(32) as pool:
        fit.bootstrap(1000, seed=1, executor=pool if own_threads else None)
    assert max(at_once) == devices.DEVICE_CALLS


def test_batches_of_lapack_run_one_call_at_a_time(compiling, monkeypatch):
    """Two at once can deadlock in jaxlib 0.10, which a test had better not try."""

    def alone(size):
        def psi(theta, row):
            return jnp.linalg.solve(jnp.eye(size) + theta**2, row - theta)

        data = np.random.default_rng(0).normal(size=(40, size))
        fit = ee.solve(lambda t, y, w: psi(t, w @ y / w.sum()), data, np.zeros(size))
        lock = mock.MagicMock()
        monkeypatch.setattr(devices, "factorising", lock)
        fit.bootstrap(16, seed=1, scheme="exponential")
        return lock.__enter__.called

    assert alone(30) and not alone(2)
