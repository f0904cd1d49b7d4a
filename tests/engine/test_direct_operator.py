"""The compiled product of the direct engine, against a dense one."""

import numpy as np
import pytest
import scipy.sparse

from chess_cli.engine.direct import operator


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("matrix_phase", [1, np.exp(0.7j)])
@pytest.mark.parametrize("vector_phase", [1, np.exp(0.3j)])
def test_product_is_the_dense_one(monkeypatch, single, matrix_phase, vector_phase):
    monkeypatch.setattr(operator, "COMPILED_FROM", 0)
    rng = np.random.default_rng(1)
    dense = rng.normal(size=(61, 61)) * (rng.random((61, 61)) < 0.3)
    dense = dense * matrix_phase ** rng.integers(9, size=dense.shape)
    dense[[0, 17, 60]] = 0
    product = operator.Operator(scipy.sparse.csr_array(dense), threads=3)
    product = product.in_single() if single else product
    for width in (0, 1, 4, 11, 32):
        block = rng.normal(size=(width, 61)).T * vector_phase ** rng.integers(9, size=(61, width))
        block = block.astype(operator.single_of(block.dtype)) if single else block
        result = product(block)
        assert np.finfo(result.dtype).bits == (32 if single else 64)
        np.testing.assert_allclose(result, dense @ block, rtol=0, atol=1e-5 if single else 1e-13)
