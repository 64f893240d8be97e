"""What a user may pass as `solver=`. Each gives the policy that it stands for."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import Array, Function, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.derivatives import value_and_jacobian
from eejax.runtime.errors import DataError, require_count
from eejax.runtime.settings import usual_arithmetic
from eejax.solvers.by_newton import ByNewton
from eejax.solvers.by_secant import BySecant
from eejax.solvers.matrices import invert
from eejax.solvers.newton import MAX_STEPS, newton_for_one
from eejax.solvers.root import Root
from eejax.solvers.solution import Policy
from eejax.solvers.system import System, Units, VectorFunction

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class Newton:
    """Newton's method, theta <- theta - s J^-1 U, halving s until the next step is shorter.

    It stops when the step is below 1e-7 standard errors.

    Args:
        max_steps: The most evaluations of U, rejected steps included.

    Example:
        >>> y = np.arange(30.0)
        >>> centre = lambda theta, data, w: w @ (data - theta)
        >>> fit = ee.solve(centre, y, 0.0, solver=ee.solvers.Newton(max_steps=20))
        >>> round(float(fit.theta), 6)
        14.5
    """

    max_steps: int = MAX_STEPS

    def __post_init__(self) -> None:
        require_count("max_steps", self.max_steps)

    def _policy(self, start: NDArray) -> Policy:
        return ByNewton((start,), max_steps=self.max_steps)

    @usual_arithmetic
    def solve(self, function: Function, start: Array, meat: Array) -> Root:
        """A root of a function of a vector, inside jit and vmap if need be, with a status code.

        `meat`, the variance of the function, sets the scale on which it counts as zero.
        """
        linearise = functools.partial(value_and_jacobian, function)
        return newton_for_one(linearise, jnp.asarray(start), meat, self.max_steps)


@dataclasses.dataclass(frozen=True)
class Secant:
    """Differences in place of derivatives, which `solve` chooses by itself where it finds jumps.

    The steps and the bread use differences that reach three standard errors to each side. It
    accepts a point about which U changes sign, or is as near zero as its jumps allow. Resamples
    are solved in the same way. Ask for it where jumps are hidden, as inside a callback.

    Example:
        >>> below = lambda median, y, w: w @ (0.5 - (y < median))
        >>> fit = ee.solve(below, np.arange(101.0), 0.0, solver=ee.solvers.Secant())
        >>> fit.tidy().round(0).iloc[0, :2].tolist()
        [50.0, 5.0]
    """

    def _policy(self, start: NDArray) -> Policy:
        return BySecant((start,))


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

    def _policy(self, start: NDArray) -> Policy:
        return ByNewton((start,), (self._approach,))

    def _approach(self, system: System, start: NDArray) -> Iterator[NDArray]:
        system = system.on_device()
        scores = system.derivatives(start)[2]
        equation, data, units = system
        yield np.asarray(_best_point(equation, self, start, data, units, scores @ scores.T))

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # an optimizer is made of closures

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


Solver: TypeAlias = Newton | Optax | Secant


@compiled(static=2)
def _best_point(
    equation: VectorFunction, solver: Optax, start: Array, data: PyTree, units: Units, meat: Array
) -> Array:
    import optax

    def function(theta: Array) -> Array:
        return equation(theta, data, units.weight)

    optimizer = optax.with_extra_args_support(solver.optimizer)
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
    return jax.lax.fori_loop(0, solver.steps, update, initial)[2]
