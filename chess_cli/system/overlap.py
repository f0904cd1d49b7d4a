"""Find the S of a Hamiltonian, bring it into H's basis, and check that the two belong together."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array, issparse

from chess_cli.errors import InputError
from chess_cli.formats.basis_order import for_both_spins, renumbered, rows_in_deeph_order
from chess_cli.formats.matrix_file import MatrixFile
from chess_cli.formats.names import overlap_names, split_group
from chess_cli.periodic import GAMMA, PeriodicMatrix
from chess_cli.system.facts import DEFAULT, Fact
from chess_cli.system.files import IN_MEMORY, Files, matrices_of, one_or_two

#: What --overlap may say in place of a file.
IDENTITY = "identity"
_REMEDY = f"Name S with --overlap, or give --overlap {IDENTITY} if the basis is orthonormal."
# S is printed to six digits or more.
_SAME = 1e-5
# A k-point at which no cell's phase is special.
_GENERAL_K = (0.137, 0.291, 0.413)
_ATOMS_NAMED = 6


def locate(files: Files, given: Any, h: MatrixFile) -> Fact:
    """S as a path or a matrix, or None for the identity."""
    if given is not None:
        is_identity = isinstance(given, str) and given == IDENTITY and not files.exists(given)
        return Fact(None if is_identity else given, "given as --overlap")
    if h.holds_overlap:
        return Fact(h.paths[0], "in the file of H")
    if h.is_own_overlap:
        files.warn(f"{h.name} is where its program keeps S. It was taken as H, with no overlap.")
        return Fact(None, "H is the file of S")
    if h.overlap_path and files.exists(h.overlap_path):
        return Fact(h.overlap_path, "found beside H")
    if h.comes_with_overlap:
        lack = f"{h.overlap_path} is missing" if h.overlap_path else "none was named"
        missing = f"{h.name} comes with an overlap matrix, but {lack}."
        if h.needs_overlap:
            raise InputError(f"{missing} {_REMEDY}")
        files.warn(f"{missing} S was taken as the identity. {_REMEDY}")
        return Fact(None, "its own is missing")
    if h.structure.orthonormal:
        return Fact(None, f"the basis of {h.name} is orthonormal")
    if h.paths and (twin := files.from_rank_0(lambda: _likely_overlap(h))):
        files.warn(f"S was taken as the identity, though {twin} lies beside {h.name}. {_REMEDY}")
    return Fact(None, DEFAULT)


def _likely_overlap(h: MatrixFile) -> str | None:
    """Formats that any program writes say nothing of the basis, but the folder may give a hint."""
    folder, name = os.path.split(split_group(h.paths[0])[0])
    names = [n for n in overlap_names(name) if "overlap" in n.lower() or h.format == "elsi"]
    return next(filter(os.path.isfile, (os.path.join(folder, n) for n in names)), None)


def fitted(files: Files, h: MatrixFile, s: MatrixFile) -> Any:
    """The one matrix S, of H's kind and in H's basis. What S shows of H is noted in `h`."""
    if s.format == IN_MEMORY and (h.format == IN_MEMORY or len(matrices_of(s)) > 1):
        return one_or_two(matrices_of(s))  # The solvers check what no file describes.
    matrix = _one_channel(files, s)
    _check_kpoints(h, s)
    if s.format != IN_MEMORY and s.periodic and not h.periodic:
        if h.format == IN_MEMORY and "overlap" not in files.read:
            return matrix  # Nothing tells at which k the array H is, and the solver will say so.
        matrix = matrix.at(h.kpoint or GAMMA)
        matrix = csc_array(matrix.shape) if files.in_shares and files.comm.rank else matrix
    elif h.periodic and not s.periodic and s.format != IN_MEMORY:
        raise InputError(
            f"{h.name} has the cells of H(R), but {s.name} is one matrix. Give S(R), from the "
            "same calculation."
        )
    n, rows = _size(matrices_of(h)[0]), _size(matrix)
    if not n or not rows:
        return matrix
    if s.spin_degeneracy == 1 and s.structure.spinors and h.spin_degeneracy is None:
        h.note_spinors(s.structure.spinors, s.spin_source or s.name)
    if n == 2 * rows and h.spin is None and (h.spin_degeneracy == 1 or h.spin_doubt):
        matrix = _doubled(files, h, s, matrix)
    elif h.may_be_spinors and n == rows:
        _judge_spinors(files, h, s, matrix)
    if s.format != IN_MEMORY:
        files.check_size(h.name, n)
        files.check_size(s.name, _size(matrix))
    if _size(matrix) == n:
        _check_atoms(files, h, s)
        _check_blocks(files, h, s)
        matrix = _in_order_of(files, h, s, matrix)
    return matrix


def _size(matrix: Any) -> int:
    """0 for what is not plainly a square matrix: that is for the solvers to judge."""
    shape: Any = getattr(matrix, "shape", ())
    return int(shape[0]) if len(shape) == 2 and shape[0] == shape[1] else 0


def _one_channel(files: Files, s: MatrixFile) -> Any:
    """BigDFT stores S once for each spin."""
    first, *others = [getattr(matrix, "stacked", matrix) for matrix in matrices_of(s)]
    if others and files.comm.max(first.shape != others[0].shape or (first != others[0]).sum()):
        raise InputError(
            f"{s.name} holds two different spin channels, but both spins share one overlap. "
            "Check that --overlap and --hamiltonian are not swapped."
        )
    return matrices_of(s)[0]


def _check_kpoints(h: MatrixFile, s: MatrixFile) -> None:
    if min(h.cell_count, s.cell_count) > 1 and not h.periodic and not s.periodic:
        steps = np.subtract(h.kpoint or GAMMA, s.kpoint or GAMMA)
        if not np.allclose(steps, np.rint(steps), rtol=0, atol=1e-12):
            raise InputError(
                f"{h.name} and {s.name} were read at different k-points. Read both at the same."
            )


def _doubled(files: Files, h: MatrixFile, s: MatrixFile, matrix: Any) -> Any:
    """A spinless S, for a Hamiltonian of spinors."""
    order = h.structure.spinors or h.spinor_order or s.spinor_order
    orbitals = s.structure.orbitals if h.structure.orbitals is None else h.structure.orbitals // 2
    if order is None and orbitals is not None:
        order = "atom"
        if h.structure.shells is None:  # Only DeepH and DeePTB list the shells.
            files.warn(
                f"{h.name} does not say how its spinors are ordered, and S was doubled as DeepH "
                "has them. If H is SIESTA's or ABACUS's, convert it again from that file."
            )
    if order is None or (order == "atom" and (orbitals is None or orbitals.sum() != _size(matrix))):
        raise InputError(
            f"{s.name} has half the rows of {h.name}, as an S without spin has, but neither file "
            "says how the spinors are ordered. Give an S with both spins, in the order of H."
        )
    if h.spin_degeneracy is None:
        h.spin_degeneracy, h.spin_source = 1, f"{s.name}, which has half the rows of H"
    h.structure = replace(h.structure, spinors=order)
    files.note(f"{s.name} has no spin, and was taken for both spins of {h.name}.")
    return for_both_spins(matrix, orbitals, order)


def _judge_spinors(files: Files, h: MatrixFile, s: MatrixFile, matrix: Any) -> None:
    """In a basis of spinors, S does to each orbital's up what it does to its down, and no more."""
    probe = np.random.default_rng(0).random(_size(matrix) // 2) + 1
    probes = np.kron(probe[:, None], np.eye(2))
    if isinstance(matrix, PeriodicMatrix):
        images = matrix.at(_GENERAL_K) @ probes
    elif issparse(matrix) or isinstance(matrix, np.ndarray):
        images = np.asarray(matrix @ probes)
        images = files.comm.sum(images) if files.in_shares else images
    else:
        return
    if np.allclose(images, probes, rtol=0, atol=_SAME):
        return  # The identity fits any basis.
    if np.allclose(images, np.kron(images[::2, :1], np.eye(2)), rtol=0, atol=_SAME):
        h.note_spinors("orbital", f"{s.name}, which has each orbital twice")
    else:
        h.spin_degeneracy, h.spin_source = None, f"{s.name}, which has each orbital once"
        h.structure = replace(h.structure, spinors=None)


def _in_order_of(files: Files, h: MatrixFile, s: MatrixFile, matrix: Any) -> Any:
    """DeepH's two layouts order the orbitals of a shell differently."""
    theirs, ours = s.structure.harmonics, h.structure.harmonics
    if None in (theirs, ours) or theirs == ours:
        return matrix
    atoms = h.structure if h.structure.shells else s.structure
    atoms = replace(atoms, orbitals=h.structure.orbitals, spinors=h.structure.spinors)
    new = rows_in_deeph_order(replace(atoms, harmonics="openmx"), _size(matrix))
    differ = f"{h.name} and {s.name} are from DeepH's two layouts, whose orders of orbitals differ"
    if new is None:
        files.warn(f"{differ}, and the shells are not known. Give the S of H's own layout.")
        return matrix
    if not np.array_equal(new, np.arange(len(new))):
        files.warn(f"{differ}. S was put in the order of H.")
    return renumbered(matrix, new if theirs == "openmx" else np.argsort(new))


def _check_atoms(files: Files, h: MatrixFile, s: MatrixFile) -> None:
    ours, theirs = h.structure.orbitals, s.structure.orbitals
    if ours is None or theirs is None:
        return
    if not np.array_equal(ours * theirs.sum(), theirs * ours.sum()):
        files.warn(
            f"{h.name} and {s.name} share out their rows differently among the atoms. Check that "
            "they are from the same calculation, with the atoms in the same order."
        )


def _check_blocks(files: Files, h: MatrixFile, s: MatrixFile) -> None:
    """Orbitals that overlap have an element of H too, so a block that only S has was lost."""
    if h.blocks is None or s.blocks is None or not h.comes_with_overlap:
        return
    stored, wanted = h.blocks[:, :5], s.blocks[s.blocks[:, 5] == 1, :5]
    ours, theirs = h.structure.orbitals, s.structure.orbitals
    by_atoms = ours is not None and theirs is not None and len(ours) == len(theirs)
    if not by_atoms:
        stored, wanted = stored[:, :3], wanted[:, :3]
    if not len(wanted):
        return
    both = np.concatenate([stored, wanted]).astype(np.int64)
    both -= both.min(axis=0)
    keys = np.ravel_multi_index(tuple(both.T), both.max(axis=0) + 1)
    lost = wanted[~np.isin(keys[len(stored) :], keys[: len(stored)])]
    if not len(lost):
        return
    if by_atoms:
        on_site = ~lost[:, :3].any(axis=1) & (lost[:, 3] == lost[:, 4])
        kinds = [f"the on-site block of {_atoms(h, lost[on_site, 3])}"] if on_site.any() else []
        if (others := lost[~on_site]).size:
            where = "within the cell" if not others[:, :3].any() else "between cells"
            where = "between atoms" if 0 < others[:, :3].any(axis=1).mean() < 1 else where
            kinds.append(f"{len(others):,} blocks {where}, of {_atoms(h, others[:, 3:])}")
    else:
        cells = np.unique(lost, axis=0)
        kinds = [f"{len(cells):,} cells, such as {tuple(cells[-1].tolist())}"]
    files.warn(
        f"{h.name} lacks what {s.name} has: {'; and '.join(kinds)}. H was taken as zero there, "
        "which moves the levels. Check that its file is complete."
    )


def _atoms(h: MatrixFile, atoms: np.ndarray) -> str:
    atoms, symbols = np.unique(atoms), h.structure.symbols
    names = [f"{a + 1} ({symbols[a]})" if symbols else f"{a + 1}" for a in atoms[:_ATOMS_NAMED]]
    more = f" and {len(atoms) - len(names):,} more" if len(atoms) > len(names) else ""
    return f"atom{'s' * (len(atoms) > 1)} {', '.join(names)}{more}, counted from 1"
