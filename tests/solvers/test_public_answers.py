"""Real files of other programs give their known answers with default options."""

import numpy as np
import pytest
from problems import dense, exact_density, exact_function, relative_error

from chess_cli import density_matrix, matrix_power, read_matrix

BIGDFT = "bigdft/hamiltonian_sparse-evals.txt.gz", "bigdft/overlap_sparse-evals.txt.gz"
PAIRS = [
    (*BIGDFT, 306, {"band_energy": -134.418275341, "homo": -0.14094048, "lumo": -0.09939964}),
    (
        "elsi/H_real.csc",
        "elsi/S_real.csc",
        224,
        {"band_energy": -2622.88214509316, "gap": 0.037617},
    ),
    ("ntpoly/Hamiltonian.mtx", "ntpoly/Overlap.mtx", 10, {"band_energy": -45.943942557}),
    ("dftbplus/hamsqr1.dat", "dftbplus/oversqr.dat", 30, {"homo": -0.267882, "lumo": -0.072519}),
    ("dftbplus/hamreal1.dat", "dftbplus/overreal.dat", 8, {"homo": -0.332132, "lumo": -0.019025}),
    ("abacus/H-GammaOnly-Si2.dat", "abacus/S-GammaOnly-Si2.dat", 8, {}),
    ("abacus/data-1-H", "abacus/data-1-S", 8, {"homo": 0.347713, "lumo": 0.567647}),
    (
        "abacus/data-HR-sparse_SPIN0.csr.gz",
        "abacus/data-SR-sparse_SPIN0.csr.gz",
        8,
        {"homo": 0.434743, "lumo": 0.652894},
    ),
    ("harwell_boeing/lund_a.rsa", "harwell_boeing/lund_b.rsa", 100, {}),
]


@pytest.mark.parametrize(("h", "s", "electrons", "known"), PAIRS, ids=[pair[0] for pair in PAIRS])
def test_density_kernels(public, engine, h, s, electrons, known):
    h, s = read_matrix(public / h), read_matrix(public / s)
    result = density_matrix(h, s, electrons)
    for key, value in known.items():
        allowed = 1e-6 * abs(value) if key == "band_energy" else 2e-6 if engine == "dense" else 1e-4
        assert result.report[key] == pytest.approx(value, abs=allowed)
    exact = exact_density((h + h.conj().T) / 2, (s + s.conj().T) / 2, electrons)
    error = relative_error(result.matrix, exact.kernel)
    assert error <= 1e-5 and error / 3 <= result.report["errors"]["estimate"]


def test_bigdft_by_the_papers_method_and_with_its_own_pattern(public):
    h, s = (read_matrix(public / name) for name in BIGDFT)
    assert density_matrix(h, s, 306, method="series").band_energy == pytest.approx(
        -134.418275341, rel=1e-6
    )
    pattern = read_matrix(public / "bigdft/density_kernel_sparse-evals.txt.gz")
    result = density_matrix(h, s, 306, pattern=pattern)
    assert result.matrix.nnz == pattern.nnz
    error = relative_error(result.matrix, exact_density((h + h.T) / 2, s, 306).kernel)
    assert result.report["errors"]["estimate"] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize(("a", "trace"), [(-0.5, 600.710742261), (-1, 601.882779655)])
def test_powers_of_bigdfts_overlap(public, engine, a, trace):
    s = read_matrix(public / "bigdft/overlap_ccs.txt.gz")
    result = matrix_power(s, a)
    assert np.trace(dense(result.matrix)) == pytest.approx(trace, rel=2e-8)
    assert relative_error(result.matrix, exact_function((s + s.T) / 2, lambda x: x**a)) <= 1e-8
