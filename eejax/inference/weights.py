"""The clusters' weights in resample k, drawn on the device.

Each number is SplitMix64 (Steele, Lea and Flood, 2014) of the seed, k and the cluster's position.
Unlike jax.random, that does not depend on the caller's settings, on the version of JAX or on
padding, and it costs a small part of a refit.
"""

import functools
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from eejax.core.arrays import Array, NDArray
from eejax.core.errors import require_count
from eejax.core.padding import pad, pad_indices
from eejax.execution.compiled import compiled
from eejax.execution.linear_primitives import add_up, take

Scheme: TypeAlias = Literal["multinomial", "exponential", "multiplier"]
LEAVE_OUT = "leave_out"  # resample k omits cluster k
DIRICHLET = "dirichlet"  # exponential weights scaled to a mean of 1


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    require_count("seed", seed, least=0)
    return int(seed)


def stream_key(seed: int) -> NDArray:
    """Hashed, so that neighbouring seeds give unrelated streams."""
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]


def _uniforms(key: Array, k: Array, size: int) -> Array:
    counter = (k.astype(jnp.uint64) << 32) + jnp.arange(size, dtype=jnp.uint64)
    bits = key + counter * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> 31)
    return ((bits >> 12).astype(jnp.int64).astype(jnp.float64) + 0.5) / 2.0**52


class Strata(NamedTuple):
    """Clusters that are resampled apart. Each array has an entry for each cluster."""

    members: Array  # the clusters, stratum by stratum
    first: Array  # where the cluster's stratum starts among those
    size: Array

    @classmethod
    def of(cls, codes: NDArray, slots: int) -> "Strata":
        sizes = np.bincount(codes)
        return cls(
            members=pad_indices(np.argsort(codes, kind="stable"), slots),
            first=pad_indices((np.cumsum(sizes) - sizes)[codes], slots),
            size=pad(sizes[codes], slots, dtype=np.float64),
        )


def _counts(key: Array, k: Array, present: Array, strata: Strata | None) -> Array:
    """In bytes, which stay in the cache. No count will reach 256: the chance is below 1 / 256!."""
    among = present.sum() if strata is None else strata.size
    picks = (_uniforms(key, k, present.size) * among).astype(jnp.int32)
    if strata is not None:
        picks = take(strata.members, strata.first + picks)
    counts, drawn = jnp.zeros(present.size, jnp.uint8), present.astype(jnp.uint8)
    return counts.at[picks].add(drawn, mode="promise_in_bounds", wrap_negative_indices=False)


def _multipliers(scheme: str, key: Array, k: Array, present: Array, strata: Strata | None) -> Array:
    if scheme == LEAVE_OUT:
        return present * (jnp.arange(present.size) != k)
    uniform = _uniforms(key, k, present.size)
    if scheme == "multiplier":
        return present * (1 + np.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1))
    unscaled = -present * jnp.log(uniform)
    if strata is not None:
        totals = add_up(unscaled, strata.first, present.size)
        return unscaled * strata.size / take(totals, strata.first)
    return unscaled * (present.sum() / unscaled.sum()) if scheme == DIRICHLET else unscaled


def multipliers(
    scheme: str, key: Array, indices: Array, present: Array, strata: Strata | None = None
) -> Array:
    """How much each cluster counts in each of these resamples; 1 on average, and 0 for padding."""
    if scheme != "multinomial":
        return jax.vmap(lambda k: _multipliers(scheme, key, k, present, strata))(indices)

    def counts(k: Array) -> Array:
        return _counts(key, k, present, strata)

    # A CPU counts one resample's draws at a time twice as fast.
    in_turn = functools.partial(jax.lax.map, counts)
    return present * jax.lax.platform_dependent(indices, cpu=in_turn, default=jax.vmap(counts))


_many = compiled(static=1)(multipliers)


class Draws(NamedTuple):
    """What decides the weights of resample k."""

    scheme: str
    seed: int
    strata: Strata | None = None

    def on_host(self, indices: NDArray, present: NDArray) -> NDArray:
        numbers = np.asarray(indices, np.int64)
        return np.array(_many(self.scheme, stream_key(self.seed), numbers, present, self.strata))


def normal_batches(
    seed: int, first: int, end: int, present: NDArray, outputs: int
) -> Iterator[NDArray]:
    """The multiplier scheme's normal numbers, in batches that leave room for so many outputs."""
    size = int(np.clip(1_000_000 // max(len(present), outputs), 1, 256))
    for start in range(first, end, size):
        weights = Draws("multiplier", seed).on_host(start + np.arange(size), present)
        yield (weights - present)[: end - start]
