"""Gehan's rank estimator of an accelerated failure time model, with perturbation resampling.

Usage: python examples/gehan.py [replicates]
"""

import sys

import numpy as np

import eejax as ee

TRUTH = {"theta[0]": 0.5, "theta[1]": -1.0}


def gehan(beta, data, w):
    """The sum of x_i - x_j over the pairs in which i failed first, on the scale of residuals."""
    x, residual = data["x"], data["log_time"] - data["x"] @ beta
    earlier, failed = 1.0 * (residual[:, None] < residual), w * data["failed"]
    return (failed * (earlier @ w) - w * (failed @ earlier)) @ x


def censored_times(rng, n=150):
    x = np.column_stack([rng.normal(size=n), rng.integers(2, size=n)])
    log_time, log_end = x @ list(TRUTH.values()) - rng.gumbel(size=n), np.log(rng.uniform(0, 3, n))
    return {"x": x, "log_time": np.minimum(log_time, log_end), "failed": log_time <= log_end}


def analyse(data):
    fit = ee.solve(gehan, data, np.zeros(2), solver=ee.solvers.Secant())
    return {"sandwich": fit, "perturbed": fit.bootstrap(200, seed=1, scheme="exponential")}


if __name__ == "__main__":
    for result in analyse(censored_times(np.random.default_rng(1))).values():
        print(result.summary(), end="\n\n")
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    study = ee.simulate.study(censored_times, analyse, replicates, seed=1, truth=TRUTH)
    print(
        study[["truth", "bias", "sd", "mean_se", "coverage", "coverage_mcse"]].round(3).to_string()
    )
