"""Su, Platt and Plante's analysis of chemotherapy and hospital readmissions.

Usage: python examples/causal_effect.py [readmission.csv]

The data are `readmission` from the R package frailtypack (Gonzalez et al. 2005), written with
write.csv. Without that file, the same analysis runs on simulated data.
"""

import sys

import numpy as np
import pandas as pd

import eejax as ee

if len(sys.argv) > 1:
    table = pd.read_csv(sys.argv[1])
    events = ee.EventData.from_intervals(
        table, id="id", start="t.start", stop="t.stop", event="event"
    )
    treatment, confounders, horizon = "chemo", "sex + dukes", 1800
    times = np.unique(table["t.stop"][table.event == 1])
else:
    events = ee.simulate.Su(n=1000)(seed=1)
    treatment, confounders, horizon = "z", "x1 + x2", 0.9
    times = np.linspace(0.09, 0.9, 10)

papers = {"censoring": "1"}  # one censoring curve for everybody, as the paper assumes
options = {"treatment": treatment, "propensity": confounders, "outcome": confounders, **papers}
options["times"] = np.linspace(horizon / 5, horizon, 5)
methods = ("naive", "iptw", "g_rates", "g_pseudo", "dr_rates", "dr_pseudo")
effects = {method: ee.causal_effect(events, method=method, **options) for method in methods}
best = effects["dr_rates"]

for result in (best.propensity_fit, best.outcome_fit, best):
    print(result.summary(), end="\n\n")
print("Regression on pseudo-observations")
regression = ee.fit_pseudo(events, f"{treatment} + {confounders}", times=times, **papers).tidy()
print(regression.iloc[: -len(times)].round(3), end="\n\n")
print(best.balance().round(2), end="\n\n")
print(
    pd.DataFrame({method: effect.params for method, effect in effects.items()}).round(3), end="\n\n"
)
print(ee.pseudo_score_test(events, by=treatment, upto=horizon), best.test(upto=horizon), sep="\n")
