from pathlib import Path

import numpy as np
import pytest
from launch import run_python

from chess_cli.errors import InputError
from chess_cli.parallel.adapter import as_communicator


@pytest.mark.parametrize(("ranks", "piece_bytes"), [(2, 2**30), (3, 1000)])
def test_collectives_with_whole_messages_and_with_pieces(ranks, piece_bytes):
    script = Path(__file__).with_name("communicator_checks.py")
    assert run_python(script, piece_bytes, ranks=ranks).stdout.count("checked") == ranks


def test_the_serial_stand_in_returns_what_it_is_given():
    comm, array = as_communicator(None), np.arange(3.0)
    assert as_communicator(comm) is comm
    assert (comm.rank, comm.size, comm.ranks_on_node) == (0, 1, 1)
    assert (comm.sum(2), comm.max(3), comm.min(4), comm.allgather(5)) == (2, 3, 4, [5])
    assert comm.exchange({0: [array]})[0][0] is array


def test_something_that_is_no_communicator_is_refused():
    with pytest.raises(InputError, match="COMM_WORLD"):
        as_communicator("world")
