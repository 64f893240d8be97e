"""Root finders. They report failure by a status code."""

from eejax.solvers.gradient import Optax
from eejax.solvers.newton import Newton
from eejax.solvers.secant import Secant

__all__ = ["Newton", "Optax", "Secant"]
