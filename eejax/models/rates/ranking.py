"""Choosing which terms are additive and which multiplicative."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from eejax.data.formulas.formulas import quote, split_terms
from eejax.eventdata.events import EventData, records_of
from eejax.models.rates.regression import fit_rates
from eejax.runtime.errors import ConvergenceError, DataError, collect_warnings, warn

MOST_TERMS = 10  # each split of them into two parts is a fit


def rank_models(events: EventData, terms: str | Sequence[str], **options: Any) -> pd.DataFrame:
    """Fit every split of the terms into an additive and a multiplicative part.

    Args:
        events: The data.
        terms: A list of at most ten terms, or a formula that adds them.
        options: Passed on to `fit_rates`.

    Returns:
        `additive`, `multiplicative`, `aic` = 2 p / n + log(RSS / n), `bic`, and a `note` with any
        warning or failure, best AIC first. A model without a root has NaN criteria.

    Example:
        >>> ee.rank_models(cgd_events, ["treat"]).aic.round(3).tolist()
        [-0.009, 0.017]
    """
    columns = records_of(events).table.names
    listed = split_terms(terms) if isinstance(terms, str) else list(terms)
    listed = list(dict.fromkeys(quote(term) if term in columns else term for term in listed))
    if not 0 < len(listed) <= MOST_TERMS:
        raise DataError(
            f"rank_models takes 1 to {MOST_TERMS} terms, since it fits 2^terms models; got "
            f"{len(listed)}. Join terms that belong together, as in 'age + I(age**2)'."
        )
    # The criteria compare residuals, so all models must treat ties alike.
    rows, options = [], {"ties": "breslow"} | options
    for is_additive in itertools.product((False, True), repeat=len(listed)):
        additive = " + ".join(itertools.compress(listed, is_additive))
        multiplicative = " + ".join(itertools.compress(listed, (not x for x in is_additive)))
        with collect_warnings() as caught:
            try:
                fit = fit_rates(events, additive=additive, multiplicative=multiplicative, **options)
                scores, note = (fit.aic, fit.bic), " ".join(caught)
            except ConvergenceError as error:
                scores, note = (np.nan, np.nan), str(error)
        rows.append((additive, multiplicative, *scores, note))
    table = pd.DataFrame(rows, columns=["additive", "multiplicative", "aic", "bic", "note"])
    table = table.sort_values("aic", kind="stable", ignore_index=True)
    if failed := table.aic.isna().sum():
        warn(f"{failed} of {len(table)} models have no root: see the column 'note'.")
    return table
