"""Pure jnp equations, and the risk-set helpers for writing your own."""

from eejax.equations.catalogue import (
    aipw,
    g_formula,
    glm,
    huber,
    instrumental,
    ipw,
    mean_variance,
    multinomial,
    quantile,
    ridge,
    smoothed_indicator,
)
from eejax.equations.risk_sets import divide, event_sum, risk_sum, time_sum
from eejax.equations.survival import kaplan_meier

__all__ = [
    "aipw",
    "divide",
    "event_sum",
    "g_formula",
    "glm",
    "huber",
    "instrumental",
    "ipw",
    "kaplan_meier",
    "mean_variance",
    "multinomial",
    "quantile",
    "ridge",
    "risk_sum",
    "smoothed_indicator",
    "time_sum",
]
