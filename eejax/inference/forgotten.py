"""Refusing a function that leaves w out of a sum, or counts the units without it.

Many such sums are harmless, as in a bandwidth or an instrument. So each is given its weights, and
the function is refused only if that changes a standard error or an estimate by enough to matter.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from eejax.core.arrays import Array, NDArray, PyTree
from eejax.core.errors import DataError, few
from eejax.execution.programs import all_eqns
from eejax.fitting.solution import Solution
from eejax.fitting.system import System, Units, VectorFunction, centre, value_of
from eejax.tracing.mended import Mended, Mending
from eejax.tracing.origins import listed, origin
from eejax.tracing.parameters import Structure
from eejax.tracing.traced import Traced, runs_python, users_functions
from eejax.tracing.unweighted import Unweighted

# A standard error may be off by a twentieth, or by about twice its own sampling error.
TOLERANCE, SAMPLING_ERRORS = 0.05, 1.5
LARGEST_SHIFT = 0.5  # of an estimate, in standard errors
MOST_VALUES = 12  # of a derived quantity that are tried
OF_CELLS = ("['time']", "['stratum']", ".width")  # beside risk sets, these are not by unit
HOLD = "jax.lax.stop_gradient"


def unweighted(
    function: Traced, theta: PyTree, data: PyTree, known: Sequence[Any] = ()
) -> Unweighted:
    leaves = {jax.tree_util.keystr(at): x for at, x in jax.tree.flatten_with_path(data)[0]}
    cells = OF_CELLS if any(path.endswith(".width") for path in leaves) else ()
    arrays = [None if path.endswith(cells) else x for path, x in leaves.items()]
    return Unweighted(function.jaxpr, len(jax.tree.leaves(theta)), arrays, known)


class Judged(NamedTuple):
    """A function at the fit, and how the estimates follow from it."""

    subject: str
    names: Sequence[str]  # of the estimates
    function: Traced
    found: Unweighted
    on_vector: Callable[[Any], VectorFunction]  # given the function, or one in its place
    theta: PyTree
    vector: NDArray  # theta, as `on_vector` takes it
    data: PyTree
    units: Units
    # From its Jacobian and its centred scores: the estimates' influences, and their slopes in it.
    influence: Callable[[NDArray, NDArray], tuple[NDArray, NDArray]]
    solution: Solution | None = None  # if the function is the equation that it solves


class _Trial:
    def __init__(self, judged: Judged) -> None:
        self.judged, self.found, self.units = judged, judged.found, judged.units
        steps = [self.found.flat.steps[x.step] for x in (*self.found.sums, *self.found.counts)]
        # Equal programs may have their steps in another order.
        key = tuple(self.found.sums), tuple(origin(x.written)[:2] for x in steps)
        tree = jax.tree.structure(judged.function.output)
        weight = self.units.weight[: self.found.units]
        self.as_written = Mending(
            data=jax.tree.leaves(judged.data),
            slope=1 / np.where(weight > 0, weight, np.inf),
            level=1.0 * (weight == 0),
            sums=np.zeros(len(self.found.sums)),
            counts=np.ones(len(self.found.counts)),
        )
        mended: Callable[..., PyTree] = Mended((judged.function, key), self.found, tree)
        if runs_python(judged.function) or any(
            x.primitive.name in ("while", "custom_vjp_call")
            for x in all_eqns(judged.function.jaxpr)
        ):  # it may have only one mode of differentiation
            mended = Traced(mended, judged.theta, self.as_written, weight)
        self.function = judged.on_vector(mended)
        self.vector = judged.vector

    def value(self, weight: NDArray, **changes: Any) -> NDArray:
        given, units = self.as_written._replace(**changes), self.units._replace(weight=weight)
        return np.asarray(value_of(self.function, self.vector, given, units))

    def derivatives(self, factor: float = 1.0, **changes: Any) -> tuple[NDArray, ...]:
        units = self.units._replace(weight=factor * self.units.weight)
        system = System(self.function, self.as_written._replace(**changes), units)
        return system.derivatives(self.vector)

    @functools.cached_property
    def reported(self) -> tuple[NDArray, ...]:
        if (solution := self.judged.solution) is None or solution.policy.secant:
            return self.derivatives()
        return np.zeros(len(self.vector)), solution.jacobian, solution.scores.T

    def harm(self, scores: NDArray, value: NDArray, how: str, leeway: int = 1) -> str:
        """What is wrong with the estimates, if these are the right scores and value."""
        before, jacobian, own = self.reported
        influence, slopes = self.judged.influence(jacobian, centre(own, self.units)[0])
        mended = self.judged.influence(jacobian, centre(scores, self.units)[0])[0]
        errors, right = np.linalg.norm(influence, axis=1), np.linalg.norm(mended, axis=1)
        shift = slopes @ (value - before)
        tolerance = leeway * max(TOLERANCE, SAMPLING_ERRORS / np.sqrt(self.units.counted().sum()))
        larger, rounding = np.maximum(errors, right), 1e-9 * np.abs(slopes) @ np.abs(before)
        wrong = np.abs(errors - right) > tolerance * larger + rounding
        moved = np.abs(shift) > LARGEST_SHIFT * larger + rounding
        gap = np.abs(influence @ influence.T - mended @ mended.T)
        related = (gap > 3 * tolerance * np.outer(larger + rounding, larger + rounding)).any(axis=1)
        if not (blamed := np.flatnonzero(wrong | moved if (wrong | moved).any() else related)).size:
            return ""
        first, names = blamed[0], [self.judged.names[int(k)] for k in blamed]
        effect = f"has a standard error of {errors[first]:.3g} in place of about {right[first]:.3g}"
        if moved[first]:
            effect = f"is off by about {abs(shift[first]):.3g}"
        elif not wrong[first]:
            effect = "has the wrong covariance with the others"
        return f"{self.judged.subject} for {few(names, 10)} {how}, so {names[0]!r} {effect}."

    def leaking(self) -> NDArray:
        """The sums through which a cluster of weight 0 has an effect: not those within one."""
        count, units = len(self.found.sums), self.units
        if runs_python(self.judged.function):  # which is shown no made-up weights
            return np.ones(count)
        kept = np.random.default_rng(0).random(len(units.present)) < 0.7
        weight = np.asarray(units.spread(kept))
        level = 1 + (weight[: self.found.units] == 0) * 0.5
        usual, *others = (
            self.value(weight, slope=0 * level, level=level, sums=sums)
            for sums in np.eye(count + 1, count, -1)
        )
        if not np.isfinite(usual).all():  # as by 0 / 0 in an empty risk set
            return np.ones(count)
        return 1.0 * (np.abs(np.array(others) - usual) > 1e-7 * np.abs(usual)).any(axis=1)

    def harm_of_sums(self, sums: NDArray) -> str:
        value, _, scores = self.derivatives(sums=sums)
        weight = self.units.weight[: self.found.units]
        # A column may well be made from the sample as it is, and taken as given.
        amounts = sums * [x.step not in self.found.columns for x in self.found.sums]
        if (weight != 1).any():
            value = self.value(self.units.weight, slope=0 * weight, level=weight, sums=amounts)
        how = "reads the data but does not use w in a sum over units"
        return self.harm(scores, value, how, 1 if amounts.any() else 2)

    def require_weighted_sums(self) -> None:
        if self.units.cluster is None and not self.harm_of_sums(np.ones(len(self.found.sums))):
            return
        leaking = self.leaking()
        if not leaking.any() or not (harm := self.harm_of_sums(leaking)):
            return
        alone = [k for k in np.flatnonzero(leaking) if self.harm_of_sums(np.eye(len(leaking))[k])]
        steps = [self.found.sums[k].step for k in alone or np.flatnonzero(leaking)]
        raise DataError(
            f"{harm} Weight it: a sum is `w @ x`, a mean is `w @ x / w.sum()`, and a quantile "
            "needs an equation of its own. If those rows are meant as known constants, read them "
            f"as `{HOLD}(x)`.{listed([self.found.flat.steps[k].written for k in steps])}"
        )

    def require_weighted_counts(self, sizes: NDArray) -> None:
        """A count stands for the sum of w if the value stays when both grow alike."""
        (value, jacobian, scores), weight = self.derivatives(), self.units.weight
        growth, count = 1 + 1e-4, len(self.found.counts)
        change = np.abs(self.value(growth * weight) - value)
        open_to_it = change > 1e-8 * np.linalg.norm(scores, axis=1)
        if self.judged.solution is not None:  # a penalty adds to the curvature of the sums
            inside = np.diag(self.derivatives(2.0)[1] - jacobian)
            open_to_it &= inside * (np.diag(jacobian) - inside) <= 1e-9 * np.diag(jacobian) ** 2
        rows, lines = np.zeros(len(value), bool), []
        for chosen in (*np.eye(count), np.ones(count)):
            together = np.abs(self.value(growth * weight, counts=growth**chosen) - value)
            if (new := open_to_it & (together < 0.1 * change) & ~rows).any():
                rows |= new
                lines += [self.found.counts[k].step for k in np.flatnonzero(chosen)]
        right = scores - np.outer(rows * scores.sum(axis=1), sizes / sizes.sum())
        scaled = self.value(weight * self.found.units / weight.sum())
        how = "takes the number of units for the sum of their weights"
        if harm := self.harm(right, np.where(rows, scaled, value), how):
            raise DataError(
                f"{harm} They differ with weights or unequal clusters. Write `w.sum()` for len(w), "
                "and `w @ x / w.sum()` for a mean. If it is meant as a known number, write it as "
                f"`{HOLD}(float(n))`.{listed([self.found.flat.steps[k].written for k in lines])}"
            )


def unweighted_lines(judged: Judged) -> str | None:
    """Those of the sums through which a unit of weight 0 has an effect, however small."""
    sums = judged.found.sums
    if not sums or not (leaking := _Trial(judged).leaking()).any():
        return None
    return listed([judged.found.flat.steps[sums[k].step].written for k in np.flatnonzero(leaking)])


def require_weights(judged: Judged, *, scale_free: bool = False) -> None:
    found, units = judged.found, judged.units
    counts = bool(found.counts) and not scale_free
    if counts:
        sizes = units.weight
        if units.cluster is not None:
            sizes = np.bincount(units.cluster, sizes, len(units.present))
        # With equal sizes the sum of w is the same in every sample, and centring allows for that.
        counts = np.ptp(sizes[sizes > 0]) > 0 or sizes.sum() != found.units
    if found.sums or counts:
        trial = _Trial(judged)
        if found.sums:
            trial.require_weighted_sums()
        if counts:
            trial.require_weighted_counts(sizes)


@dataclasses.dataclass(frozen=True)
class _Some:
    function: Callable[..., PyTree]
    theta: Structure
    output: Structure
    units: int
    positions: tuple[int, ...]

    def __call__(self, vector: Array, data: PyTree, w: Array) -> Array:
        result = self.function(self.theta.unflatten(vector), data, w[: self.units])
        return self.output.flatten(result)[np.array(self.positions)]


def require_weights_in_derived(
    function: Traced, theta: PyTree, data: PyTree, solution: Solution, basis: NDArray
) -> None:
    """`basis` takes the solution's vector to theta. Values for each unit are not judged."""
    structure, output = Structure.of(theta), Structure.of(function.output)
    fitted = users_functions(solution.system.equation)
    found = unweighted(function, theta, data, [x for part in fitted for x in part.jaxpr.consts])
    # A covariate that the fit standardised may be scaled back by the same constants.
    if found.sums and any(unweighted(x, theta, data).standardises for x in fitted):
        found.sums = [x for x in found.sums if not x.fixed]
    pairs = zip(output.shapes, found.flat.results, strict=True)
    whole = [np.full(shape, not found.is_by_unit(place)) for shape, place in pairs]
    positions = np.flatnonzero(output.on_host(jax.tree.unflatten(output.tree, whole)))
    if not positions.size or not (found.sums or found.counts):
        return
    positions = positions[np.unique(np.linspace(0, positions.size - 1, MOST_VALUES).astype(int))]

    def influence(jacobian: NDArray, scores: NDArray) -> tuple[NDArray, NDArray]:
        return jacobian @ basis @ solution.influence.T + scores, np.eye(len(scores))

    def on_vector(own: Callable[..., PyTree]) -> VectorFunction:
        return _Some(own, structure, output, found.units, tuple(positions.tolist()))

    names, vector = np.array(output.names("value"))[positions].tolist(), structure.on_host(theta)
    units = solution.system.units
    at_fit = theta, vector, data, units
    require_weights(Judged("The function", names, function, found, on_vector, *at_fit, influence))
