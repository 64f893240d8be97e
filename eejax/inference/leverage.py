"""Leverage: the share of the information that a cluster holds, by which its influence is too small.

With A_i the derivative of the Jacobian A in the weight of cluster i, leaving that cluster out moves
theta by about (I - A^-1 A_i)^-1 J_i, where its influence is only J_i. For one row of a linear
model, A^-1 A_i J_i is J_i times the row's hat value, which is the trace of A^-1 A_i.

The default limits and tests rest on influences that are widened for it, with Satterthwaite's
degrees of freedom, which match the noise in their sum of squares.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eejax.inference.influence import Linearisation, Moments
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.derivatives import map_directions
from eejax.runtime.errors import DataError
from eejax.solvers.by_newton import LAST_STEP
from eejax.solvers.differences import is_differenced
from eejax.solvers.matrices import whitening
from eejax.solvers.root import sensitivity
from eejax.solvers.solution import Leverage, Solution
from eejax.solvers.system import System, Units, VectorFunction, of_multipliers
from eejax.tracing.modes import NO_DERIVATIVE
from eejax.tracing.traced import runs_python

LARGEST_LEVERAGE = 0.9  # that widens an influence
# Leverages are taken as 0 where they would widen limits by under 1%, or 2% with many parameters:
NEGLIGIBLE_SHARE = 0.002  # if no cluster has more of its group,
SPREAD_THINLY = 0.005  # and if the squares of their shares in each variance add up to no more,
AND_TIMES_PARAMETERS = 0.08  # nor to more than this over p
# Each direction of theta takes a Jacobian. Beyond so many, a few clusters scale everyone's trace.
MOST_DIRECTIONS, SAMPLED = 24, 4
WHOLE = 0.9  # the share of a parameter from which one or two clusters have it to themselves


class Widened:
    """Each cluster's influence over (1 - leverage)^k, for a test of q values at once.

    For one value k is 1, which is the jackknife to first order. That overstates a variance, and
    with many values the excess adds up, so k = (1 + 1 / q) / 2 falls to where it is unbiased.
    """

    def __init__(self, linear: Linearisation, tested: int = 1) -> None:
        self._linear = linear
        self._factors, self._shift = _widening(linear.solution, (1 + 1 / tested) / 2)

    def influence(self, combinations: NDArray | None = None) -> NDArray:
        found = self._linear.influence(combinations)
        found *= self._factors[: len(found), None]
        if self._shift is not None:
            slopes = self._linear.slopes
            slopes = slopes if combinations is None else combinations @ slopes
            found += self._shift[: len(found)] @ slopes.T
        return found

    def errors_and_freedom(self) -> tuple[NDArray, NDArray]:
        """Of each value."""
        moments = self._linear.moments(self._factors, self._shift)
        return np.sqrt(moments.variance), freedom(moments)


def _widening(solution: Solution, power: float) -> tuple[NDArray, NDArray | None]:
    """Each cluster's factor, and what its influence on theta gains besides."""
    along, across = leverage(solution)
    factors = (1 - np.minimum(along, LARGEST_LEVERAGE)) ** -power
    if not along.any() or not solution.theta.size:
        return factors, None
    if solution.stages or not solution.parts:
        return factors, power * factors[:, None] * across
    # Models that merely stand side by side each keep the limits that they have alone.
    columns = []
    for part in solution.parts:
        own, shift = _widening(part.solution, power)
        widened = own[:, None] * part.solution.influence + (0 if shift is None else shift)
        columns.append(part.placed(widened, len(factors)))
    return factors, np.hstack(columns) - factors[:, None] * solution.influence


@np.errstate(divide="ignore")
def freedom(moments: Moments, tested: int = 1) -> NDArray:
    """q (q + 1) / (sum h^2 - q / n), between q and n - 1. For normal influences it is about n."""
    clusters = np.maximum(moments.clusters, 2)
    excess = np.maximum(tested**2 * moments.squared_shares - tested / clusters, 0)
    return np.maximum(np.minimum(tested * (tested + 1) / excess, clusters - 1), tested)


def joint_freedom(influence: NDArray) -> float:
    """Of the Wishart distribution that has the noise of this (clusters, q) matrix's covariance."""
    hat = np.sum(np.linalg.qr(influence)[0] ** 2, axis=1)
    return float(freedom(Moments.of(hat[None]), influence.shape[1])[0])


@compiled(static=1)
def _by_parameter(
    equation: VectorFunction, theta: Array, data: PyTree, units: Units, inverse: Array
) -> Array:
    weighted, (_, ones) = of_multipliers(equation, theta, data, units)

    def one_parameter(pick: Array) -> Array:
        def entry(multipliers: Array) -> Array:
            change = jax.jvp(lambda x: weighted(x, multipliers), (theta,), (inverse @ pick,))[1]
            return pick @ change

        return jax.grad(entry)(ones)

    at_once = max(1, weighted.directions_at_once(2 * theta.size) // 2)
    return map_directions(one_parameter, jnp.eye(theta.size), at_once)


def by_parameter(system: System, theta: NDArray, inverse: NDArray) -> NDArray:
    """diag(A_i A^-1), as (clusters, p)."""
    return np.asarray(_by_parameter(system.equation, theta, system.data, system.units, inverse)).T


def _can_be_probed(system: System) -> bool:
    """A callback may have changed since the fit, and jumps are too rare in one cluster."""
    return not (runs_python(system.equation) or is_differenced(system.equation))


def leverage(solution: Solution) -> Leverage:
    """In the equation or in those that it is made of, and in any groups that it averages."""
    if not solution.leverage:
        along, across, first = in_groups(solution), np.zeros(solution.scores.shape), 0
        parts = solution.stages or solution.parts
        if not parts and not _is_spread_thinly(solution.influence):
            own = _in_equation(solution)
            along, across = along + own.along, own.across
        for part in parts:
            own, size = leverage(part.solution), len(part.solution.theta)
            # Each part measures much the same share of the data, so their sum would be too large.
            along = np.maximum(along, part.placed(own.along, len(along)))
            if own.along.any():
                across[:, first : first + size] = part.placed(own.across, len(along))
            first += size
        solution.leverage.append(Leverage(along, across))
    return solution.leverage[0]


def in_groups(solution: Solution) -> NDArray:
    """Each cluster's share of its groups' weight: its leverage on means that are no parameters."""
    units = solution.system.units
    if solution.groups is None:
        return np.zeros(len(units.present))
    (unit, group, amount), slots = solution.groups, len(units.present)
    count = np.int64(group.max() + 1)
    if amount is None:
        pairs = np.sort(unit * count + group)
        unit, group = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], count)
    cluster, weight = unit, units.weight[unit] * (1 if amount is None else amount)
    if units.cluster is not None or amount is not None:
        cluster = unit if units.cluster is None else units.cluster[unit]
        cells, cell = np.unique(cluster * count + group, return_inverse=True)
        (cluster, group), weight = np.divmod(cells, count), np.bincount(cell, weight).astype(float)
    share = weight / np.maximum(np.bincount(group, weight), 1e-300)[group]
    share[share == 1] = 0  # a group that lies within one cluster takes nothing from its sum
    summed, own = (np.bincount(cluster, x, slots) for x in (share * weight, weight))
    found = summed / np.maximum(own, 1e-300)
    if solution.theta.size and not solution.stages:
        # So with one baseline, a model has the limits that it has as a user's own equation.
        found = np.maximum(found - own / own.sum(), 0)
    return found * (found.max() > NEGLIGIBLE_SHARE)


class Roots(NamedTuple):
    """What leverage is worked out from. For a batch, each has a leading axis for the members."""

    theta: NDArray
    inverse: NDArray
    influence: NDArray  # (clusters, p)
    unit: NDArray  # the standard errors; infinite for one that is only rounding
    # Each cluster's share of the weight. It is 0 if U has a term outside its sums, as a penalty is.
    shares: NDArray
    scores: Callable[[NDArray], NDArray] | None  # (p, clusters) at any theta, if it can be probed


def _roots_of(solution: Solution) -> Roots:
    unit, inverse = np.linalg.norm(solution.influence, axis=0), solution.inverse
    rounding = 1e-9 * sensitivity(inverse, solution.meat) + 1e-14 * np.abs(solution.theta)
    if solution.concentrated:  # a cluster's own term has no more of an error
        model_based = np.abs(inverse.diagonal()) ** 0.5
        rounding += 1e-6 * model_based * np.nan_to_num(unit / model_based, posinf=0).max()
    system, totals = solution.system, solution.system.units.totals()
    evaluate = system.differentiator(solution.theta) if _can_be_probed(system) else None
    return Roots(
        theta=solution.theta,
        inverse=inverse,
        influence=solution.influence,
        unit=np.where(unit > rounding, unit, np.inf),
        shares=solution.scale_free * totals / totals.sum(),
        scores=None if evaluate is None else lambda theta: evaluate(theta).scores(),
    )


def _is_spread_thinly(influence: NDArray) -> NDArray:
    """Leverage matters only in the clusters that have influence, and its mean is p / n."""
    squares = influence**2
    fourths = np.einsum("...ij,...ij->...j", squares, squares)
    variances = np.einsum("...ij->...j", squares)
    most = min(SPREAD_THINLY, AND_TIMES_PARAMETERS / max(influence.shape[-1], 1))
    return np.asarray((fourths <= most * variances**2).all(axis=-1))


def _principal(roots: Roots) -> tuple[NDArray, NDArray]:
    """The influences as whitened @ moves, along the axes in which they vary."""
    scaled = roots.influence / roots.unit[..., None, :]
    variances, axes = np.linalg.eigh(scaled.mT @ scaled)
    kept = np.atleast_2d(varying := variances > 1e-12).any(axis=0)
    spreads, axes = np.sqrt(variances * varying)[..., None, kept], axes[..., kept]
    moves = (axes * spreads).mT * np.nan_to_num(roots.unit, posinf=0)[..., None, :]
    return scaled @ (axes / np.where(spreads > 0, spreads, np.inf)), moves


@np.errstate(all="ignore")
def _in_equation(solution: Solution) -> Leverage:
    roots = _roots_of(solution)
    whitened, moves = _principal(roots)
    if len(moves) <= MOST_DIRECTIONS or (trace := _trace(solution, roots.shares)) is None:
        return _split(roots, _pulled(roots, whitened, moves))
    hat = np.einsum("ij,ij->i", whitened, whitened)
    chosen = np.argsort(-hat * trace)[:SAMPLED]
    picks = 1.0 * (np.arange(len(hat))[:, None] == chosen)
    along = _along(roots, _pulled(roots, picks, roots.influence[chosen]))
    share = np.fmin(hat[chosen] @ along[chosen] / (hat[chosen] @ trace[chosen]), 1)
    return Leverage(np.fmax(share * trace, 0), np.zeros(roots.influence.shape))


@np.errstate(all="ignore")
def default_errors(roots: Roots) -> tuple[NDArray, NDArray]:
    """For the parameters of a batch of plain equations, what `Widened` gives for one of them."""
    widened = roots.influence
    if not (thin := _is_spread_thinly(widened)).all():
        along, across = _split(roots, _pulled(roots, *_principal(roots)))
        along *= ~thin[:, None]
        shift = across * along[..., None].any(axis=1, keepdims=True)
        widened = (widened + shift) / (1 - np.minimum(along, LARGEST_LEVERAGE))[..., None]
    moments = Moments.of(np.square(widened.mT, order="C").reshape(roots.theta.size, -1))
    shape = roots.theta.shape
    return np.sqrt(moments.variance).reshape(shape), freedom(moments).reshape(shape)


def _split(roots: Roots, pulled: NDArray) -> Leverage:
    along = _along(roots, pulled)
    return Leverage(np.maximum(along, 0), pulled - along[..., None] * roots.influence)


def _along(roots: Roots, pulled: NDArray) -> NDArray:
    """The multiple of each cluster's influence that is nearest to its row of `pulled`.

    Both set the metric, so no scale or coding matters. By the influences alone, a direction in
    which they hardly vary, as that of a cluster's own term, would outweigh all others.
    """
    influence, scale = roots.influence, 1 / roots.unit[..., None, :]
    metric = whitening(scale.mT * (influence.mT @ influence + pulled.mT @ pulled) * scale) * scale
    pulled, influence = pulled @ metric.mT, influence @ metric.mT
    top, bottom = (np.einsum("...j,...j->...", x, influence) for x in (pulled, influence))
    return np.nan_to_num(top / bottom)


def _trace(solution: Solution, shares: NDArray) -> NDArray | None:
    """Without a cluster's own terms, which have no bearing on the others."""
    if _can_be_probed(solution.system):
        with contextlib.suppress(DataError, *NO_DERIVATIVE):  # a fit needs no second derivatives
            each = by_parameter(solution.system, solution.theta, solution.inverse)
            lacking = shares * (len(solution.theta) - each.sum())
            return np.sum(each, axis=1, where=each <= WHOLE) + lacking
    return None


def _pulled(roots: Roots, amounts: NDArray, moves: NDArray) -> NDArray:
    """A^-1 A_i b_i as (clusters, p), where the b_i are the rows of amounts @ moves.

    Differences of the scores reuse the fit's program, where a second derivative would take longer
    to trace than a small fit takes in all. The clusters' A_i add up to A, unless U is divided by
    the total weight, or cannot be probed. What they lack is shared out by weight.
    """
    theta, pulls, totals = roots.theta, np.zeros(roots.influence.mT.shape), np.zeros_like(moves)
    # Where theta is known to many digits, a longer step keeps clear of rounding.
    step = LAST_STEP + 1e-10 * np.max(np.abs(theta) / roots.unit, axis=-1, keepdims=True)
    if roots.scores is not None:
        here = roots.scores(theta)
        for k in range(moves.shape[-2]):
            change = roots.scores(theta + step * moves[..., k, :]) - here
            change[~np.isfinite(total := change.sum(axis=-1)).all(axis=-1)] = 0
            totals[..., k, :] = (
                np.where(np.isfinite(total).all(axis=-1)[..., None], total, 0) / step
            )
            change *= (amounts[..., k] / step)[..., None, :]
            pulls += change
    lacking = moves - totals @ roots.inverse.mT
    return pulls.mT @ roots.inverse.mT + (roots.shares[..., None] * amounts) @ lacking
