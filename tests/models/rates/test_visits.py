import re

import jax
import numpy as np
import pandas as pd
import plain
import pytest
from helpers import close, draws_equal_refits, intervals, same, visits

import eejax as ee
from eejax.data.events.timeline import Timeline
from eejax.data.visits.kernels import Smoother
from eejax.equations.risk_sets import risk_sum, time_sum

pytestmark = pytest.mark.filterwarnings("ignore:The fitted rate is negative")

TABLE = ee.simulate.Lyu(40).table(seed=3)
MIXED = {"additive": "z", "multiplicative": "x"}
METHODS = {
    "epanechnikov": (ee.Kernel(2.0), 1e-4),
    "uniform": (ee.Kernel(2.0, "uniform"), 1e-3),
    "gaussian": (ee.Kernel(2.0, "gaussian"), 1e-4),
    "carried": (ee.CarryForward(), 1e-7),
    "interpolated": (ee.Interpolate(), 1e-3),
}


def kernel_fit(table, kernel=METHODS["epanechnikov"][0], **options):
    return ee.fit_rates(visits(table), multiplicative="x", covariates=kernel, **options)


def smallest_bandwidth(shape="epanechnikov", **options):
    with pytest.raises(ee.DataError, match="smallest bandwidth that works") as refusal:
        kernel_fit(TABLE, ee.Kernel(0.01, shape), **options)
    return float(re.search(r"works is ([\d.]+)", str(refusal.value))[1].rstrip("."))


@pytest.mark.parametrize("name", METHODS)
def test_against_the_plain_version(name):
    method, tolerance = METHODS[name]
    weights = 1 + TABLE.id % 3 / 2
    fit = ee.fit_rates(
        visits(TABLE), **MIXED, covariates=method, weights=weights, cluster=(TABLE.id - 1) // 2
    )
    equation = plain.Visits(TABLE, ["z"], ["x"], name, getattr(method, "bandwidth", None))
    w = weights.groupby(TABLE.id).first().to_numpy()
    theta = plain.root(lambda x: equation(x, w), fit.params.to_numpy())
    close(fit.params, theta, tolerance)
    close(fit.bse, plain.sandwich(equation, theta, w, np.arange(40) // 2), tolerance)


@pytest.mark.parametrize("bandwidths", [3, 25, 400])
def test_parabolas_give_the_dense_sums_however_long_the_study(bandwidths):
    rng, smoother = np.random.default_rng(0), Smoother("epanechnikov", 1.0, 0.0, bandwidths)
    group, time = rng.integers(2, size=900), rng.uniform(0, bandwidths, 900)
    cells = Timeline.cut_at(2, (group[:300], np.round(time[:300], 1)))
    dense = plain.kernel_weights("epanechnikov", smoother.clamp(cells.time)[:, None] - time)
    dense *= (cells.group[:, None] == group) / plain.kernel_weights("epanechnikov", np.zeros(1))
    weights = smoother.weights(cells, group, time, 900)
    by_visit, by_cell = rng.lognormal(size=900), rng.lognormal(size=len(weights.powers))
    with jax.enable_x64(True):
        close(risk_sum(weights, by_visit)[: cells.size], dense @ by_visit, 1e-9)
        close(time_sum(weights, by_cell), by_cell[: cells.size] @ dense, 1e-9)


def test_the_kernel_baseline():
    fit = ee.fit_rates(visits(TABLE), **MIXED, covariates=ee.Kernel(2.0))
    equation, times = (
        plain.Visits(TABLE, ["z"], ["x"], "epanechnikov", 2.0, 20_000),
        [3.0, 9.0, 15.0],
    )
    close(
        fit.baseline(times).params,
        equation.baseline(fit.params.to_numpy(), np.ones(40), times),
        1e-3,
    )
    rising = fit.baseline(np.linspace(1, 15, 15), monotone=True)
    assert rising.params.is_monotonic_increasing
    assert (rising.band(seed=1).conf_low < rising.conf_int().conf_low).all()


def test_a_draw_equals_a_refit():
    draws_equal_refits(lambda table: kernel_fit(table, tau=15), TABLE)


def test_an_event_without_visits_drops_out_of_a_resample():
    fit = kernel_fit(TABLE, ee.Kernel(smallest_bandwidth(tau=15)), tau=15)
    resamples = fit.bootstrap(20, seed=1)
    cut = TABLE.assign(kind=TABLE.kind.where(TABLE.time <= 15, 0), time=TABLE.time.clip(upper=15))
    equation, dropped = plain.Visits(cut, [], ["x"], "epanechnikov", fit.bandwidth, steps=2), 0
    for k in range(20):
        w, theta = resamples.weights(k).to_numpy(), resamples.draws.iloc[k].to_numpy()
        close(equation(theta, w), [0], 1e-5)
        dropped += w[equation.event_subject] @ (
            equation.means(theta, w)[0][: equation.events, 0] == 0
        )
    assert dropped > 0


@pytest.mark.parametrize("name", ["carried", "interpolated"])
def test_fixed_covariates_give_the_exact_fit(name):
    table = ee.simulate.Chen(40).table(seed=1)
    long = pd.concat(
        [
            table.drop_duplicates("id").assign(time=0.0, kind=2),
            table.assign(time=table.stop, kind=table.event),
        ]
    )
    model = {"multiplicative": "z1", "strata": "z2", "by_type": True}
    fit = ee.fit_rates(visits(long, event_type="type"), **model, covariates=METHODS[name][0])
    exact = ee.fit_rates(intervals(table, event_type="type"), **model)
    same(fit, exact)
    close(fit.residuals(), exact.residuals())
    close(fit.check(20, seed=1).by_type, exact.check(20, seed=1).by_type)


@pytest.mark.parametrize("shape", ["epanechnikov", "gaussian"])
def test_strata_are_smoothed_apart(shape):
    table = TABLE.assign(
        site=TABLE.id % 2, time=TABLE.time.clip(upper=12), kind=TABLE.kind.where(TABLE.time < 12, 0)
    )
    table = table[(table.kind > 0) | ~table.duplicated(["id", "kind"])]
    fit = kernel_fit(table, ee.Kernel(2.0, shape), strata="site")
    parts = [plain.Visits(own, [], ["x"], shape, 2.0, steps=2) for _, own in table.groupby("site")]
    close(
        fit.params, plain.root(lambda x: sum(part(x, np.ones(20)) for part in parts), [0.0]), 1e-4
    )


def as_tables(table, shift=0.0):
    table = table.assign(time=table.time + shift)
    subjects = table[table.kind == 0][["id", "time"]].assign(entry=shift, age=lambda t: t.id % 7)
    events, regular = (table[table.kind == kind].drop(columns="kind") for kind in (1, 2))
    return ee.EventData.from_tables(
        subjects, events, regular, id="id", time="time", end="time", start="entry"
    )


def test_separate_tables_fixed_covariates_and_large_times():
    options = {"multiplicative": "x + age", "covariates": ee.Kernel(2.0)}
    expected = ee.fit_rates(visits(TABLE.assign(age=TABLE.id % 7)), **options)
    same(ee.fit_rates(as_tables(TABLE), **options), expected)
    same(ee.fit_rates(as_tables(TABLE, 1.7e9), **options), expected, 1e-6)
    assert ee.fit_rates(as_tables(TABLE), multiplicative="age").bandwidth is None


def test_building_loses_nothing():
    events = visits(TABLE.sample(frac=1, random_state=0))
    assert events.n_events == (TABLE.kind == 1).sum()
    close(events.time_at_risk, TABLE.time[TABLE.kind == 0].sum())
    close(
        visits(TABLE[TABLE.kind > 0]).time_at_risk,
        TABLE[TABLE.kind > 0].groupby("id").time.max().sum(),
    )
    assert re.search(rf"Regular visits: +{(TABLE.kind == 2).sum()}", events.summary())


def test_an_event_at_a_visit_takes_its_covariates_and_the_visit_stays_regular():
    visit = TABLE[(TABLE.kind == 2) & (TABLE.time > 5)].head(3).assign(kind=1)
    same(
        kernel_fit(pd.concat([TABLE, visit.assign(x=np.nan)])),
        kernel_fit(pd.concat([TABLE, visit])),
    )
    equation = plain.Visits(pd.concat([TABLE, visit]), [], ["x"], "epanechnikov", 2.0, steps=2)
    close(equation(kernel_fit(pd.concat([TABLE, visit])).params.to_numpy(), np.ones(40)), [0])


def test_missing_values_at_visits_and_at_events():
    regular, event = (TABLE.index[(TABLE.kind == kind) & (TABLE.time > 0)][0] for kind in (2, 1))
    fit = kernel_fit(TABLE.assign(x=TABLE.x.drop(regular)))
    assert fit.weight_summary().loc["all", "mean"] > 1
    assert "1 regular visit without 'x'" in fit.summary()
    with pytest.raises(
        ee.DataError, match=rf"'x' has missing values \(subject {TABLE.id[event]}\)"
    ):
        kernel_fit(TABLE.assign(x=TABLE.x.drop(event)))
    dropped = kernel_fit(TABLE.assign(x=TABLE.x.drop(event)), missing="drop")
    assert "1 event without 'x'" in dropped.summary()
    assert dropped.weight_summary().loc["all", "mean"] > 1


@pytest.mark.parametrize("shape", ["epanechnikov", "gaussian"])
def test_the_smallest_bandwidth_that_works_is_named(shape):
    named = smallest_bandwidth(shape)
    assert kernel_fit(TABLE, ee.Kernel(named, shape)).bandwidth == named
    with pytest.raises(ee.DataError, match="smallest bandwidth"):
        kernel_fit(TABLE, ee.Kernel(0.98 * named, shape))


@pytest.mark.parametrize("shape", ["epanechnikov", "uniform", "gaussian"])
def test_the_covariate_criterion_against_a_loop_over_subjects(shape):
    fit = ee.fit_rates(
        visits(TABLE), multiplicative="z + x", covariates=ee.Kernel(shape=shape), tau=15
    )
    regular = TABLE[(TABLE.kind == 2) & (TABLE.time > 0) & (TABLE.time <= 15)]
    values, time, subject = (
        regular[["z", "x"]].to_numpy(),
        regular.time.to_numpy(),
        regular.id.to_numpy(),
    )
    values = np.column_stack([values, (values[:, 0] - values[:, 0].mean()) ** 2])  # x is binary
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    for bandwidth, criterion in fit.bandwidth_curve.iloc[4::3].items():
        wide = bandwidth * 40 ** (1 / 3 - 1 / 5)
        weights = plain.kernel_weights(
            shape, (np.clip(time, wide, 15 - wide)[:, None] - time) / wide
        )
        weights = weights * (subject[:, None] != subject)
        errors = values - weights @ values / weights.sum(axis=1, keepdims=True)
        close(criterion, np.mean(np.sum(errors**2, axis=1)), 1e-4 if shape == "gaussian" else 1e-9)
    assert fit.bandwidth == fit.bandwidth_curve.idxmin()


def test_the_likelihood_criterion_against_a_loop_over_folds():
    """Ten clusters make the folds known."""
    table = ee.simulate.Li(100, trend=True).table(seed=1).assign(fold=lambda t: t.id % 10)
    fit = ee.fit_rates(
        visits(table), multiplicative="z", cluster="fold", covariates=ee.Kernel("likelihood_cv")
    )
    bandwidth, folds, loss = fit.bandwidth_curve.index[3], np.arange(1, 101) % 10, 0.0
    equation = plain.Visits(table, [], ["z"], "epanechnikov", bandwidth, steps=2)
    narrowest = plain.Visits(
        table, [], ["z"], "uniform", fit.bandwidth_curve.index[0] / 1.05 + 1e-9, steps=2
    )
    for held_out in 1.0 * (folds == np.arange(10)[:, None]):
        beta = plain.root(lambda x, w=1 - held_out: equation(x, w), [0.0])
        mean, near = (x.means(beta, held_out)[0][: x.events, 0] for x in (equation, narrowest))
        scored = (held_out[equation.event_subject] > 0) & (near > 0)
        loss -= np.sum(equation.at_events[scored] @ beta - np.log(mean[scored]))
    close(fit.bandwidth_curve.iloc[3], loss, 1e-2)
    with pytest.raises(ee.DataError, match="proportional rates only"):
        ee.fit_rates(visits(table), additive="z", covariates=ee.Kernel("likelihood_cv"))


@pytest.mark.parametrize("shape", ["gaussian", "epanechnikov", "uniform"])
def test_the_likelihood_criterion_is_not_drawn_to_a_window_that_hides_a_growing_spread(shape):
    """Half the period has the best criterion here, and an estimate 0.2 too high. The paths are
    straight, so interpolation is the fit with covariates seen at all times."""
    events = ee.simulate.Li(300, "continuous", trend=False)(seed=1)
    chosen, exact = (
        ee.fit_rates(events, multiplicative="z", covariates=method)
        for method in (ee.Kernel("likelihood_cv", shape), ee.Interpolate())
    )
    assert abs(chosen.params["z"] - exact.params["z"]) < exact.bse["z"] / 2


def test_what_needs_a_path_is_refused_for_kernels():
    fit = kernel_fit(TABLE)
    for action in (fit.check, fit.residuals, lambda: fit.aic, lambda: fit.bic):
        with pytest.raises(ee.DataError, match="complete covariate path"):
            action()


def test_the_smoothed_mean():
    curve = ee.covariate_mean(visits(TABLE), "z", times=[1, 8], kernel=ee.Kernel(2.0))
    regular = TABLE[(TABLE.kind == 2) & (TABLE.time > 0)]
    for time in (1, 8):
        weights = plain.kernel_weights("epanechnikov", (max(time, 2) - regular.time) / 2)
        mean = np.average(regular.z, weights=weights)
        influence = (weights * (regular.z - mean)).groupby(regular.id).sum() / weights.sum()
        close([curve.params[time], curve.bse[time]], [mean, np.linalg.norm(influence)], 1e-10)


def test_lis_cross_product_ratio():
    counts = [110, 531, 323, 2504]
    table = pd.DataFrame(
        {"kind": np.repeat([1, 1, 2, 2], counts), "carrier": np.repeat([1, 0, 1, 0], counts)}
    )
    table = table.assign(id=table.index % 300, time=1.0 + table.index)
    fit = ee.cross_product_ratio(visits(table), "carrier")
    close(np.exp(fit.params), [110 / 531 * 2504 / 323], 1e-12)
    shares = np.repeat(np.array([1, -1, -1, 1]) / counts, counts)
    close(fit.bse, [np.linalg.norm(np.bincount(table.id, shares))], 1e-10)
    with pytest.raises(ee.DataError, match="binary"):
        ee.cross_product_ratio(visits(TABLE), "z")
