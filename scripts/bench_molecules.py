"""The cases of benchmark.py on real molecules: single solves, and self-consistent loops."""

import itertools
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import molecule
import numpy as np
from bench import BOLTZMANN, Bench, Row, Timing, faster
from dense_solution import Solution, solutions
from molecule import Molecule
from scipy.sparse import csc_array

import chess_cli

# The temperature of a room in kelvin, and an electronvolt in Hartree.
ROOM, EV = 300, 1 / 27.211386245988
# A loop has converged when no atom's charge changes by more than this.
CONVERGED = 1e-5
MOST_STEPS, BOX_STEPS = 60, 15


def _has_molecules(bench: Bench) -> bool:
    found = bench.other_codes is not None and (bench.other_codes / "molecules").is_dir()
    if not found:
        print("(The molecules need --other-codes, with a folder `molecules` in it.)")
    return found


def _file(bench: Bench, name: str) -> Path:
    return bench.other_codes / "molecules" / f"{name}.npz"


def _by_lapack(bench: Bench, packed: Molecule, *temperatures: float) -> Iterator[Solution]:
    kts = BOLTZMANN * np.array(temperatures)
    return solutions(*molecule.matrices(packed), int(packed["electrons"]), kts, bench.threads)


def _against_lapack(
    bench: Bench, name: str, packed: Molecule, *temperatures: float
) -> Iterator[Row]:
    system = bench.folder / name
    molecule.write(packed, system)
    for kelvin, exact in zip(temperatures, _by_lapack(bench, packed, *temperatures), strict=True):
        run = bench.foe_in_full(system, exact, *(("--temperature", kelvin) if kelvin else ()))
        near = np.count_nonzero(abs(exact.energies - exact.mu) < EV)
        more = f"; {run.report['method']}; attempts: {run.report['attempts']}"
        more += f"; {near} levels within 1 eV of mu"
        title = f"`foe`, `{name}`, n = {run.report['n']:,}, {kelvin} K"
        yield faster(title, run, exact.seconds, more)


def molecules(bench: Bench) -> Iterator[Row]:
    if _has_molecules(bench):
        yield from _against_lapack(bench, "villin", np.load(_file(bench, "villin")), 0, ROOM)
        for name in ("nanotube", "droplet_gfn1", "spiro"):
            yield from _against_lapack(bench, name, np.load(_file(bench, name)), ROOM)


def enzyme(bench: Bench) -> Iterator[Row]:
    if _has_molecules(bench):
        packed = molecule.enzyme(np.load(_file(bench, "villin_box")))
        yield from _against_lapack(bench, "enzyme", packed, ROOM)


@dataclass
class _Loop:
    #: The solver's part of each step, with the error that it states.
    steps: list[Timing] = field(default_factory=list)
    #: These are the last step's.
    energy: float = np.nan
    change: float = np.nan
    potential: np.ndarray | None = None
    kernel: csc_array | None = None

    @property
    def mean(self) -> float:
        return np.mean([step.seconds for step in self.steps])

    @property
    def slowest(self) -> Timing:
        return max(self.steps, key=lambda step: step.seconds)

    @property
    def summary(self) -> str:
        repeated = sum(step.report["attempts"] > 1 for step in self.steps)
        return f"{len(self.steps)} steps, of which {repeated} took more than one attempt"


def _iterate(file: Path, most_steps: int, threads: int) -> _Loop:
    packed, done = dict(np.load(file)), _Loop()
    solver = chess_cli.Solver(molecule.unpacked(packed, "S"), threads=threads)

    def solve(hamiltonian: csc_array) -> csc_array:
        start = time.perf_counter()
        result = solver.density_matrix(hamiltonian, int(packed["electrons"]), temperature=ROOM)
        done.kernel, report = result.matrix, result.report
        done.steps.append(Timing(time.perf_counter() - start, report, report["errors"]["estimate"]))
        return done.kernel

    for step in itertools.islice(molecule.loop(packed, solve), most_steps):
        done.potential, done.energy, done.change = step
        if done.change < CONVERGED:
            break
    return done


def _loop(bench: Bench, name: str, most_steps: int) -> _Loop:
    """It runs in a new process, so that the peak memory and the first step are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        done = pool.submit(_iterate, _file(bench, name), most_steps, bench.threads).result()
    bench.records[f"steps of {name}"] = [step.seconds for step in done.steps]
    return done


def loop(bench: Bench) -> Iterator[Row]:
    """LAPACK solves the last step too, which gives its time for a step and our true error."""
    if not _has_molecules(bench):
        return
    done = _loop(bench, "villin", MOST_STEPS)
    packed = {**np.load(_file(bench, "villin")), "potentials": done.potential[None]}
    (exact,), report = _by_lapack(bench, packed, ROOM), done.steps[-1].report
    mean = Timing(done.mean, report, exact.error_of(done.kernel, report))
    more = f"; {done.summary}; {done.energy:.6f} Ha"
    if not done.change < CONVERGED:
        more += f"; NOT CONVERGED, as a charge still changes by {done.change:.0e}"
    yield faster(f"`villin`'s loop at {ROOM} K, the mean step", mean, exact.seconds, more)
    yield faster("the same, the slowest step", done.slowest, exact.seconds, "; error as stated")


def box(bench: Bench) -> Iterator[Row]:
    if not _has_molecules(bench):
        return
    done = _loop(bench, "villin_box", BOX_STEPS)
    (small,), last = _by_lapack(bench, np.load(_file(bench, "villin")), ROOM), done.steps[-1]
    lapack = small.seconds * (last.report["n"] / len(small.energies)) ** 3
    # The loop holds its Coulomb matrix, a number for each pair of atoms, from start to end.
    peak, coulomb = last.memory / 2**30, 8 * len(done.potential) ** 2 / 2**30
    more = f" by n^3; {done.summary}; {peak:.1f} GiB, or {peak - coulomb:.1f} without the loop's"
    more += " Coulomb matrix; the largest stated error"
    mean = Timing(done.mean, last.report, max(step.error for step in done.steps))
    title = f"`villin_box`'s loop at {ROOM} K, n = {last.report['n']:,}, the mean step"
    yield faster(title, mean, lapack, more)
    yield faster("the same, the slowest step", done.slowest, lapack, " by n^3; error as stated")
