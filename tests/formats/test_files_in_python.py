"""A path, or what `read_matrix` returns, gives the functions all that it gives the commands."""

import os
import pickle
from pathlib import Path

import crystal_samples as crystals
import numpy as np
import pytest
from crystal_samples import bloch, crystal, with_spin
from launch import run_python
from scipy.linalg import eigvalsh

import chess_cli
from chess_cli import InputError, eigenvalues, fermi_level, read_matrix, write_matrix

K = (0.1, 0.23, -0.4)
H, S = crystal(spinors=True)
KT = 300 * 8.617333262e-5


@pytest.fixture(autouse=True)
def spinors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    crystals.write_deeph(tmp_path, H, S)


def levels(k=K):
    return eigvalsh(bloch(H, k), with_spin(bloch(S, k)))


@pytest.mark.parametrize(
    ("given", "kpoint"),
    [
        (lambda: "hamiltonian.h5", K),
        (Path, K),
        (lambda: read_matrix(".", details=True), K),
        (lambda: read_matrix(".", details=True).periodic, K),
        (lambda: read_matrix(".", details=True).periodic[0], K),
        (lambda: read_matrix(".", details=True, kpoint=K), None),
        (lambda: read_matrix(".", kpoint=K), None),
        (lambda: read_matrix(".", details=True).periodic[0].at(K), None),
        (lambda: pickle.loads(pickle.dumps(read_matrix(".", kpoint=K))), None),
    ],
)
def test_every_form_of_a_file(given, kpoint):
    report = fermi_level(given(), kpoint=kpoint, temperature=300, method="lapack").report
    assert (report["units"], report["spin_degeneracy"], report["warnings"]) == ("ev", 1, [])
    assert report["width"] == pytest.approx(KT)
    filled = (1 - np.tanh((levels() - report["mu"]) / (2 * KT))) / 2
    assert filled.sum() == pytest.approx(crystals.ELECTRONS, abs=1e-6)
    assert report["homo"] == pytest.approx(levels()[7], abs=1e-9)
    assert report["system"]["overlap"]["source"] == "found beside H"


def test_the_arguments_come_before_the_file():
    h = read_matrix(".", kpoint=K)
    result = eigenvalues(h, "identity", "homo", electrons=3, method="lapack")
    assert result.eigenvalues == pytest.approx(eigvalsh(bloch(H, K))[2:3])
    assert result.report["system"]["overlap"] == {"value": "identity", "source": "given as overlap"}
    for overlap in bloch(S, K), "overlap.h5", read_matrix("overlap.h5", kpoint=K):
        found = eigenvalues(h, overlap, "1-18", method="lapack").eigenvalues
        assert found == pytest.approx(levels(), abs=1e-11)
    with pytest.raises(InputError, match="different k-points"):
        eigenvalues(h, read_matrix("overlap.h5"), 1)


def test_a_missing_overlap_is_refused_in_the_words_of_python(tmp_path):
    h = read_matrix(".", kpoint=K)
    os.chdir(tmp_path.parent)
    assert eigenvalues(h, None, 1, method="lapack").eigenvalues == pytest.approx(levels()[:1])
    (tmp_path / "overlap.h5").unlink()
    with pytest.raises(InputError, match='overlap.h5 is missing.*overlap="identity"'):
        eigenvalues(h, None, 1)


def test_a_matrix_that_was_changed_may_be_in_other_units():
    h = read_matrix(".", kpoint=K)
    assert eigenvalues(h / 27.2, None, 1, method="lapack").report["units"] == "hartree"
    h.data /= 27.2
    assert "changed after" in eigenvalues(h, None, 1, method="lapack").report["warnings"][0]
    assert not eigenvalues(h, None, 1, method="lapack", units="hartree").report["warnings"]


def test_a_supercell_has_more_electrons_and_needs_its_own_overlap():
    (h,), (s,) = (read_matrix(n, details=True).periodic for n in ("hamiltonian.h5", "overlap.h5"))
    h, s = h.supercell((2, 1, 1)), s.supercell((2, 1, 1))
    both = np.sort([levels((0, 0, 0)), levels((0.5, 0, 0))], axis=None)
    assert fermi_level(h, s, method="lapack").homo == pytest.approx(both[15], abs=1e-9)
    with pytest.raises(InputError, match="comes with an overlap"):
        fermi_level(h)


def test_the_other_functions_take_paths():
    result = chess_cli.density_matrix(".", kmesh=(2, 1, 1), method="lapack")
    assert result.atom_populations.shape == (3,)
    assert result.atom_populations.sum() == pytest.approx(crystals.ELECTRONS)
    assert result.matrix.origin is None
    assert result.report["inputs"]["hamiltonian"] == {"path": ".", "format": "deeph"}
    bands = chess_cli.bands(".", None, [K, (0, 0, 0)], "homo", method="lapack")
    assert bands.eigenvalues[:, 0] == pytest.approx([levels()[7], levels((0, 0, 0))[7]])
    inverse = chess_cli.matrix_power("overlap.h5", -1, method="lapack").matrix.toarray()
    np.testing.assert_allclose(inverse, np.linalg.inv(with_spin(bloch(S, (0, 0, 0)))), atol=1e-9)


def test_what_is_read_and_written_again_keeps_its_labels():
    write_matrix("copy.h5", read_matrix(".", kpoint=K))
    copy = read_matrix("copy.h5", details=True)
    assert (copy.units, copy.electrons, copy.spin_degeneracy) == ("ev", crystals.ELECTRONS, 1)
    assert "S was taken as the identity" in str(fermi_level(copy, method="lapack").report)


def test_paths_on_ranks():
    np.save("levels.npy", [levels((0, 0, 0)), levels()])
    script = f"""
        import numpy as np
        from mpi4py import MPI
        from chess_cli import eigenvalues, read_matrix

        options = dict(indices="1-18", method="lapack", comm=MPI.COMM_WORLD)
        at_gamma, at_k = np.load("levels.npy")
        for distributed in False, True:
            for k, known in (None, at_gamma), ({K}, at_k):
                found = eigenvalues(".", kpoint=k, distributed=distributed, **options)
                np.testing.assert_allclose(found.eigenvalues, known, atol=1e-10)
        h = read_matrix(".", kpoint={K}, comm=MPI.COMM_WORLD)
        np.testing.assert_allclose(eigenvalues(h, **options).eigenvalues, at_k, atol=1e-10)
        if MPI.COMM_WORLD.rank > 0:  # The first rank alone has read H, and its share is all of it.
            h = np.zeros(h.shape)
        found = eigenvalues(h, distributed=True, **options)
        np.testing.assert_allclose(found.eigenvalues, at_k, atol=1e-10)
    """
    run_python(script, ranks=2, env={"OMP_NUM_THREADS": 1})
