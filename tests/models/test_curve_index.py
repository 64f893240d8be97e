"""A curve's index, made from codes, behaves as the one that pandas makes from its labels."""

import numpy as np
import pandas as pd
import pytest

from eejax.models.common import curve_index

CODES, TIME = np.array([0, 0, 1, 1, 1, 2]), np.array([1.0, 4, 0.5, 1, 2, 4])


@pytest.mark.parametrize(
    "levels",
    [["a", "b", "c"], ["low", "mid", "high"], [1, 2, 5, 9], [7, 7, 8], [False, True, True]],
)
def test_sorted_unsorted_unused_and_repeated_labels(levels):
    labels = pd.Index(levels, name="arm")
    found = curve_index([(CODES, labels)], TIME)
    expected = pd.MultiIndex.from_arrays([labels[CODES], pd.Index(TIME, name="time")])
    pd.testing.assert_index_equal(found, expected, exact=True)
    assert [x.tolist() for x in found.levels] == [x.tolist() for x in expected.levels]
    assert [x.tolist() for x in found.codes] == [x.tolist() for x in expected.codes]
