"""The host's side of a GPU, with a stand-in for the device, and XLA's options."""

import concurrent.futures as futures
import functools
import re
import threading
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, intervals
from jax.interpreters import mlir

import eejax as ee
from eejax.execution import compiled, linear_steps
from eejax.inference import devices, refit
from eejax.inference.weights import Draws
from eejax.solvers.derivatives import Workload


@pytest.fixture(scope="module")
def fit():
    return ee.fit_rates(intervals("cgd"), multiplicative="treat + age")


def stand_in(limit, in_use=lambda: 0):
    return SimpleNamespace(
        platform="gpu", memory_stats=lambda: {"bytes_limit": limit, "bytes_in_use": in_use()}
    )


def use(device, monkeypatch):
    monkeypatch.setattr(devices, "chosen_devices", lambda: [device])
    monkeypatch.setattr(devices, "cores", lambda: 32)
    monkeypatch.setattr(devices, "_turns", {})


@pytest.mark.parametrize("newton", [False, True])
def test_the_program_lowers_for_cuda_without_callbacks_or_a_cpus_tricks(fit, newton, monkeypatch):
    def lowered(platform):
        monkeypatch.setattr(compiled, "platform", lambda: platform)
        executable = refit.refit_many.program(program, None, *arrays).executable()
        traced = executable.function.trace(*jax.tree.leaves(arrays))
        options = dict(traced._params["compiler_options_kvs"])
        return traced.lower(lowering_platforms=(platform,)).as_text(), options

    job = fit._refits(Draws("multinomial", 1))
    program, size = job.program(newton)
    arrays = (job.operands, np.arange(size), np.zeros((size, 2)))
    with jax.enable_x64(True):
        (cuda, cuda_options), (cpu, cpu_options) = lowered("cuda"), lowered("cpu")
    assert not re.search(r"custom_call @\w*(callback|python)", cuda)
    assert cuda.count("stablehlo.while") < cpu.count("stablehlo.while")
    assert (cuda_options, cpu_options) == ({}, compiled.CPU_OPTIONS)


def test_the_gpu_branches_give_the_same_draws(fit, monkeypatch, compiling):
    expected, used = fit.bootstrap(40, seed=1).draws, []

    def parallel(values, reverse):
        used.append(reverse)
        return linear_steps._parallel_sum(values, reverse=reverse)

    def lower_on_cpu(function):
        mlir.register_lowering(linear_steps._RUNNING_SUM, mlir.lower_fun(function, False), "cpu")

    use(stand_in(2e7), monkeypatch)
    monkeypatch.setattr(compiled, "_traced", compiled._Recent())
    lower_on_cpu(parallel)
    try:
        close(fit.bootstrap(40, seed=1).draws, expected, 1e-9)
    finally:
        lower_on_cpu(linear_steps._serial_sum)
    assert set(used) == {True, False}


def test_the_batch_follows_the_device_with_least_memory():
    def batch(*limits, asked=None):
        work = Workload(bytes=10**7, scatters=True, factorising=0)
        return devices.plan_batches(list(map(stand_in, limits)), work, 1, asked).batch

    assert (batch(1e7), batch(8e9), batch(32e9), batch(32e9, 8e9)) == (1, 128, 512, 128)
    assert batch(8e9, asked=300) == 300
    with pytest.raises(ee.DataError, match="8 GB free"):
        batch(8e9, asked=500)


@pytest.mark.parametrize("own_threads", [False, True])
def test_many_cores_neither_crowd_a_gpu_nor_plan_it_again(own_threads, monkeypatch):
    fit = ee.solve(lambda t, y, w: w @ (y - t), np.arange(20_000.0), 0.0)
    running, seen, lock, limit = [], [], threading.Lock(), 2e8
    use(stand_in(limit, in_use=lambda: sum(running)), monkeypatch)
    each = fit._refits(Draws("multinomial", 1))._workload.bytes

    def hold_memory(program, arrays, _):
        _, numbers, starts = arrays
        with lock:
            running.append(program.batch * each)
            seen.append((program.batch, len(running), sum(running)))
        time.sleep(0.01)
        with lock:
            running.pop()
        return starts, 0 * numbers, starts

    def traced(program, *_):
        return SimpleNamespace(execute=functools.partial(hold_memory, program))

    monkeypatch.setattr(refit.refit_many, "program", traced)
    with futures.ThreadPoolExecutor(32) as pool:
        fit.bootstrap(10_000, seed=1, executor=pool if own_threads else None)
    batches, at_once, memory = np.transpose(seen)
    assert len(set(batches)) == 1 and at_once.max() == 2
    assert limit / 4 < memory.max() <= limit / 2


def test_batches_of_lapack_run_one_call_at_a_time():
    """Two at once can deadlock in jaxlib 0.10, which a test had better not try."""

    def alone(size):
        def psi(theta, row):
            return jnp.linalg.solve(jnp.eye(size) + theta**2, row - theta)

        data = np.random.default_rng(0).normal(size=(40, size))
        fit = ee.solve(lambda t, y, w: psi(t, w @ y / w.sum()), data, np.zeros(size))
        return fit._refits(Draws("multinomial", 1))._place().plans[False].alone

    assert alone(30) and not alone(2)
