"""Mulliken's weight of an eigenvector c on a group G of basis functions (J. Chem. Phys. 23, 1833):

    w_G = Re sum over i in G of conj(c_i) (S c)_i

With c^H S c = 1, the weights of groups that cover the basis add up to 1. One can be negative.
"""

import numpy as np
import scipy.sparse


def mulliken_weights(
    groups: scipy.sparse.csr_array, c: np.ndarray, overlap_times_c: np.ndarray
) -> np.ndarray:
    """[..., level, group], of vectors as [..., function, level].

    `groups` has a row for each group, with ones at its functions.
    """
    by_function = np.moveaxis((c.conj() * overlap_times_c).real, -2, 0)
    by_group = groups @ by_function.reshape(len(by_function), by_function[0].size)
    return np.asarray(by_group.T.reshape(*by_function.shape[1:], groups.shape[0]))
