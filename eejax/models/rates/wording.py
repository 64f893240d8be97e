"""A rate model in words, for its summary."""

import pandas as pd

from eejax.data.events.counting_process import Groups
from eejax.data.events.records import Records
from eejax.data.visits.kernels import Smoother
from eejax.data.visits.measurements import VisitCovariates
from eejax.data.visits.visit_methods import CarryForward
from eejax.equations import links
from eejax.models.common import GAPS, NUMBERED, counts, per_unit
from eejax.models.rates.request import COMPLETE_CASE
from eejax.models.rates.specification import RateModel
from eejax.results.description import Description, Section
from eejax.results.report import Facts
from eejax.runtime.errors import few

AMONG_THE_LIVING = (
    "This is the count expected of someone who does not die, which is more than the mean count in "
    "everyone. For that, use fit_marginal_mean."
)


def curve_words(
    records: Records, *, baseline: bool, marginal: bool
) -> tuple[str, str, tuple[str, ...]]:
    """The title, the axis and the notes of a baseline or a prediction."""
    notes = (GAPS,) if records.has_gaps.any() else ()
    if records.leaves_at_events and not marginal:
        return "Baseline" if baseline else "Cumulative hazard", "Cumulative hazard", (NUMBERED,)
    if records.died is not None and not marginal:
        words = f"{'Baseline cumulative' if baseline else 'Cumulative'} rate among the living"
        return words, words, (AMONG_THE_LIVING, *notes)
    if baseline:
        return "Baseline mean", "Baseline mean count", notes
    return "Expected count", "Expected count", notes


def describe_model(model: RateModel) -> Description:
    sizes = counts(model.inputs.sample, allows_for_death=False)
    notes = []
    if model.exposure.terms.additive and model.link_names[0] != "identity":
        notes.append(
            "The additive part has no intercept, so its link fixes its size at Z = 0, in events "
            "per unit of time. Every coefficient and p-value therefore depends on that unit."
        )
    facts = (*_facts(model), *sizes)
    labels = model.exposure.terms.labels
    return Description(_title(model), facts, tuple(notes), _sections(model), labels=labels)


def _formulas(model: RateModel) -> tuple[str, str]:
    additive, multiplicative = model.exposure.terms.designs[:2]
    return additive.formula.text, multiplicative.formula.text


def _title(model: RateModel) -> str:
    additive, multiplicative = _formulas(model)
    if additive:
        kind = "Additive-multiplicative" if multiplicative else "Additive"
    else:
        kind = "Proportional" if model.equation.h is links.exp else "Multiplicative"
    return f"{kind} {'hazards' if model.inputs.records.leaves_at_events else 'rates'} model"


def _rate(model: RateModel) -> str:
    (additive, multiplicative), (g, h) = _formulas(model), model.link_names
    parts, offset = ["rate(t) ="], model.exposure.terms.offset
    if additive:
        parts.append("gamma'Z +" if g == "identity" else f"{g}(gamma'Z) +")
    terms = [text for text, used in (("beta'X", multiplicative), ("offset", offset)) if used]
    if predictor := " + ".join(terms):
        parts.append(f"(1 + {predictor})" if h == "linear" else f"{h}({predictor})")
    return " ".join([*parts, "baseline(t)"])


def baselines(groups: Groups) -> Facts:
    levels = [f"{x.name} ({len(x)})" for x in groups if x is not None]
    return (("Baselines", f"by {' and '.join(levels)}"),) if levels else ()


def _facts(model: RateModel) -> Facts:
    additive, multiplicative = _formulas(model)
    facts = [("Model", _rate(model))]
    given = {
        "Z": additive,
        "X": multiplicative,
        "Offset": model.exposure.terms.offset,
    }
    facts += [(name, str(text)) for name, text in given.items() if text]
    facts += baselines(model.exposure.terms.groups)
    if absorbed := [name for design in model.exposure.terms.designs for name in design.absorbed]:
        facts.append(("In the baselines", few(absorbed)))
    if (type_model := model.inputs.request.type_model) not in (None, COMPLETE_CASE):
        link = "probit" if model.equation.type_link == "probit" else "multinomial logit"
        facts.append(("Unknown types", f"{link} on {type_model}"))
    if isinstance(model.exposure, VisitCovariates):
        facts.append(("Covariates", _visit_method(model.exposure, model.bandwidth_curve)))
    elif model.inputs.request.covariates is not None:
        facts.append(("Covariates", "carried forward from just after each measurement"))
    if additive or model.link_names[1] != "exp":
        facts.append(("Instrument", model.equation.instrument))
    return (*facts, ("Ties", model.inputs.request.ties.capitalize()))


def _visit_method(exposure: VisitCovariates, bandwidth_curve: pd.Series | None) -> str:
    method = exposure.method
    if isinstance(method, Smoother):
        rule = "" if bandwidth_curve is None else f", chosen by {bandwidth_curve.name}"
        return f"{method.shape.capitalize()} kernel, bandwidth {method.bandwidth:.4g}{rule}"
    if isinstance(method, CarryForward):
        carried = "regular visits" if method.regular_only else "all measurements"
        return f"{carried} carried forward"
    return "interpolated linearly"


def _sections(model: RateModel) -> tuple[Section, ...]:
    count, records = model.exposure.terms.additive, model.inputs.records
    rate = "hazard" if records.leaves_at_events else "rate"
    additive = Section("Additive terms", slice(0, count), measure="additive coefficient")
    multiplicative = Section("Multiplicative terms", slice(count, None), measure="coefficient")
    if model.link_names[0] == "identity":
        per = per_unit(records)
        heading = f"{additive.heading}: {rate} differences {per}"
        additive = additive._replace(heading=heading, measure=f"{rate} difference {per}")
    if model.equation.h is links.exp:
        part = " of the baseline part" if count else ""
        heading = f"{multiplicative.heading}: {rate} ratios{part}"
        multiplicative = Section(heading, multiplicative.rows, f"{rate} ratio")
    return additive, multiplicative
