"""Ranks whose folders differ, and file systems that damage what they are given."""

import json
import shutil
from pathlib import Path

import h5py
import pytest
from command_line import SYSTEM, assert_matrix, read_report, snapshot, write_chain
from launch import CHESS, mpiexec, run, run_python

from chess_cli import read_matrix, write_matrix

# `chess` on a file system with the fault that the first argument names. The second lists commands,
# each after its exit code.
FILE_SYSTEM = """
    import fcntl, json, os, sys
    from mpi4py import MPI
    from chess_cli.cli.app import run

    fault, pwrite, rank = sys.argv[1], os.pwrite, MPI.COMM_WORLD.rank

    def write(descriptor, data, start):
        # Linux's NFS client widens any other write to whole pages.
        flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
        assert flags & os.O_DSYNC and flags & os.O_ACCMODE == os.O_WRONLY
        if fault == "loses" or (fault == "stale page" and rank == 1):
            pwrite(descriptor, b"outdated", start - 8)
        if fault == "header" and rank == 1:
            pwrite(descriptor, b"?", 1)
        return pwrite(descriptor, data[:100], start)  # Any write may be cut short.

    os.pwrite = write
    for code, *arguments in json.loads(sys.argv[2]):
        assert run(arguments) == code, arguments
"""
OUTPUTS = ["out.h5", "out.mpi", "out.h5.gz"]


def in_two_folders(*arguments, **options):
    """Rank 0 works in the folder a, and rank 1 in b."""
    program, command = mpiexec(2)[0], [*CHESS, *arguments]
    first, second = (["-n", 1, "-wdir", Path(name).resolve(), *command] for name in "ab")
    return run([program, *first, ":", *second], **options)


@pytest.fixture
def chain(tmp_path, monkeypatch):
    """The chain in the folder a, and a copy of it in b."""
    monkeypatch.chdir(tmp_path)
    Path("a").mkdir()
    written = write_chain(Path("a"))
    shutil.copytree("a", "b")
    return written


def test_the_input_is_the_file_of_rank_0(chain):
    other = read_matrix("a/H.h5")
    other.data[-1] += 0.3
    write_matrix("b/H.h5", other, electrons=chain.n, units="hartree")
    Path("b/S.h5").write_text("no matrix")
    in_two_folders("foe", *SYSTEM)
    assert_matrix("a/K.h5", chain.kernel, 1e-5)
    report = read_report("a/report.json")
    assert report["band_energy"] == pytest.approx(2 * chain.energies[:30].sum(), rel=1e-6)
    assert sum("is another file for rank 1" in warning for warning in report["warnings"]) == 2


def test_equal_files_that_link_to_different_ones_are_not_mixed(chain):
    write_matrix("b/H.h5", 2 * read_matrix("a/H.h5"))
    with h5py.File("a/link.h5", "w") as file:
        file["H"] = h5py.ExternalLink("H.h5", "/")
    shutil.copy("a/link.h5", "b")
    in_two_folders("convert", "link.h5:/H", "out.mtx")
    assert_matrix("a/out.mtx", chain.h, 0)


def test_copies_and_a_checkpoint_on_each_hosts_own_disk(chain):
    for has_run in False, True:
        printed = in_two_folders("foe", *SYSTEM, "--method", "nested", "--checkpoint", "kept")
        assert printed.stderr.count("is not the same for all ranks") == 1
        report = read_report("a/report.json")
        assert bool(report["resumed"]) == has_run and not report["warnings"]
        assert_matrix("a/K.h5", chain.kernel, 1e-5)


def test_a_file_that_is_replaced_while_the_ranks_read_it_is_read_again(chain):
    write_matrix("a/old.mpi", 2 * read_matrix("a/H.h5"))
    write_matrix("a/new.mpi", read_matrix("a/H.h5"))
    script = """
        import os
        from mpi4py import MPI
        from chess_cli.cli.app import run
        from chess_cli.formats.ssf import binary

        values = binary.Store.values

        def replacing(*arguments):
            binary.Store.values = values
            found = values(*arguments)
            MPI.COMM_WORLD.Barrier()
            if MPI.COMM_WORLD.rank == 1:
                os.replace("new.mpi", "old.mpi")
                found = values(*arguments)
            return found

        binary.Store.values = replacing
        assert run(["convert", "old.mpi", "out.mtx"]) == 0
    """
    run_python(script, ranks=2, cwd="a")
    assert_matrix("a/out.mtx", chain.h, 0)


@pytest.mark.parametrize("fault", ["none", "stale page", "header"])
def test_an_output_is_whole_whatever_becomes_of_writes_side_by_side(chain, fault):
    commands = json.dumps([[0, "convert", "H.h5", name] for name in OUTPUTS])
    printed = run_python(FILE_SYSTEM, fault, commands, ranks=2, cwd="a").stderr
    assert printed.count("writes it again alone") == (0 if fault == "none" else len(OUTPUTS))
    for name in OUTPUTS:
        assert_matrix(f"a/{name}", chain.h, 0)


def test_an_output_that_never_reads_back_replaces_nothing(chain):
    for name in OUTPUTS:
        Path("a", name).write_text("earlier")
    before, commands = snapshot("a"), json.dumps([[1, "convert", "H.h5", n] for n in OUTPUTS])
    printed = run_python(FILE_SYSTEM, "loses", commands, ranks=2, cwd="a").stderr
    assert printed.count("does not read back the same") == len(OUTPUTS)
    assert snapshot("a") == before


def test_a_damaged_stage_never_enters_the_checkpoint(chain):
    script = """
        import numpy as np
        from mpi4py import MPI
        from chess_cli.cli import main

        savez = np.savez

        def damaging(file, **arrays):
            savez(file, **arrays)
            if MPI.COMM_WORLD.rank == 1:
                file.seek(file.tell() // 2)
                file.write(b"damage")

        np.savez = damaging
        main()
    """
    arguments = ["foe", *SYSTEM, "--method", "nested", "--checkpoint", "kept"]
    printed = run_python(script, *arguments, ranks=2, cwd="a", code=1).stderr
    assert printed.count("does not read back the same") == 1
    assert not any(read_report(state)["stages"] for state in Path("a/kept").glob("*/state.json"))


def test_copies_of_a_matrix_may_differ_only_by_rounding(chain):
    script = """
        import pytest
        from mpi4py import MPI
        from chess_cli import InputError, matrix_power, read_matrix

        comm, s = MPI.COMM_WORLD, read_matrix("S.h5")
        square = matrix_power(s * (1 + 1e-12 * comm.rank), 2, comm=comm).matrix
        assert abs(square - s @ s).max() < 1e-8
        s.data[-1] += 1e-4 * comm.rank
        with pytest.raises(InputError, match="differs between rank 0 and rank 1"):
            matrix_power(s, 2, comm=comm)
    """
    run_python(script, ranks=2, cwd="a")
