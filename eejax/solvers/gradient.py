"""Root finding led by an optax optimizer, on the squared length of U in a fixed metric."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from eejax.runtime.arrays import Array, Function, PyTree
from eejax.runtime.derivatives import value_and_jacobian
from eejax.runtime.errors import DataError, require_count
from eejax.runtime.settings import usual_arithmetic
from eejax.solvers.matrices import invert

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class Optax:
    """Minimise |J0^-1 U(theta)|^2 / 2 with an optax optimizer, then finish with Newton.

    J0 is the Jacobian at the start. It makes the loss about |theta - root|^2 / 2, so learning
    rates are in the units of theta whatever the sample size. Newton takes over from the best point
    seen, and alone decides whether there is a root.

    Args:
        optimizer: Any optax gradient transformation, line searches included.
        steps: How many updates it makes.

    Example:
        >>> import optax
        >>> centre = lambda theta, data, w: w @ (data - theta)
        >>> fit = ee.solve(centre, np.arange(30.0), 0.0, solver=ee.solvers.Optax(optax.adam(0.1)))
        >>> round(float(fit.theta), 6)
        14.5
    """

    optimizer: "optax.GradientTransformation"
    steps: int = 300

    def __post_init__(self) -> None:
        require_count("steps", self.steps)
        if not hasattr(self.optimizer, "update"):
            raise DataError("Optax takes a built optimizer, such as optax.adam(0.1).")

    @usual_arithmetic
    def approach(self, function: Function, start: Array, meat: Array) -> Array:
        """The best point that the optimizer finds."""
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer)
        inverse = invert(value_and_jacobian(function, start)[1])
        scale = jnp.diagonal(meat)
        fallback = jnp.diag(jax.lax.rsqrt(jnp.where(scale > 0, scale, 1.0)))
        metric = jnp.where(inverse.flat.any(), fallback, inverse.matrix)

        def loss(theta: Array) -> Array:
            return jnp.sum((metric @ function(theta)) ** 2) / 2

        def update(_: int, carry: PyTree) -> PyTree:
            theta, state, best, lowest = carry
            value, gradient = jax.value_and_grad(loss)(theta)
            change, state = optimizer.update(
                gradient, state, theta, value=value, grad=gradient, value_fn=loss
            )
            better = value < lowest
            return (
                theta + change,
                state,
                jnp.where(better, theta, best),
                jnp.where(better, value, lowest),
            )

        initial = (start, optimizer.init(start), start, jnp.asarray(jnp.inf, start.dtype))
        return jax.lax.fori_loop(0, self.steps, update, initial)[2]
