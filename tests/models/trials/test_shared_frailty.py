"""A frailty for each centre or family, Efron's ties, curves and posterior frailties.

R's numbers are from coxph in survival 3.5-3, with frailty(..., eps=1e-11) and a control of
eps=1e-11. Its frailties and curves are from sparse=FALSE, at the variance that is best.
"""

import functools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import close, draws_equal_refits, intervals, load, resampled, same
from scipy import integrate, stats

import eejax as ee
from eejax.equations.counts import log_gamma_mixture
from eejax.equations.frailty import log_power_mixture


def numbered(name):
    table = load(f"frailty/{name}").rename(columns={"id": "patient"})
    return table.assign(id=np.arange(len(table)))


def one_row_each(table, **options):
    return ee.EventData.from_intervals(table, id="id", stop="time", event="status", **options)


RATS, KIDNEY, CGD = numbered("rats"), numbered("kidney"), load("cgd")
TIED = RATS.assign(time=np.ceil(RATS.time / 20))  # five times of events
DEATHS = load("deaths").assign(site=lambda x: x.id % 10)
ARMS = pd.DataFrame({"rx": [0, 1]})


def litters(table=RATS, formula="rx", **options):
    return ee.fit_frailty(one_row_each(table), formula, **{"shared_by": "litter"} | options)


def patients(**options):
    return ee.fit_frailty(one_row_each(KIDNEY), "age + sex", shared_by="patient", **options)


def centres(**options):
    return ee.fit_frailty(intervals(CGD), "treat", shared_by="center", **options)


rats, LONG = functools.cache(litters), pytest.mark.long


@pytest.mark.parametrize(
    ("analyse", "ties", "coxph"),
    [
        (rats, None, [0.7270686, 2.020342]),
        pytest.param(litters, "breslow", [0.7212663, 1.980246], marks=LONG),
        (functools.partial(litters, TIED), None, [0.7657322, 2.226229]),
        pytest.param(
            functools.partial(litters, TIED), "breslow", [0.7139012, 1.694592], marks=LONG
        ),
        pytest.param(
            functools.partial(litters, strata="sex"), None, [0.8061063, 0.487238], marks=LONG
        ),
        (patients, None, [0.0052223, -1.583234, 0.407769]),
        pytest.param(patients, "breslow", [0.0054635, -1.556393, 0.397313], marks=LONG),
        (centres, None, [-1.1232228, 0.130772]),
        pytest.param(centres, "efron", [-1.1213621, 0.131027], marks=LONG),
    ],
)
def test_it_equals_r(analyse, ties, coxph):
    close(analyse(**{"ties": ties} if ties else {}).params, coxph, 2e-6)


@pytest.mark.long
def test_first_events_without_a_frailty_give_a_cox_model():
    first = intervals(CGD).by_event_number(1)
    fit = ee.fit_frailty(first, "treat", shared_by="center")
    close(fit.params, [-1.0940228, 0])
    close(fit.bse.iloc[:1], ee.fit_rates(first, "treat", cluster="center").bse)
    close(fit.frailties()[["frailty", "posterior_sd"]], [[1, 0]] * 13)


def test_the_summary_says_which_frailty_was_fitted():
    shared = " ".join(rats().summary().split())
    for words in ("one for each litter (100)", "Ties: Efron", "by litter", "hazard ratios"):
        assert words in shared
    own = ee.fit_frailty(intervals(CGD), "treat", cluster="center")
    assert "one for each subject" in own.summary()


@pytest.mark.long
def test_the_summary_says_what_is_assumed_of_late_entry():
    late = one_row_each(RATS.assign(entry=RATS.id % 5), start="entry")
    assert "Late entry" in ee.fit_frailty(late, "rx", shared_by="litter").summary()
    assert "Late entry" not in rats().summary()


def test_frailties_and_curves_equal_those_of_r():
    fit, variance = rats(), rats().params["frailty_variance"]
    found = fit.frailties()
    close(found.frailty[:3], [1.5464208, 0.4759637, 0.4125321])
    close(found.frailty, (1 + variance * found.events) / (1 + variance * found.expected))
    close(found.posterior_sd, found.frailty / np.sqrt(found.events + 1 / variance))
    hazards = np.array([0.0210064, 0.1274423, 0.0434624, 0.2636789])
    close(fit.predict(ARMS, [60, 100]).params, hazards)
    close(fit.baseline([60, 100]).params, hazards[:2])
    marginal = fit.predict(ARMS, [60, 100], marginal=True)
    close(marginal.params, np.log1p(variance * hazards) / variance)
    assert "averaged over the frailty" in marginal.summary()


@pytest.mark.long
def test_a_curves_error_is_that_of_refits_with_changed_weights():
    few = TIED[TIED.litter <= 8].assign(status=lambda x: 1 * (x.litter % 3 + x.id % 2 > 1))

    def curve(weights):
        fit = litters(few.assign(w=weights), weights="w", strata=few.id % 3 == 0, formula="1")
        return fit.predict(ARMS[:1], 5, marginal=True)

    found = curve(1.0)
    changes = [curve(1 + 1e-4 * (few.litter == k)).params - found.params for k in range(1, 9)]
    assert found.bse.gt(0).all()
    close(found.bse, np.linalg.norm(changes, axis=0) / 1e-4, 1e-3)


@pytest.mark.long
def test_resamples_draw_whole_groups():
    draws_equal_refits(functools.partial(litters, ties="breslow"), RATS, key="litter")


@pytest.mark.long
def test_a_weight_counts_copies_of_a_group():
    table = RATS.assign(copies=RATS.litter % 3)
    copied = resampled(table, table.groupby("litter").copies.first(), "litter")
    weighted = litters(table, weights="copies", ties="breslow")
    close(weighted.params, litters(copied, ties="breslow").params)
    same(litters(RATS.assign(w=7.0), weights="w"), rats())


def test_a_coarser_cluster_changes_only_the_errors():
    fit = litters(cluster=RATS.litter // 2)
    close(fit.params, rats().params)
    summed = rats().influence.groupby(lambda x: x // 2).sum()
    close(fit.bse, np.linalg.norm(summed, axis=0))


@pytest.mark.long
def test_subjects_without_a_group_can_be_dropped():
    table = RATS.assign(litter=RATS.litter.mask(RATS.id == 1))
    same(litters(table, missing="drop"), litters(table.dropna()))
    with pytest.raises(ee.DataError, match="litter"):
        litters(table)


def test_many_strata_leave_the_coefficients_of_recurrent_events():
    with pytest.warns(ee.EejaxWarning, match="variance is NaN.* 9 or fewer strata"):
        fit = ee.fit_frailty(intervals(CGD), "treat", strata="center")
    close(fit.theta, [-1.1705072, 0.423111], 2e-6)  # R's
    assert fit.tidy().notna().all(axis=1).tolist() == [True, False]
    assert np.isnan(fit.params["frailty_variance"]) and "absorb" in fit.summary()
    for verb in (fit.baseline, fit.frailties):
        with pytest.raises(ee.DataError, match="needs the frailty's variance"):
            verb()


@pytest.mark.long
def test_a_joint_model_equals_r_on_events_and_deaths_stacked_as_strata():
    events = intervals(DEATHS, terminal="death")
    fit = ee.fit_frailty(events, "arm", death="arm", power=1, shared_by=DEATHS.id // 4)
    close(fit.params, [-0.4058934, -0.1273004, 0.1350417])


@pytest.mark.long
def test_a_joint_model_has_curves_for_both_outcomes():
    events, profile = intervals(DEATHS, terminal="death"), pd.DataFrame({"arm": [1], "x": 0.5})
    options = {"shared_by": "site", "strata": "arm"}
    apart = ee.fit_frailty(events, "x", death="x", power=0, **options)
    same(apart.predict(profile, 1), ee.fit_frailty(events, "x", **options).predict(profile, 1))
    cox = ee.fit_rates(
        intervals(DEATHS, event="death"), "x", strata="arm", cluster="site", ties="breslow"
    )
    same(apart.predict(profile, 1, outcome="death"), cox.predict(profile, 1))
    with pytest.raises(ee.DataError, match=r"use ee\.fit_marginal_mean"):
        apart.predict(profile, 1, marginal=True)


@pytest.mark.long
def test_the_marginal_hazard_of_death_is_that_of_the_mean_survival():
    fit = ee.fit_frailty(intervals(DEATHS, terminal="death"), "arm", death="arm", power=0.5)
    predict = functools.partial(fit.predict, pd.DataFrame({"arm": [1]}), 1, outcome="death")
    hazard, variance = predict().params.item(), fit.params["frailty_variance"]
    density = stats.gamma(1 / variance, scale=variance).pdf
    survival = integrate.quad(lambda u: np.exp(-hazard * u**0.5) * density(u), 0, np.inf)[0]
    close(predict(marginal=True).params.item(), -np.log(survival))


def test_the_quadrature_holds_for_the_counts_of_a_large_centre():
    count, mean, hazard = np.array([[3000, 3000, 0], [2000, 100, 900], [500, 4000, 300]])
    with jax.enable_x64(True):
        found = jax.jit(log_power_mixture)(1.0 * count, 1.0 * mean, 1.0 * hazard, 0.3, 1.0)
        close(found, log_gamma_mixture(count, 1.0 * (mean + hazard), 0.3, np.arange(4096.0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "id"}, "cluster= splits subjects who share a frailty"),
        ({"weights": 1 + RATS.rx}, "Give each litter one weight"),
        ({"shared_by": None}, "pass shared_by="),
        ({"shared_by": "id"}, "several subjects have the same value"),
        ({"shared_by": "liter"}, "Did you mean 'litter'"),
        ({"strata": "litter"}, "has one frailty, which its baseline absorbs"),
        ({"strata": RATS.litter // 5}, "into 8 or fewer strata"),
        ({"ties": "exact"}, "ties"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ee.DataError, match=message):
        litters(**options)


def test_only_a_joint_model_predicts_death():
    with pytest.raises(ee.DataError, match="Fit with death="):
        rats().baseline(outcome="death")


def covered(result, truth):
    limits = result.conf_int().to_numpy()
    return (limits[:, 0] < truth) & (truth < limits[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize(("groups", "size"), [(10, 30), (40, 10), (150, 3)])
def test_coverage(groups, size):
    """Limits that are NaN count as missing the truth."""
    rng, n, hits, estimates = np.random.default_rng(0), groups * size, [], []
    for _ in range(300):
        litter, rx = np.arange(n) // size, rng.integers(2, size=n)
        time = rng.exponential(size=n) / (rng.gamma(2, 0.5, groups)[litter] * np.exp(-0.5 * rx))
        end = rng.uniform(1, 3, n)
        columns = {"litter": litter, "rx": rx, "time": np.minimum(time, end), "status": time < end}
        with warnings.catch_warnings(action="ignore"):
            fit = litters(pd.DataFrame(columns).assign(id=np.arange(n)))
            curve = fit.predict(ARMS[:1], 1, marginal=True)
            hits.append([*covered(fit, [-0.5, 0.5]), *covered(curve, 2 * np.log(1.5))])
        estimates.append(fit.params)
    coverage = np.mean(hits, axis=0)
    print(f"{groups} of {size}: coefficient, variance and curve covered in {coverage.round(3)};")
    print(f"  mean estimates {np.mean(estimates, axis=0).round(3)}")
    assert coverage.min() > 0.88 and coverage[0] > 0.91


@pytest.mark.slow
@pytest.mark.parametrize(
    ("groups", "size", "power"), [(20, 20, None), (60, 5, None), (20, 20, 0.5)]
)
def test_coverage_of_a_joint_model(groups, size, power):
    rng, n, hits, estimates = np.random.default_rng(0), groups * size, [], []
    truth = np.array([-0.4, -0.2, 0.5, 0.5])[: 3 + (power is None)]
    for _ in range(300):
        centre, arm = np.arange(n) // size, rng.integers(2, size=n)
        frailty = rng.gamma(2, 0.5, groups)[centre]
        table = ee.simulate.recurrent_events(
            {"arm": arm, "centre": centre},
            frailty * np.exp(-0.4 * arm),
            end=rng.uniform(1, 3, n),
            death=rng.exponential(size=n) / (0.3 * frailty**0.5 * np.exp(-0.2 * arm)),
            seed=rng,
        )
        events = intervals(table, terminal="death")
        with warnings.catch_warnings(action="ignore"):
            fit = ee.fit_frailty(events, "arm", death="arm", power=power, shared_by="centre")
        hits.append(covered(fit, truth))
        estimates.append([*fit.params, fit.pvalues.isna().any()])
    coverage = np.mean(hits, axis=0)
    print(f"{groups} of {size}: events, death, variance and power covered in {coverage.round(3)};")
    print(f"  mean estimates, and the share with NaN limits {np.mean(estimates, axis=0).round(3)}")
    assert coverage.min() > 0.88 and coverage[:2].min() > 0.91


@pytest.mark.slow
def test_small_strata_bias_the_variance_but_not_the_coefficient():
    rng, hits, estimates = np.random.default_rng(0), [], []
    for _ in range(200):
        arm, rows = rng.integers(2, size=130), []
        for subject, u in enumerate(rng.gamma(1.25, 0.8, 130)):
            times = np.sort(rng.random(rng.poisson(u * np.exp(-0.5 * arm[subject]))))
            rows += [(subject, a, b, b < 1) for a, b in zip([0, *times], [*times, 1], strict=True)]
        table = pd.DataFrame(rows, columns=["id", "start", "stop", "event"])
        with pytest.warns(ee.EejaxWarning, match="variance is NaN"):
            events = intervals(table.assign(arm=arm[table.id], site=table.id % 13))
            fit = ee.fit_frailty(events, "arm", strata="site")
        hits.append(covered(fit, -0.5)[0])
        estimates.append(fit.theta)
    slope, variance = np.mean(estimates, axis=0)
    print(
        f"13 strata: coefficient {slope:.3f}, covered {np.mean(hits):.3f}; variance {variance:.3f}"
    )
    assert np.mean(hits) > 0.91 and variance < 0.7
