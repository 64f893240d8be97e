"""Set-up for all tests, and the names that the docstrings' examples use."""

import functools
import gc
import os

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import eejax as ee

# The data are small, so where a test compiles, XLA need not optimise.
# `make test-slow` sets XLA_FLAGS itself, and repeats the reference tests on optimised programs.
QUICK_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if jax.__version__.startswith("0.10."):
    QUICK_FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_FLAGS))
# Or each step of a compiled program would be labelled with all of pytest's frames.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000)  # tracing makes objects by the million, and few of them are garbage

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def with_a_long_stack(run):
    """CPython maps memory for frames in small pieces, again each time that a call crosses an edge.

    Under pytest, JAX's deep calls lost a tenth of their time so. A large frame opens a large piece.
    """
    return run()


with_a_long_stack.__code__ = with_a_long_stack.__code__.replace(co_stacksize=70_000)


def pytest_itemcollected(item):
    item.runtest = functools.partial(with_a_long_stack, item.runtest)


@pytest.fixture(scope="module", autouse=True)
def older_objects_are_not_searched_for_garbage():
    """JAX's caches hold so many that each full search would pause the tests."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def example_names(doctest_namespace):
    cgd, bladder, rng = ee.datasets.cgd(), ee.datasets.bladder(), np.random.default_rng(1)
    events = ee.EventData.from_intervals(cgd, id="id", start="tstart", stop="tstop", event="status")
    x = rng.normal(size=200)
    a = 1 * (rng.logistic(size=200) < x)
    doctest_namespace.update(
        ee=ee,
        jax=jax,
        jnp=jnp,
        np=np,
        pd=pd,
        cgd_events=events,
        cgd_fit=ee.fit_rates(events, multiplicative="treat + age"),
        bladder_events=ee.EventData.from_intervals(
            bladder,
            id="id",
            start="start",
            stop="stop",
            event=bladder.status == 1,
            terminal=bladder.status > 1,
        ),
        visit_events=ee.simulate.Lyu()(seed=1),
        sample=pd.DataFrame({"x": x, "a": a, "y": a + x + rng.normal(size=200)}),
    )
