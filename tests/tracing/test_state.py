"""A function is traced again whenever anything that it can read may have changed."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import eejax as ee
from eejax.tracing import traced

Y, SHIFT = np.arange(30.0), 0.0
settings = types.ModuleType("settings")


def shift_of(psi):
    return Y.mean() - ee.solve(ee.rowwise(psi), Y, 0.0).params.item()


def helper():
    return SHIFT


class Holder:
    @property
    def shift(self):
        return SHIFT


def test_a_repeated_function_is_traced_once(monkeypatch):
    calls, trace, scale = [], traced._trace, np.array([0.375, 1.0])
    monkeypatch.setattr(traced, "_trace", lambda *x: calls.append(1) or trace(*x))
    for k in range(3):
        equation = ee.rowwise(lambda theta, y: jax.nn.sigmoid(0.0) * scale[0] * (y - theta))
        close(ee.solve(equation, Y + k, 0.0).params, [14.5 + k])
    assert len(calls) == 1


@pytest.mark.parametrize(
    "read",
    [
        lambda: SHIFT,
        helper,
        lambda: sum(SHIFT for _ in range(1)),
        lambda: settings.shift,
        lambda module=settings: module.shift,
        lambda: globals()["SHIFT"],
        lambda: helper.__globals__["SHIFT"],
        lambda: helper.shift,
        lambda holder=Holder(): holder.shift,  # noqa: B008
        lambda: Holder().shift,
        functools.partial(lambda f: f(), helper),
    ],
)
def test_a_changed_global_is_noticed(read, monkeypatch):
    for value in (1.0, 1.0, 2.0, 1.0):
        monkeypatch.setitem(globals(), "SHIFT", value)
        settings.shift = helper.shift = value
        close(shift_of(lambda theta, y: y - theta - read()), value)


def test_changed_captured_values_are_noticed():
    number, array, nested = 0.0, np.zeros(2), {"a": [0.0]}
    space, whole, wide = types.SimpleNamespace(x=0.0), np.zeros(4), np.zeros(200_000)
    view = whole[:1]

    def psi(theta, y, default=0.0, *, keyword=0.0):
        return y - theta - number - array[1] - nested["a"][0] - space.x - default - keyword

    def check(total):
        close([shift_of(psi), shift_of(psi)], [total, total])

    check(0)
    number = 1.0
    check(1)
    array[1] = 1
    check(2)
    nested["a"][0] = 1.0
    check(3)
    space.x = 1.0
    check(4)
    psi.__defaults__ = (1.0,)
    check(5)
    psi.__kwdefaults__["keyword"] = 1.0
    check(6)
    for value in (1, 2):
        whole[3] = wide[-1] = value
        close(shift_of(lambda theta, y: y - theta - view.base[3]), value)
        close(shift_of(lambda theta, y: y - theta - wide[-1]), value)


def test_a_function_with_effects_runs_every_time():
    rng, left = np.random.default_rng(0), []
    drawn = [shift_of(lambda theta, y: y - theta - rng.random()) for _ in range(3)]
    close(drawn, np.random.default_rng(0).random(3))
    for _ in range(3):
        left.append(1.0)
        close(shift_of(lambda theta, y: y - theta - left.pop()), 1)
        assert not left


def test_a_check_that_depends_on_the_data_is_made_for_each_data_set():
    def equation(theta, y, w):
        return w @ (y / jnp.arange(30.0, 0, -1) - theta)

    ee.solve(equation, np.random.default_rng(0).permutation(Y), 0.0)
    with pytest.raises(ee.DataError, match="does not use w"):
        ee.solve(equation, Y, 0.0)
