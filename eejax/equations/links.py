"""The named links of the rate model. Each maps one number to one number."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp

from eejax.runtime.arrays import Array

Link: TypeAlias = Callable[[jax.Array], jax.Array]
AdditiveLink: TypeAlias = Literal["identity", "exp"]
MultiplicativeLink: TypeAlias = Literal["exp", "linear", "softplus"]


def identity(x: jax.Array) -> jax.Array:
    return x


def exp(x: jax.Array) -> jax.Array:
    return jnp.exp(x)


def linear(x: jax.Array) -> jax.Array:
    return 1 + x


def softplus(x: jax.Array) -> jax.Array:
    return jnp.logaddexp(x, 0.0)


ADDITIVE: dict[str, Link] = {"identity": identity, "exp": exp}
MULTIPLICATIVE: dict[str, Link] = {"exp": exp, "linear": linear, "softplus": softplus}


def value_and_slope(link: Link, x: Array) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(jax.vmap(link), (x,), (jnp.ones_like(x),))
