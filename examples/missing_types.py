"""Two event types, some of them unknown: from the fit to the model check."""

import pandas as pd

import eejax as ee

design = ee.simulate.Ye(n=400, missingness=(0.1, 0.5, 1.0))
table = design.table(seed=1)
events = ee.EventData.from_intervals(
    table, id="id", start="start", stop="stop", event="event", event_type="type"
)
model = {"additive": "w", "multiplicative": "x", "by_type": True, "instrument": "covariates"}

fit = ee.fit_rates(events, **model, type_model="time + prior_events + w + x")
print(fit.summary(), fit.type_fit.summary(), sep="\n\n", end="\n\n")

# Types go missing more often when w and x are high, so dropping those events hides their effects.
complete = ee.fit_rates(events, **model, type_model="complete_case")
comparison = {
    "truth": pd.Series(design.truth),
    "type model": fit.params,
    "complete cases": complete.params,
}
print(pd.DataFrame(comparison).round(2), end="\n\n")

print(fit.baseline([1, 2, 3, 4], monotone=True).band(seed=1).round(2), end="\n\n")
print(fit.check(n=500, seed=1).summary())
