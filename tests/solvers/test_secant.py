"""Equations with indicators, signs and ranks."""

import concurrent.futures as futures
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import close, load
from scipy import optimize, stats

import eejax as ee

SECANT, RNG = ee.solvers.Secant(), np.random.default_rng(0)
X = np.column_stack([np.ones(2000), RNG.normal(size=2000)])
Y = X @ [1, 2] + RNG.normal(size=2000)


def quantile(tau):
    return ee.rowwise(lambda beta, row: (tau - (row["y"] < row["x"] @ beta)) * row["x"])


def regress(x, y, tau=0.5, **options):
    data = {"x": np.asarray(x), "y": np.asarray(y)}
    return ee.solve(quantile(tau), data, np.zeros(np.shape(x)[1]), solver=SECANT, **options)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*moves by jumps")
def test_errors_in_few_rows_allow_for_the_jumps_that_the_root_lies_on():
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(24), rng.normal(50, 10, (24, 3))])
    fits = [regress(x, rng.normal(size=24)) for _ in range(40)]
    truth = np.sqrt(np.pi / 2 * np.linalg.inv(x.T @ x).diagonal())
    errors = np.array([fit.bse for fit in fits if fit.bse.notna().all()])
    assert len(errors) >= 36
    np.testing.assert_allclose(errors.mean(axis=0), truth, rtol=0.25)


def by_linear_programme(x, y, w, tau=0.5):
    bounds = np.column_stack([0 * w, w])
    return -optimize.linprog(-y, A_eq=x.T, b_eq=(1 - tau) * w @ x, bounds=bounds).eqlin.marginals


def table_of(name):
    if name == "cgd":
        children = load("cgd").drop_duplicates("id")
        return children[["age", "height"]], children.weight
    data = getattr(sm.datasets, name).load_pandas().data
    outcome = {"engel": "foodexp", "stackloss": "STACKLOSS"}[name]
    return data.drop(columns=outcome), data[outcome]


# R's rq, with se = "nid".
@pytest.mark.parametrize(
    ("name", "tau", "estimate", "error"),
    [
        ("engel", 0.1, [110.14157, 0.40176576], [29.397679, 0.04024017]),
        ("engel", 0.5, [81.482247, 0.56018055], [19.250660, 0.02827721]),
        ("engel", 0.9, [67.350872, 0.68629948], [22.395383, 0.02849072]),
        (
            "stackloss",
            0.5,
            [-39.689855, 0.831884, 0.573913, -0.060870],
            [7.14163, 0.12693, 0.34179, 0.06041],
        ),
        ("cgd", 0.25, [-36.497432, 0.54777625, 0.45162769], [3.548849, 0.1787889, 0.04041028]),
        ("cgd", 0.75, [-25.954468, 1.00555333, 0.39939098], [8.936773, 0.4035311, 0.09346579]),
    ],
)
def test_it_agrees_with_quantreg_on_real_data(name, tau, estimate, error):
    x, y = table_of(name)
    fit = regress(sm.add_constant(x), y, tau)
    close((fit.params - estimate) / np.minimum(error, fit.bse), np.zeros(len(error)), 1 / 3)


@pytest.mark.parametrize(("name", "tau"), [("engel", 0.1), ("cgd", 0.25), ("cgd", 0.75)])
def test_its_errors_are_near_those_of_an_exact_bootstrap(name, tau):
    x, y = (np.asarray(part, float) for part in table_of(name))
    x, weights = sm.add_constant(x), np.random.default_rng(0).exponential(size=(200, len(y)))
    exact = np.std([by_linear_programme(x, y, w, tau) for w in weights], axis=0)
    close(regress(x, y, tau).bse / exact, np.ones(len(exact)), 0.3)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e6, 2000), (1e-6, 50)])
def test_the_estimate_and_its_sandwich_in_any_units(unit, origin):
    x, y = X + np.array([0, origin]), unit * (Y + 100)
    fit = regress(x, y, 0.3)
    close(
        (fit.theta - unit * by_linear_programme(x, Y + 100, np.ones(2000), 0.3)) / fit.bse,
        [0, 0],
        0.1,
    )
    truth = np.sqrt(0.21 * np.diag(np.linalg.inv(x.T @ x))) / stats.norm.pdf(stats.norm.ppf(0.3))
    close(fit.bse / unit / truth, [1, 1], 0.25)


@pytest.mark.parametrize("scheme", ["multinomial", "exponential"])
def test_a_draw_is_its_refit_to_within_the_jumps(scheme, each_way):
    fit = pickle.loads(pickle.dumps(regress(X, Y)))
    with futures.ThreadPoolExecutor(2) as pool:
        resamples = fit.bootstrap(4, seed=1, scheme=scheme, executor=pool)
    refits = [by_linear_programme(X, Y, resamples.weights(k).to_numpy()) for k in range(4)]
    close((resamples.draws - np.array(refits)) / fit.bse, np.zeros((4, 2)), 1 / 3)


def test_everything_else_works_on_it():
    fit = regress(X[:500], Y[:500])
    wald = fit.conf_int()
    for limits in (
        fit.bootstrap(400, seed=1, scheme="multiplier").conf_int(),
        fit.bootstrap(400, seed=1, studentize=True).conf_int(method="t"),
        fit.conf_int(method="score"),
        fit.corrected("fay_graubard").conf_int(),
        ee.joint(a=fit).bootstrap(400, seed=1).conf_int(),
    ):
        close((limits.to_numpy() - wald).div(fit.bse, axis=0), np.zeros((2, 2)), 1)
    with pytest.raises(ee.DataError, match="no jackknife"):
        fit.corrected()
    close(fit.corrected("satterthwaite").bse, fit.bse * 500 / 499, 1e-9)
    with pytest.warns(ee.EejaxWarning, match="of 'rounded' are NaN"):
        fit.derive(lambda t, d, w: {"slope": t[1], "rounded": jnp.round(t[0], 2)})


def test_estimated_weights_under_it():
    seen = 1.0 * (RNG.logistic(size=2000) < X[:, 1])
    data = {"x": X, "seen": seen}
    model = ee.solve(ee.equations.glm("seen", "x", "logistic"), data, np.zeros(2))
    weights = model.derive(lambda b, d, w: d["seen"] * (1 + jnp.exp(-d["x"] @ b)))
    fit, fixed = (regress(X[:, :1], Y, weights=x) for x in (weights, weights.params.to_numpy()))
    close(fit.params, fixed.params, 1e-12)
    assert fit.bse.item() < 0.95 * fixed.bse.item()
    close(fit.bootstrap(200, seed=1).bse / fit.bse, [1], 0.3)


def test_a_smooth_part_and_a_parameter_without_sampling_error():
    def equation(theta, y, w):
        mean, share, odds = theta
        return jnp.array([w @ (y - mean), w @ ((y < mean) - share), share / (1 - share) - odds])

    fit, share = ee.solve(equation, Y, np.array([0, 0.5, 0]), solver=SECANT), np.mean(Y.mean() > Y)
    close(fit.theta, [Y.mean(), share, share / (1 - share)], 1e-4)
    close(fit.bse.iloc[0], Y.std() / 2000**0.5, 1e-6)
    close(fit.bse.iloc[1:] / np.sqrt((1 / 4 - 1 / (2 * np.pi)) / 2000), [1, 4], 0.4)


def test_on_a_smooth_equation_it_is_newton():
    data, logistic = (
        {"x": X, "y": 3 * RNG.normal(size=2000) < Y},
        ee.equations.glm("y", "x", "logistic"),
    )
    fit, exact = (ee.solve(logistic, data, np.zeros(2), solver=x) for x in (SECANT, None))
    close(fit.params, exact.params)
    close(fit.bse / exact.bse, [1, 1], 0.01)


@pytest.mark.parametrize("seed", range(3))
def test_heavy_ties_have_their_median_and_no_limits(seed):
    y = np.random.default_rng(seed).poisson(3, 400)
    with pytest.warns(ee.EejaxWarning, match="heavy ties"):
        fit = regress(np.ones((400, 1)), y)
    close(fit.theta, [3], 0)
    assert fit.tidy().drop(columns="estimate").isna().all(axis=None)
    resamples = fit.bootstrap(30, seed=1)
    close(
        resamples.draws.iloc[:, 0],
        [np.median(np.repeat(y, resamples.weights(k).astype(int))) for k in range(30)],
        0.51,
    )


def test_it_keeps_to_the_near_root_when_u_also_vanishes_far_away():
    def powell(beta, row):
        fitted = row["x"] @ beta
        return (row["y"] < 2 * fitted) * (row["y"] - fitted) * row["x"]

    rng = np.random.default_rng([1, 212])  # in this sample, one line of search trims every row
    x = np.column_stack([np.ones(1000), rng.normal(size=1000)])
    y = x.sum(axis=1) + rng.normal(size=1000)
    data = {"x": x[y > 0][:600], "y": y[y > 0][:600]}
    fit = ee.solve(ee.rowwise(powell), data, np.ones(2), solver=SECANT)
    assert (abs(fit.params - 1) < fit.bse).all() and fit.bse.max() < 0.2


def test_a_resample_that_loses_a_level_fails():
    with pytest.warns(ee.EejaxWarning, match="failed"):
        resamples = regress(np.column_stack([X[:60, 0], np.arange(60) < 3]), Y[:60]).bootstrap(
            40, seed=1
        )
    assert resamples.converged.tolist() == [resamples.weights(k)[:3].any() for k in range(40)]


def test_what_it_cannot_solve():
    with pytest.raises(ee.ConvergenceError, match="singular"):
        regress(X[:, [0, 1, 1]], Y)
    with pytest.raises(ee.ConvergenceError, match=r"No root|singular"):
        regress(X[:, :1], Y, tau=1.2)
    with pytest.raises(ee.DataError, match="no Secant"):
        ee.gmm(quantile(0.5), {"x": X, "y": Y}, np.zeros(2), solver=SECANT)
    with pytest.raises(ee.DataError, match="does not use w"):
        ee.solve(
            lambda t, y, w: jnp.array([w @ (0.5 - (y < t[0])), y.mean() - t[1]]),
            Y,
            np.zeros(2),
            solver=SECANT,
        )
