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
from problems import exact_density, relative_error
from supercell import supercell
from threadpoolctl import threadpool_limits

import chess_cli
from chess_cli import read_matrix

CHESS = [sys.executable, "-m", "chess_cli"]
MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
)
_REFERENCE_FILES = Path(__file__).resolve().parents[2] / "shared" / "public"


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
    must: float | None
    aim: float | None
    detail: str
    run: Timing
    less_is_better: bool = False

    HEADER = "| case | measured | must | aim | verdict | error | |\n|---|---|---|---|---|---|---|"

    def __str__(self) -> str:
        sign = -1 if self.less_is_better or (self.aim and self.must and self.aim < self.must) else 1
        met = [
            goal is not None and sign * self.value >= sign * goal for goal in (self.must, self.aim)
        ]
        verdict = (
            "aim met" if met[1] else "must met" if met[0] else "" if self.must is None else "SHORT"
        )
        if not self.run.error <= self.run.report["errors"]["tolerance"]:
            verdict = "DOES NOT COUNT"
        unit = self.format.split("}")[1]
        goals = ("" if goal is None else f"{goal:g}{unit}" for goal in (self.must, self.aim))
        cells = (
            self.title,
            self.format.format(self.value),
            *goals,
            verdict,
            f"{self.run.error:.1e}",
            self.detail,
        )
        return f"| {' | '.join(cells)} |"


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

    def system(self, cell: str, shape: tuple[int, ...], kt: float = 0.0) -> Path:
        folder = self.folder / "-".join(map(str, (cell, *shape)))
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

    def power(self, system: Path) -> Timing:
        run = self._run("power", system / "S.h5", "-a", -0.5, "-o", self._output)
        run.error = self._column_error(np.load(system / "reference.npz"), "inverse_sqrt")
        return run

    def eigs(self, system: Path, indices: str) -> Timing:
        run = self._run("eigs", *_inputs(system), "--indices", indices, "--refine", repeats=1)
        exact = np.load(system / "reference.npz")["eigenvalues"]
        errors = exact[np.array(run.report["indices"]) - 1] - run.report["eigenvalues"]
        run.error = np.abs(errors).max() / np.ptp(exact)
        return run

    def lapack_density(self, system: Path, kt: float = 0.0) -> float:
        """The seconds of SciPy's dense solve alone."""
        h, s = (read_matrix(system / f"{name}.h5").toarray() for name in "HS")
        mu = np.load(system / "reference.npz")["mu"]

        def solve() -> np.ndarray:
            e, c = scipy.linalg.eigh(
                h, s, driver="gvd", overwrite_a=True, overwrite_b=True, check_finite=False
            )
            f = 2 * scipy.special.expit((mu - e) / kt) if kt else 2.0 * (e < mu)
            weighted = c[:, f > 1e-12] * np.sqrt(f[f > 1e-12])
            return weighted @ weighted.T

        with threadpool_limits(self.threads):
            seconds = _seconds(solve)
        if system.name == "water-2-2-2":
            self.records["lapack"] = seconds
        return seconds

    def lapack_root(self, system: Path) -> float:
        s = read_matrix(system / "S.h5").toarray()

        def solve() -> np.ndarray:
            values, vectors = scipy.linalg.eigh(
                s, driver="evd", overwrite_a=True, check_finite=False
            )
            vectors *= values**-0.25
            return vectors @ vectors.T

        with threadpool_limits(self.threads):
            return _seconds(solve)


def _inputs(system: Path) -> tuple:
    return "--overlap", system / "S.h5", "--hamiltonian", system / "H.h5"
