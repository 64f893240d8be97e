"""A solved equation."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from eejax.inference.forgotten import require_weights_in_derived
from eejax.inference.made_up import require_nothing_made_up
from eejax.inference.quantities import Quantity, linear_in_theta
from eejax.inference.score import LinearScoreTest, score_limits
from eejax.inference.stages import bound
from eejax.results.contrasts import ContrastSpec, named_positions, read_contrasts
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.results.hypotheses import TestResult
from eejax.results.solved import SolvedEquation
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.errors import (
    ConvergenceError,
    DataError,
    few,
)
from eejax.solvers.matrices import is_regular_covariance
from eejax.tracing.parameters import Structure
from eejax.tracing.traced import Traced


class Parameters(NamedTuple):
    """How the solver's vector appears to users."""

    structure: Structure
    names: list[str]
    terms: Mapping[str, list[str]] = {}  # the names under each term of a formula
    # theta = basis @ vector, where the solver has centred columns or further parameters
    basis: NDArray | None = None


def _derived(
    function: Traced,
    theta: Structure,
    output: Structure,
    vector: Array,
    data: PyTree,
    w: Array,
    units: int,
) -> Array:
    basis, own = data
    return output.flatten(function(theta.unflatten(basis @ vector), own, w[:units]))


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
        description = dataclasses.replace(description, terms=parameters.terms)
        self._basis = np.eye(len(parameters.names)) if basis is None else basis
        if isinstance(reported, slice):
            reported = linear_in_theta(self._basis[reported]), parameters.names[reported]
        super().__init__(solved, reported[0], pd.Index(reported[1], dtype=object), description)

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
        solution = self._solved.solution
        require_nothing_made_up(traced, self.theta, data, solution.system.units.weight[:units])
        require_weights_in_derived(traced, self.theta, data, solution, self._basis)
        function = bound(_derived, traced, self._parameters.structure, output, units=units)
        about = Description("Derived quantities", self._description.facts).on_scale(ratio)
        quantity = Quantity(function, (self._basis, data), output.size)
        return Estimate(
            self._solved, quantity, pd.Index(output.names("value")), about
        )._positive_if(ratio)

    def _coefficients(self) -> tuple[NDArray, NDArray]:
        """Which values are parameters, and the rows that read them off the whole of theta."""
        names, whole = self._parameters.names, len(self._uncorrected.solution.theta)
        known = np.array([name in names for name in self._index])
        rows = np.zeros((len(known), whole))
        positions = [names.index(x) for x in self._index[known]]
        rows[known, whole - self._basis.shape[1] :] = self._basis[positions]
        self._require_refittable()
        self._uncorrected.require_unchanged()
        return known, rows

    def score_test(self, spec: ContrastSpec) -> TestResult:
        """The robust score test, whose variance is taken under the null hypothesis.

        It solves U = L' lambda with L theta = c. There, with v = L A^-1 U and B the uncentred
        meat, it refers v' (L A^-1 B A^-T L')^-1 v to chi-squared. No correction applies to it,
        but after `stratified` the scores are centred within the strata.

        Args:
            spec: As in `wald_test`.

        Example:
            >>> cgd_fit.score_test("treat")
            <Score test: statistic 10.81, p = 0.00101>
        """
        if (chosen := named_positions(spec, self._index, self._terms)) is None:
            matrix, constants, names = read_contrasts(spec, self._index)
        else:
            matrix, constants = np.eye(len(self._index))[chosen], np.zeros(len(chosen))
            names = list(self._index[chosen])
        known, rows = self._coefficients()
        if (profiled := matrix.any(axis=0) & ~known).any():
            raise DataError(
                f"{few(self._index[profiled])} is profiled out of the equation, so it has no score "
                "test. Use wald_test."
            )
        if (irregular := matrix.any(axis=0) & self._doubts.irregular).any():
            raise DataError(
                f"There is no score test of {few(self._index[irregular])}, which is at a bound, a "
                "threshold or a jump. Leave it out."
            )
        if not is_regular_covariance(matrix @ matrix.T):
            raise DataError("Some of these hypotheses follow from the others. Test fewer.")
        test = LinearScoreTest(self._uncorrected.solution, self._solved.strata, matrix @ rows)
        statistic = test.statistic(constants)
        if np.isnan(statistic):
            raise ConvergenceError(
                f"Under the hypothesis on {few(names)}, the equation has no regular root, or its "
                "scores have a singular variance. Test fewer terms, or use wald_test."
            )
        facts = (
            ("Terms", ", ".join(names)),
            ("Tested against", "all hold, or are 0" if "=" in "".join(names) else "0"),
            ("Variance", f"robust, under the hypothesis; {len(self._solved.clusters):,} units"),
        )
        p_value = float(special.chdtrc(len(names), statistic))
        return TestResult("Score test", statistic, p_value, df=len(names), facts=facts)

    def _score_limits(self, position: int, z: float) -> list[float] | None:
        """None for a value that is profiled out."""
        (known, rows), solution = self._coefficients(), self._uncorrected.solution
        row = rows[position : position + 1]
        test = functools.partial(LinearScoreTest, solution, self._solved.strata, row)
        estimate, error = (row @ solution.theta).item(), self._sandwich[position]
        return score_limits(test, estimate, error, z) if known[position] else None


def _within_bound(position: int, floor: float, theta: Array, basis: Array, w: Array) -> Array:
    values = basis @ theta
    return jnp.where((np.arange(len(values)) == position) & (values <= floor), 0.0, values)


class BoundedFit(Fit):
    """A fit with a variance that its solver may take below 0, which users never see.

    At its bound the variance has no standard error, and the parameters after it no meaning.
    """

    def __init__(
        self,
        solved: SolvedEquation,
        parameters: Parameters,
        about: Description,
        position: int,
        floor: float = 0.0,
    ) -> None:
        """The variance is at `position`, if that is in theta. It is 0 unless above `floor`."""
        self._bound, names = bound(_within_bound, position, floor), parameters.names
        basis = np.eye(len(names)) if parameters.basis is None else parameters.basis
        exists = position < len(names)
        reported = (Quantity(self._bound, basis, len(names)), names) if exists else slice(None)
        super().__init__(solved, parameters, about, reported=reported)
        self._bounded_from = position if exists and self._value[position] == 0 else len(names)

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
        bounded = self._bound

        def within_bound(theta: jax.Array, data: PyTree, w: jax.Array) -> PyTree:
            return f(bounded(theta, jnp.eye(len(theta)), w), data, w)

        return super().derive(within_bound, ratio=ratio)
