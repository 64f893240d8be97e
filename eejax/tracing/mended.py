"""A user's function with w put into the sums that lack it, to learn what that would change."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.jax_internals import bind
from eejax.runtime.linear_primitives import add_up, take
from eejax.runtime.programs import Atom
from eejax.tracing.axes import Sum
from eejax.tracing.flat import Step, Values, as_type
from eejax.tracing.unweighted import Unweighted

# Through these, a count that has become a sum of weights stays a real number.
ARITHMETIC = {"add", "sub", "mul", "max", "integer_pow", "broadcast_in_dim", "reshape", "squeeze"}
ARITHMETIC |= {"slice", "gather", "dynamic_slice", "reduce_sum", "cumsum", "rev"}
RELAYS = ("broadcast_in_dim", "convert_element_type")  # between a sum and its division by n


class Mending(NamedTuple):
    """The data of a mended function."""

    data: list[Array]
    slope: Array  # (units,) the sums that are mended have the weights slope * w + level
    level: Array  # (units,)
    sums: Array  # (sums,) 1 for those that are mended, and 0 for the others
    spared: Array  # (sums,) 1 for those that are mended only where they enter an interaction
    counts: Array  # (counts,) a factor for the number of units in each
    extremes: Array  # whether each maximum and minimum is taken without the units that have it


@dataclasses.dataclass(frozen=True)
class Mended:
    """A function of (theta, `Mending`, w). One program serves every choice of sums to mend."""

    key: Hashable  # those with equal keys share compiled programs
    found: Unweighted = dataclasses.field(compare=False)
    tree: PyTreeDef  # of the result

    def __call__(self, theta: PyTree, given: Mending, w: Array) -> PyTree:
        found, flat = self.found, self.found.flat
        inputs = dict(enumerate(jax.tree.leaves((theta, given.data, w))))
        excess = given.slope * w + given.level - 1
        means: Values = {}  # the weights in the sum at each place, whose mean a count stands for
        totals = (x.step.operands[1 - x.operand] for x in found.sums if x.turn)
        inputs |= dict.fromkeys(totals, 0.0)  # a count that a loop keeps becomes a real number
        codes = [x.owners.codes for x in found.sums if x.owners.codes is not None]
        inputs = flat.run(inputs, codes, lambda step, values: _bind(step, step.read(values)))

        def apply(chosen: Array, crossed: Values, step: Step, values: Values) -> list[Any]:
            operands = step.read(values)
            for k in (k for at, k in found.interactions if at is step):
                operands[k] = crossed.get(step.operands[k], operands[k])
            for k, count in enumerate(found.counts):
                if count.step is step:
                    operands[count.operand] *= given.counts[k] ** count.power
                    if step.name == "div" and step.operands[0] in means:  # a mean
                        operands[0] /= means[step.operands[0]].mean()
                    operands = list(map(_typed, operands, step.eqn.invars))
            if step in found.extremes:
                less = _less_extreme(step, operands[0])
                operands[0] = jnp.where(given.extremes, less, operands[0])
            own = [
                (total, _of_owners(1 + chosen[k] * excess, total, values))
                for k, total in enumerate(found.sums)
                if total.step is step and total.owners.codes in (None, *values)
            ]
            if own and own[0][0].operand < 0:
                *results, ranks = _bind(step, operands)
                return [*results, _along(_weighted_ranks, ranks, *own[0])]
            if own and step.name == "sort":
                return [_along(_weighted_quantiles, operands[0], *own[0])]
            for total, weights in own:
                summed = operands[total.operand]
                if total.ranks:
                    operands[total.operand] = _along(_weighted_ranks, summed, total, weights)
                else:
                    others = [k for k in range(np.ndim(summed)) if k != total.axis]
                    spread = jax.lax.expand_dims(weights, others) if weights.ndim else weights
                    operands[total.operand] = summed * spread
                    means[step.results[0]] = weights
            if step.name in RELAYS and step.operands[0] in means:
                means[step.results[0]] = means[step.operands[0]]
            return list(map(_typed, _bind(step, operands, real=bool(own)), step.eqn.outvars))

        columns = [step.operands[k] for step, k in found.interactions]
        crossed = flat.run(inputs, columns, functools.partial(apply, given.sums, {}))
        elsewhere = functools.partial(apply, given.sums * (1 - given.spared), crossed)
        values = flat.run(inputs, flat.results, elsewhere)
        return jax.tree.unflatten(self.tree, [values[x] for x in flat.results])


def _of_owners(weights: Array, total: Sum, values: Values) -> Array:
    """The weight of the unit that owns each term of a sum."""
    codes, part = total.owners
    if codes is not None:
        weights = jnp.asarray(weights).at[jnp.ravel(values[codes])].get(mode="clip")
    if part is not None:
        weights = weights[np.asarray(part)]
    return weights if total.turn is None else weights[values[total.turn]]


def _typed(value: Any, variable: Atom) -> Any:
    """A mean of truth values is in single precision, which the weights would widen."""
    is_single = getattr(variable.aval, "dtype", None) == np.float32
    return jnp.asarray(value, np.float32) if is_single else value


def _bind(step: Step, operands: list[Any], *, real: bool = False) -> list[Any]:
    """Whole numbers among the operands may have become real ones."""
    eqn, name = step.eqn, step.name
    changed = [
        getattr(atom.aval, "dtype", None) in (int, np.int32, bool)
        and jnp.result_type(x).kind == "f"
        for atom, x in zip(eqn.invars, operands, strict=True)
    ]
    if not any(changed) and not real:
        return bind(eqn, operands)
    if name == "convert_element_type":
        return operands[:1]
    indices = name in ("gather", "dynamic_slice", "scatter-add", "add_up", "spread")
    positions = range(1, 2 if name == "scatter-add" else len(operands)) if indices else ()
    if (real or name in ARITHMETIC) and not any(changed[k] for k in positions):
        operands = [x if k in positions else jnp.asarray(x, float) for k, x in enumerate(operands)]
        if name == "scatter-add":  # whose rule of combining has a type
            return [operands[0].at[operands[1][:, 0]].add(operands[2], wrap_negative_indices=False)]
        if name == "dot_general":
            return [jax.lax.dot_general(operands[0], operands[1], eqn.params["dimension_numbers"])]
        if name == "gather":
            eqn = eqn.replace(params=eqn.params | {"fill_value": 0.0})
        return bind(eqn, operands)
    return bind(eqn, list(map(as_type, operands, (x.aval for x in eqn.invars))))


def _less_extreme(step: Step, values: Array) -> Array:
    """The values, with the one that a maximum or minimum would pick taken out of the running."""
    ends = [end(values, step.eqn.params["axes"], keepdims=True) for end in (jnp.max, jnp.min)]
    own, other = ends if step.name.endswith("max") else ends[::-1]
    return jnp.where(values == own, other, values)


def _along(mend: Callable[..., Array], values: Array, total: Sum, weights: Array) -> Array:
    """`mend` takes a vector, and the excess of each entry's weight over their mean."""
    excess = weights * (len(weights) / weights.sum()) - 1
    if np.ndim(values) == 1:
        return mend(values, excess)
    return jnp.apply_along_axis(mend, total.axis, values, excess)


def _drift(ordered: Array, excess: jax.Array) -> Array:
    """How far the weights move each value's rank, times the spacing of the values about it."""
    size = len(ordered)
    ranks, reach = np.arange(size), int(size ** (2 / 3) / 2) + 1
    low, high = np.maximum(ranks - reach, 0), np.minimum(ranks + reach, size - 1)
    spacing = jnp.nan_to_num((1.0 * ordered[high] - ordered[low]) / (high - low))
    return spacing * (jax.lax.cumsum(excess) - excess / 2)


def _weighted_ranks(ranks: Array, excess: jax.Array) -> Array:
    """For any scores that rise or fall with the ranks."""
    order = jnp.argsort(ranks)
    return jnp.asarray(1.0 * ranks, float).at[order].add(_drift(jnp.sort(ranks), excess[order]))


def _weighted_quantiles(values: jax.Array, excess: Array) -> Array:
    ordered, order = jax.lax.sort_key_val(values, np.arange(len(values)))
    return _moved(1.0 * ordered, take(excess, order)).astype(values.dtype)


@jax.custom_jvp
def _moved(ordered: Array, excess: jax.Array) -> Array:
    """The weighted order statistics, exactly: among ties a linear move would cross a group."""
    size = len(ordered)
    ends = jax.lax.convert_element_type(
        jax.lax.clamp(0.0, jax.lax.cumsum(excess + 1) + 0.5, 1.0 * size), int
    )
    return take(ordered, jax.lax.cumsum(add_up(np.ones(size, int), ends, size + 1))[:size])


@_moved.defjvp
def _bahadur(point: tuple[Array, Array], change: tuple[Array, jax.Array]) -> tuple[Array, Array]:
    """The derivative in the weights is that of Bahadur's representation of a quantile."""
    return _moved(*point), change[0] - _drift(point[0], change[1])
