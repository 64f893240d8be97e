"""Devices, executors and pickles. Every worker is a local process that the test starts."""

import concurrent.futures as futures
import multiprocessing
import os
import pickle
import re
import subprocess
import sys
from types import SimpleNamespace

import distributed
import jax
import numpy as np
import pytest
from helpers import close, intervals, random_intervals

import eejax as ee
from eejax.equations import risk_sets
from eejax.inference import refit
from eejax.inference.refit import Refits, plan_batches

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def fit():
    return ee.fit_rates(intervals("cgd"), multiplicative="treat + age")


@pytest.fixture(scope="module")
def own_fit():
    power = 2
    return ee.solve(lambda theta, y, w: w @ (y**power - theta), np.arange(50.0), 0.0)


def python(code, **environment):
    cache = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | cache | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_pickles_work_in_another_process_with_three_devices(fit, own_fit, tmp_path):
    events = intervals(random_intervals(7, 45, whole=True))
    effect = ee.causal_effect(
        events, treatment="arm", outcome="np.exp(age)", method="g_pseudo", times=[2, 4]
    )
    stored = (fit, own_fit, effect, events, fit.bootstrap(5), fit.wald_test("age"), fit.summary())
    (tmp_path / "in").write_bytes(pickle.dumps(stored))
    python(
        f"""
import jax, pathlib, pickle
folder = pathlib.Path({str(tmp_path)!r})
fit, own_fit, effect, *others = pickle.loads((folder / "in").read_bytes())
assert jax.local_device_count() == 3 and not jax.config.jax_enable_x64
job = fit._refits("multinomial", 1, None)
assert len(job._place()[1].theta.sharding.device_set) == 3
results = [x.bootstrap(500, seed=1).draws for x in (fit, own_fit)], effect.outcome_fit.bse
(folder / "out").write_bytes(pickle.dumps(results))
""",
        JAX_NUM_CPU_DEVICES="3",
    )
    draws, errors = pickle.loads((tmp_path / "out").read_bytes())
    for theirs, ours in zip(draws, (fit, own_fit), strict=True):
        close(theirs, ours.bootstrap(500, seed=1).draws, 1e-9)
    close(errors, effect.outcome_fit.bse, 1e-12)


def test_importing_is_light_and_changes_no_setting():
    code = "import sys, jax, eejax; print(jax.config.jax_enable_x64, *sys.modules)"
    setting, *modules = python(code).split()
    assert setting == "False"
    assert not {"optax", "matplotlib", "sklearn", "distributed", "formulaic"} & set(modules)


@pytest.mark.parametrize("newton", [False, True])
def test_the_program_lowers_for_cuda_without_callbacks_or_serial_sums(fit, newton):
    with jax.enable_x64(True):
        job = Refits(fit._source.solution, fit._linear.quantity, "multinomial", 1)
        program, size = job.plan(newton)
        arguments = (program, None, job.operands, np.arange(size), np.zeros((size, 2)))
        cuda, cpu = (
            jax.export.export(
                jax.jit(refit.refit_many.__wrapped__.__wrapped__, static_argnums=(0, 1)),
                platforms=[x],
            )(*arguments).mlir_module()
            for x in ("cuda", "cpu")
        )
    assert not re.search(r"custom_call @\w*(callback|python)", cuda)
    assert cuda.count("stablehlo.while") < cpu.count("stablehlo.while")


def test_the_gpu_branches_give_the_same_draws(fit, monkeypatch):
    expected = fit.bootstrap(40, seed=1).draws
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2e7})
    used = []

    def parallel(values, reverse):
        used.append(reverse)
        return risk_sets.parallel_sum(values, reverse)

    monkeypatch.setattr(risk_sets, "serial_sum", parallel)
    monkeypatch.setattr(
        refit, "plan_batches", lambda _, size, batch: plan_batches(gpu, size, batch)
    )
    jax.clear_caches()
    close(fit.bootstrap(40, seed=1).draws, expected, 1e-9)
    assert set(used) == {True, False}


def test_the_batch_follows_device_memory():
    def batch(limit):
        return plan_batches(
            SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": limit}),
            10**7,
            None,
        )[0]

    assert (batch(1e7), batch(8e9), batch(32e9)) == (1, 128, 512)


@pytest.mark.parametrize("scheme", ["multinomial", "multiplier"])
def test_a_thread_pool(fit, scheme):
    with futures.ThreadPoolExecutor(3) as pool:
        draws = fit.bootstrap(700, seed=1, scheme=scheme, executor=pool).draws
    close(draws, fit.bootstrap(700, seed=1, scheme=scheme).draws, 1e-12)


class CountingPool(futures.ProcessPoolExecutor):
    payloads = tasks = 0

    def submit(self, function, *arguments):
        self.tasks += 1
        self.payloads += any(isinstance(argument, bytes) for argument in arguments)
        return super().submit(function, *arguments)


def test_a_process_pool_gets_the_data_once_and_may_break(own_fit):
    expected = own_fit.bootstrap(2000, seed=1).draws
    with CountingPool(1, mp_context=SPAWN) as pool:
        close(own_fit.bootstrap(2000, seed=1, executor=pool).draws, expected, 1e-9)
        assert pool.payloads == 1 and pool.tasks > 10
        futures.wait([pool.submit(os._exit, 1)])
        with pytest.warns(ee.EejaxWarning, match="lost its workers"):
            close(own_fit.bootstrap(2000, seed=1, executor=pool).draws, expected, 1e-9)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_a_forking_pool_is_refused(fit):
    pool = futures.ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.raises(ee.DataError, match="spawn"):
        fit.bootstrap(10, executor=pool)


def test_dask_with_a_worker_that_dies(own_fit, tmp_path):
    def design(rng, marker=tmp_path / "died"):
        if not marker.exists() and os.getpid() != parent:
            marker.touch()
            os._exit(1)
        return rng.normal(size=50)

    parent, estimator = os.getpid(), lambda y: ee.solve(lambda t, y, w: w @ (y - t), y, 0.0)
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, distributed.Client(cluster) as client:
        scattered, scatter = [], client.scatter
        client.scatter = lambda data, **options: scattered.append(data) or scatter(data, **options)
        draws = own_fit.bootstrap(2000, seed=1, executor=client.get_executor()).draws
        assert len(scattered) == 1
        table = ee.simulate.study(design, estimator, 40, seed=1, truth=0, executor=client)
    assert (tmp_path / "died").exists()
    close(draws, own_fit.bootstrap(2000, seed=1).draws, 1e-9)
    close(table, ee.simulate.study(design, estimator, 40, seed=1, truth=0), 1e-12)


def test_ctrl_c_leaves_the_remaining_resamples_undone():
    started = python("""
import signal, threading, numpy as np, eejax as ee
from eejax.inference.refit import Refits
calls, run = [], Refits.run
def counted(job, first, end):
    calls.append(first)
    if first == 5 * job.grain:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    return run(job, first, end)
Refits.run = counted
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    ee.solve(lambda t, y, w: w @ (y**2 - t), np.arange(50.0), 0.0).bootstrap(10**6)
except KeyboardInterrupt:
    print(len(calls))
""")
    assert 5 <= int(started) < 1000  # of about 8,000


def test_the_compilation_cache_is_private_and_used(tmp_path):
    folder = tmp_path / "cache"
    python(
        f"import eejax as ee; ee.enable_compilation_cache({str(folder)!r});"
        "ee.solve(lambda t, y, w: w @ (y - t), [1.0, 2.0] * 20, 0)"
    )
    assert any(folder.iterdir()) and folder.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    with pytest.raises(ee.DataError, match="Other users can write"):
        ee.enable_compilation_cache(folder)
