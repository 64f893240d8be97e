"""Looking up, adding up, and sums along ranges of axis 0, each as a JAX primitive.

Risk sets are made of these. As primitives they are quick to trace and to transpose,
and a batch stays on the last axis, where each index reads or writes its members side by side.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from eejax.runtime.arrays import Array

_TAKE, _ADD_UP, _RUNNING_SUM = map(Primitive, ("take", "add_up", "running_sum"))
_SUM_IN_RANGES, _SPREAD = map(Primitive, ("sum_in_ranges", "spread"))
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
SMALL_PRODUCT = 20_000  # multiplications; up to here, several times quicker than a running sum
_PLAIN_FORMS: dict[Primitive, Callable[..., jax.Array]] = {}


def _bind(primitive: Primitive, *operands: jax.Array, **settings: Any) -> jax.Array:
    """Under shard_map, types also say how values vary over devices, which JAX itself tracks."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return _PLAIN_FORMS[primitive](*operands, **settings)
    return primitive.bind(*operands, **settings)


def take(values: Array, indices: Array) -> jax.Array:
    return _bind(_TAKE, jnp.asarray(values), jnp.asarray(indices))


def add_up(values: Array, indices: Array, size: int) -> jax.Array:
    """The sum of the values that have each index."""
    return _bind(_ADD_UP, jnp.asarray(values), jnp.asarray(indices), size=size)


def running_sum(values: Array, *, reverse: bool = False) -> jax.Array:
    return _bind(_RUNNING_SUM, jnp.asarray(values), reverse=reverse)


def sums_before(values: Array) -> jax.Array:
    """Entry c is the sum of the first c values, so there is one more entry than values."""
    return running_sum(jnp.concatenate([jnp.zeros_like(values[:1]), values]))


def sum_in_ranges(values: Array, end: Array, first: Array | None = None) -> jax.Array:
    """For each range, the sum of values[first:end]."""
    return _bind(_SUM_IN_RANGES, *(jnp.asarray(x) for x in (values, end, first) if x is not None))


def totals_to(values: Array, ends: Array) -> jax.Array:
    """For each end, the sum of a finite vector's values before it."""
    if len(values) * len(ends) > SMALL_PRODUCT:
        return sum_in_ranges(values, ends)
    return jnp.dot(values, (jnp.arange(len(values))[:, None] < ends).astype(values.dtype))


def spread(values: Array, end: Array, first: Array | None = None, *, size: int) -> jax.Array:
    """For each position, the sum of the values whose range holds it."""
    return _bind(
        _SPREAD, *(jnp.asarray(x) for x in (values, end, first) if x is not None), size=size
    )


def _subtract_totals(values: jax.Array, end: jax.Array, first: Array | None = None) -> jax.Array:
    totals = sums_before(values)
    return take(totals, end) if first is None else take(totals, end) - take(totals, first)


def _sum_changes(
    values: jax.Array, end: jax.Array, first: Array | None = None, *, size: int
) -> jax.Array:
    # Backwards, ranges that all start together are only ever added, so nothing cancels.
    changes = add_up(values, end, size + 1)
    if first is not None:
        changes -= add_up(values, first, size + 1)
    return running_sum(changes[1:], reverse=True)


def _gather(values: jax.Array, indices: jax.Array) -> jax.Array:
    return values.at[indices].get(**IN_BOUNDS)


def _scatter(values: jax.Array, indices: jax.Array, *, size: int) -> jax.Array:
    totals = jnp.zeros((size, *values.shape[indices.ndim :]), values.dtype)
    return totals.at[indices].add(values, **IN_BOUNDS)


def _parallel_sum(values: jax.Array, *, reverse: bool) -> jax.Array:
    return jax.lax.cumsum(values, axis=0, reverse=reverse)


def _serial_sum(values: jax.Array, *, reverse: bool) -> jax.Array:
    """Twice as fast on a CPU."""

    def add(total: jax.Array, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        return total + value, total + value

    return jax.lax.scan(add, jnp.zeros(values.shape[1:], values.dtype), values, reverse=reverse)[1]


def _define(
    primitive: Primitive,
    plainly: Callable[..., jax.Array],
    shape: Callable[..., tuple[int, ...]],
    transposed: Callable[..., jax.Array],
) -> None:
    """An operation that is linear in its first operand. Any other holds indices."""

    def typed(values: ShapedArray, *indices: ShapedArray, **settings: Any) -> ShapedArray:
        return ShapedArray(shape(values, *indices, **settings), values.dtype)

    def forward(operands: Sequence[Any], changes: Sequence[Any], **settings: Any) -> Any:
        value = primitive.bind(*operands, **settings)
        if isinstance(changes[0], ad.Zero):
            return value, ad.Zero(jax.typeof(value).to_tangent_aval())
        return value, primitive.bind(changes[0], *operands[1:], **settings)

    def backward(change: Any, values: Any, *indices: jax.Array, **settings: Any) -> list[Any]:
        if isinstance(change, ad.Zero):
            return [None] * (1 + len(indices))
        return [transposed(change, values.aval, *indices, **settings), *[None] * len(indices)]

    def batched(_: Any, operands: Sequence[jax.Array], axes: Sequence[Any], **settings: Any) -> Any:
        if all(axis is None for axis in axes):
            return primitive.bind(*operands, **settings), None
        if any(axis is not None for axis in axes[1:]):
            return jax.vmap(functools.partial(plainly, **settings), tuple(axes))(*operands), 0
        result = primitive.bind(jnp.moveaxis(operands[0], axes[0], -1), *operands[1:], **settings)
        return result, result.ndim - 1

    _PLAIN_FORMS[primitive] = plainly
    primitive.def_impl(
        lambda *operands, **settings: plainly(*map(jnp.asarray, operands), **settings)
    )
    primitive.def_abstract_eval(typed)
    ad.primitive_jvps[primitive] = forward
    ad.primitive_transposes[primitive] = backward
    batching.fancy_primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(plainly, multiple_results=False))


_define(
    _TAKE,
    _gather,
    shape=lambda values, indices: (*indices.shape, *values.shape[1:]),
    transposed=lambda change, values, indices: add_up(change, indices, values.shape[0]),
)
_define(
    _ADD_UP,
    _scatter,
    shape=lambda values, indices, size: (size, *values.shape[indices.ndim :]),
    transposed=lambda change, _, indices, size: take(change, indices),
)
_define(
    _RUNNING_SUM,
    _parallel_sum,
    shape=lambda values, reverse: values.shape,
    transposed=lambda change, _, reverse: running_sum(change, reverse=not reverse),
)
_define(
    _SUM_IN_RANGES,
    _subtract_totals,
    shape=lambda values, end, *_: (*end.shape, *values.shape[1:]),
    transposed=lambda change, values, *ranges: spread(change, *ranges, size=values.shape[0]),
)
_define(
    _SPREAD,
    _sum_changes,
    shape=lambda values, end, *_, size: (size, *values.shape[end.ndim :]),
    transposed=lambda change, _, *ranges, size: sum_in_ranges(change, *ranges),
)
mlir.register_lowering(_RUNNING_SUM, mlir.lower_fun(_serial_sum, multiple_results=False), "cpu")
