"""The win ratio: the root of w'(wins)w - ratio w'(losses)w, which has a closed form."""

from typing import NamedTuple

import jax.numpy as jnp

from eejax.equations.risk_sets import divide
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.linear_primitives import add_up, take


class Side(NamedTuple):
    """The subjects along one axis of the pairs."""

    subject: Array
    stratum: Array
    member: Array  # (subjects, groups) one-hot, or all zero for padding


class Pairs(NamedTuple):
    """The matrix of treated by reference subjects, as the tiles that hold a pair of one stratum."""

    treated: Side
    reference: Side  # as one group
    wins: Array  # (tiles, height, width) 1 where the first wins; 0 across strata
    losses: Array
    row: Array  # (tiles,) in units of their height
    column: Array
    strata: Array  # (strata,) zeros, which carry their number


def win_ratios(theta: PyTree, data: Pairs, w: Array) -> Array:
    """A stratum's shares of wins and losses count in proportion to its subjects."""
    treated, reference = (take(w, side.subject)[:, None] * side.member for side in data[:2])
    size = add_up(treated, data.treated.stratum, len(data.strata))
    reference_size = add_up(reference, data.reference.stratum, len(data.strata))
    pairs = size * reference_size
    per_pair = take(divide(size + reference_size, pairs, pairs != 0), data.treated.stratum)
    _, height, width = data.wins.shape
    across = take(jnp.reshape(reference, (-1, width)), data.column)
    down = take(jnp.reshape(treated * per_pair, (-1, height, treated.shape[1])), data.row)
    wins, losses = (
        jnp.einsum("ti,tig->g", jnp.einsum("tij,tj->ti", x, across), down) for x in data[2:4]
    )
    return wins / losses
