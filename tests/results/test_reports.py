import io
import re

import numpy as np
import pytest
from helpers import close, intervals, random_intervals, visits
from matplotlib import pyplot

import eejax as ee

pytestmark = pytest.mark.filterwarnings("ignore:The fitted rate is negative")

NASTY = r"<b>$\nope{$"
TABLE = random_intervals(7, 45, whole=True).assign(arm=lambda t: t.arm.map({0: "_usual", 1: NASTY}))
TABLE = TABLE.rename(columns={"age": NASTY}).assign(type=lambda t: t.arm.iloc[::-1].to_numpy())
TIMES = [2.0, 3.1, 4.5]


@pytest.fixture(scope="module")
def results():
    events = intervals(TABLE)
    fit = ee.fit_rates(events, multiplicative=["arm", NASTY])
    return {
        "events": intervals(TABLE, event_type="type", terminal="death"),
        "fit": fit,
        "curves": ee.mean_function(events, by="arm", times=TIMES),
        "resamples": fit.bootstrap(80, seed=1),
        "effect": ee.causal_effect(
            events, treatment="arm", propensity=[NASTY], method="iptw", times=TIMES
        ),
        "pseudo": ee.fit_pseudo(events, ["arm", NASTY], times=TIMES),
        "counts": ee.fit_counts(events, ["arm", NASTY], family="poisson"),
        "subgroups": ee.subgroups(
            events, "arm", (TABLE.id % 4 > 1).map({True: NASTY, False: "b"}).rename(NASTY)
        ),
        "mixed": ee.fit_rates(events, additive="arm", multiplicative=[NASTY]),
        "test": fit.wald_test("arm"),
        "check": fit.check(30, seed=1),
        "kernel": ee.fit_rates(visits(ee.simulate.Lyu(40).table(seed=3)), multiplicative="x"),
    }


@pytest.mark.parametrize(
    "name",
    ["events", "fit", "curves", "resamples", "effect", "pseudo", "test", "counts", "subgroups"],
)
def test_users_text_stays_text_in_summaries(results, name):
    summary = results[name].summary()
    shown = NASTY if name != "test" else "arm["
    assert shown in str(summary) and repr(summary) == str(summary)
    assert "<b>" not in summary._repr_html_() and "<table>" in summary._repr_html_()
    assert len(repr(results[name])) < 100
    assert not re.search(r"<b>|(?<!\\)\$", summary.to_markdown())
    assert not re.search(r"<b>|\\nope", summary.to_latex())


def test_the_summary_of_a_rate_model():
    summary = (
        ee.fit_rates(intervals("cgd"), multiplicative="treat + age").corrected("none").summary()
    )
    for expected in (
        r"Subjects: +128",
        r"Events: +76",
        "Breslow",
        r"robust \(sandwich\)",
        "Dropped: +nothing",
    ):
        assert re.search(expected, summary)
    # exp(-1.12218 + (0, -1.96, 1.96) * 0.30918)
    assert re.search(r"treat\[T.rIFN-g\] +-1.1222 +0.3092 +0.3256 +0.1776 +0.5968 +0.0003", summary)
    mixed = ee.fit_rates(intervals("gaps"), additive="dose", multiplicative="arm")
    mixed = mixed.corrected("none").summary()
    assert re.search(r"rate differences.*\n.*\nadd\(dose\) +0.6985 +0.1891 +0.3278 +1.0692", mixed)


def test_positive_curves_have_limits_on_the_log_scale(results):
    tidy = results["curves"].corrected("none").tidy()
    close(np.log(tidy.conf_high / tidy.estimate), 1.959964 * tidy.std_error / tidy.estimate)


def test_results_cannot_be_changed_through_what_they_return(results):
    params, theta = results["fit"].params, results["fit"].theta
    expected = params.copy()
    params.iloc[:], theta["multiplicative"][:] = 0, 0
    assert results["fit"].params.equals(expected) and results["fit"].theta["multiplicative"].all()


PLOTS = {
    "timelines": lambda r, ax: r["events"].plot(ax),
    "forest": lambda r, ax: r["fit"].plot(ax),
    "curves": lambda r, ax: r["curves"].plot(ax, band=True, seed=1),
    "effect": lambda r, ax: r["effect"].plot(ax),
    "resamples": lambda r, ax: r["resamples"].plot(ax, term=NASTY),
    "check": lambda r, ax: r["check"].plot(ax),
    "residuals": lambda r, ax: r["fit"].plot_residuals(NASTY, ax),
    "pseudo-residuals": lambda r, ax: r["pseudo"].plot_residuals("arm", ax),
    "overlap": lambda r, ax: r["effect"].plot_overlap(ax),
    "balance": lambda r, ax: r["effect"].plot_balance(ax),
    "grouped timelines": lambda r, ax: r["events"].plot(ax, by="arm"),
    "at risk": lambda r, ax: r["curves"].plot(ax, at_risk=True),
    "panels": lambda r, ax: r["mixed"].plot(ax),
    "subgroups": lambda r, ax: r["subgroups"].plot(ax),
    "score": lambda r, ax: r["check"].plot(ax, term=NASTY),
    "weights": lambda r, ax: r["effect"].plot_weights(ax),
    "paths": lambda r, ax: r["pseudo"].plot_pseudo_observations(ax),
    "bandwidth": lambda r, ax: r["kernel"].plot_bandwidth(ax),
}


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.filterwarnings("ignore:The band leaves out")
def test_plots_are_labelled_and_never_typeset_users_text(results, name):
    figure, ax = pyplot.subplots()
    assert PLOTS[name](results, ax) is ax
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_legend().get_texts()
    figure.savefig(io.BytesIO(), format="png", dpi=40)  # NASTY is not valid mathematics
    pyplot.close(figure)


def test_plots_show_the_estimates(results):
    ax = results["curves"].plot()
    close(ax.lines[1].get_ydata(), [0, *results["curves"].params["_usual"]])
    assert " _usual" in [text.get_text() for text in ax.get_legend().get_texts()]
    close(results["fit"].plot().lines[0].get_xdata().astype(float), np.exp(results["fit"].params))
    pyplot.close("all")
