"""The check of the methods that take censoring to be independent of the covariates."""

from eejax.eventdata.sample import Sample
from eejax.models.cohort import censoring_levels, require_large_levels
from eejax.models.weights.hazards import (
    LEVEL,
    Columns,
    clearly_related,
    lay_out_exits,
)
from eejax.models.weights.positivity import out_of_reach
from eejax.runtime.errors import DataError, few, warn
from eejax.solvers.solution import join


def check_censoring(
    sample: Sample,
    horizon: float,
    columns: Columns,
    *,
    stated: bool = True,
    argument: str = "times=",
) -> None:
    """For one row per subject. Object if censoring before `horizon` clearly depends on a column.

    It warns if the user has `stated` how censoring goes, and refuses if that was a default.
    """
    records, count = sample.records, len(sample.weights)
    columns = [(name, column[:count]) for name, column in columns]

    def unreachable() -> str | None:
        numbers = [(name, 1.0 * column) for name, column in columns]
        gap = out_of_reach(records, numbers, censoring_levels(sample)[0], horizon)
        return gap.message(records, argument) if gap else None

    if sample.censoring_weights is not None:
        hazard = sample.censoring_weights.hazard
        if problem := unreachable():
            raise DataError(problem)
        by_row = [(name, column[hazard.rows.subject]) for name, column in columns]
        if names := clearly_related(hazard.solution, hazard.exits, by_row):
            warn(
                f"Censoring clearly depends on {few(names)}, beyond its model (score test, "
                f"p < {LEVEL}), so the result may be biased. Add such terms to the CensoringModel."
            )
        return
    (level, labels), died = censoring_levels(sample), records.died
    censored = records.end < horizon - records.tolerance
    censored &= True if died is None else ~died
    if not censored.any():
        return
    if stated:
        require_large_levels((level, labels))
    exits, _ = lay_out_exits(records.intervals._replace(group=level), censored, fatal=died)
    if not (names := clearly_related(join([], sample.units), exits, columns)):
        return
    strata = "" if labels is None else f", strata={list(sample.censoring)}"
    remedy = f"Pass censoring=ee.CensoringModel({' + '.join(names)!r}{strata})."
    within = "" if labels is None else f" within the levels of {labels.name!r}"
    deaths = " If some of the censored died, declare that with terminal=." * (died is None)
    problem = f"Censoring clearly depends on {few(names)}{within} (log-rank p < {LEVEL})"
    if not stated:
        raise DataError(
            unreachable()
            or f"{problem}, which would bias the result. {remedy}{deaths} To assume that it does "
            f"not, pass censoring={sample.censoring[0]!r}."
        )
    remedy = unreachable() or remedy
    warn(f"{problem}. censoring= says otherwise, so the result may be biased. {remedy}{deaths}")
