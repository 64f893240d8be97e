"""Tables for a journal: their cells, their counts, and each format."""

import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import intervals, load

import eejax as ee
from eejax.results.journal import _p, spell_estimate

CGD = load("cgd")
BLADDER = ee.datasets.bladder().assign(event=lambda x: x.status == 1, died=lambda x: x.status > 1)
TWO_ARMS = BLADDER.query("treatment != 'pyridoxine' and stop > 0")
NAME, LEVEL = r"[a] \input{x} 5% & $b_1^2 <b>|", "*#~{<i>}--\u2265 \u03b3"


@pytest.fixture(scope="module")
def events():
    return intervals(CGD)


@pytest.fixture(scope="module")
def fit(events):
    return ee.fit_rates(events, "treat + age")


def cells(results, **options):
    return ee.results_table(results, **options).to_frame()


def counts(results, **options):
    """Each row's, without the empty cells."""
    table = cells(results, **options).filter(like="events/N")
    return [[x for x in row if x] for row in table.to_numpy()]


def by_hand(table, column, *levels, event="event"):
    groups = (table[table[column] == x] for x in levels)
    return [f"{x[event].sum()}/{x.id.nunique()}" for x in groups]


@pytest.mark.parametrize(
    ("data", "term", "expected"),
    [
        (lambda: CGD, "treat", ["14/63", "30/65", "0.335 (0.174 to 0.646)", "0.001"]),
        (lambda: TWO_ARMS, "treatment", ["18/38", "29/47", "0.690 (0.380 to 1.253)", "0.223"]),
        (
            lambda: load("readmission"),
            "chemo",
            ["92/217", "112/186", "0.732 (0.555 to 0.964)", "0.026"],
        ),
    ],
)
def test_a_cox_model_reads_as_survfit_and_coxph_do(data, term, expected):
    cox = ee.fit_rates(intervals(data()).by_event_number(1), term).corrected("none")
    assert cells(cox, digits=3).iloc[0, 2:].tolist() == expected


@pytest.mark.parametrize(
    ("values", "null", "expected"),
    [
        ((0.76, 0.54, 1.06), 1, "0.76 (0.54 to 1.06)"),
        ((0.76, 0.58, 0.998), 1, "0.76 (0.58 to 0.998)"),
        ((1.0002, 1.0001, 1.0003), 1, "1.0002 (1.0001 to 1.0003)"),
        ((0.3, 0.003, 31.0), 1, "0.30 (0.003 to 31.00)"),
        ((-0.5, -1.0, -0.002), 0, "-0.50 (-1.00 to -0.002)"),
        ((-0.0021, -0.00334, 0.00081), 0, "-0.0021 (-0.0033 to 0.0008)"),
        ((-0.0, -1.0, 1.0), 0, "0.00 (-1.00 to 1.00)"),
        ((2e-7, 1e-9, 9.99e8), 1, "2.0 x 10⁻⁷ (1.0 x 10⁻⁹ to 1.0 x 10⁹)"),
        ((1234.5, 0.0, np.inf), 1, "1,234.50 (0.00 to ∞)"),
        ((0.5, -np.inf, np.nan), 0, "0.50 (-∞ to NE)"),
        ((0.5, np.nan, np.nan), 0, "0.50 (NE)"),
        ((np.nan, np.nan, np.nan), 0, "NE"),
    ],
)
def test_how_a_cell_reads(values, null, expected):
    expected = expected.replace("-", "\N{MINUS SIGN}").replace("x", "\N{MULTIPLICATION SIGN}")
    assert spell_estimate(*np.array(values), 2, null) == expected


def test_how_a_p_value_reads():
    given = [1e-9, 0.0496, 0.05, 0.0504, 0.3, 0.9999, np.nan]
    expected = ["<0.001", "0.0496", "0.050", "0.0504", "0.300", ">0.999", "NE"]
    assert [_p(x, 0.05) for x in given] == expected


def test_each_kind_of_result_has_its_own_limits(events, fit):
    draws, test = fit.bootstrap(100, seed=1), ee.pseudo_score_test(events, by="treat")
    results = {"Fit": fit, "Draws": draws, "Pool": ee.pool([fit, fit]), "Test": test}
    table = ee.results_table(results, terms="treat", alpha=0.1)
    shown = table.to_frame().set_index("Analysis")
    for name in ("Fit", "Draws", "Pool"):
        own = results[name].tidy(0.1, exponentiate=True).iloc[0]
        cell = f"{own.estimate:.2f} ({own.conf_low:.2f} to {own.conf_high:.2f})"
        assert shown.loc[name].tolist() == ["20/63", "56/65", cell, _p(own.p_value, 0.1)]
    assert shown.columns[2] == "Rate ratio (90% CI)"
    assert shown.loc["Test"].tolist() == ["", "", "", f"{test.p_value:.3f}"]
    text = " ".join(str(table).split())
    assert "treat: rIFN-g vs placebo" in text and "Rubin" in text and "smallest possible P" in text


def test_counts_are_of_those_analysed(events):
    table = CGD.assign(age=CGD.age.mask(CGD.id % 5 == 0), w=1.0 * (CGD.id > 30))
    holed, arms = intervals(table), ("treat", "rIFN-g", "placebo")
    results = [
        ee.fit_rates(holed, "treat + age", missing="drop"),
        ee.fit_counts(holed, "treat + age", missing="drop"),
        ee.fit_rates(holed, "treat", weights="w"),
        ee.fit_rates(events.subset(CGD.sex == "male"), "treat"),
        ee.fit_rates(events, "treat", tau=200),
        ee.fit_pseudo(events, "treat", times=[200]),
        ee.mean_function(events, by="treat", times=200).versus(),
        ee.causal_effect(events, treatment="treat", propensity="age", outcome="1", times=200),
        ee.win_ratio(events, "treat"),
    ]
    early = CGD.assign(event=CGD.event * (CGD.stop <= 200))
    kept = [table.dropna(subset="age")] * 2 + [CGD[CGD.id > 30], CGD[CGD.sex == "male"]]
    expected = [by_hand(x, *arms) for x in (*kept, *[early] * 4, CGD)]
    assert counts(results, terms="treat") == expected


def test_footnotes_name_a_cut_off_and_a_subset(events):
    for data, options, words in (
        (events.until(200), {}, "End of follow-up: time 200."),
        (events.until(200).by_event_number(1), {}, "End of follow-up: time 200."),
        (events, {"tau": 200}, "End of follow-up: tau = 200."),
        (events.until(300), {"tau": 200}, "End of follow-up: time 300; tau = 200."),
        (events.subset("age > 5"), {}, "Subset: age > 5."),
        (events.subset("sex != 'a;b' and age > 5"), {}, "Subset: sex != 'a;b' and age > 5."),
        (events.subset(CGD.sex == "male"), {}, "Subset: 104 of 128 subjects."),
    ):
        table = ee.results_table([ee.fit_rates(data, "treat", **options)])
        assert words in " ".join(str(table).split())


def test_counts_do_not_stop_at_a_time_that_later_events_inform(events, fit):
    median = ee.survival_function(events.by_event_number(1), by="treat", times=50).quantile(0.2)
    assert {"30/65", "14/63"} <= set(ee.results_table([median]).to_frame().to_numpy().ravel())
    assert "events/N" not in str(ee.results_table([fit.effect_over_time("treat", 100)]))


def test_deaths_are_counted_where_they_are_the_outcome():
    events, arms = intervals(TWO_ARMS, terminal="died"), ("treatment", "thiotepa", "placebo")
    early = TWO_ARMS.assign(died=TWO_ARMS.died & (TWO_ARMS.stop <= 24))
    months = ee.restricted_mean(events, horizon=24, by="treatment").versus()
    joint = ee.fit_frailty(events, "treatment", death="treatment")
    assert counts([months, joint, ee.fit_marginal_mean(events, "treatment")]) == [
        by_hand(early, *arms, event="died"),
        by_hand(TWO_ARMS, *arms),
        by_hand(TWO_ARMS, *arms, event="died"),
        by_hand(TWO_ARMS, *arms),
    ]
    first = ee.cumulative_incidence(events, times=24)
    either = ee.survival_function(events.by_event_number(1), times=24)
    notes = (ee.results_table(x).to_html() for x in (months, first, either))
    said = [re.findall(r"Outcome: ([^.]*)", x) for x in notes]
    assert said == [["death"], [], ["the first event or death"]]


def test_counts_follow_the_reference_the_type_and_a_series(events):
    turned = "C(treat, contr.treatment('rIFN-g'))"
    imputed = ee.impute_dropouts(events, turned, treatment="treat", horizon=439)
    for result in (ee.fit_rates(events, turned), imputed):
        row = cells(result).iloc[0]
        assert row.Term.startswith("treat: placebo vs rIFN-g") and row.iloc[2] == "56/65"
    by_number = ee.fit_rates(events.by_event_number(2), "treat", by_type=True)
    assert counts(by_number) == [["14/63", "30/65"], ["5/14", "12/30"]]
    flipped = ee.mean_function(events, by=1 - CGD.propylac, times=200)  # under the column's name
    early = CGD.assign(event=CGD.event * (CGD.stop <= 200))
    assert counts(flipped) == [by_hand(early, "propylac", x) for x in (1, 0)]


def test_a_causal_effect_names_the_arm_that_was_called_treated(events):
    models = {"propensity": "1", "outcome": "1", "times": 200}
    effect = ee.causal_effect(events, treatment="treat", treated="placebo", **models)
    early = CGD.assign(event=CGD.event * (CGD.stop <= 200))
    assert effect.params.item() > 0
    for result in (effect, effect.ratio):
        assert cells(result).Term.item() == "treat: placebo vs rIFN-g, time 200"
        assert counts(result) == [by_hand(early, "treat", "placebo", "rIFN-g")]


def test_beside_an_interaction_a_row_names_and_counts_the_level_that_it_holds_in(events):
    arms, men = ("treat", "rIFN-g", "placebo"), CGD.sex == "male"
    crossed = ee.fit_rates(events, "treat * sex")
    assert cells(crossed).Term.tolist() == [
        "treat: rIFN-g vs placebo, at sex = female",
        "sex: male vs female, at treat = placebo",
        "treat: rIFN-g vs placebo \N{MULTIPLICATION SIGN} sex: male vs female",
    ]
    assert counts(crossed, terms="treat[T.rIFN-g]") == [by_hand(CGD[~men], *arms)]
    nested = ee.fit_rates(events, "sex + sex:treat")
    assert cells(nested).Term.iloc[-1] == "treat: rIFN-g vs placebo, sex male"
    assert counts(nested, terms="sex:treat") == [by_hand(CGD[x], *arms) for x in (~men, men)]
    coded = ee.fit_rates(events, "treat * propylac")
    assert counts(coded, terms="treat[T.rIFN-g]") == [by_hand(CGD[CGD.propylac == 0], *arms)]


def test_a_result_for_another_outcome_has_its_own_counts_or_none():
    events = intervals(TWO_ARMS, terminal="died")
    joint = ee.fit_frailty(events, "treatment", death="treatment", power=1)
    deaths = (TWO_ARMS.died & (TWO_ARMS.stop <= 24)).sum()
    assert counts(joint.baseline(24, outcome="death")) == [[f"{deaths}/{events.n_subjects}"]]
    weights = ee.treatment_weights(events, "treatment", "number", at=0)
    for result in (weights, weights.treatment_fit, ee.fit_incidence(events, "number").weight_fit):
        assert "events/N" not in ee.results_table(result).to_html()


def test_rows_and_footnotes_say_what_the_values_are_of(events, fit):
    def text(result):
        return " ".join(str(ee.results_table(result)).split())

    assert "Time to 20%" in text(ee.cumulative_incidence(events, by="treat").quantile(0.2))
    assert "treat: placebo" in text(ee.follow_up(events, by="treat").quantile())
    profiles = {"treat": ["rIFN-g", "placebo"], "age": 10, "name": "Ann"}
    listed = "Profiles: 0 has treat = rIFN-g, age = 10; 1 has treat = placebo, age = 10."
    assert listed in text(fit.predict(profiles, 200))
    assert "Profiles" not in text(fit.predict(CGD.head(11), 200))
    table = load("two_types")
    types = ee.fit_rates(intervals(table, event_type="type"), "w", by_type=True, type_model="w")
    assert f"leave out {table.type[table.event == 1].isna().sum()} events of unknown" in text(types)
    composite = intervals(TWO_ARMS, terminal="died").with_death_as_event().until(12)
    assert "deaths counted as events" in (words := text(ee.fit_rates(composite, "treatment")))
    assert f"{TWO_ARMS.died.sum()} deaths" not in words


def test_labels_that_read_like_others_keep_their_counts():
    """A term that is named like one of death, and levels that hold the word between two sides."""
    names = {"placebo": "a vs b", "thiotepa": "a vs b vs a"}
    table = TWO_ARMS.assign(death=TWO_ARMS.treatment.astype(str).map(names))
    fit = ee.fit_rates(intervals(table, terminal="died"), "death")
    assert counts(fit) == [by_hand(TWO_ARMS, "treatment", "thiotepa", "placebo")]


def test_estimated_weights_are_not_called_sampling_weights(events):
    each = CGD.drop_duplicates("id")[["id", "age"]]
    mean = ee.solve(lambda mean, x, w: w @ (x["age"] - mean), each, 0.0, cluster="id")
    weights = mean.derive(lambda mean, x, w: x["age"] / mean)
    weighted = ee.results_table(ee.fit_rates(events, "treat", weights=weights)).to_html()
    assert "Weights: estimated by a model" in weighted and "Counts are unweighted" in weighted
    assert (
        "weight"
        not in ee.results_table(ee.fit_rates(events, "treat")).to_html().split("</table>")[1]
    )


def test_rows_that_compare_different_things(events):
    table = cells(ee.fit_rates(events, "treat + propylac + age"))
    assert table.iloc[:, 2:5].to_numpy().tolist() == [
        ["20/63", "56/65", ""],
        [*by_hand(CGD, "propylac", 1, 0), ""],
        ["", "", "76/128"],
    ]
    switching = load("switching")
    changing = ee.results_table(ee.fit_rates(intervals(switching), "treated"))
    assert changing.to_frame().iloc[0, 2:4].tolist() == by_hand(switching, "treated", 1, 0)
    assert "each group in which they spent time" in changing.to_html()


def test_subgroups_have_their_own_counts_and_interaction(events):
    result = ee.subgroups(events, "treat", ["sex"])
    arms = "treat", "rIFN-g", "placebo"
    expected = [by_hand(CGD[CGD.sex == x], *arms) for x in ("female", "male")]
    assert counts(result, terms="sex") == expected
    tests = cells(result)["P for interaction"].tolist()
    assert tests == ["", f"{result.interactions.p_value.item():.3f}", ""]


def test_counts_that_differ_between_imputations_are_averaged():
    tables = [CGD, CGD.assign(treat=CGD.treat.mask(CGD.id == 1, "placebo"))]
    table = ee.results_table(ee.pool(ee.fit_rates(intervals(x), "treat") for x in tables))
    assert table.to_frame().iloc[0, 2:4].tolist() == ["19/62.5", "57/65.5"]
    assert "means over the imputed" in table.to_html()


def test_ones_own_equation_has_no_counts():
    mean = ee.solve(lambda theta, y, w: w @ (y - theta), np.arange(30.0) / 10, 0.0)
    table = cells({"Mean": mean, "Ratio": mean.transform(jnp.exp, ratio=True)})
    assert table.columns.tolist() == ["Analysis", "Measure", "Estimate (95% CI)", "P"]
    assert [x.split()[0] for x in table["Estimate (95% CI)"]] == ["1.45", "4.26"]


def test_terms_are_chosen_for_all_or_for_each(events, fit):
    crude = ee.fit_counts(events, "treat")
    assert cells([fit, crude], terms=["age", "treat"]).Term.str[:3].tolist() == [
        "age",
        "tre",
        "tre",
    ]
    results = {"A": fit, "B": fit.contrast("10 * age")}
    assert cells(results, terms={"A": "age"}).Term.tolist() == ["age", "10 * age"]
    for options, words in [
        ({"terms": "age"}, "give terms= a dict"),
        ({"terms": {"A": ["age", "sex"]}}, "no term 'sex'"),
        ({"terms": {"C": "age"}}, "no estimate in the table"),
        ({"terms": []}, "takes a name"),
        ({"digits": -1}, "digits must be"),
        ({"alpha": 95}, "alpha"),
    ]:
        with pytest.raises(ee.DataError, match=words):
            ee.results_table(results, **options)
    for wrong in ([], {"A": fit.tidy()}, "fit", None):
        with pytest.raises(ee.DataError, match="takes a dict or a list"):
            ee.results_table(wrong)
    many = ee.mean_function(events, times=np.linspace(20, 300, 501))
    with pytest.raises(ee.DataError, match="501 values"):
        ee.results_table(many)


def test_footnotes_name_the_assumption_but_no_subject_and_no_code():
    events = intervals(BLADDER, terminal="died")
    imputed = ee.impute_dropouts(events, "treatment", treatment="treatment", horizon=36)
    text = ee.results_table([imputed, ee.mean_function(events, by="treatment", times=12)]).to_html()
    weighted = ee.fit_rates(intervals(CGD), "treat", censoring=ee.CensoringModel("height"))
    assert "height" in ee.results_table(weighted).to_html()
    assert "Assumes: that" in text and "death at entry" in text
    assert not re.search(r"\(subject \d|\w\(\)|\w=|\bUse ", text.split("</table>")[1])


@pytest.fixture(scope="module")
def awkward():
    """With labels that mean something in each format, and every sign that a cell can have."""
    table = CGD.assign(treat=CGD.treat.astype(str).replace("rIFN-g", LEVEL), x=CGD.age * 1e7)
    events = intervals(table)
    fit = ee.fit_rates(events, "treat")
    with pytest.warns(ee.EejaxWarning):
        results = {
            f"{NAME}\n\x07": fit,
            "Small": ee.fit_rates(events, additive="x"),
            "Rare": ee.fit_rates(events, "treat + I(1 - steroids)").bootstrap(100, seed=1),
        }
    return ee.results_table(results)


def test_labels_stay_text_in_html_and_markdown(awkward):
    page = ElementTree.fromstring(awkward._repr_html_())
    assert not {"b", "i"} & {x.tag for x in page.iter()}
    assert page.find(".//td").text == NAME and LEVEL in "".join(page.itertext())
    lines = [x for x in awkward.to_markdown().splitlines() if x.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", x)) for x in lines} == {awkward.to_frame().shape[1] + 1}
    assert r"\[a\] \\input\{x\} 5% &amp; \$b\_1\^2 &lt;b&gt;\|<sup>a</sup>" in lines[2]
    assert f"{NAME} [a]" in repr(awkward) and "∞" in repr(awkward) and "10⁻" in repr(awkward)


@pytest.mark.long
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="LaTeX is not installed")
def test_the_latex_compiles_and_an_ordinary_table_fits_the_page(awkward, events, fit, tmp_path):
    results = {"LWYY": fit, "Negative binomial": ee.fit_counts(events, "treat")}
    for table in (awkward, ee.results_table(results, terms="treat")):
        body = rf"\begin{{table}}{table.to_latex()}\caption{{Results}}\end{{table}}"
        page = tmp_path / "page.tex"
        page.write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
        command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", page.name]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


@pytest.mark.long
def test_the_word_file_opens_with_the_same_cells(awkward, tmp_path):
    import docx

    awkward.to_docx(tmp_path / "table.docx")
    document, expected = docx.Document(tmp_path / "table.docx"), awkward.to_frame()
    head, *rows = document.tables[0].rows
    assert [x.text.replace("\n", " ") for x in head.cells] == expected.columns.tolist()
    shown = [[x.paragraphs[0].runs[0].text for x in row.cells] for row in rows]
    assert shown == expected.to_numpy().tolist() and shown[0][0] == NAME
    assert rows[0].cells[0].paragraphs[0].runs[1].font.superscript
    assert document.paragraphs[1].text.startswith("a Proportional rates model.")


def test_word_names_its_extra(fit, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="extra 'word'"):
        ee.results_table(fit).to_docx(tmp_path / "table.docx")
