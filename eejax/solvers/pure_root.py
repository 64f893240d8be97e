"""A root inside a JAX program: damped Newton, with implicit derivatives."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.compiled import shared_jit
from eejax.runtime.derivatives import value_and_jacobian
from eejax.runtime.jax_internals import TracedProgram, Tracer, with_constants
from eejax.runtime.programs import run_inlined
from eejax.runtime.settings import usual_arithmetic
from eejax.solvers.acceptance import MAX_ROUNDING_ERROR_IN_SE, judge
from eejax.solvers.matrices import ROUNDING_EPSILONS, invert
from eejax.solvers.newton import TOLERANCE, newton_for_one
from eejax.solvers.root import Status, standard_errors, step_unit
from eejax.tracing.fingerprints import fingerprint, identity
from eejax.tracing.freezing import frozen
from eejax.tracing.modes import differentiable, may_lack_a_mode, moving_places

ROUNDS = 2  # of Newton's method; the variance of U at the start can be far too large a yardstick
# For accepting a root, a standard error counts as no less than rounding error divided by this.
RESOLUTION = MAX_ROUNDING_ERROR_IN_SE / 3

# For a program, a function of whether it is needed and of that program's arguments. It gives a root
# by other methods than Newton's, and whether U has no jumps there. Equal ones share programs.
Fallback: TypeAlias = Callable[[TracedProgram], Callable[..., list[Array]]]


def pure_root(
    traced: TracedProgram, fallback: Fallback | None, start: Array, weights: Array, *data: Array
) -> Array:
    """`traced` is U as a program of the arrays, of which the first stands for theta.

    Calls share a compiled program if their equations take the same steps. The arrays that an
    equation has closed over are among that program's arguments.
    """
    count = len(data)

    def of_all(theta: Array, w: Array, *rest: Array) -> list[Array]:
        return run_inlined(with_constants(traced, rest[count:]), theta, w, *rest[:count])

    arguments = (start, weights, *data, *traced.consts)
    program = frozen(jax.make_jaxpr(of_all)(*arguments))
    function = functools.partial(_root, program, fallback)
    if (steps := identity(program)) is None:
        return jax.jit(function)(*arguments)
    # JAX runs a derivative rule only when it needs it, and by then the rule may have changed.
    tracing = tuple(type(x) if isinstance(x, Tracer) else None for x in arguments)
    placed = jax.sharding.get_abstract_mesh(), *map(jax.typeof, arguments)
    return shared_jit((steps, fallback, tracing, placed), function, program)(*arguments)


def _root(program: TracedProgram, fallback: Fallback | None, start: Array, *others: Array) -> Array:
    found = fingerprint(program)
    on_leaves = differentiable(program, found, start.dtype)
    otherwise = None if fallback is None else fallback(program)

    @jax.custom_jvp
    def solve(start: Array, weights: Array, *rest: Array) -> Array:
        theta = _find(lambda theta, w: on_leaves(theta, w, *rest)[0], start, weights)
        if otherwise is None:
            return theta
        lost = jnp.isnan(theta).any()
        return jnp.where(lost, otherwise(lost, start, weights, *rest)[0], theta)

    @usual_arithmetic
    def rule(point: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        theta, given = solve(*point), point[1:]
        moving = moving_places(tangents[1:])

        def at_root(*moved: Array) -> Array:
            arguments = dict(enumerate(given)) | dict(zip(moving, moved, strict=True))
            return on_leaves(theta, *arguments.values())[0]

        direct = jax.jvp(at_root, [given[k] for k in moving], [tangents[1 + k] for k in moving])[1]
        jacobian = value_and_jacobian(lambda x: on_leaves(x, *given)[0], theta)[1]
        regular = ~jnp.isnan(theta).any()
        if otherwise is not None:
            regular &= otherwise(regular, *jax.lax.stop_gradient((theta, *given)))[1]
        # NaN must also reach an input that U only compares, which `direct` does not read.
        moved = sum(jnp.sum(tangents[1 + k], dtype=theta.dtype) for k in moving)
        direct += jnp.where(regular, 0, jnp.nan) * moved
        inverse = invert(jax.lax.stop_gradient(jacobian)).matrix
        return theta, jax.lax.custom_linear_solve(
            lambda x: jacobian @ x, -direct, lambda _, b: inverse @ b, lambda _, b: inverse.T @ b
        )

    # With one mode, even a tangent of zeros costs a whole Jacobian.
    solve.defjvp(rule, symbolic_zeros=may_lack_a_mode(found))
    return solve(start, *others)


@usual_arithmetic
def _find(weighted: Callable[[Array, Array], Array], start: Array, weights: Array) -> Array:
    kind = start.dtype

    def function(theta: Array) -> Array:
        return weighted(theta, weights)

    def variance(theta: Array, resolution: float) -> tuple[Array, Array]:
        """The Jacobian, and the variance of U, raised until rounding is `resolution` of an SD."""
        jacobian, scores = jax.jacrev(weighted, (0, 1))(theta, weights)
        scores *= weights
        sizes = jnp.abs(jacobian) @ jnp.abs(theta) + jnp.linalg.norm(scores, axis=1)
        rounding = ROUNDING_EPSILONS * jnp.finfo(kind).eps * sizes
        return jacobian, scores @ scores.T + jnp.diag((rounding / resolution) ** 2)

    def is_accepted(theta: Array) -> Array:
        jacobian, meat = variance(theta, RESOLUTION)
        inverse = invert(jacobian)
        unit = step_unit(standard_errors(inverse.matrix, meat), theta)
        # A root of 0 with no sampling error is only reached to within the rounding of the start.
        enough = MAX_ROUNDING_ERROR_IN_SE * unit + jnp.finfo(kind).eps * jnp.abs(start)
        zero = jnp.abs(inverse.matrix @ function(theta)) < enough
        spread = jnp.sqrt(meat.diagonal())
        status, _ = judge(
            function, theta, jacobian, inverse.matrix, spread, unit, exact_slope=False
        )
        return (zero & jnp.isfinite(unit) & ~inverse.flat).all() & (status == Status.CONVERGED)

    def one_round(theta: Array, _: None) -> tuple[Array, PyTree]:
        linearise = functools.partial(value_and_jacobian, function)
        found = newton_for_one(linearise, theta, variance(theta, TOLERANCE)[1])
        return found.theta, found.status

    theta, statuses = jax.lax.scan(one_round, start, length=ROUNDS)
    lost = (statuses[-1] != Status.CONVERGED) | (statuses[0] == Status.INFINITE)
    return jnp.where(~lost & is_accepted(theta), theta, jnp.nan)
