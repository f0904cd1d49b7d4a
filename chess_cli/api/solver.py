"""`Solver`, the entry point for every job on H and S."""

from collections.abc import Callable, Iterable
from os import PathLike
from typing import Any, Literal, Unpack

import numpy as np

from ..analysis.question import Analysis
from ..errors import InputError
from ..linalg.warm_start import WarmStart
from ..problem.crystal import accept_crystal
from ..problem.filling import Request, electrons_per_state
from ..problem.projections import Projections
from ..results import (
    BandsResult,
    DensityOfStatesResult,
    DensityResult,
    EigenvalueResult,
    FermiResult,
)
from ..system.files import is_path
from ..system.fragments import fragment_labels
from ..system.joining import Given, System, join
from ..system.projections import named_projections
from .calls import Call, check_keywords, reading
from .keywords import Array, Groups, Keywords, KMesh, KPoint, Matrices, Path


class Solver:
    """Solves H c = e S c again and again in one basis, as a self-consistent loop does.

    For kernels, eigenvalues and densities of states, it keeps the ordering of the basis, the factor
    of S and what the last step found. Each step is checked as a first one is.

    Matrices are SciPy sparse or NumPy arrays, real symmetric or complex Hermitian; a pair of them
    is two spin channels. Those of a crystal are `PeriodicMatrix`es, or mappings from each cell R to
    M(R), and are whole on every rank.

    H and S may also be paths, or anything that `read_matrix` returns. Then S, the units, the
    electrons, the electrons a state and the atoms are those of H's files unless they are given, as
    in the commands. Otherwise, and with `overlap="identity"`, S is the identity. The report's
    `system` says what was taken, and from where.

    These keywords hold for every call, and a call may give its own:

        tolerance    The largest error of any element, relative to the result's largest element.
        method       "auto", "series", "nested", "direct" (not for kernels), "subspace" (for levels
                     at many k-points) or "lapack".
        units        "hartree", "rydberg" or "ev": those of H and of every energy, in and out.
                     By default the file's, else Hartree.
        threads      Threads a rank; by default the rank's part of the cores.
        comm         An mpi4py communicator. All its ranks then make the same calls.
        distributed  Each rank passes n x n matrices that add up to the matrix, and gets some whole
                     columns of the result. Otherwise every rank passes and gets all of it.
        progress     Called with the name of the stage in hand and its finished fraction.

    These belong to one call:

        bounds       A guess (low, high) of the spectrum's ends. It is checked, never trusted.
        restart      An earlier result or its report, to take guesses from.
        verify       Also measure the round trip and the difference from LAPACK.
        checkpoint   A folder in which finished work is kept, and from which it is resumed.
        dry_run      Stop after predicting the degree, the memory and the time.
        kpoint       Take a crystal at this k, in fractions of the reciprocal vectors, not at Gamma.
        kmesh        Sample it on this Gamma-centred mesh, with one mu. Counts and energies are for
                     one cell, and kernels are K(R) and W(R) on the pattern of H and S.
        kshift       Move that mesh by these parts of a step, such as (0.5, 0.5, 0).
        overlap_threshold
                     Diagonalise, and drop the directions in which S has an eigenvalue below this.

    The methods raise InputError on bad input, MachineError when memory or disk runs out, and
    ToleranceError when the measured error stays above the tolerance. Notes go to the logger
    "chess_cli".
    """

    def __init__(
        self,
        overlap: Matrices | None = None,
        *,
        tolerance: float | None = None,
        method: str = "auto",
        units: str | None = None,
        threads: int | None = None,
        comm: Any = None,
        distributed: bool = False,
        progress: Callable[[str, float], None] | None = None,
    ) -> None:
        self._keywords = Keywords(tolerance=tolerance, method=method, units=units, threads=threads)
        self._keywords |= {"comm": comm, "distributed": distributed, "progress": progress}
        check_keywords(self._keywords)  # A bad keyword is refused where it was given.
        self._overlap, self._warm = overlap, WarmStart()

    def set_overlap(self, overlap: Matrices | None) -> None:
        """Take a new S, as after a move of the atoms.

        The next call refines the old factor where it can, and orders the basis again if the old
        order has decayed.
        """
        self._overlap = overlap

    def _start(
        self,
        command: str,
        tolerance: float,
        keywords: Keywords,
        hamiltonian: Any,
        spin_degeneracy: int | None,
        cells: bool,
        atoms: Any = None,
    ) -> tuple[Call, System]:
        """The run, and H with all that goes with it. `tolerance` is the command's default.

        A file's `cells` are kept if any k is named, so that the solver checks and reports that k.
        """
        handed_on = getattr(keywords.get("restart"), "_warm", None)
        self._warm = handed_on.copy() if handed_on else self._warm
        keywords = self._keywords | keywords
        given = Given(
            self._overlap, keywords.get("units"), spin_degeneracy, cells=cells, atoms=atoms
        )
        with reading(keywords) as files:
            system = join(files, hamiltonian, given)
        return Call(command, tolerance, keywords, files, system.units, system.report()), system

    def density_matrix(
        self,
        hamiltonian: Matrices,
        electrons: float | None = None,
        *,
        mu: float | None = None,
        moment: float | None = None,
        spin_degeneracy: int | None = None,
        smearing: str | None = None,
        width: float | None = None,
        temperature: float | None = None,
        energy_kernel: bool = False,
        pattern: Array | Literal["hamiltonian"] | None = None,
        buffer_pattern: Array | None = None,
        atoms: np.ndarray | Iterable[int] | str | PathLike[str] | None = None,
        bond_orders: bool = False,
        fragments: Iterable[str | int] | str | PathLike[str] | None = None,
        valences: np.ndarray | Iterable[float] | None = None,
        spectrum: bool = False,
        kpoint: KPoint | None = None,
        kmesh: KMesh | None = None,
        kshift: KPoint | None = None,
        overlap_threshold: float | None = None,
        **keywords: Unpack[Keywords],
    ) -> DensityResult:
        """The density kernel K = sum f_i c_i c_i^H of H c = e S c, with Tr(KS) = `electrons`.

        `electrons` counts both spins; `mu` fixes the chemical potential instead. With two spin
        channels, `moment` fixes the electrons up minus those down. With one, a state holds
        `spin_degeneracy` electrons, by default 2. `smearing` is "erf", "fermi", "mp1" or "cold",
        and has a `width`; `temperature` is Fermi smearing in kelvin. With neither, the result is at
        zero temperature. The result has exactly the entries of `pattern`, and the recursion stays
        in `buffer_pattern`. `atoms` gives each basis function's atom, from 0, for populations by
        atom; or it is the path of a file as for --atoms, whose numbers count from 1. `spectrum`
        asks for a coarse density of states. The default tolerance is 1e-5.

        With the atoms known, `bond_orders` asks for Mayer's. `fragments` is a label for each atom,
        the path of a file as for --fragments, or "molecules". Their charges need `valences`, the
        electrons of each neutral atom, unless the files state those.

        With `pattern="hamiltonian"`, K and W come back entry for entry as H was passed: in its
        sparse format, with its index arrays, and with one triangle if it has one.

        `Solver` lists the other keywords. Given as `restart`, a result of the function of this name
        hands on all that a `Solver` would have kept.
        """
        from ..density.job import Extras
        from ..density.solve import at_one_point

        cells = kpoint is not None or kmesh is not None
        run, system = self._start("foe", 1e-5, keywords, hamiltonian, spin_degeneracy, cells, atoms)
        with run:
            h, s, patterns = system.hamiltonian, system.overlap, (pattern, buffer_pattern)
            electrons = system.electrons if electrons is None and mu is None else electrons
            smeared = smearing, width, temperature, bool(energy_kernel)
            request = Request(electrons, mu, moment, system.spin_degeneracy, *smeared)
            structure = system.structure
            valences = structure.valences if valences is None else valences
            labels = fragment_labels(run._files, fragments, structure)
            extras = Extras(structure.atoms, spectrum, Analysis(bond_orders, labels, valences))
            if kmesh is None and kshift is None and overlap_threshold is None:
                return at_one_point(run, h, s, patterns, kpoint, request, extras, self._warm)
            from ..density.mesh import on_a_mesh

            if pattern is not None or buffer_pattern is not None:
                raise InputError(
                    "--pattern and --buffer-pattern do not go with --kmesh or "
                    "--overlap-threshold. Leave out the pattern."
                )
            crystal = accept_crystal(run, h, s)
            mesh = crystal.mesh(run, kpoint, kmesh, kshift)
            return on_a_mesh(run, crystal, mesh, request, extras, overlap_threshold, self._warm)

    def eigenvalues(
        self,
        hamiltonian: Matrices,
        indices: str | int | Iterable[int] | None = None,
        *,
        interval: tuple[float, float] | None = None,
        electrons: float | None = None,
        spin_degeneracy: int | None = None,
        width: float | None = None,
        refine: bool = False,
        vectors: bool = False,
        projections: Groups | None = None,
        fragments: Iterable[str | int] | str | PathLike[str] | None = None,
        atoms: np.ndarray | Iterable[int] | str | PathLike[str] | None = None,
        kpoint: KPoint | None = None,
        overlap_threshold: float | None = None,
        **keywords: Unpack[Keywords],
    ) -> EigenvalueResult:
        """Some eigenvalues of H c = e S c: those with these `indices`, or those in `interval`.

        Indices count from 1 upwards, as integers or as text: "151-156", "1,5,9-12" or
        "homo-2:lumo+2". "homo" and "lumo" need `electrons`. With two spin channels, each is counted
        on its own. The tolerance is relative to the spectral width and is 5e-5 by default; `refine`
        makes it 1e-8, and so does `vectors`, which adds the eigenvectors. A `width` asks for the
        paper's half occupation with that smearing.

        `projections` are texts as for --project, such as ["Mo:d", "z>5"], or map labels to such
        texts or to basis functions, counted from 0. `fragments`, a label for each atom or the path
        of a file as for --fragments, adds one for each label. Projections imply `refine`, and give
        each level's Mulliken `weights`; the members of a degenerate level all get their mean. If
        the files or `atoms` (as in `density_matrix`) tell the atoms, it also gives each level's
        `participation` and the report's `leading_atoms`. For those alone, give `projections={}`.
        """
        from ..levels.eigs import eigenvalues
        from ..levels.selection import DEFAULT_TOLERANCE, Question

        cells = kpoint is not None
        run, system = self._start(
            "eigs", DEFAULT_TOLERANCE, keywords, hamiltonian, spin_degeneracy, cells, atoms
        )
        with run:
            electrons = system.electrons if electrons is None else electrons
            how = system.spin_degeneracy, width, bool(refine), bool(vectors)
            question = Question(indices, interval, electrons, *how)
            crystal = accept_crystal(run, system.hamiltonian, system.overlap)
            mesh = crystal.mesh(run, kpoint, None)
            named = named_projections(run._files, system, crystal.n, projections, fragments)
            groups = None if named is None else Projections(named, crystal.n)
            wanted = question, overlap_threshold, self._warm, groups, system.structure.atoms
            return eigenvalues(run, crystal, mesh, *wanted)

    def density_of_states(
        self,
        hamiltonian: Matrices,
        *,
        width: float | None = None,
        points: int | None = None,
        interval: tuple[float, float] | None = None,
        projections: Groups | None = None,
        fragments: Iterable[str | int] | str | PathLike[str] | None = None,
        electrons: float | None = None,
        mu: float | None = None,
        spin_degeneracy: int | None = None,
        kpoint: KPoint | None = None,
        kmesh: KMesh | None = None,
        kshift: KPoint | None = None,
        overlap_threshold: float | None = None,
        **keywords: Unpack[Keywords],
    ) -> DensityOfStatesResult:
        """Electrons a unit of energy, at `points` energies over `interval` or the whole spectrum.

        Each level is broadened to exp(-((e - E) / width)^2) / (width sqrt(pi)). `projections` and
        `fragments` are as in `eigenvalues`, and give the Mulliken parts. With `electrons`
        or `mu`, the report has the Fermi level and the band edges, and the default width leaves the
        gap open. The tolerance is relative to the highest peak and is 1e-2 by default.
        """
        from ..dos.curves import Grid
        from ..dos.solve import DEFAULT_TOLERANCE, solve

        cells = kpoint is not None or kmesh is not None
        run, system = self._start(
            "dos", DEFAULT_TOLERANCE, keywords, hamiltonian, spin_degeneracy, cells
        )
        with run:
            grid = Grid.checked(width, points, interval)
            crystal = accept_crystal(run, system.hamiltonian, system.overlap)
            mesh = crystal.mesh(run, kpoint, kmesh, kshift)
            named = named_projections(run._files, system, crystal.n, projections, fragments)
            groups = Projections(named, crystal.n)
            per_state = electrons_per_state(system.spin_degeneracy, crystal.spins)
            wanted = grid, groups, per_state, overlap_threshold
            return solve(run, crystal, mesh, *wanted, self._warm, electrons, mu)

    def fermi_level(
        self,
        hamiltonian: Matrices,
        electrons: float | None = None,
        *,
        moment: float | None = None,
        spin_degeneracy: int | None = None,
        smearing: str | None = None,
        width: float | None = None,
        temperature: float | None = None,
        kpoint: KPoint | None = None,
        kmesh: KMesh | None = None,
        kshift: KPoint | None = None,
        overlap_threshold: float | None = None,
        **keywords: Unpack[Keywords],
    ) -> FermiResult:
        """mu, the HOMO, the LUMO and the gap, from the levels next to them and with no kernel.

        The arguments are those of `density_matrix`. The tolerance is relative to the spectral width
        and is 1e-6 by default.
        """
        from ..levels import fermi

        cells = kpoint is not None or kmesh is not None
        run, system = self._start(
            "fermi", fermi.DEFAULT_TOLERANCE, keywords, hamiltonian, spin_degeneracy, cells
        )
        with run:
            electrons = system.electrons if electrons is None else electrons
            if electrons is None:
                raise InputError("The Fermi level needs the electron count. Give --electrons.")
            crystal = accept_crystal(run, system.hamiltonian, system.overlap)
            smeared = smearing, width, temperature
            request = Request(electrons, None, moment, system.spin_degeneracy, *smeared)
            request = request.checked(crystal.n, crystal.spins, run.options.units)
            mesh = crystal.mesh(run, kpoint, kmesh, kshift)
            return fermi.fermi_level(run, crystal, mesh, request, overlap_threshold)

    def bands(
        self,
        hamiltonian: Matrices,
        kpath: Path | None = None,
        indices: str | int | Iterable[int] | None = None,
        *,
        points: int | None = None,
        projections: Groups | None = None,
        fragments: Iterable[str | int] | str | PathLike[str] | None = None,
        electrons: float | None = None,
        mu: float | None = None,
        moment: float | None = None,
        spin_degeneracy: int | None = None,
        smearing: str | None = None,
        width: float | None = None,
        temperature: float | None = None,
        kmesh: KMesh | None = None,
        kshift: KPoint | None = None,
        overlap_threshold: float | None = None,
        **keywords: Unpack[Keywords],
    ) -> BandsResult:
        """The bands with these `indices` along a path. Band n is level n at every k.

        `kpath` is a file, corners such as "G 0 0 0, M 1/2 0 0" with `points` k-points on each leg,
        or rows of k-points. `indices` are as in `eigenvalues`: by default "homo-9:lumo+9", or all
        without `electrons`. The Fermi level is `mu` if that is given; else it is found as in
        `fermi_level`, on `kmesh` or on the path. The tolerance is by default 1e-8 of the spectral
        width. `projections` give `weights` as in `eigenvalues`, and allow no looser tolerance.
        """
        from ..formats.kpath import as_kpath
        from ..levels import bands

        run, system = self._start(
            "bands", bands.DEFAULT_TOLERANCE, keywords, hamiltonian, spin_degeneracy, cells=True
        )
        with run:
            path, request = as_kpath(kpath, points), None
            crystal = accept_crystal(run, system.hamiltonian, system.overlap)
            # A matrix in memory may carry an electron count, but its default is still all bands.
            is_default = indices is None and electrons is None and not is_path(hamiltonian)
            if is_default and crystal.n <= bands.MOST_BY_DEFAULT:
                indices = range(1, crystal.n + 1)
            electrons = system.electrons if electrons is None else electrons
            if electrons is not None:
                smeared = smearing, width, temperature
                request = Request(electrons, None, moment, system.spin_degeneracy, *smeared)
                request = request.checked(crystal.n, crystal.spins, run.options.units)
            wanted = path, indices, request, mu, kmesh, kshift, overlap_threshold
            named = named_projections(run._files, system, crystal.n, projections, fragments)
            return bands.band_structure(run, crystal, *wanted, Projections(named, crystal.n))
