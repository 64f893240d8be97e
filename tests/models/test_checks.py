"""Residuals, checks, effects over time and standardised curves, beside R and plain versions."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import eejax as ee
from eejax.models.checks import ModelCheck
from tests.helpers import HERE, close, intervals, load

PEERS = pd.read_csv(HERE / "data" / "checks.csv").groupby(["data", "what"]).value.apply(np.array)
REAL = ["cgd", "bladder", "readmission", "colorectal"]


def real(name):
    """As in validation/checks.R."""
    if name == "bladder":
        d = ee.datasets.bladder().query("stop > 0")
        d = d.assign(event=d.status == 1, death=d.status > 1)
        d = d.assign(arm=d.treatment == "thiotepa", x=d.number, site=d["size"] > 1)
    elif name == "cgd":
        d = load(name).assign(arm=lambda d: d.treat != "placebo", death=0)
        d = d.assign(x=d.age, site=d.sex)
    elif name == "readmission":
        d = load(name)
        d = d.assign(arm=d.chemo == "Treated", x=d.dukes == "D", site=d.sex)
    else:
        d = load(name)
        d = d.assign(start=d.time0, stop=d.time1, event=d["new.lesions"], death=d.state)
        d = d.assign(arm=d.treatment == "S", x=d["who.PS"] == 2, site=d["prev.resection"])
    d = d.astype(dict.fromkeys(["arm", "x", "event", "death"], int)).reset_index(drop=True)
    return d[["id", "start", "stop", "event", "death", "arm", "x", "site"]]


def two_times(table):
    return np.quantile(table.stop[table.event == 1], [0.3, 0.8], method="inverted_cdf")


def untied(table):
    """A last row's event is dropped too, since mets has one status for each row."""
    stop = table.stop + np.arange(1, len(table) + 1) * 0.6180339887 % 1 * 1e-4
    event = table.event * table.id.duplicated(keep="last")
    return table.assign(stop=stop, start=stop.groupby(table.id).shift(fill_value=0), event=event)


@pytest.fixture(scope="module")
def bladder():
    return intervals(real("bladder"), terminal="death")


@pytest.mark.parametrize("name", REAL)
def test_residuals_of_counts_equal_those_of_glm(name):
    for family in ["poisson", "negative_binomial"][: 1 + (name != "colorectal")]:
        fit = ee.fit_counts(intervals(real(name)), "arm + x", family=family)
        for kind in ("response", "pearson", "deviance"):
            r = fit.residuals(kind)
            close(np.array([r.min(), r.max(), r @ r]) / PEERS[name, f"{family} {kind}"], [1] * 3)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("name", REAL)
def test_schoenfeld_residuals_equal_those_of_cox_zph(name, ties):
    table = real(name)
    fit = ee.fit_rates(intervals(table), multiplicative="arm + x", strata="site", ties=ties)
    y = fit.schoenfeld_residuals().to_numpy()
    close([y.min(), y.max(), *np.mean(y**2, axis=0)], PEERS[name, f"schoenfeld {ties}"])
    close(fit.effect_over_time("arm", two_times(table)).params, PEERS[name, f"spline {ties}"])


@pytest.mark.parametrize("name", REAL)
def test_standardised_curves_equal_averaged_survfit(name):
    table = real(name)
    fit = ee.fit_rates(intervals(table), multiplicative="arm + x", strata="site")
    close(fit.marginal("arm", two_times(table)).params, PEERS[name, "survfit"])


@pytest.mark.parametrize("name", REAL)
def test_standardised_means_and_their_errors_equal_those_of_mets(name):
    table = real(name)
    if name == "cgd":  # in which nobody dies
        fit = ee.fit_rates(intervals(untied(table)), "arm + x")
    else:
        events = intervals(untied(table), terminal="death")
        fit = ee.fit_marginal_mean(events, "arm + x", censoring="1")
    means = fit.marginal("arm", two_times(table) + 1e-3)
    close(means.params, PEERS[name, "recreg mean"])
    # mets takes another first-order form of the variance that censoring adds.
    np.testing.assert_allclose(means.bse, PEERS[name, "recreg error"], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "peer"),
    [(x, y) for x in REAL for y in ("phreg", "cifreg") if (x, f"{y} mean") in PEERS],
)
@pytest.mark.filterwarnings("ignore:Censoring clearly")
def test_standardised_chances_and_their_errors_equal_those_of_mets(name, peer):
    table = untied(real(name))
    if peer == "phreg":
        fit = ee.fit_rates(intervals(table).by_event_number(1), "arm + x")
    else:
        fit = ee.fit_incidence(intervals(table, terminal="death"), "arm + x", censoring="1")
    chances = fit.marginal("arm", two_times(real(name)) + 1e-3)
    close(chances.params, PEERS[name, f"{peer} mean"])
    np.testing.assert_allclose(chances.bse, PEERS[name, f"{peer} error"], rtol=1e-3)


@pytest.mark.parametrize("options", [{"strata": "site"}, {"strata": "arm"}, {"additive": "arm"}])
@pytest.mark.filterwarnings("ignore:The fitted rate is negative")
def test_a_standardised_chance_is_the_mean_of_predictions(options):
    table = real("cgd")
    formula = "x" if "arm" in options.values() else "arm + x"
    fit = ee.fit_rates(intervals(table).by_event_number(1), formula, **options)
    each = table.drop_duplicates("id")[["x", "site"][: 1 + ("site" in options.values())]]
    hazards = (fit.predict(each.assign(arm=k), [150, 250]).params for k in (0, 1))
    means = [(1 - np.exp(-x)).groupby("time").mean() for x in hazards]
    close(fit.marginal("arm", [150, 250]).params, np.concatenate(means))


def test_the_remedies_for_a_competing_death_work(bladder):
    either = ee.fit_rates(bladder.with_death_as_event().by_event_number(1), "arm + x")
    first, both = (
        x.marginal("arm", 24).params for x in (ee.fit_incidence(bladder, "arm + x"), either)
    )
    assert (first < both).all()


def test_standardised_chances_have_few_default_times_and_stay_chances():
    curves = ee.fit_rates(intervals("deaths").by_event_number(1), "arm + x").marginal("arm")
    assert len(curves.params) <= 100 and curves.conf_int().max(axis=None) <= 1
    assert curves.plot(Figure().subplots()).get_ylabel() == "Probability of the event"


CHECKED = {
    "rates": lambda x: ee.fit_rates(x, "arm + x"),
    "overall": lambda x: ee.fit_rates(x.by_event_number(1), "arm + x"),
    "mean": lambda x: ee.fit_marginal_mean(x, "arm + x", censoring="1"),
    "incidence": lambda x: ee.fit_incidence(x, "arm + x", censoring="1"),
}


@pytest.mark.parametrize(
    ("name", "what"), [(x, y) for x in REAL for y in CHECKED if (x, f"gof {y}") in PEERS]
)
@pytest.mark.filterwarnings("ignore:Censoring clearly")
def test_with_normal_multipliers_the_p_values_are_those_of_mets(name, what, monkeypatch):
    """Its overall test draws the martingale, not each subject's residual, and so is only near."""
    monkeypatch.setattr(ModelCheck, "_sizes", None)
    check = CHECKED[what](intervals(untied(real(name)), terminal="death")).check(2000, seed=1)
    theirs = PEERS[name, f"gof {what}"]
    if what == "overall":
        assert check.p_value == pytest.approx(theirs.item(), abs=0.1)
    else:
        noise = np.sqrt(theirs * (1 - theirs) * (1 / 2000 + 1 / 10_000))
        assert (abs(check.by_term.p_value - theirs) < 4 * noise).all()


def test_a_check_needs_enough_clusters_to_reject():
    def checked(clusters):
        table = real("cgd").assign(centre=lambda x: x.id % clusters)
        fit = ee.fit_counts(intervals(table), "1", family="poisson", cluster="centre")
        return fit.check(2000, seed=1)

    with pytest.raises(ee.DataError, match=r"no p-value could be below 0\.062"):
        checked(5)
    # Of the 64 ways to sign six clusters, two give the observed sum.
    assert checked(6).by_term.p_value.item() > 2 / 64 - 0.01


@pytest.mark.parametrize("name", REAL[1:])
def test_the_score_process_of_ghosh_lin_equals_that_of_mets(name):
    events = intervals(untied(real(name)), terminal="death")
    fit = ee.fit_marginal_mean(events, "arm + x", censoring="1")
    y, slope = fit.schoenfeld_residuals() - fit.params, fit._solved.solution.jacobian
    close((y @ slope / len(y)).cumsum().abs().max(), PEERS[name, "recreg score"])


def test_the_check_of_ghosh_lin_plainly():
    table = untied(real("bladder"))
    fit = ee.fit_marginal_mean(intervals(table, terminal="death"), "arm + x", censoring="1")
    each, times = table.groupby("id").last(), np.sort(table.stop[table.event == 1])
    end, dead, x = each.stop.to_numpy(), each.death.to_numpy() == 1, each[["arm", "x"]].to_numpy()
    steps = 1 - ~dead / (end >= end[:, None]).sum(axis=1)
    g = np.array([steps[end < t].prod() for t in (*times, *end)])
    followed = np.where(
        end[:, None] >= times, 1, dead[:, None] * g[: len(times)] / g[len(times) :, None]
    )
    risk = followed * np.exp(x @ fit.params.to_numpy())[:, None]
    owner = table[table.event == 1].sort_values("stop").id.to_numpy()
    residuals = np.cumsum((each.index.to_numpy()[:, None] == owner) - risk / risk.sum(0), axis=1)
    close(fit.residuals(), residuals[:, -1])
    check = fit.check(n=5, seed=1)
    used = np.isin(times, check.paths.index.get_level_values("time"))
    sums = (x <= x[:, None]).all(axis=2) @ residuals[:, used]
    close(check.statistic, np.abs(sums).max() / np.sqrt(len(x)))


def test_the_check_of_counts_plainly():
    table = real("cgd")
    fit = ee.fit_counts(intervals(table), "arm + x")
    each, check = table.groupby("id").last(), fit.check(n=200, seed=1)
    times, x = check.paths.index.get_level_values("time").to_numpy(), each[["arm", "x"]].to_numpy()
    seen = table.event.to_numpy()[:, None] * (table.stop.to_numpy()[:, None] <= times)
    rate = np.exp(fit.params.Intercept + x @ fit.params[["arm", "x"]].to_numpy())
    mean = rate[:, None] * np.minimum.outer(each.stop.to_numpy(), times)
    residuals = pd.DataFrame(seen).groupby(table.id).sum().to_numpy() - mean
    residuals /= 1 + fit.params.dispersion * mean
    sums = (x <= x[:, None]).all(axis=2) @ residuals
    close(check.statistic, np.abs(sums).max() / np.sqrt(len(x)))
    assert check.by_term.p_value.Intercept < 0.05 < check.by_term.p_value.arm  # infections rise


def test_counts_without_times_are_checked_over_the_time_at_risk():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(300), "x": rng.normal(size=300)})
    table["end"] = rng.uniform(0.2, 3, 300)
    table["count"] = rng.poisson(3 * np.sqrt(table.end) * np.exp(table.x**2 / 4))

    def checked(table):
        events = ee.EventData.from_counts(table, id="id", count="count", end="end")
        return ee.fit_counts(events, "x").check(n=200, seed=1)

    check, blind = checked(table), checked(table.assign(end=1.0))
    assert max(check.p_value, check.by_term.p_value.Intercept, blind.p_value) < 0.02
    assert check.plot(Figure().subplots(), term="x").get_xlabel() == "Time at risk"
    assert blind.plot(Figure().subplots()).get_xlabel() == "Fitted count"
    assert "no change with time" in " ".join(str(blind.summary()).split())
    with pytest.raises(ee.DataError, match="same time at risk"):
        _ = blind.by_term


@pytest.mark.parametrize("fitter", [ee.fit_counts, ee.fit_marginal_mean])
def test_a_weight_is_as_copies_and_zero_as_absence(fitter):
    table = real("bladder").assign(w=lambda d: d.id % 3, family=lambda d: d.id)
    copies = pd.concat([table[table.w > k].assign(id=lambda d: d.id + 500 * k) for k in (0, 1)])  # noqa: B023
    options = {"cluster": "family"} | ({} if fitter is ee.fit_counts else {"censoring": "1"})
    weighted = fitter(intervals(table, terminal="death"), "arm + x", weights="w", **options)
    copied = fitter(intervals(copies, terminal="death"), "arm + x", **options)
    one, other = (x.check(n=50, seed=1) for x in (weighted, copied))
    assert one.p_value == other.p_value
    close(one.by_term, other.by_term)
    residuals = weighted.residuals()
    assert (residuals.isna() == (residuals.index % 3 == 0)).all()
    close(residuals.dropna(), copied.residuals().loc[:499])
    if fitter is ee.fit_marginal_mean:
        close(*(x.marginal("arm", [10, 30]).cov_params() for x in (weighted, copied)))
        # A line, since the inner knots of a spline are unweighted quantiles.
        close(*(x.effect_over_time("arm", [10, 30], df=2).bse for x in (weighted, copied)))


@pytest.mark.parametrize("censoring", [None, "arm", ee.CensoringModel("x")])
def test_ghosh_lin_residuals_solve_its_equation(bladder, censoring):
    fit = ee.fit_marginal_mean(bladder, "arm + x", censoring=censoring, strata="site", tau=40)
    each = real("bladder").groupby("id").last()
    close(fit.residuals() @ each[["arm", "x", "site"]].astype(float), [0, 0, 0])
    assert len(fit.schoenfeld_residuals()) == len(real("bladder").query("event == 1 & stop <= 40"))


@pytest.mark.parametrize(
    "options",
    [
        {"multiplicative": "arm * x"},
        {"multiplicative": "x", "strata": "arm"},
        {"multiplicative": "x + arm:x", "strata": ["site", "arm"]},
        {"multiplicative": "arm", "offset": "small"},
        {"multiplicative": "arm", "additive": "x"},
    ],
)
def test_a_standardised_curve_is_the_mean_of_predictions(options):
    table = real("bladder").assign(small=lambda d: d.x / 10)
    fit, each = ee.fit_rates(intervals(table), **options), table.groupby("id").last()
    means = [
        fit.predict(each.assign(arm=k), [10, 30]).params.groupby("time").mean() for k in (0, 1)
    ]
    close(fit.marginal("arm", [10, 30]).params, np.ravel(means))


def test_each_event_type_has_a_standardised_curve():
    table = real("cgd").assign(kind=lambda d: np.where(d.stop % 2, "a", "b"))
    fit = ee.fit_rates(intervals(table, event_type="kind"), multiplicative="arm + x", by_type="arm")
    each, curves = table.groupby("id").last()[["x"]], fit.marginal("arm", [150, 250])
    means = fit.predict(each.assign(arm=1), [150, 250]).params.groupby(["kind", "time"]).mean()
    close(curves.params.loc[1], means)
    close(fit.schoenfeld_residuals().mean(), fit.params)


def test_errors_and_resamples_allow_for_the_sample_of_covariates():
    table = real("bladder")

    def derived(table, **options):
        events = intervals(table, terminal="death")
        fit = ee.fit_marginal_mean(events, "arm + x", censoring="1", **options)
        return fit.marginal("arm", [10, 30]), fit.effect_over_time("arm", [10, 30], df=2)

    nudged = derived(table.assign(w=1 + 1e-5 * (table.id == 15)), weights="w")
    for result, moved in zip(derived(table), nudged, strict=True):
        close((moved.params - result.params) / 1e-5, result.influence.loc[15], 1e-5)
    weights = 1 + pd.DataFrame({k: table.id % k for k in (2, 3)}).groupby(table.id).first()
    again = derived(table.assign(w=1 + table.id % 3), weights="w")
    for result, refitted in zip(derived(table), again, strict=True):
        close(result.replicate(weights).draws.iloc[1], refitted.params)


def test_curves_are_labelled_for_deaths_and_drawn(bladder):
    rates = ee.fit_rates(bladder, multiplicative="arm + x")
    means = ee.fit_marginal_mean(bladder, "arm + x", censoring="1")
    for fit, label in ((rates, "Cumulative rate among the living"), (means, "Expected count")):
        assert fit.marginal("arm").plot(Figure().subplots()).get_ylabel() == label
    assert "does not die" in " ".join(str(rates.marginal("arm", 20).summary()).split())
    ratio = means.marginal("arm", [10, 30]).versus(scale="ratio")
    close(np.log(ratio.params), [means.params.arm] * 2)
    difference = means.marginal("arm", [10, 30]).versus()
    assert (difference.band(seed=1).conf_low < difference.conf_int().conf_low).all()
    assert means.plot_schoenfeld("x", Figure().subplots()).get_ylabel() == "Log mean ratio (x)"
    assert means.plot_residuals("x", Figure().subplots()).get_ylabel() == "Residual count"
    assert (
        means.effect_over_time("x").plot(Figure().subplots()).get_ylabel() == "Log mean ratio (x)"
    )
    ax = ee.fit_counts(bladder, "arm").plot_residuals("x", Figure().subplots(), kind="pearson")
    assert ax.get_ylabel() == "Pearson residual"


def test_a_mean_ends_with_its_shortest_stratum():
    table = real("bladder").assign(short=lambda d: d.groupby("id").stop.transform("max") < 30)
    fit = ee.fit_rates(intervals(table), multiplicative="arm + x", strata="short")
    with pytest.warns(ee.EejaxWarning, match="some stratum does not reach time 40"):
        assert fit.marginal("arm", [20, 40]).params.isna().tolist() == [False, True] * 2
    assert fit.marginal("arm").params.index.get_level_values("time").max() < 30


def test_what_has_no_meaning_is_refused(bladder):
    table = real("bladder").assign(later=lambda d: 1 * (d.start > 0), thirds=lambda d: d.id % 3)
    events = intervals(table)

    def rates(formula, events=events, **options):
        return ee.fit_rates(events, multiplicative=formula, **options)

    fit = rates("arm + C(thirds)")
    for words, call in {
        "'later' changes": lambda: rates("arm + later").marginal("arm"),
        "'later' changes during": lambda: rates("arm", strata="later").marginal("arm"),
        "Each type or number": lambda: rates("arm", events.by_event_number(2)).marginal("arm"),
        "Deaths compete": lambda: rates("arm", bladder.by_event_number(1)).marginal("arm"),
        "must name a column": lambda: fit.marginal("x"),
        "several coefficients": lambda: fit.effect_over_time("C(thirds)"),
        "no coefficient": lambda: fit.plot_schoenfeld("x"),
        "times between": lambda: fit.effect_over_time("arm", 500),
        "df must be": lambda: fit.effect_over_time("arm", df=10**9),
        "additive terms": lambda: rates("arm", additive="x").schoenfeld_residuals(),
        "kind": lambda: ee.fit_counts(bladder, "arm").residuals("working"),
    }.items():
        with pytest.raises(ee.DataError, match=words):
            call()


def test_counts_are_checked_without_terms_and_at_the_bound():
    events = intervals(real("cgd"))
    assert ee.fit_counts(events, "1").check(200, seed=1).by_term.p_value.item() < 0.05
    first = intervals(real("cgd").assign(event=lambda d: d.event * ~d.id.duplicated()))
    bound, poisson = (
        ee.fit_counts(first, "arm", family=x) for x in ("negative_binomial", "poisson")
    )
    close(bound.residuals("deviance"), poisson.residuals("deviance"))
    close(*(x.check(200, seed=1).by_term for x in (bound, poisson)))


def test_estimated_weights_keep_their_uncertainty_in_a_standardised_curve():
    events = intervals(real("cgd"))
    weights = ee.treatment_weights(events, "arm", "x", at=0)
    fit = ee.fit_rates(events, multiplicative="arm", row_weights=weights)
    close(fit.marginal("arm", 300).tidy(), fit.predict({"arm": [0, 1]}, 300).tidy())
    effect = fit.effect_over_time("arm", 200, df=2)
    assert 0.7 < effect.bootstrap(100, seed=1).bse.item() / effect.bse.item() < 1.4
