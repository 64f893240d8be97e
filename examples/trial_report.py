"""A trial's report: interferon gamma against serious infections in chronic granulomatous disease.

It prints the tables, and writes mean_function.pdf, subgroups.pdf and primary.tex.
"""

from pathlib import Path

import pandas as pd

import eejax as ee

trial = ee.datasets.cgd()
trial["age group"] = pd.cut(trial.age, [0, 11, 50], labels=["under 12", "12 or over"])
events = ee.EventData.from_intervals(
    trial, id="id", start="tstart", stop="tstop", event="status", unit="days"
)

print("Infections, with the rate per person-year")
print(events.table("treat", per=365.25).round(2), end="\n\n")

curves = ee.mean_function(events, by="treat")
curves.plot(at_risk=[0, 100, 200, 300, 400]).figure.savefig("mean_function.pdf")

model = {"multiplicative": "treat", "strata": "hos.cat"}
primary = ee.fit_rates(events, **model)
print(primary.summary(), primary.check(seed=1).summary(), sep="\n\n", end="\n\n")
Path("primary.tex").write_text(primary.summary().to_latex())

analyses = {
    "Primary (LWYY)": primary,
    "Adjusted for age": ee.fit_rates(events, multiplicative="treat + age", strata="hos.cat"),
    "Negative binomial": ee.fit_counts(events, "treat + hos.cat"),
    "First infection": ee.fit_rates(events.by_event_number(1), **model),
    "First three, in gap time": ee.fit_rates(events.by_event_number(3, clock="gap"), **model),
    "Area to day 300": ee.mean_area(events, horizon=300, by="treat").versus(scale="ratio"),
}
print(ee.compare(analyses, "treat").round(3).to_string(), end="\n\n")

forest = ee.subgroups(events, "treat", ["age group", "sex", "inherit"])
print(forest.summary())
forest.plot().figure.savefig("subgroups.pdf")
