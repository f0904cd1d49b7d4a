"""Mulliken's weights of eigenvectors on groups of basis functions."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse

from ..errors import InputError


class Projections:
    """Labelled groups of basis functions."""

    def __init__(self, projections: Any, n: int) -> None:
        if projections is not None and not isinstance(projections, Mapping):
            raise InputError("projections must map each label to its basis functions, from 0.")
        self.labels, members = list(projections or ()), [np.empty(0, int)]
        for label, functions in (projections or {}).items():
            found = np.array(list(functions) if np.iterable(functions) else [functions])
            if found.size and (found.dtype.kind not in "iu" or found.min() < 0 or found.max() >= n):
                raise InputError(
                    f"The projection {label!r} must list basis functions, "
                    f"as integers from 0 to {n - 1}."
                )
            members.append(np.unique(found).astype(int))
        columns, starts = np.concatenate(members), np.cumsum([len(each) for each in members])
        shape = (len(self.labels), n)
        #: A row for each group, with ones at its functions.
        self.groups = scipy.sparse.csr_array((np.ones(len(columns)), columns, starts), shape)
        self.digest = hash((*starts.tolist(), *columns.tolist()))

    @property
    def count(self) -> int:
        """How many groups there are."""
        return int(self.groups.shape[0])

    def with_atoms(self, atoms: np.ndarray) -> "Projections":
        """With a group for each atom after the labelled ones. `atoms` has each function's atom."""
        functions, joined = np.arange(len(atoms)), copy(self)
        by_atom = scipy.sparse.csr_array((np.ones(len(atoms)), (atoms, functions)))
        joined.groups = scipy.sparse.vstack((self.groups, by_atom), format="csr")
        joined.digest = hash((self.digest, *atoms.tolist()))
        return joined

    def by_label(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """From [..., group]."""
        return {label: weights[..., i].copy() for i, label in enumerate(self.labels)}

    def weights(self, c: np.ndarray, overlap: Any) -> np.ndarray:
        """[..., level, group], of eigenvectors as [..., function, level]. S may be None.

        Mulliken's weight on a group is Re sum conj(c_i) (S c)_i over its functions i (J. Chem.
        Phys. 23, 1833). One can be negative, but over the whole basis they add up to 1.
        """
        overlap_times_c = c if overlap is None else overlap @ c
        by_function = np.moveaxis((c.conj() * overlap_times_c).real, -2, 0)
        by_group = self.groups @ by_function.reshape(len(by_function), by_function[0].size)
        return np.asarray(by_group.T.reshape(*by_function.shape[1:], self.count))
