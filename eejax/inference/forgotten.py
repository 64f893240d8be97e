"""Refusing a function that leaves w out of a sum, or counts the units without it.

Many such sums are harmless, as in a bandwidth or an instrument. So each is given its weights, and
the function is refused only if that changes a standard error or an estimate by enough to matter.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled
from eejax.runtime.errors import DataError, few
from eejax.runtime.programs import all_eqns
from eejax.solvers.differences import is_differenced
from eejax.solvers.solution import Solution
from eejax.solvers.system import System, Units, VectorFunction, centre, value_of
from eejax.tracing.flat import Step
from eejax.tracing.mended import Mended, Mending
from eejax.tracing.modes import ONE_MODE
from eejax.tracing.origins import origin
from eejax.tracing.parameters import Structure
from eejax.tracing.traced import Traced, runs_python, users_functions
from eejax.tracing.unweighted import Unweighted

# A standard error may be off by a twentieth, or by about twice its own sampling error.
TOLERANCE, SAMPLING_ERRORS = 0.05, 1.5
LARGEST_SHIFT = 0.5  # of an estimate, in standard errors
GLANCES = 4  # random changes of the weights, which show that most harmless sums are so
DIRECTIONS = 32  # at most so many more, for a sum that reaches a comparison
MOVE = 0.95  # of a weight of 1, which stays positive
REACH = 2.0  # times that, so that more units cross a cut, and their own noise raises no alarm
MOST_VALUES = 12  # of a derived quantity that are tried
OF_CELLS = ("['time']", "['stratum']", ".width")  # beside risk sets, these are not by unit
HOLD = "jax.lax.stop_gradient"


def unweighted(
    function: Traced, theta: PyTree, data: PyTree, known: Sequence[Any] = ()
) -> Unweighted:
    """The suspect sums of a user's function. `known` are further arrays of the units' data."""
    leaves = {jax.tree_util.keystr(at): x for at, x in jax.tree.flatten_with_path(data)[0]}
    cells = OF_CELLS if any(path.endswith(".width") for path in leaves) else ()
    arrays = [None if path.endswith(cells) else x for path, x in leaves.items()]
    return Unweighted(function.jaxpr, len(jax.tree.leaves(theta)), arrays, known)


def _lines(steps: Sequence[Step]) -> str:
    """The first few of their lines in the user's source, for the end of a message."""
    return "".join(list(dict.fromkeys(origin(step.written).shown for step in steps))[:3])


@compiled(static=1)
def _at_level(mended: VectorFunction, level: Array, at: Array, given: Mending, w: Array) -> PyTree:
    return [mended(at, given._replace(level=level), w)]


@dataclasses.dataclass
class Judged:
    """A function at the fit, and the trials that show whether its missing weights matter."""

    subject: str
    names: Sequence[str]  # of the estimates
    written: Traced
    found: Unweighted
    on_vector: Callable[[Any], VectorFunction]  # given the function, or one in its place
    theta: PyTree
    vector: NDArray  # theta, as `on_vector` takes it
    data: PyTree
    units: Units
    # From its Jacobian and its centred scores: the estimates' influences, and their slopes in it.
    influence_of: Callable[[NDArray, NDArray], tuple[NDArray, NDArray]]
    solution: Solution | None = None  # if the function is the equation that it solves

    @functools.cached_property
    def as_written(self) -> Mending:
        """The data under which the mended function is the user's own. Each trial changes some."""
        weight = self.units.weight[: self.found.units]
        return Mending(
            data=jax.tree.leaves(self.data),
            slope=1 / np.where(weight > 0, weight, np.inf),
            level=1.0 * (weight == 0),
            sums=np.zeros(len(self.found.sums)),
            spared=np.zeros(len(self.found.sums)),
            counts=np.ones(len(self.found.counts)),
            extremes=np.array(False),
        )

    @functools.cached_property
    def mended(self) -> VectorFunction:
        found, written = self.found, self.written
        steps = [x.step for x in found.sums] + [x.step for x in found.counts] + found.extremes
        # Equal programs may have their steps in another order.
        lines = (origin(step.written)[:2] for step in steps)
        key = (written, *found.sums, *found.extremes, *found.interactions, *lines)
        mended: Callable[..., PyTree] = Mended(key, found, jax.tree.structure(written.output))
        one_mode = any(x.primitive.name in ONE_MODE for x in all_eqns(written.jaxpr))
        if one_mode or runs_python(written):
            mended = Traced(mended, self.theta, self.as_written, self.units.weight[: found.units])
        return self.on_vector(mended)

    def by_level(self, weight: NDArray, **changes: Any) -> Callable[[NDArray], NDArray]:
        """The value as a function of the level, whose calls share the rest of the work."""
        others = self.vector, self.as_written._replace(**changes), weight
        of_level = _at_level.program(self.mended, self.as_written.level, *others).holding(*others)
        return lambda level: of_level(level)(0)

    def value(self, weight: NDArray, **changes: Any) -> NDArray:
        return self.by_level(weight, **changes)(changes.get("level", self.as_written.level))

    def response(self, **changes: Any) -> Callable[[NDArray], NDArray]:
        """How the value changes when the clusters' weights move in the mended sums alone."""
        cluster, ones = self.units.cluster, np.ones(self.found.units)
        of_level = self.by_level(self.units.weight, slope=0 * ones, **changes)
        usual = of_level(ones)
        return lambda x: of_level(1 + (x if cluster is None else x[cluster])[: len(ones)]) - usual

    def derivatives(self, factor: float = 1.0, /, **changes: Any) -> tuple[NDArray, ...]:
        units = self.units._replace(weight=factor * self.units.weight)
        system = System(self.mended, self.as_written._replace(**changes), units)
        return system.derivatives(self.vector)

    @functools.cached_property
    def reported(self) -> tuple[NDArray, ...]:
        """The value, the Jacobian and the scores of the function as it is written."""
        if (solution := self.solution) is None or is_differenced(solution.system.equation):
            return self.derivatives()
        return np.zeros(len(self.vector)), solution.jacobian, solution.scores.T

    @functools.cached_property
    def influence(self) -> tuple[NDArray, NDArray]:
        """As reported, with the slopes of the estimates in the value."""
        return self.influence_of(self.reported[1], centre(self.reported[2], self.units)[0])

    def harm(self, how: str, *versions: tuple[NDArray, NDArray], leeway: Any = (1, 1)) -> str:
        """By every version of the right scores and value. `leeway`: if too small, too large."""
        (before, jacobian, _), (influence, slopes) = self.reported, self.influence
        errors, rounding = np.linalg.norm(influence, axis=1), 1e-9 * np.abs(slopes) @ np.abs(before)
        tolerance = max(TOLERANCE, SAMPLING_ERRORS / np.sqrt(self.units.counted().sum()))
        under, over = np.multiply(leeway, tolerance)
        wrong, moved, related = np.ones((3, len(errors)), bool)
        for scores, value in versions:
            mended = self.influence_of(jacobian, centre(scores, self.units)[0])[0]
            right, shift = np.linalg.norm(mended, axis=1), slopes @ (value - before)
            larger, gap = np.maximum(errors, right), influence @ influence.T - mended @ mended.T
            wrong &= (
                np.abs(errors - right) > np.where(errors > right, over, under) * larger + rounding
            )
            moved &= np.abs(shift) > LARGEST_SHIFT * larger + rounding
            related &= (np.abs(gap) > 3 * over * np.outer(*[larger + rounding] * 2)).any(axis=1)
        if not (blamed := np.flatnonzero(wrong | moved if (wrong | moved).any() else related)).size:
            return ""
        first, names = blamed[0], [self.names[int(k)] for k in blamed]
        effect = f"has a standard error of {errors[first]:.3g} in place of about {right[first]:.3g}"
        if moved[first]:
            effect = f"is off by about {abs(shift[first]):.3g}"
        elif not wrong[first]:
            effect = "has the wrong covariance with the others"
        return f"{self.subject} for {few(names, 10)} {how}, so {names[0]!r} {effect}."

    def leaking(self) -> NDArray:
        """The sums through which a cluster of weight 0 has an effect: not those within one."""
        if runs_python(self.written):  # which is shown no made-up weights
            return np.ones(len(self.found.sums))
        rng = np.random.default_rng(0)
        # A cut or a quantile must move far enough to pass some unit.
        sorts = any(x.name == "sort" for x in self.found.flat.steps)
        extras = (0.5, 3, 3, 10, 10, 30) if self.found.cut or sorts else (0.5,)
        return np.max([self._leaking(rng, extra) for extra in extras], axis=0)

    def _leaking(self, rng: np.random.Generator, extra: float) -> NDArray:
        count, units = len(self.found.sums), self.units
        weight = np.asarray(units.spread(rng.random(len(units.present)) < 0.7))
        level = 1.0 + (weight[: self.found.units] == 0) * extra
        usual, *others = (
            self.value(weight, slope=0 * level, level=level, sums=sums)
            for sums in np.eye(count + 1, count, -1)
        )
        if not np.isfinite(usual).all():  # as by 0 / 0 in an empty risk set
            return np.ones(count)
        return 1.0 * (np.abs(np.array(others) - usual) > 1e-7 * np.abs(usual)).any(axis=1)

    def share(self, changes: list[Callable[[NDArray], NDArray]]) -> float:
        """About the most that some sums add to an influence, relative to it. It bounds the harm."""
        (influence, slopes), counted = self.influence, self.units.counted()
        signs = np.random.default_rng(0).integers(2, size=(GLANCES, len(counted)), dtype=np.int8)
        shifts = [[slopes @ f(MOVE * counted * (2 * x - 1)) for x in signs] for f in changes]
        missed = np.sqrt(np.mean(np.square(shifts), axis=1)).min(axis=0) / MOVE
        errors = np.maximum(np.linalg.norm(influence, axis=1), missed)
        return np.nan_to_num(missed / np.where(errors == 0, 1, errors), nan=1).max()

    def missed_scores(self, change: Callable[..., NDArray], linear: NDArray, tries: int) -> NDArray:
        """What finite changes of the weights in some sums add to their derivative, `linear`.

        The part along the estimates' influences is measured. The rest is sampled along random
        directions, which gives its variance but not its place.
        """
        count = (counted := self.units.counted()).sum()
        known = np.vstack([counted, np.nan_to_num(self.influence[0])])[:, counted]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (tries, count))
        basis = np.zeros((min(count, len(known) + tries), len(counted)))
        basis[:, counted] = np.linalg.qr(np.vstack([known, signs]).T)[0].T
        along, others = basis[: len(known)], basis[len(known) :]

        def slopes(directions: NDArray, size: float, reach: float, linear: NDArray) -> NDArray:
            """To each side, as (2, values, directions), beyond those that are known."""
            moves = reach * np.clip(size * np.sqrt(count) * directions, -MOVE, MOVE)
            found = np.array([[change(x) - linear @ x for x in side] for side in (moves, -moves)])
            found = np.nan_to_num(found, posinf=0, neginf=0).transpose(0, 2, 1)
            return found / np.sum(moves * directions, axis=1) * np.array([1, -1])[:, None, None]

        missed = slopes(along, 0.3, 1.0, linear).mean(axis=0) @ along
        if len(others):
            # Other units cross a cut on each side, so their own noise drops out of the product.
            up, down = slopes(
                others, 1.0, REACH if self.found.cut_overall else 1.0, linear + missed
            )
            variance = np.maximum(np.mean(up * down, axis=1), 0) * (count - len(known))
            size = np.linalg.norm(up + down, axis=1)
            scale = np.sqrt(variance) / np.where(size > 0, size, 1)
            missed += scale[:, None] * (up + down) @ others
        return missed

    def harm_of_sums(self, sums: NDArray) -> str:
        """A mean that centres a covariate must do harm through an interaction, and also in all."""
        found, weight, (value, _, own) = self.found, self.units.weight, self.reported
        kinds = found.centres, found.cut, found.columns, {x.step for x in found.sums if x.ranks}
        centres, cut, columns, ranks = (sums * [x.step in y for x in found.sums] for y in kinds)
        versions = [{"sums": sums, "spared": x} for x in (centres, 0 * sums)[: 1 + centres.any()]]
        # A callback is shown no made-up weights.
        changes = [self.response(**x) for x in versions if not runs_python(self.written)]
        share, level, right = self.share(changes) if changes else 1, weight[: found.units], []
        if share <= TOLERANCE and (level == 1).all():
            return ""
        for k, version in enumerate(versions):
            finite = bool(changes) and cut.any()
            smooth = share > TOLERANCE and not (finite and (cut == sums).all())
            scores = self.derivatives(**version)[2] if smooth else own
            if finite and share > TOLERANCE:
                tries = int(np.clip(2 * share * DIRECTIONS, GLANCES, DIRECTIONS))
                scores = scores + self.missed_scores(changes[k], scores - own, tries)
            if (level != 1).any():  # a column may well be made from the sample as it is
                amounts = version | {"sums": sums - columns}
                value = self.value(weight, slope=0 * level, level=level, **amounts)
            right.append((scores, value))
        leeway = 2 if (columns == sums).all() and not ranks.any() else 1
        how = "reads the data but does not use w in a sum over units"
        return self.harm(how, *right, leeway=(1 if cut.any() else leeway, leeway))

    def require_weighted_sums(self) -> None:
        """Refuse if the sums do harm together, and name those that do it alone."""
        if self.units.cluster is None and not self.harm_of_sums(np.ones(len(self.found.sums))):
            return
        leaking = self.leaking()
        if not leaking.any() or not (harm := self.harm_of_sums(leaking)):
            return
        alone = [k for k in np.flatnonzero(leaking) if self.harm_of_sums(np.eye(len(leaking))[k])]
        steps = [self.found.sums[k].step for k in alone or np.flatnonzero(leaking)]
        raise DataError(
            f"{harm} Weight it: a sum is `w @ x`, a mean is `w @ x / w.sum()`, ranks are "
            "`(x[:, None] >= x) @ w`, a risk set is `(time[:, None] <= time) @ w`, and a quantile "
            "q needs an equation of its own, `w @ ((x <= q) - p)`. If those rows are meant as "
            "known constants, read them as "
            f"`{HOLD}(x)`.{_lines(steps)}"
        )

    def require_no_bare_extremes(self) -> None:
        """Refuse a value that is a sample's maximum or minimum, whose error would count as 0."""
        value, jacobian, scores = self.derivatives()
        moved = np.abs(self.value(self.units.weight, extremes=np.array(True)) - value)
        bare = (moved > 1e-9 * np.abs(value)) & ~jacobian.any(axis=1) & ~scores.any(axis=1)
        if bare.any():
            raise DataError(
                f"{self.subject} for {few(np.array(self.names)[bare], 10)} is a maximum or minimum "
                "of the data, which has no standard error of this kind. Compute it with NumPy, or "
                f"as a known constant, from `{HOLD}(x)`.{_lines(self.found.extremes)}"
            )

    def require_weighted_counts(self) -> None:
        """A count stands for the sum of w if the value stays when both grow alike."""
        weight, cluster = self.units.weight, self.units.cluster
        sizes = weight if cluster is None else np.bincount(cluster, weight, len(self.units.present))
        # With equal sizes the sum of w is the same in every sample, and centring allows for that.
        if np.ptp(sizes[sizes > 0]) == 0 and sizes.sum() == self.found.units:
            return
        value, jacobian, scores = self.derivatives()
        growth, count = 1 + 1e-4, len(self.found.counts)
        change = np.abs(self.value(growth * weight) - value)
        open_to_it = change > 1e-8 * np.linalg.norm(scores, axis=1)
        if self.solution is not None:  # a penalty adds to the curvature of the sums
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
        if harm := self.harm(how, (right, np.where(rows, scaled, value))):
            raise DataError(
                f"{harm} They differ with weights or unequal clusters. Write `w.sum()` for len(w), "
                "and `w @ x / w.sum()` for a mean. If it is meant as a known number, write it as "
                f"`{HOLD}(float(n))`.{_lines(lines)}"
            )

    @np.errstate(all="ignore")
    def require_single_weights(self) -> None:
        """A cluster's score is about linear in its own weight, even in a ratio or over pairs."""
        function, units, data = self.on_vector(self.written), self.units, self.data
        value, _, scores = (system := System(function, data, units)).derivatives(self.vector)

        @functools.cache
        def curvature(cluster: int) -> NDArray:
            move = 0.1 * (np.arange(len(units.present)) == cluster)
            moved = (system.reweighted(1 + x).units for x in (move, -move))
            up, down = (value_of(function, self.vector, data, x) for x in moved)
            return np.asarray(up + down - 2 * value) / 0.1**2

        for row in np.unique(np.linspace(0, len(value) - 1, MOST_VALUES).astype(int)):
            largest = np.argsort(-np.abs(scores[row]))[:5]
            largest = largest[np.abs(scores[row, largest]) > 1e-9 * np.abs(value[row])]
            # With a squared weight these are 1; otherwise about the cluster's share of the total.
            ratios = [curvature(k)[row] / scores[row, k] for k in largest]
            if ratios and np.median(ratios) > 0.5:
                raise DataError(
                    f"{self.subject} multiplies a unit's weight by itself, so a unit of weight 2 "
                    "does not count as two copies, and the standard errors would be up to twice "
                    "too large. Use w once in each sum: `w @ r**2` for `jnp.sum((w * r)**2)`, "
                    "`w @ (a * b)` for `(w * a) @ (w * b)`, and `jnp.sqrt(w)` on both sides of "
                    "least squares. If the second is meant as a known number, write it as "
                    f"`{HOLD}(w)`.{_lines(self.found.squarings)}"
                )

    def require_weights(self) -> None:
        if self.found.squarings and not runs_python(self.written):
            self.require_single_weights()
        if self.found.sums:
            self.require_weighted_sums()
        if self.found.counts and not (self.solution and self.solution.scale_free):
            self.require_weighted_counts()

    def unweighted_lines(self) -> str | None:
        """Those of the sums through which a unit of weight 0 has an effect, however small."""
        leaking = np.flatnonzero(self.leaking() if self.found.sums else [])
        return _lines([self.found.sums[k].step for k in leaking]) if leaking.size else None


@dataclasses.dataclass(frozen=True)
class _Some:
    """Some of a derived function's values, as a function of theta's vector."""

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
    whole = [np.full(shape, not found.axes.values[place].rows) for shape, place in pairs]
    positions = np.flatnonzero(output.on_host(jax.tree.unflatten(output.tree, whole)))
    if not positions.size or not (found.sums or found.counts or found.extremes or found.squarings):
        return
    positions = positions[np.unique(np.linspace(0, positions.size - 1, MOST_VALUES).astype(int))]

    def influence(jacobian: NDArray, scores: NDArray) -> tuple[NDArray, NDArray]:
        return jacobian @ basis @ solution.influence.T + scores, np.eye(len(scores))

    def on_vector(own: Callable[..., PyTree]) -> VectorFunction:
        return _Some(own, structure, output, found.units, tuple(positions.tolist()))

    names, vector = np.array(output.names("value"))[positions].tolist(), structure.on_host(theta)
    units = solution.system.units
    at_fit = theta, vector, data, units
    judged = Judged("The function", names, function, found, on_vector, *at_fit, influence)
    judged.require_weights()
    if found.extremes:
        judged.require_no_bare_extremes()
