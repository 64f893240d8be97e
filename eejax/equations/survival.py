"""Kaplan-Meier curves as functions of the weights, and the marginal mean that uses them."""

import dataclasses
import functools
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp

from eejax.equations.rates import Rates
from eejax.equations.risk_sets import Averaging, divide, event_sum, risk_sum, time_sum
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.errors import DataError, require_choice
from eejax.runtime.layouts import AfterDeath, Deaths, RateData, RiskSets
from eejax.runtime.linear_primitives import add_up, running_sum, sums_before, take
from eejax.runtime.settings import usual_arithmetic


def survival_steps(exits: Array, at_risk: Array) -> jax.Array:
    """For each cell, log(1 - exits / at_risk) and whether that is infinite, both to be summed."""
    staying = 1 - divide(exits, at_risk, (exits != 0) & (at_risk > 0))
    ended = staying < 1e-10
    return jnp.stack([jnp.log(jnp.where(ended, 1.0, staying)), ended], axis=1)


def surviving(totals: Array) -> jax.Array:
    """The curve, from running sums of `survival_steps`."""
    return jnp.where(totals[:, 1] > 0.5, 0.0, jnp.exp(totals[:, 0]))


def survival_before(exits: Array, at_risk: Array, group_first: Array | None = None) -> jax.Array:
    """The product of 1 - exits / at_risk over the earlier cells of each cell's group."""
    totals = sums_before(survival_steps(exits, at_risk))[:-1]
    return surviving(totals if group_first is None else totals - take(totals, group_first))


@usual_arithmetic
def kaplan_meier(
    data: PyTree, w: Array, of: Literal["deaths", "censorings"] = "deaths"
) -> jax.Array:
    """The Kaplan-Meier curve just before each cell's time, within its stratum.

    Args:
        data: From `EventData.risk_sets(deaths=True)`.
        w: The subjects' weights.
        of: `"deaths"` for survival, or `"censorings"` for G. At a tie, deaths come first.

    Example:
        >>> data = bladder_events.risk_sets(deaths=True)
        >>> alive = ee.equations.kaplan_meier(data, jnp.ones(bladder_events.n_subjects))
        >>> round(float(alive[np.searchsorted(data["time"], 36)]), 3)
        0.769
    """
    require_choice("of", of, ("deaths", "censorings"))
    if "deaths" not in data:
        raise DataError("kaplan_meier needs the arrays of risk_sets(deaths=True).")

    def exits(name: str) -> Array:
        return event_sum(data[name], take(w, data[name].subject), len(data["time"]))

    at_risk, first = risk_sum(data["sets"], take(w, data["subject"])), None
    if "stratum" in data:
        opens = jnp.diff(data["stratum"], prepend=-1) != 0
        first = jax.lax.cummax(jnp.where(opens, jnp.arange(len(opens)), 0))
    return survival_before(
        exits(of), at_risk if of == "deaths" else at_risk - exits("deaths"), first
    )


def at_exit(sets: RiskSets, values: Array) -> Array:
    """For each cell, the sum of the values of the rows that end with it."""
    return add_up(values, sets.end, len(sets.width) + 1)[1:]


def last_cell(sets: RiskSets, values: Array) -> Array:
    """For each row, the value in its last cell."""
    return take(values, jnp.maximum(sets.end - 1, 0))


def exited_sum(sets: RiskSets, values: Array) -> Array:
    """For each cell, the sum of the values of the rows that ended before it."""
    return sums_before(at_exit(sets, values))[:-1]


class _WithDead(NamedTuple):
    """Risk sets in which a subject who died at D stays, with weight G(t-) / G(D-)."""

    alive: RiskSets
    stratum_end: Array | None  # (rows,) where the dead leave, if before the last cell
    uncensored: Array  # (cells, levels) G(t-)
    after_death: Array  # (rows, levels) 1 / G(D-) in the subject's level, or 0


@risk_sum.register
def _(sets: _WithDead, values: Array) -> jax.Array:
    staying = values[:, None] * sets.after_death
    dead = exited_sum(sets.alive, staying)
    if sets.stratum_end is not None:
        dead -= exited_sum(sets.alive._replace(end=sets.stratum_end), staying)
    return risk_sum(sets.alive, values) + jnp.sum(sets.uncensored * dead, axis=1)


@time_sum.register
def _(sets: _WithDead, values: Array) -> jax.Array:
    later = running_sum(jnp.pad(values[:, None] * sets.uncensored, ((0, 1), (0, 0))), reverse=True)
    own = take(later, sets.alive.end)
    if sets.stratum_end is not None:
        own -= take(later, sets.stratum_end)
    return time_sum(sets.alive, values) + jnp.sum(sets.after_death * own, axis=1)


class _WithOwnWeights(NamedTuple):
    """Risk sets in which each of the dead stays with weights of their own."""

    alive: RiskSets
    dead: AfterDeath

    @property
    def chances(self) -> Array:
        return self.dead.chances.values.reshape(len(self.dead.row), -1)


@risk_sum.register
def _(sets: _WithOwnWeights, values: Array) -> jax.Array:
    dead, own = sets.dead, take(values, sets.dead.row)
    if len(dead.strata) == 1:
        totals = own @ sets.chances
    else:
        totals = add_up(own[:, None] * sets.chances, dead.stratum, len(dead.strata)).ravel()
    return risk_sum(sets.alive, values) + take(totals, cast(Array, dead.slot))


@time_sum.register
def _(sets: _WithOwnWeights, values: Array) -> jax.Array:
    dead, strata = sets.dead, len(sets.dead.strata)
    totals = add_up(values, cast(Array, dead.slot), strata * len(dead.ends))
    if strata == 1:  # a product of matrices, once there are many values
        own = sets.chances @ totals
    else:
        own = jnp.sum(sets.chances * take(totals.reshape(strata, -1), dead.stratum), axis=1)
    return time_sum(sets.alive, values) + add_up(own, dead.row, len(sets.alive.end))


class _Everyone(NamedTuple):
    """Risk sets that every subject stays in, with the weight K(t-) of their level."""

    throughout: RiskSets
    uncensored: Array  # (cells, levels) K(t-)
    level: Array  # (rows, levels) one-hot


@risk_sum.register
def _(sets: _Everyone, values: Array) -> jax.Array:
    return jnp.sum(
        sets.uncensored * risk_sum(sets.throughout, values[:, None] * sets.level), axis=1
    )


@time_sum.register
def _(sets: _Everyone, values: Array) -> jax.Array:
    return jnp.sum(
        sets.level * time_sum(sets.throughout, values[:, None] * sets.uncensored), axis=1
    )


@dataclasses.dataclass(frozen=True)
class MarginalMean(Rates):
    """Ghosh and Lin's equation: the rate equation with another average over the risk set.

    With a model for censoring the events carry its inverse weights, and everyone is in the average.
    Both are stabilised by the Kaplan-Meier curve of the subject's level, so a level whose follow-up
    has ended drops out of both.
    """

    def _uncensored(self, sets: RiskSets, data: RateData, weights: Array) -> Array:
        """G(t-). At a tie deaths come first, so that S G is exactly the share still followed."""
        died = cast(Deaths, data.deaths).died
        left = risk_sum(sets, weights) - at_exit(sets, weights * died)
        return survival_before(at_exit(sets, weights * (1 - died)), left)

    def _keeps_only_the_dead(self, data: RateData) -> bool:
        return data.event_weight is None

    def weighing(self, data: RateData, w: Array) -> tuple[Averaging, Array]:
        if data.deaths is None:
            return super().weighing(data, w)
        assert isinstance(data.average, RiskSets)
        died, levels, pooled, *_ = data.deaths
        levels = jnp.ones((1, len(died))) if levels is None else levels
        sets = data.average if pooled is None else pooled.sets

        among = functools.partial(self._uncensored, sets, data)
        uncensored = jax.vmap(among, out_axes=1)(levels * take(w, data.rows.subject))
        in_cells = uncensored if pooled is None else take(uncensored, pooled.place)
        if self._keeps_only_the_dead(data):
            at_death = last_cell(sets, uncensored)
            after_death = divide((levels * died).T, at_death, at_death > 0)
            end = None if pooled is None else pooled.stratum_end
            return _WithDead(data.average, end, in_cells, after_death), data.events.mass
        # A row is a subject here, or a subject in one type, and padding ends at 0.
        end = (data.average.end > 0) * len(in_cells) if pooled is None else pooled.stratum_end
        own = take(in_cells, data.events.cell) * take(levels.T, data.events.subject)
        everyone = _Everyone(data.average._replace(end=end), in_cells, levels.T)
        return everyone, data.events.mass * own.sum(axis=1)


@dataclasses.dataclass(frozen=True)
class Subdistribution(MarginalMean):
    """Fine and Gray's equation: the same for first events, at which a subject leaves for good.

    With a stated model for censoring the rows carry its stabilised weights, and the dead keep their
    last. With the default one only the dead have weights.
    """

    as_in_crr: bool = False  # at a tie, those with an event or a death could still be censored

    def _uncensored(self, sets: RiskSets, data: RateData, weights: Array) -> Array:
        died, _, _, censored, _ = cast(Deaths, data.deaths)
        left = risk_sum(sets, weights)
        if not self.as_in_crr:
            left -= at_exit(sets, weights * (died + cast(Array, data.row_events)))
        return survival_before(at_exit(sets, weights * cast(Array, censored)), left)

    def _keeps_only_the_dead(self, data: RateData) -> bool:
        return True

    def weighing(self, data: RateData, w: Array) -> tuple[Averaging, Array]:
        if data.deaths is None or data.deaths.after is None:
            return super().weighing(data, w)
        return _WithOwnWeights(cast(RiskSets, data.average), data.deaths.after), data.events.mass
