"""`chess doctor`: what a job started this way would run on."""

import platform
import sys
import time
from collections import Counter
from collections.abc import Iterable

import click

from chess_cli.cli import options
from chess_cli.cli.job import Job
from chess_cli.cli.summary import Rows, counted, table
from chess_cli.parallel.launcher import load_mpi
from chess_cli.parallel.resources import available_memory
from chess_cli.quantities import duration, size_text
from chess_cli.version import VERSION

LIBRARIES = ("numpy", "scipy", "numba", "h5py", "mpi4py")
EXTRAS = {"plot": "matplotlib", "direct": "mkl", "mpich": "mpich"}


@click.command(short_help="Check the machine and compile the kernels.")
@click.option("--no-compile", is_flag=True, help="Only look; do not compile the kernels.")
@options.threads
@Job.command
def doctor(job: Job, no_compile: bool) -> None:
    """Show the MPI library, ranks, threads, vector width and cache folder, and compile the kernels.

    Start it as you would start a job, on the same kind of node. That job then need not compile.

    \b
    Examples:
      chess doctor
      srun --mpi=pmi2 -n 2 chess doctor
    """
    rows = [*_software(), *_ranks(job), *_processors(job)]
    if not no_compile:
        from chess_cli.engine.warmup import compile_kernels
        from chess_cli.formats.ssf.segment_kernel import compile_encoder
        from chess_cli.formats.text.scan_kernel import scan

        start = time.perf_counter()
        job.display.progress("Compiling the kernels", 0.0)
        if job.comm.rank_on_node == 0:  # A node's ranks share its processor and its cache.
            compile_kernels()
            scan(b"1 2 3 4\n")  # The reader of large text files.
            compile_encoder()
        job.comm.barrier()
        rows.append(("Kernels", f"ready in {duration(time.perf_counter() - start)}"))
    job.show(table(rows))


def _software() -> Rows:
    from chess_cli.engine.direct import library

    yield "chess-cli", f"{VERSION}, on Python {platform.python_version()} ({sys.executable})"
    yield "Libraries", ", ".join(f"{name} {_version(name)}" for name in LIBRARIES)
    yield (
        "Extras",
        ", ".join(f"{extra} ({name} {_version(name)})" for extra, name in EXTRAS.items()),
    )
    yield "Direct solver", library.describe()


def _ranks(job: Job) -> Rows:
    comm = job.comm
    nodes = comm.sum(int(comm.rank_on_node == 0))
    yield "MPI library", _mpi_library()
    yield "Launcher", job.launch.launcher or "none"
    yield "Ranks", f"{comm.size} on {counted(nodes, 'node')}"
    yield "Threads", _tally(comm.allgather(f"{job.threads} a rank"))
    yield "Memory", f"{size_text(comm.min(available_memory(comm)))} free for each rank"


def _processors(job: Job) -> Rows:
    from chess_cli.engine.jit import describe

    hosts = job.comm.allgather(describe())
    yield "Processor", _tally(host["processor"] for host in hosts)
    yield "Vector width", _tally(f"{host['vector_bits']} bits" for host in hosts)
    no_cache = "none is writable, so every run compiles. Set CHESS_CACHE_DIR"
    yield "Cache folder", _tally(str(host["cache"] or no_cache) for host in hosts)


def _mpi_library() -> str:
    """The library's name, which it gives without being started."""
    try:
        name, version = load_mpi().get_vendor()
    except ImportError:
        return "none found. Serial runs need none; for ranks, load one or `pip install mpich`"
    return f"{name} {'.'.join(map(str, version))}"


def _version(package: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _tally(values: Iterable[str]) -> str:
    """The ranks' common value, or each value with how many have it."""
    counts = Counter(values)
    if len(counts) == 1:
        return next(iter(counts))
    return "; ".join(f"{value} ({counted(count, 'rank')})" for value, count in counts.items())
