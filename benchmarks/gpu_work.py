"""The measurements of gpu.py, one in each process. The last line that it prints is JSON."""

import collections
import contextlib
import json
import resource
import sys
import time
import warnings

import jax
import numpy as np
import studies
from own_equations import LOGISTIC
from tables import TERMS, read, trial

import eejax as ee
from eejax.parallel import devices
from eejax.runtime import compiled

RESAMPLES = 100
LONG_SECONDS = 2  # a call that takes longer is repeated once, and any other twice


def logistic_data(n):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 9)) / 2])
    return x, 1.0 * (rng.logistic(size=n) < 0.4 * x[:, 1])


def logistic(n, rare=0):
    x, y = logistic_data(n)
    if rare:  # some resamples then have no root
        x[:, -1], y[:rare] = np.arange(n) < rare, np.arange(rare) % 2
    return ee.solve(LOGISTIC, {"x": x, "y": y}, np.zeros(10))


def rates(n):
    return ee.fit_rates(read(trial(n)), multiplicative=TERMS)


MODELS = {
    "rates": lambda: rates(400),
    "kernel": lambda: ee.fit_rates(
        ee.simulate.Lyu(100)(seed=1), additive="z", multiplicative="x", covariates=ee.Kernel(1.0)
    ),
    "ghosh_lin": lambda: ee.fit_marginal_mean(read(trial(400, deaths=True)), "x1 + x3"),
    "dr_rates": lambda: ee.causal_effect(
        read(trial(400)), treatment="x1", propensity="x3", outcome="x3", times=[1, 2]
    ),
    "curve": lambda: ee.mean_function(read(trial(400)), by="x1", times=[1, 2, 3]),
    "equation": lambda: logistic(400, rare=6),
}


def find_device(place):
    if place == "rehearsal":
        devices.Hardware.is_cpu = False  # so that it is planned for as an accelerator is
        return jax.devices("cpu")[1]
    if place == "gpu" and jax.default_backend() != "gpu":
        sys.exit("JAX finds no GPU. If there is one, install eejax's extra cuda12 or cuda13.")
    return jax.devices()[0]


@contextlib.contextmanager
def wholly_on(device):
    """It fails unless every program runs there, and none in NumPy. It yields the count of calls."""
    calls, run = collections.Counter(), compiled._Executable.__call__

    def watched(executable, *leaves):
        results = run(executable, *leaves)
        calls.update({place for result in results for place in result.devices()})
        return results

    allowance = compiled.INTERPRET_BUDGET_SECONDS
    compiled._Executable.__call__, compiled.INTERPRET_BUDGET_SECONDS = watched, 0
    with jax.default_device(device):
        yield calls
    compiled._Executable.__call__, compiled.INTERPRET_BUDGET_SECONDS = run, allowance
    if set(calls) != {device}:
        sys.exit(f"The work was meant for {device}, but its calls ran on {dict(calls)}.")


def placed(place, device):
    return contextlib.nullcontext(collections.Counter()) if place == "host" else wholly_on(device)


def describe(place, device):
    kind = (
        "A rehearsal on the CPU, whose times mean nothing" if place != "gpu" else device.device_kind
    )
    return f"{kind}; JAX {jax.__version__}; eejax {ee.__version__}; {devices.cores()} host cores"


def results(place, device, model):
    # Pseudo-observations have no meaning under exponential weights.
    schemes = ["multinomial", "multiplier", *([] if model == "dr_rates" else ["exponential"])]
    with placed(place, device) as calls:
        fit = MODELS[model]()
        values = {"estimates": fit.params, "errors": fit.bse}
        values |= {x: fit.bootstrap(RESAMPLES, seed=1, scheme=x).draws for x in schemes}
        values["jackknife"] = fit.corrected("jackknife").bse
    return {"calls": calls.total(), "values": {k: x.to_numpy().tolist() for k, x in values.items()}}


def roots(n, count):
    """`vmap` of `ee.root` over weights, and those weights."""
    data = dict(zip("xy", logistic_data(n), strict=True))
    weights = np.random.default_rng(1).exponential(size=(count, n))
    return jax.jit(jax.vmap(lambda w: ee.root(LOGISTIC, data, np.zeros(10), w))), weights


def single_precision(place, device):
    """Roots and their derivatives in the weights, against `solve`'s in double precision."""
    (solved, weights), fit = roots(1000, RESAMPLES), logistic(1000)
    with jax.default_device(device):
        found = solved(weights)
        slopes = jax.jacrev(lambda w: solved(w[None])[0])(np.ones(1000, np.float32))
    if found.devices() | slopes.devices() != {device} or found.dtype != np.float32:
        sys.exit(f"The roots were meant to be in float32 on {device}.")
    gaps = {
        "roots": np.asarray(found) - fit.replicate(weights.T).draws.to_numpy(),
        "derivatives": np.linalg.norm(np.asarray(slopes).T - fit.influence.to_numpy(), axis=0),
    }
    return 2, {name: np.max(np.abs(x) / fit.bse.to_numpy()) for name, x in gaps.items()}


def timed_work(place, device, work, subjects, count):
    """A function that gives the draws, and the context in which it is timed."""
    if work == "root":
        jax.config.update("jax_enable_x64", True)
        solved, weights = roots(subjects, count)
        return lambda: np.asarray(solved(weights)), jax.default_device(device)
    if work == "solve_each":
        sets = studies.data_sets(subjects)

        def within_each():
            fits = ee.solve_each(studies.equation, sets, studies.START)
            return fits.bootstrap(count, seed=1).draws if count else fits.tidy()

        return within_each, placed(place, device)
    fit = (logistic if work == "logistic" else rates)(subjects)
    scheme = "multiplier" if work == "multiplier" else "multinomial"
    return lambda: fit.bootstrap(count, seed=1, scheme=scheme).draws, placed(place, device)


def times(place, device, *work):
    (draw, context), seconds = timed_work(place, device, *work), []
    with context:
        while len(seconds) < 2 or (len(seconds) < 3 and seconds[-1] < LONG_SECONDS):
            began = time.perf_counter()
            draws = draw()
            seconds.append(time.perf_counter() - began)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return {
        "first": seconds[0],
        "later": min(seconds[1:]),
        "gb": (device.memory_stats() or {}).get("peak_bytes_in_use", peak) / 1e9,
        "last": np.asarray(draws)[-1].tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ee.EejaxWarning)
    where, task, *arguments = json.loads(sys.argv[1])
    print(json.dumps(globals()[task](where, find_device(where), *arguments)))
