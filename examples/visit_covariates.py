"""Three ways to treat covariates that are seen only at visits, against a known truth."""

import pandas as pd

import eejax as ee

design = ee.simulate.Lyu(n=2000)
events = design(seed=1)
print(events.summary(), end="\n\n")

methods = {"kernel": ee.Kernel(), "carried": ee.CarryForward(), "interpolated": ee.Interpolate()}
fits = {
    name: ee.fit_rates(events, additive="z", multiplicative="x", covariates=method)
    for name, method in methods.items()
}
table = pd.concat({name: fit.tidy() for name, fit in fits.items()}, names=["method", "term"])
table["truth"] = table.index.get_level_values("term").map(design.truth)
print(table[["truth", "estimate", "conf_low", "conf_high"]].round(3))
print(f"\nThe chosen bandwidth is {fits['kernel'].bandwidth:.2f}.")
