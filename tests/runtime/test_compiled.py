"""When a program is compiled, and what is kept of it."""

import gc
import tracemalloc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, compilations, intervals, python
from jax.scipy import special

import eejax as ee
from eejax.runtime import compiled


@pytest.mark.long
def test_a_first_analysis_of_a_trial_compiles_nothing_and_writes_nothing(tmp_path):
    printed = python(
        f"""
import os, jax, eejax as ee
os.chdir({str(tmp_path)!r})
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: "jaxpr_to_mlir" in event and print("compiled")
)
events = ee.EventData.from_intervals(
    ee.datasets.cgd(), id="id", start="tstart", stop="tstop", event="status"
)
fit = ee.fit_rates(events, multiplicative="treat + age")
effect = ee.causal_effect(events, treatment="treat", propensity="age", outcome="age")
for result in (fit.check(), fit.bootstrap(seed=1), effect.bootstrap(seed=1), fit.corrected()):
    result.summary()
rare = ee.fit_rates(events, multiplicative="treat + age + sex + inherit + steroids")
assert not rare.bootstrap(1001, seed=1).converged.all() and rare.corrected().bse.all()
ee.mean_function(events, by="treat").band()
print("done")
""",
        HOME=str(tmp_path),
        XDG_CACHE_HOME=str(tmp_path),
    )
    assert printed.split() == ["done"] and not any(tmp_path.iterdir())


def test_a_program_that_is_called_often_is_compiled_in_the_end_and_only_once():
    function, x = compiled.compiled()(lambda x: jnp.exp(x).sum()), np.zeros(1_000_000)
    with compilations() as seen:
        assert float(function(x)) == len(x) and not seen
        for _ in range(1000):
            if not seen:
                function(x)
        assert float(function(x)) == len(x) and len(seen) == 1


def test_the_results_of_a_series_belong_to_their_own_call():
    def function(t, x):
        return (t * x).sum(), jnp.log(t * x + t) + jnp.exp(x)

    t, x = np.ones(3), np.arange(3.0)
    of_t = compiled.compiled()(function).program(t, x).holding(x)
    first = of_t(t)
    t *= -2  # in place, as SciPy's solvers do
    second = of_t(t)
    assert second(0) == -6 and np.isnan(second(1)).all()
    close(first(1), np.log1p(x) + np.exp(x), 1e-14)


@pytest.mark.parametrize(("turns", "calls"), [(10**6, 1), (100, 100)])
def test_a_loop_that_turns_out_long_is_compiled(turns, calls, monkeypatch):
    monkeypatch.setattr(compiled, "INTERPRET_BUDGET_SECONDS", 0.01)
    count = compiled.compiled()(
        lambda x: jax.lax.while_loop(lambda k: k < x, lambda k: k + 1, 0 * x)
    )
    with compilations() as seen:
        assert [float(count(np.float64(turns))) for _ in range(calls)] == [turns] * calls
    assert len(seen) == 1


@pytest.mark.parametrize("columns", [1, 100])
def test_a_short_bootstrap_is_compiled_once_it_has_been_repeated_often(columns):
    """With 100 columns, the data are large enough to be placed on the device."""
    data = {"y": np.random.default_rng(0).random(3000), "more": np.zeros((3000, columns))}
    fit = ee.solve(lambda t, data, w: w @ (data["y"] + data["more"][:, 0] - t**3), data, 1.0)
    with compilations() as seen:
        calls = 0
        while not seen and calls < 300:
            fit.bootstrap(50, seed=calls)
            calls += 1
    assert 1 < calls < 300


def test_an_unknown_step_takes_the_ordinary_way():
    y = np.random.default_rng(0).normal(size=40)
    with compilations() as seen:
        fit = ee.solve(lambda t, y, w: w @ (special.i0e(y) - t), y, 0.0)
        draws = fit.bootstrap(5, seed=1)
    close(
        draws.draws.iloc[4, 0],
        np.average(np.i0(y) / np.exp(abs(y)), weights=draws.weights(4)),
        1e-9,
    )
    assert len(seen) == 2


def test_an_equation_with_a_matrix_for_each_unit_is_generalised_least_squares(both_ways):
    rng = np.random.default_rng(0)
    x, y, times = rng.normal(size=(60, 4, 2)), rng.normal(size=(60, 4)), rng.random((60, 4))
    variance = np.exp(-np.abs(times[:, None] - times[..., None])) + np.eye(4)
    equation = ee.rowwise(lambda t, x: x[0].T @ jnp.linalg.solve(x[2], x[1] - x[0] @ t))

    def analyse():
        fit = ee.solve(equation, (x, y, variance), np.zeros(2))
        return fit.params, fit.bse, fit.bootstrap(8, seed=1).draws

    whitened = np.linalg.solve(np.linalg.cholesky(variance), np.dstack([x, y])).reshape(-1, 3)
    close(analyse()[0], np.linalg.lstsq(whitened[:, :2], whitened[:, 2])[0], 1e-10)
    both_ways(analyse)


def test_programs_that_have_gone_unused_are_freed(monkeypatch, compiling):
    monkeypatch.setattr(compiled, "MOST_TRACED", 3)
    monkeypatch.setattr(compiled, "MOST_COMPILED", 2)
    function, held = compiled.compiled()(jnp.cumsum), []
    client = jnp.zeros(1).device.client
    for size in range(1, 13):
        close(function(np.ones(size)), 1 + np.arange(size))
        held.append(weakref.ref(function.program(np.ones(size))))
        gc.collect()
        if size == 3:
            live = len(client.live_executables())
    assert sum(x() is not None for x in held) == 3 and len(client.live_executables()) <= live


def test_the_arrays_that_discarded_equations_captured_are_freed(monkeypatch):
    monkeypatch.setattr(compiled, "MOST_CAPTURED_BYTES", 2e6)
    rng, y = np.random.default_rng(0), np.arange(400.0) / 400

    def fit(kernel):  # 1.28 MB
        return ee.solve(lambda t, y, w: w @ (y - kernel @ (t * y**2) / 400), y, 0.0)

    tracemalloc.start()
    try:
        for _ in range(12):
            fit(rng.random((400, 400))).bootstrap(2, seed=1)
        gc.collect()
        held = sum(x.size for x in tracemalloc.take_snapshot().traces if x.size > 1e6)
    finally:
        tracemalloc.stop()
    assert 1e6 < held < 6e6


def test_this_xla_takes_the_options_and_one_that_does_not_still_runs(monkeypatch):
    double = compiled.compiled()(lambda x: 2 * x).program(1.5)
    for small in (False, True):
        assert float(double.execute((1.5,), small)) == 3
        assert double.executable(small).options.keys() == compiled.CPU_OPTIONS.keys()
    monkeypatch.setattr(compiled, "CPU_OPTIONS", {"xla_cpu_option_that_was_withdrawn": True})
    assert float(double.execute((1.5,))) == 3 and double.executable().options == {}


@pytest.mark.long
def test_the_cache_on_disk_is_private_used_and_limited(tmp_path):
    folder = tmp_path / "cache"
    folder.mkdir(0o700)
    (folder / "stored_without_a_limit-cache").write_bytes(bytes(99_000))
    python(f"""
import warnings, numpy as np, eejax as ee
warnings.simplefilter("error")
ee.enable_compilation_cache({str(folder)!r}, max_gb=1e-4)
for power in range(1, 7):
    ee.solve(lambda t, y, w: w @ (y**power - t), np.linspace(0, 1, 40), 0.0).bootstrap(9)
""")
    sizes = [path.stat().st_size for path in folder.glob("jit*-cache")]
    assert sizes and sum(path.stat().st_size for path in folder.glob("*-cache")) <= 100_000
    assert not list(folder.glob("stored*"))
    folder.chmod(0o777)
    with pytest.raises(ee.DataError, match="Other users can write"):
        ee.enable_compilation_cache(folder)
    with pytest.raises(ee.DataError, match="max_gb"):
        ee.enable_compilation_cache(folder, max_gb=0)


def test_the_checks_and_residuals_are_the_same_both_ways(both_ways):
    def analyse():
        events = intervals("cgd")
        fit = ee.fit_rates(events, additive="treat", multiplicative="steroids")
        return (
            fit.check(64, seed=1).paths,
            fit.residuals(),
            fit.baseline(monotone=True).bse,
            fit.corrected("fay_graubard").bse,
            ee.pseudo_observations(events, [100, 200]),
            ee.pseudo_score_test(events, by="treat").p_value,
        )

    both_ways(analyse)


def test_numpy_keeps_the_callers_settings():
    with np.errstate(all="warn"):
        close(ee.solve(lambda t, y, w: w @ (y - t), np.arange(40.0), 0.0).theta, 19.5)
        assert set(np.geterr().values()) == {"warn"}
