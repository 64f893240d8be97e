"""The named links of the rate model. Each maps one number to one number."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from eejax.layouts import Array

Link: TypeAlias = Callable[[Array], Array]


def identity(x: Array) -> Array:
    return x


def exp(x: Array) -> Array:
    return jnp.exp(x)


def linear(x: Array) -> Array:
    return 1 + x


def softplus(x: Array) -> Array:
    return jnp.logaddexp(x, 0.0)


ADDITIVE: dict[str, Link] = {"identity": identity, "exp": exp}
MULTIPLICATIVE: dict[str, Link] = {"exp": exp, "linear": linear, "softplus": softplus}


def value_and_slope(link: Link, x: Array) -> tuple[Array, Array]:
    return jax.jvp(jax.vmap(link), (x,), (jnp.ones_like(x),))
