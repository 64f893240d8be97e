"""A solved equation."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from eejax.core.arrays import Array, NDArray, PyTree
from eejax.core.errors import FEW_CLUSTERS, DataError, few, warn
from eejax.inference.leverage import carried_by_few
from eejax.inference.quantities import Quantity, linear_in_theta
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.results.solved import SolvedEquation
from eejax.tracing.parameters import Structure
from eejax.tracing.traced import Traced


class Parameters(NamedTuple):
    """How the solver's vector appears to users."""

    structure: Structure
    names: list[str]
    terms: Mapping[str, list[str]] = {}  # the names under each term of a formula
    # theta = basis @ vector, where the solver has centred columns or further parameters
    basis: NDArray | None = None


@dataclasses.dataclass(frozen=True)
class _Derived:
    function: Traced
    theta: Structure
    output: Structure
    units: int

    def __call__(self, vector: Array, data: PyTree, w: Array) -> Array:
        basis, own = data
        theta = self.theta.unflatten(basis @ vector)
        return self.output.flatten(self.function(theta, own, w[: self.units]))


class Fit(Estimate):
    """The root of U(theta, data, w), with covariance bread^-1 meat bread^-T.

    Example:
        >>> fit = ee.solve(lambda theta, y, w: w @ (y - theta), np.arange(30.0), init=0.0)
        >>> round(float(fit.theta), 6), fit.bread.to_numpy(), fit.meat.to_numpy()
        (14.5, array([[30.]]), array([[2247.5]]))
    """

    def __init__(
        self,
        solved: SolvedEquation,
        parameters: Parameters,
        description: Description,
        *,
        reported: slice | tuple[Quantity, list[str]] = slice(None),
        given: tuple[PyTree, int] | None = None,
    ) -> None:
        """`given` is the data and the number of units that `derive` passes on, if not padded."""
        self._parameters, system = parameters, solved.solution.system
        self._given = given or (system.data, len(system.units.weight))
        basis = parameters.basis
        self._basis = np.eye(len(parameters.names)) if basis is None else basis
        if isinstance(reported, slice):
            reported = linear_in_theta(self._basis[reported]), parameters.names[reported]
        super().__init__(solved, reported[0], pd.Index(reported[1], dtype=object), description)
        self._warn_if_carried_by_few()

    def _warn_if_carried_by_few(self) -> None:
        clusters, names = self._solved.clusters, np.array(self._parameters.names)
        if len(clusters) < FEW_CLUSTERS:  # which has had its own warning
            return
        whole = self._uncorrected.solution
        thin, carriers = carried_by_few(whole)
        thin = thin - len(whole.theta) + len(self._solved.solution.theta)
        if len(thin := thin[(thin >= 0) & (thin < len(names))]):
            warn(
                f"The estimate of {few(names[thin])} rests almost wholly on one or two clusters "
                f"(among {few(clusters[carriers])}), so its standard error cannot be trusted, and "
                "no correction or bootstrap can mend it. Merge the rare level with another, or "
                "remove the term; if it is a number, look for an outlier."
            )

    @property
    def theta(self) -> PyTree:
        """The root, shaped like `init`, in NumPy float64."""
        return self._parameters.structure.unflatten(self._basis @ self._solved.solution.theta)

    def _in_users_basis(self, matrix: NDArray) -> pd.DataFrame:
        back, names = np.linalg.inv(self._basis[:, : len(self._basis)]), self._parameters.names
        matrix = matrix[: len(names), : len(names)]
        return pd.DataFrame(back.T @ matrix @ back, names, names)

    @property
    def bread(self) -> pd.DataFrame:
        """A = -dU/dtheta at the root: a sum over units, not a mean."""
        return self._in_users_basis(-self._solved.solution.jacobian)

    @property
    def meat(self) -> pd.DataFrame:
        """The sum over clusters of psi psi', where psi is dU/dw less its mean."""
        return self._in_users_basis(self._solved.solution.meat)

    def derive(
        self, f: Callable[[PyTree, PyTree, jax.Array], PyTree], *, ratio: bool = False
    ) -> Estimate:
        """Make f(theta, data, w) an `Estimate`, with influence (df/dtheta) A^-1 psi + df/dw.

        `f` is pure jnp and returns any pytree, whose keys name the values. With `ratio=True`,
        limits are taken on the log scale, and the test is against 1.

        On a built-in model, rely on `theta`, which is like `Fit.theta`, and on `w`, which has the
        weights of the fitted subjects in the order of their ids, then zeros. `data` is private.

        Example:
            >>> fit = ee.solve(lambda theta, y, w: w @ (y - theta), np.arange(30.0), init=0.0)
            >>> fit.derive(lambda theta, y, w: {"log": jnp.log(theta)}).bse.round(4).to_dict()
            {'log': 0.109}
        """
        data, units = self._given
        traced = Traced(f, self.theta, data, np.ones(units))
        output = Structure.of(traced.output)
        if output.size == 0:
            raise DataError("The function returns no values.")
        function = _Derived(
            function=traced, theta=self._parameters.structure, output=output, units=units
        )
        about = Description("Derived quantities", self._description.facts).on_scale(ratio)
        quantity = Quantity(function, (self._basis, data), output.size)
        return Estimate(
            self._solved, quantity, pd.Index(output.names("value")), about
        )._positive_if(ratio)

    @property
    def _terms(self) -> Mapping[str, list[str]]:
        return self._parameters.terms
