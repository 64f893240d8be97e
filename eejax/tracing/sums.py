"""Moving each sum over units inside the products that it adds up.

`w @ (residual[:, None] * x)` makes an array of rows by parameters for every resample. Its equal
`(w * residual) @ x` makes none, and for a batch of resamples it is one matrix product.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from eejax.runtime.arrays import Array
from eejax.runtime.jax_internals import JaxprEqn, TracedProgram, bind
from eejax.runtime.programs import type_of, walk

# Of one sum. A value that is used twice is visited twice, so without a limit this is exponential.
MOST_VISITS = 200
SUMMED = -1  # the label of the axis that is summed over

# A name for each axis of an array, as in einsum; None for an axis of length 1.
Labels = tuple[int | None, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """A value of the program, with the operation that made it."""

    value: Array
    varies: bool  # from one resample to the next
    eqn: JaxprEqn | None = None
    inputs: Sequence["Node"] = ()

    @property
    def operation(self) -> str:
        return "" if self.eqn is None else self.eqn.primitive.name

    @property
    def settings(self) -> dict[str, Any]:
        return {} if self.eqn is None else self.eqn.params

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.value)


class _Factor(NamedTuple):
    """An array in a product, with a label for each of its axes."""

    node: Node
    labels: Labels

    @property
    def axes(self) -> list[int]:
        return [label for label in self.labels if label is not None]


class _Total(NamedTuple):
    value: Array
    saves_work: bool


def run_with_sums_inside(program: TracedProgram, inputs: Sequence[Node], units: int) -> list[Node]:
    """Evaluate a traced program, in which the sums over axes of length `units` may be rearranged.

    The operations that this makes needless are still run, so trace it and remove them.
    """
    run = functools.partial(_run_eqn, units)
    return walk(program, inputs, run, lambda value, _: Node(value, varies=False))


def _run_eqn(units: int, eqn: JaxprEqn, operands: Sequence[Node]) -> list[Node]:
    if eqn.primitive.name == "jit":
        return run_with_sums_inside(eqn.params["jaxpr"], operands, units)
    varies = any(operand.varies for operand in operands)
    sums = _as_sums(eqn, operands)
    in_double = bool(sums) and type_of(eqn.outvars[0]).dtype == jnp.float64
    for node, axis, weights in sums:
        if in_double and _in_double(node) and node.varies and node.shape[axis] == units > 1:
            total = _Sum().over(node, axis, jnp.ones(units) if weights is None else weights)
            if total.saves_work:
                return [Node(total.value, varies)]
    if in_double and eqn.primitive.name == "dot_general" and _is_data_times_vector(*operands):
        # The vector goes first, so that a batch comes out as resamples by rows, like the weights.
        matrix, vector = (operand.value for operand in operands)
        axis = int(eqn.params["dimension_numbers"][0][0][0])
        return [Node(jnp.tensordot(vector, matrix, (0, axis)), varies)]
    results = bind(eqn, [operand.value for operand in operands])
    if eqn.primitive.multiple_results:
        return [Node(value, varies) for value in results]
    return [Node(value=results[0], varies=varies, eqn=eqn, inputs=operands)]


def _is_data_times_vector(matrix: Node, vector: Node) -> bool:
    is_vector = vector.varies and len(vector.shape) == 1
    return is_vector and not matrix.varies and _in_double(matrix, vector)


def _as_sums(eqn: JaxprEqn, operands: Sequence[Node]) -> list[tuple[Node, int, Array | None]]:
    """The ways to read an operation as an array, an axis, and the weights of a sum along it."""
    if eqn.primitive.name == "reduce_sum" and len(eqn.params["axes"]) == 1:
        return [(operands[0], int(eqn.params["axes"][0]), None)]
    if eqn.primitive.name != "dot_general":
        return []
    contracted, batched = eqn.params["dimension_numbers"]
    if batched[0] or len(contracted[0]) != 1:
        return []
    return [
        (operands[side], int(contracted[side][0]), operands[1 - side].value)
        for side in (1, 0)
        if len(operands[1 - side].shape) == 1
    ]


class _Sum:
    """The rearrangement of one sum."""

    def __init__(self) -> None:
        self.visits = 0
        self.new_labels = itertools.count()

    def over(self, node: Node, axis: int, weights: Array) -> _Total:
        """The sum of weights times the node's value along `axis`, which may be broadcast."""
        shape = node.shape[:axis] + node.shape[axis + 1 :]
        kept = self._label(shape)
        labels = (*kept[:axis], SUMMED if node.shape[axis] > 1 else None, *kept[axis:])
        factors = self._factors(node, labels, outermost=True)
        outside = [factor for factor in factors if SUMMED not in factor.axes]
        inside = [factor for factor in factors if SUMMED in factor.axes]
        wanted = {*kept, *(label for factor in outside for label in factor.axes)}
        if (found := self._add_up(inside, weights, wanted)) is None:
            whole = jnp.broadcast_to(node.value, (*shape[:axis], len(weights), *shape[axis:]))
            return _Total(jnp.tensordot(weights, whole, (0, axis)), saves_work=False)
        total, saves_work = found
        present = {label for factor in (total, *outside) for label in factor.axes}
        value = _einsum([total, *outside], [label for label in kept if label in present])
        narrow = [size if label in present else 1 for size, label in zip(shape, kept, strict=True)]
        return _Total(jnp.broadcast_to(value.reshape(narrow), shape), saves_work)

    def _label(self, shape: Sequence[int]) -> Labels:
        return tuple(None if size == 1 else next(self.new_labels) for size in shape)

    def _add_up(
        self, factors: list[_Factor], weights: Array, wanted: set[int | None]
    ) -> tuple[_Factor, bool] | None:
        """The weighted sum of a product, and whether that saves work; None if there is no way."""
        wide = [factor for factor in factors if len(factor.axes) > 1]
        fixed = [factor for factor in wide or factors if not factor.node.varies]
        moving = [_Factor(Node(weights, varies=True), (SUMMED,))]
        moving += [factor for factor in factors if factor not in fixed]
        if wide and not fixed:
            return self._add_up_parts(wide, moving)
        if not fixed:
            fixed = [_Factor(Node(jnp.ones(len(weights)), varies=False), (SUMMED,))]
        left, right = _product(moving), _product(fixed)
        if left is None or right is None or (wide and set(right.axes) <= set(left.axes)):
            return None
        axes = [label for label in sorted({*left.axes, *right.axes}) if label in wanted]
        total = Node(_einsum([left, right], axes), varies=True)
        return _Factor(total, tuple(axes)), any(factor.node.varies for factor in factors)

    def _add_up_parts(
        self, wide: list[_Factor], moving: list[_Factor]
    ) -> tuple[_Factor, bool] | None:
        """For one array that was put together from others."""
        scale = _product([factor for factor in moving if factor not in wide])
        if len(wide) > 1 or scale is None:
            return None
        node, labels = wide[0]
        total = self._through(node, labels.index(SUMMED), scale.node.value)
        if total is None or not total.saves_work:
            return None
        others = tuple(label for label in labels if label != SUMMED)
        return _Factor(Node(total.value, varies=True), others), True

    def _through(self, node: Node, axis: int, weights: Array) -> _Total | None:
        """The sum, taken before a linear operation that treats all rows alike."""
        if node.eqn is None or self.visits > MOST_VISITS:
            return None
        operation, settings = node.operation, node.settings
        shape = node.shape[:axis] + node.shape[axis + 1 :]

        if operation in ("add", "add_any", "sub"):
            one, other = (self.over(_ranked(x, node), axis, weights) for x in node.inputs)
            value = one.value - other.value if operation == "sub" else one.value + other.value
            return _Total(value, one.saves_work or other.saves_work)
        if operation in ("concatenate", "stack"):
            joined = settings["axis" if operation == "stack" else "dimension"]
            if joined == axis:
                return None
            own_axis = axis - 1 if operation == "stack" and joined < axis else axis
            parts = [self.over(part, own_axis, weights).value for part in node.inputs]
            join = jnp.stack if operation == "stack" else jnp.concatenate
            return _Total(join(parts, joined - 1 if joined > axis else joined), saves_work=True)
        if operation == "pad" and not any(settings["padding_config"][axis]):
            part, filler = node.inputs
            widths = [x for k, x in enumerate(settings["padding_config"]) if k != axis]
            total = self.over(part, axis, weights).value
            return _Total(lax.pad(total, filler.value * weights.sum(), widths), saves_work=True)
        if operation == "reshape" and settings["dimensions"] is None:
            (part,) = node.inputs
            if axis == 0 and part.shape[0] == node.shape[0]:
                value, saves_work = self.over(part, 0, weights)
                return _Total(value.reshape(shape), saves_work)
        return None

    def _factors(self, node: Node, labels: Labels, outermost: bool = False) -> list[_Factor]:
        """The node as a product, in which the labels that it does not have are summed over."""
        self.visits += 1
        whole = _Factor(node, labels)
        if self.visits > MOST_VISITS:
            return [whole]
        if (source := _source_of_view(whole)) is not None:
            return self._factors(*source, outermost)
        # Data are best left whole, and so is a row's number, which other sums may share.
        if not node.varies or SUMMED not in labels or not (outermost or len(whole.axes) > 1):
            return [whole]

        def aligned(operand: Node) -> list[_Factor]:
            return self._factors(operand, _where_long(labels, operand.shape))

        if node.operation == "mul" and _in_double(node, *node.inputs):
            return [factor for operand in node.inputs for factor in aligned(operand)]
        if node.operation == "neg":
            return [_Factor(Node(np.array(-1.0), varies=False), ()), *aligned(node.inputs[0])]
        if node.operation == "div" and len(whole.axes) > 1:
            top, bottom = node.inputs
            divisor, *others = aligned(bottom)
            if not others and len(divisor.axes) <= 1:
                reciprocal = Node(1 / divisor.node.value, divisor.node.varies)
                return [*aligned(top), _Factor(reciprocal, divisor.labels)]
        if node.operation == "dot_general" and len(whole.axes) > 1:
            return self._factors_of_dot(whole)
        return [whole]

    def _factors_of_dot(self, whole: _Factor) -> list[_Factor]:
        node, labels = whole
        if not _in_double(node, *node.inputs):
            return [whole]
        contracted, batched = node.settings["dimension_numbers"]
        inner = self._label([node.inputs[0].shape[axis] for axis in contracted[0]])
        free, factors = iter(labels[len(batched[0]) :]), []
        for side, operand in enumerate(node.inputs):
            given = dict(zip(contracted[side], inner, strict=True))
            given |= zip(batched[side], labels, strict=False)
            own = [given[k] if k in given else next(free) for k in range(len(operand.shape))]
            factors += self._factors(operand, tuple(own))
        # An inner axis that was only broadcast would drop out of the product.
        present = {label for factor in factors for label in factor.axes}
        return factors if present >= set(inner) - {None} else [whole]


def _source_of_view(view: _Factor) -> _Factor | None:
    """The array of which this is only a broadcast, a transpose or a copy."""
    node, labels = view
    if len(node.inputs) != 1 or not _in_double(node, *node.inputs):
        return None
    (source,), settings = node.inputs, node.settings
    if node.operation == "broadcast_in_dim":
        own = tuple(labels[axis] for axis in settings["broadcast_dimensions"])
        return _Factor(source, _where_long(own, source.shape))
    if node.operation == "transpose":
        order = list(settings["permutation"])
        return _Factor(source, tuple(labels[order.index(axis)] for axis in range(len(order))))
    copies = node.operation in ("convert_element_type", "copy", "squeeze")
    if node.operation == "reshape" and settings["dimensions"] is None:
        copies = [x for x in node.shape if x != 1] == [x for x in source.shape if x != 1]
    if not copies:
        return None
    axes = iter(view.axes)
    return _Factor(source, tuple(None if size == 1 else next(axes) for size in source.shape))


def _in_double(*nodes: Node) -> bool:
    return all(jnp.result_type(node.value) == jnp.float64 for node in nodes)


def _where_long(labels: Labels, shape: Sequence[int]) -> Labels:
    """The labels of an operand that is broadcast to an array with these. It may be a scalar."""
    return tuple(None if size == 1 else x for x, size in zip(labels, shape, strict=False))


def _ranked(operand: Node, result: Node) -> Node:
    """A scalar operand, given the result's number of axes."""
    if operand.shape:
        return operand
    return Node(jnp.reshape(operand.value, [1] * len(result.shape)), operand.varies)


def _product(factors: list[_Factor]) -> _Factor | None:
    """None if it would be larger than every factor."""
    widest = max(factors, key=lambda factor: len(factor.axes))
    if any(not set(factor.axes) <= set(widest.axes) for factor in factors):
        return None

    def spread(factor: _Factor) -> Array:
        order = [factor.axes.index(label) for label in widest.axes if label in factor.axes]
        missing = [k for k, label in enumerate(widest.axes) if label not in factor.axes]
        return lax.expand_dims(lax.transpose(_squeezed(factor), order), missing)

    value = functools.reduce(jnp.multiply, map(spread, factors))
    return _Factor(Node(value, varies=True), tuple(widest.axes))


def _squeezed(factor: _Factor) -> Array:
    return lax.reshape(factor.node.value, [size for size in factor.node.shape if size != 1])


def _einsum(factors: Sequence[_Factor], output: Sequence[int | None]) -> Array:
    arguments: list[Any] = []
    for factor in factors:
        arguments += [_squeezed(factor), factor.axes]
    return jnp.einsum(*arguments, output)
