"""Whatever a column's type, some rows of it have their own sorted levels and their own gaps."""

import numpy as np
import pandas as pd
import pytest

from eejax.data.tables.values import Entries

WORDS = ["pear", "fig", None, "apple", "fig", "quince"]
ORDER = ["quince", "plum", "pear", "apple", "fig"]
# Each with the levels of the rows 4, 0, 2 and 1.
COLUMNS = {
    "objects": (pd.Series(WORDS, dtype=object), ["fig", "pear"]),
    "strings": (pd.Series(WORDS, dtype="string"), ["fig", "pear"]),
    "categories": (pd.Series(pd.Categorical(WORDS, ORDER)), ["pear", "fig"]),
    "floats": (pd.Series([2.5, -1, np.nan, 7, -1, 0]), [-1, 2.5]),
    "half precision": (pd.Series([2.5, -1, np.nan, 7, -1, 0], dtype=np.float16), [-1, 2.5]),
    "nullable": (pd.Series([3, 1, None, 5, 1, 9], dtype="Int64"), [1, 3]),
    "numbers among text": (pd.Series([10, 9, None, 2, 9, "x"], dtype=object), [9, 10]),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_selection_has_its_own_levels_and_gaps(name):
    column, expected = COLUMNS[name]
    entries = Entries(column).take(np.array([4, 0, 2, 1]))
    codes, levels = entries.distinct
    assert levels.tolist() == expected
    assert entries.missing.tolist() == (codes < 0).tolist() == [False, False, True, False]
    assert levels[codes[codes >= 0]].tolist() == column[[4, 0, 1]].tolist()


def test_blank_text_is_missing_in_a_selection_too():
    entries = Entries(pd.Series(["a", " ", "b", "", None])).take(np.array([4, 1, 2, 3]))
    assert entries.missing.tolist() == [True, True, False, True]
