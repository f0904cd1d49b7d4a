"""The library as a C program meets it. `Script.run` also holds each call to leaving the signals,
locale, affinity, environment, floating-point state, threads and MPI's handlers as they were."""

import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy
from launch import run, run_chess
from scripts_for_c import ELECTRONS, HERE, N, Script, compiled, program

OPEN_MPI = ["--allow-run-as-root", "--oversubscribe"]
MPIS = {"mpich": ("mpicc", "mpiexec", []), "openmpi": ("mpicc.openmpi", "mpirun.openmpi", OPEN_MPI)}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    program("cc")
    folder = tmp_path_factory.mktemp("library") / 'a "quoted" é'
    run_chess("library", folder)
    return folder


@pytest.fixture(scope="module")
def serial(built):
    """The host as a program, as a plug-in, and the program that loads plug-ins."""
    run(["cc", HERE / "loader.c", "-o", built / "loader", "-ldl"])
    plugin = compiled(built, built / "plugin.so", "-shared", "-fPIC")
    return compiled(built, built / "host"), plugin, built / "loader"


def add_every_layout(script):
    script.solve(overlap=False)
    cases = itertools.product(("both", "lower", "upper"), (1, 2), (False, True))
    for number, (triangle, spins, is_complex) in enumerate(cases):
        script.solve(triangle, number % 3 % 2, spins, is_complex, n=N + number // 5)


def add_bad_calls(script):
    """Each fault is on the first rank alone. The solver must work afterwards."""

    def on_first(bad, good):
        return [bad, *(good if isinstance(good, list) else [good] * script.ranks)[1:]]

    def refused(*words, says):
        script.add(*words, code=2, says=says)

    pattern = script.layout(base=1)
    h = script.entries(script.banded(0.2))
    refused("overlap", h, says="chess_set_pattern first")
    refused("density", h, ELECTRONS, h, "NULL", says="chess_set_pattern first")
    refused("get", "mu", says="no report")
    for name, value, says in [
        ("NULL", "1", "NULL"),
        ("width", "NULL", "NULL"),
        ("colour", "red", "Give one of: tolerance"),
        ("tolerance", "2", "between 0 and 1"),
        ("tolerance", "1,5", "Give a number"),
        ("temperature", "-1", "kelvin"),
        ("mu", "nan", "finite"),
        ("method", "fast", "series"),
        ("smearing", "soft", "erf"),
        ("units", "joule", "hartree"),
        ("threads", "1.5", "whole number"),
        ("spins", "3", "1, 2"),
        ("complex", "maybe", "true"),
    ]:
        refused("set", on_first(name, "mu"), on_first(value, "0"), says=says)
    starts, rows = pattern[3][0], pattern[4][0]
    for place, bad, says in [
        (0, 0, "n is 0"),
        (1, 0, "first_column = 0"),
        (2, -1, "no -1 columns"),
        (2, N + 1, "columns from"),
        (2, pattern[2][0] - 1, f"Column {N} was given by 0 ranks"),
        (3, "NULL", "starts is NULL"),
        (3, starts - 1, "starts begins with 0"),
        (3, np.append(starts[:-1], 0), "never fall"),
        (3, np.append(starts[:-1], 2**40), "at most n"),
        (4, "NULL", "rows is NULL"),
        (4, rows + N, "from 1 to"),
        (4, rows * 0, "the row 0"),
        (4, rows * 0 + 2, "the row 2 more than once"),
        (5, 2, "index_base is 2"),
    ]:
        words = [on_first(bad, good) if k == place else good for k, good in enumerate(pattern)]
        refused("pattern", *words, says=says)
    script.add("pattern", *pattern)
    refused("density", on_first("NULL", h), ELECTRONS, h, "NULL", says="h is NULL")
    refused("density", h, ELECTRONS, on_first("NULL", h), "NULL", says="k is NULL")
    refused("density", on_first(h[0] * np.nan, h), ELECTRONS, h, "NULL", says="finite")
    refused("density", h, ELECTRONS, h, "NULL", says="chess_set_overlap again")
    refused("overlap", on_first(h[0] + np.inf, h), says="finite")
    script.add("overlap", script.entries(-np.eye(N)))
    refused("density", h, ELECTRONS, h, "NULL", says="S")
    script.add("overlap", script.entries(np.eye(N)))
    refused("density", h, "nan", h, "NULL", says="finite")
    kept = [script.file(each) for each in h]
    refused("density", h, ELECTRONS, kept, kept, says="k and w overlap")
    refused("density", h, 5 * N, kept, "NULL", says="electron")
    script.expect(kept, h)
    refused("density", on_first(h[0] + np.arange(len(h[0])), h), 2, h, "NULL", says="symmetric")
    if script.ranks > 1:
        refused("density", h, on_first(2, 4), h, "NULL", says="2.0 on rank 0")
        refused("density", h, 2, h, on_first("NULL", h), says="w is NULL")
        refused("set", "mu", on_first(1, 2), says="ranks differ")
        refused(on_first("overlap", "set"), "mu", 1, says="chess_set_overlap on rank 0")
        refused("pattern", on_first(N + 1, N), *pattern[1:], says="ranks differ")
        same = [each[2] for each in pattern[:5]]
        refused("pattern", *same, 1, says="Column 1 was given by 3 ranks")
    script.solve()
    script.add("get", "errors.on_pattern", value=0)
    script.add("get", "ranks", value=script.ranks)
    refused("get", "NULL", says="NULL")
    refused("get", "mu", "NULL", says="NULL")
    refused("get", "bounds", says="bounds.1, bounds.2")
    refused("get", "method", says="band_energy")


def test_a_serial_host_in_an_unfriendly_environment(serial, tmp_path):
    decoy = tmp_path / "bin" / "python3"
    decoy.parent.mkdir()
    decoy.touch(0o755)
    script = Script(tmp_path)
    script.add("set", "mu", 0, code=2, says="solver is NULL")
    for blas in Path(scipy.__file__).parent.parent.glob("scipy.libs/libscipy_openblas*"):
        script.add("blas", blas)
    script.add("traps")
    script.add("create", 0, code=-1, says="MPI_Init")
    script.add("create", -1)
    add_every_layout(script)
    script.add("destroy")
    script.add("create", -1)
    add_bad_calls(script)
    wrong = dict.fromkeys(("PATH", "PYTHONHOME", "PYTHONPATH"), decoy.parent)
    done = script.run(serial[0], env={**wrong, "LANG": "C.UTF-8", "PYTHONUNBUFFERED": 1})
    assert done.stdout + done.stderr == ""


def test_the_block_engine_on_threads_of_a_private_plugin(serial, tmp_path):
    script = Script(tmp_path, seed=1)
    script.add("threads")  # Each later call comes from a new thread.
    script.add("create", -1)
    script.add("set", "threads", 2)
    script.add("set", "verbose", "true")
    script.solve("lower")
    done = script.run(serial[2], serial[1], env={"CHESS_ENGINE": "block"})
    assert done.stderr and not done.stdout


def test_options_in_a_host_that_is_python(serial, tmp_path):
    script = Script(tmp_path, seed=2)
    script.add("create", -1)
    script.add("pattern", *script.layout())
    h = script.banded(2)
    energies, vectors = np.linalg.eigh(h)
    options = {"Tolerance": 1e-8, "mu": 0.5, "temperature": 3000, "units": "eV"}
    for name, value in {**options, "spin-degeneracy": 1}.items():
        script.add("set", name, value)
    k = script.entries(vectors / (1 + np.exp((energies - 0.5) / 0.25851999786)) @ vectors.T)
    files = [script.file(k[0] * 0)]
    script.add("density", script.entries(h), 0, files, "NULL")
    script.expect(files, k)
    for name in ("mu", "spin_degeneracy", "temperature"):
        script.add("set", name, "EMPTY")
    script.solve(spins=2)
    script.add("set", "moment", 2)
    script.add("density", script.entries(h, h), 4, script.entries(h, h), "NULL")
    script.add("get", "mu.2")
    script.add("set", "tolerance", 1e-30)
    script.add("density", script.entries(h, h), 4, script.entries(h, h), "NULL", code=3)
    script.add("get", "converged", value=0)
    source = "import ctypes, sys; ctypes.CDLL(sys.argv[1]).follow_script()"
    script.run(sys.executable, "-c", source, serial[1])


@pytest.mark.parametrize("mpi", MPIS)
def test_three_ranks_on_the_hosts_own_mpi(built, serial, tmp_path, mpi):
    """The MPI is a plug-in's private one, and the variables of mpi4py name the other."""
    compiler, launcher, flags = MPIS[mpi]
    plugin = compiled(built, tmp_path / "p.so", "-DWITH_MPI", "-shared", "-fPIC", compiler=compiler)
    script = Script(tmp_path, ranks=3, seed=3)
    script.add("create", 12345, code=-1, says="MPI_Comm_c2f")
    script.add("create", "world")
    if mpi == "mpich":
        script.solve("upper", overlap=False)
        script.add("destroy")
        script.add("create", "world")
        add_bad_calls(script)
    else:
        script.add("set", "width", [1, -1, 1], code=2, says="above 0")
    script.solve("lower", 1, spins=2, is_complex=True)
    script.add("finalize")
    script.add("set", "mu", 0, code=2, says="MPI has ended")
    script.add("destroy")
    script.add("create", 0, code=-1, says="MPI_Finalize")
    other = {"MPI4PY_MPIABI": next(name for name in MPIS if name != mpi)}
    script.run(program(launcher), *flags, "-n", 3, serial[2], plugin, env=other)


@pytest.mark.parametrize("mpi", MPIS)
def test_a_program_that_is_linked_with_mpi(built, tmp_path, mpi):
    compiler, launcher, flags = MPIS[mpi]
    script = Script(tmp_path)
    script.add("create", "self")
    script.add("destroy")
    script.add("create", "world")
    script.solve("upper", 1)
    script.add("finalize")  # The solver was not destroyed.
    host = compiled(built, tmp_path / "host", "-DWITH_MPI", compiler=compiler)
    done = script.run(program(launcher), *flags, "-n", 1, host)
    assert "mpi4py" not in done.stderr


def test_an_mpi4py_that_is_bound_to_another_mpi_is_refused(built, tmp_path):
    compiler, launcher, flags = MPIS["openmpi"]
    program("mpichversion")
    plugin = compiled(built, tmp_path / "p.so", "-DWITH_MPI", "-shared", "-fPIC", compiler=compiler)
    script = Script(tmp_path)
    script.add("create", "world", code=-1, says="--no-binary mpi4py")
    script.add("finalize")
    source = "import ctypes, sys, mpi4py.MPI; ctypes.CDLL(sys.argv[1]).follow_script()"
    host = [sys.executable, "-c", source, plugin]
    script.run(program(launcher), *flags, "-n", 1, *host, env={"MPI4PY_RC_INITIALIZE": 0})
