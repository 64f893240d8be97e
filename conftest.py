"""Set-up for all tests, and the names that the docstrings' examples use."""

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
# `make test-optimised` and `make test-slow` set XLA_FLAGS themselves, as users have it.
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

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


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
