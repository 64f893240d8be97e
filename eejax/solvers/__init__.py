"""Root finders, and the driver that takes one system or a batch of them to a solution."""

from eejax.solvers.choices import Newton, Optax, Secant

__all__ = ["Newton", "Optax", "Secant"]
