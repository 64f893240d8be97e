"""A solved equation."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from eejax.arguments import Label
from eejax.arrays import Array, NDArray, PyTree
from eejax.errors import FEW_CLUSTERS, DataError, few, suggest, warn
from eejax.inference.leverage import carried_by_few
from eejax.inference.parameters import Structure
from eejax.inference.quantities import Quantity, linear_in_theta
from eejax.inference.tracing import Traced
from eejax.results.description import Description
from eejax.results.estimate import Estimate, SolvedEquation
from eejax.results.hypothesis_tests import TestResult

LARGEST_EXCESS = 0.6  # of a Wald statistic, in its standard deviations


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
        thin, carriers = carried_by_few(self._solved.solution)
        if len(thin := thin[thin < len(names)]):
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

    def derive(self, f: Callable[[PyTree, PyTree, jax.Array], PyTree]) -> Estimate:
        """Make f(theta, data, w) an `Estimate`, with influence (df/dtheta) A^-1 psi + df/dw.

        `f` is pure jnp and returns any pytree, whose keys name the values.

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
        about = Description("Derived quantities", self._description.facts)
        quantity = Quantity(function, (self._basis, data), output.size)
        return Estimate(self._solved, quantity, pd.Index(output.names("value")), about)

    def _positions(self, term: Label) -> list[int]:
        names = list(self._index)
        if isinstance(term, int | np.integer) and 0 <= term < len(names):
            return [int(term)]
        members = self._parameters.terms.get(str(term)) or [
            name for name in names if name == term or name.startswith((f"{term}[", f"{term}."))
        ]
        if not members:
            known = [*self._parameters.terms, *names]
            raise DataError(f"There is no term {term!r}. {suggest(term, known)}")
        return [names.index(name) for name in members]

    def _warn_if_too_many(self, chosen: list[int]) -> None:
        """Noise in the covariance raises the statistic by about the sum of squared hat values."""
        if len(chosen) == 1 or len(self._solved.clusters) < FEW_CLUSTERS:
            return
        hat = np.sum(np.linalg.qr(self._uncorrected.influence()[:, chosen])[0] ** 2, axis=1)
        if hat @ hat > LARGEST_EXCESS * np.sqrt(2 * len(chosen)):
            warn(
                f"The Wald test of {few(self._index[chosen], 3)} has {len(chosen)} degrees of "
                "freedom, but too few clusters bear on each. It rejects too often, also after "
                "corrected(). Merge levels or test fewer terms, until this warning goes."
            )

    def wald_test(self, terms: str | Sequence[str]) -> TestResult:
        """Test that some coefficients b are all zero: b' V^-1 b, against chi-squared.

        After `corrected`, the statistic over its degrees of freedom is referred to F instead.

        Args:
            terms: Names in `params`, terms of a formula (all levels of a factor), or keys of
                `init`.

        Example:
            >>> cgd_fit.wald_test(["treat", "age"])
            <Wald test: statistic 16.69, p = 0.000238>
        """
        wanted = [terms] if isinstance(terms, str | int) else list(terms)
        chosen = sorted({position for term in wanted for position in self._positions(term)})
        if not chosen:
            raise DataError("Name at least one term to test.")
        error = self._std_error[chosen]
        scale = np.where(error > 0, error, np.inf)
        correlation = self._linear.covariance()[np.ix_(chosen, chosen)] / np.outer(scale, scale)
        if np.linalg.eigvalsh(correlation)[0] < 1e-12:
            raise DataError(
                "The covariance of these terms is singular, as it is with fewer clusters than "
                "terms. Test fewer terms."
            )
        z, df = self._uncorrected.value[chosen] / error, len(chosen)
        statistic = float(z @ np.linalg.solve(correlation, z))
        self._warn_if_too_many(chosen)
        if np.isinf(self._freedom):
            p_value = special.chdtrc(df, statistic)
        else:
            p_value = special.fdtrc(df, self._freedom, statistic / df)
        facts = (
            ("Terms", ", ".join(self._index[chosen])),
            ("Tested against", "all of them 0"),
            ("Variance", self._variance_in_words()),
        )
        return TestResult("Wald test", statistic, float(p_value), df=df, facts=facts)
