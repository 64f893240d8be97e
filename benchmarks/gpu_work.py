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
from own_equations import LOGISTIC
from tables import TERMS, read, trial

import eejax as ee
from eejax.execution import compiled
from eejax.parallel import devices

RESAMPLES = 100


def logistic(n, rare=0):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 9)) / 2])
    y = 1.0 * (rng.logistic(size=n) < 0.4 * x[:, 1])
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


def times(place, device, work, subjects, count):
    fit, seconds = {"rates": rates, "logistic": logistic}[work](subjects), []
    with placed(place, device):
        for _ in range(3):
            began = time.perf_counter()
            draws = fit.bootstrap(count, seed=1).draws
            seconds.append(time.perf_counter() - began)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return {
        "first": seconds[0],
        "later": min(seconds[1:]),
        "gb": (device.memory_stats() or {}).get("peak_bytes_in_use", peak) / 1e9,
        "last": draws.iloc[-1].tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ee.EejaxWarning)
    where, task, *arguments = json.loads(sys.argv[1])
    print(json.dumps(globals()[task](where, find_device(where), *arguments)))
