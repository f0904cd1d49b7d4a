"""An insulator with guests, whose levels lie in its gap. Nothing here uses chess_cli."""

import numpy as np
import scipy.sparse


def insulator(n, seed=0, complex_valued=False):
    """H and S of a disordered chain. Half of its levels lie below -0.25, and half above 0.25."""
    random = np.random.default_rng(seed)

    def neighbours(size):
        values = size * random.uniform(0.6, 1, n - 1)
        if complex_valued:
            values = values * np.exp(1j * random.uniform(-1, 1, n - 1))
        return scipy.sparse.diags_array([values, values.conj()], offsets=[1, -1])

    on_site = np.resize([-0.35, 0.35], n) + random.uniform(-0.03, 0.03, n)
    h = scipy.sparse.diags_array(on_site) + neighbours(-0.2)
    return h.tocsc(), (scipy.sparse.eye_array(n) + neighbours(0.1)).tocsc()


def with_guests(host, guests, coupling=0.02):
    """H and S with more functions at the end, each coupled to its own site of the host.

    `guests` is their Hamiltonian, or its diagonal.
    """
    (h, s), m = host, len(guests)
    own = scipy.sparse.csc_array(np.diag(guests) if np.ndim(guests) == 1 else guests)
    sites = 2 * np.linspace(0, h.shape[0] // 2, m + 2)[1:-1].astype(int)
    link = scipy.sparse.csc_array((np.full(m, coupling), (sites, range(m))), (h.shape[0], m))
    return (
        scipy.sparse.block_array([[h, link], [link.T, own]], format="csc"),
        scipy.sparse.block_diag([s, scipy.sparse.eye_array(m)], format="csc"),
    )


def wire(sites, hopping=-0.08):
    """The Hamiltonian of a metallic chain."""
    return hopping * (np.eye(sites, k=1) + np.eye(sites, k=-1))
