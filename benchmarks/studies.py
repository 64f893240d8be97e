"""A coverage study of a doubly robust effect: six stacked parameters, in data sets of 200 rows.

Each analysis gives the mean of the effect's estimates, by which they are compared.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import eejax as ee

ROWS, SEED, START = 200, 1, np.zeros(6)


def design(rng):
    x = rng.normal(size=ROWS)
    a = 1.0 * (rng.logistic(size=ROWS) < 0.6 * x)
    return {"x": x, "a": a, "y": x + a + rng.normal(size=ROWS)}


def data_sets(count):
    return [design(np.random.default_rng([SEED, k])) for k in range(count)]


def stacked(theta, data, chance):
    """The propensity, the outcome and the effect, for one row or for all."""
    x, a, y = data["x"], data["a"], data["y"]
    left = y - theta[2] - theta[3] * x - theta[4] * a
    effect = theta[4] + (a - chance) / (chance * (1 - chance)) * left
    return [a - chance, (a - chance) * x, left, left * x, left * a, effect - theta[5]]


@ee.rowwise
def equation(theta, row):
    return jnp.stack(stacked(theta, row, jax.nn.sigmoid(theta[0] + theta[1] * row["x"])))


def by_eejax(count, resamples=0, batched=True):
    def estimator(data):
        fits = (ee.solve_each if batched else ee.solve)(equation, data, START)
        return fits.bootstrap(resamples, seed=SEED) if resamples else fits

    table = ee.simulate.study(design, estimator, count, SEED, batched=batched, progress=False)
    return table["mean"].iloc[-1]


def by_delicatessen(count):
    from delicatessen import MEstimator

    def effect(data):
        def psi(theta):
            return np.stack(stacked(theta, data, expit(theta[0] + theta[1] * data["x"])))

        fit = MEstimator(psi, init=START.tolist())
        fit.estimate()
        return fit.theta[-1]

    return np.mean([effect(data) for data in data_sets(count)])


def by_hand(count, resamples):
    """All of a data set's resamples at once, after a first row of weights for its own estimate."""
    rng = np.random.default_rng(SEED)

    def step(weights, residuals, columns):
        products = (columns[:, :, None] * columns[:, None]).reshape(ROWS, -1)
        information = (weights @ products).reshape(len(weights), columns.shape[1], -1)
        return np.linalg.solve(information, (residuals @ columns)[..., None])[..., 0]

    def effect(data):
        a, y, columns = data["a"], data["y"], np.column_stack([np.ones(ROWS), data["x"], data["a"]])
        w = np.vstack([np.ones(ROWS), rng.multinomial(ROWS, np.full(ROWS, 1 / ROWS), resamples)])
        propensity = np.zeros((len(w), 2))
        for _ in range(6):
            chance = expit(propensity @ columns[:, :2].T)
            propensity += step(w * chance * (1 - chance), w * (a - chance), columns[:, :2])
        chance, outcome = expit(propensity @ columns[:, :2].T), step(w, w * y, columns)
        left = (a - chance) / (chance * (1 - chance)) * (y - outcome @ columns.T)
        effects = outcome[:, 2] + np.mean(w * left, axis=1)
        return effects[0], *np.percentile(effects[1:], [2.5, 97.5])

    return np.mean([effect(data)[0] for data in data_sets(count)])
