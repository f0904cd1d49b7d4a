"""K-paths in other programs' input files and in tables, and labels that stay text."""

import csv
import json
from xml.etree import ElementTree

import numpy as np
import pytest

import chess_cli
from chess_cli import InputError

CHAIN = {(0, 0, 0): np.zeros((1, 1)), (1, 0, 0): -np.eye(1), (-1, 0, 0): -np.eye(1)}
CHAIN_HR = "chain\n1\n3\n1 1 1\n-1 0 0 1 1 -1 0\n0 0 0 1 1 0 0\n1 0 0 1 1 -1 0\n"
AT = {
    "G": (0, 0, 0),
    "X": (0.5, 0, 0.5),
    "U": (0.625, 0.25, 0.625),
    "K": (0.375, 0.375, 0.75),
    "L": (0.5, 0.5, 0.5),
    "W": (0.5, 0.25, 0.75),
}
TEXT = {label: "{} {} {}".format(*point) for label, point in AT.items()}
LEGS = ["GX", "XU", "KG", "GL", "LW"]
LIST = [(0, 0.125, 0), (0.25, 0, 0.375), (0.5, 0, 0)]


def bands(tmp_path, text, **options):
    (tmp_path / "path").write_text(text)
    found = chess_cli.bands(CHAIN, None, tmp_path / "path", **options)
    expected = -2 * np.cos(2 * np.pi * found.kpoints[:, :1])
    np.testing.assert_allclose(found.eigenvalues, expected, atol=1e-12)
    return found


def assert_walks_the_legs(found, points):
    np.testing.assert_allclose(found.kpoints, points, atol=1e-14)
    length = sum(np.linalg.norm(np.subtract(AT[a], AT[b])) for a, b in LEGS)
    assert found.distances[-1] == pytest.approx(length)  # Without the jump from U to K.


def with_both_ends(count):
    return np.concatenate([np.linspace(AT[a], AT[b], count) for a, b in LEGS])


def with_shared_ends(count):
    return np.delete(with_both_ends(count), [count, 3 * count, 4 * count], axis=0)


def vasp(count, head="fcc\n{}\nLine-Mode\nReciprocal\n", row="{} {}\n"):
    pairs = ("".join(row.format(TEXT[end], end) for end in leg) for leg in LEGS)
    return head.format(count) + "\n".join(pairs)


@pytest.mark.parametrize("count", [5, 10, 20])
@pytest.mark.parametrize(
    "style",
    [
        {},
        {"head": "\n {} ! intersections\nline\nrec\n", "row": "{} ! {}\n"},
        {"head": "Si 2 2 2 G-X-U|K-G\n{}\nL\nfractional\n", "row": "{} 1 {}\n"},
        {"head": "KPOINTS\n{}\nLine\nReciprocal\n"},
    ],
)
def test_vasp_counts_the_points_of_each_leg(tmp_path, count, style):
    found = bands(tmp_path, vasp(count, **style))
    assert_walks_the_legs(found, with_both_ends(count))
    assert "".join(found.labels) == "".join(LEGS)


@pytest.mark.parametrize("head", ["K_POINTS\n7\nLine\n", "&system\n/\nK_POINTS {crystal_b}\n7\n"])
def test_abacus_and_quantum_espresso_count_the_steps_to_the_next_corner(tmp_path, head):
    text = head + "".join(f"{TEXT[p]} {1 if p in 'UW' else 20} // {p}\n" for p in "GXUKGLW")
    assert_walks_the_legs(bands(tmp_path, text), with_shared_ends(21))
    found = bands(tmp_path, text, points=4)
    assert_walks_the_legs(found, with_shared_ends(4))
    assert "".join(found.labels) == "GXUKGLW"


def test_deeph_json_and_wanniertools(tmp_path, caplog):
    legs = [f"20 {TEXT[a]} {TEXT[b]} {a} {b}" for a, b in LEGS]
    found = bands(tmp_path, json.dumps({"calc_job": "band", "k_data": legs}, indent=2))
    assert_walks_the_legs(found, with_both_ends(20))
    card = "".join(f"{a} {TEXT[a]} {b} {TEXT[b]}\n" for a, b in LEGS)
    text = f"LATTICE\nAngstrom\n0 2 2\n2 0 2\n2 2 0\n\nKPATH_BULK ! path\n5 ! legs\n{card}"
    found = bands(tmp_path, text + "KPATH_SLAB\n1\nK 0.3 0.6 G 0 0\n", points=6)
    assert_walks_the_legs(found, with_shared_ends(6))
    assert "more follow" not in caplog.text
    assert_walks_the_legs(bands(tmp_path, text + card, points=6), with_shared_ends(6))
    assert "more follow" in caplog.text


@pytest.mark.parametrize(("name", "count"), [("KPOINTS", 180), ("KLINES", 101), ("wt.in", 121)])
def test_public_paths(public, name, count):
    assert len(chess_cli.bands(CHAIN, None, public / "kpaths" / name).kpoints) == count


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (",kx,ky,kz", "{i},{x},{y},{z}"),
        (",0,1,2", "{i},{x},{y},{z}"),
        ("0,1,2", "{x},{y},{z}"),
        ("\tkx\tky\tkz", "{i}\t{x}\t{y}\t{z}"),
        ("   kx  ky  kz", "{i}  {x}  {y}  {z}"),
        ('"kx","ky","kz"', '"{i}",{x},{y},{z}'),
        ("distance,kx,ky,kz", "0.{i},{x},{y},{z}"),
        ("# distance kx ky kz", "0.{i} {x} {y} {z}"),
        ("# distance kx ky kz", "0.{i},{x},{y},{z}"),
        ("My path\n\nweight;K_z;K_y;K_x;label", "7;{z};{y};{x};"),
        ("kz (frac) kx (frac) ky (frac)", "{z} {x} {y}"),
        ("kx,ky,kz,k1,k2,k3", "9,9,9,{x},{y},{z}"),
        ("kx ky kz weight", "{x} {y} {z} 1{i}"),
        ("# columns: kx ky kz", "{x} {y} {z} 1.0"),
        ("# kx ky kz", "{x} {y} {z} ! a remark"),
        ("A path in the kx ky plane", "{x} {y} {z}"),
        ("Automatically generated mesh\n3\nReciprocal lattice", "{x} {y} {z} 1{i}"),
        ("K_POINTS\n3\nDirect", "{x} {y} {z} 0"),
    ],
)
def test_lists_take_their_columns_by_name(tmp_path, head, row):
    rows = [row.format(i=i, x=x, y=y, z=z) for i, (x, y, z) in enumerate(LIST)]
    np.testing.assert_array_equal(bands(tmp_path, "\n".join([head, *rows])).kpoints, LIST)


@pytest.mark.parametrize(
    "text",
    [
        "label,kx,ky,kz\nzone centre,0,0,0\nX 1,0.5,0,0\n",
        'kx;ky;kz;Name\n0;0;0;"zone centre"\n0,5;0;0;X 1\n',
        "kx\tky\tkz\tlabel\n0\t0\t0\tzone centre\n1/2\t0\t0\tX 1\n",
    ],
)
def test_a_label_may_hold_a_space(tmp_path, text):
    found = bands(tmp_path, text, points=3)
    assert found.labels == ["zone centre", "", "X 1"] and found.kpoints[1, 0] == 0.25


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0,0,1\n0.25,,0,1\n", "line 2.*empty cell"),
        ("0,0,0,1\n,0.25,0,1\n", "line 2.*four numbers"),
        ("0\t0\t0\t1\n0.25\t\t0\t1\n", "line 2.*four numbers"),
        ("kx,ky,kz,weight\n0.25,,0,1\n", "line 2.*no number for ky"),
        ("kx,ky,kz\n,,0.5\n0,0,0\n", "line 2.*no number for kx"),
        ("kx,ky,kz\n0,0,0\n0,5,0,0\n", "line 3.*does not fit"),
        ("index kx ky kz\n0 0 0\n1 0.5 0 0\n", "line 2"),
        ("kx ky kz weight\n0 0 0 1\n0.5 0 1\n", "line 3"),
        (",kx,ky,kz\n0,#DIV/0!,0,0\n1,0.5,0,0\n", "line 2.*no number for kx"),
        ("0 NaN 0 G\n0.5 0 0 X\n", "line 1"),
        ("distance,kx,ky\n0,0,0\n", "line 1.*column kz"),
        ("kx (1/Ang),ky (1/Ang),kz (1/Ang)\n0,0,0\n", "line 1.*Cartesian"),
        ("0,0,0,0.5\n1,0.25,0,0.5\n2,0.5,0,0.5\n", "line 1.*Name the columns"),
        ("0 0 0 0\n0.25 0.25 0 0\n", "line 1.*Name the columns"),
        (vasp(10).replace("Reciprocal", "Cartesian"), "line 4.*Cartesian"),
        (vasp(10) + "0 0 0 G\n", "line 19.*each leg has two"),
        (vasp(1), "line 2.*from 2"),
        ("mesh\n0\nGamma\n4 4 4\n", "line 3.*a mesh"),
        ("K_POINTS\n2\nLine_Cartesian\n0 0 0 5\n1 0 0 1\n", "line 3.*Cartesian"),
        ("K_POINTS\n3\nLine\n0 0 0 5\n1 0 0 1\n", "line 2 announces 3"),
        ("K_POINTS\n2\nLine\n0 0 5\n1 0 0 1\n", "line 4.*lacks a number"),
        ("KPATH_BULK\n2\nG 0 0 0 X 1 0 0\n", "line 2 announces 2"),
        ('{"k_data": ["20 0 0 0 1 0 0 G X",]}', "not valid JSON.*line 1"),
        ('{"k_data": ["G to X"]}', "leg 1 of k_data"),
        ('{"calc_job": "dos"}', "k_data"),
    ],
)
def test_refusals_name_the_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        bands(tmp_path, text)


def run_bands(chess, kpath, *more):
    return chess("bands", "--hamiltonian", "chain_hr.dat", "--kpath", kpath, *more)


def test_a_table_of_bands_gives_its_own_path_again(chess, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chain_hr.dat").write_text(CHAIN_HR)
    (tmp_path / "KPOINTS").write_text(vasp(4))
    run_bands(chess, "KPOINTS", "-o", "first.csv")
    run_bands(chess, "first.csv", "-o", "second.csv")
    assert (tmp_path / "first.csv").read_text() == (tmp_path / "second.csv").read_text()


def test_labels_stay_text(chess, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = ["@SUM(A1)", "=1+1", "-K", "a\x07\x1b]0;b", "[/red]<&", r"$\nosuch$"]
    (tmp_path / "chain_hr.dat").write_text(CHAIN_HR)
    (tmp_path / "a_band.kpt").write_text("6\n" + "".join(f"0.{i} 0 0 1.0\n" for i in range(6)))
    rows = (f"{label} {i + 1} 0.{i} 0.{i} 0 0\n" for i, label in enumerate(labels))
    (tmp_path / "a_band.labelinfo.dat").write_text("".join(rows))
    done = run_bands(chess, "a_band.kpt", "--plot", "bands.svg")
    assert not {"\x07", "\x1b"} & set(done.out + done.err)
    ElementTree.parse(tmp_path / "bands.svg")
    shown = [*labels[:3], r"a\x07\x1b]0;b", *labels[4:]]
    with open(tmp_path / "bands.csv") as table:
        cells = [row["label"] for row in csv.DictReader(table)]
    assert cells == ["'" + label for label in shown[:3]] + shown[3:]
    assert chess_cli.bands(CHAIN, None, tmp_path / "bands.csv", points=2).labels == shown
