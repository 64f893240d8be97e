"""The causal effect of a treatment on the mean count."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from eejax.data.events.records import Records
from eejax.data.events.strata import Levels, subject_groups
from eejax.data.formulas.formulas import Design, Formula, Values, quote
from eejax.data.tables.arguments import ColumnSpec, FormulaSpec, Label, Missing, Numbers
from eejax.equations import links
from eejax.equations.effects import ArmMeans, EffectData
from eejax.equations.pseudo import PseudoRegression
from eejax.equations.rates import Rates
from eejax.eventdata.events import EventData, records_of
from eejax.eventdata.sample import Sample
from eejax.inference.stages import join
from eejax.models.causal.effect import CausalEffect, Study
from eejax.models.causal.learned_effect import LearnedEffect, SuperLearner
from eejax.models.causal.pseudo import PseudoFit, PseudoRoot, require_follow_up
from eejax.models.cohort import censoring_levels, cohort_support, lay_out_cohort, pseudo_times
from eejax.models.common import OF_COVARIATES, WITHIN_GROUPS, Footing, by_level, choose_link, counts
from eejax.models.rates.fits import BaselineFit, RateFit
from eejax.models.rates.marginal import solve_marginal_mean
from eejax.models.rates.request import RateRequest, read_rate_model
from eejax.models.weights.censoring import Censoring, read_cohort, warn_of_huge_censoring_weights
from eejax.models.weights.default_censoring import check_censoring
from eejax.models.weights.hazards import Columns, as_columns
from eejax.models.weights.treatment import fit_logistic, two_levels
from eejax.results.estimate import Weights
from eejax.results.fit import Fit
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, collect_warnings, require_choice, suggest
from eejax.runtime.padding import pad

MethodName: TypeAlias = Literal[
    "naive", "iptw", "g_rates", "g_pseudo", "dr_rates", "dr_pseudo", "dr_learner"
]
OutcomeLink: TypeAlias = Literal["log", "identity"] | links.MultiplicativeLink | links.Link

# Whether each weights by the propensity; its outcome model; and its words in the summary.
METHODS = {
    "naive": (False, None, "difference of mean functions, not adjusted"),
    "iptw": (True, None, "pseudo-observations weighted by the inverse propensity"),
    "g_rates": (False, "rates", "g-formula with a rate model"),
    "g_pseudo": (False, "pseudo", "g-formula with a regression on pseudo-observations"),
    "dr_rates": (True, "rates", "doubly robust, with a rate model"),
    "dr_pseudo": (True, "pseudo", "doubly robust, with a regression on pseudo-observations"),
    "dr_learner": (True, "learner", "doubly robust, with Super Learners"),
}


def causal_effect(
    events: EventData,
    *,
    treatment: ColumnSpec,
    propensity: FormulaSpec | None = None,
    outcome: FormulaSpec | None = None,
    method: MethodName = "dr_rates",
    times: Numbers | None = None,
    treated: Label = None,
    link: OutcomeLink | None = None,
    learner: SuperLearner | None = None,
    cluster: ColumnSpec | None = None,
    missing: Missing = "raise",
    censoring: Censoring | None = None,
    weights: Weights | None = None,
) -> CausalEffect:
    """The mean count by time t had everyone been treated, minus that had no one been.

    With pseudo-observations P, propensity e and outcome predictions m, the treated mean averages
    Z P / e (`iptw`), m_1 (`g_rates`, `g_pseudo`) or m_1 + Z (P - m_1) / e (`dr_rates`,
    `dr_pseudo`, `dr_learner`). `naive` compares the arms' mean functions.

    Args:
        events: Data followed from time 0 without gaps. With `terminal`, means allow for death.
        treatment: A column with two levels, fixed over time.
        propensity: The terms of the logistic model for treatment; `"1"` for none.
        outcome: The terms of the outcome model, to which the treatment is added. They may
            interact with it, as in `"age + treat:age"`.
        method: One of the seven above.
        times: By default ten, equally spaced, while each arm has at least 20 subjects and a
            tenth of its own at risk.
        treated: The treated level; by default the one that is not the reference, which is the
            first unless `outcome` codes it otherwise.
        link: Of the outcome model: a multiplicative link of `fit_rates`, or `"log"` or
            `"identity"` for the regression on pseudo-observations.
        learner: For `dr_learner`; by default `SuperLearner()`.
        cluster, weights, missing: As in `fit_pseudo`. The effect is the weighted population's.
        censoring: By default it is estimated within each arm, and refused if it clearly depends on
            a confounder too. Or a column, or a list of them, within whose levels it is independent;
            or a `CensoringModel`; or `"1"`, one curve for everybody, as in Su's paper.

    Example:
        >>> effect = ee.causal_effect(
        ...     cgd_events, treatment="treat", propensity="age", outcome="age", times=[150, 300]
        ... )
        >>> effect.params.round(2).to_dict()
        {150.0: -0.24, 300.0: -0.63}
    """
    require_choice("method", method, METHODS)
    (weighted, model, words), original = METHODS[method], records_of(events)
    for name, needed, given in (("propensity", weighted, propensity), ("outcome", model, outcome)):
        if needed and given is None:
            raise DataError(
                f"method={method!r} needs {name}=, a formula of confounders, or '1' for none."
            )
    if learner is not None and model != "learner":
        raise DataError("learner= is for method='dr_learner' only.")
    if weights is not None and model == "learner":
        raise DataError("Not every learner can be trained with weights=. Use method='dr_rates'.")
    if link is not None and model not in ("rates", "pseudo"):
        raise DataError(f"method={method!r} has no outcome regression, so it takes no link=.")
    formulas = [
        Formula.parse(propensity, original.table, "propensity"),
        Formula.parse(outcome if model else None, original.table, "outcome"),
    ]
    sample = Sample.of(original, cluster=cluster, weights=weights, missing=missing)
    columns = {"treatment": treatment, "censoring": censoring}
    sample, names = read_cohort(sample, "causal_effect", formulas, columns)
    records = sample.records
    name = str(names["treatment"])
    if name in formulas[0].variables:
        raise DataError(f"The propensity formula must not contain the treatment {name!r}.")
    arm, levels = _arms(records, name, treated, formulas[1])
    if censoring is None:
        sample = sample.changed(censoring=(name,))
    chosen = times is not None
    times = pseudo_times(sample, times, [arm])
    footing = _footing(sample, times, (arm, levels), method)
    footing.chosen_times = chosen  # only now, since default times are warned of too
    units = sample.units
    cohort, _, ends = lay_out_cohort(sample, times)
    data = EffectData(cohort, ends, pad(arm, len(units.weight), dtype=np.float64))
    facts = (
        ("Effect", f"{name}: {levels[1]} ({arm.sum():,}) minus {levels[0]} ({(1 - arm).sum():,})"),
        ("Method", f"{method}: {words}"),
        *([("Propensity", formulas[0].text or "1")] if propensity is not None else []),
        *([("Outcome", formulas[1].text or "1")] if model else []),
        *counts(
            sample,
            allows_for_death=True,
            censoring=WITHIN_GROUPS if method == "naive" else OF_COVARIATES,
        ),
    )
    study = Study(sample, times, name, arm, levels, formulas, facts, footing)
    reweighted = sample.censoring_weights is not None or np.any(records.died)
    if weighted or model == "pseudo" or (model and reweighted):
        check_censoring(sample, times.max(), _variables(study), stated=censoring is not None)
    if model == "learner":
        return LearnedEffect(study, data, learner or SuperLearner())
    return _stacked_effect(study, data, method, propensity is not None, link)


def _footing(sample: Sample, times: NDArray, arms: Levels, method: MethodName) -> Footing:
    """Each arm must be followed to a time, and so must each level that is averaged over."""
    records = sample.records
    name, within = str(cast(pd.Index, arms[1]).name), censoring_levels(sample)
    warn_of_huge_censoring_weights(sample, times.max())
    if method == "g_rates" and sample.censoring_weights is None:
        within = np.zeros_like(within[0]), None  # its risk sets need no level to go on
    elif sample.censoring and sample.censoring != (name,):
        if method == "naive":  # it has a curve for each level within each arm
            by = list(dict.fromkeys([name, *sample.censoring]))
            within = subject_groups(records, by, "censoring")
        points = cohort_support(records, times, *within)
        points.warn_if_thin(allows_for_death=True, among=points.followed(allows_for_death=True) > 0)
    if method in ("g_pseudo", "dr_pseudo"):
        for levels in (arms, within):
            require_follow_up(records, times, levels)
    support = cohort_support(records, times, *arms)
    return Footing(support, sample, chosen_times=True, allows_for_death=True, within=within)


def _variables(study: Study) -> Columns:
    """The treatment and the confounders, as columns of numbers."""
    table, rows = study.records.table, study.records.intervals.row
    with collect_warnings():  # the models will give them
        values = {k: x for f in study.formulas for k, x in f.read(table, rows).items()}
    values.pop(study.treatment, None)
    confounders = (x for name, own in values.items() for x in as_columns(name, own))
    return [(study.treatment, study.arm), *confounders]


def _stacked_effect(
    study: Study,
    data: EffectData,
    method: MethodName,
    with_propensity: bool,
    link: OutcomeLink | None,
) -> CausalEffect:
    """Fit the nuisance models, and derive the effect from their stack."""
    (weighted, model, _), sample, records = METHODS[method], study.sample, study.records
    solutions, propensity_fit = [], None
    if with_propensity:
        given = study.formulas[0], records.table, records.intervals.row, study.arm
        propensity_fit = fit_logistic(*given, None, sample, "Propensity model", study.arm_names[1])
        solutions.append(propensity_fit._solved.solution)
        data = data._replace(propensity=solutions[0].system.data.design)
    text = _with_treatment(study.formulas[1], study.treatment)
    outcome_fit: Fit | Callable[[], Fit] | None = None
    equation: Rates | PseudoRegression | None = None
    if model == "rates":
        outcome_fit = rates = _fit_rate_outcome(study, text, link)
        equation, terms = rates._model.equation, rates._model.exposure.terms
        solutions.append(rates._solved.solution)
        data = _with_counterfactuals(data, study, terms.designs[1], terms.centres[0])
    elif model == "pseudo":
        root = _fit_pseudo_outcome(study, text, link)
        # Building the fit takes time, and it is seldom wanted.
        outcome_fit, equation = functools.partial(PseudoFit, root), root.model
        solutions.append(root.solved.solution)
        data = _with_counterfactuals(data, study, root.design, root.centre)
    left_out = sample.censoring_weights is None and (weighted or model == "pseudo")
    solved = sample.solved(join(solutions, sample.units), by_level(study.arm))
    solved = dataclasses.replace(solved, whole_weights=left_out)
    means = ArmMeans(weighted, equation)
    return CausalEffect(study, solved, means, data, propensity_fit, outcome_fit)


def _with_treatment(outcome: Formula, treatment: str) -> str:
    """The treatment comes first, unless the formula codes it in another way, as C(z) does."""
    if outcome.recodes(treatment):
        return outcome.text
    return " + ".join(filter(None, [quote(treatment), outcome.text]))


def _arms(
    records: Records, name: str, treated: Label, outcome: Formula
) -> tuple[NDArray, pd.Index]:
    """1 for the treated, and the control and treated levels."""
    remedy = "Compare two at a time, or merge levels."
    arm, levels = two_levels(records.by_subject(name, "treatment"), remedy)
    if treated is None and name in outcome.variables:
        design = Design.fit(outcome, records.table, records.intervals.row)[0]
        treated = design.reference_first(levels.rename(name))[1]
    if treated is None or treated == levels[1]:
        return arm, levels
    if treated != levels[0]:
        raise DataError(
            f"treated={treated!r} is not a level of {name!r}. {suggest(treated, levels)}"
        )
    return 1 - arm, levels[::-1]


def _fit_rate_outcome(study: Study, text: str, link: OutcomeLink | None) -> BaselineFit:
    """Proportional rates; or with deaths or a model for censoring, the marginal mean."""
    function, name = choose_link("exp" if link is None else link, links.MULTIPLICATIVE, "link")
    request = RateRequest((None, text), equation=Rates(h=function), link_names=("identity", name))
    if study.records.died is None and study.sample.censoring_weights is None:
        return RateFit(read_rate_model(study.sample, request))
    return solve_marginal_mean(study.sample, request)


def _fit_pseudo_outcome(study: Study, text: str, link: OutcomeLink | None) -> PseudoRoot:
    require_choice("link", link := "log" if link is None else link, ("log", "identity"))
    formula = Formula.parse(text, study.records.table, "outcome")
    model = PseudoRegression(str(link), "independence")
    return PseudoRoot(study.sample, formula, study.times, model)


def _with_counterfactuals(
    data: EffectData, study: Study, design: Design, centre: NDArray
) -> EffectData:
    """The outcome model's columns as observed, with no one treated, and with everyone treated."""
    records, count = study.records, len(study.arm)
    locate = records.by_subject(study.treatment, "treatment").locate
    values: Values = design.formula.read(records.table, records.intervals.row)
    settings = [values[study.treatment][np.full(count, np.argmax(study.arm == z))] for z in (0, 1)]
    each = ({**values, study.treatment: x} for x in (values[study.treatment], *settings))
    size = len(data.treated)
    observed, *arms = (pad(design.matrix(x, count, locate) - centre, size) for x in each)
    return data._replace(outcome=observed, counterfactual=np.stack(arms))
