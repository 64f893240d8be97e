import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import EXACT, close, draws_equal_refits, intervals, load, random_intervals, resampled
from scipy import stats

import eejax as ee
from eejax.inference import influence
from eejax.runtime import programs
from eejax.runtime.derivatives import hoist_invariants

# What eejax 0.2.0 draws last, of 200 resamples of `cgd` with seed 1, under two schemes.
RELEASED = [[-2.13641205259, -0.01080994959], [-1.77692075103, -0.0338201382]]
Y = np.random.default_rng(0).exponential(size=50)


def cgd(table, **options):
    return ee.fit_rates(intervals(table), multiplicative="treat + age", **options)


@pytest.fixture(scope="module")
def mean():
    return ee.solve(lambda theta, y, w: w @ (y - theta), Y, 0.0)


def test_a_draw_equals_a_refit(each_way):
    draws_equal_refits(cgd, load("cgd"))


def test_a_draw_equals_a_refit_with_clusters_weights_and_strata():
    def analyse(table):
        options = {"cluster": "family", "weights": "weight", "strata": "site", "tau": 5}
        return ee.fit_rates(intervals(table), multiplicative="arm + dose", **options)

    draws_equal_refits(analyse, random_intervals(1, 50), key="family")


def test_an_exponential_draw_equals_a_weighted_fit():
    table = load("cgd")
    resamples = cgd(table).bootstrap(2, seed=0, scheme="exponential", tolerance=EXACT)
    close(resamples.draws.iloc[1], cgd(table, weights=table.id.map(resamples.weights(1))).params)


def test_a_multiplier_draw_is_linear_in_the_influence(mean):
    resamples = mean.bootstrap(3, seed=0, scheme="multiplier")
    close(resamples.draws.iloc[2], mean.params + (resamples.weights(2) - 1) @ mean.influence, 1e-12)


@pytest.mark.parametrize(
    ("scheme", "distribution"), [("exponential", stats.expon()), ("multiplier", stats.norm(1))]
)
def test_weights_have_their_distribution_and_are_independent(mean, scheme, distribution):
    resamples = mean.bootstrap(400, seed=0, scheme=scheme)
    weights = np.array([resamples.weights(k) for k in range(400)])
    assert stats.kstest(weights.ravel(), distribution.cdf).pvalue > 1e-3
    for one, other in ((weights[1:], weights[:-1]), (weights[:, 1:], weights[:, :-1])):
        assert stats.pearsonr(one.ravel(), other.ravel()).pvalue > 1e-3


def test_multinomial_weights_count_n_draws_spread_evenly(mean):
    resamples = mean.bootstrap(400, seed=0)
    weights = np.array([resamples.weights(k) for k in range(400)])
    assert (weights.sum(axis=1) == 50).all()
    assert stats.chisquare(weights.sum(axis=0)).pvalue > 1e-3
    close(np.mean(weights == 0), (1 - 1 / 50) ** 50, 0.01)
    close(resamples.draws["theta"], weights @ Y / 50, 1e-9)


def test_draws_for_a_seed_are_those_of_the_last_release(each_way):
    fit = cgd(load("cgd"))
    close(fit.bootstrap(200, seed=1, tolerance=EXACT).draws.iloc[-1], RELEASED[0], 1e-9)
    close(
        fit.bootstrap(200, seed=1, scheme="exponential", tolerance=EXACT).draws.iloc[-1],
        RELEASED[1],
        1e-9,
    )


def test_resample_k_depends_only_on_the_seed_and_k():
    fit = cgd(load("cgd"))
    draws = fit.bootstrap(2000, seed=3).draws
    close(fit.bootstrap(1000, seed=3).draws, draws[:1000], 1e-12)
    close(fit.bootstrap(50, seed=3, batch_size=3).draws, draws[:50], 1e-10)
    close(cgd(load("cgd")[::-1]).bootstrap(50, seed=3).draws, draws[:50], 1e-10)
    assert not np.allclose(fit.bootstrap(50, seed=4).draws, draws[:50])
    fresh = fit.bootstrap(5)
    close(fit.bootstrap(5, seed=fresh.seed).draws, fresh.draws, 0)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_agree_with_scipy_on_the_same_draws(mean, method):
    resamples = mean.bootstrap(999, seed=0)
    earlier = stats.bootstrap((Y,), np.mean, n_resamples=10, method="basic")
    earlier.bootstrap_distribution = resamples.draws["theta"].to_numpy()
    peer = stats.bootstrap((Y,), np.mean, n_resamples=0, method=method, bootstrap_result=earlier)
    close(resamples.conf_int(method=method).iloc[0], peer.confidence_interval, 1e-9)
    close(
        resamples.conf_int(method="normal").iloc[0],
        stats.norm.interval(0.95, Y.mean(), peer.standard_error),
    )


@pytest.mark.filterwarnings("ignore:The estimate of .rare. rests")
def test_failures_are_exactly_the_resamples_whose_refit_fails(each_way):
    """A level that three subjects have goes missing, or loses its events, in some resamples."""
    table = random_intervals(2, 60, whole=True).assign(rare=lambda t: 1 * (t.id < 3))
    table.loc[table.id == 0, "event"] = 0

    def analyse(table):
        return ee.fit_rates(intervals(table), multiplicative="rare + age")

    with pytest.warns(ee.EejaxWarning, match=r"\d+ of 60 resamples"):
        resamples = analyse(table).bootstrap(60, seed=0)
    causes = set()
    for k in range(60):
        try:
            refit = analyse(resampled(table, resamples.weights(k)))
        except ee.EejaxError as error:
            causes.add(type(error))
            rare, age = resamples.draws.iloc[k]
            assert np.isnan(rare) if isinstance(error, ee.DataError) else rare == -np.inf
            others = resampled(table, resamples.weights(k)).query("rare == 0")
            close([age], ee.fit_rates(intervals(others), multiplicative="age").params)
            assert not resamples.converged[k]
        else:
            close(resamples.draws.iloc[k], refit.params)
    assert causes == {ee.DataError, ee.ConvergenceError}


def test_large_curves_give_the_same_results_without_a_matrix_of_influences(monkeypatch):
    fit, times = cgd(load("cgd")), np.linspace(70, 330, 40)
    kept = fit.baseline(times)
    assert kept.bse.all()
    monkeypatch.setattr(influence, "KEPT_NUMBERS", 0)
    streamed = fit.baseline(times)
    close(streamed.influence, kept.influence, 1e-12)
    close(streamed.cov_params(), kept.cov_params(), 1e-12)
    close(streamed.band(seed=1), kept.band(seed=1), 1e-10)


def test_the_band_of_independent_points_has_sidaks_critical_value():
    groups = np.kron(np.eye(10), np.ones((5, 1)))
    fit = ee.solve(lambda theta, y, w: (w * (y - groups @ theta)) @ groups, Y, np.zeros(10))
    for result, errors in (
        (fit, fit.corrected("satterthwaite").bse),
        (fit.corrected("none"), fit.bse),
    ):
        critical = (result.band(seed=0, n=20_000).conf_high - fit.params) / errors
        as_normal = stats.norm.isf(stats.t.sf(critical, result.df))
        close(as_normal, np.full(10, stats.norm.ppf(0.5 + 0.95**0.1 / 2)), 0.03)


def test_hoisting_keeps_the_value_and_removes_the_invariant_work():
    def outer(theta, w):
        hoisted = hoist_invariants(
            lambda x: x * jnp.zeros(2).at[jnp.array([0, 1, 1])].add(w), theta
        )
        assert "scatter" not in str(jax.make_jaxpr(hoisted)(theta))
        return hoisted(theta + 1)

    close(jax.jit(outer)(jnp.ones(2), jnp.array([1.0, 2.0, 3.0])), [2.0, 10.0])


def test_a_jax_whose_programs_cannot_be_rebuilt_gives_the_same_draws(monkeypatch):
    def analyse(power):  # the power keeps the two runs' programs apart
        equation = ee.rowwise(lambda theta, x: (x[1] - jnp.exp(x[::2] @ theta)) ** power * x[::2])
        return ee.solve(equation, np.column_stack([Y**0, Y, np.sin(np.arange(50))]), np.zeros(2))

    expected, refused = analyse(1).bootstrap(20, seed=1).draws, []

    def other_signature(*arguments, **_):
        refused.append(arguments)
        raise TypeError("unexpected argument")

    monkeypatch.setattr(programs, "rebuilt", other_signature)
    close(analyse(1.0).bootstrap(20, seed=1).draws, expected, 1e-9)
    assert refused
    unsplit = jax.jit(lambda x, w: hoist_invariants(lambda x: x * (w @ w), x)(x + 1))
    refused.clear()
    close(unsplit(jnp.ones(1), jnp.arange(3.0)), [10.0])
    assert refused


def test_a_progress_bar_on_request(mean, capsys):
    mean.bootstrap(300, seed=0, progress=True)
    assert "300/300" in capsys.readouterr().err
    mean.bootstrap(300, seed=0)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "whole number"),
        ({"scheme": "wild"}, "'multinomial'"),
        ({"seed": -1}, "seed"),
        ({"n": 10**12}, "EEJAX_MEMORY_GB"),
        ({"batch_size": 10**9}, "EEJAX_MEMORY_GB"),
        ({"executor": 4}, "Executor"),
    ],
)
def test_bad_requests(mean, options, message):
    with pytest.raises(ee.DataError, match=message):
        mean.bootstrap(**options)


@pytest.mark.parametrize("tolerance", [0.002, 0.0001])
@pytest.mark.parametrize("rows", [100, 2000])
def test_a_draw_is_within_its_tolerance_even_for_a_narrow_contrast(rows, tolerance):
    """The prediction at the covariate's mean is a hundred times as precise as the intercept."""
    rng = np.random.default_rng(rows)
    x = rng.normal(size=rows)
    data = {"x": x + 100, "y": rng.poisson(np.exp(x / 2))}
    fit = ee.solve(ee.equations.glm("y", [1, "x"], family="poisson"), data, np.zeros(2))
    values = fit.contrast([[1, 0], [0, 1], [1, 100]])
    loose, exact = (values.bootstrap(300, seed=1, tolerance=x).draws for x in (tolerance, EXACT))
    assert 0 < ((loose - exact).abs() / values.bse).max(axis=None) < tolerance


def test_the_narrow_difference_between_two_models_has_exact_draws():
    events = intervals("cgd")
    both = ee.joint(
        **{x: ee.fit_rates(events, multiplicative=f"treat + {x}") for x in ("age", "sex")}
    )
    close(
        both.bootstrap(50, seed=1).draws, both.bootstrap(50, seed=1, tolerance=EXACT).draws, 1e-12
    )
