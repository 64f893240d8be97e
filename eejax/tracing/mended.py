"""A user's function with w put into the sums that lack it, to learn what that would change."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from eejax.core.arrays import Array, PyTree
from eejax.core.jax_internals import bind
from eejax.execution.programs import Atom, type_of
from eejax.tracing.flat import Step
from eejax.tracing.unweighted import Sum, Unweighted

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
    counts: Array  # (counts,) a factor for the number of units in each
    extremes: Array  # whether each maximum and minimum is taken without the units that have it


@dataclasses.dataclass(frozen=True)
class Mended:
    key: Hashable  # those with equal keys share compiled programs
    found: Unweighted = dataclasses.field(compare=False)
    tree: PyTreeDef  # of the result

    def __call__(self, theta: PyTree, given: Mending, w: Array) -> PyTree:
        found, flat = self.found, self.found.flat
        values = dict(enumerate(jax.tree.leaves((theta, given.data, w)))) | flat.constants
        codes = [x.owners.codes for x in found.sums if x.owners.codes is not None]
        for step in (flat.steps[number] for number in flat.needed_for(codes)):
            results = bind(step.eqn, [values[x] for x in step.operands])
            values.update(zip(step.results, results, strict=True))
        weights = [self._weights(k, given, w, values) for k in range(len(found.sums))]
        means: dict[int, Array] = {}  # of the weights in the sum at each place
        for number in flat.needed_for(flat.results):
            step = flat.steps[number]
            operands = [values[x] for x in step.operands]
            for k, count in enumerate(found.counts):
                if count.step == number:
                    operands[count.operand] *= given.counts[k] ** count.power
                    if step.eqn.primitive.name == "div" and step.operands[0] in means:  # a mean
                        operands[0] /= means[step.operands[0]]
                    operands = list(map(_typed, operands, step.eqn.invars))
            own = [pair for pair in zip(found.sums, weights, strict=True) if pair[0].step == number]
            if number in found.extremes:
                operands[0] = jnp.where(
                    given.extremes, _less_extreme(step, operands[0]), operands[0]
                )
            if own and own[0][0].ranks:
                *results, ranks = _bind(step, operands, real=False)
                results.append(_weighted_ranks(ranks, *own[0]))
            elif own and step.eqn.primitive.name == "sort":
                results = [_weighted_quantiles(operands[0], *own[0])]
            else:
                for total, weight in own:
                    summed = operands[total.operand]
                    others = [k for k in range(np.ndim(summed)) if k != total.axis]
                    operands[total.operand] = summed * jnp.expand_dims(weight, others)
                    means[step.results[0]] = means.get(step.results[0], 1.0) * weight.mean()
                results = _bind(step, operands, real=bool(own))
                if step.eqn.primitive.name in RELAYS and step.operands[0] in means:
                    means[step.results[0]] = means[step.operands[0]]
            values.update(zip(step.results, map(_typed, results, step.eqn.outvars), strict=True))
        return jax.tree.unflatten(self.tree, [values[x] for x in flat.results])

    def _weights(self, number: int, given: Mending, w: Array, values: dict[int, Any]) -> Array:
        weights = 1 + given.sums[number] * (given.slope * w + given.level - 1)
        codes, backwards = self.found.sums[number].owners
        if codes is not None:
            weights = weights.at[jnp.ravel(values[codes])].get(mode="clip")
        return weights[::-1] if backwards else weights


def _typed(value: Any, variable: Atom) -> Any:
    """A mean of truth values is in single precision, which the weights would widen."""
    is_single = getattr(variable.aval, "dtype", None) == np.float32
    return jnp.asarray(value, np.float32) if is_single else value


def _bind(step: Step, operands: list[Any], *, real: bool) -> list[Any]:
    """Whole numbers among the operands may have become real ones."""
    eqn, name = step.eqn, step.eqn.primitive.name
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
    pairs = zip(eqn.invars, operands, changed, strict=True)
    return bind(eqn, [jnp.round(x).astype(type_of(a).dtype) if c else x for a, x, c in pairs])


def _less_extreme(step: Step, values: Array) -> Array:
    ends = [end(values, step.eqn.params["axes"], keepdims=True) for end in (jnp.max, jnp.min)]
    own, other = ends if step.eqn.primitive.name.endswith("max") else ends[::-1]
    return jnp.where(values == own, other, values)


def _weighted_ranks(ranks: Array, total: Sum, weights: Array) -> Array:
    ranks = jnp.moveaxis(ranks, total.axis, -1)
    order = jnp.argsort(ranks)
    excess = (weights / weights.mean() - 1)[order]
    below = jnp.take_along_axis(jnp.cumsum(excess, -1) - excess / 2, jnp.argsort(order), -1)
    return jnp.moveaxis(ranks + below, -1, total.axis)


def _weighted_quantiles(values: Array, total: Sum, weights: Array) -> Array:
    """The weighted order statistics, with the derivative of Bahadur's representation."""
    values = jnp.moveaxis(values, total.axis, -1)
    order, size = jnp.argsort(values), len(weights)
    ordered, ranks = jnp.take_along_axis(values, order, -1), np.arange(size)
    reach = int(size ** (2 / 3) / 2) + 1
    low, high = np.maximum(ranks - reach, 0), np.minimum(ranks + reach, size - 1)
    spacing = jnp.nan_to_num((ordered[..., high] - ordered[..., low]) / (high - low))
    excess = (weights / weights.mean() - 1)[order]
    linear = spacing * (jnp.cumsum(excess, -1) - excess / 2)
    # Among ties the least move would cross a whole group, so the value itself is exact.
    search = jnp.vectorize(lambda x: jnp.searchsorted(x, ranks + 0.5), signature="(n)->(n)")
    places = jnp.minimum(search(jax.lax.stop_gradient(jnp.cumsum(excess + 1, -1))), size - 1)
    moved = jnp.take_along_axis(ordered, places, -1) - (linear - jax.lax.stop_gradient(linear))
    return jnp.moveaxis(moved, -1, total.axis).astype(values.dtype)
