"""The product of sparse rows with vectors, which threads share row by row."""

import numpy as np
import pytest
import scipy.sparse

from chess_cli.engine.block.kernels.rows import multiply_rows


@pytest.mark.parametrize("width", [8, 16, 24])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_only_the_rows_asked_for_are_written(dtype, width):
    random = np.random.default_rng(0)
    a = random.integers(-3, 4, (13, 13)).astype(dtype)
    vectors, extra, out = (random.integers(-3, 4, (13, width)).astype(dtype) for _ in range(3))
    csr, which, expected = scipy.sparse.csr_array(a), np.arange(0, 13, 2), out.copy()
    expected[which] = (2 * a @ vectors - vectors + 5 * extra + 3 * out)[which]
    rows = csr.indptr.astype(np.int64), csr.indices, csr.data
    multiply_rows(rows, vectors, vectors[:0], extra, (2.0, -1.0, 5.0, 3.0), out, which)
    assert np.array_equal(out, expected)
