"""Rows selected from a column's entries read as the same rows of the Series would in pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest

from eejax.data.tables.entries import Entries

WORDS = ["pear", "fig", None, "apple", "fig", "quince", "pear", "apple"]
COLUMNS = {
    "objects": pd.Series(WORDS, dtype=object),
    "strings": pd.Series(WORDS, dtype="string"),
    "inferred": pd.Series(WORDS),
    "many strings": pd.Series([f"site {7 * k % 23}" for k in range(40)]),
    "categories": pd.Series(pd.Categorical(WORDS, ["quince", "plum", "pear", "apple", "fig"])),
    "floats": pd.Series([2.5, -1, np.nan, 7, -1, 0, 2.5, 7]),
    "integers": pd.Series([3, 1, 4, 1, 5, 9, 2, 6]),
    "nullable": pd.Series([3, 1, None, 1, 5, 9, 2, 6], dtype="Int64"),
    "truths": pd.Series([True, False, True, True, False, False, True, False]),
    "numbers among text": pd.Series([10, 9, None, 2, 9, "x", 10, 2], dtype=object),
}
ROWS = {"all": slice(None), "some": [7, 0, 2, 0, 1], "one": [4], "none": []}


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("name", COLUMNS)
def test_a_selection_has_its_own_levels_and_gaps(name, rows):
    column = COLUMNS[name]
    positions = np.arange(len(column))[ROWS[rows]]
    # Through a selection of a selection, which reverses the rows and puts them back.
    whole = Entries(column)
    entries = whole.take(np.arange(len(column))[::-1]).take(len(column) - 1 - positions)
    expected = column.iloc[positions].reset_index(drop=True)
    codes, levels = pd.factorize(expected, sort=True)
    for found in (entries, pickle.loads(pickle.dumps(entries))):
        pd.testing.assert_series_equal(found.series, expected)
        assert found.missing.tolist() == expected.isna().tolist()
        assert found.levels[0].tolist() == codes.tolist()
        assert found.levels[1].tolist() == levels.tolist()
        own, values = found.distinct
        assert len(values) == len(levels) and (own < 0).tolist() == (codes < 0).tolist()
        assert list(values[own[own >= 0]]) == expected.dropna().tolist()


def test_blank_text_is_missing_in_a_selection_too():
    entries = Entries(pd.Series(["a", " ", "b", "", None])).take(np.array([4, 1, 2, 3]))
    assert entries.missing.tolist() == [True, True, False, True]
