"""Does interferon gamma prevent infections in chronic granulomatous disease?"""

import eejax as ee

trial = ee.datasets.cgd()
events = ee.EventData.from_intervals(trial, id="id", start="tstart", stop="tstop", event="status")
fit = ee.fit_rates(events, multiplicative="treat + age")
print(fit.summary(), end="\n\n")
print(fit.bootstrap(2000, seed=1).summary(method="bca"))
