import numpy as np
import pytest

from eejax.data.tables.distinct import sorted_distinct


@pytest.mark.parametrize("count", [0, 1, 2, 500])
def test_sorted_distinct_values_are_those_of_numpy(count):
    group, time = np.random.default_rng(count).integers(-3, 9, (2, count))
    for values in (group, time / 4, group + 0.25j * time, 0 * group):
        np.testing.assert_array_equal(sorted_distinct(values), np.unique(values), strict=True)
