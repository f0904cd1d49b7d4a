"""Numbers that no calculation has: each is refused by its option's name, or does no harm."""

import math
import threading

import numpy as np
import pytest
from command_line import SYSTEM, snapshot

import chess_cli
from chess_cli import InputError, MachineError, ToleranceError

NOT_NUMBERS = [math.nan, math.inf, -math.inf, 10**400, "1", 1j, np.ones(2)]
ABSURD = {
    "tolerance": [1e300, 1e-300],
    "width": [1e308, 5e-324],
    "temperature": [1e300, 1e-300],
    "mu": [1e308, -1e308],
    "overlap_threshold": [-1e300],
    "spin_degeneracy": [10**30],
    "threads": [100_000, 0, 2.5],
}


@pytest.mark.parametrize(
    "words",
    [
        "foe --temperature 1e300",
        "foe --temperature nan",
        "foe --threads 100000",
        "foe --mu 1e308",
        "fermi --width 1e308",
        "fermi --tolerance 1e-300",
        "dos --width 5e-324",
        "eigs --interval 1e300 1e301",
    ],
)
def test_a_command_names_the_option(chain, chess, words):
    before = snapshot()
    assert words.split()[1] in chess(*words.split(), *SYSTEM, code=2).err
    assert snapshot() == before


@pytest.mark.parametrize("keyword", ABSURD)
def test_a_function_names_the_keyword(chain, keyword):
    electrons = None if keyword == "mu" else chain.n
    for value in ABSURD[keyword] + NOT_NUMBERS:
        with pytest.raises(InputError, match=keyword):
            chess_cli.density_matrix(chain.h, chain.s, electrons, **{keyword: value})


@pytest.mark.parametrize("method", ["auto", "direct", "lapack"])
def test_the_widest_interval_holds_every_level(chain, method):
    found = chess_cli.eigenvalues(chain.h, chain.s, interval=(-1e308, 1e308), method=method)
    np.testing.assert_allclose(found.eigenvalues, chain.energies, rtol=0, atol=1e-4)


def test_a_smearing_far_wider_than_the_spectrum_fills_all_states_alike(chain):
    found = chess_cli.density_matrix(chain.h, chain.s, chain.n, width=1e12, smearing="fermi")
    np.testing.assert_allclose(found.matrix.toarray(), np.linalg.inv(chain.s), rtol=0, atol=1e-5)


def test_absurd_guesses_are_passed_over(chain):
    earlier = {"bounds": [-1e308, 1e308], "gap": 10**400, "width": 1e308}
    found = chess_cli.density_matrix(chain.h, chain.s, chain.n, restart=earlier)
    np.testing.assert_allclose(found.matrix.toarray(), chain.kernel, rtol=0, atol=1e-5)


def test_threads_that_the_system_refuses(chain, monkeypatch):
    def refuse(self):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(MachineError, match="does not allow 64 threads"):
        chess_cli.density_matrix(chain.h, chain.s, chain.n, threads=64)


def test_a_tolerance_below_rounding_is_not_reached(chain):
    with pytest.raises(ToleranceError) as raised:
        chess_cli.density_matrix(chain.h, chain.s, chain.n, tolerance=1e-100, method="lapack")
    assert raised.value.report["error"] == str(raised.value)
