"""A script can treat a function's report as it treats the command's."""

import pytest
from command_line import SYSTEM, read_report

import chess_cli

CALLS = {
    "foe": (SYSTEM, lambda h, s: chess_cli.density_matrix(h, s, len(h))),
    "fermi": (SYSTEM, lambda h, s: chess_cli.fermi_level(h, s, len(h))),
    "eigs": ([*SYSTEM, "--indices", 3], lambda h, s: chess_cli.eigenvalues(h, s, 3)),
    "dos": (SYSTEM, lambda h, s: chess_cli.density_of_states(h, s)),
    "power": (["-a", -1], lambda h, s: chess_cli.matrix_power(s, -1)),
    "apply": (["H.h5", "--function", "exp"], lambda h, s: chess_cli.matrix_function(h, "exp")),
}


@pytest.mark.parametrize("command", CALLS)
def test_a_function_reports_what_its_command_does(chain, chess, command):
    arguments, call = CALLS[command]
    chess(command, *arguments)
    written, report = read_report(), call(chain.h, chain.s).report
    assert written.keys() <= report.keys()
    assert written["errors"].keys() <= report["errors"].keys()
    assert {"reading", "writing", "total"} <= report["timings"].keys()
    assert written["timings"]["reading"] > 0
    parts = dict(report["timings"])
    assert parts.pop("total") >= sum(parts.values()) > 0
