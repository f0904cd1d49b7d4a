"""Run by test_format_ranks.py under mpiexec, in an empty folder. Prints `passed` on rank 0."""

import os
import resource
from pathlib import Path

import crystal_samples as crystals
import format_samples as samples
import numpy as np
import pytest
import scipy.sparse
from format_checks import assert_same, random_hermitian
from mpi4py import MPI

from chess_cli.errors import InputError, MachineError
from chess_cli.formats import (
    read_file,
    read_matrix,
    streaming,
    write_file,
    write_matrix,
    write_vectors,
)
from chess_cli.formats.names import OUTPUTS
from chess_cli.formats.ssf import filling
from chess_cli.hermitian import add_missing_mirrors, make_hermitian
from chess_cli.parallel.adapter import as_communicator

comm = as_communicator(MPI.COMM_WORLD)
streaming.PARALLEL_PIECE, filling._ENTRIES_A_MESSAGE = 200, 1


def share_of(matrix):
    """A scattered set of columns."""
    matrix = scipy.sparse.coo_array(matrix)
    own = (
        np.random.default_rng(1).integers(comm.size, size=matrix.shape[0])[matrix.col] == comm.rank
    )
    return scipy.sparse.csc_array(
        (matrix.data[own], (matrix.row[own], matrix.col[own])), matrix.shape
    )


def assert_shares(share, matrix):
    assert comm.sum((np.diff(share.indptr) > 0).astype(int)).max() <= 1, "a column is split"
    expected = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    np.testing.assert_array_equal(comm.sum(share.toarray()), expected)


def put(name, content):
    if comm.rank == 0:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    comm.barrier()
    return name


def check_round_trips():
    for format, output in OUTPUTS.items():
        for n, density in (60, 0.4), (1, 1), (2, 0):
            channels = [
                random_hermitian(n, density, spin, output.complex_values)
                for spin in range(1 + output.two_spins)
            ]
            write_file("m", list(map(share_of, channels)), format=format, electrons=2, comm=comm)
            if comm.rank == 0:
                write_file("serial", channels, format=format, electrons=2)
                assert Path("m").read_bytes() == Path("serial").read_bytes(), format
            found = read_file("m", comm)
            assert (found.format, found.electrons) == (
                format,
                2 if "electrons" in output.labels else None,
            )
            for share, matrix in zip(found.channels, channels, strict=True):
                assert_shares(share, matrix)


def check_that_no_rank_holds_everything():
    matrix = random_hermitian(200, 0.5, 0)
    exchange, received = comm.exchange, []

    def watched(outgoing):
        incoming = exchange(outgoing)
        received.append(sum(array.nbytes for part in incoming.values() for array in part))
        return incoming

    comm.exchange = watched
    for name in "big.h5", "big.mpi":
        write_file(name, [share_of(matrix)], comm=comm)
        assert max(received) < matrix.data.nbytes / 20
        exchanges = len(received)
        (share,) = read_file(name, comm).channels
        assert len(received) == exchanges, "the columns came from another rank"
        assert share.nnz < 1.2 * matrix.nnz / comm.size
        assert_shares(share, matrix)
    comm.exchange = exchange


def check_who_writes():
    """All ranks in equal parts; then only those that can see the file."""
    matrix = random_hermitian(200, 0.5, 0, complex_values=True)
    put_piece, access, written = filling._put, os.access, []
    filling._put = lambda *piece: (written.append(len(piece[-1][1])), put_piece(*piece))
    for writers in comm.size, 2, 1:
        os.access = lambda *place, most=writers: comm.rank < most and access(*place)
        for name in "parts.h5", "parts.h5:/group", "parts.h5.gz":
            written.clear()
            write_file(name, [share_of(matrix)], comm=comm)
            expected = matrix.nnz / writers if comm.rank < writers else 0
            assert sum(written) == pytest.approx(expected, rel=0.05)
            assert_same(read_matrix(name), matrix)
            comm.barrier()
    filling._put, os.access = put_piece, access


def check_shares_that_only_add_up():
    matrix = random_hermitian(90, 0.3, 0, complex_values=True).toarray()
    rows = (np.arange(90) % comm.size == comm.rank)[:, None]
    shares = [
        matrix * rows,
        matrix / 2 * (comm.rank < 2),
        [matrix.real, 1j * matrix.imag, *[0 * matrix.real] * comm.size][comm.rank],
    ]
    for share in shares:
        assert_shares(make_hermitian(share, comm, "H")[0], matrix)
    assert_shares(make_hermitian(np.tril(matrix) * rows, comm, "H")[0], matrix)
    pattern = scipy.sparse.csc_array(1.0 * (np.tril(matrix) != 0) * rows)
    assert_shares(add_missing_mirrors(pattern, comm), matrix != 0)
    with pytest.raises(InputError, match="shape of the whole"):
        make_hermitian(np.eye(3 + comm.rank), comm, "H")


def check_unusual_files():
    lower = np.tril(samples.COMPLEX)
    keys = samples.ssf_datasets()
    backwards = keys | {"keyg": keys["keyg"][::-1], "keyv": keys["keyv"][::-1]}
    for datasets, matrix in [
        (samples.ssf_datasets(lower), samples.COMPLEX),
        (backwards, samples.REAL),
        ({"keyg": keys["keyg"], "values": keys["values"]}, samples.REAL),
        ({"H": samples.REAL}, samples.REAL),
    ]:
        assert_shares(read_file(put("u", samples.hdf5(datasets, n=5)), comm).channels[0], matrix)


def check_whole_matrices_and_vectors():
    matrix = random_hermitian(30, 0.3, 0)
    write_matrix("whole.h5", (matrix, 2 * matrix), comm=MPI.COMM_WORLD)
    assert_same(read_matrix("whole.h5", comm=MPI.COMM_WORLD)[1], 2 * matrix)
    vectors, rows = matrix.toarray()[:, :3], np.arange(30)[::-1][comm.rank :: comm.size]
    write_vectors("v.npy", rows, vectors[rows], 30, [1, 2, 3], [1, 2, 3], comm)
    np.testing.assert_array_equal(np.load("v.npy"), vectors)


def check_crystals():
    (h, s), k = crystals.crystal(spinors=True), (0.1, 0.2, 0.3)
    if comm.rank == 0:
        Path("deeph").mkdir()
        crystals.write_deeph(Path("deeph"), h, s)
    comm.barrier()
    (whole,) = read_file("deeph", comm, cells=True).periodic
    np.testing.assert_allclose(whole.at(k).toarray(), crystals.bloch(h, k), atol=1e-13)
    write_file("cells.h5", [whole], comm=comm)
    assert_shares(read_file("cells.h5", comm, kpoint=k).channels[0], whole.at(k))
    assert_shares(read_file("cells.h5", comm).channels[0], whole.at())


def check_hermitian():
    matrix = random_hermitian(300, 0.5, 0, complex_values=True).toarray()
    share = share_of(matrix)
    assert make_hermitian(share, comm, "H")[0] is share
    assert_shares(
        make_hermitian(share_of(np.triu(matrix, 1)), comm, "H")[0], matrix * (1 - np.eye(300))
    )
    matrix[3, 200] += 1e-6
    result, (note,) = make_hermitian(share_of(matrix), comm, "H")
    assert_shares(result, (matrix + matrix.conj().T) / 2)
    for change, message in (0.1, r"\(201, 4\)"), (np.nan, r"\(4, 201\)"):
        matrix[3, 200] += change
        with pytest.raises(InputError, match=message):
            make_hermitian(share_of(matrix), comm, "H")


def check_that_errors_reach_every_rank():
    last_is_nan = np.where(samples.REAL == 1.125, np.nan, samples.REAL)
    for content, message in [
        (samples.ssf_binary(last_is_nan), "is nan"),
        (samples.ssf_binary()[:-1], "cut off"),
        (samples.hdf5(samples.ssf_datasets(), n=4), "segment"),
        (samples.hdf5(samples.ssf_datasets() | {"values": np.ones(20)}, n=5), "hold 15 entries"),
        (samples.ssf_text()[:-40], "cut off"),
    ]:
        with pytest.raises(InputError, match=message):
            read_file(put("bad", content), comm)
    with pytest.raises(InputError, match="no such file"):
        read_file("absent", comm)
    share, before = share_of(random_hermitian(200, 0.5, 1)), Path("big.h5").read_bytes()
    with pytest.raises(InputError, match="does not exist"):
        write_file("absent/K.h5", [share], comm=comm)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    for name in "big.h5", "big.txt":
        with pytest.raises(MachineError, match="disk space"):
            write_file(name, [share], comm=comm)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    if comm.rank == comm.size - 1:  # The disk fills up under one writer only.
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    with pytest.raises(MachineError, match="disk space"):
        write_file("big.h5", [share], comm=comm)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    comm.barrier()
    assert Path("big.h5").read_bytes() == before and not list(Path().glob(".chess-*"))


check_round_trips()
check_that_no_rank_holds_everything()
check_who_writes()
check_shares_that_only_add_up()
check_unusual_files()
check_whole_matrices_and_vectors()
check_crystals()
check_hermitian()
check_that_errors_reach_every_rank()
comm.barrier()
if comm.rank == 0:
    print("passed")
