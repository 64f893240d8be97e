"""A registry in which treatment changes, and the sickest leave: a marginal structural model.

Each year, treatment is decided on a marker, which it then lowers. Its true rate ratio is 0.6.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import eejax as ee

rng, size, years = np.random.default_rng(1), 3000, [0, 1, 2, 3]
illness, previous, followed, parts = rng.normal(size=size), np.zeros(size), np.ones(size, bool), []
for year in years:
    marker = 0.7 * illness - 0.4 * previous + rng.normal(0, 0.7, size)
    treated = 1 * (rng.random(size) < expit(0.6 * marker + previous - 0.7))
    people = {"treated": treated, "previous": previous, "marker": marker}
    rate = 0.5 * np.exp(illness / 2) * 0.6**treated
    part = ee.simulate.recurrent_events(people, rate, end=1, seed=rng)
    parts.append(part.assign(start=part.start + year, stop=part.stop + year)[followed[part.id - 1]])
    followed, previous = followed & (rng.random(size) > expit(marker - treated - 1.5)), treated
table = pd.concat(parts, ignore_index=True)

events = ee.EventData.from_intervals(table, id="id", start="start", stop="stop", event="event")
weights = ee.treatment_weights(
    events,
    "treated",
    "previous + marker",
    at=years,
    stabilize="previous",
    censoring="marker + treated",
)
print(
    weights.summary(), weights.treatment_fit.summary(), weights.censoring_fit.summary(), sep="\n\n"
)

fits = {
    "Unadjusted": ee.fit_rates(events, multiplicative="treated"),
    "Weighted": ee.fit_rates(events, multiplicative="treated", row_weights=weights),
}
print(ee.compare(fits).round(3), end="\n\n")
print("Percentile limits, with every model refitted")
print(np.exp(fits["Weighted"].bootstrap(500, seed=1).conf_int()).round(3), end="\n\n")

print("Mean counts, had everyone been treated throughout or never")
curves = ee.mean_function(events, by="treated", times=[2, 4], row_weights=weights)
print(curves.tidy().drop(columns="p_value").round(3))
