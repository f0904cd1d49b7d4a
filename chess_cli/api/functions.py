"""One call of a new `Solver`, which describes the keywords."""

from collections.abc import Iterable, Mapping
from typing import Unpack

import numpy as np

from ..results import (
    BandsResult,
    DensityOfStatesResult,
    DensityResult,
    EigenvalueResult,
    FermiResult,
)
from .keywords import Array, Keywords, KMesh, KPoint, Matrices, Path
from .solver import Solver


def density_matrix(
    hamiltonian: Matrices,
    overlap: Matrices | None = None,
    electrons: float | None = None,
    *,
    mu: float | None = None,
    moment: float | None = None,
    spin_degeneracy: int | None = None,
    smearing: str | None = None,
    width: float | None = None,
    temperature: float | None = None,
    energy_kernel: bool = False,
    pattern: Array | None = None,
    buffer_pattern: Array | None = None,
    atoms: np.ndarray | Iterable[int] | None = None,
    spectrum: bool = False,
    kpoint: KPoint | None = None,
    kmesh: KMesh | None = None,
    overlap_threshold: float | None = None,
    **keywords: Unpack[Keywords],
) -> DensityResult:
    """The density kernel of H c = e S c: see `Solver.density_matrix`.

    Given as `restart`, the result hands on all that a `Solver` would have kept.
    """
    solver = Solver(overlap)
    result = solver.density_matrix(
        hamiltonian,
        electrons,
        mu=mu,
        moment=moment,
        spin_degeneracy=spin_degeneracy,
        smearing=smearing,
        width=width,
        temperature=temperature,
        energy_kernel=energy_kernel,
        pattern=pattern,
        buffer_pattern=buffer_pattern,
        atoms=atoms,
        spectrum=spectrum,
        kpoint=kpoint,
        kmesh=kmesh,
        overlap_threshold=overlap_threshold,
        **keywords,
    )
    result._warm = solver._warm
    return result


def eigenvalues(
    hamiltonian: Matrices,
    overlap: Matrices | None = None,
    indices: str | int | Iterable[int] | None = None,
    *,
    interval: tuple[float, float] | None = None,
    electrons: float | None = None,
    spin_degeneracy: int | None = None,
    width: float | None = None,
    refine: bool = False,
    vectors: bool = False,
    kpoint: KPoint | None = None,
    overlap_threshold: float | None = None,
    **keywords: Unpack[Keywords],
) -> EigenvalueResult:
    """Some eigenvalues of H c = e S c: see `Solver.eigenvalues`."""
    return Solver(overlap).eigenvalues(
        hamiltonian,
        indices,
        interval=interval,
        electrons=electrons,
        spin_degeneracy=spin_degeneracy,
        width=width,
        refine=refine,
        vectors=vectors,
        kpoint=kpoint,
        overlap_threshold=overlap_threshold,
        **keywords,
    )


def density_of_states(
    hamiltonian: Matrices,
    overlap: Matrices | None = None,
    *,
    width: float | None = None,
    points: int | None = None,
    interval: tuple[float, float] | None = None,
    projections: Mapping[str, Iterable[int]] | None = None,
    electrons: float | None = None,
    mu: float | None = None,
    spin_degeneracy: int | None = None,
    kpoint: KPoint | None = None,
    kmesh: KMesh | None = None,
    overlap_threshold: float | None = None,
    **keywords: Unpack[Keywords],
) -> DensityOfStatesResult:
    """The density of states of H c = e S c: see `Solver.density_of_states`."""
    return Solver(overlap).density_of_states(
        hamiltonian,
        width=width,
        points=points,
        interval=interval,
        projections=projections,
        electrons=electrons,
        mu=mu,
        spin_degeneracy=spin_degeneracy,
        kpoint=kpoint,
        kmesh=kmesh,
        overlap_threshold=overlap_threshold,
        **keywords,
    )


def fermi_level(
    hamiltonian: Matrices,
    overlap: Matrices | None = None,
    electrons: float | None = None,
    *,
    moment: float | None = None,
    spin_degeneracy: int | None = None,
    smearing: str | None = None,
    width: float | None = None,
    temperature: float | None = None,
    kpoint: KPoint | None = None,
    kmesh: KMesh | None = None,
    overlap_threshold: float | None = None,
    **keywords: Unpack[Keywords],
) -> FermiResult:
    """The Fermi level and the gap of H c = e S c: see `Solver.fermi_level`."""
    return Solver(overlap).fermi_level(
        hamiltonian,
        electrons,
        moment=moment,
        spin_degeneracy=spin_degeneracy,
        smearing=smearing,
        width=width,
        temperature=temperature,
        kpoint=kpoint,
        kmesh=kmesh,
        overlap_threshold=overlap_threshold,
        **keywords,
    )


def bands(
    hamiltonian: Matrices,
    overlap: Matrices | None = None,
    kpath: Path | None = None,
    indices: str | int | Iterable[int] | None = None,
    *,
    points: int | None = None,
    electrons: float | None = None,
    mu: float | None = None,
    moment: float | None = None,
    spin_degeneracy: int | None = None,
    smearing: str | None = None,
    width: float | None = None,
    temperature: float | None = None,
    kmesh: KMesh | None = None,
    overlap_threshold: float | None = None,
    **keywords: Unpack[Keywords],
) -> BandsResult:
    """Numbered bands along a path of k-points: see `Solver.bands`."""
    return Solver(overlap).bands(
        hamiltonian,
        kpath,
        indices,
        points=points,
        electrons=electrons,
        mu=mu,
        moment=moment,
        spin_degeneracy=spin_degeneracy,
        smearing=smearing,
        width=width,
        temperature=temperature,
        kmesh=kmesh,
        overlap_threshold=overlap_threshold,
        **keywords,
    )
