#!/usr/bin/env python3
"""Time `fermi`, `dos` and `bands` of a large cell, and a small cell on a dense mesh.

    python scripts/benchmark_crystals.py graphene_dzvp.npz 25 16 1 --rows fermi dos bands
    python scripts/benchmark_crystals.py graphene_dzvp.npz 30 30 1 --rows mesh

A cell is given by name or by path, as for supercell.py. The first three rows tile it. They time
`chess` as a whole process, against Pardiso with ARPACK for 40 levels when told mu: at Gamma, and
for each further k-point of a path at a complex k. Their results are checked by Bloch's theorem. The
row `path` does the same for 8 bands along a whole path, which `auto` may serve from one subspace.
The row `mesh` samples the cell itself on that mesh, in memory, against a loop over SciPy's `eigh`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.linalg
from benchmark_levels import LEVELS, peer
from supercell import supercell
from threadpoolctl import threadpool_limits

import chess_cli

# Neighbours on a path of ordinary density.
PATH = np.array([[0.10, 0.05, 0], [0.12, 0.06, 0], [0.14, 0.07, 0]])


class Benchmark:
    def __init__(self, args: argparse.Namespace, folder: Path) -> None:
        self.shape, self.threads, self.folder = tuple(args.shape), args.threads, folder
        cell, self.with_peer = supercell(args.cell, (1, 1, 1)).cell, not args.no_peer
        cells, numbers = np.unique(cell["shift"], axis=0, return_inverse=True)
        places = len(cell["atom"]), cells, numbers.ravel(), cell["row"], cell["col"]
        self.h, self.s = (
            chess_cli.PeriodicMatrix.from_entries(*places, cell[name]).hermitian_part()
            for name in "HS"
        )
        self.electrons, self.copies = int(cell["electrons"]), int(np.prod(self.shape))
        self.homo = self.electrons * self.copies // 2
        self._peers: dict[tuple[float, ...], float] = {}

    def exact(self, k: np.ndarray) -> np.ndarray:
        """The supercell's levels."""
        points = (np.array(list(np.ndindex(*self.shape))) + k) / self.shape
        pairs = zip(self.h.dense_at(points), self.s.dense_at(points), strict=True)
        return np.sort([scipy.linalg.eigvalsh(h, s) for h, s in pairs], axis=None)

    def chess(self, *words: object) -> tuple[float, dict]:
        for name, matrix in (("H.h5", self.h), ("S.h5", self.s)):
            if not (self.folder / name).exists():
                large = matrix.supercell(self.shape)
                chess_cli.write_matrix(self.folder / name, large, electrons=2 * self.homo)
        command = [sys.executable, "-m", "chess_cli", *words, "--threads", self.threads]
        command += ["--hamiltonian", "H.h5", "--overlap", "S.h5", "--report", "-"]
        start = time.perf_counter()
        done = subprocess.run(map(str, command), capture_output=True, text=True, cwd=self.folder)
        if done.returncode:
            sys.exit(done.stderr)
        return time.perf_counter() - start, json.loads(done.stdout)

    def show(
        self,
        row: str,
        seconds: float,
        report: dict,
        error: float,
        k: np.ndarray,
        levels: int = LEVELS,
    ) -> None:
        text = f"{row}, n = {report['n']}, {report['method']}: {seconds:.1f} s, error {error:.1e}, "
        text += f"{report['peak_memory_bytes'] / 2**30:.1f} GiB"
        if self.with_peer:
            if (*k, levels) not in self._peers:
                h, s = (matrix.supercell(self.shape).at(k) for matrix in (self.h, self.s))
                mu = self.exact(k)[self.homo - 1 : self.homo + 1].mean()
                self._peers[*k, levels] = peer(h, s, mu, levels, self.threads)[0]
            theirs = self._peers[*k, levels]
            text += f"; Pardiso and ARPACK {theirs:.1f} s, ratio {seconds / theirs:.2f}"
        print(text, flush=True)

    def fermi(self) -> None:
        (seconds, report), exact = self.chess("fermi"), self.exact(np.zeros(3))
        edges = exact[self.homo - 1 : self.homo + 1] - [report["homo"], report["lumo"]]
        self.show("fermi", seconds, report, np.abs(edges).max() / np.ptp(exact), np.zeros(3))

    def dos(self) -> None:
        (seconds, report), levels = self.chess("dos"), self.exact(np.zeros(3))
        energies, found = np.loadtxt(self.folder / "dos.csv", delimiter=",", skiprows=1).T
        width = report["width"]
        exact = np.array([np.exp(-(((levels - e) / width) ** 2)).sum() for e in energies])
        error = np.abs(found * width * np.pi**0.5 / 2 - exact).max() / exact.max()
        self.show(f"dos of width {width:g}", seconds, report, error, np.zeros(3))

    def bands(self) -> None:
        """The time of a whole path, less that of its first point alone."""
        indices, times = f"homo-{LEVELS // 2 - 1}:lumo+{LEVELS // 2 - 1}", []
        for points in (PATH[:1], PATH):
            path = "; ".join(" ".join(map(str, point)) for point in points)
            seconds, report = self.chess("bands", "--kpath", path, "--indices", indices)
            times.append(seconds)
        exact = np.array([self.exact(k) for k in PATH])
        error = np.abs(exact[:, np.array(report["indices"]) - 1] - report["bands"]).max()
        each = (times[1] - times[0]) / (len(PATH) - 1)
        self.show("bands, a further k-point", each, report, error / np.ptp(exact), PATH[-1])

    def path(self) -> None:
        """The time of a whole run over its k-points, for 8 bands from K to Gamma to M."""
        words = "--kpath", "K 1/3 1/3 0, G 0 0 0, M 1/2 0 0", "--points", 16
        seconds, report = self.chess("bands", *words, "--indices", "homo-3:lumo+3")
        exact = np.array([self.exact(np.array(k)) for k in report["kpoints"]])
        error = np.abs(exact[:, np.array(report["indices"]) - 1] - report["bands"]).max()
        row = f"8 bands, each of {len(exact)} k-points"
        self.show(row, seconds / len(exact), report, error / np.ptp(exact), PATH[-1], levels=8)

    def mesh(self) -> None:
        """The loop is given dense M(R) and the best thread count, and finds no mu or K."""
        points = np.array(list(np.ndindex(*self.shape))) / self.shape
        options = {"kmesh": self.shape, "threads": self.threads}
        smeared = {"electrons": self.electrons, "temperature": 300}
        tables = [
            (m.cells, np.array([m.in_cell(c).toarray() for c in m.cells], complex))
            for m in (self.h, self.s)
        ]

        def loop(vectors: bool, threads: int) -> float:
            start = time.perf_counter()
            with threadpool_limits(threads):
                for k in points:
                    h, s = (np.tensordot(np.exp(2j * np.pi * r @ k), m, 1) for r, m in tables)
                    scipy.linalg.eigh(h, s, eigvals_only=not vectors, check_finite=False)
            return time.perf_counter() - start

        calls = [
            (chess_cli.fermi_level, smeared, False),
            (chess_cli.density_of_states, {}, False),
            (chess_cli.density_matrix, smeared, True),
        ]
        for function, more, vectors in calls:
            times = []
            for _ in range(2):  # The first call also loads code.
                start = time.perf_counter()
                report = function(self.h, self.s, **options, **more).report
                times.append(time.perf_counter() - start)
            theirs = min(loop(vectors, threads) for threads in {1, self.threads})
            print(
                f"{function.__name__}, n = {self.h.n}, {len(points)} k-points, {report['method']}: "
                f"{times[1]:.2f} s; the loop {theirs:.2f} s, ratio {times[1] / theirs:.2f}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cell", help="a cell's name or .npz file")
    parser.add_argument("shape", type=int, nargs=3, metavar="N", help="cells along each axis")
    rows = ["fermi", "dos", "bands"]
    parser.add_argument("--rows", nargs="+", choices=[*rows, "path", "mesh"], default=rows)
    parser.add_argument("--folder", type=Path, help="where to keep the supercell")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--no-peer", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := args.folder or Path(scratch)).mkdir(parents=True, exist_ok=True)
        benchmark = Benchmark(args, folder)
        for row in args.rows:
            getattr(benchmark, row)()


if __name__ == "__main__":
    main()
