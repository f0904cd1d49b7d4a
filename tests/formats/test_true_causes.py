"""Inputs that look like something else are refused for their true cause, with sound advice."""

import numpy as np
import pytest
from format_checks import assert_refused, read
from format_samples import COMPLEX, REAL, hdf5, saved

import chess_cli
from chess_cli import InputError
from chess_cli.formats import read_file
from chess_cli.formats.text.poscar import parse_poscar


@pytest.mark.parametrize("shape", [(3,), (2, 2), (1, 4)])
def test_a_stack_of_kpoints(tmp_path, shape):
    stack = np.tile(COMPLEX, (*shape, 1, 1))
    message = rf"shape \({shape[0]}, .*5, 5\).*k-points"
    for content in saved(np.save, stack), hdf5({"fock": stack, "cell": np.eye(3)}):
        assert_refused(tmp_path, content, message)


def test_two_kpoints_are_not_taken_for_spins_in_silence(tmp_path):
    stack = np.array([REAL, COMPLEX])
    for content in saved(np.save, stack), hdf5({"S": stack}):
        assert "two k-points" in read(tmp_path, content).warnings[0]
        with pytest.raises(InputError, match=r"shape \(2, 5, 5\).*stack of k-points"):
            read_file(tmp_path / "matrix", overlap=True)


def test_advice_names_only_what_could_be_a_hamiltonian(tmp_path):
    others = {"cell": np.eye(3), "stress": np.eye(3)}
    assert_refused(tmp_path, hdf5(others), "no matrix was found")
    assert read(tmp_path, hdf5({"fock": REAL, **others})).n == 5
    others |= {"coefficients": np.arange(25.0).reshape(5, 5), "at_k": np.tile(REAL, (3, 1, 1))}
    assert_refused(tmp_path, hdf5(others), r"no matrix was found.*/at_k \(3, 5, 5\)")
    content = hdf5({"fock": REAL, "overlap": np.triu(REAL), **others})
    assert_refused(tmp_path, content, "holds /fock, /overlap. Name one, as in .*:/fock")


@pytest.mark.parametrize("word", ["nan", "-Inf", "NA", "n/a", "****", "#DIV/0!"])
@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize(("title", "separator"), [("", " "), ("my matrix\n", ",")])
def test_no_number_in_the_first_row_of_a_table(tmp_path, word, column, title, separator):
    rows = [list(row) for row in ("1123", "1123", "2234", "3345")]
    rows[0][column] = word
    content = title + "".join(separator.join(row) + "\n" for row in rows)
    assert_refused(tmp_path, content, f"line {1 + bool(title)}: '.*' is not finite")


@pytest.mark.parametrize(
    ("content", "line"), [(",1.5\n1.5,2\n", 1), (",0,1\n0,,1.5\n1,1.5,2\n", 2)]
)
def test_an_empty_cell_in_the_first_row_of_a_table(tmp_path, content, line):
    assert_refused(tmp_path, content, f"line {line}: a cell is empty")


def poscar(scale, third="0 0 4"):
    return f"title\n{scale}\n1 0 0\n0 2 0\n{third}\nC\n1\nDirect\n0.5 0.5 0.5\n"


@pytest.mark.parametrize(
    ("scale", "factors"), [("2.0D0 ! scale", 2), ("-64", 2), ("1 2 3", [1, 2, 3])]
)
def test_poscar_scales(scale, factors):
    structure = parse_poscar(poscar(scale))
    np.testing.assert_allclose(structure.lattice, np.diag([1, 2, 4]) * factors)
    np.testing.assert_allclose(structure.positions, [np.multiply([0.5, 1, 2], factors)])


@pytest.mark.parametrize(
    ("content", "line"),
    [
        *((poscar(s), 2) for s in ("1e999", "-1e999", "1e308", "nan", "0", "1 2", "1 -1 1")),
        (poscar("-10", third="1 2 0"), 2),
        (poscar("1", third="0 0 1e999"), 5),
    ],
)
def test_poscar_refusals_name_the_line(content, line):
    with pytest.raises(ValueError, match=f"line {line}"):
        parse_poscar(content)


@pytest.mark.parametrize("far", [1e17, 1e308, 10**400])
def test_a_kpoint_whose_phases_would_be_rounding(tmp_path, far):
    chain = {(0, 0, 0): np.eye(1)}
    for kpath in [(far, 0, 0)], f"{far} 0 0":
        with pytest.raises(InputError, match="fraction|not understood|no k-point"):
            chess_cli.bands(chain, None, kpath)
    with pytest.raises(InputError, match="fractional"):
        chess_cli.fermi_level(chain, None, 1, kpoint=(far, 0, 0))
    with pytest.raises(InputError, match="fractional"):
        chess_cli.read_matrix(tmp_path / "any", kpoint=(far, 0, 0))
