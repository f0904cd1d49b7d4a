import numpy as np
import scipy.linalg
import scipy.special
from supercell import supercell
from threadpoolctl import threadpool_limits


@threadpool_limits.wrap(limits=1)  # On a busy machine, BLAS's threads wait for each other.
def test_the_bloch_answer_is_that_of_the_tiled_matrices():
    system = supercell("metal", (3, 1, 1), shuffle=True)
    hamiltonian, overlap = system.matrix("H").toarray(), system.matrix("S").toarray()
    reference = system.reference(kt=0.01)
    energies, states = scipy.linalg.eigh(hamiltonian, overlap)
    filling = 2 * scipy.special.expit((reference["mu"] - energies) / 0.01)
    inverse = np.linalg.inv(overlap)
    values, vectors = np.linalg.eigh(overlap)
    exact = {
        "kernel": (states * filling) @ states.T,
        "energy_kernel": (states * filling * energies) @ states.T,
        "inverse": inverse,
        "inverse_sqrt": (vectors / np.sqrt(values)) @ vectors.T,
    }
    np.testing.assert_allclose(filling.sum(), system.electrons, rtol=1e-12)
    np.testing.assert_allclose(reference["eigenvalues"], energies, atol=1e-12)
    for name, matrix in exact.items():
        np.testing.assert_allclose(reference[name], matrix[:, reference["columns"]], atol=1e-11)
