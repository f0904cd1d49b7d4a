"""The solvers' public functions.

Matrices are SciPy sparse or NumPy arrays, real symmetric or complex Hermitian; a pair of them is
two spin channels. Every function takes these keywords besides its own:

    tolerance    The largest error of any element, relative to the result's largest element.
    method       "auto", "series", "nested" or "lapack".
    units        "hartree", "rydberg" or "ev": those of H and of every energy, in and out.
    bounds       A guess (low, high) of the spectrum's ends. It is checked, never trusted.
    restart      An earlier result or its report. A result also hands on its ordering and S^-1/2.
    verify       Also measure the round trip and the difference from LAPACK.
    threads      Threads a rank; by default the rank's part of the cores.
    checkpoint   A folder in which finished work is kept, and from which it is resumed.
    dry_run      Stop after predicting the degree, the memory and the time.
    comm         An mpi4py communicator. All its ranks then make the same call.
    distributed  Each rank passes and gets n x n matrices that hold only some whole columns, and
                 that add up to the matrix. Otherwise every rank passes and gets all of it.
    progress     Called with the name of the stage in hand and its finished fraction.

They raise InputError on bad input, MachineError when memory or disk runs out, and ToleranceError
when the measured error stays above the tolerance. Notes go to the logger "chess_cli".
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .results import DensityOfStatesResult, DensityResult, EigenvalueResult, MatrixResult
from .solvers.options import Options, number
from .solvers.run import Run


def density_matrix(
    hamiltonian: Any,
    overlap: Any = None,
    electrons: float | None = None,
    *,
    mu: float | None = None,
    moment: float | None = None,
    spin_degeneracy: int | None = None,
    smearing: str | None = None,
    width: float | None = None,
    temperature: float | None = None,
    energy_kernel: bool = False,
    pattern: Any = None,
    buffer_pattern: Any = None,
    atoms: Any = None,
    spectrum: bool = False,
    **options: Any,
) -> DensityResult:
    """The density kernel K = sum f_i c_i c_i^H of H c = e S c, with Tr(KS) = `electrons`.

    `electrons` counts both spins; `mu` fixes the chemical potential instead. With two spin
    channels, `moment` fixes the electrons up minus those down. With one, a state holds
    `spin_degeneracy` electrons, by default 2. `smearing` is "erf", "fermi", "mp1" or "cold", and
    has a `width`; `temperature` is Fermi smearing in kelvin. With neither, the result is at zero
    temperature. The result has exactly the entries of `pattern`, and the recursion stays in
    `buffer_pattern`. `atoms` gives each basis function's atom, from 0, for populations by atom.
    `spectrum` asks for a rough density of states. The default tolerance is 1e-5; `chess_cli.api`
    lists the other keywords.
    """
    from .solvers.density.request import Request
    from .solvers.density.solver import Density

    request = Request(
        electrons,
        mu,
        moment,
        spin_degeneracy,
        smearing,
        width,
        temperature,
        bool(energy_kernel),
        atoms,
        spectrum,
    )
    with Run("foe", Options(**options), 1e-5) as run:
        return Density(run, hamiltonian, overlap, request, pattern, buffer_pattern).solve()


def matrix_power(
    matrix: Any, exponent: float, *, pattern: Any = None, buffer_pattern: Any = None, **options: Any
) -> MatrixResult:
    """`matrix` to any real power. One that is not whole needs a positive definite matrix.

    The patterns are those of `density_matrix`. The default tolerance is 1e-8; `chess_cli.api` lists
    the other keywords.
    """
    from .solvers.functions.channels import apply_function
    from .solvers.functions.scalar import ScalarFunction

    function = ScalarFunction.power(exponent)
    with Run("power", Options(**options), 1e-8) as run:
        run.report["exponent"] = function.exponent
        return apply_function(run, matrix, function, 1.0, pattern, buffer_pattern)


def matrix_function(
    matrix: Any,
    function: str | Callable[[Any], Any],
    *,
    scale: float = 1.0,
    pattern: Any = None,
    buffer_pattern: Any = None,
    **options: Any,
) -> MatrixResult:
    """function(scale * matrix), for "exp", "log", "sign", "sqrt" or any callable.

    A callable takes numbers or arrays, and must be real and smooth from the lowest eigenvalue to
    the highest. The patterns are those of `density_matrix`. The default tolerance is 1e-8;
    `chess_cli.api` lists the other keywords.
    """
    from .solvers.functions.channels import apply_function
    from .solvers.functions.scalar import ScalarFunction

    scalar, scale = ScalarFunction.named(function), number(scale, "--scale")
    with Run("apply", Options(**options), 1e-8) as run:
        run.report.update(function="callable" if callable(function) else function, scale=scale)
        return apply_function(run, matrix, scalar, scale, pattern, buffer_pattern)


def eigenvalues(
    hamiltonian: Any,
    overlap: Any = None,
    indices: str | int | Iterable[int] | None = None,
    *,
    interval: tuple[float, float] | None = None,
    electrons: float | None = None,
    spin_degeneracy: int | None = None,
    width: float | None = None,
    refine: bool = False,
    vectors: bool = False,
    **options: Any,
) -> EigenvalueResult:
    """Some eigenvalues of H c = e S c: those with these `indices`, or those in `interval`.

    Indices count from 1 upwards, as integers or as text: "151-156", "1,5,9-12" or "homo-2:lumo+2".
    "homo" and "lumo" need `electrons`. With two spin channels, each is counted on its own.
    The tolerance is relative to the spectral width and is 5e-5 by default; `refine` makes it 1e-8,
    and so does `vectors`, which adds the eigenvectors. A `width` asks for the paper's half
    occupation with that smearing. `chess_cli.api` lists the other keywords.
    """
    from .solvers.eigen.solver import DEFAULT_TOLERANCE, Eigenvalues, Question

    question = Question(
        indices, interval, electrons, spin_degeneracy, width, bool(refine), bool(vectors)
    )
    with Run("eigs", Options(**options), DEFAULT_TOLERANCE) as run:
        return Eigenvalues(run, hamiltonian, overlap, question).solve()


def density_of_states(
    hamiltonian: Any,
    overlap: Any = None,
    *,
    width: float | None = None,
    points: int | None = None,
    interval: tuple[float, float] | None = None,
    projections: Mapping[str, Iterable[int]] | None = None,
    spin_degeneracy: int | None = None,
    **options: Any,
) -> DensityOfStatesResult:
    """Electrons a unit of energy, at `points` energies over `interval` or the whole spectrum.

    Each level is broadened to exp(-((e - E) / width)^2) / (width sqrt(pi)). `projections` maps
    labels to basis functions, counted from 0, and gives their Mulliken parts. The tolerance is
    relative to the highest peak and is 1e-2 by default; `chess_cli.api` lists the other keywords.
    """
    from .solvers.dos.curves import Grid
    from .solvers.dos.solver import DEFAULT_TOLERANCE, DensityOfStates

    grid = Grid(width, points, interval)
    with Run("dos", Options(**options), DEFAULT_TOLERANCE) as run:
        return DensityOfStates(
            run, hamiltonian, overlap, grid, projections, spin_degeneracy
        ).solve()
