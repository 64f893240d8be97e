"""Mistakes that mypy must reject. `make lint` fails if any `type: ignore` here goes unused."""

import numpy as np
import pandas as pd

import eejax as ee
from eejax.equations.risk_sets import take
from eejax.runtime.layouts import RiskSets
from eejax.runtime.padding import pad


def mistakes(sets: RiskSets, events: ee.EventData, table: pd.DataFrame) -> None:
    values = np.ones(3)
    take(values, "text")  # type: ignore[arg-type]
    take(values, values).no_such_method()  # type: ignore[attr-defined]
    pad(values, 4).no_such_method()  # type: ignore[attr-defined]
    ee.equations.risk_sum(sets, "text")  # type: ignore[arg-type]
    ee.equations.time_sum(sets, values).no_such_method()  # type: ignore[attr-defined]
    ee.equations.divide("text", values, values)  # type: ignore[arg-type]
    ee.equations.glm("y", "x", "logit")  # type: ignore[arg-type]
    ee.mean_function(events, times="text")  # type: ignore[arg-type]
    ee.mean_function(table)  # type: ignore[arg-type]
    ee.fit_rates(events, missing="omit")  # type: ignore[arg-type]
    ee.fit_rates(events).bootstrap(scheme="wild")  # type: ignore[arg-type]
    ee.fit_rates(events).plot().no_such_method()  # type: ignore[attr-defined]
    ee.causal_effect(events, treatment="a", method="dr")  # type: ignore[arg-type]


def ordinary_use(table: pd.DataFrame) -> pd.DataFrame:
    events = ee.EventData.from_intervals(
        table, id="id", start="start", stop=table["stop"], event=table["status"] == 1, unit="years"
    )
    fit = ee.fit_rates(events, multiplicative=["a", "b"], strata=["c"], weights=np.ones(9))
    return fit.predict({"a": 1, "b": 2}, times=[1, 2.5]).bootstrap().conf_int(method="bca")
