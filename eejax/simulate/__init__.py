"""Simulated recurrent events, five papers' designs, and simulation studies."""

from eejax.simulate.designs import Chen, Li, Lyu, Su, Ye
from eejax.simulate.plots import plot
from eejax.simulate.process import recurrent_events
from eejax.simulate.studies import study

__all__ = ["Chen", "Li", "Lyu", "Su", "Ye", "plot", "recurrent_events", "study"]
