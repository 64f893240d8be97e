"""A user's equation gets the right answer, or an error that names what is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, compilations, intervals, same
from jax.scipy.special import gammaln
from scipy import optimize, stats

import eejax as ee
from eejax import equations as eq
from eejax.inference import influence

RNG, N = np.random.default_rng(0), 200
DATA = pd.DataFrame({"x": RNG.normal(5, 1, N), "a": np.arange(N) % 2}, index=1000 + np.arange(N))
DATA["y"] = 2 * DATA.x + DATA.a + RNG.normal(size=N)
DATA["binary"], DATA["count"] = 1 * (RNG.random(N) < 0.2 + DATA.a / 5), RNG.poisson(3 - DATA.a)
DATA["site"] = pd.Categorical(RNG.choice([0, 1, 2], N))
X, Y = DATA.x.to_numpy(), DATA.y.to_numpy()


def penalised(beta, data, w):
    return w @ (data["x"] * (data["y"] - beta * data["x"])) - 1000 * beta


def test_a_penalty_outside_the_sum_has_the_errors_of_one_inside():
    inside = ee.rowwise(lambda beta, row: row["x"] * (row["y"] - beta * row["x"]) - 1000 * beta / N)
    fit, expected = ee.solve(penalised, DATA, 1.0), ee.solve(inside, DATA, 1.0)
    close(fit.influence, expected.influence, 1e-12)
    close(fit.meat, expected.meat, 1e-6)
    same(fit.corrected("df"), expected.corrected("df"))
    for scheme in ("multinomial", "exponential", "multiplier"):
        draws = (x.bootstrap(20, seed=1, scheme=scheme).draws for x in (fit, expected))
        close(*draws, 1e-8)
    resamples = fit.bootstrap(2, seed=1, scheme="exponential")
    refit = ee.solve(penalised, DATA, 1.0, weights=resamples.weights(1))
    close(resamples.draws.iloc[1], refit.params)


@pytest.mark.parametrize("kept_numbers", [0, 10**6])
def test_a_derived_total(kept_numbers, monkeypatch):
    monkeypatch.setattr(influence, "KEPT_NUMBERS", kept_numbers)
    mean = ee.solve(lambda theta, y, w: w @ (y - theta), Y, 0.0)
    total, expected = mean.derive(lambda _, y, w: w @ y), mean.derive(lambda theta, *_: N * theta)
    close(total.bse, [Y.std() * np.sqrt(N)])
    close(total.cov_params(), expected.cov_params())
    for scheme in ("exponential", "multiplier"):
        close(*(x.bootstrap(9, seed=1, scheme=scheme).draws for x in (total, expected)))


def test_influences_are_centred_over_the_clusters_that_have_weight():
    weights, cluster = np.where(np.arange(N) < 150, 2.0, 0.0), np.arange(N) // 2
    fit = ee.solve(lambda t, y, w: w @ y - t, Y, 0.0, weights=weights, cluster=cluster)
    close(fit.bse, [np.bincount(cluster, weights * Y)[:75].std() * np.sqrt(75)])


def negative_binomial(theta, y):
    mean, size = jnp.exp(theta["mean"]), jnp.exp(theta["size"])
    kernel = size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))
    return gammaln(y + size) - gammaln(size) + kernel


COUNTS = ee.rowwise(jax.grad(negative_binomial))


@pytest.mark.parametrize("start", [0.0, 16.0, 17.15, 43.0, 128.0])
@pytest.mark.long
def test_a_dispersion_that_runs_away_is_no_root(start):
    for seed in range(40):
        y = np.random.default_rng(seed).binomial(4, 0.5, 128)
        with pytest.raises(ee.ConvergenceError):
            ee.solve(COUNTS, y, {"mean": np.log(y.mean()), "size": start})


def test_a_dict_of_arrays_keeps_its_columns_as_they_were_at_the_fit():
    data = {"y": np.arange(60.0), "site": np.repeat(["a", "b"], 30)}
    fit = ee.solve(lambda t, data, w: w @ (data["y"] - t), data, 0.0)
    data["site"][:] = "c"
    resamples = fit.bootstrap(4000, seed=1, strata="site")
    assert all(resamples.weights(k)[:30].sum() == 30 for k in range(20))
    close(resamples.bse, [np.arange(30).std() / 60**0.5], 0.05)


@pytest.mark.slow
def test_resamples_have_a_dispersion_only_if_they_are_overdispersed():
    y = np.repeat(np.arange(8), [19, 33, 33, 22, 12, 6, 2, 1])
    with pytest.warns(ee.EejaxWarning, match="failed"):
        resamples = ee.solve(COUNTS, y, {"mean": 0.7, "size": 2.0}).bootstrap(300, seed=1)
    drawn = [np.repeat(y, resamples.weights(k).astype(int)) for k in range(300)]
    overdispersed = np.array([sample.var() > sample.mean() for sample in drawn])
    assert not resamples.converged[~overdispersed].any()
    # The flattest root of all is still found, and is right.
    flattest = resamples.draws["size"][resamples.converged].idxmax()
    sample, size = drawn[flattest], resamples.draws["size"][flattest]
    best = optimize.minimize_scalar(
        lambda x: (
            -stats.nbinom.logpmf(sample, np.exp(x), 1 / (1 + sample.mean() / np.exp(x))).sum()
        ),
        bounds=(0, 12),
    )
    assert size > 6 and abs(size - best.x) < 0.05


@pytest.mark.parametrize("start", [0.0, 30.0, 40.0])
def test_terms_that_all_round_to_zero_make_no_root(start):
    with pytest.raises(ee.ConvergenceError, match="infinity"):
        ee.solve(ee.rowwise(lambda theta, y: y - (1 - jnp.exp(-theta))), np.ones(30), start)


def test_a_term_that_starts_rounded_to_zero_beside_one_that_converges():
    both = ee.rowwise(lambda theta, y: jnp.stack([1 - (1 - jnp.exp(-theta[0])), y - theta[1]]))
    with pytest.raises(ee.ConvergenceError, match=r"found: 'theta\[0\]' runs to infinity"):
        ee.solve(both, Y, [40.0, 0.0])


@pytest.mark.filterwarnings("ignore:There are no limits")
def test_a_perfect_fit_and_a_start_at_the_root_are_roots():
    close(ee.solve(ee.rowwise(lambda t, y: y - jnp.exp(t)), np.ones(30), 0.5).theta, 0.0, 1e-12)
    late, poisson = DATA.assign(year=2000 + DATA.x), eq.glm("count", [1, "year"], "poisson")
    fit = ee.solve(poisson, late, np.zeros(2))
    same(ee.solve(poisson, late, fit.theta), fit, 1e-5)


def variance(theta, y, w):
    return w @ ((y - theta[0]) ** 2 - theta[1])


@pytest.mark.parametrize(
    ("equation", "name"),
    [
        (lambda t, y, w: [jnp.sum(y - t[0]), variance(t, y, w)], r"theta\[0\]"),
        (lambda t, y, w: jnp.stack([jnp.mean(Y) - t[0], variance(t, y, w)]), r"theta\[0\]"),
        (lambda t, y, w: jnp.stack([w @ (y - t[0]), jnp.mean(y * t[0]) - t[1]]), r"theta\[1\]"),
    ],
    ids=["sum", "captured", "average of predictions"],
)
def test_a_block_that_reads_data_without_w(equation, name):
    with pytest.raises(ee.DataError, match=f"for '{name}' reads the data but does not use w"):
        ee.solve(equation, Y, [0.0, 1.0])


def test_blocks_of_theta_and_constants_alone_are_legal():
    grid = np.linspace(0, 2, N)  # as long as the data, by chance

    def equation(t, data, w):
        known = data["scale"] * data["profile"].sum() * jnp.mean(grid * t[0])
        return jnp.stack([w @ (data["y"] - t[0]), known - t[1]])

    fit = ee.solve(equation, {"y": Y, "scale": 2.0, "profile": np.ones(3)}, [0.0, 0.0], units=N)
    close(fit.bse, np.array([1, 6]) * Y.std() / np.sqrt(N))


LINE = eq.glm("y", [1, "x"])


def test_series_must_share_their_index():
    with pytest.raises(ee.DataError, match=r"data\['y'\] is not aligned with data\['x'\]"):
        ee.solve(LINE, {"y": DATA.y, "x": DATA.x.sort_values()}, np.zeros(2))
    weights = DATA.x - 1
    fit = ee.solve(LINE, {"y": DATA.y, "x": X}, np.zeros(2), weights=weights.sort_values())
    same(fit, ee.solve(LINE, DATA, np.zeros(2), weights=weights))
    assert fit.influence.index.equals(DATA.index)


def test_categories_may_be_compared_and_looked_up_but_are_no_amounts():
    for data in (DATA, {"y": Y, "site": DATA[["x", "site"]]}):
        with pytest.raises(ee.DataError, match=r"data\['site'\] is categorical"):
            ee.solve(eq.glm("y", ["site"]), data, np.zeros(np.ndim(data["site"])))
    means = ee.rowwise(lambda t, row: (row["y"] - t[row["site"]]) * jax.nn.one_hot(row["site"], 3))
    close(ee.solve(means, DATA, np.zeros(3)).theta, DATA.groupby("site", observed=True).y.mean())
    shares = DATA.site.value_counts(sort=False).to_numpy()
    odds = ee.solve(eq.multinomial("site", [1]), DATA, np.zeros((2, 1)))
    close(odds.params, np.log(shares[1:] / shares[0]))
    arms = eq.glm("y", [1, "a"])
    same(*(ee.solve(arms, x, np.zeros(2)) for x in (DATA, DATA.astype({"a": "category"}))))


def test_labels_inside_a_stack_name_the_parameters():
    both = ee.stack(line=LINE, site=eq.multinomial("site", [1]), plain=LINE)
    init = {
        "line": pd.Series(0.0, ["Intercept", "x"]),
        "site": pd.DataFrame(0.0, ["B", "C"], ["Intercept"]),
        "plain": pd.Series([0.0, 0.0]),
    }
    names = ["line.Intercept", "line.x", "site.B.Intercept", "site.C.Intercept"]
    assert ee.solve(both, DATA, init).params.index.tolist() == [*names, "plain[0]", "plain[1]"]


def effect(means, propensity=None, outcome=None):
    parts = {"propensity": propensity, "outcome": outcome, "means": means}
    parts = {name: part for name, part in parts.items() if part is not None}
    sizes = {name: 3 if x is means else len(x.regression.x) for name, x in parts.items()}
    data = DATA.assign(arm=DATA.a + 1, control=1 - DATA.a, log_days=np.log(100.0), copy=DATA.x)
    return ee.solve(ee.stack(**parts), data, {name: np.zeros(size) for name, size in sizes.items()})


LOGISTIC = eq.glm("a", [1, "x"], "logistic")


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            (eq.ipw("y", "arm", [1, "x"]), LOGISTIC),
            r"'arm' must be 1 for.* rows 1001, .*holds 1, 2",
        ),
        ((eq.ipw("y", "control", [1, "x"]), LOGISTIC), "'control' must equal 'a'"),
        ((eq.ipw("y", "a", ["x", 1]), LOGISTIC), "terms of the propensity model"),
        ((eq.ipw("y", "a", [1, "x"]), eq.glm("a", [1, "x"])), "must be a logistic"),
        ((eq.ipw("y", "a", [1, "x"], propensity="ps"), LOGISTIC), "no propensity model named 'ps'"),
        ((eq.ipw("y", "a", [1]), eq.glm("arm", [1], "logistic")), "'arm' must lie between"),
        ((eq.g_formula([1, 1], [1, 0], "linear"), None, LOGISTIC), "disagrees with the outcome"),
        ((eq.g_formula([1, "x", 1], [1, "x", 0]), None, eq.glm("y", [1, "a", "x"])), "its order"),
    ],
)
def test_a_stack_that_disagrees_with_its_data_or_itself(parts, message):
    with pytest.raises(ee.DataError, match=message):
        effect(*parts)


def test_the_same_terms_under_other_names_are_accepted():
    same(*(effect(eq.ipw("y", "a", [1, name]), LOGISTIC) for name in ("x", "copy")))


@pytest.mark.parametrize(
    ("y", "model"),
    [("binary", {"family": "logistic"}), ("count", {"family": "poisson", "offset": "log_days"})],
)
def test_predictions_take_the_family_and_offset_of_the_outcome_model(y, model):
    outcome, expected = eq.glm(y, [1, "a"], **model), DATA.groupby("a")[y].mean()[::-1]
    close(effect(eq.g_formula([1, 1], [1, 0]), None, outcome).theta["means"][1:], expected)
    robust = eq.aipw(y, "a", [1, "x"], [1, 1], [1, 0])
    e = 1 / (1 + np.exp(-np.polyval(ee.solve(LOGISTIC, DATA, np.zeros(2)).theta[::-1], X)))
    treated = expected[1] + np.mean(DATA.a * (DATA[y] - expected[1]) / e)
    close(effect(robust, LOGISTIC, outcome).theta["means"][1], treated)


def test_wrong_codes_and_values_outside_the_domain_are_located():
    with pytest.raises(ee.DataError, match=r"'count' must hold 0 for.*holds 0, 1, 2, 3"):
        ee.solve(eq.multinomial("count", [1]), DATA, np.zeros((2, 1)))
    cost = DATA.assign(cost=DATA.x.where(DATA.index != 1017, 0.0), pair=np.arange(N) // 2)
    with pytest.raises(ee.DataError, match=r"in row 1017, .* data\['cost'\] is 0\."):
        ee.solve(ee.rowwise(lambda t, row: jnp.log(row["cost"]) - t), cost, 0.0, cluster="pair")


@pytest.fixture(scope="module")
def sets():
    return intervals("cgd").risk_sets("treat")


def event_count(theta, data, w, cells=None):
    events = data["events"]
    counts = eq.event_sum(events, w[events.subject], cells or len(data["time"]))
    return counts.sum() - theta * w.sum()


@pytest.mark.parametrize(
    ("equation", "units", "message"),
    [
        (lambda t, d, w: event_count(t, d, w, cells=5), 128, "told of 5 cells"),
        (lambda t, d, w: eq.event_sum(d["events"], w[:9], 96).sum() - t, 128, "each event"),
        (lambda t, d, w: eq.time_sum(d["sets"], w).sum() - t, 128, "each cell"),
        (lambda t, d, w: eq.risk_sum(d["sets"], w[:1]).sum() - t, 128, "each row"),
        (event_count, 100, "128 subjects, but there are 100 units"),
        (lambda t, d, w: [w.sum() - t[0], d["events"].mass.sum() - t[1]], 128, "does not use w"),
    ],
)
def test_helpers_refuse_the_wrong_length(sets, equation, units, message):
    with pytest.raises(ee.DataError, match=message):
        ee.solve(equation, sets, [0.0, 0.0] if "use w" in message else 0.0, units=units)


def test_the_catalogue_stacks_with_a_risk_set_equation(sets):
    data = {"a": DATA.a.to_numpy()[:128], "x": X[:128], "risk": sets}
    both = ee.stack(ps=LOGISTIC, count=lambda t, d, w: event_count(t["count"], d["risk"], w))
    fit = ee.solve(both, data, {"ps": np.zeros(2), "count": 0.0}, units=128)
    counts = ee.datasets.cgd().groupby("id").status.sum()
    close(fit.bse, [*ee.solve(LOGISTIC, DATA[:128], np.zeros(2)).bse, counts.sem(ddof=0)])
    with pytest.raises(ee.DataError, match=r"128 rows, one per unit, but data\['x'\] has 200"):
        ee.solve(both, data | {"x": X}, {"ps": np.zeros(2), "count": 0.0}, units=128)


def test_a_scalar_in_the_data_changes_without_compiling_again(compiling):
    equation = ee.rowwise(lambda theta, row: row["y"] ** row["power"] - theta)
    with compilations() as seen:
        ee.solve(equation, {"y": X, "power": 0.25}, 0.0).bootstrap(2)
        first = len(seen)
        fit = ee.solve(equation, {"y": X, "power": 2.0}, 0.0)
        fit.bootstrap(2)
    close(fit.theta, np.mean(X**2))
    assert 0 < first == len(seen)


def test_strict_promotion_breaks_nothing(sets):
    def results():
        own = ee.solve(eq.multinomial("a", [1, "x"]), DATA, np.zeros((1, 2)))
        rates = ee.fit_rates(intervals("cgd"), multiplicative="age + treat")
        direct = eq.event_sum(sets["events"], np.ones((len(sets["events"].cell), 2), int), 96)
        by_hand = LINE(jnp.ones(2), {"y": np.arange(3), "x": np.arange(3)}, jnp.ones(3))
        return own.bootstrap(3, seed=1).draws, rates.baseline([100]).bse, direct, by_hand

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = results()
        assert jax.config.jax_numpy_rank_promotion == "raise"
    for ours, expected in zip(strict, results(), strict=True):
        close(ours, expected, 1e-12)
