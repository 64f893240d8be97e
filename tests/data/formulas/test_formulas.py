"""A formula means the same at fitting and at prediction."""

import concurrent.futures as futures
import pickle
import warnings

import formulaic
import numpy as np
import pytest
from helpers import close, intervals, invented_trial, same

import eejax as ee

TABLE = invented_trial().assign(
    drug=lambda t: np.where(t.arm == 1, "new", "control"),
    k=lambda t: t.id % 4 + 1,
    center=lambda t: t.id % 5,
    **{
        "my col": lambda t: t.age / 10,
        "age.years": lambda t: t.age,
        "FEV1 (L)": lambda t: t.id % 7,
    },
)
EVENTS = intervals(TABLE)


def fit(formula, **options):
    return ee.fit_rates(EVENTS, multiplicative=formula, **options)


def refuses(pattern):
    return pytest.raises(ee.DataError, match=pattern)


@pytest.mark.parametrize(
    "formula",
    [
        'Q("my col")',
        "age.clip(50, 70)",
        "I((age - 60).abs())",
        "I(np.log(age).clip(4, 5)) + np.log(`my col`):arm",
        "C(k) + k:age",
        "C(k) + I(k * age)",
        "C(site, contr.treatment('B')) + center + {age // 20}",
        "scale(age) * drug + poly(k, 2) + bs(`my col`, df=4, degree=0)",
        "(arm + age + k)**2",
        "cr(age, df=3, constraints='center')",
    ],
)
def test_what_formulaic_takes_gives_its_columns_in_the_fit_and_in_profiles(formula):
    matrix = formulaic.model_matrix(formula, TABLE).iloc[:, 1:]
    columns = matrix.set_axis([f"v{k}" for k in range(matrix.shape[1])], axis=1)
    plain = ee.fit_rates(intervals(TABLE.join(columns)), multiplicative=list(columns))
    found = pickle.loads(pickle.dumps(fit(formula)))
    assert list(found.params.index) == list(matrix.columns)
    same(found, plain)
    same(found.predict(TABLE.iloc[[3, 50]], 5), plain.predict(columns.iloc[[3, 50]], 5))


def test_a_spline_that_spans_the_constant_leaves_it_to_the_baseline():
    columns = formulaic.model_matrix("cr(age, df=3) - 1", TABLE).set_axis(list("abc"), axis=1)
    plain = ee.fit_rates(intervals(TABLE.join(columns)), multiplicative="a + b")
    rows = [3, 50]
    same(fit("cr(age, df=3)").predict(TABLE.iloc[rows], 5), plain.predict(columns.iloc[rows], 5))


def test_a_name_with_a_dot_needs_no_backticks():
    same(fit("np.log(age.years.clip(50, 70))"), fit("np.log(age.clip(50, 70))"))


@pytest.mark.parametrize(
    "formula", ["drug * site", "drug + drug:site", "drug * site - site", "arm * C(site)"]
)
def test_an_effect_for_each_stratum_matches_coxph(formula):
    found = fit(formula, strata="site")
    close(found.params, [-0.6098, 0.3705, 0.2167], 5e-5)
    close(found.bse, [0.2595, 0.3524, 0.3750], 5e-5)
    assert "In the baselines" in found.summary()
    profile = {"drug": "new", "arm": 1, "site": "B"}
    same(found.predict(profile, 5), fit("drug:site", strata="site").predict(profile, 5))
    with refuses("'site.T.B.' is constant"):
        fit("np.log(age) + site", strata="site")


@pytest.mark.parametrize(
    "term",
    [
        "I(age - age.mean())",
        "I(age / age.max())",
        "I(age > np.median(age))",
        "I(age.rank())",
        "center(age / age.std())",
        "C(age > age.quantile(0.7))",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused_for_new_values(term):
    fitted = fit(term)
    with refuses(r"age.* depends on the other rows.*center\(\)"):
        fitted.predict({"age": 77}, 5)


def test_counterfactuals_refuse_such_a_term_only_if_the_treatment_changes_it():
    def effect(outcome):
        return ee.causal_effect(EVENTS, treatment="arm", outcome=outcome, method="g_rates", times=9)

    expected = effect("age + arm:age")
    for outcome in (
        "arm * I((age - age.mean()) / age.std())",
        "C(arm) * age",
        "age + center(arm):age",
    ):
        same(effect(outcome), expected)
    with refuses("arm.mean.*depends on the other rows"):
        effect("age + I(arm - arm.mean()):age")


def test_no_level_of_a_computed_factor_becomes_the_reference():
    with refuses(r"levels that were not fitted: 9\.0 \(row 1\)"):
        fit("C(np.floor(age / 10))").predict({"age": [45, 95]}, 5)
    with refuses(r"levels that were not fitted: 9 "):
        fit("C(k) + k:age").predict({"age": 45, "k": 9.0}, 5)
    with refuses(r"levels= leave out: 'C' \(subjects 2, 5"):
        fit("C(site, levels=['A', 'B'])")
    with refuses(r"is missing for some rows \(subjects"):
        fit("C(np.sign(np.sqrt(age - 50) - 3))")
    with refuses(r"is missing for some rows \(row 0"):
        fit("C(np.sqrt(age) > 8) + C(np.sign(np.sqrt(age) - 7.1))").predict({"age": -1}, 5)


def test_a_profile_picks_its_strata():
    fitted = fit("age", strata=["site", "arm"])
    close(fitted.predict({"age": 60, "site": "B", "arm": 1}, 10).params, [1.913], 5e-4)  # survfit
    assert len(fitted.predict({"age": 60, "site": "B"}, 10).params) == 2
    with refuses("not fitted: 'Z'"):
        fitted.predict({"age": 60, "site": "Z", "arm": 1}, 10)
    with refuses("combination of strata that was not fitted"):
        fit("age", strata=["k", "arm"]).predict({"age": 60, "k": 1, "arm": 1}, 10)


def test_strata_computed_from_a_column_are_not_read_from_that_column():
    with refuses("computed from column 'k'.*rename"):
        fit("age", strata=TABLE.k // 2).predict({"age": 60, "k": 1}, 10)
    halves = fit("age", strata=(TABLE.k // 2).rename("half"))
    assert halves.predict({"age": 60, "half": 1}, 10).params.index.tolist() == [(0, 1, 10)]
    assert len(fit("age", strata=TABLE.age > 60).predict({"age": 1}, 10).params) == 2
    assert len(fit("age", strata=TABLE.k).predict({"age": 60, "k": 1}, 10).params) == 1


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("strata(site)", "no function strata.*strata="),
        ("cluster(id)", "no function cluster.*cluster="),
        ("as.factor(k)", r"C\(column\)"),
        ("offset(age)", "no function offset"),
        ("ns(age, df=3)", r"cr\(column"),
        ("sqrt(age)", "no function sqrt.*np"),
        ("np.log(agee)", "no column 'agee'. Did you mean 'age'"),
        ("FEV1 (L)", r"backticks: `FEV1 \(L\)`"),
        ("age +* k", "cannot be used"),
        (" * ".join(f"I(age**{k})" for k in range(25)), "limit of 1,000 terms"),
        ("(age + k + center)**40", "limit of 1,000 terms"),
        ("bs(age, df=50000)", "50,000 columns; the limit is 2,000"),
        ("poly(age, 10**9)", "limit is 2,000"),
        ("C(id) * C(age) * C(start)", "columns; the limit is 2,000"),
    ],
)
def test_refusals(term, message):
    with refuses(message):
        fit(f"arm + {term}")


@pytest.mark.parametrize("formula", ["arm + arm:stop", "age + age:stop", "I(np.log(stop) * arm)"])
def test_the_outcome_in_a_formula_is_refused(formula):
    with pytest.raises(ee.DataError, match=r"'stop' was given as stop=.*uses the future"):
        fit(formula)


def test_fits_in_threads_leave_the_warning_filters_alone():
    fit("arm + np.log(age)")
    before = list(warnings.filters)
    with futures.ThreadPoolExecutor(4) as pool:
        seen = list(
            pool.map(lambda _: (fit("arm + np.log(age)"), list(warnings.filters))[1], range(40))
        )
    assert warnings.filters == before and not any(
        x[0][:3] == ("ignore", None, Warning) for x in seen
    )


def test_a_factor_is_read_afresh_for_other_rows_of_the_same_data():
    table = TABLE.assign(
        grade=np.array(["a", "b", "c"])[TABLE.id % 3],
        score=TABLE.age.where(TABLE.id % 3 > 0),
    )
    events = intervals(table)
    whole = ee.fit_rates(events, multiplicative="grade")
    part = ee.fit_rates(events, multiplicative="grade + score", missing="drop")
    assert list(part.params.index) == ["grade[T.c]", "score"]
    same(part, ee.fit_rates(intervals(table.dropna()), multiplicative="grade + score"))
    same(ee.fit_rates(events, multiplicative="grade"), whole)
