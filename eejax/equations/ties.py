"""Efron's rule for tied events, with weights as R's survival package has them."""

import dataclasses
from typing import Literal, TypeAlias

from eejax.equations.rates import Flow, Rates, event_weights, weights_of
from eejax.equations.risk_sets import divide, event_sum, risk_sum
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.layouts import RateData
from eejax.runtime.linear_primitives import take

Ties: TypeAlias = Literal["breslow", "efron"]


@dataclasses.dataclass(frozen=True)
class EfronRates(Rates):
    """Proportional rates in which d tied events, of total risk D, leave the risk set S in turn.

    With m their mean weight, the baseline jumps by the sum over k < d of m / (S - k D / d). Those
    who had the events were at risk for only a part of that jump, and their mass makes up for the
    rest. d counts subjects, not weight, so one who is drawn twice is not tied with themselves.
    """

    def flow(self, theta: PyTree, data: RateData, w: Array, *, timed: bool = True) -> Flow:
        assert data.at_events is not None and data.turn is not None
        flow, events = super().flow(theta, data, w, timed=timed), data.events
        weights, own_risk = event_weights(data, w), self.effects(theta, data.at_events).h

        def in_cell(values: Array) -> Array:
            return event_sum(events, values, len(flow.baseline))

        tied, total, tied_risk = (
            take(in_cell(x), events.cell)
            for x in (1.0 * (weights != 0), weights, weights * own_risk)
        )
        at_risk = take(
            risk_sum(flow.average, weights_of(data.rows, w) * flow.effects.h), events.cell
        )
        # Each event holds one term of the sum. A resample with fewer of them uses the first ones.
        used = (data.turn < tied) & (events.mass != 0)
        gone = divide(data.turn, tied, used)
        steps = divide(total, tied * (at_risk - gone * tied_risk), used)
        mass = flow.mass * (1 + own_risk * take(in_cell(gone * steps), events.cell))
        return flow._replace(baseline=in_cell(steps), mass=mass)
