"""Every step that NumPy takes gives what XLA gives, at the edges too."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from eejax.runtime import interpreter, programs
from eejax.runtime.linear_primitives import (
    add_up,
    running_sum,
    spread,
    sum_in_ranges,
    take,
    totals_to,
)
from eejax.runtime.operations import Unknown

RNG = np.random.default_rng(0)
EDGES = np.array(
    [-np.inf, -1e300, -3, -2.5, -1, -0.3, -0.0, 0, 1e-9, 0.5, 1, 7.2, 1e19, np.inf, np.nan]
)
OFF_POLES = np.array([-2.5, -0.3, 1e-9, 0.5, 1, 7.2, 1e9])
WHOLE = np.array([-7, -2, -1, 0, 1, 2, 9, 2**62])
CUBE, MATRIX = RNG.normal(size=(4, 5, 3)), RNG.normal(size=(5, 3))
PLACES = np.array([3, 0, 0, -1, 7, -9, 1])  # repeated, negative and out of bounds
SQUARES = RNG.normal(size=(2, 3, 4, 4))
COVARIANCES = SQUARES @ SQUARES.mT + np.eye(4)
SINGULAR = np.array([[0.0, 1, 2], [0, 2, 4], [0, 4, 1]])


def among_good_ones(value):
    matrices = COVARIANCES.copy()
    matrices[1, 0, 0, 0] = value
    return matrices


def triangular_solves(a, b):
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")
    for flags in itertools.product((False, True), repeat=4):
        settings = dict(zip(names, flags, strict=True))
        yield lax.linalg.triangular_solve(a, b if flags[0] else b.mT, **settings)


def gaussian_loss(root, y):
    variance = root @ root.T + jnp.eye(4)
    return y @ jnp.linalg.solve(variance, y) + jnp.linalg.slogdet(variance)[1]


def pairs(values):
    return tuple(np.array(list(itertools.product(values, values))).T)


UNARY = """abs acos asin asinh atan atanh cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1
floor is_finite lgamma log log1p logistic neg rsqrt sign sin sinh sqrt square stop_gradient
tan tanh"""
BINARY = "add div eq ge gt le lt max min mul ne rem sub"
CASES = {
    **{name: (getattr(lax, name), EDGES) for name in UNARY.split()},
    **{f"{name} of floats": (getattr(lax, name), *pairs(EDGES)) for name in BINARY.split()},
    **{f"{name} of integers": (getattr(lax, name), *pairs(WHOLE)) for name in BINARY.split()},
    "pow": (lax.pow, *pairs(EDGES)),
    "atan2": (lax.atan2, *pairs(EDGES)),
    "round": (jnp.round, EDGES),
    "powers": (lambda x: [x**k for k in (-3, -2, -1, 0, 2, 5)], EDGES),
    # At their poles, versions of XLA disagree with each other.
    "digamma": (lax.digamma, OFF_POLES),
    "polygamma": (lambda x: [special.polygamma(k, x) for k in range(3)], OFF_POLES),
    # Newer JAX writes these out in further steps of its own.
    "normal tails": (lambda x: (special.log_ndtr(9 * x), special.ndtri(special.expit(x))), CUBE),
    "gamma slopes": (
        jax.vmap(jax.jacfwd(jax.jacfwd(lambda x: special.betaln(x, 2.7)))),
        OFF_POLES[:-1],
    ),
    "polynomial": (jnp.polyval, MATRIX[:, 0], CUBE),
    "log2": (jnp.log2, EDGES),
    "bits of floats": (lambda x: lax.bitcast_convert_type(x, np.int64), EDGES),
    "signed shifts": (lambda a, b: (a << b, a >> b), *pairs(np.int64([-5, 0, 3, 63, 64, 2**62]))),
    "logic": (lambda a, b: (a & b, a | b, a ^ b, ~a), *pairs([False, True])),
    "bits": (lambda a, b: (a << b, a >> b, a * b, a ^ b), *pairs(np.uint64([0, 3, 64, 2**63 + 5]))),
    "clamp": (lambda x: lax.clamp(-1.0, x, 2.0), EDGES),
    "convert": (lambda x: [x.astype(kind) for kind in (bool, "i4", "i8", "u1", "u8")], EDGES),
    "select": (lambda k, x: lax.select_n(k, x, 2 * x, 3 * x), np.int32([2, 0, 1]), MATRIX[0]),
    "where": (lambda x: jnp.where(x > 0, jnp.log(x), 0.0), EDGES),
    "shapes": (lambda x: (x.T, x.reshape(6, -1), x[::-1, 1::2], x[0, :, None], x.copy()), CUBE),
    "joins": (lambda x: (jnp.stack([x, -x], 1), jnp.hstack([x, x]), jnp.tile(x, (2, 3))), MATRIX),
    "splits": (lambda x: (jnp.split(x, [1, 1, 4], 1), jnp.unstack(x, axis=2)), CUBE),
    "pad": (lambda x: lax.pad(x, 9.0, [(1, -2, 1), (-1, 2, 0), (-2, -1, 2)]), CUBE),
    "empty": (lambda x: (lax.pad(x, 1.0, [(1, 1, 2), (0, 0, 0)]), x.sum(0), x.T @ x), MATRIX[:0]),
    "iota": (lambda x: x * jnp.eye(5, 3) + jnp.arange(3), MATRIX),
    "reduce": (lambda x: (x.sum((0, 2)), x.prod(1), x.max(0), x.min(), x.argmax(1)), CUBE),
    "reduce a short last axis": (
        lambda x: [(y.sum(-1), y.prod(-1), y.max(-1), (y > 0).all(-1)) for y in (x, x[:, :1])],
        EDGES.reshape(5, 3),
    ),
    "reduce NaN": (lambda x: (x.max(), x.argmin(), (x > 0).any(), (x > 0).all()), EDGES),
    "reduce bytes": (lambda x: lax.reduce_sum(x, (0,)), np.uint8([200, 100])),
    "cumulate": (lambda x: [f(x, 1, True) for f in (lax.cumsum, lax.cummax, lax.cummin)], CUBE),
    "cumprod": (lambda x: lax.cumprod(x, 0), CUBE),
    "dots": (lambda x, m: (x @ m.T, jnp.einsum("ijk,jl->jlki", x, m), m[0] @ m[1]), CUBE, MATRIX),
    "dots of 0 and NaN": (
        lambda x, z: (
            x[:, None] @ z[:1],
            x[:, None] @ z[None],
            x[-2:] @ z,
            z @ jnp.outer(x[-2:], x),
        ),
        EDGES,
        np.zeros(2),
    ),
    "dots over each axis": (
        lambda m: [
            lax.dot_general(x, y, (axes, ((), ())))
            for x, y in itertools.product((m[:3], m[2:].T, m[0]), repeat=2)
            for axes in (
                ((), ()),
                *itertools.product(*([(k,) for k in range(z.ndim)] for z in (x, y))),
            )
        ],
        MATRIX,
    ),
    "broadcasts of views": (
        lambda x: [
            lax.broadcast_in_dim(y, (2, 3, 6, 5), (1, 2, 3))
            for y in (x[:1].T.mT, x[:1, ::-1].transpose(2, 0, 1), x[:1, :1].T > 0)
        ],
        CUBE,
    ),
    "dots of views": (lambda m: (m[::-2] @ m.T, jnp.broadcast_to(m[0], (4, 3)) @ m[1]), MATRIX),
    "dot of integers": (lambda k, m: (k @ k, k[:5] @ m), PLACES, MATRIX),
    "take": (lambda x, k: (x[k], x[:, k], x[k, :, k], x[..., k.reshape(7, 1)]), CUBE, PLACES),
    "fill": (lambda x, k: (jnp.take(x, k, 1), x.at[k, k].get(mode="fill")), CUBE, PLACES),
    "along": (lambda x, k: jax.vmap(lambda row, j: row[j], (1, 0))(x, k[:5]), CUBE, PLACES),
    "windows": (
        lambda x, k: jax.vmap(lambda j: lax.dynamic_slice_in_dim(x, j, 2))(k),
        CUBE,
        PLACES,
    ),
    "add at": (lambda x, k: (x.at[k].add(1.0), x.at[:, k, k].add(k, mode="clip")), CUBE, PLACES),
    "set at": (lambda x, k: (x.at[k[2:]].set(k[2:, None]), x.at[1:3, 0].set(8.0)), MATRIX, PLACES),
    "extremes at": (lambda x, k: (x.at[k].max(k[:, None]), x.at[k].min(0.0)), MATRIX, PLACES),
    "sort": (lambda x: (jnp.sort(x), x.argsort(descending=True), jnp.median(x[:9])), EDGES[::-1]),
    "sort by keys": (lambda x: lax.sort((x > 0, x.round(), x), 1, num_keys=2), CUBE),
    "search": (lambda x: [jnp.searchsorted(x, -x, side) for side in ("left", "right")], EDGES),
    "search integers": (jnp.searchsorted, WHOLE, PLACES),
    "lu": (lambda *a: [lax.linalg.lu(x) for x in a], SQUARES, CUBE, MATRIX.T, SINGULAR),
    "triangles": (lambda a, b: list(triangular_solves(a, b)), COVARIANCES, SQUARES[..., :3]),
    "solve": (lambda a: (jnp.linalg.inv(a), jnp.linalg.det(a), linalg.expm(a / 9)), COVARIANCES),
    "solve's slopes": (jax.hessian(gaussian_loss), SQUARES[0, 0], CUBE[:, 0, 0]),
    "cholesky": (jnp.linalg.cholesky, among_good_ones(-1.0)),
    "eigh": (lambda a: [jnp.linalg.eigh(a, x, symmetrize_input=False) for x in "LU"], SQUARES),
    "svd": (lambda x: [jnp.linalg.svd(x, full) for full in (False, True)], CUBE),
    "svd of NaN": (lambda a: (jnp.linalg.svdvals(a), jnp.linalg.pinv(a)), among_good_ones(np.nan)),
    "qr": (lambda x: [jnp.linalg.qr(x, mode) for mode in ("reduced", "complete")], CUBE),
    "add along": (lambda x, k: jax.vmap(lambda r, j: r.at[j].add(1.0))(x, k[:4]), CUBE, PLACES),
    "dynamic": (lambda x, k: (x[k[4]], lax.dynamic_update_slice(x, x[:2], k[3:5])), MATRIX, PLACES),
    "own steps": (
        lambda x, k: (take(x, k), add_up(x, k[:4], 5), running_sum(x, reverse=True)),
        CUBE,
        PLACES,
    ),
    "own steps, on few columns and on a transpose": (
        lambda x, k: [(take(y, k), add_up(y, k[: len(y)], 5)) for y in (x[:, :, 0], x[0, 0], x.T)],
        CUBE,
        PLACES,
    ),
    "own steps, with a table of indices": (
        lambda x, k: [
            (take(y, k), add_up(take(y, k) ** 2, k[::-1], 5), spread(take(y, k), k, k // 2, size=4))
            for y in (x[:, 0, 0], x[:, 0, :3], x[:, :, :2], x)
        ],
        np.random.default_rng(1).normal(size=(5, 3, 16)),
        np.array([[0, 4, 2], [2, 1, 3]]),
    ),
    "running sums of many columns": (
        lambda x: [running_sum(x[:n], reverse=way) for n in (1, 2, 9, 11) for way in (False, True)],
        np.random.default_rng(1).normal(size=(11, 3, 16)),
    ),
    "ranges, of few, several and many columns": (
        lambda x, k: [
            (sum_in_ranges(y, *ends), spread(y[:7], *ends, size=6))
            for y in (x[:, 0, 0], x[:, 0, :2], x[0].T, x[:, 0], x, x.astype(int))
            for ends in ((k,), (k, k[::-1]))
        ],
        np.random.default_rng(1).normal(size=(11, 3, 16)),
        PLACES,
    ),
    "cond": (lambda x: lax.switch(x.argmax(), [jnp.sin, jnp.cos], x), MATRIX),
    "cond's slope": (jax.grad(lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.exp, x).sum()), MATRIX[0]),
    "while": (jax.vmap(lambda x: lax.while_loop(lambda y: y @ y < 50, jnp.exp, x)), MATRIX),
    "scan": (
        lambda x, m: lax.scan(lambda c, r: (c * r + m, (c.sum(), r)), -m, x, reverse=True),
        CUBE,
        MATRIX,
    ),
    "derivatives": (jax.hessian(lambda x: jax.nn.softplus(x * x[::-1]).sum()), MATRIX[0]),
}
CASES |= {name: (getattr(lax, name), EDGES) for name in ("sinpi", "cospi") if hasattr(lax, name)}


@pytest.fixture(autouse=True)
def in_double():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", CASES)
def test_numpy_agrees_with_xla(name):
    function, *arguments = CASES[name]
    found = interpreter.interpreted(jax.make_jaxpr(function)(*arguments))(*arguments)
    with jax.default_device(jax.devices("cpu")[0]):  # a GPU gives eigenvectors other signs
        expected = jax.tree.leaves(jax.jit(function)(*arguments))
    for ours, theirs in zip(found, expected, strict=True):
        if ours.dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14, strict=True)
        else:
            np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("size", [9, 9000])
def test_totals_by_a_product_and_by_a_running_sum(size):
    values, ends = np.random.default_rng(0).normal(size=size), np.array([4, 0, size, 1])
    expected = [values[:end].sum() for end in ends]
    np.testing.assert_allclose(totals_to(values, ends), expected, rtol=0, atol=1e-11)


def test_repeated_operations_are_shared_but_zeros_of_either_sign_are_not():
    def function(t, x):
        return jnp.exp(x) * t + jnp.exp(x), 1 / (x * 0.0), 1 / (x * -0.0), t, x, jnp.ones(2)

    found = interpreter.interpreted(jax.make_jaxpr(function)(1.0, MATRIX))(2.0, MATRIX)
    infinite = np.sign(MATRIX) * np.inf
    expected = 3 * np.exp(MATRIX), infinite, -infinite, 2.0, MATRIX, np.ones(2)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-14)


def test_every_rule_has_a_case():
    traced = (jax.make_jaxpr(function)(*arguments) for function, *arguments in CASES.values())
    tried = {step.primitive.name for program in traced for step in programs.all_eqns(program)}
    only_in_some_versions = {"stack", "unstack", "tile", "empty", "empty2", "le_to", "lt_to"}
    only_in_some_versions |= {"log2", "polynomial", "sinpi", "cospi"}
    assert {*interpreter.RULES, *interpreter.CONTROL} - tried <= only_in_some_versions


@pytest.mark.parametrize(
    "function",
    [
        special.i0e,
        lambda x: jnp.argsort(x, stable=False),
        lambda x: linalg.qr(x, pivoting=True),
        lambda x: x.astype(jnp.float32) * 2,
        lambda x: x.at[0].apply(jnp.exp),
        lambda x: lax.reshape(x, (15,), dimensions=(1, 0)),  # a setting that the rule lacks
        lambda x: (jax.debug.print("{}", x), x)[1],
        lambda x: jax.pure_callback(np.exp, x, x),
    ],
)
def test_what_is_not_known_is_left_to_xla(function):
    with pytest.raises(Unknown):
        interpreter.interpreted(jax.make_jaxpr(function)(MATRIX))


def chain_of_steps(x, k):
    return running_sum(add_up(take(x, k) ** 2, k[::-1], 6), reverse=True)


def chain_of_indexing(x, k):
    return jnp.zeros((6, 3)).at[k[::-1]].add(x[k] ** 2)[::-1].cumsum(0)[::-1]


def ranges_as_steps(x, k):
    return spread(sum_in_ranges(x, k + 1, k // 2) ** 2, k + 2, k, size=6) * sum_in_ranges(
        x, k.max()
    )


def ranges_as_matrices(x, k):
    def inside(first, end, size):
        return (first[..., None] <= jnp.arange(size)) & (jnp.arange(size) < end[..., None])

    squares, total = (inside(k // 2, k + 1, 5) @ x) ** 2, inside(0 * k.max(), k.max(), 5) @ x
    return inside(k, k + 2, 6).reshape(-1, 6).T @ squares.reshape(-1, 3) * total


@pytest.mark.parametrize(
    ("ours", "plain"), [(chain_of_steps, chain_of_indexing), (ranges_as_steps, ranges_as_matrices)]
)
def test_the_linear_primitives_transform_as_plain_indexing_does(ours, plain):
    places = np.array([[3, 0], [0, 4], [1, 1]])
    for transformed, *arguments in (
        (lambda f: f, MATRIX, places),
        (jax.jacfwd, MATRIX, places),
        (lambda f: jax.jacrev(jax.jacrev(f)), MATRIX, places),
        (lambda f: jax.vmap(f, (1, None)), CUBE.swapaxes(0, 1), places),
        (lambda f: jax.vmap(jax.jacrev(f), (None, 1)), MATRIX, places),
    ):
        found, expected = (jax.jit(transformed(f))(*arguments) for f in (ours, plain))
        np.testing.assert_allclose(found, expected, atol=1e-12)
