"""Time and memory of reading and writing matrix files, as ratios to a peer in the same run.

    python scripts/benchmark_reading.py [--entries 1e7] [--repeats 3] [--folder DIR]

The matrix is symmetric with 1000 entries a column, scattered so that segments are about two entries
long, as in the kernel of a shuffled supercell. That is the worst case for SSF. Every measurement is
made in a fresh process, after its imports; loading numba for a large text file is counted. The exit
code is 1 if SSF text takes more than three times `scipy.io.mmread`'s time or three times the
matrix's memory.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from chess_cli.formats import read_matrix, write_matrix

TARGET = 3.0
PER_COLUMN = 1000


def scattered_matrix(entries: int) -> scipy.sparse.csc_array:
    """Half-filled blocks on the diagonal, so that runs of rows are two long on average."""
    rng = np.random.default_rng(0)
    size = min(2 * PER_COLUMN, int((2 * entries) ** 0.5))
    blocks = []
    for _ in range(max(1, round(2 * entries / size**2))):
        upper = np.triu(rng.standard_normal((size, size)) * (rng.random((size, size)) < 0.5))
        blocks.append(scipy.sparse.csc_array(upper + upper.T))
    return scipy.sparse.csc_array(scipy.sparse.block_diag(blocks, format="csc"))


def write_as_bigdft(source: Path, path: Path) -> None:
    """SSF text as BigDFT prints it: wide fields, and a comment on every line."""
    with h5py.File(source) as file, open(path, "w") as out:
        keys = np.column_stack([file["keyv"][:], file["keyg"][:].reshape(-1, 4)])
        values = file["values"][0]
        header = (1, file.attrs["n"], len(keys), len(values))
        out.write(("%12d" * 4 + "   # nspin, nfvctr, nseg, nvctr\n") % header)
        line = "%12d" * 5 + "   # keyv, keyg(1,1), keyg(2,1), keyg(1,2), keyg(2,2)\n"
        for part in np.array_split(keys, 100):
            out.write(line * len(part) % tuple(part.ravel().tolist()))
        for k, value in enumerate(values.tolist(), 1):
            out.write(f"{value:24.16E}   # matrix_compr({k})\n")


def prepare(folder: Path, entries: int) -> tuple[int, int]:
    matrix = scattered_matrix(entries)
    for name in ("ssf.h5", "ssf.txt", "ssf.mpi", "ccs.ccs"):
        write_matrix(folder / name, matrix)
    write_as_bigdft(folder / "ssf.h5", folder / "bigdft.txt")
    scipy.io.mmwrite(folder / "peer.mtx", matrix, symmetry="general")
    scipy.sparse.save_npz(folder / "expected.npz", matrix, compressed=False)
    return matrix.nnz, matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage also counts the parent's peak.
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure_read(folder: Path, name: str, peer: bool) -> tuple[float, int]:
    before, start = peak_bytes(), time.perf_counter()
    matrix = scipy.io.mmread(folder / name) if peer else read_matrix(folder / name)
    seconds, memory = time.perf_counter() - start, peak_bytes() - before
    if not peer and (matrix != scipy.sparse.load_npz(folder / "expected.npz")).nnz:
        raise SystemExit(f"{name} was misread")
    return seconds, memory


def measure_write(folder: Path, peer: bool) -> tuple[float, int]:
    """The peer copies as many bytes from memory to a file."""
    matrix, path = read_matrix(folder / "ssf.h5"), folder / "written.h5"
    content = (folder / "ssf.h5").read_bytes() if peer else b""
    before, start = peak_bytes(), time.perf_counter()
    if peer:
        path.write_bytes(content)
    else:
        write_matrix(path, matrix)
    seconds = time.perf_counter() - start
    path.unlink()
    return seconds, peak_bytes() - before


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--entries", type=float, default=1e7, help="size of the matrix")
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run counts")
    parser.add_argument("--folder", help="where the files go (300 bytes an entry)")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        entries, size = in_fresh_process(prepare, folder, int(options.entries))
        cases = {
            "scipy.io.mmread": (measure_read, "peer.mtx", True),
            "SSF text": (measure_read, "ssf.txt", False),
            "SSF text, BigDFT's comments": (measure_read, "bigdft.txt", False),
            "CCS text": (measure_read, "ccs.ccs", False),
            "Matrix Market": (measure_read, "peer.mtx", False),
            "SSF binary": (measure_read, "ssf.mpi", False),
            "SSF HDF5": (measure_read, "ssf.h5", False),
            "plain write of the same bytes": (measure_write, True),
            "SSF HDF5, writing": (measure_write, False),
        }
        runs = [  # Taking turns spreads any other load over all cases.
            {case: in_fresh_process(job, folder, *rest) for case, (job, *rest) in cases.items()}
            for _ in range(options.repeats)
        ]
    print(f"{entries:,} entries; the matrix takes {size / 2**20:.0f} MiB\n")
    print("| case | seconds | time / peer's | memory / matrix's |\n|---|---|---|---|")
    met, peer_seconds = True, 1.0
    for case, (*_, peer) in cases.items():
        seconds, memory = min(run[case][0] for run in runs), max(run[case][1] for run in runs)
        peer_seconds = seconds if peer else peer_seconds
        print(f"| {case} | {seconds:.2f} | {seconds / peer_seconds:.2f} | {memory / size:.2f} |")
        if case.startswith("SSF text"):
            met &= max(seconds / peer_seconds, memory / size) <= TARGET
    print(f"\nSSF text is {'within' if met else 'NOT within'} {TARGET:g} times on both counts.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
