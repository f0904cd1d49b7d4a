"""The Fermi level of a density of states, and what its picture shows."""

import numpy as np
import pytest
from command_line import column, read_report, read_table
from lattices import lattice, mesh_points
from matplotlib.figure import Figure

import chess_cli
from chess_cli import InputError, PeriodicMatrix, write_matrix

# Narrow bands between a deep level and high ones. The gap is from 8.1 to 9.1.
SITES = np.r_[-52, np.linspace(-28, 8, 22), np.linspace(9.2, 100, 34)]
DOS = "dos", "--hamiltonian=H.h5", "--kmesh", "12", "1", "1", "--method=lapack", "--plot=dos.png"


def write_insulator(**labels):
    blocks = [np.diag(SITES), *[-0.05 * np.eye(len(SITES))] * 2]
    h = PeriodicMatrix.from_cells([(0, 0, 0), (1, 0, 0), (-1, 0, 0)], blocks)
    write_matrix("H.h5", h, units="ev", **labels)


@pytest.fixture
def figures(tmp_path, monkeypatch):
    """Those that are saved."""
    monkeypatch.chdir(tmp_path)
    saved, save = [], Figure.savefig

    def recording(figure, *arguments, **options):
        saved.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", recording)
    return saved


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize("given", [[], ["--electrons", "46"], ["--mu", "8.6"]])
def test_the_plot_of_an_insulator_shows_its_gap(chess, figures, given):
    write_insulator(electrons=2 if given else 46)
    chess(*DOS, *given)
    report, rows, (axes,) = read_report(), read_table("dos.csv"), figures[0].axes
    assert [report[key] for key in ("homo", "mu", "lumo")] == pytest.approx([8.1, 8.6, 9.1])
    energies, total = column(rows, "energy"), column(rows, "total")
    assert np.interp(8.6, energies, total) < 0.01 * total.max()
    assert energies[0] < -52 and energies[-1] > 100
    low, high = axes.get_xlim()
    assert (low + high) / 2 == pytest.approx(8.6) and 2 < high - low < 50
    assert legend(axes) == ["total", "Fermi level", "gap, 1 eV"]
    assert any(list(line.get_xdata()) == pytest.approx([8.6, 8.6]) for line in axes.lines)


def test_a_given_range_and_width_are_kept(chess, figures):
    write_insulator(electrons=46)
    chess(*DOS, "--interval", "0", "40", "--width", "1")
    assert figures[0].axes[0].get_xlim() == (0, 40) and read_report()["width"] == 1


def test_without_a_count_the_whole_spectrum_is_drawn(chess, figures):
    write_insulator()
    chess(*DOS)
    low, high = figures[0].axes[0].get_xlim()
    assert low < -52 and high > 100 and read_report()["mu"] is None


@pytest.mark.parametrize(("count", "drawn"), [(6, 6), (14, 14), (57, 30)])
def test_every_projection_that_is_drawn_has_its_name(chess, figures, count, drawn):
    write_insulator(electrons=46)
    chess(*DOS, *(f"--project=_{i}={i}" for i in range(1, count + 1)))
    by_panel = [[name for name in legend(axes) if name[0] == "_"] for axes in figures[0].axes]
    assert len({name for names in by_panel for name in names}) == drawn
    assert max(map(len, by_panel)) <= 6
    assert (f"of {count} projections" in figures[0].axes[0].get_title("left")) == (drawn < count)


@pytest.mark.parametrize("method", ["series", "lapack"])
@pytest.mark.parametrize("mesh", [None, (3, 1, 1)])
@pytest.mark.parametrize("given", [{"electrons": 6}, {"mu": 0.1}])
def test_the_edges_of_two_spins(method, mesh, given):
    case = lattice(spins=2)
    levels = case.states(mesh_points(mesh or (1, 1, 1)))[0]
    homo, lumo = levels[..., 2].max(), levels[..., 3].min()
    report = chess_cli.density_of_states(*case.given, kmesh=mesh, method=method, **given).report
    found = [report[key] for key in ("homo", "lumo", "mu", "electrons")]
    assert found == pytest.approx([homo, lumo, given.get("mu", (homo + lumo) / 2), 6], abs=1e-5)


@pytest.mark.parametrize("interval", [(-1e308, 1e308), (0, 5e-324), (0, 1e-300)])
def test_a_range_that_is_no_range_of_energies(interval):
    with pytest.raises(InputError, match="interval"):
        chess_cli.density_of_states(np.eye(2), interval=interval)
