"""A fixed point as a pure JAX function, with derivatives by the implicit function theorem."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from eejax.runtime.arrays import Array, Function, PyTree
from eejax.runtime.derivatives import hoist_invariants
from eejax.runtime.errors import DataError
from eejax.runtime.jax_internals import TracedProgram, with_constants
from eejax.runtime.programs import FIXED_POINT, run_inlined
from eejax.runtime.settings import usual_arithmetic
from eejax.solvers.anderson import anderson
from eejax.tracing.freezing import frozen
from eejax.tracing.parameters import Structure, is_list_of_numbers


@usual_arithmetic
def fixed_point(update: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
    """The h with update(h) = h, to profile nuisance parameters out of an equation or a loss.

    It is pure, so it also works in `derive` and under `jit`, `vmap` and `grad`. Its derivatives in
    all that `update` closes over are implicit, in both modes and to any order. No matrix of h's
    size squared is formed.

    Args:
        update: Pure jnp. Repeating it must lead to h, however slowly, as EM does: the steps are
            accelerated. The result is NaN if they do not converge.
        start: Any pytree of real numbers, shaped like h.

    Example:
        >>> def poisson(slope, data, w):  # with an intercept for each of 50 groups
        ...     x, y, group = data
        ...     total = lambda values: jax.ops.segment_sum(values, group, 50)
        ...     means = lambda levels: levels[group] * jnp.exp(slope * x)
        ...     levels = ee.fixed_point(lambda h: h * total(y) / total(means(h)), jnp.ones(50))
        ...     return w[group] @ ((y - means(levels)) * x)
        >>> data = sample.x, np.exp(sample.y / 2), np.arange(200) // 4
        >>> round(float(ee.solve(poisson, data, 0.0, units=50).theta), 2)
        0.46
    """
    start = jax.tree.map(jnp.asarray, start, is_leaf=is_list_of_numbers)
    structure = Structure.of(jax.tree.map(lambda x: x, start))
    blocks = [x.size for x in jax.tree.leaves(start) if x.size]
    if not callable(update) or not blocks:
        raise DataError("fixed_point takes a function, and a start that holds some numbers.")
    vector = structure.flatten(start)
    kind = jnp.result_type(float, vector)

    def on_vector(h: Array) -> Array:
        image = jax.tree.map(
            jnp.asarray, update(structure.unflatten(h)), is_leaf=is_list_of_numbers
        )
        if (found := Structure.of(image)) != structure:
            raise DataError(
                f"fixed_point: update returns shapes {found.shapes} in {found.tree}, but start has "
                f"{structure.shapes} in {structure.tree}. It must return what it takes."
            )
        return structure.flatten(image).astype(kind)

    program = jax.make_jaxpr(on_vector)(vector.astype(kind))
    found = _solver(program, blocks)(vector.astype(kind), *program.consts)
    return structure.unflatten(found)


def _solver(program: TracedProgram, blocks: Sequence[int]) -> Callable[..., Array]:
    """As a function of the start and of all that the update closed over."""
    program = frozen(with_constants(program, [0] * len(program.consts)))

    def step(h: Array, *closed: Array) -> Array:
        return run_inlined(with_constants(program, closed), h)[0]

    def first_step(h: Array, *closed: Array) -> Array:
        return step(h, *closed)

    first_step.__name__ = FIXED_POINT  # by which the tracer finds the update: see `update_of`

    def solve_linear(apply: Function, target: Array) -> Array:
        def update(x: Array) -> Array:
            return target + (x - apply(x))

        return anderson(update, jnp.zeros_like(target), target, blocks, linear=True)

    @jax.custom_jvp
    def solve(start: Array, *closed: Array) -> Array:
        update = hoist_invariants(lambda h: step(h, *closed), start)
        return anderson(update, start, jax.jit(first_step)(start, *closed), blocks, linear=False)

    @usual_arithmetic
    def rule(point: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        h, closed = solve(*point), point[1:]
        moving = {
            place: tangent
            for place, tangent in enumerate(tangents[1:])
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }

        def at_h(moved: dict[int, Array]) -> Array:
            return step(h, *(dict(enumerate(closed)) | moved).values())

        direct = jax.jvp(at_h, ({place: closed[place] for place in moving},), (moving,))[1]
        slope = jax.linearize(lambda x: step(x, *closed), h)[1]
        return h, jax.lax.custom_linear_solve(
            lambda x: x - slope(x), direct, solve_linear, solve_linear
        )

    solve.defjvp(rule, symbolic_zeros=True)
    return solve
