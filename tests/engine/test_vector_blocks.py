"""Arithmetic on blocks of vectors against plain NumPy, on both sides of the sizes that matter."""

import numpy as np
import pytest

from chess_cli.engine import vector_blocks


@pytest.mark.parametrize("width", [1, 8, 70])
@pytest.mark.parametrize("rows", [0, 63, 1024, 9300])
def test_each_vector_gets_its_own_factor(rows, width):
    random = np.random.default_rng(rows + width)
    (first, second), factors = random.standard_normal((2, rows, width)), random.random(width)
    assert vector_blocks.dots(first, second) == pytest.approx((first * second).sum(axis=0))
    expected = first * factors + factors * second + 3.0 * second
    vector_blocks.scale(first, factors)
    vector_blocks.add(first, factors, second)
    vector_blocks.add(first, 3.0, second)
    assert np.array_equal(first, expected)
