"""A quantity together with its sandwich errors, as a quantity: for a bootstrap-t or imputation."""

import dataclasses

import jax.numpy as jnp

from eejax.inference.quantities import Quantity
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.errors import require_memory
from eejax.solvers.matrices import gauss_jordan
from eejax.solvers.root import influence_of
from eejax.solvers.solution import Solution
from eejax.solvers.system import VectorFunction, derivatives


@dataclasses.dataclass(frozen=True)
class _WithErrors:
    equation: VectorFunction
    function: VectorFunction
    size: int

    def _values(self, theta: Array, data: PyTree, w: Array) -> Array:
        return self.function(theta, data, w)[: self.size]

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        equations_data, own, units, fits_inverse = data
        drawn, copies = units._replace(weight=w), units.copies(w)
        # Each derivative is for all the copies of a cluster together.
        values, slopes, influence = derivatives(self._values, theta, own, drawn)
        if theta.size:
            _, jacobian, scores = derivatives(self.equation, theta, equations_data, drawn)
            inverse = gauss_jordan(fits_inverse @ jacobian) @ fits_inverse
            influence += influence_of(slopes @ inverse, scores.T).T
        of_one = jnp.where(copies > 0, influence / jnp.where(copies > 0, copies, 1.0), 0.0)
        centred = of_one - (of_one @ copies / copies.sum())[:, None]
        return jnp.concatenate([values, jnp.sqrt(centred**2 @ copies)])


def with_errors(solution: Solution, quantity: Quantity) -> Quantity:
    """The values, then the errors that a fit to the resampled clusters would report."""
    equation, data, units = solution.system
    require_memory(
        4.0 * quantity.size * len(units.present),
        f"Studentizing {quantity.size:,} values",
        "Ask for fewer values",
    )
    function = _WithErrors(equation, quantity.function, quantity.size)
    return Quantity(function, (data, quantity.data, units, solution.inverse), 2 * quantity.size)
