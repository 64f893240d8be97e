"""A fit, its resamples and its jackknife are solved by one policy, and accepted by one test."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import EXACT, close, intervals, resampled
from sklearn.linear_model import Ridge

import eejax as ee
from eejax import equations as eq

pytestmark = pytest.mark.filterwarnings("ignore::eejax.EejaxWarning")  # of thin data, and failures


def refits(analyse, table, resamples, chosen, size):
    def refit(k):
        try:
            return analyse(resampled(table, resamples.weights(k))).params.to_numpy()[:size]
        except ee.EejaxError:
            return np.full(size, np.nan)

    return np.array([refit(k) for k in chosen])


def alike(one, other):
    np.testing.assert_allclose(one, other, rtol=0, atol=1e-5, equal_nan=True)


def skewed_counts(seed=2, n=60):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    rate, end = 0.6 * np.exp(0.7 * people.x), rng.uniform(1.5, 4, n)
    return ee.simulate.recurrent_events(people, rate, end=end, frailty_variance=1.5, seed=rng)


def pseudo(table, **options):
    return ee.fit_pseudo(intervals(table), "x + z", times=[1, 2], censoring="1", **options)


def joined(table):
    return ee.joint(pseudo=pseudo(table), rates=ee.fit_rates(intervals(table), multiplicative="x"))


@pytest.mark.parametrize(
    "analyse", [pseudo, joined, lambda table: pseudo(table, correlation="exchangeable")]
)
def test_among_several_roots_a_draw_is_the_one_that_its_refit_picks(analyse):
    """Started from the fit, 7 has no root, 10 and 59 reach others, and 79 reaches a saddle."""
    table, chosen = skewed_counts(), [0, 7, 10, 59, 79]
    resamples = analyse(table).bootstrap(80, seed=1)
    alike(resamples.draws.iloc[chosen, :2], refits(analyse, table, resamples, chosen, 2))
    if analyse is pseudo:
        close(resamples.draws.iloc[[7, 59, 79], 0], [-0.10, -0.08, 3.69], 0.005)
        assert not resamples.converged[10]  # its sum of squares falls for ever


@pytest.mark.long
@pytest.mark.parametrize("seed", [3, 4])
def test_every_draw_of_a_pseudo_observation_regression_is_its_refit(seed):
    table = skewed_counts(seed, 50)
    resamples = pseudo(table).bootstrap(60, seed=1)
    finite = resamples.draws.iloc[:, :2].replace([-np.inf, np.inf], np.nan)
    alike(finite, refits(pseudo, table, resamples, range(60), 2))


def test_the_jackknife_follows_the_policy_too():
    table = skewed_counts(n=30)
    left_out = np.array([pseudo(table[table.id != k]).params for k in table.id.unique()])
    close(pseudo(table).corrected("jackknife").bse, np.sqrt(29) * left_out.std(axis=0), 1e-5)


def trimmed_weights(alpha, data):
    p = jax.nn.sigmoid(alpha[0] + alpha[1] * data["z"])
    return (p > 0.1) * (p < 0.9) / jnp.where(data["a"] == 1, p, 1 - p)


def confounded():
    rng = np.random.default_rng(1)
    z = rng.normal(size=400)
    a = 1.0 * (rng.logistic(size=400) < 1.6 * z)
    return {"z": z, "a": a, "y": a * (1 + 2 * z**2) + rng.normal(size=400)}


@pytest.mark.parametrize("stacked", [True, False])
def test_no_resample_is_lost_to_the_jumps_of_trimmed_weights(stacked):
    """Newton stalls on the whole in some, though each stage in turn has a root."""
    data, propensity = confounded(), eq.glm("a", [1, "z"], "logistic")

    def stepped(alpha, data):  # never 0, so that estimated weights can serve as well
        return 0.1 + trimmed_weights(alpha, data)

    def outcome(theta, data, w):
        return eq.glm("y", [1, "a"])(theta["y"], data, w * stepped(theta["ps"], data))

    def in_turn(w):
        alpha = ee.solve(propensity, data, np.zeros(2), weights=w).theta
        with jax.enable_x64(True):
            return np.polyfit(data["a"], data["y"], 1, w=np.sqrt(w * stepped(alpha, data)))[0]

    if stacked:
        init = {"ps": np.array([0.0, 1.6]), "y": np.zeros(2)}
        fit = ee.solve(ee.stack(ps=propensity, y=outcome), data, init)
    else:
        weights = ee.solve(propensity, data, np.zeros(2)).derive(lambda t, d, w: stepped(t, d))
        fit = ee.solve(eq.glm("y", [1, "a"]), data, np.zeros(2), weights=weights)
    resamples = fit.bootstrap(40, seed=1, tolerance=EXACT)
    close(resamples.draws.iloc[:, -1], [in_turn(resamples.weights(k).values) for k in range(40)])


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_a_leap_into_the_flat_is_not_taken_for_the_lack_of_a_root(seed):
    """Least squares for a Michaelis-Menten curve, which is flat for a very large constant."""

    def gain(theta, row):
        return -((row["y"] - theta[0] * row["x"] / (jnp.exp(theta[1]) + row["x"])) ** 2)

    rng, equation = np.random.default_rng(seed), ee.rowwise(jax.grad(gain))
    x = np.abs(rng.normal(size=25))
    data = {"x": x, "y": x / (1 + x) + rng.normal(size=25) / 6}
    fit = ee.solve(equation, data, np.array([1.0, 0.0]))
    resamples = fit.bootstrap(100, seed=1)
    assert resamples.converged.mean() > 0.8
    failures_have_no_root(resamples, equation, data, fit.theta, np.array([1.0, 0.0]))


def failures_have_no_root(resamples, equation, data, *starts):
    for k, start in itertools.product(np.flatnonzero(~resamples.converged), starts):
        with pytest.raises(ee.ConvergenceError):
            ee.solve(equation, data, start, weights=resamples.weights(k).values)


@pytest.mark.long
def test_a_robust_loss_that_is_flat_from_every_start_still_gets_the_fallbacks():
    """Only outliers of the rare level are drawn, and ascent finds the root that lies among them."""
    data = {"y": np.append(np.random.default_rng(0).normal(size=26), [0.1, -0.1, 3.4, 3.5])}
    data["x"] = np.column_stack([np.ones(30), np.arange(30) >= 26])

    def biweight(theta, row):
        error = row["y"] - row["x"] @ theta
        return error * jnp.maximum(1 - (error / 3) ** 2, 0) ** 2 * row["x"]

    equation = ee.rowwise(biweight)
    fit = ee.solve(equation, data, np.zeros(2))
    failures_have_no_root(fit.bootstrap(60, seed=1), equation, data, fit.theta, np.zeros(2))


def test_a_resample_that_is_flat_at_the_fit_is_tried_from_the_start():
    """Tukey's biweight ignores all that is far from the fit, as resample weights may leave it."""
    data = {"y": np.append(np.random.default_rng(0).normal(size=30), [4.0, 4.1, 0.6, 0.8])}
    data["x"] = np.column_stack([np.arange(34) < 30, np.arange(34) >= 30]) * 1.0

    def biweight(theta, row):
        error = row["y"] - row["x"] @ theta
        return error * jnp.maximum(1 - (error / 3) ** 2, 0) ** 2 * row["x"]

    fit = ee.solve(ee.rowwise(biweight), data, np.array([0.0, 3.5]))
    resamples = fit.bootstrap(60, seed=1)
    kept = np.array([resamples.weights(k)[30:] for k in range(60)]) > 0
    only_low = ~kept[:, :2].any(axis=1) & kept[:, 2:].any(axis=1)
    assert fit.theta[1] > 4 and only_low.any() and resamples.converged[only_low].all()


def test_resamples_are_led_by_the_optimizer_that_led_the_fit():
    fit = ee.solve(
        lambda t, y, w: w @ (y - t**3),
        np.append(np.full(39, 0.001), 40),
        1.0,
        solver=ee.solvers.Optax(optax.adam(0.1), 20),
    )
    resamples = pickle.loads(pickle.dumps(fit)).bootstrap(6, seed=1, tolerance=EXACT)
    means = [np.average([*[0.001] * 39, 40], weights=resamples.weights(k)) for k in range(6)]
    assert min(means) < 0.01
    close(resamples.draws.theta, np.cbrt(means))


@pytest.mark.parametrize("jackknife", [False, True])
def test_a_callback_sees_only_the_weights_of_the_fit_and_of_resamples(jackknife):
    rng, n, seen = np.random.default_rng(1), 40 if jackknife else 1000, set()
    x, fold = rng.normal(size=(n, 1)), np.arange(n) % 2
    y = x[:, 0] + rng.normal(size=n)

    def learn(w):
        w, fitted = np.asarray(w), np.zeros(n)
        seen.add(w.tobytes())
        for own in (fold == 0, fold == 1):
            fitted[own] = Ridge().fit(x[~own], y[~own], sample_weight=w[~own]).predict(x[own])
        return fitted

    def error(theta, y, w):
        shape, w_alone = jax.ShapeDtypeStruct(y.shape, y.dtype), jax.lax.stop_gradient(w)
        fitted = jax.pure_callback(learn, shape, w_alone, vmap_method="sequential")
        return w @ ((y - fitted) ** 2 - theta)

    fit = ee.solve(error, y, 1.0)
    if jackknife:
        assert fit.corrected("jackknife").bse.all()
        drawn = 1 - np.eye(n)
    else:
        resamples = fit.bootstrap(11, seed=1)
        drawn = [resamples.weights(k).to_numpy() for k in range(11)]
    assert seen == {w.tobytes() for w in (np.ones(n), *drawn)}


def test_a_level_of_one_is_found_without_showing_a_callback_other_weights():
    x, seen = np.column_stack([np.ones(40), np.arange(40) == 7]), []

    def watched(theta, y, w):
        jax.debug.callback(seen.append, w)
        return (w * (y - x @ theta)) @ x

    with pytest.warns(ee.EejaxWarning, match=r"of 'theta\[1\]' rests almost wholly.*among 7"):
        ee.solve(watched, np.random.default_rng(0).normal(size=40), np.zeros(2))
    jax.effects_barrier()
    assert seen and (np.array(seen) == 1).all()


@pytest.mark.parametrize("call", ["solve", "minimize", "gmm", "derive"])
def test_an_equation_can_print_whatever_it_computes(call, capsys):
    data = {"y": np.random.default_rng(0).normal(size=40), "code": np.arange(40) % 2}

    def residuals(theta, data, w):
        found = data["y"] - jnp.array([0, 1])[data["code"]] - theta
        for shown in (theta, w, data["code"], data["y"] > 0, jnp.sum(found), jnp.mean(data["y"])):
            jax.debug.print("seen {}", shown)
        return found

    def mean(theta, data, w):
        return w @ residuals(theta, data, w)

    def derived(theta, data, w):
        return theta + mean(theta, data, w) / w.sum()

    result = {
        "solve": lambda: ee.solve(mean, data, 0.0),
        "minimize": lambda: ee.minimize(lambda *x: x[2] @ residuals(*x) ** 2, data, 0.0),
        "gmm": lambda: ee.gmm(mean, data, 0.0),
        "derive": lambda: ee.solve(mean, data, 0.0).derive(derived),
    }[call]()
    shifted = data["y"] - data["code"]
    close([result.params.item(), result.bse.item()], [shifted.mean(), shifted.std() / 40**0.5])
    jax.effects_barrier()
    assert "seen" in capsys.readouterr().out


def count_likelihood(theta, y):
    mean, size = jnp.exp(theta[0]), jnp.exp(theta[1])
    gammas = jax.lax.lgamma(y + size) - jax.lax.lgamma(size)
    return gammas + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))


@pytest.mark.long
def test_a_dispersion_that_has_faded_is_never_a_root():
    """Underdispersed counts have none. In a few samples of a hundred, rounding makes U zero."""
    samples = [1.0 * np.random.default_rng(seed).binomial(8, 0.3, 120) for seed in range(80, 140)]
    samples, equation = [y for y in samples if y.var() < y.mean()], jax.grad(count_likelihood)
    start = np.array([0.9, 0.0])
    for y in samples:
        with pytest.raises(ee.ConvergenceError):
            ee.solve(ee.rowwise(equation), y, start)
    with jax.enable_x64(True):
        roots = jax.jit(jax.vmap(lambda y: ee.root(ee.rowwise(equation), y, start)))(
            np.array(samples)
        )
    assert len(samples) > 50 and np.isnan(roots).all()


def test_a_distant_root_of_a_resample_must_pass_the_test_too():
    def rate(theta, y, w):  # above 0.5, all of it is lost to rounding, though not its slope
        large = jnp.where(theta > 0.5, 1e20, 0.0)
        return w @ (jnp.maximum(large + (1 - theta * y), -1e30) - large)

    resamples = ee.solve(rate, np.append(np.ones(49), 1000), 0.0).bootstrap(20, seed=1)
    with_the_largest = [resamples.weights(k)[49] > 0 for k in range(20)]
    assert resamples.converged.tolist() == with_the_largest and not all(with_the_largest)


def test_a_slope_that_is_only_approximate_is_no_sign_of_a_false_root():
    y = np.random.default_rng(0).exponential(size=100)

    def halved(theta, y, w):  # U falls twice as fast as its derivative says
        return w @ (y - theta / 2 - jax.lax.stop_gradient(theta / 2))

    close(ee.solve(halved, y, 0.0).theta, y.mean())


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("slope", [0.0, 0.1, 0.3, 0.5, 1.0])
def test_a_pure_root_is_the_root_or_nan(slope, double):
    """From a poor start, the variance of U overflows in single precision."""
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 60, 200)
    data = {"x": np.column_stack([np.ones(200), age]), "y": rng.poisson(np.exp(0.02 * age)) * 1.0}
    with jax.enable_x64(double):
        found = np.asarray(pure_poisson(data, np.array([0.0, slope])))
    if slope <= 0.1 or not np.isnan(found).all():
        close(found, ee.solve(poisson, data, np.zeros(2)).theta, 1e-4)


def poisson(theta, data, w):
    return (w * (data["y"] - jnp.exp(data["x"] @ theta))) @ data["x"]


@jax.jit
def pure_poisson(data, start):
    return ee.root(poisson, data, start)


BALANCED = np.tile([0.0, 1.0], 15)


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        (lambda t, y, w: w @ ((y - t[0]) ** 2 - t[1]), 0.25),
        (lambda t, y, w: t[0] * (1 - t[0]) - t[1], 0.25),
        (lambda t, y, w: (t[0] - 0.5) ** 2 - t[1], 0.0),
        (lambda t, y, w: jnp.abs(t[0] - 0.5) - t[1], 0.0),
        (lambda t, y, w: jnp.log(t[0] * w.sum() / (w @ y)) - t[1], 0.0),
        (lambda t, y, w: w @ (0 * y - t[1]), 0.0),
    ],
)
def test_a_parameter_without_sampling_error_has_a_true_root(second, expected):
    """The variance of a balanced treatment, for one, moves with the mean only to second order."""

    def both(theta, y, w):
        return jnp.array([w @ (y - theta[0]), second(theta, y, w)])

    close(ee.solve(both, BALANCED, np.ones(2)).theta, [0.5, expected], 1e-12)
