"""A job leaves the process as it found it."""

import contextlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import python
from threadpoolctl import threadpool_info, threadpool_limits

import eejax as ee
from eejax.parallel.scheduling import gather
from eejax.resampling.refit import Refits


def blas_threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set by a thread that has ended: while it lives, threadpoolctl may ignore all others."""

    def in_a_thread(call):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(call).result()

    def set_limit():
        (limit := threadpool_limits(2, "blas")).__enter__()
        return limit

    limit = in_a_thread(set_limit)
    if blas_threads() != {2}:
        pytest.skip("this BLAS has no limit that threads share")
    yield
    with threadpool_limits(2, "blas"):  # so that this thread does not stay in control
        pass
    in_a_thread(limit.restore_original_limits)


@pytest.mark.parametrize("own_pool", [False, True])
def test_blas_is_restored_when_the_first_to_start_is_the_first_to_end(
    two_blas_threads, monkeypatch, own_pool
):
    fit = ee.solve(lambda mean, y, w: w @ (y - mean), np.arange(50.0), 0.0)
    run, during = Refits.run, []
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def overlapping(job, *items):
        first = not first_in.is_set()
        during.append(blas_threads())
        (first_in if first else second_in).set()
        assert (second_in if first else first_out).wait(60)
        return run(job, *items)

    def bootstrap():
        with ThreadPoolExecutor(1) if own_pool else contextlib.nullcontext() as executor:
            fit.bootstrap(2, seed=1, executor=executor)

    monkeypatch.setattr(Refits, "run", overlapping)
    monkeypatch.setattr("eejax.parallel.devices.cores", lambda: 2)
    monkeypatch.setattr("eejax.parallel.devices._turns", {})
    monkeypatch.setattr("eejax.resampling.refit.Refits.grain", 2)
    with ThreadPoolExecutor(2) as callers:
        one = callers.submit(bootstrap)
        assert first_in.wait(60)
        other = callers.submit(bootstrap)
        one.result()
        first_out.set()
        other.result()
        assert (during[0], blas_threads()) == ({1}, {2})


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_blas_is_restored_at_once_after_a_failure(two_blas_threads, error):
    class Failing:
        grain, threads = 1, 2

        def run(self, first, end):
            during.append(blas_threads())
            if first == 0:
                raise error
            released.wait(60)

    during, released = [], threading.Event()
    with pytest.raises(error):
        gather(Failing(), 4)
    after = blas_threads()
    released.set()
    assert (during[0], after) == ({1}, {2})


ANALYSES = """
import logging, multiprocessing, os, random, signal, sys, threading, warnings
import jax, matplotlib, matplotlib.pyplot, numpy as np, pandas as pd, scipy.stats, eejax as ee
from threadpoolctl import threadpool_info

def state():
    return {
        "environment": dict(os.environ),
        "jax": dict(jax.config.values),
        "warnings": list(warnings.filters),
        "numpy": (np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist()),
        "random": random.getstate(),
        "matplotlib": dict(matplotlib.rcParams),
        "threads": threading.enumerate(),
        "blas": [x["num_threads"] for x in threadpool_info()],
        "start method": multiprocessing.get_start_method(allow_none=True),
        "ctrl-c": signal.getsignal(signal.SIGINT),
        "logging": list(logging.root.handlers),
    }

matplotlib.use("Agg")
jax.devices()
for thread in threading.enumerate()[1:]:  # matplotlib has a timer while it looks for fonts
    thread.join(60)
before = state()
fit = ee.solve(lambda mean, y, w: w @ (y - mean), np.arange(50.0), 0.0)
for progress in (None, False, True):
    fit.bootstrap(300, seed=1, progress=progress)
trial = ee.datasets.cgd()
events = ee.EventData.from_intervals(trial, id="id", start="tstart", stop="tstop", event="status")
rates = ee.fit_rates(events, multiplicative="treat")
rates.bootstrap(50, seed=1).summary()
rates.plot()
changed = {name: (before[name], x) for name, x in state().items() if x != before[name]}
assert not changed, changed
"""


@pytest.mark.long
def test_analyses_change_no_setting_and_leave_no_thread():
    python(ANALYSES)


@pytest.mark.parametrize("progress", [None, False])
def test_a_short_job_is_silent_in_a_notebook_without_widgets(monkeypatch, capsys, progress):
    from eejax.parallel import scheduling as bars

    bars._bar_type.cache_clear()
    for name in ("ipykernel", "ipywidgets", "tqdm.auto"):  # the last is what would warn
        monkeypatch.setitem(sys.modules, name, None)
    fit = ee.solve(lambda mean, y, w: w @ (y - mean), np.arange(50.0), 0.0)
    monkeypatch.setattr("tqdm.std.time", lambda: 0.0)
    fit.bootstrap(20, seed=1, progress=progress)
    assert capsys.readouterr() == ("", "")
