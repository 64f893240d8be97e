"""Iterated and two-step GMM, for more equations than parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eejax.data.tables.arguments import ColumnSpec
from eejax.engine.checks import check, judged_at
from eejax.engine.problem import Problem, read_problem
from eejax.engine.solve import solve_problem
from eejax.equations.compose import Equation
from eejax.inference.leverage import joint_freedom
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.results.fit import Fit, Parameters
from eejax.results.hypotheses import TestResult, referred_to_f
from eejax.results.report import Facts
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import ConvergenceError, DataError
from eejax.solvers import Newton, Optax, Secant, solving
from eejax.solvers.by_newton import ByNewton
from eejax.solvers.matrices import is_regular_covariance, unit_diagonal
from eejax.solvers.nearby import faults
from eejax.solvers.solution import Part
from eejax.solvers.system import System, Units, VectorFunction, centre, value_of
from eejax.tracing.parameters import OnVector, Structure

MINIMISING_STEPS = 100  # of Gauss-Newton, at most
REWEIGHTINGS = 200  # in iterated GMM, at most
AT_KINK = 0.2  # the share of the moments' length that their slope could still take off
SETTLED = 1e-8  # a change of the moments in one of those, in their standard deviations
FLOOR = 1e-10  # of the moments' variance
NO_JUMPS = (
    "gmm needs the moments' derivatives, which miss jumps. Replace each indicator of theta by "
    "ee.equations.smoothed_indicator, or keep one moment for each parameter and use ee.solve."
)


class _Moments(NamedTuple):
    """The data of GMM's equations."""

    data: PyTree
    units: Units
    metric: NDArray  # (moments, moments) the first step's weight matrix
    shift: NDArray  # (moments,) what recentring takes off for each unit of weight
    floor: NDArray  # (moments, moments) keeps their variance regular in a resample that loses one


@dataclasses.dataclass(frozen=True)
class _Steps:
    """The estimating equations that GMM makes from a user's moments."""

    moments: VectorFunction
    centre_variance: bool

    def centred(self, theta: Array, given: _Moments, w: Array) -> Array:
        return self.moments(theta, given.data, w) - w.sum() * given.shift

    def variance(self, theta: Array, given: _Moments, w: Array) -> Array:
        """Of the moments, when each cluster counts as often as w says."""
        units, copies = given.units, given.units.copies(w)

        def scores_at(multipliers: Array) -> Array:
            return self.centred(theta, given, units.spread(multipliers))

        scores = jax.jacrev(scores_at)(copies).T
        if self.centre_variance:
            whole = jax.grad(lambda multipliers: units.spread(multipliers).sum())(copies)
            scores -= jnp.outer(whole, copies @ scores / w.sum())
        return (scores.T * copies) @ scores

    def gradient(self, theta: Array, given: _Moments, w: Array, metric: Array) -> Array:
        """G' W g, which is zero where g' W g is least."""
        value, pullback = jax.vjp(lambda point: self.centred(point, given, w), theta)
        return -pullback(metric @ value)[0]

    def one(self, theta: Array, given: _Moments, w: Array) -> Array:
        return self.gradient(theta, given, w, given.metric)

    def both(self, thetas: Array, given: _Moments, w: Array) -> Array:
        second, first = jnp.split(thetas, 2)
        metric = jnp.linalg.inv(self.variance(first, given, w) + given.floor)
        return jnp.concatenate([self.gradient(second, given, w, metric), self.one(first, given, w)])

    def combined(self, theta: Array, data: tuple[_Moments, Array], w: Array) -> Array:
        """The moments in the fixed combinations G' W that the estimate sets to zero."""
        return data[1] @ self.centred(theta, data[0], w)


@dataclasses.dataclass(frozen=True)
class _Equation:
    """A method of `_Steps`. Unlike bound methods, equal ones share compiled programs."""

    steps: _Steps
    method: Callable[..., Array]

    def __call__(self, theta: Array, data: PyTree, w: Array) -> Array:
        return self.method(self.steps, theta, data, w)


@compiled(static=1)
def _variance(steps: _Steps, theta: Array, given: _Moments) -> Array:
    return steps.variance(theta, given, given.units.weight)


@compiled(static=1)
def _descend(steps: _Steps, start: Array, given: _Moments) -> Array:
    """Gauss-Newton on g' W g. Newton on its gradient alone could stop at a maximum."""
    root = jnp.linalg.cholesky(given.metric).T

    def residuals(theta: Array) -> Array:
        return root @ steps.centred(theta, given, given.units.weight)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        theta, damping, count = state
        value, jacobian = residuals(theta), jax.jacfwd(residuals)(theta)
        scale = jnp.where(jacobian.any(axis=0), jnp.linalg.norm(jacobian, axis=0), 1.0)
        trial = theta - damping * jnp.linalg.lstsq(jacobian / scale, value)[0] / scale
        gain = 1 - jnp.sum(residuals(trial) ** 2) / jnp.sum(value**2)
        count = jnp.where(jnp.abs(gain) < 1e-9, MINIMISING_STEPS, count + 1)
        return jnp.where(gain > 0, trial, theta), jnp.where(gain > 0, 1.0, damping / 2), count

    initial: tuple[Array, Array, Array] = (start, jnp.ones(()), jnp.zeros((), int))
    return jax.lax.while_loop(lambda state: state[2] < MINIMISING_STEPS, advance, initial)[0]


_solve_unreported = functools.partial(solving.solve, reported=False)


class GMMFit(Fit):
    """The result of `gmm`."""

    # The statistic, the number of surplus moments, and the degrees of freedom of their variance.
    _hansen: tuple[float, int, float]

    @property
    def j_test(self) -> TestResult:
        """Hansen's test of the surplus equations.

        The p-value allows for the noise in their variance, as `wald_test` does. After
        `corrected("none")` it is from chi-squared.
        """
        statistic, surplus, freedom = self._hansen
        facts, p_value = self._description.facts, np.nan
        if surplus:
            freedom = np.inf if self._solved.correction == "none" else freedom
            scaled = statistic * (1 - (surplus - 1) / freedom)
            p_value = referred_to_f(scaled, surplus, freedom - surplus + 1)[0]
            words = f"Hotelling's T^2 on {freedom:.1f} estimated degrees of freedom"
            facts = (*facts, ("Reference", "chi-squared" if np.isinf(freedom) else words))
        return TestResult("Hansen's J test", statistic, p_value, df=surplus, facts=facts)

    def _how(self) -> Facts:
        test = self.j_test
        words = f"{test.statistic:.4g} on {test.df} degrees of freedom, p = {test.p_value:.4f}"
        return ("Hansen's J", words), *super()._how()


def gmm(
    moments: Equation,
    data: PyTree,
    init: PyTree,
    *,
    units: int | None = None,
    cluster: ColumnSpec | None = None,
    weights: ColumnSpec | None = None,
    weight_matrix: ArrayLike | None = None,
    centred: bool = True,
    solver: Newton | Optax | None = None,
) -> GMMFit:
    """Iterated GMM: minimise g' W g, where W = S^-1 is the moments' inverse variance there.

    It does not depend on the units of a moment or a parameter. The covariance is (G' S^-1 G)^-1.
    `bootstrap` takes two steps on moments recentred at the estimate (Hall and Horowitz), and
    `j_test` is Hansen's test.

    Args:
        moments: Like the equation of `solve`, but with at least as many values as parameters.
        data, init, units, cluster, weights, solver: As in `solve`.
        weight_matrix: For two-step GMM instead, W in the first step.
        centred: Take S about the moments' mean, not about zero.

    Example:
        >>> iv = ee.equations.instrumental("y", [1, "x"], instruments=[1, "x", "a"])
        >>> ee.gmm(iv, sample, np.zeros(2)).j_test.df
        1
    """
    if isinstance(weights, Estimate):
        raise DataError(
            "gmm takes no estimated weights, since its own weight matrix would ignore their "
            "uncertainty. Add the equations of the weights' model to the moments instead."
        )
    if isinstance(solver, Secant):
        raise DataError(f"gmm takes no Secant: leave out solver=. {NO_JUMPS}")
    problem = read_problem(moments, data, init, units, cluster, weights)
    output, count = Structure.of(problem.equation.output), len(problem.start)
    if output.size < count:
        raise DataError(
            f"There are {output.size} equations for {count} parameters: too few. Add some."
        )
    metric = np.eye(output.size) if weight_matrix is None else np.asarray(weight_matrix, np.float64)
    if metric.shape != (output.size,) * 2 or not is_regular_covariance(metric):
        raise DataError(f"weight_matrix must be positive definite, {output.size} by {output.size}.")
    steps = _Steps(OnVector(problem.equation, problem.structure, output), bool(centred))
    given = _Moments(
        data=problem.data,
        units=problem.units,
        metric=metric,
        shift=np.zeros(output.size),
        floor=0 * metric,
    )
    if weight_matrix is None:
        problem, given = _iterated(problem, steps, given)
    first = _minimise(problem, steps, given, solver)
    if (inverse := _inverse_variance(steps, first, given)) is None:
        raise DataError(
            "The variance of the moments is singular: some are redundant, or there are fewer "
            "clusters than moments. Remove some."
        )
    efficient = given._replace(metric=inverse)
    theta = _minimise(problem._replace(start=first, unusable=[]), steps, efficient, solver)
    value, slope, scores = System(steps.moments, problem.data, problem.units).derivatives(theta)
    sensitivity = functools.partial(_sensitivity, inverse)
    check(judged_at(problem, lambda x: OnVector(x, problem.structure, output), theta, sensitivity))

    # Recentred, the moments are zero at the estimate. The engine's sandwich for both steps is then
    # the usual GMM covariance, and its bootstrap is the one that GMM needs.
    recentred = given._replace(
        shift=value / problem.units.weight.sum(),
        floor=FLOOR * np.asarray(_variance(steps, theta, given)),
    )
    names = [*problem.names, *(f"first step: {name}" for name in problem.names)]
    start = np.tile(theta, 2)
    twice = problem._replace(start=start, structure=Structure.of(start), names=names, unusable=[])
    system = System(_Equation(steps, _Steps.both), recentred, problem.units)
    solution = solve_problem(twice, system, None, _solve_unreported)
    # Leverage is a share of a sum over clusters, and G' W g is a product of three such sums.
    combined = _Equation(steps, _Steps.combined)
    plain = System(combined, (recentred, -slope.T @ inverse), problem.units)
    stage = Part(solving.solve(plain, ByNewton((theta,)))[0])
    solution = dataclasses.replace(solution, stages=(stage,))
    if problem.equation.is_piecewise:
        values = System(steps.moments, problem.data, problem.units)
        if faults(values, theta, solution.influence[:, :count]).jumps.any():
            raise DataError(NO_JUMPS)
    facts = (
        ("Units", f"{np.count_nonzero(problem.units.weight):,}"),
        ("Equations", f"{output.size} for {count} parameters"),
    )
    parameters = Parameters(problem.structure, problem.names, basis=np.eye(count, 2 * count))
    fit = GMMFit(
        dataclasses.replace(problem.solved(solution), parameters=count),
        parameters,
        Description("Iterated GMM" if weight_matrix is None else "Two-step GMM", facts),
        given=problem.given,
    )
    freedom = _freedom_of_surplus(slope, scores, efficient) if centred else np.inf
    fit._hansen = float(value @ inverse @ value), output.size - count, freedom
    return fit


def _sensitivity(metric: NDArray, slope: NDArray) -> NDArray:
    """The derivative of the estimate in the moments, under this weight matrix."""
    return -np.linalg.solve(slope.T @ metric @ slope, slope.T @ metric)


def _freedom_of_surplus(slope: NDArray, scores: NDArray, given: _Moments) -> float:
    """From the clusters' scores on the combinations of moments that no parameter moves."""
    root = np.linalg.cholesky(given.metric).T
    surplus = np.linalg.qr(root @ slope, "complete")[0][:, slope.shape[1] :].T @ root
    return joint_freedom((surplus @ centre(scores, given.units)[0]).T) if len(surplus) else np.inf


def _inverse_variance(steps: _Steps, theta: NDArray, given: _Moments) -> NDArray | None:
    """None if the variance is singular. It is inverted as a correlation, so units do not matter."""
    variance = np.asarray(_variance(steps, theta, given))
    if not is_regular_covariance(variance):
        return None
    correlation, scale = unit_diagonal(variance)
    inverse = np.linalg.inv(correlation)
    return (inverse + inverse.T) / 2 * np.outer(scale, scale)


@np.errstate(all="ignore")
def _iterated(problem: Problem, steps: _Steps, given: _Moments) -> tuple[Problem, _Moments]:
    """With the start and the weights that reproduce each other. Any fixed weights have units."""

    def moments(theta: NDArray) -> NDArray:
        return np.asarray(value_of(steps.moments, theta, problem.data, problem.units))

    theta = problem.start
    # At a poor start the moments may be all but collinear, so at first they are only scaled.
    variances = np.asarray(_variance(steps, theta, given)).diagonal()
    usable = np.isfinite(variances) & (variances > 0)
    metric: NDArray | None = np.diag(1 / np.where(usable, variances, 1.0))
    for count in range(REWEIGHTINGS):
        if metric is None:  # the checked steps will say why
            break
        given, last = given._replace(metric=metric), theta
        theta = np.asarray(_descend(steps, theta, given))
        change = moments(theta) - moments(last)
        if count and not change @ metric @ change > SETTLED**2:
            break
        metric = _inverse_variance(steps, theta, given)
    return problem._replace(start=theta), given


def _minimise(
    problem: Problem, steps: _Steps, given: _Moments, solver: Newton | Optax | None
) -> NDArray:
    """Gauss-Newton leads, and the engine finishes and says what is wrong if it cannot."""
    start = np.asarray(_descend(steps, problem.start, given))
    system = System(_Equation(steps, _Steps.one), given, problem.units)
    try:
        return solve_problem(problem._replace(start=start), system, solver, _solve_unreported).theta
    except ConvergenceError as error:
        if not problem.equation.is_piecewise:
            raise
        if _is_at_kink(problem, steps, given, start):
            return start
        raise ConvergenceError(f"{error} {NO_JUMPS}") from None


def _is_at_kink(problem: Problem, steps: _Steps, given: _Moments, theta: NDArray) -> bool:
    """Whether g' W g is least there, though its gradient only jumps through zero."""
    value, slope, _ = System(steps.moments, problem.data, problem.units).derivatives(theta)
    root = np.linalg.cholesky(given.metric).T
    value, slope = root @ value, root @ slope
    if not np.isfinite(value).all() or not is_regular_covariance(slope.T @ slope):
        return False
    return bool(np.linalg.norm(value @ np.linalg.qr(slope)[0]) < AT_KINK * np.linalg.norm(value))
