"""Sums over risk sets as running sums: nothing is rows by times."""

import functools
from collections.abc import Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from eejax.runtime.arrays import Array
from eejax.runtime.errors import DataError
from eejax.runtime.layouts import BinnedWeights, EventCells, PolynomialWeights, RiskSets, ranges_of
from eejax.runtime.linear_primitives import add_up, spread, sum_in_ranges, take
from eejax.runtime.settings import usual_arithmetic

# RiskSets, or any other record for which `risk_sum` and `time_sum` are registered.
Averaging: TypeAlias = tuple[object, ...]


@usual_arithmetic
def divide(top: Array, bottom: Array, defined: Array) -> jax.Array:
    """top / bottom where `defined`, and 0 elsewhere, with derivatives that stay finite.

    Example:
        >>> at_risk = jnp.array([2.0, 0.0])
        >>> ee.equations.divide(jnp.ones(2), at_risk, at_risk > 0).tolist()
        [0.5, 0.0]
    """
    return jnp.where(defined, top / jnp.where(defined, bottom, 1.0), 0.0)


def _require_length(helper: str, values: Array, length: int, each: str) -> None:
    """JAX would read or write past the end of an array without a word."""
    if jnp.shape(values)[:1] != (length,):
        raise DataError(
            f"{helper} needs a value for each {each}, padding included: {length:,} along the "
            f"first axis. It got the wrong shape, {jnp.shape(values)}."
        )


@functools.singledispatch
def risk_sum(sets: Averaging, values: Array) -> jax.Array:
    """For each cell c, sum_j Y_j(c) values_j over the rows at risk.

    Args:
        sets: From `EventData.risk_sets`.
        values: (rows,) or (rows, k). Multiply them by the subjects' weights first.

    Example:
        >>> data = cgd_events.risk_sets("treat")
        >>> float(ee.equations.risk_sum(data["sets"], jnp.ones(len(data["x"])))[0])
        128.0
    """
    raise TypeError(f"Expected risk sets, but got {type(sets).__name__}.")


@functools.singledispatch
def time_sum(sets: Averaging, values: Array) -> jax.Array:
    """For each row j, sum_c Y_j(c) values_c over its cells: the transpose of `risk_sum`.

    Example:
        >>> data = cgd_events.risk_sets("treat")
        >>> float(ee.equations.time_sum(data["sets"], jnp.ones(len(data["time"])))[0])
        70.0
    """
    raise TypeError(f"Expected risk sets, but got {type(sets).__name__}.")


@usual_arithmetic
def event_sum(events: EventCells, values: Array, cells: int) -> jax.Array:
    """For each cell, the sum of `values` over its events; with w[events.subject], that is dN.

    Example:
        >>> data = cgd_events.risk_sets("treat")
        >>> ones = jnp.ones(len(data["events"].cell))
        >>> float(ee.equations.event_sum(data["events"], ones, len(data["time"])).sum())
        76.0
    """
    _require_length("event_sum", values, len(events.cell), "event, as in w[events.subject]")
    if cells < events.cells:
        raise DataError(
            f"event_sum was told of {cells:,} cells, but there are {events.cells:,}, padding "
            'included. Pass len(data["time"]).'
        )
    return add_up((jnp.asarray(values).T * events.mass).T, events.cell, cells)


@risk_sum.register
@usual_arithmetic
def _(sets: RiskSets, values: Array) -> jax.Array:
    _require_length("risk_sum", values, len(sets.end), 'row, as in w[data["subject"]]')
    return spread(values, sets.end, sets.first, size=len(sets.width))


@time_sum.register
@usual_arithmetic
def _(sets: RiskSets, values: Array) -> jax.Array:
    _require_length("time_sum", values, len(sets.width), 'cell, as in data["time"]')
    return sum_in_ranges(values, sets.end, sets.first)


def _total(terms: Iterable[Array]) -> jax.Array:
    return functools.reduce(jnp.add, map(jnp.asarray, terms))


def _by_piece(sets: PolynomialWeights, values: Array) -> Array:
    return values if sets.row is None else take(values, sets.row)


@risk_sum.register
def _(sets: PolynomialWeights, values: Array) -> jax.Array:
    values = _by_piece(sets, values)
    lowest, *higher = (risk_sum(sets.pieces, values * x) for x in sets.coefficients.T)
    return _total([lowest, *map(jnp.multiply, sets.powers.T, higher)])


@time_sum.register
def _(sets: PolynomialWeights, values: Array) -> jax.Array:
    terms = zip([values, *(values * x for x in sets.powers.T)], sets.coefficients.T, strict=True)
    sums = _total(coefficient * time_sum(sets.pieces, term) for term, coefficient in terms)
    return sums if sets.row is None else add_up(sums, sets.row, len(sets.rows))


_Shares = tuple[Array, Array]  # the bins on either side, and the share of each


def _through_bins(
    sets: BinnedWeights, values: Array, source: _Shares, target: _Shares
) -> jax.Array:
    """Share values between bins, convolve with the (symmetric) kernel, and read off."""
    blocks, block = len(sets.blocks), sets.band.shape[1]
    bins = add_up(values * source[1], source[0], blocks * block).reshape(blocks, block)
    bins = jnp.pad(bins, ((1, 1), (0, 0)))
    smooth = sum(bins[shift : shift + blocks] @ sets.band[shift] for shift in range(3))
    return (take(jnp.ravel(smooth), target[0]) * target[1]).sum(axis=0)


@risk_sum.register
def _(sets: BinnedWeights, values: Array) -> jax.Array:
    rows, cells = (sets.row_bin, sets.row_share), (sets.cell_bin, sets.cell_share)
    return _through_bins(sets, values, rows, cells)


@time_sum.register
def _(sets: BinnedWeights, values: Array) -> jax.Array:
    rows, cells = (sets.row_bin, sets.row_share), (sets.cell_bin, sets.cell_share)
    return _through_bins(sets, values, cells, rows)


def widths(sets: RiskSets | PolynomialWeights | BinnedWeights) -> Array:
    return ranges_of(sets).width


def occupied(sets: RiskSets | PolynomialWeights | BinnedWeights, weights: Array) -> jax.Array:
    """The cells that hold a row of nonzero weight. Counted, since a sum leaves rounding error."""
    present: Array = (weights != 0).astype(jnp.int32)
    if isinstance(sets, PolynomialWeights):
        present = _by_piece(sets, present)
    return risk_sum(ranges_of(sets), present) > 0
