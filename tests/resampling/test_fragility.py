"""A resample that loses what identifies a parameter is marked, whatever the equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import intervals

import eejax as ee
from eejax import equations as eq
from eejax.resampling.fragility import SPLITS, is_fragile

pytestmark = pytest.mark.filterwarnings("ignore:The estimate of .* rests almost wholly")

RNG, N = np.random.default_rng(0), 4000
X, NOISE = RNG.normal(size=(2, N))


def fragile(fit, scheme="multinomial"):
    return is_fragile(fit._solved.solution, scheme)


def marks_exactly_those_without(fit, vital, count=150):
    with pytest.warns(ee.EejaxWarning, match="failed"):
        resamples = fit.bootstrap(count, seed=1)
    kept = [resamples.weights(k).loc[vital].any() for k in range(count)]
    assert resamples.converged.tolist() == kept


@pytest.mark.parametrize("carriers", [1, 2, 4])
def test_a_rare_level(carriers):
    """With one carrier the residual is 0, so the scores show nothing."""
    data = {"y": X + NOISE, "x": X, "rare": np.arange(N) < carriers}
    fit = ee.solve(eq.glm("y", [1, "x", "rare"]), data, np.zeros(3))
    marks_exactly_those_without(fit, range(carriers))


def test_a_level_with_many_rows_in_two_clusters():
    data = {"y": X + NOISE, "rare": np.arange(N) < 80, "site": np.arange(N) // 40}
    fit = ee.solve(eq.glm("y", [1, "rare"]), data, np.zeros(2), cluster="site")
    marks_exactly_those_without(fit, [0, 1])


def test_a_common_level_whose_units_nearly_all_have_no_weight():
    level = np.arange(N) < N / 2
    weights = 1.0 * (~level | (np.arange(N) < 2))
    fit = ee.solve(eq.glm("y", [1, "a"]), {"y": NOISE, "a": level}, np.zeros(2), weights=weights)
    marks_exactly_those_without(fit, [0, 1])


def test_a_curved_model_whose_jacobian_is_singular_only_at_the_root():
    def loss(theta, row):
        return (row["y"] - theta[0] * jnp.exp(theta[1] * row["x"])) ** 2

    x = 1.0 * (np.arange(N) >= 2)
    data = {"x": x, "y": 2 * np.exp(x / 2) + NOISE / 10}
    marks_exactly_those_without(ee.solve(ee.rowwise(jax.grad(loss)), data, [2.0, 0.5]), [0, 1])


def test_a_large_cluster_that_is_the_whole_control_arm():
    """Its leverage is only the other arm's share of the events, about a fifth."""
    centre = np.maximum(np.arange(1000) - 799, 0)
    people = pd.DataFrame({"centre": centre, "treated": 1 * (centre > 0)})
    table = ee.simulate.recurrent_events(people, np.ones(1000), end=2, seed=1)
    fit = ee.fit_rates(intervals(table), multiplicative="treated", cluster="centre")
    marks_exactly_those_without(fit, [0], count=40)


def test_the_jackknife_cannot_leave_out_the_only_carrier():
    data = {"y": NOISE[:200], "rare": np.arange(200) == 7}
    with pytest.warns(ee.EejaxWarning, match="without one of the clusters 7"):
        fit = ee.solve(eq.glm("y", [1, "rare"]), data, np.zeros(2)).corrected("jackknife")
    assert fit.bse.isna().tolist() == [False, True]
    with pytest.raises(ee.ConvergenceError, match="without cluster 7"):
        fit.contrast([[0, 1]]).bse  # noqa: B018


def test_ordinary_fits_need_no_check():
    data = {"x": X, "a": 1 * (RNG.logistic(size=N) < X), "y": X + NOISE}
    robust = ee.stack(
        propensity=eq.glm("a", [1, "x"], "logistic"),
        outcome=eq.glm("y", [1, "a", "x"]),
        means=eq.aipw("y", "a", [1, "x"], [1, 1, "x"], [1, 0, "x"]),
    )
    init = {"propensity": np.zeros(2), "outcome": np.zeros(3), "means": np.zeros(3)}
    small = {key: column[:300] for key, column in data.items()}
    events = ee.simulate.Su()(seed=1)
    for fit in (
        ee.solve(robust, data, init),
        ee.solve(robust, small, init),
        ee.fit_rates(intervals("cgd"), multiplicative="age"),
        ee.causal_effect(events, treatment="z", propensity="x1 + x2", outcome="x1 + x2"),
    ):
        assert not fragile(fit) and not fragile(fit, "leave_out")


@pytest.mark.parametrize("split", SPLITS["multinomial"])
def test_the_chance_of_passing_and_then_losing_all_vital_clusters(split):
    """Place them one at a time, following how many of the subsamples that are tried hold one."""
    held = np.arange(split.tried + 1)
    chance, onward, risks = 1.0 * (held == 0), (split.tried - held) / split.parts, []
    for vital in range(1, 60):
        chance = chance * (1 - onward) + np.append(0, (chance * onward)[:-1])
        risks.append(chance[split.needed :].sum() * np.exp(-vital))
    assert 0 < max(risks) < 1e-9
