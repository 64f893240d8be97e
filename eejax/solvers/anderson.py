"""Anderson acceleration of h <- update(h), with truncated Gram-Schmidt in place of least squares.

It extrapolates from the last few steps, so it needs no Jacobian and little memory. For a linear
update it is close to GMRES, so the same loop solves for the derivatives of a fixed point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import Array, Function

MEMORY = 10  # steps
MAX_STEPS = 3000
PROGRESS = 0.9  # the share of the least residual so far, below which a step has gained
# Steps without a gain before it stops, by the power of the machine's epsilon that the residual is
# below. The less it is, the likelier that only rounding error is left.
PATIENCE = {2 / 3: 20, 1 / 2: 200, -1: 500}
GREATEST_RISE = 2.0  # of the residual, for an extrapolation to be kept
GREATEST_SHRINKING = 10.0  # of an entry towards 0, beyond what the update itself does
# An extrapolation may be so many plain steps long at first, and that many times longer after each
# one that needed its whole reach, as in SQUAREM (Varadhan and Roland, 2008).
REACH = 4.0
ROUNDING_PROBES = 6  # nearby points that show an update's rounding error; two often round alike
PROBE_EPSILONS = 16  # machine epsilons between them: enough to change how each entry rounds


class _State(NamedTuple):
    trial: Array
    extrapolated: Array  # whether the trial is more than a plain step
    reach: Array  # of the next extrapolation, in plain steps
    image: Array  # of the last point that was kept
    residual: Array  # there, in each block's units
    residual_changes: Array  # (MEMORY, size), orthonormal or zero
    image_changes: Array  # (MEMORY, size), the same combinations
    error: Array  # the largest residual, relative to its block
    best: Array  # the image that had the least
    least_error: Array
    waited: Array
    steps: Array


def anderson(
    update: Function, start: Array, first: Array, blocks: Sequence[int], *, linear: bool
) -> Array:
    """The fixed point, or NaN. `first` is update(start), and `blocks` are the sizes of its parts.

    Unless the update is `linear`, no step goes back against it, or takes a positive block to 0.
    They would otherwise find the points that repel EM, such as a probability of 0. Nor does one
    leap far, which could take it past a probability of 1.
    """
    eps, ends = float(jnp.finfo(start.dtype).eps), np.cumsum(blocks)[:-1]
    tight, loose = eps**0.75, eps**0.5

    def largest(values: Array) -> Array:
        return jnp.stack([jnp.abs(part).max() for part in jnp.split(values, ends)])

    def each_entry(of_blocks: Array) -> Array:
        return jnp.concatenate([jnp.full(n, x) for n, x in zip(blocks, of_blocks, strict=True)])

    # A block may be 0 but for rounding, as the intercept of centred data is. It would never settle
    # on a scale of its own, so it is measured against the terms that cancel in it.
    noise: Array = jnp.zeros(1, start.dtype)
    if len(blocks) > 1:
        images = _nearby_images(update, first, len(blocks), PROBE_EPSILONS * eps)
        noise = largest(jnp.ptp(images, axis=0))
        cancels = noise > eps ** (2 / 3) * largest(images[0])
        jumps = noise > tight * jnp.abs(first).max()
        noise = jnp.where(cancels & ~jumps, noise, 0.0)
    initial = jnp.maximum(largest(start), largest(first))
    least_size = loose * initial + noise / tight + jnp.finfo(start.dtype).tiny
    scale = jnp.maximum(largest(first), noise / (PROBE_EPSILONS * eps))
    unit = each_entry(jnp.where(scale > 0, scale, 1.0))

    def error_of(point: Array, image: Array) -> Array:
        return (largest(image - point) / (largest(image) + least_size)).max()

    def going(state: _State) -> Array:
        patience = jnp.select(
            [state.least_error < eps**x for x in PATIENCE], list(PATIENCE.values())
        )
        return (state.error > tight) & (state.waited < patience) & (state.steps < MAX_STEPS)

    def advance(state: _State) -> _State:
        image = update(state.trial)
        residual, error = (image - state.trial) / unit, error_of(state.trial, image)
        risen = ~(residual @ residual <= GREATEST_RISE**2 * (state.residual @ state.residual))
        rejected = state.extrapolated & risen
        change = residual - state.residual
        overlap = state.residual_changes @ change
        new = change - overlap @ state.residual_changes
        length = jnp.linalg.norm(new)
        # A change that the earlier ones nearly span would bring only their errors: start afresh.
        usable = ~rejected & (length > loose**0.5 * jnp.linalg.norm(change))

        def remembered(newest: Array, older: Array) -> Array:
            return jnp.where(usable, jnp.concatenate([newest[None] / length, older[:-1]]), 0.0)

        residual_changes = remembered(new, state.residual_changes)
        image_changes = remembered(
            image - state.image - overlap @ state.image_changes, state.image_changes
        )
        leap, reach = -(residual_changes @ residual) @ image_changes, state.reach
        trial = image + leap
        if not linear:
            excess = jnp.linalg.norm(leap / unit) / (reach * jnp.linalg.norm(residual))
            trial = jnp.where(excess > 1, image + leap / excess, trial)
            positive = each_entry(largest(jnp.minimum(image, 0)) == 0)
            trial = jnp.where(positive, jnp.maximum(trial, image / GREATEST_SHRINKING), trial)
            usable &= (trial - state.trial) / unit @ residual > 0
            reach = jnp.where(usable & (excess > 1), REACH * reach, reach)
            reach = jnp.where(rejected, jnp.maximum(reach / REACH**2, REACH), reach)
        image = jnp.where(rejected, state.image, image)
        error = jnp.where(rejected, state.error, error)
        progress = error < PROGRESS * state.least_error
        return _State(
            trial=jnp.where(usable, trial, image),
            extrapolated=usable,
            reach=reach,
            image=image,
            residual=jnp.where(rejected, state.residual, residual),
            residual_changes=residual_changes,
            image_changes=image_changes,
            error=error,
            best=jnp.where(progress, image, state.best),
            least_error=jnp.where(progress, error, state.least_error),
            waited=jnp.where(progress, 0, state.waited + 1),
            steps=state.steps + 1,
        )

    empty, error = jnp.zeros((MEMORY, start.size), start.dtype), error_of(start, first)
    begun = _State(
        trial=first,
        extrapolated=jnp.array(False),
        reach=jnp.asarray(REACH, start.dtype),
        image=first,
        residual=(first - start) / unit,
        residual_changes=empty,
        image_changes=empty,
        error=error,
        best=first,
        least_error=error,
        waited=jnp.zeros((), int),
        steps=jnp.zeros((), int),
    )
    final = jax.lax.while_loop(going, advance, begun)
    return jnp.where(final.least_error < loose, final.best, jnp.nan)


def _nearby_images(update: Function, point: Array, blocks: int, nudge: float) -> Array:
    """The images of a few points that differ by up to the share `nudge`.

    A plain step for each block comes first, by which every block has been reached by the others.
    """
    point = jax.lax.fori_loop(0, blocks, lambda _, x: update(x), point)
    directions = jnp.cos(jnp.arange(ROUNDING_PROBES * point.size, dtype=point.dtype))
    return jax.lax.map(update, point * (1 + nudge * directions.reshape(ROUNDING_PROBES, -1)))
