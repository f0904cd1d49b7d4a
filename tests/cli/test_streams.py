"""Standard streams that are closed, full, or read by a program that has left."""

import os
import subprocess

import pytest
from command_line import SYSTEM, assert_matrix, read_report, snapshot
from launch import CHESS, run, run_chess

needs_full_device = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


def redirected(redirection, *arguments, program=CHESS, **options):
    return run(["sh", "-c", f'exec "$@" {redirection}', "sh", *program, *arguments], **options)


@pytest.mark.parametrize(
    "redirection",
    ["2>&-", "<&- >&- 2>&-", pytest.param(">/dev/full 2>&1", marks=needs_full_device)],
)
def test_a_run_needs_no_standard_stream(chain, redirection):
    redirected(redirection, "foe", *SYSTEM)
    assert_matrix("K.h5", chain.kernel, 1e-5)
    assert read_report()["converged"]
    assert not redirected(redirection, "foe", "--no-such-option", code=2).stdout


def test_a_librarys_message_for_a_closed_stream_enters_no_file(chain):
    script = """if True:
        import os
        from chess_cli.cli import main

        def noisy(descriptor, data, start, pwrite=os.pwrite):
            os.write(1, b"a message"), os.write(2, b"a message")
            return pwrite(descriptor, data, start)

        os.pwrite = noisy
        main()
    """
    redirected(">&- 2>&-", "convert", "H.h5", "H.mpi", program=[CHESS[0], "-c", script])
    assert_matrix("H.mpi", chain.h, 0)


def test_a_reader_that_has_left_undoes_nothing(chain):
    reading, writing = os.pipe()
    os.close(reading)
    run_chess("foe", *SYSTEM, "--report", "-", stdout=writing, stderr=subprocess.STDOUT)
    assert not run_chess("--help", stdout=writing).stderr
    os.close(writing)
    assert_matrix("K.h5", chain.kernel, 1e-5)


@needs_full_device
@pytest.mark.parametrize(
    "arguments", [["--help"], ["info", "H.h5"], ["power", "-a2", "--report=-"]]
)
def test_a_result_that_standard_output_cannot_take_is_an_error(chain, arguments):
    before = snapshot()
    printed = redirected(">/dev/full", *arguments, code=1).stderr
    assert printed.count("Error: Standard output cannot be written") == 1
    assert "Traceback" not in printed and snapshot() == before
