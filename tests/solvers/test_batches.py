"""The solvers give each member of a batch on the host what JAX gives it alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, intervals

import eejax as ee
from eejax.solvers import broyden, by_newton
from eejax.solvers.matrices import invert, is_positive_definite
from eejax.solvers.newton import newton
from eejax.solvers.root import Status


def test_members_that_end_at_different_steps_and_in_different_ways():
    """exp(t) = c has no root unless c is positive."""
    targets, meat = np.array([1.0, 50.0, 0.0, np.nan, 0.01, -1.0]), np.eye(1)

    def linearise(theta, members):
        return np.exp(theta) - targets[members, None], np.exp(theta)[..., None]

    def alone(target):
        return ee.solvers.Newton().solve(lambda t: jnp.exp(t) - target, jnp.zeros(1), meat)

    found = newton(linearise, np.zeros((6, 1)), meat)
    with jax.enable_x64(True):
        expected = jax.jit(jax.vmap(alone))(targets)
    good, infinite = Status.CONVERGED, Status.INFINITE
    assert found.status.tolist()[:5] == [good, good, infinite, Status.NOT_FINITE, good]
    assert found.status.tolist() == expected.status.tolist() and found.status[5] != good
    close(found.theta[[0, 1, 4], 0], np.log(targets[[0, 1, 4]]), 1e-12)


def test_a_batch_of_inverses_with_singular_and_badly_scaled_members():
    regular = np.random.default_rng(0).normal(size=(3, 3))
    scaled = regular * np.outer([1e-9, 1, 1e9], [1e7, 1, 1e-7])
    singular = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 2]])
    with np.errstate(all="ignore"):
        found = invert(np.stack([singular, regular, np.eye(3)[::-1], scaled]))
    assert found.flat.tolist() == [[True, True, False], *[[False] * 3] * 3]
    close(found.matrix[:3], [np.linalg.pinv(singular), np.linalg.inv(regular), np.eye(3)[::-1]])
    close(found.matrix[3] * np.outer([1e7, 1, 1e-7], [1e-9, 1, 1e9]), np.linalg.inv(regular), 1e-9)


def test_definiteness_does_not_depend_on_units():
    units = np.outer([1e-12, 1e12], [1e-12, 1e12])
    matrices = np.array([[[1, x], [x, 1]] for x in (0.999, 1.001, np.nan)]) * units
    assert is_positive_definite(matrices).tolist() == [True, False, False]


def test_under_vmap_only_singular_members_take_an_svd(monkeypatch):
    calls, svd = [], jnp.linalg.svd

    def counted(matrix):
        jax.debug.callback(lambda: calls.append(1))
        return svd(matrix)

    monkeypatch.setattr(jnp.linalg, "svd", counted)
    found = jax.jit(jax.vmap(invert))(np.stack([np.ones((2, 2)), *[np.eye(2)] * 30]))
    jax.effects_barrier()
    assert found.flat.any(axis=1).tolist() == [True] + [False] * 30 and len(calls) == 2


@pytest.mark.parametrize("on_host", [True, False])
def test_a_misleading_first_secant_does_not_send_a_refit_astray(on_host):
    """U is nearly the same at the first step as it was guessed to be before it."""
    known = broyden.Known(np.zeros(1), np.eye(1), np.ones(1), 1e-7, np.eye(1))
    with jax.enable_x64(True):
        guess = np.array([[-0.1]]) if on_host else jnp.array([-0.1])
        close(np.ravel(broyden.refit(lambda t, _: t - 0.1999, known, guess)), [0.1999], 1e-12)


def test_one_jacobian_confirms_a_draw_that_might_have_lost_a_parameter(monkeypatch):
    fit = ee.fit_pseudo(intervals("cgd"), "treat + age", times=[150, 300])
    with monkeypatch.context() as patch:
        patch.setattr(by_newton, "_checked", None)
        quick = fit.bootstrap(30, seed=1).draws
    monkeypatch.setattr(by_newton, "SIMILAR_SLOPE", 0.0)  # so that Newton goes to the end
    assert 0 < ((quick - fit.bootstrap(30, seed=1).draws).abs() / fit.bse).max(axis=None) < 1e-5
