"""The records of arrays that the data layer builds and the equations read.

Time is cut into cells, laid end to end for all groups (strata and event types). Arrays are padded
to a few sizes; padding covers no cell, counts no event, or has weight zero.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from eejax.runtime.arrays import Array, NDArray
from eejax.runtime.padding import pad


class RiskSets(NamedTuple):
    """Row j is at risk in the cells from `first[j]` up to, but not including, `end[j]`."""

    first: Array | None  # (rows,), or None when every row starts in the first cell
    end: Array  # (rows,)
    width: Array  # (cells,) the length of time in each cell


class PolynomialWeights(NamedTuple):
    """Weights that are polynomial in time over each piece of a row's range of cells."""

    pieces: RiskSets
    row: Array | None  # (pieces,), or None when each row is one piece
    coefficients: Array  # (pieces, degree + 1)
    powers: Array  # (cells, degree) from the first
    rows: Array  # (rows,) zeros, which carry the number of rows


class BinnedWeights(NamedTuple):
    """Kernel weights as a convolution on a fine grid of bins."""

    row_bin: Array  # (2, rows) the bins on either side
    row_share: Array  # (2, rows)
    cell_bin: Array  # (2, cells)
    cell_share: Array  # (2, cells)
    band: Array  # (3, block, block) the kernel from the previous, same and next block of bins
    blocks: Array  # (blocks,) zeros, which carry the number of blocks
    windows: RiskSets  # the cells within each row's reach


def ranges_of(sets: RiskSets | PolynomialWeights | BinnedWeights) -> RiskSets:
    """The ranges of cells outside which the weights are zero."""
    if isinstance(sets, PolynomialWeights):
        return sets.pieces
    return sets.windows if isinstance(sets, BinnedWeights) else sets


class Factors(NamedTuple):
    """Weights of rows or events, which multiply their subjects'.

    If a model gave them, it is stacked underneath, and its outputs take the place of `values`.
    """

    values: Array
    sources: tuple[Array, ...] = ()  # for each model, the output behind each value, or -1 for none
    known: Array | None = None  # what multiplies those outputs

    def select(self, rows: NDArray | slice) -> "Factors":
        return jax.tree.map(lambda x: x[rows], self)

    def padded(self, size: int) -> "Factors":
        if not self.sources:
            return Factors(pad(self.values, size))
        sources = tuple(pad(x, size, fill=-1, dtype=np.int32) for x in self.sources)
        return Factors(pad(self.values, size), sources, pad(self._fixed, size))

    def times(self, other: "Factors") -> "Factors":
        sources = (*self.sources, *other.sources)
        return Factors(self.values * other.values, sources, self._fixed * other._fixed)

    @property
    def _fixed(self) -> Array:
        if not self.sources:
            return self.values
        return np.ones(len(self.values)) if self.known is None else self.known

    @property
    def changes(self) -> list[NDArray]:
        """Where these are the same, so are the weights in any resample, and rows may be merged."""
        return [np.asarray(x) for x in (self._fixed, *self.sources)]


def weights_at(weight: Factors | None, rows: NDArray | slice, size: int) -> Factors | None:
    """Those of some rows, padded, if there are any."""
    return None if weight is None else weight.select(rows).padded(size)


class Covariates(NamedTuple):
    """The centred columns of a rate model's two parts, at its rows or its events."""

    subject: Array  # (rows,)
    additive: Array  # (rows, additive terms)
    multiplicative: Array  # (rows, multiplicative terms)
    offset: Array | None = None  # (rows,)
    weight: Factors | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EventCells:
    """Whose each event is, and the cell that it falls in."""

    subject: Array  # (events,)
    cell: Array  # (events,)
    mass: Array  # (events,) 1, or 0 for padding
    # How many there are, if that is to be checked. It is known even under jit.
    cells: int = dataclasses.field(default=0, metadata={"static": True})


@jax.tree_util.register_pytree_node_class
class TextIds(np.ndarray):
    """Text beside an equation's arrays. JAX cannot take text, so under `jit` it is empty."""

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Array]) -> "TextIds":
        return np.empty(0, object).view(cls)


class FollowUp(NamedTuple):
    """Intervals at risk, without covariates."""

    subject: Array  # (rows,)
    sets: RiskSets
    weight: Factors | None = None


class EventTypes(NamedTuple):
    """The events before they are copied to each type, for the model of missing types."""

    subject: Array  # (events,)
    design: Array  # (events, terms)
    observed: Array  # (events, types) one-hot, or all zero when unknown
    entry: Array  # (copied events,) position in the flattened (events, types)
    weight: Factors | None = None


class Cohort(NamedTuple):
    """Subjects followed from time 0 without gaps, one entry each."""

    sets: RiskSets
    died: Array | None  # (subjects,) 0 or 1
    events: EventCells
    levels: Array | None = None  # (levels, subjects) one-hot; censoring is independent within each
    event_weight: Factors | None = None  # or a model for censoring gives these
    risk: Factors | None = None  # (subjects,) of censoring within the levels, to augment those
    one_copy: float = 1.0  # the weight that a pseudo-observation leaves out


class AcrossStrata(NamedTuple):
    """The strata's cells on one line of time, on which censoring is estimated."""

    sets: RiskSets
    place: Array  # (cells,) each cell's on that line
    stratum_end: Array  # (rows,)


class AfterDeath(NamedTuple):
    """Each dead subject's own weight in each stretch of time, in place of a level's."""

    row: Array  # (dead,)
    stratum: Array  # (dead,)
    chances: Factors  # (dead * stretches,)
    ends: Array  # (stretches,) their last times
    strata: Array  # (strata,) zeros, which carry their number
    slot: Array | None = None  # (cells,) stratum * stretches + stretch, once there are cells


class Deaths(NamedTuple):
    """What keeps the dead in the risk sets."""

    died: Array  # (rows,) 1 for one that ends in death, or 0
    levels: Array | None = None  # as in Cohort
    pooled: AcrossStrata | None = None
    censored: Array | None = None  # the same for censoring, unless all the others end so
    after: AfterDeath | None = None


class RateData(NamedTuple):
    """What the rate equation reads."""

    rows: Covariates  # intervals at risk, or measurements
    average: RiskSets | PolynomialWeights | BinnedWeights  # each row's weight in each cell
    events: EventCells
    row_events: Array | None = None  # (rows,) counts, when events take their rows' covariates
    at_events: Covariates | None = None  # otherwise, the covariates at each event
    follow_up: FollowUp | None = None  # who is at risk, when the rows are only a sample of them
    types: EventTypes | None = None
    deaths: Deaths | None = None
    event_weight: Factors | None = None
    turn: Array | None = None  # (events,) each one's rank among those that it is tied with


class Readings(NamedTuple):
    """Points on cumulative curves: each adds up its group's cells from `first` to before `end`."""

    first: Array  # (points,)
    end: Array  # (points,)


class CountData(NamedTuple):
    """What the mean function reads."""

    follow_up: FollowUp
    events: EventCells
    deaths: EventCells | None
    group_first: Array  # (cells,) the first cell of each cell's group
    readings: Readings
    living: FollowUp | None = None  # who is followed for death, if more than are at risk
    event_weight: Factors | None = None
    death_weight: Factors | None = None
