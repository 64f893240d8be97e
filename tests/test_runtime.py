import numpy as np
import pytest

from eejax.runtime import product


@pytest.mark.parametrize("given_room", [False, True])
@pytest.mark.parametrize(
    ("rows", "inner", "columns"),
    [(3, 9001, 3), (3, 3, 9001), (0, 3, 9001), (3, 0, 9001), (900, 2, 700), (13, 13, 50)],
)
def test_a_product_in_pieces_is_the_whole_product(rows, inner, columns, given_room):
    rng = np.random.default_rng(0)
    one, other = rng.normal(size=(rows, inner)), rng.normal(size=(columns, inner)).T
    room = np.full((rows, columns), np.nan) if given_room else None
    found = product(one, other, room)
    np.testing.assert_allclose(found, np.einsum("ij,jk->ik", one, other), rtol=0, atol=1e-10)
    assert not given_room or found is room
