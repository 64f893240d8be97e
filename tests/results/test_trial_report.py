"""From a fit to a journal's tables and figures."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import close, intervals, load, poisson, random_intervals
from matplotlib import pyplot
from scipy import stats

import eejax as ee

pytestmark = pytest.mark.filterwarnings("ignore:The fitted rate is negative")

CGD, GAPS = load("cgd"), random_intervals(8, 90)
EVENTS = intervals(CGD, unit="days")
LIMITS = ["estimate", "conf_low", "conf_high"]


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def texts(items):
    return [" ".join(item.get_text().split()) for item in items]


def test_the_descriptive_table_by_hand():
    table = intervals(GAPS, terminal="death").table("site", per=100)
    people = (
        GAPS.eval("time = stop - start").groupby(["site", "id"])[["event", "death", "time"]].sum()
    )
    for site, own in people.groupby("site"):
        rate = own.event.sum() / own.time.sum()
        squares = ((own.event - rate * own.time) / (1 - own.time / own.time.sum())) ** 2
        df = min(2 / (np.sum(squares**2) / squares.sum() ** 2 - 1 / len(own)), len(own) - 1)
        factor = np.exp(stats.t.ppf(0.975, df) * np.sqrt(squares.sum()) / own.event.sum())
        close(
            table.loc[site],
            [len(own), *own.sum(), *(100 * rate * factor ** np.array([0, -1, 1]))],
            1e-5,
        )


def test_a_group_without_events_has_no_limits():
    table = intervals(GAPS.assign(event=GAPS.event * GAPS.arm)).table("arm")
    assert table.rate[0] == 0 and table.conf_high.isna().tolist() == [True, False]


def test_numbers_at_risk_by_hand():
    times = [3, 0, 0.5, 1.1, 6, 99]
    found = intervals(GAPS).at_risk(times, by="arm")
    for arm, own in GAPS.groupby("arm"):
        counts = [((own.start < max(t, 1e-9)) & (t <= own.stop)).sum() for t in times]
        assert found.loc[arm].tolist() == counts


def test_only_log_ratios_are_exponentiated():
    mixed = ee.fit_rates(EVENTS, additive="age", multiplicative="treat")
    counts = ee.fit_counts(EVENTS, "treat")
    own = ee.solve(ee.equations.glm("event", [1, "age"], "logistic"), CGD, np.zeros(2))
    for result, logged in (
        (mixed, [False, True]),
        (counts, [False, True, False]),
        (own, [True, True]),
        (ee.joint(a=mixed, b=counts), [False, True, False, True, False]),
        (mixed.contrast([[0, 2], [3, 0]]), [True, False]),
    ):
        plain, ratios = result.tidy(0.1), result.tidy(0.1, exponentiate=True)
        close(ratios[LIMITS], np.where(np.c_[logged], np.exp(plain[LIMITS]), plain[LIMITS]))
        assert ratios.p_value.equals(plain.p_value)
        assert ratios.attrs["exponentiated"] == plain.index[logged].tolist()
    with pytest.warns(ee.EejaxWarning, match="Nothing was exponentiated"):
        ee.mean_function(EVENTS, times=100).tidy(exponentiate=True)


def test_models_are_compared_on_their_own_scales():
    models = {
        "rates": ee.fit_rates(EVENTS, multiplicative="treat + age"),
        "additive": ee.fit_rates(EVENTS, additive="treat"),
        "first": ee.fit_rates(EVENTS.by_event_number(1), multiplicative="treat"),
        "area": ee.mean_area(EVENTS, horizon=300, by="treat").versus(scale="ratio"),
    }
    table = ee.compare(models, "treat")
    assert table.measure.tolist()[:3] == ["rate ratio", "rate difference per day", "hazard ratio"]
    first = [model.params.iloc[0] for model in models.values()]
    close(table.estimate, [np.exp(first[0]), first[1], np.exp(first[2]), first[3]])
    effect = ee.causal_effect(EVENTS, treatment="treat", method="naive", times=300)
    close(ee.compare({"effect": effect}, "treat").estimate, effect.params)
    assert ee.compare(models).loc["rates"].index.tolist() == ["treat[T.rIFN-g]", "age"]
    with pytest.raises(ee.DataError, match="In 'additive': There is no term 'age'"):
        ee.compare(models, "age")


def test_markdown_and_latex():
    summary = ee.fit_rates(EVENTS, multiplicative="treat + age").corrected("none").summary()
    row = ["-1.1222", "0.3092", "0.3256", "0.1776", "0.5968"]
    markdown, latex = (" ".join(x.split()) for x in (summary.to_markdown(), summary.to_latex()))
    assert rf"| treat\[T.rIFN-g\] | {' | '.join(row)} | <0.001 |" in markdown
    assert rf"$-1.1222$ & {' & '.join(row[1:])} & $<0.001$ \\" in latex
    assert "| 0.034 |" in markdown and r"95\% low" in latex


@pytest.mark.parametrize("label", ["a|b\nc & d", "\x1b[8m", "a\uff06b\uff5cc"])
def test_a_label_is_one_cell_of_one_row(label):
    curves = ee.mean_function(EVENTS, by=CGD.id.mod(2).map({0: label, 1: "z"}), times=100)
    summary = curves.summary()
    assert "\x1b" not in summary and summary._repr_html_().count("<td>") == 2 * 6
    for text, bar, bars in ((summary.to_markdown(), r"\|", 7), (summary.to_latex(), "&", 5)):
        rows = [x for x in text.splitlines() if ", 100" in x]
        assert [len(re.findall(rf"(?<!\\){bar}", x)) for x in rows] == [bars, bars]


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="LaTeX is not installed")
def test_latex_compiles_whatever_the_labels(tmp_path):
    levels = {0: r"[a] \input{x} 5% & $b_1^2", 1: "*#~{<c>|\n\n--\u2265"}
    levels[1] += "".join(
        map(chr, [*range(0x391, 0x3A2), *range(0x3A3, 0x3CF), *range(0x2080, 0x208F)])
    )
    levels[1] += (
        "\u00b5g/m\u00b2 10\u207b\u2076 \u2126 \u2260 \u00b1 \u00d7 \u2212 \u2206 e\u0301 \u00bd"
        " \u2a7d \u2162"
    )
    curves = ee.mean_function(intervals(GAPS.assign(g=GAPS.arm.map(levels))), by="g", times=3)
    body = curves.summary().to_latex()
    page = tmp_path / "page.tex"
    page.write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", page.name]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_greek_letters_and_subscripts_in_latex():
    table = CGD.assign(
        drug=CGD.treat.astype(str).replace({"rIFN-g": "rIFN-\u03b3\u2081 5\u00b5g/m\u00b2"})
    )
    latex = ee.fit_rates(intervals(table), multiplicative="drug").summary().to_latex()
    assert latex.isascii()
    assert r"-\ensuremath{\gamma}\textsubscript{1} 5\ensuremath{\mu}g/m\textsuperscript{2}" in latex


def numbers_shown(ax):
    ax.figure.canvas.draw()
    return texts(x for x in ax.texts if x.get_window_extent().width > 1)[1:]


def test_numbers_at_risk_follow_the_limits():
    ax = ee.mean_function(EVENTS, by="treat").plot(at_risk=[0, 200, 400])
    ax.set_xlim(100, 250)
    assert numbers_shown(ax) == ["placebo", "59", "rIFN-g", "58"]
    assert 0 <= ax.texts[1].get_window_extent().x0 < ax.get_window_extent().x0
    ax.set_xlim(0, 400)
    assert numbers_shown(ax) == ["placebo", "65", "59", "1", "rIFN-g", "63", "58", "1"]


@pytest.mark.parametrize("asked_again", [False, [0, 200]])
def test_a_second_curve_adds_its_numbers_at_risk(asked_again):
    ax = ee.mean_function(EVENTS, by="treat").plot(at_risk=[0, 200])
    ee.mean_function(EVENTS).plot(ax, at_risk=asked_again)
    expected = ["placebo", "65", "59", "rIFN-g", "63", "58", "Estimate", "128", "117"]
    assert numbers_shown(ax) == expected
    ee.fit_rates(EVENTS, multiplicative="age").baseline().plot(ax, at_risk=asked_again)
    assert numbers_shown(ax) == expected
    ax.clear()
    assert numbers_shown(ee.mean_function(EVENTS).plot(ax, at_risk=[0])) == ["128"]


def drawn_curves(ax):
    return [line.get_xydata() for line in ax.lines if line.get_gid() == "estimate"]


def test_curves_run_from_the_origin_to_the_end_of_follow_up():
    curves = ee.mean_function(EVENTS, by="treat")
    ax = curves.plot(at_risk=[0, 200, 400])
    for points, (arm, own) in zip(drawn_curves(ax), CGD.groupby("treat"), strict=True):
        close(points[[0, -1]], [[0, 0], [own.stop.max(), curves.params[arm].iloc[-1]]])
    assert ax.get_xlabel() == "Time (days)" and ax.get_xlim()[0] == ax.get_ylim()[0] == 0
    assert texts(ax.texts)[1:] == ["placebo", "65", "59", "1", "rIFN-g", "63", "58", "1"]
    assert ee.mean_function(intervals(CGD)).plot().get_xlabel() == "Time"
    alive = ee.survival_function(intervals("deaths", terminal="death"))
    close(drawn_curves(alive.plot())[0][0], [0, 1])


def test_a_thinned_curve_ends_at_its_last_value():
    people = pd.DataFrame({"z": np.arange(600) % 2}).eval("end = 1 + 0.737 * z")
    events = poisson(people, 3.0, np.random.default_rng(0))
    last = drawn_curves(ee.mean_function(events, by="z").plot())[0][-1]
    close(last, [1, events.table("z").events[0] / 300])


def test_a_forest_has_a_panel_for_each_scale():
    fit = ee.fit_rates(EVENTS, additive="treat", multiplicative="inherit + age")
    differences, ratios = fit.plot().figure.axes
    assert differences.get_xlabel() == "Rate difference per day" and ratios.get_xscale() == "log"
    assert texts(differences.get_yticklabels()) == ["treat: rIFN-g vs placebo"]
    low, high = fit.conf_int().iloc[0]
    assert (high - low) / np.ptp(differences.get_xlim()) > 0.3
    expected = "{:.2f} ({:.2f}, {:.2f})".format(*fit.tidy(exponentiate=True)[LIMITS].iloc[1])
    assert expected in texts(ratios.texts)


def test_readable_labels():
    formula = "C(inherit, contr.treatment('autosomal')) + treat * age"
    assert texts(ee.fit_rates(EVENTS, multiplicative=formula).plot().get_yticklabels()) == [
        "inherit: X-linked vs autosomal",
        "treat: rIFN-g vs placebo, at age = 0",
        "age, at treat = placebo",
        "treat: rIFN-g vs placebo \N{MULTIPLICATION SIGN} age",
    ]


def test_timelines_by_arm_say_how_many_they_show():
    ax = EVENTS.plot(by="treat", subjects=20)
    assert texts(ax.texts) == ["treat: placebo (10 of 65)", "treat: rIFN-g (10 of 63)"]
    assert ax.get_ylabel() == "id (20 of 128 subjects)"
    arms = CGD.groupby("id").treat.first()[[int(x) for x in texts(ax.get_yticklabels())]]
    assert arms.is_monotonic_increasing


def test_sus_figures_show_the_weights_and_the_pseudo_observations():
    effect = ee.causal_effect(EVENTS, treatment="treat", propensity="age", method="iptw", times=300)
    shown = np.concatenate([x.get_offsets()[:, 1] for x in effect.plot_weights().collections])
    close(np.sort(shown), np.sort(effect.weights))
    times, values = effect.plot_pseudo_observations(subjects=[2]).lines[0].get_data()
    close(values, ee.pseudo_observations(EVENTS, times, censoring="treat").loc[2])
