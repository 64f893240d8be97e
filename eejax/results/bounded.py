"""A fit with a variance parameter that its solver may take below 0, which users never see."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from eejax.inference.quantities import Quantity
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.results.fit import Fit, Parameters
from eejax.results.solved import SolvedEquation
from eejax.runtime.arrays import Array, PyTree


@dataclasses.dataclass(frozen=True)
class Bound:
    """The parameter at `position` is 0 unless it is above `floor`."""

    position: int
    floor: float = 0.0

    def __call__(self, theta: Array, basis: Array, w: Array) -> Array:
        values = basis @ theta
        below = (np.arange(len(values)) == self.position) & (values <= self.floor)
        return jnp.where(below, 0.0, values)


class BoundedFit(Fit):
    """At its bound the variance has no standard error, and the parameters after it no meaning."""

    def __init__(
        self,
        solved: SolvedEquation,
        parameters: Parameters,
        description: Description,
        bound: Bound | None,
    ) -> None:
        self._bound, names = bound, parameters.names
        basis = np.eye(len(names)) if parameters.basis is None else parameters.basis
        reported = slice(None) if bound is None else (Quantity(bound, basis, len(names)), names)
        super().__init__(solved, parameters, description, reported=reported)
        at_bound = bound is not None and self._value[bound.position] == 0
        self._bounded_from = bound.position if bound and at_bound else len(names)

    def _up_to(self, end: int, values: pd.Series) -> pd.Series:
        return values.where(np.arange(len(values)) < end)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._up_to(self._bounded_from + 1, super().params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._up_to(self._bounded_from, super().bse)

    @property
    def theta(self) -> PyTree:
        """The values of `params` as an array, with 0 for one that has no meaning."""
        return self._value.copy()

    def derive(
        self, f: Callable[[PyTree, PyTree, jax.Array], PyTree], *, ratio: bool = False
    ) -> Estimate:
        if (bound := self._bound) is None:
            return super().derive(f, ratio=ratio)

        def within_bound(theta: jax.Array, data: PyTree, w: jax.Array) -> PyTree:
            return f(bound(theta, jnp.eye(len(theta)), w), data, w)

        return super().derive(within_bound, ratio=ratio)
