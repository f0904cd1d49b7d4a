"""Bond orders, and the populations and purities of fragments.

With P the kernel of one spin and X = P S, all are sums of X_ii and of X_ij X_ji:

    B_AB = 2 sum_spins sum_(i in A, j in B) Re(X_ij X_ji)
    purity_F = sum_spins Tr(X_F^2 - X_F) / sum_spins Tr(X_F)

X_F is the block of X on a fragment's functions. A closed shell has two equal spins, and spinors
count as one. B is from I. Mayer, Chem. Phys. Lett. 97, 270 (1983), and the purity from S. Mohr,
M. Masella, L. E. Ratcliff and L. Genovese, J. Chem. Theory Comput. 13, 4079 (2017).
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array, triu

from ..engine.interface import DOUBLE, SINGLE
from ..hermitian import whole_columns
from ..parallel.communicator import Communicator, own_range
from ..problem.kernel import Kernel
from ..problem.pencil import Pencil
from .question import Analysis

# Bond orders above the first are listed, and those above the second join atoms into a molecule.
_LISTED, _BONDED = 0.01, 0.3
# In parts of the tolerance: the screening of P S, and the smallest X_ij X_ji that is summed.
_SCREENING, _SUMMED = 0.05, 1e-4
# In float32, a bond order is rounded by about this part of the largest element of P.
_SINGLE_ROUNDING = 2e-6
# A fragment with fewer electrons than this has no purity, which would be 0 / 0.
_EMPTY = 1e-3


@dataclass(frozen=True)
class Bonding:
    #: Between atoms, if they were asked for.
    orders: csr_array | None = None
    #: For the report.
    facts: dict[str, Any] = field(default_factory=dict)


def of_kernels(
    pencil: Pencil, kernels: list[Kernel], per_state: int, atoms: np.ndarray, question: Analysis
) -> Bonding:
    """Collective. The pencil's scaling of the basis changes neither X_ii nor X_ij X_ji."""
    space, layout, tolerance = pencil.space, pencil.layout, pencil.space.run.tolerance
    count, atom_of_row = question.atom_count(atoms), atoms[layout.order // space.copies]
    pairs = csc_array((count, count))
    for kernel in kernels:
        # The large elements that P has in an ill-conditioned basis magnify all that is left out.
        relative = tolerance / max(kernel.rows.largest(), 1)
        dtype = DOUBLE if space.is_small_and_dense or relative < _SINGLE_ROUNDING else SINGLE
        if pencil.overlap:
            engine, threshold = space.engine, _SCREENING * relative
            least = 0 if space.is_small_and_dense else _SUMMED * tolerance
            p, s = (engine.load(m, threshold, dtype) for m in (kernel.rows, pencil.overlap.rows))
            rows = engine.unload(engine.mirror_product(p, s, threshold, least), least).local()
        else:
            rows = kernel.rows.local()
            rows.data **= 2
        pairs += _summed(rows, atom_of_row[layout.own], atom_of_row, count)
    populations = per_state * sum(space.by_basis_function(each.populations) for each in kernels)
    # In the real form of a complex X, the four products of an element add up to 2 Re(X_ij X_ji).
    pairs *= 2 * per_state / space.copies
    return _bonding(layout.comm, pairs, np.bincount(atoms, populations, count), question)


def of_full_kernels(
    comm: Communicator,
    kernels: list[np.ndarray],
    overlap: np.ndarray,
    per_state: int,
    atoms: np.ndarray,
    question: Analysis,
) -> Bonding:
    """Collective. The same from each spin's K = per_state P, where every rank has it whole."""
    count, own = question.atom_count(atoms), own_range(len(atoms), comm)
    rows = sum(((k[own] @ overlap) * (k @ overlap[:, own]).T).real for k in kernels)
    pairs = _summed(csr_array(2 / per_state * rows), atoms[own], atoms, count)
    populations = sum((k * overlap.T).real.sum(axis=1) for k in kernels)
    return _bonding(comm, pairs, np.bincount(atoms, populations, count), question)


def _bonding(
    comm: Communicator, pairs: csc_array, populations: np.ndarray, question: Analysis
) -> Bonding:
    """The ranks' `pairs` add up to B, with its diagonal."""
    bonds = _listed(comm, pairs)
    orders = csr_array(bonds + bonds.T) if question.bond_orders else None
    if question.fragments is None:
        return Bonding(orders)
    labels = _molecules(bonds) if isinstance(question.fragments, str) else question.fragments
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    names, fragment = list(numbers), np.array([numbers[label] for label in labels])
    pairs = _summed(pairs, fragment, fragment, len(names))
    electrons, squares = np.bincount(fragment, populations), comm.sum(pairs.diagonal()) / 2
    members = np.split(np.argsort(fragment, kind="stable"), np.bincount(fragment).cumsum()[:-1])
    valences, between = question.valences, _listed(comm, pairs).tocoo()
    fragments = [
        {
            "label": name,
            "atoms": atoms + 1,
            "population": population,
            "charge": None if valences is None else valences[atoms].sum() - population,
            "purity": square / population - 1 if population > _EMPTY else None,
        }
        for name, atoms, population, square in zip(names, members, electrons, squares, strict=True)
    ]
    links = [
        {"fragment1": names[first], "fragment2": names[second], "order": order}
        for first, second, order in zip(between.row, between.col, between.data, strict=True)
    ]
    return Bonding(orders, {"fragments": fragments, "fragment_bond_orders": links})


def _molecules(bonds: csr_array) -> list[str]:
    """A label for each atom. Molecules are numbered in the order of their first atoms."""
    from scipy.sparse.csgraph import connected_components

    _, numbers = connected_components(bonds > _BONDED, directed=False)
    return [f"molecule_{number + 1}" for number in numbers.tolist()]


def _summed(matrix: Any, of_row: np.ndarray, of_column: np.ndarray, count: int) -> csc_array:
    """The sum for each pair of `count` groups, given the group of each row and of each column."""
    left, right = (
        csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (len(groups), count))
        for groups in (of_row, of_column)
    )
    return csc_array((csr_array(left.T) @ matrix @ right).T)


def _listed(comm: Communicator, pairs: csc_array) -> csr_array:
    """The bonds above the diagonal, on every rank. They are few, so that they may be gathered."""
    own = triu(whole_columns(pairs, comm, "The bond orders"), 1, format="coo")
    found = np.column_stack((own.data, own.row, own.col))[own.data > _LISTED]
    orders, *places = comm.concatenate(found).T
    return coo_array((orders, tuple(np.array(places, int))), pairs.shape).tocsr()
