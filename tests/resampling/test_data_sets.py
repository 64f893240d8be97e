"""The one driver, on members that differ in their data, or in their data and weights."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import close

from eejax.inference.quantities import linear_in_theta
from eejax.inference.weights import Draws
from eejax.parallel.scheduling import gather
from eejax.resampling.refit import Refits, in_each_set
from eejax.solvers import solving
from eejax.solvers.by_newton import ByNewton
from eejax.solvers.system import System, make_units, with_varying

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(150), RNG.normal(size=150), np.arange(150) < 40])
# The last is too far from the first for any shortcut.
SETS = 1.0 * RNG.poisson(np.exp(X @ [0, 0.3, 0.2] + np.array([[0], [0], [0], [0.2], [3]])))
POLICY = ByNewton((np.zeros(3),))


def poisson(theta, data, w):
    x, y = data
    return (w * (y - jax.numpy.exp(x @ theta))) @ x


def with_outcome(data, y):
    return data[0], y


SYSTEM = System(poisson, (X, SETS[0]), make_units(np.ones(150), None, 150))


def glm(y, **options):
    return sm.GLM(y, X, sm.families.Poisson(), **options).fit(cov_type="HC0", tol=1e-12)


def test_each_data_set_has_its_own_estimates_and_sandwich(each_way):
    values, errors = in_each_set(SYSTEM, POLICY, np.eye(3), with_outcome, SETS)
    close(values, [glm(y).params for y in SETS], 1e-7)
    close(errors, [glm(y).bse for y in SETS], 1e-7)


@pytest.mark.parametrize("place", [0, 2])
def test_a_data_set_without_a_root_does_not_stop_the_rest(place):
    sets = SETS.copy()
    sets[place, :40] = 0
    values, others = in_each_set(SYSTEM, POLICY, np.eye(3), with_outcome, sets)[0], [1, 3, 4]
    assert values[place, 2] == -np.inf
    close(values[others], [glm(y).params for y in SETS[others]], 1e-7)


def test_members_may_differ_in_weights_and_in_data(each_way):
    weights = np.random.default_rng(1).exponential(size=SETS.shape)
    solution = solving.solve(with_varying(SYSTEM, with_outcome, SETS[0]), POLICY)[0]
    job = Refits(solution, linear_in_theta(np.eye(3)), Draws.given(weights, 150), 5, sets=SETS)
    expected = [glm(y, var_weights=w).params for y, w in zip(SETS, weights, strict=True)]
    close(gather(job, 5), expected, 1e-7)
