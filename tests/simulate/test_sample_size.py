import time

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import eejax as ee
from eejax.simulate import Trial, sample_size

NEEDED = (stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) ** 2


def shifted(effect):
    return lambda rng, n: rng.normal(effect, 1, n)


def mean(y):
    return y.mean(), y.std(ddof=1) / np.sqrt(len(y))


def summarised(effect):
    """A mean and its known error, drawn directly."""
    return lambda rng, n: (rng.normal(effect, n**-0.5), n**-0.5)


def as_given(result):
    return result


def counts(events):
    return ee.fit_counts(events, "arm")


def lwyy(events):
    return ee.fit_rates(events, multiplicative="arm")


def cox(events):
    return lwyy(events.by_event_number(1))


def test_a_trial_has_the_stated_allocation_follow_up_deaths_and_rates():
    trial = Trial(
        rate=1.5,
        rate_ratio=0.6,
        allocation=2 / 3,
        accrual=2,
        follow_up=1,
        dropout=0.2,
        death=0.3,
        death_hazard_ratio=0.5,
    )
    columns = {"arm": "first", "entry": "first", "stop": "last", "event": "sum", "death": "sum"}
    people = trial.table(0, 60_000).groupby("id").agg(columns)
    assert people.arm.sum() == 40_000 and trial.block == 3
    assert (people.entry + people.stop).max() == pytest.approx(3)
    for arm, rate, death in ((0, 1.5, 0.3), (1, 0.9, 0.15)):
        leaving = death + 0.2
        followed = (1 - (np.exp(-leaving) - np.exp(-3 * leaving)) / (2 * leaving)) / leaving
        own = people.loc[people.arm == arm, ["stop", "event", "death"]]
        assert (abs(own.mean() - followed * np.array([1, rate, death])) < 4 * own.sem()).all()
    assert trial.truth == {}


def test_a_trial_with_a_size_serves_a_study():
    trial = Trial(rate=2, rate_ratio=0.5, dispersion=0.5, n=400)
    row = ee.simulate.study(trial, lwyy, 20, seed=0).iloc[0]
    assert row.truth == np.log(0.5) and abs(row.bias) < 4 * row.bias_mcse
    with pytest.raises(ee.DataError, match=r"Trial\(..., n=\)"):
        ee.simulate.study(Trial(rate=2, rate_ratio=0.5), lwyy, 20)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"allocation": 2}, "share who are treated"),
        ({"rate_ratio": 0}, "rate_ratio must be a positive"),
        ({"dropout": np.nan}, "dropout must be a number"),
        ({"follow_up": 0}, "Nobody is followed"),
        ({"death_hazard_ratio": 0.8}, "needs death="),
    ],
)
def test_an_impossible_trial_is_refused(wrong, message):
    with pytest.raises(ee.DataError, match=message):
        Trial(**{"rate": 1, "rate_ratio": 0.7} | wrong)


@pytest.mark.parametrize(
    ("effect", "power", "alpha"), [(0.2, 0.8, 0.05), (0.02, 0.8, 0.05), (0.1, 0.9, 0.01)]
)
def test_a_z_test_gets_its_closed_form(effect, power, alpha):
    size = sample_size(summarised(effect), as_given, "theta", power=power, alpha=alpha, seed=0)
    exact = ((stats.norm.isf(alpha / 2) + stats.norm.ppf(power)) / effect) ** 2
    assert size.n == pytest.approx(exact, rel=0.05) and size.n_mcse < 0.025 * exact
    assert abs(size.power - power) < 4 * size.power_mcse and np.isnan(size.events)


def test_a_seed_repeats_the_result_and_a_fresh_one_is_kept():
    fresh = sample_size(summarised(0.2), as_given, "theta", replicates=100)
    again = sample_size(summarised(0.2), as_given, "theta", replicates=100, seed=fresh.seed)
    assert again.summary() == fresh.summary() and fresh.studies.replicates.iloc[-1] == 100


def test_the_limits_of_a_ratio_are_tested_against_one():
    def ratio(pair):
        return tuple(np.exp(pair[0] + np.array([0, -1.96, 1.96]) * pair[1]))

    size = sample_size(summarised(-0.1), ratio, "theta", seed=0)
    assert size.n == pytest.approx(NEEDED / 0.01, rel=0.05)
    assert "limits exclude 1" in size.summary()
    with pytest.raises(ee.DataError, match="limits of an unknown level"):
        sample_size(summarised(-0.1), ratio, "theta", alpha=0.01, seed=0)


def test_a_ratio_with_its_error_is_not_tested_against_zero():
    def ratio(pair):
        return np.exp(pair[0]), np.exp(pair[0]) * pair[1]

    def design(rng, n):
        return rng.normal(np.log(0.7), 2 / np.sqrt(n)), 2 / np.sqrt(n)

    with pytest.raises(ee.DataError, match="as a ratio or a rate is"):
        sample_size(design, ratio, "theta", seed=0)
    logged = sample_size(design, as_given, "theta", seed=0)
    assert logged.n == pytest.approx(4 * NEEDED / np.log(0.7) ** 2, rel=0.05)
    # So large an effect is rightly positive in every trial.
    assert sample_size(summarised(1.3), as_given, "theta", seed=0).n == 6


@pytest.mark.parametrize("scale", [float, np.exp])
def test_the_first_size_allows_for_the_degrees_of_freedom_of_a_table(scale):
    def design(rng, n):
        freedom = n / 8
        error = np.sqrt(rng.chisquare(freedom) / freedom / n)
        return rng.normal(0.2, n**-0.5), error, freedom

    def table(data):
        estimate, error, freedom = data
        margin = special.stdtrit(freedom, 0.975) * error
        p_value = 2 * special.stdtr(freedom, -abs(estimate / error))
        limits = {"conf_low": scale(estimate - margin), "conf_high": scale(estimate + margin)}
        return {"estimate": scale(estimate), "std_error": error, "p_value": p_value, **limits}

    exact = optimize.brentq(
        lambda n: stats.nct.sf(stats.t.isf(0.025, n / 8), n / 8, 0.2 * n**0.5) - 0.8, 99, 999
    )
    first = sample_size(design, table, "theta", seed=0).studies.n[0]
    assert first == pytest.approx(exact, rel=0.035) and exact > 1.07 * NEEDED / 0.2**2


def test_a_table_may_test_against_a_margin():
    def table(pair):
        estimate, error = pair
        margin, p_value = -special.ndtri(0.025) * error, 2 * special.ndtr(-(estimate + 0.1) / error)
        limits = {"conf_low": estimate - margin, "conf_high": estimate + margin}
        return {"estimate": estimate, "std_error": error, "p_value": min(p_value, 1), **limits}

    size = sample_size(summarised(0), table, "theta", seed=0)
    assert size.n == pytest.approx(NEEDED / 0.01, rel=0.05)


def test_a_test_of_several_values_is_corrected_by_the_studies():
    def design(rng, n):
        return rng.noncentral_chisquare(4, 0.02 * n)

    def test(x):
        return {"estimate": x, "p_value": special.chdtrc(4, x)}

    size = sample_size(design, test, "theta", seed=0)
    exact = optimize.brentq(
        lambda n: stats.ncx2.sf(stats.chi2.isf(0.05, 4), 4, n / 50) - 0.8, 9, 1e4
    )
    assert size.n == pytest.approx(exact, rel=0.05) and size.studies.n[0] < 0.8 * exact
    assert "more studies corrected it" in size.summary()
    points = size.plot().containers[0].lines[0].get_xydata()
    assert points.tolist() == size.studies[["n", "power"]].to_numpy().tolist()


def test_a_p_value_with_a_floor_still_gives_the_size():
    def floored(pair):
        return {
            "estimate": pair[0],
            "p_value": max(2 * special.ndtr(-abs(pair[0] / pair[1])), 1e-3),
        }

    size = sample_size(summarised(0.1), floored, "theta", seed=0, replicates=2000)
    assert size.n == pytest.approx(NEEDED / 0.01, rel=0.05)


def test_failures_count_as_not_rejecting():
    def design(rng, n):
        return summarised(0.15)(rng, n), rng.random()

    def fragile(share):
        def estimator(data):
            if data[1] < share:
                raise ee.ConvergenceError("No root.")
            return data[0]

        return estimator

    with pytest.warns(ee.EejaxWarning, match="count as not rejecting. First: No root"):
        size = sample_size(design, fragile(0.1), "theta", seed=0)
    assert abs(0.9 * stats.norm.cdf(0.15 * np.sqrt(size.n) - 1.96) - 0.8) < 0.015
    for share in (0.4, 1):
        with pytest.raises(ee.DataError, match=r"no size has this power\. No root"):
            sample_size(design, fragile(share), "theta", seed=0)


def test_terms_of_a_dict_and_batches():
    def both(pair):
        return {"plain": pair, "wide": (pair[0], 2 * pair[1])}

    def each(sets):
        return [both(pair) for pair in sets]

    size = sample_size(summarised(0.1), each, "plain", seed=0, batched=True)
    assert size.n == pytest.approx(NEEDED / 0.01, rel=0.05)
    with pytest.raises(ee.DataError, match="Name one of 'plain, theta', 'wide, theta'"):
        sample_size(summarised(0.1), both, "theta")


@pytest.mark.parametrize(
    ("design", "estimator", "term", "options", "message"),
    [
        (shifted(0), mean, "theta", {}, "no effect on 'theta'"),
        (shifted(0.2), mean, "thetta", {}, "Did you mean 'theta'"),
        (shifted(0.2), np.mean, "theta", {}, "a p-value, a standard error or limits"),
        (shifted(0.2), mean, "theta", {"power": 80}, "0.8 for 80%"),
        (shifted(0.2), {"a": mean}, "theta", {}, "estimator one of the data"),
        (summarised(0.015), as_given, "theta", {"power": 0.999}, "none above 50,000"),
        (lambda rng, n: rng.normal(1, 1, 30), mean, "theta", {}, "that the design uses n"),
    ],
)
def test_what_has_no_size_is_refused(design, estimator, term, options, message):
    with pytest.raises(ee.DataError, match=message):
        sample_size(design, estimator, term, seed=0, **options)


def test_a_design_without_effect_is_refused_after_few_trials():
    sizes = []

    def design(rng, n):
        sizes.append(n)
        return summarised(0)(rng, n)

    with pytest.raises(ee.DataError, match="no effect"):
        sample_size(design, as_given, "theta", seed=0)
    assert len(sizes) <= 50


@pytest.mark.long
def test_an_equation_of_ones_own_with_a_ratio():
    equation = ee.rowwise(lambda theta, y: y - theta)

    def ratio(y):  # tested against 0, its size would be tiny
        return ee.solve(equation, y, 1.0).transform(lambda x: x, ratio=True)

    def design(rng, n):
        return rng.exponential(1.15, n)

    size = sample_size(design, ratio, "theta", seed=0, replicates=100)
    assert abs(size.n - NEEDED / np.log(1.15) ** 2) < 4 * size.n_mcse < 0.3 * size.n


@pytest.mark.long
def test_a_trial_reports_its_arms_and_expected_events():
    trial = Trial(rate=1, rate_ratio=0.6, allocation=2 / 3, death=0.2)
    size = sample_size(trial, lwyy, "arm", seed=0, replicates=100)
    rates, shares = np.array([1, 0.6]), size.n * np.array([1, 2]) / 3
    alive = -np.expm1(-0.2) / 0.2
    first = rates * -np.expm1(-rates - 0.2) / (rates + 0.2)
    expected = [alive * shares @ rates, shares @ first, 0.2 * alive * size.n]
    np.testing.assert_allclose([size.events, size.first_events, size.deaths], expected, rtol=0.025)
    assert f"{2 * size.n // 3} treated and {size.n // 3} controls" in size.summary()


def timed(name, *arguments, **options):
    start = time.process_time()
    size = sample_size(*arguments, **options)
    seconds = time.process_time() - start
    print(
        f"\n{name}: {size!r}, error {size.n_mcse:.1f}, {len(size.studies)} studies, {seconds:.0f} s"
    )
    return size


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "ratio"), list(enumerate([0.6, 0.7, 0.8, 0.85])))
def test_the_negative_binomial_against_its_closed_form(seed, ratio):
    trial = Trial(rate=1, rate_ratio=ratio, dispersion=0.5)
    size = timed("Negative binomial", trial, counts, "arm", seed=seed)
    exact = 2 * NEEDED * (1 + 1 / ratio + 2 * 0.5) / np.log(ratio) ** 2
    print(f"closed form {exact:.0f}: {size.n / exact - 1:+.1%}")
    assert size.n == pytest.approx(exact, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "ratio"), list(enumerate([0.65, 0.75, 0.85])))
def test_cox_against_schoenfelds_number_of_events(seed, ratio):
    trial = Trial(rate=0.5, rate_ratio=ratio, accrual=2, follow_up=1, dropout=0.05)
    size = timed("Cox", trial, cox, "arm", seed=seed)
    exact = 4 * NEEDED / np.log(ratio) ** 2
    print(f"Schoenfeld {exact:.0f}: {size.first_events / exact - 1:+.1%}")
    assert size.first_events == pytest.approx(exact, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "estimator", "term"),
    [
        ("LWYY", lwyy, "arm"),
        ("Ghosh-Lin", lambda events: ee.fit_marginal_mean(events, "arm"), "arm"),
        ("Win ratio", lambda events: ee.win_ratio(events, "arm"), 1),
    ],
)
def test_models_without_a_formula_have_the_power_in_fresh_trials(name, estimator, term):
    trial = Trial(
        rate=0.8, rate_ratio=0.78, dispersion=0.8, accrual=2, death=0.1, death_hazard_ratio=0.85
    )
    size = timed(name, trial, estimator, term, seed=0)
    fresh = ee.simulate.study(lambda rng: trial(rng, size.n), estimator, 8000, seed=1).iloc[0]
    print(f"fresh power {fresh.rejection:.3f} ({fresh.rejection_mcse:.3f})")
    assert abs(fresh.rejection - 0.8) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("exact", [200, 1000, 10_000])
def test_the_noise_of_the_size_over_many_seeds(exact):
    design = summarised(np.sqrt(NEEDED / exact))
    sizes = [sample_size(design, as_given, "theta", seed=seed) for seed in range(100)]
    errors = pd.Series([size.n / exact - 1 for size in sizes])
    stated = np.mean([size.n_mcse / exact for size in sizes])
    corrected = sum(len(size.studies) > 1 for size in sizes)
    print(
        f"\n{exact}: bias {errors.mean():+.1%}, sd {errors.std():.1%}, stated {stated:.1%}, "
        f"worst {errors.abs().max():.1%}, corrected {corrected}"
    )
    assert (errors.abs() < 0.05).mean() >= 0.98 and 0.75 < errors.std() / stated < 1.33
