"""`ee.root` under jax.grad and jax.vmap: a sensitivity analysis, and a study of many data sets.

It works in the caller's precision, which here is JAX's default, float32.

Usage: python examples/pure_root.py [data sets]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import eejax as ee

COUNT, ROWS, TRUE_MEAN = int(sys.argv[1]) if len(sys.argv) > 1 else 1000, 500, 1.0


def mean_if(bias, data):
    """The mean outcome, if each unit of it adds `bias` to the log odds of being observed."""

    def psi(theta, row):
        inverse = row["seen"] * (1 + jnp.exp(-theta["intercept"] - bias * row["y"]))
        return {"intercept": inverse - 1, "mean": inverse * (row["y"] - theta["mean"])}

    return ee.root(ee.rowwise(psi), data, {"intercept": 0.0, "mean": 0.0})["mean"]


rng = np.random.default_rng(1)
y = rng.normal(TRUE_MEAN, 1, (COUNT, ROWS))
seen = 1.0 * (rng.logistic(size=y.shape) < 0.5 * y)
studies = {"y": y * seen, "seen": seen}

first = {name: values[0] for name, values in studies.items()}
biases = jnp.linspace(0, 1, 5)
means, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean_if), (0, None)))(biases, first)
print("Sensitivity of the mean to the assumed bias, whose true value is 0.5")
for bias, mean, slope in zip(biases, means, slopes, strict=True):
    print(f"bias {bias:.2f}: mean {mean:.3f}, slope {slope:.3f}")

for bias in (0.0, 0.5):
    errors = jax.jit(jax.vmap(mean_if, (None, 0)))(bias, studies) - TRUE_MEAN
    print(f"{COUNT:,} data sets, assuming {bias}: error {errors.mean():.3f}, SD {errors.std():.3f}")
