"""The measurements of benchmark.py: whole processes with their true errors, and the peers."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.special
from dense_solution import Solution
from problems import exact_density, relative_error
from supercell import supercell
from threadpoolctl import threadpool_limits

import chess_cli
from chess_cli import read_matrix

# In Hartree a kelvin.
BOLTZMANN = 3.1668115634556e-6
CHESS = [sys.executable, "-m", "chess_cli"]
MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
_REFERENCE_FILES = Path(
    os.environ.get("CHESS_PUBLIC_FILES") or Path(__file__).resolve().parents[2] / "shared/public"
)


@dataclass
class Timing:
    seconds: float
    report: dict
    #: In the tolerance's terms: the largest error of an element, or ten times that of a trace.
    error: float = np.nan

    @property
    def memory(self) -> int:
        return self.report["peak_memory_bytes"]

    @property
    def kernel_rate(self) -> float:
        return self.report["work"]["gflop"][0] / self.report["work"]["kernel_seconds"][0]


@dataclass
class Row:
    title: str
    value: float
    format: str
    detail: str
    run: Timing

    HEADER = "| case | measured | error | |\n|---|---|---|---|"

    def __str__(self) -> str:
        error = f"{self.run.error:.1e}"
        if not self.run.error <= self.run.report["errors"]["tolerance"]:
            error += ", BEYOND THE TOLERANCE"
        return f"| {self.title} | {self.format.format(self.value)} | {error} | {self.detail} |"


def faster(title: str, ours: Timing, peer: float, more: str = "") -> Row:
    detail = f"{ours.seconds:.1f} s against {peer:.1f} s{more}"
    return Row(
        title,
        peer / ours.seconds,
        "{:.2g}x" if peer < 10 * ours.seconds else "{:.0f}x",
        detail,
        ours,
    )


def sgemm_rate(threads: int) -> float:
    """GFLOP/s, at best."""
    a, b = np.ones((2, 4096, 4096), np.float32)
    with threadpool_limits(threads):
        return 2 * 4096**3 / min(_seconds(lambda: a @ b) for _ in range(4)) / 1e9


def _seconds(work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


class Bench:
    threads = 2

    def __init__(self, folder: Path, repeats: int, other_codes: Path | None) -> None:
        self.folder, self.repeats = folder, repeats
        self.other_codes = other_codes or (_REFERENCE_FILES if _REFERENCE_FILES.is_dir() else None)
        folder.mkdir(parents=True, exist_ok=True)
        kept = folder / "records.json"
        self.records = json.loads(kept.read_text()) if kept.exists() else {}
        self._output = folder / "result.h5"
        # An installed package has its bytecode, and a job its compiled kernels.
        compileall.compile_dir(Path(chess_cli.__file__).parent, quiet=1)
        subprocess.run([*CHESS, "doctor"], check=True, capture_output=True)

    def system(self, cell: str | Path, shape: tuple[int, ...], kt: float = 0.0) -> Path:
        """`cell` is the name of a sample or a path."""
        folder = self.folder / "-".join(map(str, (Path(cell).stem, *shape, *[kt] * bool(kt))))
        if not (folder / "reference.npz").exists():
            supercell(cell, shape, shuffle=True).write(folder, kt=kt)
        return folder

    def _run(self, *arguments, ranks=None, env=None, repeats=None) -> Timing:
        command = [*([MPIEXEC, "-n", ranks] if ranks else []), *CHESS, *arguments, "--report", "-"]
        if "--threads" not in arguments:
            command += ["--threads", self.threads]
        runs = []
        for _ in range(repeats or self.repeats):
            self._output.unlink(missing_ok=True)
            start = time.perf_counter()
            done = subprocess.run(
                list(map(str, command)),
                env={**os.environ, **(env or {})},
                capture_output=True,
                text=True,
            )
            seconds = time.perf_counter() - start
            if done.returncode:
                sys.exit(done.stderr)
            runs.append(Timing(seconds, json.loads(done.stdout)))
        return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]

    def _column_error(self, reference, name: str) -> float:
        ours = read_matrix(self._output)
        self._output.unlink()
        error = np.abs(ours[:, reference["columns"]].toarray() - reference[name]).max()
        return error / max(ours.data.max(), -ours.data.min())

    def foe(self, system: Path, *options, **how) -> Timing:
        run = self._run("foe", *_inputs(system), "-o", self._output, *options, **how)
        reference, report = np.load(system / "reference.npz"), run.report
        traces = (
            report["band_energy"] / reference["band_energy"] - 1,
            report["errors"]["charge"] / report["electrons"],
        )
        run.error = max(self._column_error(reference, "kernel"), 10 * np.abs(traces).max())
        return run

    def foe_in_full(self, system: Path, exact: Solution, *options) -> Timing:
        """As `foe`, with the error of every element."""
        run = self._run("foe", *_inputs(system), "-o", self._output, *options)
        run.error = exact.error_of(read_matrix(self._output), run.report)
        self._output.unlink()
        return run

    def two_jobs_at_once(self, system: Path) -> float:
        """The mean seconds of two one-thread jobs side by side: what the second core is worth."""

        def job(output: Path) -> float:
            run = self._run("foe", *_inputs(system), "-o", output, "--threads", 1, repeats=1)
            output.unlink()
            return run.seconds

        with ThreadPoolExecutor(2) as pool:
            return np.mean(list(pool.map(job, (self.folder / f"job-{k}.h5" for k in (1, 2)))))

    def foe_of_files(self, overlap: Path, hamiltonian: Path, *options) -> Timing:
        run = self._run(
            "foe", "--overlap", overlap, "--hamiltonian", hamiltonian, "-o", self._output, *options
        )
        h, s = ((m + m.T) / 2 for m in map(read_matrix, (hamiltonian, overlap)))
        exact = exact_density(h, s, run.report["electrons"])
        energy = abs(run.report["band_energy"] / exact.band_energy - 1)
        run.error = max(relative_error(read_matrix(self._output), exact.kernel), 10 * energy)
        return run

    def power(self, system: Path, exponent: float, **how) -> Timing:
        run = self._run("power", system / "S.h5", "-a", exponent, "-o", self._output, **how)
        name = {-1: "inverse", -0.5: "inverse_sqrt"}[exponent]
        run.error = self._column_error(np.load(system / "reference.npz"), name)
        return run

    def eigs(self, system: Path, indices: str) -> Timing:
        run = self._run("eigs", *_inputs(system), "--indices", indices, "--refine", repeats=1)
        exact = np.load(system / "reference.npz")["eigenvalues"]
        errors = exact[np.array(run.report["indices"]) - 1] - run.report["eigenvalues"]
        run.error = np.abs(errors).max() / np.ptp(exact)
        return run

    def lapack_density(self, system: Path, kt: float = 0.0) -> float:
        """The seconds of SciPy's dense solve alone: in Fortran's order, in place and unchecked."""
        h, s = (read_matrix(system / f"{name}.h5").toarray(order="F") for name in "HS")
        mu = np.load(system / "reference.npz")["mu"]

        def solve() -> np.ndarray:
            e, c = scipy.linalg.eigh(
                h, s, driver="gvd", overwrite_a=True, overwrite_b=True, check_finite=False
            )
            f = 2 * scipy.special.expit((mu - e) / kt) if kt else 2.0 * (e < mu)
            weighted = c[:, : np.count_nonzero(f > 1e-12)]
            weighted *= np.sqrt(f[: weighted.shape[1]])
            return scipy.linalg.blas.dsyrk(1, weighted)

        with threadpool_limits(self.threads):
            seconds = _seconds(solve)
        if system.name == "water-2-2-2":
            self.records["lapack"] = seconds
        return seconds

    def lapack_power(self, system: Path, exponent: float) -> float:
        """Those of the best dense way: Cholesky for the inverse, and else a diagonalisation."""
        s = read_matrix(system / "S.h5").toarray(order="F")

        def solve() -> np.ndarray:
            if exponent == -1:
                factor = scipy.linalg.lapack.dpotrf(s, overwrite_a=True, clean=False)[0]
                return scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0]
            values, vectors = scipy.linalg.eigh(
                s, driver="evd", overwrite_a=True, check_finite=False
            )
            vectors *= values ** (exponent / 2)
            return scipy.linalg.blas.dsyrk(1, vectors)

        with threadpool_limits(self.threads):
            return _seconds(solve)


def _inputs(system: Path) -> tuple:
    return "--overlap", system / "S.h5", "--hamiltonian", system / "H.h5"
