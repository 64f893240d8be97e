"""Agreement with R, and with dense evaluations of the formulas, on fixed data."""

import jax
import numpy as np
import pytest
from helpers import REFERENCE, close, intervals, load, matches, visits

import eejax as ee

TIMES = [365, 730, 1095, 1460]
MIXED = {"additive": "dose", "multiplicative": "arm"}
RATE_MODELS = {
    "readmission": {"multiplicative": "chemo + sex + dukes"},
    "readmission_charlson": {"multiplicative": "chemo + sex + dukes + charlson"},
    "cgd": {"multiplicative": "treat + age"},
    "cgd_strata": {"multiplicative": "treat + age", "strata": "hos.cat"},
    "gaps": {"multiplicative": "arm + dose"},
    "gaps_additive": {"additive": "arm + dose"},
    "gaps_mixed": MIXED,
    "gaps_mixed_covariate_instrument": MIXED | {"instrument": "covariates"},
    "gaps_softplus": {"multiplicative": "arm + dose", "multiplicative_link": "softplus"},
    "gaps_additive_exp": {"additive": "arm + dose", "additive_link": "exp"},
    "deaths_additive": {"additive": "arm + x"},
}
# The references take censoring in the readmission data to be the same for everyone, as Su did.
equal_censoring = pytest.mark.filterwarnings("ignore:Censoring clearly depends")
PARTS = {
    "multiplicative": {"multiplicative": "z1 + z2"},
    "additive": {"additive": "z1 + z2"},
    "mixed": {"additive": "z1", "multiplicative": "z2"},
}


@pytest.mark.parametrize("name", RATE_MODELS)
def test_rate_models(name):
    events = intervals(REFERENCE[name]["file"].removesuffix(".csv"))
    matches(ee.fit_rates(events, **RATE_MODELS[name]), name)


def test_weights_and_clusters():
    fit = ee.fit_rates(
        intervals("gaps"), multiplicative="arm + dose", weights="weight", cluster="site"
    )
    matches(fit, "gaps_weighted_by_site")


def test_clustered_logistic_regression():
    def logistic(theta, row):
        return (row["y"] - jax.nn.sigmoid(row["x"] @ theta)) * row["x"]

    table = load("readmission")
    x = np.column_stack([np.ones(len(table)), table.chemo == "Treated", table.sex == "Male"])
    fit = ee.solve(ee.rowwise(logistic), {"x": x, "y": table.event}, np.zeros(3), cluster=table.id)
    matches(fit, "logistic_clustered")


def test_baseline_of_a_mixed_model():
    matches(ee.fit_rates(intervals("gaps"), **MIXED).baseline([1, 2, 3]), "gaps_mixed_baseline")


def test_missing_types():
    fit = ee.fit_rates(
        intervals("two_types", event_type="type"),
        additive="w",
        multiplicative="x",
        by_type=True,
        instrument="covariates",
        type_model="time + prior_events + w + x",
    )
    assert fit.params.index.tolist() == REFERENCE["missing_types"]["terms"]
    matches(fit, "missing_types")


def test_mean_function():
    matches(ee.mean_function(intervals("readmission"), times=TIMES), "readmission_mean")


@pytest.mark.parametrize("variance", ["robust", "poisson"])
def test_pseudo_score(variance):
    test = ee.pseudo_score_test(intervals("readmission"), by="chemo", upto=1800, variance=variance)
    close(test.statistic, REFERENCE["pseudo_score"]["statistic"])
    close(test.std_error, REFERENCE["pseudo_score"][f"std_error_{variance}"])


@pytest.mark.filterwarnings("ignore:The fitted rate is negative")
@pytest.mark.parametrize("parts", PARTS)
@pytest.mark.parametrize(
    ("name", "method", "tolerance"),
    [
        ("kernel", ee.Kernel(1.0), 1e-3),
        ("carried", ee.CarryForward(), 1e-6),
        ("interpolated", ee.Interpolate(), 1e-3),
    ],
)
def test_covariates_at_visits(name, method, tolerance, parts):
    fit = ee.fit_rates(visits(load("rectime_simdata"), "type"), **PARTS[parts], covariates=method)
    matches(fit, f"{name}_{parts}", tolerance)
    if name == "kernel":
        expected = REFERENCE[f"kernel_{parts}"]["baseline_at_5_10_15"]
        close(fit.baseline([5, 10, 15]).params, expected, tolerance)


@pytest.mark.parametrize(
    ("name", "method", "tolerance"),
    [
        ("carried_regular_multiplicative", ee.CarryForward(regular_only=True), 1e-6),
        ("kernel_gaussian", ee.Kernel(2.0, "gaussian"), 1e-3),
    ],
)
def test_other_visit_methods(name, method, tolerance):
    events = visits(load("rectime_simdata"), "type")
    matches(ee.fit_rates(events, multiplicative="z1 + z2", covariates=method), name, tolerance)


def test_tumour_size_at_visits():
    table = load("colorectal")
    subjects = table.groupby("id", as_index=False).last()[["id", "time1", "treatment"]]
    lesions = table.loc[table["new.lesions"] == 1, ["id", "time1"]].rename(
        columns={"time1": "year"}
    )
    with pytest.warns(ee.EejaxWarning, match="1 visit after the end of follow-up"):
        events = ee.EventData.from_tables(
            subjects, lesions, load("colorectal_visits"), id="id", time="year", end="time1"
        )
    assert (events.n_subjects, events.n_events) == (150, 139)
    fit = ee.fit_rates(
        events, multiplicative="tumor.size + treatment", covariates=ee.Kernel(0.5), tau=2.5
    )
    matches(fit, "colorectal_kernel", 1e-3)


@equal_censoring
def test_pseudo_observations_and_regression():
    events = intervals("readmission")
    close(
        ee.pseudo_observations(events, TIMES).loc[[1, 2]],
        REFERENCE["pseudo_first_subjects"]["estimate"],
    )
    matches(
        ee.fit_pseudo(events, "chemo + sex + dukes", times=TIMES, censoring="1"),
        "pseudo_regression",
    )


def readmission_effect(method):
    terms = "sex + dukes"
    events = intervals("readmission")
    return ee.causal_effect(
        events,
        treatment="chemo",
        propensity=terms,
        outcome=terms,
        method=method,
        times=TIMES,
        censoring="1",
    )


@pytest.mark.parametrize("method", ["iptw", "g_rates", "dr_rates", "g_pseudo", "dr_pseudo"])
@equal_censoring
def test_causal_effects(method):
    matches(readmission_effect(method), f"effect_{method}")


@equal_censoring
def test_adjusted_score():
    close(
        readmission_effect("dr_rates").test(upto=1800).statistic,
        REFERENCE["adjusted_score"]["statistic"],
    )


@equal_censoring
def test_sus_table_4():
    table = load("readmission").assign(female=lambda t: 1 * (t.sex == "Female"))
    events, times = intervals(table), np.unique(table.stop[table.event == 1])
    effect = ee.causal_effect(
        events, treatment="chemo", propensity="female + dukes", method="iptw", censoring="1"
    )
    close(effect.propensity_fit.params, [1.024, -0.256, -1.771, -0.563], 1e-3)
    assert len(times) == 367
    with pytest.warns(ee.EejaxWarning, match="Fewer than 5 subjects .* '2119', '2175'"):
        fit = ee.fit_pseudo(events, "chemo + female + dukes", times=times, censoring="1")
    close(fit.params.iloc[:4], [-0.522, -0.427, 0.337, 1.230], 1e-3)


@pytest.mark.parametrize("name", ["ghosh_lin", "mean_with_death"])
def test_death(name):
    events = intervals("deaths", terminal="death")
    result = (
        ee.fit_marginal_mean(events, "arm + x", censoring="1")
        if name == "ghosh_lin"
        else ee.mean_function(events, times=[1, 2, 3, 4])
    )
    close(result.params, REFERENCE[name]["estimate"])
    np.testing.assert_allclose(result.bse, REFERENCE[name]["std_error"], rtol=2e-3)


@pytest.mark.parametrize("family", ["negative_binomial", "poisson"])
def test_counts(family):
    matches(ee.fit_counts(intervals("deaths", terminal="death"), "arm + x", family=family), family)


def test_ghosh_lin_with_censoring_by_arm():
    fit = ee.fit_marginal_mean(intervals("deaths", terminal="death"), "arm + x", censoring="arm")
    close(fit.params, REFERENCE["ghosh_lin_censoring_by_arm"]["estimate"])
    np.testing.assert_allclose(fit.bse, REFERENCE["ghosh_lin_censoring_by_arm"]["std_error"], 5e-3)


@pytest.mark.parametrize(
    ("censoring", "estimate"),
    [("1", [-0.31319874121, 0.05407580227]), ("arm", [-0.30187033192, 0.05492497910])],
)
def test_ghosh_lin_with_strata(censoring, estimate):
    """Against mets 1.3.2, whose errors take another form: test_censoring.py checks ours."""
    table = load("deaths")
    fit = ee.fit_marginal_mean(
        intervals(table, terminal="death"), "arm + x", strata=table.id % 3, censoring=censoring
    )
    close(fit.params, estimate)


def test_survival():
    events = intervals("deaths", terminal="death")
    matches(ee.survival_function(events, by="arm", times=[1, 3]), "survival")


@pytest.mark.parametrize(
    ("name", "up_to", "clock"),
    [
        *(("first_event", 1, x) for x in ("total", "gap", "marginal")),
        ("pwp_total", 3, "total"),
        ("pwp_gap", 3, "gap"),
    ],
)
def test_events_by_number(name, up_to, clock):
    events = intervals("deaths", terminal="death").by_event_number(up_to, clock=clock)
    matches(ee.fit_rates(events, multiplicative="arm + x"), name)


def test_the_marginal_clock_and_the_composite():
    """Against R survival 3.5-3: coxph with Breslow ties, clustered by subject."""
    events = intervals("deaths", terminal="death")
    marginal = events.by_event_number(3, clock="marginal")
    fit = ee.fit_rates(marginal, multiplicative="arm + x")
    close([*fit.params, *fit.bse], [-0.3408544427, 0.1442814631, 0.1840789709, 0.1003669158])
    fit = ee.fit_rates(marginal, multiplicative="arm", by_type=True)
    close(fit.params, [-0.2690027201, -0.4527039132, -0.3383879858])
    close(fit.bse, [0.1756745988, 0.2148277170, 0.2559825802])
    fit = ee.fit_rates(events.with_death_as_event(), multiplicative="arm + x")
    close([*fit.params, *fit.bse], [-0.2658560263, 0.2004160548, 0.1440707654, 0.0830501859])


def test_split_offset_and_row_weights():
    table = load("gaps")
    events = intervals(table)
    matches(ee.fit_rates(events.split(1.5), multiplicative="dose + arm:C(period)"), "split")
    weighted = ee.fit_rates(events, multiplicative="arm + dose", row_weights=1 + table.start)
    matches(weighted, "changing_weights")
    matches(fit := ee.fit_rates(events, multiplicative="arm", offset="dose"), "offset")
    # From R's survfit.
    close(fit.predict({"arm": 1, "dose": 0.5}, [1, 2]).params, [0.7956460973, 1.4035802974])


def test_rhdnase_from_its_raw_dates():
    """Against R survival 3.5-3: tmerge, then coxph with Breslow ties."""
    trial = ee.datasets.rhDNase()
    courses = trial.dropna(subset="ivstart")
    columns = {"id": "id", "time": "ivstart", "end": "end.dt", "origin": "entry.dt"}
    events = ee.EventData.from_tables(
        trial.drop_duplicates("id"), courses.query("ivstart > 0"), **columns
    )
    events = events.exclude(courses, id="id", start="ivstart", stop=courses.ivstop + 6)
    assert (events.n_subjects, events.n_events, events.time_at_risk) == (645, 361, 99709)
    fit = ee.fit_rates(events, multiplicative="trt + fev")
    close([*fit.params, *fit.bse], [-0.29449334256, -0.01777405781, 0.13083606407, 0.00297619318])


def test_bladder():
    """Against R survival 3.5-3: coxph with Breslow ties."""
    trial = ee.datasets.bladder()
    fit = ee.fit_rates(
        intervals(trial, event=trial.status == 1), multiplicative="treatment + number"
    )
    close(fit.params, [0.018565612187, -0.517584979173, 0.187814219070])
    close(fit.bse, [0.312522109982, 0.262996304830, 0.057490564333])
