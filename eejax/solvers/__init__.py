"""Root finders. They run inside `jit` and `vmap`, and report failure by a status code."""

from eejax.solvers.gradient import Optax
from eejax.solvers.newton import Newton

__all__ = ["Newton", "Optax"]
