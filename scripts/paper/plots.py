"""A figure for each experiment, from its stored rows. The paper's numbers are drawn in grey."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

Rows = list[dict[str, Any]]

PAPER: dict[str, Any] = {"color": "0.45", "zorder": 3}
PAPER_BAND: dict[str, Any] = {"color": "0.88", "zorder": 0}


def _where(rows: Rows, **wanted: Any) -> Rows:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def _values(rows: Rows, key: str) -> list[Any]:
    return sorted({row[key] for row in rows if key in row})


def _curve(axes: Axes, rows: Rows, x: str, y: str, style: str = "o-", **options: Any) -> None:
    axes.loglog([row[x] for row in rows], [row[y] for row in rows], style, ms=4, **options)


def _panels(figure: Figure, x_label: str, *titles: str) -> list[Axes]:
    panels = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for axes, title in zip(panels, titles, strict=True):
        axes.set(xlabel=x_label, title=title)
    return panels


def _mark(axes: Axes, ticks: list[float]) -> None:
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())


def _legend_below(figure: Figure, panels: list[Axes], columns: int) -> None:
    handles = [handle for axes in panels for handle in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)


def inverse(figure: Figure, rows: Rows) -> None:
    panels = _panels(figure, "condition number", "Mean relative error", "Degree", "Seconds")
    errors, degree, seconds = panels
    _curve(errors, rows, "condition", "sparse_mean", label="against the exact inverse")
    returned = [row for row in rows if "round_trip_mean" in row]
    _curve(errors, returned, "condition", "round_trip_mean", "s-", label="round trip")
    _curve(degree, rows, "condition", "degree", label="chess-cli")
    degree.plot([6, 1423], [60, 4670], "D", label="paper", **PAPER)
    _curve(seconds, rows, "condition", "seconds")
    for axes in panels:
        _mark(axes, _values(rows, "condition"))
    figure.suptitle(f"The inverse in a fixed pattern, n = {rows[0]['n']}")


def energy(figure: Figure, rows: Rows) -> None:
    titles = "Relative error of the band energy", "Degree of the series", "Seconds"
    errors, degree, seconds = panels = _panels(figure, "gap (eV)", *titles)
    variants = (("series", 1e-3), ("series", 1e-5), ("auto", 1e-5))
    for style, width in zip(("o-", "s--"), _values(rows, "width"), strict=False):
        for number, (method, tolerance) in enumerate(variants):
            chosen = _where(rows, width=width, method=method, tolerance=tolerance)
            label, colour = f"{method}, tolerance {tolerance:.0e}, width {width} eV", f"C{number}"
            _curve(errors, chosen, "gap", "error", style, color=colour, label=label)
            _curve(seconds, chosen, "gap", "seconds", style, color=colour)
            if method == "series":
                _curve(degree, chosen, "gap", "degree", style, color=colour)
    seconds.axhline(
        np.median([row["dense_seconds"] for row in rows]), color="k", label="dense eigh"
    )
    errors.axhline(1e-4, label="paper", **PAPER)
    degree.axhspan(270, 1080, label="paper's range", **PAPER_BAND)
    for axes in panels:
        _mark(axes, sorted({round(gap, 2) for gap in _values(rows, "gap")}))
    _legend_below(figure, panels, 3)
    figure.suptitle(f"The density kernel, n = {rows[0]['n']}")


def eigenvalues(figure: Figure, rows: Rows) -> None:
    (row,) = rows
    errors = np.array(row["errors_mev"])
    by_energy, counts = _panels(figure, "eigenvalue (eV)", "Error (meV)", "Eigenvalues")
    by_energy.plot(row["energies"], errors, ".", ms=2)
    by_energy.axhline(2.6, label="paper's mean", **PAPER)
    counts.hist(errors, 60, label=f"chess-cli: {errors.mean():.1f} ± {errors.std():.1f} meV")
    counts.axvline(2.6, label="paper: 2.6 ± 2.3 meV", **PAPER)
    counts.set_xlabel("error (meV)")
    figure.suptitle(f"Half occupation at a width of 27.2 meV, n = {row['n']}")


def entries(figure: Figure, rows: Rows) -> None:
    panels = _panels(figure, "", "Seconds", "Seconds")
    keys = {"entries": "matrix", "inverse_entries": "inverse"}
    for axes, (key, name) in zip(panels, keys.items(), strict=True):
        for n in _values(rows, "n"):
            points = [(row[key] / 1e6, row["seconds"]) for row in _where(rows, n=n)]
            axes.plot(*zip(*points, strict=True), "o-", ms=4, label=f"n = {n}")
        axes.set(xlabel=f"entries of the {name} (millions)", xlim=(0, None), ylim=(0, None))
    figure.suptitle("The inverse in a fixed pattern, condition number 11")


def crossover(figure: Figure, rows: Rows) -> None:
    sizes = _values(rows, "n")
    panels = _panels(figure, "condition number", *(f"Seconds, n = {n}" for n in sizes))
    for axes, n in zip(panels, sizes, strict=True):
        for tolerance in _values(rows, "tolerance"):
            ours = _where(rows, n=n, tolerance=tolerance)
            _curve(axes, ours, "condition", "seconds", label=f"tolerance {tolerance:g}")
        for row in _where(rows, n=n, solver="cholesky"):
            axes.axhline(row["seconds"], color="k", label="dense Cholesky")
        for row in _where(rows, n=n, solver="lu"):
            axes.axhline(row["seconds"], color="C3", label="sparse LU")
            axes.axhline(row["factorising"], color="C3", ls=":", label="its factorisation")
        axes.axvline(150, ls="--", label="paper's crossover", **PAPER)
        axes.sharey(panels[0])
        _mark(axes, _values(rows, "condition"))
    _legend_below(figure, panels[:1], 6)
    figure.suptitle("The inverse with automatic sparsity")


_FIGURES = {each.__name__: each for each in (inverse, energy, eigenvalues, entries, crossover)}


def draw(name: str, rows: Rows, path: Path) -> None:
    figure = Figure(figsize=(11, 4.3), layout="constrained")
    _FIGURES[name](figure, rows)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
        if not figure.legends and axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    figure.savefig(path, dpi=100)
