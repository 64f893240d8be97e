"""The quick sort and search give what NumPy gives, however the times lie."""

import numpy as np
import pytest

from eejax.data.tables.searching import FEW_POINTS, search, sorted_distinct

RNG = np.random.default_rng(0)
TIMES = {
    "even": RNG.uniform(-5, 5, 2000),
    "whole days": np.arange(365.0),
    "crowded at one end": RNG.lognormal(0, 8, 2000),
    "one far from the rest": np.append(RNG.random(500), 1e12),
    "neighbouring numbers": 1 + np.finfo(float).eps * np.arange(50),
    "a range that underflows": 5e-324 * np.arange(20),
    "a range that overflows": np.array([-1.7e308, -1.0, 0.0, 2.0, 1.7e308]),
    "two": np.array([0.0, 1.0]),
}


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("name", TIMES)
def test_points_on_beside_between_and_beyond_the_times(name, side):
    times = np.unique(TIMES[name])
    beside = [np.nextafter(times, towards) for towards in (-np.inf, np.inf)]
    between = times[:-1] / 2 + times[1:] / 2
    points = np.concatenate([times, *beside, between, [-np.inf, np.inf, -0.0, 1e308, -1e308]])
    points = np.random.default_rng(1).permutation(np.resize(points, len(points) + FEW_POINTS))
    np.testing.assert_array_equal(search(times, points, side), np.searchsorted(times, points, side))


@pytest.mark.parametrize("count", [0, 1, 2, 500])
def test_sorted_distinct_values_are_those_of_numpy(count):
    group, time = np.random.default_rng(count).integers(-3, 9, (2, count))
    for values in (group, time / 4, group + 0.25j * time, 0 * group):
        np.testing.assert_array_equal(sorted_distinct(values), np.unique(values), strict=True)
